"""Prints an analysed run, and saves it to its folder and to a shared store.

Only the summary or the JSON goes to standard output, so that it can be piped. Notes and progress go
to standard error, and `measure.analysed` shows progress bars only on a terminal. The commands check
beforehand that no file is replaced unasked.
"""

import json
import sys
from argparse import Namespace
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.common.errors import CommandFailed
from qiskit_nonmarkov.common.files import NOISE_FILE, REPORT_FILE, create_folder, write_atomically
from qiskit_nonmarkov.report.csv_files import csv_tables, csv_text, digest_tables, write_csv
from qiskit_nonmarkov.report.digest import Digest
from qiskit_nonmarkov.report.figures import as_svg
from qiskit_nonmarkov.report.formatting import plain_json, result_record
from qiskit_nonmarkov.report.needs_attention import attention_records
from qiskit_nonmarkov.report.page.writer import write_page
from qiskit_nonmarkov.report.text import summary_of
from qiskit_nonmarkov.runs.rows import estimates_of, with_children
from qiskit_nonmarkov.runs.run_noise import device_of
from qiskit_nonmarkov.store.service import SQLiteExperimentService
from qiskit_nonmarkov.store.sources import read_all
from qiskit_nonmarkov.store.stored_runs import is_saved_in, save_in_folder, save_to, stored_runs


def shared_store(options: Namespace) -> SQLiteExperimentService | None:
    """Open the store of ``--store``, if given. Call it early, so a bad one costs no device time."""
    return SQLiteExperimentService(options.store) if options.store else None


def digest_of(data: ExperimentData, options: Namespace, store: Path | None) -> Digest:
    """Return the digest of a run, compared with the earlier runs of its device in a store.

    Args:
        data: The analysed run.
        options: The command's options, of which ``idle_time`` and ``limits`` are used.
        store: The store to look in, or None. Only runs that were measured before this one started
            count. A lab table has no device, and so is compared with nothing.
    """
    device = device_of(data.experiment_type, data.backend_name)
    earlier = []
    if store and device:
        started = data.start_datetime.timestamp()
        for noise in (run.noise for run in read_all([store], stored_runs)):
            parts = [part for part in noise.parts if part.run != data.experiment_id]
            if noise.device == device and parts and parts[0].measured_at.timestamp() < started:
                earlier.append(noise)
    return Digest.of(data, options.idle_time, options.limits, earlier=earlier)


def print_summary(digest: Digest, options: Namespace) -> None:
    """Print one screen, or with ``--all`` everything."""
    print(summary_of(digest, all_rows=options.all_rows, flag="--all"))


def deliver(
    data: ExperimentData,
    folder: Path | None,
    store: SQLiteExperimentService | None,
    options: Namespace,
    told: Collection[str] = (),
) -> bool:
    """Print an analysed run as a summary or as JSON, and then save it.

    Args:
        data: The analysed run.
        folder: The run's folder, which the caller has locked, or None to write no folder.
        store: A shared store that also gets the run and supplies earlier runs, or None.
        options: The command's options.
        told: The notes that were printed before the run, and are not printed again.

    Returns:
        Whether anything needs attention.

    Raises:
        CommandFailed: If an analysis raised. Everything is printed and saved first.
    """
    digest = digest_of(data, options, store.path if store else None)
    notes = [note for note in digest.notes if note not in told]
    if options.json:
        results = list(map(result_record, estimates_of(data)))
        record = {"results": results, "error_budget": digest.costs.records}
        record["attention"] = plain_json(attention_records(digest))
        record["changes"] = digest.changes.records
        print(json.dumps(record, allow_nan=False))
        for note in notes:
            print(note, file=sys.stderr)
    else:
        print_summary(replace(digest, notes=notes), options)
    # Drawn once here, rather than once for each store and for the report.
    for figure in map(data.figure, data.figure_names if folder or store else []):
        figure.figure = as_svg(figure.figure)
    if folder:
        _write_folder(data, digest, folder)
    if store:
        save_to(data, store)
    if errors := "".join(part.analysis_errors() for part in with_children(data)).strip():
        raise CommandFailed(f"The analysis failed: {errors.splitlines()[-1]}")
    return bool(digest.concerns)


def _write_folder(data: ExperimentData, digest: Digest, folder: Path) -> None:
    """Write a run's store, tables, ``noise.json`` and report, unless the folder already has them.

    If the store, the results, the counts or the report are missing or cut short, all files are
    written, so that they agree with each other. Otherwise only a missing or damaged ``noise.json``,
    ``attention.csv`` or ``error_budget.csv`` is written.
    """
    tables = {folder / name: csv_text(table) for name, table in csv_tables(data)}
    report = folder / REPORT_FILE
    is_complete = (
        is_saved_in(data, folder)
        and not any(_is_cut_short(path, text) for path, text in tables.items())
        and report.is_file()
        and report.read_bytes().rstrip().endswith(b"</html>")
    )
    # The folder of an earlier release may lack these files. Adding them leaves the rest untouched.
    if not is_complete or not _holds_noise(folder / NOISE_FILE):
        digest.noise.save(folder / NOISE_FILE)
    for name, table in digest_tables(digest):
        if not is_complete or _is_cut_short(folder / name, csv_text(table)):
            write_csv(table, folder / name)
    if is_complete:
        print(f"The run in {folder} was already complete.", file=sys.stderr)
        return
    save_in_folder(data, folder)
    for path, text in tables.items():
        create_folder(path.parent)
        write_atomically(path, text)
    write_page(digest, data, report)
    print(f"Wrote {report}", file=sys.stderr)


def _is_cut_short(path: Path, text: str) -> bool:
    """Return whether a file is missing or holds only the start of `text`. Other content is kept."""
    if not path.is_file():
        return True
    found, whole = path.read_bytes(), text.encode(errors="replace")
    return found != whole and whole.startswith(found)


def _holds_noise(path: Path) -> bool:
    """Return whether the file exists and is complete JSON. Its content is not checked."""
    try:
        json.loads(path.read_bytes())
    except (OSError, ValueError):
        return False
    return True
