"""The fit of a mode function as a short sum of damped exponentials, ξ(t) = Σ A·exp(s·t).

This assumes no mechanism. The Laplace transform of such a sum is rational, so the memory kernel
follows in closed form from equation 38 of the paper. Times are in units of the sweep.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Cells, Evaluation, Goodness
from qiskit_nonmarkov.inference.numerics.screening import screen
from qiskit_nonmarkov.inference.numerics.spectrum import Spectrum, distance_cost, peaks, sum_by
from qiskit_nonmarkov.physics.kernel import MemoryKernel, exponential_sum_kernel

_MAX_TERMS = 10
# What each parameter must gain in χ².
_PARAMETER_COST = 5.0
# The decay rates with which the residual is scanned for a further term.
_TRIAL_DAMPINGS = np.array([0.5, 2.0, 6.0])
# The width of a prior on the amplitudes. Without it, nearby poles grow huge amplitudes that cancel.
_AMPLITUDE_SCALE = 1.0


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """A fit of offset + Re(projection · Σ A·exp(s·t)) to measured expectation values.

    Attributes:
        values: The offset, followed by Re A, Im A, Re s and Im s of each term.
        covariance: The covariance of `values`, widened if the scatter exceeds shot noise.
        squares: The χ² of the fit, including its priors.
        goodness: The test of the fit against shot noise.
        real: Whether the mode is real, as a population is. Each oscillating term then stands for a
            pair of complex conjugates.
    """

    values: np.ndarray
    covariance: np.ndarray
    squares: float
    goodness: Goodness
    real: bool

    @property
    def order(self) -> int:
        """The number of terms."""
        return len(self.values) // 4

    @property
    def num_parameters(self) -> int:
        """The number of parameters that were varied."""
        return int(np.count_nonzero(self.covariance.diagonal()))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """Return Σ A·exp(s·t), without the offset, at `times` in units of the sweep."""
        amplitudes, exponents = _unpack(self.values)
        return np.exp(np.outer(times, exponents)) @ amplitudes

    def kernel(
        self, eigenvalue: complex, duration: float, rng: np.random.Generator
    ) -> MemoryKernel:
        """Return the memory kernel of this mode in SI units (equation 38 of the paper).

        Args:
            eigenvalue: The memoryless eigenvalue λ that the kernel is relative to, in 1/s.
            duration: The fit's unit of time, in seconds.
            rng: The source of the 100 draws from the covariance that give the error band.
        """
        draws = least_squares.gaussian_draws(self.values, self.covariance, 100, rng)
        kernels = []
        for values in (self.values, *draws):
            amplitudes, exponents = _unpack(values)
            if self.real:
                paired = exponents.imag != 0
                amplitudes = np.append(amplitudes / (1 + paired), amplitudes[paired].conj() / 2)
                exponents = np.append(exponents, exponents[paired].conj())
            kernels.append(exponential_sum_kernel(exponents / duration, amplitudes, eigenvalue))
        return kernels[0].with_errors(kernels[1:], duration)


def fit_exponentials(
    cells: Cells, projection: np.ndarray, offset: tuple[float, float], *, real: bool = False
) -> ExponentialSum:
    """Fit a sum of damped exponentials, and choose the number of its terms.

    The strongest line in the residual's spectrum is added and all terms are refitted, until two
    further terms do not lower `_criterion`. Terms that have become needless are then dropped.

    Args:
        cells: The counts.
        projection: The factor of each cell, such that it measures Re(projection · ξ).
        offset: The centre and the width of the prior on the constant term. The cells alone could
            not tell that from a slow line near zero frequency.
        real: Whether the mode is real.
    """
    times, index = cells.distinct_times
    spectrum = Spectrum.of(times)
    weights = 1 / cells.variance
    decays = np.exp(-np.outer(_TRIAL_DAMPINGS, times))
    norms = decays**2 @ np.bincount(index, weights * np.abs(projection) ** 2) / 2
    fits: list[ExponentialSum] = []
    values = np.array(offset[:1])
    while len(fits) < max(1, min(_MAX_TERMS, len(cells) // 8)):
        residual = cells.mean - _predict(values, cells.time, projection)[0]
        overlaps = spectrum.transform(decays * sum_by(index, weights * residual * projection))
        gains = np.abs(overlaps) ** 2 / norms[:, None]
        # The lines that are still unexplained act as noise, which has its chance peaks far away.
        noise = max(float(np.mean(weights * residual**2)), 1.0)
        lines = peaks(gains.max(axis=0) - noise * distance_cost(spectrum.frequencies), 2).tolist()
        if real:
            # The middle of the grid is zero frequency, and the first term is the plain decay.
            lines = [len(spectrum.frequencies) // 2, *(lines if fits else [])]
        trials = []
        for line in lines:
            k = gains[:, line].argmax()
            amplitude = overlaps[k, line].conj() / norms[k]
            frequency = spectrum.frequencies[line]
            term = amplitude.real, amplitude.imag, -_TRIAL_DAMPINGS[k], frequency
            trials.append(_refit(np.append(values, term), cells, projection, offset, real))
        fits.append(min(trials, key=partial(_criterion, dispersion=1.0 if real else noise)))
        values = fits[-1].values
        # One term alone may gain little where two close lines together gain much.
        if len(fits) > 2 and _criterion(fits[-1], 1.0) > _criterion(fits[-3], 1.0):
            break
    criterion = partial(_criterion, dispersion=fits[-1].goodness.dispersion)
    best = min(fits, key=criterion)
    # A term that was picked early may only have stood in for those that came later.
    for place in reversed(range(best.order)):
        if best.order > 1:
            rest = np.delete(best.values, np.s_[1 + 4 * place : 5 + 4 * place])
            best = min(best, _refit(rest, cells, projection, offset, real), key=criterion)
    return _refit(best.values, cells, projection, offset, real, is_final=True)


def _criterion(fit: ExponentialSum, dispersion: float) -> float:
    """Return χ²/dispersion plus penalties for parameters and far frequencies. Lower is better."""
    far = distance_cost(_unpack(fit.values)[1].imag).sum()
    return fit.squares / dispersion + _PARAMETER_COST * fit.num_parameters + far


def _unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the complex amplitudes A and exponents s from `ExponentialSum.values`."""
    terms = values[1:].reshape(-1, 4)
    return terms[:, 0] + 1j * terms[:, 1], terms[:, 2] + 1j * terms[:, 3]


def _predict(values: np.ndarray, time: np.ndarray, projection: np.ndarray) -> Evaluation:
    """Return the cells' expectations, and their Jacobian of shape (cells, values)."""
    amplitudes, exponents = _unpack(values)
    waves = projection[:, None] * np.exp(np.outer(time, exponents))
    slopes = time[:, None] * waves * amplitudes
    jacobian = np.stack([waves.real, -waves.imag, slopes.real, -slopes.imag], axis=2)
    return (
        values[0] + (waves @ amplitudes).real,
        np.column_stack([np.ones(len(time)), jacobian.reshape(len(time), -1)]),
    )


def _refit(
    start: np.ndarray,
    cells: Cells,
    projection: np.ndarray,
    offset: tuple[float, float],
    real: bool,
    *,
    is_final: bool = False,
) -> ExponentialSum:
    """Fit all terms from `start`: roughly, or with lmfit if `is_final`.

    No term may grow. In a real mode, a term that starts at zero frequency stays a plain decay.
    """
    values = start.copy()
    order = len(start) // 4
    free = np.ones(len(start), dtype=bool)
    if real:
        free[2::4] = free[4::4] = start[4::4] != 0
    values[~free] = 0
    centre = np.append(offset[0], np.zeros(4 * order))
    prior = np.array([1 / offset[1], *[1 / _AMPLITUDE_SCALE, 1 / _AMPLITUDE_SCALE, 0, 0] * order])
    lower = np.array([-np.inf, *[-np.inf, -np.inf, -100, -np.inf] * order])
    upper = np.array([np.inf, *[np.inf, np.inf, 0, np.inf] * order])
    scale = cells.variance**-0.5

    def evaluate(trial: np.ndarray) -> Evaluation:
        values[free] = trial
        expectation, jacobian = _predict(values, cells.time, projection)
        residuals = np.concatenate([(expectation - cells.mean) * scale, prior * (values - centre)])
        return residuals, np.vstack([jacobian * scale[:, None], np.diag(prior)])[:, free]

    box = values[free], lower[free], upper[free]
    if is_final:
        best, _ = least_squares.minimise(evaluate, least_squares.unnamed(*box))
    else:
        best, _ = screen(evaluate, *box)
    residuals, jacobian = evaluate(best)
    squares = float(residuals @ residuals)
    goodness = cells.goodness(_predict(values, cells.time, projection)[0], free.sum())
    covariance = np.zeros((len(free), len(free)))
    covariance[np.ix_(free, free)] = least_squares.covariance(jacobian.T @ jacobian)
    return ExponentialSum(values, covariance * goodness.dispersion, squares, goodness, real)
