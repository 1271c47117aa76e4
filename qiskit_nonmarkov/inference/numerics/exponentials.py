"""A mode function as a short sum of damped exponentials, with no model behind it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Cells, Evaluation, Goodness
from qiskit_nonmarkov.inference.numerics.screening import screen
from qiskit_nonmarkov.inference.numerics.spectrum import Spectrum, distance_cost, peaks, sum_by
from qiskit_nonmarkov.physics.kernel import MemoryKernel, exponential_sum_kernel

_MAX_TERMS = 10
_PARAMETER_COST = 5.0
_TRIAL_DAMPINGS = np.array([0.5, 2.0, 6.0])
# Keeps nearby poles from growing huge amplitudes that cancel.
_AMPLITUDE_SCALE = 1.0


@dataclass(frozen=True, eq=False)
class ExponentialSum:
    """The fit of offset + Re(projection · Σ A·exp(s·t)).

    `values` holds the offset, then Re A, Im A, Re s and Im s of each term. `real` marks a mode
    that is real, whose terms come with their conjugates.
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
        """Σ A·exp(s·t)."""
        amplitudes, exponents = _unpack(self.values)
        return np.exp(np.outer(times, exponents)) @ amplitudes

    def kernel(
        self, eigenvalue: complex, duration: float, rng: np.random.Generator
    ) -> MemoryKernel:
        """The kernel in SI units with its band, for times that were in units of `duration`."""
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
    """Add the strongest line of the residual, refit, and repeat; then drop what is needless.

    `offset` is the expected value and error of the constant term, which the cells alone could not
    tell from a slow line near zero frequency.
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
    far = distance_cost(_unpack(fit.values)[1].imag).sum()
    return fit.squares / dispersion + _PARAMETER_COST * fit.num_parameters + far


def _unpack(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    terms = values[1:].reshape(-1, 4)
    return terms[:, 0] + 1j * terms[:, 1], terms[:, 2] + 1j * terms[:, 3]


def _predict(values: np.ndarray, time: np.ndarray, projection: np.ndarray) -> Evaluation:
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
