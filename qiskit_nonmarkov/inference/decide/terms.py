"""The results of the noise mechanisms in a model, each with what the data leave open about it.

A mechanism declares its own results, such as ``fluctuator_splitting``. This module gives them their
errors, and doubts them if a plausible model has other values or does without the mechanism.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.decide import couplings
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality, assumed_range
from qiskit_nonmarkov.inference.model.decay_times import upward_error
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.quality.judge import Allowance
from qiskit_nonmarkov.inference.search.fit import Fit, Quantity
from qiskit_nonmarkov.inference.search.ranking import MARGIN, sources_of
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.two_state import Value
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import SWITCHING_RATE
from qiskit_nonmarkov.results.result_table import RELAXING_TERM, SHIFTING_TERM, Basis

# Two values of a frequency are on one peak within so many radians over the sweep, or for a large
# frequency within this share of it.
_SAME_PEAK = 3.0
_SAME_SHARE = 0.1
# A result with a smaller relative error follows from fixed parameters alone.
_AS_GIVEN = 1e-9
# The variance of one job's wander is expected within this factor of what a term's spectrum implies.
_WANDER_FACTOR = 4.0


@dataclass(frozen=True)
class TermResult:
    """One result of one term.

    Attributes:
        place: The term's index in `Model.terms`.
        mechanism: The name of the term's mechanism.
        name: The name of the result.
        unit: The unit of the result.
        judged: Its value, error and doubts.
    """

    place: int
    mechanism: str
    name: str
    unit: str
    judged: Judged


def term_results(attribution: Attribution) -> list[TermResult]:
    """Return the judged results of every term, in the order of the model.

    Terms of one kind come strongest first, and only the first gives a result that its mechanism
    declares as principal, such as ``beat_frequency``. Without a Ramsey sweep, only the terms that
    bend the relaxation can be told from other noise, so only those are listed.
    """
    fit = attribution.fit
    quality = attribution.quality
    if quality.dead:
        return []
    found: list[TermResult] = []
    for place, term in enumerate(fit.in_seconds.terms):
        if not (fit.observations.has_ramsey_sweep or _basis(term) == RELAXING_TERM):
            continue
        objections, notes = _objections_and_notes(attribution, place)
        earlier = {result.name for result in found}
        is_outranked = any(
            declared.principal and name in earlier for name, declared in term.results.items()
        )
        for name, result in term.results.items():
            if result.principal and is_outranked:
                continue
            is_ambiguous = quality.ambiguity and _basis(term) == SHIFTING_TERM
            value, error = fit.estimate(_quantity(fit, place, name), across_models=not is_ambiguous)
            judge = partial(quality.judge, name, value, unit=result.unit, also_on=_basis(term))
            if error < _AS_GIVEN * abs(value) and _has_fixed_parameter(fit, place):
                judged = judge(0.0, notes=because(Why.FIXED))
            else:
                error = upward_error(value, error) if result.unit == "s" else error
                shape = [_for_other_shapes(fit, place, name)] if term.bends_relaxation else []
                judged = judge(error, allowances=shape, objections=objections, notes=notes)
            found.append(TermResult(place, term.mechanism.name, name, result.unit, judged))
    return found


def _for_other_shapes(fit: Fit, place: int, name: str) -> Allowance:
    """Return the further error that puts every plausible model's value within two standard errors.

    The spread of a relaxation rate depends on the fastest shots, which a sweep hardly resolves. So
    two distributions of the rate can draw the same curve and have far different spreads. Only the
    search's costs prefer one of them, and the usual weights of the rivals would not cover the
    other.
    """
    quantity = _quantity(fit, place, name)
    rivals = (rival.model.in_seconds(fit.duration) for rival in fit.ranking.rivals(MARGIN))
    gaps = (abs(float(quantity(rival) - quantity(fit.in_seconds))) for rival in rivals)
    return Allowance(max(gaps, default=0.0) / 2)


def doubted_places(terms: Sequence[TermResult]) -> list[int]:
    """Return the places in the model of the terms that have no good result.

    One vague result, such as a lifetime, does not put the whole term in doubt.
    """
    good = {result.place for result in terms if not result.judged.doubts}
    return sorted({result.place for result in terms} - good)


def _basis(term: Term) -> Basis:
    """Return what a term's results rest on: the relaxation alone, or the model of the coherence."""
    return RELAXING_TERM if term.bends_relaxation and not _frequencies(term) else SHIFTING_TERM


def _has_fixed_parameter(fit: Fit, place: int) -> bool:
    part, term = fit.model.numbered_terms[place]
    return any(fit.likelihood.is_fixed(fit.model, (part, name)) for name in term.values)


def _quantity(fit: Fit, place: int, name: str) -> Quantity:
    """Return a function that reads the result `name` of the term at `place` from any model.

    A rival's matching term is used. A rival without one gives the reported value, and so does not
    widen the error, because a missing term is raised as a doubt instead.
    """
    term = fit.in_seconds.terms[place]
    declared = term.results[name]

    def quantity(model: Model) -> Value:
        is_batch = np.ndim(model.main["frequency"]) > 0
        match = model.terms[place] if is_batch else _counterpart(term, model)
        if match is None and term.bends_relaxation:
            match = next((other for other in model.terms if name in other.results), None)
        return match.results.get(name, declared).value if match else declared.value

    return quantity


def _objections_and_notes(attribution: Attribution, place: int) -> tuple[Reasons, Reasons]:
    """Return the reasons to doubt that the term at `place` is there at all, and its notes."""
    fit = attribution.fit
    term = fit.model.terms[place]
    if attribution.quality.ambiguity and _basis(term) == SHIFTING_TERM:
        return attribution.quality.ambiguity, ()
    if term.mechanism.source is None:
        return _against_noise(fit, place)
    objections = _against_a_source(attribution, place)
    return objections, () if objections else assumed_range(fit, Why.ASSUMES_SMALL_SPLITTING)


def _against_noise(fit: Fit, place: int) -> tuple[Reasons, Reasons]:
    """Return the objections to a term that cannot revive, such as Gaussian noise, and its notes.

    The search's costs decide which noise is reported, but they are no evidence of its kind. So this
    looks for stand-ins: models with no more parameters whose deviance is about as low without the
    term. A term with one parameter only states a width, which holds for any slow noise, and gets a
    note. The term is in doubt if it also claims a shape, if a stand-in has further lines, or if a
    plausible model has fewer terms.
    """
    model = fit.model
    ranking = fit.ranking
    term = model.terms[place]
    stand_ins = [
        rival
        for rival in ranking.rivals(np.inf)
        if rival.deviance < ranking.reported.deviance + MARGIN * ranking.dispersion
        and rival.model.num_parameters <= model.num_parameters
        and not _counterpart(term, rival.model)
    ]
    if _goes_on_as_wander(fit, place):
        stand_ins = []

    def has_more_lines(rival: Solution) -> bool:
        has_new_source = bool(sources_of(rival) - sources_of(fit.solution))
        return has_new_source or len(rival.model.hidden_splittings) > len(model.hidden_splittings)

    is_needed = all(len(r.model.terms) >= len(model.terms) for r in ranking.rivals(MARGIN))
    has_shape = len(term.values) > 1
    if not is_needed or any(map(has_more_lines, stand_ins)) or (stand_ins and has_shape):
        return because(Why.OTHER_NOISE_FITS), ()
    return (), when(stand_ins, Why.LIKE_OTHER_SLOW_NOISE)


def _goes_on_as_wander(fit: Fit, place: int) -> bool:
    """Return whether the measured wander is about what the term's spectrum predicts.

    That is independent evidence for the shape of the spectrum, as for 1/f noise.
    """
    term = fit.in_seconds.terms[place]
    seen = fit.likelihood.wander
    implied = term.mechanism.wander(term.values)
    return bool(seen and implied / _WANDER_FACTOR < seen.variance[0] < implied * _WANDER_FACTOR)


def _against_a_source(attribution: Attribution, place: int) -> Reasons:
    """Return the first objection to a term that can revive, if there is one.

    In order: a rival explains its lines by ZZ; it rests on a single delay; it is not established
    against noise that only decays; or its frequencies are vague, or differ in a rival.
    """
    fit = attribution.fit
    part, term = fit.model.numbered_terms[place]
    splittings = fit.model.with_terms([term]).hidden_splittings
    if any(couplings.may_be_coupling(fit, splitting) for splitting in splittings):
        return because(Why.MAY_BE_A_COUPLING)
    if place in attribution.evidence.lone_delays:
        return because(Why.ONE_POINT, delay=attribution.evidence.lone_delays[place])
    # No decay imitates a term without a two-state system, such as a noise line. So it need not
    # revive to count.
    is_there = term.system is None and attribution.needs(place)
    if not (is_there or attribution.is_established(place)):
        return because(Why.OTHER_NOISE_FITS)
    errors = [fit.error((part, name)) for name in _frequencies(term)]
    counterparts = (_counterpart(term, rival.model) for rival in fit.ranking.rivals(MARGIN))
    distances = [_distance(term, other) if other else np.inf for other in counterparts]
    largest = max((abs(term.values[name]) for name in _frequencies(term)), default=0.0)
    is_scattered = max(errors + distances, default=0.0) > max(_SAME_PEAK, _SAME_SHARE * largest)
    return when(is_scattered, Why.OTHER_VALUES_FIT)


def _counterpart(term: Term, model: Model) -> Term | None:
    """Return the term of the same kind in `model` whose frequencies are nearest, or None."""
    alike = [other for other in model.terms if other.mechanism is term.mechanism]
    return min(alike, key=lambda other: _distance(term, other), default=None)


def _distance(term: Term, other: Term) -> float:
    """Return the largest difference between the frequencies of two terms of one kind."""
    gaps = (abs(term.values[name] - other.values.get(name, 0.0)) for name in _frequencies(term))
    return max(gaps, default=0.0)


def _frequencies(term: Term) -> list[str]:
    """Return the names of a term's parameters that are frequencies."""
    return [name for name in term.values if term.mechanism.parameters[name].is_frequency]


# A switching rate is resolved if every plausible model has it within 20%, and if it is known that
# well at 2.5σ, which is a standard error of 8%.
_AGREEMENT = 0.2
_RESOLVED = _AGREEMENT / 2.5


def with_switching_rates(
    fit: Fit, quality: FitQuality, terms: list[TermResult]
) -> list[TermResult]:
    """Return `terms` with a ``fluctuator_rate`` for each term that has a correlation time.

    This is for runs with enough decoupling sequences for a spectrum. Those measure the rate at
    which the noise forgets whatever its mechanism is, so the rate can be good even if the term is
    in doubt. It replaces any rate that `term_results` gave.
    """
    found = [result for result in terms if result.name != SWITCHING_RATE]
    for place, term in enumerate(fit.in_seconds.terms if terms else ()):
        if term.forgetting_rate or SWITCHING_RATE in term.results:
            rate = _switching_rate(fit, quality, place)
            found.append(TermResult(place, term.mechanism.name, SWITCHING_RATE, "1/s", rate))
    return sorted(found, key=lambda result: result.place)


def _switching_rate(fit: Fit, quality: FitQuality, place: int) -> Judged:
    """Return the rate in 1/s at which the term at `place` forgets, judged by `_AGREEMENT`.

    Gaussian noise can imitate a fast fluctuator with a somewhat lower rate. So for a term that is
    no fluctuator, the error also reaches towards the rates of the rivals.
    """
    term = fit.in_seconds.terms[place]
    is_declared = SWITCHING_RATE in term.results

    def quantity(model: Model) -> Value:
        is_batch = np.ndim(model.main["frequency"]) > 0
        return (
            model.terms[place] if is_batch else _counterpart(term, model) or term
        ).forgetting_rate

    rate, error = fit.estimate(quantity, across_models=is_declared and not quality.ambiguity)
    rivals = (rival.model.in_seconds(fit.duration) for rival in fit.ranking.rivals(MARGIN))
    rates = ([0.0, *(float(other.forgetting_rate) for other in rival.terms)] for rival in rivals)
    # Take each rival's nearest rate, or 0. The gap is the largest distance of those from `rate`.
    gap = max((min(abs(other - rate) for other in of_rival) for of_rival in rates), default=0.0)
    notes: Reasons = ()
    if not is_declared:
        # The row then claims no mechanism, so its error reaches to the rate of any that fits.
        error = float(np.hypot(error, gap / 2))
        notes = because(Why.RATE_OF_ANY_NOISE, mechanism=term.mechanism.name)
    unresolved = when(gap >= _AGREEMENT * rate or error >= _RESOLVED * rate, Why.RATE_UNRESOLVED)
    return quality.judge(
        SWITCHING_RATE, rate, error, also_on=SHIFTING_TERM, objections=unresolved, notes=notes
    )
