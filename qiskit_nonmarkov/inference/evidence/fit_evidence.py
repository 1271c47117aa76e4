"""The tests of a fit against the counts, which the decisions rest on beside the ranking."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.evidence.fitted_rises import (
    Rise,
    TermRise,
    coherence_rise,
    model_rise,
    term_rise,
)
from qiskit_nonmarkov.inference.evidence.longitudinal import Longitudinal, longitudinal_memory
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.misfit import RELAXATION
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.numerics.binomial import Cells, Goodness
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.mechanisms.base import Term


@dataclass(frozen=True)
class Evidence:
    """The witnesses of one fit.

    Attributes:
        num_verdicts: How many qubits are judged at once.
        rises: The revival of the main qubit's coherence, by spectator preparation.
        model_rises: The height of the model's own revival, by spectator preparation.
        term_rises: The revival that each term would cause alone, by its place in the model.
        lone_delays: By its place, the one delay that a term without a system rests on.
    """

    num_verdicts: int
    rises: list[Rise]
    model_rises: list[float]
    term_rises: dict[int, TermRise]
    lone_delays: dict[int, float]
    longitudinal: Longitudinal

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self:
        """Run the tests."""
        num_verdicts = fit.context.num_verdicts
        is_alive = has_signal(fit)
        preparations = fit.observations.preparations
        lone = {
            place: lone_delay(fit, term)
            for place, term in enumerate(fit.model.terms)
            if term.mechanism.source and term.system is None
        }
        return cls(
            num_verdicts=num_verdicts,
            rises=[coherence_rise(fit, prepared) for prepared in preparations],
            model_rises=[model_rise(fit, prepared) for prepared in preparations],
            term_rises={
                place: term_rise(fit, term)
                for place, term in enumerate(fit.model.terms)
                if term.mechanism.source and not term.exchanges
            },
            lone_delays={place: delay for place, delay in lone.items() if delay is not None},
            longitudinal=longitudinal_memory(fit, rng, num_verdicts, has_signal=is_alive),
        )


# The χ² that the signal must be worth beyond its two strongest delays, to fix any frequency.
_MIN_SIGNAL_CHISQ = 50.0


def has_signal(fit: Fit) -> bool:
    """Whether the fit beats a flat line: in the coherence, or else in the relaxation."""
    if not fit.observations.has_coherence:
        return shows_relaxation(fit)
    return _beats_a_flat_line(fit.observations.coherence, fit.expected.coherence, fit.goodness)


def shows_relaxation(fit: Fit) -> bool:
    """Whether the fit of the readings in Z beats a flat line."""
    cells = fit.observations.population
    misfit = fit.misfits.get(RELAXATION)
    return misfit is not None and _beats_a_flat_line(
        cells, fit.expected.population, misfit.goodness
    )


def _beats_a_flat_line(cells: Cells, expected: np.ndarray, goodness: Goodness) -> bool:
    flat = np.average(cells.mean, weights=cells.shots)
    gains = (cells.mean - flat) ** 2 - (cells.mean - expected) ** 2
    by_delay = np.sort(np.bincount(cells.distinct_times[1], cells.shots * gains))
    return bool(by_delay[:-2].sum() >= _MIN_SIGNAL_CHISQ * goodness.dispersion)


# Once one delay has fixed a term, the others must confirm it by this much χ²: 4σ.
_CONFIRMED_FROM = 16.0


def lone_delay(fit: Fit, term: Term) -> float | None:
    """The one delay, in seconds, on which a term rests; or None if others show it too."""
    cells = fit.observations.cells
    without = Problem(fit.likelihood, fit.model.without(term)).screen().model
    worse, better = (cells.residuals(predict(m, fit.observations))[0] for m in (without, fit.model))
    times, index = cells.distinct_times
    gains = np.bincount(index, worse**2 - better**2) / fit.goodness.dispersion
    if gains.sum() - gains.max() >= _CONFIRMED_FROM or gains.max() < _CONFIRMED_FROM:
        return None
    return float(times[gains.argmax()] * fit.duration)
