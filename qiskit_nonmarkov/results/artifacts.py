"""The layout of the artifacts: the curves and matrices that a run stores beside its results.

Users get them from ``data.artifacts(name).data`` as plain dictionaries, which survive saving and
loading. The classes here only declare the keys.

Times are in seconds unless stated otherwise. ``delays`` are measured durations, and ``times`` is
usually a finer grid for a model's curve. A key that ends in ``error`` holds standard errors. For a
complex array, these are the error of the real part + 1j × the error of the imaginary part. A
prepared state has a label such as "Xp" for |+⟩ or "Zm" for |1⟩.
"""

from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np

from qiskit_nonmarkov.physics.kernel import MemoryKernel


class Revival(TypedDict):
    """A significant rise of the trace distance.

    Attributes:
        start: The delay of the valley.
        peak: The delay of the peak.
        height: The smoothed trace distance at the peak.
    """

    start: float
    peak: float
    height: float


class PairCurves(TypedDict):
    """The distinguishability of two opposite initial states (equation 15 of the paper).

    The arrays have the shape (delays,), and are corrected for readout errors.

    Attributes:
        preps: The two states of the main qubit.
        spectators: The state of each spectator.
        trace_distance: The trace distance, with the bias from shot noise removed.
        raw_trace_distance: The trace distance of the nearest physical states, as in the paper.
        relative_entropy: The relative entropy of the same two states, in bits.
        revivals: The significant rises of the trace distance.
    """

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
    """The artifact ``backflow_curves``.

    Attributes:
        pairs: The curves for each pair of states and each preparation of the spectators.
        decoupling: The scheme of dynamical decoupling during the idles, or None.
    """

    pairs: list[PairCurves]
    decoupling: str | None


class IdleChannels(TypedDict):
    """The artifact ``idle_channels``: process tomography, and its test of CP divisibility.

    The arrays from `min_eigenvalue` on have the shape (delays, delays). Their entry [s, t]
    describes the intermediate map from delay s to delay t, and is NaN or False unless s < t.

    Attributes:
        spectators: The state of each spectator.
        choi: The Choi matrix of each idle (equation 3 of the paper), of shape (delays, 4, 4).
        condition_number: The condition number of each idle's transfer matrix.
        well_conditioned: For each delay, whether its map stands far enough above the noise to be
            inverted.
        min_eigenvalue: The least eigenvalue of the intermediate map's Choi matrix. It is negative
            if that map is not completely positive.
        trace_residual: How far the intermediate map is from preserving the trace.
        feasibility_residual: The least ‖V·S_s − S_t‖ over physical channels V, which is zero if
            equation 14 has a solution. It is computed only where the map at s is ill conditioned.
            Shot noise makes it positive, so it is no test.
        significant: Whether the least eigenvalue is significantly negative.
    """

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
    """The mutual information of two qubits (equation 22 of the paper), for one initial state.

    The arrays have the shape (delays,), and the information is in bits.

    Attributes:
        prep: The prepared state of each qubit.
        mutual_info: The value corrected for readout errors, crosstalk and shot noise.
        raw_mutual_info: The value corrected for readout errors alone.
        significant: Whether the information has grown significantly since the first delay.
    """

    prep: list[str]
    delays: np.ndarray
    mutual_info: np.ndarray
    mutual_info_error: np.ndarray
    raw_mutual_info: np.ndarray
    significant: np.ndarray


class MutualInfoCurves(TypedDict):
    """The artifact ``mutual_info_curves``, with one curve for each initial state."""

    curves: list[MutualInfoCurve]


class MeasuredBloch(TypedDict):
    """The main qubit's measured Bloch vectors for one initial state, corrected for readout.

    Attributes:
        prep: The label of the initial state.
        start: Its ideal Bloch vector, of shape (3,).
        bloch: ⟨X⟩, ⟨Y⟩ and ⟨Z⟩, of shape (delays, 3).
    """

    prep: str
    start: np.ndarray
    delays: np.ndarray
    bloch: np.ndarray
    error: np.ndarray


class ModelCurves(TypedDict):
    """The artifact ``model_curves``: the mode functions of equation 37 of the paper, as fitted.

    The mode functions have the shape (times,). The keys that start with ``memoryless`` belong to
    the fit of T1, T2 and a detuning alone.

    Attributes:
        fit: A label that tells two fits of one qubit apart.
        kernel: The coherence's memory kernel k₂.
        xi_1: The real mode function ξ₁ of the population.
        xi_2: The complex mode function ξ₂ of the coherence.
        free_xi_2: ξ₂ as a free sum of exponentials, if the kernel was taken from such a sum.
        pulse_error: The factor by which imperfect preparation and pulses multiply the coherence.
        asymptote: The value that ⟨Z⟩ tends to, on the scale of `measured`.
        memoryless_scale: The memoryless fit has its own readout errors. Its Bloch component v is at
            memoryless_scale·v + memoryless_shift on the scale of `measured`.
        relaxation_measured: Whether the data measure the qubit's relaxation.
        measured: The data, for each initial state of the main qubit but |0⟩.
    """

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
    """One sweep of the main qubit's expectation value, with readout errors left in.

    Attributes:
        pulses: The name of the main qubit's pulse sequence.
        prep: The prepared state of each qubit, the main qubit's first.
        basis: "X", "Y" or "Z".
        measured: The expectation value at each of the `delays`.
        expected: The fitted model at the `delays`.
        model: The fitted model at the `times`.
        memoryless: The memoryless fit at the `times`.
    """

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
    """One line in the fitted spectrum of the qubit's free precession.

    Attributes:
        detuning: Its frequency in Hz, with the sign of the result ``detuning``.
        weight: Its fraction of the signal.
        cause: The excited spectators and the mechanisms that shift the qubit there, or "qubit".
    """

    detuning: float
    weight: float
    cause: str


class FittedCoupling(TypedDict):
    """The curve that shows one ZZ coupling.

    It is the main qubit's expectation value in the shots where a spectator reads 1, minus the same
    in the shots where it reads 0.

    Attributes:
        spectator: The spectator's number.
        pulses: The name of the main qubit's pulse sequence.
        basis: The main qubit's basis, "X" or "Y".
        measured: The difference at each of the `delays`.
        model: The fitted difference at the `times`.
    """

    spectator: int
    pulses: str
    basis: str
    delays: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    times: np.ndarray
    model: np.ndarray


class FittedSweeps(TypedDict):
    """The artifact ``fitted_sweeps``: the data beside the fit, in time and in frequency.

    Attributes:
        fit: A label that tells two fits of one qubit apart.
        sweeps: The main sweeps.
        couplings: A curve for each coupled spectator that was read in Z.
        detuning: The qubit's unshifted frequency in Hz, on the scale of `lines` and `frequencies`.
        lines: The lines of the fitted model.
        frequencies: The grid of the two spectra, in Hz. It is empty if there are no lines.
        measured_spectrum: The magnitude of the Fourier transform of the measured free coherence.
        model_spectrum: The same transform of the fitted model, at the same delays.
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
    """The signal after an idle across readouts of other qubits, relative to one without them.

    Attributes:
        readouts: The number of readouts during each idle.
        ratio: The complex ratio for each idle.
        error: The real standard error of each ratio.
    """

    readouts: np.ndarray
    ratio: np.ndarray
    error: np.ndarray


class ReadoutCurves(TypedDict):
    """The artifact ``readout_curves``.

    Attributes:
        coherence: The ratios of ⟨X⟩ + i⟨Y⟩, without decoupling pulses.
        population: The ratios of the contrast between |0⟩ and |1⟩.
    """

    coherence: ReadoutCurve
    population: ReadoutCurve


class StabilityTracks(TypedDict):
    """The artifact ``stability_tracks``: how a qubit's parameters changed during its job.

    Attributes:
        times: The middles of equal intervals of the job, as fractions of it.
        values: By result name, the value in each interval, in the unit of that result.
        errors: The standard errors of the `values`.
        jumps: The times of any jumps, as fractions of the job.
    """

    times: np.ndarray
    values: dict[str, np.ndarray]
    errors: dict[str, np.ndarray]
    jumps: list[float]


class NoiseSpectrum(TypedDict):
    """The artifact ``noise_spectrum``: the one-sided spectrum of the qubit's frequency noise.

    The arrays up to `is_gaussian` have one entry for each frequency, and the others have one for
    each decoupling sequence.

    Attributes:
        frequencies: The frequencies, in Hz.
        density: The spectrum without a model, in Hz²/Hz. Shot noise can make it negative.
        model_density: The spectrum of the fitted mechanisms, in Hz²/Hz.
        is_constrained: Whether the data determine `density` there.
        is_gaussian: Whether a spectrum describes the noise, which fails for a strong fluctuator.
        pulses: The number of pulses in each sequence.
        coherence_time: The 1/e time of the coherence under each sequence.
    """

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
    """The artifact ``fit_covariance``: the fit's varied parameters, in SI units.

    Attributes:
        names: The name of each parameter.
        values: The fitted values, of shape (parameters,).
        covariance: Their covariance, of shape (parameters, parameters).
    """

    names: list[str]
    values: np.ndarray
    covariance: np.ndarray


class FitReport(TypedDict):
    """The artifact ``fit_report``: lmfit's view of the fit.

    Attributes:
        fit: A label that tells two fits of one qubit apart.
        report: lmfit's report, as text.
        params: The parameters, as a string for ``lmfit.Parameters().loads``.
    """

    fit: str
    report: str
    params: str


class Artifact(NamedTuple):
    """One artifact on its way from the analysis to a run.

    Attributes:
        name: The public name, such as ``"model_curves"``.
        qubits: The qubits that it describes.
        content: A `MemoryKernel` or a dictionary, such as one of those in this module.
    """

    name: str
    qubits: tuple[int, ...]
    content: Any
