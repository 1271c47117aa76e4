"""Allowing for jumps, within a job and between jobs."""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.data.dataset import TIME_SLICES, Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate, least_p_value
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.released_names import BEAT, BEAT_JUMP
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.inference.stability.motion import JUMP_LEVEL, Motion, Span
from qiskit_nonmarkov.inference.stability.tracking import Track, Tracker, shifted

WINDOWS = 12
# A step between two parts gets a row from this many standard errors.
_LISTED_FROM = 3.0

# By tracked quantity: the name of its jump, and its unit, in the results and in words.
_JUMPS = {
    "detuning": ("frequency_jump", "Hz", "the detuning", "kHz"),
    BEAT: (BEAT_JUMP, "Hz", "the beat", "kHz"),
    "gamma_down": ("gamma_down_jump", "1/s", "1/T1", "/ms"),
    "gamma_phi": ("gamma_phi_jump", "1/s", "the dephasing rate", "/ms"),
}


@dataclass
class Mended:
    """The counts that are left to analyse, and the jumps that were found in them.

    Attributes:
        spans: The stretches of the job that jumped which are among those counts.
        times: When it jumped, as shares of that job.
        tracks: The tracked quantities in `WINDOWS` of that job, if a fit has followed them.
        is_whole: Whether no stretch was dropped.
        is_steady: Whether nothing changed but for the jumps.
    """

    dataset: Dataset
    spans: list[Span] = field(default_factory=lambda: [(0.0, 1.0)])
    times: list[float] = field(default_factory=list)
    rows: list[Estimate] = field(default_factory=list)
    phrases: list[str] = field(default_factory=list)
    tracks: dict[str, Track] = field(default_factory=dict)
    is_whole: bool = True
    is_steady: bool = False

    def add_jump(self, name: str, size: float, error: float, when: str) -> None:
        """Enter a jump of a tracked quantity as a row, and in words."""
        row, unit, words, shown = _JUMPS[name]
        self.rows.append(Estimate(row, size, self.dataset.qubits[:1], error, unit, note=when))
        self.phrases.append(f"{words} jumped by {size / 1e3:+.3g} {shown} {when}")

    def add_jumps(self, name: str, track: Track, seams: list[str]) -> None:
        """The same for each significant step of a track."""
        sizes = np.diff(track.values)
        errors = np.hypot(track.errors[1:], track.errors[:-1])
        for k in np.flatnonzero(np.abs(sizes) > _LISTED_FROM * errors):
            self.add_jump(name, sizes[k], errors[k], seams[k])

    def story(self, subject: str) -> str | None:
        """What happened within the job, and what was done about it."""
        if not self.times:
            return None
        moments = " and ".join(f"{time:.0%}" for time in self.times)
        event = " and ".join(self.phrases) or f"{subject} made a jump at {moments} of the job"
        outcome = "allow for it" if self.is_whole else "are those of the longest steady stretch"
        return f"{event}, which is no memory; the results {outcome}"


def between_steady_spans(
    job: Dataset, others: list[Dataset], spans: list[Span], context: Context, *, is_main: bool
) -> Mended:
    """Where only the frequency jumped, all shots; and otherwise the longest stretch."""
    parts = [job.during(*span) for span in spans]
    longest = int(np.argmax([end - start for start, end in spans]))
    times = [(before[1] + after[0]) / 2 for before, after in pairwise(spans)]
    mended = Mended(parts[longest], [spans[longest]], times, is_whole=False, is_steady=True)
    if not is_main or not has_ramsey_sweep(Dataset.concatenate([job, *others])):
        return mended
    tracker = Tracker(parts + others, context)
    seams = np.linspace(0, TIME_SLICES, WINDOWS + 1).round() / TIME_SLICES
    mended.tracks = tracker.track([job.during(*window) for window in pairwise(seams)])
    moved = {name: own for name, own in tracker.track(parts).items() if own.p_value < JUMP_LEVEL}
    for name, track in moved.items():
        mended.add_jumps(name, track, [_moment(time) for time in times])
    if list(moved) == ["detuning"]:
        mended.dataset = Dataset.concatenate(tracker.aligned)
        mended.spans = spans
        mended.is_whole = True
    return mended


def amid_wander(job: Dataset, others: list[Dataset], motion: Motion) -> Mended:
    """All shots, with the mean frequency of each stretch moved to that of the longest."""
    spans = motion.wandering_spans
    reference = motion.mean_frequency(max(spans, key=lambda span: span[1] - span[0]))
    shifts = [(motion.mean_frequency(span) - reference) / (2 * np.pi) for span in spans]
    parts = [shifted(job.during(*span), shift) for span, shift in zip(spans, shifts, strict=True)]
    mended = Mended(Dataset.concatenate(parts + others), spans)
    for time, size, error in motion.frequency_jumps:
        mended.times.append(time)
        mended.add_jump("detuning", -size / (2 * np.pi), error / (2 * np.pi), _moment(time))
    return mended


def between_jobs(jobs: list[Dataset], context: Context, level: float) -> tuple[Mended, float]:
    """Allow for recalibrations of the frequency. Also gives the p-value that nothing else moved."""
    tracker = Tracker(jobs, context)
    tracks = tracker.track(jobs)
    mended = Mended(Dataset.concatenate(tracker.aligned))
    if (detuning := tracks.pop("detuning")).p_value < level:
        mended.add_jumps(
            "detuning", detuning, [f"before job or chunk {k + 2}" for k in range(len(jobs))]
        )
    return mended, least_p_value([track.p_value for track in tracks.values()])


def _moment(time: float) -> str:
    return f"at {time:.0%} of the job"
