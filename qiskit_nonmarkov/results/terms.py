"""The words that a reader sees for each cause, source of memory, verdict and state.

All reports and figures take them from here, so that one thing has one name. "Terms" means
vocabulary in this module, and not the noise mechanisms of a model.
"""

from collections.abc import Sequence

from qiskit_nonmarkov.common.phrases import joined
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.mechanisms.declarations import Label
from qiskit_nonmarkov.results import causes as columns
from qiskit_nonmarkov.results import released_names as names
from qiskit_nonmarkov.results import verdict
from qiskit_nonmarkov.results.result_table import kind_of

_CAUSES = {
    columns.RELAXATION: "relaxation",
    columns.DEPHASING: "pure dephasing",
    columns.ZZ: "ZZ",
    columns.COLLISION: "a frequency collision",
    columns.UNDECIDED: "unidentified noise",
    columns.READOUT: "a neighbour's readout",
}
# Each verdict as an answer to the question "Does this qubit have memory?".
VERDICTS = {
    verdict.REVIVAL: "yes",
    verdict.COUPLED: "no, only ZZ",
    verdict.CORRELATED: "no, only slow noise",
    verdict.NONE: "no",
    verdict.UNDETERMINED: "undecided",
}
_STATES = {"Zp": "0", "Zm": "1", "Xp": "+", "Xm": "−", "Yp": "+i", "Ym": "−i"}


def label_of(name: str) -> Label:
    """Return a result's label. An unknown result gets a label that is made from its name."""
    return kind_of(name).label


def causes() -> dict[str, str]:
    """Return the words for each cause, in the order of the error budget's columns."""
    known = {columns.cause_of(m): m.noun for m in mechanisms.MECHANISMS.values()} | _CAUSES
    return {cause: known[cause] for cause in columns.all_causes()}


def sources() -> dict[str, str]:
    """Return the words for each value of ``memory_source``."""
    single = {names.SPECTATOR_ZZ: _CAUSES[columns.ZZ]}
    single |= {name: source.noun for name, source in mechanisms.sources().items()}
    joint = {
        name: joined(noun for part, noun in single.items() if part in parts)
        for parts, name in names.JOINT_SOURCES.items()
    }
    return single | joint | {verdict.NONE: "none", verdict.UNDETERMINED: "undecided"}


def plural(noun: str) -> str:
    """Return the plural of a cause or a source. Only a noun that starts with "a" has one.

    >>> plural("a frequency collision"), plural("ZZ")
    ('frequency collisions', 'ZZ')
    """
    return noun.removeprefix("a ") + "s" if noun.startswith("a ") else noun


def is_state(label: str) -> bool:
    """Return whether `label` names one of the six prepared states, such as "Xp"."""
    return label in _STATES


def ket(labels: Sequence[str]) -> str:
    """Write the labels of a product state in Dirac's notation.

    >>> ket(["Xp", "Zm"])
    '|+,1⟩'
    """
    return "|" + ",".join(_STATES.get(label, label) for label in labels) + "⟩"
