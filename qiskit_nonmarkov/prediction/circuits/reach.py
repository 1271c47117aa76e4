"""Which errors reach a measured bit.

The *signature* of a Pauli error is the XOR of a random number for each reading that it flips. It is
0 for an error that no reading sees, and two errors with the same signature cancel. A gate that is
no Clifford gate turns an error into a sum of several, which gets a new random signature.
"""

import random
from collections.abc import Sequence
from functools import reduce
from operator import xor
from typing import Any

from qiskit_nonmarkov.instructions import MEASURE, RESET
from qiskit_nonmarkov.prediction.cliffords import CliffordAction, keeps_z
from qiskit_nonmarkov.prediction.states import HASH_BITS
from qiskit_nonmarkov.prediction.timing import WAITS, TimedInstruction


class Reach:
    """The signatures of a circuit's errors, found from its end backwards.

    Attributes:
        is_measured: Whether the circuit measures anything. If not, its whole final state counts.
        signatures: By qubit, those of X and Z before each of its instructions, and after the last.
        readings: Those of the measurements whose result is kept, or is used by a branch.
    """

    def __init__(
        self,
        steps: Sequence[TimedInstruction],
        actions: Sequence[CliffordAction | None],
        num_qubits: int,
    ) -> None:
        self._random = random.Random(1)
        self._overwritten: set[Any] = set()
        self.is_measured = any(map(_writes_bits, reversed(steps)))
        self.readings: dict[TimedInstruction, int] = {}
        self.signatures = [
            [[0, 0] if self.is_measured else [self._new(), self._new()]] for _ in range(num_qubits)
        ]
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

    def _before(
        self, step: TimedInstruction, action: CliffordAction | None, after: list[int]
    ) -> list[int]:
        """The signatures of X₀, Z₀, X₁, Z₁, … before a step, from those after it."""
        if action:
            return [reduce(xor, map(after.__getitem__, places)) for _, places in action.forward]
        if step.kind in (MEASURE, RESET):
            return [after[0] * (step.kind == MEASURE) ^ self._reading(step), 0]
        changed = slice(None, None, 2 if keeps_z(step) else 1)
        if any(after[1::2] if keeps_z(step) else after) or _writes_bits(step) or not step.qubits:
            self._overwritten.difference_update(step.node.cargs)
            after[changed] = [self._new() for _ in after[changed]]
        return after

    def _reading(self, step: TimedInstruction) -> int:
        if self._overwritten.issuperset(step.node.cargs):
            return 0
        self._overwritten.update(step.node.cargs)
        self.readings[step] = self._new()
        return self.readings[step]

    def _new(self) -> int:
        return self._random.getrandbits(HASH_BITS)


def _writes_bits(step: TimedInstruction) -> bool:
    return step.is_readout or any(inner.is_readout for inner, _ in step.inner)
