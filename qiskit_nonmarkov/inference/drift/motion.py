"""A qubit's frequency and relaxation rate through one job: their jumps and their wander.

The job is cut into equal parts, and each is compared with the rest. No model is needed, so the fit
can be told the outcome.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from qiskit_nonmarkov.inference.drift.detector import FREQUENCY, RELAXATION, Change, find_change
from qiskit_nonmarkov.inference.drift.readings import Cells, Readings
from qiskit_nonmarkov.inference.drift.steps import Step, find_steps
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by

# In a minute, the most parts resolve nearly all that is slower than 1 Hz.
_PART_COUNTS = (64, 32, 16, 8)
# So many parts would resolve all of it.
_FINEST = 140
# A delay is used up to the last one whose signal is so many standard errors.
_ALIVE_FROM = 4.0
# It must also be more than crosstalk and tilted pulses leave.
_LEAST_COHERENCE = 0.1
# With a squared signal-to-noise ratio of this in each part, none locks on to a wrong peak.
_LEAST_POWER = 120.0
_MIN_DELAYS = 5
# The shifts that are tried, in radians over a typical delay.
_SHIFTS = np.arange(-300, 301) / 4
_ROUNDS = 3
# The relaxation rates that are tried, in units of the longest delay.
_RATES = np.geomspace(0.05, 50, 60)
# A relative rate with a larger error in each part says nothing of a spread.
_LARGEST_RATE_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A quantity in equal parts of a job, minus its mean, and the shot noise of each value.

    The job has `count` parts. Those beside a jump may have no value.
    """

    values: np.ndarray
    error: float
    count: int

    def beyond_noise(self) -> tuple[float, float]:
        """The RMS without the shot noise, and its error.

        A part averages away what is faster than itself. That is put back as 1/f noise would have
        it, whose amplitude the differences between parts tell. A smooth drift gets nothing back.
        """
        freedom = len(self.values) - 1
        noise = self.error**2
        resolved = max(self.values @ self.values / max(freedom, 1) - noise, 0.0)
        allan = np.sum(np.diff(self.values) ** 2) / max(2 * freedom, 1) - noise
        unresolved = np.clip(allan, 0, resolved) / (2 * np.log(2)) * np.log(_FINEST / self.count)
        variance = resolved + unresolved
        spread = self.error * np.sqrt(2 * (noise + 2 * resolved) / max(freedom, 1))
        spread = np.hypot(spread * (1 + np.log(_FINEST / self.count) / 2), unresolved / 2)
        size = np.sqrt(variance)
        # A root is steeper below, and three of its errors must reach as far as three of a square's.
        downward = (size - np.sqrt(max(variance - 3 * spread, 0.0))) / 3
        return float(size), float(max(np.sqrt(variance + spread) - size, downward))


@dataclass(frozen=True, eq=False)
class FrequencySeries(TimeSeries):
    """In rad/s. `envelope` is the coherence at `delays` that a steady frequency would leave.

    `resolution` is the shot noise of that coherence at one delay.
    """

    delays: np.ndarray
    envelope: np.ndarray
    resolution: float

    def revival(self) -> float:
        """The largest rise of the coherence that these shifts alone would cause."""
        times = np.linspace(0, self.delays[-1], 400)
        kept = np.abs(np.exp(1j * np.outer(times, self.values)).mean(axis=1))
        rises = kept - np.minimum.accumulate(kept)
        return float(np.max(rises * np.interp(times, self.delays, self.envelope)))


def frequency_series(readings: Readings) -> FrequencySeries | None:
    """None where the free precession is too weak, or was read in one quadrature only."""
    cells = readings.cells
    is_used = (np.abs(cells.projection) > 0.5) & (cells.delay > 0)
    _, first, idle = np.unique(cells.idle[is_used], return_index=True, return_inverse=True)
    times = cells.delay[is_used][first]
    projection = cells.projection[is_used]
    if len(np.unique(times)) < _MIN_DELAYS or cells.has_one_quadrature:
        return None
    sums, shots = readings.by_part(_PART_COUNTS[0])
    sums = (sums - shots * _readout_offset(cells, sums.sum(axis=0), shots.sum(axis=0)))[:, is_used]
    shots = shots[:, is_used]
    signals = np.array([sum_by(idle, row * projection.conj()) for row in sums])
    weights = np.array([np.bincount(idle, row * np.abs(projection) ** 2 / 2) for row in shots])
    # The squares of single parts do not depend on their frequencies.
    powers = (np.abs(signals) ** 2 - 2 * weights) / weights.clip(1)
    count = next((n for n in _PART_COUNTS if powers.sum() / n > _LEAST_POWER), 0)
    if not count:
        return None
    signals, weights = (a.reshape(count, -1, len(times)).sum(axis=1) for a in (signals, weights))
    is_alive = times <= _last_signal(signals, weights, times)
    signals = signals[:, is_alive]
    weights = weights[:, is_alive]
    times = times[is_alive]
    if len(np.unique(times)) < _MIN_DELAYS:
        return None
    shifts, error = _shifts(signals, weights, times)
    aligned = (signals * np.exp(-1j * np.outer(shifts, times))).sum(axis=0)
    delays, which = np.unique(times, return_inverse=True)
    totals = np.bincount(which, weights.sum(axis=0))
    squares = np.bincount(which, np.abs(aligned) ** 2 / weights.sum(axis=0).clip(1) - 2) / totals
    envelope = np.sqrt(isotonic_regression(squares, weights=totals, increasing=False).x.clip(0))
    resolution = float(np.median(totals)) ** -0.5
    return FrequencySeries(shifts - shifts.mean(), error, count, delays, envelope, resolution)


def rate_series(readings: Readings) -> TimeSeries | None:
    """The relaxation rate over its mean, to first order. None if it is hardly measured."""
    cells = readings.cells
    is_used = cells.relaxes
    if len(np.unique(cells.delay[is_used & (cells.excited > 0)])) < _MIN_DELAYS:
        return None
    sums, shots = (table[:, is_used] for table in readings.by_part(_PART_COUNTS[0]))
    totals = shots.sum(axis=0)
    means = sums.sum(axis=0) / totals.clip(1)
    decays = np.outer(_RATES, cells.delay[is_used] / cells.delay[is_used].max())
    curves = cells.excited[is_used] * np.exp(-decays)
    centred = curves - np.average(curves, axis=1, weights=totals)[:, None]
    norms = centred**2 @ totals + 1e-9
    heights = centred @ (totals * means) / norms
    best = np.argmax(heights**2 * norms)
    slopes = -heights[best] * curves[best] * decays[best]
    variances = 1 - (means * totals / (totals + 4)) ** 2
    information = shots @ (slopes**2 / variances) + 1e-9
    error = float(np.sqrt(np.mean(1 / information)))
    if error > _LARGEST_RATE_ERROR:
        return None
    values = (sums - shots * means) @ (slopes / variances) / information
    return TimeSeries(values - values.mean(), error, len(values))


def _readout_offset(cells: Cells, sums: np.ndarray, shots: np.ndarray) -> float:
    """What a dead qubit would read. It would pass for a coherence that never moves."""
    calibrations = [cells.relaxes & (cells.delay == 0) & (cells.excited == k) for k in (0, 1)]
    if not all(shots[calibration].any() for calibration in calibrations):
        return 0.0
    return float(
        np.mean(
            [sums[calibration].sum() / shots[calibration].sum() for calibration in calibrations]
        )
    )


def _last_signal(signals: np.ndarray, weights: np.ndarray, times: np.ndarray) -> float:
    """The longest delay with a coherence. Noise at longer ones would decide the frequency."""
    delays, which = np.unique(times, return_inverse=True)
    powers = (np.abs(signals) ** 2 - 2 * weights) / weights.clip(1)
    errors = 2 * np.sqrt(np.bincount(which, (weights > 0).sum(axis=0)))
    floors = _LEAST_COHERENCE**2 * np.bincount(which, weights.sum(axis=0))
    is_alive = np.bincount(which, powers.sum(axis=0)) > np.maximum(_ALIVE_FROM * errors, floors)
    return delays[is_alive].max(initial=0)


def _shifts(
    signals: np.ndarray, weights: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each part's frequency, by a matched filter whose template is all others, aligned."""
    strengths = (np.abs(signals) ** 2 / weights.clip(1) - 2).sum(axis=0).clip(0)
    grid = _SHIFTS / np.sqrt(np.average(times**2, weights=strengths))
    # Evenly spaced delays cannot tell a shift from its alias.
    grid = grid[np.abs(grid) <= np.pi / np.diff(np.unique(times)).min()]
    waves = np.exp(-1j * np.outer(times, grid))
    # The first template is the eighth of the job with the clearest signal, as that holds no jump.
    eighths, shots = (a.reshape(8, -1, len(times)).sum(axis=1) for a in (signals, weights))
    clearest = (np.abs(eighths) ** 2 / shots.clip(1)).sum(axis=1).argmax()
    templates = eighths[clearest] / shots[clearest].clip(1)
    for _ in range(_ROUNDS):
        overlaps = signals * templates.conj()
        shifts = grid[(overlaps @ waves).real.argmax(axis=1)]
        turned = overlaps * np.exp(-1j * np.outer(shifts, times))
        curvature = max(float(np.mean(turned.real @ times**2)), 1e-30)
        shifts = shifts + turned.imag @ times / curvature
        aligned = signals * np.exp(-1j * np.outer(shifts, times))
        templates = (aligned.sum(axis=0) - aligned) / (weights.sum(axis=0) - weights).clip(1)
    squares = np.abs(templates) ** 2
    # Across a coherence c, a reading has on average the variance 1 − |c|²/4.
    variance = np.mean((weights * squares * (1 - squares / 4).clip(0.5)) @ times**2)
    return shifts, float(np.sqrt(variance) / curvature)


# A quantity is said to have jumped from this level, once some jump is certain.
JUMP_LEVEL = 1e-3
# Wander alone gives a step this gain in χ² in about one job of a hundred.
_STEP_GAIN = 14.0
# A smaller step of the relaxation rate, relative to its mean, is part of its spread.
_LEAST_RATE_JUMP = 0.4

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Motion:
    """One qubit in one job.

    Attributes:
        change: The detector's test of the `readings`.
        num_verdicts: How many qubits are judged at once.
    """

    readings: Readings
    change: Change
    num_verdicts: int = 1

    @cached_property
    def frequency(self) -> FrequencySeries | None:
        """The time series of the frequency."""
        return frequency_series(self.readings)

    @cached_property
    def rate(self) -> TimeSeries | None:
        """The time series of the relaxation rate."""
        return rate_series(self.readings)

    @cached_property
    def frequency_jumps(self) -> list[Step]:
        """The steps of the frequency that are no wander, in rad/s."""
        return self._steps(self.frequency)

    @cached_property
    def steady_spans(self) -> list[Span]:
        """The stretches between jumps, if the qubit holds still but for those; otherwise none."""
        if self.change.cycles:
            return []
        large = [step for step in self._steps(self.rate) if abs(step.size) >= _LEAST_RATE_JUMP]
        steps = self.frequency_jumps + large
        series = {FREQUENCY: self.frequency, RELAXATION: self.rate}
        if not steps and series.get(self.change.quantity):
            # The series of the quantity that changed has no jump, so the change is wander.
            return []
        # The detector's scores follow any quantity, and resolve time best.
        in_scores = self._steps(_scores(self.change))
        return self._if_steady_between(in_scores) or self._if_steady_between(steps)

    def mean_frequency(self, span: Span) -> float:
        """The mean frequency in a stretch of the job, relative to that of the whole job."""
        assert self.frequency is not None
        return float(self.frequency.values[_within(self.frequency, span)].mean())

    def wander(self, spans: list[Span]) -> FrequencySeries | None:
        """The time series of the frequency in these stretches, each around its own mean."""
        return self.frequency and replace(self.frequency, values=_centred(self.frequency, spans))

    def rate_wander(self, spans: list[Span]) -> TimeSeries | None:
        """The time series of the relaxation rate in these stretches, around its mean in all."""
        if self.rate is None:
            return None
        values = np.concatenate([self.rate.values[_within(self.rate, span)] for span in spans])
        return replace(self.rate, values=values - values.mean())

    def _steps(self, series: TimeSeries | None) -> list[Step]:
        if series is None:
            return []
        return find_steps(series.values, series.error, _STEP_GAIN + 2 * np.log(self.num_verdicts))

    def _if_steady_between(self, steps: list[Step]) -> list[Span]:
        """The stretches between `steps` if the detector finds no change in any, and else none."""
        spans = spans_between(steps)
        if len(spans) < 2:
            return []
        changes = filter(None, (find_change(self.readings.during(*span)) for span in spans))
        return spans if all(c.p_value * len(spans) >= JUMP_LEVEL for c in changes) else []


def spans_between(steps: list[Step]) -> list[Span]:
    """The stretches between steps, without the margins, which may hold shots from either side."""
    spans, start = [], 0.0
    for step in sorted(steps, key=lambda step: step.time - step.margin):
        spans.append((start, step.time - step.margin))
        start = max(start, step.time + step.margin)
    return [(start, end) for start, end in [*spans, (start, 1.0)] if end > start]


def _scores(change: Change) -> TimeSeries | None:
    """The quantity that changed most, in any unit, in as many parts as the shots can fill."""
    for count in _PART_COUNTS:
        scores, variances = (
            a.reshape(count, -1).sum(axis=1) for a in (change.scores, change.variances)
        )
        if variances.all():
            values = scores / variances
            return TimeSeries(values - values.mean(), float(np.sqrt(np.mean(1 / variances))), count)
    return None


def _within(series: TimeSeries, span: Span) -> slice:
    """The parts whose middles lie in a stretch, or else the nearest one."""
    count = len(series.values)
    start = min(round(span[0] * count), count - 1)
    return slice(start, max(round(span[1] * count), start + 1))


def _centred(series: TimeSeries, spans: list[Span]) -> np.ndarray:
    # A part that a jump cuts belongs to neither side.
    inset = 0.5 / len(series.values)
    inner = ((a + inset * (a > 0), b - inset * (b < 1)) for a, b in spans)
    pieces = (series.values[_within(series, span)] for span in inner)
    return np.concatenate([piece - piece.mean() for piece in pieces])
