"""Estimates as Qiskit's results and artifacts, and back."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import AnalysisResultData, ArtifactData, ExperimentData
from uncertainties import UFloat, ufloat

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.estimate import Estimate

_TABLE_COLUMNS = {"name", "value", "components", "quality", "unit", "reason", "chisq"}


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
        quality="bad" if estimate.doubt else "good",
        extra={"unit": estimate.unit, "reason": estimate.reason, **estimate.extra},
        device_components=[Qubit(qubit) for qubit in estimate.qubits],
    )


def to_artifact(name: str, qubits: tuple[int, ...], content: Any) -> ArtifactData:
    """One artifact of a `Findings`."""
    return ArtifactData(name, content, device_components=[Qubit(qubit) for qubit in qubits])


def from_row(row: Mapping[str, Any]) -> Estimate:
    """The estimate in a row of the results table, which may be a stock experiment's."""
    value, error = row["value"], None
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
        doubt=(reason or "its analysis marked it bad") if bad else None,
        note=None if bad else reason or None,
        chisq=_number(row.get("chisq")),
        extra={k: v for k, v in row.items() if k not in _TABLE_COLUMNS and v is not None},
    )


def with_children(data: ExperimentData) -> Iterator[ExperimentData]:
    """A run and all its descendants, once their analyses are done."""
    yield data.block_for_results()
    for child in data.child_data():
        yield from with_children(child)


def estimates_of(data: ExperimentData) -> list[Estimate]:
    """Every result of a run and its children."""
    tables = (part.analysis_results(dataframe=True) for part in with_children(data))
    return [from_row(row) for table in tables for row in table.to_dict("records")]


def artifacts_of(data: ExperimentData, name: str) -> dict[int, Any]:
    """The content of the artifacts with that name, by their first qubit."""
    return {
        qubits_of(artifact.device_components)[0]: artifact.data
        for part in with_children(data)
        for artifact in part.artifacts()
        if artifact.name == name
    }


def modelled_qubit(data: ExperimentData, qubit: int | None) -> int:
    """`qubit`, checked to have a fitted model in the run; by default the only one that has."""
    found = sorted(artifacts_of(data, "memory_kernel"))
    if not found:
        raise InputError(f"This {data.experiment_type or 'run'} holds no fitted spectator model.")
    if qubit is None and len(found) == 1:
        return found[0]
    if qubit is None or qubit not in found:
        raise InputError(f"qubit must be one of those with a fitted model, {found}; got {qubit}.")
    return qubit


def qubits_of(components: Iterable[Any]) -> tuple[int, ...]:
    """The qubit numbers among device components."""
    return tuple(component.index for component in components if isinstance(component, Qubit))


def _number(value: Any) -> float | None:
    return float(value) if isinstance(value, int | float) and math.isfinite(value) else None
