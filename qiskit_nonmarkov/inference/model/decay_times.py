"""When a model's curves have fallen to 1/e, with the spectators in |0⟩."""

from collections.abc import Callable

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import PulseSequence

DecayCurve = Callable[[Environment, np.ndarray], np.ndarray]

# A time is looked for up to this many sweeps, and down to the inverse.
LONGEST = 1e3
_POINTS = 150


def population(qubit: Environment, times: np.ndarray) -> np.ndarray:
    """What is left of an excitation."""
    return qubit.excited(times)


def envelope(slowest_beat: float = 0.0) -> DecayCurve:
    """The envelope of the free precession. See `Environment.envelope`."""
    return lambda qubit, times: qubit.envelope(times, slowest_beat)


def echoed(sequence: PulseSequence) -> DecayCurve:
    """The coherence under perfect pulses."""
    return lambda qubit, times: np.abs(qubit.coherence(times, (sequence,)))


def decay_time(curve: DecayCurve, duration: float, model: Model) -> np.ndarray:
    """For each model of a batch, the last time at which the curve is above 1/e."""
    times = duration * np.geomspace(1 / LONGEST, LONGEST, _POINTS)
    backwards = curve(model.environment(), times)[:, ::-1]
    hulls = np.maximum.accumulate(backwards, axis=1)[:, ::-1]
    # On these axes an exponential and a Gaussian are both straight lines.
    depths = np.log(-np.log(hulls.clip(1e-200, 1 - 1e-12)))
    return np.exp([np.interp(0, depth, np.log(times)) for depth in depths])


def upward_error(time: float, error: float) -> float:
    """The error of a time towards longer ones, which is larger than the slope of 1/rate says."""
    return error / max(1 - error / time, 0.5)
