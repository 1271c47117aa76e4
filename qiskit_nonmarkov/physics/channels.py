"""One-qubit channels, density matrices and entropies, batched over leading axes.

A (Pauli) transfer matrix maps (1, x, y, z) to (1, x', y', z'), where x, y and z are the Bloch
vector. A Choi matrix has the input factor first and trace 2, as in equation 3 of the paper and in
Qiskit. Entropies are in bits.
"""

from typing import Any

import numpy as np
from scipy.special import entr

PAULIS = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])

# The Choi matrix of each of the 16 elements of a transfer matrix. They are orthonormal, so a Choi
# matrix and its transfer matrix have the same Frobenius norm.
CHOI_BASIS = np.array([np.kron(source.T, image) / 2 for image in PAULIS for source in PAULIS])


def choi_from_transfer(transfer: np.ndarray) -> np.ndarray:
    """Convert transfer matrices to Choi matrices. Both have the shape (..., 4, 4)."""
    return (transfer.reshape(-1, 16) @ CHOI_BASIS.reshape(16, 16)).reshape(transfer.shape)


def transfer_from_choi(choi: np.ndarray) -> np.ndarray:
    """Convert Hermitian Choi matrices to real transfer matrices, both of shape (..., 4, 4)."""
    return (choi.reshape(-1, 16) @ CHOI_BASIS.reshape(16, 16).conj().T).real.reshape(choi.shape)


def with_trace_row(rows: np.ndarray) -> np.ndarray:
    """Complete rows of shape (..., 3, 4) to trace-preserving transfer matrices (..., 4, 4)."""
    top = np.broadcast_to([1.0, 0, 0, 0], (*rows.shape[:-2], 1, 4))
    return np.concatenate([top, rows], axis=-2)


def transfer_from_modes(
    longitudinal: np.ndarray, transverse: np.ndarray, thermal: float = 0.0
) -> np.ndarray:
    """Return the channel that scales the modes of the damping basis by ξ₁ and ξ₂.

    This is the expansion in equation 33 of the paper, with a fixed point that may be thermal.

    Args:
        longitudinal: The real factor ξ₁ on the population's departure from equilibrium.
        transverse: The complex factor ξ₂ on ρ₀₁ = (x − iy)/2, in the same shape.
        thermal: The excited population in equilibrium.

    Returns:
        Transfer matrices of shape (..., 4, 4), where the leading axes are those of `transverse`.
    """
    transfer = np.zeros((*np.shape(transverse), 4, 4))
    transfer[..., 0, 0] = 1
    transfer[..., 1, 1] = transfer[..., 2, 2] = transverse.real
    transfer[..., 1, 2] = transverse.imag
    transfer[..., 2, 1] = -transverse.imag
    transfer[..., 3, 3] = longitudinal
    transfer[..., 3, 0] = (1 - longitudinal) * (1 - 2 * thermal)
    return transfer


def trace_residual(choi: np.ndarray) -> np.ndarray:
    """Return the Frobenius norm of Tr₂χ − I, which is zero if the map preserves the trace."""
    reduced = np.einsum("...iaja->...ij", choi.reshape(*choi.shape[:-2], 2, 2, 2, 2))
    return np.linalg.norm(reduced - np.eye(2), axis=(-2, -1))


def average_error(coherence: Any, population: Any) -> Any:
    """Return one minus the average fidelity of an idle.

    Args:
        coherence: The real factor by which the idle shrinks ⟨X⟩ and ⟨Y⟩.
        population: The factor by which the idle shrinks ⟨Z⟩.
    """
    return 0.5 - (2 * coherence + population) / 6


_PAULI_PAIRS = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])


def two_qubit_state(expectations: np.ndarray) -> np.ndarray:
    """Return the 4×4 density matrices with the given Pauli expectation values.

    Args:
        expectations: ⟨σ_i ⊗ σ_j⟩ at the index [..., i, j], in the order I, X, Y, Z. Noisy values
            can give a matrix with negative eigenvalues.
    """
    flat = expectations.reshape(-1, 16) @ _PAULI_PAIRS.reshape(16, 16)
    return flat.reshape(expectations.shape) / 4


def mutual_information(state: np.ndarray) -> np.ndarray:
    """Return I(A:B) = S(A) + S(B) − S(AB) in bits (equation 22 of the paper).

    Args:
        state: Two-qubit density matrices, of shape (..., 4, 4).
    """
    split = state.reshape(*state.shape[:-2], 2, 2, 2, 2)
    first = np.einsum("...iaja->...ij", split)
    second = np.einsum("...aiaj->...ij", split)
    joint = _entropy(np.linalg.eigvalsh(state))
    return _qubit_entropy(first) + _qubit_entropy(second) - joint


def relative_entropy(first: np.ndarray, second: np.ndarray, regulariser: float) -> np.ndarray:
    """Return the relative entropy D(ρ‖σ) of one-qubit states in bits (equation 15 of the paper).

    Args:
        first: The Bloch vectors of ρ, of shape (..., 3).
        second: The Bloch vectors of σ.
        regulariser: The fraction of I/2 that is mixed into both states, because D diverges for a
            pure σ.
    """
    first = (1 - regulariser) * first
    second = (1 - regulariser) * second
    length = np.linalg.norm(second, axis=-1).clip(1e-12)
    overlap = (first * second).sum(axis=-1) / length
    cross = (np.log((1 - length**2) / 4) / 2 + overlap * np.arctanh(length)) / np.log(2)
    return -_entropy_of_length(np.linalg.norm(first, axis=-1)) - cross


def _qubit_entropy(state: np.ndarray) -> np.ndarray:
    """Return the von Neumann entropy of density matrices of shape (..., 2, 2)."""
    imbalance = (state[..., 0, 0] - state[..., 1, 1]).real
    return _entropy_of_length(np.hypot(imbalance, 2 * np.abs(state[..., 0, 1])))


def _entropy_of_length(length: np.ndarray) -> np.ndarray:
    """Return the von Neumann entropy of a qubit whose Bloch vector has this length."""
    return _entropy(np.stack([1 + length, 1 - length], axis=-1) / 2)


def _entropy(probabilities: np.ndarray) -> np.ndarray:
    """Return the Shannon entropy along the last axis. Negative probabilities count as zero."""
    return entr(probabilities.clip(0)).sum(axis=-1) / np.log(2)
