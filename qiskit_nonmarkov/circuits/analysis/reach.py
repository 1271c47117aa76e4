"""Trace which measured bits each Pauli error would flip.

Each reading has a number, and the *signature* of a Pauli error is the XOR of the numbers of the
readings that it flips. So it is 0 for an error that no reading sees, and two errors with the same
signature cancel. This is exact through Clifford gates. Any other gate turns an error into a sum of
several, which may flip any readings. Such an error is called *scrambled*, and gets a new random
signature in the bits above `READING_BITS`.
"""

import random
from functools import reduce
from operator import xor
from typing import Any

from qiskit_nonmarkov.backend.instructions import MEASURE, RESET
from qiskit_nonmarkov.circuits.analysis.cliffords import CliffordAction, keeps_z
from qiskit_nonmarkov.circuits.analysis.observables import Bases
from qiskit_nonmarkov.circuits.analysis.states import HASH_BITS, TracedCircuit
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction

# The first so many readings each have a bit of their own in a signature.
EXACT_READINGS = 16
# Any further readings have random numbers of so many bits.
READING_BITS = 31


class Reach:
    """The signatures of a circuit's errors, found from its end backwards.

    Args:
        traced: The timed circuit.
        bases: The axes along which an Estimator reads the qubits afterwards, if one does.

    Attributes:
        is_measured: Whether anything is read. If not, the circuit's whole final state counts.
        signatures: The signatures of X and Z, as `[qubit][slot][0 or 1]`.
        readings: The number of each measurement whose result is kept or is used by a branch.
        final_readings: The number of the Estimator's reading of each qubit.
    """

    def __init__(self, traced: TracedCircuit, bases: Bases | None = None) -> None:
        steps, actions = traced.steps, traced.ideal.actions
        self._random = random.Random(1)
        self._overwritten: set[Any] = set()
        self.is_measured = bases is not None or any(map(_writes_bits, reversed(steps)))
        self.readings: dict[TimedInstruction, int] = {}
        self.final_readings: dict[int, int] = {}
        self.signatures = [[self._at_the_end(q, bases or {})] for q in range(len(traced.ends))]
        for step, action in zip(reversed(steps), reversed(actions), strict=True):
            if step.kind in WAITS:
                for qubit in step.qubits:
                    self.signatures[qubit].append(self.signatures[qubit][-1])
                continue
            after = []
            for qubit in step.qubits:
                after += self.signatures[qubit][-1]
            before = self._before(step, action, after)
            for k, qubit in enumerate(step.qubits):
                self.signatures[qubit].append(before[2 * k : 2 * k + 2])
        for of_qubit in self.signatures:
            of_qubit.reverse()

    def _at_the_end(self, qubit: int, bases: Bases) -> list[int]:
        """Return the signatures of X and Z on a qubit after its last instruction.

        Every error counts if the circuit measures nothing, or if the qubit is read along several
        axes. Otherwise an error counts only if it anticommutes with the Estimator's axis.
        """
        if not self.is_measured or len(bases.get(qubit, ())) > 1:
            signatures = [self._scrambled(), self._scrambled()]
            if qubit in bases:
                self.final_readings[qubit] = signatures[0]
            return signatures
        if qubit not in bases:
            return [0, 0]
        self.final_readings[qubit] = signature = self._next_reading()
        return [signature * (pauli not in bases[qubit]) for pauli in "XZ"]

    def _before(
        self, step: TimedInstruction, action: CliffordAction | None, after: list[int]
    ) -> list[int]:
        """Return the signatures of X₀, Z₀, X₁, Z₁, … before a step, given the ones after it."""
        if action:
            return [reduce(xor, map(after.__getitem__, places)) for _, places in action.forward]
        if step.kind in (MEASURE, RESET):
            return [after[0] * (step.kind == MEASURE) ^ self._reading(step), 0]
        # A diagonal gate leaves a Z as it is, and scrambles an X, which may then also act as a Z.
        changed = slice(None, None, 2 if keeps_z(step) else 1)
        if any(after[1::2] if keeps_z(step) else after) or _writes_bits(step) or not step.qubits:
            # A branch may read its bits, so earlier measurements into them count again.
            self._overwritten.difference_update(step.node.cargs)
            after[changed] = [self._scrambled() for _ in after[changed]]
        return after

    def _reading(self, step: TimedInstruction) -> int:
        """Give a measurement its number, or return 0 if it has no bit or its bit is overwritten."""
        if self._overwritten.issuperset(step.node.cargs):
            return 0
        self._overwritten.update(step.node.cargs)
        self.readings[step] = self._next_reading()
        return self.readings[step]

    def _next_reading(self) -> int:
        """Return the number for one more reading: a single bit for the first ones, then a hash."""
        number = len(self.readings) + len(self.final_readings)
        return 1 << number if number < EXACT_READINGS else self._random.getrandbits(READING_BITS)

    def _scrambled(self) -> int:
        """Return a new random signature that has no bit in common with any reading."""
        return self._random.getrandbits(HASH_BITS - READING_BITS) << READING_BITS


def ignore_unobserved_phases(traced: TracedCircuit, bases: Bases) -> None:
    """Clear `phase_matters` in the intervals whose phase no reading sees, to spare them pulses."""
    signatures = Reach(traced, bases).signatures
    for states, of_qubit in zip(traced.ideal.states, signatures, strict=True):
        for state, (_, of_z) in zip(states, of_qubit, strict=True):
            state.interval.phase_matters &= of_z != 0


def _writes_bits(step: TimedInstruction) -> bool:
    return step.is_readout or any(inner.is_readout for inner, _ in step.inner)
