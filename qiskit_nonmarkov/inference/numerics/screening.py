"""A quick, rough solver of bounded least squares, for screening candidates.

A search runs dozens of small fits, most of which should be abandoned after a few steps. General
solvers cannot do that, and spend more on each step than the model does. This is a plain
Levenberg–Marquardt iteration on the normal equations. No value that is reported comes from it.
"""

from collections.abc import Callable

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
_FIRST_DAMPING = 1e-4
# A step fails where the model is not linear, which less damping than this would not cure.
_DAMPING_AFTER_FAILURE = 1e-3
# It keeps a step finite along directions that the data do not constrain.
_LEAST_DAMPING = 1e-8
# The shares of its predicted gain from which a step counts as a good and as a fair one.
_GOOD_STEP = 0.6
_FAIR_STEP = 0.2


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
    values = start.clip(lower, upper)
    squares, slope, curvature = _quadratic(evaluate, values)
    damping = _FIRST_DAMPING
    gains: list[float] = []
    for _ in range(_MAX_STEPS if np.isfinite(squares) else 0):
        room = lower - values, upper - values
        tolerance = _TOLERANCE + _ROUGH_SHARE * max(squares - rough_above, 0)
        step, predicted = _bounded_step(slope, curvature, damping, *room)
        if 0 <= predicted < tolerance and _has_converged(
            slope, curvature, room, predicted, tolerance
        ):
            break
        trial = _quadratic(evaluate, values + step)
        gain = squares - trial[0]
        if not gain > 0:
            damping = max(10 * damping, _DAMPING_AFTER_FAILURE)
            continue
        values = values + step
        squares, slope, curvature = trial
        damping = _next_damping(damping, gain / predicted)
        gains.append(gain)
        if _has_stalled(gains) or _cannot_catch_up(gains, squares - give_up_above):
            break
    return values, squares


def _quadratic(
    evaluate: Callable[[np.ndarray], Evaluation], values: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    with np.errstate(all="ignore"):
        residuals, jacobian = evaluate(values)
        squares = float(residuals @ residuals)
        slope = residuals @ jacobian
        curvature = jacobian.T @ jacobian
    is_finite = np.isfinite(squares) and np.isfinite(curvature).all()
    return squares if is_finite else np.inf, slope, curvature


def _has_converged(
    slope: np.ndarray,
    curvature: np.ndarray,
    room: tuple[np.ndarray, np.ndarray],
    predicted: float,
    tolerance: float,
) -> bool:
    """A small step may only be a damped one along a valley, unless the damping has stalled it."""
    _, undamped = _bounded_step(slope, curvature, _LEAST_DAMPING, *room)
    return undamped < tolerance or predicted < tolerance / 10


def _next_damping(damping: float, success: float) -> float:
    if success > _GOOD_STEP:
        return max(damping / 10, _LEAST_DAMPING)
    return damping if success > _FAIR_STEP else 4 * damping


def _has_stalled(gains: list[float]) -> bool:
    return len(gains) >= _STALLED_STEPS and sum(gains[-_STALLED_STEPS:]) < _STALLED_GAIN


def _cannot_catch_up(gains: list[float], lag: float) -> bool:
    return len(gains) > 1 and _PATIENCE * sum(gains[-2:]) < lag


def _bounded_step(
    slope: np.ndarray, curvature: np.ndarray, damping: float, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, float]:
    """The damped Newton step and its predicted gain. What would cross a bound is held there."""
    damped = curvature + np.diag(damping * curvature.diagonal() + _LEAST_DAMPING)
    step = np.zeros(len(slope))
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    while free.any():
        pull = slope[free] + damped[free][:, ~free] @ step[~free]
        step[free] = -np.linalg.solve(damped[free][:, free], pull)
        outside = (step < low) | (step > high)
        if not outside.any():
            break
        step = step.clip(low, high)
        free &= ~outside
    return step, float(-step @ (2 * slope + curvature @ step))
