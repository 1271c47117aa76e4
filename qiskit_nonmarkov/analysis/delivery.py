"""Many rows into a run's table at once: the framework copies all of it for each that it adds."""

import uuid
from datetime import datetime
from typing import Any

import pandas as pd
from qiskit_experiments.framework import AnalysisResultData, AnalysisResultTable, ExperimentData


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
            own = result.as_table_element()
            own |= {name: cell for name, cell in shared.items() if not own.get(name)}
            rows[result_id[:8]] = own | {"result_id": result_id}
    columns = list(
        dict.fromkeys(
            [*AnalysisResultTable.DEFAULT_COLUMNS, *(n for r in rows.values() for n in r)]
        )
    )
    cells = [[row.get(name) for name in columns] for row in rows.values()]
    table = pd.DataFrame(cells, index=list(rows), columns=columns, dtype=object)
    data._analysis_results = AnalysisResultTable.from_dataframe(table)
    return [result for result in results if not isinstance(result, AnalysisResultData)]


def _unused_id(rows: dict[str, Any]) -> str:
    """The table is indexed by the first eight characters of an id."""
    while True:
        result_id = str(uuid.uuid4())
        if result_id[:8] not in rows:
            return result_id
