"""Gaussian frequency noise that changes within a shot, as a sum of many random sine waves."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

# In Hz. 1/f noise above this frequency is drawn here, for each shot independently. Slower noise is
# the wander through a job, which `clock` draws.
FLICKER_CUTOFF = 1.0

# The edges of the frequency bins, in Hz. Each bin gives one sine wave at its geometric centre.
_EDGES = np.geomspace(1e-2, 1e9, 2201)
_FREQUENCIES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
# Phases are drawn exactly at up to this many times. For more, they are interpolated from a uniform
# grid.
_MAX_KNOTS = 128


@dataclass(frozen=True)
class GaussianSpectrum:
    """The sum of Ornstein–Uhlenbeck noise and 1/f noise on one qubit's frequency.

    Attributes:
        width: The standard deviation of the Ornstein–Uhlenbeck noise, in Hz.
        correlation_time: Its correlation time, in seconds.
        flicker: The amplitude A of the one-sided spectrum A²/f, in Hz.
    """

    width: float
    correlation_time: float
    flicker: float

    @classmethod
    def of(cls, width: float, correlation_time: float, flicker: float) -> Self | None:
        """Return the spectrum, or None if nothing changes within a shot.

        Noise with an infinite correlation time is left out, because `Device.slow_noise` holds it.
        """
        width = width if np.isfinite(correlation_time) else 0.0
        return cls(width, correlation_time, flicker) if width or flicker else None

    def phase_covariance(self, times: tuple[float, ...]) -> np.ndarray:
        """Return the covariance matrix, in rad², of the phases collected up to `times` seconds."""
        # Each kind of noise is computed for an amplitude of 1 Hz, so that all qubits share the
        # cached matrices.
        covariance = self.flicker**2 * _unit_covariance(None, times)
        if self.width:
            covariance = covariance + self.width**2 * _unit_covariance(self.correlation_time, times)
        return covariance

    def sample_phases(self, times: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the phases in radians collected up to sorted `times`, of shape (times, shots)."""
        knots = times if len(times) <= _MAX_KNOTS else np.linspace(0, times[-1], _MAX_KNOTS)
        parts = ((self.flicker, None), (self.width, self.correlation_time))
        root = np.hstack([size * _unit_root(time, tuple(knots)) for size, time in parts if size])
        if knots is not times:
            root = np.transpose([np.interp(times, knots, column) for column in root.T])
        return root @ rng.standard_normal((root.shape[1], shots))


@lru_cache(maxsize=1024)
def _unit_covariance(correlation_time: float | None, times: tuple[float, ...]) -> np.ndarray:
    """Return the covariance matrix of the phases at `times`, for noise with an amplitude of 1 Hz.

    The noise is Ornstein–Uhlenbeck, or 1/f if `correlation_time` is None. Each frequency bin gets
    the variance that the spectrum has between its edges.
    """
    if correlation_time is None:
        below = np.log(_EDGES.clip(FLICKER_CUTOFF))
    else:
        below = 2 / np.pi * np.append(0, np.arctan(2 * np.pi * _EDGES[1:] * correlation_time))
    amplitudes = np.sqrt(np.diff(below)) / _FREQUENCIES
    angles = 2 * np.pi * np.outer(times, _FREQUENCIES)
    phases = np.hstack([np.sin(angles), 2 * np.sin(angles / 2) ** 2]) * np.tile(amplitudes, 2)
    return phases @ phases.T


@lru_cache(maxsize=1024)
def _unit_root(correlation_time: float | None, times: tuple[float, ...]) -> np.ndarray:
    """Return the square root of `_unit_covariance`, which turns normal numbers into phases."""
    variances, directions = np.linalg.eigh(_unit_covariance(correlation_time, times))
    # The symmetric root does not depend on the signs that a processor gives the eigenvectors.
    return (directions * np.sqrt(variances.clip(0))) @ directions.T
