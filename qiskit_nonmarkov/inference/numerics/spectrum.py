"""The frequencies that a set of delays can tell apart."""

from dataclasses import dataclass
from typing import Self

import numpy as np

_OVERSAMPLING = 4
_MAX_POINTS = 4000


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

    @classmethod
    def of(cls, times: np.ndarray, stretch: int = 1) -> Self:
        """The grid up to the Nyquist limit of even delays, or well beyond for irregular ones.

        There the limit is two turns per typical step between delays, times `stretch`.
        """
        step = 2 * np.pi / _OVERSAMPLING / np.ptp(times)
        reach = min(int(stretch * 4 * np.pi / np.median(np.diff(times)) / step), _MAX_POINTS)
        trial = step / 4 * np.arange(4 * _OVERSAMPLING, 8 * reach)
        angles = np.outer(trial, times[:200]).astype(np.float32)
        window = np.hypot(np.cos(angles).mean(axis=1), np.sin(angles).mean(axis=1))
        period = np.inf
        if (aliases := np.flatnonzero(window > 0.9)).size:
            period = trial[aliases[0] + window[aliases[0] :][: 2 * _OVERSAMPLING].argmax()]
            reach = int(period / 2 / step) + 1
        frequencies = step * np.arange(-reach, reach + 1)
        return cls(frequencies, np.exp(1j * np.outer(frequencies, times)), period)

    @property
    def aliased(self) -> bool:
        """Whether frequencies outside the grid look exactly like ones inside."""
        return bool(np.isfinite(self.period))

    @property
    def limit(self) -> float:
        """The highest frequency."""
        return self.frequencies[-1]


def peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest local maxima, highest first."""
    padded = np.pad(heights, 1, constant_values=-np.inf)
    found = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return found[np.argsort(-heights[found])[:count]]


def sum_by(index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Complex `values` added up by `index`."""
    return np.bincount(index, values.real) + 1j * np.bincount(index, values.imag)
