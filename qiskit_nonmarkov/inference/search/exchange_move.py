"""The move that adds a partner with which the qubit exchanges energy, such as a defect.

A fit of the whole model with an exchange is dear, and has many optima. The main qubit's excited
population P(t) shows the partner's coupling and lifetime, and the size of its detuning. Without
spectators that curve is cheap. So every start is first fitted to P(t) alone.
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
# Of the starts that were not fitted to P(t), so many get a fit of the whole model.
_UNFITTED_STARTS = 2


class _Relaxation(NamedTuple):
    """A lone qubit with one partner, and the χ² and the p-value of its fit to P(t)."""

    model: Model
    chisq: float
    p_value: float


def add_exchange(state: SearchState) -> Iterator[Model]:
    """The most promising partners, if the relaxation calls for one."""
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
    proposals = [with_term(likelihood, model, *start) for start in starts]
    return sorted(proposals, key=likelihood.deviance)[:_UNFITTED_STARTS]


def _optima_of_relaxation(
    likelihood: Likelihood, decay: float, terms: Iterable[Term]
) -> list[_Relaxation]:
    """The distinct good fits to P(t), best first. Each starts from the rate `decay` and a term."""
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
    """Fit offset + contrast·P(t) to the readings in Z. The two linear terms are projected out."""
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
    """The model with the rate and the partner of `relaxation`, above and below the qubit.

    The partner replaces whatever bent the relaxation. It pushes the qubit's line away, so the bare
    frequency is moved to keep that line in its place.
    """
    (term,) = relaxation.terms
    parameters = term.mechanism.parameters
    model = model.updated({_DECAY: relaxation[_DECAY]})
    model = model.with_terms(other for other in model.terms if not other.bends_relaxation)
    for sign in (1, -1):
        values = {n: sign * x if parameters[n].is_odd else x for n, x in term.values.items()}
        push = term.mechanism.spectrum(values)[""].frequency
        yield with_term(likelihood, model, term.mechanism, Start(values, model[FREQUENCY] - push))
