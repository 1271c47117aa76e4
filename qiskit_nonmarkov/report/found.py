"""What was found beside T1 and T2, in sentences."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.report.key_results import KEY_RESULTS, is_listed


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
