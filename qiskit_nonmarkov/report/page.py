"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from importlib.resources import files
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.framework.analyses import FIGURE
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.results import artifacts_of
from qiskit_nonmarkov.framework.steps import LEAD, STEPS, VIEWS, View, step_of
from qiskit_nonmarkov.inference.core.findings import Artifact
from qiskit_nonmarkov.inference.readouts import NAMES
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.readouts import readouts_figure
from qiskit_nonmarkov.report import chip, readouts
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.figures import as_svg, stored_figures
from qiskit_nonmarkov.report.formatting import ResultLine, line
from qiskit_nonmarkov.report.key_results import key_values

# Beyond this many qubits, a run that is no survey draws only the picture of each one's verdict.
_MAX_QUBITS_IN_FULL = 4
_MAX_POLES_LISTED = 31
_MAX_BARS = 10
_READOUTS = (
    "Each point is one idle qubit, while the others beside it are read once. Blue ones differ from "
    "zero. An rz undoes a phase; nothing undoes the rest."
)


class FigureSection(NamedTuple):
    """A figure as base64, how to read it, and the rows of a table of poles if it has one."""

    title: str
    reading: str
    image: str
    poles: Sequence[Sequence[str]] = ()


def write_report(
    data: ExperimentData,
    path: str | PathLike,
    *,
    qubits: Sequence[int] = (),
    overwrite: bool = False,
    idle_time: float | None = None,
) -> None:
    """Write a run to one HTML file that needs no other file and no network.

    It opens with the verdict, the error budget, a figure, the advice and a short table. Then comes
    each piece of evidence, and last every result. In a survey, a click on a qubit opens its own
    summary and plot, and the tables sort.

    Args:
        data: An analysed run, fresh or loaded.
        path: The file to write.
        qubits: Qubits of a survey whose evidence is wanted in full.
        overwrite: Whether an existing file may be replaced.
        idle_time: The seconds of the idle whose error is shown, as in `summarize`.
    Raises:
        InputError: If the file exists, or one of `qubits` was not fitted.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    digest = Digest.of(data, idle_time)
    artifacts, stored = artifacts_of(data), dict(stored_figures(data))
    fitted = sorted({a.qubits[0] for a in artifacts if a.name in (LEAD.artifact, "model_curves")})
    if absent := sorted(set(qubits) - set(fitted)):
        raise InputError(f"qubit must be one of those with a fitted model, {fitted}; got {absent}.")
    is_brief = digest.is_survey or len(fitted) > _MAX_QUBITS_IN_FULL
    in_full = [a for a in artifacts if a.qubits[:1] and (a.qubits[0] in qubits or not is_brief)]
    evidence = list(_evidence([LEAD], in_full if digest.is_survey else artifacts, stored))
    evidence += _evidence(VIEWS, in_full, stored)
    if digest.effects:
        figure = stored.pop(FIGURE, None) or readouts_figure(digest.estimates)
        evidence.append(FigureSection("Readouts", _READOUTS, _encoded(as_svg(figure))))
    evidence += [
        FigureSection(name, "", _encoded(svg))
        for name, svg in stored.items()
        if not (digest.is_survey and name == "device_map.svg")
    ]
    sections: dict[str, list[ResultLine]] = {step.title.capitalize(): [] for step in STEPS}
    for estimate in digest.estimates:
        title = "Readouts" if estimate.name in NAMES else step_of(estimate.name).title.capitalize()
        sections.setdefault(title, []).append(line(estimate))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    page = environment.get_template("report.html.jinja").render(
        title=f"{data.experiment_type} of {data.backend_name}",
        digest=digest,
        bars=digest.costs.bars(_MAX_BARS),
        survey=_survey(digest, artifacts) if digest.is_survey else None,
        key_values=[] if digest.is_survey else key_values(digest.estimates),
        readouts=[readouts.HEADER, *readouts.table(digest.effects)] if digest.effects else None,
        evidence=evidence,
        sections={title: lines for title, lines in sections.items() if lines},
        facts=_facts(data),
    )
    Path(path).write_text(page, encoding="utf-8")


def _evidence(
    views: Sequence[View], artifacts: Sequence[Artifact], stored: dict[str, bytes]
) -> Iterator[FigureSection]:
    """Each view of each artifact. A figure that the run has already is taken out of `stored`."""
    repeats = Counter((artifact.name, artifact.qubits) for artifact in artifacts)
    for view in views:
        for name, qubits, content in (a for a in artifacts if a.name == view.artifact):
            svg = stored.pop(view.file_name(qubits), None) if repeats[name, qubits] == 1 else None
            if figure := svg or view.draw(qubits, content):
                poles = _pole_rows(content) if isinstance(content, MemoryKernel) else ()
                yield FigureSection(view.title, view.reading, _encoded(as_svg(figure)), poles)


def _pole_rows(kernel: MemoryKernel) -> list[list[str]]:
    rows = []
    for k in np.argsort(-np.abs(kernel.residues))[:_MAX_POLES_LISTED]:
        pole, residue = kernel.poles[k], kernel.residues[k]
        memory = f"{-1e6 / pole.real:.1f}" if pole.real < 0 else "∞"
        shown = f"{-pole.imag / (2e3 * np.pi):.2f}", f"{-pole.real / 1e3:.2f}", memory
        rows.append([*shown, f"{abs(residue) / 1e12:.3g}", f"{np.angle(residue, deg=True):.0f}"])
    return rows


def _encoded(svg: bytes) -> str:
    """As an image, a figure from a file can neither run scripts nor restyle the page."""
    return base64.b64encode(svg).decode()


def _survey(digest: Digest, artifacts: Sequence[Artifact]) -> dict[str, Any]:
    costs, edges = digest.costs, [row for row in digest.estimates if row.name == "f_zz"]
    rows = chip.by_qubit(digest.estimates, costs)
    script = files(__package__).joinpath("survey.js").read_text(encoding="utf-8")
    return {
        "header": chip.HEADER,
        "qubits": {qubit: chip.qubit_row(qubit, own, costs) for qubit, own in rows.items()},
        "edges": [
            ("–".join(map(str, edge.qubits)), edge.qubits[0], chip.cell(edge), edge.reason or "")
            for edge in edges
        ],
        "map": chip.chip_map(rows, edges, costs),
        "cards": chip.qubit_cards(rows, [a for a in artifacts if a.name == LEAD.artifact], costs),
        "script": script,
        # The page may run this script and no other.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }


def _facts(data: ExperimentData) -> dict[str, object]:
    parts = list(stored_parts(data.metadata))
    first = parts[0] if parts else {}
    analysed = first.get("analysis", {})
    shots = sum(part["counts"]["outcome_counts"].sum() for part in parts)
    circuits = sum(len(part["counts"]["delays"]) for part in parts)
    is_counted = not any(part["counts"].get("shots_are_nominal") for part in parts)
    versions = analysed.get("versions", {})
    facts = {
        "Device or file": data.backend_name,
        "Date": data.start_datetime and data.start_datetime.astimezone().isoformat(" ", "seconds"),
        "Data": parts and f"{circuits:,} circuits" + f", {shots:,.0f} shots" * is_counted,
        "Repetition delay": first.get("rep_delay") and f"{1e6 * first['rep_delay']:g} µs",
        "Account": first.get("account"),
        "Instance": first.get("instance"),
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
