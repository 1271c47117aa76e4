"""The wavefunctions of a cluster that is evolved gate by gate, without a dense propagator.

Between gates, all that acts on the cluster is diagonal: each site's phase, the ZZ of each pair, and
the damping of the shots that do not jump. Touching every amplitude is costly, so these factors are
only added up, and are applied to a site when a gate or measurement needs them.

Quantum jumps are drawn at exact times by thinning. Candidates come at a site's full rate, and each
is accepted with the probability that the site is in the state from which it can jump.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.simulator.cluster_state import Wavefunctions
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event

# The cap on the exponent of a damping factor. Beyond it the population is gone, and would
# underflow.
_LARGEST_DAMPING = 40.0
# The largest relative phase of two exchanging sites within a step, in radians. The error is its
# square over 24.
_EXCHANGE_STEP = 0.4


class WideWavefunctions(Wavefunctions):
    """Wavefunctions whose diagonal evolution is applied lazily, and which are not normalised.

    The methods name a site by its position in the cluster.

    Args:
        device: The device.
        sites: The cluster's sites, by their index in the device.
        rates: Each site's relaxation rate in 1/s, of shape (sites, shots).
        end: The time of the last event in seconds, up to which jumps are drawn.
        rng: The generator for the initial states, jumps, errors and measurements.
    """

    def __init__(
        self,
        device: Device,
        sites: list[int],
        rates: np.ndarray,
        end: float,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(device.preparation_error[sites], rates.shape[1], rng, np.complex64)
        self._now = 0.0
        # By site: when its damping was last applied, the phase that it has collected in each shot,
        # and how much of that phase is already in the amplitudes.
        self._updated = np.zeros(len(sites))
        self._collected = np.zeros(rates.shape)
        self._applied = np.zeros(rates.shape)
        # A pair in |11⟩ lags by the angle offset + shift·time.
        self._shifts = np.array([[2 * device.couplings[a].get(b, 0) for b in sites] for a in sites])
        self._offsets = np.zeros(self._shifts.shape)
        self._excited = np.arange(2 ** len(sites))[:, None] >> np.arange(len(sites)) & 1
        up = rates * device.thermal[sites, None]
        self._damping_rates = rates - 2 * up
        counts = rng.poisson(np.array([rates - up, up]) * end)
        # Each candidate's direction (1 is up), site and shot, in the order of its time.
        self._candidates = rng.permutation(np.argwhere(counts).repeat(counts[counts > 0], axis=0))
        self._candidate_times = np.sort(rng.uniform(0, end, len(self._candidates)))

    def advance(self, time: float, sites: list[int], phases: Sequence[np.ndarray]) -> None:
        """Move the clock forward, and carry out the jumps that happen on the way.

        Args:
            time: The new time, in seconds.
            sites: The sites that the next event acts on.
            phases: For each of these sites, the phase in radians that each shot has collected since
                time zero.
        """
        due = np.arange(*self._candidate_times.searchsorted([self._now, time]))
        if due.size:
            by_shot = due[self._candidates[due, 2].argsort(kind="stable")]
            shots = self._candidates[by_shot, 2]
            place_in_shot = np.arange(len(shots)) - shots.searchsorted(shots)
            for place in range(place_in_shot.max() + 1):
                self._try_jumps(by_shot[place_in_shot == place])
        self._now = time
        self._collected[sites] = phases

    def apply(self, matrix: np.ndarray, sites: list[int], where: np.ndarray | None) -> None:
        """Apply a gate in the shots of the mask `where`, or in all shots if it is None.

        An unconditional diagonal gate on one or two sites only adds to the pending phases.
        """
        is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        if is_diagonal and where is None and len(sites) <= 2:
            self._postpone(np.angle(matrix.diagonal() / matrix[0, 0]), sites)
            return
        for site in sites:
            self._catch_up(site)
        super().apply(matrix.astype(np.complex64), sites, where)

    def randomize(self, sites: list[int], shots: np.ndarray) -> None:
        """Apply a random one of I, X, Y and Z to each site, in the shots with these indices."""
        if shots.size:
            for site in sites:
                self._catch_up(site)
            super().randomize(sites, shots)

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """Measure a site and return each shot's outcome. With `reset`, leave the site in |0⟩.

        The pending damping of every site changes the probabilities, so it is applied first.
        """
        lagging = np.flatnonzero(self._updated < self._now).tolist()
        for other in {site, *lagging}:
            self._catch_up(other)
        self.normalise()
        return super().measure(site, reset=reset)

    def _postpone(self, angles: np.ndarray, sites: list[int]) -> None:
        """Add a diagonal gate to the pending phases, given the angle of each basis state."""
        for k, site in enumerate(sites):
            self._applied[site] += angles[1 << k]
        if len(sites) == 2:
            self._offsets[sites, sites[::-1]] -= angles[3] - angles[2] - angles[1]

    def _catch_up(self, site: int) -> None:
        """Multiply a site's excited amplitudes by its pending phase, ZZ phases and damping."""
        num_sites = len(self._updated)
        damping = self._damping_rates[site] * (self._now - self._updated[site])
        damping = damping.clip(-_LARGEST_DAMPING, _LARGEST_DAMPING)
        phase = self._collected[site] - self._applied[site]
        factor = np.exp(-1j * phase - damping / 2).astype(np.complex64)
        angles = self._offsets[site] + self._shifts[site] * self._now
        for other in np.flatnonzero(angles).tolist():
            turn = np.exp([0, -1j * angles[other]]).astype(np.complex64)
            factor = factor * turn.reshape(2, *[1] * (other + 1))
        tensor = self._amplitudes.reshape(*[2] * num_sites, -1)
        excited_half = np.split(tensor, 2, axis=num_sites - 1 - site)[1]
        excited_half *= factor
        self._applied[site] = self._collected[site]
        self._updated[site] = self._now
        self._offsets[site] = self._offsets[:, site] = -self._shifts[site] * self._now
        if np.abs(damping).max() > 1:
            self.normalise()

    def _try_jumps(self, candidates: np.ndarray) -> None:
        """Accept or reject the candidate jumps with these indices, at most one in each shot."""
        is_up, sites, shots = self._candidates[candidates].T
        times = self._candidate_times[candidates]
        amplitudes = self._amplitudes[:, shots]
        damping = self._damping_rates[:, shots] * (times - self._updated[:, None])
        weights = np.exp(-self._excited @ damping.clip(-_LARGEST_DAMPING, _LARGEST_DAMPING))
        weights *= np.abs(amplitudes) ** 2
        can_jump = self._excited[:, sites] != is_up
        chances = (weights * can_jump).sum(axis=0) / weights.sum(axis=0)
        taken = self._rng.random(len(shots)) < chances
        # A site that decays has shifted its neighbours until now, so that pending ZZ phase is
        # applied. A site that is excited has not, so the phase is cancelled in advance.
        angles = self._offsets[sites] + self._shifts[sites] * times[:, None]
        angles *= 1 - 2 * is_up[:, None]
        before = (amplitudes * can_jump)[:, taken] * np.exp(-1j * self._excited @ angles[taken].T)
        flipped = np.arange(len(before))[:, None] ^ 1 << sites[taken]
        after = np.take_along_axis(before, flipped, axis=0)
        self._amplitudes[:, shots[taken]] = after / np.linalg.norm(after, axis=0)


def exchange_gates(device: Device, sites: list[int], events: list[Event]) -> Iterator[Event]:
    """Yield partial swaps that approximate the cluster's exchange couplings (Trotter steps).

    Each interval between the events of an exchanging pair is cut into equal steps, with a gate in
    the middle of each. The steps resolve the fastest relative precession that the pair can have.
    """
    end = events[-1].time
    for first in sites:
        for second, coupling in device.exchange[first].items():
            if first > second:
                continue
            pair = [first, second]
            shifts = [abs(2 * J) for site in pair for J in device.couplings[site].values()]
            beats = device.at_its_fastest.beat[pair]
            noise = beats + device.line_amplitude[pair] + 3 * device.slow_noise[pair]
            fastest = np.ptp(device.frequency[pair]) + 2 * coupling + sum(shifts) + noise.sum()
            times = {event.time for event in events if {first, second}.intersection(event.qubits)}
            for start, stop in pairwise(sorted({0.0, end, *times})):
                count = 1 + int((stop - start) * fastest / _EXCHANGE_STEP)
                step = (stop - start) / count
                swap = _partial_swap(coupling * step)
                for k in range(count):
                    yield Event(start + (k + 0.5) * step, (first, second), "gate", swap)


def _partial_swap(angle: float) -> np.ndarray:
    """Return exp(−i·angle·(σ₊τ₋ + σ₋τ₊)) as a 4×4 matrix."""
    matrix = np.eye(4, dtype=complex)
    matrix[[1, 2], [1, 2]] = np.cos(angle)
    matrix[[1, 2], [2, 1]] = -1j * np.sin(angle)
    return matrix
