"""IQM's own client and backend, with a simulator where the server would be."""

from types import SimpleNamespace
from uuid import uuid4

from iqm.iqm_client import IQMClient
from iqm.qiskit_iqm import IQMBackend
from iqm.station_control.client.job_trackers import CircuitJobTracker
from iqm.station_control.interface.models.jobs_new import JobData, JobStatus
from qiskit import QuantumCircuit


class Server:
    """It stands in for the client's executor and its storage, which make all of its requests."""

    def __init__(self, fake, chip):
        self.architecture, self.chip, self.jobs = fake.architecture, chip, {}
        self.client = SimpleNamespace(quantum_computer="standin")

    def backend(self):
        return IQMBackend(IQMClient(executor=self, storage=self))

    def get_dynamic_quantum_architecture(self, calibration_set_id):
        return self.architecture

    def submit_job(self, definition, use_timeslot):
        job_id = uuid4()
        self.jobs[job_id] = definition
        return CircuitJobTracker(job_data=self.get_job(job_id), _executor=self)

    def get_job(self, job_id):
        """Unless the check is turned off, the server refuses idles as long as ours."""
        is_refused = self.jobs[job_id].max_circuit_duration_over_t2 != 0
        status = JobStatus.FAILED if is_refused else JobStatus.COMPLETED
        return JobData(id=job_id, type="circuit", status=status)

    def get_job_payload(self, job_id, *_, **__):
        return self.jobs[job_id]

    def get_artifact_measurements(self, job_id):
        definition = self.jobs[job_id]
        return [self._measured(circuit, definition.shots) for circuit in definition.circuits]

    def _measured(self, circuit, shots):
        keys = [step.args["key"] for step in circuit.instructions if step.name == "measure"]
        native = QuantumCircuit(self.chip.num_qubits, len(keys))
        for step in circuit.instructions:
            qubits = [self.architecture.qubits.index(name) for name in step.locus]
            if step.name == "prx":
                native.r(step.args["angle"], step.args["phase"], qubits)
            elif step.name == "delay":
                native.delay(step.args["duration"], qubits, "s")
            elif step.name == "measure":
                native.measure(qubits, [keys.index(step.args["key"])])
            else:
                getattr(native, step.name)(*qubits)
        memory = self.chip.run(native, shots=shots, memory=True).result().get_memory()
        return {key: [[int(shot[-1 - k])] for shot in memory] for k, key in enumerate(keys)}
