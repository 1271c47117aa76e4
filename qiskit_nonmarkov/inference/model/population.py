"""Tests of a qubit's relaxation curve that need no noise model.

`single_exponential_test` asks whether the curve is one exponential, as it is in the paper's ZZ
model (equation 48). `SmoothDecay` asks whether the population oscillates, as it does beside a
two-level system, or whether it gains energy from another qubit. Its null hypothesis is any smooth
decay: with a rate that may have a spread, to any floor, and read through any crosstalk.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc, ndtr

from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, Observations
from qiskit_nonmarkov.inference.numerics.binomial import DISTORTION, Cells
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost
from qiskit_nonmarkov.physics.mechanisms.declarations import Line

# The number of Legendre polynomials, from degree 2, that describe a smooth bend.
_SMOOTH_TERMS = 4


def single_exponential_test(cells: Cells, excited: np.ndarray) -> tuple[float, float]:
    """Test whether readings in Z decay as one exponential.

    Two tests are made, each at half the level: one of any scatter, and a more sensitive one of a
    smooth bend. A free asymptote and a free amplitude for each preparation absorb the errors of
    reset and readout.

    Args:
        cells: The readings, with times in units of the sweep.
        excited: The intended initial population of each cell.

    Returns:
        Twice the smaller p-value, which may exceed 1, and the reduced χ² of the exponential.
    """
    groups = np.equal.outer(excited, np.unique(excited))
    scaled_times = 2 * cells.time / cells.time.max() - 1
    bends = np.polynomial.legendre.legvander(scaled_times, _SMOOTH_TERMS + 1)[:, 2:]
    scale = cells.variance**-0.5

    def residuals(log_rate: float, *extra: np.ndarray) -> np.ndarray:
        decay = groups * np.exp(-np.exp(log_rate) * cells.time)[:, None]
        design = np.column_stack([np.ones(len(cells)), decay, *extra]) * scale[:, None]
        return design @ np.linalg.lstsq(design, cells.mean * scale)[0] - cells.mean * scale

    def best_rate() -> float:
        return minimize_scalar(lambda x: np.sum(residuals(x) ** 2), bounds=(-6, 6)).x

    # Weights from the fitted curve do not favour the cells that happened to read few ones.
    scale = np.sqrt(cells.information(cells.mean + residuals(best_rate()) / scale))
    best = best_rate()
    # Unlike the squares, the deviance keeps its level where only a few counts are expected.
    null, bent = (
        np.sum(cells.residuals(cells.mean + residuals(best, *extra) / scale)[0] ** 2)
        for extra in ((), (bends * excited[:, None],))
    )
    gain = max(null - bent, 0)
    freedom = max(len(cells) - 2 - groups.shape[1], 1)
    return 2 * min(chdtrc(freedom, null), chdtrc(_SMOOTH_TERMS, gain)), null / freedom


# The smooth decays among which the nearest is picked: rates in units of the sweep, and their
# relative variances. Its derivatives reach to those in between.
_RATES = np.geomspace(0.02, 60, 150)
_VARIANCES = np.array([1e-3, 0.1, 0.25, 0.5, 1.0, 2.0, 4.0])
# The oscillations that are tried, in radians over the sweep, and their dampings.
_FREQUENCIES = np.arange(2.0, 500.0, 1.5)
_DAMPINGS = np.array([1.0, 4.0, 16.0])
# About this many of those oscillations are independent. The best one's p-value is multiplied by it.
_TRIALS = 300
# A spectator gains energy if the gain is this many standard errors, and this share of an
# excitation.
_CERTAIN_TRANSFER = 5.0
_LEAST_TRANSFER = 0.02


class Share(NamedTuple):
    """A share of an excitation, and its standard error."""

    value: float
    error: float


class SmoothDecay:
    """One qubit's readings in Z, compared with the smooth decay that fits them best.

    The decay is (1 + s²γt)^(−1/s²), which rates with a gamma distribution of mean γ and relative
    deviation s give. The best one is picked from a grid, and all that a small change of it could
    explain is projected out of the data. The tests then look for a pattern in what is left. Idles
    in which the qubit is pulsed are not used.

    Attributes:
        is_measured: Whether there are enough delays. If not, every p-value is 1.
    """

    def __init__(self, observations: Observations, position: int) -> None:
        cells = observations.population
        self._cells = cells = cells.select((cells.position == position) & ~cells.is_pulsed)
        self._prepared = observations.prepared[:, cells.idle]
        self.is_measured = len(np.unique(cells.time[cells.excited > 0])) >= MIN_DELAYS
        if not self.is_measured:
            return
        self._kept, design = self._nearest(np.delete(cells.others, position, axis=0))
        # Weights from the fitted curve do not favour the cells that happened to read few ones.
        rough = cells.variance**-0.5
        fitted = design @ np.linalg.lstsq(design * rough[:, None], cells.mean * rough)[0]
        self._weights = np.sqrt(cells.information(fitted))
        self._basis = orth(design * self._weights[:, None], rcond=1e-6)
        self._residuals = self._unexplained(cells.mean)
        self._freedom = max(len(cells) - self._basis.shape[1], 1)

    @property
    def scatter_p_value(self) -> float:
        """The p-value of any departure from the smooth decay."""
        if not self.is_measured:
            return 1.0
        return float(chdtrc(self._freedom, self._residuals @ self._residuals))

    @property
    def oscillation_p_value(self) -> float:
        """The p-value of an excitation that leaves and comes back, beyond the readings' scatter."""
        return self._oscillation[0]

    @property
    def large_oscillation_p_value(self) -> float:
        """The p-value of an oscillation larger than the usual distortion of a curve could cause."""
        return self._oscillation[2]

    @property
    def oscillation(self) -> Line:
        """The likeliest oscillation, a factor 1 − weight·(1 − a damped cosine) on the decay."""
        return self._oscillation[1]

    @cached_property
    def _oscillation(self) -> tuple[float, Line, float]:
        """The p-value of the best oscillation, its line, and the p-value of a large one."""
        if not self.is_measured:
            return 1.0, Line(0.0, 0.0), 1.0
        times, index = self._cells.distinct_times
        fading = np.exp(-np.outer(_DAMPINGS, times))[:, None]
        dips = fading * np.cos(np.outer(_FREQUENCIES, times)) - 1
        templates = dips.reshape(-1, len(times))[:, index] * self._cells.excited * self._kept
        values, errors = self._shares(templates)
        # Evenly spaced delays fit each alias of a frequency as well. The lowest is the likeliest.
        costs = np.tile(distance_cost(_FREQUENCIES), len(_DAMPINGS))
        best = int(((values / errors).clip(0) ** 2 - costs).argmax())
        damping, frequency = divmod(best, len(_FREQUENCIES))
        # At worst, a distortion of the usual size imitates this much of the template.
        unexplained = self._unexplained(-2 * templates[best])
        imitated = (
            DISTORTION * np.abs(unexplained) @ self._weights / (unexplained @ unexplained + 1e-9)
        )
        any_size, large = (
            min(_TRIALS * float(ndtr((least - values[best]) / errors[best])), 1.0)
            for least in (0.0, imitated)
        )
        return any_size, Line(_FREQUENCIES[frequency], values[best], _DAMPINGS[damping]), large

    def gain_from(self, position: int) -> Share:
        """Return the share of another qubit's excitation that this qubit picks up.

        Only circuits in which the qubit at `position` starts with more excitation tell that.
        """
        if not self.is_measured:
            return Share(0.0, np.inf)
        surplus = (self._prepared[position] - self._cells.excited).clip(0)
        values, errors = self._shares((surplus * self._kept * (self._cells.time > 0))[None])
        return Share(float(values[0]), float(errors[0]))

    def _nearest(self, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Pick the decay of the grid that fits best.

        Args:
            others: The other qubits' shares of ones, of shape (qubits − 1, cells).

        Returns:
            The decay at each cell, and a design matrix of shape (cells, directions). Its columns
            are the offset, the amplitudes, changes of the rate and its spread, and crosstalk.
        """
        cells = self._cells
        decays = np.multiply.outer(_RATES, cells.time)
        variances = _VARIANCES[:, None, None]
        curves = (1 + variances * decays) ** (-1 / variances)
        weights = cells.shots / cells.shots.sum()
        shapes = cells.excited * curves
        shapes = shapes - (shapes @ weights)[..., None]
        fits = (shapes @ (weights * cells.mean)) ** 2 / (shapes**2 @ weights + 1e-12)
        spread, rate = np.unravel_index(fits.argmax(), fits.shape)
        kept = curves[spread, rate]
        slowed = decays[rate] / (1 + _VARIANCES[spread] * decays[rate])
        groups = np.equal.outer(np.unique(cells.excited), cells.excited)
        # The second derivative is the direction of a spread, which cannot be negative.
        orders = (1, 2, 3) if spread else (1,)
        slopes = [cells.excited * kept * slowed**order for order in orders]
        return kept, np.vstack([np.ones(len(cells)), groups * kept, *slopes, others]).T

    def _unexplained(self, means: np.ndarray) -> np.ndarray:
        """Return expectation values in standard errors, minus all that a smooth decay explains."""
        weighted = means * self._weights
        return weighted - weighted @ self._basis @ self._basis.T

    def _shares(self, populations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fit each of several patterns to the residuals, one at a time.

        Args:
            populations: Changes of the excited population, of shape (patterns, cells).

        Returns:
            The amplitude of each pattern, and its error, widened by any scatter that is left.
        """
        templates = self._unexplained(-2 * populations)
        norms = (templates**2).sum(axis=1) + 1e-9
        values = templates @ self._residuals / norms
        left = self._residuals @ self._residuals - values**2 * norms
        return values, np.sqrt(np.maximum(left / self._freedom, 1.0) / norms)


def fed_spectators(decays: list[SmoothDecay]) -> dict[int, Share]:
    """Return the spectators that gain energy while the main qubit has more, with their gain.

    Both `decays` and the result are indexed by position.
    """
    gains = {position: decay.gain_from(0) for position, decay in enumerate(decays[1:], 1)}
    return {
        position: gain
        for position, gain in gains.items()
        if gain.value > max(_CERTAIN_TRANSFER * gain.error, _LEAST_TRANSFER)
    }


def exchange_partners(decays: list[SmoothDecay]) -> dict[int, Share]:
    """Return the spectators that exchange energy with the main qubit: a frequency collision.

    In a survey, a spectator's gain may come from another of its neighbours. So the main qubit must
    also gain in return, by half as much or more within three standard errors.
    """
    partners = {}
    for position, gain in fed_spectators(decays).items():
        returned = decays[0].gain_from(position)
        if returned.value + 3 * returned.error > gain.value / 2:
            partners[position] = gain
    return partners
