"""Memory kernels: from a mode function to its kernel, and from a kernel to its mode function.

Each mode of the qubit obeys equation D26 of the paper, which is equation 34 with ξ(0) = 1:

    dξ/dt = λ·ξ(t) + ∫₀ᵗ k(τ) ξ(t − τ) dτ.

`reduced_kernel` finds k for a given ξ, `mode_function` solves for ξ, and `MemoryKernel` holds k as
a sum of exponentials.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from scipy.optimize import linear_sum_assignment

from qiskit_nonmarkov.common.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# A curve is sampled at this many points in each period, with a total between the two limits.
_POINTS_PER_PERIOD = 24
_LEAST_POINTS = 120
_MOST_POINTS = 400


def num_points(phase: float) -> int:
    """Return how many points are needed to draw an oscillation through `phase` radians."""
    return int(np.clip(_POINTS_PER_PERIOD * phase / (2 * np.pi), _LEAST_POINTS, _MOST_POINTS))


# Stored runs name this class by its module, so it has to stay importable from here.
@dataclass(frozen=True, eq=False)
class MemoryKernel:
    r"""The memory kernel of one mode of a qubit, as a sum of damped exponentials.

    The mode function obeys equation D33 of the paper,

    .. math::

        \dot\xi(t) = (\lambda + \Delta)\,\xi(t) + \int_0^t k(\tau)\,\xi(t - \tau)\,d\tau,
        \qquad k(\tau) = \sum_j r_j e^{p_j \tau},

    where :math:`\lambda` is the mode's eigenvalue without memory. Calling the object gives
    :math:`k`. To evolve a state with the kernel, give it to a `MasterEquation`.

    Args:
        poles: The exponents :math:`p_j`, in 1/s.
        residues: The weights :math:`r_j`, in 1/s².
        delta: The instantaneous part :math:`\Delta` of the kernel, in 1/s.
        route: How the kernel was obtained. It is ``"closed_form"`` for the fitted model,
            ``"exponentials"`` for a fitted sum of exponentials, and otherwise ``"user"``.
        band_times: The times at which the kernel's standard error is known, in seconds.
        band_errors: The standard errors at ``band_times``, in 1/s². The real part is the error of
            the kernel's real part, and the imaginary part is the error of its imaginary part.
        pole_errors: The standard error of each pole in the same form, if it was measured.
        residue_errors: The standard error of each residue in the same form, if it was measured.
        doubt: The reason why a measured kernel and its errors may be wrong, if there is one.

    Raises:
        InputError: If ``poles`` and ``residues`` are not lists of equal length.

    >>> kernel = MemoryKernel(poles=[-1e4], residues=[-4e9])
    >>> complex(kernel(0.0))
    (-4000000000+0j)
    """

    poles: np.ndarray
    residues: np.ndarray
    delta: complex = 0j
    route: str = "user"
    band_times: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    band_errors: np.ndarray = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    pole_errors: np.ndarray = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    residue_errors: np.ndarray = field(default_factory=lambda: np.zeros(0, complex), repr=False)
    doubt: str | None = None

    def __post_init__(self) -> None:
        for name in ("poles", "residues"):
            object.__setattr__(self, name, np.array(getattr(self, name), dtype=complex, ndmin=1))
        if self.poles.ndim != 1 or self.poles.shape != self.residues.shape:
            raise InputError(
                "poles and residues must be lists of equal length, "
                f"got shapes {self.poles.shape} and {self.residues.shape}."
            )

    def __call__(self, times: ArrayLike) -> np.ndarray:
        """Evaluate the kernel, without its instantaneous part ``delta``.

        Args:
            times: The lags, in seconds.

        Returns:
            The complex values in 1/s², in the shape of ``times``.
        """
        return np.exp(np.multiply.outer(times, self.poles)) @ self.residues

    def band(self, times: ArrayLike) -> np.ndarray:
        """Return the standard error of the kernel, interpolated between ``band_times``.

        Args:
            times: The lags, in seconds.

        Returns:
            Complex values in 1/s², in the shape of ``times``. The real and imaginary parts are the
            errors of the kernel's real and imaginary parts. They are NaN beyond the measured
            delays, and for a kernel that was not measured.
        """
        times = np.asarray(times, dtype=float)
        unknown = complex(np.nan, np.nan)
        if not self.band_times.size:
            return np.full(times.shape, unknown)
        return np.interp(times, self.band_times, self.band_errors, left=unknown, right=unknown)

    def table(self, times: ArrayLike | None = None) -> "pd.DataFrame":
        """Return the kernel and its standard error as a table.

        Args:
            times: The lags, in seconds. By default they span the measured delays.

        Returns:
            A table with the column ``time`` in seconds, and the columns ``real``, ``imag``,
            ``real_stderr`` and ``imag_stderr`` in 1/s².

        Raises:
            InputError: If no times are given and the kernel was not measured.
        """
        import pandas as pd

        if times is None and not self.band_times.size:
            raise InputError("This kernel has no measured delays, so give the times.")
        times = self.band_times if times is None else np.array(times, dtype=float, ndmin=1)
        values = self(times)
        errors = self.band(times)
        columns = {"time": times, "real": values.real, "imag": values.imag}
        return pd.DataFrame(columns | {"real_stderr": errors.real, "imag_stderr": errors.imag})

    def with_errors(self, draws: Sequence[Self], duration: float) -> Self:
        """Return a copy whose standard errors come from a sample of kernels.

        Args:
            draws: Kernels that are drawn from the uncertainty of the fit.
            duration: The longest lag of the error band, in seconds.

        Returns:
            The kernel, with the RMS distance of the draws from it as its band and as the errors of
            its poles and residues.
        """
        phase = np.abs(self.poles).max(initial=0) * duration
        times = duration * np.linspace(0, 1, num_points(2 * phase)) ** 1.5
        poles, residues = np.swapaxes([self._matched_in(draw) for draw in draws], 0, 1)
        with np.errstate(over="ignore", invalid="ignore"):
            band = _spread(np.array([draw(times) for draw in draws]), self(times))
        return replace(
            self,
            band_times=times,
            band_errors=band,
            pole_errors=_spread(poles, self.poles),
            residue_errors=_spread(residues, self.residues),
        )

    def _matched_in(self, other: Self) -> tuple[np.ndarray, np.ndarray]:
        """Pair the poles of `other` one to one with the nearest poles of this kernel.

        Returns:
            The poles and the residues of `other`, in the order of this kernel's poles.
        """
        ours, theirs = linear_sum_assignment(np.abs(self.poles[:, None] - other.poles) ** 2)
        # A pole without a match keeps its position, and gets a residue of zero.
        poles = self.poles.copy()
        residues = np.zeros_like(self.residues)
        poles[ours] = other.poles[theirs]
        residues[ours] = other.residues[theirs]
        return poles, residues

    def __json_encode__(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls(**value)


def _spread(draws: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Return the RMS distance of the draws from `centre`, for real and imaginary parts apart."""
    gaps = draws - centre
    errors = np.sqrt(np.mean(gaps.real**2, axis=0)) + 1j * np.sqrt(np.mean(gaps.imag**2, axis=0))
    # Draws with a growing pole can overflow, and then nothing is known.
    return np.where(np.isfinite(errors), errors, complex(np.nan, np.nan))


def exponential_sum_kernel(
    exponents: np.ndarray, amplitudes: np.ndarray, eigenvalue: complex
) -> MemoryKernel:
    """Return the kernel of the mode function ξ(t) ∝ Σ A·exp(s·t), normalised to ξ(0) = 1.

    Args:
        exponents: The complex exponents s.
        amplitudes: The complex amplitudes A.
        eigenvalue: The mode's eigenvalue λ without memory.
    """
    state = amplitudes / amplitudes.sum()
    summed = np.ones(len(amplitudes))
    return reduced_kernel(np.diag(exponents), state, summed, eigenvalue, "exponentials")


def reduced_kernel(
    generator: np.ndarray, state: np.ndarray, observed: np.ndarray, eigenvalue: complex, route: str
) -> MemoryKernel:
    """Return the kernel of the mode function ξ(t) = observed·exp(generator·t)·state.

    This solves equation 38 of the paper, k̃(z) = z − λ − 1/ξ̃(z), by eliminating the unobserved
    variables. Take a basis of the initial state and of vectors orthogonal to `observed`. In it the
    generator has the blocks [[a, c], [b, D]], and

        k(t) = c·exp(Dt)·b,   delta = a − λ   (equation D35).

    The result is the sum in equation D25. The paper finds that sum from the roots of a polynomial,
    which lose their accuracy when couplings are nearly equal. The eigenvalues of D do not.

    Args:
        generator: A square matrix, of shape (n, n).
        state: The initial vector, with observed·state = 1.
        observed: The real vector that reads ξ off the state.
        eigenvalue: The mode's eigenvalue λ without memory. It affects only `delta`.
        route: The value of `MemoryKernel.route`.

    Returns:
        A kernel with at most n − 1 poles, in order of their frequency.
    """
    orthonormal = np.linalg.qr(observed[:, None], mode="complete")[0]
    basis = np.column_stack([state, orthonormal[:, 1:]])
    blocks = np.linalg.solve(basis, generator @ basis)
    poles, vectors = np.linalg.eig(blocks[1:, 1:])
    residues = (blocks[0, 1:] @ vectors) * np.linalg.solve(vectors, blocks[1:, 0])
    # Equal couplings leave modes that the qubit never reaches; their residues are rounding noise.
    reached = np.flatnonzero(np.abs(residues) > 1e-13 * np.abs(residues).max(initial=0))
    order = reached[np.argsort(poles[reached].imag)]
    delta = np.array([blocks[0, 0] - eigenvalue]).view(float)
    delta[np.abs(delta) < 1e-13 * np.abs(generator).max()] = 0
    return MemoryKernel(poles[order], residues[order], complex(*delta), route)


Kernel = MemoryKernel | Callable[[float], complex] | None

# The relative error that the numerical integration must reach, and the most steps that it may take.
_TOLERANCE = 1e-5
_MAX_STEPS = 2**15


def mode_function(eigenvalue: complex, kernel: Kernel, times: np.ndarray) -> np.ndarray:
    """Solve dξ/dt = λ·ξ(t) + ∫₀ᵗ k(τ) ξ(t − τ) dτ with ξ(0) = 1 (equation D26 of the paper).

    Args:
        eigenvalue: The mode's eigenvalue λ without memory, in 1/s.
        kernel: A `MemoryKernel`, which is solved exactly; any function from seconds to 1/s², which
            is integrated numerically; or None for no memory.
        times: The times, in seconds.

    Returns:
        The complex ξ, in the shape of `times`.

    Raises:
        InputError: If the numerical integration does not converge.
    """
    if kernel is None or not times.any():
        return np.exp(eigenvalue * times + 0j)
    if isinstance(kernel, MemoryKernel):
        # With one auxiliary variable for each pole, the equation becomes a linear system without
        # memory.
        generator = np.diag([eigenvalue + kernel.delta, *kernel.poles])
        generator[0, 1:] = generator[1:, 0] = np.sqrt(kernel.residues)
        return np.array([expm(generator * t)[0, 0] for t in times.flat]).reshape(times.shape)
    return _by_quadrature(eigenvalue, kernel, times)


def _by_quadrature(
    eigenvalue: complex, kernel: Callable[[float], complex], times: np.ndarray
) -> np.ndarray:
    """Integrate the mode's equation, halving the step until the estimated error is small enough.

    The trapezoidal rule is of second order, so a third of the change between two grids estimates
    the error. That estimate is also added to the result (Richardson extrapolation).
    """
    steps = 512
    coarse = _trapezoid_solution(eigenvalue, kernel, np.linspace(0, times.max(), steps + 1))
    while steps < _MAX_STEPS:
        steps *= 2
        grid = np.linspace(0, times.max(), steps + 1)
        fine = _trapezoid_solution(eigenvalue, kernel, grid)
        error = (fine[::2] - coarse) / 3
        if np.abs(error).max() < _TOLERANCE * np.abs(fine).max():
            return CubicSpline(grid[::2], fine[::2] + error)(times) * np.exp(
                1j * eigenvalue.imag * times
            )
        coarse = fine
    raise InputError(
        f"The kernel varies too fast to integrate to {times.max():g} s in {_MAX_STEPS} steps. "
        "Give it as a MemoryKernel of poles and residues, which is solved exactly."
    )


def _trapezoid_solution(
    eigenvalue: complex, kernel: Callable[[float], complex], grid: np.ndarray
) -> np.ndarray:
    """Return ξ on a uniform grid from zero, by the implicit trapezoidal rule.

    The result is in the frame that rotates at Im λ, so the steps need not resolve that frequency.
    """
    step = grid[1]
    rate = eigenvalue.real
    values = np.array([kernel(t) for t in grid]) * np.exp(-1j * eigenvalue.imag * grid)
    mode = np.ones(len(grid), dtype=complex)
    slope = complex(rate)
    instant = rate + step * values[0] / 2
    for n in range(1, len(grid)):
        history = step * (values[n - 1 : 0 : -1] @ mode[1:n] + values[n] / 2)
        mode[n] = (mode[n - 1] + step * (slope + history) / 2) / (1 - step * instant / 2)
        slope = instant * mode[n] + history
    return mode
