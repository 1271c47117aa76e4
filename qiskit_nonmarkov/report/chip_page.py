"""A chip on the page: its map, and what a click on a qubit opens."""

import base64
import hashlib
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from qiskit_nonmarkov.inference.core.findings import Artifact
from qiskit_nonmarkov.inference.results import headline
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.plotting.device_map import layout
from qiskit_nonmarkov.plotting.sweeps import lead_curves
from qiskit_nonmarkov.plotting.views import LEAD
from qiskit_nonmarkov.report import chip
from qiskit_nonmarkov.report.advice import qubit_advice
from qiskit_nonmarkov.report.budget import IdleBudgets
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import format_value, percent
from qiskit_nonmarkov.report.key_results import key_values


def survey_view(digest: Digest, artifacts: Sequence[Artifact]) -> dict[str, Any]:
    """What the page's template needs for a chip: its tables, its map, its cards and its script."""
    costs = digest.costs
    edges = [row for row in digest.estimates if row.name == "f_zz"]
    rows = chip.by_qubit(digest.estimates, costs)
    script = files(__package__).joinpath("survey.js").read_text(encoding="utf-8")
    return {
        "header": chip.HEADER,
        "qubits": {
            qubit: chip.qubit_row(qubit, estimates, costs) for qubit, estimates in rows.items()
        },
        "edges": [
            ("–".join(map(str, edge.qubits)), edge.qubits[0], chip.cell(edge), edge.reason or "")
            for edge in edges
        ],
        "map": chip_map(rows, edges, costs),
        "cards": qubit_cards(rows, [a for a in artifacts if a.name == LEAD.artifact], digest),
        "script": script,
        # The page may run this script and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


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
    strong = max(np.percentile([abs(e.value) for e in edges if not e.doubts] or 0, 97), 1e3)
    totals = {qubit: budget.total for qubit, budget in costs.budgets.items()}
    dark = max(np.percentile(list(totals.values()) or 0, 95), 1e-4)
    nodes = []
    for qubit, estimates in rows.items():
        known = {row.name: row for row in estimates}
        verdict = known.get("memory_verdict")
        shade = min(totals.get(qubit, 0) / dark, 1)
        is_bad = bool((verdict or known.get("memory_source") or estimates[0]).doubts)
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
                "shade": 0 if edge.doubts else min(abs(edge.value) / strong, 1),
                "is_bad": bool(edge.doubts),
                "text": f"{edge.qubits[0]}–{edge.qubits[1]}: {format_value(edge)}",
            }
            for edge, pair in zip(edges, ends, strict=True)
        ],
    }


def qubit_cards(
    rows: dict[int, list[Estimate]], sweeps: Sequence[Artifact], digest: Digest
) -> dict[int, Any]:
    """For the page's script: each qubit's sentences, short table and curves, in µs."""
    records = {artifact.qubits[0]: artifact.content for artifact in sweeps}
    cards = {}
    for qubit, estimates in rows.items():
        panels = lead_curves(records[qubit]) if qubit in records else {}
        cards[qubit] = {
            "sentences": headline.headlines(estimates)
            + digest.costs.of_qubit(qubit)
            + qubit_advice(
                digest.noise,
                [qubit] if qubit in digest.costs.budgets else [],
                estimates,
                digest.costs,
            ),
            "table": [(*row[:-1], row.doubt) for row in key_values(estimates)],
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
