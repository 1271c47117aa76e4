"""Renders the HTML report from a digest.

The page of a few qubits shows their cards in line. On the page of a chip, a card is a dialog that
opens from the list of what needs attention, the map or a table. Escape, Back or Close closes it,
and the address names the open card, so that it can be sent on. In print, a chip's report has every
row but no cards, and says so. A box below the tables adds the cards.
"""

import base64
import hashlib
from collections.abc import Sequence
from importlib.resources import files
from os import PathLike
from pathlib import Path

import jinja2
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import write_atomically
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
    """Write a report on one or several runs as a single HTML file that needs no network.

    The report opens with how the device or the qubit is, what has changed, what to do and what
    needs attention. Each qubit and edge has a card with its values, their standard errors, and the
    data and fits behind them. A chip also gets a map, and tables that can be searched, filtered and
    sorted.

    Args:
        data: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. A `DeviceNoise` holds no data points, so its page has no curves.
            That of a ``noise.json`` has them only if the run's store lies beside it.
        path: The file to write.
        qubits: The qubits of a survey whose large figures to add, such as the memory kernel.
        overwrite: Whether an existing file may be replaced.
        idle_time: The duration of the idle whose error is given, in seconds. The default is that of
            `summarize`.
        limits: The acceptable ranges of results, as in `needs_attention`.

    Raises:
        InputError: If the file exists and ``overwrite`` is not set, or one of ``qubits`` was not
            fitted.
    """
    if Path(path).exists() and not overwrite:
        raise InputError(f"{path} already exists. Choose another name, or ask to overwrite it.")
    write_page(Digest.of(data, idle_time, limits), data, Path(path), qubits)


def write_page(digest: Digest, source: Runs, path: Path, qubits: Sequence[int] = ()) -> None:
    """Render the page of `write_report`, and write it atomically over any existing file.

    Args:
        digest: What to tell.
        source: The runs or paths that the digest was made from. They supply curves and figures.
        path: The file to write.
        qubits: The qubits of a chip whose large figures to add.

    Raises:
        InputError: If one of `qubits` was not fitted.
    """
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
        # The page's Content-Security-Policy allows only the script with this hash.
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    write_atomically(path, page)


def _title(digest: Digest, runs: Sequence[ExperimentData]) -> str:
    subject = "" if digest.is_chip or not digest.qubits else f" of {named('qubit', digest.qubits)}"
    if digest.noise.device:
        return f"Idle noise{subject} on {digest.noise.device}"
    return f"Idle noise{subject}" + (f" in {runs[0].backend_name}" if len(runs) == 1 else "")
