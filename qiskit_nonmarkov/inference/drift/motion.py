"""A qubit's frequency and relaxation rate through one job: their jumps and their wander.

The job is cut into up to 64 equal intervals of time, here called parts, and each part is compared
with the rest. This needs no model, so it runs before the fit, and the fit can use the outcome.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from qiskit_nonmarkov.inference.drift.detector import FREQUENCY, RELAXATION, Change, find_change
from qiskit_nonmarkov.inference.drift.readings import Cells, Readings
from qiskit_nonmarkov.inference.drift.steps import Step, find_steps
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by

# The numbers of parts that are tried, finest first. In a job of a minute, 64 parts resolve nearly
# all noise that is slower than 1 Hz.
_PART_COUNTS = (64, 32, 16, 8)
# The number of parts that would resolve all noise below 1 Hz in such a job.
_FINEST = 140
# Delays are used up to the last one whose squared coherence is so many standard errors above zero.
_ALIVE_FROM = 4.0
# The coherence there must also exceed this, which readout crosstalk and tilted pulses can leave.
_LEAST_COHERENCE = 0.1
# The squared signal-to-noise ratio that each part needs, so that none locks on to a wrong peak.
_LEAST_POWER = 120.0
_MIN_DELAYS = 5
# The shifts that are tried, in radians over a typical delay.
_SHIFTS = np.arange(-300, 301) / 4
_ROUNDS = 3
# The relaxation rates that are tried, in units of 1/(longest delay).
_RATES = np.geomspace(0.05, 50, 60)
# A relative rate with a larger error in each part says nothing of a spread.
_LARGEST_RATE_ERROR = 0.5


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A quantity in equal parts of a job, minus its mean.

    Attributes:
        values: The quantity in each part, in the order of time. Parts beside a jump or in a dropped
            interval may be left out, so there can be fewer than `count`.
        error: The standard error of one value, from shot noise.
        count: The number of parts of the whole job.
    """

    values: np.ndarray
    error: float
    count: int

    def beyond_noise(self) -> tuple[float, float]:
        """Return the RMS of the quantity without its shot noise, and the error of that RMS.

        Each part averages away what is faster than itself. That variance is added back as 1/f noise
        would have it, with the amplitude from the Allan variance of neighbouring parts. A smooth
        drift has almost no Allan variance, and so gets nothing added.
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
        # The square root is steeper below the value than above. So the error is also made large
        # enough that three errors of the RMS reach as far down as three errors of the variance.
        downward = (size - np.sqrt(max(variance - 3 * spread, 0.0))) / 3
        return float(size), float(max(np.sqrt(variance + spread) - size, downward))


@dataclass(frozen=True, eq=False)
class FrequencySeries(TimeSeries):
    """The qubit's frequency in equal parts of a job, in rad/s.

    Attributes:
        delays: The distinct delays that still show a coherence, in seconds.
        envelope: The size of the coherence at `delays` with the shifts taken out, as a curve that
            never rises.
        resolution: The shot noise of that coherence at a typical delay.
    """

    delays: np.ndarray
    envelope: np.ndarray
    resolution: float

    def revival(self) -> float:
        """Return the largest rise of the coherence that these frequency shifts alone would cause.

        Averaging over the job multiplies the coherence by the mean of exp(i·shift·t) over the
        parts.
        """
        times = np.linspace(0, self.delays[-1], 400)
        kept = np.abs(np.exp(1j * np.outer(times, self.values)).mean(axis=1))
        rises = kept - np.minimum.accumulate(kept)
        return float(np.max(rises * np.interp(times, self.delays, self.envelope)))


def frequency_series(readings: Readings) -> FrequencySeries | None:
    """Measure the qubit's frequency in each part of a job, from its free precession.

    The job is cut as finely as the signal allows.

    Returns:
        The series, or None if the precession is too weak, has fewer than `_MIN_DELAYS` delays, or
        was read in one quadrature only.
    """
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
    # The squared signal of a part does not depend on that part's frequency, so it measures the
    # strength of the signal before any shift is known.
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
    """Measure the relative change of the relaxation rate in each part of a job.

    One exponential is fitted to the Z readings of the whole job. Each part's departure from the
    job's mean readings is then converted to δγ/γ, to first order.

    Returns:
        The series, or None if there are too few delays or the error of one part is over 50%.
    """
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
    """Return the mean reading of a fully mixed state, or 0 if there is no calibration.

    Left in, this offset would pass for a coherence that never moves. `sums` and `shots` are the
    totals of the job, of shape (cells,).
    """
    calibrations = [cells.relaxes & (cells.delay == 0) & (cells.excited == k) for k in (0, 1)]
    if not all(shots[calibration].any() for calibration in calibrations):
        return 0.0
    return float(
        np.mean(
            [sums[calibration].sum() / shots[calibration].sum() for calibration in calibrations]
        )
    )


def _last_signal(signals: np.ndarray, weights: np.ndarray, times: np.ndarray) -> float:
    """Return the longest delay in seconds that still shows a coherence, or 0.

    Long delays weigh most in a frequency, so pure noise there would decide it. The arguments are
    those of `_shifts`.
    """
    delays, which = np.unique(times, return_inverse=True)
    powers = (np.abs(signals) ** 2 - 2 * weights) / weights.clip(1)
    errors = 2 * np.sqrt(np.bincount(which, (weights > 0).sum(axis=0)))
    floors = _LEAST_COHERENCE**2 * np.bincount(which, weights.sum(axis=0))
    is_alive = np.bincount(which, powers.sum(axis=0)) > np.maximum(_ALIVE_FROM * errors, floors)
    return delays[is_alive].max(initial=0)


def _shifts(
    signals: np.ndarray, weights: np.ndarray, times: np.ndarray
) -> tuple[np.ndarray, float]:
    """Find each part's frequency shift with a matched filter.

    A part's template is the coherence of all other parts, with their shifts taken out. Shifts and
    templates are refined in turn.

    Args:
        signals: The measured complex coherence times `weights`, of shape (parts, idles).
        weights: The shots for each quadrature, in the same shape.
        times: The delay of each idle in seconds, of shape (idles,).

    Returns:
        The shifts in rad/s, of shape (parts,), and the standard error of one shift.
    """
    strengths = (np.abs(signals) ** 2 / weights.clip(1) - 2).sum(axis=0).clip(0)
    grid = _SHIFTS / np.sqrt(np.average(times**2, weights=strengths))
    # Evenly spaced delays cannot tell a shift from its alias.
    grid = grid[np.abs(grid) <= np.pi / np.diff(np.unique(times)).min()]
    waves = np.exp(-1j * np.outer(times, grid))
    # The first template is the eighth of the job with the clearest signal, since a jump within it
    # would have blurred that signal.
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


# Once some jump is certain, this is the level of the tests of which quantities jumped, and of
# whether the qubit held still in between.
JUMP_LEVEL = 1e-3
# A step is a jump if it fits better than wander of any size by this χ². Wander alone passes that in
# about one job of a hundred. A survey of n qubits adds 2 ln n.
_STEP_GAIN = 14.0
# A smaller step of the relaxation rate, relative to its mean, is part of its spread.
_LEAST_RATE_JUMP = 0.4

# An interval of a job: its start and its end, as shares of the job from 0 to 1.
Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Motion:
    """How one qubit moved during one job. Each time series is computed when first needed.

    Attributes:
        readings: The qubit's readings, by slice of time.
        change: The detector's test of `readings`.
        num_verdicts: How many qubits are judged at once, which raises the bar for a jump.
    """

    readings: Readings
    change: Change
    num_verdicts: int = 1

    @cached_property
    def frequency(self) -> FrequencySeries | None:
        """The frequency in each part in rad/s, or None if it cannot be followed."""
        return frequency_series(self.readings)

    @cached_property
    def rate(self) -> TimeSeries | None:
        """The relative change of the relaxation rate in each part, or None if it is too noisy."""
        return rate_series(self.readings)

    @cached_property
    def frequency_jumps(self) -> list[Step]:
        """The steps of the frequency that wander cannot explain, with their sizes in rad/s."""
        return self._steps(self.frequency)

    @cached_property
    def steady_spans(self) -> list[Span]:
        """The intervals between jumps, if the qubit holds still within each of them.

        The list is empty if there is no jump, if the change is periodic, or if the qubit also
        wanders.
        """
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
        """Return the mean frequency in an interval minus that of the whole job, in rad/s."""
        assert self.frequency is not None
        return float(self.frequency.values[_within(self.frequency, span)].mean())

    def wander(self, spans: list[Span]) -> FrequencySeries | None:
        """Return the frequency in these intervals, each minus its mean, which removes the jumps."""
        return self.frequency and replace(self.frequency, values=_centred(self.frequency, spans))

    def rate_wander(self, spans: list[Span]) -> TimeSeries | None:
        """Return the relative relaxation rate in these intervals, minus its mean over them."""
        if self.rate is None:
            return None
        values = np.concatenate([self.rate.values[_within(self.rate, span)] for span in spans])
        return replace(self.rate, values=values - values.mean())

    def _steps(self, series: TimeSeries | None) -> list[Step]:
        if series is None:
            return []
        return find_steps(series.values, series.error, _STEP_GAIN + 2 * np.log(self.num_verdicts))

    def _if_steady_between(self, steps: list[Step]) -> list[Span]:
        """Return the intervals between `steps`, or an empty list if any of them shows a change."""
        spans = spans_between(steps)
        if len(spans) < 2:
            return []
        changes = filter(None, (find_change(self.readings.during(*span)) for span in spans))
        return spans if all(c.p_value * len(spans) >= JUMP_LEVEL for c in changes) else []


def spans_between(steps: list[Step]) -> list[Span]:
    """Return the intervals of a job between its steps.

    Each step's margin is left out, since it may hold shots from either side.
    """
    spans, start = [], 0.0
    for step in sorted(steps, key=lambda step: step.time - step.margin):
        spans.append((start, step.time - step.margin))
        start = max(start, step.time + step.margin)
    return [(start, end) for start, end in [*spans, (start, 1.0)] if end > start]


def _scores(change: Change) -> TimeSeries | None:
    """Turn the detector's scores into a time series of the quantity that changed most.

    Its unit is arbitrary. It has the most parts for which none is empty, or is None.
    """
    for count in _PART_COUNTS:
        scores, variances = (
            a.reshape(count, -1).sum(axis=1) for a in (change.scores, change.variances)
        )
        if variances.all():
            values = scores / variances
            return TimeSeries(values - values.mean(), float(np.sqrt(np.mean(1 / variances))), count)
    return None


def _within(series: TimeSeries, span: Span) -> slice:
    """Return the parts whose middles lie in an interval, or else the nearest part."""
    count = len(series.values)
    start = min(round(span[0] * count), count - 1)
    return slice(start, max(round(span[1] * count), start + 1))


def _centred(series: TimeSeries, spans: list[Span]) -> np.ndarray:
    """Return the values within `spans`, each minus the mean of its interval."""
    # A part that a jump cuts belongs to neither side.
    inset = 0.5 / len(series.values)
    inner = ((a + inset * (a > 0), b - inset * (b < 1)) for a, b in spans)
    pieces = (series.values[_within(series, span)] for span in inner)
    return np.concatenate([piece - piece.mean() for piece in pieces])
