"""The files of a run's folder: their names, atomic writes, and protection from other writers.

A file is either complete or absent, and none is overwritten unless the user asks for it.
"""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import count
from pathlib import Path

from filelock import FileLock, Timeout

from qiskit_nonmarkov.common.errors import InputError

PLAN_FILE = "run.json"
STORE_FILE = "results.sqlite"
BUDGET_FILE = "error_budget.csv"
ATTENTION_FILE = "attention.csv"
NOISE_FILE = "noise.json"
REPORT_FILE = "report.html"
LOCK_FILE = ".lock"
_PARTIAL = ".partial"


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` when the block ends without error.

    If the process dies or the disk fills, `path` is still the old file or already the new one. A
    killed process may leave a *.partial file, which can be deleted. Each writer gets a different
    temporary name, so of two at once, the later one wins.

    Raises:
        OSError: If the writing fails. The error names `path`, and not the temporary file.
    """
    if path.exists() and not path.is_file():
        # A pipe or a terminal cannot be replaced.
        yield path
        return
    path = path.resolve()
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex[:8]}{_PARTIAL}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_atomically(path: Path, text: str) -> None:
    """Write text to a file as UTF-8, completely or not at all."""
    with atomic_path(path) as partial:
        partial.write_bytes(text.encode(errors="replace"))


@contextmanager
def reserved(*folders: Path | None) -> Iterator[None]:
    """Create the folders, and lock them against other commands for the duration of the block.

    The lock is held on the empty file .lock, and the operating system frees it if the process dies.
    None is skipped, so an option that was not given can be passed as it is.

    Raises:
        InputError: If a folder cannot be created, or another command holds its lock.
    """
    with ExitStack() as locks:
        for folder in {folder.resolve(): folder for folder in folders if folder}.values():
            create_folder(folder)
            try:
                locks.enter_context(FileLock(folder / LOCK_FILE, blocking=False))
            except Timeout:
                raise InputError(
                    f"Another command is working in {folder}. Wait for it to end, or stop it."
                ) from None
        yield


def managed_folder(file: Path) -> Path | None:
    """Return the folder to lock before `file` is written, or None if no lock is needed.

    Only a folder that already has a lock file is locked, so that no such file is left in other
    folders, such as the user's home.
    """
    return file.parent if file.with_name(LOCK_FILE).exists() else None


def readable(name: str) -> str:
    """Return a file's name as text, with replacement marks for bytes that are not UTF-8."""
    return os.fsencode(name).decode(errors="replace")


def check_unused(path: Path, advice: str) -> None:
    """Raise `InputError`, ending in `advice`, if `path` is a file or a folder that is not empty.

    A lock file and leftover *.partial files do not count as content.
    """
    inside = path.iterdir() if path.is_dir() else ()
    if path.is_file() or any(f.suffix != _PARTIAL and f.name != LOCK_FILE for f in inside):
        raise InputError(f"{path} already exists, and is not overwritten. {advice}")


def create_folder(folder: Path) -> None:
    """Create a folder with its parents if it is missing, or raise `InputError` with the cause."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create the folder {folder}: {error.strerror}.") from None


def unused_name(path: Path) -> Path:
    """Return `path` if it is free, or else the first free one with -2, -3, ... after its stem."""
    numbered = (path.with_stem(f"{path.stem}-{n}") if n > 1 else path for n in count(1))
    return next(candidate for candidate in numbered if not candidate.exists())


def resume_hint(folder: Path) -> str:
    """Return a sentence on --resume to append to an error, or "" if the folder holds no run."""
    return " Finish the run there with --resume." if (folder / PLAN_FILE).is_file() else ""
