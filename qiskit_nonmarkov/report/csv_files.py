"""A run's results and counts as CSV."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.files import ATTENTION_FILE, BUDGET_FILE, write_whole
from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.framework.analyses import GROUPS
from qiskit_nonmarkov.framework.reanalysis import parts_of
from qiskit_nonmarkov.inference.survey import neighbourhoods
from qiskit_nonmarkov.readers.to_table import to_table
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import RESULT_COLUMNS, plain_json, result_record
from qiskit_nonmarkov.report.needs_attention import COLUMNS, attention_records
from qiskit_nonmarkov.runs.rows import estimates_of


def csv_tables(data: ExperimentData) -> Iterator[tuple[str, pd.DataFrame]]:
    """File names and tables: the results, then the counts in a form that `analyze` reads.

    The counts of a survey or a readout run come as one table per qubit, with its neighbours.
    """
    parts: Iterator[Dataset]
    yield "results.csv", _table(map(result_record, estimates_of(data)), RESULT_COLUMNS)
    for number, (dataset, metadata) in enumerate(parts_of(data), 1):
        stem = "counts" if number == 1 else f"counts_{number}"
        if GROUPS in metadata:
            parts = (_beside_its_sources(dataset, group) for group in metadata[GROUPS])
        elif metadata.get("edges") is not None:
            parts = map(_without_others_phases, neighbourhoods(dataset, metadata["edges"]))
        else:
            yield f"{stem}.csv", to_table(dataset)
            continue
        for part in parts:
            yield f"{stem}/qubit_{part.qubits[0]}.csv", _shortened(to_table(part))


def digest_tables(digest: Digest) -> Iterator[tuple[str, pd.DataFrame]]:
    """File names and tables: what needs attention, and the error budget if there is one."""
    yield ATTENTION_FILE, _table(map(plain_json, attention_records(digest)), COLUMNS)
    if records := digest.costs.records:
        yield BUDGET_FILE, _table(records, list(records[0]))


def _table(records: Iterable[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Records of the JSON output as a table, in which a list is written as JSON."""
    rows = [
        [
            json.dumps(cell) if isinstance(cell, list) else inert(cell)
            for cell in map(r.get, columns)
        ]
        for r in records
    ]
    return pd.DataFrame(rows, columns=columns, dtype=object)


def _shortened(table: pd.DataFrame) -> pd.DataFrame:
    """Without the rounding errors of delays, and with zero counts only where they part repeats."""
    table = table.assign(delay_s=_mapped(table.delay_s, lambda delay: float(f"{delay:.12g}")))
    if "decoupling" in table:
        # A sequence that stands alone is on all qubits.
        table["decoupling"] = _mapped(table.decoupling, partial(re.sub, r"^(\w+)( \1)+$", r"\1"))
    if "count" not in table:
        return table
    is_repeated = table.drop(columns="count").duplicated(keep=False)
    return table[is_repeated | (table["count"] > 0)]


def _mapped(column: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """The function of each cell, computed once for each of the few distinct values."""
    return column.map({value: function(value) for value in column.unique()})


def _without_others_phases(dataset: Dataset) -> Dataset:
    """Where only the neighbours are read in X or Y, those readings are in their own tables."""
    is_theirs = (dataset.bases[:, 0] == "Z") & np.isin(dataset.bases[:, 1:], ["X", "Y"]).all(axis=1)
    if len(dataset.qubits) == 1 or not is_theirs.any():
        return dataset
    return Dataset.concatenate([dataset.select(~is_theirs), dataset.select(is_theirs).main_only()])


def _beside_its_sources(dataset: Dataset, group: list[int]) -> Dataset:
    """Of the qubits that are always read together, the first stands for all."""
    position, *sources = map(dataset.qubits.index, group)
    distinct = {tuple(dataset.pulses[:, k]): k for k in reversed(sources)}
    return dataset.marginal([position, *sorted(distinct.values())]).main_only()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table, whole or not at all."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, csv_text(table))


def csv_text(table: pd.DataFrame) -> str:
    """A spreadsheet reads Greek letters only after a byte order mark."""
    text = table.to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\ufeff" + text


def inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, marked as text."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell
