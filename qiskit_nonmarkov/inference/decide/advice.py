"""How far the advice for a qubit can be trusted. The advice itself follows from its noise."""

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
# The share by which pulses may raise the error, in a model that the data still allow.
_LARGEST_HARM = 0.01
# Below this gain a pair of pulses is said to harm.
HARMFUL_GAIN = 0.99
# It would be a loss to advise against a pair that gains this much.
_LARGE_GAIN = 1.1
# An exchange spreads the signal over many lines, among which a stray line of a few per cent or
# some slow noise cannot be found. Either moves the gain of a pair by about this share.
_UNSEEN_BESIDE_AN_EXCHANGE = 0.03


class Caveats(NamedTuple):
    """The doubts about the advice, and its notes."""

    doubts: Reasons = ()
    notes: Reasons = ()


@dataclass(frozen=True)
class AdviceFacts:
    """What speaks against the advice.

    Attributes:
        obstacles: Why the fit predicts nothing.
        doubts: Why the advice may be wrong although the model predicts it.
        has_pulses: Whether pulses pay in any idle.
        may_harm: Whether the advised train raises the error in a model that the data allow.
        gain: That of a pair of pulses over the sweep, with its `error`.
        ambiguity: Why one quadrature leaves it open which frequency is the detuning.
        least_gain: The lowest gain in any of the models that then fit alike.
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
    """A fit that is in doubt predicts nothing."""
    if not facts.obstacles:
        return None
    return Caveats(because(Why.NO_ADVICE, facts.obstacles))


def ambiguous(facts: AdviceFacts) -> Caveats | None:
    """An echo removes a detuning and a beat alike. It is advised unless a rival says it harms."""
    if not facts.ambiguity:
        return None
    if facts.least_gain < HARMFUL_GAIN:
        return Caveats(because(Why.NO_ADVICE, facts.ambiguity))
    return Caveats(facts.doubts, because(Why.ALL_AGREE))


def pulses_pay(facts: AdviceFacts) -> Caveats | None:
    """Pulses that pay in the best model must do no harm in any that the data allow."""
    if not facts.has_pulses:
        return None
    return Caveats(facts.doubts or when(facts.may_harm, Why.GAIN_UNPROVEN))


def nothing_to_remove(facts: AdviceFacts) -> Caveats | None:
    """No pulses remove T1 and T2."""
    if not facts.is_memoryless:
        return None
    return Caveats(facts.source_doubts or facts.doubts)


def not_worthwhile(facts: AdviceFacts) -> Caveats:
    """Pulses harm, or gain too little."""
    harm = when(facts.gain < HARMFUL_GAIN, Why.ECHO_HARMS, gain=facts.gain)
    may_gain_much = facts.gain + _SAFE_WITHIN * facts.error > _LARGE_GAIN
    doubts = facts.doubts or when(may_gain_much, Why.GAIN_UNCERTAIN)
    return Caveats(doubts, harm or because(Why.ECHO_GAINS_LITTLE, least=LEAST_GAIN))


ADVICE_RULES = (obstructed, ambiguous, pulses_pay, nothing_to_remove, not_worthwhile)


def judged_advice(
    fit: Fit, decisions: Decisions, qubit: QubitNoise
) -> tuple[dict[str, Any], AdviceErrors]:
    """Judge the advice that follows from a fit's own noise.

    Returns:
        The fields of `Coherence` that say which idle the advice is for and how far it can be
        trusted, and the standard errors of the advice.
    """
    assert qubit.coherence is not None
    facts = _facts_of_a_pair(fit, decisions, qubit.scheme_if_pulsed)
    errors = AdviceErrors(qubit.qubit, pair_gain=_pair_gain(facts, decisions.quality.judge))
    time = None
    if qubit.coherence.predicts_idles:
        time = fit.context.idle_time or qubit.example_idle[0]
        train, free, pulsed = qubit.channel.best_train(time)
        errors, gain_error = _with_idle_errors(errors, fit, qubit, train or ECHO_PAIR, time)
        is_far = has(qubit.doubts_for(time), Why.IDLE_TOO_LONG)
        errors = replace(errors, doubts=facts.doubts or when(is_far, Why.IDLE_TOO_LONG))
        least_gain = free - pulsed - _SAFE_WITHIN * gain_error
        facts = replace(
            facts,
            has_pulses=qubit.scheme(train) != NO_SCHEME,
            may_harm=bool(train) and least_gain < -_LARGEST_HARM * free,
        )
    doubts, notes = first(ADVICE_RULES, facts)
    return {"advice_time": time, "advice_doubts": doubts, "advice_notes": notes}, errors


def _facts_of_a_pair(fit: Fit, decisions: Decisions, scheme: str) -> AdviceFacts:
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
    if facts.ambiguity:
        objections = facts.ambiguity if facts.least_gain < 1 + LEAST_GAIN else ()
    else:
        is_unproven = abs(facts.gain - 1) < _SAFE_WITHIN * facts.error
        objections = when(is_unproven, Why.GAIN_UNPROVEN)
        objections = objections or when(facts.source_doubts, Why.SOURCE_IN_DOUBT)
    gain = judge("decoupling_gain", facts.gain, facts.error, objections=facts.doubts or objections)
    return replace(gain, chisq=None)


def _with_idle_errors(
    errors: AdviceErrors, fit: Fit, qubit: QubitNoise, train: PulseSequence, time: float
) -> tuple[AdviceErrors, float]:
    """The standard errors of an idle under that train, and also that of what the train gains."""
    times = np.array([time])
    measured = [neighbour.qubit for neighbour in qubit.measured_neighbours]
    populations = UNKNOWN_STATE * np.isin(fit.qubits[1:], measured)

    @cache
    def predicted(model: Model) -> dict[str, np.ndarray]:
        channel = replace(qubit.channel, environment=model.environment(populations))
        kept = [np.abs(channel.coherence(pulses, times)) for pulses in (NO_PULSES, train)]
        free = average_error(kept[0], channel.population(NO_PULSES, times))
        pulsed = average_error(kept[1], channel.population(train, times))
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
