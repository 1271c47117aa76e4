"""The post-Markovian equation of Shabani and Lidar, with one kernel for all modes.

In the rotating frame it reads dρ/dt = L ∫ k(τ) exp(Lτ) ρ(t − τ) dτ, with L the dissipator. The
kernel here is k(τ) = w·δ(τ) + A·exp(−aτ)·cos(bτ), which includes no memory, the usual exponential
kernel, and a single beat.
"""

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations

_MAX_EVALUATIONS = 500


def scalar_mode(rate: float, kernel: tuple[float, ...], times: np.ndarray) -> np.ndarray:
    """The mode with the memoryless eigenvalue −`rate`, for ``kernel = (w, A, a, b)``."""
    instant, strength, fading, frequency = kernel
    damping = -rate - fading
    generator = [
        [-rate * instant, -rate * strength, 0],
        [1, damping, -frequency],
        [0, frequency, damping],
    ]
    exponents, vectors = np.linalg.eig(generator)
    weights = vectors[0] * np.linalg.pinv(vectors)[:, 0]
    bounded = exponents.real.clip(max=20) + 1j * exponents.imag
    return (np.exp(np.outer(times, bounded)) @ weights).real


def predict_scalar_kernel(
    training: Observations, target: Observations, best: Model, memoryless: Model
) -> np.ndarray:
    """Fit the equation to `training`, starting from two other fits to it, and predict `target`."""
    cells = training.cells

    def residuals(parameters: lmfit.Parameters) -> np.ndarray:
        return (_predict(parameters, training) - cells.mean) / cells.variance**0.5

    results = [
        lmfit.minimize(residuals, start, max_nfev=_MAX_EVALUATIONS, calc_covar=False, ftol=1e-5)
        for start in _starts(best, memoryless, training.preparations[0])
    ]
    return _predict(min(results, key=lambda result: result.chisqr).params, target)


def _predict(parameters: lmfit.Parameters, cells: Observations) -> np.ndarray:
    p = parameters.valuesdict()
    kernel = p["instant"], p["strength"], p["fading"], p["frequency"]
    time = cells.coherence.time
    turn = cells.coherence.projection * np.exp(1j * (p["omega"] * time + p["phase"]))
    transverse = turn.real * scalar_mode(p["damping"], kernel, time)
    survival = scalar_mode(p["decay"], kernel, cells.population.time)
    longitudinal = 1 - 2 * cells.population.excited * survival
    return p["offset"] + p["contrast"] * np.concatenate([transverse, longitudinal])


def _starts(best: Model, memoryless: Model, preparation: np.ndarray) -> list[lmfit.Parameters]:
    """No memory, and each frequency of the fitted model as a beat or as the kernel's own."""
    found = np.abs([*map(best.splitting, best.coupled), *best.hidden_splittings]) / 2
    frequencies = np.sort(found[found > 0.5])[::-1][:3]
    guesses = [(memoryless, 0.1, 1.0)]
    guesses += [(best, beat, 1.0) for beat in frequencies]
    if len(frequencies) > 1:
        guesses.append((best, float(np.linalg.norm(frequencies)), frequencies[1]))
    starts = []
    for model, beat, frequency in guesses:
        offset, contrast = model.readout()
        environment = model.environment(preparation)
        damping = max(environment.transverse_rate, 0.1)
        starts.append(
            lmfit.create_params(
                omega=environment.omega_0,
                phase=0.01,
                damping={"value": damping, "min": 0},
                decay={"value": max(environment.decay, 0.01), "min": 0},
                offset=offset + 0.01,
                contrast=contrast,
                instant=1.0,
                strength=beat**2 / damping,
                fading={"value": 0.3, "min": 0},
                frequency=frequency,
            )
        )
    return starts
