"""A qubit that exchanges energy with a partner, while two-state systems shift its frequency.

A shift changes the detuning from the partner, so nothing factorises. The state is the density
matrix of qubit and partner, flattened, for each configuration of the two-state systems.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, reduce

import numpy as np

from qiskit_nonmarkov.physics.sequences import Pulses, segments
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# The operators that lower the qubit and the partner, in the basis |qubit, partner⟩.
QUBIT = np.kron([[0, 1.0], [0, 0]], np.eye(2))
PARTNER = np.kron(np.eye(2), [[0, 1.0], [0, 0]])

# The elements of the flattened density matrix that add up to the qubit's ρ₀₁ and ρ₁₁.
COHERENCE, POPULATION = (2, 7), (10, 15)

_NUMBER = QUBIT.T @ QUBIT
_SHIFT = -1j * np.subtract.outer(_NUMBER.diagonal(), _NUMBER.diagonal()).ravel()
_EXCITATIONS = (_NUMBER + PARTNER.T @ PARTNER).diagonal()
_ORDER = np.subtract.outer(_EXCITATIONS, _EXCITATIONS).ravel()
_MIRROR = np.arange(16).reshape(4, 4).T.ravel()
_AFTER_PULSE = np.arange(16) ^ 0b1010
# Generators this close to the first of a batch are steps for derivatives.
_NEARBY = 1e-5


@dataclass(frozen=True)
class Partner:
    """A two-level system that starts in its ground state and conserves excitations.

    It is given as Σ value·operator and its jumps.
    """

    hamiltonian: tuple[tuple[Value, np.ndarray], ...]
    jumps: tuple[tuple[Value, np.ndarray], ...]


class Exchange:
    """The joint evolution. Bit k of a configuration, from the top, belongs to ``systems[k]``."""

    def __init__(
        self,
        frequency: Value,
        decay: Value,
        dephasing: Value,
        partner: Partner,
        systems: tuple[TwoState, ...],
    ) -> None:
        # The partner's frequency is relative to the qubit's, so this one turns them both.
        hamiltonian = [(frequency, _NUMBER + PARTNER.T @ PARTNER), *partner.hamiltonian]
        jumps = [(decay, QUBIT), (2 * dephasing, _NUMBER), *partner.jumps]
        pieces = [(value, _commutator(op.tobytes())) for value, op in hamiltonian]
        pieces += [(rate, _dissipator(op.tobytes())) for rate, op in jumps]
        self._local = sum(_stacked(value) * matrix for value, matrix in pieces)
        self._links = sum(np.abs(matrix) for _, matrix in pieces) > 0
        self._size = 2 ** len(systems)
        self._shifts, self._switching = np.zeros((1, 1, 1)), np.zeros((1, 1, 1))
        for system in systems:
            up, rate = _stacked(system.rate * system.equilibrium), _stacked(system.rate)
            switching = up * [[-1, 0], [1, 0]] + (rate - up) * [[0, 1], [0, -1]]
            shifts = _stacked(system.offset) * np.eye(2) + _stacked(system.splitting) * np.diag(
                [0, 1]
            )
            self._shifts = kronecker_sum(self._shifts, shifts)
            self._switching = kronecker_sum(self._switching, switching)
        self._solved: dict[tuple[int, ...], tuple[np.ndarray, ...]] = {}

    def evolve(
        self,
        start: dict[int, Value | complex],
        observed: tuple[int, ...],
        times: np.ndarray,
        pulses: Pulses,
        populations: list[Value],
    ) -> np.ndarray:
        """The sum of the `observed` elements, of shape (models, final configurations, times).

        Args:
            start: The initial elements that are not zero.
            observed: `COHERENCE` or `POPULATION`.
            times: Of shape (times,), or (models, times).
            pulses: The sequence of the qubit, then of each system.
            populations: Each system's initial population, which may differ between the times.
        """
        stretches = segments(pulses)
        elements = self.elements(tuple(start), observed, any(s.flipped[0] for s in stretches))
        # Between pulses, only elements with the same difference of excitations mix.
        paired = sorted(elements, key=lambda e: min(e, _MIRROR[e]))
        blocks = [tuple(e for e in paired if _ORDER[e] == order) for order in set(_ORDER[elements])]
        times = np.atleast_2d(times)[:, None]
        weights = configuration_weights(populations) * np.ones_like(times)
        state = {e: weights * np.atleast_2d(start.get(e, 0))[:, None] for e in elements}
        for share, _, flipped, axis in stretches:
            for block in blocks:
                rates, modes, inverse = self._spectrum(block)
                stacked = np.concatenate(np.broadcast_arrays(*(state[e] for e in block)), axis=1)
                stacked = modes @ (np.exp(rates[..., None] * (share * times)) * (inverse @ stacked))
                state.update(zip(block, np.split(stacked, len(block), axis=1), strict=True))
            mask = sum(1 << k for k, bit in enumerate(reversed(flipped[1:])) if bit)
            sources = _AFTER_PULSE if flipped[0] else range(16)
            phases = np.exp(-2 * axis * _SHIFT)
            order = np.arange(self._size) ^ mask
            state = {e: phases[e] * state[sources[e]][:, order] for e in elements}
        return reduce(np.add, (state[e] for e in observed if e in state))

    def elements(
        self, start: tuple[int, ...], observed: tuple[int, ...], pulsed: bool
    ) -> list[int]:
        """The elements through which those at the start can reach the observed ones."""
        links = self._links | np.eye(16, dtype=bool)
        links = links | np.eye(16, dtype=bool)[_AFTER_PULSE] if pulsed else links
        reach = np.linalg.matrix_power(links, 16)
        used = reach[:, list(start)].any(axis=1) & reach[list(observed)].any(axis=0)
        return np.flatnonzero(used).tolist()

    def generator(self, elements: tuple[int, ...]) -> np.ndarray:
        """The generator of these elements in all configurations, one for each model."""
        chosen = list(elements)
        own = np.asarray(self._local)[:, chosen][:, :, chosen]
        shifts = _kronecker(np.diag(_SHIFT[chosen])[None], self._shifts)
        return kronecker_sum(own, self._switching) + shifts

    def _spectrum(self, elements: tuple[int, ...]) -> tuple[np.ndarray, ...]:
        if elements not in self._solved:
            # The density matrix is Hermitian, so the transposed elements are the conjugates.
            mirrored = self._solved.get(tuple(_MIRROR[list(elements)].tolist()), ())
            conjugates = tuple(part.conj() for part in mirrored)
            self._solved[elements] = conjugates or _diagonalise(self.generator(elements))
        return self._solved[elements]


def configuration_weights(populations: Sequence[Value]) -> np.ndarray:
    """The chance of each configuration, of shape (models, configurations, times)."""
    weights = np.ones((1, 1, 1))
    for population in populations:
        excited = np.atleast_2d(population)
        joined = weights[:, :, None] * np.stack([1 - excited, excited], axis=1)[:, None]
        weights = joined.reshape(len(joined), -1, joined.shape[-1])
    return weights


def kronecker_sum(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A ⊗ 1 + 1 ⊗ B for stacks of matrices: the generator of two independent processes."""
    identities = (np.eye(matrices.shape[-1])[None] for matrices in (second, first))
    return _kronecker(first, next(identities)) + _kronecker(next(identities), second)


def _kronecker(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    product = first[:, :, None, :, None] * second[:, None, :, None, :]
    return product.reshape(len(product), *[first.shape[-1] * second.shape[-1]] * 2)


def _stacked(value: Value) -> np.ndarray:
    return np.reshape(value, (-1, 1, 1))


@cache
def _commutator(operator: bytes) -> np.ndarray:
    matrix = np.frombuffer(operator).reshape(4, 4)
    return -1j * (np.kron(matrix, np.eye(4)) - np.kron(np.eye(4), matrix.T))


@cache
def _dissipator(operator: bytes) -> np.ndarray:
    jump = np.frombuffer(operator).reshape(4, 4)
    loss = jump.T @ jump / 2
    return np.kron(jump, jump) - np.kron(loss, np.eye(4)) - np.kron(np.eye(4), loss)


def _diagonalise(generators: np.ndarray) -> tuple[np.ndarray, ...]:
    """Eigenvalues, eigenvectors and their inverses; to first order for nearby generators."""
    changes, scale = generators - generators[0], np.abs(generators[0]).max()
    if np.abs(changes).max() > _NEARBY * scale:
        rates, modes = np.linalg.eig(generators)
        return rates, modes, np.linalg.inv(modes)
    rates, modes = np.linalg.eig(generators[0])
    inverse, moved = np.linalg.inv(modes), np.flatnonzero(changes.any(axis=(1, 2)))
    # The changes need few digits of their own, and single precision halves the work.
    left, right = inverse.astype(np.complex64), modes.astype(np.complex64)
    rotated = left @ changes[moved].astype(np.complex64) @ right
    gaps = rates - rates[:, None]
    # Between modes that coincide, first order does not hold, and their mixing is left out.
    mixing = rotated * (1 / np.where(np.abs(gaps) > 1e-6 * scale, gaps, np.inf)).astype(left.dtype)
    results = [np.repeat(part[None], len(generators), axis=0) for part in (rates, modes, inverse)]
    results[0][moved] += rotated.diagonal(axis1=1, axis2=2)
    results[1][moved] += right @ mixing
    results[2][moved] -= mixing @ left
    return tuple(results)
