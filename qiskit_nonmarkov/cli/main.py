"""The entry point: it parses the arguments, runs a command, and turns errors into exit statuses.

Importing Qiskit takes seconds. So each command is named by a string, its ``handler``, and its
module is imported only when it runs.
"""

import argparse
import io
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from datetime import datetime
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn, TextIO

from qiskit_nonmarkov import __version__
from qiskit_nonmarkov.common.errors import CommandFailed, InputError, ResultWarning

FAILED, BAD_INPUT, NEEDS_ATTENTION, INTERRUPTED = 1, 2, 3, 130


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Keep trouble with standard output or error from stopping a command before it has saved.

    Inside the block, a character that the terminal cannot encode is replaced. If the reader of a
    pipe leaves early, further text is discarded.
    """
    with redirect_stdout(_Forgiving(sys.stdout)), redirect_stderr(_Forgiving(sys.stderr)):
        yield


@forgiving_streams()
def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line.

    Args:
        arguments: The words after the program's name. By default they come from `sys.argv`.

    Returns:
        The exit status. It is 0 when done, even if results are bad; 1 if a job, the analysis or a
        write failed; 2 for bad input or a cost that was not agreed to; 3 if ``--check`` was given
        and something needs attention; and 130 after an interrupt.
    """
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A file's name, or a Greek letter, may be beyond the terminal's encoding.
        sys.stdout.reconfigure(errors="backslashreplace")
    # Otherwise argparse takes a preparation such as -,+ for an option.
    words = "\0".join(sys.argv[1:] if arguments is None else arguments)
    words = re.sub("--prep\0(?=-(?!-))", "--prep=", words)
    try:
        options = _parser().parse_args(words.split("\0") if words else [])
        needs_attention = _run(options)
    except InputError as error:
        return _fail(str(error), BAD_INPUT)
    except KeyboardInterrupt as interrupt:
        return _fail(" ".join(["interrupted.", *getattr(interrupt, "__notes__", [])]), INTERRUPTED)
    except (OSError, CommandFailed) as error:
        return _fail(" ".join([str(error), *getattr(error, "__notes__", [])]), FAILED)
    return NEEDS_ATTENTION if needs_attention and options.check else 0


def _run(options: argparse.Namespace) -> bool | None:
    """Import and run the chosen command, printing each warning as one line.

    Returns:
        Whether anything needs attention, or None for a command that prints no summary.

    Raises:
        InputError: For bad input, which includes an `ExperimentDataError` from a store.
    """
    # The framework logs failures with tracebacks; the commands report them in one line.
    log = logging.getLogger("qiskit_experiments")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: print(
                f"warning: {message}", file=sys.stderr
            )
            # The summary and the results' own reasons already say what these warnings say.
            warnings.simplefilter("ignore", ResultWarning)
            module, function = options.handler.split(".")
            return getattr(import_module(f"{__package__}.{module}"), function)(options)
    except InputError:
        raise
    except Exception as error:
        # Imported only now, as it takes seconds and not every command needs it.
        from qiskit_experiments.database_service.exceptions import ExperimentDataError

        if isinstance(error, ExperimentDataError):
            raise InputError(error.message) from None
        raise
    finally:
        log.setLevel(level)


def _fail(message: str, status: int) -> int:
    print(f"qiskit-nonmarkov: {message}", file=sys.stderr)
    return status


class _Parser(argparse.ArgumentParser):
    """A parser that raises `InputError` and does not exit, so all bad input is reported alike."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="qiskit-nonmarkov", description="Measure the memory in a qubit's idle noise."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    run = commands.add_parser("run", help="characterize one qubit and its spectators")
    run.set_defaults(handler="measure.measure")
    run.add_argument("--qubit", type=int, help="the main qubit")
    run.add_argument("--spectators", type=_integers, metavar="Q,Q", help="default: the neighbours")
    run.add_argument("--preset", choices=["default", "paper"], help="paper: the paper's protocol")
    survey = commands.add_parser("survey", help="characterize every qubit and coupling")
    survey.set_defaults(handler="measure.measure")
    survey.add_argument("--qubits", type=_integers, metavar="Q,Q", help="default: all")
    readout = commands.add_parser("readout", help="measure what readouts do to idle qubits")
    readout.set_defaults(handler="measure.measure")
    readout.add_argument("--qubits", type=_integers, metavar="Q,Q", help="default: all")
    readout.add_argument(
        "--read-qubits", type=_integers, metavar="Q,Q", help="default: each one's neighbours"
    )
    readout.add_argument("--instruction", metavar="NAME", help="default: measure_2, else measure")
    spectrum = commands.add_parser("spectrum", help="measure the spectrum of the dephasing noise")
    spectrum.set_defaults(handler="measure.measure")
    which = spectrum.add_mutually_exclusive_group()
    which.add_argument("--qubit", type=int)
    which.add_argument("--qubits", type=_integers, metavar="Q,Q", help="several, in parallel")
    for command in (run, survey, spectrum, readout):
        command.add_argument("--backend", help="fake_* is simulated; other names are IBM devices")
        command.add_argument(
            "--shots", type=_positive, help="per circuit (default: fill the budget)"
        )
        command.add_argument(
            "--budget", type=_amount, metavar="SECONDS", help="of device time (default: 60)"
        )
        command.add_argument(
            "--rep-delay-us", type=float, metavar="T", help="the pause between shots"
        )
        command.add_argument(
            "--realistic",
            action="store_true",
            default=None,
            help="give a fake_* backend the noise of a real chip, drawn from the seed",
        )
        command.add_argument("--account", metavar="NAME", help="a saved IBM account")
        command.add_argument("--instance", help="the IBM instance that pays")
        command.add_argument(
            "--yes", action="store_true", help="spend more than budget or quota unasked"
        )
        command.add_argument("--delays-us", type=_numbers, metavar="T,T", help="delays in µs")
        command.add_argument("--dry-run", action="store_true", help="print the cost, send nothing")
        command.add_argument(
            "--resume",
            nargs="?",
            const=True,
            type=Path,
            metavar="DIR",
            help="finish the run in DIR or --out",
        )

    analyze = commands.add_parser("analyze", help="analyse a table, or a stored run anew")
    analyze.set_defaults(handler="stored.analyze")
    analyze.add_argument(
        "files",
        type=Path,
        nargs="+",
        help="CSV, TSV, xlsx, netCDF or HDF5; or runs' folders or stores",
    )
    analyze.add_argument("--qubits", type=_integers, metavar="Q,Q", help="the main qubit first")
    analyze.add_argument("--prep", type=_words, metavar="P,P", help="one preparation per qubit")
    analyze.add_argument("--shots", type=_positive, help="behind each expectation value")
    analyze.add_argument("--spectator-t1-us", type=_numbers, metavar="T,T", help="known T1s in µs")
    analyze.add_argument(
        "--experiment",
        type=lambda text: _words(text.lower()),
        metavar="E,E",
        help="ramsey, echo or t1: what the sweep is, in all files or in each",
    )
    analyze.add_argument(
        "--delay-unit",
        type=_words,
        metavar="U,U",
        help="s, ms, us or ns, if a file states none: for all files or for each",
    )
    analyze.add_argument(
        "--column",
        dest="columns",
        type=_renaming,
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="what a column, variable or dimension is, as in x_pts=delay_us; can be repeated",
    )
    analyze.add_argument("--variables", type=_words, metavar="V,V", help="the arrays to read")
    analyze.add_argument(
        "--detuning-khz", type=float, metavar="F", help="applied on purpose, roughly"
    )
    for command in (run, survey, spectrum, readout, analyze):
        command.add_argument(
            "--all", dest="all_rows", action="store_true", help="print every result"
        )
        command.add_argument("--out", type=Path, metavar="DIR", help="a new folder for the results")
        command.add_argument("--store", type=Path, metavar="FILE", help="also save to this store")
        command.add_argument("--seed", type=_natural, help="makes the run repeatable")
        command.add_argument("--json", action="store_true", help="print only the results, as JSON")

    report = commands.add_parser("report", help="write a stored run as HTML or CSV")
    report.set_defaults(handler="stored.report")
    report.add_argument("source", type=Path, help="a run's folder, or a store")
    report.add_argument(
        "--qubits", type=_integers, default=[], metavar="Q,Q", help="add these qubits' figures"
    )
    report.add_argument("--out", type=Path, metavar="FILE", help="default: beside the store")
    report.add_argument("--csv", type=Path, metavar="DIR", help="also export results and counts")
    for command in (analyze, report):
        command.add_argument(
            "--id", help="which stored run, or the start of its id (default: the newest)"
        )

    status = commands.add_parser("status", help="the device as it now stands, and what changed")
    status.set_defaults(handler="status.status")
    status.add_argument(
        "sources", type=Path, nargs="+", help="stores, folders and noise.json files"
    )
    status.add_argument(
        "--since", type=_date, metavar="DATE", help="default: the measurement before"
    )
    status.add_argument("--backend", metavar="NAME", help="the device, if the sources hold several")
    status.add_argument(
        "--all", dest="all_rows", action="store_true", help="print every change and result"
    )
    status.add_argument(
        "--json", action="store_true", help="print only the results and changes, as JSON"
    )
    status.add_argument(
        "--out", type=Path, metavar="DIR", help="write the merged noise.json and its report"
    )

    for command in (run, survey, spectrum, readout, analyze, report, status):
        command.add_argument(
            "--idle-time-us",
            dest="idle_time",
            type=_idle_time,
            metavar="T",
            help="the idle whose error is reported",
        )
        command.add_argument(
            "--limit",
            dest="limits",
            type=_limit,
            action=_AddLimit,
            metavar="NAME=LOW:HIGH",
            help="a result's acceptable range, as in relaxation_time=100us: ; can be repeated",
        )
        if command is not report:
            command.add_argument(
                "--check", action="store_true", help="exit with 3 if anything needs attention"
            )

    history = commands.add_parser("history", help="follow a qubit or an edge across stored runs")
    history.set_defaults(handler="stored.show_history")
    history.add_argument("sources", type=Path, nargs="+", help="stores, or folders that hold some")
    subject = history.add_mutually_exclusive_group(required=True)
    subject.add_argument("--qubit", type=int)
    subject.add_argument("--edge", type=_integers, metavar="Q,Q")
    history.add_argument(
        "--name", type=_words, default=[], metavar="N,N", help="only these results"
    )
    history.add_argument(
        "--out", type=Path, metavar="FILE", help="a plot (.png, .svg, .pdf) or .csv"
    )
    history.add_argument("--json", action="store_true", help="print the entries as JSON")
    for command in (report, history, status):
        command.add_argument("--overwrite", action="store_true", help="replace existing files")
    return parser


def _words(text: str) -> list[str]:
    """Split a list at its commas, and drop empty entries."""
    return [word.strip() for word in text.split(",") if word.strip()]


def _renaming(text: str) -> tuple[str, str]:
    """Parse the OLD=NEW of ``--column``."""
    # The old name may hold anything, and no name that is understood has an equals sign.
    old, sign, new = text.rpartition("=")
    if not sign or not new.strip():
        raise argparse.ArgumentTypeError(f"expected OLD=NEW, as in x_pts=delay_us, got {text!r}")
    return old.strip(), new.strip()


def _numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in _words(text)]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected numbers between commas, got {text!r}") from None


def _integers(text: str) -> list[int]:
    return [_natural(word) for word in _words(text)]


def _natural(text: str, lowest: int = 0) -> int:
    """Parse a whole number that is at least `lowest`."""
    if not text.isdecimal() or int(text) < lowest:
        raise argparse.ArgumentTypeError(f"expected a whole number from {lowest} up, got {text!r}")
    return int(text)


def _amount(text: str) -> float:
    """Parse one positive, finite number."""
    values = _numbers(text)
    if len(values) != 1 or not 0 < values[0] < float("inf"):
        raise argparse.ArgumentTypeError(f"expected a positive number, got {text!r}")
    return values[0]


def _idle_time(text: str) -> float:
    """Parse the µs of ``--idle-time-us``, and return seconds."""
    from qiskit_nonmarkov.noise.qubit import checked_idle_time

    try:
        return checked_idle_time(_amount(text) / 1e6)
    except InputError:
        raise argparse.ArgumentTypeError(f"expected a time in µs, and {text} is too long") from None


def _limit(text: str) -> tuple[str, tuple[float | None, float | None]]:
    """Parse ``--limit`` into a name and a range in SI units, so a typo costs no device time."""
    from qiskit_nonmarkov.report.attention.limits import parsed_limit

    try:
        return parsed_limit(text)
    except InputError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


class _AddLimit(argparse.Action):
    """Collects each ``--limit`` in one dictionary, and refuses two limits on one result."""

    def __call__(self, _: Any, options: argparse.Namespace, limit: Any, __: Any = None) -> None:
        name, ends = limit
        if name in (options.limits or {}):
            raise argparse.ArgumentError(
                self, f"{name} is limited twice; give both ends as LOW:HIGH"
            )
        options.limits = (options.limits or {}) | {name: ends}


def _date(text: str) -> datetime:
    """Parse an ISO date or time. Without a zone, it is local time."""
    try:
        return datetime.fromisoformat(text).astimezone()
    except ValueError:
        message = f"expected a date such as 2026-12-01 or 2026-12-01T08:30, got {text!r}"
        raise argparse.ArgumentTypeError(message) from None


def _positive(text: str) -> int:
    return _natural(text, 1)


class _Forgiving:
    """A wrapper of a text stream that survives unencodable characters and a closed pipe."""

    def __init__(self, stream: TextIO) -> None:
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except BrokenPipeError:
            # What is still buffered would otherwise fail again, at the latest when Python exits.
            with open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def flush(self) -> None:
        """Do nothing, since every write has already flushed."""
