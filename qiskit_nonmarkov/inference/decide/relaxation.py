"""Each qubit's relaxation rate γ↓ in 1/s, and the test that the relaxation is one exponential."""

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

# A floor on the rate, in 1/s, which keeps T1 finite for a qubit that does not decay.
_SLOWEST_RATE = 1e-3


def exchange_misfit(fit: Fit, longitudinal: Longitudinal) -> Reasons:
    """Return a doubt if the model has a TLS and yet misfits the relaxation.

    A TLS is named only if it accounts for the relaxation, where its exchange of energy must show.
    """
    partner = partner_of(fit.model)
    goodness = longitudinal.goodness
    if not (partner and goodness):
        return ()
    return when(goodness.misfit, Why.EXCHANGE_MISFIT, mechanism=partner, chisq=goodness.chisq)


def exponential_test(longitudinal: Longitudinal, quality: FitQuality) -> Judged | None:
    """Return the judged ``longitudinal_p_value``, or None if it could not be tested.

    A small value rejects k₁ = 0 (equation 42 of the paper). A nonlinear signal could cause that
    too, so a rejection is bad if the decay times had to be refitted for such a signal.
    """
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
    """Return γ↓ of the main qubit from its readings in Z.

    It is the mean over the shots if the rate varies, and excludes what a TLS takes.
    `unsure_exchange` is the result of `exchange_misfit`, and makes the rate bad.
    """
    partner = partner_of(fit.model)
    judged = quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model.environment().mean_decay),
        # How the loss is divided between the qubit and a TLS depends on the whole model.
        also_on=Basis.MECHANISMS if partner else NOTHING,
        objections=unsure_exchange,
        notes=when(partner, Why.EXCHANGE_EXCLUDED, mechanism=partner)
        + when(fit.model.bends_relaxation, Why.MEAN_RATE),
    )
    return replace(judged, chisq=fit.misfits[0].goodness.chisq)


def spectator_rate(fit: Fit, quality: FitQuality, position: int) -> Judged:
    """Return γ↓ of a spectator from its readings in Z. A gross misfit makes it bad."""
    goodness = fit.misfits[position].goodness
    misfit = when(goodness.gross_misfit, Why.RELAXATION_MISFIT, chisq=goodness.chisq)
    judged = quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model[position, "decay"]),
        objections=fit.likelihood.readouts[position].doubts or misfit,
    )
    return replace(judged, chisq=goodness.chisq)


def inferred_rate(fit: Fit, quality: FitQuality, position: int, coupling: Judged) -> Judged:
    """Return γ↓ of a spectator from how fast its line fades in the main qubit's coherence.

    The rate inherits the doubts of that spectator's `coupling`.
    """
    is_given = fit.qubits[position] in fit.context.known_t1
    return quality.judge(
        "gamma_down",
        *fit.estimate(lambda model: model[position, "decay"]),
        objections=coupling.doubts,
        notes=because(Why.RELAXATION_INFERRED_AND_GIVEN if is_given else Why.RELAXATION_INFERRED),
    )


def unmeasured_rate(quality: FitQuality) -> Judged:
    """Return NaN, with its doubt, for a qubit whose relaxation the data do not show."""
    return Judged(np.nan, np.nan, because(Why.RELAXATION_UNMEASURED), chisq=quality.judge.chisq)


def as_time(rate: Judged) -> Judged:
    """Return T1 = 1/γ↓ in seconds, judged again as a time.

    A rate that is consistent with zero can be good, but gives only a lower limit of T1. So the time
    can be bad although the rate is not.
    """
    value = max(rate.value, _SLOWEST_RATE)
    error = upward_error(1 / value, (rate.error or 0.0) / value**2)
    time = Judge()("relaxation_time", 1 / value, error, objections=rate.doubts, notes=rate.notes)
    return replace(time, chisq=rate.chisq)


def partner_of(model: Model) -> str | None:
    """Return the name of the mechanism that exchanges energy with the qubit, or None."""
    return next((term.mechanism.name for term in model.terms if term.exchanges), None)
