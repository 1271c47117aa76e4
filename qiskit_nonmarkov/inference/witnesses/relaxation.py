"""The test that relaxation is one exponential, which is to say that k₁ = 0."""

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.numerics.binomial import Cells

_SMOOTH_TERMS = 4


def single_exponential_test(cells: Cells, excited: np.ndarray) -> tuple[float, float]:
    """The p-value and the reduced χ² of Z readings, for times that end near 1.

    There are two tests, at half the level each: of any scatter, and of a smooth bend. A free
    amplitude per prepared population and a free asymptote absorb the errors of reset and readout.
    """
    groups = np.equal.outer(excited, np.unique(excited))
    scaled_times = 2 * cells.time / cells.time.max() - 1
    bends = np.polynomial.legendre.legvander(scaled_times, _SMOOTH_TERMS + 1)[:, 2:]
    scale = cells.variance**-0.5

    def residuals(log_rate: float, *extra: np.ndarray) -> np.ndarray:
        decay = groups * np.exp(-np.exp(log_rate) * cells.time)[:, None]
        design = np.column_stack([np.ones(len(cells)), decay, *extra]) * scale[:, None]
        return design @ np.linalg.lstsq(design, cells.mean * scale)[0] - cells.mean * scale

    def best_rate() -> float:
        return minimize_scalar(lambda x: np.sum(residuals(x) ** 2), bounds=(-6, 6)).x

    # Weights from the fitted curve do not favour the cells that happened to read few ones.
    scale = np.sqrt(cells.information(cells.mean + residuals(best_rate()) / scale))
    best = best_rate()
    # Unlike the squares, the deviance keeps its level where only a few counts are expected.
    null, bent = (
        np.sum(cells.residuals(cells.mean + residuals(best, *extra) / scale)[0] ** 2)
        for extra in ((), (bends * excited[:, None],))
    )
    gain = max(null - bent, 0)
    freedom = max(len(cells) - 2 - groups.shape[1], 1)
    return 2 * min(chdtrc(freedom, null), chdtrc(_SMOOTH_TERMS, gain)), null / freedom


def bend_p_value(cells: Cells, expected: np.ndarray, excited: np.ndarray) -> float:
    """Whether a model's residuals bend smoothly, by more than their own scatter allows."""
    residuals, _ = cells.residuals(expected)
    scaled_times = 2 * cells.time / cells.time.max() - 1
    bends = np.polynomial.legendre.legvander(scaled_times, _SMOOTH_TERMS + 1)
    design = bends * (excited * np.sqrt(cells.information(expected)))[:, None]
    bent = design @ np.linalg.lstsq(design, residuals)[0]
    freedom = max(len(cells) - design.shape[1], 1)
    scatter = max(np.sum((residuals - bent) ** 2) / freedom, 1.0)
    return float(chdtrc(design.shape[1], bent @ bent / scatter))
