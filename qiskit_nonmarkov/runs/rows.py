"""Convert this package's estimates and artifacts to Qiskit's, and back.

A *row* is one result in the table of a run, `data.analysis_results(dataframe=True)`.
"""

import math
import uuid
from collections.abc import Iterable, Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import (
    AnalysisResultData,
    AnalysisResultTable,
    ArtifactData,
    ExperimentData,
)
from uncertainties import UFloat, ufloat

from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import stored_text
from qiskit_nonmarkov.runs.private import replace_results
from qiskit_nonmarkov.runs.released import with_kernels

# The columns of the table that do not go into an estimate's `extra`.
_TABLE_COLUMNS = {"name", "value", "components", "quality", "unit", "reason", "chisq"}
_TABLE_COLUMNS |= {"experiment", "backend", "run_time"}


def to_result(estimate: Estimate) -> AnalysisResultData:
    """Convert an estimate to Qiskit's result. A value with an error becomes a ufloat."""
    value = estimate.value.item() if isinstance(estimate.value, np.generic) else estimate.value
    if estimate.error is not None:
        # uncertainties warns of an error of exactly zero.
        value = ufloat(float(value), float(estimate.error) or np.finfo(float).tiny)
    return AnalysisResultData(
        estimate.name,
        value,
        chisq=_number(estimate.chisq),
        quality=estimate.quality,
        extra={"unit": estimate.unit, "reason": estimate.reason, **estimate.extra},
        device_components=[Qubit(qubit) for qubit in estimate.qubits],
    )


def to_artifact(name: str, qubits: tuple[int, ...], content: Any) -> ArtifactData:
    """Convert the fields of an `Artifact` to Qiskit's `ArtifactData`."""
    return ArtifactData(name, content, device_components=[Qubit(qubit) for qubit in qubits])


def from_row(row: Mapping[str, Any]) -> Estimate:
    """Convert a row of the results table, which may be a stock experiment's, to an estimate.

    The table holds reasons only as text. That text becomes the estimate's doubt if the row's
    quality is bad, and otherwise its note.
    """
    value = row["value"]
    error = None
    if isinstance(value, UFloat):
        value, error = value.nominal_value, value.std_dev
    reason, unit = (
        row.get(key) if isinstance(row.get(key), str) else "" for key in ("reason", "unit")
    )
    bad = row["quality"] == "bad"
    return Estimate(
        row["name"],
        value,
        qubits_of(row["components"]),
        error,
        unit or "",
        doubts=stored_text(reason or "its analysis marked it bad") if bad else (),
        notes=() if bad else stored_text(reason or ""),
        chisq=_number(row.get("chisq")),
        extra={k: v for k, v in row.items() if k not in _TABLE_COLUMNS and v is not None},
    )


def with_children(data: ExperimentData) -> Iterator[ExperimentData]:
    """Yield a run and all its descendants, each once its analysis is done."""
    yield data.block_for_results()
    for child in data.child_data():
        yield from with_children(child)


def rows_of(data: ExperimentData) -> list[Estimate]:
    """Return the results of a run, without the results of its children."""
    return [from_row(row) for row in data.analysis_results(dataframe=True).to_dict("records")]


def estimates_of(data: ExperimentData) -> list[Estimate]:
    """Wait for the analyses of a run and its children, and return all their results."""
    return [estimate for part in with_children(data) for estimate in rows_of(part)]


def artifacts_of(data: ExperimentData, name: str | None = None) -> list[Artifact]:
    """Return the artifacts of a run and its children: all, or only those called `name`."""
    found = [
        from_artifact(artifact) for part in with_children(data) for artifact in part.artifacts()
    ]
    return [artifact for artifact in with_kernels(found) if name in (None, artifact.name)]


def from_artifact(artifact: ArtifactData) -> Artifact:
    """Convert Qiskit's `ArtifactData` to an `Artifact`."""
    return Artifact(artifact.name, qubits_of(artifact.device_components), artifact.data)


def qubits_of(components: Iterable[Any]) -> tuple[int, ...]:
    """Return the indices of the qubits among Qiskit's device components."""
    return tuple(component.index for component in components if isinstance(component, Qubit))


def _number(value: Any) -> float | None:
    """Return a finite number as a float, and None for anything else."""
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def deliver(results: list[Any], data: ExperimentData) -> list[Any]:
    """Write an analysis's results into a run all at once, replacing its table.

    Qiskit adds results one by one and copies the whole table each time, which is slow for the
    thousands of a survey. A run with ``auto_save`` must save each result as it is added, so it is
    left to Qiskit.

    Args:
        results: The results and artifacts of the analysis.
        data: The run.

    Returns:
        What is still to be added: the artifacts, or under ``auto_save`` everything.
    """
    if data.auto_save:
        return results
    shared = {
        "experiment": data.experiment_type,
        "experiment_id": data.experiment_id,
        "backend": data.backend_name,
        "run_time": data.running_time,
        "created_time": datetime.now().astimezone(),
    }
    rows: dict[str, dict[str, Any]] = {}
    for result in results:
        if isinstance(result, AnalysisResultData):
            result_id = _unused_id(rows)
            element = result.as_table_element()
            element |= {name: cell for name, cell in shared.items() if not element.get(name)}
            rows[result_id[:8]] = element | {"result_id": result_id}
    columns = list(
        dict.fromkeys(
            [*AnalysisResultTable.DEFAULT_COLUMNS, *(n for r in rows.values() for n in r)]
        )
    )
    cells = [[row.get(name) for name in columns] for row in rows.values()]
    table = pd.DataFrame(cells, index=list(rows), columns=columns, dtype=object)
    replace_results(data, table)
    return [result for result in results if not isinstance(result, AnalysisResultData)]


def _unused_id(rows: dict[str, Any]) -> str:
    """Return a new UUID whose first eight characters, the table's index, are not yet in use."""
    while True:
        result_id = str(uuid.uuid4())
        if result_id[:8] not in rows:
            return result_id
