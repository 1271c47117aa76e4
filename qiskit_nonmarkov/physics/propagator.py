"""exp(G·t) for a batch of generators G, which for derivatives differ only by tiny steps."""

import numpy as np

# Members this near to the first of a batch, as a share of its size, are steps for derivatives.
_NEARBY = 1e-5
# Modes whose rates are nearer than this share are not mixed, as first order would not hold.
_DEGENERATE = 1e-6


class Propagator:
    """The generators Σ weights·basis, with weights of shape (members, matrices).

    Only the first of nearby generators is diagonalised. The others follow to first order.
    """

    def __init__(self, basis: np.ndarray, weights: np.ndarray) -> None:
        self._is_nearby = are_nearby(weights)
        exact = weights[:1] if self._is_nearby else weights
        self._rates, self._modes = np.linalg.eig(np.tensordot(exact, basis, 1))
        self._inverse = np.linalg.inv(self._modes)
        if self._is_nearby and len(weights) > 1:
            self._perturb(basis, weights - weights[0])

    def apply(self, states: np.ndarray, times: np.ndarray, members: np.ndarray) -> np.ndarray:
        """States of shape (members, size, times) after times of shape (members, times)."""
        members = members if len(self._rates) > 1 else np.zeros(1, dtype=int)
        exponents = self._rates[members, :, None] * times[:, None]
        if self._is_nearby and are_nearby(times):
            growth = np.exp(exponents[0]) * (exponents + (1 - exponents[0]))
        else:
            growth = np.exp(exponents)
        return self._modes[members] @ (growth * (self._inverse[members] @ states))

    def _perturb(self, basis: np.ndarray, steps: np.ndarray) -> None:
        moved = np.flatnonzero(steps.any(axis=1))
        # The steps need few digits of their own, and single precision halves the work.
        left = self._inverse[0].astype(np.complex64)
        right = self._modes[0].astype(np.complex64)
        changes = np.tensordot(steps[moved].astype(np.complex64), basis.astype(np.complex64), 1)
        rotated = left @ changes @ right
        gaps = self._rates - self._rates.T
        is_distinct = np.abs(gaps) > _DEGENERATE * np.abs(self._rates).max()
        mixing = rotated * (1 / np.where(is_distinct, gaps, np.inf)).astype(np.complex64)
        self._rates, self._modes, self._inverse = (
            np.repeat(own, len(steps), axis=0) for own in (self._rates, self._modes, self._inverse)
        )
        self._rates[moved] += rotated.diagonal(axis1=1, axis2=2)
        self._modes[moved] += right @ mixing
        self._inverse[moved] -= mixing @ left


def are_nearby(members: np.ndarray) -> bool:
    """Whether all members of a batch are tiny steps from the first."""
    return bool(np.abs(members - members[0]).max() <= _NEARBY * np.abs(members[0]).max())
