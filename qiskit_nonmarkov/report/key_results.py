"""The results that an engineer looks for first: a qubit's short table, and what a chip has."""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Label
from qiskit_nonmarkov.reasons import Reasons, say
from qiskit_nonmarkov.report.formatting import format_value

# Under the names that an engineer knows.
KEY_RESULTS = {
    "relaxation_time": Label("T1", even_if_bad=True),
    "ramsey_time": Label("T2*", even_if_bad=True),
    "echo_time": Label("T2 echo"),
    "detuning": Label("Detuning", even_if_bad=True),
    "f_zz": Label("ZZ", even_if_bad=True),
    **mechanisms.labels(),
    "frequency_wander": Label(
        "Frequency wander", only_if_nonzero=True, noun="a wandering frequency"
    ),
    "next_nearest_f_zz": Label("Next-nearest ZZ", noun="next-nearest ZZ"),
    "cpmg_time": Label("T2 CPMG"),
    "frequency_jump": Label("Jump of the detuning"),
}
# A value is not zero from this many standard errors.
_NONZERO = 3.1


class KeyValue(NamedTuple):
    """A row of the short table."""

    label: str
    qubits: str
    value: str
    doubts: Reasons

    @property
    def doubt(self) -> str:
        """Why it is bad, in words."""
        return say(self.doubts) or ""


def key_values(estimates: Sequence[Estimate]) -> list[KeyValue]:
    """The short table: times in µs and frequencies in kHz, qubit by qubit."""
    rows = [row for row in estimates if row.name in KEY_RESULTS and is_listed(row, estimates)]
    mains_in_order = list(dict.fromkeys(row.qubits[0] for row in rows))
    rows.sort(
        key=lambda row: (mains_in_order.index(row.qubits[0]), list(KEY_RESULTS).index(row.name))
    )
    return [
        KeyValue(
            KEY_RESULTS[row.name].text
            + (f", {row.extra['pulses']:.0f} pulses" if row.name == "cpmg_time" else ""),
            "–".join([str(row.qubits[0]), "/".join(map(str, row.qubits[1:]))]).rstrip("–"),
            format_value(row),
            row.doubts,
        )
        for row in rows
    ]


def is_listed(row: Estimate, estimates: Sequence[Estimate]) -> bool:
    """Whether one of the `KEY_RESULTS` is news beside these others."""
    label = KEY_RESULTS[row.name]
    if not math.isfinite(row.value) or (row.doubt and not label.even_if_bad):
        return False
    if label.only_if_nonzero:
        return bool(row.value > _NONZERO * (row.error or 0))
    if label.restates:
        name, factor = label.restates
        others = (other for other in estimates if other.name == name)
        return not any(math.isclose(factor * other.value, row.value) for other in others)
    return row.name != "cpmg_time" or row.extra["pulses"] > 1


def device_findings(estimates: Sequence[Estimate]) -> list[str]:
    """On how many qubits each kind of noise was found, and its median."""
    found = defaultdict(list)
    for row in estimates:
        label = KEY_RESULTS.get(row.name)
        if label and label.noun and not row.doubts and is_listed(row, ()):
            found[label.noun].append(row)
    parts = []
    for noun, rows in sorted(found.items(), key=lambda entry: -len(entry[1])):
        median = float(f"{np.median([abs(row.value) for row in rows]):.2g}")
        typical = format_value(Estimate(noun, median, (), unit=rows[0].unit))
        parts.append(f"{noun} on {len({row.qubits for row in rows})} ({typical})")
    return [f"Found, with the median: {', '.join(parts)}."] if parts else []
