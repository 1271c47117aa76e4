"""The channel-resolved post-Markovian master equation of one qubit."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Choi, DensityMatrix, Kraus, SuperOp
from qiskit_aer.noise import QuantumError

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.noise.device_noise import warn_of_doubts
from qiskit_nonmarkov.physics.channels import choi_from_transfer, transfer_from_modes
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.kernel import Kernel, mode_function
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.store.sources import Runs, noise_of

# Below this, a negative eigenvalue is the error of the integration.
_UNPHYSICAL = 1e-6


@dataclass(frozen=True, kw_only=True)
class MasterEquation:
    """dρ/dt = Lρ + ∫₀ᵗ K(τ) ρ(t − τ) dτ, with K diagonal in the damping basis of L.

    Args:
        gamma_down: γ↓ in 1/s. With heating, it is the sum of the rates down and up.
        gamma_phi: γφ in 1/s. The coherence decays at γ↓/2 + 2γφ.
        omega_0: ω₀ in rad/s.
        thermal_population: The excited population that the qubit relaxes to.
        k1: The kernel of the longitudinal mode, which must be real: a `MemoryKernel`, or any
            function from seconds to 1/s².
        k2: The kernel of the transverse mode, in the same forms.
        slow_noise: The standard deviation in Hz of a static detuning that is averaged over.
        envelope: A function of an array of times that multiplies the coherence. It stands for
            noise that has no kernel of finitely many poles, such as 1/f noise.

    A constant kernel −J² makes the coherence follow cos(Jt):

    >>> equation = MasterEquation(k2=lambda t: -((np.pi / 50e-6) ** 2))
    >>> round(float(equation.evolve("+", 50e-6).data[0, 1].real), 6)
    -0.5
    """

    gamma_down: float = 0.0
    gamma_phi: float = 0.0
    omega_0: float = 0.0
    thermal_population: float = 0.0
    k1: Kernel = None
    k2: Kernel = None
    slow_noise: float = 0.0
    envelope: Callable[[np.ndarray], np.ndarray] | None = None

    def __post_init__(self) -> None:
        for name in ("gamma_down", "gamma_phi", "omega_0", "slow_noise"):
            if not np.isfinite(getattr(self, name)):
                raise InputError(f"{name} must be a finite number, got {getattr(self, name)}.")
        if self.gamma_down < 0:
            raise InputError(f"gamma_down cannot be negative, got {self.gamma_down}.")
        if not 0 <= self.thermal_population <= 1:
            raise InputError(f"thermal_population must be from 0 to 1: {self.thermal_population}.")
        for name in ("k1", "k2", "envelope"):
            if not ((kernel := getattr(self, name)) is None or callable(kernel)):
                raise InputError(f"{name} must be a MemoryKernel or a function, got {kernel!r}.")

    @classmethod
    def from_experiment_data(
        cls,
        data: Runs,
        qubit: int | None = None,
        *,
        gamma_down: float | None = None,
        fit: int | None = None,
    ) -> Self:
        """The fitted equation of a qubit, for the spectator state that was prepared.

        Args:
            data: A run with a fitted model, a list of runs or a `DeviceNoise`.
            qubit: Which one, if there are several.
            gamma_down: γ↓ in 1/s, in place of the fitted one. The coherence keeps its fitted rate.
            fit: Which fit of that qubit, if one run has several. The error lists them.
        """
        chosen = noise_of(data).fitted_qubit(qubit, fit)
        warn_of_doubts("The master equation", {chosen.qubit: chosen.doubts})
        fitted = chosen.equation()
        terms = fitted["envelope"]
        relaxation = fitted["gamma_down"] if gamma_down is None else gamma_down
        if relaxation is None:
            warnings.warn(
                f"Qubit {chosen.qubit} was not read in Z, so its populations are left constant. "
                "Pass gamma_down to let them relax.",
                stacklevel=2,
            )
            relaxation = 0.0
        return cls(
            gamma_down=relaxation,
            gamma_phi=(fitted["transverse_rate"] - relaxation / 2) / 2,
            omega_0=fitted["omega_0"],
            thermal_population=fitted["thermal_population"],
            k1=fitted["k1"] if gamma_down is None else None,
            k2=fitted["k2"],
            envelope=partial(_envelope, terms, fitted["gamma_down"] or 0.0) if terms else None,
            slow_noise=fitted["slow_noise"],
        )

    def mode_functions(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """ξ₁ and ξ₂ at `times`, in seconds. It warns where they describe no physical map."""
        modes = self._modes(times)
        if (least := self._least_eigenvalue(*modes)) < -_UNPHYSICAL:
            warnings.warn(
                f"This map is not completely positive (least Choi eigenvalue {least:.2g}), so a "
                "state that it gives can be unphysical. Check the kernels and the rates.",
                stacklevel=2,
            )
        return modes

    def _modes(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        times = np.asarray(times, dtype=float)
        if not np.all(np.isfinite(times) & (times >= 0)):
            raise InputError(f"Times must be finite and not negative, got {times}.")
        longitudinal = mode_function(complex(-self.gamma_down), self.k1, times)
        if np.any(np.abs(longitudinal.imag) > 1e-6 * (1 + np.abs(longitudinal))):
            raise InputError("k1 must be real, or the state would not stay Hermitian.")
        eigenvalue = 1j * self.omega_0 - self.gamma_down / 2 - 2 * self.gamma_phi
        envelope = np.exp(-((2 * np.pi * self.slow_noise * times) ** 2) / 2)
        envelope = envelope * (self.envelope(times) if self.envelope else 1)
        return longitudinal.real, mode_function(eigenvalue, self.k2, times) * envelope

    def channel(self, time: float) -> SuperOp:
        """The map from time zero to `time`."""
        if np.ndim(time):
            raise InputError("channel takes one time; mode_functions takes many.")
        return SuperOp(
            PTM(transfer_from_modes(*self.mode_functions(time), self.thermal_population))
        )

    def evolve(self, state: Any, time: float) -> DensityMatrix:
        """The state after `time`. It may be a Qiskit state, an array, or a label such as "+"."""
        try:
            start = (
                DensityMatrix.from_label(state) if isinstance(state, str) else DensityMatrix(state)
            )
        except QiskitError:
            start = None
        if start is None or start.dim != 2 or not start.is_valid():
            raise InputError(f"state must be a valid state of one qubit, got {state!r}.")
        return start.evolve(self.channel(time))

    def is_completely_positive(self, times: ArrayLike, tolerance: float = 1e-8) -> bool:
        """Whether the map up to each of `times` is a channel. Not every kernel makes it one."""
        return self._least_eigenvalue(*self._modes(times)) >= -tolerance

    def aer_error(self, time: float) -> QuantumError:
        """The channel of one idle of length `time`, for Aer. Two in a row forget the first."""
        if not self.is_completely_positive(time):
            raise InputError(f"The map up to {time:g} s is not completely positive.")
        values, vectors = np.linalg.eigh(Choi(self.channel(time)).data)
        columns = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12]
        return QuantumError(Kraus([column.reshape(2, 2).T for column in columns]))

    def _least_eigenvalue(self, longitudinal: np.ndarray, transverse: np.ndarray) -> float:
        transfer = transfer_from_modes(longitudinal, transverse, self.thermal_population)
        if not np.isfinite(transfer).all():
            return -np.inf
        return float(np.linalg.eigvalsh(choi_from_transfer(transfer)).min(initial=0))


def _envelope(terms: list[Term], decay: float, times: np.ndarray) -> np.ndarray:
    """What these terms alone do to the coherence of a qubit that relaxes at `decay`."""
    alone = Environment(0.0, decay, -decay / 2, terms=tuple(terms))
    return alone.coherence(np.ravel(times)).real.reshape(np.shape(times))
