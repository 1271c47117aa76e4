"""A run's record on disk, so that a crash loses no device time and no job is paid for twice.

Every step is written down before it is taken, and every result before it is analysed. The run's
folder then holds:

- run.json: the `Journal`.
- jobs/000.json: the counts of job 0. It is written last, so it marks the job as complete.
- jobs/000.order.json: the order of the job's shots, if the device reported it.
- jobs/000.chunks.json: the chunk in which each circuit ran, if IBM cut the job into several.
"""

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
from qiskit_nonmarkov.common.files import PLAN_FILE, write_atomically
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.readers.circuit_results import CHUNK, shot_order

# Earlier formats are still read. Format 3 lacks `last_sent`, runs that were started from Python,
# and packed outcomes in jobs/. Format 2 also lacks `overruns`. Format 1 also lacks jobs of unequal
# size, their tags and `attempts`, and a survey's edges.
_FORMAT_VERSION = 4
# With this many bits or more, nearly every shot has a different outcome, so the bits are packed.
_PACKED_FROM = 16


@dataclass
class Journal:
    """The plan of a run and the state of its jobs. It is on disk before the first job is sent.

    A job's number is its index in `job_ends`, and stays the same if the job is sent again. Its id
    is given by the device, and changes.

    Attributes:
        folder: The run's folder.
        request: The command and its arguments, with the values that were used for defaults. The
            entry "realistic" may be absent, which counts as false.
        experiment_id: The id of the run, which is also in each job's tag.
        started: When the run was planned, as an ISO time with its zone.
        circuits: The metadata of every circuit, which suffice to rebuild it and to read its counts.
        job_ends: Job k holds the circuits from ``job_ends[k - 1]``, or 0, up to ``job_ends[k]``.
        job_ids: The id of each job, or None until the job is known to be accepted.
        attempts: How often each job was sent. An attempt is counted before it is made, so an
            attempt without an id marks a job that may or may not have arrived.
        abandoned: The ids of jobs that gave no results and were replaced.
        parts: Our section of each experiment's metadata. It is kept so that the counts can be
            analysed without the backend.
        overruns: For the id of each job that ran out of time, the job's number.
        last_sent: When a job was last sent, as an ISO time. It can be long after `started` if the
            run was resumed.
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
        """Read the journal in a run's folder, written by this or an earlier release.

        Raises:
            InputError: If run.json is missing, damaged or of a newer format.
        """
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
        """Write the journal to run.json, replacing the file atomically."""
        fields = asdict(self) | {"version": _FORMAT_VERSION}
        del fields["folder"]
        _write_json(self.folder / PLAN_FILE, fields)

    def circuits_of(self, job: int) -> list[dict[str, Any]]:
        """Return the metadata of the circuits in the job with this number."""
        return self.circuits[[0, *self.job_ends][job] : self.job_ends[job]]

    def tag(self, job: int) -> str:
        """Return the tag by which a job can be found on the device if its id never arrived."""
        return f"{self.experiment_id}-{job}"

    def missing_jobs(self) -> list[int]:
        """Return the numbers of the jobs whose counts are not on disk."""
        return [job for job in range(len(self.job_ids)) if not self._file(job).exists()]

    def write_shots(self, job: int, shots: Shots, chunks: list[int]) -> None:
        """Write a job's results to disk. `shots` and `chunks` are as in `Collected`.

        The file of counts marks the job as complete, so it is written after the order of the shots
        and the chunks.
        """
        counts = [dict(sorted(Counter(outcomes).items())) for outcomes in shots]
        if all(isinstance(outcomes, list) for outcomes in shots):
            orders = (shot_order(*pair).astype("<u4") for pair in zip(counts, shots, strict=True))
            _write_json(self._file(job, ".order.json"), list(map(_as_text, orders)))
        if any(chunks):
            _write_json(self._file(job, ".chunks.json"), chunks)
        _write_json(self._file(job), list(map(_packed, counts)))

    def raw_data(self) -> list[dict[str, Any]]:
        """Return the counts on disk as `ExperimentData.add_data` takes them, one entry per circuit.

        Jobs without counts are skipped, so an unfinished run can be analysed. No device is needed.

        Raises:
            InputError: If a job's file is damaged.
        """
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
        """Return the metadata of a job's circuits, with the chunk in which each ran."""
        circuits = deepcopy(self.circuits_of(job))
        if (path := self._file(job, ".chunks.json")).exists():
            for metadata, chunk in zip(circuits, _read_json(path), strict=False):
                our_metadata(metadata)[CHUNK] = chunk
        return circuits

    def _file(self, job: int, suffix: str = ".json") -> Path:
        return self.folder / "jobs" / f"{job:03d}{suffix}"


def _packed(counts: dict[str, int]) -> dict[str, Any]:
    """Return a circuit's counts for JSON, with wide outcomes packed into compressed bits.

    The bits are laid out qubit by qubit, because each qubit's bits have a bias that compresses
    well. Narrow outcomes, and outcomes of several registers, stay a plain dictionary.
    """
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
    """Return the counts that `_packed` stored."""
    if "width" not in stored:
        return stored
    width = stored["width"]
    counts = _from_text(stored["counts"], "<u4").tolist()
    packed = _from_text(stored["outcomes"], "u1").reshape(width, -1)
    bits = np.unpackbits(packed, axis=1, count=len(counts)).T
    text = (bits + ord("0")).tobytes().decode()
    return {text[k * width : (k + 1) * width]: count for k, count in enumerate(counts)}


def _as_text(numbers: np.ndarray) -> str:
    """Return an array's bytes, compressed and in base64, so that JSON can hold them."""
    return base64.b64encode(zlib.compress(numbers.tobytes())).decode()


def _from_text(text: str, dtype: str) -> np.ndarray:
    """Return the flat array that `_as_text` encoded."""
    return np.frombuffer(zlib.decompress(base64.b64decode(text)), dtype)


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a journal of format 1, which had jobs of one size and no `attempts`."""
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
    write_atomically(path, json.dumps(content))


# A job that overruns eight times its first limit has a fault that more time would not mend.
_MOST_DOUBLINGS = 3


class Jobs(Protocol):
    """The source of the circuits and run options of a journal's jobs."""

    @property
    def options(self) -> dict[str, Any]:
        """The run options of every job: "shots", and "rep_delay" in seconds or None."""

    def circuits(self, job: int) -> list[QuantumCircuit]:
        """Return the circuits of the job with this number, ready for the device."""

    def seconds(self, job: int) -> float:
        """Return the estimated device time of the job with this number, in seconds."""


class Consent(Protocol):
    """Asks the user before money is spent. Each method returns if they agree, and raises if not."""

    def to_cost(self, seconds: float, num_jobs: int) -> None:
        """Ask before `num_jobs` jobs are sent that take `seconds` of device time in all."""

    def to_resending(self, reason: str) -> None:
        """Ask before a job that may already have been paid for is sent again."""


class Acquisition:
    """Sends the jobs of a journal whose counts are not yet on disk, and collects them.

    Nothing is ever cancelled on the device, so after an interruption `resume` finds the jobs still
    running or finished.
    """

    def __init__(self, journal: Journal, device: JobRunner, jobs: Jobs, consent: Consent) -> None:
        self._journal = journal
        self._device = device
        self._jobs = jobs
        self._consent = consent

    def begin(self) -> None:
        """Send every job of a new run, and wait until all counts are on disk.

        Raises:
            InputError: If the device would refuse the shots, the repetition delay or a circuit.
            CommandFailed: If a job gives no results. `resume` can then finish the run.
        """
        self._send_and_collect(self._journal.missing_jobs())

    def resume(self) -> None:
        """Finish an interrupted run, and send again only what cannot be recovered.

        1. A job that was sent, but whose id never arrived, is looked up by its tag.
        2. Every job with an id is collected.
        3. The user is asked about each job that may have been paid for: one that is not found, has
           an empty result, or went without confirmation to a device that cannot be searched.
        4. The jobs that still lack counts are sent, once the user accepts their cost.

        Raises:
            InputError: If the device would refuse the shots, the repetition delay or a circuit.
            CommandFailed: If a job that is sent now gives no results.
        """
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
        """Check all these jobs before any is sent, then send them all, and then wait for them."""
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
        """Send one job, and record the attempt before it and the job's id after it.

        The time limit doubles for each time that the job has run out of it, up to `_MOST_DOUBLINGS`
        times.
        """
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
        """Write these jobs' counts to disk, and return the error of each job that has none."""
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
