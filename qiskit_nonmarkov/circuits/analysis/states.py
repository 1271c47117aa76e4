"""Each qubit's ideal state between its instructions, as far as it can be computed cheaply.

Each qubit's X and Z are traced back to the start of the circuit, where every qubit is in |0⟩ (the
Heisenberg picture). That is exact for Clifford gates at any width. Any other instruction is
replaced by one that entangles the qubit with a new, imagined ancilla, so that nothing is taken for
certain that is not. Where few qubits are entangled, `StateVectors` adds the exact values.
Elsewhere, as after an unbound parameter or a branch on a random bit, 0 and 1 count as equally
likely.

A traced operator takes |0…0⟩ to one basis state of the real and the imagined qubits. Its
*fingerprint* is the XOR of a random number for each excited qubit of that basis state. So the
fingerprint is 0 if the operator has a certain value, and two operators that act alike on the state,
up to a phase, have the same fingerprint.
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

# The Pauli operator i^turns · X^x · Z^z as (turns, x, z, fingerprint). The masks x and z have one
# bit for each real qubit, and a reset makes a new one.
_Product = tuple[int, int, int, int]


@dataclass(eq=False, slots=True)
class PhaseInterval:
    """A time in which gates only keep or reverse a qubit's Z, so that its phase adds up.

    Attributes:
        phase_matters: False if Z is certain, or if a measurement or a reset begins or ends the
            interval.
        follows_a_readout: Whether a measurement or a reset begins the interval.
        polarization: ⟨Z⟩ at the start, or 0 where it is not known.
        is_exact: Whether `polarization` is known.
        fingerprint: The fingerprint of Z at the start.
        turns: Z at the start takes |0…0⟩ to i^turns times the basis state of its fingerprint.
        was_read: Whether a measurement without a reset begins the interval.
    """

    phase_matters: bool
    follows_a_readout: bool = False
    polarization: float = 0.0
    is_exact: bool = True
    fingerprint: int = 0
    turns: int = 0
    was_read: bool = False


class State(NamedTuple):
    """What is known of a qubit's Z in one slot.

    Attributes:
        value: The bit that the qubit would read on a perfect device, or None if that is uncertain.
        interval: The phase interval that the slot belongs to.
        reversals: How often gates have reversed Z since the interval began.
    """

    value: int | None
    interval: PhaseInterval
    reversals: int = 0


class IdealStates:
    """The ideal state of every qubit in every slot of a circuit that starts in |0…0⟩.

    Attributes:
        steps: Each qubit's instructions.
        states: What is known of Z, as `[qubit][slot]`.
        transverse: The fingerprint of X, and ⟨X⟩ + i⟨Y⟩, as `[qubit][slot]`. The second is NaN
            where there is no state vector.
        joint_densities: The density matrix of a multi-qubit gate's qubits after that gate, where
            there is a state vector.
        actions: The tableau of each instruction of the circuit, or None unless it is a Clifford
            gate.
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
        """Advance the state through a gate. For the tracing, control flow is an unknown gate.

        A qubit's phase interval goes on if its traced Z stays the same up to the sign.
        """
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
        """Advance the state through a measurement or a reset, which ends the phase interval."""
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
        """Append an instruction to a qubit's lists, with the state in the slot after it."""
        density = self._vectors.densities.get(qubit)
        coherence = math.nan if density is None else 2 * density.item(1, 0)
        self.steps[qubit].append(step)
        self.states[qubit].append(state)
        self.transverse[qubit].append((self._traced[qubit][0][3], coherence))

    def _new_interval(self, qubit: int, *, follows_a_readout: bool) -> State:
        """Return the state at the start of a new phase interval, from the qubit's present Z."""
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
        """Apply a gate to the state vectors, or forget its qubits if that is not possible.

        An `if` is followed into its branch when the bits that it tests are certain.
        """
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
        """Return the traced X and Z of a new qubit in |0⟩."""
        bit = 1 << next(self._bit_numbers)
        return [(0, bit, 0, self._random.getrandbits(HASH_BITS)), (0, 0, bit, 0)]

    def _traced_after(
        self, step: TimedInstruction, action: CliffordAction | None
    ) -> list[_Product]:
        """Return the traced X₀, Z₀, X₁, Z₁, … of a step's qubits after it.

        Without a Clifford `action`, every operator that the step may change gets a new random
        fingerprint. That is the imagined ancilla of the module's docstring.
        """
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
        """Return whether a step is an active reset: an `x` if the same qubit has just read 1."""
        test = getattr(step.node.op, "condition", None)
        if isinstance(test, tuple) and test[1] == 1:
            test = expr.lift(test[0])
        bits = bits_of(test) if isinstance(test, expr.Var) else []
        if step.kind != "if_else" or len(step.qubits) != 1 or len(bits) != 1:
            return False
        names = [[inside.name for inside in block.data] for block in step.node.op.blocks]
        return names == [["x"]] and self._read.get(bits[0]) == self.states[step.qubits[0]][-1]


class TracedCircuit(NamedTuple):
    """A timed circuit with its ideal states.

    Attributes:
        steps: The instructions, in a topological order.
        ends: When each qubit's last wait ends, in ticks.
        ideal: The ideal states.
    """

    steps: list[TimedInstruction]
    ends: list[int]
    ideal: IdealStates

    @classmethod
    def of(cls, steps: list[TimedInstruction], ends: list[int]) -> Self:
        """Trace the circuit that `Timer.schedule` or `Timer.as_written` has returned."""
        return cls(steps, ends, IdealStates(steps, len(ends)))


def _product(turns: int, places: tuple[int, ...], factors: list[_Product]) -> _Product:
    """Return i^turns times the product of the `factors` with the indices `places`."""
    if not turns and len(places) == 1:
        return factors[places[0]]
    x = z = fingerprint = 0
    for place in places:
        factor = factors[place]
        # Each Z that moves past an X on the same qubit gives a factor −1 = i².
        turns += factor[0] + 2 * (z & factor[1]).bit_count()
        x ^= factor[1]
        z ^= factor[2]
        fingerprint ^= factor[3]
    return turns % 4, x, z, fingerprint
