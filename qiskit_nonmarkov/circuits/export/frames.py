"""A Pauli-frame simulator, which follows sampled errors through a Clifford circuit.

Stim's own sampler cannot do this job, because here the probability of an error depends on the
earlier errors of the same shot.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from qiskit_nonmarkov.circuits.analysis.cliffords import CliffordAction

# With so many shots, the probability that a qubit is flipped has a standard error below 0.006.
NUM_SHOTS = 8192


class PauliFrames:
    """The Pauli operator by which each shot differs from the ideal circuit.

    A set of shots is a boolean mask of shape (`NUM_SHOTS`,). The seed is fixed, so that an export
    can be repeated.
    """

    def __init__(self, qubits: Iterable[int]) -> None:
        self._rng = np.random.default_rng(0)
        # By qubit, whether each shot has an X, and whether it has a Z.
        self._frames = {qubit: np.zeros((2, NUM_SHOTS), dtype=bool) for qubit in qubits}

    def flips(self, qubit: int) -> np.ndarray:
        """Return the shots in which a qubit's value differs from the ideal one."""
        return self._frames[qubit][0].copy()

    def draw(self, chance: float | np.ndarray) -> np.ndarray:
        """Draw the shots in which an event happens, from one probability or one for each shot."""
        return self._rng.random(NUM_SHOTS) < chance

    def apply_pauli(self, pauli: str, qubits: Iterable[int], shots: np.ndarray) -> None:
        """Apply "X", "Y" or "Z" to each of the qubits in the given shots."""
        for qubit in qubits:
            self._frames[qubit] ^= np.outer([pauli in "XY", pauli in "YZ"], shots)

    def depolarize(self, qubits: Iterable[int], chance: float) -> None:
        """Apply a uniformly random Pauli, identity included, with the probability `chance`."""
        shots = np.flatnonzero(self.draw(chance))
        for qubit in qubits:
            self._frames[qubit][:, shots] ^= self._rng.random((2, len(shots))) < 0.5

    def apply_gate(self, action: CliffordAction, qubits: Sequence[int]) -> None:
        """Conjugate the errors by a Clifford gate."""
        before = np.concatenate([self._frames[qubit] for qubit in qubits])
        after = np.zeros_like(before)
        for errors, (_, places) in zip(before, action.forward, strict=True):
            after[list(places)] ^= errors
        self._frames.update(zip(qubits, np.split(after, len(qubits)), strict=True))

    def reset(self, qubit: int) -> None:
        """Remove a qubit's errors."""
        self._frames[qubit][:] = False
