"""The artifacts of one fit. `results.artifacts` declares their fields."""

import json
import zlib

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.core.findings import Findings
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.evidence.free_spectrum import FreeSpectrum
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.outputs.curves import curves_record
from qiskit_nonmarkov.inference.outputs.fitted_sweeps import sweeps_record
from qiskit_nonmarkov.inference.outputs.rows import preparation_labels
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.artifacts import Artifact, FitReport, NoiseSpectrum
from qiskit_nonmarkov.results.estimate import Estimate

# lmfit's report keeps only the correlations between parameters that are larger than this.
_LISTED_CORRELATION = 0.5


def fit_label(fit: Fit) -> str:
    """Return a label that tells this fit from another of the same qubit.

    It holds the spectators with their preparation, the number of circuits and a checksum of the
    counts, so it stays the same after saving and loading.
    """
    checksum = zlib.crc32(fit.observations.coherence.ones.tobytes())
    label = f"{len(fit.dataset)} circuits (#{checksum:08x})"
    if len(fit.qubits) == 1:
        return label
    return f"spectators {list(fit.qubits[1:])} in {preparation_labels(fit)[0]}, {label}"


def main_qubit_artifacts(fit: Fit, decisions: Decisions, draws: list[Model]) -> list[Artifact]:
    """Return the artifacts that show the evidence of a fit.

    Args:
        fit: The fit.
        decisions: The decisions about that fit.
        draws: Models drawn from the fit's errors, which give the curves their error bands.

    Returns:
        ``fitted_sweeps`` and ``fit_report``, and with a Ramsey sweep also ``memory_kernel`` and
        ``model_curves``.
    """
    label = fit_label(fit)
    precession = decisions.precession
    is_dead = bool(decisions.quality.dead)
    records: dict[str, object] = {"fitted_sweeps": sweeps_record(fit, label, decisions)}
    records["fit_report"] = _fit_report(fit, label)
    if precession is not None:
        records["memory_kernel"] = precession.kernel.judged.value
        records["model_curves"] = curves_record(
            fit, label, precession.kernel, draws, is_dead=is_dead
        )
    return [Artifact(name, fit.qubits[:1], record) for name, record in records.items()]


def spectrum_findings(spectrum: FreeSpectrum, decisions: Decisions, qubit: int) -> Findings:
    """Return the artifact ``noise_spectrum``, and the rows for the ends of its band.

    ``spectrum_from`` and ``spectrum_to`` are the lowest and the highest frequency at which the data
    constrain the spectrum. They are left out if there is none.
    """
    times = decisions.cpmg_times
    record: NoiseSpectrum = {
        "frequencies": spectrum.frequencies,
        "density": spectrum.density,
        "density_error": spectrum.density_error,
        "model_density": spectrum.model_density,
        "model_density_error": spectrum.model_density_error,
        "is_constrained": spectrum.is_constrained,
        "is_gaussian": spectrum.is_gaussian,
        "pulses": np.array([len(sequence) for sequence in times]),
        "coherence_time": np.array([time.value for time in times.values()]),
        "coherence_time_error": np.array([time.error for time in times.values()]),
    }
    band = spectrum.frequencies[spectrum.is_constrained].tolist()
    ends = {"spectrum_from": band[0], "spectrum_to": band[-1]} if band else {}
    rows = [Estimate(name, end, (qubit,), unit="Hz") for name, end in ends.items()]
    return Findings(rows, [Artifact("noise_spectrum", (qubit,), record)])


def _fit_report(fit: Fit, label: str) -> FitReport:
    """Return lmfit's text report, and its parameters as JSON for `lmfit.Parameters.loads`.

    Weak correlations are dropped from the fit's own result, in place. The errors here hold only the
    curvature and the weights of the sweeps, so they are smaller than the errors of the rows.
    """
    result = fit.solution.result
    assert result is not None
    for parameter in result.params.values():
        # Keeping all correlations would make a survey's reports ten times as large.
        correlations = (parameter.correl or {}).items()
        parameter.correl = {name: r for name, r in correlations if abs(r) > _LISTED_CORRELATION}
    # As Parameters.dumps() without its table of symbols, which takes longer than the fit.
    states = [parameter.__getstate__() for parameter in result.params.values()]
    params = json.dumps({"unique_symbols": {}, "params": states})
    return {
        "fit": label,
        "report": lmfit.fit_report(result, min_correl=_LISTED_CORRELATION),
        "params": params,
    }
