"""One interface for running jobs on IBM's devices, on the embedded simulator or on any backend."""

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
# In seconds: the longest pause between two requests, and how long an outage is waited out.
_LONGEST_WAIT = 30.0
_LONGEST_OUTAGE = 3600.0
_CIRCUITS_PER_STEP = 20


class Collected(NamedTuple):
    """The result of one job.

    Attributes:
        shots: For each circuit, its bit strings in order of time, or its counts if the order is
            unknown.
        chunks: For each circuit, the number of the chunk in which it ran. IBM may cut a job into
            chunks that run at different times. All are 0 for a job that was not cut.
    """

    shots: Shots
    chunks: list[int]


class JobLost(CommandFailed):
    """A job gave no results, so it has to be sent again.

    Attributes:
        is_certain: Whether it is safe to send the job again without asking. If not, the results may
            exist after all, and the user could pay twice.
        ran_too_long: Whether the job was ended by its time limit.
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
    """Runs jobs on any backend, through `backend.run` or through the user's sampler.

    A job that an earlier process sent can be collected only if the backend has `retrieve_job`.

    Attributes:
        backend: The backend that runs the jobs.
        is_remote: Whether it is a real device, whose time is paid for.
        instance: The IBM instance that is charged, if it is known.
        finds_by_tag: Whether `find` searches the device's jobs, so that None from it proves that a
            job was never accepted.
    """

    finds_by_tag = False
    instance: str | None = None

    def __init__(self, backend: BackendV2, sampler: Any = None) -> None:
        self.backend = backend
        self.is_remote = not is_simulated(backend)
        self._sampler = sampler
        self._jobs: dict[str, Any] = {}

    def quota(self) -> Quota | None:
        """Return the device time that is left, or None if there is no known limit."""
        return None

    def find(self, tag: str, ignored: Collection[str]) -> str | None:
        """Return the id of a job with this tag, apart from the ids in `ignored`.

        A generic backend cannot be searched, so this class always returns None.
        """
        return None

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Start a job, and return its id without waiting for it.

        Args:
            circuits: The circuits, ready for the device.
            tag: The tag by which `find` can recover the job if its id never arrives.
            limit: The job's time limit in seconds. Like the tag, it is sent only through a sampler
                that has such an option.
            options: The run options: "shots", "rep_delay" in seconds or None, and "job_duration",
                the estimated device time in seconds, which the simulator uses.
        """
        if self._sampler is None:
            job = self.backend.run(circuits, **backend_options(self.backend, options))
        else:
            job = send(self._sampler, circuits, options, limit, [tag])
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Collected:
        """Wait for a job, and return its shots.

        Raises:
            JobLost: If the job failed, or cannot be retrieved.
        """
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
    """Runs jobs on the embedded simulator, with a progress bar. They do not outlive the process."""

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Queue a job, and return its id. The simulation runs only in `collect`."""
        job_id = str(uuid.uuid4())
        self._jobs[job_id] = circuits, {name: options[name] for name in ("shots", "job_duration")}
        return job_id

    def collect(self, job_id: str) -> Collected:
        """Simulate a job, a few circuits at a time to show progress, and return its shots."""
        if job_id not in self._jobs:
            raise JobLost(f"The simulated job {job_id} ended with its process.")
        circuits, options = self._jobs.pop(job_id)
        found = []
        # With disable=None, the bar shows only on a terminal and stays out of log files.
        with tqdm(total=len(circuits), desc="Measuring", unit="circuit", disable=None) as bar:
            for start in range(0, len(circuits), _CIRCUITS_PER_STEP):
                step = circuits[start : start + _CIRCUITS_PER_STEP]
                result = self.backend.run(step, memory=True, **options).result()
                found += [result.get_memory(k) for k in range(len(step))]
                bar.update(len(step))
        return Collected(found, [0] * len(found))


class Hardware(JobRunner):
    """Runs jobs on one of IBM's devices, through Qiskit Runtime's sampler or the user's."""

    finds_by_tag = True

    def __init__(
        self, backend: IBMBackend, sampler: Any = None, instance: str | None = None
    ) -> None:
        super().__init__(backend, sampler)
        self._service = backend.service
        # Without a saved instance the runtime picks one, and only logs which.
        self.instance = getattr(backend, "_instance", None) or instance

    def quota(self) -> Quota | None:
        """Return the time that the instance has left, or None if it is unlimited or unknown."""
        try:
            return Quota.of(self._service.usage())
        except Exception as error:
            _tell(f"The remaining quota is unknown: {_cause(error)}.")
            return None

    def find(self, tag: str, ignored: Collection[str]) -> str | None:
        """Return the id of a job with this tag, apart from `ignored`, or None if IBM has none."""
        jobs = _with_retries(lambda: self._service.jobs(job_tags=[tag]), "the list of jobs")
        self._jobs |= {job.job_id(): job for job in jobs}
        return next((job.job_id() for job in jobs if job.job_id() not in ignored), None)

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Start a job, and return its id. The arguments are as for `JobRunner.submit`.

        A request that fails is not repeated here, because the job may have arrived all the same.

        Raises:
            Refused: If IBM refuses the credentials.
            CommandFailed: If the job was not confirmed for any other reason.
        """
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
        """Poll a job until it ends, printing each change of its status, and return its shots.

        Raises:
            JobLost: If the job failed, was cancelled, is not found or has an unreadable result. In
                the last two cases it may have run, so the loss is not certain.
            Refused: If IBM refuses the credentials.
            CommandFailed: If the service gives no answer for an hour.
        """
        subject = f"the job {job_id}"
        wait = 0.2
        last = None
        try:
            job = self._jobs.pop(job_id, None) or _with_retries(
                lambda: self._service.job(job_id), subject
            )
            while last not in ("DONE", "ERROR", "CANCELLED"):
                time.sleep(wait if last else 0)
                wait = min(1.5 * wait, _LONGEST_WAIT)
                status = _with_retries(job.status, subject)
                if status != last:
                    _tell(f"Job {job_id}: {status}")
                last = status
        except RuntimeJobNotFound:
            cause = "is not found; check --account and --instance"
            raise JobLost(f"The job {job_id} {cause}.", is_certain=False) from None
        if last != "DONE":
            message = f"The job {job_id} {_failure_text(job, last)}."
            raise JobLost(message, ran_too_long=_ran_too_long(job))
        try:
            return _from_a_sampler(_with_retries(job.result, subject) or ())
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"has a result that cannot be read: {_cause(error)}"
            raise JobLost(f"The job {job_id} {cause}.", is_certain=False) from None


def open_hardware(name: str, account: str | None, instance: str | None) -> Hardware:
    """Return a runner for the IBM device `name`, opened with a saved account.

    Args:
        name: The device, such as "ibm_pittsburgh".
        account: The name of the saved account, or None for the default one.
        instance: The instance to charge, or None to let the runtime choose.

    Raises:
        InputError: If the account or the device cannot be opened.
    """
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


def _with_retries(request: Callable[[], T], subject: str) -> T:
    """Return the answer to a request, retrying for up to an hour if the network fails.

    Args:
        request: A call that changes nothing on the server, and so is safe to repeat.
        subject: What is asked about, for messages.

    Raises:
        RuntimeJobNotFound: At once, if the server does not know the job.
        Refused: At once, if the credentials are refused.
        CommandFailed: If the outage lasts longer than `_LONGEST_OUTAGE`.
    """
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
    """Raise `Refused` if the error comes from refused credentials, which no retry would mend.

    The runtime wraps that answer in other exceptions, so the whole chain of causes is searched.
    """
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
    """Return whether IBM ended the job for exceeding its time limit, which is error 1305."""
    return getattr(job, "_reason_code", None) == 1305


def _failure_text(job: Any, status: str) -> str:
    """Return why a job has no results, as the end of a sentence that starts "The job ..."."""
    if _ran_too_long(job):
        return "ran longer than its time limit (error 1305); the next try gets twice as long"
    try:
        return (
            "was cancelled" if status == "CANCELLED" else f"failed: {_cause(job.error_message())}"
        )
    except _OUTAGES:
        return "failed"


def _cause(error: object) -> str:
    """Return an error's message on one line and without its full stop, to quote in a sentence."""
    return " ".join(str(getattr(error, "message", error)).split()).rstrip(".")


def _tell(message: str) -> None:
    print(message, file=sys.stderr)
