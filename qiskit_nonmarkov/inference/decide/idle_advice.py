"""Which pulses an idle of a given length should get, and what they gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.core.reasons import Why
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.rules import Judged, when
from qiskit_nonmarkov.inference.decide.scheme_advice import SAFE_WITHIN, candidate_scheme
from qiskit_nonmarkov.inference.model.idle_outlook import IdleOutlook, candidate_trains
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence

# Pulses have errors that no model lists. So they must remove this share of the idle's error,
_LEAST_GAIN = 0.02
# and a shorter train is taken if it lags by less than this share of the best one's gain and error.
_SLIGHT_LAG = 0.05
# The share by which they may raise the error, in a model that the data still allow.
_LARGEST_HARM = 0.01
# The idles among which the advice picks its example, as shares of the sweep.
_EXAMPLES = np.arange(1, 17) / 24
# Where pulses lower the error by less than this at all of them, it takes half the sweep.
_LEAST_HELP = 0.003
_HALF_THE_SWEEP = 12
# The model is trusted up to this many times the longest delay.
FARTHEST_EXTRAPOLATION = 2.0
# A measured loss per pulse replaces the listed one from this many standard errors.
_MEASURED_LOSS = 3.0
# A larger listed loss only marks a gate as dead.
_LARGEST_LISTED_LOSS = 0.1


@dataclass(frozen=True)
class IdleAdvice:
    """The train for an idle of `time` seconds, and the idle's error without and with it."""

    outlook: IdleOutlook
    time: float
    train: PulseSequence
    pulses: Judged
    free_error: Judged
    pulsed_error: Judged | None = None
    coherence_gain: Judged | None = None


def best_safe_train(errors: Sequence[float], doubt_of: Callable[[int], float]) -> int:
    """The place of the shortest train that is nearly the best of those that do no harm.

    Args:
        errors: The idle's error under each train. The first has no pulses, and they grow longer.
        doubt_of: The standard error of what the train at a place gains.
    """
    free = errors[0]
    gains = {k: free - error for k, error in enumerate(errors) if free - error > _LEAST_GAIN * free}
    while gains:
        best = max(gains.values())
        enough = best - _SLIGHT_LAG * np.clip(free - best, 0, best)
        place = next(k for k, gain in gains.items() if gain >= enough)
        if gains.pop(place) - SAFE_WITHIN * doubt_of(place) > -_LARGEST_HARM * free:
            return place
    return 0


def idle_advice(attribution: Attribution, source: Judged) -> IdleAdvice | None:
    """The advice for the idle of the option ``idle_time``; by default, for where it helps most."""
    fit = attribution.fit
    if attribution.quality.doubts or attribution.quality.ambiguity:
        return None
    outlook = IdleOutlook(
        candidate_scheme(fit, source), pulse_loss(fit), fit.dataset.gate_time or 0.0
    )
    trains = candidate_trains(fit.environment())
    time, errors = _example(fit, outlook, trains)
    times = np.array([time])

    def estimate(quantity: Callable[[Environment], np.ndarray]) -> tuple[float, float]:
        return fit.estimate(lambda model: quantity(model.environment(fit.preparation)))

    def change_by(train: PulseSequence, quantity: Callable) -> tuple[float, float]:
        return estimate(lambda own: quantity(train, times, own) - quantity(NO_PULSES, times, own))

    is_far = time > FARTHEST_EXTRAPOLATION * fit.dataset.delays.max()
    doubts = attribution.relaxation_doubts or when(is_far, Why.IDLE_TOO_LONG)

    def error_with(train: PulseSequence) -> Judged:
        return Judged(*estimate(partial(outlook.infidelity, train, times)), doubts)

    train = trains[best_safe_train(errors, lambda k: change_by(trains[k], outlook.infidelity)[1])]
    advice = IdleAdvice(
        outlook, time, train, Judged(len(train), doubts=doubts), error_with(NO_PULSES)
    )
    if not train:
        return advice
    gain = Judged(*change_by(train, outlook.coherence), doubts)
    return replace(advice, pulsed_error=error_with(train), coherence_gain=gain)


def _example(
    fit: Fit, outlook: IdleOutlook, trains: Sequence[PulseSequence]
) -> tuple[float, list[float]]:
    """The idle that the advice is for, and its error under each train."""
    times = np.array([float(f"{time:.2g}") for time in fit.duration * _EXAMPLES])
    if fit.context.idle_time:
        times = np.array([fit.context.idle_time])
    environment = fit.environment()
    table = np.array([outlook.infidelity(train, times, environment)[0] for train in trains])
    helps = table[0] - table.min(axis=0)
    column = int(helps.argmax())
    if helps[column] <= _LEAST_HELP:
        column = min(_HALF_THE_SWEEP, len(times) - 1)
    return float(times[column]), table[:, column].tolist()


def pulse_loss(fit: Fit) -> float:
    """What a pulse takes of a Bloch vector, by its listed error or a larger measured one."""
    listed = min(2 * fit.context.pulse_errors.get(fit.qubits[0], 0.0), _LARGEST_LISTED_LOSS)
    measured = fit.model.main["pulse_loss"]
    if measured > _MEASURED_LOSS * fit.error((0, "pulse_loss")):
        return max(listed, measured)
    return listed
