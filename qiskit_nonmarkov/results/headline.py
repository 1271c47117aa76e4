"""The verdicts as plain sentences."""

from collections import Counter
from collections.abc import Collection, Sequence

from qiskit_nonmarkov.common.phrases import counted, joined
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.estimate import SIGNIFICANCE, SMALLEST_P_VALUE, Estimate
from qiskit_nonmarkov.results.released_names import JOINT_SOURCES, SPECTATOR_ZZ
from qiskit_nonmarkov.results.verdict import (
    CORRELATED,
    COUPLED,
    NONE,
    REVIVAL,
    UNDETERMINED,
    VERDICT,
    merge_verdicts,
)


def verdicts_of(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The merged verdicts among these results."""
    return merge_verdicts([row for row in estimates if row.name == VERDICT])


def headlines(estimates: Sequence[Estimate], *, explained: Collection[int] = ()) -> list[str]:
    """The words for each verdict; without any, a sentence for each test of mutual information.

    Args:
        explained: The qubits whose doubts the reader is told elsewhere.
    """
    verdicts = verdicts_of(estimates)
    counts = Counter(row.qubits for row in verdicts)
    sentences = [
        sentence(
            row, name_preparation=counts[row.qubits] > 1, with_doubts=row.qubits[0] not in explained
        )
        for row in verdicts
    ]
    pairs = (row for row in estimates if row.name == "mutual_info_p_value")
    return sentences + [_correlation(row) for row in pairs if row.qubits[:1] not in counts]


def sentence(row: Estimate, *, name_preparation: bool = False, with_doubts: bool = True) -> str:
    """What the verdict is, how sure that is, its source, and how far off T1 and T2 are."""
    subject = f"Qubit {row.qubits[0]}"
    certainty = format_p_value(row.extra["p_value"])
    if name_preparation and row.extra["preparation"]:
        subject += f", with its neighbours in {_preparation(row.extra['preparation'])},"
    if row.value == NONE:
        return f"{subject} shows no significant memory: T1 and T2 describe it. Still, {row.note}."
    if row.value == UNDETERMINED and row.extra.get("tested") is True:
        caveat = "only revivals were tested, and a fit would see weaker noise"
        return f"{subject} shows no significant memory ({certainty}); {caveat}."
    if row.value == UNDETERMINED:
        why = f": {row.doubt}" if with_doubts else ""
        return f"These data do not tell whether {subject.lower()} has any memory{why}."
    claims = {
        REVIVAL: f"has memory ({certainty}); {_origin(row)}",
        COUPLED: f"has ZZ coupling ({certainty}), but shows no revival without pulses",
        CORRELATED: f"has slow noise ({certainty}): its decay is not exponential, with no revival",
    }
    return f"{subject} {claims[row.value]}.{_how_far_off(row.extra.get('memoryless_error'))}"


def device_headline(estimates: Sequence[Estimate]) -> str:
    """Whether a chip has memory, and from what. A qubit counts as a revival if it has any."""
    ordered = sorted(verdicts_of(estimates)[::-1], key=lambda row: row.value == REVIVAL)
    verdicts = list({row.qubits: row for row in ordered}.values())
    revivals = [row for row in verdicts if row.value == REVIVAL]
    undecided = sum(row.value == UNDETERMINED for row in verdicts)
    if undecided == len(verdicts):
        return "These data do not tell whether the qubits have memory."
    if revivals:
        verb = "has" if len(revivals) == 1 else "have"
        text = f"{len(revivals)} of {counted(len(verdicts), 'qubit')} {verb} memory, "
        text += f"which means that a decay turns and comes back. {_common_sources(revivals)}"
    else:
        text = "No qubit shows memory: no decay turns and comes back within these delays."
    if undecided:
        text += f" For {counted(undecided, 'qubit')} the data cannot tell."
    return text


def _common_sources(revivals: Sequence[Estimate]) -> str:
    parts_of = {name: sorted(parts) for parts, name in JOINT_SOURCES.items()}
    found = (str(row.extra.get("source")) for row in revivals)
    counts = Counter(part for source in found for part in parts_of.get(source, [source]))
    known = (source for source, _ in counts.most_common() if source in _descriptions())
    nouns = [terms.plural(terms.sources()[source]) for source in known]
    if not nouns:
        return "Its source is undecided."
    return f"It comes from {joined(nouns)}."


def format_p_value(p_value: float) -> str:
    """A p-value as it is quoted."""
    return f"p < {SMALLEST_P_VALUE:g}" if p_value <= SMALLEST_P_VALUE else f"p = {p_value:.2g}"


def _preparation(label: str) -> str:
    """The inverse of `preparation_label`, with the states as a ket."""
    states = [word for word in label.split() if terms.is_state(word)]
    others = [word for word in label.split() if not terms.is_state(word)]
    return " ".join([terms.ket(states), *others] if states else others)


def _descriptions() -> dict[str, str]:
    of_mechanisms = {name: source.description for name, source in mechanisms.sources().items()}
    return {SPECTATOR_ZZ: "ZZ coupling to its neighbours"} | of_mechanisms


def _origin(verdict: Estimate) -> str:
    source = verdict.extra.get("source")
    known = _descriptions()
    established = verdict.extra.get("sources") or []
    # The value of `memory_source` names only a defect or a noise line, where there is one.
    if source in established and source != SPECTATOR_ZZ and len(established) > 1:
        return f"its sources are {joined(terms.sources()[name] for name in established)}"
    if source in known:
        return f"its source is {known[source]}"
    for parts, name in JOINT_SOURCES.items():
        if source == name:
            return f"its sources are {joined(known[part] for part in known if part in parts)}"
    if source == NONE:
        return "the fitted model does not account for it"
    return "its source is undecided" if source else "these data do not tell its source"


def _how_far_off(miss: object) -> str:
    """A further sentence, if the largest gap between the two fits is known."""
    if not isinstance(miss, float) or not miss >= 0:
        return ""
    amount = "less than 1%" if miss < 0.005 else f"up to {miss:.0%}"
    return f" T1 and T2 alone miss its Bloch vector by {amount} of the full length."


def _correlation(test: Estimate) -> str:
    pair = f"qubits {test.qubits[0]} and {test.qubits[1]}"
    if test.doubts:
        return f"Whether {pair} become correlated is undecided: {test.doubt}."
    growth = "grows" if test.value < SIGNIFICANCE else "does not grow significantly"
    return f"The mutual information of {pair} {growth} ({format_p_value(test.value)})."
