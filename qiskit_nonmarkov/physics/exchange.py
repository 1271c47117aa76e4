"""A qubit that exchanges energy with partners, while two-state systems shift its frequency.

The state is the flattened density matrix of the qubit and its partners, for each configuration of
the two-state systems. The qubit is the highest bit of a basis state. Excitations are only swapped
or lost, so between pulses an element mixes only with those of its `order`.

A shift changes the detuning from the partners, so nothing factorises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from itertools import groupby

import numpy as np

from qiskit_nonmarkov.physics.sequences import Pulses, Segment, segments
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# Members this near to the first of a batch, as a share of its size, are steps for derivatives.
_NEARBY = 1e-5
# Modes whose rates are nearer than this share are not mixed, as first order would not hold.
_DEGENERATE = 1e-6


class Propagator:
    """The generators Σ weights·basis, with weights of shape (members, matrices).

    Only the first of nearby generators is diagonalised. The others follow to first order.
    """

    def __init__(self, basis: np.ndarray, weights: np.ndarray) -> None:
        is_nearby = are_nearby(weights)
        exact = weights[:1] if is_nearby else weights
        self._rates, self._modes = np.linalg.eig(np.tensordot(exact, basis, 1))
        self._inverse = np.linalg.inv(self._modes)
        steps = weights - weights[0]
        self._moved = np.flatnonzero(steps.any(axis=1) & is_nearby)
        if len(self._moved):
            self._rate_steps, self._mixing = self._first_order(basis, steps[self._moved])

    def apply(
        self,
        states: np.ndarray,
        times: np.ndarray,
        members: np.ndarray,
        given: np.ndarray,
        wanted: np.ndarray,
    ) -> np.ndarray:
        """States of shape (members, components, times) after times of shape (members, times).

        The masks `given` and `wanted` tell which components the states have before and after.
        """
        exact = members if len(self._rates) > 1 else slice(None)
        moved = np.searchsorted(members, self._moved)
        amplitudes = self._inverse[exact][:, :, given] @ states
        if len(moved):
            amplitudes[moved] -= self._mixing @ amplitudes[moved].astype(np.complex64)
        _decay(amplitudes, self._rates[exact], times)
        if len(moved):
            rough = amplitudes[moved].astype(np.complex64)
            change = self._mixing @ rough
            change += self._rate_steps[:, :, None] * _rows(times, moved)[:, None] * rough
            amplitudes[moved] += change
        return self._modes[exact][:, wanted] @ amplitudes

    def _first_order(self, basis: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each step moves the rates, and how much of each mode it mixes into the others."""
        # The steps need few digits of their own, and single precision halves the work.
        left = self._inverse[0].astype(np.complex64)
        right = self._modes[0].astype(np.complex64)
        changes = np.tensordot(steps.astype(np.complex64), basis.astype(np.complex64), 1)
        rotated = left @ changes @ right
        gaps = self._rates - self._rates.T
        is_distinct = np.abs(gaps) > _DEGENERATE * np.abs(self._rates).max()
        mixing = rotated * (1 / np.where(is_distinct, gaps, np.inf)).astype(np.complex64)
        return rotated.diagonal(axis1=1, axis2=2), mixing


def _decay(amplitudes: np.ndarray, rates: np.ndarray, times: np.ndarray) -> None:
    """Multiply by exp(rates·times). Most members have the times of the first."""
    other = np.flatnonzero((times != times[0]).any(axis=1))
    of_others = amplitudes[other] * np.exp(_rows(rates, other)[:, :, None] * times[other, None])
    amplitudes *= np.exp(rates[:, :, None] * times[0])
    amplitudes[other] = of_others


def are_nearby(members: np.ndarray) -> bool:
    """Whether all members of a batch are tiny steps from the first."""
    return bool(np.abs(members - members[0]).max() <= _NEARBY * np.abs(members[0]).max())


Elements = tuple[int, ...]

_LOWERING = np.array([[0, 1.0], [0, 0]])
_EXCITED = np.diag([0, 1.0])
_SWITCHING_UP = np.array([[-1.0, 0], [1, 0]])
_SWITCHING_DOWN = np.array([[0, 1.0], [0, -1]])


class Algebra:
    """The elements of the density matrix of a qubit and so many partners.

    Attributes:
        coherence: The elements that add up to the qubit's ρ₀₁, and `population` to its ρ₁₁. The
            first of each has the partners in their ground state.
        order: How many more excitations each element has in its row than in its column.
        qubit_order: The same for the qubit alone.
        mirror: The element with row and column exchanged, which is the conjugate.
        after_pulse: The element with the qubit flipped on both sides.
    """

    def __init__(self, num_partners: int) -> None:
        self._num_sites = 1 + num_partners
        half = 2**num_partners
        size = 2 * half
        rows, columns = np.divmod(np.arange(size**2), size)
        self.coherence = tuple(k * size + k + half for k in range(half))
        self.population = tuple((k + half) * (size + 1) for k in range(half))
        self.order = np.bitwise_count(rows).astype(int) - np.bitwise_count(columns)
        self.qubit_order = rows // half - columns // half
        self.mirror = columns * size + rows
        self.after_pulse = (rows ^ half) * size + (columns ^ half)

    @cached_property
    def pieces(self) -> np.ndarray:
        """The superoperators of the frame, the qubit's two rates, and each partner's three."""
        qubit, *partners = (_on(_LOWERING, k, self._num_sites) for k in range(self._num_sites))
        # A partner's frequency is relative to the qubit's, so the frame turns them all.
        frame = np.sum([site.T @ site for site in (qubit, *partners)], axis=0)
        found = [_commutator(frame), _dissipator(qubit), 2 * _dissipator(qubit.T @ qubit)]
        for partner in partners:
            swap = qubit.T @ partner + partner.T @ qubit
            found += [_commutator(swap), _commutator(partner.T @ partner), _dissipator(partner)]
        return np.array(found)


@cache
def algebra_of(num_partners: int) -> Algebra:
    """The one algebra for that many."""
    return Algebra(num_partners)


@cache
def blocks_between(
    algebra: Algebra, start: Elements, observed: Elements, *, is_pulsed: bool
) -> tuple[Elements, ...]:
    """By their order, the elements through which those at the start reach the observed ones.

    Those of a positive order are left out, as they are the conjugates of others.
    """
    identity = np.eye(len(algebra.order), dtype=bool)
    links = identity | algebra.pieces.any(axis=0)
    if is_pulsed:
        links |= identity[algebra.after_pulse]
    reach = np.linalg.matrix_power(links, len(links))
    sources = [*start, *algebra.mirror[list(start)]]
    is_used = reach[:, sources].any(axis=1) & reach[list(observed)].any(axis=0)
    used = np.flatnonzero(is_used)
    used = np.union1d(used, algebra.mirror[used])
    elements = sorted(used[algebra.order[used] <= 0].tolist(), key=algebra.order.__getitem__)
    return tuple(tuple(block) for _, block in groupby(elements, algebra.order.__getitem__))


@lru_cache(maxsize=16)
def generator_basis(algebra: Algebra, block: Elements, num_systems: int) -> np.ndarray:
    """The matrices whose weighted sum is the generator of a block in all configurations.

    They belong to the `pieces`, to a shift of the qubit alone, and to each system's splitting and
    its rates up and down. The first system is the highest bit of a configuration.
    """
    block_pieces = algebra.pieces[np.ix_(range(len(algebra.pieces)), block, block)]
    shift = np.diag(-1j * algebra.qubit_order[list(block)])
    basis = [np.kron(piece, np.eye(2**num_systems)) for piece in (*block_pieces, shift)]
    for k in range(num_systems):
        basis.append(np.kron(shift, _on(_EXCITED, k, num_systems)))
        for switching in (_SWITCHING_UP, _SWITCHING_DOWN):
            basis.append(np.kron(np.eye(len(block)), _on(switching, k, num_systems)))
    return np.array(basis)


def _on(matrix: np.ndarray, site: int, num_sites: int) -> np.ndarray:
    return reduce(np.kron, [matrix if k == site else np.eye(2) for k in range(num_sites)])


def _commutator(operator: np.ndarray) -> np.ndarray:
    identity = np.eye(len(operator))
    return -1j * (np.kron(operator, identity) - np.kron(identity, operator.T))


def _dissipator(jump: np.ndarray) -> np.ndarray:
    identity = np.eye(len(jump))
    loss = jump.T @ jump / 2
    return np.kron(jump, jump) - np.kron(loss, identity) - np.kron(identity, loss)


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
        selector = 1.0 * np.equal(block, observed[0])
        return (
            np.tensordot(self._weights, basis, 1),
            np.kron(selector, chances),
            np.repeat(selector, len(chances)),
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
        algebra = self.algebra
        weights = self._weights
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
        is_observed = np.array([element in observed for element in elements])
        block_of = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        given = np.array([element in amounts for element in elements])
        stretches = segments(pulses)
        for number, stretch in enumerate(stretches, 1):
            is_read_next = number == len(stretches) and not stretch.flipped[0]
            wanted = is_observed if is_read_next else np.ones(len(elements), dtype=bool)
            evolved = np.zeros_like(state)
            for k, block in enumerate(blocks):
                inside = block_of == k
                if not (given[inside].any() and wanted[inside].any()):
                    continue
                propagator = _propagator(algebra, block, len(self.systems), weights.tobytes())
                masks = (np.repeat(mask[inside], shape[2]) for mask in (given, wanted))
                flat = state[:, given & inside].reshape(len(members), -1, shape[3])
                flat = propagator.apply(flat, stretch.share * times, members, *masks)
                evolved[:, wanted & inside] = flat.reshape(len(members), -1, *shape[2:])
            state = _pulsed(algebra, elements, evolved, stretch)
            given = wanted
        return state[:, is_observed].sum(axis=1)[copies]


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
