"""The move that adds a defect, a two-level system (TLS) that exchanges energy with the qubit.

The code calls any such system a partner. A fit of the whole model with one is expensive, and has
many optima. But the main qubit's excited population P(t) already shows the partner's coupling, its
lifetime and the size of its detuning, and without spectators that curve is cheap. So every start is
first fitted to P(t) alone, and the Ramsey sweep then chooses among the optima.
"""

from collections.abc import Iterable, Iterator
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import FREQUENCY, Model
from qiskit_nonmarkov.inference.numerics import screening
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation
from qiskit_nonmarkov.inference.search.ranking import is_near
from qiskit_nonmarkov.inference.search.state import (
    POOR_P_VALUE,
    RESOLVED,
    SearchState,
    available,
    bare,
    with_term,
)
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Start

_DECAY = (0, "decay")
# A fit to P(t) that stays this far behind the best in χ² is given up.
_HOPELESS_FROM = 20.0
# Where P(t) is no guide, this many of the raw starts get a fit of the whole model.
_UNFITTED_STARTS = 2


class _Relaxation(NamedTuple):
    """A lone qubit with one partner, and the χ² and the p-value of its fit to P(t)."""

    model: Model
    chisq: float
    p_value: float


def add_exchange(state: SearchState) -> Iterator[Model]:
    """Propose the most promising defects, if no smooth decay fits the relaxation.

    A second defect is not fitted to P(t) first, since that fit has room for only one.
    """
    if not state.calls_for_an_exchange:
        return
    model, likelihood = state.model, state.likelihood
    clues = state.without_quick_loss
    starts = [(m, start) for m in available(model) for start in m.partners(clues)]
    if not starts:
        return
    if model.exchanges:
        yield from _best_unfitted(likelihood, model, starts)
        return
    terms = (likelihood.term(mechanism, start.values) for mechanism, start in starts)
    optima = _optima_of_relaxation(likelihood, clues.model[_DECAY], terms)
    # Two resolved lines may be a real beat, or may only have stood in for the exchange.
    has_lines = max(model.hidden_splittings, default=0.0) > 2 * RESOLVED
    bases = [model, bare(likelihood, clues.model)] if has_lines else [model]
    for base in bases:
        # The few delays of a T1 sweep can fit several partners. The Ramsey sweep then chooses.
        sides = (_on_either_side(likelihood, base, optimum.model) for optimum in optima)
        yield min(chain.from_iterable(sides), key=likelihood.deviance)
        # P(t) alone misleads where a spectator shifts the qubit far. And if two lines were the
        # exchange's, the starts that were read off those lines are better than P(t)'s.
        if optima[0].p_value < POOR_P_VALUE or base is not model:
            yield from _best_unfitted(likelihood, base, starts)


def _best_unfitted(
    likelihood: Likelihood, model: Model, starts: list[tuple[Mechanism, Start]]
) -> list[Model]:
    """Return the model with each of the few starts whose deviance is lowest before any fit."""
    proposals = [with_term(likelihood, model, *start) for start in starts]
    return sorted(proposals, key=likelihood.deviance)[:_UNFITTED_STARTS]


def _optima_of_relaxation(
    likelihood: Likelihood, decay: float, terms: Iterable[Term]
) -> list[_Relaxation]:
    """Fit P(t) from each of `terms` with the relaxation rate `decay`.

    Returns:
        The distinct optima that are not far behind the best, best first.
    """
    fits: list[_Relaxation] = []
    for term in terms:
        start = Model.ideal(1).updated({_DECAY: decay}).with_terms([term])
        least = min((fit.chisq for fit in fits), default=np.inf)
        fits.append(_fitted_to_relaxation(likelihood, start, least + _HOPELESS_FROM))
    optima: list[_Relaxation] = []
    for fit in sorted(fits, key=lambda fit: fit.chisq):
        is_new = not any(is_near(fit.model, other.model, RESOLVED) for other in optima)
        if not optima or (is_new and fit.chisq < optima[0].chisq + _HOPELESS_FROM):
            optima.append(fit)
    return optima


def _fitted_to_relaxation(
    likelihood: Likelihood, start: Model, give_up_above: float
) -> _Relaxation:
    """Fit offset + contrast·P(t) to the main qubit's readings in Z.

    The offset and the contrast enter linearly, and are solved for at each step.

    Args:
        likelihood: Holds the readings and the bounds.
        start: A lone qubit with one partner.
        give_up_above: The χ² above which the fit may be abandoned.
    """
    cells = likelihood.observations.population
    cells = cells.select((cells.position == 0) & ~cells.is_pulsed)
    times, index = cells.distinct_times
    roots = cells.variance**-0.5
    keys = [_DECAY, *((1, name) for name in start.terms[0].values)]

    def model_at(values: np.ndarray) -> Model:
        return start.updated(zip(keys, values.tolist(), strict=True))

    def evaluate(values: np.ndarray) -> Evaluation:
        batch, steps = model_at(values).stepped(keys)
        curves = batch.environment().excited(times)[:, index] * cells.excited * roots
        design = np.column_stack([roots, curves[0]])
        inverse = np.linalg.pinv(np.nan_to_num(design))
        linear = inverse @ (roots * cells.mean)
        slopes = linear[1] * (curves[1:] - curves[0]).T / steps
        return design @ linear - roots * cells.mean, slopes - design @ (inverse @ slopes)

    first = np.array([start[key] for key in keys])
    box = likelihood.bounds(start, keys)
    values, chisq = screening.screen(evaluate, first, *box, give_up_above, give_up_above)
    freedom = max(len(cells) - len(keys) - 2, 1)
    return _Relaxation(model_at(values), chisq, float(chdtrc(freedom, chisq)))


def _on_either_side(likelihood: Likelihood, model: Model, relaxation: Model) -> Iterator[Model]:
    """Yield `model` with the rate and the partner of `relaxation`, at both signs of the detuning.

    P(t) does not show that sign. The partner replaces any term that bent the relaxation. It repels
    the qubit's line, so the bare frequency is moved to keep that line where it was fitted.
    """
    (term,) = relaxation.terms
    parameters = term.mechanism.parameters
    model = model.updated({_DECAY: relaxation[_DECAY]})
    model = model.with_terms(other for other in model.terms if not other.bends_relaxation)
    for sign in (1, -1):
        values = {n: sign * x if parameters[n].is_odd else x for n, x in term.values.items()}
        push = term.mechanism.spectrum(values)[""].frequency
        yield with_term(likelihood, model, term.mechanism, Start(values, model[FREQUENCY] - push))
