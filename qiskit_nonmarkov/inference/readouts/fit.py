"""The factor λ·exp(iφ) that one readout gives, from pairs whose ratio is its n-th power."""

from collections.abc import Sequence
from dataclasses import dataclass

import lmfit
import numpy as np
from scipy.stats import chi2

from qiskit_nonmarkov.inference.readouts.pairs import Pair

# The scan for a start turns the longest idle by this many radians from one phase to the next.
_PHASE_STEP = 0.15
# It tries these sizes of what the readouts of that idle leave.
_TOTAL_SIZES = np.array([1.0, 0.7, 0.4, 0.15, 0.02, 1e-6])
# Noise can make a size seem larger than 1, and an estimate that is cut there would be biased.
_LARGEST_SIZE = 1.5
# Beyond this many standard errors, a phase that fits is another solution, and not the same.
_SAME_SOLUTION = 6.0


@dataclass(frozen=True)
class Factor:
    """The fit of one or more series.

    Attributes:
        phase: φ and its standard error.
        loss: (1 − λ)/2 and its standard error.
        lead: By how much χ² the best other solution for the phase lags.
    """

    phase: tuple[float, float]
    loss: tuple[float, float]
    chisq: float
    freedom: int
    lead: float

    @property
    def p_value(self) -> float:
        """That of the hypothesis that every readout does the same."""
        return float(chi2.sf(self.chisq, self.freedom)) if self.freedom > 0 else 1.0


def fitted_factor(pairs: Sequence[Pair], offset_error: float, *, turns: bool = True) -> Factor:
    """Without `turns`, the values are real and the phase is 0."""
    residuals = _Residuals(pairs, offset_error)
    longest = max(pair.readouts for pair in pairs)
    phases = np.arange(-np.pi, np.pi, _PHASE_STEP / longest) if turns else np.zeros(1)
    sizes = _TOTAL_SIZES ** (1 / longest)
    scan = (residuals(np.outer(sizes, np.exp(1j * phases))) ** 2).sum(axis=-1)
    row, column = np.unravel_index(scan.argmin(), scan.shape)
    parameters = lmfit.Parameters()
    # The solver takes its first steps in proportion to the values, so none starts at zero.
    parameters.add("shifted_phase", phases[column] + 2 * np.pi, vary=turns)
    parameters.add("size", sizes[row], min=-_LARGEST_SIZE, max=_LARGEST_SIZE)
    result = lmfit.minimize(
        lambda own: residuals(np.array(own["size"] * np.exp(1j * own["shifted_phase"].value))),
        parameters,
        scale_covar=False,
    )
    shifted, size = result.params["shifted_phase"], result.params["size"]
    phase = float(np.angle(np.sign(size.value) * np.exp(1j * shifted.value)))
    phase_error = shifted.stderr or np.inf
    is_other = np.abs(np.angle(np.exp(1j * (phases - phase)))) > _SAME_SOLUTION * phase_error
    return Factor(
        phase=(phase, phase_error),
        loss=((1 - abs(size.value)) / 2, (size.stderr or np.inf) / 2),
        chisq=float(result.chisqr),
        freedom=(1 + turns) * (len(pairs) - 1),
        lead=float(scan[:, is_other].min(initial=np.inf) - result.chisqr),
    )


class _Residuals:
    """read − factorⁿ·unread in standard errors. So the true coherences need no parameters."""

    def __init__(self, pairs: Sequence[Pair], offset_error: float) -> None:
        self._counts = np.array([pair.readouts for pair in pairs])
        self._read = np.array([pair.read.value for pair in pairs])
        self._unread = np.array([pair.unread.value for pair in pairs])
        self._read_variances = np.transpose([pair.read.variances for pair in pairs])
        self._unread_variances = np.transpose([pair.unread.variances for pair in pairs])
        self._offset_variance = offset_error**2

    def __call__(self, factors: np.ndarray) -> np.ndarray:
        """Of shape (*factors.shape, 2 × pairs)."""
        ratios = factors[..., None] ** self._counts
        gaps = self._read - ratios * self._unread
        along, across = self._unread_variances
        real, imaginary = self._read_variances
        from_offset = self._offset_variance * np.abs(1 - ratios) ** 2
        real = real + ratios.real**2 * along + ratios.imag**2 * across + from_offset
        imaginary = imaginary + ratios.imag**2 * along + ratios.real**2 * across + from_offset
        shared = ratios.real * ratios.imag * (along - across)
        first = gaps.real / np.sqrt(real)
        second = (gaps.imag - shared / real * gaps.real) / np.sqrt(imaginary - shared**2 / real)
        return np.concatenate([first, second], axis=-1)
