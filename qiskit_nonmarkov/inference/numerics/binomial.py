"""Two-outcome counts: their likelihood as least squares, and the test of a fit to them."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.special import chdtrc, xlogy

# Hardware never follows a model to the last shot; a misfit has to be large as well as significant.
# Large is twice the shot noise, or, where that noise is high, a hundredth of the signal's power.
_MISFIT_CHISQ = 2.0
_MISFIT_SHARE = 0.01
_MISFIT_P_VALUE = 1e-3
# A fit that leaves this share of the signal's power has missed one of its main features.
_GROSS_SHARE = 0.05
# The number of rare outcomes, times two, below which an expectation counts as being at ±1.
_EDGE = 0.1

# Real curves miss any simple model by a percent or two. A feature that a smooth distortion of this
# size could cause is no evidence of anything. It is in units of the expectation value, whose range
# is 2, and so stands for 1.5% in a probability.
DISTORTION = 0.03

Evaluation = tuple[np.ndarray, np.ndarray]


class Goodness(NamedTuple):
    """Reduced χ², its p-value, and the share of the signal's power that is left unexplained."""

    chisq: float
    p_value: float
    unexplained: float

    @property
    def misfit(self) -> bool:
        """Whether the model fails to describe the data."""
        is_large = self.chisq > _MISFIT_CHISQ or self.unexplained > _MISFIT_SHARE
        return is_large and self.p_value < _MISFIT_P_VALUE

    @property
    def gross_misfit(self) -> bool:
        """Whether it fails by more than wider errors would allow for."""
        return self.misfit and self.unexplained > _GROSS_SHARE

    @property
    def dispersion(self) -> float:
        """The factor on variances: the reduced χ² where it significantly exceeds 1."""
        return max(self.chisq, 1.0) if self.p_value < 0.01 else 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Shots and how many of them read 1, by delay. Subclasses add arrays along the last axis."""

    time: np.ndarray
    shots: np.ndarray
    ones: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    def select(self, mask: np.ndarray) -> Self:
        """The cells where `mask` is true."""
        return replace(self, **{f.name: getattr(self, f.name)[..., mask] for f in fields(self)})

    @cached_property
    def distinct_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times, and each cell's place among them."""
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def mean(self) -> np.ndarray:
        """The measured expectation value."""
        return 1 - 2 * self.ones / self.shots

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of `mean`."""
        return smoothed_variance(self.mean, self.shots)

    def residuals(self, expectation: np.ndarray) -> Evaluation:
        """Signed roots of the deviance, and their derivatives by the expectation.

        Least squares on these is maximum likelihood, which stays unbiased in cells with few counts.
        """
        # An expectation at or beyond ±1 is bent back smoothly, so that a fit can find its way in.
        room = 1 - np.abs(expectation)
        edge = _EDGE / self.shots.clip(1)
        squeeze = edge / (2 * edge - np.minimum(room, edge))
        model = np.copysign(
            1 - np.where(room < edge, edge * squeeze, room).clip(1e-15), expectation
        )
        deviance = 2 * xlogy(self.ones, (1 - self.mean) / (1 - model))
        deviance += 2 * xlogy(self.shots - self.ones, (1 + self.mean) / (1 + model))
        gap = model - self.mean
        information = self.shots / (1 - model**2)
        residual = np.sign(gap) * np.sqrt(deviance.clip(0))
        close = np.abs(residual) < 1e-3
        slope = np.where(close, np.sqrt(information), gap * information / (residual + close))
        return residual, slope * squeeze**2

    def information(self, expectation: np.ndarray) -> np.ndarray:
        """The Fisher information on each expectation, finite where the outcome is certain."""
        return self.shots / np.maximum(1 - expectation**2, np.minimum(2 / self.shots, 0.1))

    def goodness(self, expectation: np.ndarray, num_parameters: float) -> Goodness:
        """Pearson's test, softened in cells so nearly certain that one count would decide it."""
        freedom = len(self) - num_parameters
        if freedom < 1:
            return Goodness(np.nan, 1.0, 0.0)
        expectation = expectation.clip(-1, 1)
        variance = self.shots * (1 - expectation**2) / 4
        squares = (self.shots * (self.mean - expectation) / 2) ** 2
        expected = max((variance / (variance + 0.2)).sum(), 1.0) * freedom / len(self)
        chisq = float((squares / (variance + 0.2)).sum() / expected)
        signal = self.shots @ (expectation - np.average(expectation, weights=self.shots)) ** 2
        unexplained = (chisq - 1) * freedom / max(signal, 1.0)
        return Goodness(chisq, float(chdtrc(freedom, chisq * freedom)), unexplained)


def smoothed_variance(mean: np.ndarray, shots: np.ndarray) -> np.ndarray:
    """The variance of a ±1 average with two shots of each kind added, so that it is never zero."""
    return (1 - (mean * shots / (shots + 4)) ** 2) / shots
