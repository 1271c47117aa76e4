"""Steps in a series that also wanders, and has white noise of a known size.

Over a finite record, 1/f or 1/f² noise looks like a few steps. A step counts here only by what
it adds to the likelihood of wander of any size.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

# The variances of the wander that are tried, in units of the white noise's.
_WANDERS = np.append(0, np.geomspace(0.01, 1e5, 50))
_MOST_STEPS = 2


class ChangePoint(NamedTuple):
    """A step, at its share of the series."""

    time: float
    size: float
    error: float


class Steps(NamedTuple):
    """The steps in order of time, and what wander gains in χ² beside them."""

    steps: list[ChangePoint]
    wander_gain: float


def find_steps(values: np.ndarray, error: float, least_gain: float) -> Steps:
    """The steps that each gain `least_gain` in χ²."""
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
    steps = map(
        ChangePoint, (places[chosen] / len(values)).tolist(), sizes.tolist(), errors.tolist()
    )
    return Steps(list(steps), float(deviances[0] - deviances.min()))


@cache
def _wander_modes(count: int) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of 1/f noise in so many equal parts, without their mean."""
    # Up to a parabola, which no difference sees, the phase of such noise has the variance −t²·ln t.
    lags = np.abs(np.subtract.outer(np.arange(count + 1.0), np.arange(count + 1.0)))
    phases = lags**2 * np.log(lags.clip(1)) / 2
    covariance = np.diff(np.diff(phases, axis=0), axis=1)
    centring = np.eye(count) - 1 / count
    variances, modes = np.linalg.eigh(centring @ covariance @ centring)
    return modes[:, 1:], variances[1:]
