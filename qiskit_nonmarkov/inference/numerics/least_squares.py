"""Bounded least squares on arrays, through lmfit."""

import warnings
from collections.abc import Callable

import lmfit
import numpy as np
from scipy.optimize import OptimizeResult

from qiskit_nonmarkov.inference.numerics.binomial import Evaluation

_MAX_STEPS = 60


def minimise(
    evaluate: Callable[[np.ndarray], Evaluation],
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    give_up_above: float = np.inf,
) -> tuple[np.ndarray, float]:
    """The values and the least sum of squares near `start`.

    `evaluate` returns the residuals and their Jacobian, of shape (residuals, parameters). A fit
    that at its present pace would stay above `give_up_above` is stopped early.
    """
    parameters = lmfit.Parameters()
    for k, (value, low, high) in enumerate(
        zip(start.clip(lower, upper), lower, upper, strict=True)
    ):
        parameters.add(f"p{k}", value, min=low, max=high)
    latest: dict[bytes, Evaluation] = {}

    def cached(trial: lmfit.Parameters) -> Evaluation:
        values = np.array([parameter.value for parameter in trial.values()])
        if values.tobytes() not in latest:
            latest.clear()
            latest[values.tobytes()] = evaluate(values)
        return latest[values.tobytes()]

    history: list[float] = []

    def watch(intermediate_result: OptimizeResult) -> None:
        history.append(2 * intermediate_result.cost)
        pace = history[-3] - history[-1] if len(history) > 2 else np.inf
        if len(history) >= _MAX_STEPS or pace < 0.01 or history[-1] - 10 * pace > give_up_above:
            raise StopIteration

    minimiser = lmfit.Minimizer(lambda trial: cached(trial)[0], parameters)
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # lmfit also derives error bars, which we do not use and which may not exist mid-search.
        warnings.filterwarnings("ignore", module="uncertainties|lmfit")
        result = minimiser.least_squares(
            jac=lambda trial: cached(trial)[1], x_scale="jac", ftol=1e-6, callback=watch
        )
    return result.x, 2 * float(result.cost)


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
