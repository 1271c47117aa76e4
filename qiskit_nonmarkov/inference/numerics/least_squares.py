"""Bounded least squares on arrays, and what follows from its information matrix.

The search runs dozens of small fits per qubit, most of which should be abandoned after a few steps,
and many of which end on a bound. General solvers spend more on each step than the model does, so
this is a plain Levenberg–Marquardt iteration on the normal equations.
"""

from collections.abc import Callable

import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Evaluation

_MAX_STEPS = 60
# A fit has converged when one more step would gain less than this in χ².
_TOLERANCE = 0.02
# A fit that is far behind serves only for comparison, to three digits.
_ROUGH_SHARE = 1e-3


def minimise(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    give_up_above: float = np.inf,
    rough_above: float = np.inf,
) -> tuple[np.ndarray, float]:
    """The values and the least sum of squares near `start`.

    `evaluate` returns the residuals and their Jacobian, of shape (residuals, parameters). A fit
    that at its present pace would stay above `give_up_above` is stopped early. One that stays above
    `rough_above` converges only to a small share of that excess.
    """
    values, damping, history = start.clip(lower, upper), 1e-4, []
    with np.errstate(all="ignore"):
        residuals, jacobian = evaluate(values)
        squares = float(residuals @ residuals)
        if not np.isfinite(squares):
            return values, np.inf
        slope, curvature = residuals @ jacobian, jacobian.T @ jacobian
        for _ in range(_MAX_STEPS):
            step = _bounded_step(slope, curvature, damping, lower - values, upper - values)
            expected = -step @ (2 * slope + curvature @ step)
            tolerance = _TOLERANCE + 1e-5 * squares + _ROUGH_SHARE * max(squares - rough_above, 0)
            if not np.isfinite(expected) or 0 <= expected < tolerance:
                break
            residuals, jacobian = evaluate(values + step)
            gain = squares - float(residuals @ residuals)
            if not gain > 0:
                damping = max(10 * damping, 1e-3)
                continue
            values, squares = values + step, squares - gain
            slope, curvature = residuals @ jacobian, jacobian.T @ jacobian
            damping *= 0.1 if gain > 0.6 * expected else 1 if gain > 0.2 * expected else 4
            history.append(gain)
            pace = sum(history[-2:]) if len(history) > 1 else np.inf
            if pace < _TOLERANCE or squares - 6 * pace > give_up_above:
                break
    return values, squares


def covariance(information: np.ndarray) -> np.ndarray:
    """The inverse of an information matrix; huge, not infinite, along directions without any."""
    scale = np.sqrt(information.diagonal()).clip(1e-6)
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    return (directions / strengths.clip(1e-12)) @ directions.T / np.outer(scale, scale)


def gaussian_draws(
    mean: np.ndarray, spread: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draws from a Gaussian whose covariance `spread` may be singular and badly scaled."""
    scale = np.sqrt(spread.diagonal())
    safe = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(spread / np.outer(safe, safe))
    unit = rng.standard_normal((count, len(mean))) * np.sqrt(variances.clip(0))
    return mean + unit @ directions.T * scale


def _bounded_step(
    slope: np.ndarray, curvature: np.ndarray, damping: float, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """The damped Newton step. A parameter that would cross a bound is held there."""
    damped = curvature + np.diag((damping + 1e-11) * curvature.diagonal() + 1e-9)
    step = np.zeros(len(slope))
    free = ~(((low >= 0) & (slope > 0)) | ((high <= 0) & (slope < 0)))
    while free.any():
        pull = slope[free] + damped[free][:, ~free] @ step[~free]
        step[free] = -np.linalg.solve(damped[free][:, free], pull)
        if not (outside := (step < low) | (step > high)).any():
            break
        step, free = step.clip(low, high), free & ~outside
    return step
