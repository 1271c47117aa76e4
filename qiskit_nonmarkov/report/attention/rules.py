"""The rules that decide which qubits and edges need attention, and give each a cause and an action.

A rule looks at one qubit, and returns a `Concern` or None. The rules are tried in the order of
`_QUBIT_RULES`, and the first that applies counts. They go from the most drastic action to the
mildest, and more error on a qubit can only make more of them apply. So more error never leads to a
milder action. `_of_a_pair` holds the rules for edges.

A large error that pulses remove is not listed, because the advice on decoupling covers it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum, auto

import numpy as np

from qiskit_nonmarkov.common.phrases import capitalized, percent
from qiskit_nonmarkov.noise.idle import readout_error
from qiskit_nonmarkov.noise.idle_budget import errors_under_decoupling
from qiskit_nonmarkov.noise.records import ZZCoupling, is_readout_effect
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.sequences import ECHO_PAIR
from qiskit_nonmarkov.report.attention.situation import Situation, Subject
from qiskit_nonmarkov.report.formatting import format_value
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.causes import DEPHASING, RELAXATION
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, Why, distinct, findings, has, remedy
from qiskit_nonmarkov.results.released_names import (
    COLLISION_SHARE,
    DRIFT,
    FAILURE,
    READOUT_PHASE,
    READOUT_RESULTS,
    SOURCE,
)
from qiskit_nonmarkov.results.verdict import VERDICT

# A readout matters if it adds at least this error, which is about that of a two-qubit gate.
_DISTURBING_READOUT = 0.003
# These doubts only say what a run was not meant to measure, so they call for no attention.
_NOT_ASKED = (
    Why.NO_FREE_PRECESSION,
    Why.NO_SIGNIFICANT_REVIVAL,
    Why.IDLE_TOO_LONG,
    Why.ONLY_STOCK_RAMSEY,
)

_AVOID = "Avoid"
_AVOID_FOR_NOW = "Avoid, and measure again"
_MEASURE_AGAIN = "Measure again"


class Kind(IntEnum):
    """The kinds of concern, in the order of display. The rules are tried in another order."""

    NO_SIGNAL = auto()
    HIGH_ERROR = auto()
    COLLISION = auto()
    LIMIT = auto()
    DEAD_GATE = auto()
    READOUT_NOISE = auto()
    SOURCE = auto()
    STRONG_ZZ = auto()
    UNSTEADY = auto()
    READOUT_PHASE = auto()
    DOUBT = auto()


@dataclass(frozen=True)
class Concern:
    """One qubit or edge that needs attention: a row of `needs_attention`.

    Attributes:
        kind: Which rule applied.
        subject: The qubit, or the two qubits of the edge.
        cause: What is wrong, in words.
        action: What to do, in words.
        detail: The number or the reason behind the cause, in words.
        result: The result that shows the cause, if one does.
        size: The key by which concerns of one kind are sorted, the largest first. It is an error, a
            |ZZ| in Hz or a `Limit.excess`, and zero for kinds without an order.
        doubts: The doubts that `cause` or `detail` states, which the summary need not repeat.
        needs_a_new_run: Whether better data would settle it.
        command: The shell command that measures it again, if that is needed and possible.
            `lines.lines_of` fills it in.
    """

    kind: Kind
    subject: Subject
    cause: str
    action: str
    detail: str = ""
    result: Estimate | None = None
    size: float = 0.0
    doubts: Reasons = ()
    needs_a_new_run: bool = False
    command: str = ""

    @property
    def is_about_a_phase(self) -> bool:
        """Whether its action is to undo the phase that readouts give."""
        is_of_readouts = self.kind in (Kind.READOUT_NOISE, Kind.READOUT_PHASE)
        return is_of_readouts and self.result is not None and self.result.name == READOUT_PHASE


def concerns_of(situation: Situation, qubits: Sequence[int]) -> list[Concern]:
    """Apply the rules to these qubits, to their partners in collisions, and to all coupled pairs.

    Returns:
        At most one concern for each qubit or pair, ordered by `Kind` and then by falling size.
    """
    # The other qubit of a collision may only have been a spectator.
    partners = [q for k in qubits for row in situation.rows(k, COLLISION_SHARE) for q in row.qubits]
    found = []
    for qubit in sorted({*qubits, *partners}):
        if concern := next(filter(None, (rule(situation, qubit) for rule in _QUBIT_RULES)), None):
            found.append(concern)
    explained = {
        concern.subject[0]
        for concern in found
        if concern.kind in (Kind.NO_SIGNAL, Kind.COLLISION, Kind.DOUBT) or concern.needs_a_new_run
    }
    for pair in situation.noise.all_of(ZZCoupling):
        if concern := _of_a_pair(situation, pair, is_explained=bool(explained & {*pair.qubits})):
            found.append(concern)
    return sorted(found, key=lambda concern: (concern.kind, -concern.size))


def _no_signal(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit that cannot be read, or that decays within the first delays."""
    noise = situation.noise.qubit(qubit)
    leading = noise.coherence or noise.relaxation
    doubts = _doubts(situation, qubit)
    has_signal = leading.has_signal if leading else not has(doubts, Why.NO_COHERENCE)
    if has_signal and not has(doubts, Why.UNREADABLE):
        return None
    concern = Concern(Kind.NO_SIGNAL, (qubit,), "no signal", _AVOID)
    if situation.is_chip:
        return replace(concern, detail="as if dead or decaying too fast to see")
    action = f"{_AVOID}, and {way_out}" if (way_out := remedy(doubts)) else _AVOID
    return replace(concern, action=action, cause=findings(doubts) or "no signal", doubts=doubts)


def _collision(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit that exchanges energy with a neighbour of nearly the same frequency."""
    if not (rows := situation.rows(qubit, COLLISION_SHARE)):
        return None
    detail = "qubits {} and {} exchange energy".format(*sorted(rows[0].qubits))
    action = "Retune one of the two, or avoid them"
    return Concern(Kind.COLLISION, (qubit,), "a frequency collision", action, detail, rows[0])


def _high_error(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit of a chip whose error stands out even under the best pulses, and name the cause.

    The cause is the one that adds most under decoupling, beyond what it costs the median qubit.
    That may be a short T1, a fast initial decay, dephasing, a noise mechanism such as a defect, or
    the pulses' own error. The qubit is to be avoided, or retuned if a defect is to blame. If its
    fit is in doubt and shows no defect, the cause is only "probable", and it is to be measured
    again.
    """
    if not situation.is_chip or not situation.has_high_error(qubit):
        return None
    budget = situation.costs.budgets[qubit]
    concern = Concern(Kind.HIGH_ERROR, (qubit,), "", _AVOID, size=budget.decoupled)
    noise = situation.noise.qubit(qubit)
    # `left` is what each cause adds under perfect pulses. Real pulses leave `budget.least`, so the
    # difference is the fault of the pulses. The cause is whatever exceeds the usual by most.
    left = errors_under_decoupling(noise, budget.sequence or ECHO_PAIR, situation.costs.time)
    usual = situation.usual_errors(qubit)
    excess = {cause: size - usual.get(cause, 0.0) for cause, size in left.items()}
    largest = max(excess, key=excess.__getitem__)
    partner = _exchange_partner(situation, qubit)
    is_exchanged = largest in [term.cause for term in noise.terms if term.term.exchanges]
    if partner and (is_exchanged or noise.doubts):
        return replace(concern, cause=partner, action="Retune or avoid")
    of_pulses = budget.least - sum(left.values())
    if of_pulses > excess[largest]:
        return replace(concern, cause="poor pulses")
    cause, detail = terms.causes()[largest], "T2 echo of {}"
    name = {RELAXATION: "relaxation_time", DEPHASING: "echo_time"}.get(largest)
    result = next((row for row in situation.rows(qubit) if row.name == name), None)
    if largest == RELAXATION:
        cause, detail = "a short T1", "{}"
        if result and not partner and _starts_fast(situation, result, left[RELAXATION]):
            cause, detail = "a fast initial decay", "T1 is {}"
    detail = detail.format(format_value(result)) if result and not result.doubts else ""
    concern = replace(concern, cause=cause, detail=detail, result=result)
    if partner:
        return replace(concern, cause=f"{cause}, beside {partner}")
    # A stock T2* leaves open what pulses would do, which does not put a short T1 in doubt.
    if any(largest != RELAXATION or doubt.kind not in _NOT_ASKED for doubt in noise.doubts):
        concern = replace(concern, cause=f"probably {cause}")
        return replace(concern, action=_AVOID_FOR_NOW, needs_a_new_run=True)
    return concern


def _starts_fast(situation: Situation, t1: Estimate, error: float) -> bool:
    """Return whether a qubit's relaxation stands out more by its shape than by its T1.

    Some qubits lose a tenth of their excitation within a few µs, and the rest slowly. A short idle
    then has a much larger error than one exponential with that T1 would give. The shape is to blame
    if that surplus is more than the exponential's surplus over the median qubit.

    Args:
        situation: The device.
        t1: The qubit's ``relaxation_time``.
        error: The error that its relaxation adds to the idle, by the full model.
    """
    decay = np.exp(-situation.costs.time / t1.value)
    of_one_exponential = float(average_error(np.sqrt(decay), decay))
    usual = situation.usual_errors(t1.qubits[0])[RELAXATION]
    return error - of_one_exponential > of_one_exponential - usual


def _outside_a_limit(situation: Situation, subject: Subject) -> Concern | None:
    """Flag a qubit or pair that breaks a limit, naming a good result before a doubted one."""
    if not (breaches := situation.breaches(subject)):
        return None
    limit, result = min(breaches, key=lambda breach: bool(breach[1].doubts))
    cause = limit.breach(result)
    size = limit.excess(result)
    detail = format_value(result) + ", in doubt" * bool(result.doubts)
    return Concern(Kind.LIMIT, subject, cause, _AVOID, detail, result, size)


def _noise_from_readouts(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit to which nearby readouts add an error of 0.3% or more by dephasing and flips.

    Nothing undoes these, so a significant effect counts even if it is in doubt. If the readouts'
    phase adds another 0.3% or more, the action also says to undo that phase.
    """
    rows = [row for row in situation.readout_rows(qubit) if row.name != READOUT_PHASE]
    significant = [row for row in rows if is_readout_effect(replace(row, doubts=()))]
    error = sum(readout_error([replace(row, doubts=())]) for row in significant)
    if error < _DISTURBING_READOUT:
        return None
    largest = max(significant, key=lambda row: row.value)
    cause = "probably " * bool(largest.doubts) + "noise from nearby readouts"
    action = "Avoid as a data qubit"
    detail = f"{percent(error)} error"
    concern = Concern(Kind.READOUT_NOISE, (qubit,), cause, action, detail, largest, error)
    phase = _phase_from_readouts(situation, qubit)
    if phase is None or phase.size < error + _DISTURBING_READOUT:
        return concern
    return replace(
        concern,
        cause=f"{cause}, and a phase",
        action=f"{action}, and undo the phase with an rz",
        detail=f"{percent(phase.size)} error",
        result=phase.result,
        size=phase.size,
    )


def _harmful_source(situation: Situation, qubit: int) -> Concern | None:
    """Flag a source of memory that needs more than the usual pulses, such as a defect or a line.

    A source counts if it is established and its mechanism declares an action. On a chip, a qubit
    whose model has a defect but is in doubt is listed too, to be measured again.
    """
    established = _established_sources(situation, qubit)
    budget = situation.costs.budgets.get(qubit)
    partner = _exchange_partner(situation, qubit)
    exchanging = {
        noise_term.term.mechanism.source
        for noise_term in situation.noise.qubit(qubit).terms
        if noise_term.term.exchanges
    }
    for name, source in mechanisms.sources().items():
        if name in established and source.action:
            # Only pulses on two axes stop an exchange of energy.
            is_cured = name in exchanging and budget is not None and any(budget.sequence.axes)
            action = "Use fast pulses on two axes" if is_cured else source.action
            result = next((row for row in situation.rows(qubit) if _source_of(row) == name), None)
            return Concern(Kind.SOURCE, (qubit,), source.noun, action, result=result)
    if partner and situation.is_chip and situation.noise.qubit(qubit).doubts:
        return Concern(Kind.SOURCE, (qubit,), partner, _MEASURE_AGAIN, needs_a_new_run=True)
    return None


def _unsteady(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit that changed during the job: recalibrate after a jump, or else measure again."""
    doubts = tuple(doubt for row in situation.rows(qubit, DRIFT) for doubt in row.doubts)
    if not doubts:
        return None
    cause, detail = _in_words(situation, "a jump or a drift during the job", doubts)
    concern = Concern(Kind.UNSTEADY, (qubit,), cause, "Recalibrate", detail, doubts=doubts)
    if situation.rows(qubit, "jump_time"):
        return concern
    return replace(concern, action=_MEASURE_AGAIN, needs_a_new_run=True)


def _phase_from_readouts(situation: Situation, qubit: int) -> Concern | None:
    """Flag a significant phase from nearby readouts, if it brings their error to 0.3% or more.

    The concern's size is the error of all significant effects together, and not only of the phase.
    """
    significant = list(filter(is_readout_effect, situation.readout_rows(qubit)))
    phases = [row for row in significant if row.name == READOUT_PHASE]
    error = sum(readout_error([row]) for row in significant)
    if not phases or error < _DISTURBING_READOUT:
        return None
    largest = max(phases, key=lambda row: abs(row.value))
    cause = "a phase from nearby readouts"
    detail = format_value(largest)
    return Concern(Kind.READOUT_PHASE, (qubit,), cause, "Undo with an rz", detail, largest, error)


def _in_doubt(situation: Situation, qubit: int) -> Concern | None:
    """Flag a qubit whose fit is in doubt, unless it is on a chip and beside a collision."""
    doubts = _doubts(situation, qubit)
    # A collision also spoils the fits of its neighbours, and measuring again would not help them.
    neighbours = situation.noise.qubit(qubit).neighbours if situation.is_chip else ()
    if not doubts or any(situation.rows(n.qubit, COLLISION_SHARE) for n in neighbours):
        return None
    return _doubt_concern(situation, (qubit,), doubts)


# From the most drastic action to the mildest.
_QUBIT_RULES: tuple[Callable[[Situation, int], Concern | None], ...] = (
    _no_signal,
    _collision,
    _high_error,
    lambda situation, qubit: _outside_a_limit(situation, (qubit,)),
    _noise_from_readouts,
    _harmful_source,
    _unsteady,
    _phase_from_readouts,
    _in_doubt,
)


def _of_a_pair(situation: Situation, pair: ZZCoupling, *, is_explained: bool) -> Concern | None:
    """Return the concern about a coupled pair, if there is one.

    The first of these counts: an edge without a working gate, a broken limit, a ZZ in doubt, and a
    ZZ that stands out. The last two apply only to the edges of a chip.

    Args:
        situation: The device.
        pair: The coupling.
        is_explained: Whether one of its qubits is listed for a reason that also puts the ZZ in
            doubt. The doubt is then not listed again.
    """
    is_edge = pair.qubits in situation.edges
    if is_edge and not pair.has_gate:
        return Concern(Kind.DEAD_GATE, pair.qubits, "no working two-qubit gate", _AVOID)
    if concern := _outside_a_limit(situation, pair.qubits):
        return concern
    if not (is_edge and situation.is_chip):
        return None
    if pair.doubts:
        return None if is_explained else _doubt_concern(situation, pair.qubits, pair.doubts)
    if not situation.has_strong_zz(pair):
        return None
    result = next(iter(pair.estimates), None)
    detail = format_value(result) if result else ""
    action = "Use staggered pulses"
    return Concern(Kind.STRONG_ZZ, pair.qubits, "strong ZZ", action, detail, result, abs(pair.f_zz))


def _doubt_concern(situation: Situation, subject: Subject, doubts: Reasons) -> Concern:
    """Return the concern about a fit in doubt, with the remedy that its doubts suggest."""
    cause, detail = _in_words(situation, "a fit in doubt", doubts)
    concern = Concern(Kind.DOUBT, subject, cause, "", detail, doubts=doubts)
    if has(doubts, Why.ANALYSIS_FAILED):
        return replace(concern, action="Analyse the counts again")
    # On a chip, all such qubits get the same action, so that they share a line and one command.
    action = None if situation.is_chip and situation.can_measure else remedy(doubts)
    return replace(concern, action=capitalized(action or _MEASURE_AGAIN), needs_a_new_run=True)


def _in_words(situation: Situation, kind: str, doubts: Reasons) -> tuple[str, str]:
    """Return the cause and the detail of a concern that comes from doubts.

    Concerns with the same cause share a line. So on a chip the cause is the general phrase `kind`,
    and the doubts are the detail. For a few qubits, the doubts are the cause itself.
    """
    return (kind, findings(doubts)) if situation.is_chip else (findings(doubts), "")


def _doubts(situation: Situation, qubit: int) -> Reasons:
    """Return why the qubit's model may be wrong, without the doubts in `_NOT_ASKED`.

    For a few qubits, doubts about the verdict and the source of memory count too.
    """
    names = [FAILURE, *READOUT_RESULTS, *([] if situation.is_chip else [VERDICT, SOURCE])]
    doubts = tuple(doubt for row in situation.rows(qubit, *names) for doubt in row.doubts)
    if budget := situation.costs.of_all.get(qubit):
        doubts += budget.doubts
    return distinct(tuple(doubt for doubt in doubts if doubt.kind not in _NOT_ASKED))


def _source_of(row: Estimate) -> str | None:
    """Return the source of memory that a good result of a mechanism shows, or else None."""
    mechanism = mechanisms.MECHANISMS.get(row.extra.get("mechanism", ""))
    return mechanism.source if mechanism and not row.doubts else None


def _established_sources(situation: Situation, qubit: int) -> set[str | None]:
    """Return the sources that a good ``memory_source`` or a good result of a mechanism shows."""
    good = [row for row in situation.rows(qubit) if not row.doubts]
    named = {source for row in good for source in row.extra.get("sources") or []}
    return named | set(map(_source_of, good))


def _exchange_partner(situation: Situation, qubit: int) -> str:
    """Name what the qubit's model exchanges energy with, such as "a defect", or return "".

    It is "probably a defect" if the model has one but no good result establishes it. That happens
    when the model does not fit the relaxation, as beside two defects.
    """
    for term in (term.term for term in situation.noise.qubit(qubit).terms):
        if term.exchanges:
            is_sure = term.mechanism.source in _established_sources(situation, qubit)
            return term.mechanism.noun if is_sure else f"probably {term.mechanism.noun}"
    return ""
