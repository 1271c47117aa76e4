"""How far each sweep is from its fit, and how much less that sweep should count.

A real curve misses any simple model by a percent or two, which is far more than shot noise when
there are thousands of shots. Two kinds of miss need different treatment.

- Scatter from point to point averages out, as shot noise does. It multiplies the variance of every
  point by its reduced χ².
- A smooth miss does not average out, and the fit has hidden a part of it by moving its parameters.
  We allow for a hidden part as large as the visible one, along each parameter's direction. If the
  visible part adds E to χ², that multiplies the variance by 1 + E.

The inverse of both factors is the sweep's weight in the final fit. So the errors of the values that
rest on a poor sweep grow, and the sweep cannot pull a value that another sweep measures well.

Some smooth misses leave no trace at all. A baseline that drifts along a T1 sweep passes for another
floor and another rate. `unseen_distortions` allows for those where nothing in the data checks them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.linalg import orth
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import RELAXATION_PARAMETERS
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Problem, Solution
from qiskit_nonmarkov.inference.numerics.binomial import DISTORTION, Cells, Goodness

# A sweep is the main qubit's coherence without or with pulses, or the readings in Z of the qubit
# at a position. The main qubit's position is 0.
Sweep = str | int
RAMSEY, ECHOES, RELAXATION = "Ramsey sweep", "echo", 0

# A miss counts as smooth if it is a polynomial of the delay with at most this degree.
_DEGREE = 5
# The significance level of the tests for scatter and for a smooth miss.
_LEVEL = 0.01
# An unseen distortion is a sum of the Legendre polynomials of these degrees. Each has this standard
# deviation, so that the largest value of their sum is typically one to two percent.
_UNSEEN_DEGREES = [1, 2, 3]
_UNSEEN_SIZE = 0.5 * DISTORTION


class Misfit(NamedTuple):
    """How one sweep departs from its fit.

    Attributes:
        goodness: The test of all the sweep's residuals against shot noise.
        scatter: The variance from point to point, over that of shot noise; 1 unless significant.
        smooth: What the smooth miss adds to χ², in units of the scatter; 0 unless significant.
    """

    goodness: Goodness
    scatter: float = 1.0
    smooth: float = 0.0

    @property
    def variance_factor(self) -> float:
        """The factor on the variance of any value that rests on this sweep alone."""
        return self.scatter * (1 + self.smooth)


def sweeps_of(observations: Observations) -> Iterator[tuple[Sweep, np.ndarray]]:
    """Yield each measured sweep with the indices of its cells among `observations.cells`."""
    is_free = observations.coherence.is_free
    positions = observations.population.position
    found: dict[Sweep, np.ndarray] = {
        RAMSEY: np.flatnonzero(is_free),
        ECHOES: np.flatnonzero(~is_free),
    }
    for position in range(len(observations.qubits)):
        found[position] = len(is_free) + np.flatnonzero(positions == position)
    return ((sweep, index) for sweep, index in found.items() if len(index))


def cell_weights(observations: Observations, misfits: dict[Sweep, Misfit]) -> np.ndarray:
    """Return each cell's weight in the final fit: the inverse of its sweep's variance factor."""
    weights = np.ones(len(observations.cells))
    for sweep, index in sweeps_of(observations):
        weights[index] = 1 / misfits[sweep].variance_factor
    return weights


def misfits_of(solution: Solution) -> dict[Sweep, Misfit]:
    """Return the misfit of each sweep, against shot noise whatever weights the fit had."""
    likelihood = solution.likelihood
    observations = likelihood.observations
    expectation = Expectation(solution.model, observations)
    expected = np.concatenate([expectation.coherence, expectation.population])
    problem = Problem(likelihood, solution.model)
    jacobian = np.nan_to_num(problem.evaluate(problem.start)[1])
    # An orthonormal basis of the residual patterns that the parameters can absorb. Its squared
    # entries in a sweep's cells count the degrees of freedom that the sweep has spent.
    absorbed = orth(jacobian / np.linalg.norm(jacobian, axis=0).clip(1e-12), rcond=1e-8)
    shapes = _shapes(observations, expectation)
    found = {}
    for sweep, index in sweeps_of(observations):
        parameters = RELAXATION_PARAMETERS
        if isinstance(sweep, str):
            parameters = round(float(np.sum(absorbed[index] ** 2)))
        cells = observations.cells.select(index)
        goodness = cells.goodness(expected[index], parameters)
        found[sweep] = _misfit(cells, expected[index], goodness, shapes[:, index], absorbed[index])
    return found


def unseen_distortions(solution: Solution) -> np.ndarray:
    """Return how the parameters would move if the baseline of a main sweep were not flat.

    An idle of |0⟩ measures that baseline, and our experiments have one. Stock runs and most tables
    do not. A distortion d of the cells then moves the parameters by C·J·W·d, with their covariance
    C, the slopes J of the cells and the cells' weights W. However many shots there are, this leaves
    an error of about 4% on a T1 and 6% on an echo time.

    Returns:
        An array of shape (distortions, keys of `solution.expansion`), with one row for each sweep
        and Legendre polynomial. There are no rows if the baseline was measured.
    """
    likelihood = solution.likelihood
    observations = likelihood.observations
    near = solution.expansion
    if observations.heating_is_measured(0):
        return np.zeros((0, len(near.keys)))
    expectation = Expectation(near.model, observations, near.keys)
    expected = np.concatenate([expectation.coherence, expectation.population])
    slopes = np.hstack([expectation.coherence_slopes, expectation.population_slopes])
    weights = likelihood.weights * observations.cells.information(expected)
    responses = near.covariance @ (slopes * weights)
    size = _UNSEEN_SIZE * solution.model.readout()[1]
    steps = []
    for sweep, index in sweeps_of(observations):
        if sweep in (RAMSEY, ECHOES, RELAXATION):
            times = observations.cells.time[index]
            shapes = legvander(2 * times / max(times.max(), 1e-30) - 1, max(_UNSEEN_DEGREES))
            steps.append(size * (responses[:, index] @ shapes[:, _UNSEEN_DEGREES]).T)
    return np.vstack(steps)


def _shapes(observations: Observations, expectation: Expectation) -> np.ndarray:
    """Return how the cells move if a curve is shifted, scaled or turned; of shape (5, cells).

    A smooth miss is any sum of these, each multiplied by a polynomial of the delay.
    """
    projection = observations.coherence.projection
    ideal = expectation.ideal
    excited = observations.population.excited
    of_coherence = [np.ones(len(ideal)), projection.real, projection.imag, ideal.real, ideal.imag]
    of_population = [np.ones(len(excited)), excited, *[0 * excited] * 3]
    return np.hstack([of_coherence, of_population])


def _misfit(
    cells: Cells, expected: np.ndarray, goodness: Goodness, shapes: np.ndarray, absorbed: np.ndarray
) -> Misfit:
    """Split a sweep's χ² into a smooth part and scatter, and keep each if it is significant.

    Args:
        cells: The sweep's cells.
        expected: The fit's expectation value for each.
        goodness: The test of the sweep against shot noise.
        shapes: The sweep's columns of `_shapes`.
        absorbed: The patterns that the fit has absorbed, of shape (cells, parameters).
    """
    if np.isnan(goodness.chisq):
        return Misfit(goodness)
    scale = np.sqrt(cells.information(expected))
    residuals = (cells.mean - expected.clip(-1, 1)) * scale
    times, rank = cells.distinct_times
    # By the rank of the delays, so that a logarithmic sweep is resolved where its points are.
    polynomials = legvander(2 * rank / max(len(times) - 1, 1) - 1, _DEGREE)
    design = (shapes.T[:, :, None] * polynomials[:, None] * scale[:, None, None]).reshape(
        len(cells), -1
    )
    smooth = orth(design, rcond=1e-4)
    smooth_chisq = float(np.sum((residuals @ smooth) ** 2))
    smooth_freedom = max(smooth.shape[1] - float(np.sum((smooth.T @ absorbed) ** 2)), 1.0)
    freedom = len(cells) - float(np.sum(absorbed**2))
    rough_chisq = min(goodness.chisq * freedom, float(residuals @ residuals)) - smooth_chisq
    rough_freedom = freedom - smooth_freedom
    scatter = 1.0
    if rough_freedom >= 1 and chdtrc(rough_freedom, max(rough_chisq, 0)) < _LEVEL:
        scatter = rough_chisq / rough_freedom
    if chdtrc(smooth_freedom, smooth_chisq / scatter) >= _LEVEL:
        return Misfit(goodness, scatter)
    return Misfit(goodness, scatter, smooth_chisq / scatter - smooth_freedom)
