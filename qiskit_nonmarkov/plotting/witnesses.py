"""Figures of the three witnesses that need no model, with the significant points marked."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from qiskit_nonmarkov.plotting.style import MICRO, colour, curve_with_band, finish, new_figure
from qiskit_nonmarkov.results.terms import ket

_MASKED = "#c8c8c8"


def backflow_figure(qubits: tuple[int, ...], record: dict[str, Any]) -> Figure:
    """Draw the trace distance and the relative entropy of each pair of states against the delay.

    Both are defined in equation 15 of the paper, and cannot rise without memory (equation 19). The
    peaks of significant revivals are circled. `record` is the artifact ``backflow_curves``.
    """
    echo = f" under {record['decoupling']} decoupling" if record["decoupling"] else ""
    figure = new_figure(11, 4.4, f"Qubit {qubits[0]}: information backflow{echo}")
    panels = figure.subplots(1, 2)
    for index, pair in enumerate(record["pairs"]):
        label = " and ".join(ket([prep]) for prep in pair["preps"])
        label += f", neighbours in {ket(pair['spectators'])}" if pair["spectators"] else ""
        for axes, name in zip(panels, ("trace_distance", "relative_entropy"), strict=True):
            values = pair[name]
            errors = pair[f"{name}_error"]
            curve_with_band(
                axes, pair["delays"], values, errors, colour(index), marker=".", label=label
            )
    peaks = [(r["peak"] * MICRO, r["height"]) for pair in record["pairs"] for r in pair["revivals"]]
    times, heights = np.reshape(peaks, (-1, 2)).T
    _mark(panels[0], times, heights, "peak of a significant revival")
    panels[0].set_ylim(0, 1.05)
    panels[1].set_yscale("symlog", linthresh=0.1)
    panels[1].set_ylim(bottom=0)
    finish(panels[0], "Trace distance")
    finish(panels[1], "Relative entropy (bit)")
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def mutual_info_figure(qubits: tuple[int, ...], record: dict[str, Any]) -> Figure:
    """Draw the mutual information (equation 22 of the paper) of each preparation against the delay.

    Points that are significantly above the first are circled. `record` is the artifact
    ``mutual_info_curves``.
    """
    figure = new_figure(8, 4.4, f"Qubits {qubits[0]} and {qubits[1]}: mutual information")
    axes = figure.subplots()
    curves = record["curves"]
    for index, curve in enumerate(curves):
        values = curve["mutual_info"]
        errors = curve["mutual_info_error"]
        label = f"from {ket(curve['prep'])}"
        curve_with_band(
            axes, curve["delays"], values, errors, colour(index), marker=".", label=label
        )
    delays, values = (
        np.concatenate([curve[name][curve["significant"]] for curve in curves])
        for name in ("delays", "mutual_info")
    )
    _mark(axes, delays * MICRO, values, "significantly above the first delay")
    axes.set_ylim(0, max(axes.get_ylim()[1], 0.1))
    finish(axes, "I(A:B) (bit)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def divisibility_figure(qubits: tuple[int, ...], record: dict[str, Any]) -> Figure:
    """Draw the test of CP-divisibility, as in figure 3 of the paper.

    The heat map shows the least eigenvalue of the Choi matrix of the map from time s to time t
    (equation 12). A dot marks a significantly negative one. That map needs the inverse of the map
    at s, so the rows where this is ill conditioned are grey. Two side panels show how far to trust
    each s: its condition number, and its largest residuals over t.

    `record` is the artifact ``idle_channels``, whose square arrays are indexed by [s, t].
    """
    spectators = f", neighbours in {ket(record['spectators'])}" if record["spectators"] else ""
    figure = new_figure(12, 6, f"Qubit {qubits[0]}: CP-divisibility{spectators}")
    panels = figure.subplot_mosaic("AB;AC", width_ratios=[1.5, 1])
    delays = record["delays"] * MICRO
    least = record["min_eigenvalue"]
    edges = np.concatenate([delays[:1], (delays[1:] + delays[:-1]) / 2, delays[-1:]])
    masked = np.isfinite(least) & ~record["well_conditioned"][:, None]
    shown = np.where(masked, np.nan, least)

    axes = panels["A"]
    axes.pcolormesh(
        edges, edges, np.where(masked, 1, np.nan), cmap=ListedColormap([_MASKED]), rasterized=True
    )
    floor = min(np.nanmin(shown, initial=0), -0.5)
    mesh = axes.pcolormesh(edges, edges, shown, cmap="magma", vmin=floor, vmax=0, rasterized=True)
    figure.colorbar(mesh, label="Least eigenvalue of the intermediate Choi matrix")
    start, end = np.nonzero(record["significant"])
    dots = axes.scatter(delays[end], delays[start], 9, "white", edgecolors="black", linewidths=0.5)
    labels = ["significantly negative", "the map at s is ill conditioned"]
    axes.legend([dots, Patch(color=_MASKED)], labels, loc="upper left", frameon=False)
    axes.set(xlabel="End t (µs)", ylabel="Start s (µs)")

    axes = panels["B"]
    good = record["well_conditioned"]
    axes.semilogy(delays, record["condition_number"].clip(max=1e6), color=colour(0), lw=1)
    axes.scatter(
        delays,
        record["condition_number"].clip(max=1e6),
        14,
        np.where(good, colour(0), _MASKED),
        zorder=3,
    )
    finish(axes, "Condition number", "Start s (µs)")
    axes = panels["C"]
    for index, name in enumerate(("feasibility_residual", "trace_residual")):
        largest = np.fmax.reduce(record[name], axis=1)
        axes.plot(
            delays, largest.clip(1e-17), ".", color=colour(index + 1), label=name.replace("_", " ")
        )
    axes.set_yscale("log")
    axes.legend(frameon=False)
    finish(axes, "Largest residual over t", "Start s (µs)")
    return figure


def _mark(axes: Axes, x: np.ndarray, y: np.ndarray, label: str) -> None:
    """Circle these points. If there are none, the legend gets no entry."""
    if len(x):
        axes.plot(x, y, "o", mfc="none", mec="black", ms=8, mew=0.8, label=label)
