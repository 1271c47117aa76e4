"""The short table of a summary: the results that an engineer looks for first."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.decide.relaxation import as_time
from qiskit_nonmarkov.inference.decide.rules import Judged
from qiskit_nonmarkov.inference.results.wording import say
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Label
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
    doubt: str


def key_values(estimates: Sequence[Estimate]) -> list[KeyValue]:
    """The short table: times in µs and frequencies in kHz, qubit by qubit."""
    rows = [row for row in estimates if row.name in KEY_RESULTS and is_listed(row, estimates)]
    if not any(row.name == "relaxation_time" for row in estimates):
        # Release 0.1 gave only the rate.
        mains = {row.qubits for row in estimates if row.name == "memory_source"}
        rates = (row for row in estimates if row.name == "gamma_down" and row.qubits in mains)
        rows += [_as_time(row) for row in rates if math.isfinite(row.value)]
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
            row.doubt or "",
        )
        for row in rows
    ]


def _as_time(rate: Estimate) -> Estimate:
    time = as_time(Judged(rate.value, rate.error))
    doubt = rate.doubt or say(time.doubts)
    return replace(
        rate, name="relaxation_time", value=time.value, error=time.error, unit="s", doubt=doubt
    )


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
