"""The results that a reader looks for first: a qubit's short table, and a chip's kinds of noise."""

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

# A value counts as nonzero if it exceeds this many standard errors.
_NONZERO = 3.1


def key_results(estimates: Sequence[Estimate], *, with_all_doubted: bool = False) -> list[Estimate]:
    """Select the results for the short table, ordered by qubit and then as in `all_results`.

    Args:
        estimates: The results to choose from.
        with_all_doubted: Whether to keep all results in doubt. Otherwise one is kept only if its
            label has `even_if_bad`, because its absence would mislead.
    """
    order = [name for name, kind in all_results().items() if kind.label.is_key]
    rows = [row for row in estimates if row.name in order and _is_informative(row, estimates)]
    if not with_all_doubted:
        rows = [row for row in rows if not row.doubts or terms.label_of(row.name).even_if_bad]
    rows += [echoed for row in rows if (echoed := _echoed_phase(row))]
    mains = list(dict.fromkeys(row.qubits[0] for row in rows))
    return sorted(rows, key=lambda row: (mains.index(row.qubits[0]), order.index(row.name)))


def title_of(row: Estimate) -> str:
    """Return a result's label, with the number of pulses or the other qubit where it has one."""
    text = terms.label_of(row.name).text
    if row.name == "cpmg_time":
        return f"{text}, {counted(int(row.extra['pulses']), 'pulse')}"
    if row.name.endswith("f_zz"):
        return f"{text} with qubit {' or '.join(map(str, row.qubits[1:]))}"
    return text


def device_findings(estimates: Sequence[Estimate]) -> list[str]:
    """Return a sentence on the kinds of noise that were found, each with its count and median size.

    Only good results count, and the most common kind comes first. If there is none, the list is
    empty.
    """
    found = defaultdict(list)
    for row in estimates:
        finding = terms.label_of(row.name).finding
        if finding and not row.doubts and _is_informative(row, ()):
            found[finding].append(row)
    parts = []
    for finding, rows in sorted(found.items(), key=lambda entry: -len(entry[1])):
        median = float(f"{np.median([abs(row.value) for row in rows]):.2g}")
        size = format_value(replace(rows[0], value=median, error=None))
        subjects = {row.qubits for row in rows}
        count = counted(len(subjects), "qubit" if len(rows[0].qubits) == 1 else "pair")
        parts.append(f"{finding.format(size)} on {count}")
    return [f"Also found, with median sizes: {joined(parts)}."] if parts else []


def _is_informative(row: Estimate, estimates: Sequence[Estimate]) -> bool:
    """Return whether a key result is worth a row.

    It is not if it was not measured, if it is of interest only when nonzero and may be zero, or if
    it is just a multiple of one of `estimates`. Nor is the coherence time under a single pulse.
    """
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
    """Return the readout phase that an echo leaves as a separate result, if `row` holds it."""
    if row.name != READOUT_PHASE or "cpmg" not in row.extra["echoed"]:
        return None
    value, error = row.extra["echoed"]["cpmg"]
    return Estimate(ECHOED_PHASE, value, row.qubits, error, row.unit)
