"""The artifacts of one fit."""

import json
import zlib
from dataclasses import astuple

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Artifact, Findings
from qiskit_nonmarkov.inference.core.records import (
    DecouplingTable,
    FitReport,
    FittedEquation,
    IdleModel,
    NoiseSpectrum,
    StoredTerm,
)
from qiskit_nonmarkov.inference.decide.decisions import Decisions, Precession
from qiskit_nonmarkov.inference.decide.idle_advice import IdleAdvice, pulse_loss
from qiskit_nonmarkov.inference.model.idle_outlook import candidate_trains
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.results.curves import curves_record
from qiskit_nonmarkov.inference.results.rows import preparation_labels
from qiskit_nonmarkov.inference.results.sweeps import sweeps_record
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.free_spectrum import FreeSpectrum
from qiskit_nonmarkov.physics.sequences import pdd

# The idles that the pass manager interpolates between, in seconds.
_SHORTEST_IDLE = 2e-7
_LONGEST_IDLE = 2e-3
_NUM_IDLES = 60
# An exchange makes the coherence oscillate, under any pulses.
_NUM_IDLES_BESIDE_AN_EXCHANGE = 300
_LISTED_CORRELATION = 0.5
# The population of a neighbour in a circuit of which nothing is known.
_UNKNOWN_STATE = 0.5


def fit_label(fit: Fit) -> str:
    """What tells this fit from another of the same qubit, also after saving and loading."""
    checksum = zlib.crc32(fit.observations.coherence.ones.tobytes())
    label = f"{len(fit.dataset)} circuits (#{checksum:08x})"
    if len(fit.qubits) == 1:
        return label
    return f"spectators {list(fit.qubits[1:])} in {preparation_labels(fit)[0]}, {label}"


def main_qubit_artifacts(fit: Fit, decisions: Decisions, draws: list[Model]) -> list[Artifact]:
    """The curves for figures, and what the master equation and the pass are built from."""
    label, precession = fit_label(fit), decisions.precession
    is_dead = bool(decisions.quality.dead)
    records: dict[str, object] = {"fitted_sweeps": sweeps_record(fit, label, is_dead=is_dead)}
    records["fit_report"] = _fit_report(fit, label)
    records["idle_model"] = _idle_model(fit, label, decisions)
    if precession is not None:
        records["memory_kernel"] = precession.kernel.judged.value
        records["master_equation"] = _master_equation(fit, label, decisions, precession)
        records["model_curves"] = curves_record(
            fit, label, precession.kernel, draws, is_dead=is_dead
        )
        if precession.idle is not None:
            records["decoupling_table"] = _decoupling_table(fit, label, precession.idle)
    return [Artifact(name, fit.qubits[:1], record) for name, record in records.items()]


def spectrum_findings(spectrum: FreeSpectrum, decisions: Decisions, qubit: int) -> Findings:
    """The spectrum of the noise, and the ends of the band in which it is constrained."""
    times = decisions.train_times
    record: NoiseSpectrum = {
        "frequencies": spectrum.frequencies,
        "density": spectrum.density,
        "density_error": spectrum.density_error,
        "model_density": spectrum.model_density,
        "model_density_error": spectrum.model_density_error,
        "is_constrained": spectrum.is_constrained,
        "is_gaussian": spectrum.is_gaussian,
        "pulses": np.array([len(train) for train in times]),
        "coherence_time": np.array([time.value for time in times.values()]),
        "coherence_time_error": np.array([time.error for time in times.values()]),
    }
    band = spectrum.frequencies[spectrum.is_constrained].tolist()
    ends = {"spectrum_from": band[0], "spectrum_to": band[-1]} if band else {}
    rows = [Estimate(name, end, (qubit,), unit="Hz") for name, end in ends.items()]
    return Findings(rows, [Artifact("noise_spectrum", (qubit,), record)])


def _fit_report(fit: Fit, label: str) -> FitReport:
    result = fit.solution.result
    assert result is not None
    for parameter in result.params.values():
        # All of them would make a survey's reports ten times as large.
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


def _master_equation(
    fit: Fit, label: str, decisions: Decisions, precession: Precession
) -> FittedEquation:
    environment, transverse = fit.environment(), precession.kernel
    # A sum of exponentials is fitted to the data as they are, envelope included.
    outside = [t for t in environment.terms if t.system is None and not transverse.free_fit]
    static = {term: term.mechanism.static_variance(term.values) for term in outside}
    envelope: list[StoredTerm] = [
        {"mechanism": term.mechanism.name, "values": dict(term.values)}
        for term in outside
        if not static[term]
    ]
    is_heated = (0, "thermal") in decisions.imperfections.significant
    is_known = np.isfinite(decisions.relaxation_rates[0].value)
    return {
        "fit": label,
        "omega_0": float(transverse.eigenvalue.imag),
        "transverse_rate": float(-transverse.eigenvalue.real),
        "gamma_down": float(environment.decay) if is_known else None,
        "thermal_population": float(fit.model.main["thermal"]) if is_heated else 0.0,
        "slow_noise": float(np.sqrt(sum(static.values())) / (2 * np.pi)),
        "envelope": envelope,
        "k1": decisions.relaxation_kernel,
        "k2": transverse.judged.value,
        "doubt": say(transverse.judged.doubts + decisions.relaxation_doubts),
    }


def _idle_model(fit: Fit, label: str, decisions: Decisions) -> IdleModel:
    causes, quality = decisions.causes, decisions.quality
    prepared = np.full(len(fit.qubits) - 1, _UNKNOWN_STATE) if causes.of_spectators else None
    environment = fit.in_seconds.environment(prepared)
    record: IdleModel = {
        "fit": label,
        "measured": causes.measured,
        "frequency": float(environment.frequency),
        "decay": float(environment.decay),
        "dephasing": float(environment.dephasing),
        "spectators": [[float(value) for value in astuple(own)] for own in environment.spectators],
        "terms": [
            {"mechanism": t.mechanism.name, "values": dict(t.values)} for t in environment.terms
        ],
        "causes": causes.of_terms + causes.of_spectators,
        "pulse_loss": float(pulse_loss(fit)),
        "pulse_time": fit.dataset.gate_time or 0.0,
        "longest_delay": float(fit.dataset.delays.max()),
    }
    doubt = say(quality.doubts + quality.ambiguity + decisions.relaxation_doubts)
    # The key also draws the verdict's doubt, which without a Ramsey sweep only asks for one.
    if doubt or decisions.precession:
        record["doubt"] = doubt
    return record


def _decoupling_table(fit: Fit, label: str, advice: IdleAdvice) -> DecouplingTable:
    count = _NUM_IDLES_BESIDE_AN_EXCHANGE if fit.model.exchanges else _NUM_IDLES
    times = np.geomspace(_SHORTEST_IDLE, _LONGEST_IDLE, count)
    # The pass moves a pair of pulses to cancel ZZ, at most as far as the last one here.
    environment = fit.environment()
    trains = (*candidate_trains(environment), pdd(2))
    kept = np.array([advice.outlook.alone(train, times, environment) for train in trains])
    return {
        "fit": label,
        "pulses": np.array([len(train) for train in trains]),
        "sequences": [train.name for train in trains],
        "times": times,
        "coherence": kept[:, 0, 0],
        "population": kept[:, 1, 0],
        "doubt": say(advice.pulses.doubts),
    }
