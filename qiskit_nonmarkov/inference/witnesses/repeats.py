"""Whether settings that were measured more than once agree with themselves."""

from collections import defaultdict

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset
from qiskit_nonmarkov.inference.core.estimate import least_p_value
from qiskit_nonmarkov.inference.numerics.binomial import smoothed_variance


def repeats_p_value(dataset: Dataset, positions: range) -> float | None:
    """The p-value for the qubits at `positions`, or None if no setting was repeated."""
    repeats = defaultdict(list)
    for row, key in enumerate(zip(dataset.settings, dataset.parity_only.tolist(), strict=True)):
        repeats[key].append(row)
    groups = [rows for rows in repeats.values() if len(rows) > 1]
    p_values = []
    for position in positions:
        counts = dataset.histogram([position])
        read = [rows for rows in groups if dataset.bases[rows[0], position] != UNMEASURED]
        tests = [_homogeneity(counts[rows]) for rows in read]
        if freedom := sum(test[1] for test in tests):
            p_values.append(chdtrc(freedom, sum(test[0] for test in tests)))
            first, last = np.array([(rows[0], rows[-1]) for rows in read]).T
            p_values.append(_changed_damping(counts[first], counts[last], dataset.delays[first]))
    return least_p_value(p_values) if p_values else None


def _changed_damping(first: np.ndarray, last: np.ndarray, delays: np.ndarray) -> float:
    """The p-value of the one kind of drift that can imitate a revival, with all settings pooled.

    A change of the damping rate moves each expectation by its own size times its delay.
    """
    shots = np.array([first.sum(axis=1), last.sum(axis=1)]).clip(1)
    before, after = np.array([first, last]) @ [1, -1] / shots
    pooled = (shots[0] * before + shots[1] * after) / shots.sum(axis=0)
    variance = smoothed_variance(pooled, shots).sum(axis=0)
    weights = pooled * delays / variance
    spread = weights**2 @ variance
    return float(chdtrc(1, (weights @ (after - before)) ** 2 / spread)) if spread else 1.0


def _homogeneity(counts: np.ndarray) -> tuple[float, int]:
    """Pearson's χ² and degrees of freedom, for repeats as rows and the two outcomes as columns."""
    counts = counts[counts.any(axis=1)]
    if not counts.any(axis=0).all():
        return 0.0, 0
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
    return float(((counts - expected) ** 2 / expected).sum()), len(counts) - 1
