"""IBM's service in this process. Backend, sampler, encoders and jobs are the runtime's own."""

import json
from collections import defaultdict
from copy import copy

import numpy as np
import qiskit_ibm_runtime
from qiskit_ibm_runtime import IBMBackend, QiskitRuntimeService, RuntimeEncoder
from qiskit_ibm_runtime.api.exceptions import RequestsApiError
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

from qiskit_nonmarkov import IdleNoiseSimulator
from tests.support.cloud_programs import RECEIVERS
from tests.support.helpers import snapshot

NAME, INSTANCE, F_ZZ = "ibm_manila", "crn:test", 28e3
OUTAGE = RequestsApiError("connection refused", status_code=503)


class Cloud:
    """Stands in for the runtime's API client, and keeps the books.

    Attributes:
        faults: By method, what to raise or to return in its next calls. None lets a call pass.
        usage: What to answer about the quota, in place of the seconds that are `remaining`.
        later_chunk: The chip that runs the second half of each job, as a chunk of its own.
        fates: The final state of the next jobs.
    """

    _instance = INSTANCE

    def __init__(self, monkeypatch, remaining=600, fake=FakeManilaV2):
        self.fake, self.usage, self.later_chunk = fake, {}, None
        self.jobs, self.faults, self.fates = {}, defaultdict(list), []
        self.remaining, self.accounts, self.faulty = remaining, [], []
        self.chip = IdleNoiseSimulator.from_backend(
            snapshot(FakeManilaV2), f_zz={(0, 1): F_ZZ}, seed=1
        )
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", self.service)
        monkeypatch.setattr("qiskit_nonmarkov.acquire.devices.time.sleep", lambda seconds: None)

    def service(self, **account):
        self.accounts.append(account)
        service = object.__new__(QiskitRuntimeService)
        service._active_api_client, service._api_clients = self, {INSTANCE: self}
        service._channel, service._backend_instance_groups = "ibm_quantum_platform", []
        service.backend = service._create_backend_obj = lambda *_, **__: self.backend(service)
        return service

    def backend(self, service=None):
        configuration = copy(snapshot(self.fake).configuration())
        configuration.backend_name, configuration.simulator = NAME, False
        return IBMBackend(configuration, service or self.service(), self, INSTANCE)

    def backend_properties(self, *_, **__):
        properties = snapshot(self.fake).properties().to_dict()
        properties = json.loads(json.dumps(properties, default=lambda date: date.isoformat()))
        for qubit in self.faulty:
            own = properties["qubits"][qubit]
            own.append(own[0] | {"name": "operational", "value": 0, "unit": ""})
        return properties

    def backend_status(self, name):
        return {
            "backend_name": name,
            "backend_version": "1",
            "operational": True,
            "pending_jobs": 0,
            "status_msg": "active",
        }

    def cloud_usage(self):
        in_seconds = {"usage_limit_seconds": 600, "usage_consumed_seconds": 600 - self.remaining}
        return dict(self.usage or in_seconds)

    def program_run(self, program_id, params, job_tags, max_execution_time, **_):
        self._fault("submit")
        sent = RECEIVERS[program_id](json.dumps(params, cls=RuntimeEncoder))
        job_id = f"job{len(self.jobs)}"
        self.jobs[job_id] = {
            "id": job_id,
            "backend": NAME,
            "program": {"id": program_id},
            "tags": job_tags,
            "state": self.fates.pop(0) if self.fates else {"status": "Completed"},
            "limit": max_execution_time,
            "rep_delay": sent.rep_delay,
            "executions": len(sent.circuits) * sent.shots,
            "sent": sent,
        }
        self._fault("confirm")
        return self.jobs[job_id]

    def job_get(self, job_id, **_):
        if state := self._fault("poll"):
            return self.jobs[job_id] | {"state": state}
        if job_id not in self.jobs:
            raise RequestsApiError("not found", status_code=404)
        return self.jobs[job_id]

    def jobs_get(self, job_tags, **_):
        self._fault("list")
        found = [job for job in self.jobs.values() if set(job_tags) <= set(job["tags"])]
        return {"jobs": found[::-1], "count": len(found)}

    def job_results(self, job_id):
        if (fault := self._fault("collect")) is not None or self.jobs[job_id]["state"][
            "status"
        ] != "Completed":
            return fault or ""
        sent = self.jobs[job_id]["sent"]
        chips = [self.chip, self.later_chunk] if self.later_chunk else [self.chip]
        chunks = np.array_split(range(len(sent.circuits)), len(chips))
        bits = []
        for chip, places in zip(chips, chunks, strict=True):
            circuits = [sent.circuits[k] for k in places]
            result = chip.run(circuits, shots=sent.shots, memory=True).result()
            for memory in map(result.get_memory, range(len(circuits))):
                bits.append(np.array([[bit == "1" for bit in shot[::-1]] for shot in memory]))
        return sent.answer(bits, chunks)

    def job_metadata(self, job_id):
        return {}

    def _fault(self, step):
        fault = self.faults[step].pop(0) if self.faults[step] else None
        if isinstance(fault, BaseException):
            raise fault
        return fault
