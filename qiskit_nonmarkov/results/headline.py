"""The verdicts on memory as English sentences, which lead the summary and the report.

`headlines` words the verdict of each qubit, and `device_headline` sums up a whole chip.
"""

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
    """Return only the verdicts among these results, merged by `merge_verdicts`."""
    return merge_verdicts([row for row in estimates if row.name == VERDICT])


def headlines(estimates: Sequence[Estimate], *, explained: Collection[int] = ()) -> list[str]:
    """Return the text for each verdict among these results.

    A test of mutual information gets a sentence too, if its first qubit has no verdict.

    Args:
        estimates: Results of any kind.
        explained: The qubits whose doubts the reader is told elsewhere, so that they are left out.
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
    """Word one verdict, with its p-value, its source, and how far a fit of T1 and T2 is off.

    Args:
        row: A ``memory_verdict``.
        name_preparation: Whether to name the spectators' state, as for a qubit with two verdicts.
        with_doubts: Whether an undetermined verdict says why the data cannot tell.
    """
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
    """Say how many of a chip's qubits have memory, and from which sources.

    A qubit with several verdicts has memory if any of them is a revival. Otherwise its first
    verdict counts.
    """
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
    """Return a sentence that lists the sources of these revivals, the most frequent first."""
    parts_of = {name: sorted(parts) for parts, name in JOINT_SOURCES.items()}
    found = (str(row.extra.get("source")) for row in revivals)
    counts = Counter(part for source in found for part in parts_of.get(source, [source]))
    known = (source for source, _ in counts.most_common() if source in _descriptions())
    nouns = [terms.plural(terms.sources()[source]) for source in known]
    if not nouns:
        return "Its source is undecided."
    return f"It comes from {joined(nouns)}."


def format_p_value(p_value: float) -> str:
    """Format a p-value to two digits, or as an upper bound if it is at the floor."""
    return f"p < {SMALLEST_P_VALUE:g}" if p_value <= SMALLEST_P_VALUE else f"p = {p_value:.2g}"


def _preparation(label: str) -> str:
    """Rewrite a `preparation_label` with its states as a ket, so that "Xp Zm" becomes "|+,1⟩"."""
    states = [word for word in label.split() if terms.is_state(word)]
    others = [word for word in label.split() if not terms.is_state(word)]
    return " ".join([terms.ket(states), *others] if states else others)


def _descriptions() -> dict[str, str]:
    """Return the phrase that describes each single source of memory, by the source's name."""
    of_mechanisms = {name: source.description for name, source in mechanisms.sources().items()}
    return {SPECTATOR_ZZ: "ZZ coupling to its neighbours"} | of_mechanisms


def _origin(verdict: Estimate) -> str:
    """Return the clause that names the sources of a revival, or says why none can be named."""
    source = verdict.extra.get("source")
    known = _descriptions()
    established = verdict.extra.get("sources") or []
    # Beside a defect or a noise line, ``memory_source`` names only that one. So list them all.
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
    """Return a sentence on how far the memoryless fit is off, with a leading space, or "".

    Args:
        miss: The result ``memoryless_error``, which is the largest gap between the full and the
            memoryless fit in any Bloch component. It may be None or NaN if it is not known.
    """
    if not isinstance(miss, float) or not miss >= 0:
        return ""
    amount = "less than 1%" if miss < 0.005 else f"up to {miss:.0%}"
    return f" T1 and T2 alone miss its Bloch vector by {amount} of the full length."


def _correlation(test: Estimate) -> str:
    """Return the sentence for a ``mutual_info_p_value``."""
    pair = f"qubits {test.qubits[0]} and {test.qubits[1]}"
    if test.doubts:
        return f"Whether {pair} become correlated is undecided: {test.doubt}."
    growth = "grows" if test.value < SIGNIFICANCE else "does not grow significantly"
    return f"The mutual information of {pair} {growth} ({format_p_value(test.value)})."
