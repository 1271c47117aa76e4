"""Moves that add, drop or replace one noise mechanism (term) of a fit, or one of its options.

Each move takes a `SearchState` and yields starting models. The moves name no mechanism: each
mechanism supplies its own starts, through the methods of `Mechanism`.
"""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import DEPHASING, Model
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost, peaks
from qiskit_nonmarkov.inference.search.ranking import differ_only_in_slow_noise
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.inference.search.state import (
    POOR_P_VALUE,
    SCAN_WINDOW,
    SearchState,
    available,
    with_beat,
    with_lines,
    with_term,
)
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Line

# To first order, an option must gain this much in χ² to be fitted.
_WORTH_FITTING = 4.0
# First order overshoots, so an option starts at no more than this many times its plausible size.
_LARGEST_STEP = 3.0
# A new term that started from no damping would have no effect, and so no gradient.
_LEAST_DAMPING = 0.3
# If the weaker of a term's two lines has less weight than this, it could be an artefact of a wrong
# main frequency.
_DISPENSABLE_WEIGHT = 0.3
# The shares of the variance with which two beats start. Equal ones would be a saddle of the fit.
_SHARES_OF_TWO_BEATS = 0.65, 0.35
# A start is promising within this factor of the fit's deviance, plus this much.
_PROMISING_FACTOR = 1.2
_PROMISING_EXCESS = 10 * SCAN_WINDOW


def bend_the_relaxation(state: SearchState) -> Iterator[Model]:
    """Propose each term that bends the T1 curve smoothly: a spread of rates or a second state.

    This is tried if the curve is not one exponential. It is also tried in place of a defect, which
    is believed only if no smooth curve does as well.
    """
    is_bent = state.scanner.relaxation_is_odd or state.scanner.relaxation_oscillates
    if not (is_bent or state.model.bends_relaxation or state.model.exchanges):
        return
    smooth = state.model.with_terms(term for term in state.model.terms if not term.exchanges)
    # One such term takes the place of another. A second beside it is only worth trying in a misfit.
    straight = smooth.with_terms(term for term in smooth.terms if not term.bends_relaxation)
    present = {
        t.mechanism for t in smooth.terms if t.bends_relaxation and not state.model.exchanges
    }
    may_have_both = smooth.bends_relaxation and state.relaxation_is_poor
    for model in (straight, smooth) if may_have_both else (straight,):
        for mechanism in available(model):
            for start in mechanism.from_bent_relaxation() if mechanism not in present else ():
                yield with_term(state.likelihood, model, mechanism, start)


def add_option(state: SearchState) -> Iterator[Model]:
    """Propose each unused option and absent term that would gain enough χ² to first order."""
    model = state.model
    near = state.solution.expansion
    for option in near.options:
        if option.gain <= _WORTH_FITTING * state.dispersion:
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


def drop_option(state: SearchState) -> Iterator[Model]:
    """Propose the model without each option that gains little, unless another option needs it."""
    model = state.model
    near = state.solution.expansion
    for key in near.used:
        part, name = key
        is_needed = any(model.parameter((part, other)).needs == name for other in model.parts[part])
        loss = near.worth(key) / state.dispersion
        if model.parameter(key).cost and not is_needed and loss < SCAN_WINDOW:
            smaller = model.updated({key: None})
            yield smaller.with_terms(term for term in smaller.terms if term.has_effect)


def colour_the_dephasing(state: SearchState) -> Iterator[Model]:
    """Propose noise with a correlation time in place of half the white dephasing.

    Only pulses tell the two apart, so this needs a poor fit to data with echoes.
    """
    has_pulses = not state.observations.coherence.is_free.all()
    if not has_pulses or state.solution.goodness.p_value > POOR_P_VALUE:
        return
    half = max(state.model.main["dephasing"], _LEAST_DAMPING) / 2
    quieter = state.model.updated({DEPHASING: half})
    for mechanism in available(state.model):
        for start in mechanism.from_damping(half):
            yield with_term(state.likelihood, quieter, mechanism, start)


def add_term(state: SearchState) -> Iterator[Model]:
    """Propose each term that a mechanism suggests from the scans, such as for a leftover line."""
    for mechanism in available(state.model):
        for start in mechanism.starts(state):
            yield with_term(state.likelihood, state.model, mechanism, start)


def add_companion(state: SearchState) -> Iterator[Model]:
    """In a poor fit, propose a weaker term beside one of its kind, such as a second defect.

    Even if that model loses, it widens the errors as a rival.
    """
    for term in state.model.terms if state.is_poor else ():
        if term.mechanism in available(state.model):
            for start in term.mechanism.companions(term.values):
                yield with_term(state.likelihood, state.model, term.mechanism, start)


def add_faint_shift(state: SearchState) -> Iterator[Model]:
    """Beside a defect, propose each term that shifts the qubit in a few of the shots."""
    model = state.model
    if not (model.exchanges and state.observations.has_ramsey_sweep):
        return
    if faint := state.scanner.faint_shift(model, state.dispersion):
        lines = Line(0.0, 1 - faint.weight), faint
        for proposal in with_lines(state.likelihood, model, lines, available(model)):
            if _num_partners(proposal) == _num_partners(model):
                yield proposal


def add_scanned_term(state: SearchState) -> Iterator[Model]:
    """Propose each term that a scan of the residuals finds, such as a noise line.

    The scan is expensive, so among fits that differ only in their slow noise, only the best gets
    it. A fit with a defect gets none.
    """
    model = state.model
    is_outdone = any(
        differ_only_in_slow_noise(other.model, model)
        for other in takewhile(lambda other: other is not state.solution, state.ranked)
        if other.is_full
    )
    if not state.observations.has_coherence or model.exchanges or is_outdone:
        return
    for mechanism in available(model):
        for peak in scan_for_term(mechanism, model, state.scanner, state.dispersion):
            for start in mechanism.from_scan(*peak):
                yield with_term(state.likelihood, model, mechanism, start)


def mirror_term(state: SearchState) -> Iterator[Model]:
    """Propose the symmetric images of each term, such as a defect on the qubit's other side.

    No small step leads to an image. In a good fit, only those that start near its χ² are tried.
    """
    is_poor = state.solution.goodness.p_value < POOR_P_VALUE
    model = state.model
    mean_shift = sum(
        model.splitting(k) * state.observations.preparations[0][k - 1] for k in model.coupled
    )
    for term in model.terms:
        for image in term.mechanism.images(term.values, mean_shift):
            start = image._replace(frequency=state.frequency + (image.frequency or 0.0))
            proposal = with_term(state.likelihood, model.without(term), term.mechanism, start)
            if is_poor or _is_promising(state, proposal):
                yield proposal


def split_into_beats(state: SearchState) -> Iterator[Model]:
    """Propose two static beats in place of smooth slow noise that outweighs the white noise.

    The product of two cosines stays near a Gaussian well beyond the first zero of either. One beat
    alone then fits so badly that the search does not go on from it to a second.
    """
    model = state.model
    damping = model.main["dephasing"] + model.main["decay"] / 2
    for term in model.terms if state.observations.has_ramsey_sweep else ():
        if not term.lines and (term.variance or 0.0) ** 0.5 > damping and not model.exchanges:
            split = model.without(term)
            for share in _SHARES_OF_TWO_BEATS:
                shift = (share * (term.variance or 0.0)) ** 0.5
                split = next(with_beat(state.likelihood, split, -shift, shift), split)
            yield split


def replace_term(state: SearchState) -> Iterator[Model]:
    """Propose the model without each term, and with other mechanisms that would look like it."""
    for term in state.model.terms:
        if _is_unresolved(state.model, term):
            known = _shapes_of_unresolved_fits(state)
            others = _as_other_slow_noise(state, term)
            yield from (model for model in others if model.shape not in known)
        else:
            yield from _dropped(state, term)
        yield from _as_other_lines(state, term)


def _is_unresolved(model: Model, term: Term) -> bool:
    """Return whether a term's shift is too small to show as separate lines.

    Until the coherence reaches its first zero, one kind of slow noise looks much like another.
    """
    damping = model.main["dephasing"] + model.main["decay"] / 2 + term.forgetting_rate
    return term.variance is not None and term.variance**0.5 < 2 * np.pi + 2 * damping


def _shapes_of_unresolved_fits(state: SearchState) -> set[tuple]:
    """Return the shapes already fitted with these couplings and only unresolved slow noise.

    Such a model has one optimum, so another start would only find it again. The set is empty if the
    present fit has resolved lines.
    """

    def is_unresolved(model: Model) -> bool:
        return all(_is_unresolved(model, term) for term in model.terms if term.is_slow_noise)

    fits = (solution.model for solution in state.ranked if is_unresolved(state.model))
    return {m.shape for m in fits if is_unresolved(m) and differ_only_in_slow_noise(m, state.model)}


def _as_other_slow_noise(state: SearchState, term: Term) -> Iterator[Model]:
    """Yield the model without a term, and with other noise of the same variance and rate.

    The term's mean shift moves into the qubit's frequency.
    """
    mean = sum(line.frequency * line.weight for line in term.lines or ())
    rest = state.model.without(term).shifted(mean)
    yield rest
    rate = float(term.forgetting_rate)
    for mechanism in available(rest):
        if mechanism is not term.mechanism or not rate:
            for start in mechanism.from_variance(term.variance or 0.0, rate):
                yield with_term(state.likelihood, rest, mechanism, start)


def _dropped(state: SearchState, term: Term) -> Iterator[Model]:
    """Yield the model without a term, unless that is its only term and has two clear lines."""
    is_clear_pair = term.lines and min(line.weight for line in term.lines) >= _DISPENSABLE_WEIGHT
    if is_clear_pair and len(state.model.terms) == 1:
        return
    rest = state.model.without(term)
    yield rest if rest.exchanges else state.scanner.retuned(rest)


def _as_other_lines(state: SearchState, term: Term) -> Iterator[Model]:
    """Yield the model with a term's two lines made by another mechanism, if that is promising."""
    if not term.lines:
        return
    # A defect that the model already has may be a part of the same feature, so it is dropped too.
    rest = state.model.with_terms(t for t in state.model.terms if t is not term and not t.exchanges)
    others = [mechanism for mechanism in available(rest) if mechanism is not term.mechanism]
    for proposal in with_lines(state.likelihood, rest, term.lines, others):
        # A partner that gives two lines also makes the relaxation oscillate.
        is_possible = not proposal.exchanges or state.oscillation or state.relaxation_is_poor
        if is_possible and _is_promising(state, proposal):
            yield proposal


def _num_partners(model: Model) -> int:
    return sum(term.exchanges for term in model.terms)


def _is_promising(state: SearchState, start: Model) -> bool:
    """Return whether a start, before any fit, is near enough to the present fit's deviance."""
    bar = _PROMISING_FACTOR * state.solution.deviance + _PROMISING_EXCESS * state.dispersion
    return state.likelihood.deviance(start) < bar


_PEAKS_TRIED = 2
# The best of a scan's chance peaks gains about 10 in χ², and a term costs twice that.
_LEAST_GAIN = 16.0


def scan_for_term(
    mechanism: Mechanism, model: Model, scanner: Scanner, dispersion: float
) -> list[tuple[float, float]]:
    """Match a mechanism's templates to the residuals of all coherence cells, with pulses too.

    Args:
        mechanism: The mechanism to look for.
        model: The present fit.
        scanner: Holds the templates, in `Scanner.faint_terms`.
        dispersion: The factor by which the data's variance exceeds shot noise.

    Returns:
        Up to two significant peaks, each as its frequency and the multiple of the template that
        fits. It is empty for a mechanism that no scan finds.
    """
    observations = scanner.likelihood.observations
    cells = observations.coherence
    if mechanism not in scanner.faint_terms:
        return []
    grid, effects = scanner.faint_terms[mechanism]
    expected = Expectation(model, observations)
    signal = expected.ideal.real * model.readout()[1]
    weights = cells.information(expected.coherence) * signal / dispersion
    count = observations.prepared.shape[1]
    overlaps = np.bincount(cells.idle, weights * (cells.mean - expected.coherence), count)
    powers = np.bincount(cells.idle, weights * signal, count)
    # The fit has taken up whatever looks like a smooth decay.
    times = np.concatenate([idles.time for idles in observations.idles])
    smooth = np.vander(times, 2) * np.sqrt(powers)[:, None]
    taken_up = effects @ (np.linalg.qr(smooth)[0] * np.sqrt(powers)[:, None])
    norms = (effects**2 @ powers - (taken_up**2).sum(axis=1)).clip(1e-30)
    sizes = (effects @ overlaps / norms).clip(0)
    gains = sizes**2 * norms - distance_cost(grid)
    found = (k for k in peaks(gains, _PEAKS_TRIED) if gains[k] > _LEAST_GAIN)
    return [(float(grid[k]), float(sizes[k])) for k in found]
