"""What a model predicts of an idle under pulses."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import (
    ECHO_PAIR,
    MAX_DUTY,
    NO_PULSES,
    Pulses,
    PulseSequence,
    scheme_sequences,
    xy,
)

# Two axes cost no more than one, remove an exchange too, and forgive errors of the pulses.
_TRAINS = (NO_PULSES, ECHO_PAIR, *map(xy, (4, 8, 16, 32)))
# Only a train that is faster than its coupling and its detuning removes an exchange.
_FAST_TRAINS = (xy(64), xy(128))
_GAIN_POINTS = 150


def candidate_trains(environment: Environment) -> tuple[PulseSequence, ...]:
    """The sequences among which the advice chooses, from no pulses up."""
    return _TRAINS + _FAST_TRAINS if environment.exchanges else _TRAINS


def predicted_gain(environment: Environment, scheme: str, duration: float) -> np.ndarray:
    """The RMS of |ξ₂| over idles up to `duration` under `scheme`, divided by that without it."""
    times = duration * (np.arange(_GAIN_POINTS) + 0.5) / _GAIN_POINTS
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators))
    echoed = (np.abs(_by_state(environment, pulses, times)) ** 2).mean(axis=0)
    free = np.abs(environment.coherence(times)) ** 2
    return np.sqrt(echoed.sum(axis=1) / free.sum(axis=1))


@dataclass(frozen=True, eq=False)
class IdleOutlook:
    """Idles under one scheme with imperfect pulses. Its methods take SI units.

    Attributes:
        pulse_loss: The share of a Bloch vector that each pulse takes.
        pulse_time: How long a pulse takes.
    """

    scheme: str
    pulse_loss: float
    pulse_time: float

    def coherence(
        self, train: PulseSequence, times: np.ndarray, environment: Environment
    ) -> np.ndarray:
        """|ξ₂| under the train."""
        return np.abs(self._coherence(environment, train, times))

    def infidelity(
        self, train: PulseSequence, times: np.ndarray, environment: Environment
    ) -> np.ndarray:
        """One minus the average fidelity, once the mean phase is corrected."""
        population = self._population(environment, train, times)
        return average_error(self.coherence(train, times, environment), population)

    def alone(
        self, train: PulseSequence, times: np.ndarray, environment: Environment
    ) -> tuple[np.ndarray, np.ndarray]:
        """What is left of the coherence in its old phase, and of Z, beside spectators in |0⟩."""
        environment = replace(environment, spectators=())
        coherence = self._coherence(environment, train, times)
        # A table of it is too coarse to trust a phase that returns.
        in_phase = np.minimum.accumulate(np.cos(np.angle(coherence)), axis=-1)
        return np.abs(coherence) * in_phase, self._population(environment, train, times)

    def _coherence(
        self, environment: Environment, train: PulseSequence, times: np.ndarray
    ) -> np.ndarray:
        pulses = scheme_sequences(self.scheme, 1 + len(environment.spectators), train)
        return _by_state(environment, pulses, times).mean(axis=0) * self._left_by(train, times)

    def _population(
        self, environment: Environment, train: PulseSequence, times: np.ndarray
    ) -> np.ndarray:
        pulses = scheme_sequences(self.scheme, 1 + len(environment.spectators), train)
        from_one = environment.excited(times, pulses)
        from_zero = environment.excited(times, pulses, start=0.0)
        return (from_one - from_zero) * self._left_by(train, times)

    def _left_by(self, train: PulseSequence, times: np.ndarray) -> np.ndarray:
        """What the pulses' own errors leave. It is nothing where they do not fit in."""
        fits_in = len(train) * self.pulse_time <= MAX_DUTY * times
        return np.exp(-len(train) * self.pulse_loss) * fits_in


def _by_state(environment: Environment, pulses: Pulses, times: np.ndarray) -> np.ndarray:
    # An exchange treats the states along a pulse's axis and across it differently.
    starts = (1.0, 1j) if environment.exchanges and pulses[0] else (1.0,)
    return np.array([environment.coherence(times, pulses, start) for start in starts])
