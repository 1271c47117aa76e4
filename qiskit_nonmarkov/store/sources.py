"""Turn whatever a user gives in place of a run into a `DeviceNoise`.

A *source* (`Runs`) is an analysed run, a `DeviceNoise`, the path of a store, a folder or a
``noise.json``, or a list of these. Start with `noise_of`. A ``noise.json`` can be read without
Qiskit Experiments, so that is imported only once a run or a store is met.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime, timedelta
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import NOISE_FILE, STORE_FILE, resume_hint
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.readers.foreign import check_not_qcodes

if TYPE_CHECKING:
    from qiskit.providers import BackendV2
    from qiskit_experiments.framework import ExperimentData

# The clocks of two computers may differ by this much.
_CLOCK_TOLERANCE = timedelta(hours=1)

Found = TypeVar("Found")
# A run, a `DeviceNoise`, a path, or a list of them.
Runs: TypeAlias = "ExperimentData | DeviceNoise | str | PathLike | Sequence[Runs]"


def noise_of(source: Runs) -> DeviceNoise:
    """Merge the noise of all that a source holds, by the rules of `DeviceNoise.from_runs`.

    The merge prefers newer measurements, so a run that is dated in the future gives a warning.

    Args:
        source: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these.

    Returns:
        The merged noise, which may be empty.

    Raises:
        InputError: If an entry is none of these, or cannot be read.
    """
    noise = source if isinstance(source, DeviceNoise) else DeviceNoise.merged(noises_of(source))
    if (newest := noise.last_measured) > datetime.now(UTC) + _CLOCK_TOLERANCE:
        warnings.warn(
            f"A run is dated {newest:%Y-%m-%d %H:%M} UTC, which is in the future. It counts as the "
            "newest until then, so check the clock of the computer that made it.",
            stacklevel=3,
        )
    return noise


def noises_of(source: Runs) -> list[DeviceNoise]:
    """Return the noise of each run or file in the source, unmerged and without the empty ones."""
    found: list[DeviceNoise] = []
    for given in _listed(source):
        if isinstance(given, DeviceNoise):
            found.append(given)
        elif isinstance(given, str | PathLike):
            found += _in_path(Path(given).expanduser())
        else:
            from qiskit_nonmarkov.runs.run_noise import noise_of_run

            found.append(noise_of_run(_checked_run(given)))
    return [noise for noise in found if noise.parts]


def runs_among(source: Runs) -> list["ExperimentData"]:
    """Return the `ExperimentData` objects in a source, each once and oldest first.

    Unlike a `DeviceNoise`, they hold the measured curves that figures need.
    """
    given = [run for run in _listed(source) if not isinstance(run, DeviceNoise | str | PathLike)]
    runs = {run.experiment_id: run for run in map(_checked_run, given)}
    return sorted(runs.values(), key=lambda run: run.start_datetime.timestamp())


def stores_among(source: Runs) -> list[Path]:
    """Return the stores of a source: given, in a given folder, or beside a given JSON file."""
    stores = []
    for given in (given for given in _listed(source) if isinstance(given, str | PathLike)):
        path = Path(given).expanduser()
        if path.is_dir():
            stores += sorted(path.rglob("*.sqlite"))
        else:
            stores.append(path.with_name(STORE_FILE) if path.suffix == ".json" else path)
    return [store for store in stores if store.is_file() and store.stat().st_size]


def read_all(files: Iterable[Path], read: Callable[[Path], list[Found]]) -> list[Found]:
    """Apply `read` to each file of a folder, and join the lists that it returns.

    One bad file should not hide the others, so an `InputError` only gives a warning.
    """
    found = []
    for file in files:
        try:
            found += read(file)
        except InputError as error:
            warnings.warn(f"Skipped a file. {error}", stacklevel=1)
    return found


def is_store(path: Path) -> bool:
    """Return whether the path is an SQLite file.

    Raises:
        InputError: If it is a database of QCoDeS, which uses SQLite too.
    """
    if not path.is_file():
        return False
    check_not_qcodes(path)
    with path.open("rb") as file:
        return file.read(15) == b"SQLite format 3"


def _listed(source: Runs) -> list[Any]:
    """Flatten a source, which may be nested lists, into one list."""
    if not isinstance(source, list | tuple):
        return [source]
    return [given for entry in source for given in _listed(entry)]


def _checked_run(given: Any) -> "ExperimentData":
    from qiskit_experiments.framework import ExperimentData

    if not isinstance(given, ExperimentData):
        raise InputError(
            f"Expected an analysed run, a DeviceNoise, a path or a list of them, got {given!r}."
        )
    return given


def _in_path(path: Path) -> list[DeviceNoise]:
    """Return the noise of each run in a store, a ``noise.json``, or a folder and its subfolders."""
    if not path.is_dir():
        return (
            _in_store(path)
            if is_store(path) or path.suffix == ".sqlite"
            else [DeviceNoise.load(path)]
        )
    files = sorted(path.rglob(NOISE_FILE))
    stores = sorted(path.rglob("*.sqlite"))
    if not files and not stores:
        raise InputError(f"{path} holds no {NOISE_FILE} and no store.{resume_hint(path)}")
    loaded = dict(read_all(files, lambda file: [(file, DeviceNoise.load(file))]))
    # A run's own store holds nothing that its noise.json lacks, and takes far longer to read.
    stores = [s for s in stores if s.name != STORE_FILE or s.with_name(NOISE_FILE) not in loaded]
    return [*loaded.values(), *read_all(stores, _in_store)]


def _in_store(path: Path) -> list[DeviceNoise]:
    from qiskit_nonmarkov.store.stored_runs import stored_runs

    return [run.noise for run in stored_runs(path)]


def noise_for(backend: "BackendV2", source: "Runs | None") -> DeviceNoise:
    """Return the noise that a user gave for a backend, and warn if it is of another device.

    Args:
        backend: The backend that the circuit is for.
        source: An analysed run, a `DeviceNoise`, the path of a store, a folder or a ``noise.json``,
            or a list of these. With None the noise is empty, so that only what the backend lists
            counts.
    """
    if source is None:
        return DeviceNoise()
    noise = noise_of(source) if isinstance(source, DeviceNoise) else DeviceNoise.from_runs(source)
    warn_if_of_another_device(noise, backend)
    return noise


def warn_if_of_another_device(noise: DeviceNoise, backend: "BackendV2") -> None:
    """Warn if the noise names a device that the backend neither is nor was built to simulate."""
    if noise.device not in (None, backend.name, getattr(backend, "twin_of", None)):
        warnings.warn(
            f"The noise was measured on {noise.device}, and is applied to {backend.name}.",
            stacklevel=3,
        )
