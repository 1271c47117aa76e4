"""Comparisons of the best fit with other models: on the fitted data, and on held-out delays.

They use only the main qubit's own readings, for the main preparation of the spectators, which is
what the paper measures.
"""

from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.observations import has_ramsey_sweep
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.model.scalar_kernel import predict_scalar_kernel
from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.numerics.exponentials import ExponentialSum, fit_exponentials
from qiskit_nonmarkov.inference.search.effort import SIDE_BUDGET
from qiskit_nonmarkov.inference.search.fit import Fit

# The share of the Ramsey delays that a holdout test fits. It is enough to find the frequencies, and
# leaves enough to tell the models apart.
TRAINING_SHARE = 0.6
# The degrees of freedom that the fitted model is taken to spend on the main qubit's own readings.
_CLOSED_FORM_PARAMETERS = 6


class SquaredError(NamedTuple):
    """How far a model is from the main qubit's measured Bloch components.

    Attributes:
        value: The mean squared error, as in equation 87 of the paper.
        error: Its standard error, for held-out delays only.
        chisq: The reduced χ² of the same points.
    """

    value: float
    error: float | None
    chisq: float


def squared_error(fit: Fit, solution: Solution) -> SquaredError:
    """Return the mean squared error of one of a fit's solutions, on the fitted data."""
    cells = fit.marginal.cells
    expected = predict(solution.model, fit.marginal)
    chisq = cells.goodness(expected, solution.model.num_parameters).chisq
    return SquaredError(float(np.mean((cells.mean - expected) ** 2)), None, chisq)


def memoryless_error(fit: Fit) -> float:
    """Return the largest gap in a Bloch component between the fit and T1 and T2 alone."""
    baseline = predict(fit.memoryless.model, fit.marginal)
    return np.abs(predict(fit.model, fit.marginal) - baseline).max()


def free_fit(fit: Fit) -> tuple[ExponentialSum, Goodness]:
    """Fit the main qubit's coherence as a sum of exponentials, with no mechanism behind it.

    Returns:
        That fit, and for comparison the goodness of the reported model on the same cells.
    """
    cells = fit.marginal.coherence
    offset = fit.estimate(lambda model: model.readout()[0])
    expected = predict(fit.model, fit.marginal)[: len(cells)]
    closed = cells.goodness(expected, _CLOSED_FORM_PARAMETERS)
    return fit_exponentials(cells, cells.projection, offset), closed


def holdout_errors(fit: Fit) -> dict[str, SquaredError]:
    """Fit three models to the first 60% of the Ramsey delays, and score them on the rest.

    The whole search is repeated on the early delays, so that the later ones cannot affect the
    choice of mechanisms.

    Returns:
        The errors of "memoryless" (T1 and T2 alone), "scalar_kernel" (one kernel for all modes) and
        "channel_resolved" (the search's model). It is empty if the early delays are too few.
    """
    delays = fit.marginal.times * fit.duration
    last = delays[round(TRAINING_SHARE * len(delays)) - 1] * (1 + 1e-9)
    training = fit.dataset.select(fit.dataset.delays <= last)
    if not has_ramsey_sweep(training):
        return {}
    early = Fit.of(training, fit.context, budget=SIDE_BUDGET)
    within = fit.dataset.select(fit.dataset.delays <= fit.duration)
    target = early.main_readings_of(within).for_preparation(fit.preparation)
    memoryless = early.memoryless.model
    predictions = {
        "memoryless": predict(memoryless, target),
        "scalar_kernel": predict_scalar_kernel(early.marginal, target, early.model, memoryless),
        "channel_resolved": predict(early.model, target),
    }
    cells = target.cells
    held_out = cells.time * target.duration > last
    found = {}
    for name, prediction in predictions.items():
        squares = ((prediction - cells.mean) ** 2)[held_out]
        error = float(squares.std() / np.sqrt(len(squares)))
        chisq = float(np.mean(squares / cells.variance[held_out]))
        found[name] = SquaredError(squares.mean(), error, chisq)
    return found
