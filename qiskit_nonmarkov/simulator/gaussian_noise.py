"""Gaussian frequency noise that changes within a shot, as a sum of many random sine waves."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

# Slower 1/f noise would change little during a job, and counts as part of the detuning.
FLICKER_CUTOFF = 1.0

_EDGES = np.geomspace(1e-2, 1e9, 2201)
_FREQUENCIES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
# Between this many times a phase is drawn exactly; between more it is interpolated.
_MAX_KNOTS = 128


@dataclass(frozen=True)
class GaussianSpectrum:
    """Ornstein–Uhlenbeck noise of a given width, plus noise with the spectrum flicker²/f, in Hz."""

    width: float
    correlation_time: float
    flicker: float

    @classmethod
    def of(cls, width: float, correlation_time: float, flicker: float) -> Self | None:
        """The spectrum, or None if nothing changes within a shot."""
        width = width if np.isfinite(correlation_time) else 0.0
        return cls(width, correlation_time, flicker) if width or flicker else None

    def phase_covariance(self, times: tuple[float, ...]) -> np.ndarray:
        """The covariance of the phases that have built up at `times`."""
        # Each part is worked out for a size of 1, so that the qubits of a chip can share it.
        covariance = self.flicker**2 * _unit_covariance(None, times)
        if self.width:
            covariance = covariance + self.width**2 * _unit_covariance(self.correlation_time, times)
        return covariance

    def sample_phases(self, times: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """The phases at sorted `times`, of shape (times, shots)."""
        knots = times if len(times) <= _MAX_KNOTS else np.linspace(0, times[-1], _MAX_KNOTS)
        parts = ((self.flicker, None), (self.width, self.correlation_time))
        root = np.hstack([size * _unit_root(time, tuple(knots)) for size, time in parts if size])
        if knots is not times:
            root = np.transpose([np.interp(times, knots, column) for column in root.T])
        return root @ rng.standard_normal((root.shape[1], shots))


@lru_cache(maxsize=1024)
def _unit_covariance(correlation_time: float | None, times: tuple[float, ...]) -> np.ndarray:
    """That of Ornstein–Uhlenbeck noise, or without a correlation time of 1/f noise."""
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
    variances, directions = np.linalg.eigh(_unit_covariance(correlation_time, times))
    # The symmetric root does not depend on the signs that a processor gives the eigenvectors.
    return (directions * np.sqrt(variances.clip(0))) @ directions.T
