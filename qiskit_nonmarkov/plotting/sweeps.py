"""The data beside the fit: the picture of the verdict, the residuals, and the labelled lines."""

from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from qiskit_nonmarkov.inference.core.records import FittedSweep, FittedSweeps
from qiskit_nonmarkov.plotting.style import GREY, MICRO, colour, finish, ket, new_figure
from qiskit_nonmarkov.readers.pulse_names import FREE, HAHN_ECHO, parse_sequence

_MAX_LABELS = 16


class FittedCurve(NamedTuple):
    """Points with their errors, and both fits on `times`."""

    label: str
    delays: np.ndarray
    measured: np.ndarray
    error: np.ndarray
    times: np.ndarray
    model: np.ndarray
    memoryless: np.ndarray


def lead_curves(record: FittedSweeps) -> dict[str, list[FittedCurve]]:
    """By panel, what shows the verdict: the coherence of the main sweep, and the relaxation."""
    turned = [sweep for sweep in record["sweeps"] if sweep["basis"] != "Z"]
    turned = [sweep for sweep in turned if sweep["pulses"] == FREE] or turned[:2]
    panels = {}
    if len(turned) == 2 and _are_quadratures(*turned):
        panels["Coherence"] = [_modulus(*turned)]
    elif turned:
        panels["Signal"] = [_curve(sweep, 0.0, 1.0) for sweep in turned]
    if relaxing := [
        _curve(sweep, 0.5, -0.5) for sweep in record["sweeps"] if sweep["basis"] == "Z"
    ]:
        panels["Chance of reading 1"] = relaxing[:1]
    return panels


def verdict_figure(qubits: tuple[int, ...], record: FittedSweeps) -> Figure:
    """The main sweep's coherence and the relaxation, with what T1 and T2 alone would predict."""
    panels = lead_curves(record)
    figure = new_figure(7.6, 4.0, f"Qubit {qubits[0]}")
    grid = figure.subplots(
        1, max(len(panels), 1), squeeze=False, width_ratios=[1.7, 1][: max(len(panels), 1)]
    )[0]
    for axes, (title, curves) in zip(grid, panels.items(), strict=False):
        for index, curve in enumerate(curves):
            label = curve.label if len(curves) > 1 else "data"
            shade = colour(index)
            axes.errorbar(
                curve.delays * MICRO,
                curve.measured,
                curve.error,
                fmt="o",
                ms=3,
                lw=0.8,
                color=shade,
                label=label,
            )
            for values, style, curve_colour, name in (
                (curve.model, "-", "black", "fitted model"),
                (curve.memoryless, "--", GREY, "T1 and T2 alone"),
            ):
                axes.plot(
                    curve.times * MICRO,
                    values,
                    style,
                    color=curve_colour,
                    lw=1.1,
                    label=None if index else name,
                )
        if title != "Signal":
            axes.set_ylim(bottom=min(axes.get_ylim()[0], 0) if title == "Coherence" else None)
        finish(axes, title)
    if panels:
        figure.legend(
            *grid[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
    return figure


def residuals_figure(qubits: tuple[int, ...], record: FittedSweeps) -> Figure:
    """Each point's distance from the model, in standard errors."""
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
    """The Fourier transform of the Ramsey sweep, with each line of the model labelled."""
    if not record["frequencies"].size:
        return None
    figure = new_figure(10, 4.2, f"Qubit {qubits[0]}: spectrum of the Ramsey sweep")
    axes = figure.subplots()
    frequencies = record["frequencies"] / 1e3
    axes.plot(frequencies, record["measured_spectrum"], color=colour(0), label="data")
    axes.plot(frequencies, record["model_spectrum"], color="black", lw=0.9, label="fitted model")
    top = max(record["measured_spectrum"].max(), record["model_spectrum"].max())
    lines = sorted(record["lines"], key=lambda line: -line["weight"])[:_MAX_LABELS]
    place = -np.inf
    for line in sorted(lines, key=lambda line: line["detuning"]):
        # Labels of close lines are moved apart, and keep a leader to their line.
        place = max(line["detuning"] / 1e3, place + 0.02 * np.ptp(frequencies))
        axes.plot(
            [line["detuning"] / 1e3] * 2 + [place],
            [0, 1.02 * top, 1.08 * top],
            color=colour(1),
            lw=0.6,
        )
        axes.text(
            place, 1.1 * top, line["cause"], rotation=90, ha="center", va="bottom", fontsize=8
        )
    axes.set_ylim(0, top * (1.25 + 0.045 * max(len(line["cause"]) for line in lines)))
    finish(axes, "Amplitude", "Detuning (kHz)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    return figure


def _are_quadratures(first: FittedSweep, second: FittedSweep) -> bool:
    is_turned = (first["basis"] == second["basis"]) != (first["prep"][0][0] == second["prep"][0][0])
    is_alike = first["prep"][1:] == second["prep"][1:] and first["pulses"] == second["pulses"]
    return is_turned and is_alike and np.array_equal(first["delays"], second["delays"])


def _modulus(first: FittedSweep, second: FittedSweep) -> FittedCurve:
    one = _curve(first, 0.0, 1.0)
    other = _curve(second, 0.0, 1.0)
    return one._replace(
        measured=np.hypot(one.measured, other.measured),
        error=np.hypot(one.error, other.error) / np.sqrt(2),
        model=np.hypot(one.model, other.model),
        memoryless=np.hypot(one.memoryless, other.memoryless),
    )


def _curve(sweep: FittedSweep, offset: float, scale: float) -> FittedCurve:
    measured, model, memoryless = (
        offset + scale * curve for curve in (sweep["measured"], sweep["model"], sweep["memoryless"])
    )
    return FittedCurve(
        _label(sweep),
        sweep["delays"],
        measured,
        abs(scale) * sweep["error"],
        sweep["times"],
        model,
        memoryless,
    )


def _label(sweep: FittedSweep) -> str:
    pulses = {FREE: "", HAHN_ECHO: ", echo"}.get(
        sweep["pulses"], f", {len(parse_sequence(sweep['pulses']))} pulses"
    )
    return f"{ket(sweep['prep'])} in {sweep['basis']}{pulses}"
