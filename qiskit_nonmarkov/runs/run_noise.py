"""The `DeviceNoise` that a run holds."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.records import Access, Part, Support
from qiskit_nonmarkov.noise.storage import read_record
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.runs.counts import stored_parts
from qiskit_nonmarkov.runs.released import parts_of_an_earlier_run
from qiskit_nonmarkov.runs.rows import from_artifact, rows_of, with_children
from qiskit_nonmarkov.runs.stock import stock_parts

NOISE_ARTIFACT = "device_noise"
TABLE_TYPE = "TableAnalysis"
# These can hold the rows of stock experiments beside the artifacts of ours.
_COMPOSITE_TYPES = ("BatchExperiment", "ParallelExperiment")


def device_of(experiment_type: str | None, backend_name: str | None) -> str | None:
    """The device of a run. That of a table is called after its file, which is no device."""
    return None if experiment_type == TABLE_TYPE else backend_name


def noise_of_run(data: ExperimentData) -> DeviceNoise:
    """The noise that a run and its children hold once they are analysed."""
    parts = []
    for child in with_children(data):
        artifacts = [from_artifact(artifact) for artifact in child.artifacts()]
        parts += noise_parts(artifacts, partial(rows_of, child), child.experiment_type)
    device = device_of(data.experiment_type, data.backend_name)
    noise = DeviceNoise.of(None, parts).as_of_run(device, data.experiment_id, data.start_datetime)
    return replace(noise, access=access_of(data.metadata))


def noise_parts(
    artifacts: list[Artifact], read_rows: Callable[[], list[Estimate]], experiment_type: str
) -> list[Part]:
    """The parts of one run or child. A survey has thousands of rows, which need not be read."""
    records = [artifact.content for artifact in artifacts if artifact.name == NOISE_ARTIFACT]
    parts = [part for record in records for part in read_record(record, "The run's noise")[1]]
    if records and experiment_type not in _COMPOSITE_TYPES:
        return parts
    rows = read_rows()
    parts = parts if records else parts_of_an_earlier_run(rows, artifacts)
    measured = {part.key for part in parts if part.support != Support.UNMEASURED}
    return parts + [part for part in stock_parts(rows) if part.key not in measured]


def access_of(metadata: Mapping[str, Any]) -> Access | None:
    """How a run reached its device. A stock run does not tell."""
    if metadata.get("simulator_is_realistic"):
        return Access(realistic_seed=metadata["simulator_seed"])
    ours = next(stored_parts(metadata), None)
    return Access(account=ours.get("account"), instance=ours.get("instance")) if ours else None
