"""The artifacts. Users get plain dictionaries, which come back from JSON unchanged.

The error of a complex array is that of the real part + 1j × that of the imaginary part.
"""

from typing import Any, NamedTuple, NotRequired, TypedDict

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


class FittedSweep(TypedDict):
    """The main qubit's expectation value in one basis, as read out, with both fits on `times`."""

    pulses: str
    prep: list[str]
    basis: str
    delays: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    expected: np.ndarray
    times: np.ndarray
    model: np.ndarray
    memoryless: np.ndarray


class SpectralLine(TypedDict):
    """A line of the model, in Hz with the sign of ``detuning``, and what shifts it there."""

    detuning: float
    weight: float
    cause: str


class FittedCoupling(TypedDict):
    """By how much the main qubit's expectation value differs where a spectator reads 1, not 0."""

    spectator: int
    pulses: str
    basis: str
    delays: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    times: np.ndarray
    model: np.ndarray


class FittedSweeps(TypedDict):
    """``fitted_sweeps``: the data beside the fit, in time and in frequency.

    Attributes:
        detuning: That of the qubit itself, on the scale of the `lines` and the `frequencies`.
    """

    fit: str
    sweeps: list[FittedSweep]
    couplings: NotRequired[list[FittedCoupling]]
    detuning: NotRequired[float]
    lines: list[SpectralLine]
    frequencies: np.ndarray
    measured_spectrum: np.ndarray
    model_spectrum: np.ndarray


class ReadoutCurve(TypedDict):
    """An idle across so many readouts, divided by the same idle without them."""

    readouts: np.ndarray
    ratio: np.ndarray
    error: np.ndarray


class ReadoutCurves(TypedDict):
    """``readout_curves``: of ⟨X⟩ + i⟨Y⟩ without pulses, and of the contrast of |0⟩ and |1⟩."""

    coherence: ReadoutCurve
    population: ReadoutCurve


class StabilityTracks(TypedDict):
    """``stability_tracks``: results by name, against the share of the job that has passed."""

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    jumps: list[float]


class NoiseSpectrum(TypedDict):
    """``noise_spectrum``: the one-sided density in Hz²/Hz, and the 1/e time against the pulses."""

    frequencies: np.ndarray
    density: np.ndarray
    density_error: np.ndarray
    model_density: np.ndarray
    model_density_error: np.ndarray
    is_constrained: np.ndarray
    is_gaussian: np.ndarray
    pulses: np.ndarray
    coherence_time: np.ndarray
    coherence_time_error: np.ndarray


class FitCovariance(TypedDict):
    """``fit_covariance``, in SI units."""

    names: list[str]
    values: np.ndarray
    covariance: np.ndarray


class FitReport(TypedDict):
    """``fit_report``: lmfit's text, and a string for ``lmfit.Parameters().loads``."""

    fit: str
    report: str
    params: str


class Artifact(NamedTuple):
    """A kernel, or one of the dictionaries of `records`, under its public name."""

    name: str
    qubits: tuple[int, ...]
    content: Any
