"""The Lindblad evolution of a qubit that exchanges energy with two-level systems (TLS).

Such a "partner" is what the rest of the project calls a defect. Spectators and fluctuators shift
the qubit's detuning from its partners, so their effects do not factorise as in the paper's closed
form, and all are solved together. Start with `Exchange`; the rest of the module serves it.

The words that are used here:

- An *element* is an index into the density matrix of the qubit and its partners, flattened row by
  row. The qubit is the highest bit of a basis state.
- A *configuration* is a joint state of the classical two-state systems, with the first system as
  the highest bit. The state has one number for each element and configuration.
- The *order* of an element is its coherence order: the excitations in its row minus those in its
  column. The Lindbladian conserves it, so between pulses each order is a separate *block*.
- A *member* is one model of a batch.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, reduce
from itertools import groupby

import numpy as np

from qiskit_nonmarkov.physics.sequences import Pulses, Segment, segments
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# If all members of a batch are within this relative distance of the first, they are taken for
# finite-difference steps, and first-order perturbation theory is enough.
_NEARBY = 1e-5
# Perturbation theory fails for eigenvalues closer than this fraction of the largest one, so such
# modes are not mixed.
_DEGENERATE = 1e-6


class Propagator:
    """The propagators exp(G·t) of a batch of generators G = Σ weights·basis.

    Diagonalising is the costly step, and the members of a batch for derivatives differ very little.
    For such a batch only the first generator is diagonalised, and the others follow from
    first-order perturbation theory.

    Args:
        basis: The matrices, of shape (matrices, components, components).
        weights: Their coefficients, of shape (members, matrices).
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
        """Evolve each state for its own time.

        Args:
            states: The initial states, of shape (members, given components, times).
            times: The durations, of shape (members, times), or one row for all members.
            members: The place in the batch of each row of `states`, in rising order.
            given: A mask of the components that `states` holds. The others are zero.
            wanted: A mask of the components to return.

        Returns:
            The final states, of shape (members, wanted components, times).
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
        """Return the first-order changes of the eigenvalues and eigenvectors.

        Args:
            basis: The matrices of the generator.
            steps: The changes of the weights from the first member, of shape (steps, matrices).

        Returns:
            The shifts of the eigenvalues, of shape (steps, modes), and the amount of each mode that
            is mixed into each other mode, of shape (steps, modes, modes).
        """
        # These are small corrections, so single precision is enough, and it halves the work.
        left = self._inverse[0].astype(np.complex64)
        right = self._modes[0].astype(np.complex64)
        changes = np.tensordot(steps.astype(np.complex64), basis.astype(np.complex64), 1)
        rotated = left @ changes @ right
        gaps = self._rates - self._rates.T
        is_distinct = np.abs(gaps) > _DEGENERATE * np.abs(self._rates).max()
        mixing = rotated * (1 / np.where(is_distinct, gaps, np.inf)).astype(np.complex64)
        return rotated.diagonal(axis1=1, axis2=2), mixing


def _decay(amplitudes: np.ndarray, rates: np.ndarray, times: np.ndarray) -> None:
    """Multiply amplitudes of shape (members, modes, times) by exp(rates·times), in place.

    Most members have the same times as the first, and share its exponentials.
    """
    other = np.flatnonzero((times != times[0]).any(axis=1))
    of_others = amplitudes[other] * np.exp(_rows(rates, other)[:, :, None] * times[other, None])
    amplitudes *= np.exp(rates[:, :, None] * times[0])
    amplitudes[other] = of_others


def are_nearby(members: np.ndarray) -> bool:
    """Return whether all rows of `members` are within finite-difference steps of the first."""
    return bool(np.abs(members - members[0]).max() <= _NEARBY * np.abs(members[0]).max())


Elements = tuple[int, ...]

_LOWERING = np.array([[0, 1.0], [0, 0]])
_EXCITED = np.diag([0, 1.0])
_SWITCHING_UP = np.array([[-1.0, 0], [1, 0]])
_SWITCHING_DOWN = np.array([[0, 1.0], [0, -1]])


class Algebra:
    """Index tables and superoperators for the density matrix of a qubit and its partners.

    Attributes:
        coherence: The elements that add up to the qubit's ρ₀₁. The first has all partners in their
            ground state.
        population: The elements that add up to the qubit's ρ₁₁, in the same order.
        order: For each element, the excitations in its row minus those in its column.
        qubit_order: The same difference, counting only the qubit.
        mirror: For each element, the transposed element, which holds the complex conjugate.
        after_pulse: For each element, the element that an X pulse on the qubit swaps it with.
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
        """The superoperators that make up the Lindbladian, of shape (pieces, elements, elements).

        Their coefficients are the qubit's frequency, relaxation rate and dephasing rate, and then
        each partner's coupling, detuning and relaxation rate.
        """
        qubit, *partners = (_on(_LOWERING, k, self._num_sites) for k in range(self._num_sites))
        # A partner's detuning is counted from the qubit, so the qubit's frequency acts on every
        # site.
        frame = np.sum([site.T @ site for site in (qubit, *partners)], axis=0)
        found = [_commutator(frame), _dissipator(qubit), 2 * _dissipator(qubit.T @ qubit)]
        for partner in partners:
            swap = qubit.T @ partner + partner.T @ qubit
            found += [_commutator(swap), _commutator(partner.T @ partner), _dissipator(partner)]
        return np.array(found)


@cache
def algebra_of(num_partners: int) -> Algebra:
    """Return the shared `Algebra` for this number of partners. Other caches use it as a key."""
    return Algebra(num_partners)


@cache
def blocks_between(
    algebra: Algebra, start: Elements, observed: Elements, *, is_pulsed: bool
) -> tuple[Elements, ...]:
    """Return the elements that have to be evolved, in one block for each coherence order.

    An element is needed if it lies on a path from the initial to the observed elements. Elements of
    a positive order are left out, because they are the conjugates of others.

    Args:
        algebra: The tables for the number of partners.
        start: The elements that are not zero at first.
        observed: The elements that are read at the end.
        is_pulsed: Whether the qubit gets pulses, which connect different orders.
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
    """Return the matrices whose weighted sum generates one block in all configurations.

    The coefficients are, in order: those of `Algebra.pieces`, a constant shift of the qubit alone,
    and each two-state system's splitting, rate up and rate down.

    Returns:
        An array of shape (matrices, n, n), where n = len(block)·2**num_systems. The configuration
        is the faster index.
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
    """Embed a 2×2 matrix at one of several sites. Site 0 is the highest bit."""
    return reduce(np.kron, [matrix if k == site else np.eye(2) for k in range(num_sites)])


def _commutator(operator: np.ndarray) -> np.ndarray:
    """Return the superoperator ρ → −i[operator, ρ]."""
    identity = np.eye(len(operator))
    return -1j * (np.kron(operator, identity) - np.kron(identity, operator.T))


def _dissipator(jump: np.ndarray) -> np.ndarray:
    """Return the Lindblad dissipator of a real jump operator (equation 28 of the paper)."""
    identity = np.eye(len(jump))
    loss = jump.T @ jump / 2
    return np.kron(jump, jump) - np.kron(loss, identity) - np.kron(identity, loss)


@dataclass(frozen=True)
class Partner:
    """A two-level system τ that exchanges energy with the qubit σ, and starts in its ground state.

    It adds detuning·τ₊τ₋ + coupling·(σ₊τ₋ + σ₋τ₊) to the Hamiltonian, in the qubit's frame.

    Attributes:
        coupling: The exchange coupling g, as an angular frequency.
        detuning: The partner's angular frequency minus the qubit's.
        rate: The partner's relaxation rate.
    """

    coupling: Value
    detuning: Value
    rate: Value


@dataclass(frozen=True, eq=False)
class Exchange:
    """The joint evolution of a qubit, its partners and the systems that shift its frequency.

    Attributes:
        frequency: The qubit's angular frequency, before the shifts of the `systems`.
        decay: The qubit's relaxation rate γ↓. There is no heating.
        dephasing: The qubit's pure dephasing rate 2γφ.
        partners: The defects.
        systems: The spectators and fluctuators that are solved jointly with the defects.
    """

    frequency: Value
    decay: Value
    dephasing: Value
    partners: tuple[Partner, ...]
    systems: tuple[TwoState, ...]

    @property
    def algebra(self) -> Algebra:
        """The index tables for this number of partners."""
        return algebra_of(len(self.partners))

    def coherence(
        self, start: complex | np.ndarray, times: np.ndarray, pulses: Pulses
    ) -> np.ndarray:
        """Return the qubit's ρ₀₁ after each idle, split by the final state of the `systems`.

        Args:
            start: The initial ρ₀₁.
            times: The durations of the idles, along the last axis.
            pulses: The sequence of the qubit, then of each of the `systems`.

        Returns:
            A complex array of shape (models, final configurations, times).
        """
        observed = self.algebra.coherence
        return self._evolve({observed[0]: start}, observed, times, pulses)

    def population(self, start: Value, times: np.ndarray, pulses: Pulses) -> np.ndarray:
        """Return the qubit's ρ₁₁ from its initial value `start`, in the form of `coherence`."""
        observed = self.algebra.population
        return self._evolve({0: 1 - start, observed[0]: start}, observed, times, pulses).real

    def free_mode(self, observed: Elements) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return a mode function without pulses as a linear system, from which its kernel follows.

        Args:
            observed: `algebra.coherence` for ξ₂, or `algebra.population` for ξ₁.

        Returns:
            The generator G, of shape (models, n, n), the initial state s and the observed vector o.
            The mode function is o·exp(Gt)·s.
        """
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
        """The coefficients of `generator_basis`, of shape (models, matrices)."""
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
        """The initial probability of each configuration, as `configuration_weights` gives it."""
        return configuration_weights([system.population for system in self.systems])

    def _evolve(
        self, start: dict, observed: Elements, times: np.ndarray, pulses: Pulses
    ) -> np.ndarray:
        """Evolve the state from pulse to pulse, and return the sum of the observed elements.

        Args:
            start: The initial value of each element that is not zero.
            observed: The elements to add up at the end.
            times: The durations of the idles, along the last axis.
            pulses: The sequence of the qubit, then of each of the `systems`.

        Returns:
            A complex array of shape (models, final configurations, times).
        """
        algebra = self.algebra
        weights = self._weights
        blocks = blocks_between(algebra, tuple(start), observed, is_pulsed=bool(pulses[0]))
        elements = [element for block in blocks for element in block]
        times = np.atleast_2d(times)
        amounts = {e: np.atleast_2d(start[e])[:, None] for e in elements if e in start}
        # In a batch for derivatives, many members differ only in parameters that do not act here.
        # They get a copy of the first member's result.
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
        intervals = segments(pulses)
        for number, interval in enumerate(intervals, 1):
            is_read_next = number == len(intervals) and not interval.flipped[0]
            wanted = is_observed if is_read_next else np.ones(len(elements), dtype=bool)
            evolved = np.zeros_like(state)
            for k, block in enumerate(blocks):
                inside = block_of == k
                if not (given[inside].any() and wanted[inside].any()):
                    continue
                propagator = _propagator(algebra, block, len(self.systems), weights.tobytes())
                masks = (np.repeat(mask[inside], shape[2]) for mask in (given, wanted))
                flat = state[:, given & inside].reshape(len(members), -1, shape[3])
                flat = propagator.apply(flat, interval.share * times, members, *masks)
                evolved[:, wanted & inside] = flat.reshape(len(members), -1, *shape[2:])
            state = _pulsed(algebra, elements, evolved, interval)
            given = wanted
        return state[:, is_observed].sum(axis=1)[copies]


def configuration_weights(populations: Sequence[Value]) -> np.ndarray:
    """Return the probability of each joint state of independent two-state systems.

    Args:
        populations: Each system's probability of state 1. It may differ by model and by idle.

    Returns:
        An array of shape (models, configurations, times), where the first and last axes may have
        the length 1. The first system is the highest bit of a configuration.
    """
    weights = np.ones((1, 1, 1))
    for population in populations:
        excited = np.atleast_2d(population)
        joined = weights[:, :, None] * np.stack([1 - excited, excited], axis=1)[:, None]
        weights = joined.reshape(len(joined), -1, joined.shape[-1])
    return weights


# One evaluation of a model asks for the same few blocks under each of its pulse sequences.
@lru_cache(maxsize=6)
def _propagator(algebra: Algebra, block: Elements, num_systems: int, weights: bytes) -> Propagator:
    """Return the propagator of a block. The weights come as bytes, so that they can be hashed."""
    basis = generator_basis(algebra, block, num_systems)
    return Propagator(basis, np.frombuffer(weights).reshape(-1, len(basis)))


def _pulsed(
    algebra: Algebra, elements: list[int], state: np.ndarray, interval: Segment
) -> np.ndarray:
    """Apply the pulses that end a segment to a state (members, elements, configurations, times).

    A pulse on a two-state system permutes the configurations. A pulse on the qubit permutes the
    elements, and adds a phase if its axis is not X. Elements of a positive order are not stored, so
    they are taken from their conjugates.
    """
    if any(interval.flipped[1:]):
        mask = sum(1 << k for k, is_flipped in enumerate(interval.flipped[:0:-1]) if is_flipped)
        state = state[:, :, np.arange(state.shape[2]) ^ mask]
    if not interval.flipped[0]:
        return state
    sources = algebra.after_pulse[elements]
    is_mirrored = algebra.order[sources] > 0
    sources = np.where(is_mirrored, algebra.mirror[sources], sources)
    state = state[:, [elements.index(source) for source in sources]]
    state[:, is_mirrored] = state[:, is_mirrored].conj()
    if interval.axis:
        state *= np.exp(2j * interval.axis * algebra.qubit_order[elements])[:, None, None]
    return state


def _distinct(*batches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find the members of a batch that have to be computed.

    Args:
        batches: Arrays whose first axis is the members, or has the length 1.

    Returns:
        The indices of the first member and of all that differ from it in any array, and for every
        member the place of its result among those indices.
    """
    differs = np.zeros(max(map(len, batches)), dtype=bool)
    for batch in batches:
        differs |= (batch != batch[0]).reshape(len(batch), -1).any(axis=1)
    return np.append(0, np.flatnonzero(differs)), np.cumsum(differs) * differs


def _rows(batch: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Select the rows of these members. A single row is shared by all, and is returned as it is."""
    return batch[members] if len(batch) > 1 else batch
