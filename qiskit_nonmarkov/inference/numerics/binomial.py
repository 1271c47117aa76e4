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
# An expectation within _EDGE/shots of ±1 is bent back, where the deviance would diverge. There the
# model expects fewer than _EDGE/2 of the rare outcome.
_EDGE = 0.1

# Real curves miss any simple model by a percent or two. A feature that a smooth distortion of this
# size could cause is no evidence of anything. It is in units of the expectation value, whose range
# is 2, and so stands for 1.5% in a probability.
DISTORTION = 0.03

# Values, such as residuals, and their derivatives.
Evaluation = tuple[np.ndarray, np.ndarray]


class Goodness(NamedTuple):
    """The test of a fit against shot noise.

    Attributes:
        chisq: The reduced χ².
        p_value: The chance of so large a χ² from shot noise alone.
        unexplained: The χ² beyond shot noise, as a share of the power of the fitted signal.
    """

    chisq: float
    p_value: float
    unexplained: float

    @property
    def misfit(self) -> bool:
        """Whether the model misses the data by an amount that is both significant and large."""
        is_large = self.chisq > _MISFIT_CHISQ or self.unexplained > _MISFIT_SHARE
        return is_large and self.p_value < _MISFIT_P_VALUE

    @property
    def gross_misfit(self) -> bool:
        """Whether the model misses a main feature of the data, which wider errors cannot cover."""
        return self.misfit and self.unexplained > _GROSS_SHARE

    @property
    def dispersion(self) -> float:
        """The factor on variances: the reduced χ² if it significantly exceeds 1, or else 1."""
        return max(self.chisq, 1.0) if self.p_value < 0.01 else 1.0


@dataclass(frozen=True, eq=False)
class Cells:
    """Binomial counts. A cell is a set of shots that all have the same chance of reading 1.

    Every field has the cells along its last axis, also in subclasses.

    Attributes:
        time: The delay of each cell, in units of the sweep.
        shots: The number of shots. It may be fractional if the counts come from expectation values.
        ones: How many of the shots read 1.
    """

    time: np.ndarray
    shots: np.ndarray
    ones: np.ndarray

    def __len__(self) -> int:
        return len(self.time)

    def select(self, mask: np.ndarray) -> Self:
        """Return the cells that a boolean mask or an array of indices picks."""
        return replace(self, **{f.name: getattr(self, f.name)[..., mask] for f in fields(self)})

    @cached_property
    def distinct_times(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct times in ascending order, and the index of each cell's time among them."""
        return np.unique(self.time, return_inverse=True)

    @cached_property
    def mean(self) -> np.ndarray:
        """The measured expectation value, which is +1 if all shots read 0."""
        return 1 - 2 * self.ones / self.shots

    @cached_property
    def variance(self) -> np.ndarray:
        """The variance of `mean`."""
        return smoothed_variance(self.mean, self.shots)

    def residuals(self, expectation: np.ndarray) -> Evaluation:
        """Return the deviance residuals of a model, and their derivatives by its expectation.

        With k ones in n shots, and the model's probability p of a 1, a cell's deviance is

            D = 2·[k·ln(k / np) + (n − k)·ln((n − k) / (n − np))].

        The residual is ±√D, with the sign of model minus data. Least squares on these is maximum
        likelihood, which stays unbiased in cells with few counts.

        Args:
            expectation: The model's expectation value 1 − 2p, of shape (cells,).

        Returns:
            The residuals and their derivatives, each of shape (cells,).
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
        """Return each cell's Fisher information shots/(1 − expectation²), kept finite at ±1."""
        return self.shots / np.maximum(1 - expectation**2, np.minimum(2 / self.shots, 0.1))

    def goodness(self, expectation: np.ndarray, num_parameters: float) -> Goodness:
        """Test a model against the counts with Pearson's χ².

        Where an outcome is nearly certain, a single count would decide the test. So 0.2 is added to
        the variance of each count, and χ² is divided by what it should then be on average.

        Args:
            expectation: The model's expectation values, of shape (cells,).
            num_parameters: How many parameters were fitted to these cells.

        Returns:
            The test. Without a degree of freedom, χ² is NaN and the p-value is 1.
        """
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
    """Return the variance of a mean of ±1 outcomes.

    Two shots of each outcome are added to the mean first, so that the variance is never zero.
    """
    return (1 - (mean * shots / (shots + 4)) ** 2) / shots
