"""The files of a run's folder. Each is whole or absent, and none is overwritten unasked."""

import os
from itertools import count
from pathlib import Path

from qiskit_nonmarkov.errors import InputError

PLAN_FILE = "run.json"
STORE_FILE = "results.sqlite"
NOISE_FILE = "noise.json"
REPORT_FILE = "report.html"


def write_whole(path: Path, text: str) -> None:
    """Afterwards the file is either the old one or the new one, whenever the process dies."""
    partial = path.with_name(f"{path.name}.partial")
    try:
        with partial.open("w", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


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


def resume_hint(folder: Path) -> str:
    """A sentence to add to an error, if a run was started in that folder."""
    return " Finish the run there with --resume." if (folder / PLAN_FILE).is_file() else ""
