"""A qubit that exchanges energy with partners, while two-state systems shift its frequency.

A shift changes the detuning from the partners, so nothing factorises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from qiskit_nonmarkov.physics.exchange_algebra import (
    Algebra,
    Elements,
    algebra_of,
    blocks_between,
    generator_basis,
)
from qiskit_nonmarkov.physics.propagator import Propagator
from qiskit_nonmarkov.physics.sequences import Pulses, Segment, segments
from qiskit_nonmarkov.physics.two_state import TwoState, Value


@dataclass(frozen=True)
class Partner:
    """A two-level system τ that starts in its ground state and relaxes at `rate`.

    It adds detuning·τ₊τ₋ + coupling·(σ₊τ₋ + σ₋τ₊) to the qubit's Hamiltonian.
    """

    coupling: Value
    detuning: Value
    rate: Value


@dataclass(frozen=True, eq=False)
class Exchange:
    """The joint evolution. `pulses` always has the qubit's sequence, then each system's."""

    frequency: Value
    decay: Value
    dephasing: Value
    partners: tuple[Partner, ...]
    systems: tuple[TwoState, ...]

    @property
    def algebra(self) -> Algebra:
        """The elements of its state."""
        return algebra_of(len(self.partners))

    def coherence(
        self, start: complex | np.ndarray, times: np.ndarray, pulses: Pulses
    ) -> np.ndarray:
        """The qubit's ρ₀₁, of shape (models, final configurations, times)."""
        observed = self.algebra.coherence
        return self._evolve({observed[0]: start}, observed, times, pulses)

    def population(self, start: Value, times: np.ndarray, pulses: Pulses) -> np.ndarray:
        """The qubit's ρ₁₁, in the same shape."""
        observed = self.algebra.population
        return self._evolve({0: 1 - start, observed[0]: start}, observed, times, pulses).real

    def free_mode(self, observed: Elements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The generator, the initial state and the observable of a mode without pulses."""
        (block,) = blocks_between(self.algebra, observed[:1], observed, is_pulsed=False)
        basis = generator_basis(self.algebra, block, len(self.systems))
        chances = self._configurations.ravel()
        own = 1.0 * np.equal(block, observed[0])
        return (
            np.tensordot(self._weights, basis, 1),
            np.kron(own, chances),
            np.repeat(own, len(chances)),
        )

    @cached_property
    def _weights(self) -> np.ndarray:
        """Those of `generator_basis`, of shape (models, matrices)."""
        weights = [self.frequency, self.decay, self.dephasing]
        for partner in self.partners:
            weights += [partner.coupling, partner.detuning, partner.rate]
        weights.append(sum(system.offset for system in self.systems))
        for system in self.systems:
            up = system.rate * system.equilibrium
            weights += [system.splitting, up, system.rate - up]
        return np.column_stack(np.broadcast_arrays(*map(np.ravel, weights))).astype(float)

    @cached_property
    def _configurations(self) -> np.ndarray:
        return configuration_weights([system.population for system in self.systems])

    def _evolve(
        self, start: dict, observed: Elements, times: np.ndarray, pulses: Pulses
    ) -> np.ndarray:
        algebra, weights = self.algebra, self._weights
        blocks = blocks_between(algebra, tuple(start), observed, is_pulsed=bool(pulses[0]))
        elements = [element for block in blocks for element in block]
        times = np.atleast_2d(times)
        amounts = {e: np.atleast_2d(start[e])[:, None] for e in elements if e in start}
        # In a batch for derivatives, many steps are of parameters that do not act here.
        members, copies = _distinct(weights, times, self._configurations, *amounts.values())

        configurations = _rows(self._configurations, members)
        times = _rows(times, members)
        shape = len(members), len(elements), configurations.shape[1], times.shape[1]
        state = np.zeros(shape, dtype=complex)
        for element, amount in amounts.items():
            state[:, elements.index(element)] = _rows(amount, members) * configurations
        seams = np.cumsum([len(block) for block in blocks[:-1]], dtype=int)
        for stretch in segments(pulses):
            for block, part in zip(blocks, np.split(state, seams, axis=1), strict=True):
                propagator = _propagator(algebra, block, len(self.systems), weights.tobytes())
                flat = part.reshape(len(members), -1, times.shape[1])
                part[:] = propagator.apply(flat, stretch.share * times, members).reshape(part.shape)
            state = _pulsed(algebra, elements, state, stretch)
        return state[:, np.isin(elements, observed)].sum(axis=1)[copies]


def configuration_weights(populations: Sequence[Value]) -> np.ndarray:
    """The chance of each configuration, of shape (models, configurations, times)."""
    weights = np.ones((1, 1, 1))
    for population in populations:
        excited = np.atleast_2d(population)
        joined = weights[:, :, None] * np.stack([1 - excited, excited], axis=1)[:, None]
        weights = joined.reshape(len(joined), -1, joined.shape[-1])
    return weights


# One evaluation of a model asks for the same few blocks under each of its pulse sequences.
@lru_cache(maxsize=6)
def _propagator(algebra: Algebra, block: Elements, num_systems: int, weights: bytes) -> Propagator:
    basis = generator_basis(algebra, block, num_systems)
    return Propagator(basis, np.frombuffer(weights).reshape(-1, len(basis)))


def _pulsed(
    algebra: Algebra, elements: list[int], state: np.ndarray, stretch: Segment
) -> np.ndarray:
    """The state after the pulses at the end of a stretch."""
    if any(stretch.flipped[1:]):
        mask = sum(1 << k for k, is_flipped in enumerate(stretch.flipped[:0:-1]) if is_flipped)
        state = state[:, :, np.arange(state.shape[2]) ^ mask]
    if not stretch.flipped[0]:
        return state
    sources = algebra.after_pulse[elements]
    is_mirrored = algebra.order[sources] > 0
    sources = np.where(is_mirrored, algebra.mirror[sources], sources)
    state = state[:, [elements.index(source) for source in sources]]
    state[:, is_mirrored] = state[:, is_mirrored].conj()
    if stretch.axis:
        state *= np.exp(2j * stretch.axis * algebra.qubit_order[elements])[:, None, None]
    return state


def _distinct(*batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first member and those that differ from it, and each member's place among those."""
    differs = np.zeros(max(map(len, batches)), dtype=bool)
    for batch in batches:
        differs |= (batch != batch[0]).reshape(len(batch), -1).any(axis=1)
    return np.append(0, np.flatnonzero(differs)), np.cumsum(differs) * differs


def _rows(batch: np.ndarray, members: np.ndarray) -> np.ndarray:
    return batch[members] if len(batch) > 1 else batch
