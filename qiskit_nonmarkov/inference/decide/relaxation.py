"""Each qubit's relaxation rate, and the test of one exponential."""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.evidence.longitudinal import Longitudinal
from qiskit_nonmarkov.inference.model.decay_times import upward_error
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.quality.judge import Judge
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.estimate import VERDICT_LEVEL, Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.result_table import NOTHING, Basis

# In 1/s. It keeps the time of a qubit that does not decay finite.
_SLOWEST_RATE = 1e-3


def exchange_misfit(fit: Fit, longitudinal: Longitudinal) -> Reasons:
    """Why the model's exchange of energy is not established: the relaxation does not follow it."""
    partner = partner_of(fit.model)
    goodness = longitudinal.goodness
    if not (partner and goodness):
        return ()
    return when(goodness.misfit, Why.EXCHANGE_MISFIT, mechanism=partner, chisq=goodness.chisq)


def exponential_test(longitudinal: Longitudinal, quality: FitQuality) -> Judged | None:
    """The p-value of one exponential, if it could be tested."""
    if longitudinal.p_value is None:
        return None
    is_rejected = longitudinal.p_value < VERDICT_LEVEL
    judged = quality.judge(
        "longitudinal_p_value",
        longitudinal.p_value,
        also_on=Basis.MEMORY if is_rejected and quality.refitted_times else NOTHING,
        objections=() if longitudinal.goodness else quality.dead,
        notes=when(is_rejected, Why.RELAXATION_REJECTED),
    )
    return replace(judged, chisq=longitudinal.chisq)


def main_rate(fit: Fit, quality: FitQuality, unsure_exchange: Reasons) -> Judged:
    """γ↓ of the main qubit, which was read in Z, as a mean over the shots."""
    partner = partner_of(fit.model)
    judged = quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model.environment().mean_decay),
        # How the loss is divided between the qubit and a partner depends on the whole model.
        also_on=Basis.MECHANISMS if partner else NOTHING,
        objections=unsure_exchange,
        notes=when(partner, Why.EXCHANGE_EXCLUDED, mechanism=partner)
        + when(fit.model.bends_relaxation, Why.MEAN_RATE),
    )
    return replace(judged, chisq=fit.misfits[0].goodness.chisq)


def spectator_rate(fit: Fit, quality: FitQuality, position: int) -> Judged:
    """γ↓ of a spectator that was read in Z."""
    goodness = fit.misfits[position].goodness
    misfit = when(goodness.gross_misfit, Why.RELAXATION_MISFIT, chisq=goodness.chisq)
    judged = quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model[position, "decay"]),
        objections=fit.likelihood.readouts[position].doubts or misfit,
    )
    return replace(judged, chisq=goodness.chisq)


def inferred_rate(fit: Fit, quality: FitQuality, position: int, coupling: Judged) -> Judged:
    """γ↓ of a spectator, from how its line in the main qubit's coherence empties."""
    is_given = fit.qubits[position] in fit.context.known_t1
    return quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model[position, "decay"]),
        objections=coupling.doubts,
        notes=because(Why.RELAXATION_INFERRED_AND_GIVEN if is_given else Why.RELAXATION_INFERRED),
    )


def unmeasured_rate(quality: FitQuality) -> Judged:
    """γ↓ of a qubit of which the data tell nothing."""
    return Judged(np.nan, np.nan, because(Why.RELAXATION_UNMEASURED), chisq=quality.judge.chisq)


def as_time(rate: Judged) -> Judged:
    """T1 as the inverse of a rate that has been judged.

    A rate that may be zero is a good one, but gives only a lower limit of T1, which is no value.
    """
    value = max(rate.value, _SLOWEST_RATE)
    error = upward_error(1 / value, (rate.error or 0.0) / value**2)
    time = Judge()("relaxation_time", 1 / value, error, objections=rate.doubts, notes=rate.notes)
    return replace(time, chisq=rate.chisq)


def partner_of(model: Model) -> str | None:
    """The name of the mechanism that exchanges energy with the qubit, if one does."""
    return next((term.mechanism.name for term in model.terms if term.exchanges), None)
