"""Whether settings that were measured more than once agree with themselves."""

from collections import defaultdict
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate, bounded_p_value, join_reasons
from qiskit_nonmarkov.inference.core.verdict import UNDETERMINED, VERDICT
from qiskit_nonmarkov.inference.numerics.binomial import smoothed_variance

_WARNING_LEVEL = 0.01
_WARNING = "the device drifted: repeated settings disagree"
_TESTS = (
    "backflow_p_value",
    "cp_divisibility_p_value",
    "mutual_info_p_value",
    "longitudinal_p_value",
    "memory_source",
)


def drift_test(dataset: Dataset, positions: range, num_verdicts: int = 1) -> list[Estimate]:
    """``drift_p_value`` for the qubits at `positions`, or nothing if no setting was repeated."""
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
    if not p_values:
        return []
    p_value = bounded_p_value(min(p_values) * len(p_values) * num_verdicts)
    doubt = _WARNING if p_value < _WARNING_LEVEL else None
    qubits = tuple(dataset.qubits[position] for position in positions)
    return [Estimate("drift_p_value", p_value, qubits, doubt=doubt)]


def with_drift(estimates: list[Estimate], drift: list[Estimate]) -> list[Estimate]:
    """The estimates and the drift row. Drift voids the tests, which count on shot noise alone."""
    if not any(row.doubt for row in drift):
        return estimates + drift
    return [_voided(row) for row in estimates] + drift


def _voided(row: Estimate) -> Estimate:
    if row.name == VERDICT:
        reason = f"{_WARNING}; repeat the run"
        return replace(
            row, value=UNDETERMINED, doubt=reason, note=None, extra=row.extra | {"tested": False}
        )
    return replace(row, doubt=join_reasons(row.doubt, _WARNING)) if row.name in _TESTS else row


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
