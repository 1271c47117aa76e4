"""A quick, rough solver of bounded least squares, for screening the candidates of a search.

A search runs dozens of small fits, most of which should be abandoned after a few steps. General
solvers cannot do that, and spend more on each step than the model does. This is a plain
Levenberg–Marquardt iteration on the normal equations. The fit that is reported is made by lmfit;
this solver gives only the models that it is compared with.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Evaluation

_MAX_STEPS = 60
# A fit has converged when an undamped step would gain less than this in χ².
_TOLERANCE = 0.05
# A fit far above `rough_above` serves only for comparison, and converges to this share of the gap.
_ROUGH_SHARE = 0.02
# A fit is abandoned if this many times the gain of its last two steps would not bring it below
# `give_up_above`.
_PATIENCE = 6
# A fit has stalled when this many steps together gain less than this in χ².
_STALLED_STEPS = 3
_STALLED_GAIN = 0.1
# The damping at the start, and the least after a failed step. Less would hardly shorten a step.
_FIRST_DAMPING = 1e-3
# After a failed step, the next is at most this share as long, since a similar one would fail too.
_SHORTER = 0.5
_MOST_DAMPING = 1e6
# A step can overshoot the floor of a curved valley. A second step with this damping, which goes
# down the steep side alone, leads it back. It is tried if both together promise this share of the
# first step's predicted gain.
_CORRECTING_DAMPING = 0.1
_WORTH_CORRECTING = 0.3
# This much damping keeps a step finite along directions that the data do not constrain.
_LEAST_DAMPING = 1e-8
# The shares of its predicted gain from which a step counts as a good and as a fair one.
_GOOD_STEP = 0.6
_FAIR_STEP = 0.2

# The lower and the upper bounds.
_Box = tuple[np.ndarray, np.ndarray]


class _Point(NamedTuple):
    """A point of the iteration, with residuals r and Jacobian J.

    Attributes:
        values: The parameters.
        squares: χ² = r·r, or infinity where the model is not finite.
        slope: Jᵀr, half the gradient of χ².
        curvature: JᵀJ, half the Gauss–Newton Hessian.
    """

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
    """Find a rough least-squares optimum near `start`, within bounds.

    Args:
        evaluate: Returns the residuals, and their Jacobian of shape (residuals, parameters).
        start: The starting values.
        lower: The lower bounds.
        upper: The upper bounds.
        give_up_above: A fit that at its present pace would stay above this χ² is stopped early.
        rough_above: A fit that stays above this χ² converges only to a small share of the excess.

    Returns:
        The best values found and their χ², which is infinite if the model fails at `start`.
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
    """Return whether a small predicted gain means that the fit is at its optimum.

    The gain may be small only because of the damping, so an undamped step is checked too. If the
    gain is tiny, the fit is stopped either way.
    """
    return predicted < tolerance / 10 or _bounded_step(point, _LEAST_DAMPING, box)[1] < tolerance


def _damping_after_failure(point: _Point, damping: float, box: _Box, failed: np.ndarray) -> float:
    """Return a damping that makes the next step at most half as long as the `failed` one."""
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
    """Return the damping after a step that gained the share `success` of its prediction."""
    if success > _GOOD_STEP:
        return max(damping / 10, _LEAST_DAMPING)
    return damping if success > _FAIR_STEP else 4 * damping


def _has_stalled(gains: list[float]) -> bool:
    return len(gains) >= _STALLED_STEPS and sum(gains[-_STALLED_STEPS:]) < _STALLED_GAIN


def _cannot_catch_up(gains: list[float], lag: float) -> bool:
    return len(gains) > 1 and _PATIENCE * sum(gains[-2:]) < lag


def _bounded_step(point: _Point, damping: float, box: _Box) -> tuple[np.ndarray, float]:
    """Return the damped Gauss–Newton step, and the fall in χ² that it predicts.

    A parameter that would cross a bound is held at it, and the others are solved for again.
    """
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
