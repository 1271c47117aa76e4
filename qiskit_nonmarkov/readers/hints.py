"""Check the user's options against the values in the table.

A fit takes `experiment`, `detuning`, `shots`, `delay_unit` and `prep` for facts. If one is wrong,
the fit blames the qubit: a Ramsey fringe that is called T1 becomes a revival. So a plain
contradiction gives a `Caveat`, which names the option and marks the results as bad. The option is
still applied. A contradiction that changes no value gives only a note.

What a table states in its own columns is not checked. So a user whose option is right after all can
put it into a column. A wrong option that leaves the data plausible cannot be detected.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.caveats import EVERYTHING, PHASE, Caveat, caveat
from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.data.preparations import bloch_vector
from qiskit_nonmarkov.readers.labels import ECHO, RAMSEY, T1
from qiskit_nonmarkov.readers.shapes import (
    are_counts_of_fewer,
    fringe,
    oscillates,
    relaxes,
    shots_by_scatter,
)
from qiskit_nonmarkov.results.reasons import Why

# The fit takes a spectral line for the applied detuning if they agree to within this fraction.
_NEAR_THE_DETUNING = 0.4
# The frequency of an echo's fringe is not fitted. So while the fringe lasts, it may drift from the
# stated frequency by only this many periods.
_PERIODS_OFF = 0.25
# Ratios of variances: a scatter above three times the stated noise, or below a tenth of it.
_TOO_MANY_SHOTS, _TOO_FEW_SHOTS = 9, 100
# Units differ by factors of 1000, and nobody sweeps a coherence this much further than T1.
_LONGER_THAN_T1 = 100
# In seconds. No real sweep is this short, since one pulse takes about as long.
_SHORTEST_SWEEP = 10e-9


class Given(NamedTuple):
    """The options of `analyze` that describe a table. Each is None if it was not given.

    Attributes:
        shots: The shots of each point.
        experiment: "t1", "ramsey" or "echo".
        detuning: The detuning that was applied on purpose, in Hz.
    """

    shots: int | None = None
    experiment: str | None = None
    detuning: float | None = None


class Trace(NamedTuple):
    """One curve, averaged over the repeats of each delay, in the form that `shapes` takes.

    Attributes:
        delays: The distinct delays in seconds, ascending, shape (points,).
        values: The mean of the real values at each delay, shape (points,).
        repeats: The smallest number of values that went into a mean.
        is_probability: Whether the values are probabilities of reading 1, and not a signal.
    """

    delays: np.ndarray
    values: np.ndarray
    repeats: float
    is_probability: bool

    @classmethod
    def of(cls, delays: np.ndarray, values: np.ndarray, *, is_probability: bool) -> "Trace":
        """Build a trace from points in any order, among which a delay may repeat."""
        distinct, which, counts = np.unique(delays, return_inverse=True, return_counts=True)
        means = np.bincount(which, values) / counts
        return cls(distinct, means, float(counts.min(initial=len(delays))), is_probability)


def traces_of(dataset: Dataset) -> dict[Setting, Trace]:
    """Return the main qubit's probability of reading 1, as one trace for each sweep's setting."""
    main = dataset.main_only()
    counts = main.histogram([0])
    chances = counts[:, 1] / counts.sum(axis=1)
    rows = defaultdict(list)
    for row, setting in enumerate(main.settings):
        rows[setting._replace(delay=0.0)].append(row)
    return {
        setting: Trace.of(main.delays[own], chances[own], is_probability=True)
        for setting, own in rows.items()
    }


def against_experiment(trace: Trace, experiment: str, *, is_detuned: bool) -> list[Caveat]:
    """Return a caveat if the curve is plainly of another kind than `experiment`.

    A T1 sweep or an undetuned echo must not be a fringe. A Ramsey or an echo decays to one half, so
    its probability must not go from one state to the other.

    Args:
        trace: The curve.
        experiment: What the user has called it.
        is_detuned: Whether a detuning is stated, with which an echo oscillates on purpose.
    """
    may_oscillate = experiment == RAMSEY or (experiment == ECHO and is_detuned)
    if not may_oscillate and (found := fringe(trace.delays, trace.values)):
        return [caveat(Why.TOLD_DECAY_OSCILLATES, EVERYTHING, told=experiment, fringe=found[0])]
    if experiment != T1 and trace.is_probability and relaxes(trace.delays, trace.values):
        return [caveat(Why.TOLD_COHERENCE_RELAXES, EVERYTHING, told=experiment)]
    return []


def against_detuning(trace: Trace, told: float, kind: str, notes: list[str]) -> list[Caveat]:
    """Return a caveat if an echo oscillates at another frequency than the stated detuning.

    A Ramsey sweep gets a note instead. Its frequency is fitted and includes the qubit's own offset,
    and it is marked bad anyway if the stated detuning does not tell it from a fluctuator's. A sweep
    that should show more than two periods, and shows none, also gets a note.

    Args:
        trace: The curve.
        told: The detuning that the user stated, in Hz.
        kind: "ramsey" or "echo".
        notes: The list to which any note is appended.
    """
    if not (found := fringe(trace.delays, trace.values)):
        if not oscillates(trace.values) and abs(told) * np.ptp(trace.delays) > 2:
            notes.append(f"--detuning-khz says {told / 1e3:g}, but the {kind} sweep has no fringe.")
        return []
    frequency, duration = found
    # Evenly spaced delays alias the fringe, so the detuning's alias is compared too.
    rate = 1 / np.median(np.diff(trace.delays))
    gap = min(abs(abs(told) - frequency), abs(abs((told + rate / 2) % rate - rate / 2) - frequency))
    if kind == ECHO and gap * duration > _PERIODS_OFF:
        return [caveat(Why.TOLD_DETUNING_DIFFERS, PHASE, told=told, fringe=frequency)]
    if kind == RAMSEY and gap > _NEAR_THE_DETUNING * frequency:
        notes.append(
            f"--detuning-khz says {told / 1e3:g}, but the strongest fringe is at "
            f"{frequency / 1e3:.3g} kHz."
        )
    return []


def against_shots(traces: Sequence[Trace], told: int, notes: list[str]) -> list[Caveat]:
    """Return a caveat if probabilities scatter over three times as much as `told` shots allow.

    The median over the traces decides. Stating too few shots only makes the errors larger than they
    need be, so that case appends a sentence to `notes` instead.
    """
    implied = []
    for trace in traces:
        if trace.is_probability and (shots := shots_by_scatter(trace.delays, trace.values)):
            # The many spectral lines from several neighbours look like scatter. So an oscillating
            # curve counts only if its values are also fractions of fewer shots.
            is_sure = not oscillates(trace.values) or are_counts_of_fewer(
                trace.values, told * trace.repeats / 2
            )
            implied.append(shots / trace.repeats if is_sure else max(shots / trace.repeats, told))
    typical = float(np.median(implied or [told]))
    if typical * _TOO_MANY_SHOTS < told:
        return [
            caveat(Why.TOLD_SHOTS_TOO_MANY, EVERYTHING, told=told, seen=float(f"{typical:.1g}"))
        ]
    if typical > _TOO_FEW_SHOTS * told:
        notes.append(f"The values scatter far less than --shots {told} would make them.")
    return []


def against_delay_unit(dataset: Dataset, units: Sequence[str]) -> list[Caveat]:
    """Return a caveat if the delay units that the user gave make one qubit's sweeps implausible.

    That is so if the T1 sweep or the coherence sweeps end within 10 ns, or if the T1 sweep is a
    hundred times shorter than they are. Without any `units`, nothing is checked.
    """
    relaxing = dataset.bases[:, 0] == "Z"
    ends = [dataset.delays[rows].max(initial=0) for rows in (relaxing, ~relaxing)]
    shortest = min(filter(None, ends), default=np.inf)
    if units and (shortest < _SHORTEST_SWEEP or 0 < _LONGER_THAN_T1 * ends[0] < ends[1]):
        told = ",".join(units)
        return [caveat(Why.TOLD_UNIT_IMPLAUSIBLE, EVERYTHING, told=told, longest=float(shortest))]
    return []


def against_preparation(dataset: Dataset, qubit: int) -> list[Caveat]:
    """Return a caveat if a qubit starts far from the state in which the user says it was prepared.

    The Bloch vector is measured at zero delay. If the first delay is only near zero, within 5% of
    the longest, Z alone is used, since a detuning may have turned X and Y by then. The measured
    vector contradicts the stated one if it points against it, or has a large component at right
    angles to it. Readout errors only shorten the vector, and do neither.

    Args:
        dataset: The table's data, with the stated preparation filled in.
        qubit: The physical qubit to check.
    """
    own = dataset.marginal([dataset.qubits.index(qubit)])
    if not len(own) or (first := own.delays.min()) > 0.05 * own.delays.max():
        return []
    counts, told = own.histogram(), str(own.preps[0, 0])
    seen, ideal, noise = [], [], 0.0
    for axis, component in zip("XYZ", bloch_vector(told), strict=True):
        zeros, ones = counts[(own.delays == first) & (own.bases[:, 0] == axis)].sum(axis=0)
        if zeros + ones and (axis == "Z" or not first):
            seen.append((zeros - ones) / (zeros + ones))
            ideal.append(component)
            noise = max(noise, 3 / np.sqrt(zeros + ones))
    along = np.dot(seen, ideal)
    parallel = np.clip(along / max(np.dot(ideal, ideal), 1e-9), -1, 1) * np.array(ideal)
    across = np.linalg.norm(seen - parallel)
    # A readout that is stuck gives 1 on every axis, which no preparation does.
    is_state = np.linalg.norm(seen) < 1.1 + noise
    if is_state and (along < -0.3 - noise or across > 0.6 + noise):
        return [caveat(Why.TOLD_PREPARATION_DIFFERS, EVERYTHING, told=told, qubit=qubit)]
    return []
