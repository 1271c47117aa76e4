"""Whether the device held still during a run, and what can be saved if it did not."""

from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.data.dataset import TIME_SLICES, Dataset
from qiskit_nonmarkov.inference.core.estimate import (
    Estimate,
    bounded_p_value,
    join_reasons,
    least_p_value,
)
from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.records import StabilityTracks
from qiskit_nonmarkov.inference.core.released_names import BEAT, BEAT_JUMP
from qiskit_nonmarkov.inference.core.verdict import UNDETERMINED, VERDICT
from qiskit_nonmarkov.inference.decide.rules import when
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.stability.tracking import Track, Tracker
from qiskit_nonmarkov.inference.witnesses.repeats import repeats_p_value
from qiskit_nonmarkov.inference.witnesses.shot_order import (
    PERIODIC,
    Change,
    ShotOrder,
    steady_stretches,
)

DRIFT = "drift_p_value"
# The chance that a steady device is warned of, in a run or in a whole survey.
WARNING_LEVEL = 0.01
# The order of the shots sees far more than repeated settings do, and gets this share of that level.
_ORDER_SHARE = 0.8
# A quantity is said to have jumped from this level, once some jump is certain.
_JUMP_LEVEL = 1e-3
_WINDOWS = 12
# These count on shot noise alone. A mechanism's rows and the advice go with them.
_VOIDED = {"backflow_p_value", "cp_divisibility_p_value", "mutual_info_p_value"}
_VOIDED |= {"longitudinal_p_value", "memory_source", "decoupling_scheme", "decoupling_gain"}
_VOIDED |= {"idle_pulses", "idle_error", "decoupled_idle_error", "idle_coherence_gain"}
_VOIDED |= {"memoryless_error", "ramsey_time", "gamma_phi", "transverse_rate"}
# By tracked quantity: the name of its jump, and its unit, in the results and in words.
_JUMPS = {
    "detuning": ("frequency_jump", "Hz", "the detuning", "kHz"),
    BEAT: (BEAT_JUMP, "Hz", "the beat", "kHz"),
    "gamma_down": ("gamma_down_jump", "1/s", "1/T1", "/ms"),
    "gamma_phi": ("gamma_phi_jump", "1/s", "the dephasing rate", "/ms"),
}


@dataclass
class Steadiness:
    """The counts to analyse, and what was found out about their stability.

    Attributes:
        drift: Why even these counts are not those of a steady device, if so.
    """

    dataset: Dataset
    findings: Findings = field(default_factory=Findings)
    drift: Reasons = ()

    def applied_to(self, findings: Findings) -> Findings:
        """Those findings with these. Drift voids the verdicts and tests, but not the couplings."""
        rows = (
            [self._voided(row) for row in findings.estimates] if self.drift else findings.estimates
        )
        return Findings(
            rows + self.findings.estimates, findings.artifacts + self.findings.artifacts
        )

    def _voided(self, row: Estimate) -> Estimate:
        if row.name == VERDICT:
            extra, doubt = (
                row.extra | {"tested": False},
                say(self.drift + because(Why.REPEAT_THE_RUN)),
            )
            return replace(row, value=UNDETERMINED, doubt=doubt, note=None, extra=extra)
        if row.name in _VOIDED or "mechanism" in row.extra:
            return replace(row, doubt=join_reasons(row.doubt, say(self.drift)))
        return row


def steadiness(
    dataset: Dataset, context: Context, positions: range, num_verdicts: int = 1
) -> Steadiness:
    """Test the qubits at `positions`, and allow for jumps within a job and between jobs."""
    level, can_track = WARNING_LEVEL / num_verdicts, has_ramsey_sweep(dataset)
    jobs = [dataset.select(dataset.jobs == job) for job in dict.fromkeys(dataset.jobs.tolist())]
    orders = [
        (k, p, ShotOrder(job, p))
        for k, job in enumerate(jobs)
        for p in positions
        if len(job.shot_outcomes)
    ]
    orders = [entry for entry in orders if entry[2].is_known]
    changes = [order.test() for *_, order in orders]
    # The main qubit has most of the level.
    shares = np.array(
        [1.0 if position else max(3.0 * (len(positions) - 1), 1) for _, position, _ in orders]
    )
    tests = (
        [least_p_value([c.p_value for c in changes], list(shares / shares.sum()))] if orders else []
    )
    result, jumped = Steadiness(dataset), None
    if tests and tests[0] < _ORDER_SHARE * level:
        worst = int(np.argmin([c.p_value for c in changes] / shares))
        job, position, order = orders[worst]
        jumped = _allow_for(result, jobs, job, position, order, changes[worst], context, level)
    elif len(jobs) > 1 and can_track:
        tests += _between_jobs(result, jobs, context, level)
    if (repeats := repeats_p_value(result.dataset, positions)) is not None:
        tests.append(repeats)
    if not tests:
        return result
    others = [(1 - _ORDER_SHARE) / (len(tests) - 1) for _ in tests[1:]]
    own = [_ORDER_SHARE, *others] if orders and others else None
    p_value = bounded_p_value(least_p_value(tests, own) * num_verdicts)
    if p_value < WARNING_LEVEL and not (jumped or result.drift):
        result.drift = because(Why.REPEATS_DISAGREE)
    qubits = tuple(dataset.qubits[position] for position in positions)
    row = Estimate(
        DRIFT,
        p_value,
        qubits,
        doubt=say(result.drift) or jumped,
        note=say(when(not orders, Why.ORDER_UNKNOWN)),
    )
    result.findings.estimates.insert(0, row)
    return result


def _allow_for(
    result: Steadiness,
    jobs: list[Dataset],
    job: int,
    position: int,
    order: ShotOrder,
    change: Change,
    context: Context,
    level: float,
) -> str | None:
    """Put the steady part of the run in `result`. Returns what happened, if that was a jump."""
    dataset, others = result.dataset, jobs[:job] + jobs[job + 1 :]
    stretches = steady_stretches(order, change, max(level, _JUMP_LEVEL))
    seams = np.linspace(0, TIME_SLICES, _WINDOWS + 1).round() / TIME_SLICES
    windows = [jobs[job].during(*window) for window in pairwise(seams)]
    subject = f"qubit {dataset.qubits[position]}" if position else "the device"
    if stretches is None:
        kind = Why.DRIFTED_PERIODICALLY if change.shape == PERIODIC else Why.DRIFTED
        result.drift = because(kind, subject=subject, count=change.place)
    spans = np.array(stretches or []) / TIME_SLICES
    parts = [jobs[job].during(*span) for span in spans] or windows
    times = [float(before[1] + after[0]) / 2 for before, after in pairwise(spans)]
    moments = " and ".join(f"{time:.0%}" for time in times) + " of the job"
    longest = max(parts, key=lambda part: part.outcome_counts.sum())
    sizes, is_aligned = [], False
    if not position and has_ramsey_sweep(dataset):
        tracker = Tracker(parts + others, context)
        result.dataset = Dataset.concatenate(tracker.aligned)
        record = _record(seams, tracker.track(windows), times)
        result.findings.artifacts.append(Artifact("stability_tracks", dataset.qubits[:1], record))
        tracks = tracker.track(parts) if stretches else {}
        moved = {name: track for name, track in tracks.items() if track.p_value < _JUMP_LEVEL}
        sizes = _jump_rows(result, moved, [f"at {time:.0%} of the job" for time in times])
        is_aligned = list(moved) == ["detuning"]
    if stretches is None:
        return None
    result.findings.estimates += [Estimate("jump_time", time, dataset.qubits[:1]) for time in times]
    if not is_aligned:
        result.dataset = longest
    outcome = "allow for it" if is_aligned else "are those of the longest steady stretch"
    event = " and ".join(sizes) or f"{subject} made a jump at {moments}"
    return f"{event}, which is no memory; the results {outcome}"


def _between_jobs(
    result: Steadiness, jobs: list[Dataset], context: Context, level: float
) -> list[float]:
    """Allow for recalibrations of the frequency. Returns the p-value that nothing else changed."""
    tracker = Tracker(jobs, context)
    tracks = tracker.track(jobs)
    if (detuning := tracks.pop("detuning")).p_value < level:
        _jump_rows(
            result, {"detuning": detuning}, [f"before job {k + 2}" for k in range(len(jobs))]
        )
    result.dataset = Dataset.concatenate(tracker.aligned)
    return [least_p_value([track.p_value for track in tracks.values()])]


def _jump_rows(result: Steadiness, tracks: dict[str, Track], seams: list[str]) -> list[str]:
    """Add a row for each significant step. Returns the same in words."""
    phrases = []
    for name, (values, errors) in tracks.items():
        row, unit, words, shown = _JUMPS[name]
        steps, spreads = np.diff(values), np.hypot(errors[1:], errors[:-1])
        for k in np.flatnonzero(np.abs(steps) > 3 * spreads):
            estimate = Estimate(
                row, steps[k], result.dataset.qubits[:1], spreads[k], unit, note=seams[k]
            )
            result.findings.estimates.append(estimate)
            phrases.append(f"{words} jumped by {steps[k] / 1e3:+.3g} {shown} {seams[k]}")
    return phrases


def _record(seams: np.ndarray, tracks: dict[str, Track], jumps: list[float]) -> StabilityTracks:
    return {
        "times": (seams[1:] + seams[:-1]) / 2,
        "values": {name: track.values for name, track in tracks.items()},
        "errors": {name: track.errors for name, track in tracks.items()},
        "jumps": jumps,
    }
