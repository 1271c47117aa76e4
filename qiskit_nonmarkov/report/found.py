"""What was found beside T1 and T2, and what it costs, in sentences."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.decide.causes import MEMORYLESS
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.report.key_results import KEY_RESULTS, is_listed

# A cause that adds less to the error of an idle is not worth its words.
_LEAST_COST = 5e-4


def qubit_costs(estimates: Sequence[Estimate]) -> list[str]:
    """For each fit with more than T1 and T2, the error of an idle by cause."""
    sentences = []
    for row in estimates:
        if row.name != "idle_error" or row.doubt:
            continue
        causes = dict(row.extra.get("causes") or {})
        plain = causes.pop(MEMORYLESS, 0.0)
        costs = sorted(causes.items(), key=lambda cause: -cause[1])
        if added := [
            f"{100 * cost:.2g}% from {name}" for name, cost in costs if cost > _LEAST_COST
        ]:
            sentences.append(
                f"In an idle of {1e6 * row.extra['idle_time']:.3g} µs, {MEMORYLESS} give qubit "
                f"{row.qubits[0]} an error of {100 * plain:.2g}%. To that come {', '.join(added)}."
            )
    return sentences


def device_findings(estimates: Sequence[Estimate]) -> list[str]:
    """On how many qubits each kind of noise was found, and its median."""
    found = defaultdict(list)
    for row in estimates:
        label = KEY_RESULTS.get(row.name)
        if label and label.noun and not row.doubt and is_listed(row, ()):
            found[label.noun].append(row)
    parts = []
    for noun, rows in sorted(found.items(), key=lambda entry: -len(entry[1])):
        median = float(f"{np.median([abs(row.value) for row in rows]):.2g}")
        typical = format_value(Estimate(noun, median, (), unit=rows[0].unit))
        parts.append(f"{noun} on {len({row.qubits for row in rows})} ({typical})")
    return [f"Found, with the median: {', '.join(parts)}."] if parts else []
