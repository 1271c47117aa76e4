"""Following a fit through the parts of a run, and allowing for jumps between them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.core.findings import Constraints, Context
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.model.observations import Observations, has_ramsey_sweep
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost, sum_by
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.stability.motion import JUMP_LEVEL, Motion, Span
from qiskit_nonmarkov.inference.witnesses.evidence import has_signal
from qiskit_nonmarkov.noise.estimate import Estimate, least_p_value
from qiskit_nonmarkov.noise.released_names import BEAT, BEAT_JUMP
from qiskit_nonmarkov.physics.sequences import unechoed_share
from qiskit_nonmarkov.readers.dataset import TIME_SLICES, Dataset
from qiskit_nonmarkov.readers.pulse_names import UNKNOWN, parse_sequence
from qiskit_nonmarkov.reasons import Reasons, Why, because
from qiskit_nonmarkov.terms import label_of

# A shift of the frequency is allowed for from this many standard errors. Less does no harm.
_ALLOWED_FOR_FROM = 2.5


class Track(NamedTuple):
    """One quantity in each part, in SI units and as the results define it. NaN is unmeasured."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that the quantity does not change."""
        known = np.isfinite(self.errors)
        if known.sum() < 2:
            return 1.0
        values = self.values[known]
        weights = self.errors[known] ** -2
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        return float(chdtrc(known.sum() - 1, squares))


class Tracker:
    """A model of a run whose frequency may differ between its parts.

    Attributes:
        aligned: The parts, with each shift of the frequency entered as a known detuning.
    """

    def __init__(self, parts: Sequence[Dataset], context: Context) -> None:
        self.aligned = list(parts)
        largest = max(parts, key=lambda part: part.outcome_counts.sum())
        whole = Dataset.concatenate(parts)
        self._fit = Fit.of(largest if has_ramsey_sweep(largest) else whole, context)
        if self._is_dead:
            return
        detuning = self.track(parts)["detuning"]
        centre = detuning.values[np.nan_to_num(detuning.errors, nan=np.inf).argmin()]
        shifts = np.nan_to_num(centre - detuning.values)
        shifts *= np.abs(shifts) > _ALLOWED_FOR_FROM * np.nan_to_num(detuning.errors)
        self.aligned = [shifted(part, shift) for part, shift in zip(parts, shifts, strict=True)]
        if len(np.unique(largest.delays)) < len(np.unique(whole.delays)):
            # The largest part holds only some of the delays, and its model is not good enough.
            self._fit = Fit.of(Dataset.concatenate(self.aligned), context)

    @property
    def _is_dead(self) -> bool:
        return bool(self._fit.likelihood.readouts[0].doubts) or not has_signal(self._fit)

    def track(self, parts: Sequence[Dataset]) -> dict[str, Track]:
        """The detuning, the two rates and any beat in each part, by the names of their results."""
        fit = self._fit
        turn = 2 * np.pi
        scales = {"detuning": ((0, "frequency"), -1 / turn), "gamma_phi": ((0, "dephasing"), 0.5)}
        if fit.observations.relaxation_is_measured(0):
            scales["gamma_down"] = (0, "decay"), 1.0
        if fit.model.beats:
            scales[BEAT] = fit.model.beats[0], 0.5 / turn
        keys, factors = zip(*scales.values(), strict=True)
        found = np.array([self._local(part, list(keys)) for part in parts]) * factors / fit.duration
        return {name: Track(found[:, 0, k], abs(found[:, 1, k])) for k, name in enumerate(scales)}

    def _local(self, part: Dataset, keys: list[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The values and errors of these parameters in one part, with all others held fixed."""
        fit = self._fit
        observations = Observations.of(part, self._fit.duration)
        if self._is_dead or not (len(observations.coherence) or len(observations.population)):
            return np.full(len(keys), np.nan), np.full(len(keys), np.nan)
        # What the user has fixed for the whole run may still have changed within it.
        context = replace(fit.context, constraints=Constraints())
        likelihood = Likelihood(observations, fit.likelihood.readouts, context, part.gate_time)
        starts = [fit.model]
        if beat := next((key for key in keys if key in fit.model.beats), None):
            starts += [
                fit.model.updated({beat: fit.model[beat] * s}) for s in np.geomspace(0.3, 3, 24)
            ]
        start = min(
            (self._retuned(model, observations) for model in starts), key=likelihood.deviance
        )
        solution = Problem(likelihood, start, keys).minimise()
        _, slopes = likelihood.residuals(Expectation(solution.model, observations, keys))
        errors = np.sqrt(covariance(slopes @ slopes.T).diagonal() * solution.goodness.dispersion)
        errors[errors > 30] = np.nan
        return np.array([solution.model[key] for key in keys]) + 0 * errors, errors

    def _retuned(self, model: Model, observations: Observations) -> Model:
        """The model with the frequency that a matched filter finds in these observations."""
        cells = observations.free
        offset, contrast = model.readout()
        if not len(cells):
            return model
        ideal = contrast * Expectation(model, observations).ideal[observations.coherence.is_free]
        times, index = cells.distinct_times
        overlap = sum_by(index, cells.shots * (cells.mean - offset) * ideal)
        shifts = np.arange(-400, 400.1, 0.5).clip(*np.array([-1, 1]) * self._fit.spectrum.limit)
        gains = 2 * (np.exp(1j * np.outer(shifts, times)) @ overlap).real
        best = np.argmax(gains - 10 * (shifts != 0) - distance_cost(10 * shifts))
        return model.updated({(0, "frequency"): model.main["frequency"] + shifts[best]})


def shifted(part: Dataset, shift: float) -> Dataset:
    """The part with its main qubit's frequency known to be higher by `shift` Hz."""
    shares = [
        0.0 if name == UNKNOWN else unechoed_share(parse_sequence(name))
        for name in part.pulses[:, 0]
    ]
    is_turned = np.isin(part.bases[:, 0], ["X", "Y"]) | ~np.isin(part.preps[:, 0], ["Zp", "Zm"])
    return replace(part, detunings=part.detunings + shift * np.array(shares) * is_turned)


WINDOWS = 12
# A step between two parts gets a row from this many standard errors.
_LISTED_FROM = 3.0

# By tracked quantity: the name of its jump, and its unit, in the results and in words.
_JUMPS = {
    "detuning": ("frequency_jump", "Hz", "the detuning", "kHz"),
    BEAT: (BEAT_JUMP, "Hz", f"the {label_of(BEAT).text.lower()}", "kHz"),
    "gamma_down": ("gamma_down_jump", "1/s", "1/T1", "/ms"),
    "gamma_phi": ("gamma_phi_jump", "1/s", "the dephasing rate", "/ms"),
}


@dataclass
class JumpCorrection:
    """The counts that are left to analyse, and the jumps that were found in them.

    Attributes:
        spans: The stretches of the job that jumped which are among those counts.
        times: When it jumped, as shares of that job.
        sizes: What jumped, and by how much.
        tracks: The tracked quantities in `WINDOWS` of that job, if a fit has followed them.
        is_whole: Whether no stretch was dropped.
        is_steady: Whether nothing changed but for the jumps.
    """

    dataset: Dataset
    spans: list[Span] = field(default_factory=lambda: [(0.0, 1.0)])
    times: list[float] = field(default_factory=list)
    rows: list[Estimate] = field(default_factory=list)
    sizes: Reasons = ()
    tracks: dict[str, Track] = field(default_factory=dict)
    is_whole: bool = True
    is_steady: bool = False

    def add_jump(self, name: str, size: float, error: float, moment: Reasons) -> None:
        """Enter a jump of a tracked quantity as a row, and as a reason."""
        row, unit, words, shown = _JUMPS[name]
        self.rows.append(Estimate(row, size, self.dataset.qubits[:1], error, unit, notes=moment))
        self.sizes += because(Why.JUMP_OF, moment, quantity=words, size=size / 1e3, unit=shown)

    def add_jumps(self, name: str, track: Track, seams: list[Reasons]) -> None:
        """Enter each significant step of a track as a jump."""
        sizes = np.diff(track.values)
        errors = np.hypot(track.errors[1:], track.errors[:-1])
        for k in np.flatnonzero(np.abs(sizes) > _LISTED_FROM * errors):
            self.add_jump(name, sizes[k], errors[k], seams[k])

    def describe(self, subject: str) -> Reasons:
        """What happened within the job, and what was done about it."""
        if not self.times:
            return ()
        moments = " and ".join(f"{time:.0%}" for time in self.times)
        event = self.sizes or because(Why.JUMP_AT, subject=subject, moments=moments)
        return because(Why.JUMP_ALLOWED_FOR if self.is_whole else Why.JUMP_CUT_OUT, event)


def between_steady_spans(
    job: Dataset,
    earlier: list[Dataset],
    later: list[Dataset],
    spans: list[Span],
    context: Context,
    *,
    is_main: bool,
) -> JumpCorrection:
    """Where only the frequency jumped, all shots; and otherwise the longest stretch.

    That stretch goes on into the `earlier` jobs if it is the first, and the `later` if the last.
    """
    others = earlier + later
    parts = [job.during(*span) for span in spans]
    longest = int(np.argmax([end - start for start, end in spans]))
    times = [(before[1] + after[0]) / 2 for before, after in pairwise(spans)]
    adjoining = earlier if longest == 0 else later if longest == len(spans) - 1 else []
    kept = Dataset.concatenate([parts[longest], *adjoining])
    correction = JumpCorrection(kept, [spans[longest]], times, is_whole=False, is_steady=True)
    if not is_main or not has_ramsey_sweep(Dataset.concatenate([job, *others])):
        return correction
    tracker = Tracker(parts + others, context)
    seams = np.linspace(0, TIME_SLICES, WINDOWS + 1).round() / TIME_SLICES
    correction.tracks = tracker.track([job.during(*window) for window in pairwise(seams)])
    moved = {
        name: series for name, series in tracker.track(parts).items() if series.p_value < JUMP_LEVEL
    }
    for name, track in moved.items():
        correction.add_jumps(name, track, [_moment(time) for time in times])
    if list(moved) == ["detuning"]:
        correction.dataset = Dataset.concatenate(tracker.aligned)
        correction.spans = spans
        correction.is_whole = True
    return correction


def amid_wander(job: Dataset, others: list[Dataset], motion: Motion) -> JumpCorrection:
    """All shots, with the mean frequency of each stretch moved to that of the longest."""
    spans = motion.wandering_spans
    reference = motion.mean_frequency(max(spans, key=lambda span: span[1] - span[0]))
    shifts = [(motion.mean_frequency(span) - reference) / (2 * np.pi) for span in spans]
    parts = [shifted(job.during(*span), shift) for span, shift in zip(spans, shifts, strict=True)]
    correction = JumpCorrection(Dataset.concatenate(parts + others), spans)
    for time, size, error in motion.frequency_jumps:
        correction.times.append(time)
        correction.add_jump("detuning", -size / (2 * np.pi), error / (2 * np.pi), _moment(time))
    return correction


def between_jobs(
    jobs: list[Dataset], context: Context, level: float
) -> tuple[JumpCorrection, float]:
    """Allow for recalibrations of the frequency. Also gives the p-value that nothing else moved."""
    tracker = Tracker(jobs, context)
    tracks = tracker.track(jobs)
    correction = JumpCorrection(Dataset.concatenate(tracker.aligned))
    if (detuning := tracks.pop("detuning")).p_value < level:
        correction.add_jumps(
            "detuning", detuning, [because(Why.BEFORE_JOB, number=k + 2) for k in range(len(jobs))]
        )
    return correction, least_p_value([track.p_value for track in tracks.values()])


def _moment(time: float) -> Reasons:
    return because(Why.AT_SHARE_OF_JOB, share=time)
