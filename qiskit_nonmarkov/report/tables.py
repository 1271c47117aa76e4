"""The tables of a chip's qubits and edges, for the page and the terminal."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qiskit_nonmarkov.common.phrases import dashed
from qiskit_nonmarkov.report.attention.rules import Kind
from qiskit_nonmarkov.report.attention.situation import Subject
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import in_words
from qiskit_nonmarkov.report.idle_costs import format_error
from qiskit_nonmarkov.report.key_results import key_results
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import READOUT_RESULTS
from qiskit_nonmarkov.results.result_table import ECHOED_PHASE
from qiskit_nonmarkov.results.verdict import REVIVAL, VERDICT

ACTION = "What to do"
CAUSE = "Needs attention for"
_STRONGEST_ZZ = "Strongest ZZ"
_RESULTS = ("relaxation_time", "ramsey_time", "echo_time", "detuning")
_COUPLINGS = ("f_zz", "next_nearest_f_zz")


class Cell(NamedTuple):
    """One cell of a table.

    Attributes:
        text: What is shown.
        order: The number by which the page sorts the cell, or None to sort by the text.
        is_in_doubt: Whether the value is marked as doubtful.
    """

    text: str = ""
    order: float | None = None
    is_in_doubt: bool = False


class Row(NamedTuple):
    """The row of one qubit or edge.

    Attributes:
        subject: The qubit, or the two qubits of the edge.
        cells: The cells by their headings.
        tags: The page's filters that show this row: "attention" and "memory". The template adds
            "doubt", a filter that also shows a column with every doubted value and its reason.
    """

    subject: Subject
    cells: dict[str, Cell]
    tags: list[str]


class Table(NamedTuple):
    """The rows of a table, and the headings of the columns that are not empty."""

    header: list[str]
    rows: list[Row]

    @classmethod
    def of(cls, rows: list[Row]) -> "Table":
        """Build a table from rows that all have the same headings, without the empty columns."""
        headings = rows[0].cells if rows else ()
        return cls([name for name in headings if any(row.cells[name].text for row in rows)], rows)


def by_qubit(estimates: Sequence[Estimate]) -> dict[int, list[Estimate]]:
    """Group results by their first qubit. A ZZ is listed under both, with that qubit first."""
    rows: dict[int, list[Estimate]] = defaultdict(list)
    for row in (row for row in estimates if row.qubits):
        rows[row.qubits[0]].append(row)
        if row.name in _COUPLINGS and len(row.qubits) == 2:
            rows[row.qubits[1]].append(replace(row, qubits=row.qubits[::-1]))
    return rows


def couplings_of(digest: Digest) -> dict[Subject, Estimate]:
    """Return the ZZ of each pair, also of next-nearest qubits, with the strongest first.

    The keys are sorted pairs. A ZZ that could belong to several neighbours is left out.
    """
    rows = [row for row in digest.estimates if row.name in _COUPLINGS and len(row.qubits) == 2]
    rows.sort(key=lambda row: -abs(row.value))
    return {tuple(sorted(row.qubits)): row for row in rows}


def qubit_table(digest: Digest) -> Table:
    """Return a table with one row for each qubit, the worst first.

    Qubits without a signal lead. The others are ordered by the error in `IdleBudgets.ranking`, or
    by T1 if the runs hold nothing but T1.
    """
    results = by_qubit(digest.estimates)
    budgets = digest.costs.budgets

    def badness(qubit: int) -> float:
        concern = digest.concern_about((qubit,))
        if concern and concern.kind == Kind.NO_SIGNAL:
            return math.inf
        if digest.costs.has_only_relaxation:
            times = digest.situation.rows(qubit, "relaxation_time")
            return -times[0].value if times else -math.inf
        return budgets[qubit].columns[digest.costs.ranking] if qubit in budgets else -math.inf

    qubits = sorted(digest.qubits, key=badness, reverse=True)
    return Table.of([_qubit_row(digest, qubit, results[qubit]) for qubit in qubits])


def edge_table(digest: Digest) -> Table:
    """Return a table with one row for each coupled pair, the strongest ZZ first."""
    rows = []
    for pair, estimate in couplings_of(digest).items():
        concern = digest.concern_about(pair)
        cells = {
            "Edge": Cell(dashed(pair), pair[0]),
            "ZZ": _cell(estimate),
            CAUSE: Cell(concern.cause if concern else ""),
            ACTION: Cell(concern.action if concern else ""),
            "Kind": Cell("" if estimate.name == "f_zz" else "next-nearest qubits"),
        }
        rows.append(_row(digest, pair, cells))
    return Table.of(rows)


def _qubit_row(digest: Digest, qubit: int, results: Sequence[Estimate]) -> Row:
    """Build a qubit's row from its results. A revival in any of its tests sets the verdict."""
    listed = key_results(results)
    named = {row.name: row for row in listed}
    couplings = (row for row in listed if row.name == "f_zz")
    strongest = max(couplings, key=lambda row: (not row.doubts, abs(row.value)), default=None)
    verdicts = [row for row in results if row.name == VERDICT]
    verdict = max(verdicts, key=lambda row: row.value == REVIVAL, default=None)
    concern = digest.concern_about((qubit,))
    cells = {"Qubit": Cell(str(qubit), qubit)}
    if digest.costs.has_only_relaxation:
        # The column that the rows are ordered by comes first.
        cells[terms.label_of("relaxation_time").text] = Cell()
    cells |= _budget_cells(digest, qubit)
    cells[CAUSE] = Cell(concern.cause if concern else "")
    cells[ACTION] = Cell(concern.action if concern else "")
    for name in _RESULTS:
        cells[terms.label_of(name).text] = _cell(named.get(name))
    cells[_STRONGEST_ZZ] = _cell(strongest)
    cells[terms.label_of(VERDICT).text] = _cell(verdict)
    for name in (*READOUT_RESULTS, ECHOED_PHASE):
        cells[terms.label_of(name).text] = _cell(named.get(name))
    row = _row(digest, (qubit,), cells)
    if verdict and verdict.value == REVIVAL:
        row.tags.append("memory")
    return row


def _budget_cells(digest: Digest, qubit: int) -> dict[str, Cell]:
    """Return the cells of a qubit's errors, starting with the error that the rows are ordered by.

    The errors of a qubit that was measured less fully than others are given as "at least" so much.
    """
    titles = digest.costs.titles
    cells = dict.fromkeys([titles[digest.costs.ranking], *titles.values()], Cell())
    if budget := digest.costs.budgets.get(qubit):
        bound = "" if qubit in digest.costs.fullest else "at least "
        for column, title in titles.items():
            text = bound + format_error(budget, column)
            cells[title] = Cell(text, budget.columns[column], bool(budget.doubts))
    return cells


def _row(digest: Digest, subject: Subject, cells: dict[str, Cell]) -> Row:
    return Row(subject, cells, ["attention"] if digest.concern_about(subject) else [])


def _cell(row: Estimate | None) -> Cell:
    """Return the cell of a result, or an empty one. Signed values sort by their magnitude."""
    if row is None:
        return Cell()
    if isinstance(row.value, str):
        return Cell(in_words(row))
    return Cell(in_words(row), abs(row.value), bool(row.doubts))
