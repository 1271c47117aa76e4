"""The artifact ``fitted_sweeps``: the main qubit's sweeps beside the fit, in time and in frequency.

A sweep is the set of circuits whose settings differ only in the delay. In this module, its "kind"
is its `Setting` with the delay set to zero.
"""

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.data.pulse_names import FREE, UNKNOWN
from qiskit_nonmarkov.inference.decide.decisions import Decisions
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.outputs.coupling_curves import coupling_curves
from qiskit_nonmarkov.inference.outputs.curves import dense_times
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.artifacts import FittedSweep, FittedSweeps, SpectralLine

# The model is drawn at no fewer times than this.
_LEAST_POINTS = 120
# A decay that cannot oscillate needs fewer.
_POINTS_OF_A_DECAY = 50
# A second sweep with less than this share of the first one's points is only a probe, and not shown.
_LEAST_SHARE = 0.25
# A line with less than this share of the signal is not listed.
_FAINTEST_LINE = 0.015
_MAX_SPECTRUM_POINTS = 600


def sweeps_record(fit: Fit, label: str, decisions: Decisions) -> FittedSweeps:
    """Build the artifact ``fitted_sweeps`` for the fit with the `fit_label` `label`.

    It holds the main sweeps as read out, the curves of the couplings, and the spectrum of the free
    precession with the cause of each line. A qubit without a signal gets only the sweeps.
    """
    is_dead = bool(decisions.quality.dead)
    main = fit.dataset.main_only().merged()
    swept = {setting.prep[1:] for setting in main.settings if setting.delay > 0}
    groups: dict[Setting, list[int]] = {}
    for row, setting in enumerate(main.settings):
        is_sweep = (setting.prep[0] in ("Zp", "Zm")) == (setting.basis[0] == "Z")
        is_sweep &= setting.prep[0] != "Zp" and (setting.delay > 0 or setting.prep[1:] in swept)
        if is_sweep and UNKNOWN not in setting.pulses:
            groups.setdefault(setting._replace(delay=0.0), []).append(row)
    ranked = sorted(groups, key=lambda kind: (-len(groups[kind]), abs(kind.detuning)))
    if not any(kind.basis[0] == "Z" and len(groups[kind]) > 2 for kind in ranked):
        ranked += _relaxing_superpositions(main, groups)
    chosen = [kind for kind in ranked if len(groups[kind]) > 2 and _is_shown(kind, ranked, groups)]
    sweeps = [
        _sweep(fit, main.select(np.isin(np.arange(len(main)), groups[kind]))) for kind in chosen
    ]
    lines = [] if is_dead else _lines(fit, decisions)
    frequencies, measured, model = _spectrum(fit, [line["detuning"] for line in lines])
    return {
        "fit": label,
        "sweeps": sweeps,
        "couplings": [] if is_dead else coupling_curves(fit),
        "detuning": float(-fit.model.main["frequency"] / (2 * np.pi * fit.duration)),
        "lines": lines,
        "frequencies": frequencies,
        "measured_spectrum": measured,
        "model_spectrum": model,
    }


def _relaxing_superpositions(main: Dataset, groups: dict[Setting, list[int]]) -> list[Setting]:
    """Add the Z readings after free idles of any state but |0⟩ to `groups`, and return their kinds.

    They show the relaxation where there is no sweep from |1⟩. `groups` holds the rows of `main` by
    kind, and is changed in place.
    """
    found: dict[Setting, list[int]] = {}
    for row, setting in enumerate(main.settings):
        if setting.basis[0] == "Z" and setting.prep[0] != "Zp" and not setting.pulses:
            found.setdefault(setting._replace(delay=0.0), []).append(row)
    groups |= found
    return list(found)


def _is_shown(kind: Setting, ranked: list[Setting], groups: dict[Setting, list[int]]) -> bool:
    """Return whether the sweep of this `kind` is worth drawing.

    For each pulse sequence, the two fullest sweeps of the coherence and the fullest of the
    population are shown. `ranked` lists all kinds, fullest first, and `groups` has their rows.
    """
    is_z = kind.basis[0] == "Z"
    if set(kind.pulses[1:]) - {FREE} and any(k.basis[0] != "Z" and not k.pulses for k in ranked):
        return False  # Beside a Ramsey sweep, echoes on all qubits would only crowd the picture.
    alike = [k for k in ranked if k.pulses == kind.pulses and (k.basis[0] == "Z") == is_z]
    alike = [k for k in alike if k.detuning == alike[0].detuning]
    alike = [k for k in alike if len(groups[k]) >= _LEAST_SHARE * len(groups[alike[0]])]
    return kind in alike[: 1 if is_z else 2]


def _sweep(fit: Fit, rows: Dataset) -> FittedSweep:
    """Return one sweep's expectation values as read out, with the curves of both fits."""
    kind = rows.settings[0]
    observations = Observations.of(rows, fit.duration)
    if kind.basis[0] == "Z" and not fit.model.exchanges:
        times = np.linspace(0, rows.delays.max(), _POINTS_OF_A_DECAY)
    else:
        times = dense_times(fit, rows, max(_LEAST_POINTS, 4 * len(rows)))
    cells = observations.cells
    dense = Observations.of(rows.first_row_at(times), fit.duration)
    return {
        "pulses": kind.pulses[0] if kind.pulses else FREE,
        "prep": list(kind.prep),
        "basis": kind.basis[0],
        "delays": cells.time * fit.duration,
        "measured": cells.mean,
        "error": np.sqrt(cells.variance),
        "expected": predict(fit.model, observations),
        "times": times,
        "model": predict(fit.model, dense),
        "memoryless": predict(fit.memoryless.model, dense),
    }


def _lines(fit: Fit, decisions: Decisions) -> list[SpectralLine]:
    """Return the lines that the model puts in the spectrum of the free precession.

    Each coupled spectator, and each term that has lines, splits every line. So there is one for
    each combination of their states, with the product of their weights. Its detuning is in Hz, with
    the sign of ``RamseyXY``.
    """
    if not fit.observations.has_ramsey_sweep:
        return []
    model = fit.model
    prepared = fit.preparation
    lines: list[tuple[float, float, tuple[str, ...]]] = [(model.main["frequency"], 1.0, ())]
    owners = {k: "/".join(map(str, c.owners)) for k, c in decisions.couplings.items()}
    choices = [
        [
            (0.0, 1 - prepared[k - 1], ()),
            (model[k, "splitting"], prepared[k - 1], (f"Q{owners[k]}",)),
        ]
        for k in model.coupled
    ]
    for term in model.terms:
        if pair := term.mechanism.spectrum(term.values):
            choices.append(
                [
                    (line.frequency, line.weight, (cause,) * bool(cause))
                    for cause, line in pair.items()
                ]
            )
    for options in choices:
        lines = [
            (f + g, v * w, a + b)
            for f, v, a in lines
            for g, w, b in options
            if v * w > _FAINTEST_LINE
        ]
    scale = -1 / (2 * np.pi * fit.duration)
    return [
        {"detuning": float(scale * f), "weight": float(w), "cause": " + ".join(causes) or "qubit"}
        for f, w, causes in lines
    ]


def _spectrum(fit: Fit, lines: list[float]) -> np.ndarray:
    """Return the size of the Fourier transform of the free coherence, around the fitted lines.

    Args:
        fit: The fit.
        lines: The detunings of the lines, in Hz.

    Returns:
        An array of shape (3, frequencies): the frequencies in Hz, the transform of the data, and
        the transform of the model at the same delays. It is empty if there are no lines.
    """
    if not lines or len((cells := fit.marginal.free).distinct_times[0]) < 2:
        return np.zeros((3, 0))
    damping = fit.model.main["dephasing"] + fit.model.main["decay"] / 2
    margin = 0.2 * np.ptp(lines) + (3 + damping / 2) / fit.duration
    size = int(np.clip(8 * (np.ptp(lines) + 2 * margin) * fit.duration, 200, _MAX_SPECTRUM_POINTS))
    frequencies = np.linspace(min(lines) - margin, max(lines) + margin, size)
    times, index = cells.distinct_times
    # Each time stands for the interval around it, shared among its cells.
    weights = (np.gradient(times) / np.bincount(index))[index] * cells.projection.conj()
    waves = np.exp(2j * np.pi * np.outer(frequencies * fit.duration, cells.time)) * weights
    expected = predict(fit.model, fit.marginal)[: len(fit.marginal.coherence)]
    signals = (
        np.array([cells.mean, expected[fit.marginal.coherence.is_free]]) - fit.model.readout()[0]
    )
    return np.vstack([frequencies, 2 * np.abs(signals @ waves.T)])
