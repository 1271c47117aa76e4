"""How many pulses an idle of a given length should get, and what they gain."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from qiskit_nonmarkov.inference.core.reasons import Why
from qiskit_nonmarkov.inference.decide.attribution import Case
from qiskit_nonmarkov.inference.decide.rules import Judged, when
from qiskit_nonmarkov.inference.decide.scheme_advice import (
    SAFE_WITHIN,
    WORTHWHILE_GAIN,
    candidate_scheme,
)
from qiskit_nonmarkov.inference.model.idle_outlook import PULSE_COUNTS, IdleOutlook
from qiskit_nonmarkov.inference.search.fit import Fit

# More pulses must gain this much over fewer, for they have errors that no model lists.
_WORTH_MORE_PULSES = 1.015
# The idles among which the advice picks its example, as shares of the sweep.
_EXAMPLES = np.arange(1, 17) / 24
# Where pulses add less than this to the coherence at all of them, it takes half the sweep.
_LEAST_HELP = 0.01
_HALF_THE_SWEEP = 12
# The model is trusted up to this many times the longest delay.
_FARTHEST_EXTRAPOLATION = 2.0
# A measured loss per pulse replaces the listed one from this many standard errors.
_MEASURED_LOSS = 3.0
# A larger listed loss only marks a gate as dead.
_LARGEST_LISTED_LOSS = 0.1


@dataclass(frozen=True)
class IdleAdvice:
    """The number of pulses for an idle of `time` seconds, and its error without and with them."""

    outlook: IdleOutlook
    time: float
    pulses: Judged
    free_error: Judged
    pulsed_error: Judged | None = None
    coherence_gain: Judged | None = None


def best_safe_count(
    coherences: Sequence[float], gain_of: Callable[[int], tuple[float, float]]
) -> int:
    """The most pulses that beat all fewer ones, and that do harm in no model that the data allow.

    Args:
        coherences: One for each of `PULSE_COUNTS`.
        gain_of: What a number of pulses adds to the coherence, and the error of that.
    """
    free = coherences[0]
    improving, bar = [], WORTHWHILE_GAIN * free
    for count, coherence in zip(PULSE_COUNTS[1:], coherences[1:], strict=True):
        if coherence > bar:
            improving.append(count)
            bar = _WORTH_MORE_PULSES * coherence
    for count in reversed(improving):
        gain, error = gain_of(count)
        if gain - SAFE_WITHIN * error > (1 - WORTHWHILE_GAIN) * free:
            return count
    return 0


def idle_advice(case: Case, source: Judged) -> IdleAdvice | None:
    """The advice for the idle of the option ``idle_time``; by default, for where it helps most."""
    fit = case.fit
    if case.standing.doubts or case.standing.ambiguity:
        return None
    outlook = IdleOutlook(
        scheme=candidate_scheme(fit, source),
        preparation=fit.preparation,
        pulse_loss=_pulse_loss(fit),
        pulse_time=fit.dataset.gate_time or 0.0,
    )
    time, coherences = _example(fit, outlook)
    times = np.array([time])

    def gain_of(count: int) -> tuple[float, float]:
        return fit.estimate(
            lambda m: outlook.coherence(count, times, m) - outlook.coherence(0, times, m)
        )

    is_far = time > _FARTHEST_EXTRAPOLATION * fit.dataset.delays.max()
    doubts = case.relaxation_doubts or when(is_far, Why.IDLE_TOO_LONG)

    def error_with(count: int) -> Judged:
        return Judged(*fit.estimate(partial(outlook.infidelity, count, times)), doubts)

    count = best_safe_count(coherences, gain_of)
    pulses = Judged(count, doubts=doubts)
    if not count:
        return IdleAdvice(outlook, time, pulses, error_with(0))
    gain = Judged(*gain_of(count), doubts)
    return IdleAdvice(outlook, time, pulses, error_with(0), error_with(count), gain)


def _example(fit: Fit, outlook: IdleOutlook) -> tuple[float, list[float]]:
    """The idle that the advice is for, and its coherence by the number of pulses."""
    times = np.array([float(f"{time:.2g}") for time in fit.duration * _EXAMPLES])
    if fit.context.idle_time:
        times = np.array([fit.context.idle_time])
    table = np.array([outlook.coherence(n, times, fit.in_seconds)[0] for n in PULSE_COUNTS])
    helps = table.max(axis=0) - table[0]
    column = int(helps.argmax())
    if helps[column] <= _LEAST_HELP:
        column = min(_HALF_THE_SWEEP, len(times) - 1)
    return float(times[column]), table[:, column].tolist()


def _pulse_loss(fit: Fit) -> float:
    """What a pulse takes of a Bloch vector, by its listed error or a larger measured one."""
    listed = min(2 * fit.context.pulse_errors.get(fit.qubits[0], 0.0), _LARGEST_LISTED_LOSS)
    measured = fit.model.main["pulse_loss"]
    if measured > _MEASURED_LOSS * fit.error((0, "pulse_loss")):
        return max(listed, measured)
    return listed
