"""The post-Markovian equation of Shabani and Lidar, with one kernel for all modes.

In the rotating frame it reads dρ/dt = L ∫ k(τ) exp(Lτ) ρ(t − τ) dτ, with L the dissipator. The
kernel here is k(τ) = w·δ(τ) + A·exp(−aτ)·cos(bτ), which includes no memory, the usual exponential
kernel, and a single beat.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation
from qiskit_nonmarkov.inference.numerics.screening import screen

_STEP = 1e-6
# It rarely fits, and then crawls along a valley. This share of χ² is close enough to compare it.
_TOLERANCE = 1e-4
# A mode that grows faster than this is hopeless, and would only overflow.
_FASTEST_GROWTH = 20.0
# Slower frequencies than this, in radians over the sweep, are no beat to start from.
_SLOWEST_BEAT = 0.5
_BEATS_TRIED = 3
# A start that stays this many times above the best χ² so far is given up.
_HOPELESS_FACTOR = 1.2


class _Parameters(NamedTuple):
    """Each is a number, or a column of them for derivatives. The last four are w, A, a and b."""

    omega: Any
    phase: Any
    damping: Any
    decay: Any
    offset: Any
    contrast: Any
    instant: Any
    strength: Any
    fading: Any
    frequency: Any


_LOWER = np.array(
    [0 if name in ("damping", "decay", "fading") else -np.inf for name in _Parameters._fields]
)
_UPPER = np.full(len(_LOWER), np.inf)


def scalar_mode(rate: Any, kernel: Sequence[Any], times: np.ndarray) -> np.ndarray:
    """The mode with the memoryless eigenvalue −`rate`, for ``kernel = (w, A, a, b)``."""
    rate, instant, strength, fading, frequency = np.broadcast_arrays(
        *map(np.ravel, (rate, *kernel))
    )
    generators = np.zeros((len(rate), 3, 3))
    generators[:, 0, 0] = -rate * instant
    generators[:, 0, 1] = -rate * strength
    generators[:, 1, 0] = 1
    generators[:, 1, 1] = generators[:, 2, 2] = -rate - fading
    generators[:, 1, 2] = -frequency
    generators[:, 2, 1] = frequency
    exponents, vectors = np.linalg.eig(generators)
    weights = vectors[:, :1] * np.linalg.inv(vectors + 1e-14 * np.eye(3))[:, None, :, 0]
    bounded = exponents.real.clip(max=_FASTEST_GROWTH) + 1j * exponents.imag
    return (weights @ np.exp(bounded[..., None] * times))[:, 0].real


def predict_scalar_kernel(
    training: Observations, target: Observations, best: Model, memoryless: Model
) -> np.ndarray:
    """Fit the equation to `training`, starting from two other fits to it, and predict `target`."""
    cells = training.cells
    scale = cells.variance**-0.5

    def evaluate(values: np.ndarray) -> Evaluation:
        steps = _STEP * (1 + np.abs(values))
        expected = _predict(np.vstack([values, values + np.diag(steps)]), training) * scale
        return expected[0] - cells.mean * scale, (expected[1:] - expected[0]).T / steps

    values = _LOWER
    least = np.inf
    for start in _starts(best, memoryless, training.preparations[0]):
        found, squares = screen(
            evaluate, np.array(start), _LOWER, _UPPER, _HOPELESS_FACTOR * least, len(cells)
        )
        if squares <= least:
            values, least = found, squares
    values, _ = least_squares.minimise(
        evaluate, least_squares.unnamed(values, _LOWER, _UPPER), tolerance=_TOLERANCE
    )
    return _predict(values[None], target)[0]


def _predict(members: np.ndarray, observations: Observations) -> np.ndarray:
    parameters = _Parameters(*members.T[..., None])
    kernel = parameters.instant, parameters.strength, parameters.fading, parameters.frequency
    times, index = observations.coherence.distinct_times
    mode = scalar_mode(parameters.damping, kernel, times) * np.exp(
        1j * (parameters.omega * times + parameters.phase)
    )
    transverse = (mode[:, index] * observations.coherence.projection).real
    times, index = observations.population.distinct_times
    survival = scalar_mode(parameters.decay, kernel, times)[:, index]
    longitudinal = 1 - 2 * observations.population.excited * survival
    return parameters.offset + parameters.contrast * np.hstack([transverse, longitudinal])


def _starts(best: Model, memoryless: Model, preparation: np.ndarray) -> Iterator[_Parameters]:
    """Each frequency of the fitted model as a beat or as the kernel's own, and no memory."""
    found = np.abs([*map(best.splitting, best.coupled), *best.hidden_splittings]) / 2
    beats = np.sort(found[found > _SLOWEST_BEAT])[::-1][:_BEATS_TRIED]
    guesses = [(best, beat, 1.0) for beat in beats]
    if len(beats) > 1:
        guesses.append((best, float(np.linalg.norm(beats)), beats[1]))
    guesses.append((memoryless, 0.1, 1.0))
    for model, beat, frequency in guesses:
        offset, contrast = model.readout()
        environment = model.environment(preparation)
        damping = max(environment.transverse_rate, 0.1)
        yield _Parameters(
            omega=environment.omega_0,
            phase=0.0,
            damping=damping,
            decay=max(environment.decay, 0.01),
            offset=offset,
            contrast=contrast,
            instant=1.0,
            strength=beat**2 / damping,
            fading=0.3,
            frequency=frequency,
        )
