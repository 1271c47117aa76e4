"""A run's folder as it fills, so that a crash loses no device time."""

import base64
import json
import os
import zlib
from collections import Counter
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.acquire.devices import Shots
from qiskit_nonmarkov.acquire.submission import own_metadata
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.readers.circuits import CHUNK, shot_order

_FORMAT_VERSION = 3
PLAN = "run.json"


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

    @classmethod
    def read(cls, folder: Path) -> Self:
        """The journal in a folder, of this or any earlier version."""
        if not (folder / PLAN).is_file():
            raise InputError(f"There is no run to resume in {folder}: it has no {PLAN}.")
        fields = _read_json(folder / PLAN)
        try:
            if (version := fields.pop("version")) > _FORMAT_VERSION:
                raise InputError(f"{folder / PLAN} has format {version}; upgrade qiskit-nonmarkov.")
            return cls(folder, **(_from_version_1(fields) if version == 1 else fields))
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{folder / PLAN} is not the plan of a run.") from None

    def write(self) -> None:
        """Put the journal on disk."""
        fields = asdict(self) | {"version": _FORMAT_VERSION}
        del fields["folder"]
        _write_json(self.folder / PLAN, fields)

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
        counts = [dict(sorted(Counter(own).items())) for own in shots]
        orders = (shot_order(*pair).astype("<u4") for pair in zip(counts, shots, strict=True))
        packed = [base64.b64encode(zlib.compress(order.tobytes())).decode() for order in orders]
        _write_json(self._file(job, ".order.json"), packed)
        if any(chunks):
            _write_json(self._file(job, ".chunks.json"), chunks)
        _write_json(self._file(job), counts)

    def raw_data(self) -> list[dict[str, Any]]:
        """The counts that are on disk, as ExperimentData holds them."""
        raw = []
        for job in sorted(set(range(len(self.job_ids))) - set(self.missing_jobs())):
            counts, order_file = _read_json(self._file(job)), self._file(job, ".order.json")
            if not isinstance(counts, list) or len(counts) != len(self.circuits_of(job)):
                raise InputError(
                    f"{self._file(job)} is damaged: it has the wrong number of circuits."
                )
            orders = _read_json(order_file) if order_file.exists() else [None] * len(counts)
            for own, order, metadata in zip(counts, orders, self._as_run(job), strict=True):
                datum = {"counts": own, "shots": sum(own.values()), "metadata": metadata}
                if order:
                    keys, places = list(own), zlib.decompress(base64.b64decode(order))
                    datum["memory"] = [keys[k] for k in np.frombuffer(places, "<u4").tolist()]
                raw.append(datum | {"job_id": self.job_ids[job]})
        return raw

    def _as_run(self, job: int) -> list[dict[str, Any]]:
        """The metadata of a job's circuits, with the chunk that each ran in."""
        circuits = deepcopy(self.circuits_of(job))
        if (path := self._file(job, ".chunks.json")).exists():
            for metadata, chunk in zip(circuits, _read_json(path), strict=False):
                own_metadata(metadata)[CHUNK] = chunk
        return circuits

    def _file(self, job: int, suffix: str = ".json") -> Path:
        return self.folder / "jobs" / f"{job:03d}{suffix}"


def _from_version_1(fields: dict[str, Any]) -> dict[str, Any]:
    """Version 1 had jobs of one size, and no tags."""
    size, total = fields.pop("job_size"), len(fields["circuits"])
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
    """The file is afterwards either the old one or the new one, whenever the process dies."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("w", encoding="utf-8") as file:
        file.write(json.dumps(content))
        file.flush()
        os.fsync(file.fileno())
    partial.replace(path)
