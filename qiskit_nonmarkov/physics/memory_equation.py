"""Solutions of dξ/dt = λξ + ∫₀ᵗ k(τ) ξ(t − τ) dτ with ξ(0) = 1."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.linalg import expm

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.physics.kernel import MemoryKernel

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
    step, rate = grid[1], eigenvalue.real
    values = np.array([kernel(t) for t in grid]) * np.exp(-1j * eigenvalue.imag * grid)
    mode = np.ones(len(grid), dtype=complex)
    slope, instant = complex(rate), rate + step * values[0] / 2
    for n in range(1, len(grid)):
        history = step * (values[n - 1 : 0 : -1] @ mode[1:n] + values[n] / 2)
        mode[n] = (mode[n - 1] + step * (slope + history) / 2) / (1 - step * instant / 2)
        slope = instant * mode[n] + history
    return mode
