"""The error of a qubit's idle, split by cause, with standard errors from the fit's covariance.

An error is one minus the average fidelity (see `idle`). To first order, an idle of duration t gets
t/(3·T1) from relaxation, t/(3·Tφ) from pure dephasing, and (1 − cos(π·f_zz·t))/3 from each
neighbour in an unknown state.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.noise.idle import IdleChannel, readout_error
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import ReadoutEffect, Support
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence
from qiskit_nonmarkov.results.causes import DEPHASING, READOUT, RELAXATION
from qiskit_nonmarkov.results.reasons import Reasons

# The two columns of the error budget that are not causes.
TOTAL = "total"
DECOUPLED = "decoupled"
# The step of the finite differences, as a fraction of a standard error.
_STEP = 1e-5


@dataclass(frozen=True)
class IdleBudget:
    """The error of one idle beside neighbours in an unknown state.

    Attributes:
        causes: The error from each cause that was looked for. Relaxation is given alone, dephasing
            as what it adds to relaxation, and any other cause as what it alone adds to those two.
            It is empty if nothing is known, as for a qubit without a signal.
        total: The error from all causes together, without DD. The `causes` add up to it only while
            each is small.
        decoupled: The error under `sequence`.
        sequence: The advised DD sequence.
        doubts: Why these numbers may be wrong, or are missing.
        stderrs: The standard error of each of the `columns`, if the run stored its covariance. It
            does not allow for another model that fits about as well.
        least: The lowest error under any candidate sequence, without readouts. Unlike `decoupled`,
            it never falls when a noise grows, as it does not depend on which sequence is advised.
    """

    causes: dict[str, float]
    total: float = np.nan
    decoupled: float = np.nan
    sequence: PulseSequence = NO_PULSES
    doubts: Reasons = ()
    stderrs: dict[str, float] = field(default_factory=dict)
    least: float = np.nan

    @property
    def columns(self) -> dict[str, float]:
        """The errors, by their column names in `error_budget`."""
        return self.causes | {TOTAL: self.total, DECOUPLED: self.decoupled}

    def with_readouts(self, effects: Sequence[ReadoutEffect]) -> Self:
        """Return the budget with one readout for each well-measured effect added to the idle.

        An ``rz`` can undo the phase that a readout causes, so the phase counts in `total` but not
        in `decoupled`.
        """
        good = [effect for effect in effects if effect.support == Support.GOOD]
        if not good:
            return self
        added, added_error = _added_by_readouts(good, is_undone=False)
        left, left_error = _added_by_readouts(good, is_undone=True)
        stderrs = self.stderrs | {READOUT: added_error}
        if self.stderrs or not self.causes:
            stderrs[TOTAL] = float(np.hypot(self.stderrs.get(TOTAL, 0), added_error))
            stderrs[DECOUPLED] = float(np.hypot(self.stderrs.get(DECOUPLED, 0), left_error))
        return replace(
            self,
            causes=self.causes | {READOUT: added},
            total=float(np.nan_to_num(self.total)) + added,
            decoupled=float(np.nan_to_num(self.decoupled)) + left,
            stderrs=stderrs,
        )


def idle_budget(qubit: QubitNoise, time: float) -> IdleBudget:
    """Compute a qubit's error budget for an idle of `time` seconds, without readouts.

    The standard errors are propagated linearly: the budget is evaluated for a small step along each
    independent direction of the fit's errors, and the slopes add in quadrature. They are left out
    if the relaxation or the coherence has no `deviations`, as in a run of an earlier release.
    """
    if not qubit.measured_causes:
        return IdleBudget({}, doubts=qubit.doubts)
    by_sequence = qubit.channel.errors_by_sequence(time)
    sequence, total, decoupled = qubit.channel.chosen_among(by_sequence)
    stepped = replace(qubit.channel, environment=_stepped(qubit))
    times = np.array([time])
    errors = _by_cause(qubit, stepped.environment, NO_PULSES, time)
    causes = {cause: float(errors[cause][0]) for cause in qubit.measured_causes}
    errors[TOTAL] = stepped.error(NO_PULSES, times).ravel()
    errors[DECOUPLED] = stepped.error(sequence, times).ravel() if sequence else errors[TOTAL]
    stderrs = {}
    if all(part.deviations for part in (qubit.relaxation, qubit.coherence) if part):
        for column, values in errors.items():
            stderrs[column] = float(np.linalg.norm(values[1:] - values[0]) / _STEP)
    return IdleBudget(
        causes, total, decoupled, sequence, qubit.doubts_for(time), stderrs, min(by_sequence)
    )


def errors_under_decoupling(
    qubit: QubitNoise, sequence: PulseSequence, time: float
) -> dict[str, float]:
    """Return the error that each cause still adds to an idle of `time` seconds under ideal DD."""
    errors = _by_cause(qubit, qubit.channel.environment, sequence, time)
    return {cause: float(error[0]) for cause, error in errors.items()}


def _by_cause(
    qubit: QubitNoise, environment: Environment, sequence: PulseSequence, time: float
) -> dict[str, np.ndarray]:
    """Return the error from each measured cause, as defined for `IdleBudget.causes`.

    Args:
        qubit: The qubit, which gives the cause of each spectator and mechanism.
        environment: The environment of `qubit.channel`, or a batch of variations of it.
        sequence: The DD sequence, whose pulses are taken as ideal.
        time: The duration of the idle, in seconds.

    Returns:
        An array of shape (models,) for each cause. A cause that was looked for and not found gets a
        single zero.
    """
    of_spectators = [neighbour.cause for neighbour in qubit.shifting_neighbours]
    of_terms = [term.cause for term in qubit.terms]

    def error_from(causes: Collection[str]) -> np.ndarray:
        spectators = zip(environment.spectators, of_spectators, strict=True)
        terms = zip(environment.terms, of_terms, strict=True)
        chosen = replace(
            environment,
            dephasing=environment.dephasing * (DEPHASING in causes),
            spectators=tuple(spectator for spectator, cause in spectators if cause in causes),
            terms=tuple(term for term, cause in terms if cause in causes),
        )
        return IdleChannel(chosen).error(sequence, np.array([time])).ravel()

    relaxation = error_from([RELAXATION])
    floor = error_from([RELAXATION, DEPHASING])
    errors = {RELAXATION: relaxation, DEPHASING: floor - relaxation}
    for cause in {*of_spectators, *of_terms} - {RELAXATION}:
        errors[cause] = error_from([RELAXATION, DEPHASING, cause]) - floor
    return {cause: errors.get(cause, np.zeros(1)) for cause in qubit.measured_causes}


def _stepped(qubit: QubitNoise) -> Environment:
    """Return a batch of models for finite differences.

    Model 0 is the qubit as fitted. Each further model is moved by `_STEP` standard errors in one
    independent direction: a row of the relaxation's or the coherence's `deviations`, or one
    neighbour's coupling.
    """
    # A direction maps parameters to their steps. The key of a rate is its cause, that of a
    # mechanism's value is (id of the term, name), and that of a coupling is the neighbour's number.
    directions: list[dict[Any, float]] = [{}]
    for part, rate in ((qubit.relaxation, RELAXATION), (qubit.coherence, DEPHASING)):
        if part:
            keys = [rate, *((id(term), name) for term in part.terms for name in term.values)]
            directions += [dict(zip(keys, row, strict=True)) for row in part.deviations]
    coupled = qubit.shifting_neighbours
    for neighbour in coupled:
        errors = (estimate.error or 0.0 for estimate in neighbour.coupling.estimates)
        directions.append({neighbour.qubit: 2 * np.pi * next(errors, 0.0)})

    def moved(value: Any, key: Any) -> np.ndarray:
        return value + _STEP * np.array([[direction.get(key, 0.0)] for direction in directions])

    terms = []
    for term in qubit.terms:
        values: dict[str, Any] = dict(term.values)
        for name, value in term.values.items():
            # A value of zero may be at a bound that no step must cross.
            if value and any(direction.get((id(term), name)) for direction in directions):
                values[name] = moved(value, (id(term), name))
        terms.append(Term(term.term.mechanism, values))
    fitted = qubit.channel.environment
    spectators = [
        replace(spectator, splitting=moved(spectator.splitting, neighbour.qubit))
        for spectator, neighbour in zip(fitted.spectators, coupled, strict=True)
    ]
    decay = moved(fitted.decay, RELAXATION)
    dephasing = moved(fitted.dephasing, DEPHASING)
    return Environment(fitted.frequency, decay, dephasing, tuple(spectators), tuple(terms))


def _added_by_readouts(effects: Sequence[ReadoutEffect], *, is_undone: bool) -> tuple[float, float]:
    """Return the summed error of one readout for each effect, and its standard error.

    With `is_undone`, the readouts' phases are taken to be corrected.
    """
    total = 0.0
    steps = []
    for effect in effects:
        total += readout_error(effect.estimates, is_undone=is_undone)
        # The error is clipped at zero, where it has no slope. So take the slope at |value|.
        sizes = [replace(estimate, value=abs(estimate.value)) for estimate in effect.estimates]
        start = readout_error(sizes, is_undone=is_undone)
        for size in sizes:
            moved = replace(size, value=size.value + (size.error or 0.0))
            steps.append(readout_error([*sizes, moved], is_undone=is_undone) - start)
    return total, float(np.linalg.norm(steps))
