"""The small changes to a model from which the moves are made."""

from collections.abc import Iterator, Mapping

from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import DEPHASING, FREQUENCY
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import Line, Start

# A dephasing rate from which a fit reaches both much faster and much slower ones.
_MIDDLING_DEPHASING = 0.7


def available(model: Model) -> list[Mechanism]:
    """The mechanisms of which the model may have one more term."""
    used = [term.mechanism for term in model.terms]
    return [m for m in MECHANISMS.values() if used.count(m) < m.limit]


def with_term(likelihood: Likelihood, model: Model, mechanism: Mechanism, start: Start) -> Model:
    """The model with one more term, and with what that implies for its frequencies."""
    model = model.updated({(k, "splitting"): shift for k, shift in start.shifts.items()})
    if start.frequency is not None:
        model = model.shifted(start.frequency - model[FREQUENCY])
    return model.with_terms([*model.terms, likelihood.term(mechanism, start.values)])


def with_lines(
    likelihood: Likelihood, model: Model, lines: tuple[Line, Line], mechanisms: list[Mechanism]
) -> Iterator[Model]:
    """The model with each term that gives two lines, relative to the qubit's frequency."""
    for mechanism in mechanisms:
        for start in mechanism.from_lines(*lines):
            frequency = model.main["frequency"] + (start.frequency or 0.0)
            yield with_term(likelihood, model, mechanism, start._replace(frequency=frequency))


def with_beat(likelihood: Likelihood, model: Model, lower: float, upper: float) -> Iterator[Model]:
    """The model with each term that gives two equal lines, and exchanges no energy for it."""
    lines = Line(lower, 0.5), Line(upper, 0.5)
    exchanging = sum(term.exchanges for term in model.terms)
    for proposal in with_lines(likelihood, model, lines, available(model)):
        if sum(term.exchanges for term in proposal.terms) == exchanging:
            yield proposal


def recoupled(model: Model, splittings: Mapping[int, float | None]) -> Model:
    """Change spectators' splittings, or drop them with None, while the centre ω₀ stays."""
    shift = sum(model.splitting(k) - (new or 0.0) for k, new in splittings.items()) / 2
    changes = {(k, "splitting"): new for k, new in splittings.items()}
    return model.updated(changes).shifted(shift)


def bare(likelihood: Likelihood, model: Model) -> Model:
    """The model's frequencies, with no terms and with everything else at its prior."""
    kept = [FREQUENCY, *((k, "splitting") for k in model.coupled)]
    kept += [(k, "decay") for k in likelihood.spectators.positions]
    changes = {key: model[key] for key in kept} | {DEPHASING: _MIDDLING_DEPHASING}
    return likelihood.base.updated(changes)
