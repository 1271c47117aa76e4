"""Moves that add, drop or exchange one term of a fit, or one of its options."""

from collections.abc import Iterator

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import DEPHASING
from qiskit_nonmarkov.inference.search import edits
from qiskit_nonmarkov.inference.search.site import POOR_P_VALUE, RESOLVED, SCAN_WINDOW, Site
from qiskit_nonmarkov.inference.search.term_scan import scan_for_term
from qiskit_nonmarkov.physics.mechanisms.base import Term

# To first order, an option must gain this much in χ² to be fitted.
_WORTH_FITTING = 4.0
# First order overshoots, so an option starts at no more than this many times its plausible size.
_LARGEST_STEP = 3.0
# A start needs some damping to be felt at all.
_LEAST_DAMPING = 0.3
# Fits with an exchange are dear, so only the most promising few are run.
_EXCHANGE_STARTS = 2
# A weaker one of two lines than this could be an artefact of a wrong main frequency.
_DISPENSABLE_WEIGHT = 0.3
# A start is promising within this factor of the fit's deviance, plus this much.
_PROMISING_FACTOR = 1.2
_PROMISING_EXCESS = 10 * SCAN_WINDOW


def reset_imperfections(site: Site) -> Iterator[Model]:
    """In a misfit, they may have been bent far to make up for an earlier, wrong model."""
    if site.solution.goodness.misfit:
        yield edits.bare(site.likelihood, site.model).with_terms(site.model.terms)


def bend_the_relaxation(site: Site) -> Iterator[Model]:
    """Each term that bends the relaxation smoothly. It is the rival of every exchange."""
    if not (site.scanner.relaxation_is_odd or site.model.exchanges):
        return
    smooth = site.model.with_terms(term for term in site.model.terms if not term.exchanges)
    for mechanism in edits.available(smooth):
        for start in mechanism.from_bent_relaxation():
            yield edits.with_term(site.likelihood, smooth, mechanism, start)


def add_option(site: Site) -> Iterator[Model]:
    """Each option, and each absent term, that would gain enough to first order."""
    model, near = site.model, site.solution.expansion
    for option in near.options:
        if option.gain <= _WORTH_FITTING * site.dispersion:
            continue
        part, name = option.key
        step = min(option.step, _LARGEST_STEP * near.model.parameter(option.key).scale)
        if part < len(model.parts):
            yield model.updated({option.key: step})
        else:
            absent = near.model.terms[part - len(model.qubits)]
            yield model.with_terms(
                [*model.terms, Term(absent.mechanism, absent.values | {name: step})]
            )


def drop_option(site: Site) -> Iterator[Model]:
    """The model without each option that it could do without, and that no other needs."""
    model, near = site.model, site.solution.expansion
    for key in near.used:
        part, name = key
        is_needed = any(model.parameter((part, other)).needs == name for other in model.parts[part])
        loss = near.worth(key) / site.dispersion
        if model.parameter(key).cost and not is_needed and loss < SCAN_WINDOW:
            yield model.updated({key: None})


def colour_the_dephasing(site: Site) -> Iterator[Model]:
    """Noise with a correlation time in place of half the white noise, which pulses tell apart."""
    has_pulses = not site.observations.coherence.is_free.all()
    if not has_pulses or site.solution.goodness.p_value > POOR_P_VALUE:
        return
    half = max(site.model.main["dephasing"], _LEAST_DAMPING) / 2
    quieter = site.model.updated({DEPHASING: half})
    for mechanism in edits.available(site.model):
        for start in mechanism.from_damping(half):
            yield edits.with_term(site.likelihood, quieter, mechanism, start)


def add_term(site: Site) -> Iterator[Model]:
    """Each term that a mechanism sees in the clues."""
    model, likelihood = site.model, site.likelihood
    added, afresh = [], []
    for mechanism in edits.available(model):
        for start in mechanism.starts(site):
            proposal = edits.with_term(likelihood, model, mechanism, start)
            if _num_partners(proposal) == _num_partners(model):
                yield proposal
            elif not model.exchanges:
                added.append(proposal)
                # The terms so far may only have stood in for the exchange.
                afresh.append(
                    edits.with_term(likelihood, edits.bare(likelihood, model), mechanism, start)
                )
            elif site.is_poor:
                added.append(proposal)
    for proposals in (afresh, added):
        yield from sorted(proposals, key=likelihood.deviance)[:_EXCHANGE_STARTS]


def add_companion(site: Site) -> Iterator[Model]:
    """Each weaker term that could hide beside one of its kind. Even a loser widens errors."""
    for term in site.model.terms:
        if term.mechanism in edits.available(site.model):
            for start in term.mechanism.companions(term.values):
                yield edits.with_term(site.likelihood, site.model, term.mechanism, start)


def add_scanned_term(site: Site) -> Iterator[Model]:
    """Each term that a scan of the residuals finds."""
    model, limit = site.model, site.scanner.spectrum.limit
    if not site.observations.has_coherence or model.exchanges:
        return
    for mechanism in edits.available(model):
        for peak in scan_for_term(mechanism, model, site.observations, limit, site.dispersion):
            for start in mechanism.from_scan(*peak):
                yield edits.with_term(site.likelihood, model, mechanism, start)


def mirror_term(site: Site) -> Iterator[Model]:
    """Each term at the images that its mechanism declares: in a good fit, the promising ones."""
    is_poor = site.solution.goodness.p_value < POOR_P_VALUE
    model = site.model
    mean_shift = sum(
        model.splitting(k) * site.observations.preparations[0][k - 1] for k in model.coupled
    )
    for term in model.terms:
        for image in term.mechanism.images(term.values, mean_shift):
            start = image._replace(frequency=site.frequency + (image.frequency or 0.0))
            proposal = edits.with_term(site.likelihood, model.without(term), term.mechanism, start)
            if is_poor or _is_promising(site, proposal):
                yield proposal


def retune(site: Site) -> Iterator[Model]:
    """The qubit on other lines of the spectrum that are nearly as strong as its own."""
    if site.model.exchanges:
        return
    lines = site.scan.lines(3)
    strongest, _ = lines[0]
    for gain, line in lines:
        is_strong = gain > 0.9 * strongest - SCAN_WINDOW * site.dispersion
        is_another = abs(line.frequency - site.frequency) > RESOLVED + line.damping / 2
        if is_strong and is_another:
            yield site.scanner.tuned(site.model, line.frequency, line.damping, site.scan)


def replace_term(site: Site) -> Iterator[Model]:
    """The model without each term, and with other mechanisms that would look like it."""
    for term in site.model.terms:
        if _is_unresolved(site.model, term):
            yield from _as_other_slow_noise(site, term)
        else:
            yield from _dropped(site, term)
        yield from _as_other_lines(site, term)


def _is_unresolved(model: Model, term: Term) -> bool:
    """Until its first zero, one kind of slow noise looks much like another."""
    damping = model.main["dephasing"] + model.main["decay"] / 2 + term.forgetting_rate
    return term.variance is not None and term.variance**0.5 < 2 * np.pi + 2 * damping


def _as_other_slow_noise(site: Site, term: Term) -> Iterator[Model]:
    mean = sum(line.frequency * line.weight for line in term.lines or ())
    rest = site.model.without(term).shifted(mean)
    yield rest
    rate = float(term.forgetting_rate)
    for mechanism in edits.available(rest):
        if mechanism is not term.mechanism or not rate:
            for start in mechanism.from_variance(term.variance or 0.0, rate):
                yield edits.with_term(site.likelihood, rest, mechanism, start)


def _dropped(site: Site, term: Term) -> Iterator[Model]:
    is_clear_pair = term.lines and min(line.weight for line in term.lines) >= _DISPENSABLE_WEIGHT
    if is_clear_pair and len(site.model.terms) == 1:
        return
    rest = site.model.without(term)
    yield rest if rest.exchanges else site.scanner.retuned(rest)


def _as_other_lines(site: Site, term: Term) -> Iterator[Model]:
    if not term.lines:
        return
    # An exchange that the model already has may be the lesser half of this one.
    rest = site.model.with_terms(t for t in site.model.terms if t is not term and not t.exchanges)
    others = [mechanism for mechanism in edits.available(rest) if mechanism is not term.mechanism]
    for proposal in edits.with_lines(site.likelihood, rest, term.lines, others):
        if proposal.exchanges and not site.observations.relaxation_is_measured(0):
            continue
        is_due = proposal.exchanges and site.scanner.relaxation_oscillates
        if is_due or _is_promising(site, proposal):
            yield proposal


def _num_partners(model: Model) -> int:
    return sum(term.exchanges for term in model.terms)


def _is_promising(site: Site, start: Model) -> bool:
    bar = _PROMISING_FACTOR * site.solution.deviance + _PROMISING_EXCESS * site.dispersion
    return site.likelihood.deviance(start) < bar
