"""What the commands print and write. Nothing is overwritten without being asked for."""

import json
import sys
from argparse import Namespace
from itertools import count
from pathlib import Path

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import CommandFailed, InputError
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.options import plain_options
from qiskit_nonmarkov.framework.private import change_service
from qiskit_nonmarkov.framework.results import with_children
from qiskit_nonmarkov.framework.store import SQLiteExperimentService
from qiskit_nonmarkov.report.export import csv_tables, result_records, write_csv
from qiskit_nonmarkov.report.figures import as_svg
from qiskit_nonmarkov.report.page import write_report
from qiskit_nonmarkov.report.text import summarize

STORE = "results.sqlite"
REPORT = "report.html"


def check_unused(path: Path, advice: str) -> None:
    """Raise if there is a file at `path`, or a folder with anything in it."""
    if path.is_file() or (path.is_dir() and any(path.iterdir())):
        raise InputError(f"{path} already exists, and is not overwritten. {advice}")


def create_folder(folder: Path) -> None:
    """Make the folder for a command's output."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from None


def unused_name(path: Path) -> Path:
    """`path`, numbered if it is taken."""
    numbered = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(candidate for candidate in numbered if not candidate.exists())


def shared_store(options: Namespace) -> SQLiteExperimentService | None:
    """The store of ``--store``. It is opened early, so that a bad one costs no device time."""
    return SQLiteExperimentService(options.store) if options.store else None


def idle_time_of(options: Namespace) -> float | None:
    """That of ``--idle-time-us`` in seconds. A bad one is refused."""
    seconds = options.idle_time_us and options.idle_time_us / 1e6
    return plain_options({"idle_time": seconds}, ())["idle_time"]


def deliver(
    data: ExperimentData,
    folder: Path | None,
    store: SQLiteExperimentService | None,
    options: Namespace,
) -> None:
    """Print an analysed run, and save it to the folder and to the store where they are given."""
    if options.json:
        print(json.dumps({"results": result_records(data)}, allow_nan=False))
        for part in stored_parts(data.metadata):
            for note in part.get("notes", []):
                print(note, file=sys.stderr)
    else:
        print(summarize(data, all_rows=options.all_rows, idle_time=idle_time_of(options)))
    # Drawn once here, rather than once for each store and for the report.
    for figure in map(data.figure, data.figure_names if folder or store else []):
        figure.figure = as_svg(figure.figure)
    if folder:
        _write_folder(data, folder, idle_time_of(options))
    if store:
        _save(data, store)
    if errors := "".join(part.analysis_errors() for part in with_children(data)).strip():
        raise CommandFailed(f"The analysis failed: {errors.splitlines()[-1]}")


def _write_folder(data: ExperimentData, folder: Path, idle_time: float | None) -> None:
    create_folder(folder)
    store = SQLiteExperimentService(folder / STORE)
    if (folder / REPORT).exists() and store.experiments(experiment_id=data.experiment_id):
        print(
            f"The run in {folder} was already complete; its files are unchanged.", file=sys.stderr
        )
        return
    _save(data, store)
    for name, table in csv_tables(data):
        write_csv(table, folder / name)
    write_report(data, folder / REPORT, overwrite=True, idle_time=idle_time)
    print(f"Wrote {folder / REPORT}", file=sys.stderr)


def _save(data: ExperimentData, store: SQLiteExperimentService) -> None:
    change_service(data, store)
    data.save(suppress_errors=False)
    # save() only logs a failure to write the artifacts.
    if not SQLiteExperimentService(store.path).experiments(experiment_id=data.experiment_id):
        raise CommandFailed(f"The run could not be saved whole to {store.path}; is the disk full?")
