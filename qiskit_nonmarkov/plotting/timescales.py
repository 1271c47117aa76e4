"""Figures of the noise by its timescale: its spectrum, and the drift during a job."""

import numpy as np
from matplotlib.figure import Figure

from qiskit_nonmarkov.plotting.style import GREY, MICRO, colour, finish, new_figure
from qiskit_nonmarkov.results.artifacts import NoiseSpectrum, StabilityTracks
from qiskit_nonmarkov.results.released_names import BEAT
from qiskit_nonmarkov.results.terms import label_of

_TRACKS = {
    "detuning": "Detuning (kHz)",
    BEAT: f"{label_of(BEAT).text} (kHz)",
    "gamma_down": "Relaxation rate γ↓ (1/ms)",
    "gamma_phi": "Dephasing γφ (1/ms)",
}


def noise_spectrum_figure(qubits: tuple[int, ...], record: NoiseSpectrum) -> Figure:
    """Draw the dephasing noise's spectrum, and the coherence time against the number of pulses.

    The spectrum is one-sided, in Hz²/Hz. The line is that of the fitted mechanisms, and the points
    are the estimate that needs no model. Both have errors of ±2σ, cut off at a floor for the
    logarithmic axis. The frequencies that the data constrain are shaded.
    """
    figure = new_figure(11, 4.4, f"Qubit {qubits[0]}: spectrum of the dephasing noise")
    axes, times = figure.subplots(1, 2, width_ratios=[1.6, 1])
    frequencies = record["frequencies"] / 1e3
    model = record["model_density"]
    density = record["density"]
    error = record["density_error"]
    floor = max(model.min(), error.min()) / 10
    spread = 2 * record["model_density_error"]
    axes.fill_between(
        frequencies, (model - spread).clip(floor), model + spread, color=GREY, alpha=0.3, lw=0
    )
    axes.loglog(frequencies, model.clip(floor), color="black", lw=1, label="fitted mechanisms, ±2σ")
    for chosen, style, shade, label in (
        (record["is_gaussian"], "o", colour(0), "free of any model, ±2σ"),
        (
            ~record["is_gaussian"],
            "D",
            colour(1),
            "free of any model, but the noise is not Gaussian",
        ),
    ):
        if chosen.any():
            shown = density[chosen].clip(floor)
            bars = np.minimum(2 * error[chosen], shown - floor), 2 * error[chosen]
            axes.errorbar(frequencies[chosen], shown, bars, fmt=style, color=shade, label=label)
    if (band := frequencies[record["is_constrained"]]).size:
        axes.axvspan(
            band[0] / 1.2,
            band[-1] * 1.2,
            color=colour(2),
            alpha=0.1,
            lw=0,
            label="constrained by the data",
        )
    finish(axes, "S(f) (Hz²/Hz)", "Frequency (kHz)")
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    coherence = record["coherence_time"] * MICRO
    bars = np.minimum(record["coherence_time_error"] * MICRO, coherence)
    times.errorbar(record["pulses"], coherence, bars, fmt="o-", color=colour(0))
    times.set_xscale("log", base=2)
    times.set_xticks(record["pulses"], labels=record["pulses"])
    times.set_ylim(bottom=0)
    finish(times, "Coherence time (µs)", "Number of pulses")
    return figure


def stability_figure(qubits: tuple[int, ...], record: StabilityTracks) -> Figure:
    """Draw each tracked frequency and rate against the share of the job, with the jumps dashed."""
    names = [name for name in _TRACKS if name in record["values"]]
    figure = new_figure(11, 3.4, f"Qubit {qubits[0]}: through the job")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        values = record["values"][name] / 1e3
        errors = record["errors"][name] / 1e3
        axes.errorbar(100 * record["times"], values, errors, fmt="o", ms=4, color=colour(0))
        for time in record["jumps"]:
            axes.axvline(100 * time, color=colour(1), ls="--", lw=1)
        axes.set_xlim(0, 100)
        finish(axes, _TRACKS[name], "Share of the job (%)")
    return figure
