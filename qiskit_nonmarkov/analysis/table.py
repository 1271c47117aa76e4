"""Analysis without a device: of a table, or of the counts that a run has stored."""

from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit_experiments.database_service import DbExperimentData
from qiskit_experiments.database_service.device_component import Qubit
from qiskit_experiments.framework import BaseAnalysis, CompositeAnalysis, ExperimentData, Options

from qiskit_nonmarkov.analysis import analyses, steps
from qiskit_nonmarkov.analysis.counts import METADATA_KEY, restore_raw_data, stored_parts
from qiskit_nonmarkov.analysis.survey import SurveyAnalysis
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.record import from_record, to_record
from qiskit_nonmarkov.data.tables import read_table
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.series import witnessed_pulses

TABLE_TYPE = "TableAnalysis"


class TableAnalysis(analyses.SpectatorZZAnalysis):
    """Every analysis that the data support."""

    STEPS = steps.STEPS

    @classmethod
    def _default_options(cls) -> Options:
        options = super()._default_options()
        options.compare_models = True
        return options


def analyze(
    source: str | PathLike | pd.DataFrame | ExperimentData,
    *,
    qubits: Sequence[int] | None = None,
    prep: str | Sequence[str] | None = None,
    shots: int | None = None,
    **options: Any,
) -> ExperimentData:
    """Run every analysis that the data support, and return the finished results.

    Args:
        source: A CSV, TSV or xlsx file or a DataFrame, in one of the three table forms; or a run,
            whose stored counts are analysed anew.
        qubits: The main qubit and its spectators, if the table does not name them all.
        prep: One preparation per qubit, if the table has none.
        shots: The shots behind each expectation value, if the table does not tell.
        options: Analysis options, such as ``plot``, ``seed`` and ``spectator_t1``.

    Raises:
        InputError: If the table cannot be read, or supports no analysis.
    """
    notes: list[str] = []
    if isinstance(source, ExperimentData):
        if (qubits, prep, shots) != (None, None, None):
            raise InputError("qubits, prep and shots describe a table; a stored run has its own.")
        parts, kind = datasets_of(source), "Reanalysis"
        known = {"backend": source.backend_name, "start_datetime": source.start_datetime}
    else:
        dataset, notes = read_table(source, qubits=qubits, prep=prep, shots=shots)
        parts, kind = [(dataset, None)], TABLE_TYPE
        known = {"backend": "DataFrame" if isinstance(source, pd.DataFrame) else Path(source).name}
    if not parts:
        raise InputError("This run holds no counts of this package's experiments.")

    jobs = [_prepare(dataset, edges, notes, options) for dataset, edges in parts]
    analysis, metadata = jobs[0]
    if len(jobs) > 1:
        analysis = CompositeAnalysis([job[0] for job in jobs])
        metadata = {"component_metadata": [job[1] for job in jobs]}
    data = ExperimentData(db_data=DbExperimentData(experiment_type=kind, **known))
    data.metadata.update(metadata, _source=ExperimentData().source)
    restore_raw_data(data)
    return analysis.run(data).block_for_results()


def datasets_of(data: ExperimentData) -> list[tuple[Dataset, list | None]]:
    """A run's stored counts, joined where they can share a table, each with a survey's edges."""
    groups: list[tuple[list[Dataset], list | None]] = []
    for part in stored_parts(data.block_for_results().metadata):
        dataset, edges = from_record(part["counts"]), part.get("edges")
        for members, known_edges in groups:
            first = members[0]
            same_kind = (witnessed_pulses(first), known_edges) == (witnessed_pulses(dataset), edges)
            if same_kind and first.qubits[: len(dataset.qubits)] == dataset.qubits:
                members.append(dataset.widened(first.qubits))
                break
        else:
            groups.append(([dataset], edges))
    return [(Dataset.concatenate(members), edges) for members, edges in groups]


def _prepare(
    dataset: Dataset, edges: list | None, notes: list[str], options: dict[str, Any]
) -> tuple[BaseAnalysis, dict[str, Any]]:
    analysis = TableAnalysis() if edges is None else SurveyAnalysis()
    if unknown := sorted(options.keys() - set(analysis.options)):
        raise InputError(
            f"Unknown analysis options {unknown}; there are {sorted(analysis.options)}."
        )
    analysis.set_options(**options)
    analysis.context(dataset.qubits)
    if edges is None:
        notes = [*notes, *TableAnalysis.skipped(dataset).values()]
    own = {"edges": edges, "gate_time": dataset.gate_time, "notes": notes}
    return analysis, {
        "physical_qubits": list(dataset.qubits),
        "device_components": [Qubit(qubit) for qubit in dataset.qubits],
        METADATA_KEY: own | {"counts": to_record(dataset)},
    }
