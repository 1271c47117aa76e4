"""One-qubit channels as Pauli transfer matrices and Choi matrices, batched over leading axes.

A transfer matrix maps (1, x, y, z) to (1, x', y', z'). A Choi matrix has the input factor first and
trace 2, as in the paper and in Qiskit.
"""

from typing import Any

import numpy as np

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# Orthonormal, so that a Choi matrix and its transfer matrix have the same Frobenius norm.
CHOI_BASIS = np.array([np.kron(source.T, image) / 2 for image in PAULIS for source in PAULIS])


def choi_from_transfer(transfer: np.ndarray) -> np.ndarray:
    """The Choi matrices of transfer matrices of shape (..., 4, 4)."""
    return (transfer.reshape(-1, 16) @ CHOI_BASIS.reshape(16, 16)).reshape(transfer.shape)


def transfer_from_choi(choi: np.ndarray) -> np.ndarray:
    """The transfer matrices of Hermitian Choi matrices of shape (..., 4, 4)."""
    return (choi.reshape(-1, 16) @ CHOI_BASIS.reshape(16, 16).conj().T).real.reshape(choi.shape)


def with_trace_row(rows: np.ndarray) -> np.ndarray:
    """Trace-preserving transfer matrices from their lower three rows, of shape (..., 3, 4)."""
    top = np.broadcast_to([1.0, 0, 0, 0], (*rows.shape[:-2], 1, 4))
    return np.concatenate([top, rows], axis=-2)


def transfer_from_modes(
    longitudinal: np.ndarray, transverse: np.ndarray, thermal: float = 0.0
) -> np.ndarray:
    """The channel whose damping-basis modes are scaled by ξ₁ and ξ₂, towards `thermal`."""
    transfer = np.zeros((*np.shape(transverse), 4, 4))
    transfer[..., 0, 0] = 1
    transfer[..., 1, 1] = transfer[..., 2, 2] = transverse.real
    transfer[..., 1, 2], transfer[..., 2, 1] = transverse.imag, -transverse.imag
    transfer[..., 3, 3] = longitudinal
    transfer[..., 3, 0] = (1 - longitudinal) * (1 - 2 * thermal)
    return transfer


def trace_residual(choi: np.ndarray) -> np.ndarray:
    """The Frobenius distance of the Choi matrix's partial trace from the identity."""
    reduced = np.einsum("...iaja->...ij", choi.reshape(*choi.shape[:-2], 2, 2, 2, 2))
    return np.linalg.norm(reduced - np.eye(2), axis=(-2, -1))


def average_error(coherence: Any, population: Any) -> Any:
    """One minus the average fidelity, from what an idle keeps of X or Y, and of Z."""
    return 0.5 - (2 * coherence + population) / 6
