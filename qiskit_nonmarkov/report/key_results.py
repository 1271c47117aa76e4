"""The results that an engineer looks for first: a qubit's short table, and what a chip has."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.common.phrases import counted, joined
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has
from qiskit_nonmarkov.results.released_names import READOUT_PHASE
from qiskit_nonmarkov.results.result_table import ECHOED_PHASE, all_results

# A value is not zero from this many standard errors.
_NONZERO = 3.1


def key_results(estimates: Sequence[Estimate], *, with_all_doubted: bool = False) -> list[Estimate]:
    """The rows of the short table, qubit by qubit. Of those in doubt, it has only the usual."""
    order = [name for name, kind in all_results().items() if kind.label.is_key]
    rows = [row for row in estimates if row.name in order and _is_news(row, estimates)]
    if not with_all_doubted:
        rows = [row for row in rows if not row.doubts or terms.label_of(row.name).even_if_bad]
    rows += [echoed for row in rows if (echoed := _echoed_phase(row))]
    mains = list(dict.fromkeys(row.qubits[0] for row in rows))
    return sorted(rows, key=lambda row: (mains.index(row.qubits[0]), order.index(row.name)))


def title_of(row: Estimate) -> str:
    """A result's term, with what tells it from others of its qubit."""
    text = terms.label_of(row.name).text
    if row.name == "cpmg_time":
        return f"{text}, {counted(int(row.extra['pulses']), 'pulse')}"
    if row.name.endswith("f_zz"):
        return f"{text} with qubit {' or '.join(map(str, row.qubits[1:]))}"
    return text


def device_findings(estimates: Sequence[Estimate]) -> list[str]:
    """A sentence on the kinds of noise that are common, with their counts and their medians."""
    found = defaultdict(list)
    for row in estimates:
        finding = terms.label_of(row.name).finding
        if finding and not row.doubts and _is_news(row, ()):
            found[finding].append(row)
    parts = []
    for finding, rows in sorted(found.items(), key=lambda entry: -len(entry[1])):
        median = float(f"{np.median([abs(row.value) for row in rows]):.2g}")
        size = format_value(replace(rows[0], value=median, error=None))
        subjects = {row.qubits for row in rows}
        count = counted(len(subjects), "qubit" if len(rows[0].qubits) == 1 else "pair")
        parts.append(f"{finding.format(size)} on {count}")
    return [f"Also found, with median sizes: {joined(parts)}."] if parts else []


def _is_news(row: Estimate, estimates: Sequence[Estimate]) -> bool:
    """Whether a key result was measured, and says something beside these others."""
    label = terms.label_of(row.name)
    if not math.isfinite(row.value) or has(row.doubts, Why.ECHO_UNMEASURED):
        return False
    if label.only_if_nonzero:
        return bool(row.value > _NONZERO * (row.error or 0))
    if label.restates:
        name, factor = label.restates
        others = (other for other in estimates if other.name == name)
        return not any(math.isclose(factor * other.value, row.value) for other in others)
    return row.name != "cpmg_time" or row.extra["pulses"] > 1


def _echoed_phase(row: Estimate) -> Estimate | None:
    if row.name != READOUT_PHASE or "cpmg" not in row.extra["echoed"]:
        return None
    value, error = row.extra["echoed"]["cpmg"]
    return Estimate(ECHOED_PHASE, value, row.qubits, error, row.unit)
