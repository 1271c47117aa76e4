"""A fit as arrays, for figures and for users' own plots."""

from typing import Any

import numpy as np

from qiskit_nonmarkov.data.preparations import bloch_vector, bloch_vectors
from qiskit_nonmarkov.inference.core.series import bloch_series
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.kernels import TransverseKernel
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit

_POINTS = 400
_SHARED_NAMES = {
    model.FREQUENCY: ("omega_0 - sum(J)", 1),
    model.DAMPING: ("transverse_rate", 1),
    model.PHASE: ("phase", 0),
    model.ENVELOPE: ("(2 pi slow_noise)^2", 2),
    model.BEAT: ("2 pi beat_frequency", 1),
    model.IMBALANCE: ("beat_imbalance", 0),
    model.SHRINKAGE: ("pulse_shrinkage", 0),
    model.THERMAL: ("thermal_population", 0),
}
_QUBIT_NAMES = (("gamma_down", 1), ("P(1|0)", 0), ("P(0|1)", 0), ("J", 1))


def covariance_record(fit: SpectatorFit) -> dict[str, Any]:
    """The names, values and covariance of the varied parameters, in SI units."""
    described = [_SHARED_NAMES[k] for k in range(len(_SHARED_NAMES))]
    described += [(f"{name} Q{q}", power) for q in fit.qubits for name, power in _QUBIT_NAMES]
    free = fit.likelihood.free(fit.solution.terms)
    scale = np.array([fit.duration ** -described[k][1] for k in free])
    return {
        "names": [described[k][0] for k in free],
        "values": fit.values[free] * scale,
        "covariance": fit.covariance[np.ix_(free, free)] * np.outer(scale, scale),
    }


def curves_record(
    fit: SpectatorFit, transverse: TransverseKernel, rng: np.random.Generator
) -> dict[str, Any]:
    """The mode functions of both fits, and the measured Bloch vectors with readout undone."""
    times = np.linspace(0, fit.duration, _POINTS)
    offset, contrast = model.main_readout(fit.values)
    contrast = 1.0 if fit.dead else contrast
    memoryless = fit.search.memoryless.values
    memoryless_offset, memoryless_contrast = model.main_readout(memoryless)
    pulse_error = model.local_factor(fit.values, np.zeros(1))[0]
    draws = fit.draws(20, rng)
    spread = np.array([fit.coherence(values)(times) for values in draws])

    def survival(values: np.ndarray) -> np.ndarray:
        return np.exp(-values[model.slot(0, model.DECAY)] * times / fit.duration)

    record = {
        "times": times,
        "xi_1": survival(fit.values),
        "xi_1_error": np.std([survival(values) for values in draws], axis=0),
        "xi_2": fit.coherence()(times),
        "xi_2_error": spread.real.std(axis=0) + 1j * spread.imag.std(axis=0),
        "pulse_error": complex(pulse_error),
        "memoryless_xi_1": survival(memoryless),
        "memoryless_xi_2": fit.coherence(memoryless)(times),
        # The memoryless fit has its own readout and pulses; these put it on the model's axes.
        "memoryless_pulse_error": complex(model.local_factor(memoryless, np.zeros(1))[0]),
        "memoryless_scale": float(memoryless_contrast / contrast),
        "memoryless_shift": float((memoryless_offset - offset) / contrast),
        "relaxation_measured": fit.observations.relaxation_is_measured(0),
        "measured": _measured(fit, offset, contrast),
    }
    if transverse.free_fit:
        free = transverse.free_fit(times / fit.marginal.duration)
        record["free_xi_2"] = free / (pulse_error * contrast)
    return record


def _measured(fit: SpectatorFit, offset: float, contrast: float) -> list[dict[str, Any]]:
    found = []
    for spectators, by_prep in bloch_series(fit.dataset).items():
        excited = (1 - bloch_vectors(np.array(spectators, dtype=str))[:, 2]) / 2
        if not np.allclose(excited, fit.observations.preparations[0]):
            continue
        found += [
            {
                "prep": prep,
                "start": np.array(bloch_vector(prep)),
                "delays": series.delays,
                "bloch": (series.mean - offset) / contrast,
                "error": np.sqrt(series.variance) / abs(contrast),
            }
            for prep, series in by_prep.items()
            if abs(bloch_vector(prep)[2]) < 1 and len(series.delays) > 1
        ]
    return found
