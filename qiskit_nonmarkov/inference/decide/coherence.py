"""The main qubit's frequencies, dephasing rates and 1/e times, each with its error and doubts.

Frequencies are in rad/s, rates in 1/s and times in seconds. The times are those of the fitted
curves with the spectators in |0⟩. If the signal was only a magnitude or a phase, a time from
`FitQuality.refitted_times` takes the place of the model's.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.decide.couplings import Coupling
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality, as_given, assumed_range
from qiskit_nonmarkov.inference.decide.relaxation import as_time, partner_of
from qiskit_nonmarkov.inference.decide.terms import TermResult, doubted_places
from qiskit_nonmarkov.inference.model import decay_times
from qiskit_nonmarkov.inference.model.misfit import ECHOES
from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.quality.judge import Allowance
from qiskit_nonmarkov.inference.search.fit import Fit, Quantity
from qiskit_nonmarkov.physics.sequences import PulseSequence, cpmg
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when

# A spectator with more population than this was meant to be in |1⟩.
_FULLY_EXCITED = 0.99
# The mean of a frequency that wanders is as uncertain as the mean of about so many independent
# values. So a quarter of the wander's RMS is added to its error.
_INDEPENDENT_SAMPLES = 16
_FRINGE_POINTS = 33
# Real decays go as exp(−tⁿ), with n about this far from the model's. A sweep that ends at T, before
# the decay time τ, cannot check n. So 0.15·τ·ln(τ/T) is added to the error of τ.
_UNSEEN_SHAPE = 0.15


def centre_frequency(fit: Fit, quality: FitQuality, terms: Sequence[TermResult]) -> Judged:
    """Return ω₀ of equation 45 of the paper, the centre of the lines that the spectators make."""
    if given := as_given(fit, quality, "omega_0", FREQUENCY):
        return given
    resting = [k for k in _uncoupled(fit) if not fit.spectators.was_superposed(k)]
    return _frequency(fit, quality, lambda model: model.centre, resting, terms)


def ground_frequency(
    fit: Fit, quality: FitQuality, terms: Sequence[TermResult], couplings: dict[int, Coupling]
) -> Judged:
    """Return the qubit's angular frequency with its spectators in |0⟩, which is ω₀ − ΣJ.

    It is bad if it needs a coupling that is not known: that of a spectator which was held in |1⟩
    and has no fitted coupling, or a coupling in doubt of an unlabelled spectator.
    """
    excited = [k for k in _uncoupled(fit) if fit.preparation[k - 1] > _FULLY_EXCITED]
    guessed = [k for k in fit.spectators.unlabelled if k in fit.model.coupled]
    is_guessed = bool(excited) or any(couplings[k].judged.doubts for k in guessed)
    objections = when(is_guessed, Why.NEEDS_COUPLINGS)
    return _frequency(fit, quality, lambda m: m.main["frequency"], excited, terms, objections)


def transverse_rate(fit: Fit, quality: FitQuality) -> Judged:
    """Return Γ₀ = γ↓/2 + 2γφ (equation 51 of the paper).

    It is 1/T2 without ZZ and without the mechanisms that were found.
    """
    return quality.judge(
        "transverse_rate", *fit.estimate(lambda m: m.environment().transverse_rate)
    )


def dephasing_rate(
    fit: Fit, quality: FitQuality, transverse: Judged, t1: Judged, rate: Judged
) -> Judged:
    """Return γφ, which is NaN if the relaxation was not measured.

    The coherence shows only γ↓/2 + 2γφ. So γφ is good only if Γ₀ is, and either T1 or γ↓ is.

    Args:
        fit: The fit.
        quality: The concerns about that fit.
        transverse: The judged Γ₀.
        t1: The judged T1.
        rate: The judged γ↓.
    """
    if given := as_given(fit, quality, "gamma_phi", DEPHASING):
        return given
    value, error = fit.estimate(lambda model: model.main["dephasing"] / 2)
    if np.isnan(rate.value):
        value = error = np.nan
    objections = transverse.doubts + when(t1.doubts and rate.doubts, Why.NEEDS_RELAXATION)
    return quality.judge("gamma_phi", value, error, objections=objections)


def relaxation_time(fit: Fit, quality: FitQuality, rate: Judged, exchanges: bool) -> Judged:
    """Return T1, the time after which 1/e of an excitation is left on average.

    It is read from the fitted curve and not taken as 1/γ↓, because models with and without a spread
    of rates differ in the mean rate but hardly in this time.

    Args:
        fit: The fit.
        quality: The concerns about that fit.
        rate: The judged γ↓. Its inverse is used if γ↓ was fixed or not measured, and the model has
            no TLS.
        exchanges: Whether a TLS is established. The curve then oscillates, so T1 is bad.
    """
    if refitted := quality.refitted_times.get(None):
        return refitted
    is_measured = fit.observations.relaxation_is_measured(0) and rate.error
    if not (is_measured or fit.model.exchanges):
        return as_time(rate)
    objections = when(exchanges, Why.EXCHANGE_BENDS_RELAXATION, mechanism=partner_of(fit.model))
    objections = objections or when(np.isnan(rate.value), Why.RELAXATION_UNMEASURED)
    longest = _longest_relaxation(fit)
    time = _decay_time(fit, quality, "relaxation_time", decay_times.population, longest, objections)
    return replace(time, chisq=rate.chisq)


def ramsey_time(fit: Fit, quality: FitQuality, exchanges: bool) -> Judged:
    """Return T2*, the 1/e time of the envelope of the free precession.

    A rival may draw the same decay as the first half of a slow beat. So that it agrees on the time,
    a beat that this fit lacks counts as decay if its first zero comes after that time. If
    `exchanges` says that a TLS is established, the curve oscillates and T2* is bad.
    """
    if refitted := quality.refitted_times.get(0):
        return refitted
    (time,) = decay_times.decay_time(decay_times.envelope(), fit.duration, fit.in_seconds)
    beats = [splitting / 2 for splitting in fit.in_seconds.hidden_splittings]
    curve = decay_times.envelope(slowest_beat=min([np.pi / time, *beats]))
    objections = _oscillation(fit, exchanges)
    # In one quadrature, a rival may also take the fringe for a beat and the decay for a detuning.
    across = not quality.ambiguity
    return _decay_time(fit, quality, "ramsey_time", curve, fit.duration, objections, across)


def echo_time(fit: Fit, quality: FitQuality, exchanges: bool) -> Judged:
    """Return the 1/e time of a Hahn echo.

    It is bad if no echo was measured, if a TLS is established (`exchanges`), or if a resting
    spectator gains energy.
    """
    if refitted := quality.refitted_times.get(1):
        return refitted
    objections = (
        when(not fit.observations.sequences, Why.ECHO_UNMEASURED)
        or _oscillation(fit, exchanges)
        or when(fit.fed, Why.SPECTATOR_STIRS, qubits=[fit.qubits[k] for k in fit.fed])
    )
    curve = decay_times.echoed(cpmg(1))
    time = _decay_time(fit, quality, "echo_time", curve, _longest_echo(fit), objections)
    return (
        replace(time, chisq=fit.misfits[ECHOES].goodness.chisq) if ECHOES in fit.misfits else time
    )


def cpmg_time(fit: Fit, quality: FitQuality, sequence: PulseSequence) -> Judged:
    """Return the 1/e time under a decoupling `sequence`, with ideal pulses."""
    return quality.refitted_times.get(len(sequence)) or _decay_time(
        fit, quality, "cpmg_time", decay_times.echoed(sequence), _longest_echo(fit)
    )


def _frequency(
    fit: Fit,
    quality: FitQuality,
    quantity: Quantity,
    shifting: list[int],
    terms: Sequence[TermResult],
    objections: Reasons = (),
) -> Judged:
    """Estimate and judge an angular frequency of the main qubit.

    Its error also covers the ZZ of qubits outside the dataset, the wander during the job, and any
    term with two lines that is in doubt.

    Args:
        fit: The fit.
        quality: The concerns about that fit.
        quantity: The frequency as a function of a model in SI units.
        shifting: The positions of the spectators whose unmeasured ZZ shift is part of the value. A
            note names them.
        terms: The results of the model's terms.
        objections: Further reasons that make the value bad.
    """
    # Before a beat's first zero, the data show one fringe, and not the centre of two lines.
    is_merged = 0 < max(fit.model.hidden_splittings, default=0) < np.pi
    value, error = fit.estimate(
        lambda model: (
            np.ravel(quantity(model)) + (_fringe_shift(model, fit.duration) if is_merged else 0)
        ),
        across_models=not quality.ambiguity,
    )
    allowances = [Allowance(np.sqrt(fit.context.unseen_shifts))]
    if wander := fit.likelihood.wander:
        allowances.append(Allowance(np.sqrt(wander.variance[0] / _INDEPENDENT_SAMPLES)))
    if not is_merged:
        allowances += [_for_either_line(fit, place) for place in doubted_places(terms)]
    notes = when(shifting, Why.INCLUDES_ZZ_SHIFT, qubits=[fit.qubits[k] for k in shifting])
    notes += when(fit.context.detuning, Why.INCLUDES_APPLIED_DETUNING)
    notes += assumed_range(fit, Why.ASSUMES_SMALL_DETUNING)
    in_unknown_frame = when(fit.context.detuning_is_unknown, Why.UNKNOWN_APPLIED_DETUNING)
    return quality.judge(
        "omega_0",
        value,
        error,
        allowances=allowances,
        objections=quality.ambiguity or in_unknown_frame or objections,
        notes=notes,
    )


def _for_either_line(fit: Fit, place: int) -> Allowance:
    """Return the further error of a frequency beside a term that is in doubt.

    The frequency is counted from the middle of the term's two lines. Without the term, it would be
    that of the stronger line. This error puts the stronger line within two standard errors.
    """
    lines = fit.in_seconds.terms[place].lines or ()
    distance = max(((line.weight, abs(line.frequency)) for line in lines), default=(0.0, 0.0))[1]
    return Allowance(distance / 2, doubt=because(Why.EITHER_LINE))


def _fringe_shift(model: Model, duration: float) -> np.ndarray:
    """Return how far the observed fringe lies from the model's frequency.

    The fringe's frequency is the slope of the coherence's phase over the sweep.

    Args:
        model: A batch of models in SI units.
        duration: The length of the sweep, in seconds.

    Returns:
        The difference in rad/s, for each model of the batch.
    """
    times = np.linspace(0, duration, _FRINGE_POINTS)
    frame = np.exp(-1j * np.reshape(model.main["frequency"], (-1, 1)) * times)
    environment = model.environment()
    # A TLS pushes the fringe too, but its lines are resolved and the fit has allowed for them.
    shifting = tuple(term for term in environment.terms if not term.exchanges)
    turned = replace(environment, terms=shifting).coherence(times) * frame
    # Where a beat passes through zero, the phase jumps by π. The phase of the square does not.
    phases = np.unwrap(np.angle(turned**2)) / 2
    fits = zip(phases, np.abs(turned), strict=True)
    return np.array([np.polyfit(times, phase, 1, w=size + 1e-9)[0] for phase, size in fits])


def _uncoupled(fit: Fit) -> list[int]:
    return [k for k in fit.spectators.positions if k not in fit.model.coupled]


def _oscillation(fit: Fit, exchanges: bool) -> Reasons:
    return when(exchanges, Why.EXCHANGE_OSCILLATES, mechanism=partner_of(fit.model))


def _decay_time(
    fit: Fit,
    quality: FitQuality,
    name: str,
    curve: decay_times.DecayCurve,
    longest_delay: float,
    objections: Reasons = (),
    across_models: bool = True,
) -> Judged:
    """Estimate and judge the time at which a fitted curve has fallen to 1/e.

    Args:
        fit: The fit.
        quality: The concerns about that fit.
        name: The name of the result.
        curve: The decay, as a function of the qubit's environment and of time.
        longest_delay: The end of the sweep that measures this curve, in seconds, or 0 if none does.
        objections: Reasons that make the time bad.
        across_models: Whether the spread among the plausible models adds to the error.
    """
    quantity = partial(decay_times.decay_time, curve, fit.duration)
    time, error = fit.estimate(quantity, across_models=across_models)
    if np.isclose(time, decay_times.LONGEST * fit.duration, rtol=0.01, atol=0):
        # The curve never falls, so this is only a lower limit.
        return quality.judge(name, time, time, objections=objections)
    # A time beyond the end of its sweep rests on the shape that the model assumes.
    beyond = np.log(time / longest_delay) if time > longest_delay > 0 else 0.0
    of_shape = Allowance(
        _UNSEEN_SHAPE * time * beyond, note=because(Why.BEYOND_THE_SWEEP, longest=longest_delay)
    )
    return quality.judge(
        name,
        time,
        decay_times.upward_error(time, error),
        allowances=[of_shape],
        objections=objections,
        why_imprecise=when(beyond, Why.FAR_BEYOND_THE_SWEEP, longest=longest_delay),
    )


def _longest_relaxation(fit: Fit) -> float:
    """Return the longest delay in seconds after which an excited main qubit was read in Z, or 0."""
    cells = fit.observations.population
    return cells.time[(cells.position == 0) & (cells.excited > 0)].max(initial=0) * fit.duration


def _longest_echo(fit: Fit) -> float:
    """Return the longest delay in seconds of an idle with pulses, or 0."""
    cells = fit.observations.coherence
    return cells.time[~cells.is_free].max(initial=0) * fit.duration
