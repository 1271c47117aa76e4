"""A survey qubit by qubit: the rows of its tables."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.reasons import say
from qiskit_nonmarkov.report.budget import IdleBudgets, main_cause
from qiskit_nonmarkov.report.formatting import format_value, percent
from qiskit_nonmarkov.report.key_results import KEY_RESULTS

_COLUMNS = (
    "memory_verdict",
    "memory_source",
    "memoryless_error",
    "relaxation_time",
    "ramsey_time",
    "echo_time",
    "detuning",
    "f_zz",
)
HEADER = (
    "Qubit",
    "Idle error",
    "With pulses",
    "Mostly from",
    "Verdict",
    "Source",
    "T1/T2 model off by",
    *(KEY_RESULTS[name].text for name in _COLUMNS[3:-1]),
    "Strongest ZZ",
)


class Cell(NamedTuple):
    """A table's cell: its text, what it sorts by, and why it is bad if it is."""

    text: str
    order: float | str
    doubt: str = ""


def by_qubit(estimates: Sequence[Estimate], costs: IdleBudgets) -> dict[int, list[Estimate]]:
    """Each qubit's rows, with its edges. Those with the largest error of an idle come first."""
    rows: dict[int, list[Estimate]] = defaultdict(list)
    for row in estimates:
        rows[row.qubits[0]].append(row)
        if row.name == "f_zz":
            rows[row.qubits[-1]].append(replace(row, qubits=row.qubits[::-1]))
    errors = {qubit: budget.total for qubit, budget in costs.budgets.items()}
    return {qubit: rows[qubit] for qubit in sorted(rows, key=lambda qubit: -errors.get(qubit, -1))}


def qubit_row(qubit: int, rows: Sequence[Estimate], costs: IdleBudgets) -> list[Cell]:
    """The cells under `HEADER`."""
    edges = sorted(
        (r for r in rows if r.name == "f_zz"), key=lambda r: (not r.doubts, abs(r.value))
    )
    named = {row.name: row for row in (*rows, *edges)}
    errors = [Cell("", "")] * 3
    if budget := costs.budgets.get(qubit):
        errors = [
            Cell(percent(error), error, say(budget.doubts) or "")
            for error in (budget.total, budget.decoupled)
        ]
        errors.append(Cell(main_cause(budget), main_cause(budget)))
    return [Cell(str(qubit), qubit), *errors, *(cell(named.get(name)) for name in _COLUMNS)]


def cell(row: Estimate | None) -> Cell:
    """A result in a table. A coupling sorts by its size."""
    if row is None or (isinstance(row.value, float) and math.isnan(row.value)):
        return Cell("", "")
    text = f"{row.value:.2f}" if row.name == "memoryless_error" else format_value(row)
    return Cell(text, abs(row.value) if row.name == "f_zz" else row.value, row.doubt or "")
