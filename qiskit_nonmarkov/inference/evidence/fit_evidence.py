"""The tests of one fit against its counts. The decisions rest on these and on the ranking."""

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
    """The outcomes of all tests of one fit.

    Attributes:
        num_verdicts: How many qubits are judged at once. The p-values of revivals are not yet
            multiplied by it.
        rises: The test for a revival of the main qubit's coherence, for each spectator preparation.
        model_rises: The height of the fitted curve's largest rise, for each spectator preparation.
        term_rises: By place in the model, the test of the revival that a term would cause alone. It
            covers the terms that can revive the qubit and exchange no energy with it.
        lone_delays: By place in the model, the delay in seconds that is the only evidence of a
            term. Only terms with no two-state system behind them are checked, such as a noise line.
        longitudinal: The tests of the main qubit's relaxation.
    """

    num_verdicts: int
    rises: list[Rise]
    model_rises: list[float]
    term_rises: dict[int, TermRise]
    lone_delays: dict[int, float]
    longitudinal: Longitudinal

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self:
        """Run all tests on a fit. `rng` draws the error band of the kernel k₁, if there is one."""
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


# A signal at one or two delays cannot fix a frequency. So the fit must beat a flat line by this χ²
# without its two strongest delays.
_MIN_SIGNAL_CHISQ = 50.0


def has_signal(fit: Fit) -> bool:
    """Return whether the fit of the coherence beats a flat line.

    If the data hold no coherence, the fit of the relaxation is tested instead.
    """
    if not fit.observations.has_coherence:
        return shows_relaxation(fit)
    return _beats_a_flat_line(fit.observations.coherence, fit.expected.coherence, fit.goodness)


def shows_relaxation(fit: Fit) -> bool:
    """Return whether the fit of the readings in Z beats a flat line."""
    cells = fit.observations.population
    misfit = fit.misfits.get(RELAXATION)
    return misfit is not None and _beats_a_flat_line(
        cells, fit.expected.population, misfit.goodness
    )


def _beats_a_flat_line(cells: Cells, expected: np.ndarray, goodness: Goodness) -> bool:
    """Return whether `expected` fits the cells clearly better than their mean does.

    The two delays that gain most do not count, and a misfit raises the bar by its dispersion.
    """
    flat = np.average(cells.mean, weights=cells.shots)
    gains = (cells.mean - flat) ** 2 - (cells.mean - expected) ** 2
    by_delay = np.sort(np.bincount(cells.distinct_times[1], cells.shots * gains))
    return bool(by_delay[:-2].sum() >= _MIN_SIGNAL_CHISQ * goodness.dispersion)


# A term can be tuned to fit any one delay, so the other delays must confirm it by this χ² (4σ).
_CONFIRMED_FROM = 16.0


def lone_delay(fit: Fit, term: Term) -> float | None:
    """Return the delay in seconds that is the only evidence of a term, or None.

    A single point may be faulty, and so proves nothing. The model is fitted again without the term,
    and the χ² that the term gains is summed by delay. A delay is alone if it gains at least
    `_CONFIRMED_FROM`, and all others together gain less.
    """
    cells = fit.observations.cells
    without = Problem(fit.likelihood, fit.model.without(term)).screen().model
    worse, better = (cells.residuals(predict(m, fit.observations))[0] for m in (without, fit.model))
    times, index = cells.distinct_times
    gains = np.bincount(index, worse**2 - better**2) / fit.goodness.dispersion
    if gains.sum() - gains.max() >= _CONFIRMED_FROM or gains.max() < _CONFIRMED_FROM:
        return None
    return float(times[gains.argmax()] * fit.duration)
