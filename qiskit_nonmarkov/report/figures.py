"""The public functions that draw a finished run. They find the data, and `plotting` draws it."""

from collections.abc import Iterator
from itertools import chain, count

import numpy as np
from matplotlib.figure import Figure
from qiskit_experiments.database_service.utils import plot_to_svg_bytes
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.plotting.device_map import device_map
from qiskit_nonmarkov.plotting.model import kernel_figure, model_figure, preparations_figure
from qiskit_nonmarkov.plotting.views import draw_artifacts
from qiskit_nonmarkov.runs.released import with_kernels
from qiskit_nonmarkov.runs.rows import artifacts_of, estimates_of, with_children
from qiskit_nonmarkov.store.sources import Runs, noise_of, runs_among, stores_among
from qiskit_nonmarkov.store.stored_runs import stored_artifacts

_POINTS = 400


def plot_qubit(
    data: Runs, qubit: int | None = None, *, fit: int | None = None, by_preparation: bool = False
) -> Figure:
    """Draw one qubit's fitted model and its memory kernel.

    The figure shows the Bloch components and the purity, with the data, the fitted model and the
    fit of T1 and T2 alone. Below them are the kernel k₂ and the coherence μ₂ of equation 34 of the
    paper. A survey draws this figure only on request.

    Args:
        data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. A `DeviceNoise` holds no data points, so it gives only the kernel
            and the coherence.
        qubit: The qubit to draw, if several were fitted.
        fit: The number of the fit, if one run has several of a qubit. The error lists them.
        by_preparation: Whether to give each prepared state a column of its own, as figure 6 of the
            paper does.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the run has no fit of that qubit, or has several and ``fit`` is not given; or
            if ``by_preparation`` is asked of a model without its data.
    """
    chosen = noise_of(data).fitted_qubit(qubit, fit)
    model = chosen.coherence
    assert model is not None
    found = [
        a for run in runs_among(data) if run.experiment_id == model.run for a in artifacts_of(run)
    ]
    for store in stores_among(data):
        stored = stored_artifacts(store, [model.run], ["model_curves", "memory_kernel"])
        found += with_kernels(stored.get(model.run, []))
    for name, qubits, curves in found:
        if name == "model_curves" and qubits == model.qubits and curves.get("fit", "") == model.fit:
            return (preparations_figure if by_preparation else model_figure)(qubits, curves)
    if by_preparation:
        raise InputError(
            "by_preparation needs the measured points, so give the run, its folder or its store."
        )
    times = np.linspace(0, model.sweep_length, _POINTS)
    coherence = chosen.environment(dict(model.prepared)).coherence(times)[0]
    return kernel_figure(chosen.qubit, times, chosen.equation()["k2"], coherence)


def draw_figures(data: ExperimentData, qubit: int | None = None) -> dict[str, Figure]:
    """Draw a run's figures again, so that they can be restyled.

    A store keeps figures only as SVG. This function draws them from the run's artifacts, and fits
    nothing again.

    Args:
        data: An analysed run, fresh or loaded.
        qubit: The qubit whose figures to draw. By default all are drawn, but a survey then gives
            only its ``device_map``.

    Returns:
        Matplotlib figures, by the names that ``data.figure`` takes, such as ``"backflow_Q0"``.

    Raises:
        InputError: If the run has nothing to draw, or nothing of that qubit.
    """
    if qubit is None and any(part.in_survey for part in noise_of(data).parts):
        return {"device_map": device_map(estimates_of(data))}
    chosen = [artifact for artifact in artifacts_of(data) if qubit in (None, *artifact.qubits[:1])]
    figures: dict[str, Figure] = {}
    for file_name, figure in draw_artifacts(chosen):
        stem = file_name.removesuffix(".svg")
        # A run can hold several fits of one qubit.
        names = chain([stem], (f"{stem}_{number}" for number in count(2)))
        figures[next(name for name in names if name not in figures)] = figure
    if not figures:
        subject = "" if qubit is None else f" of qubit {qubit}"
        raise InputError(f"This run holds no results{subject} that have a figure.")
    return figures


def stored_figures(data: ExperimentData) -> Iterator[tuple[str, bytes]]:
    """Yield the name and the SVG of each figure that a run or one of its children holds."""
    for part in with_children(data):
        for name in part.figure_names:
            yield name, as_svg(part.figure(name).figure)


def as_svg(figure: Figure | bytes) -> bytes:
    """Return a figure as SVG. One that was loaded from a store is SVG already."""
    return plot_to_svg_bytes(figure) if isinstance(figure, Figure) else figure
