"""What the commands print and write. Nothing is overwritten without being asked for."""

import json
import sys
from argparse import Namespace
from pathlib import Path

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import CommandFailed
from qiskit_nonmarkov.files import NOISE_FILE, REPORT_FILE, STORE_FILE, create_folder
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.results import estimates_of, with_children
from qiskit_nonmarkov.framework.runs import save_to
from qiskit_nonmarkov.framework.store import SQLiteExperimentService
from qiskit_nonmarkov.report.export import csv_tables, write_csv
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
    create_folder(folder)
    store = SQLiteExperimentService(folder / STORE_FILE)
    is_complete = (folder / REPORT_FILE).exists() and store.experiments(
        experiment_id=data.experiment_id
    )
    if not is_complete or not (folder / NOISE_FILE).exists():
        noise_of(data).save(folder / NOISE_FILE)
    if is_complete:
        print(
            f"The run in {folder} was already complete; its files are unchanged.", file=sys.stderr
        )
        return
    save_to(data, store)
    for name, table in csv_tables(data):
        write_csv(table, folder / name)
    write_report(data, folder / REPORT_FILE, overwrite=True, idle_time=idle_time)
    print(f"Wrote {folder / REPORT_FILE}", file=sys.stderr)
