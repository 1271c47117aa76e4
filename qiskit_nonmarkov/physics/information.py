"""Density matrices and information measures, in bits, batched over leading axes."""

import numpy as np
from scipy.special import entr

from qiskit_nonmarkov.physics.channels import PAULIS

_PAULI_PAIRS = np.array([np.kron(first, second) for first in PAULIS for second in PAULIS])


def two_qubit_state(expectations: np.ndarray) -> np.ndarray:
    """The matrix whose ⟨σ_i ⊗ σ_j⟩ is ``expectations[..., i, j]``, in the order I, X, Y, Z."""
    flat = expectations.reshape(-1, 16) @ _PAULI_PAIRS.reshape(16, 16)
    return flat.reshape(expectations.shape) / 4


def mutual_information(state: np.ndarray) -> np.ndarray:
    """I(A:B) of two-qubit density matrices."""
    split = state.reshape(*state.shape[:-2], 2, 2, 2, 2)
    first, second = np.einsum("...iaja->...ij", split), np.einsum("...aiaj->...ij", split)
    joint = _entropy(np.linalg.eigvalsh(state))
    return _qubit_entropy(first) + _qubit_entropy(second) - joint


def relative_entropy(first: np.ndarray, second: np.ndarray, regulariser: float) -> np.ndarray:
    """D(ρ‖σ) of Bloch vectors, each mixed with a fraction `regulariser` of I/2."""
    first, second = (1 - regulariser) * first, (1 - regulariser) * second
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
