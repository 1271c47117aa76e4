"""When a model's curves have fallen to 1/e, with the spectators in |0⟩."""

from collections.abc import Callable

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import PulseSequence

# From a qubit and times to a curve that starts at 1, of shape (models, times).
DecayCurve = Callable[[Environment, np.ndarray], np.ndarray]

# A decay time is looked for between 1/LONGEST and LONGEST times the sweep's duration.
LONGEST = 1e3
_POINTS = 150


def population(qubit: Environment, times: np.ndarray) -> np.ndarray:
    """Return the share of an excitation that is left, whose 1/e time is T1."""
    return qubit.excited(times)


def envelope(slowest_beat: float = 0.0) -> DecayCurve:
    """Return the curve whose 1/e time is T2*. `Environment.envelope` explains the argument."""
    return lambda qubit, times: qubit.envelope(times, slowest_beat)


def echoed(sequence: PulseSequence) -> DecayCurve:
    """Return the curve of the coherence's magnitude under a sequence of perfect pulses."""
    return lambda qubit, times: np.abs(qubit.coherence(times, (sequence,)))


def decay_time(curve: DecayCurve, duration: float, model: Model) -> np.ndarray:
    """Return the last time at which a curve is above 1/e, which is defined even if it oscillates.

    Args:
        curve: The curve to follow.
        duration: The duration of the sweep in the model's unit of time. It centres the range that
            is searched, at whose ends the result is cut.
        model: One model, or a batch.

    Returns:
        One time for each model, in the unit of `duration`.
    """
    times = duration * np.geomspace(1 / LONGEST, LONGEST, _POINTS)
    backwards = curve(model.environment(), times)[:, ::-1]
    hulls = np.maximum.accumulate(backwards, axis=1)[:, ::-1]
    # On these axes an exponential and a Gaussian are both straight lines.
    depths = np.log(-np.log(hulls.clip(1e-200, 1 - 1e-12)))
    return np.exp([np.interp(0, depth, np.log(times)) for depth in depths])


def upward_error(time: float, error: float) -> float:
    """Return a decay time's error towards longer times.

    The error is symmetric in the rate, so 1/rate reaches further up than down. The result is at
    most twice the linearised `error`.
    """
    return error / max(1 - error / time, 0.5)
