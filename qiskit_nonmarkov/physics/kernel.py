"""Memory kernels, and the mode functions that solve dξ/dt = λξ + ∫₀ᵗ k(τ) ξ(t − τ) dτ."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from qiskit_nonmarkov.errors import InputError

_BAND_POINTS = 400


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

    def with_band(self, draws: Sequence[Self], duration: float) -> Self:
        """This kernel, with the spread of `draws` up to `duration` as its band."""
        times = duration * np.linspace(0, 1, _BAND_POINTS) ** 1.5
        with np.errstate(over="ignore", invalid="ignore"):
            values = np.array([draw(times) for draw in draws])
            errors = values.real.std(axis=0, ddof=1) + 1j * values.imag.std(axis=0, ddof=1)
        # Draws with a growing pole can overflow, and then nothing is known.
        errors[~np.isfinite(errors)] = complex(np.nan, np.nan)
        return replace(self, band_times=times, band_errors=errors)

    def __json_encode__(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def __json_decode__(cls, value: dict[str, Any]) -> Self:
        return cls(**value)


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
