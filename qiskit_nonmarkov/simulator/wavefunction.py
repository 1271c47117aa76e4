"""The pure states of a few sites, one for each shot, with relaxation as quantum jumps."""

import numpy as np

from qiskit_nonmarkov.simulator.timeline import apply_matrix


class Wavefunctions:
    """Amplitudes of shape (basis states, shots). Bit k of a basis state belongs to site k."""

    def __init__(self, excited: np.ndarray, rng: np.random.Generator) -> None:
        sites, shots = excited.shape
        self._rng, self._amplitudes = rng, np.zeros((2**sites, shots), dtype=complex)
        self._amplitudes[(1 << np.arange(sites)) @ excited, np.arange(shots)] = 1

    def apply(self, matrix: np.ndarray, sites: list[int]) -> None:
        """Apply the same gate in every shot."""
        self._amplitudes = np.ascontiguousarray(apply_matrix(matrix, self._amplitudes, sites))

    def turn(self, phases: np.ndarray, shared: np.ndarray) -> None:
        """Delay each site's excited state by its `phases`, and each basis state by `shared`."""
        self._amplitudes *= np.exp(-1j * shared)[:, None]
        for site, phase in enumerate(phases):
            self._halves(site)[1] *= np.exp(-1j * phase)

    def relax(self, site: int, chance: float, thermal: float) -> None:
        """With that `chance`, a site forgets its state, and is then excited with `thermal`."""
        halves, shots = self._halves(site), self._amplitudes.shape[1]
        # Heating is decay with the two states exchanged.
        heated = np.flatnonzero(self._rng.random(shots) < thermal) if thermal else []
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
