"""The results of the mechanisms in a model, each with what the data leave open about it."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.decide import couplings
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality, assumed_range
from qiskit_nonmarkov.inference.decide.rules import (
    MAX_PHASE_ERROR,
    first_reasons,
    imprecise,
    upward_error,
)
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.search.fit import Fit, Quantity
from qiskit_nonmarkov.inference.search.ranking import MARGIN, sources_of
from qiskit_nonmarkov.noise.estimate import Judged
from qiskit_nonmarkov.noise.released_names import SWITCHING_RATE
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.two_state import Value
from qiskit_nonmarkov.reasons import Reasons, Why, because, when

# Two values of a large frequency are the same within this share of it.
_SAME_SHARE = 0.1
# A result with a smaller relative error follows from fixed parameters alone.
_AS_GIVEN = 1e-9
# The variance of one job's wander is within this factor of what its spectrum implies.
_WANDER_FACTOR = 4.0


@dataclass(frozen=True)
class TermResult:
    """One result of the term at `place` in the model."""

    place: int
    mechanism: str
    name: str
    unit: str
    judged: Judged


@dataclass(frozen=True)
class NoiseFacts:
    """A term that cannot revive. Costs decide which noise is reported, but not what kind it is.

    Attributes:
        is_needed: Whether every plausible model has as many terms.
        has_stand_in: Whether a model that is no larger fits as well without it.
        stand_in_revives: Whether such a model has a pair of lines in its place.
        has_shape: Whether it claims more than a width.
    """

    is_needed: bool
    has_stand_in: bool
    stand_in_revives: bool
    has_shape: bool


def other_noise(facts: NoiseFacts) -> Reasons:
    """Another kind of noise, or none, would do. A mere width holds for any slow noise."""
    is_disputed = facts.stand_in_revives or (facts.has_stand_in and facts.has_shape)
    return when(is_disputed or not facts.is_needed, Why.OTHER_NOISE_FITS)


@dataclass(frozen=True)
class SourceTermFacts:
    """A term that can revive. Frequencies are in radians over the sweep.

    Attributes:
        frequency: Its largest one.
        spread: The largest error of its frequencies, or their distance from a rival's.
        lone_delay: The one delay that all evidence of it comes from, if there is only one.
    """

    may_be_coupling: bool
    is_established: bool
    frequency: float
    spread: float
    lone_delay: float | None = None


def spectators_line(facts: SourceTermFacts) -> Reasons:
    """A rival gives its lines to a spectator."""
    return when(facts.may_be_coupling, Why.MAY_BE_A_COUPLING)


def not_established(facts: SourceTermFacts) -> Reasons:
    """Noise that only decays would do."""
    return when(not facts.is_established, Why.OTHER_NOISE_FITS)


def on_one_point(facts: SourceTermFacts) -> Reasons:
    """A faulty point would look the same."""
    return when(facts.lone_delay is not None, Why.ONE_POINT, delay=facts.lone_delay)


def scattered(facts: SourceTermFacts) -> Reasons:
    """Its frequencies are not pinned to one peak."""
    tolerance = max(MAX_PHASE_ERROR, _SAME_SHARE * facts.frequency)
    return when(facts.spread > tolerance, Why.OTHER_VALUES_FIT)


SOURCE_TERM_RULES = (spectators_line, on_one_point, not_established, scattered)


def term_results(attribution: Attribution) -> list[TermResult]:
    """Every term's results. The terms of one kind come strongest first."""
    if attribution.quality.dead:
        return []
    found: list[TermResult] = []
    for place, term in enumerate(attribution.fit.in_seconds.terms):
        doubts, notes = _doubts_and_notes(attribution, place)
        earlier = {result.name for result in found}
        is_outranked = any(
            declared.principal and name in earlier for name, declared in term.results.items()
        )
        for name, result in term.results.items():
            if not (result.principal and is_outranked):
                value, error, vague = _estimate(attribution, place, name, result.unit)
                judged = attribution.quality.judged(value, error, doubts or vague, notes)
                if error < _AS_GIVEN * abs(value) and _has_fixed_parameter(attribution.fit, place):
                    judged = attribution.quality.judged(value, 0.0, notes=because(Why.FIXED))
                found.append(TermResult(place, term.mechanism.name, name, result.unit, judged))
    return found


def _has_fixed_parameter(fit: Fit, place: int) -> bool:
    part, term = fit.model.numbered_terms[place]
    return any(fit.likelihood.is_fixed(fit.model, (part, name)) for name in term.values)


def _estimate(
    attribution: Attribution, place: int, name: str, unit: str
) -> tuple[float, float, Reasons]:
    fit = attribution.fit
    quantity = _quantity(fit, place, name)
    value, error = fit.estimate(quantity, across_models=not attribution.quality.ambiguity)
    if unit == "s":
        return value, upward_error(value, error), imprecise(value, error)
    if unit == "1/s":
        return value, error, imprecise(value, error, negligible=1 / fit.duration)
    return value, error, ()


def _quantity(fit: Fit, place: int, name: str) -> Quantity:
    """One result of a term, in any model. A model without it agrees, for that is a doubt."""
    term = fit.in_seconds.terms[place]
    declared = term.results[name]

    def quantity(model: Model) -> Value:
        is_batch = np.ndim(model.main["frequency"]) > 0
        match = model.terms[place] if is_batch else _counterpart(term, model)
        return match.results.get(name, declared).value if match else declared.value

    return quantity


def _doubts_and_notes(attribution: Attribution, place: int) -> tuple[Reasons, Reasons]:
    """The doubts about a term, and else its notes."""
    if attribution.quality.ambiguity:
        return attribution.quality.ambiguity, ()
    if attribution.fit.model.terms[place].mechanism.source is None:
        facts = _noise_facts(attribution.fit, place)
        doubts = other_noise(facts)
        notes = when(facts.has_stand_in, Why.LIKE_OTHER_SLOW_NOISE)
    else:
        doubts = first_reasons(SOURCE_TERM_RULES, _source_facts(attribution, place))
        notes = assumed_range(attribution.fit, Why.ASSUMES_SMALL_SPLITTING)
    return doubts, () if doubts else notes


def _noise_facts(fit: Fit, place: int) -> NoiseFacts:
    model = fit.model
    ranking = fit.ranking
    term = model.terms[place]
    stand_ins = [
        rival
        for rival in ranking.rivals(np.inf)
        if rival.deviance < fit.solution.deviance + MARGIN * ranking.dispersion
        and rival.model.num_parameters <= model.num_parameters
        and not _counterpart(term, rival.model)
    ]
    if _goes_on_as_wander(fit, place):
        stand_ins = []

    def has_more_lines(rival: Solution) -> bool:
        has_new_source = bool(sources_of(rival) - sources_of(fit.solution))
        return has_new_source or len(rival.model.hidden_splittings) > len(model.hidden_splittings)

    return NoiseFacts(
        is_needed=all(len(r.model.terms) >= len(model.terms) for r in ranking.rivals(MARGIN)),
        has_stand_in=bool(stand_ins),
        stand_in_revives=any(map(has_more_lines, stand_ins)),
        has_shape=len(term.values) > 1,
    )


def _goes_on_as_wander(fit: Fit, place: int) -> bool:
    """Whether the wander through the job bears out the shape of a term's spectrum."""
    term = fit.in_seconds.terms[place]
    seen = fit.likelihood.wander
    implied = term.mechanism.wander(term.values)
    return bool(seen and implied / _WANDER_FACTOR < seen.variance[0] < implied * _WANDER_FACTOR)


def _source_facts(attribution: Attribution, place: int) -> SourceTermFacts:
    fit = attribution.fit
    part, term = fit.model.numbered_terms[place]
    own_lines = fit.model.with_terms([term]).hidden_splittings
    errors = [fit.error((part, name)) for name in _frequencies(term)]
    counterparts = (_counterpart(term, rival.model) for rival in fit.ranking.rivals(MARGIN))
    distances = [_distance(term, other) if other else np.inf for other in counterparts]
    return SourceTermFacts(
        may_be_coupling=any(couplings.may_be_coupling(fit, value) for value in own_lines),
        # Without lines of its own, no decay imitates it, and it need not revive to be there.
        is_established=attribution.is_established(place)
        or (term.system is None and attribution.needs(place)),
        lone_delay=attribution.evidence.lone_delays.get(place),
        frequency=max((abs(term.values[name]) for name in _frequencies(term)), default=0.0),
        spread=max(errors + distances, default=0.0),
    )


def _counterpart(term: Term, model: Model) -> Term | None:
    """The model's term of the same kind whose frequencies are nearest."""
    alike = [other for other in model.terms if other.mechanism is term.mechanism]
    return min(alike, key=lambda other: _distance(term, other), default=None)


def _distance(term: Term, other: Term) -> float:
    gaps = (abs(term.values[name] - other.values[name]) for name in _frequencies(term))
    return max(gaps, default=0.0)


def _frequencies(term: Term) -> list[str]:
    return [name for name in term.values if term.mechanism.parameters[name].is_frequency]


# A rate is resolved if every plausible model has it within this share, and if it is known that
# well at 2.5σ.
_AGREEMENT = 0.2
_RESOLVED = _AGREEMENT / 2.5


@dataclass(frozen=True)
class RateFacts:
    """One rate, and the rates of each plausible rival's terms."""

    rate: float
    error: float
    rivals: list[list[float]]

    @property
    def disagreement(self) -> float:
        """How far the rival that is farthest from having this rate is from it."""
        gaps = (min(abs(rate - self.rate) for rate in [0.0, *rates]) for rates in self.rivals)
        return max(gaps, default=0.0)


def unresolved(facts: RateFacts) -> Reasons:
    """The trains do not pin it down."""
    is_disputed = facts.disagreement >= _AGREEMENT * facts.rate
    return when(is_disputed or facts.error >= _RESOLVED * facts.rate, Why.RATE_UNRESOLVED)


def with_switching_rates(
    fit: Fit, quality: FitQuality, terms: list[TermResult]
) -> list[TermResult]:
    """The terms' results, with a rate for each that forgets, judged by what pulse trains show."""
    found = []
    for place, term in enumerate(fit.in_seconds.terms):
        of_term = [result for result in terms if result.place == place]
        if of_term and term.forgetting_rate and SWITCHING_RATE not in term.results:
            rate = _rate_of_other_noise(fit, quality, place)
            of_term.append(replace(of_term[-1], name=SWITCHING_RATE, unit="1/s", judged=rate))
        found += [_judged_anew(fit, quality, result) for result in of_term]
    return found


def _rate_of_other_noise(fit: Fit, quality: FitQuality, place: int) -> Judged:
    """The row claims no mechanism, so its error reaches to the rate of any that fits as well."""
    rate, error = fit.estimate(lambda m: m.terms[place].forgetting_rate, across_models=False)
    disagreement = RateFacts(rate, error, _rival_rates(fit)).disagreement
    note = because(Why.RATE_OF_ANY_NOISE, mechanism=fit.model.terms[place].mechanism.name)
    return quality.judged(rate, float(np.hypot(error, disagreement / 2)), notes=note)


def _judged_anew(fit: Fit, quality: FitQuality, result: TermResult) -> TermResult:
    if result.name != SWITCHING_RATE or quality.doubts:
        return result
    facts = RateFacts(result.judged.value, result.judged.error or 0, _rival_rates(fit))
    return replace(result, judged=replace(result.judged, doubts=unresolved(facts)))


def _rival_rates(fit: Fit) -> list[list[float]]:
    rivals = (rival.model.in_seconds(fit.duration) for rival in fit.ranking.rivals(MARGIN))
    return [[float(term.forgetting_rate) for term in rival.terms] for rival in rivals]
