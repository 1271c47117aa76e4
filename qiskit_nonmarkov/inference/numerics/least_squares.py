"""Bounded least squares with lmfit, and what follows from an information matrix."""

from collections.abc import Callable
from functools import lru_cache

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Evaluation

# A fit has converged when a step gains less than this share of χ², which is at most thousands.
TOLERANCE = 1e-6
# Or when the gradient is this small, as it is on data without any signal.
_FLAT = 1e-10
_MAX_EVALUATIONS = 100


def minimise(
    evaluate: Callable[[np.ndarray], Evaluation],
    parameters: lmfit.Parameters,
    units: np.ndarray | float = 1.0,
    tolerance: float = TOLERANCE,
) -> tuple[np.ndarray, lmfit.minimizer.MinimizerResult]:
    """Find the nearest least-squares optimum within bounds, with lmfit.

    Args:
        evaluate: Takes the values of the varying parameters divided by `units`. Returns the
            residuals, and their Jacobian of shape (residuals, parameters).
        parameters: The starting values and the bounds, as lmfit is to report them.
        units: For each varying parameter, lmfit's value when `evaluate` gets 1.
        tolerance: The relative fall in χ² below which the fit has converged.

    Returns:
        The optimum as `evaluate` takes it, and lmfit's result.
    """
    varying = [name for name, parameter in parameters.items() if parameter.vary]

    def vector(trial: lmfit.Parameters) -> np.ndarray:
        return np.array([trial[name].value for name in varying]) / units

    # lmfit asks for the residuals and for the Jacobian apart, and for the best point once more.
    evaluated = lru_cache(maxsize=3)(lambda point: evaluate(np.frombuffer(point)))
    minimiser = lmfit.Minimizer(
        lambda trial: evaluated(vector(trial).tobytes())[0],
        parameters,
        scale_covar=False,
        nan_policy="propagate",
    )
    # lmfit's own limit would abort, and return the last point tried in place of the best.
    minimiser.kws["max_nfev"] = _MAX_EVALUATIONS
    with np.errstate(all="ignore"):
        result = minimiser.least_squares(
            jac=lambda trial: evaluated(vector(trial).tobytes())[1] / units,
            x_scale="jac",
            ftol=tolerance,
            xtol=None,
            gtol=_FLAT,
        )
    return vector(result.params), result


def unnamed(start: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> lmfit.Parameters:
    """Return lmfit parameters x0, x1, … with these starting values and bounds."""
    parameters = lmfit.Parameters()
    for k, (value, low, high) in enumerate(zip(start, lower, upper, strict=True)):
        parameters.add(f"x{k}", value, min=low, max=high)
    return parameters


def covariance(information: np.ndarray) -> np.ndarray:
    """Invert an information matrix, which may be singular and badly scaled.

    A direction that the data do not constrain gets a huge variance, but a finite one.
    """
    scale = np.sqrt(information.diagonal()).clip(1e-6)
    strengths, directions = np.linalg.eigh(information / np.outer(scale, scale))
    return (directions / strengths.clip(1e-12)) @ directions.T / np.outer(scale, scale)


def gaussian_draws(
    mean: np.ndarray, spread: np.ndarray, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Draw from a Gaussian whose covariance `spread` may be singular and badly scaled.

    Returns:
        An array of shape (count, parameters).
    """
    scale = np.sqrt(spread.diagonal())
    safe = np.where(scale > 0, scale, 1)
    variances, directions = np.linalg.eigh(spread / np.outer(safe, safe))
    unit = rng.standard_normal((count, len(mean))) * np.sqrt(variances.clip(0))
    return mean + unit @ directions.T * scale
