"""The model fit of one main qubit, from its counts to its findings.

`analyse_memory_model` is the entry point. It gets the best model from `vetting`, which runs the
search. `describe_fit` then gathers the evidence, takes the decisions and writes the outputs.
"""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import UNKNOWN
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.decide.advice import judged_advice
from qiskit_nonmarkov.inference.decide.couplings import end_of
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.evidence.fit_evidence import Evidence
from qiskit_nonmarkov.inference.evidence.free_spectrum import free_spectrum
from qiskit_nonmarkov.inference.model.observations import MIN_DECAY_DELAYS, MIN_DELAYS, has_sweep
from qiskit_nonmarkov.inference.outputs import artifacts, rows
from qiskit_nonmarkov.inference.outputs.curves import covariance_record
from qiskit_nonmarkov.inference.outputs.parts import (
    main_qubit_parts,
    probed_spectators,
    spectator_parts,
)
from qiskit_nonmarkov.inference.search.comparison import holdout_errors
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.vetting import vetted_fit
from qiskit_nonmarkov.noise.assignment import with_estimates
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import Coherence, Part
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, say

# How many models are drawn from the fit's errors, for the error bands of the kernel and the curves.
# With n draws, a band's width is known to about 1/√(2n), which is a sixth.
_DRAWS = 20


def obstacles_to_a_fit(dataset: Dataset) -> Reasons:
    """Return the reasons why no model can be fitted to the dataset; empty if one can."""
    if has_sweep(dataset):
        return ()
    if (dataset.pulses == UNKNOWN).any():
        return because(Why.UNKNOWN_PULSES)
    return because(Why.TOO_FEW_DELAYS, count=MIN_DELAYS, fewer=MIN_DECAY_DELAYS)


def why_no_fit(dataset: Dataset) -> str | None:
    """Return what the dataset lacks for a fit as a sentence, or None if it lacks nothing."""
    return say(obstacles_to_a_fit(dataset))


def analyse_memory_model(dataset: Dataset, context: Context) -> Findings:
    """Fit the noise of the dataset's first qubit, and return all that follows from the fit.

    Returns:
        The verdict on memory and its source, the rates, the couplings and the memory kernel. If a
        faulty point was left out, a row ``faulty_delay`` names it.
    """
    fit, faulty = vetted_fit(dataset, context)
    findings = describe_fit(fit, FitQuality.of(fit, faulty.delay if faulty else None))
    if faulty:
        notes = because(Why.FAULTY_POINT, **faulty._asdict())
        extra = {"preparation": rows.preparation_labels(fit)[0], "sigmas": faulty.sigmas}
        findings.estimates.append(
            Estimate(
                "faulty_delay", faulty.delay, fit.qubits[:1], unit="s", notes=notes, extra=extra
            )
        )
    return findings


def describe_fit(fit: Fit, quality: FitQuality) -> Findings:
    """Turn a fit into result rows, artifacts and records of a `DeviceNoise`.

    In a survey each spectator is also a main qubit, with a better fit of its own. So the
    spectators' rows and records are left out there, and the couplings go to `Findings.ends`, to be
    combined with the estimates from their other ends.

    Args:
        fit: The best model with its errors.
        quality: What speaks against the fit as a whole.
    """
    context = fit.context
    rng = fit.context.rng()
    draws = fit.draws(_DRAWS, rng)
    decisions = Decisions.of(fit, quality, Evidence.of(fit, rng), draws, rng)
    findings = Findings(
        estimates=rows.verdict_rows(fit, decisions) + rows.main_qubit_rows(fit, decisions),
        artifacts=artifacts.main_qubit_artifacts(fit, decisions, draws),
        parts=main_qubit_parts(fit, decisions),
    )
    findings.artifacts.append(Artifact("fit_covariance", fit.qubits, covariance_record(fit)))
    of_spectators = list(spectator_parts(fit, decisions))
    if decisions.precession:
        findings += _ramsey_findings(fit, decisions)
        _judge_advice(fit, decisions, findings, of_spectators)
    if context.fits_neighbours:
        couplings = decisions.couplings.items()
        findings.ends = {
            (fit.qubits[0], fit.qubits[k]): end_of(coupling) for k, coupling in couplings
        }
    else:
        findings.estimates += rows.spectator_rows(fit, decisions)
        findings.parts += [*of_spectators, *probed_spectators(fit)]
    if not decisions.precession:
        # Where nothing was measured of a quantity, a row for it would only be noise to the reader.
        findings.estimates = [
            e for e in findings.estimates if isinstance(e.value, str) or not np.isnan(e.value)
        ]
    return _labelled(findings, fit)


def _ramsey_findings(fit: Fit, decisions: Decisions) -> Findings:
    """Return the noise spectrum, if the data give one, and any requested comparison of models."""
    findings = Findings()
    if decisions.quality.dead:
        return findings
    if spectrum := free_spectrum(fit):
        findings += artifacts.spectrum_findings(spectrum, decisions, fit.qubits[0])
    if fit.context.compare_models:
        findings.estimates += rows.holdout_rows(holdout_errors(fit), fit.qubits[:1])
    return findings


def _judge_advice(
    fit: Fit, decisions: Decisions, findings: Findings, of_spectators: list[Part]
) -> None:
    """Judge the decoupling advice that follows from a fit, and change `findings` in place.

    The advice's standard errors are appended to `findings.advice`, and its doubts and notes are
    entered in the `Coherence` record. `of_spectators` holds the records of the spectators, which
    the advice needs even where the findings leave them out.
    """
    parts = with_estimates(findings.parts, findings.estimates) + of_spectators
    qubit = DeviceNoise.of(None, parts).qubit(fit.qubits[0])
    caveats, errors = judged_advice(fit, decisions, qubit)
    findings.advice.append(errors)
    findings.parts = [
        replace(p, **caveats) if isinstance(p, Coherence) else p for p in findings.parts
    ]


def _labelled(findings: Findings, fit: Fit) -> Findings:
    """Mark each row and record with the fit that it comes from.

    One run can hold several fits of a qubit, such as one for each preparation of the spectators.
    """
    tag = {"preparation": rows.preparation_labels(fit)[0]}
    label = artifacts.fit_label(fit)
    in_survey = fit.context.fits_neighbours or fit.context.num_verdicts > 1
    return replace(
        findings,
        estimates=[
            replace(estimate, extra=tag | estimate.extra) for estimate in findings.estimates
        ],
        parts=[replace(part, fit=label, in_survey=in_survey) for part in findings.parts],
        advice=[replace(errors, extra=tag) for errors in findings.advice],
    )
