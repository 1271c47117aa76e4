"""The steps of inference. Each declares its results, its figures and its section of the report."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from matplotlib.figure import Figure

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Artifact, Context, Findings
from qiskit_nonmarkov.inference.model.fit import why_no_fit
from qiskit_nonmarkov.inference.model.memory_model import analyse_memory_model
from qiskit_nonmarkov.inference.witnesses.backflow import analyse_backflow, why_no_backflow
from qiskit_nonmarkov.inference.witnesses.correlations import (
    analyse_mutual_info,
    why_no_mutual_info,
)
from qiskit_nonmarkov.inference.witnesses.process import analyse_process, why_no_process
from qiskit_nonmarkov.plotting.model import model_figure
from qiskit_nonmarkov.plotting.witnesses import (
    backflow_figure,
    divisibility_figure,
    mutual_info_figure,
)


@dataclass(frozen=True, eq=False)
class Step:
    """A piece of inference.

    Attributes:
        title: Its name in messages, and its section's heading.
        why_not: Says what a dataset lacks for it, if anything.
        results: The names of its rows. The model's depend on its mechanisms, and are all others.
        figures: By artifact, the stem of its figure's file name and the function that draws it.
    """

    title: str
    why_not: Callable[[Dataset], str | None]
    analyse: Callable[[Dataset, Context], Findings]
    results: tuple[str, ...] = ()
    figures: dict[str, tuple[str, Callable[[tuple[int, ...], Any], Figure]]] = field(
        default_factory=dict
    )


MODEL = Step(
    "the model of the noise",
    why_no_fit,
    analyse_memory_model,
    figures={"model_curves": ("memory_model", model_figure)},
)
BACKFLOW = Step(
    "backflow",
    why_no_backflow,
    analyse_backflow,
    ("backflow_p_value", "blp_measure", "rms_trace_distance"),
    {"backflow_curves": ("backflow", backflow_figure)},
)
PROCESS = Step(
    "process tomography",
    why_no_process,
    analyse_process,
    ("cp_divisibility_p_value", "min_choi_eigenvalue", "rhp_measure", "best_pair_blp_measure"),
    {"idle_channels": ("divisibility", divisibility_figure)},
)
MUTUAL_INFO = Step(
    "mutual information",
    why_no_mutual_info,
    analyse_mutual_info,
    ("mutual_info_p_value", "mutual_info_peak"),
    {"mutual_info_curves": ("mutual_info", mutual_info_figure)},
)
STEPS = (MODEL, BACKFLOW, PROCESS, MUTUAL_INFO)


def step_of(result: str) -> Step:
    """The step that gives the result with that name."""
    return next((step for step in STEPS if result in step.results), MODEL)


def draw_artifacts(artifacts: Sequence[Artifact]) -> Iterator[tuple[str, Figure]]:
    """The file name and the figure of each artifact that has one."""
    for name, qubits, content in artifacts:
        for stem, draw in (step.figures[name] for step in STEPS if name in step.figures):
            yield stem + "".join(f"_Q{qubit}" for qubit in qubits) + ".svg", draw(qubits, content)
