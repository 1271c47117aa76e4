"""Whether all the evidence of a term comes from one delay, as that of a faulty point would."""

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.mechanisms.base import Term

# Once one delay has fixed a term, the others must confirm it by this much χ²: 4σ.
_CONFIRMED_FROM = 16.0


def lone_delay(fit: Fit, term: Term) -> float | None:
    """That delay in seconds, or None if the other delays show the term too."""
    cells = fit.observations.cells
    without = Problem(fit.likelihood, fit.model.without(term)).screen().model
    worse, better = (cells.residuals(predict(m, fit.observations))[0] for m in (without, fit.model))
    times, index = cells.distinct_times
    gains = np.bincount(index, worse**2 - better**2) / fit.goodness.dispersion
    if gains.sum() - gains.max() >= _CONFIRMED_FROM or gains.max() < _CONFIRMED_FROM:
        return None
    return float(times[gains.argmax()] * fit.duration)
