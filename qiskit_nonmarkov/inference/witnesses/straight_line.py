"""Whether a qubit without memory explains a sweep of which only |I + iQ| or its phase was kept.

Neither is linear in the population p, so a plain decay can look bent, or even seem to revive. The
averaged signal itself is z = a + b·p, a straight line in the I–Q plane between the positions of the
two states. So |z|² is a parabola in p, and the phase φ obeys Im(z·exp(−iφ)) = 0, which is linear in
a and b. For any trial p(t), the best line therefore follows without a search.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import find_peaks

from qiskit_nonmarkov.data.caveats import MAGNITUDE, NonlinearSweep

# The decay times that are tried, in lengths of the sweep. They are 1% apart.
_DECAY_TIMES = np.geomspace(0.01, 30, 800)
# Times within so many standard deviations of the best fit count as possible.
SIGMAS = 4.0
# The scan for a fringe has so many frequencies for each turn over the sweep.
_FREQUENCIES_PER_LINEWIDTH = 8
# With fewer points than this beyond the parameters, their scatter does not tell the noise.
_LEAST_FREEDOM = 12
# The number of spectral peaks that are tried. A nonlinear signal of a fringe has lines at its
# frequency, at twice that and at zero, and any of them may be the strongest.
_PEAKS = 3
# A fringe's frequency is sought within this factor of a peak. Beyond, it counts as another
# frequency.
_NEAR = 1.25


class Explanation(NamedTuple):
    """The best memoryless qubit behind a sweep.

    Attributes:
        squares: The sum of its squared residuals, in the unit of the sweep.
        leaves_only_noise: Whether enough points show that its residuals have no shape.
        time: Its decay time, in seconds.
        times: The shortest and the longest decay time in seconds that fit about as well.
        is_folded: Whether its fringe may have another frequency than the curve's strongest.
    """

    squares: float
    leaves_only_noise: bool
    time: float
    times: tuple[float, float]
    is_folded: bool


def explanation(sweep: NonlinearSweep) -> Explanation:
    """Fit a memoryless qubit to a sweep, together with the I–Q positions of its two states.

    The population is exp(−t/T), times a cosine if the sweep oscillates. T is scanned on a grid.
    """
    length = max(sweep.delays)
    times = np.array(sweep.delays) / length
    values = np.array(sweep.values)
    fringes = _fringes(sweep.form, times, values) if sweep.oscillates else [(np.ones(1), False)]
    decays = np.exp(-np.outer(1 / _DECAY_TIMES, times - times[0]))
    residuals = np.array([_residuals(sweep.form, decays * fringe, values) for fringe, _ in fringes])
    squares = (residuals**2).sum(axis=-1)
    best = residuals.reshape(-1, len(times))[squares.argmin()]
    # In noise, the correlation of neighbouring points is 0 ± 1/√n.
    has_shape = best[1:] @ best[:-1] > SIGMAS * (best @ best) / np.sqrt(len(times))
    freedom = max(len(times) - (6 if sweep.oscillates else 4), 1)
    is_possible = squares <= squares.min() * (1 + SIGMAS**2 / freedom)
    possible = _DECAY_TIMES[is_possible.any(axis=0)] * length
    step = _DECAY_TIMES[1] / _DECAY_TIMES[0]
    return Explanation(
        squares=squares.min(),
        leaves_only_noise=freedom >= _LEAST_FREEDOM and not has_shape,
        time=_DECAY_TIMES[squares.min(axis=0).argmin()] * length,
        times=(possible.min() / step, possible.max() * step),
        is_folded=bool(is_possible[[is_other for _, is_other in fringes]].any()),
    )


def _fringes(form: str, times: np.ndarray, values: np.ndarray) -> list[tuple[np.ndarray, bool]]:
    """Return the cosines that could be the fringe behind a nonlinear signal.

    A damped cosine is fitted near each of the strongest peaks of the spectrum, and near half of its
    frequency, because a magnitude can fold a fringe to twice its frequency.

    Args:
        form: Whether `values` are magnitudes or phases.
        times: The delays, in units of the longest.
        values: The signal at each delay.

    Returns:
        The best few cosines at `times`, without their decay. Each comes with whether its frequency
        is far from the highest peak.
    """
    highest = np.pi / np.median(np.diff(times))
    frequencies = np.arange(np.pi, max(highest, 2 * np.pi), 2 * np.pi / _FREQUENCIES_PER_LINEWIDTH)
    amplitudes = np.exp(-1j * np.outer(frequencies, times)) @ (values - values.mean())
    heights = np.pad(np.abs(amplitudes), 1)
    peaks = sorted(find_peaks(heights)[0] - 1, key=lambda k: -heights[k + 1])[:_PEAKS]

    def residuals(parameters: np.ndarray) -> np.ndarray:
        population = np.exp(-parameters[2] * times) * np.cos(parameters[0] * times + parameters[1])
        return _residuals(form, population[None], values)[0]

    def best_near(frequency: float) -> tuple[float, np.ndarray]:
        # The sign of the fringe does not matter, so half a turn of phases is all.
        phases = np.arange(6) * np.pi / 6
        starts = [np.array([frequency, phase, rate]) for phase in phases for rate in (1, 4)]
        start = min(starts, key=lambda start: np.sum(residuals(start) ** 2))
        bounds = [frequency / _NEAR, -np.inf, 0], [frequency * _NEAR, np.inf, 1 / _DECAY_TIMES[0]]
        fit = least_squares(residuals, start, bounds=bounds, max_nfev=30)
        return fit.cost, fit.x

    fits = [best_near(frequencies[peak] / divisor) for peak in peaks for divisor in (1, 2)]
    return [
        (
            np.cos(frequency * times + phase),
            not 1 / _NEAR < frequency / frequencies[peaks[0]] < _NEAR,
        )
        for _, (frequency, phase, _) in sorted(fits, key=lambda fit: fit[0])[:_PEAKS]
    ]


def _residuals(form: str, populations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the residuals of the best line in the I–Q plane, for each trial population.

    Args:
        form: Whether `values` are magnitudes or phases.
        populations: The trial curves, of shape (trials, delays). Their offset and scale do not
            matter, since the line absorbs both.
        values: The signal, of shape (delays,).

    Returns:
        An array of shape (trials, delays), in the unit of `values`.
    """
    centred = populations - populations.mean(axis=1, keepdims=True)
    scaled = centred / (centred.std(axis=1, keepdims=True) + 1e-300)
    return _of_magnitudes(scaled, values) if form == MAGNITUDE else _of_phases(scaled, values)


def _of_magnitudes(populations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the residuals of |a + b·p|, by fitting a parabola in p to the squared magnitudes."""
    # The noise of |z|² grows with |z|, but never falls below the square of that of z.
    weights = 1 / np.hypot(values, np.median(np.abs(np.diff(values))) + 1e-9 * values.max())
    powers = populations[..., None] ** np.arange(3)
    solved = np.linalg.pinv(powers * weights[:, None]) @ (values**2 * weights)
    constant, linear, square = solved.T[..., None]
    on_parabola = np.sqrt((constant + linear * populations + square * populations**2).clip(0))
    # A parabola that is negative anywhere is no |z|². The nearest line then runs through zero.
    signs = np.where((square > 0) & (2 * square * populations + linear < 0), -1, 1)
    through_zero = [_line_residuals(populations, values * s) for s in (signs, np.ones_like(signs))]
    is_folded = (through_zero[0] ** 2).sum(axis=1) < (through_zero[1] ** 2).sum(axis=1)
    otherwise = np.where(is_folded[:, None], signs * through_zero[0], through_zero[1])
    return np.where(linear**2 <= 4 * constant * square, values - on_parabola, otherwise)


def _line_residuals(populations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the residuals of a linear regression on populations of mean 0 and variance 1."""
    centred = values - values.mean(axis=1, keepdims=True)
    return centred - populations * (centred * populations).mean(axis=1, keepdims=True)


def _of_phases(populations: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the residuals of arg(a + b·p), weighted by |a + b·p|.

    The line is the least eigenvector of the linear system Im((a + b·p)·exp(−iφ)) = 0.
    """
    across = np.stack([-np.sin(values), np.cos(values)], axis=-1)
    design = np.concatenate(np.broadcast_arrays(across, populations[..., None] * across), axis=-1)
    line = np.linalg.eigh(design.swapaxes(1, 2) @ design)[1][..., 0]
    signal = line[:, :2] @ [[1], [1j]] + line[:, 2:] @ [[1], [1j]] * populations
    turned = signal * np.exp(-1j * values)
    turned *= np.sign(turned.real.sum(axis=1, keepdims=True))
    # Near the origin, the same noise moves the phase further.
    sizes = np.abs(signal) + 1e-12
    return np.angle(turned) * sizes / np.exp(np.log(sizes).mean(axis=1, keepdims=True))
