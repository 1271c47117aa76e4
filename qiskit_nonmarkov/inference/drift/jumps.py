"""Allowing for the jumps of a run, within a job and between jobs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.dataset import TIME_SLICES, Dataset
from qiskit_nonmarkov.data.pulse_names import UNKNOWN, parse_sequence
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.motion import JUMP_LEVEL, Motion, Span, spans_between
from qiskit_nonmarkov.inference.drift.tracker import Track, Tracker, Tracks
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.sequences import unechoed_share
from qiskit_nonmarkov.results.estimate import Estimate, least_p_value
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import BEAT, BEAT_JUMP
from qiskit_nonmarkov.results.terms import label_of

# A shift of the frequency is allowed for from this many standard errors. Less does no harm.
_ALLOWED_FOR_FROM = 2.5
# From this p-value on, a shift between jobs is worth the further fits that can confirm it.
_SUSPECTED_FROM = 0.01
_MOST_ROUNDS = 3


def shifted(part: Dataset, shift: float) -> Dataset:
    """The part with its main qubit's frequency known to be higher by `shift` Hz."""
    shares = [
        0.0 if name == UNKNOWN else unechoed_share(parse_sequence(name))
        for name in part.pulses[:, 0]
    ]
    is_turned = np.isin(part.bases[:, 0], ["X", "Y"]) | ~np.isin(part.preps[:, 0], ["Zp", "Zm"])
    return replace(part, detunings=part.detunings + shift * np.array(shares) * is_turned)


def _aligned(
    parts: Sequence[Dataset], detuning: Track, least_sigmas: float = _ALLOWED_FOR_FROM
) -> list[Dataset]:
    """The parts, each with its shift from the best measured part entered as a known detuning."""
    centre = detuning.values[np.nan_to_num(detuning.errors, nan=np.inf).argmin()]
    shifts = np.nan_to_num(centre - detuning.values)
    shifts *= np.abs(shifts) > least_sigmas * np.nan_to_num(detuning.errors)
    return [shifted(part, shift) for part, shift in zip(parts, shifts, strict=True)]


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

    def add_jump(
        self, name: str, size: float, error: float, moment: Reasons, doubts: Reasons = ()
    ) -> None:
        """Enter a jump of a tracked quantity as a row, and as a reason."""
        row, unit, words, shown = _JUMPS[name]
        self.rows.append(Estimate(row, size, self.dataset.qubits[:1], error, unit, doubts, moment))
        self.sizes += because(Why.JUMP_OF, moment, quantity=words, size=size / 1e3, unit=shown)

    def add_jumps(self, name: str, track: Track, seams: list[Reasons]) -> None:
        """Enter each significant step of a track as a jump."""
        sizes, errors = track.steps
        for k in np.flatnonzero(np.abs(sizes) > _LISTED_FROM * errors):
            doubts = when({k, k + 1} & {*track.ambiguous}, Why.ANOTHER_VALUE_FITS)
            self.add_jump(name, sizes[k], errors[k], seams[k], doubts)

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
    # A job with too few delays for a fit of its own borrows those of the other jobs.
    sweeps = (parts[longest], Dataset.concatenate([parts[longest], *others]))
    if not is_main or (sweep := next(filter(has_ramsey_sweep, sweeps), None)) is None:
        return correction
    tracker = Tracker(Fit.of(sweep, context))
    seams = np.linspace(0, TIME_SLICES, WINDOWS + 1).round() / TIME_SLICES
    correction.tracks = tracker.track([job.during(*window) for window in pairwise(seams)]).of
    tracks = tracker.track(parts).of
    moved = {name: track for name, track in tracks.items() if track.p_value < JUMP_LEVEL}
    for name, track in moved.items():
        correction.add_jumps(name, track, [_moment(time) for time in times])
    if list(moved) == ["detuning"]:
        correction.dataset = Dataset.concatenate(
            [*earlier, *_aligned(parts, moved["detuning"]), *later]
        )
        correction.spans = spans
        correction.is_whole = True
    return correction


def amid_wander(job: Dataset, others: list[Dataset], motion: Motion) -> JumpCorrection:
    """All shots, with the mean frequency of each stretch moved to that of the longest."""
    spans = spans_between(motion.frequency_jumps)
    reference = motion.mean_frequency(max(spans, key=lambda span: span[1] - span[0]))
    shifts = [(motion.mean_frequency(span) - reference) / (2 * np.pi) for span in spans]
    parts = [shifted(job.during(*span), shift) for span, shift in zip(spans, shifts, strict=True)]
    correction = JumpCorrection(Dataset.concatenate(parts + others), spans)
    for time, size, error, _ in motion.frequency_jumps:
        correction.times.append(time)
        correction.add_jump("detuning", -size / (2 * np.pi), error / (2 * np.pi), _moment(time))
    return correction


def between_jobs(
    jobs: list[Dataset], context: Context, level: float
) -> tuple[JumpCorrection, float]:
    """Allow for recalibrations of the frequency between jobs or chunks.

    One job alone may fit an alias of the true frequencies, and the other jobs then seem shifted.
    So a steady device is the hypothesis to beat: the shifts count only if the whole run fits
    better with them than without.

    Args:
        jobs: The jobs in the order of time.
        level: The chance that a steady device is given a shift.

    Returns:
        The counts of all jobs, and the p-value that nothing but the frequency differs among them.
    """
    correction = JumpCorrection(Dataset.concatenate(jobs))
    steady = Tracker(Fit.of(correction.dataset, context))
    tracks = guess = steady.track(jobs)
    largest = max(jobs, key=lambda job: job.outcome_counts.sum())
    if steady.dispersion > 1 and has_ramsey_sweep(largest):
        # A large shift spoils the fit of the whole run, but not the fit of one job.
        alone = Tracker(Fit.of(largest, context)).track(jobs)
        guess = min(guess, alone, key=lambda found: found.deviance)
    if steady.dispersion > 1 or guess.of["detuning"].p_value < _SUSPECTED_FROM:
        moving, aligned, final = _settled(jobs, guess.of["detuning"], context)
        deviance, cost = np.subtract(steady.score(jobs), moving.score(aligned))
        gain = max(deviance / moving.dispersion + cost, 0.0)
        detuning = final.of["detuning"]
        if max(chdtrc(len(jobs) - 1, gain), detuning.p_value) < level:
            tracks = final
            correction.dataset = Dataset.concatenate(_aligned(jobs, detuning))
            seams = [because(Why.BEFORE_JOB, number=k + 1) for k in range(1, len(jobs))]
            correction.add_jumps("detuning", detuning, seams)
    others = [track.p_value for name, track in tracks.of.items() if name != "detuning"]
    return correction, least_p_value(others)


def _settled(
    jobs: list[Dataset], detuning: Track, context: Context
) -> tuple[Tracker, list[Dataset], Tracks]:
    """Align the jobs and fit them in turn, until the model fits or the shifts stay where they are.

    Args:
        detuning: A first guess of each job's detuning.

    Returns:
        The last fit, the aligned jobs that it was fitted to, and its tracks of the given `jobs`.
        Shifts that have not settled are marked as ambiguous.
    """
    for _ in range(_MOST_ROUNDS):
        aligned = _aligned(jobs, detuning, least_sigmas=0)
        tracker = Tracker(Fit.of(Dataset.concatenate(aligned), context))
        tracks = tracker.track(jobs)
        before, detuning = detuning, tracks.of["detuning"]
        sizes, errors = detuning.steps
        if tracker.dispersion == 1 or not np.any(np.abs(sizes - before.steps[0]) > errors):
            return tracker, aligned, tracks
    tracks.of["detuning"] = detuning._replace(ambiguous=tuple(range(len(jobs))))
    return tracker, aligned, tracks


def _moment(time: float) -> Reasons:
    return because(Why.AT_SHARE_OF_JOB, share=time)
