"""The steps of inference. Each declares its results, its figures and its section of the report."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from matplotlib.figure import Figure

from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.qubit import analyse_memory_model, why_no_fit
from qiskit_nonmarkov.inference.witnesses.backflow import analyse_backflow, why_no_backflow
from qiskit_nonmarkov.inference.witnesses.correlations import (
    analyse_mutual_info,
    why_no_mutual_info,
)
from qiskit_nonmarkov.inference.witnesses.process import analyse_process, why_no_process
from qiskit_nonmarkov.plotting.model import model_figure, poles_figure
from qiskit_nonmarkov.plotting.sweeps import lines_figure, residuals_figure, verdict_figure
from qiskit_nonmarkov.plotting.timescales import noise_spectrum_figure, stability_figure
from qiskit_nonmarkov.plotting.witnesses import (
    backflow_figure,
    divisibility_figure,
    mutual_info_figure,
)
from qiskit_nonmarkov.readers.dataset import Dataset


class View(NamedTuple):
    """A figure of an artifact, and its place in the report.

    Attributes:
        stem: The start of its file name. Without one, it is drawn only for the report.
        reading: How to read it.
    """

    artifact: str
    draw: Callable[[tuple[int, ...], Any], Figure | None]
    stem: str
    title: str
    reading: str

    def file_name(self, qubits: tuple[int, ...]) -> str:
        """Its name among a run's figures."""
        return self.stem + "".join(f"_Q{qubit}" for qubit in qubits) + ".svg"


@dataclass(frozen=True, eq=False)
class Step:
    """A piece of inference.

    Attributes:
        title: Its name in messages, and the heading of its rows in the report.
        why_not: Says what a dataset lacks for it, if anything.
        results: The names of its rows. The model's depend on its mechanisms, and are all others.
    """

    title: str
    why_not: Callable[[Dataset], str | None]
    analyse: Callable[[Dataset, Context], Findings]
    results: tuple[str, ...]
    views: tuple[View, ...]


LEAD = View(
    "fitted_sweeps",
    verdict_figure,
    "sweeps",
    "The data and the fit",
    "Where the points leave the dashed line, T1 and T2 do not describe the qubit. A curve that "
    "falls and rises again is a revival.",
)
MODEL = Step(
    "the model of the noise",
    why_no_fit,
    analyse_memory_model,
    (),
    (
        View(
            "stability_tracks",
            stability_figure,
            "stability",
            "Stability",
            "Each point is fitted to one twelfth of the job's shots. On a steady device they would "
            "lie on a level line; a dashed line marks a jump.",
        ),
        View(
            "noise_spectrum",
            noise_spectrum_figure,
            "noise_spectrum",
            "The spectrum of the noise",
            "A flat spectrum is white noise, which no pulses remove. Where it falls, more pulses "
            "give a longer coherence time. A knee lies at a switching rate over 2π.",
        ),
        View(
            "fitted_sweeps",
            lines_figure,
            "",
            "The lines and their causes",
            "A qubit without memory has one line. Each label names what shifts the qubit to that "
            "line, such as the neighbours that are excited. Uneven delays add ripples to both "
            "curves.",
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
    ),
)
BACKFLOW = Step(
    "backflow",
    why_no_backflow,
    analyse_backflow,
    ("backflow_p_value", "blp_measure", "rms_trace_distance"),
    (
        View(
            "backflow_curves",
            backflow_figure,
            "backflow",
            "Backflow",
            "The trace distance says how well two opposite states can be told apart. Noise without "
            "memory can only lower it, so each circled peak is evidence of memory that needs no "
            "model.",
        ),
    ),
)
PROCESS = Step(
    "process tomography",
    why_no_process,
    analyse_process,
    ("cp_divisibility_p_value", "min_choi_eigenvalue", "rhp_measure", "best_pair_blp_measure"),
    (
        View(
            "idle_channels",
            divisibility_figure,
            "divisibility",
            "Divisibility",
            "Each cell asks whether the idle from s to t is a physical process of its own. Without "
            "memory all are, and are zero but for noise. A dot marks one that is significantly "
            "not.",
        ),
    ),
)
MUTUAL_INFO = Step(
    "mutual information",
    why_no_mutual_info,
    analyse_mutual_info,
    ("mutual_info_p_value", "mutual_info_peak"),
    (
        View(
            "mutual_info_curves",
            mutual_info_figure,
            "mutual_info",
            "Mutual information",
            "Two idle qubits that start independent stay so unless they are coupled. Growth shows "
            "where the main qubit's coherence has gone.",
        ),
    ),
)
STEPS = (MODEL, BACKFLOW, PROCESS, MUTUAL_INFO)
VIEWS = tuple(view for step in STEPS for view in step.views)


def step_of(result: str) -> Step:
    """The step that gives the result with that name."""
    return next((step for step in STEPS if result in step.results), MODEL)


def draw_artifacts(artifacts: Sequence[Artifact]) -> Iterator[tuple[str, Figure]]:
    """The file name and the figure of each view that a run keeps."""
    has_model = any(artifact.name == "model_curves" for artifact in artifacts)
    for name, qubits, content in artifacts:
        for view in VIEWS if has_model else (LEAD, *VIEWS):
            if view.stem and view.artifact == name and (figure := view.draw(qubits, content)):
                yield view.file_name(qubits), figure
