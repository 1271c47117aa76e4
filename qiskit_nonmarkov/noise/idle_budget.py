"""The error of a qubit's idle by cause, with the standard errors that its fit leaves."""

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

TOTAL = "total"
DECOUPLED = "decoupled"
# The share of a standard error by which a parameter is stepped, to find the slope.
_STEP = 1e-5


@dataclass(frozen=True)
class IdleBudget:
    """The error of one idle beside neighbours in an unknown state.

    Attributes:
        causes: What each measured cause adds, alone, to relaxation and dephasing.
        total: That of all together. The causes add up to it only while each is small.
        decoupled: What is left under `train`, the advised pulses.
        stderrs: The standard error of each of its `columns`, if the run has kept what that takes.
        least: The error under the very best pulses, without any readout. Unlike `decoupled`, it
            never falls when a noise grows, as it does not depend on which pulses are advised.
    """

    causes: dict[str, float]
    total: float = np.nan
    decoupled: float = np.nan
    train: PulseSequence = NO_PULSES
    doubts: Reasons = ()
    stderrs: dict[str, float] = field(default_factory=dict)
    least: float = np.nan

    @property
    def columns(self) -> dict[str, float]:
        """Its numbers, under their names in `error_budget`."""
        return self.causes | {TOTAL: self.total, DECOUPLED: self.decoupled}

    def with_readouts(self, effects: Sequence[ReadoutEffect]) -> Self:
        """The budget with one readout of each good effect in the idle. An rz undoes its phase."""
        good = [effect for effect in effects if effect.support == Support.GOOD]
        if not good:
            return self
        added, added_error = _of_readouts(good, is_undone=False)
        left, left_error = _of_readouts(good, is_undone=True)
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
    """The error of an idle of so many seconds, by cause and under the best train."""
    if not qubit.measured_causes:
        return IdleBudget({}, doubts=qubit.doubts)
    by_train = qubit.channel.errors_by_train(time)
    train, total, decoupled = qubit.channel.chosen_among(by_train)
    stepped = replace(qubit.channel, environment=_stepped(qubit))
    times = np.array([time])
    errors = _by_cause(qubit, stepped.environment, NO_PULSES, time)
    causes = {cause: float(errors[cause][0]) for cause in qubit.measured_causes}
    errors[TOTAL] = stepped.error(NO_PULSES, times).ravel()
    errors[DECOUPLED] = stepped.error(train, times).ravel() if train else errors[TOTAL]
    stderrs = {}
    if all(part.deviations for part in (qubit.relaxation, qubit.coherence) if part):
        for column, values in errors.items():
            stderrs[column] = float(np.linalg.norm(values[1:] - values[0]) / _STEP)
    return IdleBudget(
        causes, total, decoupled, train, qubit.doubts_for(time), stderrs, min(by_train)
    )


def left_by_pulses(qubit: QubitNoise, train: PulseSequence, time: float) -> dict[str, float]:
    """What each cause still adds under a train of perfect pulses."""
    errors = _by_cause(qubit, qubit.channel.environment, train, time)
    return {cause: float(error[0]) for cause, error in errors.items()}


def _by_cause(
    qubit: QubitNoise, environment: Environment, train: PulseSequence, time: float
) -> dict[str, np.ndarray]:
    """For each measured cause, what it adds in each model of the environment."""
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
        return IdleChannel(chosen).error(train, np.array([time])).ravel()

    relaxation = error_from([RELAXATION])
    floor = error_from([RELAXATION, DEPHASING])
    errors = {RELAXATION: relaxation, DEPHASING: floor - relaxation}
    for cause in {*of_spectators, *of_terms} - {RELAXATION}:
        errors[cause] = error_from([RELAXATION, DEPHASING, cause]) - floor
    return {cause: errors.get(cause, np.zeros(1)) for cause in qubit.measured_causes}


def _stepped(qubit: QubitNoise) -> Environment:
    """A batch: the qubit as fitted, and then stepped along each independent error."""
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


def _of_readouts(effects: Sequence[ReadoutEffect], *, is_undone: bool) -> tuple[float, float]:
    """The error that these effects add, and its standard error."""
    total = 0.0
    steps = []
    for effect in effects:
        total += readout_error(effect.estimates, is_undone=is_undone)
        # An error is cut off at zero, where it would seem to have no slope.
        sizes = [replace(estimate, value=abs(estimate.value)) for estimate in effect.estimates]
        start = readout_error(sizes, is_undone=is_undone)
        for size in sizes:
            moved = replace(size, value=size.value + (size.error or 0.0))
            steps.append(readout_error([*sizes, moved], is_undone=is_undone) - start)
    return total, float(np.linalg.norm(steps))
