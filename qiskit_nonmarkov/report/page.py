"""The report: one HTML file that needs nothing else."""

import base64
from collections.abc import Sequence
from importlib.metadata import version
from os import PathLike
from pathlib import Path

import jinja2
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.analysis.counts import stored_parts
from qiskit_nonmarkov.analysis.steps import STEPS, step_of
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.report.digest import WORST_HEADER, Digest
from qiskit_nonmarkov.report.figures import as_svg, drawn_figures, plot_qubit, stored_figures
from qiskit_nonmarkov.report.formatting import Line, line


def write_report(
    data: ExperimentData,
    path: str | PathLike,
    *,
    qubits: Sequence[int] = (),
    overwrite: bool = False,
) -> None:
    """Write a run's verdict, tables and figures to one self-contained HTML file.

    Args:
        data: An analysed run, fresh or loaded.
        path: The file to write.
        qubits: Qubits of a survey whose own figure is wanted.
        overwrite: Whether an existing file may be replaced.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    digest = Digest.of(data)
    figures = [*stored_figures(data)] or [*drawn_figures(data, is_survey=digest.is_survey)]
    figures += [(f"memory_model_Q{qubit}.svg", as_svg(plot_qubit(data, qubit))) for qubit in qubits]
    sections: dict[str, list[Line]] = {step.title.capitalize(): [] for step in STEPS}
    for estimate in digest.estimates:
        sections[step_of(estimate.name).title.capitalize()].append(line(estimate))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    page = environment.get_template("report.html.jinja").render(
        title=f"{data.experiment_type} of {data.backend_name}",
        digest=digest,
        worst_header=WORST_HEADER,
        sections={title: lines for title, lines in sections.items() if lines},
        # As images, figures from a file can neither run scripts nor restyle the page.
        figures=[(name, base64.b64encode(svg).decode()) for name, svg in figures],
        facts=_facts(data),
    )
    Path(path).write_text(page, encoding="utf-8")


def _facts(data: ExperimentData) -> dict[str, object]:
    parts = list(stored_parts(data.metadata))
    analysed = parts[0].get("analysis", {}) if parts else {}
    shots = sum(part["counts"]["outcome_counts"].sum() for part in parts)
    circuits = sum(len(part["counts"]["delays"]) for part in parts)
    versions = analysed.get("versions", {})
    facts = {
        "Device or file": data.backend_name,
        "Date": data.start_datetime and data.start_datetime.astimezone().isoformat(" ", "seconds"),
        "Data": parts and f"{circuits:,} circuits, {shots:,.0f} shots",
        "Analysed with": ", ".join(f"{name} {number}" for name, number in versions.items()),
        "Report written with": f"qiskit-nonmarkov {version('qiskit-nonmarkov')}",
        "Analysis seed": str(analysed.get("seed", "")),
        "Simulator seed": str(data.metadata.get("simulator_seed", "")),
        "Experiment id": data.experiment_id,
        "Job ids": ", ".join(data.job_ids),
        "Tags": ", ".join(data.tags),
        "Notes": data.notes,
    }
    return {name: value for name, value in facts.items() if value}
