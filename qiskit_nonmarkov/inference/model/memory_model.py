"""Everything that follows from the spectator model of one main qubit."""

from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context, Findings
from qiskit_nonmarkov.inference.model import comparison, couplings, model_curves, rates
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.attribution import memory_source
from qiskit_nonmarkov.inference.model.kernels import TransverseKernel, transverse_kernel
from qiskit_nonmarkov.inference.model.longitudinal import longitudinal_memory
from qiskit_nonmarkov.inference.model.recommendation import recommend
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit, why_no_fit


def analyse_memory_model(dataset: Dataset, context: Context) -> Findings:
    """Couplings, rates, source, kernel and recommendation for the dataset's first qubit."""
    fit = SpectatorFit(dataset, context.readouts, context.known_t1)
    spectators = range(1, len(fit.qubits))
    edges = [couplings.coupling(fit, k) for k in spectators]
    findings = describe_main_qubit(fit, context)
    findings.estimates[1:1] = [*edges, *map(couplings.as_f_zz, edges)]
    findings.estimates += [rates.gamma_down(fit, k) for k in spectators]
    if context.compare_models:
        findings.estimates += comparison.holdout_errors(fit)
    findings.artifacts += [
        ("fit_covariance", fit.qubits, model_curves.covariance_record(fit)),
        ("device_model", fit.qubits, _device_model(fit, edges, context)),
    ]
    return findings


def describe_main_qubit(fit: SpectatorFit, context: Context, num_verdicts: int = 1) -> Findings:
    """The rows and artifacts that belong to the main qubit alone. The verdict comes first."""
    rng, main = context.rng(), fit.qubits[:1]
    source, relaxation = memory_source(fit, num_verdicts), rates.gamma_down(fit, 0)
    transverse = transverse_kernel(fit, context.kernel_route, rng)
    longitudinal_rows, longitudinal = longitudinal_memory(fit, rng, num_verdicts)
    estimates = [
        source,
        *rates.optional_terms(fit),
        rates.omega_0(fit),
        rates.transverse_rate(fit),
        rates.gamma_phi(fit, relaxation),
        relaxation,
        *transverse.estimates,
        *longitudinal_rows,
        *comparison.fit_errors(fit),
        *recommend(fit, source, rng),
    ]
    equation = _master_equation(fit, transverse, relaxation) | {"k1": longitudinal}
    return Findings(
        estimates,
        [
            ("memory_kernel", main, transverse.kernel),
            ("master_equation", main, equation),
            ("model_curves", main, model_curves.curves_record(fit, transverse, rng)),
        ],
    )


def qubit_parameters(fit: SpectatorFit, position: int) -> dict[str, Any]:
    """What the fit knows of one qubit, under the argument names of the simulator."""
    own = model.per_qubit(fit.values)[position]
    entry: dict[str, Any] = {"qubit": fit.qubits[position]}
    if position == 0 or position in fit.observations.population.position:
        entry["readout_error"] = own[[model.FALSE_ONE, model.FALSE_ZERO]].tolist()
    if np.isfinite(rate := rates.gamma_down(fit, position).value) and rate > 0:
        entry["t1"] = float(1 / rate)
    if position == 0:
        hertz = 1 / (2 * np.pi * fit.duration)
        entry |= {
            "t2": float(fit.duration / max(fit.values[model.DAMPING], 1e-9)),
            "detuning": float(fit.values[model.FREQUENCY] * hertz),
            "beat_frequency": float(fit.values[model.BEAT] * hertz),
            "beat_imbalance": float(fit.values[model.IMBALANCE]),
            "slow_noise": float(np.sqrt(fit.values[model.ENVELOPE]) * hertz),
        }
    elif model.THERMAL in fit.solution.terms:
        entry["preparation_error"] = float(fit.values[model.THERMAL])
    return entry


def device_model(qubits: list[dict[str, Any]], edges: list[Estimate], doubts: list[str]) -> dict:
    """The artifact that a twin is built from. Each of `edges` names exactly two qubits."""
    unsure = [f"the coupling {list(edge.qubits)} is in doubt" for edge in edges if edge.doubt]
    return {
        "qubits": qubits,
        "edges": [
            {"qubits": list(edge.qubits), "f_zz": float(np.nan_to_num(edge.value) / np.pi)}
            for edge in edges
        ],
        "doubts": doubts + unsure,
    }


def _device_model(fit: SpectatorFit, edges: list[Estimate], context: Context) -> dict[str, Any]:
    entries = [qubit_parameters(fit, k) for k in range(len(fit.qubits))]
    doubts = [f"qubit {fit.qubits[0]}: {fit.doubt}"] if fit.doubt else []
    for k in range(1, len(fit.qubits)):
        # Where the roles were also swapped, the spectator's own coherence is known too.
        if not np.isin(fit.dataset.bases[:, k], ["X", "Y"]).any():
            continue
        if not why_no_fit(swapped := fit.dataset.marginal([k, 0])):
            partner = SpectatorFit(swapped, context.readouts, context.known_t1)
            entries[k] = qubit_parameters(partner, 0) | entries[k]
            doubts += [f"qubit {fit.qubits[k]}: {partner.doubt}"] if partner.doubt else []
    pairs = [
        Estimate("J_0q", edge.value, (fit.qubits[0], spectator), doubt=_doubt_for_twin(edge))
        for edge, spectator in zip(edges, fit.qubits[1:], strict=True)
    ]
    return device_model(entries, pairs, doubts)


def _doubt_for_twin(edge: Estimate) -> str | None:
    return edge.doubt or (edge.note if len(edge.qubits) > 2 else None)


def _master_equation(
    fit: SpectatorFit, transverse: TransverseKernel, relaxation: Estimate
) -> dict[str, Any]:
    # A sum of exponentials is fitted to the data as they are, envelope included.
    slow_noise = 0.0 if transverse.free_fit else fit.coherence().slow_noise / (2 * np.pi)
    return {
        "omega_0": float(transverse.eigenvalue.imag),
        "transverse_rate": float(-transverse.eigenvalue.real),
        "gamma_down": float(relaxation.value) if np.isfinite(relaxation.value) else None,
        "slow_noise": float(slow_noise),
        "doubt": transverse.estimates[0].doubt,
    }
