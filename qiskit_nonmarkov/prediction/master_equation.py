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

# A Choi eigenvalue that is negative by less than this may be numerical error, and gives no warning.
_UNPHYSICAL = 1e-6


@dataclass(frozen=True, kw_only=True)
class MasterEquation:
    r"""The channel-resolved post-Markovian master equation of one idling qubit.

    This is equation 31 of the paper,

    .. math::

        \dot\rho(t) = \mathcal{L}\rho(t) + \int_0^t \mathcal{K}(\tau)\,\rho(t - \tau)\,d\tau,

    where :math:`\mathcal{L}` is the Lindbladian of precession, relaxation and dephasing (equation
    27). The kernel is diagonal in the eigenbasis of :math:`\mathcal{L}` (equation 32). So the
    population's mode function :math:`\xi_1` and the coherence's :math:`\xi_2` each obey a scalar
    equation (equation 34),

    .. math::

        \dot\xi_i(t) = \lambda_i \xi_i(t) + \int_0^t k_i(\tau)\,\xi_i(t - \tau)\,d\tau,

    with :math:`\lambda_1 = -\gamma_\downarrow` and
    :math:`\lambda_2 = i\omega_0 - \gamma_\downarrow/2 - 2\gamma_\phi`. Use `from_experiment_data`
    for the equation of a measured qubit. Not every kernel gives a physical evolution, so the
    methods warn when a map that they return is not completely positive.

    Args:
        gamma_down: The relaxation rate γ↓, in 1/s. With heating, it is the sum of the rates down
            and up.
        gamma_phi: The coefficient γφ of the dephasing term, in 1/s.
        omega_0: The qubit's frequency ω₀ in the rotating frame, in rad/s.
        thermal_population: The excited population that the qubit relaxes to.
        k1: The kernel of the population, which must be real. A `MemoryKernel` is solved exactly,
            and any other function from seconds to 1/s² is integrated numerically. By default there
            is no memory.
        k2: The kernel of the coherence, in the same forms. It may be complex.
        slow_noise: The standard deviation of a Gaussian detuning that is constant within a shot, in
            Hz. The coherence is averaged over it.
        envelope: A function from an array of times in seconds to a factor on the coherence. It
            stands for noise that has no kernel of finitely many poles, such as 1/f noise.

    Raises:
        InputError: If a number is not finite or is out of range, or a kernel or the envelope is not
            callable.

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
        """Build the equation of a measured qubit.

        The equation holds for the state that the spectators were prepared in. It has a kernel
        ``k1`` if the fit found a defect (a two-level system) or a varying T1, or if a sum of
        exponentials fits the relaxation better than one. It includes heating if the run measured a
        thermal population.

        A warning says if the fit is in doubt. If the run did not measure the relaxation and
        ``gamma_down`` is not given, the populations stay constant, also with a warning.

        Args:
            data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a
                ``noise.json``, or a list of these.
            qubit: The physical qubit. It is needed only if several qubits were fitted.
            gamma_down: A relaxation rate in 1/s, to replace the fitted rate and ``k1``. The
                coherence keeps its fitted decay rate.
            fit: The number of the fit, if one run has several of a qubit. The error lists them.

        Returns:
            The equation with the fitted rates and kernels.

        Raises:
            InputError: If the runs hold no fit of the qubit's coherence, or if ``qubit`` or ``fit``
                is needed to choose among several.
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
        """Return the mode functions ξ₁ and ξ₂ (equation 37 of the paper).

        A warning says if they describe a map that is not completely positive.

        Args:
            times: The durations of the idles, in seconds.

        Returns:
            Two arrays in the shape of ``times``. The real ξ₁ multiplies the population's departure
            from equilibrium, and the complex ξ₂ multiplies the coherence ρ₀₁.

        Raises:
            InputError: If a time is negative or not finite, ``k1`` is not real, or a kernel varies
                too fast to be integrated.
        """
        modes = self._modes(times)
        if (least := self._least_eigenvalue(*modes)) < -_UNPHYSICAL:
            warnings.warn(
                f"This map is not completely positive (least Choi eigenvalue {least:.2g}), so a "
                "state that it gives can be unphysical. Check the kernels and the rates.",
                stacklevel=2,
            )
        return modes

    def _modes(self, times: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
        """Return ξ₁ and ξ₂ as `mode_functions` does, but without checking complete positivity."""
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
        """Return the map of an idle, with a warning if it is not completely positive.

        Args:
            time: The duration of the idle, in seconds.

        Returns:
            The map from time zero to ``time``.

        Raises:
            InputError: If ``time`` is not a single number, or as in `mode_functions`.
        """
        if np.ndim(time):
            raise InputError("channel takes one time; mode_functions takes many.")
        return SuperOp(
            PTM(transfer_from_modes(*self.mode_functions(time), self.thermal_population))
        )

    def evolve(self, state: Any, time: float) -> DensityMatrix:
        """Return the qubit's state after an idle.

        Args:
            state: The initial state, as a Qiskit state, an array, or a label such as ``"+"``.
            time: The duration of the idle, in seconds.

        Returns:
            The final state.

        Raises:
            InputError: If ``state`` is not a valid state of one qubit, or as in `channel`.
        """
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
        """Check that the map from time zero to each of the times is a physical channel.

        This does not test CP-divisibility, which concerns the maps between two later times.

        Args:
            times: The durations of the idles, in seconds.
            tolerance: How far below zero an eigenvalue of the Choi matrix may lie.

        Returns:
            Whether all the maps are completely positive.

        Raises:
            InputError: As in `mode_functions`.
        """
        return self._least_eigenvalue(*self._modes(times)) >= -tolerance

    def aer_error(self, time: float) -> QuantumError:
        """Return the channel of one idle as an error for a noise model of Qiskit Aer.

        Aer keeps no memory between errors, so two of these in a row differ from one idle of twice
        the length.

        Args:
            time: The duration of the idle, in seconds.

        Returns:
            The channel, as Kraus operators.

        Raises:
            InputError: If the map is not completely positive, or as in `channel`.
        """
        if not self.is_completely_positive(time):
            raise InputError(f"The map up to {time:g} s is not completely positive.")
        values, vectors = np.linalg.eigh(Choi(self.channel(time)).data)
        columns = (vectors * np.sqrt(values.clip(0))).T[values > 1e-12]
        return QuantumError(Kraus([column.reshape(2, 2).T for column in columns]))

    def _least_eigenvalue(self, longitudinal: np.ndarray, transverse: np.ndarray) -> float:
        """Return the most negative Choi eigenvalue, 0 if there is none, or −∞ on divergence."""
        transfer = transfer_from_modes(longitudinal, transverse, self.thermal_population)
        if not np.isfinite(transfer).all():
            return -np.inf
        return float(np.linalg.eigvalsh(choi_from_transfer(transfer)).min(initial=0))


def _envelope(terms: list[Term], decay: float, times: np.ndarray) -> np.ndarray:
    """Return the factor on the coherence of the mechanisms that lie outside the kernel.

    A spread of rates needs the qubit's relaxation rate `decay`, in 1/s. The master equation already
    has the plain decay exp(−decay·t/2), so a negative dephasing rate cancels it here.
    """
    alone = Environment(0.0, decay, -decay / 2, terms=tuple(terms))
    return alone.coherence(np.ravel(times)).real.reshape(np.shape(times))
