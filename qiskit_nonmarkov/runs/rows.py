"""Estimates as Qiskit's results and artifacts, and back."""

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

_TABLE_COLUMNS = {"name", "value", "components", "quality", "unit", "reason", "chisq"}
_TABLE_COLUMNS |= {"experiment", "backend", "run_time"}


def to_result(estimate: Estimate) -> AnalysisResultData:
    """The estimate as a row of an ExperimentData."""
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
    """One artifact of a `Findings`."""
    return ArtifactData(name, content, device_components=[Qubit(qubit) for qubit in qubits])


def from_row(row: Mapping[str, Any]) -> Estimate:
    """The estimate in a row of the results table, which may be a stock experiment's."""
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
    """A run and all its descendants, once their analyses are done."""
    yield data.block_for_results()
    for child in data.child_data():
        yield from with_children(child)


def rows_of(data: ExperimentData) -> list[Estimate]:
    """The results of a run, without those of its children."""
    return [from_row(row) for row in data.analysis_results(dataframe=True).to_dict("records")]


def estimates_of(data: ExperimentData) -> list[Estimate]:
    """Every result of a run and its children."""
    return [estimate for part in with_children(data) for estimate in rows_of(part)]


def artifacts_of(data: ExperimentData, name: str | None = None) -> list[Artifact]:
    """The artifacts of a run and its children: all, or those with that name."""
    found = [
        from_artifact(artifact) for part in with_children(data) for artifact in part.artifacts()
    ]
    return [artifact for artifact in with_kernels(found) if name in (None, artifact.name)]


def from_artifact(artifact: ArtifactData) -> Artifact:
    """The inverse of `to_artifact`."""
    return Artifact(artifact.name, qubits_of(artifact.device_components), artifact.data)


def qubits_of(components: Iterable[Any]) -> tuple[int, ...]:
    """The qubit numbers among device components."""
    return tuple(component.index for component in components if isinstance(component, Qubit))


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None


def deliver(results: list[Any], data: ExperimentData) -> list[Any]:
    """Make the rows among `results` the table of `data`. Returns what the framework must add."""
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
    """The table is indexed by the first eight characters of an id."""
    while True:
        result_id = str(uuid.uuid4())
        if result_id[:8] not in rows:
            return result_id
