"""The rows of the mechanisms in a model, each with what the data leave open about it."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.decide import couplings
from qiskit_nonmarkov.inference.decide.rates import IMPRECISE, MAX_RELATIVE_ERROR, main_row
from qiskit_nonmarkov.inference.model.likelihood import num_parameters
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.search import MARGIN
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.two_state import Value


def term_rows(fit: Fit, is_established: Callable[[Term], bool]) -> list[Estimate]:
    """Every term's results. The terms of one kind come strongest first."""
    rows: list[Estimate] = []
    seen = set()
    for place, term in enumerate(fit.model.terms if not fit.dead else ()):
        doubt, note = _standing(fit, place, is_established)
        own = term.mechanism.results(fit.model.in_seconds(fit.duration).terms[place].values)
        for name, result in own.items():
            if result.principal and term.mechanism in seen:
                continue
            value, error = fit.estimate(
                _quantity(fit, place, name), across_models=not fit.ambiguity
            )
            is_vague = result.unit == "s" and error > MAX_RELATIVE_ERROR * value
            is_vague |= result.unit == "1/s" and error > max(
                MAX_RELATIVE_ERROR * value, 1 / fit.duration
            )
            if result.unit == "s":
                error /= max(1 - error / value, 0.5)
            own_doubt = doubt or (IMPRECISE if is_vague else None)
            row = main_row(fit, name, value, error, result.unit, own_doubt, note)
            rows.append(replace(row, extra={"mechanism": term.mechanism.name}))
        seen |= {term.mechanism} if any(result.principal for result in own.values()) else set()
    return rows


def _quantity(fit: Fit, place: int, name: str) -> Callable[[Model], Value]:
    """One result of a term, in any model. A model without it agrees, for that is a doubt."""
    term = fit.model.in_seconds(fit.duration).terms[place]
    own = term.mechanism.results(term.values)[name]

    def quantity(model: Model) -> Value:
        is_batch = np.ndim(model.main["frequency"]) > 0
        match = model.terms[place] if is_batch else _counterpart(term, model)
        return match.mechanism.results(match.values).get(name, own).value if match else own.value

    return quantity


def _counterpart(term: Term, model: Model) -> Term | None:
    """The model's term of the same kind whose frequencies are nearest."""
    alike = [other for other in model.terms if other.mechanism is term.mechanism]
    return min(alike, key=lambda other: _distance(term, other), default=None)


def _distance(term: Term, other: Term) -> float:
    names = (
        name for name, parameter in term.mechanism.parameters.items() if parameter.is_frequency
    )
    return max((abs(term.values[name] - other.values[name]) for name in names), default=0.0)


def _standing(
    fit: Fit, place: int, is_established: Callable[[Term], bool]
) -> tuple[str | None, str | None]:
    """The doubt about a term, and a note."""
    term = fit.model.terms[place]
    if fit.ambiguity:
        return fit.ambiguity, None
    counterparts = [_counterpart(term, rival.model) for rival in fit.rivals(MARGIN)]
    if term.mechanism.source is None:
        # Costs decide which noise is reported, but only the data may decide what kind it is.
        bar = fit.solution.deviance + MARGIN * fit.search.dispersion
        num_beats = len(couplings.hidden_splittings(fit.model))
        # For each rival without this term: whether it has a pair of lines in its place.
        alike = [
            fit.search.sources(rival) - fit.search.sources(fit.solution)
            or len(couplings.hidden_splittings(rival.model)) > num_beats
            for rival in fit.rivals(np.inf)
            if rival.deviance < bar
            and not _counterpart(term, rival.model)
            and num_parameters(rival.model) <= num_parameters(fit.model)
        ]
        is_needed = all(
            len(rival.model.terms) >= len(fit.model.terms) for rival in fit.rivals(MARGIN)
        )
        if not is_needed or any(alike) or (alike and len(term.values) > 1):
            return "other noise, or none, fits about as well", None
        return None, "other slow noise of the same width fits about as well" if alike else None
    alone = fit.model.with_terms([term])
    if any(couplings.may_be_coupling(fit, value) for value in couplings.hidden_splittings(alone)):
        return "the role is undecided: this frequency may be a spectator's coupling", None
    if not is_established(term):
        return "other noise, or none, fits about as well", None
    part = len(fit.qubits) + place
    errors = [
        fit.error((part, name)) for name, p in term.mechanism.parameters.items() if p.is_frequency
    ]
    tolerance = max(
        couplings.MAX_PHASE_ERROR, 0.1 * _distance(term, Term(term.mechanism, type(term.values)()))
    )
    spread = (_distance(term, other) if other else np.inf for other in counterparts)
    if max([*errors, *spread]) > tolerance:
        return "other values fit about as well", None
    if fit.search.spectrum.aliased:
        return (
            None,
            f"evenly spaced delays: assumes splittings under {couplings.nyquist_khz(fit):.0f} kHz",
        )
    return None, None
