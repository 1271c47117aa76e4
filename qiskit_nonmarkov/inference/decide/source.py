"""The result ``memory_source``: where the memory comes from.

The first of `SOURCE_RULES` that applies decides. A fluctuator gives the same two lines as ZZ with a
spectator that was not read, so several rules leave the source undetermined between the two.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.rules import first
from qiskit_nonmarkov.inference.decide.verdict import Verdict
from qiskit_nonmarkov.inference.model.likelihood import in_superposition
from qiskit_nonmarkov.inference.search.ranking import sources_of
from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import JOINT_SOURCES, SOURCE, SPECTATOR_ZZ
from qiskit_nonmarkov.results.result_table import NOTHING, Basis
from qiskit_nonmarkov.results.verdict import CORRELATED, NONE, UNDETERMINED


@dataclass(frozen=True)
class SourceDecision:
    """The source of the memory, and the ranking behind it.

    Attributes:
        judged: The value of ``memory_source``.
        established: Every source that the data establish. It is empty if there is no signal, if the
            search was cut short, or if the qubit exchanges energy with a spectator.
        lags: For each value of ``memory_source`` that was fitted, how far the criterion of its best
            model is behind the best of all.
        p_value: The p-value of the best model that has no source.
    """

    judged: Judged
    established: list[str]
    lags: dict[str, float]
    p_value: float


@dataclass(frozen=True)
class SourceFacts:
    """What the rules need to know in order to name the source.

    Attributes:
        obstacles: Why the fit cannot tell any source.
        blind: Why the data could not have shown a source: no Ramsey sweep, or one quadrature.
        found: The sources that are established.
        suspected: The sources of the best model.
        num_terms: The number of terms in the best model.
        broken: The neighbours whose state is not known because they do not work.
        is_quiet: Whether every verdict is ``none`` or ``correlated``.
        unexplained_revival: A doubt if the population revives and the model has no TLS.
        unprobed: Why ZZ could not have been seen, if so.
        couplings_are_labelled: Whether the best model couples only labelled spectators.
        may_be_unread_spectator: Whether a plausible model couples an unlabelled spectator, and one
            has only couplings that could as well be fluctuators.
        unsure_exchange: Why the best model's TLS is not established, if so.
    """

    obstacles: Reasons
    blind: Reasons
    found: frozenset[str]
    suspected: frozenset[str]
    num_terms: int
    broken: list[int]
    is_quiet: bool
    unexplained_revival: Reasons
    unprobed: Reasons
    couplings_are_labelled: bool
    may_be_unread_spectator: bool
    unsure_exchange: Reasons = ()

    @property
    def like_zz(self) -> frozenset[str]:
        """The established sources, other than ZZ, that a spectator could imitate."""
        return self.found - {SPECTATOR_ZZ, *_unlike_zz(self.found)}


def obstructed(facts: SourceFacts) -> Judged | None:
    """Leave the source undetermined if the fit is in doubt, or could not have seen one."""
    doubts = facts.obstacles or (() if facts.found else facts.blind)
    if not doubts:
        return None
    return Judged(UNDETERMINED, doubts=doubts)


def beside_broken_neighbours(facts: SourceFacts) -> Judged | None:
    """Name no fluctuator beside a broken neighbour, whose unknown state can cause any beat."""
    if not (facts.like_zz and facts.broken):
        return None
    if SPECTATOR_ZZ in facts.found:
        note = because(Why.FURTHER_BEAT_BESIDE_BROKEN, qubits=facts.broken)
        return Judged(SPECTATOR_ZZ, notes=note)
    return Judged(UNDETERMINED, doubts=because(Why.BEAT_BESIDE_BROKEN, qubits=facts.broken))


def no_source(facts: SourceFacts) -> Judged | None:
    """Return ``none`` if no verdict calls for a source, or if the model has no source to offer.

    A revival of the population that no TLS explains leaves the source undetermined instead.
    """
    if not facts.is_quiet and (facts.suspected or facts.found):
        return None
    if facts.unexplained_revival:
        return Judged(UNDETERMINED, doubts=facts.unexplained_revival)
    notes = facts.unprobed + when(facts.num_terms, Why.NOT_EXPONENTIAL)
    for source in _unlike_zz(facts.found):
        notes += because(Why.CAUSED_BY, source=mechanisms.sources()[source].noun)
    return Judged(NONE, notes=notes)


def beside_an_unsure_exchange(facts: SourceFacts) -> Judged | None:
    """Leave the source undetermined while a TLS is in doubt, since it would outrank the others."""
    if not facts.unsure_exchange:
        return None
    return Judged(UNDETERMINED, doubts=facts.unsure_exchange)


def marginal_coupling(facts: SourceFacts) -> Judged | None:
    """Leave the source undetermined if only some plausible models have a labelled coupling."""
    if facts.found or SPECTATOR_ZZ not in facts.suspected or not facts.couplings_are_labelled:
        return None
    return Judged(UNDETERMINED, doubts=because(Why.MARGINAL_COUPLING))


def beat_or_spectator(facts: SourceFacts) -> Judged | None:
    """Leave the source undetermined if an unread spectator and a fluctuator fit alike."""
    if not facts.may_be_unread_spectator or facts.found != facts.like_zz:
        return None
    return Judged(UNDETERMINED, doubts=because(Why.BEAT_OR_SPECTATOR))


def beat_or_slow_noise(facts: SourceFacts) -> Judged | None:
    """Leave the source undetermined if the best model has one, but none is established."""
    if facts.found:
        return None
    return Judged(UNDETERMINED, doubts=because(Why.BEAT_OR_SLOW_NOISE))


def established(facts: SourceFacts) -> Judged:
    """Name the established sources, with a note if the best model has further noise."""
    has_further_term = SPECTATOR_ZZ in facts.found and facts.num_terms >= len(facts.found)
    notes = when(facts.suspected - facts.found or has_further_term, Why.SLOWER_NOISE_TOO)
    if facts.found == facts.like_zz:
        notes += facts.unprobed
    return Judged(source_name(facts.found), notes=notes)


SOURCE_RULES = (
    obstructed,
    beside_broken_neighbours,
    no_source,
    beside_an_unsure_exchange,
    marginal_coupling,
    beat_or_spectator,
    beat_or_slow_noise,
    established,
)


def source(attribution: Attribution, verdicts: list[Verdict]) -> SourceDecision:
    """Decide the source of a fit's memory, given its verdict for each spectator preparation."""
    ranking = attribution.fit.ranking
    quality = attribution.quality
    judged = first(SOURCE_RULES, _facts(attribution, verdicts))
    lags: dict[str, float] = {}
    for sources, solution in ranking.leaders.items():
        lag = ranking.score(solution) - ranking.score(ranking.best)
        lags.setdefault(source_name(sources), float(lag))
    is_searched = ranking.is_finished and not attribution.fit.partners
    without = next(solution for solution in ranking.solutions if not sources_of(solution))
    claim = NOTHING if judged.value in (NONE, UNDETERMINED) else Basis.MEMORY
    judged = quality.judge(
        SOURCE, judged.value, also_on=claim, objections=judged.doubts, notes=judged.notes
    )
    return SourceDecision(
        judged=replace(judged, chisq=ranking.best.goodness.chisq),
        established=attribution.sources if is_searched and not quality.dead else [],
        lags=lags,
        p_value=attribution.p_value_against(without),
    )


def source_name(sources: frozenset[str]) -> str:
    """Return the value of ``memory_source`` for a set of sources.

    A source that ZZ cannot imitate, such as a TLS, outranks the others. ZZ and a fluctuator
    together have a joint name.
    """
    if outranking := _unlike_zz(sources):
        return outranking[0]
    return JOINT_SOURCES.get(sources) or min(sources, default=NONE)


def _unlike_zz(sources: Iterable[str]) -> list[str]:
    """Return the sources whose signal no spectator could imitate, sorted by name."""
    declared = mechanisms.sources()
    return sorted(name for name in sources if name in declared and not declared[name].mimics_zz)


def _facts(attribution: Attribution, verdicts: list[Verdict]) -> SourceFacts:
    fit = attribution.fit
    quality = attribution.quality
    spectators = fit.spectators
    is_obstructed = quality.doubts and (
        quality.dead or fit.partners or len(verdicts) > 1 or not attribution.sources
    )
    was_superposed = in_superposition(fit.observations.preparations).any()
    has_unread = any(set(s.couplings) & set(spectators.unlabelled) for s in attribution.plausible)
    has_untied = any(s.couplings and not attribution.shows_zz(s) for s in attribution.plausible)
    population_revives = attribution.revives(attribution.evidence.longitudinal.rise)
    return SourceFacts(
        obstacles=quality.judge.against_verdict(NONE) if is_obstructed else (),
        blind=quality.ambiguity
        or when(not fit.observations.has_ramsey_sweep, Why.NO_FREE_PRECESSION),
        found=frozenset(attribution.sources),
        suspected=sources_of(attribution.best),
        num_terms=len(attribution.best.model.terms),
        broken=_broken_neighbours(attribution),
        is_quiet=all(verdict.value in (NONE, CORRELATED) for verdict in verdicts),
        unexplained_revival=when(
            population_revives and not fit.model.exchanges, Why.RELAXATION_UNEXPLAINED
        ),
        unprobed=when(not spectators.positions, Why.NO_SPECTATORS)
        or when(not was_superposed, Why.NO_SUPERPOSITION),
        couplings_are_labelled=set(attribution.best.model.coupled) <= set(spectators.labelled),
        may_be_unread_spectator=has_unread and has_untied,
        unsure_exchange=attribution.unsure_exchange if attribution.best.model.exchanges else (),
    )


def _broken_neighbours(attribution: Attribution) -> list[int]:
    """Return the qubits that are listed as broken or cannot be read, unless they are labelled."""
    fit = attribution.fit
    readouts = zip(fit.qubits, fit.likelihood.readouts, strict=True)
    unreadable = {qubit for qubit, readout in readouts if readout.doubts}
    listed = set(fit.context.broken_neighbours.get(fit.qubits[0], ()))
    working = {fit.qubits[k] for k in fit.spectators.labelled}
    return sorted((unreadable | listed) - working)
