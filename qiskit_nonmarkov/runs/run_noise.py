"""Read the `DeviceNoise` of an analysed run.

It comes from the artifact ``device_noise``. For a run of an earlier release it is rebuilt by
`released`, and for a stock experiment by `stock`.
"""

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
from qiskit_nonmarkov.runs.counts import stored_metadata
from qiskit_nonmarkov.runs.released import parts_of_an_earlier_run
from qiskit_nonmarkov.runs.rows import from_artifact, rows_of, with_children
from qiskit_nonmarkov.runs.stock import stock_parts

NOISE_ARTIFACT = "device_noise"
# The experiment type of a run that `analyze` has made from tables.
TABLE_TYPE = "TableAnalysis"
# A run of these types can hold the results of stock experiments beside this package's artifacts.
_COMPOSITE_TYPES = ("BatchExperiment", "ParallelExperiment")


def device_of(experiment_type: str | None, backend_name: str | None) -> str | None:
    """Return the name of a run's device, or None for a table, whose "backend" is a file name."""
    return None if experiment_type == TABLE_TYPE else backend_name


def noise_of_run(data: ExperimentData) -> DeviceNoise:
    """Wait for the analyses of a run and its children, and return the noise that they found."""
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
    """Return the `DeviceNoise` records of one run or child.

    The results of stock experiments add a record only where this package has measured none.

    Args:
        artifacts: The run's artifacts.
        read_rows: A function that returns the run's results. A survey has thousands, so it is
            called only for a stock composite, or if there is no artifact ``device_noise``.
        experiment_type: The run's experiment type.
    """
    records = [artifact.content for artifact in artifacts if artifact.name == NOISE_ARTIFACT]
    parts = [part for record in records for part in read_record(record, "The run's noise")[1]]
    if records and experiment_type not in _COMPOSITE_TYPES:
        return parts
    rows = read_rows()
    parts = parts if records else parts_of_an_earlier_run(rows, artifacts)
    measured = {part.key for part in parts if part.support != Support.UNMEASURED}
    return parts + [part for part in stock_parts(rows) if part.key not in measured]


def access_of(metadata: Mapping[str, Any]) -> Access | None:
    """Return what is needed to measure a run's device again, from the run's metadata.

    That is the IBM account and instance, or the seed of a realistic simulator. The result is None
    if the metadata hold neither that seed nor any counts.
    """
    if metadata.get("simulator_is_realistic"):
        return Access(realistic_seed=metadata["simulator_seed"])
    ours = next(stored_metadata(metadata), None)
    return Access(account=ours.get("account"), instance=ours.get("instance")) if ours else None
