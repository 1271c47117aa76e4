"""Each qubit's state between its instructions on a perfect device, as far as that can be had.

Each qubit's X and Z are traced back to the start of the circuit, where every qubit is in |0⟩. That
is exact for Clifford gates at any width. Any other instruction is replaced by one that shares the
qubit's state with a new, imagined qubit, so that nothing is taken for certain that is not. Where
few qubits are entangled, state vectors add the exact values.

A traced operator takes the state to one basis state of the real and the imagined qubits. Its
*fingerprint* is the XOR of a random number for each excited qubit of that basis state. So it is 0
if the operator has a certain value, and two operators that act alike on the state have the same.
"""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple, Self

import numpy as np
from qiskit.circuit.classical import expr

from qiskit_nonmarkov.backend.instructions import MEASURE, RESET, bits_of
from qiskit_nonmarkov.circuits.analysis.cliffords import CliffordAction, clifford_action, keeps_z
from qiskit_nonmarkov.circuits.analysis.state_vectors import StateVectors
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction

# Random numbers of this size never coincide by chance, and fit NumPy's integers.
HASH_BITS = 63
# A qubit whose |⟨Z⟩| is above this has less than a thousandth of an idle's usual error to lose.
_CERTAIN_POLARIZATION = 1 - 1e-4

# i^turns · X^x · Z^z as (turns, x, z, fingerprint), with one bit of x and of z for each real qubit.
_Product = tuple[int, int, int, int]


@dataclass(eq=False, slots=True)
class PhaseInterval:
    """A time in which a qubit's Z is only kept or reversed, so that its phase adds up.

    Attributes:
        phase_matters: False if Z is certain, or if a measurement or a reset begins or ends it.
        follows_a_readout: Whether a measurement or a reset begins it, and `was_read` the first.
        polarization: ⟨Z⟩ at its start. It is 0 where that is not known.
        is_exact: Whether it is known.
        fingerprint: That of Z at its start, which gives that basis state the phase i^`turns`.
    """

    phase_matters: bool
    follows_a_readout: bool = False
    polarization: float = 0.0
    is_exact: bool = True
    fingerprint: int = 0
    turns: int = 0
    was_read: bool = False


class State(NamedTuple):
    """A qubit between two instructions.

    Attributes:
        value: What it would read in every shot of a perfect device, if that is certain.
        reversals: How often gates have reversed Z since the interval began.
    """

    value: int | None
    interval: PhaseInterval
    reversals: int = 0


class IdealStates:
    """The lists are by qubit, with an entry before each of its instructions and after the last.

    Attributes:
        steps: Each qubit's instructions.
        states: What is known of Z.
        transverse: The fingerprint of X, and ⟨X⟩ + i⟨Y⟩ or NaN where no state vector reaches.
        joint_densities: The state of the qubits of a gate on several after it, where they do.
        actions: For each instruction of the circuit, its action if it is a Clifford gate.
    """

    def __init__(self, steps: Sequence[TimedInstruction], num_qubits: int) -> None:
        self._random = random.Random(0)
        self._bit_numbers = count()
        self._traced = [self._ground() for _ in range(num_qubits)]
        # The qubits whose past holds a gate that the tracing had to replace.
        self._replaced: set[int] = set()
        self._vectors = StateVectors(num_qubits)
        # By classical bit, the state in which its measurement left a qubit.
        self._read: dict[Any, State | None] = {}
        self._bit_values: dict[Any, int | None] = {}
        self.steps: list[list[TimedInstruction]] = [[] for _ in range(num_qubits)]
        self.states = [[State(0, PhaseInterval(False, polarization=1.0))] for _ in self.steps]
        self.transverse: list[list[tuple[int, complex]]] = [[(x[3], 0j)] for x, _ in self._traced]
        self.joint_densities: dict[TimedInstruction, np.ndarray] = {}
        self.actions: list[CliffordAction | None] = []
        for step in steps:
            if step.kind in WAITS:
                self._wait(step)
            elif step.kind in (MEASURE, RESET) or (step.reads and self._resets_by_feedback(step)):
                self._follow_readout(step)
            else:
                self._follow_gate(step)

    @property
    def active_qubits(self) -> list[int]:
        """The qubits that do more than wait."""
        return [q for q, steps in enumerate(self.steps) if any(s.kind not in WAITS for s in steps)]

    def _wait(self, step: TimedInstruction) -> None:
        self.actions.append(None)
        for qubit in step.qubits:
            self.steps[qubit].append(step)
            self.states[qubit].append(self.states[qubit][-1])
            self.transverse[qubit].append(self.transverse[qubit][-1])

    def _follow_gate(self, step: TimedInstruction) -> None:
        """Anything but a readout. A branch counts as a gate that is not known."""
        qubits = step.qubits
        action = clifford_action(step.node)
        self.actions.append(action)
        if not self._vectors.densities.keys().isdisjoint(qubits):
            self._follow_exactly(step)
        if not action or (len(qubits) > 1 and not self._replaced.isdisjoint(qubits)):
            self._replaced.update(qubits)
        after = iter(self._traced_after(step, action))
        for qubit in qubits:
            earlier_z = self._traced[qubit][1]
            _, z = self._traced[qubit] = [next(after), next(after)]
            state = self.states[qubit][-1]
            if z[3] != earlier_z[3] or z[2] != earlier_z[2]:
                state = self._new_interval(qubit, follows_a_readout=False)
            elif z[0] != earlier_z[0]:
                value = None if state.value is None else 1 - state.value
                state = State(value, state.interval, state.reversals + 1)
            self._record(qubit, step, state)
        if len(step.wires) > len(qubits):
            self._read.update(dict.fromkeys(step.node.cargs))
            self._bit_values.update(dict.fromkeys(step.node.cargs))

    def _follow_readout(self, step: TimedInstruction) -> None:
        """A measurement or a reset."""
        (qubit,) = step.qubits
        self.actions.append(None)
        if step.is_readout:
            self._bit_values[step.node.cargs[0]] = self.states[qubit][-1].value
        if step.kind == MEASURE:
            self._traced[qubit] = self._traced_after(step, None)
            self._vectors.measure(qubit)
        else:
            self._traced[qubit] = self._ground()
            self._vectors.reset(qubit)
            self._replaced.discard(qubit)
        self.states[qubit][-1].interval.phase_matters = False
        state = self._new_interval(qubit, follows_a_readout=True)
        state.interval.was_read = step.kind == MEASURE
        self._record(qubit, step, state)
        if step.is_readout:
            self._read[step.node.cargs[0]] = state if step.kind == MEASURE else None

    def _record(self, qubit: int, step: TimedInstruction, state: State) -> None:
        density = self._vectors.densities.get(qubit)
        coherence = math.nan if density is None else 2 * density.item(1, 0)
        self.steps[qubit].append(step)
        self.states[qubit].append(state)
        self.transverse[qubit].append((self._traced[qubit][0][3], coherence))

    def _new_interval(self, qubit: int, *, follows_a_readout: bool) -> State:
        turns, _, _, fingerprint = self._traced[qubit][1]
        density = self._vectors.densities.get(qubit)
        if density is not None:
            polarization = 1 - 2 * density.item(1, 1).real
        else:
            polarization = 0.0 if fingerprint else 1.0 - turns
        is_exact = density is not None or not fingerprint or qubit not in self._replaced
        value = int(polarization < 0) if abs(polarization) > _CERTAIN_POLARIZATION else None
        matters = value is None and not follows_a_readout
        interval = PhaseInterval(
            matters, follows_a_readout, polarization, is_exact, fingerprint, turns
        )
        return State(value, interval)

    def _follow_exactly(self, step: TimedInstruction) -> None:
        vectors = self._vectors
        if step.blocks and (taken := step.taken_branch(self._bit_values)) is not None:
            for inner in taken:
                if inner.kind not in WAITS and inner.qubits:
                    self._follow_exactly(inner)
        elif not vectors.densities.keys() >= set(step.qubits) or step.node.matrix is None:
            vectors.forget(*step.qubits)
        elif (joint := vectors.apply(step.node.matrix, step.qubits)) is not None:
            self.joint_densities[step] = joint

    def _ground(self) -> list[_Product]:
        """X and Z of a new qubit in |0⟩."""
        bit = 1 << next(self._bit_numbers)
        return [(0, bit, 0, self._random.getrandbits(HASH_BITS)), (0, 0, bit, 0)]

    def _traced_after(
        self, step: TimedInstruction, action: CliffordAction | None
    ) -> list[_Product]:
        """X and Z of each of the step's qubits, from those before it."""
        before = []
        for qubit in step.qubits:
            before += self._traced[qubit]
        if action:
            return [_product(turns, places, before) for turns, places in action.backward]
        for place in range(0, len(before), 2 if keeps_z(step) else 1):
            turns, x, z, fingerprint = before[place]
            before[place] = turns, x, z, fingerprint ^ self._random.getrandbits(HASH_BITS)
        return before

    def _resets_by_feedback(self, step: TimedInstruction) -> bool:
        """Whether a branch flips a qubit just when that qubit has been read as 1."""
        test = getattr(step.node.op, "condition", None)
        if isinstance(test, tuple) and test[1] == 1:
            test = expr.lift(test[0])
        bits = bits_of(test) if isinstance(test, expr.Var) else []
        if step.kind != "if_else" or len(step.qubits) != 1 or len(bits) != 1:
            return False
        names = [[inside.name for inside in block.data] for block in step.node.op.blocks]
        return names == [["x"]] and self._read.get(bits[0]) == self.states[step.qubits[0]][-1]


class TracedCircuit(NamedTuple):
    """A circuit's timed instructions, when each qubit's last wait ends, and its ideal states."""

    steps: list[TimedInstruction]
    ends: list[int]
    ideal: IdealStates

    @classmethod
    def of(cls, steps: list[TimedInstruction], ends: list[int]) -> Self:
        """The circuit that a `Timer` has timed."""
        return cls(steps, ends, IdealStates(steps, len(ends)))


def _product(turns: int, places: tuple[int, ...], factors: list[_Product]) -> _Product:
    if not turns and len(places) == 1:
        return factors[places[0]]
    x = z = fingerprint = 0
    for place in places:
        factor = factors[place]
        turns += factor[0] + 2 * (z & factor[1]).bit_count()
        x ^= factor[1]
        z ^= factor[2]
        fingerprint ^= factor[3]
    return turns % 4, x, z, fingerprint
