"""The durations that a device will give to the `stretch` delays of a circuit."""

from collections import defaultdict

from qiskit.circuit import (
    CONTROL_FLOW_OP_NAMES,
)
from qiskit.circuit.classical import expr

from qiskit_nonmarkov.backend.instructions import (
    evaluate,
)
from qiskit_nonmarkov.circuits.analysis.timed_instruction import (
    TimedInstruction,
)


def resolve_stretches(steps: list[TimedInstruction], length: int) -> None:
    """Give each `stretch` delay its duration, and move the steps after it, in place.

    A qubit's stretches grow until they fill its wait for the next barrier, multi-qubit gate or
    control flow, or for the end of the circuit.

    Args:
        steps: The instructions, timed as early as possible with stretches of no length.
        length: The circuit's duration, in ticks.
    """
    runs: dict[int, list[TimedInstruction]] = defaultdict(list)
    for step in steps:
        if len(step.qubits) == 1 and step.kind not in ("barrier", *CONTROL_FLOW_OP_NAMES):
            runs[step.qubits[0]].append(step)
            continue
        for qubit in step.qubits:
            _stretch_until(runs.pop(qubit, []), step.start)
    for run in runs.values():
        _stretch_until(run, length)


def _stretch_until(run: list[TimedInstruction], end: int) -> None:
    """Share the slack before the tick `end` among one qubit's stretches, by their weights."""
    weights = [_stretch_weight(step.node.params[0]) if step.is_stretched else 0 for step in run]
    if not any(weights):
        return
    ticks_per_weight = (end - run[-1].end) / sum(weights)
    added = 0
    for step, weight in zip(run, weights, strict=True):
        step.start += added
        step.duration += int(weight * ticks_per_weight)
        added += int(weight * ticks_per_weight)


def _stretch_weight(length: expr.Expr) -> float:
    """Return how much a delay grows when each stretch in its expression grows by one unit."""
    stretches = dict.fromkeys(expr.iter_identifiers(length), 1.0)
    return evaluate(length, stretches, dt=0.0) - evaluate(length, {}, dt=0.0)
