"""Exact outcome probabilities of a small group of qubits, from its density matrix.

`DensityMatrixRun` applies a group's events in order. Between events, the state evolves by
`IdleEvolution` if all couplings are ZZ, and by the slower `ExchangeEvolution` otherwise.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import lru_cache, partial, reduce
from itertools import product

import numpy as np
from scipy import sparse
from scipy.linalg import expm
from scipy.sparse.csgraph import connected_components

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.simulator.clock import Shots
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.groups import apply_matrix


class IdleEvolution:
    """The exact idle channel of sites with ZZ coupling, relaxation and dephasing.

    This solves equation 44 of the paper, with heating and with ZZ between any two sites. Take an
    element ρ[a, b]. A site on which a and b differ carries a coherence, which only precesses and
    decays. A site on which they agree carries a population, which can switch, and which shifts the
    coherences of its neighbours while it is excited. The populations do not feel each other, so the
    Lindbladian is a sum of commuting 2×2 blocks. Each is exponentiated numerically.

    Args:
        device: The device. Its other sites rest in the ground state.
        qubits: The sites. Bit k of a matrix index belongs to ``qubits[k]``.

    Attributes:
        excited: 1 where a site is excited in a basis state, of shape (sites, states).
        order: +1 or −1 where an element is a coherence of a site, and 0 where it is a population.
            The shape is (sites, states, states).
    """

    def __init__(self, device: Device, qubits: tuple[int, ...]) -> None:
        chosen = list(qubits)
        self.excited = np.arange(2 ** len(qubits)) >> np.arange(len(qubits))[:, None] & 1
        self.order = (self.excited[:, :, None] - self.excited[:, None, :]).astype(np.int8)
        coherent = self.order != 0
        both_excited = (self.excited[:, :, None] & self.excited[:, None, :]).astype(bool)
        shifts = 2 * np.array([[device.couplings[a].get(b, 0.0) for b in qubits] for a in qubits])
        energies = device.frequency[chosen] @ self.excited + np.einsum(
            "ia,ij,ja->a", self.excited, shifts / 2, self.excited
        )
        damping = (device.relaxation / 2 + device.dephasing)[chosen]
        self._rates = -1j * np.subtract.outer(energies, energies) - np.tensordot(
            damping, coherent, 1
        )
        self._blocks = []
        for k, qubit in enumerate(qubits):
            rows, columns = np.nonzero(both_excited[k])
            shift = shifts[k] @ self.order[:, rows, columns]
            self._rates[rows, columns] += 1j * shift
            distinct, which = np.unique(shift, return_inverse=True)
            generators = np.zeros((len(distinct), 2, 2), dtype=complex)
            up = device.relaxation[qubit] * device.thermal[qubit]
            down = device.relaxation[qubit] - up
            generators += [[-up, down], [up, -down]]
            generators[:, 1, 1] -= 1j * distinct
            lowered = rows ^ 1 << k, columns ^ 1 << k
            self._blocks.append(((rows, columns), lowered, generators, which))

    def apply(self, state: np.ndarray, duration: float, offsets: np.ndarray) -> np.ndarray:
        """Return the density matrix after `duration` seconds.

        `offsets` is added to the sites' frequencies, and has one value in rad/s for each site.
        """
        energies = offsets @ self.excited
        state = state * np.exp(
            duration * (self._rates - 1j * np.subtract.outer(energies, energies))
        )
        for upper, lower, generators, which in self._blocks:
            propagators = expm(generators * duration)[which]
            before = np.array([state[lower], state[upper]])
            state[lower], state[upper] = np.einsum("nij,jn->in", propagators, before)
        return state


# The largest group that is solved exactly if any of its sites exchange energy.
MAX_SITES = 8

_LOWERING = np.array([[0, 1.0], [0, 0]])


class ExchangeEvolution:
    """The exact idle channel of sites of which some exchange energy.

    The Lindbladian falls into blocks that do not mix. A block is diagonalised only when a state
    first occupies it.

    Args:
        device: The device.
        sites: The sites. Bit k of a matrix index belongs to ``sites[k]``.
        offsets: What is added to each site's frequency, in rad/s.
    """

    def __init__(self, device: Device, sites: tuple[int, ...], offsets: tuple[float, ...]) -> None:
        self._generator = _lindbladian(device, sites, offsets)
        self._block_of = connected_components(abs(self._generator), directed=False)[1]
        self._solved: dict[int, tuple[np.ndarray, ...]] = {}

    def apply(self, state: np.ndarray, duration: float) -> np.ndarray:
        """Return the density matrix after `duration` seconds."""
        flat = state.flatten()
        for block in np.unique(self._block_of[flat != 0]).tolist():
            if block not in self._solved:
                members = np.flatnonzero(self._block_of == block)
                rates, modes = np.linalg.eig(self._generator[members][:, members].toarray())
                self._solved[block] = members, rates, modes, np.linalg.inv(modes)
            members, rates, modes, inverse = self._solved[block]
            flat[members] = modes @ (np.exp(rates * duration) * (inverse @ flat[members]))
        return flat.reshape(state.shape)


def _lindbladian(
    device: Device, sites: tuple[int, ...], offsets: tuple[float, ...]
) -> sparse.csr_array:
    """Return the sparse Lindbladian in 1/s, for a density matrix that is flattened row by row.

    It is equation 44 of the paper, with heating and exchange couplings added.
    """
    lower = {
        site: reduce(
            sparse.kron,
            [
                sparse.csr_array(_LOWERING) if s == site else sparse.eye_array(2)
                for s in sites[::-1]
            ],
        ).tocsr()
        for site in sites
    }
    number = {site: matrix.T @ matrix for site, matrix in lower.items()}
    identity = sparse.eye_array(2 ** len(sites))
    hamiltonian = 0 * identity
    jumps = []
    for site, offset in zip(sites, offsets, strict=True):
        hamiltonian += (device.frequency[site] + offset) * number[site]
        for other in sites:
            hamiltonian += device.couplings[site].get(other, 0) * number[site] @ number[other]
            hamiltonian += device.exchange[site].get(other, 0) * lower[site].T @ lower[other]
        up = device.relaxation[site] * device.thermal[site]
        jumps += [
            np.sqrt(device.relaxation[site] - up) * lower[site],
            np.sqrt(up) * lower[site].T,
            np.sqrt(2 * device.dephasing[site]) * number[site],
        ]
    drift = -1j * hamiltonian - sum(jump.T @ jump for jump in jumps) / 2
    generator = sparse.kron(drift, identity) + sparse.kron(identity, drift.conj())
    generator = (generator + sum(sparse.kron(jump, jump) for jump in jumps)).tocsr()
    generator.eliminate_zeros()
    return generator


# The largest group that is solved exactly if it has only ZZ couplings. Fluctuators count too.
MAX_QUBITS = 9
# The limit on the number of branches times the number of elements of the density matrix.
_MAX_WORK = 2**24

_idle_evolution = lru_cache(maxsize=16)(IdleEvolution)
_exchange_evolution = lru_cache(maxsize=4)(ExchangeEvolution)
_PROJECTORS = np.diag([1.0, 0]), np.diag([0, 1.0])
_PHASE_FLIP = np.diag([1.0, -1])


class DensityMatrixRun:
    """The exact simulation of one independent group of qubits. It computes nothing until asked.

    The result is a sum over branches: one density matrix for each value of the noise that is
    constant within a shot, and for each record of mid-circuit measurements.

    Args:
        events: The group's events, in order of time.
        device: The device.

    Attributes:
        measurements: The group's measurements, in order of time.
        branches: An upper bound on the number of branches.
    """

    def __init__(self, events: list[Event], device: Device) -> None:
        self._device = device
        self._sites = device.with_hidden({qubit for event in events for qubit in event.qubits})
        self.measurements = [event for event in events if event.kind == "measure"]
        self._events, self._final = _split_final_measurements(events)
        self._duration = events[-1].time
        self._exchanges = any(device.exchange[site] for site in self._sites)
        # Frequency noise can be averaged analytically if it acts on a single interval of coherence.
        # Sites with more than one need an explicit sum over the values of the noise.
        self._remixed = [site for site in self._sites if self._is_remixed(site)]
        self.branches = math.prod(map(len, self._offsets(device.at_its_fastest)))
        self.branches *= math.prod(map(device.num_steady_rates, self._sites))
        self.branches <<= len(self.measurements) - len(self._final)

    @property
    def obstacle(self) -> str | None:
        """The message that says why the group has no exact solution, or None if it has one."""
        size = len(self._sites)
        limit = MAX_SITES if self._exchanges else MAX_QUBITS
        if size > limit or self.branches * max(4**size, 2**11) > _MAX_WORK:
            branches = f" in {self.branches} branches of noise and measurement"
            return (
                f"The circuit is too wide for exact probabilities: it joins {size} qubits, "
                f"fluctuators and defects{branches * (self.branches > 1)}, and the limit is "
                f"{limit}. Sample the circuit with run()."
            )
        device = self._device
        if any(map(device.follows_the_clock, self._sites)):
            return (
                "A rate that wanders through a job has no distribution outside one. "
                "Sample the circuit with run()."
            )
        if any(device.spectra[site] or device.line_amplitude[site] for site in self._remixed):
            return (
                "Noise that changes within a shot has no exact solution on a qubit with a defect "
                "or with more than two rotations. Sample the circuit with run()."
            )
        return None

    def probabilities(self) -> np.ndarray:
        """Return the distribution of the outcomes. Bit k of its index is ``measurements[k]``.

        Readout errors are included only for the measurements that an `if` depends on.

        Raises:
            InputError: If there is an `obstacle`.
        """
        if self.obstacle:
            raise InputError(self.obstacle)
        total = np.zeros(2 ** len(self.measurements))
        for device, share in self._device.with_steady_rates(self._sites):
            for choice in product(*self._offsets(device)):
                offsets, weights = np.array(choice).T
                total += share * weights.prod() * self._distribution(device, offsets)
        return total.clip(0) / total.clip(0).sum()

    def sample(self, shots: Shots) -> np.ndarray:
        """Draw outcomes from `probabilities`, as Booleans of shape (measurements, shots)."""
        outcomes = shots.rng.choice(2 ** len(self.measurements), len(shots), p=self.probabilities())
        return (outcomes >> np.arange(len(self.measurements))[:, None] & 1).astype(bool)

    def _offsets(self, device: Device) -> list[list[tuple[float, float]]]:
        """Return each site's frequency offsets to sum over, as (offset in rad/s, weight)."""
        return [
            device.static_offsets(site, self._duration) if site in self._remixed else [(0.0, 1.0)]
            for site in self._sites
        ]

    def _is_remixed(self, site: int) -> bool:
        """Return whether a site's frequency noise has to be summed over value by value.

        A Ramsey or echo sequence mixes populations with coherences twice, so the noise gives one
        phase, whose average is known. That fails with a third mixing gate, or with an exchange.
        """
        mixing = {event.time for event in self._events if site in event.qubits and event.mixes}
        return len(mixing) > 2 or bool(self._device.exchange[site])

    def _distribution(self, device: Device, offsets: np.ndarray) -> np.ndarray:
        """Evolve through all events, and return the distribution for one value of the noise.

        Args:
            device: One of the devices of `Device.with_steady_rates`.
            offsets: What is added to each site's frequency, in rad/s.
        """
        idle = _idle_evolution(device, self._sites)
        wait: Callable[[np.ndarray, float], np.ndarray] = partial(idle.apply, offsets=offsets)
        if self._exchanges:
            wait = _exchange_evolution(device, self._sites, tuple(offsets)).apply
        bit_of = {event: bit for bit, event in enumerate(self.measurements)}
        initial = [self._device.initial_state(site) for site in reversed(self._sites)]
        branches = {0: reduce(np.kron, initial)}
        now = 0.0
        # For each site, when its coherence last began to build up, and its π pulses since.
        flips = [[0.0] for _ in self._sites]
        last_mixing = {q: event for event in self._events if event.mixes for q in event.qubits}
        for event in [*self._events, None]:
            if (time := self._duration if event is None else event.time) > now:
                branches = {record: wait(state, time - now) for record, state in branches.items()}
                now = time
            if event is None:
                break
            positions = [self._sites.index(qubit) for qubit in event.qubits]
            for k in () if event.keeps_z else positions:
                flips[k].append(now)
                if not event.flips_z:
                    factor = self._noise_factors(device, self._sites[k], flips[k])[idle.order[k]]
                    branches = {r: s * factor for r, s in branches.items()}
                    flips[k] = [now]
            branches = _apply_event(branches, event, positions, bit_of)
            for k, qubit in zip(positions, event.qubits, strict=True):
                if last_mixing.get(qubit) is event and not self._device.exchange[qubit]:
                    # No later gate can turn this coherence into a population, and dropping it
                    # leaves fewer blocks to evolve.
                    branches = {r: s * (idle.order[k] == 0) for r, s in branches.items()}
        final = np.zeros(idle.excited.shape[1], dtype=int)
        for event in self._final:
            final |= idle.excited[self._sites.index(event.qubits[0])] << bit_of[event]
        size = 2 ** len(self.measurements)
        return np.sum(
            [np.bincount(final | r, state.diagonal().real, size) for r, state in branches.items()],
            axis=0,
        )

    def _noise_factors(self, device: Device, site: int, times: list[float]) -> np.ndarray:
        """Return the factors by which frequency noise multiplies the elements of a site.

        Args:
            device: The device, with steady rates.
            site: The site. If its noise is summed over explicitly, all factors are 1.
            times: The start of an interval of coherence, its π pulses and its end, in seconds.

        Returns:
            The factors for the values 0, +1 and −1 of `IdleEvolution.order`, which indexes them.
        """
        if site in self._remixed:
            return np.ones(3)
        signs = (-1.0) ** np.arange(len(times) - 1)[::-1]
        weights = np.append(0, signs) - np.append(signs, 0)
        average = device.noise_average(site, np.array(times), weights)
        return np.array([1, np.conj(average), average])


def _split_final_measurements(events: list[Event]) -> tuple[list[Event], list[Event]]:
    """Return the events that have to be applied, and apart from them the final measurements.

    A final measurement is read off the diagonal, whereas an earlier one doubles the branches.
    """
    earlier, final = [], []
    used_later: set[int] = set()
    for event in reversed(events):
        at_end = event.time == events[-1].time and event.qubits[0] not in used_later
        if event.kind == "measure" and at_end and not event.is_decisive:
            final.append(event)
        else:
            used_later.update(event.qubits)
            earlier.append(event)
    return earlier[::-1], final


def _apply_event(
    branches: dict[int, np.ndarray], event: Event, positions: list[int], bit_of: dict[Event, int]
) -> dict[int, np.ndarray]:
    """Apply one event to every branch, and return the new branches.

    Args:
        branches: Unnormalised density matrices, by the record of the measurements so far.
        event: The gate, measurement or reset.
        positions: The bits of a matrix index that belong to the event's qubits.
        bit_of: For each measurement, its bit in a record.
    """
    after: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(()))
    for record, state in branches.items():
        readings = {source: record >> bit & 1 for source, bit in bit_of.items()}
        if event.condition and not event.condition.holds(readings.__getitem__):
            after[record] = state
            continue
        for outcome, part in _outcomes(event, state, positions):
            key = record | outcome << bit_of.get(event, 0)
            after[key] = after[key] + part
    return after


def _outcomes(
    event: Event, state: np.ndarray, positions: list[int]
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield (recorded bit, unnormalised state) for each outcome of an event.

    A gate or a reset has one outcome, with the bit 0. A measurement that an `if` depends on gets
    its readout error here, so that the `if` sees the same bit as the counts.
    """
    if event.kind == "measure":
        errors = event.misreading if event.is_decisive else (0.0, 0.0)
        for outcome, error in enumerate(errors):
            part = _sandwiched(_PROJECTORS[outcome], state, positions)
            yield outcome, (1 - error) * part
            yield 1 - outcome, error * part
    elif event.kind == "reset":
        yield 0, _reset(state, positions[0])
    else:
        state = _sandwiched(event.matrix, state, positions)
        if event.dephasing:
            state = state + event.dephasing * (_sandwiched(_PHASE_FLIP, state, positions) - state)
        mixed = state
        for position in positions if event.depolarizing else ():
            ground = _reset(mixed, position)
            mixed = (ground + _sandwiched(_LOWERING.T, ground, [position])) / 2
        yield 0, state + event.depolarizing * (mixed - state)


def _reset(state: np.ndarray, position: int) -> np.ndarray:
    kept, lowered = (
        _sandwiched(operator, state, [position]) for operator in (_PROJECTORS[0], _LOWERING)
    )
    return kept + lowered


def _sandwiched(matrix: np.ndarray, state: np.ndarray, positions: list[int]) -> np.ndarray:
    """Return M·ρ·M† for a Hermitian ρ, where the matrix M acts on the bits at `positions`."""
    return apply_matrix(matrix, apply_matrix(matrix, state, positions).conj().T, positions)
