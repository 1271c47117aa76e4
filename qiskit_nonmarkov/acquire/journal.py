"""A run's folder as it fills, so that a crash loses no device time and no job is paid for twice."""

import base64
import json
import sys
import zlib
from collections import Counter
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from datetime import datetime
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from qiskit import QuantumCircuit

from qiskit_nonmarkov.acquire.devices import JobLost, JobRunner, Refused, Shots
from qiskit_nonmarkov.acquire.limits import check_circuits, check_shots_and_pause
from qiskit_nonmarkov.acquire.submission import our_metadata, time_limit
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.common.errors import CommandFailed, InputError
from qiskit_nonmarkov.common.files import PLAN_FILE, write_whole
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.readers.circuit_results import CHUNK, shot_order

_FORMAT_VERSION = 4
# From so many bits on, nearly every shot has an outcome of its own, so the bits are packed.
_PACKED_FROM = 16


@dataclass
class Journal:
    """What was asked for, and which jobs have been sent. It is written before the first one is.

    Attributes:
        request: The command and its arguments, with the values that were used for defaults.
        circuits: The metadata of every circuit, from which it can be built and its counts be read.
        job_ends: Job k holds the circuits before ``job_ends[k]`` that no earlier job has.
        job_ids: One entry per job; None until it is known to be accepted.
        attempts: How often each job was sent, counted before it is.
        abandoned: The ids of jobs that gave no results and were replaced.
        parts: Our part of the metadata of each experiment, which would otherwise need the backend.
        overruns: The number of each job that ran out of time, by its id.
        last_sent: When a job was last sent, which is later than `started` if the run was resumed.
    """

    folder: Path
    request: dict[str, Any]
    experiment_id: str
    started: str
    circuits: list[dict[str, Any]]
    job_ends: list[int]
    job_ids: list[str | None]
    attempts: list[int]
    abandoned: list[str] = field(default_factory=list)
    parts: list[dict[str, Any]] = field(default_factory=list)
    overruns: dict[str, int] = field(default_factory=dict)
    last_sent: str | None = None

    @classmethod
    def read(cls, folder: Path) -> Self:
        """The journal in a folder, of this or any earlier version."""
        if not (folder / PLAN_FILE).is_file():
            raise InputError(
                f"There is no run to resume in {folder}: it has no {PLAN_FILE}. No job is sent "
                "before that file is written, so start the run again."
            )
        fields = _read_json(folder / PLAN_FILE)
        try:
            if (version := fields.pop("version")) > _FORMAT_VERSION:
                raise InputError(
                    f"{folder / PLAN_FILE} has format {version}; upgrade qiskit-nonmarkov."
                )
            return cls(folder, **(_from_version_1(fields) if version == 1 else fields))
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{folder / PLAN_FILE} is not the plan of a run.") from None

    def write(self) -> None:
        """Put the journal on disk."""
        fields = asdict(self) | {"version": _FORMAT_VERSION}
        del fields["folder"]
        _write_json(self.folder / PLAN_FILE, fields)

    def circuits_of(self, job: int) -> list[dict[str, Any]]:
        """The metadata of a job's circuits."""
        return self.circuits[[0, *self.job_ends][job] : self.job_ends[job]]

    def tag(self, job: int) -> str:
        """What finds a job whose id never arrived."""
        return f"{self.experiment_id}-{job}"

    def missing_jobs(self) -> list[int]:
        """The jobs whose counts are not on disk."""
        return [job for job in range(len(self.job_ids)) if not self._file(job).exists()]

    def write_shots(self, job: int, shots: Shots, chunks: list[int]) -> None:
        """Put a job's counts on disk, and before them, the order of its shots and its chunks."""
        counts = [dict(sorted(Counter(outcomes).items())) for outcomes in shots]
        if all(isinstance(outcomes, list) for outcomes in shots):
            orders = (shot_order(*pair).astype("<u4") for pair in zip(counts, shots, strict=True))
            _write_json(self._file(job, ".order.json"), list(map(_as_text, orders)))
        if any(chunks):
            _write_json(self._file(job, ".chunks.json"), chunks)
        _write_json(self._file(job), list(map(_packed, counts)))

    def raw_data(self) -> list[dict[str, Any]]:
        """The counts that are on disk, as ExperimentData holds them."""
        raw = []
        for job in sorted(set(range(len(self.job_ids))) - set(self.missing_jobs())):
            counts = _read_json(self._file(job))
            order_file = self._file(job, ".order.json")
            if not isinstance(counts, list) or len(counts) != len(self.circuits_of(job)):
                raise InputError(
                    f"{self._file(job)} is damaged: it has the wrong number of circuits."
                )
            orders = _read_json(order_file) if order_file.exists() else [None] * len(counts)
            for stored, order, metadata in zip(counts, orders, self._as_run(job), strict=True):
                outcomes = _unpacked(stored)
                datum = {"counts": outcomes, "shots": sum(outcomes.values()), "metadata": metadata}
                if order:
                    keys = list(outcomes)
                    datum["memory"] = [keys[k] for k in _from_text(order, "<u4").tolist()]
                raw.append(datum | {"job_id": self.job_ids[job]})
        return raw

    def _as_run(self, job: int) -> list[dict[str, Any]]:
        """The metadata of a job's circuits, with the chunk that each ran in."""
        circuits = deepcopy(self.circuits_of(job))
        if (path := self._file(job, ".chunks.json")).exists():
            for metadata, chunk in zip(circuits, _read_json(path), strict=False):
                our_metadata(metadata)[CHUNK] = chunk
        return circuits

    def _file(self, job: int, suffix: str = ".json") -> Path:
        return self.folder / "jobs" / f"{job:03d}{suffix}"


def _packed(counts: dict[str, int]) -> dict[str, Any]:
    """Qubit by qubit, because each one's bits have a bias that compresses."""
    width = len(next(iter(counts)))
    if width < _PACKED_FROM or any(" " in outcome for outcome in counts):
        return counts
    bits = np.frombuffer("".join(counts).encode(), np.uint8).reshape(-1, width) - ord("0")
    return {
        "width": width,
        "outcomes": _as_text(np.packbits(bits.T, axis=1)),
        "counts": _as_text(np.array(list(counts.values()), "<u4")),
    }


def _unpacked(stored: dict[str, Any]) -> dict[str, int]:
    if "width" not in stored:
        return stored
    width = stored["width"]
    counts = _from_text(stored["counts"], "<u4").tolist()
    packed = _from_text(stored["outcomes"], "u1").reshape(width, -1)
    bits = np.unpackbits(packed, axis=1, count=len(counts)).T
    text = (bits + ord("0")).tobytes().decode()
    return {text[k * width : (k + 1) * width]: count for k, count in enumerate(counts)}


def _as_text(numbers: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(numbers.tobytes())).decode()


def _from_text(text: str, dtype: str) -> np.ndarray:
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype)


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had jobs of one size, and no tags."""
    size = fields.pop("job_size")
    total = len(fields["circuits"])
    return fields | {
        "job_ends": [min((job + 1) * size, total) for job in range(len(fields["job_ids"]))],
        "attempts": [int(job_id is not None) for job_id in fields["job_ids"]],
    }


def _read_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except ValueError as error:
        raise InputError(f"{path} is damaged: {error}.") from None


def _write_json(path: Path, content: Any) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, json.dumps(content))


# A job that needs more than eight times its limit has another fault.
_MOST_DOUBLINGS = 3


class Jobs(Protocol):
    """What a journal's jobs are made of."""

    @property
    def options(self) -> dict[str, Any]:
        """The run options of every job: its shots and its repetition delay."""

    def circuits(self, job: int) -> list[QuantumCircuit]:
        """The circuits of one job, ready for the device."""

    def seconds(self, job: int) -> float:
        """The device time of one job."""


class Consent(Protocol):
    """Asks the user before money is spent. Each method returns if they agree, and raises if not."""

    def to_cost(self, seconds: float, num_jobs: int) -> None:
        """Before jobs of so many seconds in all are sent."""

    def to_resending(self, reason: str) -> None:
        """Before a job is sent again that may already have been paid for."""


class Acquisition:
    """The jobs of a journal whose counts are not on disk."""

    def __init__(self, journal: Journal, device: JobRunner, jobs: Jobs, consent: Consent) -> None:
        self._journal = journal
        self._device = device
        self._jobs = jobs
        self._consent = consent

    def begin(self) -> None:
        """Send every job of a new run, and collect it."""
        self._send_and_collect(self._journal.missing_jobs())

    def resume(self) -> None:
        """Collect what was sent before; then send, with consent, what is still missing."""
        journal = self._journal
        device = self._device
        for job in journal.missing_jobs():
            if journal.job_ids[job] is None and journal.attempts[job]:
                journal.job_ids[job] = device.find(journal.tag(job), journal.abandoned)
                journal.write()
        lost = self._collect([job for job in journal.missing_jobs() if journal.job_ids[job]])
        for job in journal.missing_jobs() if device.is_remote and not device.finds_by_tag else ():
            if journal.job_ids[job] is None and journal.attempts[job]:
                message = f"A job was sent to {device.backend.name}, which may have accepted it."
                lost[job] = JobLost(message, is_certain=False)
        for error in lost.values():
            print(error, file=sys.stderr)
            if not error.is_certain:
                self._consent.to_resending("Sending it again may pay for it twice.")
        if missing := journal.missing_jobs():
            seconds = sum(map(self._jobs.seconds, missing))
            print(
                f"Sending {counted(len(missing), 'job')}, about {seconds:.0f} s of device time.",
                file=sys.stderr,
            )
            self._consent.to_cost(seconds, len(missing))
            self._send_and_collect(missing)

    def _send_and_collect(self, jobs: list[int]) -> None:
        options = self._jobs.options
        backend = self._device.backend
        check_shots_and_pause(backend, Listing.of(backend), options["shots"], options["rep_delay"])
        circuits = {job: self._jobs.circuits(job) for job in jobs}
        check_circuits(backend, [circuit for of_job in circuits.values() for circuit in of_job])
        for job in jobs:
            self._send(job, circuits[job])
        if lost := self._collect(jobs):
            raise CommandFailed(" ".join(map(str, lost.values())))

    def _send(self, job: int, circuits: list[QuantumCircuit]) -> None:
        journal = self._journal
        device = self._device
        doublings = min(list(journal.overruns.values()).count(job), _MOST_DOUBLINGS)
        limit = time_limit(self._jobs.seconds(job), doublings)
        journal.abandoned += filter(None, journal.job_ids[job : job + 1])
        journal.job_ids[job] = None
        journal.attempts[job] += 1
        journal.last_sent = datetime.now().astimezone().isoformat()
        journal.write()
        options = self._jobs.options | {"job_duration": self._jobs.seconds(job)}
        try:
            journal.job_ids[job] = device.submit(circuits, journal.tag(job), limit, options)
        except Refused:
            raise
        except CommandFailed:
            # The job may have arrived although its confirmation did not.
            if (found := device.find(journal.tag(job), journal.abandoned)) is None:
                raise
            journal.job_ids[job] = found
        journal.write()

    def _collect(self, jobs: list[int]) -> dict[int, JobLost]:
        """Put these jobs' counts on disk, and return why any has none."""
        journal = self._journal
        lost = {}
        for job in jobs:
            job_id = str(journal.job_ids[job])
            try:
                shots, chunks = self._device.collect(job_id)
                if len(shots) != len(journal.circuits_of(job)) or not all(shots):
                    message = f"The job {job_id} is done, but its result is empty or incomplete."
                    raise JobLost(message, is_certain=False)
                journal.write_shots(job, shots, chunks)
            except JobLost as error:
                lost[job] = error
                if error.ran_too_long:
                    journal.overruns[job_id] = job
                    journal.write()
        return lost
