"""The fit of a table that does not state its shots, whose noise has to be told from its scatter.

Such a signal has two kinds of noise. The readout's electronics add the same variance to every
point. Shot noise is largest where the qubit is half excited, and vanishes in |0⟩ and in |1⟩. So a
point whose expectation value is z has the variance

    σ² = a·(1 − z²) + b,

times the square of its stated error, if the table has relative ones. We estimate a and b from the
residuals, and give each point as many shots as would have that variance.
"""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.observations import Observations, fitted_rows
from qiskit_nonmarkov.inference.search.fit import Fit

# The median of the square of a standard normal variable.
MEDIAN_SQUARE = 0.455
# Squares beyond this many variances (4σ) are capped, so that a faulty point is not taken for noise.
_LARGEST_SQUARE = 16.0
# The values of a/(a + b) over which the variance is averaged, each with its likelihood.
_SHOT_NOISE_SHARES = np.linspace(0, 0.99, 34)
# The noise is known well enough once a new fit changes the variances by this RMS share.
_TOLERANCE = 0.15
_ROUNDS = 2
# The least variance, relative to that of the nominal shots. A table without any noise would
# otherwise count as infinitely many shots.
_LEAST_VARIANCE = 1e-3


def fit_with_its_noise(dataset: Dataset, context: Context) -> Fit:
    """Run the model search on a dataset, and estimate its noise first if the shots are unknown.

    The noise is estimated from the residuals of a fit, and the fit depends on the noise. So the
    counts are rescaled and searched again, up to `_ROUNDS` times, until the two agree.

    Returns:
        The last fit. Its `dataset` has the rescaled counts.
    """
    if not dataset.shots_are_nominal:
        return Fit.of(dataset, context)
    dataset = fitted_rows(dataset)
    fit = Fit.of(dataset, context)
    as_read = fit.observations
    rows = np.append(as_read.coherence.row, as_read.population.row)
    for _ in range(_ROUNDS):
        shots = _matching_shots(fit, as_read, rows)
        if np.sqrt(np.mean(np.log(shots / fit.observations.cells.shots) ** 2)) < _TOLERANCE:
            break
        factors = np.ones(len(dataset))
        factors[rows] = shots / as_read.cells.shots
        counts = dataset.outcome_counts * factors[dataset.outcome_rows]
        fit = Fit.of(replace(dataset, outcome_counts=counts), context)
    return fit


def _matching_shots(fit: Fit, as_read: Observations, rows: np.ndarray) -> np.ndarray:
    """Return for each cell the number of shots whose shot noise equals the observed noise.

    The noise is measured by the differences between neighbouring residuals of a curve. A smooth
    misfit hardly changes those, so it is not mistaken for noise. The split between shot noise and
    constant noise is poorly known, so the variance is averaged over all splits by likelihood.

    Args:
        fit: The latest fit, which gives the expectation of each cell.
        as_read: The observations with the reader's nominal shots.
        rows: The row of each cell in the fit's dataset, of shape (cells,).
    """
    cells = as_read.cells
    expected = np.append(fit.expected.coherence, fit.expected.population).clip(-0.99, 0.99)
    offset, contrast = 0.0, fit.dataset.compression
    if contrast is None:
        offset, contrast = fit.model.readout()
    shot_noise = (1 - ((expected - offset) / (contrast or 1.0)) ** 2).clip(0)
    stated_variance = (1 - cells.mean**2) / cells.shots
    curves = [fit.dataset.settings[row]._replace(delay=0.0) for row in rows]
    order = sorted(range(len(cells)), key=lambda k: (curves[k], cells.time[k]))
    steps = np.diff(((cells.mean - expected) / np.sqrt(stated_variance))[order]) ** 2 / 2

    shapes = 1 - np.outer(_SHOT_NOISE_SHARES, 1 - shot_noise)
    between = (shapes[:, order][:, 1:] + shapes[:, order][:, :-1]) / 2
    squares = steps / between
    caps = _LARGEST_SQUARE * np.median(squares, axis=1, keepdims=True) / MEDIAN_SQUARE
    sizes = np.minimum(squares, caps).mean(axis=1).clip(1e-30)
    # Neighbouring steps share a point, so only two thirds of them count as independent.
    deviances = 2 / 3 * np.log(sizes[:, None] * between).sum(axis=1)
    chances = np.exp((deviances.min() - deviances) / 2)
    variances = np.average(sizes[:, None] * shapes, axis=0, weights=chances)
    variances *= len(cells) / max(len(cells) - fit.model.num_parameters / 2, 1)
    return (1 - expected**2) / (stated_variance * variances.clip(_LEAST_VARIANCE))
