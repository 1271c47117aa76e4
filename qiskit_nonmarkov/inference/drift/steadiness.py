"""Whether the device held still during a run, and what that means for its results.

Interleaved shots average over whatever wanders, as over any other slow noise. On a real chip the
test nearly always finds a change, and a change makes a result bad only if it could imitate that
result:

- A jump is corrected or cut out by `jumps`, and the results stand.
- Wander within a job is reported, and the results are those of the job's average.
- A drift of the frequency that would cause a visible revival on its own could imitate a fluctuator.
  So could any drift that is seen in one quadrature, which cannot tell its size.
- A change between repeated settings, or of a rate between jobs, is not averaged at all.

The last two set `Steadiness.drift`, and `quality.data_concerns.concerns_of_drift` says which
results they make bad.
"""

from dataclasses import dataclass, field, replace

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context, Findings, SeenWander
from qiskit_nonmarkov.inference.drift import jumps
from qiskit_nonmarkov.inference.drift.detector import find_change
from qiskit_nonmarkov.inference.drift.motion import Motion
from qiskit_nonmarkov.inference.drift.readings import Readings
from qiskit_nonmarkov.inference.drift.wander import Wander, tracks_record
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate, bounded_p_value, least_p_value
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import DRIFT

# The chance that a steady device is warned of, in a run or in a whole survey.
WARNING_LEVEL = 0.01
# The order of the shots sees far more than repeated settings do, and gets this share of that level.
# The rest is left for repeats and for shifts between jobs, so a shift counts at a level of 0.2%.
_ORDER_SHARE = 0.8
# The main qubit's share of the level is this many times the share of all its spectators together.
_MAIN_SHARE = 3.0


@dataclass
class Steadiness:
    """The counts to analyse, and what was found out about their stability.

    Attributes:
        correction: The counts with their jumps corrected, and those jumps.
        rows: ``drift_p_value``, then the sizes and the times of the jumps. It is empty if no test
            was possible.
        wander: The main qubit's wander, if the order of the shots is known.
        has_changed: Whether the order of the shots shows a change of the main qubit.
        drift: Why even the corrected counts cannot show whether the qubit has memory, if so.
        is_reported: Whether `added_to` adds anything. Of several analyses that share their counts,
            only one reports the stability.
    """

    correction: jumps.JumpCorrection
    rows: list[Estimate] = field(default_factory=list)
    wander: Wander | None = None
    has_changed: bool = False
    drift: Reasons = ()
    is_reported: bool = True

    @property
    def dataset(self) -> Dataset:
        """The counts, with any jump allowed for."""
        return self.correction.dataset

    def informing(self, context: Context) -> Context:
        """Return the context with the main qubit's wander, if it wanders significantly.

        The fit keeps that wander out of its 1/f noise, and it widens the error of the detuning.
        """
        if not (self.wander and self.has_changed) or self.correction.is_steady:
            return context
        seen = SeenWander(self.rows[0].value, self.wander.frequency_variance)
        return replace(context, wander={self.dataset.qubits[0]: seen})

    def added_to(self, findings: Findings) -> Findings:
        """Add the rows on stability and the artifact ``stability_tracks`` to `findings`."""
        if not self.is_reported:
            return findings
        if self.wander:
            findings.estimates = self.wander.added_to(findings.estimates)
        tracks = self.correction.tracks
        if self.wander and self.has_changed and not tracks:
            tracks = self.wander.tracks(findings.estimates)
        if tracks:
            record = tracks_record(tracks, self.correction.times)
            findings.artifacts = [
                *findings.artifacts,
                Artifact("stability_tracks", self.dataset.qubits[:1], record),
            ]
        findings.estimates += self.rows
        return findings


def steadiness(dataset: Dataset, context: Context, positions: range) -> Steadiness:
    """Test whether the device changed during a run, and correct the counts for its jumps.

    The steps are:

    1. Test the order of the shots, for each qubit in each job.
    2. Correct the jumps of the first job and qubit that has any.
    3. Compare the jobs through a fit, and correct shifts of the frequency between them.
    4. Test the repeated settings of the corrected counts.

    Together the tests warn of a steady device with the chance `WARNING_LEVEL`, for a whole run or
    survey and any number of jobs. Step 1 gets 80% of that level. The row ``drift_p_value`` is bad
    only for a jump within a job, or for a change that sets `Steadiness.drift`.

    Args:
        dataset: The counts of the run, with the order of the shots if it is known.
        context: The options of the fits, and the number of qubits that are judged at once.
        positions: The indices in `dataset.qubits` of the qubits to test.
    """
    num_verdicts = context.num_verdicts
    level = WARNING_LEVEL / num_verdicts
    jobs = _jobs(dataset)
    motions = _motions(jobs, positions, num_verdicts)
    order_tests = _shared({key: m.change.p_value for key, m in motions.items()}, len(positions))
    changed = [key for key, p_value in order_tests.items() if p_value < _ORDER_SHARE * level]
    correction, jumped = _without_jumps(
        dataset, jobs, {key: motions[key] for key in changed}, context
    )
    other_tests = []
    if len(kept := _jobs(correction.dataset)) > 1 and has_ramsey_sweep(correction.dataset):
        recalibrated, p_value = jumps.between_jobs(kept, context, (1 - _ORDER_SHARE) * level)
        # A jump within one job shifts the next job too, and is not listed a second time.
        correction = replace(correction, dataset=recalibrated.dataset) if jumped else recalibrated
        other_tests.append(p_value)
    if (repeats := repeats_p_value(correction.dataset, positions)) is not None:
        other_tests.append(repeats)
    result = Steadiness(correction, has_changed=any(position == 0 for _, position in changed))
    tests = [min(order_tests.values()) / (_ORDER_SHARE if other_tests else 1)] if motions else []
    if other_tests:
        tests.append(least_p_value(other_tests) / (1 - _ORDER_SHARE if motions else 1))
    if not tests:
        return result
    if mains := [key for key in (*changed, *motions) if key[1] == 0]:
        result.wander = Wander(dataset.qubits[0], motions[mains[0]], correction.spans)
        result.drift = _like_a_beat(result.wander) if mains[0] in changed else ()
    if other_tests and tests[-1] < level and not jumped:
        result.drift = because(Why.REPEATS_DISAGREE)
    doubts = result.drift or jumped
    notes = when(not motions, Why.ORDER_UNKNOWN) + when(changed and not doubts, Why.WANDERED)
    qubits = tuple(dataset.qubits[position] for position in positions)
    p_value = bounded_p_value(least_p_value([min(tests)]) * num_verdicts)
    result.rows = [
        Estimate(DRIFT, p_value, qubits, doubts=doubts, notes=notes),
        *correction.rows,
        *(Estimate("jump_time", time, qubits[:1]) for time in correction.times),
    ]
    return result


def _jobs(dataset: Dataset) -> list[Dataset]:
    """Split a run into its jobs in the order of its rows. Each chunk counts as a job."""
    return [dataset.select(dataset.jobs == job) for job in dict.fromkeys(dataset.jobs.tolist())]


def _motions(
    jobs: list[Dataset], positions: range, num_verdicts: int
) -> dict[tuple[int, int], Motion]:
    """Test the order of the shots of each qubit in each job, where that order is known.

    Returns:
        The motions, keyed by the index of the job and the qubit's position, with the main qubit's
        first.
    """
    found = {(k, p): Readings.of_shots(job, p) for p in positions for k, job in enumerate(jobs)}
    return {
        key: Motion(readings, change, num_verdicts)
        for key, readings in found.items()
        if readings and (change := find_change(readings))
    }


def repeats_p_value(dataset: Dataset, positions: range) -> float | None:
    """Return the p-value of the hypothesis that repeated settings agree, for the given qubits.

    It is None if no repeats can be tested. Repeats within one job that interleaves its circuits all
    average over the same time, and so cannot show a change.
    """
    p_values = {
        (0, position): change.p_value
        for position in positions
        if (readings := Readings.of_repeats(dataset, position))
        and (change := find_change(readings))
    }
    return min(_shared(p_values, len(positions)).values(), default=None)


def _shared(
    p_values: dict[tuple[int, int], float], num_qubits: int
) -> dict[tuple[int, int], float]:
    """Divide each p-value by its test's share of the level, a weighted Bonferroni correction.

    The keys are the index of the job and the qubit's position.
    """
    main = max(_MAIN_SHARE * (num_qubits - 1), 1.0)
    shares = {key: 1.0 if key[1] else main for key in p_values}
    total = sum(shares.values())
    return {key: least_p_value([p], [shares[key] / total]) for key, p in p_values.items()}


def _without_jumps(
    dataset: Dataset, jobs: list[Dataset], changed: dict[tuple[int, int], Motion], context: Context
) -> tuple[jumps.JumpCorrection, Reasons]:
    """Correct the jumps of the first job and qubit that has any.

    Args:
        dataset: The counts of the whole run.
        jobs: The same counts, by job.
        changed: The motions that show a significant change, by the job's index and the position.
        context: The options of the fit.

    Returns:
        The correction, and a reason that describes it. Without a jump, the counts are unchanged and
        there is no reason.
    """
    for (job, position), motion in changed.items():
        others = jobs[:job] + jobs[job + 1 :]
        if spans := motion.steady_spans:
            # Another job that has a jump of its own is no continuation of this one.
            jumping = {k for (k, _), other in changed.items() if other.steady_spans}
            earlier = [jobs[k] for k in range(max([-1, *(k for k in jumping if k < job)]) + 1, job)]
            end = min([len(jobs), *(k for k in jumping if k > job)])
            correction = jumps.between_steady_spans(
                jobs[job], earlier, jobs[job + 1 : end], spans, context, is_main=not position
            )
        elif not position and motion.frequency_jumps:
            correction = jumps.amid_wander(jobs[job], others, motion)
        else:
            continue
        subject = f"its neighbour {dataset.qubits[position]}" if position else "the device"
        return correction, correction.describe(subject)
    return jumps.JumpCorrection(dataset), ()


def _like_a_beat(wander: Wander) -> Reasons:
    """Return a doubt if the drift of the frequency could pass for a fluctuator's beat."""
    if not wander.may_revive:
        return ()
    cycles = wander.motion.change.cycles
    return because(Why.DRIFTED_PERIODICALLY, count=cycles) if cycles else because(Why.DRIFTED)
