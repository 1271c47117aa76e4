"""The wavefunctions of a cluster that is too wide for one propagator.

Between gates, all that acts on it is diagonal: each site's phase, the ZZ of each pair, and the
damping of the shots that do not jump. These factors are only added up, and are applied when a gate
needs them. Jumps are drawn at exact times by thinning: candidates come at a site's full rate, and
each is taken with the chance that the site can jump.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.simulator.cluster_state import Wavefunctions
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event

# A population that is damped by more than e to minus this is gone, and would underflow.
_LARGEST_DAMPING = 40.0
# The phase in radians between two exchanging sites within a step. The error is its square over 24.
_EXCHANGE_STEP = 0.4


class WideWavefunctions(Wavefunctions):
    """Amplitudes that lag behind the clock by a diagonal factor, and are not normalised."""

    def __init__(
        self,
        device: Device,
        sites: list[int],
        rates: np.ndarray,
        end: float,
        rng: np.random.Generator,
    ) -> None:
        """`rates` has each site's relaxation rate in every shot, and `end` is in seconds."""
        super().__init__(device.preparation_error[sites], rates.shape[1], rng, np.complex64)
        self._now = 0.0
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
        """Go on to a time by which those sites have collected these phases, in all."""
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
        """Apply a gate in every shot, or in those of a mask."""
        is_diagonal = np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal())
        if is_diagonal and where is None and len(sites) <= 2:
            self._postpone(np.angle(matrix.diagonal() / matrix[0, 0]), sites)
            return
        for site in sites:
            self._catch_up(site)
        super().apply(matrix.astype(np.complex64), sites, where)

    def randomize(self, sites: list[int], shots: np.ndarray) -> None:
        """In these shots, each of the sites gets a random one of I, X, Y and Z."""
        if shots.size:
            for site in sites:
                self._catch_up(site)
            super().randomize(sites, shots)

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """The outcome in each shot. The state collapses to it, or with `reset` to |0⟩."""
        lagging = np.flatnonzero(self._updated < self._now).tolist()
        for other in {site, *lagging}:
            self._catch_up(other)
        self.normalise()
        return super().measure(site, reset=reset)

    def _postpone(self, angles: np.ndarray, sites: list[int]) -> None:
        """Add a diagonal gate, given by the angles of its basis states, to what is owed."""
        for k, site in enumerate(sites):
            self._applied[site] += angles[1 << k]
        if len(sites) == 2:
            self._offsets[sites, sites[::-1]] -= angles[3] - angles[2] - angles[1]

    def _catch_up(self, site: int) -> None:
        """Apply all that is owed to a site's excited state."""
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
        """Take or leave one candidate in each of several shots."""
        is_up, sites, shots = self._candidates[candidates].T
        times = self._candidate_times[candidates]
        amplitudes = self._amplitudes[:, shots]
        damping = self._damping_rates[:, shots] * (times - self._updated[:, None])
        weights = np.exp(-self._excited @ damping.clip(-_LARGEST_DAMPING, _LARGEST_DAMPING))
        weights *= np.abs(amplitudes) ** 2
        can_jump = self._excited[:, sites] != is_up
        chances = (weights * can_jump).sum(axis=0) / weights.sum(axis=0)
        taken = self._rng.random(len(shots)) < chances
        # A site that falls has turned its neighbours until now, and one that rises only will.
        angles = self._offsets[sites] + self._shifts[sites] * times[:, None]
        angles *= 1 - 2 * is_up[:, None]
        before = (amplitudes * can_jump)[:, taken] * np.exp(-1j * self._excited @ angles[taken].T)
        flipped = np.arange(len(before))[:, None] ^ 1 << sites[taken]
        after = np.take_along_axis(before, flipped, axis=0)
        self._amplitudes[:, shots[taken]] = after / np.linalg.norm(after, axis=0)


def exchange_gates(device: Device, sites: list[int], events: list[Event]) -> Iterator[Event]:
    """Each exchange as many small gates, each in the middle of a step between two events."""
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
    matrix = np.eye(4, dtype=complex)
    matrix[[1, 2], [1, 2]] = np.cos(angle)
    matrix[[1, 2], [2, 1]] = -1j * np.sin(angle)
    return matrix
