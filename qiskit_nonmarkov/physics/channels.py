"""One-qubit channels, density matrices and information measures, batched over leading axes.

A transfer matrix maps (1, x, y, z) to (1, x', y', z'). A Choi matrix has the input factor first and
trace 2, as in the paper and in Qiskit.
"""

from typing import Any

import numpy as np
from scipy.special import entr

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
    transfer[..., 1, 2] = transverse.imag
    transfer[..., 2, 1] = -transverse.imag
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


_PAULI_PAIRS = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])


def two_qubit_state(expectations: np.ndarray) -> np.ndarray:
    """The matrix whose ⟨σ_i ⊗ σ_j⟩ is ``expectations[..., i, j]``, in the order I, X, Y, Z."""
    flat = expectations.reshape(-1, 16) @ _PAULI_PAIRS.reshape(16, 16)
    return flat.reshape(expectations.shape) / 4


def mutual_information(state: np.ndarray) -> np.ndarray:
    """I(A:B) of two-qubit density matrices."""
    split = state.reshape(*state.shape[:-2], 2, 2, 2, 2)
    first = np.einsum("...iaja->...ij", split)
    second = np.einsum("...aiaj->...ij", split)
    joint = _entropy(np.linalg.eigvalsh(state))
    return _qubit_entropy(first) + _qubit_entropy(second) - joint


def relative_entropy(first: np.ndarray, second: np.ndarray, regulariser: float) -> np.ndarray:
    """D(ρ‖σ) of Bloch vectors, each mixed with a fraction `regulariser` of I/2."""
    first = (1 - regulariser) * first
    second = (1 - regulariser) * second
    length = np.linalg.norm(second, axis=-1).clip(1e-12)
    overlap = (first * second).sum(axis=-1) / length
    cross = (np.log((1 - length**2) / 4) / 2 + overlap * np.arctanh(length)) / np.log(2)
    return -_entropy_of_length(np.linalg.norm(first, axis=-1)) - cross


def _qubit_entropy(state: np.ndarray) -> np.ndarray:
    imbalance = (state[..., 0, 0] - state[..., 1, 1]).real
    return _entropy_of_length(np.hypot(imbalance, 2 * np.abs(state[..., 0, 1])))


def _entropy_of_length(length: np.ndarray) -> np.ndarray:
    return _entropy(np.stack([1 + length, 1 - length], axis=-1) / 2)


def _entropy(probabilities: np.ndarray) -> np.ndarray:
    return entr(probabilities.clip(0)).sum(axis=-1) / np.log(2)
