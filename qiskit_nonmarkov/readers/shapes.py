"""Recognise the shape of a measured curve, before any model of the qubit is fitted.

The readers use these tests to guess the kind of a sweep, and to check the user's options. Each
function takes real values in the order of their delays, with the shape (points,). `chances` are
probabilities, and `delays` are in seconds.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, least_squares
from scipy.signal import lombscargle, periodogram

LEAST_POINTS = 4
# A fringe beats every monotonic curve by this much in χ², which noise alone does not reach.
_SIGNIFICANT = 25
# A falling level may improve the fit by this fraction of its gain over a monotonic curve, plus this
# much in χ² for noise.
_LEVEL_GAIN, _NOISE_GAIN = 0.1, 9
_LEAST_FOR_A_FRINGE, _LEAST_FOR_SCATTER = 10, 24


def oscillates(values: np.ndarray) -> bool:
    """Return whether a curve crosses its median three times or more, by more than its noise."""
    if len(values) < LEAST_POINTS or not np.ptp(values):
        return False
    scaled = (values - np.median(values)) / np.ptp(values)
    # For white noise, the median size of the third difference is three standard deviations.
    noise = np.median(np.abs(np.diff(scaled, 3))) / 3
    sides = np.sign(scaled[np.abs(scaled) > min(max(0.1, 2 * noise), 0.25)])
    return bool(np.count_nonzero(np.diff(sides)) >= 3)


def fringe(delays: np.ndarray, values: np.ndarray) -> tuple[float, float] | None:
    """Return the frequency of a Ramsey-like fringe, and the time for which it is visible.

    A fringe is c + exp(−γt)·(a·cos ωt + b·sin ωt), which swings about a steady level c. A Gaussian
    decay resembles the start of a cosine, so the fringe must fit clearly better than any monotonic
    curve.

    A population that is exchanged with a two-level system (TLS) or a neighbour oscillates too, as
    exp(−γt)·cos²(gt) does. But its level falls with its amplitude. So a further term d·exp(−γt)
    must add little to the fit. An exchange whose sweep ends before it has decayed much cannot be
    told from a fringe.

    Args:
        delays: The delays in seconds, distinct and ascending.
        values: The values, in any unit.

    Returns:
        ω/2π in Hz, and the shorter of 1/γ and the sweep's span in seconds. It is None if the curve
        is no such fringe, or has fewer than ten points.
    """
    if len(values) < _LEAST_FOR_A_FRINGE or not np.ptp(values):
        return None
    span = np.ptp(delays)
    times, scaled = (delays - delays[0]) / span, (values - values.mean()) / np.ptp(values)

    def residuals(point: np.ndarray, has_falling_level: bool) -> np.ndarray:
        """Return the residuals at (periods, rate), with the linear coefficients solved for."""
        periods, rate = point
        wave = np.exp((2j * np.pi * periods - rate) * times)
        terms = [np.ones(len(times)), wave.real, wave.imag, *[abs(wave)] * has_falling_level]
        design = np.column_stack(terms)
        return scaled - design @ np.linalg.lstsq(design, scaled)[0]

    def fitted(start: Sequence[float], *, has_falling_level: bool = False) -> Any:
        bounds = (0, 0), (len(times) / 2, len(times))
        return least_squares(
            residuals, start, bounds=bounds, args=(has_falling_level,), max_nfev=30
        )

    best = min(map(fitted, _starts(times, scaled)), key=lambda fit: fit.cost)
    steady = 2 * best.cost
    monotonic = min(
        np.sum((isotonic_regression(scaled, increasing=up).x - scaled) ** 2) for up in (True, False)
    )
    if monotonic - steady <= _SIGNIFICANT * steady / (len(times) - 5):
        return None
    falling = 2 * fitted(best.x, has_falling_level=True).cost
    allowed = _LEVEL_GAIN * (monotonic - falling) + _NOISE_GAIN * falling / (len(times) - 6)
    periods, rate = best.x
    return (periods / span, span / max(rate, 1)) if steady - falling < allowed else None


def _starts(times: np.ndarray, values: np.ndarray) -> Iterator[tuple[float, float]]:
    """Yield starting values for a fringe's number of periods and decay rate, for times from 0 to 1.

    The fringe may be gone long before the end. So the peak of a Lomb–Scargle periodogram is taken
    for the whole curve, for its first half and for its first quarter.
    """
    for share in (1, 2, 4):
        count = len(times) // share
        if count > LEAST_POINTS and np.ptp(values[:count]):
            periods = share * np.arange(0.5, (count - 1) / 2, 0.25)
            powers = lombscargle(
                times[:count], values[:count], 2 * np.pi * periods, floating_mean=True
            )
            yield periods[np.nan_to_num(powers).argmax()], 2.0 * share


def relaxes(delays: np.ndarray, chances: np.ndarray) -> bool:
    """Return whether a probability goes from one state to the other as only relaxation does.

    A coherence decays to one half. Half a period of a slow fringe also ends at the other state, but
    it starts flat, where an exponential is steepest.
    """
    if len(chances) < 2 * LEAST_POINTS:
        return False
    falling = chances if chances[0] > 0.5 else 1 - chances
    start, end = falling[0], falling[-3:].mean()
    soon = np.interp(delays[0] + 0.15 * np.ptp(delays), delays, falling)
    stays_down = falling[len(falling) // 2 :].max() < 0.45
    return bool(start > 0.65 and end < 0.25 and stays_down and start - soon > 0.25 * (start - end))


def shots_by_scatter(delays: np.ndarray, chances: np.ndarray) -> float | None:
    """Return the number of shots whose binomial noise would give the curve's scatter.

    Noise fills all frequencies alike, and a smooth curve only a few. So after a polynomial trend is
    removed, the variance σ² is read from the lower quartile of the periodogram, which for white
    noise is −ln(3/4) of its mean.

    Returns:
        ⟨p·(1 − p)⟩/σ², which is good to a factor of about three; or None for fewer than 24 points.
    """
    if len(chances) < _LEAST_FOR_SCATTER:
        return None
    rough = chances - np.polynomial.Chebyshev.fit(delays, chances, 5, full=True)[0](delays)
    # The density is one-sided, and so twice the variance.
    variance = np.quantile(periodogram(rough, window="hann")[1][2:-1], 0.25) / -np.log(0.75) / 2
    return float(np.mean((chances * (1 - chances)).clip(0.02)) / max(variance, 1e-30))


def are_counts_of_fewer(chances: np.ndarray, shots: float) -> bool:
    """Return whether all probabilities are multiples of 1/N, for some N up to `shots`."""
    multiples = np.outer(np.arange(1, min(int(shots), 10_000) + 1), chances[:100])
    return bool((np.abs(multiples - multiples.round()).max(axis=1) < 0.1).any())
