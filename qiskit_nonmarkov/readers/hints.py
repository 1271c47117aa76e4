"""The user's word on a table, checked against its values.

A fit takes `experiment`, `detuning`, `shots`, `delay_unit` and `prep` for facts. If one is wrong,
the fit explains the difference by the qubit: a Ramsey fringe that is called T1 becomes a revival.
So a plain contradiction becomes a `Caveat`, which names the option. The hint keeps its meaning.
What a table states in its own columns is not checked, so that is the way to insist.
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

# The fit takes a line for the applied detuning if it is within this share of it.
_NEAR_THE_DETUNING = 0.4
# An echo's fringe is not fitted, so it may drift from the stated one by only so many periods.
_PERIODS_OFF = 0.25
# Scatter counts from three times the stated noise, and its absence from a tenth of it.
_TOO_MANY_SHOTS, _TOO_FEW_SHOTS = 9, 100
# Units differ by factors of 1000, and nobody sweeps a coherence this much further than T1.
_LONGER_THAN_T1 = 100
# In seconds. A pulse alone takes about as long.
_SHORTEST_SWEEP = 10e-9


class Given(NamedTuple):
    """What the user has said of a table. These are arguments of `analyze`."""

    shots: int | None = None
    experiment: str | None = None
    detuning: float | None = None


class Trace(NamedTuple):
    """One curve, with the mean of its real values at each of its distinct delays."""

    delays: np.ndarray
    values: np.ndarray
    repeats: float
    is_probability: bool

    @classmethod
    def of(cls, delays: np.ndarray, values: np.ndarray, *, is_probability: bool) -> "Trace":
        distinct, which, counts = np.unique(delays, return_inverse=True, return_counts=True)
        means = np.bincount(which, values) / counts
        return cls(distinct, means, float(counts.min(initial=len(delays))), is_probability)


def traces_of(dataset: Dataset) -> dict[Setting, Trace]:
    """Return the main qubit's chance of reading 1, for each setting apart from the delay."""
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
    """Return a caveat if an echo does not oscillate at the detuning `told`, in Hz.

    A Ramsey gets a note instead. Its frequency is fitted, includes the qubit's own offset, and is
    marked bad already if `told` does not tell it from a fluctuator's.
    """
    if not (found := fringe(trace.delays, trace.values)):
        if not oscillates(trace.values) and abs(told) * np.ptp(trace.delays) > 2:
            notes.append(f"--detuning-khz says {told / 1e3:g}, but the {kind} sweep has no fringe.")
        return []
    frequency, duration = found
    # Evenly spaced delays show a fringe only up to multiples of their rate.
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
    """Return a caveat if probabilities scatter far more than `told` shots allow.

    Too few shots only make the errors larger than they need be, and get a note.
    """
    implied = []
    for trace in traces:
        if trace.is_probability and (shots := shots_by_scatter(trace.delays, trace.values)):
            # The many lines of several neighbours look like scatter, but do not round the values.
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
    """Return a caveat if the `units` that the user gave make one qubit's sweeps absurd."""
    relaxing = dataset.bases[:, 0] == "Z"
    ends = [dataset.delays[rows].max(initial=0) for rows in (relaxing, ~relaxing)]
    shortest = min(filter(None, ends), default=np.inf)
    if units and (shortest < _SHORTEST_SWEEP or 0 < _LONGER_THAN_T1 * ends[0] < ends[1]):
        told = ",".join(units)
        return [caveat(Why.TOLD_UNIT_IMPLAUSIBLE, EVERYTHING, told=told, longest=float(shortest))]
    return []


def against_preparation(dataset: Dataset, qubit: int) -> list[Caveat]:
    """Return a caveat if a qubit starts far from the state in which the user says it was prepared.

    The Bloch vector is taken at zero delay, or in Z alone at a first delay near zero, since a
    detuning may have turned X and Y by then. It contradicts the stated one if it points against it,
    or if most of it is at right angles to it. Readout errors shorten it, and do neither.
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
