"""Draws the figures of timescales.md and existing-data.md: ``python docs/images/draw_tasks.py``."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.figure import Figure

import qiskit_nonmarkov as nm

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"


def timescales() -> None:
    """The two examples of timescales.md: a fast fluctuator, and a frequency that jumps."""
    figure, (a, b) = plt.subplots(1, 2, figsize=(10, 3.4), layout="constrained")

    telegraph = {0: {"splitting": 30e3, "rate": 5e4}}
    backend = nm.IdleNoiseSimulator(1, t1=200e-6, t2=200e-6, fluctuators=telegraph, seed=1)
    data = nm.NoiseSpectroscopy([0]).run(backend).block_for_results()
    spectrum = data.artifacts("noise_spectrum").data
    kilohertz, shown = spectrum["frequencies"] / 1e3, spectrum["is_constrained"]
    a.loglog(kilohertz, spectrum["model_density"], color=GREY, label="model_density")
    for is_gaussian, style, colour, label in (
        (True, "o", BLUE, "density"),
        (False, "D", ORANGE, "density, where is_gaussian is false"),
    ):
        chosen = shown & (spectrum["is_gaussian"] == is_gaussian)
        if chosen.any():
            points = kilohertz[chosen], spectrum["density"][chosen]
            errors = spectrum["density_error"][chosen]
            a.errorbar(*points, errors, fmt=style, color=colour, label=label)
    a.set(title="a  A fast fluctuator", xlabel="Frequency (kHz)", ylabel="Spectrum (Hz²/Hz)")
    a.legend(frameon=False)

    jump = {0.4: {"detuning": 12e3}}
    backend = nm.IdleNoiseSimulator(1, t1=200e-6, t2=120e-6, changes=jump, seed=1)
    data = nm.SpectatorZZCharacterization([0]).run(backend).block_for_results()
    tracks = data.artifacts("stability_tracks").data
    b.plot(tracks["times"], tracks["values"]["detuning"] / 1e3, "o", color=BLUE)
    b.axvline(tracks["jumps"][0], ls="--", color=ORANGE, label="jump_time")
    b.set(title="b  A jump", xlabel="Share of the job", ylabel="Detuning (kHz)", xlim=(0, 1))
    b.legend(frameon=False, loc="upper right")
    _save(figure, "timescales.png")


def magnitude() -> None:
    """A plain T1 decay whose line in the I–Q plane passes near the origin."""
    figure, (a, b) = plt.subplots(1, 2, figsize=(10, 3), layout="constrained")
    times = np.linspace(0, 4, 200)
    ground, excited = -0.7 + 0.05j, 0.9 + 0.5j
    signal = ground + (excited - ground) * np.exp(-times)

    a.plot(signal.real, signal.imag, color=BLUE)
    for point in signal[[0, 15, 41, 80, 199]]:
        a.plot([0, point.real], [0, point.imag], ":", color=ORANGE)
    for point, name in ((ground, "|0⟩"), (excited, "|1⟩"), (0j, "origin")):
        a.plot(point.real, point.imag, "o", color="black")
        a.text(point.real, point.imag - 0.06, name, ha="center", va="top")
    a.set(title="The signal moves along a line", xlabel="I", ylabel="Q", ylim=(-0.25, 0.65))
    a.set_aspect("equal", adjustable="box")

    b.plot(times, np.exp(-times), color=BLUE, label="population")
    b.plot(times, abs(signal), color=ORANGE, label="magnitude")
    b.set(title="Its magnitude seems to revive", xlabel="Delay / T1", ylim=(0, 1.1))
    b.legend(frameon=False, ncols=2)
    _save(figure, "magnitude.png")


def quadrature() -> None:
    """Two qubits whose detuning and fluctuator shift are swapped."""
    figure, (a, b) = plt.subplots(1, 2, figsize=(10, 3), sharey=True, layout="constrained")
    micros = np.linspace(0, 80, 400)
    for detuning, shift, style, colour in ((50, 10, "-", BLUE), (10, 50, "--", ORANGE)):
        angles = 2e-3 * np.pi * micros
        coherence = np.exp(1j * detuning * angles - micros / 120) * np.cos(shift * angles)
        label = f"detuning {detuning} kHz, fluctuator ±{shift} kHz"
        a.plot(micros, coherence.real, style, color=colour, label=label)
        b.plot(micros, coherence.imag, style, color=colour)
    a.set(title="X is the same", xlabel="Delay (µs)", ylabel="Expectation value")
    b.set(title="Y tells them apart", xlabel="Delay (µs)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    _save(figure, "quadrature.png")


def _save(figure: Figure, name: str) -> None:
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(HERE / name, dpi=110)


if __name__ == "__main__":
    timescales()
    magnitude()
    quadrature()
