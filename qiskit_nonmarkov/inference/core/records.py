"""The artifacts. Users get plain dictionaries, which come back from JSON unchanged.

The error of a complex array is that of the real part + 1j × that of the imaginary part.
"""

from typing import Any, NotRequired, TypedDict

import numpy as np

from qiskit_nonmarkov.physics.kernel import MemoryKernel


class Revival(TypedDict):
    """A significant rise: the delays of its valley and its peak, and the peak's height."""

    start: float
    peak: float
    height: float


class PairCurves(TypedDict):
    """The distinguishability of two opposite states against delay."""

    preps: list[str]
    spectators: list[str]
    delays: np.ndarray
    trace_distance: np.ndarray
    trace_distance_error: np.ndarray
    raw_trace_distance: np.ndarray
    relative_entropy: np.ndarray
    relative_entropy_error: np.ndarray
    revivals: list[Revival]


class BackflowCurves(TypedDict):
    """``backflow_curves``."""

    pairs: list[PairCurves]
    decoupling: str | None


class IdleChannels(TypedDict):
    """``idle_channels``: the first arrays are by delay, the square ones by cell [s, t]."""

    spectators: list[str]
    delays: np.ndarray
    choi: np.ndarray
    choi_error: np.ndarray
    condition_number: np.ndarray
    well_conditioned: np.ndarray
    min_eigenvalue: np.ndarray
    min_eigenvalue_error: np.ndarray
    trace_residual: np.ndarray
    feasibility_residual: np.ndarray
    significant: np.ndarray


class MutualInfoCurve(TypedDict):
    """The mutual information of one preparation against delay."""

    prep: list[str]
    delays: np.ndarray
    mutual_info: np.ndarray
    mutual_info_error: np.ndarray
    raw_mutual_info: np.ndarray
    significant: np.ndarray


class MutualInfoCurves(TypedDict):
    """``mutual_info_curves``."""

    curves: list[MutualInfoCurve]


class MeasuredBloch(TypedDict):
    """One preparation's Bloch vectors, with the readout undone."""

    prep: str
    start: np.ndarray
    delays: np.ndarray
    bloch: np.ndarray
    error: np.ndarray


class ModelCurves(TypedDict):
    """``model_curves``: the mode functions of the model and of the memoryless fit."""

    fit: NotRequired[str]
    kernel: NotRequired[MemoryKernel]
    times: np.ndarray
    xi_1: np.ndarray
    xi_1_error: np.ndarray
    xi_2: np.ndarray
    xi_2_error: np.ndarray
    free_xi_2: NotRequired[np.ndarray]
    pulse_error: complex
    asymptote: NotRequired[float]
    memoryless_xi_1: np.ndarray
    memoryless_xi_2: np.ndarray
    memoryless_pulse_error: complex
    memoryless_scale: float
    memoryless_shift: float
    relaxation_measured: bool
    measured: list[MeasuredBloch]


class FitCovariance(TypedDict):
    """``fit_covariance``, in SI units."""

    names: list[str]
    values: np.ndarray
    covariance: np.ndarray


class StoredTerm(TypedDict):
    """A mechanism's name, and its parameters in SI units."""

    mechanism: str
    values: dict[str, float]


class FittedEquation(TypedDict):
    """``master_equation``. `envelope` lists the noise that is averaged outside the kernel."""

    fit: NotRequired[str]
    omega_0: float
    transverse_rate: float
    gamma_down: float | None
    slow_noise: float
    envelope: NotRequired[list[StoredTerm]]
    k1: MemoryKernel | None
    k2: NotRequired[MemoryKernel]
    doubt: str | None


class DeviceModel(TypedDict):
    """``device_model``: the simulator's arguments by qubit and by edge."""

    fit: NotRequired[str]
    fitted: NotRequired[list[int]]
    qubits: list[dict[str, Any]]
    edges: list[dict[str, Any]]
    doubts: list[str]
