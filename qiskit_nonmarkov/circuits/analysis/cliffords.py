"""How a standard gate permutes the Pauli operators of its qubits, if it is a Clifford gate."""

import math
from functools import lru_cache
from typing import NamedTuple

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.dagcircuit import DAGOpNode
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Pauli

from qiskit_nonmarkov.backend.instructions import MEASURE
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction

# The instructions that commute with Z, whatever their angle or outcome.
_DIAGONAL = {*WAITS, MEASURE, "rz", "p", "z", "s", "sdg", "t", "tdg", "cz", "rzz", "cp"}
# In radians. Qiskit's synthesis leaves Clifford angles this far off.
_ANGLE_TOLERANCE = 1e-6
_QUARTER_TURN = math.pi / 2

# A Pauli operator as (k, indices): i^k times the product of those entries of a gate's generators
# X₀, Z₀, X₁, Z₁, …
PauliImage = tuple[int, tuple[int, ...]]


class CliffordAction(NamedTuple):
    """The tableau of a Clifford gate G, with one entry for each generator P of X₀, Z₀, X₁, Z₁, ….

    Attributes:
        backward: G†PG, which takes an operator after the gate to one before it.
        forward: GPG†, which takes an error before the gate to one after it.
    """

    backward: tuple[PauliImage, ...]
    forward: tuple[PauliImage, ...]


def keeps_z(step: TimedInstruction) -> bool:
    """Return whether an instruction commutes with Z on all its qubits, whichever branch runs."""
    if step.blocks:
        return all(inner.kind in _DIAGONAL and not inner.is_readout for inner, _ in step.inner)
    return step.kind in _DIAGONAL


def clifford_action(node: DAGOpNode) -> CliffordAction | None:
    """Return an instruction's tableau, or None unless it is a standard Clifford gate."""
    turns = []
    for angle in node.params:
        if not isinstance(angle, int | float):
            return None
        turns.append(round(angle / _QUARTER_TURN))
        if abs(angle - turns[-1] * _QUARTER_TURN) > _ANGLE_TOLERANCE:
            return None
    return _action(node.name, *turns) if node.is_standard_gate() else None


@lru_cache(1024)
def _action(name: str, *turns: int) -> CliffordAction | None:
    """Return the tableau of a standard gate whose angles are `turns` times π/2, if it has one."""
    if name == "global_phase":
        return None
    gate = get_standard_gate_name_mapping()[name].base_class(*(k * _QUARTER_TURN for k in turns))
    try:
        clifford = Clifford(gate)
    except QiskitError:
        return None
    return CliffordAction(_images(clifford.adjoint()), _images(clifford))


def _images(clifford: Clifford) -> tuple[PauliImage, ...]:
    """Return a Clifford's images of X₀, Z₀, X₁, Z₁, …, its destabilizers and stabilizers."""
    labels = zip(clifford.to_labels(mode="D"), clifford.to_labels(mode="S"), strict=True)
    return tuple(_image(Pauli(label)) for pair in labels for label in pair)


def _image(pauli: Pauli) -> PauliImage:
    """Write a Pauli operator as a power of i times a product of generators, with Y = iXZ."""
    is_used = [used for pair in zip(pauli.x, pauli.z, strict=True) for used in pair]
    places = tuple(k for k, used in enumerate(is_used) if used)
    return int((pauli.x & pauli.z).sum() - pauli.phase) % 4, places
