"""A quick, rough solver of bounded least squares, for screening candidates.

A search runs dozens of small fits, most of which should be abandoned after a few steps. General
solvers cannot do that, and spend more on each step than the model does. This is a plain
Levenberg–Marquardt iteration on the normal equations. lmfit makes the reported fit. This solver
gives only the rival models and the memoryless fit, with which that one is compared.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Evaluation

_MAX_STEPS = 60
# A fit has converged when an undamped step would gain less than this in χ².
_TOLERANCE = 0.05
# One that is far behind serves only for comparison, to this share of its lag.
_ROUGH_SHARE = 0.02
# A fit's pace is what its last two steps gained. It is given up if so many times that would not do.
_PATIENCE = 6
# It has stalled when so many steps together gain less than this.
_STALLED_STEPS = 3
_STALLED_GAIN = 0.1
# A step fails where the model is not linear, which less damping than this would not cure.
_FIRST_DAMPING = 1e-3
# After a failure, the next step is at most this share as long. A like one would fail alike.
_SHORTER = 0.5
_MOST_DAMPING = 1e6
# A step that has left a curved valley is led back by one with this damping, which goes down the
# steep side alone. That must promise this share of what the first step did.
_CORRECTING_DAMPING = 0.1
_WORTH_CORRECTING = 0.3
# It keeps a step finite along directions that the data do not constrain.
_LEAST_DAMPING = 1e-8
# The shares of its predicted gain from which a step counts as a good and as a fair one.
_GOOD_STEP = 0.6
_FAIR_STEP = 0.2

# The lower and the upper bounds.
_Box = tuple[np.ndarray, np.ndarray]


class _Point(NamedTuple):
    """Values with their sum of squares, and with half its gradient and Gauss–Newton Hessian."""

    values: np.ndarray
    squares: float
    slope: np.ndarray
    curvature: np.ndarray


def screen(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    give_up_above: float = np.inf,
    rough_above: float = np.inf,
) -> tuple[np.ndarray, float]:
    """The values and the least sum of squares near `start`.

    Args:
        evaluate: Gives the residuals and their Jacobian, of shape (residuals, parameters).
        give_up_above: A fit that at its present pace would stay above this is stopped early.
        rough_above: One that stays above this converges only to a small share of that excess.
    """
    box = lower, upper
    point = _point_at(start.clip(*box), evaluate)
    damping = _FIRST_DAMPING
    gains: list[float] = []
    for _ in range(_MAX_STEPS if np.isfinite(point.squares) else 0):
        tolerance = _TOLERANCE + _ROUGH_SHARE * max(point.squares - rough_above, 0)
        step, predicted = _bounded_step(point, damping, box)
        if 0 <= predicted < tolerance and _has_converged(point, box, predicted, tolerance):
            break
        trial = _point_at(point.values + step, evaluate)
        if point.squares <= trial.squares < np.inf:
            correction, promised = _bounded_step(trial, max(damping, _CORRECTING_DAMPING), box)
            if trial.squares - promised < point.squares - _WORTH_CORRECTING * predicted:
                trial = _point_at(trial.values + correction, evaluate)
        gain = point.squares - trial.squares
        if not gain > 0:
            damping = _damping_after_failure(point, damping, box, step)
            continue
        point = trial
        damping = _next_damping(damping, gain / predicted)
        gains.append(gain)
        if _has_stalled(gains) or _cannot_catch_up(gains, point.squares - give_up_above):
            break
    return point.values, point.squares


def _point_at(values: np.ndarray, evaluate: Callable[[np.ndarray], Evaluation]) -> _Point:
    with np.errstate(all="ignore"):
        residuals, jacobian = evaluate(values)
        squares = float(residuals @ residuals)
        slope = residuals @ jacobian
        curvature = jacobian.T @ jacobian
    is_finite = np.isfinite(squares) and np.isfinite(curvature).all()
    return _Point(values, squares if is_finite else np.inf, slope, curvature)


def _has_converged(point: _Point, box: _Box, predicted: float, tolerance: float) -> bool:
    """A small step may only be a damped one along a valley, unless the damping has stalled it."""
    return predicted < tolerance / 10 or _bounded_step(point, _LEAST_DAMPING, box)[1] < tolerance


def _damping_after_failure(point: _Point, damping: float, box: _Box, failed: np.ndarray) -> float:
    scales = np.sqrt(point.curvature.diagonal())
    longest = _SHORTER * np.linalg.norm(scales * failed)
    damping = max(10 * damping, _FIRST_DAMPING)
    while damping < _MOST_DAMPING:
        step, _ = _bounded_step(point, damping, box)
        if np.linalg.norm(scales * step) <= longest:
            break
        damping *= 3
    return damping


def _next_damping(damping: float, success: float) -> float:
    if success > _GOOD_STEP:
        return max(damping / 10, _LEAST_DAMPING)
    return damping if success > _FAIR_STEP else 4 * damping


def _has_stalled(gains: list[float]) -> bool:
    return len(gains) >= _STALLED_STEPS and sum(gains[-_STALLED_STEPS:]) < _STALLED_GAIN


def _cannot_catch_up(gains: list[float], lag: float) -> bool:
    return len(gains) > 1 and _PATIENCE * sum(gains[-2:]) < lag


def _bounded_step(point: _Point, damping: float, box: _Box) -> tuple[np.ndarray, float]:
    """The damped Newton step and its predicted gain. What would cross a bound is held there."""
    values, _, slope, curvature = point
    low, high = (bound - values for bound in box)
    damped = curvature + np.diag(damping * curvature.diagonal() + _LEAST_DAMPING)
    step = np.zeros(len(slope))
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    while free.any():
        rows = damped[free]
        pull = slope[free] + rows @ (step * ~free)
        step[free] = -np.linalg.solve(rows[:, free], pull)
        outside = (step < low) | (step > high)
        if not outside.any():
            break
        step = step.clip(low, high)
        free &= ~outside
    return step, float(-step @ (2 * slope + curvature @ step))
