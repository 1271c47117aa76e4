"""The verdicts as plain sentences."""

from collections import Counter
from collections.abc import Sequence

from qiskit_nonmarkov.noise.estimate import SIGNIFICANCE, SMALLEST_P_VALUE, Estimate
from qiskit_nonmarkov.noise.released_names import JOINT_SOURCES, SPECTATOR_ZZ
from qiskit_nonmarkov.noise.verdict import (
    CORRELATED,
    COUPLED,
    NONE,
    REVIVAL,
    UNDETERMINED,
    VERDICT,
    merge_verdicts,
)
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Source

_ZZ = Source(noun="ZZ coupling", description="ZZ coupling to the spectators")
_KETS = {"Zp": "0", "Zm": "1", "Xp": "+", "Xm": "−", "Yp": "+i", "Ym": "−i"}


def verdicts_of(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The merged verdicts among these results."""
    return merge_verdicts([row for row in estimates if row.name == VERDICT])


def headlines(estimates: Sequence[Estimate]) -> list[str]:
    """One sentence for each verdict; without any, one for each test of mutual information."""
    verdicts = verdicts_of(estimates)
    counts = Counter(row.qubits for row in verdicts)
    sentences = [sentence(row, name_preparation=counts[row.qubits] > 1) for row in verdicts]
    pairs = (row for row in estimates if row.name == "mutual_info_p_value")
    return sentences + [_correlation(row) for row in pairs if row.qubits[:1] not in counts]


def sentence(row: Estimate, *, name_preparation: bool = False) -> str:
    """What the verdict is, how sure that is, its source, and how far off T1 and T2 are."""
    subject = f"Qubit {row.qubits[0]}"
    certainty = format_p_value(row.extra["p_value"])
    if name_preparation and (words := row.extra["preparation"].split()):
        states = ",".join(_KETS[word] for word in words if word in _KETS)
        rest = " ".join(word for word in words if word not in _KETS)
        subject += f", with its spectators in {f'|{states}⟩' * bool(states)} {rest}".rstrip() + ","
    if row.value == REVIVAL:
        origin = _origin(row.extra.get("source"))
        text = f"{subject} has memory ({certainty}); {origin}"
    elif row.value == COUPLED:
        text = f"{subject} is coupled to its spectators by ZZ ({certainty}), but does not revive"
    elif row.value == CORRELATED:
        text = f"{subject} has correlated noise ({certainty}): "
        text += "its decay is not exponential, but it does not revive"
    elif row.value == NONE:
        return f"{subject} shows no significant memory: a T1/T2 model fits; {row.note}."
    elif row.extra.get("tested") is True:
        caveat = "only revivals were tested, and a fit would see weaker noise"
        return f"{subject} shows no significant memory ({certainty}); {caveat}."
    else:
        return f"{subject} is undecided: {row.doubt}."
    error = row.extra.get("memoryless_error")
    return text + (
        f"; {_how_far_off(error)} in a Bloch component."
        if isinstance(error, float) and error >= 0
        else "."
    )


def device_headline(estimates: Sequence[Estimate]) -> str:
    """The verdicts of a chip in a sentence. A qubit counts once, as a revival if it has any."""
    ordered = sorted(verdicts_of(estimates)[::-1], key=lambda row: row.value == REVIVAL)
    verdicts = {row.qubits: row for row in ordered}.values()
    counts = Counter(row.value for row in verdicts)
    sources = Counter(row.extra.get("source") for row in verdicts if row.value == REVIVAL)
    causes = {name: source.noun for name, source in _sources().items()}
    causes |= {name: name for name in JOINT_SOURCES.values()}
    named = ", ".join(
        f"{sources[key]} from {cause}" for key, cause in causes.items() if sources[key]
    )
    text = f"{counts[REVIVAL]} of {counts.total()} qubits have memory, allowing for that many tests"
    text += f": {named}" if named else ""
    others = {
        COUPLED: "coupled without a revival",
        CORRELATED: "with correlated noise",
        NONE: "fitted by T1 and T2",
        UNDETERMINED: "undetermined",
    }
    if rest := ", ".join(f"{counts[key]} {words}" for key, words in others.items() if counts[key]):
        text += f"; the others are {rest}"
    if worst := worst_qubits(estimates):
        text += f"; {_how_far_off(worst[0].value)}, on qubit {worst[0].qubits[0]}"
    return text + "."


def worst_qubits(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The ``memoryless_error`` rows that can be trusted, largest first."""
    rows = [row for row in estimates if row.name == "memoryless_error" and not row.doubts]
    return sorted(rows, key=lambda row: -row.value)


def format_p_value(p_value: float) -> str:
    """A p-value as it is quoted."""
    return f"p < {SMALLEST_P_VALUE:g}" if p_value <= SMALLEST_P_VALUE else f"p = {p_value:.2g}"


def _sources() -> dict[str, Source]:
    return {SPECTATOR_ZZ: _ZZ} | mechanisms.sources()


def _origin(source: str | None) -> str:
    known = _sources()
    if source in known:
        return f"its source is {known[source].description}"
    for parts, name in JOINT_SOURCES.items():
        if source == name:
            described = (entry.description for part, entry in known.items() if part in parts)
            return f"its sources are {' and '.join(described)}"
    if source == NONE:
        return "the fitted model does not account for it"
    return "its source is undetermined" if source else "these data do not tell its source"


def _how_far_off(error: float) -> str:
    return "a T1/T2 model is off by " + (
        "less than 0.01" if error < 0.005 else f"up to {error:.2f}"
    )


def _correlation(test: Estimate) -> str:
    pair = f"qubits {test.qubits[0]} and {test.qubits[1]}"
    if test.doubts:
        return f"Whether {pair} become correlated is undecided: {test.doubt}."
    growth = "grows" if test.value < SIGNIFICANCE else "does not grow significantly"
    return f"The mutual information of {pair} {growth} ({format_p_value(test.value)})."
