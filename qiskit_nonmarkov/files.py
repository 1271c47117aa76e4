"""The files of a run's folder. Each is whole or absent, and none is overwritten unasked."""

import os
import sys
import uuid
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from qiskit_nonmarkov.errors import InputError

PLAN_FILE = "run.json"
STORE_FILE = "results.sqlite"
BUDGET_FILE = "error_budget.csv"
NOISE_FILE = "noise.json"
REPORT_FILE = "report.html"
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
        partial.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def write_whole(path: Path, text: str) -> None:
    """Write text as UTF-8, whole or not at all."""
    with whole_file(path) as partial:
        partial.write_bytes(text.encode(errors="replace"))


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Make the folder, and keep other commands out of it. The system frees it if this one dies."""
    create_folder(folder)
    if sys.platform == "win32":
        yield
        return
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(
                f"Another command is working in {folder}. Wait for it to end, or stop it."
            ) from None
        except OSError:
            warnings.warn(
                f"The file system cannot lock {folder}. Start no second command there.",
                stacklevel=1,
            )
        yield
    finally:
        os.close(descriptor)


def readable(name: str) -> str:
    """A file's name as text. Bytes of it that are not UTF-8 become replacement marks."""
    return os.fsencode(name).decode(errors="replace")


def check_unused(path: Path, advice: str) -> None:
    """Raise if there is a file at `path`, or a folder with anything in it."""
    if path.is_file() or (path.is_dir() and any(f.suffix != _PARTIAL for f in path.iterdir())):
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
