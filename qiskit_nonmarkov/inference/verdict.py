"""The findings in one plain sentence."""

from collections import Counter
from collections.abc import Sequence

from qiskit_nonmarkov.inference.core.estimate import SIGNIFICANCE, SMALLEST_P_VALUE, Estimate

_WITNESSES = ("backflow_p_value", "cp_divisibility_p_value")
_SOURCES = {
    "spectator_zz": "its source is ZZ coupling to the spectators",
    "local_beat": "its source is a local beat",
    "both": "its sources are ZZ coupling to the spectators and a local beat",
    "none": "the spectator model does not account for it",
    "undetermined": "its source is undetermined",
}


def judged_qubits(estimates: Sequence[Estimate]) -> list[int]:
    """The qubits about which there is something to say."""
    names = ("memory_source", "mutual_info_p_value", *_WITNESSES)
    return list(dict.fromkeys(row.qubits[0] for row in estimates if row.name in names))


def verdict(estimates: Sequence[Estimate], qubit: int) -> str:
    """Whether the qubit has memory, how sure that is, its source, and the error of T1 and T2."""
    own = [row for row in estimates if row.qubits[:1] == (qubit,)]
    rows = {row.name: row for row in own}
    source, error = rows.get("memory_source"), rows.get("memoryless_error")
    tests = [row for row in own if row.name in _WITNESSES]
    p_values = [row.value for row in tests if not row.doubt]
    drifted = any(row.name == "drift_p_value" and row.doubt for row in own)
    if source and error and not error.doubt and not drifted:
        p_values.append(source.extra["p_value"])
    if not p_values:
        return _without_test(rows, [*tests, *filter(None, [source])], qubit)

    p_value = min(1.0, min(p_values) * len(p_values))
    certainty = format_p_value(p_value if min(p_values) > SMALLEST_P_VALUE else 0)
    if p_value < SIGNIFICANCE:
        origin = _SOURCES[source.value] if source else "these data do not tell its source"
        sentence = f"Qubit {qubit} has memory ({certainty}); {origin}"
    else:
        sentence = f"Qubit {qubit} shows no significant memory ({certainty})"
        if source and source.value != "none":
            sentence += ", but the fit cannot rule it out"
    if error and not error.doubt:
        sentence += f"; {_how_far_off(error)} in a Bloch component"
    return sentence + "."


def device_verdict(estimates: Sequence[Estimate]) -> str:
    """The same for many qubits."""
    sources = Counter(row.value for row in estimates if row.name == "memory_source")
    with_memory = sources["spectator_zz"] + sources["local_beat"] + sources["both"]
    sentence = (
        f"{with_memory} of {sources.total()} qubits have memory, allowing for that many tests: "
        f"{sources['spectator_zz']} from ZZ coupling, {sources['local_beat']} from a local beat "
        f"and {sources['both']} from both, with {sources['undetermined']} undetermined"
    )
    if worst := worst_qubits(estimates):
        sentence += f"; {_how_far_off(worst[0])}, on qubit {worst[0].qubits[0]}"
    return sentence + "."


def worst_qubits(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The ``memoryless_error`` rows that can be trusted, largest first."""
    rows = [row for row in estimates if row.name == "memoryless_error" and not row.doubt]
    return sorted(rows, key=lambda row: -row.value)


def format_p_value(p_value: float) -> str:
    """A p-value as it is quoted."""
    return f"p < {SMALLEST_P_VALUE:g}" if p_value <= SMALLEST_P_VALUE else f"p = {p_value:.2g}"


def _how_far_off(error: Estimate) -> str:
    amount = "less than 0.01" if error.value < 0.005 else f"up to {error.value:.2f}"
    return f"a T1/T2 model is off by {amount}"


def _without_test(rows: dict[str, Estimate], doubted: list[Estimate], qubit: int) -> str:
    if doubted:
        return f"Whether qubit {qubit} has memory is undecided: {doubted[0].doubt}."
    if (test := rows.get("mutual_info_p_value")) is None:
        return f"There is no verdict on qubit {qubit}."
    pair = f"qubits {test.qubits[0]} and {test.qubits[1]}"
    if test.doubt:
        return f"Whether {pair} become correlated is undecided: {test.doubt}."
    growth = "grows" if test.value < SIGNIFICANCE else "does not grow significantly"
    return f"The mutual information of {pair} {growth} ({format_p_value(test.value)})."
