"""The fitted model against the data, and its kernel."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.style import GREY, MICRO, colour, curve_with_band, finish, new_figure
from qiskit_nonmarkov.terms import ket


def model_figure(qubits: tuple[int, ...], curves: dict[str, Any]) -> Figure:
    """Bloch components and purity with both fits, then k₂ and μ₂."""
    kernel = curves["kernel"]
    figure = new_figure(11, 8.5, f"Qubit {qubits[0]}: fitted model and memory kernel")
    (x_axes, y_axes), (z_axes, purity_axes), (kernel_axes, mode_axes) = figure.subplots(3, 2)
    panels = x_axes, y_axes, z_axes, purity_axes
    for index, series in enumerate(curves["measured"]):
        _draw_preparation(panels, curves, series, index)
    for axes, label in zip(panels, ("⟨X⟩", "⟨Y⟩", "⟨Z⟩", "Purity Tr ρ²"), strict=True):
        finish(axes, label)
        axes.set_xlim(np.array([-0.03, 1.03]) * curves["times"][-1] * MICRO)
    if not curves["relaxation_measured"]:
        for axes in (z_axes, purity_axes):
            axes.set(xticks=[], yticks=[])
            axes.text(0.5, 0.5, "not measured", ha="center", color=GREY, transform=axes.transAxes)
    figure.legend(
        *x_axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )

    _draw_kernel(
        kernel_axes, mode_axes, curves["times"], kernel, curves["xi_2"], curves["xi_2_error"]
    )
    return figure


def kernel_figure(
    qubit: int, times: np.ndarray, kernel: MemoryKernel, coherence: np.ndarray
) -> Figure:
    """k₂ and μ₂ alone, for a model that comes without its data."""
    figure = new_figure(11, 3.4, f"Qubit {qubit}: memory kernel and coherence of the fitted model")
    kernel_axes, mode_axes = figure.subplots(1, 2)
    _draw_kernel(kernel_axes, mode_axes, times, kernel, coherence, np.zeros_like(coherence))
    return figure


def poles_figure(qubits: tuple[int, ...], kernel: MemoryKernel) -> Figure | None:
    """Each pole at its frequency and rate of decay, with an area that grows with its residue."""
    if not kernel.poles.size:
        return None
    figure = new_figure(7, 3.6, f"Qubit {qubits[0]}: poles of the memory kernel")
    axes = figure.subplots()
    sizes = np.abs(kernel.residues)
    frequencies = -kernel.poles.imag / (2e3 * np.pi)
    rates = -kernel.poles.real / 1e3
    axes.scatter(frequencies, rates, 12 + 300 * sizes / sizes.max(), colour(0), alpha=0.7)
    axes.margins(0.15)
    axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    finish(axes, "Rate of decay (1/ms)", "Detuning (kHz)")
    return figure


def _draw_preparation(
    panels: tuple[Axes, ...], curves: dict[str, Any], series: dict[str, Any], index: int
) -> None:
    bloch = series["bloch"]
    error = series["error"]
    purity = (1 + (bloch**2 - error**2).sum(axis=1)) / 2
    values = [*bloch.T, purity]
    errors = [*error.T, np.linalg.norm(bloch * error, axis=1)]
    for axes, value, spread in zip(panels, values, errors, strict=True):
        label = f"data, from {ket([series['prep']])}"
        style = {"color": colour(index), "ms": 3, "elinewidth": 0.8, "label": label}
        axes.errorbar(series["delays"] * MICRO, value, spread, fmt="o", **style)  # type: ignore[arg-type]

    fits = [
        ("fitted model", "", "xi_2", colour(index), "-"),
        ("T1 and T2 alone", "memoryless_", "memoryless_xi_2", GREY, "--"),
        ("sum of exponentials", "", "free_xi_2", "black", ":"),
    ]
    x, y, z = series["start"]
    shown = panels if curves["relaxation_measured"] else panels[:2]
    for label, prefix, transverse, shade, line in fits:
        if transverse not in curves:
            continue
        coherence = (x - 1j * y) * curves[transverse] * curves[f"{prefix}pulse_error"]
        rest = curves.get("asymptote", 1.0)
        fitted = np.array(
            [coherence.real, -coherence.imag, rest + (z - rest) * curves[f"{prefix}xi_1"]]
        )
        fitted = fitted * curves.get(f"{prefix}scale", 1) + curves.get(f"{prefix}shift", 0)
        for axes, value in zip(shown, [*fitted, (1 + (fitted**2).sum(axis=0)) / 2], strict=False):
            axes.plot(
                curves["times"] * MICRO,
                value,
                line,
                color=shade,
                lw=1,
                label=None if index else label,
            )


def _draw_complex(axes: Axes, times: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    curve_with_band(axes, times, values.real, errors.real, colour(0), label="real part")
    curve_with_band(axes, times, values.imag, errors.imag, colour(1), label="imaginary part")


def _draw_kernel(
    kernel_axes: Axes,
    mode_axes: Axes,
    times: np.ndarray,
    kernel: MemoryKernel,
    coherence: np.ndarray,
    errors: np.ndarray,
) -> None:
    _draw_complex(kernel_axes, times, kernel(times) / MICRO**2, kernel.band(times) / MICRO**2)
    origin = "" if kernel.route == "closed_form" else ", from exponentials"
    finish(kernel_axes, f"k₂ (1/µs²){origin}", "τ (µs)")
    _draw_complex(mode_axes, times, coherence / 2, errors / 2)
    mode_axes.plot(times * MICRO, np.abs(coherence) / 2, color="black", lw=0.8, label="modulus")
    finish(mode_axes, "μ₂, starting from |+⟩")
    for axes in (kernel_axes, mode_axes):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
