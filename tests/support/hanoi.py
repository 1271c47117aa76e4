"""Wootton's repetition codes on ibm_hanoi, with their outcomes and the device's calibration."""

import gzip
import json
from datetime import UTC, datetime
from functools import cache
from typing import NamedTuple

from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2, Options, QubitProperties
from qiskit.transpiler import InstructionProperties, Target
from qiskit_ibm_runtime.models.backend_properties import BackendProperties, Nduv

from tests.support.helpers import REAL_DATA

CODES = "Logical 0", "Logical 1", "Phase flip"
NUM_JOBS = 8
_DATE = datetime(2022, 5, 1, tzinfo=UTC)


class Hanoi(BackendV2):
    """The device as IBM listed it for one job. It cannot run anything."""

    target = max_circuits = run = None

    def __init__(self, job):
        super().__init__(name=job["device"])
        self._job = job
        times = [QubitProperties(1e-6 * q["T1"], 1e-6 * q["T2"]) for q in job["qubits"]]
        self.target = Target(num_qubits=len(times), dt=job["dt"], qubit_properties=times)
        listed = {"delay": {}, "measure": {}}
        for k, qubit in enumerate(job["qubits"]):
            listed["delay"][k,] = None
            length, error = 1e-9 * qubit["readout_length"], qubit["readout_error"]
            listed["measure"][k,] = InstructionProperties(length, error)
        for gate in job["gates"]:
            entry = InstructionProperties(1e-9 * gate["gate_length"], gate.get("gate_error"))
            listed.setdefault(gate["gate"], {})[tuple(gate["qubits"])] = entry
        for name, entries in listed.items():
            self.target.add_instruction(get_standard_gate_name_mapping()[name], entries)

    @classmethod
    def _default_options(cls):
        return Options()

    def properties(self):
        def entries(values):
            return [Nduv(_DATE, name, "", value) for name, value in values.items()]

        qubits = list(map(entries, self._job["qubits"]))
        return BackendProperties(self.name, "1", _DATE, qubits, [], entries(self._job["general"]))


class Replay(NamedTuple):
    """One circuit, and the share of its shots that did not give the ideal outcome."""

    code: str
    circuit: QuantumCircuit
    ideal: int
    error: float


@cache
def jobs():
    with gzip.open(REAL_DATA / "hanoi_codes.json.gz") as file:
        return json.load(file)


def replays(number):
    """The backend and the circuits of one job."""
    job = jobs()[number]
    found = []
    for k, entry in enumerate(job["circuits"]):
        num_bits = sum(name == "measure" for name, _, _ in entry["instructions"])
        circuit = QuantumCircuit(len(job["qubits"]), num_bits)
        for name, qubits, value in entry["instructions"]:
            if name == "measure":
                circuit.measure(qubits, [value])
            elif name == "delay":
                circuit.delay(round(value), qubits)
            else:
                getattr(circuit, name)(*([] if value is None else [value]), *qubits)
        right = entry["counts"].get(str(entry["ideal"]), 0) / sum(entry["counts"].values())
        found.append(Replay(CODES[k % len(CODES)], circuit, entry["ideal"], 1 - right))
    return Hanoi(job), found
