"""What a fit knows of the device, under the argument names of the simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.reasons import Reasons
from qiskit_nonmarkov.inference.core.records import DeviceModel
from qiskit_nonmarkov.inference.decide.imperfections import Imperfections
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.inference.search.fit import Fit

# In 1/s. It keeps the T2 of a qubit that does not decay finite.
_SLOWEST_RATE = 1e-6


def qubit_parameters(fit: Fit, imperfections: Imperfections, position: int) -> dict[str, Any]:
    """One qubit's entry. Imperfections that make simulation dearer enter only if significant."""
    model = fit.in_seconds
    own = model.qubits[position]
    entry: dict[str, Any] = {"qubit": fit.qubits[position]}
    if fit.observations.is_read(position):
        entry["readout_error"] = np.clip(model.true_readout_errors(position), 0, 1).tolist()
        entry["preparation_error"] = own["reset"]
        entry["thermal_population"] = own["thermal"]
    if (position, "decay") in fit.solution.expansion.used and own["decay"] > 0:
        entry["t1"] = 1 / own["decay"]
    if (position, "tilt") in imperfections.significant:
        entry["over_rotation"] = own["tilt"] / (np.pi / 2)
    shifts = imperfections.crosstalk.items()
    if sources := [[fit.qubits[k], shift.value] for (k, read), shift in shifts if read == position]:
        entry["readout_crosstalk"] = sources
    if position == 0:
        entry["t2"] = 1 / max(model.environment().transverse_rate, _SLOWEST_RATE)
        entry["detuning"] = own["frequency"] / (2 * np.pi)
        _add_terms(model, entry)
    return entry


def _add_terms(model: Model, entry: dict[str, Any]) -> None:
    """A term may move the simulator's qubit, so partners, which are counted from it, come last."""
    for term in model.terms:
        if not term.exchanges:
            term.mechanism.add_to_twin(term.values, entry)
    shift = 2 * np.pi * entry["detuning"] - model.main["frequency"]
    for term in model.shifted(shift).terms:
        if term.exchanges:
            term.mechanism.add_to_twin(term.values, entry)


def device_model(
    label: str,
    fitted: list[int],
    qubits: list[dict[str, Any]],
    edges: Mapping[tuple[int, int], Judged],
    doubts: Mapping[int, Reasons],
    context: Context,
) -> DeviceModel:
    """The artifact that a twin is built from, with J by edge and the doubts by qubit."""
    unsure = [f"qubit {qubit}: {say(reasons)}" for qubit, reasons in doubts.items() if reasons]
    unsure += [f"the coupling {list(pair)} is in doubt" for pair, J in edges.items() if J.doubts]
    return {
        "fit": label,
        "fitted": fitted,
        "qubits": qubits,
        "edges": [
            {"qubits": list(pair), "f_zz": float(np.nan_to_num(J.value) / np.pi)}
            for pair, J in edges.items()
        ],
        "doubts": unsure,
        "gates": list(context.gate_durations),
    }
