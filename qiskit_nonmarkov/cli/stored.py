"""The commands that need no device: ``analyze``, ``report`` and ``history``."""

import json
import sys
from argparse import Namespace
from itertools import chain
from pathlib import Path
from typing import Any

import pandas as pd
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.acquire.journal import Journal
from qiskit_nonmarkov.cli import output
from qiskit_nonmarkov.cli.measure import unanalysed
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import (
    PLAN_FILE,
    REPORT_FILE,
    STORE_FILE,
    atomic_path,
    check_unused,
    create_folder,
    managed_folder,
    reserved,
    resume_hint,
    unused_name,
)
from qiskit_nonmarkov.framework import reanalysis
from qiskit_nonmarkov.plotting.history import history_figure
from qiskit_nonmarkov.report.csv_files import csv_tables, digest_tables, inert, write_csv
from qiskit_nonmarkov.report.curve_tables import curve_tables
from qiskit_nonmarkov.report.formatting import format_date
from qiskit_nonmarkov.report.history import Entry, history, history_lines
from qiskit_nonmarkov.report.page.writer import write_page
from qiskit_nonmarkov.store.service import SQLiteExperimentService
from qiskit_nonmarkov.store.sources import is_store, read_all
from qiskit_nonmarkov.store.stored_runs import StoredRun, stored_runs

_OVERWRITE = "Choose another name, or pass --overwrite."


def analyze(options: Namespace) -> bool:
    """Run ``analyze``: analyse lab tables or the counts of stored runs, all as one run.

    Nothing is written, and no figure is drawn, unless ``--out`` or ``--store`` is given.

    Returns:
        Whether anything needs attention.
    """
    if options.out:
        check_unused(options.out, "Choose another --out.")
    store = output.shared_store(options)
    sources = [
        _counts(path, options.id) if options.id or path.is_dir() or is_store(path) else path
        for path in options.files
    ]
    columns = dict(options.columns)
    if twice := [old for old, new in options.columns if columns[old] != new]:
        raise InputError(f"--column gives {twice[0]!r} two different names.")
    settings: dict[str, Any] = {
        "plot": bool(options.out or store),
    }
    if options.seed is not None:
        settings["seed"] = options.seed
    if options.idle_time:
        settings["idle_time"] = options.idle_time
    if options.detuning_khz is not None:
        settings["detuning"] = options.detuning_khz * 1e3
    if options.spectator_t1_us:
        settings["spectator_t1"] = [t1 * 1e-6 for t1 in options.spectator_t1_us]
    data = reanalysis.analyze(
        sources,
        qubits=options.qubits,
        prep=options.prep,
        shots=options.shots,
        experiment=_one_or_each(options.experiment),
        delay_unit=_one_or_each(options.delay_unit),
        variables=options.variables,
        columns=columns or None,
        **settings,
    )
    with reserved(options.out):
        if options.out:
            check_unused(options.out, "Choose another --out.")
        return output.deliver(data, options.out, store, options)


def _one_or_each(words: list[str] | None) -> str | list[str] | None:
    """Unwrap a single word, which applies to all files. A longer list has one for each file."""
    return words[0] if words and len(words) == 1 else words


def report(options: Namespace) -> None:
    """Run ``report``: write a stored run as a page, and with ``--csv`` as tables too.

    By default the page goes beside the store, under a new name if ``report.html`` is taken.
    Existing files are replaced only with ``--overwrite``.
    """
    data = _load(options.source, options.id)
    if not options.id and not options.source.is_dir():
        run = f"{data.experiment_type} of {format_date(data.start_datetime)}"
        print(f"Taking the newest run, the {run}. --id chooses another.", file=sys.stderr)
    beside = _store_file(options.source).with_name(REPORT_FILE)
    path = options.out or (beside if options.overwrite else unused_name(beside))
    path = path / REPORT_FILE if path.is_dir() else path
    with reserved(managed_folder(path), options.csv):
        for target in filter(None, () if options.overwrite else (path, options.csv)):
            check_unused(target, _OVERWRITE)
        create_folder(path.parent)
        digest = output.digest_of(data, options, _store_file(options.source))
        write_page(digest, data, path, options.qubits)
        if options.csv:
            for name, table in chain(csv_tables(data), digest_tables(digest), curve_tables(data)):
                write_csv(table, options.csv / name)
    print(f"Wrote {path}" + (f", and the tables in {options.csv}" if options.csv else ""))


def show_history(options: Namespace) -> None:
    """Run ``history``: print a qubit's or an edge's results across runs, and plot or export them.

    A ``--name`` that no run has gives a note, and an error only if nothing is left to show.
    """
    if options.edge is not None and len(set(options.edge)) != 2:
        raise InputError(f"--edge needs two different qubits, got {options.edge}.")
    if options.out and options.out.suffix not in (".png", ".svg", ".pdf", ".csv"):
        raise InputError(f"--out must end in .png, .svg, .pdf or .csv, got {options.out}.")
    if options.out and not options.overwrite:
        check_unused(options.out, _OVERWRITE)
    qubits = options.edge or [options.qubit]
    subject = ("Edge " if options.edge else "Qubit ") + "–".join(map(str, qubits))
    series = history(
        [run for source in options.sources for run in _runs_in(source)], qubits, options.name
    )
    absent = ", ".join(sorted(set(options.name) - {name for _, name in series}))
    if absent or not series:
        hint = " Results of a pair are listed by --edge." * bool(absent and not options.edge)
        sources = ", ".join(map(str, options.sources))
        message = f"{subject} has no {absent or 'results'} in {sources}.{hint}"
        if not series:
            raise InputError(message)
        print(message, file=sys.stderr)

    entries = [entry for group in series.values() for entry in group]
    if options.json:
        print(
            json.dumps({"qubits": qubits, "history": [e.record for e in entries]}, allow_nan=False)
        )
    else:
        print(subject, *history_lines(entries), sep="\n")
    if options.out:
        create_folder(options.out.parent)
        with reserved(managed_folder(options.out)):
            if options.out.suffix == ".csv":
                write_csv(pd.DataFrame([e.record for e in entries]).map(inert), options.out)
            else:
                _plot_history(subject, series, options.out)
        print(f"Wrote {options.out}", file=sys.stderr)


def _runs_in(source: Path) -> list[StoredRun]:
    """Return the runs of a store, or of all ``*.sqlite`` files at any depth below a folder."""
    if source.is_dir() and (files := sorted(source.rglob("*.sqlite"))):
        return read_all(files, stored_runs)
    return stored_runs(_store_file(source))


def _plot_history(subject: str, series: dict[tuple[str, str], list[Entry]], path: Path) -> None:
    """Plot the series whose values are numbers, in the format that the suffix of `path` names."""
    numeric = {
        f"{name} on {backend}": [(e.date, e.estimate, bool(e.change)) for e in entries]
        for (backend, name), entries in series.items()
        if all(isinstance(entry.estimate.value, float) for entry in entries)
    }
    if not numeric:
        raise InputError("None of these results is a number that could be plotted.")
    with atomic_path(path) as partial:
        history_figure(subject, numeric).savefig(partial, format=path.suffix[1:], dpi=150)


def _store_file(source: Path) -> Path:
    """Return the store at `source` or in that folder, and raise if it is absent or empty."""
    path = source / STORE_FILE if source.is_dir() else source
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"There is no store at {path}.{resume_hint(source)}")
    return path


def _counts(source: Path, prefix: str | None) -> ExperimentData:
    """Load a run to analyse again, chosen as in `_load`.

    A command may have stopped before it saved its run. The counts then come from the folder's
    journal.
    """
    if (source / PLAN_FILE).is_file() and not prefix:
        store = source / STORE_FILE
        if not (store.is_file() and SQLiteExperimentService(store).experiments(limit=1)):
            return unanalysed(Journal.read(source))
    return _load(source, prefix)


def _load(source: Path, prefix: str | None) -> ExperimentData:
    """Load the run whose id starts with `prefix`, or else the newest, from a store or a folder.

    Raises:
        InputError: Unless exactly one run matches.
    """
    store = SQLiteExperimentService(_store_file(source))
    if prefix:
        found = [run for run in store.experiments() if run.experiment_id.startswith(prefix)]
    else:
        found = store.experiments(limit=1, parent_id=None)
    if len(found) != 1:
        which = f" whose id starts with {prefix!r}" if prefix else ""
        raise InputError(f"{source} has {len(found) or 'no'} finished runs{which}.")
    return ExperimentData.load(found[0].experiment_id, store)
