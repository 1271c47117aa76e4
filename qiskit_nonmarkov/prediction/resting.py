"""The delays of a circuit in which a qubit is certain to rest in |0⟩, where pulses only do harm.

Each qubit's X and Z are traced back to the start of the circuit, where every qubit is in |0⟩. What
is no Clifford gate is replaced by one that shares the qubit's state with new, imagined qubits, so
that nothing is taken for certain that is not.
"""

from collections.abc import Iterator
from functools import lru_cache, reduce
from itertools import count
from typing import NamedTuple

from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Pauli

# These leave Z as it is, whatever their angle or outcome.
_DIAGONAL = {"measure", "rz", "p", "t", "tdg", "rzz", "cp"}


class _Product(NamedTuple):
    """i^turns · X^x · Z^z, with one bit of `x` and of `z` for each qubit."""

    turns: int
    x: int
    z: int

    def times(self, other: "_Product") -> "_Product":
        turns = self.turns + other.turns + 2 * (self.z & other.x).bit_count()
        return _Product(turns % 4, self.x ^ other.x, self.z ^ other.z)


def resting_delays(dag: DAGCircuit) -> Iterator[DAGOpNode]:
    """The delays whose qubit would read 0 in every shot of a perfect device."""
    new_bits = (1 << k for k in count())

    def ground() -> tuple[_Product, _Product]:
        bit = next(new_bits)
        return _Product(0, bit, 0), _Product(0, 0, bit)

    traced = {qubit: ground() for qubit in dag.qubits}
    for node in dag.topological_op_nodes():
        own = [traced[qubit] for qubit in node.qargs]
        if node.name == "delay":
            if own[0][1][:2] == (0, 0):
                yield node
        elif node.name == "reset":
            own = [ground()]
        elif images := _is_known(node) and _images(node.name, tuple(node.params)):
            own = [(_traced(x, own), _traced(z, own)) for x, z in images]
        elif node.name in _DIAGONAL:
            own = [(x.times(ground()[0]), z) for x, z in own]
        elif node.name != "barrier":
            own = [(x, z.times(ground()[0])) for x, z in (ground() for _ in own)]
        traced.update(zip(node.qargs, own, strict=True))


def _is_known(node: DAGOpNode) -> bool:
    return node.is_standard_gate() and not node.is_parameterized() and bool(node.qargs)


@lru_cache(1024)
def _images(name: str, angles: tuple[float, ...]) -> list[tuple[Pauli, Pauli]] | None:
    """G†XG and G†ZG for each qubit of a standard gate G, or None if it is no Clifford gate."""
    try:
        inverse = Clifford(get_standard_gate_name_mapping()[name].base_class(*angles)).adjoint()
    except QiskitError:
        return None
    labels = zip(inverse.to_labels(mode="D"), inverse.to_labels(mode="S"), strict=True)
    return [(Pauli(x), Pauli(z)) for x, z in labels]


def _traced(pauli: Pauli, own: list[tuple[_Product, _Product]]) -> _Product:
    """A product of the gate's qubits' X and Z, as an operator at the start. Y is iXZ."""
    sign = _Product(int((pauli.x & pauli.z).sum() - pauli.phase) % 4, 0, 0)
    factors = (
        factor
        for pair, *is_used in zip(own, pauli.x, pauli.z, strict=True)
        for factor, used in zip(pair, is_used, strict=True)
        if used
    )
    return reduce(_Product.times, factors, sign)
