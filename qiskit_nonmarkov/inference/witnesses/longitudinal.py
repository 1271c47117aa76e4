"""Whether the longitudinal mode has memory: the test of k₁ = 0, its kernel, and its revivals."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import VERDICT_LEVEL, Estimate, bounded_p_value
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, PopulationCells
from qiskit_nonmarkov.inference.numerics.exponentials import fit_exponentials
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.fitted_rises import NO_RISE, Rise, rise_of
from qiskit_nonmarkov.inference.witnesses.relaxation import single_exponential_test
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.physics.memory_equation import mode_function

# One run in a hundred reaches the verdict's level by chance. Calling relaxation non-exponential
# for good, and changing the master equation, takes this.
REJECTION_LEVEL = 1e-3


@dataclass(frozen=True)
class Longitudinal:
    """What the Z readings say of the main qubit's relaxation.

    Attributes:
        p_value: That of one exponential, or 1 where it could not be tested.
        doubt: Why neither one exponential nor the model describes the relaxation, if so.
    """

    rows: list[Estimate]
    p_value: float = 1.0
    kernel: MemoryKernel | None = None
    rise: Rise = NO_RISE
    doubt: str | None = None


def longitudinal_memory(fit: Fit, rng: np.random.Generator, num_verdicts: int) -> Longitudinal:
    """The test, if the data hold enough Z readings, and k₁ if they show one."""
    kernel = fit.environment().longitudinal_kernel()
    cells, expected = _own_cells(fit)
    if len(np.unique(cells.time[cells.excited > 0])) < MIN_DELAYS:
        return Longitudinal([], kernel=kernel)
    p_value, chisq = single_exponential_test(cells, cells.excited)
    p_value = bounded_p_value(p_value * num_verdicts)
    note = None
    if p_value < VERDICT_LEVEL:
        note = "the data reject k₁ = 0: relaxation is not one exponential, or T1 drifted"
    unread = fit.readouts[0].doubt or (fit.dead if fit.readouts[0].origin == "none" else None)
    row = Estimate("longitudinal_p_value", p_value, fit.qubits[:1], None, "", unread, note, chisq)
    if unread:
        return Longitudinal([row])

    times, (offset, contrast) = cells.distinct_times[0], fit.model.readout()
    goodness, doubt = cells.goodness(expected, 3), None
    if kernel is not None:
        envelope = fit.model.environment(fit.observations.preparations[0]).excited(times)[0]
        if goodness.misfit:
            doubt = (
                f"the defect does not account for the relaxation (reduced χ² {goodness.chisq:.3g})"
            )
    elif p_value < REJECTION_LEVEL:
        doubt = "the relaxation is not one exponential, and no defect accounts for it"
        projection = -2.0 * cells.excited + 0j
        mode = fit_exponentials(cells, projection, (offset + contrast, 0.01), real=True)
        expected = mode.values[0] + (projection * mode(cells.time)).real
        envelope, goodness = mode(times).real / contrast, mode.goodness
        rate = fit.model.main["decay"] / fit.duration
        kernel = mode.kernel(-rate, fit.duration, rng) if mode.order > 1 else None
        if kernel is not None and not _stays_a_population(kernel, rate, fit.duration):
            kernel = None
    else:
        return Longitudinal([row], p_value)
    signal = -2 * contrast * cells.excited * envelope[cells.distinct_times[1]]
    rise = rise_of(cells, expected, signal, envelope, goodness.dispersion)
    return Longitudinal([row], p_value, kernel, NO_RISE if goodness.misfit else rise, doubt)


def _own_cells(fit: Fit) -> tuple[PopulationCells, np.ndarray]:
    """The main qubit's free Z readings with the crosstalk taken out, and what the model expects."""
    observations, cells = fit.observations, fit.observations.population
    crosstalk = ((k, "crosstalk_to_main") for k in range(1, len(fit.qubits)))
    expected = Expectation(
        fit.model.updated(dict.fromkeys(crosstalk, 0.0)), observations
    ).population
    ones = cells.ones + (fit.expected.population - expected) * cells.shots / 2
    own = (cells.position == 0) & cells.is_free
    own &= observations.prepared_as(cells, observations.preparations[0])
    return replace(cells, ones=ones.clip(0, cells.shots)).select(own), expected[own]


def _stays_a_population(kernel: MemoryKernel, rate: float, duration: float) -> bool:
    mode = mode_function(complex(-rate), kernel, duration * np.linspace(0, 1, 100) ** 2).real
    return bool(mode.min() > -1e-3 and mode.max() < 1 + 1e-3)
