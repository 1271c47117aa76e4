"""The report: one HTML file that needs nothing else."""

import base64
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from itertools import cycle
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.files import write_whole
from qiskit_nonmarkov.framework.analyses import FIGURE
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.results import artifacts_of
from qiskit_nonmarkov.inference.core.findings import Artifact
from qiskit_nonmarkov.inference.pipeline import STEPS, step_of
from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.released_names import SOURCE
from qiskit_nonmarkov.noise.verdict import VERDICT
from qiskit_nonmarkov.physics.kernel import MemoryKernel
from qiskit_nonmarkov.plotting.readouts import readouts_figure
from qiskit_nonmarkov.plotting.style import CAUSE_COLOURS
from qiskit_nonmarkov.plotting.views import LEAD, VIEWS, View
from qiskit_nonmarkov.reasons import say
from qiskit_nonmarkov.report import readouts
from qiskit_nonmarkov.report.budget import LEAST_SHARE, IdleBudgets, nouns, shares_of
from qiskit_nonmarkov.report.chip_page import survey_view
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.figures import as_svg, stored_figures
from qiskit_nonmarkov.report.formatting import ResultLine, format_date, line, percent
from qiskit_nonmarkov.report.key_results import key_values
from qiskit_nonmarkov.sources import Runs, runs_among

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
    data: Runs,
    path: str | PathLike,
    *,
    qubits: Sequence[int] = (),
    overwrite: bool = False,
    idle_time: float | None = None,
) -> None:
    """Write a run, or the device as several know it, to one HTML file that needs nothing else.

    It opens with the verdict, the error budget, a figure, the advice and a short table. Then comes
    each piece of evidence, and last every result. In a survey, a click on a qubit opens its own
    summary and plot, and the tables sort.

    Args:
        data: An analysed run, a list of runs or a `DeviceNoise`. Figures need the runs.
        path: The file to write.
        qubits: Qubits of a survey whose evidence is wanted in full.
        overwrite: Whether an existing file may be replaced.
        idle_time: The seconds of the idle whose error is shown, as in `summarize`.

    Raises:
        InputError: If the file exists, or one of `qubits` was not fitted.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    write_page(Digest.of(data, idle_time), runs_among(data), Path(path), qubits)


def write_page(
    digest: Digest,
    runs: Sequence[ExperimentData],
    path: Path,
    qubits: Sequence[int] = (),
    changes: Sequence[Sequence[str]] = (),
) -> None:
    """The page of `write_report`. `changes` is a table of them, with its header first."""
    artifacts = _current_artifacts(runs, digest.noise)
    stored = dict(stored_figures(runs[0])) if len(runs) == 1 else {}
    fitted = sorted({a.qubits[0] for a in artifacts if a.name in (LEAD.artifact, "model_curves")})
    if absent := sorted(set(qubits) - set(digest.noise.fitted_qubits)):
        known = digest.noise.fitted_qubits
        raise InputError(f"qubit must be one of those with a fitted model, {known}; got {absent}.")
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
    for estimate in digest.rows:
        sections[step_of(estimate.name).title.capitalize()].append(line(estimate))
    environment = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    page = environment.get_template("report.html.jinja").render(
        title=_title(runs, digest.noise),
        digest=digest,
        changes=changes,
        bars=_bars(digest.costs),
        survey=survey_view(digest, artifacts) if digest.is_survey else None,
        key_values=[] if digest.is_survey else key_values(digest.estimates),
        readouts=[readouts.HEADER, *readouts.table(digest.effects)] if digest.effects else None,
        evidence=evidence,
        sections={title: lines for title, lines in sections.items() if lines},
        facts=_facts(runs[0]) if len(runs) == 1 else _origins(digest.noise),
    )
    write_whole(path, page)


def _title(runs: Sequence[ExperimentData], noise: DeviceNoise) -> str:
    if len(runs) == 1:
        return f"{runs[0].experiment_type} of {runs[0].backend_name}"
    return f"The idle noise of {noise.device or 'the device'}"


def _current_artifacts(runs: Sequence[ExperimentData], noise: DeviceNoise) -> list[Artifact]:
    """Of several runs, each one's evidence on the qubits that it still has the last word on."""
    if len(runs) == 1:
        return artifacts_of(runs[0])
    fits = [
        part for part in noise.current.values() if part.estimate(SOURCE) or part.estimate(VERDICT)
    ]
    current = {(part.run, part.qubits) for part in fits}
    return [
        a for run in runs for a in artifacts_of(run) if (run.experiment_id, a.qubits[:1]) in current
    ]


def _bars(costs: IdleBudgets) -> dict[str, Any]:
    """The budgets of the worst qubits, with widths as percentages of the first."""
    shown = dict(list(costs.budgets.items())[:_MAX_BARS])
    longest = max((budget.total for budget in shown.values()), default=0.0) or 1.0
    colours = dict(zip(nouns(), cycle(CAUSE_COLOURS), strict=False))
    bars = []
    used = set[str]()
    for qubit, budget in shown.items():
        shares = shares_of(budget)
        used |= {cause for cause, share in shares.items() if share > LEAST_SHARE * budget.total}
        parts = [
            (colours[cause], f"{100 * share / longest:.2f}", f"{nouns()[cause]}: {percent(share)}")
            for cause, share in shares.items()
        ]
        mark = f"{100 * budget.decoupled / longest:.2f}"
        bar = {"qubit": qubit, "parts": parts, "mark": mark, "doubt": say(budget.doubts)}
        bars.append(bar | {"total": percent(budget.total), "left": percent(budget.decoupled)})
    legend = [(colours[cause], noun) for cause, noun in nouns().items() if cause in used]
    return {"rows": bars, "legend": legend}


def _origins(noise: DeviceNoise) -> dict[str, object]:
    """The runs that the results come from, newest first."""
    counts = Counter((part.measured_at, part.run) for part, _ in noise.results)
    return {
        f"Run {run}": f"{count} results, measured at {format_date(date)}"
        for (date, run), count in sorted(counts.items(), reverse=True)
    }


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
        pole = kernel.poles[k]
        residue = kernel.residues[k]
        memory = f"{-1e6 / pole.real:.1f}" if pole.real < 0 else "∞"
        shown = f"{-pole.imag / (2e3 * np.pi):.2f}", f"{-pole.real / 1e3:.2f}", memory
        rows.append([*shown, f"{abs(residue) / 1e12:.3g}", f"{np.angle(residue, deg=True):.0f}"])
    return rows


def _encoded(svg: bytes) -> str:
    """As an image, a figure from a file can neither run scripts nor restyle the page."""
    return base64.b64encode(svg).decode()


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
