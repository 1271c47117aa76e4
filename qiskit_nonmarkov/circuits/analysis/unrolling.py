"""Boxes and loops written out, so that the noise of each instruction in them counts."""

from collections.abc import Sequence

from qiskit import QuantumCircuit
from qiskit.circuit import Barrier, Delay
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit

from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.circuits.analysis.timing import Timer

_UNROLLED = {"box", "for_loop", "while_loop"}
_EXITS = {"break_loop", "continue_loop"}
# A loop that would come to more instructions stays a block. Each takes about 25 µs to weigh.
_MOST_INSTRUCTIONS = 200_000


def unrolled(dag: DAGCircuit, timer: Timer, *, while_loops: bool = True) -> DAGCircuit:
    """Return the circuit with the body of each box and loop written out, between barriers.

    A loop stays as it is if it can be left early, has variables of its own, or is very long. As in
    a branch, only its duration and the errors of its gates then count.

    Args:
        dag: The circuit. It is returned as it is if there is nothing to write out.
        timer: Tells how long a box of a stated duration waits after its body.
        while_loops: Whether to replace each `while` by one round. That changes what the circuit
            computes, so it suits an estimate and not an export.
    """
    if _UNROLLED.isdisjoint(dag.count_ops(recurse=False)):
        return dag
    flat = dag.copy_empty_like()
    has_changed = False
    for step in timer.as_written(dag)[0]:
        node = step.node
        bodies = _bodies(step) if while_loops or step.name != "while_loop" else None
        if bodies is None:
            flat.apply_operation_back(node.op, node.qargs, node.cargs)
            continue
        has_changed = True
        flat.apply_operation_back(Barrier(len(node.qargs)), node.qargs)
        for body in bodies:
            flat.compose(circuit_to_dag(body), [*node.qargs], [*node.cargs], inline_captures=True)
            flat.apply_operation_back(Barrier(len(node.qargs)), node.qargs)
        rest = step.duration - max((inner.end for inner in step.blocks[0]), default=0)
        for qubit in node.qargs if step.name == "box" and rest > 0 else ():
            flat.apply_operation_back(Delay(rest * timer.tick, "s"), [qubit])
    return unrolled(flat, timer, while_loops=while_loops) if has_changed else dag


def _bodies(step: TimedInstruction) -> list[QuantumCircuit] | None:
    """Return the circuit of each round of a box or a loop, or None if it cannot be written out."""
    if step.name not in _UNROLLED or any(inner.name in _EXITS for inner, _ in step.inner):
        return None
    (body,) = step.node.op.blocks
    if body.num_declared_vars or body.num_declared_stretches:
        return None
    if step.name != "for_loop":
        return [body]
    indices, parameter, _ = step.node.op.params
    if (
        not isinstance(indices, Sequence)
        or sum(runs for _, runs in step.inner) > _MOST_INSTRUCTIONS
    ):
        return None
    if parameter not in body.parameters:
        return [body] * len(indices)
    return [body.assign_parameters({parameter: index}) for index in indices]
