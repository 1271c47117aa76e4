"""Closed-form coherence of a qubit that is ZZ-coupled to decaying spectators.

The Hamiltonian is H = −ω₀Z₀/2 + Σ J Z₀Z_q/2, and μ₂ = (⟨X⟩ − i⟨Y⟩)/2. Any consistent unit of time
works.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike


@dataclass(frozen=True)
class TwoStateFactor:
    """A two-state system that shifts the main qubit's frequency by ∓J.

    A spectator is one. So is a local beat, which does not decay and has J = 2πν.
    """

    coupling: float
    decay: float = 0.0
    excited: float = 0.5

    def generator(self) -> np.ndarray:
        """The 2×2 generator of the main coherence, resolved by this system's state."""
        return np.array([[-1j * self.coupling, self.decay], [0, 1j * self.coupling - self.decay]])

    def populations(self) -> np.ndarray:
        """The initial populations of the ground and the excited state."""
        return np.array([1 - self.excited, self.excited], dtype=complex)

    def amplitudes(self, times: ArrayLike) -> np.ndarray:
        """The factors (a₀, a₁) on the main coherence when this system ends in 0 or in 1."""
        times = np.asarray(times, dtype=float)
        exponent = (self.decay - 2j * self.coupling) * times
        ground = 1 - self.excited + self.excited * self.decay * times * mean_decay(exponent)
        excited = self.excited * np.exp(-exponent)
        return np.array([ground, excited]) * np.exp(-1j * self.coupling * times)


@dataclass(frozen=True)
class CoherenceModel:
    """The transverse mode ξ₂(t) = exp(λ₂t − σ²t²/2) Π Φ_q(t), with λ₂ = iω₀ − Γ₀.

    A spectator in an equal superposition that never decays gives a cosine:

    >>> model = CoherenceModel(0.0, 0.0, (TwoStateFactor(coupling=2.0),))
    >>> bool(np.isclose(model(0.3), np.cos(0.6)))
    True
    """

    omega_0: float
    transverse_rate: float
    spectators: tuple[TwoStateFactor, ...] = ()
    beat: TwoStateFactor | None = None
    slow_noise: float = 0.0

    @property
    def eigenvalue(self) -> complex:
        """λ₂."""
        return 1j * self.omega_0 - self.transverse_rate

    @property
    def factors(self) -> tuple[TwoStateFactor, ...]:
        """The spectators, then the beat if there is one."""
        return self.spectators if self.beat is None else (*self.spectators, self.beat)

    def __call__(self, times: ArrayLike) -> np.ndarray:
        times = np.asarray(times, dtype=float)
        mode = np.exp(self.eigenvalue * times - (self.slow_noise * times) ** 2 / 2)
        for factor in self.factors:
            mode = mode * factor.amplitudes(times).sum(axis=0)
        return mode


def mean_decay(exponent: np.ndarray) -> np.ndarray:
    """(1 − exp(−z))/z, which is finite at z = 0."""
    small = np.abs(exponent) < 1e-4
    safe = np.where(small, 1, exponent)
    return np.where(small, 1 - exponent / 2 + exponent**2 / 6, (1 - np.exp(-safe)) / safe)


def mean_decay_slope(exponent: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """The derivative of `mean_decay`, given its value."""
    small = np.abs(exponent) < 1e-3
    safe = np.where(small, 1, exponent)
    return np.where(small, exponent / 3 - 0.5 - exponent**2 / 8, (1 - mean) / safe - mean)
