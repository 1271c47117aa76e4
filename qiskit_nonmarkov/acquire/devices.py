"""Where circuits run: on the embedded simulator, or on a device of the user's IBM account."""

import sys
import time
import uuid
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, TypeVar

import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.exceptions import QiskitError
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import fake_provider
from qiskit_ibm_runtime.exceptions import IBMNotAuthorizedError, RuntimeJobNotFound
from tqdm import tqdm

from qiskit_nonmarkov.acquire.limits import Quota
from qiskit_nonmarkov.acquire.submission import chunks_of, runtime_sampler, send
from qiskit_nonmarkov.errors import CommandFailed, InputError
from qiskit_nonmarkov.experiments.budget import seconds_per_shot, settings_of
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.simulator.backend import IdleNoiseSimulator

T = TypeVar("T")
# Each circuit's outcomes, in the order of its shots.
Shots = list[list[str]]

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


class Simulator:
    """The embedded simulator with a fake backend's snapshot. Its jobs die with the process."""

    is_remote, instance = False, None

    def __init__(self, name: str, seed: int, realistic: bool) -> None:
        snapshot = fake_backend(name)
        self.backend = IdleNoiseSimulator.from_backend(snapshot, realistic=realistic, seed=seed)
        self._jobs: dict[str, tuple[list[QuantumCircuit], dict[str, Any]]] = {}

    def quota(self) -> Quota | None:
        """There is none."""
        return None

    def find(self, tag: str, ignored: Collection[str]) -> str | None:
        """No job outlives its process."""
        return None

    def submit(
        self, circuits: list[QuantumCircuit], tag: str, limit: int, options: Mapping[str, Any]
    ) -> str:
        """Take a job, and return its id."""
        listing = Listing.of(self.backend)
        pause = options.get("rep_delay") or listing.rep_delay
        seconds = options["shots"] * seconds_per_shot(settings_of(circuits), listing, pause)
        job_id = str(uuid.uuid4())
        self._jobs[job_id] = circuits, {"shots": options["shots"], "job_duration": seconds}
        return job_id

    def collect(self, job_id: str) -> Collected:
        """Run a job, and return its shots."""
        if job_id not in self._jobs:
            raise JobLost(f"The simulated job {job_id} ended with its process.")
        (circuits, options), found = self._jobs.pop(job_id), []
        with tqdm(total=len(circuits), desc="Measuring", unit="circuit") as bar:
            for start in range(0, len(circuits), _CIRCUITS_PER_STEP):
                step = circuits[start : start + _CIRCUITS_PER_STEP]
                result = self.backend.run(step, memory=True, **options).result()
                found += [result.get_memory(k) for k in range(len(step))]
                bar.update(len(step))
        return Collected(found, [0] * len(found))


class Hardware:
    """A device of a saved account, through Qiskit Runtime's sampler."""

    is_remote = True

    def __init__(self, name: str, account: str | None, instance: str | None) -> None:
        chosen = {key: value for key, value in (("name", account), ("instance", instance)) if value}
        try:
            self._service = qiskit_ibm_runtime.QiskitRuntimeService(**chosen)
            self.backend = self._service.backend(name)
        except (QiskitError, ValueError) as error:
            raise InputError(
                f"Cannot open the backend {name!r} with a saved IBM account: {_cause(error)}. "
                "Save one with QiskitRuntimeService.save_account, or simulate with a fake_* name."
            ) from None
        # Without a saved instance the runtime picks one, and only logs which.
        self.instance = getattr(self.backend, "_instance", None) or instance
        self._jobs: dict[str, Any] = {}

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
            job = send(runtime_sampler(self.backend), circuits, options, limit, [tag])
        except (*_OUTAGES, ValueError) as error:
            _raise_if_refused(error, "a new job")
            raise CommandFailed(
                f"{self.backend.name} did not confirm a job: {_cause(error)}."
            ) from None
        self._jobs[job.job_id()] = job
        return job.job_id()

    def collect(self, job_id: str) -> Collected:
        """Wait for a job, through any outage, and return its shots."""
        subject, wait, last = f"the job {job_id}", 0.2, None
        try:
            job = self._jobs.pop(job_id, None) or _patiently(
                lambda: self._service.job(job_id), subject
            )
            while last not in ("DONE", "ERROR", "CANCELLED"):
                time.sleep(wait if last else 0)
                wait, status = min(1.5 * wait, _LONGEST_WAIT), _patiently(job.status, subject)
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
            result = _patiently(job.result, subject) or ()
            shots = [pub.join_data().get_bitstrings() for pub in result]
            return Collected(shots, chunks_of(result))
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            cause = f"has a result that cannot be read: {_cause(error)}"
            raise JobLost(f"The job {job_id} {cause}.", is_certain=False) from None


Device = Simulator | Hardware


def open_device(request: Mapping[str, Any]) -> Device:
    """The simulator for a ``fake_*`` name, and otherwise hardware."""
    if (name := request["backend"]).startswith("fake_"):
        return Simulator(name, request["seed"], bool(request.get("realistic")))
    if request.get("realistic"):
        raise InputError(f"--realistic is for the simulated fake_* backends, and not for {name}.")
    return Hardware(name, request.get("account"), request.get("instance"))


def fake_backend(name: str) -> BackendV2:
    """The snapshot with that name."""
    classes = (getattr(fake_provider, n) for n in dir(fake_provider) if n.startswith("Fake"))
    fakes = {fake.backend_name: fake for fake in classes if getattr(fake, "backend_name", None)}
    if name not in fakes:
        raise InputError(f"There is no backend {name!r}. The simulated ones: {', '.join(fakes)}.")
    return fakes[name]()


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
