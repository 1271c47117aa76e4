"""The one channel of an idle, the one choice of its pulses, and the causes of its error.

An error is one minus the average fidelity. With ξ₂ for what an idle keeps of the coherence and ξ₁
for what it keeps of Z, that is 1/2 − (2·|ξ₂| + ξ₁)/6 once the mean phase is corrected.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import (
    ECHO_PAIR,
    MAX_DUTY,
    NO_PULSES,
    Pulses,
    PulseSequence,
    pdd,
    scheme_sequences,
    unechoed_share,
    xy,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import READOUT_DEPHASING, READOUT_FLIP, READOUT_PHASE

# Two axes cost no more than one, remove an exchange too, and forgive errors of the pulses.
_TRAINS = (NO_PULSES, ECHO_PAIR, *map(xy, (4, 8, 16, 32)))
# Only a train that is faster than its coupling and its detuning removes an exchange.
_FAST_TRAINS = (xy(64), xy(128))
# Pulses have errors that no model lists. So each is taken to add this much,
_UNLISTED_PULSE_ERROR = 2e-5
# together they must remove this share of the idle's error,
LEAST_GAIN = 0.02
# and a shorter train is taken if it lags by less than this share of the best one's gain and error.
_SLIGHT_LAG = 0.05
_GAIN_POINTS = 150
# The idles of a table, in seconds.
_SHORTEST_IDLE = 2e-7
_LONGEST_IDLE = 2e-3
_NUM_IDLES = 60
# An exchange makes the coherence oscillate, under any pulses.
_NUM_IDLES_BESIDE_AN_EXCHANGE = 300


@dataclass(frozen=True, eq=False)
class IdleChannel:
    """What an idle does to a qubit under a train of imperfect pulses.

    The neighbours get as many pulses as the qubit, staggered so that their ZZ cancels. The methods
    take the idles' lengths in seconds, and return arrays of the shape (models, times).

    Attributes:
        environment: The qubit and all that acts on it, in SI units.
        pulse_loss: The share of a Bloch vector that each pulse takes.
        pulse_time: The seconds of a pulse.
        detuning_spread: In rad/s, the standard deviation of a detuning that is not known.
    """

    environment: Environment
    pulse_loss: float = 0.0
    pulse_time: float = 0.0
    detuning_spread: float = 0.0

    @property
    def trains(self) -> tuple[PulseSequence, ...]:
        """The sequences to choose from, from no pulses up."""
        return _TRAINS + _FAST_TRAINS if self.environment.exchanges else _TRAINS

    def coherence(self, train: PulseSequence, times: np.ndarray) -> np.ndarray:
        """The complex ξ₂."""
        by_state = _coherence_by_state(self.environment, self._pulses(train), times)
        unknown_phase = self.detuning_spread * unechoed_share(train) * times
        kept = np.exp(-(unknown_phase**2) / 2) * self._left_by_pulses(train, times)
        return by_state.mean(axis=0) * kept

    def population(self, train: PulseSequence, times: np.ndarray) -> np.ndarray:
        """ξ₁."""
        from_one = self.environment.excited(times, self._pulses(train))
        from_zero = self.environment.excited(times, self._pulses(train), start=0.0)
        return (from_one - from_zero) * self._left_by_pulses(train, times)

    def error(self, train: PulseSequence, times: np.ndarray) -> np.ndarray:
        """The error once the mean phase is corrected."""
        return average_error(np.abs(self.coherence(train, times)), self.population(train, times))

    def best_train(self, time: float) -> tuple[PulseSequence, float, float]:
        """The train for one idle, the error without pulses, and the error under that train."""
        return self.chosen_among(self.errors_by_train(time))

    def chosen_among(self, errors: list[float]) -> tuple[PulseSequence, float, float]:
        """What `best_train` gives, from the result of `errors_by_train`."""
        chosen = choose_train(errors, [len(train) for train in self.trains[: len(errors)]])
        return self.trains[chosen], errors[0], errors[chosen]

    def errors_by_train(self, time: float) -> list[float]:
        """One idle's error under each of the `trains`, as far as a longer one could be better."""
        times = np.array([time])
        bending = tuple(term for term in self.environment.terms if term.bends_relaxation)
        plain = replace(self.environment, spectators=(), terms=bending)
        floor = IdleChannel(plain).error(NO_PULSES, times).item()
        errors = [self.error(NO_PULSES, times).item()]
        for train in self.trains[1:]:
            # T1, white dephasing and the pulses themselves leave this much under any longer train.
            least = 0.5 - (0.5 - floor) * self._left_by_pulses(train, times).item()
            if least > min(errors) and not self.environment.exchanges:
                break
            errors.append(self.error(train, times).item())
        return errors

    def table(self) -> "IdleTable":
        """The qubit beside neighbours in |0⟩, at lengths for a pass to interpolate between."""
        count = _NUM_IDLES_BESIDE_AN_EXCHANGE if self.environment.exchanges else _NUM_IDLES
        times = np.geomspace(_SHORTEST_IDLE, _LONGEST_IDLE, count)
        alone = replace(self, environment=replace(self.environment, spectators=()))
        # The pass moves a pair of pulses to cancel ZZ, at most as far as the last one here.
        trains = (*self.trains, pdd(2))
        coherence = np.array([alone.coherence(train, times)[0] for train in trains])
        # A table is too coarse to trust a phase that returns.
        in_phase = np.minimum.accumulate(np.cos(np.angle(coherence)), axis=-1)
        population = np.array([alone.population(train, times)[0] for train in trains])
        return IdleTable(trains, times, np.abs(coherence) * in_phase, population)

    def _pulses(self, train: PulseSequence) -> Pulses:
        return scheme_sequences("staggered", 1 + len(self.environment.spectators), train)

    def _left_by_pulses(self, train: PulseSequence, times: np.ndarray) -> np.ndarray:
        """What the pulses' own errors leave. It is nothing where they do not fit in."""
        fits_in = len(train) * self.pulse_time <= MAX_DUTY * times
        return np.exp(-len(train) * self.pulse_loss) * fits_in


@dataclass(frozen=True, eq=False)
class IdleTable:
    """What is left of the coherence in its old phase, and of Z, by train and length in seconds."""

    trains: tuple[PulseSequence, ...]
    times: np.ndarray
    coherence: np.ndarray
    population: np.ndarray


def choose_train(errors: ArrayLike, num_pulses: ArrayLike) -> int:
    """The place of the shortest train that is nearly the best, or 0 if no pulses pay.

    Args:
        errors: The idle's error under each train. The first train has no pulses, and an infinite
            error rules a train out.
        num_pulses: The length of each train.

    >>> choose_train([0.2, 0.1, 0.05, 0.048], [0, 2, 4, 8])
    2
    """
    num_pulses = np.asarray(num_pulses)
    charged = np.asarray(errors) + _UNLISTED_PULSE_ERROR * num_pulses
    free = charged[0]
    least = charged.min()
    pays = charged < (1 - LEAST_GAIN) * free
    if not pays.any():
        return 0
    is_nearly_best = pays & (charged <= least + _SLIGHT_LAG * np.clip(least, 0, free - least))
    is_shortest = is_nearly_best & (num_pulses == num_pulses[is_nearly_best].min())
    return int(np.where(is_shortest, charged, np.inf).argmin())


def predicted_gain(environment: Environment, scheme: str, duration: float) -> np.ndarray:
    """The RMS of |ξ₂| over idles up to `duration` under two ideal pulses, over that without."""
    times = duration * (np.arange(_GAIN_POINTS) + 0.5) / _GAIN_POINTS
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators))
    echoed = (np.abs(_coherence_by_state(environment, pulses, times)) ** 2).mean(axis=0)
    free = np.abs(environment.coherence(times)) ** 2
    return np.sqrt(echoed.sum(axis=1) / free.sum(axis=1))


def readout_error(estimates: Iterable[Estimate], *, is_undone: bool = False) -> float:
    """The error that the good results of a `ReadoutEffect` amount to, with or without the phase."""
    values = {estimate.name: estimate.value for estimate in estimates if not estimate.doubts}
    phase = 0.0 if is_undone else values.get(READOUT_PHASE, 0.0)
    coherence = (1 - 2 * values.get(READOUT_DEPHASING, 0.0)) * np.cos(phase)
    return max(float(average_error(coherence, 1 - 2 * values.get(READOUT_FLIP, 0.0))), 0.0)


def _coherence_by_state(environment: Environment, pulses: Pulses, times: np.ndarray) -> np.ndarray:
    # An exchange treats the states along a pulse's axis and across it differently.
    starts = (1.0, 1j) if environment.exchanges and pulses[0] else (1.0,)
    return np.array([environment.coherence(times, pulses, start) for start in starts])
