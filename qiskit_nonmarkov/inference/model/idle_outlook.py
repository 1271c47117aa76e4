"""What a model predicts of an idle under pulses."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import Pulses, scheme_sequences

PULSE_COUNTS = (0, 2, 4, 8, 16, 32)
# At most this share of an idle may be taken up by pulses.
_MAX_DUTY = 0.25
_GAIN_POINTS = 150


def predicted_gain(environment: Environment, scheme: str, duration: float) -> np.ndarray:
    """The RMS of |ξ₂| over idles up to `duration` under `scheme`, divided by that without it."""
    times = duration * (np.arange(_GAIN_POINTS) + 0.5) / _GAIN_POINTS
    pulses = scheme_sequences(scheme, 1 + len(environment.spectators))
    echoed = _over_states(environment, pulses, times, lambda mode: np.abs(mode) ** 2)
    free = np.abs(environment.coherence(times)) ** 2
    return np.sqrt(echoed.sum(axis=1) / free.sum(axis=1))


@dataclass(frozen=True, eq=False)
class IdleOutlook:
    """Idles under one scheme with imperfect pulses. Its methods take models in SI units.

    Attributes:
        preparation: The spectators' populations.
        pulse_loss: The share of a Bloch vector that each pulse takes.
        pulse_time: How long a pulse takes.
    """

    scheme: str
    preparation: np.ndarray
    pulse_loss: float
    pulse_time: float

    def coherence(self, count: int, times: np.ndarray, model: Model) -> np.ndarray:
        """|ξ₂| under `count` pulses."""
        return self._kept(model.environment(self.preparation), count, times, np.abs)

    def in_phase(self, count: int, times: np.ndarray, model: Model) -> np.ndarray:
        """The part of ξ₂ that has kept its phase, beside spectators in |0⟩."""
        return self._kept(model.environment(), count, times, _in_phase)

    def infidelity(self, count: int, times: np.ndarray, model: Model) -> np.ndarray:
        """One minus the average fidelity, once the mean phase is corrected."""
        environment = model.environment(self.preparation)
        pulses = scheme_sequences(self.scheme, 1 + len(environment.spectators), count)
        from_one = environment.excited(times, pulses)
        from_zero = environment.excited(times, pulses, start=0.0)
        longitudinal = (from_one - from_zero) * np.exp(-count * self.pulse_loss)
        return 0.5 - (2 * self.coherence(count, times, model) + longitudinal) / 6

    def _kept(
        self, environment: Environment, count: int, times: np.ndarray, part: Callable
    ) -> np.ndarray:
        pulses = scheme_sequences(self.scheme, 1 + len(environment.spectators), count)
        fits_in = count * self.pulse_time <= _MAX_DUTY * times
        kept = _over_states(environment, pulses, times, part)
        return kept * np.exp(-count * self.pulse_loss) * fits_in


def _over_states(
    environment: Environment, pulses: Pulses, times: np.ndarray, part: Callable
) -> np.ndarray:
    # An exchange treats the states along the pulses' axis and across it differently.
    starts = (1.0, 1j) if environment.exchanges and pulses[0] else (1.0,)
    return np.mean([part(environment.coherence(times, pulses, start)) for start in starts], axis=0)


def _in_phase(coherence: np.ndarray) -> np.ndarray:
    """A table of it is too coarse to trust a phase that returns."""
    return np.abs(coherence) * np.minimum.accumulate(np.cos(np.angle(coherence)), axis=-1)
