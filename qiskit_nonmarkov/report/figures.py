"""The figures of a finished run."""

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
    """Draw one qubit's fit and kernel. A survey draws none of these unless asked.

    It shows the Bloch components and the purity with both fits, then k₂ and the coherence.

    Args:
        data: A run with a fitted model, its folder or store, or a list of them. A `DeviceNoise` has
            no data, and gives k₂ and the coherence alone.
        qubit: Which one, if there are several.
        fit: Which fit of that qubit, if one run has several. The error lists them.
        by_preparation: Give each prepared state a column of its own, as figure 6 of the paper does.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the run has no fit of that qubit, or several and `fit` is not given; or if
            `by_preparation` is asked of a model without its data.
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
    """Draw a run's figures again, so that they can be restyled. A store keeps them only as SVG.

    Args:
        data: An analysed run, fresh or loaded. Nothing is fitted again.
        qubit: Draw only this qubit's. Without it, a survey gives only its ``device_map``.

    Returns:
        Matplotlib figures by the names that `data.figure` takes, such as ``"backflow_Q0"``.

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
    """The name and the SVG of each figure of a run and its children."""
    for part in with_children(data):
        for name in part.figure_names:
            yield name, as_svg(part.figure(name).figure)


def as_svg(figure: Figure | bytes) -> bytes:
    """A figure as SVG; a loaded one already is."""
    return plot_to_svg_bytes(figure) if isinstance(figure, Figure) else figure
