"""What is certain about each qubit between its instructions, and so what an idle there can harm.

Each qubit's X and Z are traced back to the start of the circuit, where every qubit is in |0⟩. What
is no Clifford gate is replaced by one that shares the qubit's state with new, imagined qubits, so
that nothing is taken for certain that is not.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import count
from typing import Any, NamedTuple

from qiskit.circuit.classical import expr
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import Clifford, Pauli

from qiskit_nonmarkov.instructions import MEASURE, RESET, bits_of
from qiskit_nonmarkov.prediction.decoupling.timing import TimedInstruction

# These leave Z as it is, whatever their angle or outcome.
_DIAGONAL = {MEASURE, "rz", "p", "t", "tdg", "rzz", "cp"}
_ANGLE_TOLERANCE = 1e-9

# i^turns · X^x · Z^z as (turns, x, z), with one bit of x and of z for each qubit.
_Product = tuple[int, int, int]
# A power of i, and the places of its factors among a gate's X₀, Z₀, X₁, Z₁, …
_Image = tuple[int, tuple[int, ...]]


@dataclass(eq=False)
class PhaseInterval:
    """A time in which a qubit's Z is only kept or reversed, so that its phase adds up.

    Attributes:
        phase_matters: False if a measurement or a reset begins or ends it.
    """

    phase_matters: bool
    follows_a_readout: bool = False


class State(NamedTuple):
    """A qubit between two instructions.

    Attributes:
        value: What it would read in every shot of a perfect device, if that is certain.
        reversals: How often gates have reversed Z since the interval began.
    """

    value: int | None
    interval: PhaseInterval
    reversals: int = 0


def traced_states(steps: Sequence[TimedInstruction], num_qubits: int) -> list[list[State]]:
    """By qubit, its state before each of its instructions, and after the last."""
    tracer = _Tracer(num_qubits)
    for step in steps:
        tracer.follow(step)
    return tracer.states


class _Tracer:
    def __init__(self, num_qubits: int) -> None:
        self._new_bits: Iterator[int] = (1 << k for k in count())
        self._traced = [self._ground() for _ in range(num_qubits)]
        self.states = [[State(0, PhaseInterval(phase_matters=False))] for _ in range(num_qubits)]
        # By classical bit, the state in which its measurement left a qubit.
        self._read: dict[Any, State] = {}

    def follow(self, step: TimedInstruction) -> None:
        if step.kind in ("delay", "barrier"):
            for qubit in step.qubits:
                self.states[qubit].append(self.states[qubit][-1])
            return
        is_reset = step.kind == RESET or self._resets_by_feedback(step)
        products = [product for qubit in step.qubits for product in self._traced[qubit]]
        after = self._ground() if is_reset else self._after(step, products)
        for k, qubit in enumerate(step.qubits):
            before = self.states[qubit][-1]
            x, z = after[2 * k : 2 * k + 2]
            self._traced[qubit] = [x, z]
            value = None if z[1] else z[0] // 2
            if is_reset or step.kind == MEASURE:
                before.interval.phase_matters = False
                state = State(value, PhaseInterval(phase_matters=False, follows_a_readout=True))
            elif z[1:] == products[2 * k + 1][1:]:
                state = State(value, before.interval, before.reversals + (z != products[2 * k + 1]))
            else:
                state = State(value, PhaseInterval(phase_matters=value is None))
            self.states[qubit].append(state)
        if step.qubits and len(step.wires) > 1 and step.kind != "if_else":
            self._read.update(
                dict.fromkeys(step.node.cargs, state if step.kind == MEASURE else None)
            )

    def _ground(self) -> list[_Product]:
        bit = next(self._new_bits)
        return [(0, bit, 0), (0, 0, bit)]

    def _after(self, step: TimedInstruction, products: list[_Product]) -> list[_Product]:
        """X and Z of each of the step's qubits, from those before it."""
        node = step.node
        if node.is_standard_gate() and (images := _images(step.kind, _quarter_turns(node.params))):
            return [_product(turns, [products[k] for k in places]) for turns, places in images]
        after = []
        for x, z in zip(products[::2], products[1::2], strict=True):
            shared = self._ground()[0]
            if step.kind in _DIAGONAL:
                after += [_product(0, [x, shared]), z]
            else:
                x, z = self._ground()
                after += [x, _product(0, [z, shared])]
        return after

    def _resets_by_feedback(self, step: TimedInstruction) -> bool:
        """Whether it flips a qubit just when that qubit has been read as 1."""
        if step.kind != "if_else" or len(step.qubits) != 1:
            return False
        test = step.node.op.condition
        blocks = step.node.op.blocks
        if isinstance(test, tuple) and test[1] == 1:
            test = expr.lift(test[0])
        bits = bits_of(test) if isinstance(test, expr.Var) else []
        is_fresh = len(bits) == 1 and self._read.get(bits[0]) == self.states[step.qubits[0]][-1]
        return is_fresh and [
            [instruction.name for instruction in block.data] for block in blocks
        ] == [["x"]]


def _quarter_turns(angles: Sequence[Any]) -> tuple[int, ...] | None:
    """The angles in units of π/2, if all are whole numbers of it."""
    turns = []
    for angle in angles:
        if not isinstance(angle, int | float):
            return None
        turns.append(round(2 * angle / math.pi))
        if abs(angle - turns[-1] * math.pi / 2) > _ANGLE_TOLERANCE:
            return None
    return tuple(turns)


@lru_cache(1024)
def _images(name: str, turns: tuple[int, ...] | None) -> list[_Image] | None:
    """G†XG and G†ZG for each qubit of a standard gate G, or None if it is no Clifford gate."""
    if turns is None or name == "global_phase":
        return None
    gate = get_standard_gate_name_mapping()[name].base_class(*(k * math.pi / 2 for k in turns))
    try:
        inverse = Clifford(gate).adjoint()
    except QiskitError:
        return None
    labels = zip(inverse.to_labels(mode="D"), inverse.to_labels(mode="S"), strict=True)
    return [_image(Pauli(label)) for pair in labels for label in pair]


def _image(pauli: Pauli) -> _Image:
    """Y is iXZ."""
    is_used = [used for pair in zip(pauli.x, pauli.z, strict=True) for used in pair]
    places = tuple(k for k, used in enumerate(is_used) if used)
    return int((pauli.x & pauli.z).sum() - pauli.phase) % 4, places


def _product(turns: int, factors: list[_Product]) -> _Product:
    x = z = 0
    for own_turns, own_x, own_z in factors:
        turns += own_turns + 2 * (z & own_x).bit_count()
        x ^= own_x
        z ^= own_z
    return turns % 4, x, z
