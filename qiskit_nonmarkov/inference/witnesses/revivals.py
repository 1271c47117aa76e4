"""Rises of a noisy distance: whether there are any, and how much they add up to.

`rise_test` gives the p-value of backflow, and `summed_rises` the BLP (Breuer–Laine–Piilo) measure.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import ndtr

from qiskit_nonmarkov.results.estimate import SIGNIFICANCE, bounded_p_value

# The number of flat curves that are simulated for the null hypothesis.
_NULL_DRAWS = 1999
# A sweep of more than twice this many delays is averaged over windows of several delays.
_MAX_WINDOWS = 60
# The number of splits of the data into two independent copies.
_SPLITS = 200
# A curve has turned once it has come back by this many standard errors.
_TURN = 3.0


@dataclass(frozen=True, eq=False)
class Distance:
    """The length of a measured vector against delay.

    For the vector (v₁ − v₂)/2 of two Bloch vectors, it is their trace distance. Each length has the
    shape (..., delays).

    Attributes:
        vector: The measured components, of shape (..., delays, 3).
        variance: The shot-noise variance of each component, in the same shape.
    """

    vector: np.ndarray
    variance: np.ndarray

    @property
    def raw(self) -> np.ndarray:
        """The length as measured, which noise biases upward."""
        return np.linalg.norm(self.vector, axis=-1)

    @property
    def squared(self) -> np.ndarray:
        """An unbiased estimate of the squared length."""
        return (self.vector**2 - self.variance).sum(axis=-1)

    @property
    def corrected(self) -> np.ndarray:
        """The length without the bias of shot noise: the root of `squared`, or 0."""
        return np.sqrt(self.squared.clip(0))

    @property
    def error(self) -> np.ndarray:
        """The standard error of the length.

        It is the noise along the vector, and the mean over all directions if the vector is near
        zero.
        """
        weights = self.vector**2 + self.variance
        return np.sqrt((weights * self.variance).sum(axis=-1) / weights.sum(axis=-1))

    def smoothed(self) -> tuple[np.ndarray, np.ndarray]:
        """Return a single curve's corrected length and its standard error.

        A dense sweep is averaged over neighbouring delays, and any other is left as it is.
        """
        width = _least_width(len(self.vector)) | 1
        squared, variance = (
            uniform_filter1d(v, width, mode="nearest") for v in (self.squared, self.error**2)
        )
        return np.sqrt(squared.clip(0)), np.sqrt(variance / width)

    def split(self, noise: np.ndarray) -> tuple[Self, Self]:
        """Return two copies with independent errors, each with twice the variance.

        `noise` is drawn like the data's shot noise. One copy adds it, and the other subtracts it.
        """
        twice = 2 * self.variance
        return type(self)(self.vector + noise, twice), type(self)(self.vector - noise, twice)


class RiseTest(NamedTuple):
    """The outcome of `rise_test`.

    Attributes:
        p_value: The p-value of the hypothesis that no curve ever rises.
        revivals: For each curve, in the order given, the indices (valley, peak) of the delays of
            its significant rises.
    """

    p_value: float
    revivals: list[list[tuple[int, int]]]


def rise_test(groups: list[list[Distance]], rng: np.random.Generator) -> RiseTest:
    """Test that no curve ever rises.

    The statistic is the largest z-score of a later window's mean over an earlier window's, over all
    widths, all curves and each group's average. A falling curve can only lower it, so flat curves
    are the worst case of the null hypothesis. The p-value is how often simulated flat curves with
    the same shot noise reach it. If none does, Bonferroni's bound may give a lower one.

    Args:
        groups: Curves of shape (delays, 3). The curves of one group share their delays.
        rng: The source of the simulated noise.
    """
    observed = -np.inf
    null = np.full(_NULL_DRAWS, -np.inf)
    contrasts = 0
    scores = []
    for group in groups:
        values = np.array([c.raw for c in group])
        errors = np.array([c.error for c in group])
        noise = errors[..., None] * rng.standard_normal((*errors.shape, _NULL_DRAWS))
        # The data ride along as the first draw.
        curves = np.concatenate([values[..., None], noise], axis=-1).astype(np.float32)
        tested = list(zip(curves, errors**2, strict=True))
        if len(group) > 1:
            tested.append((curves.sum(axis=0), (errors**2).sum(axis=0)))
        found = [_window_scores(curve, variance) for curve, variance in tested]
        for maxima, pairs in found:
            observed = max(observed, maxima[0])
            null = np.maximum(null, maxima[1:])
            contrasts += len(pairs)
        joint = found[-1][1]
        scores += [(single, joint, c) for (_, single), c in zip(found, group, strict=False)]
    exceedances = np.count_nonzero(null >= observed)
    p_value = (1 + exceedances) / (1 + _NULL_DRAWS)
    if not exceedances:
        p_value = min(p_value, contrasts * ndtr(-float(observed)))
    critical = np.quantile(null, 1 - SIGNIFICANCE, method="higher")
    # The group's average may show a rise that each curve only hints at, but not one that it lacks.
    revivals = [
        _revivals(
            single[(single[:, 0] > critical) | ((joint[:, 0] > critical) & (single[:, 0] > _TURN))],
            curve,
        )
        for single, joint, curve in scores
    ]
    return RiseTest(bounded_p_value(p_value), revivals)


def summed_rises(
    curves: Distance, rng: np.random.Generator, noise: np.ndarray | None = None
) -> tuple[float, float, int]:
    """Return the largest sum of rises among several curves, without the bias of shot noise.

    Picking the curve and its turning points on the data that are then summed would count noise as
    backflow. So the data are split into two independent copies: one picks, and the other is summed.
    The result is the mean over many such splits.

    Args:
        curves: The distances, of shape (curves, delays, 3).
        rng: The source of the noise that splits the data.
        noise: Draws of the data's noise, of shape (draws, curves, delays, 3). They are needed if
            the curves do not have independent errors.

    Returns:
        The sum, its standard error, and the index of the curve that was picked most often.
    """
    if noise is None:
        noise = np.sqrt(curves.variance) * rng.standard_normal((_SPLITS, *curves.vector.shape))
    picking, summing = curves.split(noise)
    weights = _turning_points(picking.raw, picking.error)
    best = (weights * picking.raw).sum(axis=-1).argmax(axis=1)
    splits = np.arange(len(noise))
    weights = weights[splits, best]
    value = (weights * summing.corrected[splits, best]).sum(axis=-1).mean()
    variance = (weights**2 * curves.error[best] ** 2).sum(axis=-1).mean()
    # With no rise at all, the error is that of the one rise that could have been missed.
    floor = 2 * np.median(curves.error) ** 2
    return (
        max(float(value), 0.0),
        float(np.sqrt(max(variance, floor))),
        int(np.bincount(best).argmax()),
    )


def _window_scores(curves: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Compare each window of delays with every later window of the same width.

    The widths double from `_least_width` on, and the windows of one width overlap by about half.

    Args:
        curves: The data and then the simulated curves, of shape (delays, draws).
        variance: The variance at each delay, of shape (delays,).

    Returns:
        Each draw's largest z-score, of shape (draws,), and all comparisons on the data as rows of
        (z-score, start of the earlier window, start of the later window, width).
    """
    sums = np.vstack([np.zeros_like(curves[:1]), curves.cumsum(axis=0)])
    variances = np.append(0, variance.cumsum())
    maxima = np.full(curves.shape[1], -np.inf)
    pairs = []
    width = _least_width(len(curves))
    while 2 * width <= len(curves):
        starts = np.arange(0, len(curves) - width + 1, (width + 1) // 2)
        totals = sums[starts + width] - sums[starts]
        spreads = variances[starts + width] - variances[starts]
        for k, start in enumerate(starts[starts + width <= starts[-1]]):
            later = slice(np.searchsorted(starts, start + width), None)
            z = (totals[later] - totals[k]) / np.sqrt(spreads[later] + spreads[k], dtype="f")[
                :, None
            ]
            maxima = np.maximum(maxima, z.max(axis=0))
            pairs.append(np.column_stack(np.broadcast_arrays(z[:, 0], start, starts[later], width)))
        width *= 2
    return maxima, np.vstack(pairs)


def _least_width(num_delays: int) -> int:
    """Return the narrowest window, in delays. It is 1 for sweeps of up to 120 delays."""
    return 1 + (num_delays - 1) // (2 * _MAX_WINDOWS)


def _revivals(significant: np.ndarray, curve: Distance) -> list[tuple[int, int]]:
    """Turn significant comparisons of windows into separate revivals.

    The shortest rises are taken first. Each is extended to its valley and its peak, and ends only
    where the curve has turned back by `_TURN` standard errors, so a dense sweep counts it once.

    Args:
        significant: Rows of (z-score, start, later start, width) from `_window_scores`.
        curve: The curve that they belong to.

    Returns:
        The indices (valley, peak) of each revival, in the order of time.
    """
    values, errors = curve.smoothed()

    def extreme(place: int, direction: int, sign: int) -> int:
        """Walk on to the lowest or highest point before the curve clearly turns."""
        for k in range(place, len(values) if direction > 0 else -1, direction):
            if sign * (values[k] - values[place]) > 0:
                place = k
            elif sign * (values[place] - values[k]) > _TURN * np.hypot(errors[k], errors[place]):
                break
        return place

    found: list[tuple[int, int]] = []
    for _, start, later, width in sorted(
        significant.tolist(), key=lambda r: (r[2] + r[3] - r[1], -r[0])
    ):
        low = int(start) + int(values[int(start) : int(start + width)].argmin())
        high = int(later) + int(values[int(later) : int(later + width)].argmax())
        if all(high <= a or low >= b for a, b in found):
            low = extreme(low, -1, -1)
            high = extreme(high, 1, 1)
            if values[high] > values[low] and all(high < a or low > b for a, b in found):
                found.append((low, high))
    return sorted(found)


def _turning_points(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Return weights whose dot product with a curve is the sum of its rises.

    They are −1 at each valley and +1 at the next peak. A turn of less than `_TURN` standard errors
    is ignored. All three arrays have the shape (..., delays).
    """
    shape = values.shape
    values = values.reshape(-1, shape[-1])
    errors = errors.reshape(-1, shape[-1])
    weights = np.zeros_like(values)
    every = np.arange(len(values))
    direction = -np.ones(len(values))
    extreme = np.zeros(len(values), dtype=int)
    for k in range(1, shape[-1]):
        progress = direction * (values[:, k] - values[every, extreme])
        turned = progress < -_TURN * np.hypot(errors[:, k], errors[every, extreme])
        weights[every[turned], extreme[turned]] += direction[turned]
        direction[turned] *= -1
        extreme[turned | (progress > 0)] = k
    weights[every, extreme] += direction > 0
    return weights.reshape(shape)
