"""The measured sweeps beside the fit: in time, as residuals, and as a spectrum.

All come from the artifact ``fitted_sweeps``, whose expectation values are as they were read, with
the readout errors in them. The cards of the HTML report draw the same `FittedCurve` records.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO, parse_sequence
from qiskit_nonmarkov.plotting.style import DELAY_LABEL, GREY, MICRO, colour, finish, new_figure
from qiskit_nonmarkov.results.artifacts import FittedCoupling, FittedSweep, FittedSweeps
from qiskit_nonmarkov.results.terms import ket

_MAX_LABELS = 16
_MOST_COLUMNS = 3


class FittedCurve(NamedTuple):
    """Measured points with two fitted lines, in the units in which they are drawn.

    Attributes:
        title: What the vertical axis shows.
        x: The points' delays in µs, or whatever `x_label` says.
        measured: The values at `x`.
        error: Their standard errors.
        model_x: The grid of both lines, in the unit of `x`.
        model: The fitted model on `model_x`.
        memoryless: The line to compare with, on `model_x`. For a sweep it is the fit of T1 and T2
            alone, and otherwise it is the curve without the ZZ or the readouts.
        x_label: The label of the horizontal axis.
    """

    title: str
    x: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    model_x: np.ndarray
    model: np.ndarray
    memoryless: np.ndarray
    x_label: str = DELAY_LABEL


def sweep_curves(record: FittedSweeps) -> list[FittedCurve]:
    """Return the curves behind a qubit's values: its Ramsey sweep, each echo, and its relaxation.

    Two quadratures of one sequence are shown as their modulus, the coherence. The relaxation is the
    first sweep that is read in Z, shown as the chance (1 − ⟨Z⟩)/2 of reading 1.
    """
    by_pulses: dict[str, list[FittedSweep]] = defaultdict(list)
    for sweep in (sweep for sweep in record["sweeps"] if sweep["basis"] != "Z"):
        by_pulses[sweep["pulses"]].append(sweep)
    curves = []
    for pulses in sorted(by_pulses, key=lambda name: len(parse_sequence(name))):
        sweeps = by_pulses[pulses]
        name = _sequence(pulses)
        if len(sweeps) == 2 and _are_quadratures(*sweeps):
            curves.append(_modulus(f"{name}: coherence", *sweeps))
            # The modulus hides the detuning, so one quadrature of the Ramsey sweep is shown too.
            sweeps = sweeps[1:] if pulses == FREE else []
        for sweep in sweeps:
            start = f" from {ket(sweep['prep'])}" if len(sweeps) > 1 else ""
            curves.append(_curve(f"{name}: ⟨{sweep['basis']}⟩{start}", sweep))
    relaxing = [sweep for sweep in record["sweeps"] if sweep["basis"] == "Z"]
    return curves + [_curve("T1: chance of reading 1", sweep, 0.5, -0.5) for sweep in relaxing[:1]]


def coupling_curve(qubit: int, record: FittedCoupling) -> FittedCurve:
    """Return how a qubit's signal changes when a neighbour reads 1. Without ZZ it would not."""
    title = f"{_sequence(record['pulses'])} of qubit {qubit}: change of ⟨{record['basis']}⟩"
    return FittedCurve(
        title,
        record["delays"] * MICRO,
        record["measured"],
        record["error"],
        record["times"] * MICRO,
        record["model"],
        np.zeros_like(record["model"]),
    )


def verdict_figure(qubits: tuple[int, ...], record: FittedSweeps) -> Figure:
    """Draw each curve of `sweep_curves` with the model, and with the fit of T1 and T2 alone."""
    curves = sweep_curves(record)
    columns = min(max(len(curves), 1), _MOST_COLUMNS)
    rows = max(math.ceil(len(curves) / columns), 1)
    figure = new_figure(2.5 + 3 * columns, 1 + 3 * rows, f"Qubit {qubits[0]}")
    for place, curve in enumerate(curves, 1):
        axes = figure.add_subplot(rows, columns, place)
        style = {"ms": 3, "lw": 0.8, "color": colour(0), "label": "data"}
        axes.errorbar(curve.x, curve.measured, curve.error, fmt="o", **style)  # type: ignore[arg-type]
        axes.plot(curve.model_x, curve.model, color="black", lw=1.1, label="fitted model")
        axes.plot(curve.model_x, curve.memoryless, "--", color=GREY, label="T1 and T2 alone")
        finish(axes, curve.title)
    if curves:
        handles = figure.axes[0].get_legend_handles_labels()
        figure.legend(*handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def residuals_figure(qubits: tuple[int, ...], record: FittedSweeps) -> Figure:
    """Draw each point's distance from the model in standard errors, over a grey band of ±2."""
    figure = new_figure(10, 3.4, f"Qubit {qubits[0]}: residuals")
    axes = figure.subplots()
    axes.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
    for index, sweep in enumerate(record["sweeps"]):
        pulls = (sweep["measured"] - sweep["expected"]) / sweep["error"]
        axes.plot(
            sweep["delays"] * MICRO,
            pulls,
            "os"[index // 6 % 2],
            ms=4,
            color=colour(index),
            label=_label(sweep),
        )
    finish(axes, "(data − model) / error")
    if record["sweeps"]:
        figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return figure


def lines_figure(qubits: tuple[int, ...], record: FittedSweeps) -> Figure | None:
    """Draw the Fourier transform of the Ramsey sweep, and label the model's strongest lines.

    The axis is the qubit's shift from its frequency beside neighbours in |0⟩, so the line of an
    excited neighbour stands at their ZZ. If the artifact lacks that frequency, the shift is from
    the drive. Returns None if the artifact has no spectrum.
    """
    if not record["frequencies"].size:
        return None
    figure = new_figure(10, 4.2, f"Qubit {qubits[0]}: spectrum of the Ramsey sweep")
    axes = figure.subplots()
    # A shift has the sign of a ZZ, which is opposite to that of a detuning.
    centre = record.get("detuning", 0.0)
    frequencies = (centre - record["frequencies"]) / 1e3
    axes.plot(frequencies, record["measured_spectrum"], color=colour(0), label="data")
    axes.plot(frequencies, record["model_spectrum"], color="black", lw=0.9, label="fitted model")
    top = max(record["measured_spectrum"].max(), record["model_spectrum"].max())
    lines = sorted(record["lines"], key=lambda line: -line["weight"])[:_MAX_LABELS]
    place = -np.inf
    for line in sorted(lines, key=lambda line: -line["detuning"]):
        shift = (centre - line["detuning"]) / 1e3
        # Labels of close lines are moved apart, and keep a leader to their line.
        place = max(shift, place + 0.02 * np.ptp(frequencies))
        axes.plot(
            [shift, shift, place],
            [0, 1.02 * top, 1.08 * top],
            color=colour(1),
            lw=0.6,
        )
        axes.text(
            place, 1.1 * top, line["cause"], rotation=90, ha="center", va="bottom", fontsize=8
        )
    axes.set_ylim(0, top * (1.25 + 0.045 * max(len(line["cause"]) for line in lines)))
    origin = "its frequency beside neighbours in |0⟩" if "detuning" in record else "the drive"
    finish(axes, "Amplitude", f"Shift of the qubit from {origin} (kHz)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _are_quadratures(first: FittedSweep, second: FittedSweep) -> bool:
    """Return whether two sweeps are the two quadratures of one coherence.

    They must differ either in the basis or in the main qubit's prepared axis, but not in both. The
    spectators' states, the pulses and the delays must be the same.
    """
    is_turned = (first["basis"] == second["basis"]) != (first["prep"][0][0] == second["prep"][0][0])
    is_alike = first["prep"][1:] == second["prep"][1:] and first["pulses"] == second["pulses"]
    return is_turned and is_alike and np.array_equal(first["delays"], second["delays"])


def _modulus(title: str, first: FittedSweep, second: FittedSweep) -> FittedCurve:
    """Return the modulus of two quadratures. Its error is the root mean square of theirs."""
    one = _curve(title, first)
    other = _curve(title, second)
    return one._replace(
        measured=np.hypot(one.measured, other.measured),
        error=np.hypot(one.error, other.error) / np.sqrt(2),
        model=np.hypot(one.model, other.model),
        memoryless=np.hypot(one.memoryless, other.memoryless),
    )


def _curve(title: str, sweep: FittedSweep, offset: float = 0.0, scale: float = 1.0) -> FittedCurve:
    """Return a sweep as the curve of offset + scale × its expectation value, against µs."""
    return FittedCurve(
        title,
        sweep["delays"] * MICRO,
        offset + scale * sweep["measured"],
        abs(scale) * sweep["error"],
        sweep["times"] * MICRO,
        offset + scale * sweep["model"],
        offset + scale * sweep["memoryless"],
    )


def _sequence(pulses: str) -> str:
    """Name a pulse sequence for a title: "Ramsey", "Echo", or its number of pulses."""
    names = {FREE: "Ramsey", HAHN_ECHO: "Echo"}
    return names.get(pulses) or counted(len(parse_sequence(pulses)), "pulse")


def _label(sweep: FittedSweep) -> str:
    name = "T1" if sweep["basis"] == "Z" else _sequence(sweep["pulses"])
    return f"{name}: ⟨{sweep['basis']}⟩ from {ket(sweep['prep'])}"
