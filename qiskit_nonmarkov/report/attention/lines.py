"""The table of what needs attention, in the few lines that a person reads.

Qubits and edges with the same cause and action share a line, and one command to measure them again.
"""

import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

from qiskit_nonmarkov.common.phrases import capitalized, dashed, joined, percent
from qiskit_nonmarkov.noise.idle_budget import DECOUPLED
from qiskit_nonmarkov.noise.records import Access
from qiskit_nonmarkov.report.attention.rules import Concern, Kind
from qiskit_nonmarkov.report.attention.situation import Situation, Subject
from qiskit_nonmarkov.report.idle_costs import format_error

# This many of the worst qubits get a line each. The ranking is noisy, and seven are enough to
# include the five that are truly worst.
_LISTED_ALONE = 7
_RANKED = (Kind.HIGH_ERROR, Kind.READOUT_NOISE, Kind.READOUT_PHASE)
# The device time of a repeated run, in seconds. It is twice the default, since the same number of
# shots would leave most doubts as they are.
_BUDGET_OF_A_REPEAT = 120


@dataclass(frozen=True)
class Line:
    """One line of what needs attention: the concerns that share a cause and an action.

    Attributes:
        concerns: The concerns, the largest first.
        error: The error of an idle with pulses, or its range over the qubits, as text. It is empty
            unless they are listed for a high error.
    """

    concerns: tuple[Concern, ...]
    error: str = ""

    @property
    def subjects(self) -> dict[str, list[Subject]]:
        """The line's qubits under "qubit" and its edges under "edge", each in ascending order."""
        found = defaultdict(list)
        for subject in sorted((c.subject for c in self.concerns), key=lambda s: (len(s), s)):
            found["qubit" if len(subject) == 1 else "edge"].append(subject)
        return found

    @property
    def where(self) -> str:
        """The qubits and edges in words, as in "Qubits 3 and 5". All are named, however many."""
        groups = (
            f"{noun}{'s' * (len(subjects) > 1)} {joined(map(dashed, subjects))}"
            for noun, subjects in self.subjects.items()
        )
        return capitalized(", and ".join(groups))

    @property
    def finding(self) -> str:
        """The cause, with its detail if that is the same for all, or else with the worst value."""
        worst = self.concerns[0]
        detail = worst.detail
        if any(concern.detail != detail for concern in self.concerns):
            detail = f"the worst has {detail}" if worst.size and not self.error else ""
        return f"{worst.cause} ({detail})" if detail else worst.cause

    @property
    def action(self) -> str:
        return self.concerns[0].action

    @property
    def command(self) -> str:
        """The command that measures these qubits and edges again, or "" if there is none."""
        return self.concerns[0].command


def lines_of(
    situation: Situation, concerns: Sequence[Concern], num_alone: int = _LISTED_ALONE
) -> list[Line]:
    """Group concerns into lines, and give a command to each line that needs a new run.

    Args:
        situation: The device.
        concerns: The concerns, the most urgent first. The lines keep this order.
        num_alone: How many of the qubits with the largest errors get a line each, with their own
            numbers. A qubit that is to be measured again always shares its line, because one
            command serves the whole line.
    """
    ranked = (c for c in concerns if c.kind in _RANKED and not c.needs_a_new_run)
    worst = sorted(ranked, key=lambda concern: (concern.kind != Kind.HIGH_ERROR, -concern.size))
    alone = [concern.subject for concern in worst[:num_alone]]
    groups: dict[tuple, list[Concern]] = defaultdict(list)
    for concern in concerns:
        # The detail of a collision names its pair, and each pair gets a line.
        own_line = concern.subject if concern.subject in alone else None
        pair = concern.detail if concern.kind == Kind.COLLISION else None
        groups[concern.kind, concern.cause, concern.action, own_line, pair].append(concern)
    lines = []
    for group in groups.values():
        command = ""
        if group[0].needs_a_new_run and situation.can_measure:
            command = _command(situation, [concern.subject for concern in group])
        with_command = tuple(replace(concern, command=command) for concern in group)
        lines.append(Line(with_command, _error(situation, group)))
    return lines


def _error(situation: Situation, group: Sequence[Concern]) -> str:
    """Return the text of `Line.error` for a group whose largest error comes first."""
    worst = group[0]
    if worst.kind != Kind.HIGH_ERROR:
        return ""
    if len(group) > 1:
        return f"{percent(group[-1].size)} to {percent(worst.size)}"
    budget = situation.costs.budgets[worst.subject[0]]
    return f"about {percent(worst.size)}" if budget.doubts else format_error(budget, DECOUPLED)


def _command(situation: Situation, subjects: Sequence[Subject]) -> str:
    """Return the shell command that measures these qubits and edges again on the same device.

    It is ``readout`` if the runs measured only readouts, ``run`` for one qubit, and otherwise a
    ``survey`` that includes the listed qubits' neighbours.
    """
    noise = situation.noise
    qubits = sorted({qubit for subject in subjects for qubit in subject})
    if not noise.fitted_qubits and situation.costs.of_all:
        words = ["readout", "--qubits", ",".join(map(str, qubits))]
    elif len(qubits) == 1:
        words = ["run", "--qubit", str(qubits[0])]
    else:
        # A survey measures only the ZZ between its own qubits, so it must include the neighbours.
        around = {n.qubit for s in subjects if len(s) == 1 for n in noise.qubit(s[0]).neighbours}
        words = ["survey", "--qubits", ",".join(map(str, sorted({*qubits, *around})))]
    words += ["--backend", str(noise.device), *(noise.access or Access()).flags]
    return shlex.join(["qiskit-nonmarkov", *words, "--budget", str(_BUDGET_OF_A_REPEAT)])
