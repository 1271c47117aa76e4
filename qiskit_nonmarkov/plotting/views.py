"""The list of figures: which function draws each artifact, and its file name, title and caption.

`VIEWS` is in the order of the report. `LEAD`, the sweeps with their fits, stands apart because the
report draws those itself, on its cards.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from qiskit_nonmarkov.plotting.model import model_figure, poles_figure
from qiskit_nonmarkov.plotting.sweeps import lines_figure, residuals_figure, verdict_figure
from qiskit_nonmarkov.plotting.timescales import noise_spectrum_figure, stability_figure
from qiskit_nonmarkov.plotting.witnesses import (
    backflow_figure,
    divisibility_figure,
    mutual_info_figure,
)
from qiskit_nonmarkov.results.artifacts import Artifact


class View(NamedTuple):
    """One kind of figure.

    Attributes:
        artifact: The name of the artifact that it shows.
        draw: Takes the artifact's qubits and content, and returns the figure, or None if there is
            nothing to draw.
        stem: The start of its file name. If it is empty, runs do not keep the figure, and it is
            drawn only for the report.
        title: Its heading in the report.
        reading: The caption, which says how to read it.
    """

    artifact: str
    draw: Callable[[tuple[int, ...], Any], Figure | None]
    stem: str
    title: str
    reading: str

    def file_name(self, qubits: tuple[int, ...]) -> str:
        """Return the figure's name within a run, such as ``backflow_Q0.svg``."""
        return self.stem + "".join(f"_Q{qubit}" for qubit in qubits) + ".svg"


LEAD = View(
    "fitted_sweeps",
    verdict_figure,
    "sweeps",
    "The data and the fit",
    "Where the points leave the dashed line, T1 and T2 do not describe the qubit. A curve that "
    "falls and rises again is a revival.",
)
VIEWS = (
    View(
        "noise_spectrum",
        noise_spectrum_figure,
        "noise_spectrum",
        "The spectrum of the noise",
        "A flat spectrum is white noise, which no pulses remove. Where it falls, more pulses "
        "give a longer coherence time. A knee lies at a switching rate over 2π.",
    ),
    View(
        "stability_tracks",
        stability_figure,
        "stability",
        "Stability",
        "Each point is fitted to one twelfth of the job's shots. On a steady device they would "
        "lie on a level line; a dashed line marks a jump. The relaxation rate γ↓ is the initial "
        "slope of the decay, without any energy that the qubit exchanges with something else. It "
        "is 1/T1 only for one exponential.",
    ),
    View(
        "fitted_sweeps",
        lines_figure,
        "",
        "The lines and their causes",
        "A qubit without memory has one line. Each label names what shifts the qubit to that "
        "line: an excited neighbour, such as Q5, shifts it by their ZZ. Uneven delays add "
        "ripples to both curves.",
    ),
    View(
        "fitted_sweeps",
        residuals_figure,
        "",
        "Residuals",
        "If the model is right, 19 points in 20 lie in the grey band, with no pattern.",
    ),
    View(
        "model_curves",
        model_figure,
        "memory_model",
        "The model and its memory kernel",
        "The upper four panels are the state of the qubit, with readout errors undone. The "
        "kernel k₂ says how strongly the coherence of a time τ ago acts now; without memory "
        "it is zero.",
    ),
    View(
        "memory_kernel",
        poles_figure,
        "",
        "The poles of the kernel",
        "The kernel is a sum of damped waves, one for each pole. A lower pole remembers for "
        "longer, and a larger one has a larger residue, which is its weight.",
    ),
    View(
        "backflow_curves",
        backflow_figure,
        "backflow",
        "Backflow of information",
        "The trace distance says how well two opposite states can be told apart. Noise without "
        "memory can only lower it, so each circled peak is evidence of memory that needs no "
        "model.",
    ),
    View(
        "idle_channels",
        divisibility_figure,
        "divisibility",
        "Divisibility",
        "Each cell asks whether the idle from s to t is a physical process of its own. Without "
        "memory all are, and are zero but for noise. A dot marks one that is significantly "
        "not.",
    ),
    View(
        "mutual_info_curves",
        mutual_info_figure,
        "mutual_info",
        "Mutual information",
        "Two idle qubits that start independent stay so unless they are coupled. Growth shows "
        "that some of the qubit's coherence has gone to this neighbour.",
    ),
)


def draw_artifacts(artifacts: Sequence[Artifact]) -> Iterator[tuple[str, Figure]]:
    """Yield the file name and the figure of each view that a run keeps.

    The sweeps of `LEAD` are drawn only if no artifact has the curves for the model's figure.
    """
    has_model = any(artifact.name == "model_curves" for artifact in artifacts)
    for name, qubits, content in artifacts:
        for view in VIEWS if has_model else (LEAD, *VIEWS):
            if view.stem and view.artifact == name and (figure := view.draw(qubits, content)):
                yield view.file_name(qubits), figure
