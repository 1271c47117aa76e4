"""The exact ideal state of a circuit, for as long as its entangled groups of qubits are small.

A qubit's state depends only on the gates in its past light cone. So a gate that cannot be simulated
loses the state of its own qubits, and later of the qubits that interact with them, but of no
others.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np

# The most qubits in one state vector. Each further qubit doubles the time, and at this width a gate
# takes about 0.2 ms.
MAX_ENTANGLED = 14
# A qubit whose density matrix has a smaller determinant is pure, and so is not entangled.
_PURITY_TOLERANCE = 1e-10
_GROUND = np.array([1, 0], dtype=complex)
_IDENTITY = np.eye(2, dtype=complex)


@dataclass(eq=False)
class _Group:
    """The state vector of a set of entangled qubits.

    Attributes:
        owners: The qubit of each tensor factor, the most significant first. None marks a factor
            that only purifies the rest: a measurement's record, or a qubit since reset or
            forgotten.
        amplitudes: The 2^len(owners) amplitudes in C order, in any shape.
    """

    owners: list[int | None]
    amplitudes: np.ndarray


class StateVectors:
    """A pure state, kept as a tensor product of small entangled groups. It starts in |0…0⟩.

    Attributes:
        densities: The 2×2 reduced density matrix of each qubit whose state is still known.
    """

    def __init__(self, num_qubits: int) -> None:
        self.densities: dict[int, np.ndarray] = {}
        self._groups: dict[int, _Group] = {}
        # One-qubit gates wait here for the next gate that needs the group's amplitudes.
        self._pending: dict[int, np.ndarray] = {}
        for qubit in range(num_qubits):
            self.reset(qubit)

    def reset(self, qubit: int, state: np.ndarray = _GROUND) -> None:
        """Take a qubit out of its group, and put it into a pure state of shape (2,)."""
        self.forget(qubit)
        self._groups[qubit] = _Group([qubit], state)
        self._pending[qubit] = _IDENTITY
        self.densities[qubit] = np.outer(state, state.conj())

    def forget(self, *qubits: int) -> None:
        """Mark the state of these qubits as unknown. The rest of their groups stays known."""
        for qubit in qubits:
            if group := self._groups.pop(qubit, None):
                group.owners[group.owners.index(qubit)] = None
                del self.densities[qubit]

    def measure(self, qubit: int) -> None:
        """Dephase a qubit as a measurement does, by copying its Z to a new tensor factor.

        No outcome is drawn. If the group has no room for another factor, the qubit is forgotten.
        """
        density = self.densities.get(qubit)
        if density is None or density[0, 0].real * density[1, 1].real < _PURITY_TOLERANCE:
            return
        if len(self._groups[qubit].owners) >= MAX_ENTANGLED:
            self.forget(qubit)
            return
        group, rows = self._joined((qubit,))
        group.owners.insert(0, None)
        group.amplitudes = _IDENTITY[:, :, None] * rows
        self.densities[qubit] = density * _IDENTITY

    def apply(self, matrix: np.ndarray, qubits: tuple[int, ...]) -> np.ndarray | None:
        """Apply a gate, or forget its qubits if it would entangle more than `MAX_ENTANGLED`.

        Args:
            matrix: The unitary, in Qiskit's order of qubits.
            qubits: The gate's qubits, whose states must all be known.

        Returns:
            The joint density matrix of the qubits after a gate on several, or else None.
        """
        if len(qubits) == 1:
            (qubit,) = qubits
            self._pending[qubit] = matrix @ self._pending[qubit]
            self.densities[qubit] = matrix @ self.densities[qubit] @ matrix.conj().T
            return None
        groups = {self._groups[qubit] for qubit in qubits}
        if sum(len(group.owners) for group in groups) > MAX_ENTANGLED:
            self.forget(*qubits)
            return None
        group, rows = self._joined(qubits)
        group.amplitudes = rows = matrix @ rows
        joint = rows @ rows.conj().T
        for k, qubit in enumerate(qubits):
            shape = 2 ** (len(qubits) - 1 - k), 2, 2**k
            self.densities[qubit] = np.einsum("aibajb->ij", joint.reshape(shape * 2))
            self._separate_if_pure(qubit)
        return joint

    def _joined(self, qubits: tuple[int, ...]) -> tuple[_Group, np.ndarray]:
        """Merge the groups of n qubits, and apply their pending one-qubit gates.

        Returns:
            The merged group, and its amplitudes of shape (2ⁿ, rest), on which a gate's matrix acts
            from the left.
        """
        groups = list(dict.fromkeys(self._groups[qubit] for qubit in qubits))
        owners = [owner for group in groups for owner in group.owners]
        tensor = reduce(np.multiply.outer, [group.amplitudes for group in groups])
        front = [owners.index(qubit) for qubit in reversed(qubits)]
        order = front + [axis for axis in range(len(owners)) if axis not in front]
        rows = tensor.reshape([2] * len(owners)).transpose(order).reshape(2 ** len(qubits), -1)
        for k, qubit in enumerate(reversed(qubits)):
            rows = (self._pending[qubit] @ rows.reshape(2**k, 2, -1)).reshape(rows.shape)
            self._pending[qubit] = _IDENTITY
        joined = _Group([owners[axis] for axis in order], rows)
        self._groups.update({owner: joined for owner in owners if owner is not None})
        return joined, rows

    def _separate_if_pure(self, qubit: int) -> None:
        """Split a qubit off its group if it is no longer entangled, to keep the groups small."""
        (ground, coherence), (_, excited) = density = self.densities[qubit]
        if (ground * excited).real - abs(coherence) ** 2 > _PURITY_TOLERANCE:
            return
        state = density[:, int(excited.real > ground.real)]
        state = state / np.linalg.norm(state)
        group = self._groups.pop(qubit)
        axis = group.owners.index(qubit)
        group.amplitudes = state.conj() @ group.amplitudes.reshape(2**axis, 2, -1)
        del group.owners[axis]
        self.reset(qubit, state)
