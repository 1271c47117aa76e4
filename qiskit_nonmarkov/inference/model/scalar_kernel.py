"""The post-Markovian equation of Shabani and Lidar, with one kernel for all modes.

The paper generalises this equation to one kernel for each mode. It is fitted here only to compare
the two on held-out delays. In the rotating frame it reads

    dρ/dt = L ∫ k(τ) exp(Lτ) ρ(t − τ) dτ,   k(τ) = w·δ(τ) + A·exp(−aτ)·cos(bτ),

where L is the dissipator. This kernel covers the memoryless case, the usual exponential kernel, and
a single beat.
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
# This model rarely fits, and the solver then crawls along a valley. Converging to this share of χ²
# is enough for a comparison.
_TOLERANCE = 1e-4
# A mode that grows faster than this is hopeless, and would only overflow.
_FASTEST_GROWTH = 20.0
# Slower frequencies than this, in radians over the sweep, are no beat to start from.
_SLOWEST_BEAT = 0.5
_BEATS_TRIED = 3
# A start that stays this many times above the best χ² so far is given up.
_HOPELESS_FACTOR = 1.2


class _Parameters(NamedTuple):
    """The parameters of the fit, each a number or a column of numbers for derivatives.

    Attributes:
        omega: The qubit's frequency.
        phase: The phase of the coherence at zero delay.
        damping: The memoryless decay rate of the coherence.
        decay: The memoryless decay rate of the population.
        offset: The readout's offset.
        contrast: The readout's contrast.
        instant: The kernel's w.
        strength: The kernel's A.
        fading: The kernel's a.
        frequency: The kernel's b.
    """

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
    """Solve the equation for the mode whose memoryless eigenvalue is −`rate`.

    Two auxiliary variables hold the convolution with the damped cosine, which turns the equation
    into a linear system of size three.

    Args:
        rate: A number, or one for each model of a batch.
        kernel: The values (w, A, a, b), each like `rate`.
        times: The times, in the inverse unit of the rates.

    Returns:
        The real mode function, which starts at 1, of shape (models, times).
    """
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
    """Fit the scalar-kernel equation to some cells, and predict others.

    Args:
        training: The main qubit's readings to fit.
        target: The readings to predict, in the same unit of time.
        best: The best model of the training data, whose frequencies give the starts.
        memoryless: The fit with T1 and T2 alone, which gives one more start.

    Returns:
        The expectation value of each of `target.cells`.
    """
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
    """Return expectations of shape (models, cells), from rows of `_Parameters` in `members`."""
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
    """Yield a start for each of the fastest beats of `best`, one for them all, and one for none."""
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
