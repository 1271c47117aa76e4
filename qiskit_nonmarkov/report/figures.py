"""The figures of a finished run."""

from collections.abc import Iterator

from matplotlib.figure import Figure
from qiskit_experiments.database_service.utils import plot_to_svg_bytes
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.framework.results import (
    fitted_record,
    with_children,
)
from qiskit_nonmarkov.plotting.model import model_figure


def plot_qubit(data: ExperimentData, qubit: int | None = None, *, fit: int | None = None) -> Figure:
    """Draw one qubit's fit and kernel. A survey draws none of these unless asked.

    It shows the Bloch components and the purity with both fits, then k₂ and the coherence.

    Args:
        data: A run with a fitted model.
        qubit: Which one, if the run has several.
        fit: Which fit of that qubit, if the run has several. The error lists them.

    Returns:
        A matplotlib figure.

    Raises:
        InputError: If the run has no fit of that qubit, or several and `fit` is not given.
    """
    qubit, curves = fitted_record(data, "model_curves", qubit, fit)
    return model_figure((qubit,), curves)


def stored_figures(data: ExperimentData) -> Iterator[tuple[str, bytes]]:
    """The name and the SVG of each figure of a run and its children."""
    for part in with_children(data):
        for name in part.figure_names:
            yield name, as_svg(part.figure(name).figure)


def as_svg(figure: Figure | bytes) -> bytes:
    """A figure as SVG; a loaded one already is."""
    return plot_to_svg_bytes(figure) if isinstance(figure, Figure) else figure
