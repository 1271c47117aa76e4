"""Sites that exchange energy, shot by shot, in steps that resolve their oscillation.

What is the same in every shot is in one exact propagator. Noise turns the sites between steps, and
a site decays when the norm of a shot has fallen below that shot's random threshold.
"""

from functools import cache

import numpy as np
from scipy.linalg import expm

from qiskit_nonmarkov.simulator.device import Device

# The phase in radians of the fastest oscillation within a step. From 2π on, it would alias.
_OSCILLATION_STEP = 2.5
# The same for noise and decay. The error of a step is the square of this over 24.
_DISTURBANCE_STEP = 0.3


class ExchangeSteps:
    """The idle evolution of a cluster, but for the noise of its other sites, and for heating.

    Attributes:
        is_member: Which of the cluster's sites exchange energy.
        pace: The number of steps a second that the oscillation needs.
    """

    def __init__(self, device: Device, sites: list[int], rates: np.ndarray) -> None:
        """`rates` has each site's relaxation rate in every shot."""
        self.is_member = np.array([bool(device.exchange[site]) for site in sites])
        self._places = np.flatnonzero(self.is_member)
        members = np.array(sites)[self._places]
        self._states = np.arange(2 ** len(sites))
        self._excited = 1.0 * (self._states >> self._places[:, None] & 1)
        self._own_states = (2 ** np.arange(len(members)) @ self._excited).astype(int)
        self._signs = 1 - 2 * self._excited
        self._frequencies = device.frequency[members]
        self._dephasing = device.dephasing[members]
        self._decay = rates[self._places] * (1 - device.thermal[members])[:, None]
        self._usual_decay = self._decay.mean(axis=1)
        swaps = self._swaps(device, sites)
        energies = device.zz_energies(sites) + self._frequencies @ self._excited
        gaps = np.abs(np.subtract.outer(energies, energies))[swaps != 0]
        oscillation = np.hypot(gaps.max(initial=0), 2 * np.abs(swaps).sum(axis=0).max())
        self.pace = max(oscillation / _OSCILLATION_STEP, self._decay.max())
        damping = self._usual_decay @ self._excited / 2
        generator = -1j * swaps - np.diag(1j * energies + damping)
        self._propagator = cache(lambda step: expm(generator * step))

    def advance(
        self, amplitudes: np.ndarray, span: float, phases: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The amplitudes after `span`, in which each site collects these phases by shot."""
        noise = phases[self._places] - span * self._frequencies[:, None]
        count = 1 + int(max(span * self.pace, np.abs(noise).max() / _DISTURBANCE_STEP))
        step = round(span / count, 18)
        exponents = 1j * noise + span * (self._decay - self._usual_decay[:, None]) / 2
        # By the state of these sites alone, which are far fewer than the cluster's.
        shots = amplitudes.shape[1]
        half_turn: np.ndarray = np.ones((1, shots))
        for factor in np.exp(-exponents / (2 * count)):
            half_turn = np.vstack([half_turn, half_turn * factor])
        half_turn = half_turn[self._own_states]
        thresholds = rng.random(shots)
        flips = self._flips(count, step, shots, rng)
        turn = half_turn**2
        amplitudes = np.multiply(amplitudes, half_turn)
        for k in range(count):
            amplitudes = self._propagator(step) @ amplitudes
            amplitudes *= turn if k < count - 1 else half_turn
            for shot, member in flips[k]:
                amplitudes[:, shot] *= self._signs[member]
            jumped = np.flatnonzero(_norms(amplitudes) < thresholds)
            if jumped.size:
                # On average, they decayed in the middle of the step.
                before = self._propagator(-step / 2) @ amplitudes[:, jumped]
                after = self._propagator(step / 2) @ self._decayed(before, jumped, rng)
                amplitudes[:, jumped] = after
                thresholds[jumped] = rng.random(jumped.size)
        return amplitudes * _norms(amplitudes) ** -0.5

    def _flips(
        self, count: int, step: float, shots: int, rng: np.random.Generator
    ) -> list[list[tuple[int, int]]]:
        """White dephasing as flips of the phase: by step, the shot and the site of each."""
        flips: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        for member, rate in enumerate(self._dephasing):
            number = rng.poisson(rate / 2 * step * count * shots)
            for place in rng.integers(count * shots, size=number).tolist():
                flips[place // shots].append((place % shots, member))
        return flips

    def _decayed(
        self, amplitudes: np.ndarray, shots: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The normalised states of these shots, after one of the sites has lost its excitation."""
        populations = self._excited @ np.abs(amplitudes) ** 2
        weights = (self._decay[:, shots] * populations).cumsum(axis=0)
        member = (weights < rng.random(len(shots)) * weights[-1]).sum(axis=0)
        columns = np.arange(len(shots))
        raised = self._states[:, None] | 1 << self._places[member]
        lowered = amplitudes[raised, columns] * (1 - self._excited[member].T)
        return lowered * populations[member, columns] ** -0.5

    def _swaps(self, device: Device, sites: list[int]) -> np.ndarray:
        """The part of the Hamiltonian that moves an excitation."""
        swaps = np.zeros((len(self._states),) * 2)
        for first, site in enumerate(sites):
            for second, partner in enumerate(sites):
                sources = self._states[(self._states >> first & 1) > (self._states >> second & 1)]
                targets = sources ^ (1 << first | 1 << second)
                swaps[targets, sources] = device.exchange[site].get(partner, 0.0)
        return swaps


def _norms(amplitudes: np.ndarray) -> np.ndarray:
    """The squared norm of each shot."""
    parts = np.ascontiguousarray(amplitudes).view(float)
    squares = np.einsum("ij,ij->j", parts, parts)
    return squares[::2] + squares[1::2]
