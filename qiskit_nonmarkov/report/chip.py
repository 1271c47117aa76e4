"""A survey qubit by qubit: the rows of its tables, its map, and what a click on a qubit opens."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Artifact
from qiskit_nonmarkov.inference.results import headline
from qiskit_nonmarkov.plotting.device_map import layout
from qiskit_nonmarkov.plotting.sweeps import lead_curves
from qiskit_nonmarkov.report.advice import qubit_advice
from qiskit_nonmarkov.report.costs import IdleBudgets, main_cause
from qiskit_nonmarkov.report.formatting import format_value, percent
from qiskit_nonmarkov.report.key_results import KEY_RESULTS, key_values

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
    # A run that an earlier release stored has no budgets.
    errors = {qubit: budget.total for qubit, budget in costs.budgets.items()}
    errors = errors or {row.qubits[0]: row.value for row in headline.worst_qubits(estimates)}
    return {qubit: rows[qubit] for qubit in sorted(rows, key=lambda qubit: -errors.get(qubit, -1))}


def qubit_row(qubit: int, rows: Sequence[Estimate], costs: IdleBudgets) -> list[Cell]:
    """The cells under `HEADER`."""
    edges = sorted((r for r in rows if r.name == "f_zz"), key=lambda r: (not r.doubt, abs(r.value)))
    named = {row.name: row for row in (*rows, *edges)}
    errors = [Cell("", "")] * 3
    if budget := costs.budgets.get(qubit):
        errors = [
            Cell(percent(own), own, budget.doubt or "") for own in (budget.total, budget.decoupled)
        ]
        errors.append(Cell(main_cause(budget), main_cause(budget)))
    return [Cell(str(qubit), qubit), *errors, *(cell(named.get(name)) for name in _COLUMNS)]


def cell(row: Estimate | None) -> Cell:
    """A result in a table. A coupling sorts by its size."""
    if row is None or (isinstance(row.value, float) and math.isnan(row.value)):
        return Cell("", "")
    text = f"{row.value:.2f}" if row.name == "memoryless_error" else format_value(row)
    return Cell(text, abs(row.value) if row.name == "f_zz" else row.value, row.doubt or "")


def chip_map(
    rows: dict[int, list[Estimate]], edges: Sequence[Estimate], costs: IdleBudgets
) -> dict[str, Any]:
    """Nodes and edges with their shades from 0 to 1, placed so that an edge is about 1 long."""
    place = {qubit: k for k, qubit in enumerate(sorted(rows))}
    edges = [edge for edge in edges if len(edge.qubits) == 2]
    ends = np.array([[place[q] for q in edge.qubits] for edge in edges], dtype=int).reshape(-1, 2)
    side = math.ceil(math.sqrt(1.7 * len(place)))
    points = (
        layout(len(place), ends)
        if len(ends)
        else np.transpose(np.divmod(range(len(place)), side)[::-1])
    )
    points = (points - points.min(axis=0)).round(2)
    strong = max(np.percentile([abs(e.value) for e in edges if not e.doubt] or 0, 97), 1e3)
    totals = {qubit: budget.total for qubit, budget in costs.budgets.items()}
    dark = max(np.percentile(list(totals.values()) or 0, 95), 1e-4)
    nodes = []
    for qubit, own in rows.items():
        known = {row.name: row for row in own}
        verdict, shade = known.get("memory_verdict"), min(totals.get(qubit, 0) / dark, 1)
        is_bad = bool((verdict or known.get("memory_source") or own[0]).doubt)
        nodes.append(
            {"qubit": qubit, "at": points[place[qubit]].tolist(), "shade": shade, "is_bad": is_bad}
        )
    return {
        "size": np.maximum(points.max(axis=0), [6, 2]).tolist(),
        "strong": f"{strong / 1e3:.2g} kHz",
        "dark": percent(dark) if totals else None,
        "nodes": nodes,
        "edges": [
            {
                "at": points[pair].ravel().tolist(),
                "shade": 0 if edge.doubt else min(abs(edge.value) / strong, 1),
                "is_bad": bool(edge.doubt),
                "text": f"{edge.qubits[0]}–{edge.qubits[1]}: {format_value(edge)}",
            }
            for edge, pair in zip(edges, ends, strict=True)
        ],
    }


def qubit_cards(
    rows: dict[int, list[Estimate]], sweeps: Sequence[Artifact], costs: IdleBudgets
) -> dict[int, Any]:
    """For the page's script: each qubit's sentences, short table and curves, in µs."""
    records = {artifact.qubits[0]: artifact.content for artifact in sweeps}
    cards = {}
    for qubit, own in rows.items():
        panels = lead_curves(records[qubit]) if qubit in records else {}
        cards[qubit] = {
            "sentences": headline.headlines(own) + costs.of_qubit(qubit) + qubit_advice(own),
            "table": key_values(own),
            "panels": [
                {"title": title}
                | {name: _short(getattr(curves[0], name) * 1e6, 2) for name in ("delays", "times")}
                | {
                    name: _short(getattr(curves[0], name), 3)
                    for name in ("measured", "model", "memoryless")
                }
                for title, curves in panels.items()
            ],
        }
    return cards


def _short(values: np.ndarray, digits: int) -> list[float]:
    return np.nan_to_num(values).round(digits).tolist()
