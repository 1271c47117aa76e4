"""The expectation of every cell under the spectator model, with analytic derivatives.

Parameters are one flat array, in units of the longest delay. The frequency in it is the one with
all spectators in |0⟩, ω₀ − ΣJ: that line is the strongest, and stays put when a coupling changes.
"""

import numpy as np

from qiskit_nonmarkov.inference.model.observations import UNREAD, CoherenceCells, PopulationCells
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation
from qiskit_nonmarkov.physics.spectators import (
    CoherenceModel,
    TwoStateFactor,
    mean_decay,
    mean_decay_slope,
)

# ENVELOPE is σ² of the slow noise, BEAT is 2πν, and THERMAL the spectators' stray population.
# PHASE and SHRINKAGE are what imperfect π/2 pulses do to the coherence, whatever the delay.
FREQUENCY, DAMPING, PHASE, ENVELOPE, BEAT, IMBALANCE, THERMAL, SHRINKAGE = range(8)
_SHARED = 8

# Then four per qubit: relaxation rate, P(1|0), P(0|1) and, for a spectator, J.
DECAY, FALSE_ONE, FALSE_ZERO, COUPLING = range(4)


def slot(position: int, kind: int) -> int:
    """The index of a parameter of the qubit at `position`."""
    return _SHARED + 4 * position + kind


def per_qubit(values: np.ndarray) -> np.ndarray:
    """A view of the qubits' parameters, of shape (qubits, 4, ...)."""
    return values[_SHARED:].reshape((len(values) - _SHARED) // 4, 4, *values.shape[1:])


def main_readout(values: np.ndarray) -> tuple[float, float]:
    """The offset and the contrast of the main qubit's readout."""
    false_one, false_zero = values[slot(0, FALSE_ONE)], values[slot(0, FALSE_ZERO)]
    return false_zero - false_one, 1 - false_one - false_zero


def centre_frequency(values: np.ndarray) -> float:
    """ω₀."""
    return values[FREQUENCY] + per_qubit(values)[1:, COUPLING].sum()


def coherence_model(values: np.ndarray, excited: np.ndarray, duration: float) -> CoherenceModel:
    """The model in SI units, for spectators prepared with the populations `excited`."""
    populations = excited + values[THERMAL] * (1 - 2 * excited)
    spectators = tuple(
        TwoStateFactor(qubit[COUPLING] / duration, qubit[DECAY] / duration, population)
        for qubit, population in zip(per_qubit(values)[1:], populations, strict=True)
    )
    beat = TwoStateFactor(values[BEAT] / duration, 0.0, (1 + values[IMBALANCE]) / 2)
    return CoherenceModel(
        centre_frequency(values) / duration,
        values[DAMPING] / duration,
        spectators,
        beat if values[BEAT] else None,
        np.sqrt(values[ENVELOPE]) / duration,
    )


def local_factor(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The main qubit's own share of ξ₂, with the constant errors of its pulses."""
    angle = values[BEAT] * time
    return _carrier(values, time) * (np.cos(angle) + 1j * values[IMBALANCE] * np.sin(angle))


def reading_weights(values: np.ndarray, outcome: np.ndarray) -> np.ndarray:
    """P(reading | state 0) and P(reading | state 1) of each spectator. Both are 1 if unread."""
    spectators = per_qubit(values)[1:]
    false_one, false_zero = spectators[:, FALSE_ONE, None], spectators[:, FALSE_ZERO, None]
    read_one = outcome == 1
    weights = np.where(read_one, [false_one, 1 - false_zero], [1 - false_one, false_zero])
    return np.where(outcome == UNREAD, 1.0, weights)


def spectator_factors(values: np.ndarray, cells: CoherenceCells) -> Evaluation:
    """Each spectator's factor on the coherence, given its reading.

    Returns the factors, of shape (spectators, cells), and their derivatives, of shape
    (spectators, 5, cells): by that spectator's four parameters, then by THERMAL.
    """
    spectators, time = per_qubit(values)[1:], cells.time
    decay, coupling = spectators[:, DECAY, None], spectators[:, COUPLING, None]
    excited = cells.excited + values[THERMAL] * (1 - 2 * cells.excited)
    if_ground, if_excited = reading_weights(values, cells.outcome)

    times, index = cells.distinct_times
    exponent = (decay - 2j * coupling) * times
    mean = mean_decay(exponent)
    slope, kept = mean_decay_slope(exponent, mean)[:, index], (1 - exponent * mean)[:, index]
    mean, survival = mean[:, index], np.exp(-decay * times)[:, index]
    ground_amplitude = 1 - excited + excited * decay * time * mean
    chance = if_ground + (if_excited - if_ground) * excited * survival + 1e-12
    factors = (if_ground * ground_amplitude + if_excited * excited * kept) / chance

    by_exponent = excited * (if_ground * decay * time * slope - if_excited * kept)
    chance_by_excited = (if_excited - if_ground) * survival
    sign = np.array([-1, 1, 0])[cells.outcome]
    derivatives = np.empty((len(spectators), 5, len(time)), dtype=complex)
    derivatives[:, DECAY] = time * (
        by_exponent + excited * (if_ground * mean + factors * chance_by_excited)
    )
    derivatives[:, FALSE_ONE] = sign * (ground_amplitude - factors * (1 - excited * survival))
    derivatives[:, FALSE_ZERO] = -sign * excited * (kept - factors * survival)
    derivatives[:, COUPLING] = -2j * time * by_exponent
    derivatives[:, 4] = (1 - 2 * cells.excited) * (
        if_ground * (decay * time * mean - 1) + if_excited * kept - factors * chance_by_excited
    )
    derivatives *= (1 / chance)[:, None]
    return factors, derivatives


def predict_coherence(values: np.ndarray, cells: CoherenceCells) -> Evaluation:
    """The cells' expectations, and their derivatives of shape (parameters, cells)."""
    time, (offset, contrast) = cells.time, main_readout(values)
    factors, derivatives = spectator_factors(values, cells)
    cosine, sine = np.cos(values[BEAT] * time), np.sin(values[BEAT] * time)
    beat = cosine + 1j * values[IMBALANCE] * sine
    times, index = cells.distinct_times
    carrier = cells.projection * _carrier(values, times)[index]
    without_beat = carrier * factors.prod(axis=0)
    ideal = without_beat * beat

    jacobian = np.zeros((len(values), len(time)))
    jacobian[PHASE], jacobian[SHRINKAGE] = -ideal.imag, -ideal.real
    jacobian[FREQUENCY] = -time * ideal.imag
    jacobian[DAMPING] = -time * ideal.real
    jacobian[ENVELOPE] = -(time**2) / 2 * ideal.real
    jacobian[BEAT] = time * (without_beat * (1j * values[IMBALANCE] * cosine - sine)).real
    jacobian[IMBALANCE] = -without_beat.imag * sine
    for k, by_own in enumerate(derivatives):
        others = carrier * beat * np.delete(factors, k, axis=0).prod(axis=0)
        contribution = (others * by_own).real
        per_qubit(jacobian)[k + 1] = contribution[:4]
        jacobian[THERMAL] += contribution[4]
    jacobian *= contrast
    jacobian[slot(0, FALSE_ONE)], jacobian[slot(0, FALSE_ZERO)] = -1 - ideal.real, 1 - ideal.real
    return offset + contrast * ideal.real, jacobian


def predict_population(values: np.ndarray, cells: PopulationCells) -> Evaluation:
    """The cells' expectations, and their derivatives of shape (parameters, cells)."""
    decay, false_one, false_zero, _ = per_qubit(values)[cells.position].T
    by_thermal = (cells.position > 0) * (1 - 2 * cells.excited)
    survival = np.exp(-decay * cells.time)
    excited = (cells.excited + values[THERMAL] * by_thermal) * survival
    contrast = 1 - false_one - false_zero

    jacobian = np.zeros((len(values), len(cells)))
    own, every = per_qubit(jacobian), np.arange(len(cells))
    own[cells.position, DECAY, every] = 2 * contrast * excited * cells.time
    own[cells.position, FALSE_ONE, every] = -2 * (1 - excited)
    own[cells.position, FALSE_ZERO, every] = 2 * excited
    jacobian[THERMAL] = -2 * contrast * survival * by_thermal
    return 1 - 2 * (false_one + contrast * excited), jacobian


def _carrier(values: np.ndarray, time: np.ndarray) -> np.ndarray:
    rate = 1j * values[FREQUENCY] - values[DAMPING] - values[ENVELOPE] * time / 2
    return np.exp(1j * values[PHASE] - values[SHRINKAGE] + rate * time)
