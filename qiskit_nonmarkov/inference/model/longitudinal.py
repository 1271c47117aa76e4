"""The test that the longitudinal mode has no memory, k₁ = 0, and its kernel where it has."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.core.estimate import SIGNIFICANCE, Estimate, bounded_p_value
from qiskit_nonmarkov.inference.model.expectation import DECAY, slot
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, PopulationCells
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit
from qiskit_nonmarkov.inference.numerics.exponentials import fit_exponentials
from qiskit_nonmarkov.physics.kernel import MemoryKernel

_SMOOTH_TERMS = 3


def longitudinal_memory(
    fit: SpectatorFit, rng: np.random.Generator, num_verdicts: int
) -> tuple[list[Estimate], MemoryKernel | None]:
    """``longitudinal_p_value`` if the data hold enough Z readings, and k₁ if they show one."""
    cells = fit.marginal.population
    if len(np.unique(cells.time[cells.excited > 0])) < MIN_DELAYS:
        return [], None
    p_value, chisq = _test_single_exponential(cells)
    p_value, kernel, note = bounded_p_value(p_value * num_verdicts), None, None
    if p_value < SIGNIFICANCE:
        note = "the data reject k₁ = 0: relaxation is not one exponential, or T1 drifted"
        mode = fit_exponentials(
            cells, -2.0 * cells.excited + 0j, fit.expected_reading(1), real=True
        )
        if mode.order > 1:
            rate = fit.values[slot(0, DECAY)] / fit.duration
            kernel = mode.kernel(-rate, fit.marginal.duration, rng)
    doubt = fit.readouts[0].doubt or (fit.dead if fit.readouts[0].origin == "none" else None)
    row = Estimate("longitudinal_p_value", p_value, fit.qubits[:1], None, "", doubt, note, chisq)
    return [row], kernel


def _test_single_exponential(cells: PopulationCells) -> tuple[float, float]:
    """Two tests, at half the level each: of any scatter, and of a smooth bend."""
    scale = cells.variance**-0.5
    # A free amplitude per preparation and a free asymptote absorb preparation and readout errors.
    groups = np.equal.outer(cells.excited, np.unique(cells.excited[cells.excited > 0]))
    bends = np.polynomial.legendre.legvander(2 * cells.time - 1, _SMOOTH_TERMS + 1)[:, 2:]

    def squares(log_rate: float, *extra: np.ndarray) -> float:
        decay = groups * np.exp(-np.exp(log_rate) * cells.time)[:, None]
        design = np.column_stack([np.ones(len(cells)), decay, *extra]) * scale[:, None]
        solution = np.linalg.lstsq(design, cells.mean * scale)[0]
        return float(np.sum((design @ solution - cells.mean * scale) ** 2))

    null = minimize_scalar(squares, bounds=(-6, 6), method="bounded")
    freedom = len(cells) - 2 - groups.shape[1]
    smooth_gain = null.fun - squares(null.x, bends * cells.excited[:, None])
    p_value = 2 * min(chdtrc(freedom, null.fun), chdtrc(_SMOOTH_TERMS + 1, max(smooth_gain, 0)))
    return p_value, null.fun / freedom
