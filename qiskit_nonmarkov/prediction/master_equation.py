"""The channel-resolved post-Markovian master equation of one qubit."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from qiskit.exceptions import QiskitError
from qiskit.quantum_info import PTM, Choi, DensityMatrix, Kraus, SuperOp
from qiskit_aer.noise import QuantumError
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.analysis.results import artifacts_of, modelled_qubit
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.physics.channels import choi_from_transfer, transfer_from_modes
from qiskit_nonmarkov.physics.memory_equation import Kernel, mode_function


@dataclass(frozen=True, kw_only=True)
class MasterEquation:
    """dρ/dt = Lρ + ∫₀ᵗ K(τ) ρ(t − τ) dτ, with K diagonal in the damping basis of L.

    Args:
        gamma_down: γ↓ in 1/s.
        gamma_phi: γφ in 1/s. The coherence decays at γ↓/2 + 2γφ.
        omega_0: ω₀ in rad/s.
        k1: The kernel of the longitudinal mode, which must be real: a `MemoryKernel`, or any
            function from seconds to 1/s².
        k2: The kernel of the transverse mode, in the same forms.
        slow_noise: The standard deviation in Hz of a static detuning that is averaged over.

    A constant kernel −J² makes the coherence follow cos(Jt):

    >>> equation = MasterEquation(k2=lambda t: -((np.pi / 50e-6) ** 2))
    >>> round(float(equation.evolve("+", 50e-6).data[0, 1].real), 6)
    -0.5
    """

    gamma_down: float = 0.0
    gamma_phi: float = 0.0
    omega_0: float = 0.0
    k1: Kernel = None
    k2: Kernel = None
    slow_noise: float = 0.0

    def __post_init__(self) -> None:
        for name in ("gamma_down", "gamma_phi", "omega_0", "slow_noise"):
            if not np.isfinite(getattr(self, name)):
                raise InputError(f"{name} must be a finite number, got {getattr(self, name)}.")
        if self.gamma_down < 0:
            raise InputError(f"gamma_down cannot be negative, got {self.gamma_down}.")
        for name in ("k1", "k2"):
            if not ((kernel := getattr(self, name)) is None or callable(kernel)):
                raise InputError(f"{name} must be a MemoryKernel or a function, got {kernel!r}.")

    @classmethod
    def from_experiment_data(
        cls, data: ExperimentData, qubit: int | None = None, *, gamma_down: float | None = None
    ) -> Self:
        """The fitted equation of a qubit, for the spectator state that was prepared.

        Args:
            data: A run with a fitted spectator model.
            qubit: Which one, if the run has several.
            gamma_down: γ↓ in 1/s, in place of the fitted one. The coherence keeps its fitted rate.
        """
        qubit = modelled_qubit(data, qubit)
        fitted = artifacts_of(data, "master_equation")[qubit]
        if fitted["doubt"]:
            warnings.warn(
                f"The model of qubit {qubit} is in doubt: {fitted['doubt']}.", stacklevel=2
            )
        relaxation = fitted["gamma_down"] if gamma_down is None else gamma_down
        if relaxation is None:
            warnings.warn(
                f"Qubit {qubit} was not read in Z, so its populations are left constant. "
                "Pass gamma_down to let them relax.",
                stacklevel=2,
            )
            relaxation = 0.0
        return cls(
            gamma_down=relaxation,
            gamma_phi=(fitted["transverse_rate"] - relaxation / 2) / 2,
            omega_0=fitted["omega_0"],
            k1=fitted["k1"] if gamma_down is None else None,
            k2=artifacts_of(data, "memory_kernel")[qubit],
            slow_noise=fitted["slow_noise"],
        )

    def mode_functions(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """ξ₁ and ξ₂ at `times`, in seconds."""
        times = np.asarray(times, dtype=float)
        if not np.all(np.isfinite(times) & (times >= 0)):
            raise InputError(f"Times must be finite and not negative, got {times}.")
        longitudinal = mode_function(complex(-self.gamma_down), self.k1, times)
        if np.any(np.abs(longitudinal.imag) > 1e-6 * (1 + np.abs(longitudinal))):
            raise InputError("k1 must be real, or the state would not stay Hermitian.")
        eigenvalue = 1j * self.omega_0 - self.gamma_down / 2 - 2 * self.gamma_phi
        envelope = np.exp(-((2 * np.pi * self.slow_noise * times) ** 2) / 2)
        return longitudinal.real, mode_function(eigenvalue, self.k2, times) * envelope

    def channel(self, time: float) -> SuperOp:
        """The map from time zero to `time`."""
        if np.ndim(time):
            raise InputError("channel takes one time; mode_functions takes many.")
        return SuperOp(PTM(transfer_from_modes(*self.mode_functions(time))))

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
        choi = choi_from_transfer(transfer_from_modes(*self.mode_functions(times)))
        return bool(np.linalg.eigvalsh(choi).min() >= -tolerance)

    def aer_error(self, time: float) -> QuantumError:
        """The channel of one idle of length `time`, for Aer. Two in a row forget the first."""
        if not self.is_completely_positive(time):
            raise InputError(f"The map up to {time:g} s is not completely positive.")
        values, vectors = np.linalg.eigh(Choi(self.channel(time)).data)
        columns = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12]
        return QuantumError(Kraus([column.reshape(2, 2).T for column in columns]))
