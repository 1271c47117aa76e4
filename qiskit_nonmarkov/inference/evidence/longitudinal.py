"""Whether the main qubit's population has memory: the test of k₁ = 0, the kernel k₁, and revivals.

ZZ coupling leaves the relaxation a single exponential, so that k₁ = 0 (equations 47 to 49 of the
paper). A two-level system (TLS) near resonance, or a rate that varies from shot to shot, breaks
this.
"""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.evidence.fitted_rises import NO_RISE, Rise, rise_of
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import RELAXATION_PARAMETERS
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, PopulationCells
from qiskit_nonmarkov.inference.model.population import single_exponential_test
from qiskit_nonmarkov.inference.numerics.binomial import DISTORTION, Goodness
from qiskit_nonmarkov.inference.numerics.exponentials import fit_exponentials
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.kernel import MemoryKernel, mode_function
from qiskit_nonmarkov.results.estimate import bounded_p_value

# The p-value below which the relaxation counts as non-exponential, and may get a kernel. It is
# stricter than the verdict's level, which one run in a hundred reaches by chance.
REJECTION_LEVEL = 1e-3
# How far from the reading of |0⟩ a free sum of exponentials may end.
_FLOOR_SPREAD = 0.01
# How far a population may leave 0 to 1 through the errors of its fit.
_OVERSHOOT = 1e-3


@dataclass(frozen=True)
class Longitudinal:
    """What the readings in Z say about the main qubit's relaxation.

    Attributes:
        p_value: The p-value of a single exponential, multiplied by the number of qubits judged at
            once. It is None if there are too few delays.
        chisq: The reduced χ² of a single exponential.
        goodness: How well the fitted model describes these readings. It is None if they were not
            tested or cannot be trusted.
        kernel: k₁ from a free sum of exponentials. It is set only if the relaxation is not
            exponential and the fitted model does not account for that.
        rise: The test for a revival of the population.
    """

    p_value: float | None = None
    chisq: float | None = None
    goodness: Goodness | None = None
    kernel: MemoryKernel | None = None
    rise: Rise = NO_RISE

    @property
    def trusted_p_value(self) -> float:
        """`p_value`, or 1 if the readings were not tested or cannot be trusted."""
        return self.p_value if self.goodness and self.p_value else 1.0


def longitudinal_memory(
    fit: Fit, rng: np.random.Generator, num_verdicts: int, *, has_signal: bool
) -> Longitudinal:
    """Test the main qubit's relaxation for memory.

    If a single exponential is rejected and the model does not explain why, a free sum of
    exponentials is fitted. The test for a revival takes its envelope from the model if that has an
    exchange of energy, and otherwise from the free sum.

    Args:
        fit: The fit.
        rng: The source of the kernel's error band.
        num_verdicts: How many qubits are judged at once.
        has_signal: Whether the qubit shows any signal. Without one, and without a readout
            calibration, the readings are not trusted.
    """
    cells, expected = _free_cells_of_main(fit)
    if len(np.unique(cells.time[cells.excited > 0])) < MIN_DELAYS:
        return Longitudinal()
    p_value, chisq = single_exponential_test(cells, cells.excited)
    p_value = bounded_p_value(p_value * num_verdicts)
    readout = fit.likelihood.readouts[0]
    if readout.doubts or (readout.origin == "none" and not has_signal):
        return Longitudinal(p_value, chisq)

    goodness = cells.goodness(expected, RELAXATION_PARAMETERS)
    tested = Longitudinal(p_value, chisq, goodness)
    kernel, rise = None, NO_RISE
    is_modelled = fit.model.exchanges or fit.model.bends_relaxation
    if p_value < REJECTION_LEVEL and (not is_modelled or goodness.p_value < REJECTION_LEVEL):
        kernel, rise = _from_exponentials(fit, cells, rng)
    if fit.model.exchanges:
        envelope = fit.model.environment(fit.preparation).excited(cells.distinct_times[0])[0]
        rise = _rise(fit, cells, expected, envelope, goodness)
    return replace(tested, kernel=kernel, rise=rise)


def _from_exponentials(
    fit: Fit, cells: PopulationCells, rng: np.random.Generator
) -> tuple[MemoryKernel | None, Rise]:
    """Fit ξ₁(t) as a sum of exponentials, and return its kernel and the test of its revival.

    The kernel is k₁ of equation 38 of the paper, in SI units. It is None if one exponential is
    enough, or if it would take the population out of the range from 0 to 1.
    """
    offset, contrast = fit.model.readout()
    projection = -2.0 * cells.excited + 0j
    mode = fit_exponentials(cells, projection, (offset + contrast, _FLOOR_SPREAD), real=True)
    expected = mode.values[0] + (projection * mode(cells.time)).real
    envelope = mode(cells.distinct_times[0]).real / contrast
    rise = _rise(fit, cells, expected, envelope, mode.goodness)
    if mode.order == 1:
        return None, rise
    rate = fit.in_seconds.main["decay"]
    kernel = mode.kernel(-rate, fit.duration, rng)
    population = mode_function(complex(-rate), kernel, fit.duration * np.linspace(0, 1, 100) ** 2)
    is_physical = np.abs(population.real - 0.5).max() < 0.5 + _OVERSHOOT
    return (kernel if is_physical else None), rise


def _rise(
    fit: Fit, cells: PopulationCells, expected: np.ndarray, envelope: np.ndarray, goodness: Goodness
) -> Rise:
    """Test the revival of the population `envelope`, unless its fit misses the data grossly."""
    if goodness.gross_misfit:
        return NO_RISE
    _, contrast = fit.model.readout()
    signal = -2 * contrast * cells.excited * envelope[cells.distinct_times[1]]
    return rise_of(cells, expected, signal, envelope, goodness.dispersion, DISTORTION * contrast)


def _free_cells_of_main(fit: Fit) -> tuple[PopulationCells, np.ndarray]:
    """Return the main qubit's Z readings after free idles, and what the model expects of them.

    Only the main spectator preparation is kept. The fitted readout crosstalk is removed from both,
    since it would mix the spectators' decay into the main qubit's.
    """
    observations = fit.observations
    cells = observations.population
    isolated = fit.model.updated({(k, "crosstalk_to_main"): 0.0 for k in fit.spectators.positions})
    expected = Expectation(isolated, observations).population
    ones = cells.ones + (fit.expected.population - expected) * cells.shots / 2
    is_relevant = (
        (cells.position == 0) & cells.is_free & observations.prepared_as(cells, fit.preparation)
    )
    return replace(cells, ones=ones.clip(0, cells.shots)).select(is_relevant), expected[is_relevant]
