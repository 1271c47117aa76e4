"""Where a journal's jobs run: on the embedded simulator, on IBM's devices, or on any backend."""

import sys
import time
import uuid
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit.result import Result
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, RuntimeJobNotFound
from tqdm import tqdm

from qiskit_nonmarkov.acquire.limits import Quota, is_simulated
from qiskit_nonmarkov.acquire.submission import backend_options, chunks_of, runtime_sampler, send
from qiskit_nonmarkov.common.errors import CommandFailed, InputError

T = TypeVar("T")
# Each circuit's outcomes in the order of its shots, or its counts if that order is not known.
Shots = Sequence[list[str] | dict[str, int]]

# The runtime wraps some network errors as its own, and lets others through.
_OUTAGES = (QiskitError, OSError)
_LONGEST_WAIT = 30.0
_LONGEST_OUTAGE = 3600.0
_CIRCUITS_PER_STEP = 20


class Collected(NamedTuple):
    """A job's shots, and for each circuit the chunk of the job that it ran in."""

    shots: Shots
    chunks: list[int]


class JobLost(CommandFailed):
    """The job has no results.

    Attributes:
        is_certain: Whether it never will. If not, sending it again may pay for it twice.
        ran_too_long: Whether its time limit ended it.
    """

    def __init__(
        self, message: str, *, is_certain: bool = True, ran_too_long: bool = False
    ) -> None:
        super().__init__(message)
        self.ran_too_long = ran_too_long
        self.is_certain = is_certain


class Refused(CommandFailed):
    """The service does not accept the user's credentials."""


class JobRunner:
    """Any backend, directly or through a sampler. It finds a job again if it can retrieve one.

    Attributes:
        is_remote: Whether its time is paid for.
        instance: Who pays, if that is known.
        finds_by_tag: Whether `find` can tell that a job was never accepted.
    """

    finds_by_tag = False
    instance: str | None = None

    def __init__(self, backend: BackendV2, sampler: Any = None) -> None:
        self.backend = backend
        self.is_remote = not is_simulated(backend)
        self._sampler = sampler
        self._jobs: dict[str, Any] = {}

    def quota(self) -> Quota | None:
        """The time that is left, if there is a limit and the device tells."""
        return None

    def find(self, tag: str, ignored: Collection[str]) -> str | None:
        """The id of a job with that tag which is none of `ignored`, if the device can tell."""
        return None

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Start a job that may take `limit` seconds, and return its id."""
        if self._sampler is None:
            job = self.backend.run(circuits, **backend_options(self.backend, options))
        else:
            job = send(self._sampler, circuits, options, limit, [tag])
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Collected:
        """Wait for a job, and return its shots."""
        job = self._jobs.pop(job_id, None)
        if job is None and not hasattr(self.backend, "retrieve_job"):
            message = f"{self.backend.name} cannot find the job {job_id} of an earlier process."
            raise JobLost(message, is_certain=not self.is_remote)
        try:
            result = (job or self.backend.retrieve_job(job_id)).result()
        except QiskitError as error:
            message = f"The job {job_id} gave no result: {_cause(error)}."
            raise JobLost(message, is_certain=not self.is_remote) from None
        if not isinstance(result, Result):
            return _from_a_sampler(result)
        places = range(len(result.results))
        has_order = all("memory" in result.data(k) for k in places)
        shots = [result.get_memory(k) if has_order else dict(result.get_counts(k)) for k in places]
        return Collected(shots, [0] * len(shots))


class Simulator(JobRunner):
    """The embedded simulator, with a progress bar. Its jobs die with the process."""

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Take a job, and return its id. It runs when it is collected."""
        job_id = str(uuid.uuid4())
        self._jobs[job_id] = circuits, {name: options[name] for name in ("shots", "job_duration")}
        return job_id

    def collect(self, job_id: str) -> Collected:
        """Run a job, and return its shots."""
        if job_id not in self._jobs:
            raise JobLost(f"The simulated job {job_id} ended with its process.")
        circuits, options = self._jobs.pop(job_id)
        found = []
        # None leaves the bar out of a log file.
        with tqdm(total=len(circuits), desc="Measuring", unit="circuit", disable=None) as bar:
            for start in range(0, len(circuits), _CIRCUITS_PER_STEP):
                step = circuits[start : start + _CIRCUITS_PER_STEP]
                result = self.backend.run(step, memory=True, **options).result()
                found += [result.get_memory(k) for k in range(len(step))]
                bar.update(len(step))
        return Collected(found, [0] * len(found))


class Hardware(JobRunner):
    """One of IBM's devices, through Qiskit Runtime's sampler or the user's."""

    finds_by_tag = True

    def __init__(
        self, backend: IBMBackend, sampler: Any = None, instance: str | None = None
    ) -> None:
        super().__init__(backend, sampler)
        self._service = backend.service
        # Without a saved instance the runtime picks one, and only logs which.
        self.instance = getattr(backend, "_instance", None) or instance

    def quota(self) -> Quota | None:
        """What the instance has left, if it has a limit and tells."""
        try:
            return Quota.of(self._service.usage())
        except Exception as error:
            _tell(f"The remaining quota is unknown: {_cause(error)}.")
            return None

    def find(self, tag: str, ignored: Collection[str]) -> str | None:
        """The id of a job with that tag which is none of `ignored`, if one was ever accepted."""
        jobs = _patiently(lambda: self._service.jobs(job_tags=[tag]), "the list of jobs")
        self._jobs |= {job.job_id(): job for job in jobs}
        return next((job.job_id() for job in jobs if job.job_id() not in ignored), None)

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Start a job that may take `limit` seconds, and return its id."""
        try:
            job = send(
                self._sampler or runtime_sampler(self.backend), circuits, options, limit, [tag]
            )
        except (*_OUTAGES, ValueError) as error:
            _raise_if_refused(error, "a new job")
            raise CommandFailed(
                f"{self.backend.name} did not confirm a job: {_cause(error)}."
            ) from None
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Collected:
        """Wait for a job, through any outage, and return its shots."""
        subject = f"the job {job_id}"
        wait = 0.2
        last = None
        try:
            job = self._jobs.pop(job_id, None) or _patiently(
                lambda: self._service.job(job_id), subject
            )
            while last not in ("DONE", "ERROR", "CANCELLED"):
                time.sleep(wait if last else 0)
                wait = min(1.5 * wait, _LONGEST_WAIT)
                status = _patiently(job.status, subject)
                if status != last:
                    _tell(f"Job {job_id}: {status}")
                last = status
        except RuntimeJobNotFound:
            cause = "is not found; check --account and --instance"
            raise JobLost(f"The job {job_id} {cause}.", is_certain=False) from None
        if last != "DONE":
            message = f"The job {job_id} {_fate(job, last)}."
            raise JobLost(message, ran_too_long=_ran_too_long(job))
        try:
            return _from_a_sampler(_patiently(job.result, subject) or ())
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"has a result that cannot be read: {_cause(error)}"
            raise JobLost(f"The job {job_id} {cause}.", is_certain=False) from None


def open_hardware(name: str, account: str | None, instance: str | None) -> Hardware:
    """The device with that name, of a saved account."""
    chosen = {key: value for key, value in (("name", account), ("instance", instance)) if value}
    try:
        backend = qiskit_ibm_runtime.QiskitRuntimeService(**chosen).backend(name)
    except (QiskitError, ValueError) as error:
        raise InputError(
            f"Cannot open the backend {name!r} with a saved IBM account: {_cause(error)}. "
            "Save one with QiskitRuntimeService.save_account, or simulate with a fake_* name."
        ) from None
    return Hardware(backend, instance=instance)


def _from_a_sampler(result: Any) -> Collected:
    return Collected([pub.join_data().get_bitstrings() for pub in result], chunks_of(result))


def _patiently(request: Callable[[], T], subject: str) -> T:
    """The answer to a request that changes nothing, however often it has to be made."""
    wait, waited = 0.5, 0.0
    while True:
        try:
            return request()
        except RuntimeJobNotFound:
            raise
        except _OUTAGES as error:
            if getattr(error, "status_code", None) == 404:
                raise RuntimeJobNotFound(subject) from None
            _raise_if_refused(error, subject)
            if waited > _LONGEST_OUTAGE:
                raise CommandFailed(f"No answer about {subject}: {_cause(error)}.") from None
            if not waited:
                _tell(f"No answer about {subject}: {_cause(error)}. Trying on; Ctrl-C is safe.")
            time.sleep(wait)
            wait, waited = min(2 * wait, _LONGEST_WAIT), waited + wait


def _raise_if_refused(error: BaseException, subject: str) -> None:
    """Credentials that are refused do not get better. The runtime wraps that answer in others."""
    link: BaseException | None = error
    while link is not None:
        if getattr(link, "status_code", None) in (401, 403) or isinstance(
            link, IBMNotAuthorizedError
        ):
            raise Refused(
                f"IBM refused the credentials for {subject}: {_cause(link)}. "
                "Check --account and --instance."
            ) from None
        link = link.__cause__ or link.__context__


def _ran_too_long(job: Any) -> bool:
    return getattr(job, "_reason_code", None) == 1305


def _fate(job: Any, status: str) -> str:
    if _ran_too_long(job):
        return "ran longer than its time limit (error 1305); the next try gets twice as long"
    try:
        return (
            "was cancelled" if status == "CANCELLED" else f"failed: {_cause(job.error_message())}"
        )
    except _OUTAGES:
        return "failed"


def _cause(error: object) -> str:
    return " ".join(str(getattr(error, "message", error)).split()).rstrip(".")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
