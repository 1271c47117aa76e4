"""Qiskit's Clifford gates and simplest branches in Stim's terms."""

from functools import cache

import stim
from qiskit.circuit import Clbit

from qiskit_nonmarkov.backend.instructions import evaluate
from qiskit_nonmarkov.circuits.analysis.cliffords import CliffordAction, clifford_action
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.common.errors import InputError


def checked_action(step: TimedInstruction) -> CliffordAction:
    """What a gate does. Raises unless it is a Clifford gate."""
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
    """Stim's own gate with that action if it has one, or else a few, each with its places."""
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
    """The name of the Pauli gate that an instruction is, or an empty one."""
    action = clifford_action(step.node)
    name = stim_gates(action)[0][0] if action and len(step.qubits) == 1 else ""
    return name if name in ("I", "X", "Y", "Z") else ""


def tested_bit(step: TimedInstruction) -> tuple[Clbit, bool] | None:
    """The one bit that an `if` without an `else` tests, and the value that it asks for."""
    if step.name != "if_else" or len(step.node.op.blocks) > 1 or len(step.reads) != 1:
        return None
    test = step.node.op.condition
    (bit,) = step.reads
    if isinstance(test, tuple):
        return bit, bool(test[1])
    if_zero, if_one = (bool(evaluate(test, {bit: value})) for value in (0, 1))
    return (bit, if_one) if if_zero != if_one else None
