"""The tests of a fit against the counts, which the decisions rest on beside the ranking."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.fitted_rises import (
    Rise,
    TermRise,
    coherence_rise,
    model_rise,
    term_rise,
)
from qiskit_nonmarkov.inference.witnesses.lone_points import lone_delay
from qiskit_nonmarkov.inference.witnesses.longitudinal import Longitudinal, longitudinal_memory
from qiskit_nonmarkov.inference.witnesses.signal import has_signal


@dataclass(frozen=True)
class Evidence:
    """The witnesses of one fit.

    Attributes:
        num_verdicts: How many qubits are judged at once.
        rises: The revival of the main qubit's coherence, by spectator preparation.
        model_rises: The height of the model's own revival, by spectator preparation.
        term_rises: The revival that each term would cause alone, by its place in the model.
        lone_delays: By its place, the one delay that a term without a system rests on.
        relaxations: The goodness of each measured relaxation, by position.
    """

    num_verdicts: int
    has_signal: bool
    rises: list[Rise]
    model_rises: list[float]
    term_rises: dict[int, TermRise]
    lone_delays: dict[int, float]
    longitudinal: Longitudinal
    relaxations: dict[int, Goodness]

    @classmethod
    def of(cls, fit: Fit, rng: np.random.Generator) -> Self:
        """Run the tests."""
        num_verdicts = fit.context.num_verdicts
        is_alive = has_signal(fit)
        preparations = fit.observations.preparations
        measured = filter(fit.observations.relaxation_is_measured, range(len(fit.qubits)))
        lone = {
            place: lone_delay(fit, term)
            for place, term in enumerate(fit.model.terms)
            if term.mechanism.source and term.system is None
        }
        return cls(
            num_verdicts=num_verdicts,
            has_signal=is_alive,
            rises=[coherence_rise(fit, prepared) for prepared in preparations],
            model_rises=[model_rise(fit, prepared) for prepared in preparations],
            term_rises={
                place: term_rise(fit, term)
                for place, term in enumerate(fit.model.terms)
                if term.mechanism.source and not term.exchanges
            },
            lone_delays={place: delay for place, delay in lone.items() if delay is not None},
            longitudinal=longitudinal_memory(fit, rng, num_verdicts, has_signal=is_alive),
            relaxations={position: fit.population_goodness(position) for position in measured},
        )
