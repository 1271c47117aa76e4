"""The report: one HTML file that needs nothing else."""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from os import PathLike
from pathlib import Path

import jinja2
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import write_whole
from qiskit_nonmarkov.common.phrases import capitalized, dashed, named
from qiskit_nonmarkov.report import changes
from qiskit_nonmarkov.report.attention.limits import GivenLimits
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.page import provenance
from qiskit_nonmarkov.report.page.cards import cards_of
from qiskit_nonmarkov.report.page.chip_map import chip_map
from qiskit_nonmarkov.report.page.evidence import current_artifacts, figure_sections
from qiskit_nonmarkov.report.tables import edge_table, qubit_table
from qiskit_nonmarkov.store.sources import Runs, runs_among


def write_report(
    data: Runs,
    path: str | PathLike,
    *,
    qubits: Sequence[int] = (),
    overwrite: bool = False,
    idle_time: float | None = None,
    limits: GivenLimits | None = None,
) -> None:
    """Write a run, or the device as several know it, to one HTML file that needs nothing else.

    It opens with how the device or the qubit is, what has changed, what needs attention and what
    to do. Each qubit and edge has a card with its values, their errors, and the data and fits
    behind them. A chip also gets a map, and tables that can be searched, filtered and sorted.

    Args:
        data: An analysed run, a list of runs or a `DeviceNoise`. Curves need the runs, or the
            paths of their folders or stores.
        path: The file to write.
        qubits: Qubits of a survey whose large figures are wanted too, such as the memory kernel.
        overwrite: Whether an existing file may be replaced.
        idle_time: The seconds of the idle whose error is shown, as in `summarize`.
        limits: The acceptable ranges of results, as in `needs_attention`.

    Raises:
        InputError: If the file exists, or one of `qubits` was not fitted.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    write_page(Digest.of(data, idle_time, limits), data, Path(path), qubits)


def write_page(digest: Digest, source: Runs, path: Path, qubits: Sequence[int] = ()) -> None:
    """The page of `write_report`, from the digest of that source."""
    fitted = digest.noise.fitted_qubits
    if absent := sorted(set(qubits) - set(fitted)):
        known = f"There is one of {named('qubit', fitted)}." if fitted else "There is none."
        raise InputError(f"The run has no fitted model of {named('qubit', absent)}. {known}")
    runs = runs_among(source)
    artifacts = current_artifacts(source, digest.noise)
    cards = cards_of(digest, artifacts)
    script = files(__package__).joinpath("page.js").read_text(encoding="utf-8")
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    by_subject = {card.subject: card for card in cards}
    environment.filters |= {
        "dashed": dashed,
        "capitalized": capitalized,
        "doubts_of": lambda subject: by_subject[subject].doubts,
    }
    environment.globals |= {"digest": digest, "cards_by_subject": by_subject}
    page = environment.get_template("page.html.jinja").render(
        title=_title(digest, runs),
        changes=changes,
        map=chip_map(digest) if digest.is_chip else None,
        tables={"Qubits": qubit_table(digest), "Edges": edge_table(digest)},
        cards=cards,
        figures=list(figure_sections(digest, artifacts, runs, qubits)),
        facts=provenance.facts(runs[0]) if len(runs) == 1 else provenance.origins(digest.noise),
        script=script,
        # The page may run this script and no other.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_whole(path, page)


def _title(digest: Digest, runs: Sequence[ExperimentData]) -> str:
    subject = "" if digest.is_chip or not digest.qubits else f" of {named('qubit', digest.qubits)}"
    if digest.noise.device:
        return f"Idle noise{subject} on {digest.noise.device}"
    return f"Idle noise{subject}" + (f" in {runs[0].backend_name}" if len(runs) == 1 else "")
