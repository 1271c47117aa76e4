"""The main qubit's frequencies, dephasing rates and 1/e times."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.decide.couplings import Coupling
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality, as_given, assumed_range
from qiskit_nonmarkov.inference.decide.relaxation import (
    NEGLIGIBLE_RATE,
    as_time,
    partner_of,
    scatter_factor,
)
from qiskit_nonmarkov.inference.decide.rules import (
    MAX_PHASE_ERROR,
    first_reasons,
    imprecise,
    upward_error,
)
from qiskit_nonmarkov.inference.model import decay_times
from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.search.fit import Fit, Quantity
from qiskit_nonmarkov.noise.estimate import Judged
from qiskit_nonmarkov.physics.sequences import PulseSequence, cpmg
from qiskit_nonmarkov.reasons import Reasons, Why, because, when

# A spectator with more population than this was meant to be in |1⟩.
_FULLY_EXCITED = 0.99
# The mean of a frequency that wanders is as uncertain as that of about so many values of it.
_INDEPENDENT_STRETCHES = 16
_FRINGE_POINTS = 33
# Real decays go as exp(−tⁿ), with n about this far from the model's. A sweep that ends at T before
# the time τ cannot tell, and τ is then off by that share of ln(τ/T).
_UNSEEN_SHAPE = 0.15


@dataclass(frozen=True)
class FrequencyFacts:
    """The main qubit's frequency. The error is in radians over the sweep."""

    ambiguity: Reasons
    applied_is_unknown: bool
    needs_doubted_couplings: bool
    error: float


def ambiguous(facts: FrequencyFacts) -> Reasons:
    """One quadrature leaves it open."""
    return facts.ambiguity


def in_an_unknown_frame(facts: FrequencyFacts) -> Reasons:
    """A detuning was applied that the data do not state."""
    return when(facts.applied_is_unknown, Why.UNKNOWN_APPLIED_DETUNING)


def needs_couplings(facts: FrequencyFacts) -> Reasons:
    """A detuning is in doubt if it is worked out from couplings that are."""
    return when(facts.needs_doubted_couplings, Why.NEEDS_COUPLINGS)


def vague(facts: FrequencyFacts) -> Reasons:
    """Its error is as wide as its peak."""
    return when(facts.error > MAX_PHASE_ERROR / 2, Why.OTHER_VALUES_FIT)


FREQUENCY_RULES = (ambiguous, in_an_unknown_frame, needs_couplings, vague)


def centre_frequency(fit: Fit, quality: FitQuality) -> Judged:
    """ω₀, the centre of the qubit's lines."""
    if given := as_given(fit, quality, FREQUENCY):
        return given
    resting = [k for k in _uncoupled(fit) if not fit.spectators.was_superposed(k)]
    return _frequency(fit, quality, lambda model: model.centre, resting)


def ground_frequency(fit: Fit, quality: FitQuality, couplings: dict[int, Coupling]) -> Judged:
    """The qubit's angular frequency with its spectators in |0⟩."""
    excited = [k for k in _uncoupled(fit) if fit.preparation[k - 1] > _FULLY_EXCITED]
    guessed = [k for k in fit.spectators.unlabelled if k in fit.model.coupled]
    is_guessed = bool(excited) or any(couplings[k].judged.doubts for k in guessed)
    return _frequency(fit, quality, lambda m: m.main["frequency"], excited, is_guessed)


def transverse_rate(fit: Fit, quality: FitQuality) -> Judged:
    """Γ₀ = γ↓/2 + 2γφ, which is 1/T2 without ZZ and without the mechanisms that were found."""
    value, error = fit.estimate(lambda model: model.environment().transverse_rate)
    return quality.judged(value, error, imprecise(value, error, NEGLIGIBLE_RATE / fit.duration))


def dephasing_rate(fit: Fit, quality: FitQuality, transverse: Judged, relaxation: Judged) -> Judged:
    """γφ, which is no better known than the two rates that it is the difference of."""
    if given := as_given(fit, quality, DEPHASING):
        return given
    value, error = fit.estimate(lambda model: model.main["dephasing"] / 2)
    if np.isnan(relaxation.value):
        value = error = np.nan
    return quality.judged(
        value, error, transverse.doubts + when(relaxation.doubts, Why.NEEDS_RELAXATION)
    )


def relaxation_time(fit: Fit, quality: FitQuality, rate: Judged) -> Judged:
    """T1, the time after which 1/e of an excitation is left on average."""
    if partner := partner_of(fit.model):
        doubt = because(Why.EXCHANGE_BENDS_RELAXATION, mechanism=partner)
        return _decay_time(fit, quality, decay_times.population, _longest_relaxation(fit), doubt)
    inverse = as_time(rate)
    is_measured = fit.observations.relaxation_is_measured(0) and rate.error
    if not is_measured or (inverse.doubts and not fit.model.bends_relaxation):
        return inverse
    # Rivals with and without a spread of rates differ in the mean rate, but hardly in this time.
    time, error = fit.estimate(
        partial(decay_times.decay_time, decay_times.population, fit.duration)
    )
    error *= scatter_factor(fit, fit.population_goodness(0))
    doubts = tuple(doubt for doubt in rate.doubts if doubt.kind != Why.IMPRECISE)
    if fit.model.bends_relaxation:
        doubts = doubts or imprecise(time, error)
    judged = Judged(time, upward_error(time, error), doubts, chisq=rate.chisq)
    return _allowing_for_the_shape(judged, _longest_relaxation(fit))


def ramsey_time(fit: Fit, quality: FitQuality) -> Judged:
    """T2*, the 1/e time of the envelope.

    A rival may draw the same decay as the first half of a slow beat. It then agrees on the time,
    so a beat that this fit lacks, and whose zero comes after that time, counts as decay.
    """
    (time,) = decay_times.decay_time(decay_times.envelope(), fit.duration, fit.in_seconds)
    beats = [splitting / 2 for splitting in fit.in_seconds.hidden_splittings]
    curve = decay_times.envelope(slowest_beat=min([np.pi / time, *beats]))
    # In one quadrature, a rival may also take the fringe for a beat and the decay for a detuning.
    return _decay_time(
        fit, quality, curve, fit.duration, _oscillation(fit), across_models=not quality.ambiguity
    )


def echo_time(fit: Fit, quality: FitQuality) -> Judged:
    """The 1/e time of a Hahn echo."""
    doubts = when(not fit.observations.trains, Why.ECHO_UNMEASURED) or _oscillation(fit)
    doubts = doubts or when(fit.fed, Why.SPECTATOR_STIRS, qubits=[fit.qubits[k] for k in fit.fed])
    return _decay_time(fit, quality, decay_times.echoed(cpmg(1)), _longest_echo(fit), doubts)


def train_time(fit: Fit, quality: FitQuality, train: PulseSequence) -> Judged:
    """The 1/e time under a pulse train, without the errors of the pulses."""
    return _decay_time(fit, quality, decay_times.echoed(train), _longest_echo(fit))


def _frequency(
    fit: Fit, quality: FitQuality, quantity: Quantity, shifting: list[int], is_guessed: bool = False
) -> Judged:
    # Before a beat's first zero, the data show one fringe, and not the centre of two lines.
    is_merged = 0 < max(fit.model.hidden_splittings, default=0) < np.pi
    value, error = fit.estimate(
        lambda model: (
            np.ravel(quantity(model)) + (_fringe_shift(model, fit.duration) if is_merged else 0)
        ),
        across_models=not quality.ambiguity,
    )
    facts = FrequencyFacts(
        ambiguity=quality.ambiguity,
        applied_is_unknown=fit.context.detuning_is_unknown,
        needs_doubted_couplings=is_guessed,
        error=error * fit.duration,
    )
    notes = when(shifting, Why.INCLUDES_ZZ_SHIFT, qubits=[fit.qubits[k] for k in shifting])
    notes += when(fit.context.detuning, Why.INCLUDES_APPLIED_DETUNING)
    notes += assumed_range(fit, Why.ASSUMES_SMALL_DETUNING)
    variance = error**2 + fit.context.unseen_shifts
    if wander := fit.likelihood.wander:
        variance += wander.variance[0] / _INDEPENDENT_STRETCHES
    error = float(np.sqrt(variance))
    return quality.judged(value, error, first_reasons(FREQUENCY_RULES, facts), notes)


def _fringe_shift(model: Model, duration: float) -> np.ndarray:
    """How far the slope of the fringe's phase over the sweep lies from the model's frequency."""
    times = np.linspace(0, duration, _FRINGE_POINTS)
    frame = np.exp(-1j * np.reshape(model.main["frequency"], (-1, 1)) * times)
    environment = model.environment()
    # A partner pushes the fringe too, but its lines are resolved and the fit has allowed for them.
    shifting = tuple(term for term in environment.terms if not term.exchanges)
    turned = replace(environment, terms=shifting).coherence(times) * frame
    # Squared, a rival's beat passes through zero without a jump of the phase.
    phases = np.unwrap(np.angle(turned**2)) / 2
    fits = zip(phases, np.abs(turned), strict=True)
    return np.array([np.polyfit(times, phase, 1, w=size + 1e-9)[0] for phase, size in fits])


def _uncoupled(fit: Fit) -> list[int]:
    return [k for k in fit.spectators.positions if k not in fit.model.coupled]


def _oscillation(fit: Fit) -> Reasons:
    return when(fit.model.exchanges, Why.EXCHANGE_OSCILLATES, mechanism=partner_of(fit.model))


def _decay_time(
    fit: Fit,
    quality: FitQuality,
    curve: decay_times.DecayCurve,
    longest_delay: float,
    doubts: Reasons = (),
    *,
    across_models: bool = True,
) -> Judged:
    quantity = partial(decay_times.decay_time, curve, fit.duration)
    value, error = fit.estimate(quantity, across_models=across_models)
    never_falls = np.isclose(value, decay_times.LONGEST * fit.duration, rtol=0.01, atol=0)
    error = value if never_falls else upward_error(value, error)
    judged = quality.judged(value, error, doubts or imprecise(value, error))
    return judged if never_falls else _allowing_for_the_shape(judged, longest_delay)


def _allowing_for_the_shape(time: Judged, longest_delay: float) -> Judged:
    """A time beyond the end of its sweep rests on the shape that the model assumes."""
    if not time.value > longest_delay > 0:
        return time
    of_shape = _UNSEEN_SHAPE * time.value * np.log(time.value / longest_delay)
    error = float(np.hypot(time.error or 0.0, of_shape))
    details = {"longest": longest_delay}
    is_vague = not time.doubts and imprecise(time.value, error)
    doubts = time.doubts + when(is_vague, Why.FAR_BEYOND_THE_SWEEP, **details)
    is_noted = not doubts and of_shape > (time.error or 0.0)
    notes = time.notes + when(is_noted, Why.BEYOND_THE_SWEEP, **details)
    return replace(time, error=error, doubts=doubts, notes=notes)


def _longest_relaxation(fit: Fit) -> float:
    cells = fit.observations.population
    return cells.time[(cells.position == 0) & (cells.excited > 0)].max(initial=0) * fit.duration


def _longest_echo(fit: Fit) -> float:
    cells = fit.observations.coherence
    return cells.time[~cells.is_free].max(initial=0) * fit.duration
