"""Whether the data hold enough of a signal for any fit to mean something."""

import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Cells
from qiskit_nonmarkov.inference.search.fit import Fit

# The χ² that the signal must be worth beyond its two strongest delays, to fix any frequency.
_MIN_SIGNAL_CHISQ = 50.0


def has_signal(fit: Fit) -> bool:
    """Whether the fit beats a flat line: in the coherence, or else in the relaxation."""
    cells: Cells = fit.observations.coherence
    expected = fit.expected.coherence
    if not fit.observations.has_coherence:
        cells = fit.observations.population
        expected = fit.expected.population
    flat = np.average(cells.mean, weights=cells.shots)
    gains = (cells.mean - flat) ** 2 - (cells.mean - expected) ** 2
    by_delay = np.sort(np.bincount(cells.distinct_times[1], cells.shots * gains))
    return bool(by_delay[:-2].sum() >= _MIN_SIGNAL_CHISQ * fit.goodness.dispersion)
