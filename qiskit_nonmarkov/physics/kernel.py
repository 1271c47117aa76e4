"""Memory kernels, and the mode functions that solve dξ/dt = λξ + ∫₀ᵗ k(τ) ξ(t − τ) dτ."""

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

# A smooth curve has so many points to each period, within these limits.
_POINTS_PER_PERIOD = 24
_LEAST_POINTS = 120
_MOST_POINTS = 400


def num_points(phase: float) -> int:
    """How many points draw a curve that turns by so many radians in all."""
    return int(np.clip(_POINTS_PER_PERIOD * phase / (2 * np.pi), _LEAST_POINTS, _MOST_POINTS))


# Stored runs name this class by its module, so it has to stay importable from here.
@dataclass(frozen=True, eq=False)
class MemoryKernel:
    """The kernel k(t) = delta·δ(t) + Σ r·exp(p·t) of one mode.

    The mode obeys dξ/dt = (λ + delta)·ξ(t) + ∫₀ᵗ k(τ) ξ(t − τ) dτ, where calling the object gives
    the regular part k.

    Args:
        poles: The p, in 1/s.
        residues: The r, in 1/s².
        delta: The weight of the δ(t) term, in 1/s.
        route: What made it: ``"closed_form"``, ``"exponentials"`` or ``"user"``.
        band_times: Where the standard error is known, in seconds.
        band_errors: The standard error there, of the real part + 1j × that of the imaginary part.
        pole_errors: The standard error of each pole in the same form, if it was measured.
        residue_errors: The same for each residue.
        doubt: Why a measured kernel and all its errors may be wrong, if so.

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
        return np.exp(np.multiply.outer(times, self.poles)) @ self.residues

    def band(self, times: ArrayLike) -> np.ndarray:
        """The standard error of the real part + 1j × that of the imaginary part.

        It is NaN beyond the measured delays, and for a kernel that was not measured.
        """
        times = np.asarray(times, dtype=float)
        unknown = complex(np.nan, np.nan)
        if not self.band_times.size:
            return np.full(times.shape, unknown)
        return np.interp(times, self.band_times, self.band_errors, left=unknown, right=unknown)

    def table(self, times: ArrayLike | None = None) -> "pd.DataFrame":
        """The curve and its band, at these times in seconds or else over the measured delays.

        The columns are ``time``, ``real``, ``imag``, ``real_stderr`` and ``imag_stderr``.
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
        """This kernel with the spread of `draws` as its errors, and as its band to `duration`."""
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
        """The other kernel's poles that are nearest to these, each once, and their residues."""
        ours, theirs = linear_sum_assignment(np.abs(self.poles[:, None] - other.poles) ** 2)
        # A pole that the other one lacks has no weight there.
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
    """The RMS distance of the real parts + 1j × that of the imaginary parts."""
    gaps = draws - centre
    errors = np.sqrt(np.mean(gaps.real**2, axis=0)) + 1j * np.sqrt(np.mean(gaps.imag**2, axis=0))
    # Draws with a growing pole can overflow, and then nothing is known.
    return np.where(np.isfinite(errors), errors, complex(np.nan, np.nan))


def exponential_sum_kernel(
    exponents: np.ndarray, amplitudes: np.ndarray, eigenvalue: complex
) -> MemoryKernel:
    """The kernel of ξ(t) ∝ Σ A·exp(s·t), relative to the memoryless eigenvalue given."""
    state = amplitudes / amplitudes.sum()
    summed = np.ones(len(amplitudes))
    return reduced_kernel(np.diag(exponents), state, summed, eigenvalue, "exponentials")


def reduced_kernel(
    generator: np.ndarray, state: np.ndarray, observed: np.ndarray, eigenvalue: complex, route: str
) -> MemoryKernel:
    """Eliminate everything but ξ(t) = observed @ exp(generator·t) @ state, where ξ(0) = 1.

    In a basis of the initial state and of vectors that are not observed the generator has blocks
    [[a, c], [b, D]], and k(t) = c·exp(Dt)·b. Unlike partial fractions, this keeps its digits when
    poles crowd together.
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

_TOLERANCE = 1e-5
_MAX_STEPS = 2**15


def mode_function(eigenvalue: complex, kernel: Kernel, times: np.ndarray) -> np.ndarray:
    """ξ at `times`: exact for a sum of exponentials, by quadrature for any other function."""
    if kernel is None or not times.any():
        return np.exp(eigenvalue * times + 0j)
    if isinstance(kernel, MemoryKernel):
        # Each pole is one auxiliary variable of an equation without memory.
        generator = np.diag([eigenvalue + kernel.delta, *kernel.poles])
        generator[0, 1:] = generator[1:, 0] = np.sqrt(kernel.residues)
        return np.array([expm(generator * t)[0, 0] for t in times.flat]).reshape(times.shape)
    return _by_quadrature(eigenvalue, kernel, times)


def _by_quadrature(
    eigenvalue: complex, kernel: Callable[[float], complex], times: np.ndarray
) -> np.ndarray:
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
    """ξ on an even grid, in the frame that rotates with the memoryless frequency."""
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
