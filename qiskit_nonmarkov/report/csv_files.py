"""The CSV files of a run: its results, its counts, its error budget and what needs attention."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.files import ATTENTION_FILE, BUDGET_FILE, write_atomically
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
    """Yield the file names and tables of a run's results, and of its counts for `analyze`.

    A survey or a readout run has one table for each qubit, ``counts/qubit_N.csv``, which also holds
    that qubit's neighbours. A survey's table leaves out the neighbours' readings in X and Y, which
    are in their own tables. Further datasets of a run are named ``counts_2`` and so on.
    """
    parts: Iterator[Dataset]
    yield "results.csv", _table(map(result_record, estimates_of(data)), RESULT_COLUMNS)
    for number, (dataset, metadata) in enumerate(parts_of(data), 1):
        stem = "counts" if number == 1 else f"counts_{number}"
        if GROUPS in metadata:
            parts = (_with_read_qubits(dataset, group) for group in metadata[GROUPS])
        elif metadata.get("edges") is not None:
            parts = map(_without_neighbours_xy, neighbourhoods(dataset, metadata["edges"]))
        else:
            yield f"{stem}.csv", to_table(dataset)
            continue
        for part in parts:
            yield f"{stem}/qubit_{part.qubits[0]}.csv", _shortened(to_table(part))


def digest_tables(digest: Digest) -> Iterator[tuple[str, pd.DataFrame]]:
    """Yield the file names and tables of what needs attention, and of the error budget if any.

    ``attention.csv`` is always there, and has only its header if all is well.
    """
    yield ATTENTION_FILE, _table(map(plain_json, attention_records(digest)), COLUMNS)
    if records := digest.costs.records:
        yield BUDGET_FILE, _table(records, list(records[0]))


def _table(records: Iterable[dict[str, Any]], columns: Sequence[str]) -> pd.DataFrame:
    """Turn records of the JSON output into a table, in which a list is written as JSON text."""
    rows = [
        [
            json.dumps(cell) if isinstance(cell, list) else inert(cell)
            for cell in map(r.get, columns)
        ]
        for r in records
    ]
    return pd.DataFrame(rows, columns=columns, dtype=object)


def _shortened(table: pd.DataFrame) -> pd.DataFrame:
    """Make a counts table smaller without losing anything, since a chip has one for each qubit.

    Delays lose their floating-point noise, and a sequence that is on all qubits is named once. A
    row with a count of zero is dropped, unless its setting is repeated and the row is needed to
    tell the repeats apart.
    """
    table = table.assign(delay_s=_mapped(table.delay_s, lambda delay: float(f"{delay:.12g}")))
    if "decoupling" in table:
        # A sequence that stands alone is on all qubits.
        table["decoupling"] = _mapped(table.decoupling, partial(re.sub, r"^(\w+)( \1)+$", r"\1"))
    if "count" not in table:
        return table
    is_repeated = table.drop(columns="count").duplicated(keep=False)
    return table[is_repeated | (table["count"] > 0)]


def _mapped(column: pd.Series, function: Callable[[Any], Any]) -> pd.Series:
    """Apply a function to each cell, calling it only once for each distinct value."""
    return column.map({value: function(value) for value in column.unique()})


def _without_neighbours_xy(dataset: Dataset) -> Dataset:
    """Drop the neighbours' outcomes where the main qubit is read in Z and they all in X or Y.

    Those circuits measure the coherence of the neighbours, whose own tables hold the readings.
    """
    is_theirs = (dataset.bases[:, 0] == "Z") & np.isin(dataset.bases[:, 1:], ["X", "Y"]).all(axis=1)
    if len(dataset.qubits) == 1 or not is_theirs.any():
        return dataset
    return Dataset.concatenate([dataset.select(~is_theirs), dataset.select(is_theirs).main_only()])


def _with_read_qubits(dataset: Dataset, group: list[int]) -> Dataset:
    """Return one idle qubit's data from a readout run, with the sequences of the qubits being read.

    Args:
        dataset: The data of the whole run.
        group: The idle qubit, followed by the qubits that are read beside it. Of several that are
            always read together, only the first is kept.
    """
    position, *sources = map(dataset.qubits.index, group)
    distinct = {tuple(dataset.pulses[:, k]): k for k in reversed(sources)}
    return dataset.marginal([position, *sorted(distinct.values())]).main_only()


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write a table atomically, and create its folder if needed."""
    path.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(path, csv_text(table))


def csv_text(table: pd.DataFrame) -> str:
    """Return a table as CSV, with a byte order mark if a spreadsheet needs one to read the text."""
    text = table.to_csv(index=False, lineterminator="\n")
    return text if text.isascii() else "\ufeff" + text


def inert(cell: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula. Other cells pass."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if is_formula else cell
