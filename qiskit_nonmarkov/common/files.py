"""The files of a run's folder. Each is whole or absent, and none is overwritten unasked."""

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
def whole_file(path: Path) -> Iterator[Path]:
    """A place to write to, which replaces `path` only once all is written.

    Whenever the process dies or the disk fills, `path` is the old file or the new one. Each writer
    has a place of its own, so of two at once, the later one wins.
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


def write_whole(path: Path, text: str) -> None:
    """Write text as UTF-8, whole or not at all."""
    with whole_file(path) as partial:
        partial.write_bytes(text.encode(errors="replace"))


@contextmanager
def reserved(*folders: Path | None) -> Iterator[None]:
    """Make the folders, and keep other commands out. The system frees them if this command dies.

    None stands for an option that was not given.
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
    """The folder to reserve before a single file is written: its own, if a command has used that.

    Any other folder, such as a user's home, gets no lock file.
    """
    return file.parent if file.with_name(LOCK_FILE).exists() else None


def readable(name: str) -> str:
    """A file's name as text. Bytes of it that are not UTF-8 become replacement marks."""
    return os.fsencode(name).decode(errors="replace")


def check_unused(path: Path, advice: str) -> None:
    """Raise if there is a file at `path`, or a folder with anything in it."""
    inside = path.iterdir() if path.is_dir() else ()
    if path.is_file() or any(f.suffix != _PARTIAL and f.name != LOCK_FILE for f in inside):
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
