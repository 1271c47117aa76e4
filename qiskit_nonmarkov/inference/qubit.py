"""The analysis of one main qubit: Dataset → model → search → decide → results → Findings."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.records import DeviceModel
from qiskit_nonmarkov.inference.decide.couplings import end_of
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.decide.fit_quality import fit_quality
from qiskit_nonmarkov.inference.decide.imperfections import imperfections
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.model.names import with_qubit_numbers
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, has_ramsey_sweep, has_sweep
from qiskit_nonmarkov.inference.results import artifacts, rows, twin
from qiskit_nonmarkov.inference.results.curves import covariance_record
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.search.comparison import holdout_errors
from qiskit_nonmarkov.inference.search.effort import SIDE_BUDGET
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.vetting import vetted_fit
from qiskit_nonmarkov.inference.witnesses.evidence import Evidence, has_signal
from qiskit_nonmarkov.inference.witnesses.free_spectrum import free_spectrum
from qiskit_nonmarkov.readers.dataset import Dataset
from qiskit_nonmarkov.readers.pulse_names import UNKNOWN

# Enough models to give the bands of the kernel and the curves to a sixth of their width.
_DRAWS = 20


def obstacles_to_a_fit(dataset: Dataset) -> Reasons:
    """What the dataset lacks for a fit."""
    if has_sweep(dataset):
        return ()
    if (dataset.pulses == UNKNOWN).any():
        return because(Why.UNKNOWN_PULSES)
    return because(Why.TOO_FEW_DELAYS, count=MIN_DELAYS)


def why_no_fit(dataset: Dataset) -> str | None:
    """The same in words."""
    return say(obstacles_to_a_fit(dataset))


def analyse_memory_model(dataset: Dataset, context: Context) -> Findings:
    """Verdict, couplings, rates, source, kernel and advice for the dataset's first qubit."""
    fit, faulty = vetted_fit(dataset, context)
    decisions, own = describe_main_qubit(fit)
    main = fit.qubits[:1]
    couplings = decisions.couplings.values()
    estimates = [
        *rows.verdict_rows(fit, decisions),
        *rows.coupling_rows([((*main, *c.owners), c.judged, {}) for c in couplings]),
        *own.estimates,
        *rows.spectator_rows(fit, decisions),
    ]
    if faulty:
        judged = Judged(faulty.delay, notes=because(Why.FAULTY_POINT, **faulty._asdict()))
        estimates.append(rows.row("faulty_delay", judged, main, "s", sigmas=faulty.sigmas))
    records = [*own.artifacts, Artifact("fit_covariance", fit.qubits, covariance_record(fit))]
    if decisions.precession is None:
        # Where nothing was measured of a quantity, a row for it would only be noise to the reader.
        estimates = [r for r in estimates if isinstance(r.value, str) or not np.isnan(r.value)]
    else:
        records.append(Artifact("device_model", fit.qubits, _neighbourhood(fit, decisions)))
        if context.compare_models and not decisions.quality.dead:
            estimates += rows.holdout_rows(holdout_errors(fit), main)
    # Two fits of one qubit can share a table, so every row says which preparation it is of.
    tag = {"preparation": rows.preparation_labels(fit)[0]}
    return Findings([replace(row, extra=tag | row.extra) for row in estimates], records)


def describe_main_qubit(fit: Fit) -> tuple[Decisions, Findings]:
    """The decisions, and the rows and artifacts of the main qubit alone, but for its verdicts."""
    rng = fit.context.rng()
    draws = fit.draws(_DRAWS, rng)
    decisions = Decisions.of(fit, Evidence.of(fit, rng), draws, rng)
    findings = Findings(
        rows.main_qubit_rows(fit, decisions), artifacts.main_qubit_artifacts(fit, decisions, draws)
    )
    if decisions.precession and not decisions.quality.dead and (spectrum := free_spectrum(fit)):
        findings += artifacts.spectrum_findings(spectrum, decisions, fit.qubits[0])
    return decisions, findings


def _neighbourhood(fit: Fit, decisions: Decisions) -> DeviceModel:
    """The device model of the main qubit and its spectators."""
    main = fit.qubits[0]
    entries = [
        twin.qubit_parameters(fit, decisions.imperfections, k) for k in range(len(fit.qubits))
    ]
    doubts = {main: decisions.quality.doubts}
    for k, own in _fits_of_spectators(fit):
        quality = fit_quality(own, has_signal(own))
        entries[k] = twin.qubit_parameters(own, imperfections(own, quality), 0) | entries[k]
        doubts[fit.qubits[k]] = quality.doubts
    edges = {(main, fit.qubits[k]): end_of(own) for k, own in decisions.couplings.items()}
    return twin.device_model(artifacts.fit_label(fit), [main], entries, edges, doubts, fit.context)


def _fits_of_spectators(fit: Fit) -> Iterator[tuple[int, Fit]]:
    """Where the roles were also swapped, a spectator's own coherence is known too."""
    dataset = fit.dataset
    alike = dataset.select((dataset.preps == dataset.preps[:, :1]).all(axis=1))
    alike = replace(alike, detunings=np.zeros(len(alike)))
    constraints = fit.context.constraints.renamed(partial(with_qubit_numbers, qubits=fit.qubits))
    context = replace(fit.context, constraints=constraints)
    for k in fit.spectators.positions:
        is_probed = np.isin(dataset.bases[:, k], ["X", "Y"]) & (dataset.bases[:, 0] == "Z")
        if is_probed.any() and has_ramsey_sweep(swapped := alike.marginal([k, 0])):
            yield k, Fit.of(swapped, context, budget=SIDE_BUDGET)
