"""The quantum state of a cluster in every shot: a wavefunction, or one qubit's density matrix."""

import numpy as np

from qiskit_nonmarkov.simulator.exchange_steps import ExchangeSteps
from qiskit_nonmarkov.simulator.groups import apply_matrix


class Wavefunctions:
    """Amplitudes of shape (basis states, shots), with relaxation as quantum jumps.

    Bit k of a basis state belongs to site k.
    """

    def __init__(self, populations: np.ndarray, shots: int, rng: np.random.Generator) -> None:
        sites = len(populations)
        excited = rng.random((sites, shots)) < populations[:, None]
        self._rng, self._amplitudes = rng, np.zeros((2**sites, shots), dtype=complex)
        self._amplitudes[(1 << np.arange(sites)) @ excited, np.arange(shots)] = 1

    def apply(self, matrix: np.ndarray, sites: list[int], where: np.ndarray | None) -> None:
        """Apply a gate in every shot, or in those of a mask."""
        after = apply_matrix(matrix, self._amplitudes, sites)
        if where is not None:
            after = np.where(where, after, self._amplitudes)
        self._amplitudes = np.ascontiguousarray(after)

    def depolarize(self, sites: list[int], chance: np.ndarray | float) -> None:
        """With that chance, each of the sites gets a random one of I, X, Y and Z."""
        hit = np.flatnonzero(self._rng.random(self._amplitudes.shape[1]) < chance)
        for halves in map(self._halves, sites):
            flipped, turned = (hit[self._rng.random(len(hit)) < 0.5] for _ in range(2))
            halves[..., flipped] = halves[::-1, ..., flipped]
            halves[1][..., turned] *= -1

    def dephase(self, site: int, chance: float) -> None:
        """With that chance, the site gets a Z."""
        self._halves(site)[1][..., self._rng.random(self._amplitudes.shape[1]) < chance] *= -1

    def turn(self, phases: np.ndarray, variances: np.ndarray, shared: np.ndarray) -> None:
        """Delay each site's excited state by its noisy phase, and each basis state by `shared`."""
        self._amplitudes *= np.exp(-1j * shared)[:, None]
        for site, phase in enumerate(phases):
            if variances[site]:
                phase = phase + np.sqrt(variances[site]) * self._rng.standard_normal(len(phase))
            self._halves(site)[1] *= np.exp(-1j * phase)

    def exchange(self, steps: ExchangeSteps, span: float, phases: np.ndarray) -> None:
        """In place of `turn` and `relax`, where sites exchange energy."""
        self._amplitudes = steps.advance(self._amplitudes, span, phases, self._rng)

    def relax(self, site: int, chance: np.ndarray, thermal: float) -> None:
        """With that `chance`, a site forgets its state, and is then excited with `thermal`."""
        halves, shots = self._halves(site), self._amplitudes.shape[1]
        # Heating is decay with the two states exchanged.
        heated = np.flatnonzero(self._rng.random(shots if thermal else 0) < thermal)
        halves[..., heated] = halves[::-1, ..., heated]
        population = self._population(site)
        jumped = np.flatnonzero(self._rng.random(shots) < chance * population)
        fallen = halves[1][..., jumped] / np.sqrt(population[jumped])
        scale = (1 - chance * population).clip(1e-300) ** -0.5
        halves[0] *= scale
        halves[1] *= scale * np.sqrt(1 - chance)
        halves[0][..., jumped], halves[1][..., jumped] = fallen, 0
        halves[..., heated] = halves[::-1, ..., heated]

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """The outcome in each shot. The state collapses to it, or with `reset` to |0⟩."""
        halves, population = self._halves(site), self._population(site)
        outcome = self._rng.random(len(population)) < population
        scale = np.where(outcome, population, 1 - population) ** -0.5
        halves[0] *= scale * ~outcome
        halves[1] *= scale * outcome
        if reset:
            halves[..., outcome] = halves[::-1, ..., outcome]
        return outcome

    def _halves(self, site: int) -> np.ndarray:
        """A view whose first index is that site's state."""
        shots = self._amplitudes.shape[1]
        return self._amplitudes.reshape(-1, 2, 1 << site, shots).swapaxes(0, 1)

    def _population(self, site: int) -> np.ndarray:
        excited = self._halves(site)[1]
        return (excited.real**2 + excited.imag**2).sum(axis=(0, 1))


class SingleQubit:
    """The same for one qubit, whose density matrix needs no jumps and is several times quicker."""

    def __init__(self, populations: np.ndarray, shots: int, rng: np.random.Generator) -> None:
        self._rng, self._shots = rng, shots
        self._excited, self._coherence = np.array(populations[0]), np.array(0j)

    def apply(self, matrix: np.ndarray, sites: list[int], where: np.ndarray | None) -> None:
        """See `Wavefunctions`."""
        (a, b), (c, d) = matrix.tolist()
        ground, excited, coherence = 1 - self._excited, self._excited, self._coherence
        mixed = c * d.conjugate() * coherence
        self._excited = abs(c) ** 2 * ground + abs(d) ** 2 * excited + 2 * mixed.real
        self._coherence = c.conjugate() * (a * ground + b * np.conj(coherence))
        self._coherence += d.conjugate() * (a * coherence + b * excited)
        if where is not None:
            self._excited = np.where(where, self._excited, excited)
            self._coherence = np.where(where, self._coherence, coherence)

    def depolarize(self, sites: list[int], chance: np.ndarray | float) -> None:
        """See `Wavefunctions`."""
        self._excited = self._excited + chance * (0.5 - self._excited)
        self._coherence = self._coherence * (1 - chance)

    def dephase(self, site: int, chance: float) -> None:
        """See `Wavefunctions`."""
        self._coherence = self._coherence * (1 - 2 * chance)

    def turn(self, phase: np.ndarray, variance: float) -> None:
        """Delay the excited state by a phase in each shot, with white noise of that variance."""
        if self._coherence.any():
            self._coherence = self._coherence * np.exp(1j * phase - variance / 2)

    def relax(self, site: int, chance: np.ndarray, thermal: float) -> None:
        """See `Wavefunctions`."""
        self._excited = self._excited + chance * (thermal - self._excited)
        self._coherence = self._coherence * np.sqrt(1 - chance)

    def measure(self, site: int, *, reset: bool = False) -> np.ndarray:
        """See `Wavefunctions`."""
        outcome = self._rng.random(self._shots) < self._excited
        self._excited, self._coherence = outcome * (0.0 if reset else 1.0), np.array(0j)
        return outcome
