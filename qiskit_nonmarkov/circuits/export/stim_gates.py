"""Qiskit's Clifford gates and simplest branches in Stim's terms."""

from functools import cache

import stim
from qiskit.circuit import Clbit

from qiskit_nonmarkov.backend.instructions import evaluate
from qiskit_nonmarkov.circuits.analysis.cliffords import CliffordAction, clifford_action
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.common.errors import InputError


def checked_action(step: TimedInstruction) -> CliffordAction:
    """Return a gate's tableau, or raise an `InputError` if it is no Clifford gate."""
    action = clifford_action(step.node)
    if action is None:
        angles = ", ".join(map(str, step.node.params))
        raise InputError(
            f"Stim takes only Clifford gates, and {step.name}({angles}) on the qubits "
            f"{list(step.qubits)} is none. If the logical circuit has only Clifford gates, "
            "transpile it with optimization_level=1, which does not split them."
        )
    return action


@cache
def stim_gates(action: CliffordAction) -> list[tuple[str, list[int]]]:
    """Return Stim's gate with this tableau, or a short circuit if no single gate has it.

    Returns:
        The name of each Stim gate, and its targets as indices among the original gate's qubits.
    """
    width = len(action.forward) // 2
    images = []
    for turns, places in action.forward:
        image = stim.PauliString(width) * 1j**turns
        for place in places:
            image *= stim.PauliString(f"{'XZ'[place % 2]}{place // 2}")
        images.append(image)
    tableau = stim.Tableau.from_conjugated_generators(xs=images[::2], zs=images[1::2])
    for name, gate in stim.gate_data().items():
        if gate.is_unitary and not gate.takes_pauli_targets and gate.tableau == tableau:
            return [(name, list(range(width)))]
    return [(s.name, [t.value for t in s.targets_copy()]) for s in tableau.to_circuit()]


def pauli_of(step: TimedInstruction) -> str:
    """Return "I", "X", "Y" or "Z" if an instruction is that gate up to a phase, and else ""."""
    action = clifford_action(step.node)
    name = stim_gates(action)[0][0] if action and len(step.qubits) == 1 else ""
    return name if name in ("I", "X", "Y", "Z") else ""


def tested_bit(step: TimedInstruction) -> tuple[Clbit, bool] | None:
    """Return the bit that an `if` tests and the value for which it runs.

    The result is None for any other control flow, an `if` with an `else`, or a test that does not
    depend on exactly one bit.
    """
    if step.name != "if_else" or len(step.node.op.blocks) > 1 or len(step.reads) != 1:
        return None
    test = step.node.op.condition
    (bit,) = step.reads
    if isinstance(test, tuple):
        return bit, bool(test[1])
    if_zero, if_one = (bool(evaluate(test, {bit: value})) for value in (0, 1))
    return (bit, if_one) if if_zero != if_one else None
