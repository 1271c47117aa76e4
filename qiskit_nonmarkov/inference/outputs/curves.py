"""A fit's curves and covariance as arrays, for figures and for users' own plots."""

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.preparations import bloch_vector, bloch_vectors
from qiskit_nonmarkov.inference.core.series import bloch_series
from qiskit_nonmarkov.inference.decide.kernel import TransverseKernel
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.kernel import num_points
from qiskit_nonmarkov.results.artifacts import FitCovariance, MeasuredBloch, ModelCurves

# The curves of sweeps are sampled coarsely, because a chip has a thousand and they are drawn small.
_POINTS_PER_PERIOD = 8
_MOST_POINTS = 600
# The names under which parameters are listed, where they differ from those in the fit.
_LISTED_AS = {"frequency": "omega_0 - sum(J)", "phase": "phase", "shrinkage": "pulse_shrinkage"}
_LISTED_BY_QUBIT = {"decay": "gamma_down", "false_one": "P(1|0)", "false_zero": "P(0|1)"}


def covariance_record(fit: Fit) -> FitCovariance:
    """Build the artifact ``fit_covariance``: the varied parameters and their covariance.

    They are in SI units, and are the quantities that `_listed` names.
    """
    keys = fit.likelihood.free(fit.model)
    listed = [_listed(fit, key) for key in keys]
    scales = [fit.duration ** -fit.model.parameter(key).power for key in keys]
    transform = (
        np.array([[weights.get(key, 0.0) for key in keys] for _, weights in listed]) * scales
    )
    return {
        "names": [name for name, _ in listed],
        "values": transform @ [fit.model[key] for key in keys],
        "covariance": transform @ fit.covariance[: len(keys), : len(keys)] @ transform.T,
    }


def _listed(fit: Fit, key: Key) -> tuple[str, dict[Key, float]]:
    """Return a parameter's listed name, and its listed value as weights on the model's parameters.

    The model holds 2J and 2γφ. They are listed as J, and as Γ₀ = γ↓/2 + 2γφ.
    """
    part, name = key
    if part >= len(fit.qubits):
        return f"{fit.model.label(key, fit.qubits)} {part - len(fit.qubits)}", {key: 1.0}
    if name == "dephasing":
        return "transverse_rate", {key: 1.0, (0, "decay"): 0.5}
    if name == "splitting":
        return f"J Q{fit.qubits[part]}", {key: 0.5}
    return _LISTED_AS.get(name, f"{_LISTED_BY_QUBIT.get(name, name)} Q{fit.qubits[part]}"), {
        key: 1.0
    }


def curves_record(
    fit: Fit, label: str, transverse: TransverseKernel, draws: list[Model], *, is_dead: bool
) -> ModelCurves:
    """Build the artifact ``model_curves``.

    It holds the mode functions ξ₁ and ξ₂ (equation 37 of the paper) of the fitted model and of the
    memoryless fit, and the measured Bloch vectors with the readout errors undone.

    Args:
        fit: The fit.
        label: Its `fit_label`.
        transverse: The kernel k₂. If it comes from a free sum of exponentials, that sum is added as
            ``free_xi_2``.
        draws: Models drawn from the fit's errors, whose scatter gives the errors of the curves.
        is_dead: Whether the qubit shows no signal. The fitted contrast is then not divided out.
    """
    fastest = sum(abs(fit.model[key]) for key in fit.model.frequencies)
    times = np.linspace(0, fit.duration, num_points(fastest))
    offset, contrast = fit.model.readout()
    contrast = 1.0 if is_dead else contrast
    memoryless = fit.memoryless.model
    memoryless_offset, memoryless_contrast = memoryless.readout()
    best, plain, spread = (
        fit.environment(m) for m in (fit.model, memoryless, Model.stacked(draws))
    )
    coherences = spread.coherence(times)
    main = fit.model.main
    record: ModelCurves = {
        "fit": label,
        "kernel": transverse.judged.value,
        "times": times,
        "xi_1": best.excited(times)[0],
        "xi_1_error": spread.excited(times).std(axis=0),
        "xi_2": best.coherence(times)[0],
        "xi_2_error": coherences.real.std(axis=0) + 1j * coherences.imag.std(axis=0),
        "pulse_error": _pulse_error(fit.model),
        "asymptote": float(1 - 2 * (main["thermal"] - main["reset"]) / (1 - 2 * main["reset"])),
        "memoryless_xi_1": plain.excited(times)[0],
        "memoryless_xi_2": plain.coherence(times)[0],
        # The memoryless fit has its own readout and pulses; these put it on the model's axes.
        "memoryless_pulse_error": _pulse_error(memoryless),
        "memoryless_scale": float(memoryless_contrast / contrast),
        "memoryless_shift": float((memoryless_offset - offset) / contrast),
        "relaxation_measured": fit.observations.relaxation_is_measured(0),
        "measured": _measured(fit, offset, contrast),
    }
    if transverse.free_fit:
        record["free_xi_2"] = transverse.free_fit(times / fit.duration) / (
            record["pulse_error"] * contrast
        )
    return record


def dense_times(fit: Fit, sweep: Dataset, least: int) -> np.ndarray:
    """Return evenly spaced times in seconds at which to draw the model over a sweep.

    There are at least `least`. A fast oscillation gets more, up to `_MOST_POINTS`.
    """
    longest = sweep.delays.max()
    fastest = sum(abs(fit.in_seconds[key]) for key in fit.model.frequencies) / (2 * np.pi)
    periods = (fastest + abs(sweep.detunings[0])) * longest
    return np.linspace(0, longest, max(least, min(int(_POINTS_PER_PERIOD * periods), _MOST_POINTS)))


def _pulse_error(model: Model) -> complex:
    """Return the complex factor by which the preparation and its pulses change the coherence."""
    main = model.main
    return complex(
        np.exp(1j * (main["phase"] + main["frequency"] * main["gate_time"]) - main["shrinkage"])
    )


def _measured(fit: Fit, offset: float, contrast: float) -> list[MeasuredBloch]:
    """Return the measured Bloch vectors v as (v − offset)/contrast, which undoes the readout.

    Only the main spectator preparation is kept. There is one entry for each state of the main qubit
    that has a sweep, except |0⟩.
    """
    found: list[MeasuredBloch] = []
    for spectators, by_prep in bloch_series(fit.dataset).items():
        excited = (1 - bloch_vectors(np.array(spectators, dtype=str))[:, 2]) / 2
        if not np.allclose(excited, fit.preparation):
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
            if prep != "Zp" and len(series.delays) > 1
        ]
    return found
