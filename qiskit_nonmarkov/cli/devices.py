"""Where circuits run: on the embedded simulator, or on a device of the user's IBM account."""

from typing import Any

import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import fake_provider

from qiskit_nonmarkov.errors import CommandFailed, InputError
from qiskit_nonmarkov.simulator.backend import IdleNoiseSimulator

Counts = list[dict[str, int]]

_DEFAULT_REPETITION_DELAY = 250e-6


class JobLost(CommandFailed):
    """The job has ended, and will never have results."""


class Simulator:
    """The embedded simulator with a fake backend's snapshot. Its jobs die with the process."""

    is_remote = False

    def __init__(self, name: str, seed: int) -> None:
        classes = (getattr(fake_provider, n) for n in dir(fake_provider) if n.startswith("Fake"))
        fakes = {fake.backend_name: fake for fake in classes if getattr(fake, "backend_name", None)}
        if name not in fakes:
            raise InputError(
                f"There is no backend {name!r}. The simulated ones: {', '.join(fakes)}."
            )
        self.device = fakes[name]()
        self.backend = IdleNoiseSimulator.from_backend(self.device, seed=seed)
        self._jobs: dict[str, Any] = {}

    def submit(self, circuits: list[QuantumCircuit], shots: int) -> str:
        """Start a job, and return its id."""
        job = self.backend.run(circuits, shots=shots)
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Counts:
        """Wait for a job, and return its counts."""
        if job_id not in self._jobs:
            raise JobLost(f"The simulated job {job_id} ended with its process.")
        result = self._jobs.pop(job_id).result()
        return [dict(result.get_counts(k)) for k in range(len(result.results))]


class Hardware:
    """A device of the saved account, through Qiskit Runtime's sampler."""

    is_remote = True

    def __init__(self, name: str) -> None:
        try:
            self._service = qiskit_ibm_runtime.QiskitRuntimeService()
            self.device = self.backend = self._service.backend(name)
        except QiskitError as error:
            raise InputError(
                f"Cannot open the backend {name!r} with a saved IBM account: {error.message} "
                "Save one with QiskitRuntimeService.save_account, or simulate with a fake_* name."
            ) from None
        self._jobs: dict[str, Any] = {}

    def submit(self, circuits: list[QuantumCircuit], shots: int) -> str:
        """Start a job, and return its id."""
        sampler = qiskit_ibm_runtime.SamplerV2(mode=self.backend)
        try:
            job = sampler.run(circuits, shots=shots)
        except QiskitError as error:
            raise CommandFailed(f"{self.backend.name} refused a job: {error.message}") from None
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Counts:
        """Wait for a job, and return its counts."""
        job = None
        try:
            job = self._jobs.pop(job_id, None) or self._service.job(job_id)
            return [pub.join_data().get_counts() for pub in job.result()]
        except QiskitError as error:
            # Only a job that is known to have failed may be paid for a second time.
            lost = job is not None and job.status() in ("ERROR", "CANCELLED")
            raise (JobLost if lost else CommandFailed)(f"Job {job_id}: {error.message}") from None


def open_device(name: str, seed: int) -> Simulator | Hardware:
    """The simulator for a ``fake_*`` name, and otherwise hardware."""
    return Simulator(name, seed) if name.startswith("fake_") else Hardware(name)


def device_seconds(circuits: list[QuantumCircuit], shots: int, device: BackendV2) -> float:
    """The time of all shots: idle, readout and the pause between shots. Queueing is not in it."""
    configuration = device.configuration() if hasattr(device, "configuration") else None
    pause = getattr(configuration, "default_rep_delay", None) or _DEFAULT_REPETITION_DELAY
    readout = max(getattr(p, "duration", None) or 0 for p in device.target["measure"].values())
    total = 0.0
    for circuit in circuits:
        metadata = circuit.metadata.get("composite_metadata", [circuit.metadata])[0]
        total += metadata["xval"] + readout + pause
    return total * shots
