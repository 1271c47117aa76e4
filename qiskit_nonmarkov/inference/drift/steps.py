"""The search for steps in a time series that also wanders and has white noise of a known size.

Over a finite record, 1/f or 1/f² noise looks like a few steps. So a step counts only if it fits
better than wander of any size.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# The variances of the wander that are tried, in units of the white noise's.
_WANDERS = np.append(0, np.geomspace(0.01, 1e5, 50))
_MOST_STEPS = 2


class Step(NamedTuple):
    """One step in a time series.

    Attributes:
        time: When it happened, as a share of the series from 0 to 1.
        size: The value after it minus the value before, in the unit of the series.
        error: The standard error of `size`.
        margin: The uncertainty of `time`, which is the length of one value's interval.
    """

    time: float
    size: float
    error: float
    margin: float


def find_steps(values: np.ndarray, error: float, least_gain: float) -> list[Step]:
    """Find up to two steps, by comparing likelihoods with and without each.

    The series is taken to be steps + wander + white noise. In the principal components of 1/f noise
    these are independent, with the variances error²·(1 + A·λ) for the eigenvalues λ. The size A of
    the wander is fitted anew with each step, so a step must beat wander of any size.

    Args:
        values: A quantity in equal parts of a job.
        error: The white noise of each value.
        least_gain: How much a step must lower −2 ln L.

    Returns:
        The steps in the order of time. Their errors include the wander.
    """
    modes, variances = _wander_modes(len(values))
    # A step may fall between two values, or in the middle of one.
    places = np.arange(2, 2 * len(values) - 1) / 2
    shapes = (np.arange(1, len(values) + 1) - places[:, None]).clip(0, 1) @ modes
    # A smooth drift has a steeper spectrum, and would otherwise pass for a staircase.
    spectra = np.vstack([np.outer(_WANDERS, variances), np.outer(_WANDERS / 100, variances**2)])
    scales = (1 + spectra) ** -0.5
    series = scales * (values @ modes) / error
    templates = scales[:, None] * shapes
    log_determinants = -2 * np.log(scales).sum(axis=1)
    deviances = (series**2).sum(axis=1) + log_determinants
    chosen: list[int] = []
    while len(chosen) < _MOST_STEPS:
        norms = (templates**2).sum(axis=2) + 1e-12
        trials = deviances[:, None] - np.einsum("wtm,wm->wt", templates, series) ** 2 / norms
        best = int(trials.min(axis=0).argmin())
        if deviances.min() - trials.min() < least_gain:
            break
        chosen.append(best)
        deviances = trials[:, best]
        taken = templates[:, best] / np.sqrt(norms[:, best, None])
        templates = templates - (templates @ taken[..., None]) * taken[:, None]
    chosen.sort()
    scale = scales[deviances.argmin()]
    inverse = np.linalg.pinv((scale * shapes[chosen]).T)
    sizes = inverse @ (scale * (values @ modes))
    errors = error * np.linalg.norm(inverse, axis=1)
    times = places[chosen] / len(values)
    found = zip(times.tolist(), sizes.tolist(), errors.tolist(), strict=True)
    return [Step(*step, margin=1 / len(values)) for step in found]


@cache
def _wander_modes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the principal components of 1/f noise that is averaged over `count` equal intervals.

    Returns:
        The components as columns, of shape (count, count − 1), and their variances. The constant
        component is left out.
    """
    # Up to a parabola, which no difference sees, the phase of such noise has the variance −t²·ln t.
    lags = np.abs(np.subtract.outer(np.arange(count + 1.0), np.arange(count + 1.0)))
    phases = lags**2 * np.log(lags.clip(1)) / 2
    covariance = np.diff(np.diff(phases, axis=0), axis=1)
    centring = np.eye(count) - 1 / count
    variances, modes = np.linalg.eigh(centring @ covariance @ centring)
    return modes[:, 1:], variances[1:]
