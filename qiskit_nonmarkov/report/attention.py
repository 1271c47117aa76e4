"""Which qubits and edges need attention, each with one cause and one action.

A rule looks at one qubit or one edge. The first that applies counts, and what has the same cause
and the same action is then told once.
"""

import shlex
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto

from qiskit_nonmarkov import terms
from qiskit_nonmarkov.noise.budget import DECOUPLED, left_by_pulses
from qiskit_nonmarkov.noise.idle import DEPHASING, RELAXATION, readout_error
from qiskit_nonmarkov.noise.records import Access, ZZCoupling, is_readout_effect
from qiskit_nonmarkov.noise.released_names import (
    COLLISION_SHARE,
    DRIFT,
    FAILURE,
    READOUT_RESULTS,
    SOURCE,
)
from qiskit_nonmarkov.noise.verdict import VERDICT
from qiskit_nonmarkov.phrases import capitalized, dashed, named, percent
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.sequences import ECHO_PAIR
from qiskit_nonmarkov.reasons import Reasons, Why, distinct, findings, has, remedy
from qiskit_nonmarkov.report.budget import format_error
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.report.situation import Situation

# One qubit, or the two of an edge.
Subject = tuple[int, ...]

# A readout matters from this error, which is about that of a two-qubit gate.
_DISTURBING_READOUT = 0.003
# So many of the worst qubits get a line each. Five must be there even if their order is unsure.
_LISTED_ALONE = 7
# In seconds. It is twice the default, since as many shots would leave most doubts as they are.
_BUDGET_OF_A_REPEAT = 120
# These say what a run was not meant to measure, and not that anything is wrong.
_NOT_ASKED = (
    Why.NO_FREE_PRECESSION,
    Why.NO_SIGNIFICANT_REVIVAL,
    Why.IDLE_TOO_LONG,
    Why.ONLY_STOCK_RAMSEY,
)

_AVOID = "Avoid"
_MEASURE_AGAIN = "Measure again"
_READOUT_NOISE = "noise from nearby readouts"


class Kind(IntEnum):
    """What is the matter, in the order in which a reader is told."""

    NO_SIGNAL = auto()
    HIGH_ERROR = auto()
    COLLISION = auto()
    SOURCE = auto()
    READOUT = auto()
    DEAD_GATE = auto()
    STRONG_ZZ = auto()
    UNSTEADY = auto()
    DOUBT = auto()


@dataclass(frozen=True)
class Concern:
    """Qubits or edges with one cause and one action.

    Attributes:
        detail: The number behind the cause.
        doubts: Those that its cause tells, and that need not be told again.
        error: The error with pulses in words, if that is what makes it a concern.
        size: What the concerns of one kind are sorted by, the largest first.
        command: What measures them again, if that is called for and the command line can do it.
    """

    kind: Kind
    subjects: tuple[Subject, ...]
    cause: str
    action: str
    detail: str = ""
    size: float = 0.0
    doubts: Reasons = ()
    error: str = ""
    command: str = ""

    @property
    def qubits(self) -> list[int]:
        """Those of its subjects that are qubits."""
        return [subject[0] for subject in self.subjects if len(subject) == 1]

    @property
    def edges(self) -> list[Subject]:
        """Those that are edges."""
        return [subject for subject in self.subjects if len(subject) == 2]

    @property
    def needs_a_new_run(self) -> bool:
        """Whether its fits are in doubt for want of better data."""
        is_in_doubt = self.kind == Kind.DOUBT and not has(self.doubts, Why.ANALYSIS_FAILED)
        return is_in_doubt or self.action == _MEASURE_AGAIN

    @property
    def where(self) -> str:
        """Its subjects in words."""
        groups = {"qubit": list(map(str, self.qubits)), "edge": list(map(dashed, self.edges))}
        parts = [named(noun, items) for noun, items in groups.items() if items]
        return capitalized(", and ".join(parts))

    @property
    def finding(self) -> str:
        """The cause with its number."""
        return f"{self.cause} ({self.detail})" if self.detail else self.cause


def concerns_of(situation: Situation, qubits: Sequence[int]) -> list[Concern]:
    """All that needs attention among these qubits and their edges, the most urgent first."""
    found = []
    for qubit in qubits:
        concern = next(filter(None, (rule(situation, qubit) for rule in _QUBIT_RULES)), None)
        if concern and concern not in found:
            found.append(concern)
    explained = {
        qubit
        for concern in found
        if concern.kind in (Kind.NO_SIGNAL, Kind.COLLISION, Kind.DOUBT) or concern.needs_a_new_run
        for qubit in concern.qubits
    }
    for edge in situation.edges:
        if concern := _of_an_edge(situation, edge, is_explained=bool(explained & {*edge.qubits})):
            found.append(concern)
    found.sort(key=lambda concern: (concern.kind, -concern.size))
    return [_with_its_command(situation, concern) for concern in _merged(found)]


def _no_signal(situation: Situation, qubit: int) -> Concern | None:
    noise = situation.noise.qubit(qubit)
    leading = noise.coherence or noise.relaxation
    doubts = _doubts(situation, qubit)
    has_signal = leading.has_signal if leading else not has(doubts, Why.NO_COHERENCE)
    if has_signal and not has(doubts, Why.UNREADABLE):
        return None
    if situation.is_chip:
        cause = "no signal, as if dead or decaying too fast to see"
        return Concern(Kind.NO_SIGNAL, ((qubit,),), cause, _AVOID)
    action = capitalized(remedy(doubts) or _AVOID)
    return Concern(
        Kind.NO_SIGNAL, ((qubit,),), findings(doubts) or "no signal", action, doubts=doubts
    )


def _collision(situation: Situation, qubit: int) -> Concern | None:
    if not (rows := situation.rows(qubit, COLLISION_SHARE)):
        return None
    pair = tuple((member,) for member in sorted(rows[0].qubits))
    cause = "a frequency collision, in which they exchange energy"
    return Concern(Kind.COLLISION, pair, cause, "Retune one of the two")


def _high_error(situation: Situation, qubit: int) -> Concern | None:
    """An error that stands out even with pulses."""
    costs = situation.costs
    budget = costs.budgets.get(qubit)
    if not situation.is_chip or budget is None or RELAXATION not in budget.causes:
        return None
    if not budget.decoupled > situation.high_error(qubit):
        return None
    concern = Concern(Kind.HIGH_ERROR, ((qubit,),), "", _AVOID, size=budget.decoupled)
    error = (
        f"about {percent(budget.decoupled)}" if budget.doubts else format_error(budget, DECOUPLED)
    )
    concern = replace(concern, error=error)
    partner = _exchange_partner(situation, qubit)
    noise = situation.noise.qubit(qubit)
    # Where no pulses pay, perfect ones tell whether that is the fault of the real ones.
    left = left_by_pulses(noise, budget.train or ECHO_PAIR, costs.time)
    usual = situation.usual_errors(qubit)
    excess = {cause: size - usual.get(cause, 0.0) for cause, size in left.items()}
    largest = max(excess, key=excess.__getitem__)
    is_exchanged = largest in [term.cause for term in noise.terms if term.term.exchanges]
    if partner and (is_exchanged or noise.doubts):
        return replace(concern, cause=partner, action="Retune or avoid")
    *_, without_readouts = noise.channel.best_train(costs.time)
    of_pulses = without_readouts - sum(left.values())
    of_readouts = budget.decoupled - without_readouts
    if of_readouts > max(of_pulses, excess[largest]):
        return replace(concern, cause=_READOUT_NOISE)
    if of_pulses > excess[largest]:
        return replace(concern, cause="poor pulses")
    cause = "a short T1" if largest == RELAXATION else terms.causes()[largest]
    if partner:
        return replace(concern, cause=f"{cause}, beside {partner}")
    if noise.doubts:
        return replace(concern, cause=f"probably {cause}", action=_MEASURE_AGAIN)
    good = {row.name: format_value(row) for row in situation.rows(qubit) if not row.doubts}
    details = {RELAXATION: good.get("relaxation_time", "")}
    if "echo_time" in good:
        details[DEPHASING] = f"T2 echo of {good['echo_time']}"
    return replace(concern, cause=cause, detail=details.get(largest, ""))


def _harmful_source(situation: Situation, qubit: int) -> Concern | None:
    """A source of memory that calls for more than the usual pulses."""
    established = _established_sources(situation, qubit)
    budget = situation.costs.budgets.get(qubit)
    partner = _exchange_partner(situation, qubit)
    for name, source in mechanisms.sources().items():
        if name in established and source.action:
            is_cured = partner == source.noun and budget is not None and any(budget.train.axes)
            action = "Use fast pulses on two axes" if is_cured else source.action
            return Concern(Kind.SOURCE, ((qubit,),), source.noun, action)
    if partner and situation.is_chip and situation.noise.qubit(qubit).doubts:
        return Concern(Kind.SOURCE, ((qubit,),), partner, _MEASURE_AGAIN)
    return None


def _unsteady(situation: Situation, qubit: int) -> Concern | None:
    doubts = tuple(doubt for row in situation.rows(qubit, DRIFT) for doubt in row.doubts)
    if not doubts:
        return None
    cause = "a jump or a drift during the job" if situation.is_chip else findings(doubts)
    action = "Recalibrate" if situation.rows(qubit, "jump_time") else _MEASURE_AGAIN
    return Concern(Kind.UNSTEADY, ((qubit,),), cause, action, doubts=doubts)


def _disturbed_by_readouts(situation: Situation, qubit: int) -> Concern | None:
    rows = situation.rows(qubit, *READOUT_RESULTS)
    error = readout_error(rows)
    if error < _DISTURBING_READOUT or not any(map(is_readout_effect, rows)):
        return None
    concern = Concern(Kind.READOUT, ((qubit,),), "", "", f"{percent(error)} error", error)
    if readout_error(rows, is_undone=True) < error / 2:
        return replace(concern, cause="a phase from nearby readouts", action="Undo with an rz")
    return replace(concern, cause=_READOUT_NOISE, action="Avoid as a data qubit")


def _in_doubt(situation: Situation, qubit: int) -> Concern | None:
    doubts = _doubts(situation, qubit)
    # A collision also spoils the fits of its neighbours, and measuring again would not help them.
    neighbours = situation.noise.qubit(qubit).neighbours if situation.is_chip else ()
    if not doubts or any(situation.rows(n.qubit, COLLISION_SHARE) for n in neighbours):
        return None
    return _doubt_concern(situation, (qubit,), doubts)


_QUBIT_RULES: tuple[Callable[[Situation, int], Concern | None], ...] = (
    _no_signal,
    _collision,
    _high_error,
    _harmful_source,
    _unsteady,
    _disturbed_by_readouts,
    _in_doubt,
)


def _of_an_edge(situation: Situation, edge: ZZCoupling, *, is_explained: bool) -> Concern | None:
    """With `is_explained`, one of its qubits has a concern that accounts for a doubtful ZZ."""
    if not edge.has_gate:
        return Concern(Kind.DEAD_GATE, (edge.qubits,), "no working two-qubit gate", _AVOID)
    if not situation.is_chip:
        return None
    if edge.doubts:
        return None if is_explained else _doubt_concern(situation, edge.qubits, edge.doubts)
    if abs(edge.f_zz) < situation.strong_zz:
        return None
    detail = format_value(edge.estimates[0])
    action = "Use staggered pulses"
    return Concern(Kind.STRONG_ZZ, (edge.qubits,), "strong ZZ", action, detail, abs(edge.f_zz))


def _doubt_concern(situation: Situation, subject: Subject, doubts: Reasons) -> Concern:
    # On a chip, one command serves them all.
    action = None if situation.is_chip and situation.can_measure else remedy(doubts)
    if has(doubts, Why.ANALYSIS_FAILED):
        action = "Analyse the counts again"
    action = capitalized(action or _MEASURE_AGAIN)
    return Concern(Kind.DOUBT, (subject,), findings(doubts), action, doubts=doubts)


def _doubts(situation: Situation, qubit: int) -> Reasons:
    """Why the qubit's model may be wrong. Of a few qubits, an undecided source counts too."""
    names = [FAILURE, *READOUT_RESULTS, *([] if situation.is_chip else [VERDICT, SOURCE])]
    doubts = tuple(doubt for row in situation.rows(qubit, *names) for doubt in row.doubts)
    if budget := situation.costs.of_all.get(qubit):
        doubts += budget.doubts
    return distinct(tuple(doubt for doubt in doubts if doubt.kind not in _NOT_ASKED))


def _established_sources(situation: Situation, qubit: int) -> set[str]:
    """The sources that a good ``memory_source``, or a good result of a mechanism, shows."""
    found = set()
    for row in (row for row in situation.rows(qubit) if not row.doubts):
        mechanism = mechanisms.MECHANISMS.get(row.extra.get("mechanism", ""))
        found |= set(row.extra.get("sources") or [])
        if mechanism and mechanism.source:
            found.add(mechanism.source)
    return found


def _exchange_partner(situation: Situation, qubit: int) -> str:
    """What the qubit's model exchanges energy with, if anything, and whether that is sure."""
    for term in (term.term for term in situation.noise.qubit(qubit).terms):
        if term.exchanges:
            is_sure = term.mechanism.source in _established_sources(situation, qubit)
            return term.mechanism.noun if is_sure else f"probably {term.mechanism.noun}"
    return ""


def _merged(concerns: list[Concern]) -> list[Concern]:
    """Those with one cause and action as one, except for the worst qubits and for collisions."""
    ranked = [concern for concern in concerns if concern.kind in (Kind.HIGH_ERROR, Kind.READOUT)]
    groups: dict[tuple, list[Concern]] = defaultdict(list)
    for concern in concerns:
        is_alone = concern in ranked[:_LISTED_ALONE] or concern.kind == Kind.COLLISION
        cause = "" if concern.kind == Kind.DOUBT else concern.cause
        groups[concern.kind, cause, concern.action, is_alone and concern.subjects].append(concern)
    return [_as_one(group) for group in groups.values()]


def _as_one(group: list[Concern]) -> Concern:
    largest = group[0]
    if len(group) == 1:
        return largest
    subjects = tuple(sorted((s for concern in group for s in concern.subjects), key=len))
    is_alike = all(concern.cause == largest.cause for concern in group)
    cause = largest.cause if is_alike else "fits that are in doubt"
    detail = f"the strongest is {largest.detail}" if largest.kind == Kind.STRONG_ZZ else ""
    error = largest.error and f"{percent(group[-1].size)} to {percent(largest.size)}"
    return replace(largest, subjects=subjects, cause=cause, detail=detail, error=error)


def _with_its_command(situation: Situation, concern: Concern) -> Concern:
    if not concern.needs_a_new_run or not situation.can_measure:
        return concern
    qubits = sorted({qubit for subject in concern.subjects for qubit in subject})
    if not situation.noise.fitted_qubits and situation.costs.of_all:
        words = ["readout", "--qubits", ",".join(map(str, qubits))]
    elif len(qubits) == 1:
        words = ["run", "--qubit", str(qubits[0])]
    else:
        # A neighbour that is left out would take its ZZ with it.
        around = {n.qubit for q in concern.qubits for n in situation.noise.qubit(q).neighbours}
        words = ["survey", "--qubits", ",".join(map(str, sorted({*qubits, *around})))]
    words += ["--backend", str(situation.noise.device), *(situation.noise.access or Access()).flags]
    words += ["--budget", f"{_BUDGET_OF_A_REPEAT}"]
    return replace(concern, command=shlex.join(["qiskit-nonmarkov", *words]))
