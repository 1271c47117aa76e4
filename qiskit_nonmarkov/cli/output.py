"""What the commands print and write. Nothing is overwritten without being asked for."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import CommandFailed
from qiskit_nonmarkov.files import NOISE_FILE, REPORT_FILE, create_folder, write_whole
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.results import estimates_of, with_children
from qiskit_nonmarkov.framework.runs import is_saved_in, save_in_folder, save_to
from qiskit_nonmarkov.framework.store import SQLiteExperimentService
from qiskit_nonmarkov.report.export import csv_tables, csv_text
from qiskit_nonmarkov.report.figures import as_svg
from qiskit_nonmarkov.report.formatting import result_record
from qiskit_nonmarkov.report.page import write_report
from qiskit_nonmarkov.report.text import summarize
from qiskit_nonmarkov.sources import noise_of


def shared_store(options: Namespace) -> SQLiteExperimentService | None:
    """The store of ``--store``. It is opened early, so that a bad one costs no device time."""
    return SQLiteExperimentService(options.store) if options.store else None


def deliver(
    data: ExperimentData,
    folder: Path | None,
    store: SQLiteExperimentService | None,
    options: Namespace,
) -> None:
    """Print an analysed run, and save it to the folder and to the store where they are given."""
    if options.json:
        print(
            json.dumps({"results": list(map(result_record, estimates_of(data)))}, allow_nan=False)
        )
        for part in stored_parts(data.metadata):
            for note in part.get("notes", []) + part.get("skipped", []):
                print(note, file=sys.stderr)
    else:
        print(summarize(data, all_rows=options.all_rows, idle_time=options.idle_time))
    # Drawn once here, rather than once for each store and for the report.
    for figure in map(data.figure, data.figure_names if folder or store else []):
        figure.figure = as_svg(figure.figure)
    if folder:
        _write_folder(data, folder, options.idle_time)
    if store:
        save_to(data, store)
    if errors := "".join(part.analysis_errors() for part in with_children(data)).strip():
        raise CommandFailed(f"The analysis failed: {errors.splitlines()[-1]}")


def _write_folder(data: ExperimentData, folder: Path, idle_time: float | None) -> None:
    """If any file is missing or cut short, all are written, so that they agree with each other."""
    tables = {folder / name: csv_text(table) for name, table in csv_tables(data)}
    report = folder / REPORT_FILE
    is_complete = (
        is_saved_in(data, folder)
        and not any(_is_cut_short(path, text) for path, text in tables.items())
        and report.is_file()
        and report.read_bytes().rstrip().endswith(b"</html>")
    )
    # Earlier releases wrote none, and their other files stay as they are.
    if not is_complete or not _holds_noise(folder / NOISE_FILE):
        noise_of(data).save(folder / NOISE_FILE)
    if is_complete:
        print(f"The run in {folder} was already complete.", file=sys.stderr)
        return
    save_in_folder(data, folder)
    for path, text in tables.items():
        create_folder(path.parent)
        write_whole(path, text)
    write_report(data, report, overwrite=True, idle_time=idle_time)
    print(f"Wrote {report}", file=sys.stderr)


def _is_cut_short(path: Path, text: str) -> bool:
    if not path.is_file():
        return True
    found, whole = path.read_bytes(), text.encode(errors="replace")
    return found != whole and whole.startswith(found)


def _holds_noise(path: Path) -> bool:
    try:
        json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return True
