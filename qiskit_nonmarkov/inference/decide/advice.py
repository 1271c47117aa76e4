"""How far the advice on dynamical decoupling (DD) for one qubit can be trusted.

The advice itself follows from the qubit's noise model, in `noise.idle`. This module adds what only
the fit knows: the standard errors and the doubts. The first of `ADVICE_RULES` that applies decides.

The "gain" of a pair of pulses is the RMS coherence over the sweep with two ideal pulses, divided by
the RMS coherence without them. Above 1, the pulses help.
"""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.core.findings import AdviceErrors
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.decide.rules import first
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.quality.judge import Judge
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.ranking import MARGIN
from qiskit_nonmarkov.noise.idle import LEAST_GAIN, predicted_gain
from qiskit_nonmarkov.noise.qubit import UNKNOWN_STATE, QubitNoise
from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.sequences import ECHO_PAIR, NO_PULSES, PulseSequence
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, has, when
from qiskit_nonmarkov.results.released_names import NO_SCHEME
from qiskit_nonmarkov.results.result_table import ADVICE

# Advice must hold within this many standard errors.
_SAFE_WITHIN = 2.0
# The share by which pulses may raise an idle's error, within `_SAFE_WITHIN` standard errors.
_LARGEST_HARM = 0.01
# Below this gain a pair of pulses is said to harm.
HARMFUL_GAIN = 0.99
# Advice against pulses is in doubt if a pair might gain this much.
_LARGE_GAIN = 1.1
# A TLS spreads the signal over many lines, among which a stray line of a few per cent or some slow
# noise cannot be found. Either moves the gain of a pair by about this share, which adds to its
# error.
_UNSEEN_BESIDE_AN_EXCHANGE = 0.03


class Caveats(NamedTuple):
    """The doubts that make the advice bad, and the notes that only qualify it."""

    doubts: Reasons = ()
    notes: Reasons = ()


@dataclass(frozen=True)
class AdviceFacts:
    """What the rules need to know in order to judge the advice.

    Attributes:
        obstacles: Why the fit predicts nothing.
        is_memoryless: Whether the best model has neither couplings nor terms.
        has_pulses: Whether pulses are worth their errors in an idle of any length.
        may_harm: Whether the advised DD sequence could raise the error by more than 1%, within two
            standard errors.
        gain: The gain of a pair of pulses.
        error: The standard error of `gain`.
        source_doubts: The doubts about ``memory_source``.
        doubts: Why the advice may be wrong although the model predicts it.
        ambiguity: Why a sweep in one quadrature leaves it open which frequency is the detuning.
        least_gain: The lowest gain among the models that this ambiguity allows.
    """

    obstacles: Reasons = ()
    is_memoryless: bool = False
    has_pulses: bool = True
    may_harm: bool = False
    gain: float = 1.0
    error: float = 0.0
    source_doubts: Reasons = ()
    doubts: Reasons = ()
    ambiguity: Reasons = ()
    least_gain: float = 1.0


def obstructed(facts: AdviceFacts) -> Caveats | None:
    """Give no advice if the fit is in doubt."""
    if not facts.obstacles:
        return None
    return Caveats(because(Why.NO_ADVICE, facts.obstacles))


def ambiguous(facts: AdviceFacts) -> Caveats | None:
    """Judge the advice when one quadrature cannot tell a detuning from a beat.

    An echo removes either, so the advice stands unless the pulses would harm in a plausible model.
    """
    if not facts.ambiguity:
        return None
    if facts.least_gain < HARMFUL_GAIN:
        return Caveats(because(Why.NO_ADVICE, facts.ambiguity))
    return Caveats(facts.doubts, because(Why.ALL_AGREE))


def pulses_pay(facts: AdviceFacts) -> Caveats | None:
    """Accept advice for pulses, but doubt it if they might harm within the fit's errors."""
    if not facts.has_pulses:
        return None
    return Caveats(facts.doubts or when(facts.may_harm, Why.GAIN_UNPROVEN))


def nothing_to_remove(facts: AdviceFacts) -> Caveats | None:
    """Accept advice against pulses for a memoryless qubit, since none remove T1 or T2."""
    if not facts.is_memoryless:
        return None
    return Caveats(facts.source_doubts or facts.doubts)


def not_worthwhile(facts: AdviceFacts) -> Caveats:
    """Note whether the pulses would harm or only gain too little, and doubt a vague gain."""
    harm = when(facts.gain < HARMFUL_GAIN, Why.ECHO_HARMS, gain=facts.gain)
    may_gain_much = facts.gain + _SAFE_WITHIN * facts.error > _LARGE_GAIN
    doubts = facts.doubts or when(may_gain_much, Why.GAIN_UNCERTAIN)
    return Caveats(doubts, harm or because(Why.ECHO_GAINS_LITTLE, least=LEAST_GAIN))


ADVICE_RULES = (obstructed, ambiguous, pulses_pay, nothing_to_remove, not_worthwhile)


def judged_advice(
    fit: Fit, decisions: Decisions, qubit: QubitNoise
) -> tuple[dict[str, Any], AdviceErrors]:
    """Judge the advice that follows from a fit.

    The advice is for the user's idle time, or else for the idle in which pulses help most. The
    errors of an idle that is far longer than any measured one are in doubt.

    Args:
        fit: The fit, which gives the standard errors.
        decisions: The decisions about that fit.
        qubit: The main qubit's noise model, built from the same fit.

    Returns:
        The fields ``advice_time``, ``advice_doubts`` and ``advice_notes`` of the `Coherence`
        record, and the standard errors of the advice.
    """
    assert qubit.coherence is not None
    facts = _facts_of_a_pair(fit, decisions, qubit.scheme_if_pulsed)
    errors = AdviceErrors(qubit.qubit, pair_gain=_pair_gain(facts, decisions.quality.judge))
    time = None
    if qubit.coherence.predicts_idles:
        time = fit.context.idle_time or qubit.example_idle[0]
        sequence, free, pulsed = qubit.channel.best_sequence(time)
        errors, gain_error = _with_idle_errors(errors, fit, qubit, sequence or ECHO_PAIR, time)
        is_far = has(qubit.doubts_for(time), Why.IDLE_TOO_LONG)
        errors = replace(errors, doubts=facts.doubts or when(is_far, Why.IDLE_TOO_LONG))
        least_gain = free - pulsed - _SAFE_WITHIN * gain_error
        facts = replace(
            facts,
            has_pulses=qubit.scheme(sequence) != NO_SCHEME,
            may_harm=bool(sequence) and least_gain < -_LARGEST_HARM * free,
        )
    doubts, notes = first(ADVICE_RULES, facts)
    return {"advice_time": time, "advice_doubts": doubts, "advice_notes": notes}, errors


def _facts_of_a_pair(fit: Fit, decisions: Decisions, scheme: str) -> AdviceFacts:
    """Gather the facts that follow from the gain of two pulses under `scheme`.

    `has_pulses` and `may_harm` keep their defaults, since they depend on the idle.
    """
    obstacles = decisions.quality.doubts
    if obstacles:
        return AdviceFacts(obstacles)

    def gain_in(model: Model) -> np.ndarray:
        return predicted_gain(model.environment(fit.preparation), scheme, fit.duration)

    is_memoryless = not fit.ranking.best.model.shape
    gain, error = (1.0, 0.0) if is_memoryless else fit.estimate(gain_in)
    error = float(np.hypot(error, _UNSEEN_BESIDE_AN_EXCHANGE * gain * fit.model.exchanges))
    rivals = fit.ranking.rivals(MARGIN) if decisions.quality.ambiguity else []
    rival_gains = [float(gain_in(rival.model.in_seconds(fit.duration))[0]) for rival in rivals]
    return AdviceFacts(
        is_memoryless=is_memoryless,
        gain=gain,
        error=error,
        source_doubts=decisions.source.judged.doubts,
        doubts=decisions.quality.judge.objections(ADVICE) + decisions.unsure_exchange,
        ambiguity=decisions.quality.ambiguity,
        least_gain=min([gain, *rival_gains]),
    )


def _pair_gain(facts: AdviceFacts, judge: Judge) -> Judged:
    """Judge the result ``decoupling_gain``.

    It is bad if it is within two standard errors of 1, or if the source is in doubt. In one
    quadrature, every plausible model must instead gain at least `LEAST_GAIN`.
    """
    if facts.ambiguity:
        objections = facts.ambiguity if facts.least_gain < 1 + LEAST_GAIN else ()
    else:
        is_unproven = abs(facts.gain - 1) < _SAFE_WITHIN * facts.error
        objections = when(is_unproven, Why.GAIN_UNPROVEN)
        objections = objections or when(facts.source_doubts, Why.SOURCE_IN_DOUBT)
    gain = judge("decoupling_gain", facts.gain, facts.error, objections=facts.doubts or objections)
    return replace(gain, chisq=None)


def _with_idle_errors(
    errors: AdviceErrors, fit: Fit, qubit: QubitNoise, sequence: PulseSequence, time: float
) -> tuple[AdviceErrors, float]:
    """Propagate the fit's uncertainty to the predictions for one idle.

    The neighbours whose ZZ was measured are taken to be in an unknown state.

    Args:
        errors: The record to fill in.
        fit: The fit, whose covariance and rivals give the errors.
        qubit: The main qubit's noise model.
        sequence: The DD sequence.
        time: The duration of the idle, in seconds.

    Returns:
        `errors` with its fields `free`, `pulsed` and `coherence` set, and the standard error of the
        amount by which the sequence lowers the idle's error.
    """
    times = np.array([time])
    measured = [neighbour.qubit for neighbour in qubit.measured_neighbours]
    populations = UNKNOWN_STATE * np.isin(fit.qubits[1:], measured)

    @cache
    def predicted(model: Model) -> dict[str, np.ndarray]:
        channel = replace(qubit.channel, environment=model.environment(populations))
        kept = [np.abs(channel.coherence(pulses, times)) for pulses in (NO_PULSES, sequence)]
        free = average_error(kept[0], channel.population(NO_PULSES, times))
        pulsed = average_error(kept[1], channel.population(sequence, times))
        return {
            "free": free,
            "pulsed": pulsed,
            "coherence": kept[1] - kept[0],
            "gain": free - pulsed,
        }

    def error_of(name: str) -> float:
        return fit.estimate(lambda model: predicted(model)[name])[1]

    errors = replace(
        errors, free=error_of("free"), pulsed=error_of("pulsed"), coherence=error_of("coherence")
    )
    return errors, error_of("gain")
