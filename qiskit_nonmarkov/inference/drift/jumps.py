"""The correction of a run's counts for jumps, within a job and between jobs.

A jump of the frequency loses no shots: it is entered in the dataset as a known detuning of the
shots that it affects. After a jump of anything else, only the longest steady interval is kept.
"""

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

# A shift of the frequency is corrected from this many standard errors on. A smaller one does no
# harm.
_ALLOWED_FOR_FROM = 2.5
# Below this p-value, a shift between jobs is worth the further fits that can confirm it.
_SUSPECTED_FROM = 0.01
_MOST_ROUNDS = 3


def shifted(part: Dataset, shift: float) -> Dataset:
    """Return the counts with the main qubit's frequency marked as higher by `shift` Hz.

    The shift is added to each circuit's known detuning. A detuning in a `Dataset` is not removed by
    an echo, so each circuit gets only the share of the shift that its pulses leave. Circuits that
    both prepare and read in Z do not feel it.
    """
    shares = [
        0.0 if name == UNKNOWN else unechoed_share(parse_sequence(name))
        for name in part.pulses[:, 0]
    ]
    is_turned = np.isin(part.bases[:, 0], ["X", "Y"]) | ~np.isin(part.preps[:, 0], ["Zp", "Zm"])
    return replace(part, detunings=part.detunings + shift * np.array(shares) * is_turned)


def _aligned(
    parts: Sequence[Dataset], detuning: Track, least_sigmas: float = _ALLOWED_FOR_FROM
) -> list[Dataset]:
    """Return the parts of a run, each with its frequency shift entered as a known detuning.

    Args:
        parts: Intervals of one job, or whole jobs.
        detuning: The detuning of each part, in Hz. The best measured part is the reference.
        least_sigmas: A shift of fewer standard errors is left uncorrected.
    """
    centre = detuning.values[np.nan_to_num(detuning.errors, nan=np.inf).argmin()]
    shifts = np.nan_to_num(centre - detuning.values)
    shifts *= np.abs(shifts) > least_sigmas * np.nan_to_num(detuning.errors)
    return [shifted(part, shift) for part, shift in zip(parts, shifts, strict=True)]


# The number of equal intervals of a job in the artifact ``stability_tracks``.
WINDOWS = 12
# A step between two parts gets a row from this many standard errors.
_LISTED_FROM = 3.0

# By tracked quantity: the result name of its jump, that result's unit, and the name and the unit
# that a sentence uses.
_JUMPS = {
    "detuning": ("frequency_jump", "Hz", "the detuning", "kHz"),
    BEAT: (BEAT_JUMP, "Hz", f"the {label_of(BEAT).text.lower()}", "kHz"),
    "gamma_down": ("gamma_down_jump", "1/s", "1/T1", "/ms"),
    "gamma_phi": ("gamma_phi_jump", "1/s", "the dephasing rate", "/ms"),
}


@dataclass
class JumpCorrection:
    """The counts that are left to analyse, and the jumps that were found.

    Attributes:
        dataset: The counts, with any jumps of the frequency entered as known detunings.
        spans: The intervals of the job that jumped which are kept in `dataset`.
        times: When that job jumped, as shares of it.
        rows: A result for the size of each jump, such as ``frequency_jump``.
        sizes: The same jumps as reasons, for the sentence that `describe` builds.
        tracks: By result name, each quantity in the `WINDOWS` intervals of that job. It is empty
            unless a fit has followed them.
        is_whole: Whether every interval between the jumps was kept.
        is_steady: Whether the qubit was shown to hold still between the jumps.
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
        """Record one jump, as a row and as a reason.

        Args:
            name: The quantity that jumped, a key of `_JUMPS`.
            size: Its value after the jump minus its value before, in Hz or 1/s.
            error: The standard error of `size`.
            moment: A reason that says when it jumped.
            doubts: The reasons that make the row bad.
        """
        row, unit, words, shown = _JUMPS[name]
        self.rows.append(Estimate(row, size, self.dataset.qubits[:1], error, unit, doubts, moment))
        self.sizes += because(Why.JUMP_OF, moment, quantity=words, size=size / 1e3, unit=shown)

    def add_jumps(self, name: str, track: Track, seams: list[Reasons]) -> None:
        """Record each significant step of a track as a jump.

        A jump is bad if another shift fits about as well on either side of it. `seams` has one
        reason for each boundary between two parts, which says when that was.
        """
        sizes, errors = track.steps
        for k in np.flatnonzero(np.abs(sizes) > _LISTED_FROM * errors):
            doubts = when({k, k + 1} & {*track.ambiguous}, Why.ANOTHER_VALUE_FITS)
            self.add_jump(name, sizes[k], errors[k], seams[k], doubts)

    def describe(self, subject: str) -> Reasons:
        """Return a reason that says what jumped within the job, and what was done about it.

        `subject`, such as "the device", is named if no size of a jump is known.
        """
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
    """Correct a job in which a qubit jumped and otherwise held still.

    A model is fitted to the longest interval, and followed through the others to see what jumped.
    If only the main qubit's frequency did, all intervals are kept and aligned. Otherwise only the
    longest is kept, with the `earlier` jobs if it is the first interval, or the `later` if it is
    the last.

    Args:
        job: The job that jumped.
        earlier: The jobs before it, back to any other job that jumped.
        later: The jobs after it, up to any other job that jumped.
        spans: The steady intervals of `job`, in the order of time.
        context: The options of the fit.
        is_main: Whether the qubit that jumped is the main one. A spectator's jump is not measured.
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
    """Correct a job whose frequency both jumped and wandered, without a fit.

    Every interval between the jumps is kept, with its mean frequency aligned to the longest one's.

    Args:
        job: The job that jumped.
        others: The other jobs of the run, which are kept as they are.
        motion: The main qubit's time series in `job`.
    """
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
    """Correct for recalibrations of the frequency between jobs or chunks.

    A job with few delays may fit an alias of the true frequencies, and the other jobs then seem
    shifted. So a steady device is the hypothesis to beat: the shifts count only if the whole run
    fits significantly better with them than without. If no job has a Ramsey sweep of its own, a
    large shift may not be found, and the model then misfits.

    Args:
        jobs: The jobs in the order of time.
        context: The options of the fits.
        level: The chance that a steady device is given a shift.

    Returns:
        The counts of all jobs with any shifts entered, and the p-value of the hypothesis that
        nothing but the frequency differs among the jobs.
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
    """Align the jobs and fit them in turn, until the model fits or the shifts stop changing.

    Args:
        jobs: The jobs in the order of time, without any shifts.
        detuning: A first guess of each job's detuning, in Hz.
        context: The options of the fits.

    Returns:
        The tracker of the last fit, the aligned jobs that it was fitted to, and its tracks of the
        unshifted `jobs`. Shifts that have not settled are marked as ambiguous.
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
