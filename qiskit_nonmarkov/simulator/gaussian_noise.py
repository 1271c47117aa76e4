"""Gaussian frequency noise that changes within a shot, as a sum of many random sine waves."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

# Slower 1/f noise would change little during a job, and counts as part of the detuning.
FLICKER_CUTOFF = 1.0

_EDGES = np.geomspace(1e-2, 1e9, 4401)
_FREQUENCIES = np.sqrt(_EDGES[1:] * _EDGES[:-1])
# Between this many times a phase is drawn exactly; between more it is interpolated.
_MAX_KNOTS = 128


@dataclass(frozen=True)
class NoiseSpectrum:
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
        return _phase_covariance(self, times)

    def sample_phases(self, times: np.ndarray, shots: int, rng: np.random.Generator) -> np.ndarray:
        """The phases at sorted `times`, of shape (times, shots)."""
        knots = times if len(times) <= _MAX_KNOTS else np.linspace(0, times[-1], _MAX_KNOTS)
        variances, directions = np.linalg.eigh(self.phase_covariance(tuple(knots)))
        # The symmetric root does not depend on the signs that a processor gives the eigenvectors.
        root = (directions * np.sqrt(variances.clip(0))) @ directions.T
        if knots is not times:
            root = np.transpose([np.interp(times, knots, column) for column in root.T])
        return root @ rng.standard_normal((len(knots), shots))


@lru_cache(maxsize=1024)
def _phase_covariance(spectrum: NoiseSpectrum, times: tuple[float, ...]) -> np.ndarray:
    below = spectrum.flicker**2 * np.log(_EDGES.clip(FLICKER_CUTOFF))
    if spectrum.width:
        lorentzian = np.arctan(2 * np.pi * _EDGES * spectrum.correlation_time)
        below += spectrum.width**2 * 2 / np.pi * np.append(0, lorentzian[1:])
    amplitudes = np.sqrt(np.diff(below)) / _FREQUENCIES
    phases = amplitudes * np.expm1(2j * np.pi * np.outer(times, _FREQUENCIES))
    return (phases @ phases.conj().T).real
