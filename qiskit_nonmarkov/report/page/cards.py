"""The card of a qubit or an edge: each of its values, beside the data and the fit behind them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.common.phrases import capitalized, dashed
from qiskit_nonmarkov.noise.idle_budget import DECOUPLED, TOTAL, IdleBudget
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.plotting.readouts import readout_curves
from qiskit_nonmarkov.plotting.sweeps import FittedCurve, coupling_curve, sweep_curves
from qiskit_nonmarkov.report.advice import qubit_advice
from qiskit_nonmarkov.report.attention.rules import Concern
from qiskit_nonmarkov.report.attention.situation import Subject
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.formatting import in_words
from qiskit_nonmarkov.report.idle_costs import by_size, format_error
from qiskit_nonmarkov.report.key_results import key_results, title_of
from qiskit_nonmarkov.report.page.plots import Plot, plot_of
from qiskit_nonmarkov.report.tables import by_qubit, couplings_of
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.headline import headlines
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, clauses, say

CURVES = ("fitted_sweeps", "readout_curves")
# Prefixes of results that a card leaves out. The advice and the budget give the first three for the
# page's idle, which need not be the run's, and ``J_0q`` restates the ZZ.
_RESTATED = ("decoupling_", "idle_", "decoupled_idle_", "J_0q")
# A ZZ that makes fewer turns than this within T2* takes less than 2% of the coherence there.
_VISIBLE_TURNS = 0.06
_OF_SWEEPS = "Points are data, the solid line is the fit, and the dashed one is T1 and T2 alone."
_OF_READOUTS = "Points are data, the solid line is the fit, and the dashed one is without readouts."
_OF_A_COUPLING = (
    "Points show how the signal changes when the other qubit reads 1 instead of 0. The solid line "
    "is the fit, and the dashed one is without ZZ."
)


class Value(NamedTuple):
    """A result as a row of a card.

    Attributes:
        title: The result's label for people.
        name: Its name in the API and the data files.
        text: Its value, with the standard error and the unit.
        doubts: Why it may be wrong. A value with doubts gets a question mark.
        footnote: The number of the footnote with its doubts or notes, or 0.
        link: The edge whose card has its data, if there is one.
        remark: Its doubts or notes as a sentence, if no footnote has them.
    """

    title: str
    name: str
    text: str
    doubts: Reasons
    footnote: int
    link: Subject | None = None
    remark: str = ""


class Bar(NamedTuple):
    """A row of the error budget on a card.

    Attributes:
        title: The cause, or the heading of a total.
        text: The error in per cent, with its standard error.
        length: The bar's length, in per cent of the longest bar.
        error: The standard error on the same scale, at most 100.
        is_sum: Whether it is the total without or with pulses, and not a single cause.
    """

    title: str
    text: str
    length: int
    error: int
    is_sum: bool


@dataclass(eq=False)
class Card:
    """All that the page shows of one qubit or edge.

    Attributes:
        subject: The qubit, or the two qubits of the edge.
        concern: Why it needs attention, if it does.
        sentences: The verdict and the advice, for a qubit of a chip.
        plots: The data with the fits.
        caption: The text below the plots.
        values: The key results.
        details: The other results, which are folded away as "further results".
        bars: The error budget.
        budget_footnote: The number of the footnote with the budget's doubts, or 0.
        budget_doubts: Why the budget may be wrong or missing.
        footnotes: The number of each footnote, by its text.
    """

    subject: Subject
    concern: Concern | None
    sentences: list[str] = field(default_factory=list)
    plots: list[Plot] = field(default_factory=list)
    caption: str = _OF_SWEEPS
    values: list[Value] = field(default_factory=list)
    details: list[Value] = field(default_factory=list)
    bars: list[Bar] = field(default_factory=list)
    budget_footnote: int = 0
    budget_doubts: Reasons = ()
    footnotes: dict[str, int] = field(default_factory=dict)

    @property
    def title(self) -> str:
        """The heading, such as "Qubit 3"."""
        return f"{'Qubit' if len(self.subject) == 1 else 'Edge'} {dashed(self.subject)}"

    @property
    def doubts(self) -> dict[str, list[str]]:
        """The titles of all values on the card that are in doubt, by their first reason."""
        doubted = [(v.title, v.doubts) for v in (*self.values, *self.details)]
        found = defaultdict(list)
        for title, doubts in (*doubted, ("Error budget", self.budget_doubts)):
            if doubts:
                found[clauses(doubts)[0]].append(title)
        return found

    def footnote(self, reasons: Reasons) -> int:
        """Return the number of the footnote with these reasons, adding it if new; or 0 for none."""
        text = _as_sentence(reasons)
        return self.footnotes.setdefault(text, len(self.footnotes) + 1) if text else 0

    def value(self, row: Estimate, link: Subject | None = None) -> Value:
        """Return the row of a key result, and add its doubts, or else its notes, as a footnote."""
        # The title already gives the number of pulses, so the note that does is dropped.
        notes = tuple(note for note in row.notes if note.kind != Why.UNDER_TRAIN)
        footnote = self.footnote(row.doubts or notes)
        return Value(title_of(row), row.name, in_words(row), row.doubts, footnote, link)

    def detail(self, row: Estimate) -> Value:
        """Return the row of a further result. It is folded away, so it adds no new footnote."""
        title = title_of(row)
        if row.qubits and row.qubits[0] not in self.subject:
            # A rate that was inferred from a line may be of any neighbour that could own it.
            owners = row.qubits if set(row.qubits).isdisjoint(self.subject) else row.qubits[:1]
            title += f" of qubit {' or '.join(map(str, owners))}"
        text = _as_sentence(row.doubts or row.notes)
        footnote = self.footnotes.get(text, 0)
        remark = "" if footnote else text
        return Value(title, row.name, in_words(row), row.doubts, footnote, remark=remark)


def cards_of(digest: Digest, artifacts: Sequence[Artifact]) -> list[Card]:
    """Build the cards of all qubits, and then those of the coupled pairs.

    Args:
        digest: What the page tells.
        artifacts: The artifacts that hold the curves. Without them, the cards have no plots.
    """
    estimates = by_qubit(digest.estimates)
    couplings = couplings_of(digest)
    details = _details_by_qubit(digest)
    curves = _curves_by_subject(artifacts, estimates)
    cards = []
    for qubit in digest.qubits:
        card = _qubit_card(digest, qubit, estimates[qubit], couplings)
        card.plots = list(map(plot_of, curves[qubit,]))
        card.caption = _OF_SWEEPS if qubit in digest.noise.fitted_qubits else _OF_READOUTS
        card.details = list(map(card.detail, details[qubit]))
        cards.append(card)
    for pair in sorted(couplings):
        card = Card(pair, digest.concern_about(pair))
        # Where the neighbour was not read, the coupling shows only in the qubit's own sweep.
        card.plots = list(map(plot_of, curves[pair] or curves[couplings[pair].qubits[:1]][:2]))
        card.caption = _OF_A_COUPLING if curves[pair] else _OF_SWEEPS
        card.values = [card.value(couplings[pair])._replace(title=terms.label_of("f_zz").text)]
        cards.append(card)
    return cards


def _as_sentence(reasons: Reasons) -> str:
    return f"{capitalized(say(reasons) or '')}." if reasons else ""


def _qubit_card(
    digest: Digest, qubit: int, estimates: list[Estimate], couplings: dict[Subject, Estimate]
) -> Card:
    """Build a qubit's card with its sentences, key results and budget. `cards_of` adds the rest."""
    card = Card((qubit,), digest.concern_about((qubit,)))
    noise = digest.noise.qubit(qubit)
    if digest.is_chip:
        # A page about a few qubits has these sentences at its top instead.
        card.sentences = headlines(estimates, explained=[qubit] if card.concern else [])
        card.sentences += qubit_advice(noise, digest.costs, needs_attention=bool(card.concern))
    for row in key_results(estimates, with_all_doubted=True):
        pair = tuple(sorted(row.qubits))
        is_coupling = pair in couplings and row.name == couplings[pair].name
        if row.name == "ramsey_time":
            row = replace(row, notes=row.notes + _why_the_ramsey_falls_sooner(noise, row.value))
        card.values.append(card.value(row, pair if is_coupling else None))
    if budget := digest.costs.budgets.get(qubit):
        card.bars = _bars(budget, digest.costs.names(qubit), digest.costs.titles)
        card.budget_footnote = card.footnote(budget.doubts)
    if budget := digest.costs.of_all.get(qubit):
        card.budget_doubts = budget.doubts
    return card


def _why_the_ramsey_falls_sooner(qubit: QubitNoise, t2_star: float) -> Reasons:
    """Return the notes that explain why the plotted Ramsey curve falls faster than T2* suggests.

    T2* is the decay time of the envelope with the neighbours in |0⟩. The measured curve also beats,
    if a coupled neighbour is in a superposition or a mechanism such as a fluctuator splits the
    line.

    Args:
        qubit: The qubit's model.
        t2_star: Its ``ramsey_time``, in seconds.
    """
    model = qubit.coherence
    prepared = dict(model.prepared if model else ())
    superposed = [
        neighbour.qubit
        for neighbour in qubit.neighbours
        if 0 < prepared.get(neighbour.qubit, 0) < 1
        and abs(neighbour.coupling.f_zz) * t2_star > _VISIBLE_TURNS
    ]
    beats = [term.term.mechanism.noun for term in qubit.terms if term.term.lines]
    of_neighbours = because(Why.T2_STAR_WITHOUT_ZZ, qubits=superposed) if superposed else ()
    return of_neighbours + (because(Why.T2_STAR_WITHOUT_BEAT, source=beats[0]) if beats else ())


def _bars(budget: IdleBudget, nouns: dict[str, str], titles: dict[str, str]) -> list[Bar]:
    """Return the bars of a budget: its causes with the largest first, and then the totals.

    Args:
        budget: The qubit's error budget.
        nouns: The words for each cause.
        titles: The headings of the totals to show, by column.
    """
    causes = [cause for cause in by_size(budget) if budget.causes[cause] > 0]
    names = {cause: capitalized(nouns[cause]) for cause in causes} | titles
    scale = 100 / (max(budget.columns[column] for column in names) or 1)
    return [
        Bar(
            title=title,
            text=format_error(budget, column),
            length=round(scale * budget.columns[column]),
            error=round(min(scale * np.nan_to_num(budget.stderrs.get(column, 0.0)), 100)),
            is_sum=column in (TOTAL, DECOUPLED),
        )
        for column, title in names.items()
    ]


def _details_by_qubit(digest: Digest) -> dict[int, list[Estimate]]:
    """Return the further results of each qubit, which are neither key results nor arrays.

    A result about a qubit without a card, such as a spectator, goes to the first card.
    """
    details = defaultdict(list)
    for row in digest.rows if digest.qubits else ():
        is_ours = bool(row.qubits) and row.qubits[0] in digest.qubits
        is_listed = is_ours and terms.label_of(row.name).is_key
        is_array = isinstance(row.value, np.ndarray)
        if not (is_listed or is_array or row.name.startswith(_RESTATED)):
            details[row.qubits[0] if is_ours else digest.qubits[0]].append(row)
    return details


def _curves_by_subject(
    artifacts: Sequence[Artifact], estimates: dict[int, list[Estimate]]
) -> dict[Subject, list[FittedCurve]]:
    """Return the curves for the card of each qubit and each sorted pair."""
    curves: dict[Subject, list[FittedCurve]] = defaultdict(list)
    for name, qubits, record in artifacts:
        if name == "readout_curves":
            results = {row.name: row for row in estimates[qubits[0]]}
            curves[qubits] += readout_curves(record, results)
        elif name == "fitted_sweeps":
            curves[qubits] += sweep_curves(record)
            for coupling in record.get("couplings", []):
                pair = tuple(sorted([qubits[0], coupling["spectator"]]))
                curves[pair].append(coupling_curve(qubits[0], coupling))
    return curves
