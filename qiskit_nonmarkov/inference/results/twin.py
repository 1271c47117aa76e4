"""What a fit knows of the device, under the argument names of the simulator."""

from dataclasses import replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.records import DeviceModel
from qiskit_nonmarkov.inference.decide.rates import SHOWN_FROM
from qiskit_nonmarkov.inference.search.fit import Fit, has_ramsey_sweep


def qubit_parameters(fit: Fit, position: int) -> dict[str, Any]:
    """One qubit's entry. Imperfections that make simulation dearer enter only if significant."""
    model = fit.model.in_seconds(fit.duration)
    own, entry = model.qubits[position], dict[str, Any](qubit=fit.qubits[position])

    def is_significant(part: int, name: str) -> bool:
        return abs(fit.model[part, name]) > SHOWN_FROM * fit.error((part, name))

    if fit.observations.is_read(position):
        entry["readout_error"] = np.clip(model.true_readout_errors(position), 0, 1).tolist()
        entry |= {"preparation_error": own["reset"], "thermal_population": own["thermal"]}
    is_inferred = position in model.coupled or fit.observations.relaxation_is_measured(position)
    if is_inferred and own["decay"] > 0:
        entry["t1"] = 1 / own["decay"]
    if is_significant(position, "tilt"):
        entry["over_rotation"] = own["tilt"] / (np.pi / 2)
    sources = {k: (k, "crosstalk_to_main") for k in range(1, len(fit.qubits))}
    sources = {0: (position, "crosstalk_from_main")} if position else sources
    mean_share = 1 - model.main["crosstalk_shape"] / 2
    if shifts := [
        [fit.qubits[k], model[key] * mean_share]
        for k, key in sources.items()
        if is_significant(*key)
    ]:
        entry["readout_crosstalk"] = shifts
    if position == 0:
        entry["t2"] = 1 / max(own["dephasing"] + own["decay"] / 2, 1e-6)
        entry["detuning"] = own["frequency"] / (2 * np.pi)
        for term in model.terms:
            term.mechanism.add_to_twin(term.values, entry)
    return entry


def device_model(
    label: str,
    fitted: list[int],
    qubits: list[dict[str, Any]],
    edges: list[Estimate],
    doubts: list[str],
) -> DeviceModel:
    """The artifact that a twin is built from. Each of `edges` names exactly two qubits."""
    unsure = [f"the coupling {list(edge.qubits)} is in doubt" for edge in edges if edge.doubt]
    return {
        "fit": label,
        "fitted": fitted,
        "qubits": qubits,
        "edges": [
            {"qubits": list(edge.qubits), "f_zz": float(np.nan_to_num(edge.value) / np.pi)}
            for edge in edges
        ],
        "doubts": doubts + unsure,
    }


def neighbourhood_model(
    fit: Fit, label: str, edges: list[Estimate], context: Context
) -> DeviceModel:
    """The device model of one main qubit and its spectators."""
    entries = [qubit_parameters(fit, k) for k in range(len(fit.qubits))]
    doubts = [f"qubit {fit.qubits[0]}: {fit.doubt}"] if fit.doubt else []
    for k in range(1, len(fit.qubits)):
        # Where the roles were also swapped, the spectator's own coherence is known too.
        probed = np.isin(fit.dataset.bases[:, k], ["X", "Y"]) & (fit.dataset.bases[:, 0] == "Z")
        if probed.any() and has_ramsey_sweep(swapped := _swapped(fit.dataset, k)):
            partner = Fit(swapped, context)
            entries[k] = qubit_parameters(partner, 0) | entries[k]
            doubts += [f"qubit {fit.qubits[k]}: {partner.doubt}"] if partner.doubt else []
    pairs = [
        Estimate("J_0q", edge.value, (fit.qubits[0], spectator), doubt=_doubt_for_twin(edge))
        for edge, spectator in zip(edges, fit.qubits[1:], strict=True)
    ]
    return device_model(label, list(fit.qubits[:1]), entries, pairs, doubts)


def _swapped(dataset: Dataset, position: int) -> Dataset:
    """A spectator as the main qubit, from the rows in which every qubit was prepared alike."""
    alike = dataset.select((dataset.preps == dataset.preps[:, :1]).all(axis=1))
    return replace(alike, detunings=np.zeros(len(alike))).marginal([position, 0])


def _doubt_for_twin(edge: Estimate) -> str | None:
    return edge.doubt or (edge.note if len(edge.qubits) > 2 else None)
