"""A run's folder as it fills, so that a crash loses no device time."""

import json
import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from qiskit_nonmarkov.cli.devices import Counts
from qiskit_nonmarkov.errors import InputError

_FORMAT_VERSION = 1
_PLAN = "run.json"


@dataclass
class Journal:
    """What was asked for, and which jobs have been sent. It is written before the first one is.

    Attributes:
        request: The command and its arguments.
        circuits: The metadata of every circuit, so that counts can be read without their job.
        job_size: Job k holds the circuits from k × job_size on.
        job_ids: One entry per job; None until it is sent.
    """

    folder: Path
    request: dict[str, Any]
    experiment_id: str
    started: str
    circuits: list[dict[str, Any]]
    job_size: int
    job_ids: list[str | None]

    @classmethod
    def read(cls, folder: Path) -> Self:
        """The journal in a folder."""
        if not (folder / _PLAN).is_file():
            raise InputError(f"There is no run to resume in {folder}: it has no {_PLAN}.")
        fields = _read_json(folder / _PLAN)
        try:
            if (version := fields.pop("version")) > _FORMAT_VERSION:
                raise InputError(
                    f"{folder / _PLAN} has format {version}; upgrade qiskit-nonmarkov."
                )
            return cls(folder, **fields)
        except (KeyError, TypeError, AttributeError):
            raise InputError(f"{folder / _PLAN} is not the plan of a run.") from None

    def write(self) -> None:
        """Put the journal on disk."""
        fields = asdict(self) | {"version": _FORMAT_VERSION}
        del fields["folder"]
        _write_json(self.folder / _PLAN, fields)

    def span(self, job: int) -> slice:
        """The circuits of a job."""
        return slice(job * self.job_size, (job + 1) * self.job_size)

    def missing_jobs(self) -> list[int]:
        """The jobs whose counts are not on disk."""
        return [job for job in range(len(self.job_ids)) if not self._counts_file(job).exists()]

    def write_counts(self, job: int, counts: Counts) -> None:
        """Put a job's counts on disk."""
        _write_json(self._counts_file(job), counts)

    def raw_data(self) -> list[dict[str, Any]]:
        """Every circuit's counts, as ExperimentData holds them."""
        return [
            {
                "counts": counts,
                "shots": sum(counts.values()),
                "metadata": metadata,
                "job_id": job_id,
            }
            for job, job_id in enumerate(self.job_ids)
            for counts, metadata in zip(
                _read_json(self._counts_file(job)), self.circuits[self.span(job)], strict=True
            )
        ]

    def _counts_file(self, job: int) -> Path:
        return self.folder / "jobs" / f"{job:03d}.json"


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
