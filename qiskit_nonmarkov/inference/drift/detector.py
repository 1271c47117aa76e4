"""The test of whether a qubit's readings change from one slice of time to another.

On a steady device the order of the slices is random whatever the totals are. So any weights that
are made from the totals give a valid test, and no model is needed. Slice t gets the score

    S_t = Σ_c w_c (x_tc − n_tc m_c),   with the variance   V_t = Σ_c w_c² n_tc σ_c²,

where x_tc is the sum of the n_tc readings of cell c in that slice, and m_c and σ_c² are the mean
and the variance of one reading in all slices. Each set of weights w looks for a change of one
quantity, and Pearson's χ² looks for any other change.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.drift.readings import Cells, Readings
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by
from qiskit_nonmarkov.results.estimate import least_p_value

FREQUENCY, RELAXATION, OTHER = "frequency", "T1", "other"
# The shares of the allowed chance of a false alarm: for a step and for a periodic change of each
# quantity, and for any other change.
_SHARES = {FREQUENCY: (0.27, 0.05), RELAXATION: (0.2, 0.04), "dephasing": (0.12, 0.03)}
_SHARES |= {"readout": (0.06, 0.01)}
_OTHER_SHARE = 0.22
# No step is sought within this share of either end, where the Gaussian tails no longer hold.
_EDGE = 0.04
# A job is cut into so many parts, and early shots are compared with late ones at each boundary.
_COARSE_PARTS = 8
# Pearson's test leaves out a cell whose excess has a smaller variance, as a few shots would decide.
_LEAST_VARIANCE = 4.0


class Change(NamedTuple):
    """The test of a sequence of slices, and the change that explains it best.

    Attributes:
        p_value: The p-value of a steady qubit, for all tests together.
        quantity: What changed: a key of `_SHARES`, or `OTHER` if no single quantity explains it
            best.
        scores: The score S_t of each slice for that quantity, of shape (slices,).
        variances: The variance V_t of each score, in the same shape.
        cycles: How often a periodic change repeats in the sequence, and 0 for any other change.
    """

    p_value: float
    quantity: str
    scores: np.ndarray
    variances: np.ndarray
    cycles: int = 0


def find_change(readings: Readings) -> Change | None:
    """Test whether the readings change from slice to slice.

    The frequency, T1, the dephasing and the readout are each tested for a step or trend, and for a
    periodic change. Pearson's χ² looks for anything else. The tests share one significance level.

    Counted shots are judged against shot noise. Other readings, such as expectation values that
    were corrected for readout, are judged against their scatter from slice to slice. That scatter
    is then no evidence itself, and only its order in time can show a change.

    Returns:
        The most significant change with the p-value of all tests, or None if no test applies.
    """
    sums, shots = readings.by_part(_COARSE_PARTS if readings.is_interleaved else len(readings))
    totals = shots.sum(axis=0)
    mean = sums.sum(axis=0) / totals.clip(1e-9)
    excess = sums - shots * mean
    if readings.is_counted:
        variance = (1 - mean**2) * totals / (totals - 1).clip(1)
    else:
        variance = (excess**2 / shots.clip(1e-9)).sum(axis=0) / ((shots > 0).sum(axis=0) - 1).clip(
            1
        )

    def scored(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return S_t and V_t for weights of shape (cells,)."""
        scores = readings.sums @ weights - readings.shots @ (weights * mean)
        return scores, readings.shots @ (weights**2 * variance)

    tests = list[tuple[Change, float]]()
    slopes = _slopes(readings.cells, mean, totals) if readings.is_ordered else {}
    for quantity, slope in slopes.items():
        series = scored(slope / (1.05 - (mean * totals / (totals + 4)) ** 2))
        if not series[1].any():
            continue
        step_share, period_share = _SHARES[quantity]
        tests.append((Change(_step_p_value(*series), quantity, *series), step_share))
        if period := _period(*series):
            tests.append((Change(period[0], quantity, *series, period[1]), period_share))
    if readings.is_interleaved:
        p_value, weights, bias = _early_against_late(readings, excess, shots, variance)
        scores, variances = scored(weights)
        tests.append((Change(p_value, OTHER, scores - bias, variances), _OTHER_SHARE))
    elif readings.is_counted:
        p_value, _ = _pearson(excess, shots, variance)
        tests.append((Change(p_value, OTHER, *scored(0 * mean)), _OTHER_SHARE))
    if not tests:
        return None
    best, _ = min(tests, key=lambda test: test[0].p_value / test[1])
    # If the change is overwhelming, the last test describes it best. For a job, that is Pearson's,
    # whose weights are the measured differences and so hold beyond first order.
    if tests[-1][0].p_value < 1e-30 and not best.cycles:
        best = tests[-1][0]
    total = sum(share for _, share in tests)
    p_values, shares = zip(*((test.p_value, share / total) for test, share in tests), strict=True)
    return best._replace(p_value=least_p_value(p_values, shares))


def _slopes(cells: Cells, mean: np.ndarray, shots: np.ndarray) -> dict[str, np.ndarray]:
    """Return the derivative of each cell's mean by each quantity, up to a common factor.

    They are estimated from the data, without a model. A shift of the frequency, for example, turns
    the measured coherence by an angle that is proportional to the delay.

    Args:
        cells: What each cell measures.
        mean: Each cell's mean reading over all slices, of shape (cells,).
        shots: Each cell's shots in all slices.

    Returns:
        An array of shape (cells,) for each key of `_SHARES`.
    """
    weights = shots * cells.projection.conj()
    coherence = sum_by(cells.idle, weights * mean) / (np.bincount(cells.idle, abs(weights)) + 8)
    return {
        FREQUENCY: cells.delay * (1j * cells.projection * coherence[cells.idle]).real,
        RELAXATION: cells.delay * (1 - mean) * ~cells.is_turned * (cells.excited > 0),
        "dephasing": cells.delay * mean * cells.is_turned,
        "readout": np.ones(len(mean)),
    }


def _step_p_value(scores: np.ndarray, variances: np.ndarray) -> float:
    """Return the p-value of the largest cumulative sum of the scores.

    A step or a trend raises that sum. Up to a boundary between slices that has the share s of the
    whole variance V, the sum has the variance s(1 − s)V. For many boundaries, the tail of the
    largest is that of Miller and Siegmund (1982). For a few, Bonferroni's bound is tighter.
    """
    share = variances.cumsum() / variances.sum()
    is_seam = (share > _EDGE) & (share < 1 - _EDGE) & (variances > 0)
    if not is_seam.any():
        return 1.0
    squares = scores.cumsum()[is_seam] ** 2 / (variances.sum() * share * (1 - share))[is_seam]
    z = max(np.sqrt(squares.max()), 1.0)
    tail = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    tail *= (z - 1 / z) * 2 * np.log(1 / _EDGE - 1) + 4 / z
    return float(min(tail, len(squares) * chdtrc(1, squares.max())))


def _period(scores: np.ndarray, variances: np.ndarray) -> tuple[float, int] | None:
    """Return the p-value of the periodogram's highest peak, and its number of cycles.

    The search starts at two cycles, since a step would also raise the power at fewer. The result is
    None if there are too few slices.
    """
    cycles = np.arange(4, np.count_nonzero(variances)) / 2
    if not cycles.size:
        return None
    power = np.abs(np.fft.fft(scores, 2 * len(scores))[4 : 4 + len(cycles)]) ** 2 / variances.sum()
    return float(len(cycles) * np.exp(-power.max())), round(cycles[power.argmax()])


def _early_against_late(
    readings: Readings, excess: np.ndarray, shots: np.ndarray, variance: np.ndarray
) -> tuple[float, np.ndarray, np.ndarray]:
    """Compare a job's early shots with its late ones by Pearson's test, at the best of a few cuts.

    Args:
        readings: The slices of the job.
        excess: x − n·m in the `_COARSE_PARTS` of the job, of shape (parts, cells).
        shots: n, in the same shape.
        variance: σ², of shape (cells,).

    Returns:
        The p-value, multiplied by the number of cuts; weights of shape (cells,), from each cell's
        difference at the best cut; and the bias of each slice's score, of shape (slices,). The bias
        arises because the weights contain the noise that they weigh, which alone would look like a
        step.
    """
    totals = shots.sum(axis=0)
    before = list(zip(excess.cumsum(axis=0), shots.cumsum(axis=0), strict=True))[:-1]
    tests = [_pearson(np.array([x, -x]), np.array([n, totals - n]), variance) for x, n in before]
    seam = int(np.argmax([sigmas for _, sigmas in tests]))
    difference, early = before[seam]
    spread = early * (1 - early / totals.clip(1)) * variance + _LEAST_VARIANCE
    is_early = np.arange(len(readings)) * _COARSE_PARTS // len(readings) <= seam
    bias = (is_early - early.sum() / totals.sum()) * (readings.shots @ (variance / spread))
    return tests[seam][0] * len(tests), difference / spread, bias


def _pearson(excess: np.ndarray, shots: np.ndarray, variance: np.ndarray) -> tuple[float, float]:
    """Pearson's test that all parts agree in every cell.

    A rare outcome gives a cell's χ² a long tail: its variance is 2(parts − 1) + κ Σ 1/n, with the
    excess kurtosis κ = (4 − 6σ²)/σ² of one reading. The χ² law is scaled to match that variance.

    Args:
        excess: x − n·m, of shape (parts, cells).
        shots: n, in the same shape.
        variance: σ², of shape (cells,).

    Returns:
        The p-value, and by how many of its standard deviations χ² is too large.
    """
    inverse = (shots > 0) / shots.clip(1e-9)
    parts = np.count_nonzero(shots, axis=0)
    is_used = (parts > 1) & (variance * parts / 2 > _LEAST_VARIANCE * inverse.sum(axis=0))
    if not is_used.any():
        return 1.0, -np.inf
    excess, inverse, variance = excess[:, is_used], inverse[:, is_used], variance[is_used]
    chisq = np.sum(excess**2 * inverse / variance)
    freedom = np.sum(parts[is_used] - 1)
    scale = 1 + np.sum((4 / variance - 6).clip(0) * inverse) / (2 * freedom)
    p_value = chdtrc(freedom / scale, chisq / scale)
    return float(p_value), float((chisq - freedom) / np.sqrt(2 * freedom * scale))
