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
    """Let each qubit's stretches fill its wait for the next instruction that ties it to others."""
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
    """By how much a delay grows with its stretches."""
    stretches = dict.fromkeys(expr.iter_identifiers(length), 1.0)
    return evaluate(length, stretches, dt=0.0) - evaluate(length, {}, dt=0.0)
