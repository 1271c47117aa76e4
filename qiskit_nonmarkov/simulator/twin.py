"""Simulator parameters from the fitted models of a run."""

import warnings
from collections import defaultdict
from typing import Any

from qiskit.transpiler import InstructionProperties, Target
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.fits import chosen_fit, verdict_doubts


def twin_parameters(data: ExperimentData, fit: int | None) -> dict[str, Any]:
    """The arguments of `IdleNoiseSimulator`, from the run's ``device_model`` artifacts."""
    qubits: dict[int, dict[str, Any]] = defaultdict(dict)
    f_zz, doubts = {}, []
    for model in _without_rivals(_device_models(data.block_for_results()), fit):
        for entry in model["qubits"]:
            qubits[entry["qubit"]].update(entry)
        f_zz.update({tuple(sorted(edge["qubits"])): edge["f_zz"] for edge in model["edges"]})
        doubts += model["doubts"]
    if not qubits:
        raise InputError(
            "A twin needs an analysed SpectatorZZCharacterization, NonMarkovianCharacterization "
            f"or DeviceSurvey, but this {data.experiment_type or 'run'} holds no fitted model."
        )
    for qubit, doubt in verdict_doubts(data).items():
        # The artifacts of release 0.2 lack the doubts that only the verdict has.
        if not any(text.startswith(f"qubit {qubit}:") for text in doubts):
            doubts.append(f"qubit {qubit}: {doubt}")
    if unprobed := sorted(qubit for qubit, entry in qubits.items() if "t2" not in entry):
        doubts.append(
            f"the dephasing and detuning of qubits {unprobed} were not measured and are left at "
            "zero (DeviceSurvey and probe_spectators=True measure them)"
        )
    if doubts:
        warnings.warn(
            "The twin is incomplete or in doubt: " + "; ".join(doubts) + ".", stacklevel=3
        )

    parameters: dict[str, Any] = defaultdict(dict)
    for qubit, entry in qubits.items():
        if "t1" in entry and "t2" in entry:
            entry["t2"] = min(entry["t2"], 2 * entry["t1"])
        for source, shift in entry.pop("readout_crosstalk", []):
            parameters["readout_crosstalk"][source, qubit] = shift
        for name in entry.keys() - {"qubit"}:
            parameters[name][qubit] = entry[name]
    return {"num_qubits": max(qubits) + 1, "f_zz": f_zz, **parameters}


def give_durations(target: Target, data: ExperimentData) -> None:
    """Let the gates of a twin take as long as those of the run's device, to a step of its grid."""
    gates = (gate for model in _device_models(data) for gate in model.get("gates", []))
    listed = {tuple(qubits): seconds for _, qubits, seconds in gates}
    # The twin's one entangling gate stands for the device's, also in the other direction.
    for qubits, seconds in ({own[::-1]: time for own, time in listed.items()} | listed).items():
        duration = round(seconds / target.dt) * target.dt
        for name in ("sx", "x", "cx"):
            if target.instruction_supported(name, qubits):
                target.update_instruction_properties(name, qubits, InstructionProperties(duration))


def _without_rivals(models: list[dict[str, Any]], fit: int | None) -> list[dict[str, Any]]:
    """The models, with only the chosen one of those that fitted the same qubit."""

    def fitted(model: dict[str, Any]) -> list[int]:
        return model.get("fitted", [model["qubits"][0]["qubit"]])

    for qubit in sorted({qubit for model in models for qubit in fitted(model)}):
        if len(rivals := [model for model in models if qubit in fitted(model)]) > 1:
            kept = chosen_fit(rivals, qubit, fit)
            models = [model for model in models if model is kept or qubit not in fitted(model)]
    return models


def _device_models(data: ExperimentData) -> list[dict[str, Any]]:
    own = [artifact.data for artifact in data.artifacts() if artifact.name == "device_model"]
    return own + [model for child in data.child_data() for model in _device_models(child)]
