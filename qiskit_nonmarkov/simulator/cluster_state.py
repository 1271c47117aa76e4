"""The quantum state of a cluster in every shot: a wavefunction, or one qubit's density matrix.

A cluster is a set of coherent sites that gates or couplings join. The methods of a state name a
site by its position in the cluster, and not by its index in the device. `ExchangeSteps` evolves a
small cluster with a defect or a collision by the quantum jump method.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import expm

from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.groups import apply_matrix

# The largest phase of the fastest oscillation within a step, in radians. From 2π on, it would
# alias.
_OSCILLATION_STEP = 2.5
# The largest phase that noise gives an exchanging site within a step. The error is its square over
# 24.
_NOISE_STEP = 0.4
# A shot can jump only once in a step, so the qubits' total rate times the step stays below this.
_RELAXATION_STEP = 0.1


class ExchangeSteps:
    """The quantum jump evolution of an idle cluster in which sites exchange energy.

    All that is the same in every shot is in one exact, non-Hermitian propagator. The noise of each
    shot is diagonal, and is applied between steps of that propagator. A shot jumps when its squared
    norm falls below a random threshold.

    Args:
        device: The device.
        sites: The cluster's sites. Bit k of a basis state belongs to ``sites[k]``.
        rates: Each site's relaxation rate in 1/s, of shape (sites, shots).

    Attributes:
        pace: The number of steps per second. Strong noise makes `advance` take more.
    """

    def __init__(self, device: Device, sites: list[int], rates: np.ndarray) -> None:
        self._states = np.arange(2 ** len(sites))
        excited = self._states >> np.arange(len(sites))[:, None] & 1
        self._signs = 1.0 - 2 * excited
        self._exchanges = np.array([bool(device.exchange[site]) for site in sites])
        self._frequencies = device.frequency[sites]
        self._dephasing = device.dephasing[sites]
        # The jumps are each site's decay, then each one's heating.
        thermal = device.thermal[sites, None]
        self._can_jump = np.vstack([excited, 1.0 - excited])
        self._rates = np.vstack([rates * (1 - thermal), rates * thermal])
        usual = self._rates.mean(axis=1)
        down, up = np.split(self._rates - usual[:, None], 2)
        self._excess_rates = down - up
        self._common_excess = up.sum(axis=0)

        swaps = self._swaps(device, sites)
        energies = device.zz_energies(sites) + self._frequencies @ excited
        generator = -1j * swaps - np.diag(1j * energies + usual @ self._can_jump / 2)
        self._propagator: Callable[[float], np.ndarray] = cache(lambda step: expm(generator * step))
        gap = np.abs(np.subtract.outer(energies, energies))[swaps != 0].max(initial=0)
        qubits = [site for site in sites if site < device.num_qubits]
        fastest = device.at_its_fastest.relaxation
        self.pace = max(
            np.hypot(gap, 2 * swaps.sum(axis=0).max()) / _OSCILLATION_STEP,
            (fastest[qubits] + device.dephasing[qubits]).sum() / _RELAXATION_STEP,
            usual.max(),
            device.largest_shift(sites),
        )

    def advance(
        self, start: np.ndarray, span: float, phases: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Evolve the wavefunctions through an idle.

        Args:
            start: The normalised amplitudes, of shape (basis states, shots).
            span: The duration, in seconds.
            phases: The phase that each site collects from its frequency and noise during `span`, in
                radians, of shape (sites, shots).
            rng: The generator for jumps and phase flips.

        Returns:
            The normalised amplitudes at the end.
        """
        shots = start.shape[1]
        noise = phases - span * self._frequencies[:, None]
        count = 1 + int(max(span * self.pace, np.abs(noise[self._exchanges]).max() / _NOISE_STEP))
        step = round(span / count, 18)
        half_turn = self._turn(noise / count / 2, step / 2)
        turn = half_turn**2
        thresholds = rng.random(size=(shots,))
        amplitudes = start * half_turn
        for k, (flipped, sites) in enumerate(self._flips(count, step, shots, rng), 1):
            amplitudes = self._propagator(step) @ amplitudes
            amplitudes *= turn if k < count else half_turn
            amplitudes[:, flipped] *= self._signs[sites].T
            jumped = np.flatnonzero(_norms(amplitudes) < thresholds)
            if jumped.size:
                # On average, they jumped in the middle of the step.
                before = self._propagator(-step / 2) @ amplitudes[:, jumped]
                after = self._jumped(before, jumped, rng)
                amplitudes[:, jumped] = self._propagator(step / 2) @ after
                thresholds[jumped] = rng.random(jumped.size)
        return amplitudes * _norms(amplitudes) ** -0.5

    def _turn(self, noise: np.ndarray, duration: float) -> np.ndarray:
        """Return the diagonal factor by which each shot departs from the common propagator.

        Args:
            noise: Each site's extra phase in radians, of shape (sites, shots).
            duration: The seconds for which each shot's excess relaxation rate acts.

        Returns:
            The factors, of shape (basis states, shots).
        """
        factors = np.empty((len(self._states), noise.shape[1]), dtype=complex)
        factors[0] = np.exp(-duration * self._common_excess / 2)
        for site, factor in enumerate(np.exp(-1j * noise - duration * self._excess_rates / 2)):
            np.multiply(factors[: 1 << site], factor, out=factors[1 << site : 2 << site])
        return factors

    def _flips(
        self, count: int, step: float, shots: int, rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Draw white dephasing as random Z gates, for `count` steps of `step` seconds.

        Returns:
            For each step, an array of shape (2, flips) with the shot and the site of each flip.
        """
        numbers = rng.poisson(self._dephasing / 2 * step * count * shots)
        sites = np.repeat(np.arange(len(numbers)), numbers)
        places = rng.integers(count * shots, size=len(sites))
        order = places.argsort()
        seams = np.searchsorted(places[order], shots * np.arange(1, count))
        return np.split(np.array([places % shots, sites])[:, order], seams, axis=1)

    def _jumped(
        self, amplitudes: np.ndarray, shots: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Apply one decay or excitation to each of these shots, and return the normalised states.

        Each jump is chosen in proportion to its rate times the population that can make it.
        """
        populations = self._can_jump @ np.abs(amplitudes) ** 2
        weights = (self._rates[:, shots] * populations).cumsum(axis=0)
        jump = (weights < rng.random(len(shots)) * weights[-1]).sum(axis=0)
        columns = np.arange(len(shots))
        sources = self._states[:, None] ^ 1 << jump % len(self._signs)
        flipped = amplitudes[sources, columns] * (1 - self._can_jump[jump].T)
        return flipped * populations[jump, columns] ** -0.5

    def _swaps(self, device: Device, sites: list[int]) -> np.ndarray:
        """Return the exchange Hamiltonian Σ g·(σ₊τ₋ + σ₋τ₊) as a matrix, in rad/s."""
        swaps = np.zeros((len(self._states),) * 2)
        for first, site in enumerate(sites):
            for second, partner in enumerate(sites):
                sources = self._states[(self._states >> first & 1) > (self._states >> second & 1)]
                targets = sources ^ (1 << first | 1 << second)
                swaps[targets, sources] = device.exchange[site].get(partner, 0.0)
        return swaps


def _norms(amplitudes: np.ndarray) -> np.ndarray:
    """Return the squared norm of each shot, for amplitudes of shape (basis states, shots)."""
    parts = np.ascontiguousarray(amplitudes).view(amplitudes.real.dtype)
    squares = np.einsum("ij,ij->j", parts, parts)
    return squares[::2] + squares[1::2]


class Wavefunctions:
    """One wavefunction for each shot, as amplitudes of shape (basis states, shots).

    Bit k of a basis state belongs to site k. Each shot starts in a random basis state.

    Args:
        populations: Each site's probability of starting excited.
        shots: The number of shots.
        rng: The generator for the initial states, the errors and the measurements.
        dtype: The complex type of the amplitudes.
    """

    def __init__(
        self, populations: np.ndarray, shots: int, rng: np.random.Generator, dtype: type = complex
    ) -> None:
        sites = len(populations)
        excited = rng.random((sites, shots)) < populations[:, None]
        self._rng = rng
        self._amplitudes = np.zeros((2**sites, shots), dtype=dtype)
        self._amplitudes[(1 << np.arange(sites)) @ excited, np.arange(shots)] = 1

    def apply(self, matrix: np.ndarray, sites: list[int], where: np.ndarray | None) -> None:
        """Apply a gate in the shots of the mask `where`, or in all shots if it is None."""
        after = apply_matrix(matrix, self._amplitudes, sites)
        if where is not None:
            after = np.where(where, after, self._amplitudes)
        self._amplitudes = np.ascontiguousarray(after)

    def depolarize(self, sites: list[int], chance: np.ndarray | float) -> None:
        """Depolarize the sites fully with the probability `chance`, which may differ by shot."""
        self.randomize(sites, np.flatnonzero(self._rng.random(self._amplitudes.shape[1]) < chance))

    def randomize(self, sites: list[int], shots: np.ndarray) -> None:
        """Apply a random one of I, X, Y and Z to each site, in the shots with these indices."""
        for halves in map(self._halves, sites):
            flipped, turned = (shots[self._rng.random(len(shots)) < 0.5] for _ in range(2))
            halves[..., flipped] = halves[::-1, ..., flipped]
            halves[1][..., turned] *= -1

    def dephase(self, site: int, chance: float) -> None:
        """Apply Z to a site with the probability `chance`."""
        self._halves(site)[1][..., self._rng.random(self._amplitudes.shape[1]) < chance] *= -1

    def normalise(self) -> None:
        self._amplitudes *= _norms(self._amplitudes) ** -0.5

    def exchange(self, steps: ExchangeSteps, span: float, phases: np.ndarray) -> None:
        """Idle for `span` seconds. `ExchangeSteps.advance` describes the arguments."""
        self._amplitudes = steps.advance(self._amplitudes, span, phases, self._rng)

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """Measure a site and return each shot's outcome. With `reset`, leave the site in |0⟩."""
        halves = self._halves(site)
        population = self._population(site).astype(float).clip(max=1)
        outcome = self._rng.random(len(population)) < population
        scale = np.where(outcome, population, 1 - population) ** -0.5
        halves[0] *= scale * ~outcome
        halves[1] *= scale * outcome
        if reset:
            halves[..., outcome] = halves[::-1, ..., outcome]
        return outcome

    def _halves(self, site: int) -> np.ndarray:
        """Return a writable view of the amplitudes whose first index is the site's state."""
        shots = self._amplitudes.shape[1]
        return self._amplitudes.reshape(-1, 2, 1 << site, shots).swapaxes(0, 1)

    def _population(self, site: int) -> np.ndarray:
        excited = self._halves(site)[1]
        return (excited.real**2 + excited.imag**2).sum(axis=(0, 1))


class SingleQubit:
    """One qubit's density matrix in each shot, held as ρ₁₁ and ρ₀₁.

    It needs no quantum jumps, so it is much quicker than `Wavefunctions`. It has the same methods
    for gates and measurements, and ignores their arguments `site` and `sites`.
    """

    def __init__(self, populations: np.ndarray, shots: int, rng: np.random.Generator) -> None:
        self._rng, self._shots = rng, shots
        self._excited = np.array(populations[0])
        self._coherence = np.array(0j)

    def apply(self, matrix: np.ndarray, sites: list[int], where: np.ndarray | None) -> None:
        """Apply a gate in the shots of the mask `where`, or in all shots if it is None."""
        (a, b), (c, d) = matrix.tolist()
        ground = 1 - self._excited
        excited = self._excited
        coherence = self._coherence
        mixed = c * d.conjugate() * coherence
        self._excited = abs(c) ** 2 * ground + abs(d) ** 2 * excited + 2 * mixed.real
        self._coherence = c.conjugate() * (a * ground + b * np.conj(coherence))
        self._coherence += d.conjugate() * (a * coherence + b * excited)
        if where is not None:
            self._excited = np.where(where, self._excited, excited)
            self._coherence = np.where(where, self._coherence, coherence)

    def depolarize(self, sites: list[int], chance: np.ndarray | float) -> None:
        """Shrink the Bloch vector by the factor 1 − `chance`."""
        self._excited = self._excited + chance * (0.5 - self._excited)
        self._coherence = self._coherence * (1 - chance)

    def dephase(self, site: int, chance: float) -> None:
        """Apply the channel that flips the phase with the probability `chance`."""
        self._coherence = self._coherence * (1 - 2 * chance)

    def turn(self, phase: np.ndarray, variance: float) -> None:
        """Precess by each shot's `phase` in radians, and average over white phase noise.

        Args:
            phase: The phase by which |1⟩ falls behind |0⟩, of shape (shots,).
            variance: The variance of the white noise's phase, in rad².
        """
        if self._coherence.any():
            self._coherence = self._coherence * np.exp(1j * phase - variance / 2)

    def relax(self, chance: np.ndarray, thermal: float) -> None:
        """Relax towards the excited population `thermal`, where `chance` is 1 − exp(−t/T1)."""
        self._excited = self._excited + chance * (thermal - self._excited)
        self._coherence = self._coherence * np.sqrt(1 - chance)

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """Measure the qubit and return each shot's outcome. With `reset`, leave it in |0⟩."""
        outcome = self._rng.random(self._shots) < self._excited
        self._excited = outcome * (0.0 if reset else 1.0)
        self._coherence = np.array(0j)
        return outcome
