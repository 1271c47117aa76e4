"""Whether a job's early shots agree with its late ones, and repeated settings with each other.

IBM's devices run shot 0 of every circuit, then shot 1, and so on, so the order of a circuit's shots
is time. On a steady device that order is random whatever the totals are, and so any weights that
are made from the totals give a valid test. Each set of weights looks for one kind of change.
"""

from collections import defaultdict
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.numerics.binomial import smoothed_variance
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by
from qiskit_nonmarkov.noise.estimate import least_p_value
from qiskit_nonmarkov.readers.dataset import TIME_SLICES, UNMEASURED, Dataset
from qiskit_nonmarkov.readers.preparations import bloch_vectors

STEP, TREND, PERIODIC = "step", "trend", "periodic"
# With fewer shots a circuit, their order says too little about time.
MIN_SHOTS = 16
# A step is looked for this far from the ends, where the Gaussian tails no longer hold.
_EDGE = 0.04
_COARSE_PARTS = 8
# The shares of the level for a step and for a period in each quantity, and for any other change.
_SHARES = {"frequency": (0.27, 0.05), "T1": (0.2, 0.04), "dephasing": (0.12, 0.03)}
_SHARES |= {"readout": (0.06, 0.01)}
_OTHER_SHARE = 0.22


class StretchTest(NamedTuple):
    """The test of a stretch of a job, and the change that explains it best.

    Attributes:
        place: The first slice after a step, or the number of cycles of a periodic change.
        quantity: What changed, unless no single quantity explains it best.
    """

    p_value: float
    shape: str = STEP
    place: int = 0
    quantity: str = ""


class ShotOrder:
    """One qubit's readings in one job, by cell and by slice of time.

    A cell is one circuit; where the qubit is read in X or Y, with one reading of the others.

    Attributes:
        projection: A cell's mean is the real part of this times the coherence of a free `idle`.
        relaxes: Which cells are readings in Z after an idle without pulses.
    """

    def __init__(self, dataset: Dataset, position: int) -> None:
        is_read = (dataset.bases[:, position] != UNMEASURED) & ~dataset.parity_only
        rows = dataset.outcome_rows
        is_turned = dataset.bases[:, position] != "Z"
        others = dataset.outcome_bits * ((dataset.bases == "Z") & is_turned[:, None])[rows].T
        readings = (1 << np.arange(len(others))) @ others
        _, first, cell = np.unique((rows << len(others)) + readings, True, True)
        kept = is_read[rows[dataset.shot_outcomes]]
        shots = dataset.shot_outcomes[kept]
        self._cell = cell[shots]
        self._sign = 1.0 - 2 * dataset.outcome_bits[position, shots]
        self._slice = (dataset.shot_times[kept] * TIME_SLICES).astype(int)
        rows = rows[first]
        self._size = len(first)
        self.delay = dataset.delays[rows]
        self._is_turned = is_turned[rows]
        x, y, z = bloch_vectors(dataset.preps[rows, position]).T
        self.excited = (1 - z) / 2
        self.projection = (x - 1j * y) * np.where(dataset.bases[rows, position] == "Y", 1j, 1)
        self.projection *= self._is_turned & dataset.is_free[rows]
        self.relaxes = is_read[rows] & ~self._is_turned & dataset.is_free[rows]
        # The cells of one idle and one reading of the others see the same coherence.
        numbers: dict[tuple, int] = {}
        kinds = ((s.delay, s.prep[1:], s.detuning) for s in dataset.settings)
        idles = np.array([numbers.setdefault(kind, len(numbers)) for kind in kinds])
        idle_and_reading = (idles[rows] << len(others)) + readings[first]
        _, self.idle = np.unique(idle_and_reading, return_inverse=True)
        num_circuits = np.count_nonzero(np.bincount(rows[self._cell]))
        self.is_known = len(shots) >= MIN_SHOTS * max(int(num_circuits), 1)

    @property
    def has_one_quadrature(self) -> bool:
        """Whether a free precession was read, and nearly always along one axis."""
        squares = self.projection**2
        return bool(np.abs(sum_by(self.idle, squares)).sum() > np.abs(squares).sum() / 2)

    def by_part(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The sums of the ±1 readings and the shots, by equal part of the job and by cell."""
        index = self._slice * count // TIME_SLICES * self._size + self._cell
        sums = np.bincount(index, self._sign, count * self._size)
        shots = np.bincount(index, minlength=count * self._size)
        return sums.reshape(count, -1), shots.reshape(count, -1)

    def test(self, start: int = 0, end: int = TIME_SLICES) -> StretchTest:
        """Whether anything changes between two slices."""
        chosen = (self._slice >= start) & (self._slice < end)
        cell = self._cell[chosen]
        sign = self._sign[chosen]
        time = self._slice[chosen] - start
        shots = np.bincount(cell, minlength=self._size)
        mean = np.bincount(cell, sign, self._size) / shots.clip(1)
        variance = (1 - mean**2) * shots / (shots - 1).clip(1)
        residual = sign - mean[cell]
        length = end - start
        changes = list[StretchTest]()
        shares = list[float]()
        for name, slope in self._slopes(mean, shots).items():
            weight = slope / (1.05 - (mean * shots / (shots + 4)) ** 2)
            series = np.bincount(time, weight[cell] * residual, length)
            spread = np.bincount(time, (weight**2 * variance)[cell], length)
            found = _step_or_trend(series, spread), _period(series, spread)
            changes += [change._replace(quantity=name) for change in found]
            shares += _SHARES[name]
        other, difference = self._any_change(
            cell, residual, time * _COARSE_PARTS // length, variance
        )
        series = np.bincount(time, difference[cell] * residual, length)
        spread = np.bincount(time, (difference**2 * variance)[cell], length)
        changes.append(_step_or_trend(series, spread)._replace(p_value=other))
        shares.append(_OTHER_SHARE)
        # Where several are beyond doubt, the last has the weights that fit a large change.
        best = min(zip(changes, shares, strict=True), key=lambda pair: pair[0].p_value / pair[1])[0]
        best = changes[-1] if other < 1e-30 and best.shape != PERIODIC else best
        p_value = least_p_value([change.p_value for change in changes], shares)
        return best._replace(p_value=p_value, place=best.place + start * (best.shape != PERIODIC))

    def _slopes(self, mean: np.ndarray, shots: np.ndarray) -> dict[str, np.ndarray]:
        """How each cell's mean would move with each quantity, as the data themselves tell."""
        weights = shots * self.projection.conj()
        coherence = sum_by(self.idle, weights * mean) / (np.bincount(self.idle, abs(weights)) + 8)
        return {
            "frequency": self.delay * (1j * self.projection * coherence[self.idle]).real,
            "T1": self.delay * (1 - mean) * ~self._is_turned * (self.excited > 0),
            "dephasing": self.delay * mean * self._is_turned,
            "readout": np.ones(self._size),
        }

    def _any_change(
        self, cell: np.ndarray, residual: np.ndarray, part: np.ndarray, variance: np.ndarray
    ) -> tuple[float, np.ndarray]:
        """Pearson's test of early against late shots, and the differences at the best seam."""
        index = part * self._size + cell
        shape = (_COARSE_PARTS, self._size)
        excess, shots = (
            np.bincount(index, w, np.prod(shape)).reshape(shape).cumsum(axis=0)
            for w in (residual, None)
        )
        spread = (shots * (1 - shots / shots[-1].clip(1)) * variance)[:-1]
        # A cell in which a few shots would decide has long tails, and a larger variance.
        is_used = spread > 4
        squares = (excess[:-1] ** 2 / spread.clip(1e-9) * is_used).sum(axis=1)
        tails = (2 + (4 - 6 * variance).clip(0) / spread.clip(4)) * is_used
        scale = tails.sum(axis=1) / (2 * is_used.sum(axis=1)).clip(1) + 1e-9
        freedom = is_used.sum(axis=1).clip(1) / scale
        best = np.argmax((squares / scale - freedom) / np.sqrt(freedom))
        p_value = chdtrc(freedom[best], squares[best] / scale[best]) * (_COARSE_PARTS - 1)
        return float(p_value), excess[best] / (spread[best] + 4)


def steady_stretches(
    order: ShotOrder, change: StretchTest, level: float
) -> list[tuple[int, int]] | None:
    """The slices between one or two steps, if steps are all that happens."""
    seams = [0, change.place, TIME_SLICES]
    while change.shape == STEP and len(seams) <= 4:
        # The slice on either side of a step may hold shots from before and after it.
        stretches = [(a + (a > 0), b - (b < TIME_SLICES)) for a, b in pairwise(seams)]
        tests = [order.test(a, b) for a, b in stretches if b - a >= 2 * _COARSE_PARTS]
        change = min(tests)
        if change.p_value * len(tests) >= level:
            return [(a, b) for a, b in stretches if b - a > 2]
        seams = sorted([*seams, change.place])
    return None


def _step_or_trend(series: np.ndarray, spread: np.ndarray) -> StretchTest:
    """The largest cumulative sum, with the p-value of Miller and Siegmund (1982)."""
    if not (total := spread.sum()):
        return StretchTest(1.0)
    share = spread.cumsum() / total
    is_inside = (share > _EDGE) & (share < 1 - _EDGE)
    scores = np.abs(series.cumsum()) / np.sqrt(total * (share * (1 - share)).clip(1e-9)) * is_inside
    z = max(scores.max(), 1.0)
    ramp = share - spread / total / 2 - 0.5
    p_value = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi)
    p_value *= (z - 1 / z) * 2 * np.log(1 / _EDGE - 1) + 4 / z
    is_trend = (ramp @ series) ** 2 > z**2 * (ramp**2 @ spread)
    return StretchTest(float(p_value), TREND if is_trend else STEP, int(scores.argmax()) + 1)


def _period(series: np.ndarray, spread: np.ndarray) -> StretchTest:
    """The highest peak of the periodogram from two cycles up, which a step could not cause."""
    cycles = np.arange(4, np.count_nonzero(spread)) / 2
    if not cycles.size:
        return StretchTest(1.0)
    power = np.abs(np.fft.fft(series, 2 * len(series))[4 : 4 + len(cycles)]) ** 2 / spread.sum()
    return StretchTest(
        float(len(cycles) * np.exp(-power.max())), PERIODIC, round(cycles[power.argmax()])
    )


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
