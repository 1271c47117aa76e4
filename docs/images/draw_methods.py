"""Draws the figures of the pages on decoupling and on the model.

Run it as ``python docs/images/draw_methods.py``.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.sequences import scheme_sequences
from qiskit_nonmarkov.physics.two_state import TwoState

HERE = Path(__file__).parent
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#8a8a8a"
# One kilohertz in rad/s.
KHZ = 2e3 * np.pi


def staggering() -> None:
    """Draw the pulses of both schemes, and the phases that a detuning and ZZ build up."""
    shares = np.linspace(0, 1, 801)
    figure, grid = plt.subplots(
        2, 2, figsize=(9, 3.8), height_ratios=(1, 2), sharex=True, sharey="row"
    )
    figure.set_layout_engine("constrained")
    for (top, bottom), scheme in zip(grid.T, ("simultaneous", "staggered"), strict=True):
        signs = []
        for height, sequence in zip((1, 0), scheme_sequences(scheme, 2), strict=True):
            top.hlines(height, 0, 1, color=GREY)
            for time in sequence.times:
                box = {"facecolor": "white", "edgecolor": "black"}
                top.text(time, height, "X", ha="center", va="center", bbox=box)
            signs.append((-1.0) ** np.searchsorted(sequence.times, shares))
        top.set(title=scheme, ylim=(-0.6, 1.6))
        top.set_yticks((1, 0), ("Qubit", "Neighbour"))
        top.tick_params(length=0)
        top.spines[:].set_visible(False)

        qubit, neighbour = signs
        bottom.axhline(0, color=GREY, lw=0.6)
        bottom.plot(shares, qubit.cumsum() / len(shares), "--", color=BLUE, label="from a detuning")
        bottom.plot(
            shares, (qubit * neighbour).cumsum() / len(shares), color=ORANGE, label="from ZZ"
        )
        bottom.set_xticks((0, 0.25, 0.5, 0.75, 1), ("0", "1/4", "1/2", "3/4", "1"))
        bottom.set_xlabel("Share of the idle")
        bottom.spines[["top", "right"]].set_visible(False)
    grid[1, 0].set_ylabel("Phase, relative to\nan idle without pulses")
    grid[1, 0].legend(frameon=False)
    figure.savefig(HERE / "staggering.png", dpi=110)


def mechanisms() -> None:
    """Draw what each of four kinds of noise does to a qubit with T1 = 200 µs and T2 = 120 µs."""
    decay = 1 / 200e-6
    dephasing = 1 / 120e-6 - decay / 2

    def beside(name: str, **values: float) -> Environment:
        return Environment(0.0, decay, dephasing, terms=(Term(MECHANISMS[name], values),))

    spectator = TwoState(25 * KHZ, decay, 0.5, 0.0)
    cases = {
        "ZZ of 25 kHz": Environment(0.0, decay, dephasing, spectators=(spectator,)),
        "Fluctuator of ±8 kHz": beside("fluctuator", splitting=16 * KHZ),
        "Gaussian noise of 5 kHz": beside("Gaussian noise", variance=(5 * KHZ) ** 2),
        "Defect (TLS)": beside("defect", coupling=15 * KHZ, detuning=20 * KHZ, rate=1 / 40e-6),
    }
    micros = np.linspace(0, 100, 400)
    figure, row = plt.subplots(1, 4, figsize=(10, 2.9), sharey=True, layout="constrained")
    for axes, (title, qubit) in zip(row, cases.items(), strict=True):
        coherence = np.abs(qubit.coherence(micros * 1e-6)).ravel()
        axes.plot(micros, coherence, color=BLUE, label="Coherence")
        axes.plot(micros, qubit.excited(micros * 1e-6).ravel(), color=ORANGE, label="Population")
        axes.plot(micros, np.exp(-micros / 120), "--", color=GREY, label="T2 alone")
        axes.set(title=title, xlabel="Delay (µs)", ylim=(0, 1.03))
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(
        *row[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    figure.savefig(HERE / "mechanisms.png", dpi=110)


if __name__ == "__main__":
    staggering()
    mechanisms()
