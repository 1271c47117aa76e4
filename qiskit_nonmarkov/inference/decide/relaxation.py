"""Each qubit's relaxation rate, and the main qubit's T1."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.rules import first_reasons, imprecise, upward_error
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.longitudinal import REJECTION_LEVEL, Longitudinal
from qiskit_nonmarkov.noise.estimate import VERDICT_LEVEL, Judged
from qiskit_nonmarkov.reasons import Reasons, Why, because, when

# A rate near zero is a finding if its error is below this, in units of the sweep.
NEGLIGIBLE_RATE = 0.1
# In 1/s. It keeps the time of a qubit that does not decay finite.
_SLOWEST_RATE = 1e-3


@dataclass(frozen=True)
class RelaxationFacts:
    """A relaxation that was measured in Z. The rate is in units of the sweep.

    Attributes:
        shape_doubts: Why the model does not describe it, by the test of one exponential.
        fit_doubts: The doubts of the whole fit, if they reach this rate.
    """

    rate: float
    error: float
    readout_doubts: Reasons
    goodness: Goodness
    shape_doubts: Reasons
    fit_doubts: Reasons


def unreadable(facts: RelaxationFacts) -> Reasons:
    """A rate is in doubt if its qubit's readout does not tell 0 from 1."""
    return facts.readout_doubts


def misshapen(facts: RelaxationFacts) -> Reasons:
    """Its readings do not follow the model."""
    misfit = when(facts.goodness.gross_misfit, Why.RELAXATION_MISFIT, chisq=facts.goodness.chisq)
    return misfit or facts.shape_doubts


def vague(facts: RelaxationFacts) -> Reasons:
    """Its error is large."""
    return imprecise(facts.rate, facts.error, NEGLIGIBLE_RATE)


def pulled_by_the_coherence(facts: RelaxationFacts) -> Reasons:
    """The rest of the fit is in doubt, and bears on it."""
    return facts.fit_doubts


RELAXATION_RULES = (unreadable, misshapen, vague, pulled_by_the_coherence)


def relaxation_doubts(fit: Fit, longitudinal: Longitudinal) -> Reasons:
    """Why neither one exponential nor the model describes the main qubit's relaxation, if so."""
    if longitudinal.goodness is None:
        return ()
    if partner := partner_of(fit.model):
        goodness = longitudinal.goodness
        return when(goodness.misfit, Why.EXCHANGE_MISFIT, mechanism=partner, chisq=goodness.chisq)
    is_rejected = longitudinal.trusted_p_value < REJECTION_LEVEL
    is_left_bent = longitudinal.bend_p_value < REJECTION_LEVEL or longitudinal.goodness.gross_misfit
    return when(is_rejected and is_left_bent, Why.RELAXATION_UNEXPLAINED)


def exponential_test(longitudinal: Longitudinal, quality: FitQuality) -> Judged | None:
    """The p-value of one exponential, if it could be tested."""
    if longitudinal.p_value is None:
        return None
    doubts = () if longitudinal.goodness else quality.dead
    notes = when(longitudinal.p_value < VERDICT_LEVEL, Why.RELAXATION_REJECTED)
    return Judged(longitudinal.p_value, None, doubts, notes, longitudinal.chisq)


def measured_rate(
    fit: Fit, quality: FitQuality, position: int, goodness: Goodness, shape_doubts: Reasons = ()
) -> Judged:
    """γ↓ of a qubit that was read in Z."""
    value, error = fit.estimate(lambda model: model[position, "decay"])
    error *= scatter_factor(fit, goodness)
    readout = fit.likelihood.readouts[position]
    partner = partner_of(fit.model) if position == 0 else None
    # The coherence cells also pull on this rate, and on the readout if it is not calibrated.
    is_pulled = readout.origin == "none" or (fit.goodness.misfit and (position or partner))
    facts = RelaxationFacts(
        rate=value * fit.duration,
        error=error * fit.duration,
        readout_doubts=readout.doubts,
        goodness=goodness,
        shape_doubts=shape_doubts,
        fit_doubts=quality.doubts if is_pulled else (),
    )
    notes = when(partner, Why.EXCHANGE_EXCLUDED, mechanism=partner)
    notes += when(position == 0 and fit.model.bends_relaxation, Why.MEAN_RATE)
    doubts = quality.imposed + first_reasons(RELAXATION_RULES, facts)
    return Judged(value, error, doubts, notes, goodness.chisq)


def scatter_factor(fit: Fit, relaxation: Goodness) -> float:
    """What widens the errors of a relaxation that scatters more than the rest of the fit."""
    return float(np.sqrt(max(relaxation.dispersion / fit.goodness.dispersion, 1)))


def inferred_rate(fit: Fit, position: int, coupling: Judged) -> Judged:
    """γ↓ of a spectator, from how its line in the main qubit's coherence empties."""
    value, error = fit.estimate(lambda model: model[position, "decay"])
    doubts = coupling.doubts or imprecise(value, error, NEGLIGIBLE_RATE / fit.duration)
    is_given = fit.qubits[position] in fit.context.known_t1
    note = because(Why.RELAXATION_INFERRED_AND_GIVEN if is_given else Why.RELAXATION_INFERRED)
    return Judged(value, error, doubts, note, coupling.chisq)


def unmeasured_rate(quality: FitQuality) -> Judged:
    """γ↓ of a qubit of which the data tell nothing."""
    return Judged(np.nan, np.nan, because(Why.RELAXATION_UNMEASURED), chisq=quality.chisq)


def as_time(rate: Judged) -> Judged:
    """The inverse of a rate. One that may be zero gives only a lower limit, which is no value."""
    value = max(rate.value, _SLOWEST_RATE)
    error = rate.error or 0.0
    spread = upward_error(1 / value, error / value**2)
    return replace(
        rate, value=1 / value, error=spread, doubts=rate.doubts or imprecise(value, error)
    )


def partner_of(model: Model) -> str | None:
    """The name of the mechanism that exchanges energy with the qubit, if one does."""
    return next((term.mechanism.name for term in model.terms if term.exchanges), None)
