"""Figures of the fitted model against the data, and of its memory kernel.

The coherence is μ₂ = (⟨X⟩ − i⟨Y⟩)/2, and ξ₂ = μ₂(t)/μ₂(0) (equations 85 and 86 of the paper). Its
memory kernel is the k₂ of equation 34. An argument `curves` is the artifact ``model_curves``.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.style import GREY, MICRO, colour, curve_with_band, finish, new_figure
from qiskit_nonmarkov.results.terms import ket


def model_figure(qubits: tuple[int, ...], curves: dict[str, Any]) -> Figure:
    """Draw each preparation's Bloch components and purity with the fits, then k₂ and μ₂."""
    kernel = curves["kernel"]
    figure = new_figure(11, 8.5, f"Qubit {qubits[0]}: fitted model and memory kernel")
    (x_axes, y_axes), (z_axes, purity_axes), (kernel_axes, mode_axes) = figure.subplots(3, 2)
    panels = x_axes, y_axes, z_axes, purity_axes
    for index, series in enumerate(curves["measured"]):
        _draw_preparation(panels, curves, series, index, f"data, from {ket([series['prep']])}")
    _label_panels(panels, curves)
    figure.legend(
        *x_axes.get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )

    _draw_kernel(
        kernel_axes, mode_axes, curves["times"], kernel, curves["xi_2"], curves["xi_2_error"]
    )
    return figure


def preparations_figure(qubits: tuple[int, ...], curves: dict[str, Any]) -> Figure:
    """Draw the model with one column for each preparation, as in figure 6 of the paper.

    The rows are the three Bloch components, the purity, k₂ and μ₂. One kernel is fitted to all
    preparations, so its row repeats. μ₂ = (x₀ − i·y₀)·ξ₂/2 starts from the prepared Bloch vector
    (x₀, y₀, z₀).

    Raises:
        InputError: If the artifact has no measured Bloch vectors.
    """
    prepared = curves["measured"]
    if not prepared:
        raise InputError(f"Qubit {qubits[0]} has no measured Bloch vectors to put in columns.")
    title = f"Qubit {qubits[0]}: fitted model and memory kernel"
    figure = new_figure(max(1 + 3.2 * len(prepared), 7.5), 13, title)
    grid = figure.subplots(6, len(prepared), squeeze=False, sharex=True, sharey="row")
    times = curves["times"]
    kernel = curves["kernel"]
    for (*panels, kernel_axes, mode_axes), series in zip(grid.T, prepared, strict=True):
        _draw_preparation(panels, curves, series, 0, "data")
        _label_panels(panels, curves)
        panels[0].set_title(f"From {ket([series['prep']])}")
        _draw_complex(kernel_axes, times, kernel(times) / MICRO**2, kernel.band(times) / MICRO**2)
        finish(kernel_axes, "k₂ (1/µs²)", "")
        x, y, _ = series["start"]
        # The errors of the two parts of ξ₂ change places where the start is along y.
        error = curves["xi_2_error"]
        spread = np.hypot(x * error.real, y * error.imag) + 1j * np.hypot(
            x * error.imag, y * error.real
        )
        _draw_complex(mode_axes, times, (x - 1j * y) * curves["xi_2"] / 2, spread / 2)
        finish(mode_axes, "μ₂", "Delay, or τ for k₂ (µs)")
    for axes in grid.flat:
        axes.label_outer()
    grid[4, -1].legend(frameon=False)
    handles = grid[0, 0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=4, frameon=False)
    return figure


def fitted_bloch_vectors(curves: dict[str, Any], start: np.ndarray) -> dict[str, np.ndarray]:
    """Return the Bloch vector against time that each fit predicts, on the scale of the data.

    The components follow from the two modes:

        x − i·y = (x₀ − i·y₀)·ξ₂·pulse_error,    z = z∞ + (z₀ − z∞)·ξ₁.

    The data were corrected with the model's readout errors. The memoryless fit has readout errors
    of its own, so it is scaled and shifted to match, and can exceed 1.

    Args:
        curves: The artifact ``model_curves``.
        start: The prepared Bloch vector (x₀, y₀, z₀).

    Returns:
        Arrays of shape (3, times) under "model", "memoryless" and, if a sum of exponentials was
        fitted, "free". The z component is NaN if no relaxation was measured.
    """
    x, y, z = start
    rest = curves.get("asymptote", 1.0)
    fits = {}
    for name, prefix, transverse in (
        ("model", "", "xi_2"),
        ("memoryless", "memoryless_", "memoryless_xi_2"),
        ("free", "", "free_xi_2"),
    ):
        if transverse in curves:
            coherence = (x - 1j * y) * curves[transverse] * curves[f"{prefix}pulse_error"]
            along_z = rest + (z - rest) * curves[f"{prefix}xi_1"]
            along_z = along_z if curves["relaxation_measured"] else np.full(len(along_z), np.nan)
            vectors = np.array([coherence.real, -coherence.imag, along_z])
            fits[name] = vectors * curves.get(f"{prefix}scale", 1) + curves.get(f"{prefix}shift", 0)
    return fits


def kernel_figure(
    qubit: int, times: np.ndarray, kernel: MemoryKernel, coherence: np.ndarray
) -> Figure:
    """Draw k₂ and μ₂ alone, for a model that comes without its data.

    Args:
        qubit: The qubit's number, for the title.
        times: The times to draw, in seconds.
        kernel: The memory kernel k₂.
        coherence: The complex ξ₂ at `times`.
    """
    figure = new_figure(11, 3.4, f"Qubit {qubit}: memory kernel and coherence of the fitted model")
    kernel_axes, mode_axes = figure.subplots(1, 2)
    _draw_kernel(kernel_axes, mode_axes, times, kernel, coherence, np.zeros_like(coherence))
    return figure


def poles_figure(qubits: tuple[int, ...], kernel: MemoryKernel) -> Figure | None:
    """Draw each pole of the kernel at its detuning and decay rate, or return None if it has none.

    A pole p stands at −Im p/2π and −Re p. The area of its marker grows with its residue.
    """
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


def _label_panels(panels: Sequence[Axes], curves: dict[str, Any]) -> None:
    """Label the panels of ⟨X⟩, ⟨Y⟩, ⟨Z⟩ and the purity. The last two may read "not measured"."""
    for axes, label in zip(panels, ("⟨X⟩", "⟨Y⟩", "⟨Z⟩", "Purity Tr ρ²"), strict=True):
        finish(axes, label)
        axes.set_xlim(np.array([-0.03, 1.03]) * curves["times"][-1] * MICRO)
    for axes in () if curves["relaxation_measured"] else panels[2:]:
        axes.tick_params(bottom=False, labelbottom=False, left=False, labelleft=False)
        axes.text(0.5, 0.5, "not measured", ha="center", color=GREY, transform=axes.transAxes)


def _draw_preparation(
    panels: Sequence[Axes], curves: dict[str, Any], series: dict[str, Any], index: int, label: str
) -> None:
    """Draw one preparation's data and fits.

    The purity is (1 + |v|²)/2 for the Bloch vector v. Shot noise inflates a square, so the variance
    of each measured component is subtracted.

    Args:
        panels: The axes of ⟨X⟩, ⟨Y⟩, ⟨Z⟩ and the purity.
        curves: The artifact ``model_curves``.
        series: One entry of its ``measured``, with arrays of shape (delays, 3).
        index: The number of the colour. Only the fits of index 0 enter the legend.
        label: The legend's text for the data.
    """
    bloch = series["bloch"]
    error = series["error"]
    purity = (1 + (bloch**2 - error**2).sum(axis=1)) / 2
    values = [*bloch.T, purity]
    errors = [*error.T, np.linalg.norm(bloch * error, axis=1)]
    for axes, value, spread in zip(panels, values, errors, strict=True):
        style = {"color": colour(index), "ms": 3, "elinewidth": 0.8, "label": label}
        axes.errorbar(series["delays"] * MICRO, value, spread, fmt="o", **style)  # type: ignore[arg-type]

    styles = {
        "model": ("fitted model", colour(index), "-"),
        "memoryless": ("T1 and T2 alone", GREY, "--"),
        "free": ("sum of exponentials", "black", ":"),
    }
    times = curves["times"] * MICRO
    for name, fitted in fitted_bloch_vectors(curves, series["start"]).items():
        text, shade, line = styles[name]
        for axes, value in zip(panels, [*fitted, (1 + (fitted**2).sum(axis=0)) / 2], strict=True):
            axes.plot(times, value, line, color=shade, lw=1, label=None if index else text)


def _draw_complex(axes: Axes, times: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """Draw the real and imaginary parts, with the two parts of `errors` as their bands."""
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
    """Draw k₂ and, from the `coherence` ξ₂ and its `errors`, μ₂ = ξ₂/2 for a start in |+⟩."""
    _draw_complex(kernel_axes, times, kernel(times) / MICRO**2, kernel.band(times) / MICRO**2)
    origin = "" if kernel.route == "closed_form" else ", from exponentials"
    finish(kernel_axes, f"k₂ (1/µs²){origin}", "τ (µs)")
    _draw_complex(mode_axes, times, coherence / 2, errors / 2)
    mode_axes.plot(times * MICRO, np.abs(coherence) / 2, color="black", lw=0.8, label="modulus")
    finish(mode_axes, "μ₂, starting from |+⟩")
    for axes in (kernel_axes, mode_axes):
        axes.legend(loc="lower right", bbox_to_anchor=(1, 0.97), ncols=3, frameon=False)
