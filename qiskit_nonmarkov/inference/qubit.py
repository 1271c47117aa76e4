"""Everything that follows from the fitted model of one main qubit."""

import zlib
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.estimate import join_reasons
from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.records import FittedEquation, StoredTerm
from qiskit_nonmarkov.inference.decide import couplings, rates
from qiskit_nonmarkov.inference.decide.attribution import Attribution, preparation_labels
from qiskit_nonmarkov.inference.decide.idle_advice import decoupling_table, idle_advice
from qiskit_nonmarkov.inference.decide.scheme import recommend
from qiskit_nonmarkov.inference.decide.terms import term_rows
from qiskit_nonmarkov.inference.results import comparison, curves
from qiskit_nonmarkov.inference.results.kernels import TransverseKernel, transverse_kernel
from qiskit_nonmarkov.inference.results.noise_spectrum import (
    MIN_SEQUENCES,
    describe_spectrum,
    pulse_trains,
)
from qiskit_nonmarkov.inference.results.sweeps import sweeps_record
from qiskit_nonmarkov.inference.results.twin import neighbourhood_model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.vetting import screened_fit
from qiskit_nonmarkov.inference.witnesses.longitudinal import Longitudinal, longitudinal_memory

_DRAWS = 20


def analyse_memory_model(dataset: Dataset, context: Context) -> Findings:
    """Verdict, couplings, rates, source, kernel and advice for the dataset's first qubit."""
    fit, remarks = screened_fit(dataset, context)
    spectators = range(1, len(fit.qubits))
    edges = [couplings.coupling(fit, k) for k in spectators]
    findings = describe_main_qubit(fit, context)
    after_source = 1 + len(fit.observations.preparations)
    findings.estimates[after_source:after_source] = [*edges, *map(couplings.as_f_zz, edges)]
    findings.estimates += [rates.gamma_down(fit, k) for k in spectators] + rates.imperfections(fit)
    findings.estimates += remarks
    if not fit.observations.has_ramsey_sweep:
        # Where nothing was measured of a quantity, a row for it would only be noise to the reader.
        findings.estimates = [
            row
            for row in findings.estimates
            if isinstance(row.value, str) or not np.isnan(row.value)
        ]
    elif context.compare_models:
        findings.estimates += comparison.holdout_errors(fit)
    findings.artifacts += [
        Artifact("fit_covariance", fit.qubits, curves.covariance_record(fit)),
    ]
    if fit.observations.has_ramsey_sweep:
        twin = neighbourhood_model(fit, fit_label(fit), edges, context)
        findings.artifacts.append(Artifact("device_model", fit.qubits, twin))
    # Two fits of one qubit can share a table, so every row says which preparation it is of.
    tag = {"preparation": preparation_labels(fit)[0]}
    findings.estimates = [replace(row, extra=tag | row.extra) for row in findings.estimates]
    return findings


def describe_main_qubit(fit: Fit, context: Context, num_verdicts: int = 1) -> Findings:
    """The rows and artifacts that belong to the main qubit alone. The verdicts come first."""
    rng, main = context.rng(), fit.qubits[:1]
    draws = fit.draws(_DRAWS, rng)
    longitudinal = longitudinal_memory(fit, rng, num_verdicts)
    attribution = Attribution(fit, longitudinal, num_verdicts)
    source, errors = attribution.source(), comparison.fit_errors(fit)
    relaxation = rates.gamma_down(fit, 0, longitudinal.doubt)
    sweeps = Artifact("fitted_sweeps", main, sweeps_record(fit, fit_label(fit)))
    if not fit.observations.has_ramsey_sweep:
        estimates = [*attribution.verdicts(source, errors[-1]), source]
        estimates += [rates.relaxation_time(fit, relaxation), relaxation, *longitudinal.rows]
        estimates += rates.coherence_times(fit) if fit.observations.has_coherence else []
        return Findings(estimates, [sweeps])
    transverse = transverse_kernel(fit, context.kernel_route, draws, rng)
    estimates = [
        *attribution.verdicts(source, errors[-1]),
        source,
        *term_rows(fit, attribution.is_established),
        rates.relaxation_time(fit, relaxation),
        *rates.coherence_times(fit),
        *rates.frequencies(fit),
        rates.transverse_rate(fit),
        rates.gamma_phi(fit, relaxation),
        relaxation,
        *transverse.estimates,
        *longitudinal.rows,
        *errors,
        *recommend(fit, source, longitudinal.doubt),
        *idle_advice(fit, source, longitudinal.doubt),
    ]
    has_trains = len(pulse_trains(fit)) >= MIN_SEQUENCES
    findings = describe_spectrum(fit, estimates) if has_trains else Findings(estimates)
    record = curves.curves_record(fit, transverse, draws)
    record["fit"] = fit_label(fit)
    findings.artifacts[:0] = [
        sweeps,
        Artifact("memory_kernel", main, transverse.kernel),
        Artifact("master_equation", main, _master_equation(fit, transverse, longitudinal)),
        Artifact("model_curves", main, record),
    ]
    if not (fit.doubt or fit.ambiguity):
        table = decoupling_table(fit, fit_label(fit))
        findings.artifacts.append(Artifact("decoupling_table", main, table))
    return findings


def fit_label(fit: Fit) -> str:
    """What tells this fit from another of the same qubit, also after saving and loading."""
    spectators = f"spectators {list(fit.qubits[1:])} in {preparation_labels(fit)[0]}, "
    checksum = zlib.crc32(fit.observations.coherence.ones.tobytes())
    return f"{spectators * (len(fit.qubits) > 1)}{len(fit.dataset)} circuits (#{checksum:08x})"


def _master_equation(
    fit: Fit, transverse: TransverseKernel, longitudinal: Longitudinal
) -> FittedEquation:
    environment = fit.environment()
    # A sum of exponentials is fitted to the data as they are, envelope included.
    outside = [t for t in environment.terms if t.system is None and not transverse.free_fit]
    static = {term: term.mechanism.static_variance(term.values) for term in outside}
    envelope: list[StoredTerm] = [
        {"mechanism": term.mechanism.name, "values": dict(term.values)}
        for term in outside
        if not static[term]
    ]
    return {
        "fit": fit_label(fit),
        "omega_0": float(transverse.eigenvalue.imag),
        "transverse_rate": float(-transverse.eigenvalue.real),
        "gamma_down": float(environment.decay)
        if fit.observations.relaxation_is_measured(0)
        else None,
        "slow_noise": float(np.sqrt(sum(static.values())) / (2 * np.pi)),
        "envelope": envelope,
        "k1": longitudinal.kernel,
        "k2": transverse.kernel,
        "doubt": join_reasons(transverse.estimates[0].doubt, longitudinal.doubt),
    }
