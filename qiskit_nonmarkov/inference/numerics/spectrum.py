"""The frequencies that a set of delays can tell apart."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

_OVERSAMPLING = 4
_MAX_POINTS = 4000
# Irregular delays are scanned to this many turns per typical step between them.
_TURNS_PER_STEP = 16
# Delays whose phases agree this well at some frequency are evenly spaced, and alias.
_ALIAS_HEIGHT = 0.9
# A shift, in radians over the sweep, within which all frequencies are equally plausible.
_NEAR = 100.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A grid of angular frequencies, for times that end near 1.

    Attributes:
        phases: exp(iωt), of shape (frequencies, times).
        period: The shift of frequency that evenly spaced delays cannot see; else infinite.
    """

    frequencies: np.ndarray
    phases: np.ndarray
    period: float

    @staticmethod
    def of(times: np.ndarray) -> "Spectrum":
        """The grid up to the Nyquist limit of even delays, or far beyond for irregular ones."""
        return _spectrum(times.tobytes())

    @property
    def aliased(self) -> bool:
        """Whether frequencies outside the grid look exactly like ones inside."""
        return bool(np.isfinite(self.period))

    @property
    def limit(self) -> float:
        """The highest frequency."""
        return self.frequencies[-1]

    @property
    def step(self) -> float:
        """The distance between frequencies."""
        return self.frequencies[1] - self.frequencies[0]

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Σ signal·exp(iωt) at each frequency, for signals with the times along the last axis."""
        return signals.astype(np.complex64) @ self.phases.T

    def doubled_transform(self, signals: np.ndarray) -> np.ndarray:
        """The same at twice each frequency."""
        return signals.astype(np.complex64) @ self._squared_phases.T

    @cached_property
    def _squared_phases(self) -> np.ndarray:
        return self.phases**2


@lru_cache(maxsize=3)
def _spectrum(key: bytes) -> Spectrum:
    times = np.frombuffer(key)
    step = 2 * np.pi / _OVERSAMPLING / np.ptp(times)
    reach = min(int(_TURNS_PER_STEP * 2 * np.pi / np.median(np.diff(times)) / step), _MAX_POINTS)
    trial = step / 4 * np.arange(8 * reach + 8 * _OVERSAMPLING)
    some = np.random.default_rng(0).permutation(times)[:100]
    angles = np.outer(trial, some).astype(np.float32)
    window = np.hypot(np.cos(angles).mean(axis=1), np.sin(angles).mean(axis=1))
    window[: np.argmax(window < 0.5)] = 0
    period = np.inf
    if (aliases := np.flatnonzero(window > _ALIAS_HEIGHT)).size:
        period = trial[aliases[0] + window[aliases[0] :][: 2 * _OVERSAMPLING].argmax()]
        reach = int(period / 2 / step) + 1
    frequencies = step * np.arange(-reach, reach + 1)
    angles = (np.outer(frequencies, times) % (2 * np.pi)).astype(np.float32)
    return Spectrum(frequencies, np.cos(angles) + 1j * np.sin(angles), period)


def distance_cost(shift: np.ndarray | float) -> np.ndarray:
    """What a line must gain for being far from the qubit's, where chance has more to pick from."""
    return 2 * np.log(np.maximum(np.abs(shift) / _NEAR, 1))


def peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest local maxima, highest first."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    found = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return found[np.argsort(-heights[found])[:count]]


def sum_by(index: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
    """Complex `values` added up by `index`."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)
