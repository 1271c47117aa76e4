"""What a measured curve shows before any model of the qubit is fitted.

Every function takes the curve's real values in the order of its delays.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression, least_squares
from scipy.signal import lombscargle, periodogram

LEAST_POINTS = 4
# A fringe beats every monotonic curve by this much in χ², which noise alone does not reach.
_SIGNIFICANT = 25
# A falling level may add this share to what the fringe gains, beyond what noise would add.
_LEVEL_GAIN, _NOISE_GAIN = 0.1, 9
_LEAST_FOR_A_FRINGE, _LEAST_FOR_SCATTER = 10, 24


def oscillates(values: np.ndarray) -> bool:
    """Return whether a curve crosses its median three times or more, by more than its noise."""
    if len(values) < LEAST_POINTS or not np.ptp(values):
        return False
    scaled = (values - np.median(values)) / np.ptp(values)
    noise = np.median(np.abs(np.diff(scaled, 3))) / 3
    sides = np.sign(scaled[np.abs(scaled) > min(max(0.1, 2 * noise), 0.25)])
    return bool(np.count_nonzero(np.diff(sides)) >= 3)


def fringe(delays: np.ndarray, values: np.ndarray) -> tuple[float, float] | None:
    """Return the frequency of a Ramsey-like fringe, and the time over which it shows.

    A fringe is c + exp(-γt)·(a·cos ωt + b·sin ωt), which swings about a steady level c. That must
    fit better than any monotonic curve, since a Gaussian decay resembles the start of a cosine.

    A population that a TLS or a neighbour exchanges oscillates too, as exp(-γt)·cos²(gt) does. But
    its level falls with its amplitude. So a further term d·exp(-γt) must add little to the fit.

    Args:
        delays: In seconds, distinct and rising.
        values: In any unit.

    Returns:
        The frequency in Hz and the time in seconds, or None if the curve is no such fringe.
    """
    if len(values) < _LEAST_FOR_A_FRINGE or not np.ptp(values):
        return None
    span = np.ptp(delays)
    times, scaled = (delays - delays[0]) / span, (values - values.mean()) / np.ptp(values)

    def residuals(point: np.ndarray, has_falling_level: bool) -> np.ndarray:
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
    """Guesses of a fringe's periods and decay rate, for times from 0 to 1.

    It may be gone long before the end, so the first half and quarter each get a periodogram too.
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

    Noise fills all frequencies alike, and a smooth curve only a few. So the variance is read from
    the lower quartile of the periodogram, which for white noise is -ln(3/4) of its mean. This is
    good to a factor of about three. None stands for too few points to tell.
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
