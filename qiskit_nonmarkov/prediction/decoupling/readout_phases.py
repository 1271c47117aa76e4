"""The phases that readouts give idle qubits, so that an `rz` can undo them."""

from bisect import bisect
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.prediction.decoupling.idles import Idle
from qiskit_nonmarkov.prediction.decoupling.timing import TimedInstruction

# The shares of an instruction at which its readout pulse is tried to start and to end.
_EDGES = np.linspace(0, 1, 41)
# Where the echoes leave it open, the pulse is taken to start with the instruction.
_PREFERENCE = 1e-3


class ReadoutPhase(NamedTuple):
    """The phase that a measurement gives `qubit`, evenly between two shares of its duration."""

    qubit: int
    phase: float
    start: float
    end: float


def pulse_within(phase: float, echoed: Mapping[str, Sequence[float]]) -> tuple[float, float]:
    """When the phase is collected, from what the two echoes left of it."""
    start, end = _EDGES[np.array(np.triu_indices(len(_EDGES), 1))]
    quarter, half, most = (
        ((share - start) / (end - start)).clip(0, 1) for share in (0.25, 0.5, 0.75)
    )
    left = {"cpmg": 1 - 2 * (most - quarter), "pdd": 2 * half - 1}
    misfit = _PREFERENCE * (10 * start + np.abs(end - 0.5))
    for family, (value, error) in echoed.items():
        misfit += ((phase * left[family] - value) / np.hypot(error, 0.03 * phase)) ** 2
    best = misfit.argmin()
    return float(start[best]), float(end[best])


def add_phases(
    idles: Iterable[Idle],
    steps: Sequence[TimedInstruction],
    readout_phases: Mapping[int, Sequence[ReadoutPhase]],
) -> None:
    """Tell each idle what phase the measurements during it leave, given its pulses."""
    exposed: dict[int, list[Idle]] = defaultdict(list)
    for idle in idles:
        if idle.is_open and idle.state.value is None and idle.state.interval.phase_matters:
            exposed[idle.qubit].append(idle)
    for step in steps:
        for effect in readout_phases.get(step.qubits[0], ()) if step.is_readout else ():
            start = step.start + effect.start * step.duration
            length = max((effect.end - effect.start) * step.duration, 1.0)
            idles_hit = exposed[effect.qubit]
            for idle in idles_hit[bisect(idles_hit, start, key=lambda idle: idle.end) :]:
                if idle.start >= start + length:
                    break
                idle.phase += effect.phase * _unechoed_time(idle, start, start + length) / length


def _unechoed_time(idle: Idle, start: float, end: float) -> float:
    edges = np.clip([idle.start, *idle.pulse_times, idle.end], start, end)
    return sum((-1) ** k * (b - a) for k, (a, b) in enumerate(pairwise(edges.tolist())))
