"""The figures of a finished run."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure
from qiskit_experiments.database_service.utils import plot_to_svg_bytes
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.framework.results import artifacts_of, with_children
from qiskit_nonmarkov.plotting.model import kernel_figure, model_figure
from qiskit_nonmarkov.sources import Runs, noise_of, runs_among

_POINTS = 400


def plot_qubit(data: Runs, qubit: int | None = None, *, fit: int | None = None) -> Figure:
    """Draw one qubit's fit and kernel. A survey draws none of these unless asked.

    It shows the Bloch components and the purity with both fits, then k₂ and the coherence.

    Args:
        data: A run with a fitted model, or a list of runs. A `DeviceNoise` has no data, and gives
            k₂ and the coherence alone.
        qubit: Which one, if there are several.
        fit: Which fit of that qubit, if one run has several. The error lists them.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the run has no fit of that qubit, or several and `fit` is not given.
    """
    chosen = noise_of(data).fitted_qubit(qubit, fit)
    model = chosen.coherence
    assert model is not None
    for run in (run for run in runs_among(data) if run.experiment_id == model.run):
        for _, qubits, curves in artifacts_of(run, "model_curves"):
            if qubits == model.qubits and curves.get("fit", "") == model.fit:
                return model_figure(qubits, curves)
    times = np.linspace(0, model.sweep_length, _POINTS)
    coherence = chosen.environment(dict(model.prepared)).coherence(times)[0]
    return kernel_figure(chosen.qubit, times, chosen.equation()["k2"], coherence)


def stored_figures(data: ExperimentData) -> Iterator[tuple[str, bytes]]:
    """The name and the SVG of each figure of a run and its children."""
    for part in with_children(data):
        for name in part.figure_names:
            yield name, as_svg(part.figure(name).figure)


def as_svg(figure: Figure | bytes) -> bytes:
    """A figure as SVG; a loaded one already is."""
    return plot_to_svg_bytes(figure) if isinstance(figure, Figure) else figure
