"""Save a run whole, and read the noise and results of stored runs without loading them.

`ExperimentData.load` decodes all counts, figures and artifacts of a run. Most readers need only the
artifact ``device_noise``, so `stored_runs` asks the store for just that.
"""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

from qiskit_experiments.database_service import DbExperimentData
from qiskit_experiments.database_service.exceptions import ExperimentDataError
from qiskit_experiments.database_service.utils import zip_to_objs
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder

from qiskit_nonmarkov.common.errors import CommandFailed, InputError
from qiskit_nonmarkov.common.files import STORE_FILE, atomic_path, unused_name
from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.runs.private import change_service, stored_row
from qiskit_nonmarkov.runs.released import RELEASED_MODELS
from qiskit_nonmarkov.runs.rows import from_artifact, from_row
from qiskit_nonmarkov.runs.run_noise import (
    NOISE_ARTIFACT,
    access_of,
    device_of,
    noise_parts,
)
from qiskit_nonmarkov.store.database import DamagedStore
from qiskit_nonmarkov.store.service import SQLiteExperimentService

# The exceptions that decoding a damaged run can raise.
_DAMAGES = (ValueError, KeyError, TypeError, BadZipFile)


class StoredRun(NamedTuple):
    """One run of a store, or one child of a run, without its counts.

    Attributes:
        record: Its id, type, backend and dates, without its metadata.
        store: The store that holds it.
        noise: The noise that it found, under the id, device and date of its outermost run.
    """

    record: DbExperimentData
    store: SQLiteExperimentService
    noise: DeviceNoise

    @property
    def estimates(self) -> list[Estimate]:
        """Its results, which are read from the store on each access."""
        return _stored_estimates(self.store, self.record.experiment_id)


def stored_runs(path: Path) -> list[StoredRun]:
    """Return the finished runs of a store and their children, oldest first.

    Raises:
        InputError: If there is no such store, or it cannot be read.
    """
    if not path.is_file() or not path.stat().st_size:
        raise InputError(f"There is no store at {path}.")
    try:
        return list(_stored_runs(SQLiteExperimentService(path)))[::-1]
    except ExperimentDataError as error:
        raise InputError(error.message) from None
    except _DAMAGES as error:
        raise InputError(f"Cannot use the store {path}: a run in it is damaged: {error}") from None


def stored_artifacts(
    path: Path, run_ids: Collection[str], names: Sequence[str]
) -> dict[str, list[Artifact]]:
    """Read some artifacts of some runs from a store.

    Args:
        path: The store's file.
        run_ids: The ids of the outermost runs. The artifacts of their children count as theirs.
        names: The names of the artifacts to read.

    Returns:
        The artifacts by run id. If the store is damaged, only what was read before the damage.
    """
    found: dict[str, list[Artifact]] = defaultdict(list)
    with suppress(*_DAMAGES, ExperimentDataError):
        store = SQLiteExperimentService(path)
        for record, root in _with_their_roots(store):
            if root.experiment_id in run_ids:
                found[root.experiment_id] += _stored_artifacts(store, record.experiment_id, names)
    return dict(found)


def save_to(data: ExperimentData, store: SQLiteExperimentService) -> None:
    """Save a run to a store, and check that all of it has arrived.

    The run is left without a service, so that it can still be saved to any other store.

    Raises:
        CommandFailed: If the store does not list the run as finished afterwards.
    """
    change_service(data, store)
    data.save(suppress_errors=False)
    change_service(data, None)
    # save() only logs a failure to write the artifacts. A new service object sees no drafts, so it
    # lists the run only if the save was complete.
    if not SQLiteExperimentService(store.path).experiments(experiment_id=data.experiment_id):
        raise CommandFailed(f"The run could not be saved whole to {store.path}; is the disk full?")


def save_in_folder(data: ExperimentData, folder: Path) -> None:
    """Save a run to the store in its folder.

    A new store is written under another name first, so that it appears only once it is whole. A
    damaged store is renamed with the suffix ``.damaged``, and replaced.
    """
    path = folder / STORE_FILE
    if _stored_ids(path):
        save_to(data, SQLiteExperimentService(path))
        return
    if _stored_ids(path) is None:
        # It may hold what a user has added, so it is not deleted.
        path.replace(unused_name(path.with_suffix(".damaged")))
    with atomic_path(path) as partial:
        save_to(data, SQLiteExperimentService(partial))


def is_saved_in(data: ExperimentData, folder: Path) -> bool:
    """Return whether the folder's store holds a finished save of the run."""
    return data.experiment_id in (_stored_ids(folder / STORE_FILE) or ())


def _stored_ids(path: Path) -> list[str] | None:
    """Return the ids of a store's finished runs: [] if it is absent, None if it is damaged."""
    if not path.is_file() or not path.stat().st_size:
        return []
    try:
        return [run.experiment_id for run in SQLiteExperimentService(path).experiments()]
    except DamagedStore:
        return None


def _with_their_roots(
    store: SQLiteExperimentService,
) -> Iterator[tuple[DbExperimentData, DbExperimentData]]:
    """Yield the record of each run or child, newest first, with that of its outermost run."""
    records = {record.experiment_id: record for record in store.experiments()}
    for record in records.values():
        root = record
        while root.parent_id in records:
            root = records[root.parent_id]
        yield record, root


def _stored_runs(store: SQLiteExperimentService) -> Iterator[StoredRun]:
    """Yield each run or child of a store with its noise, newest first."""
    reached = set()
    for record, root in _with_their_roots(store):
        run_id = record.experiment_id
        artifacts = _stored_artifacts(store, run_id, [NOISE_ARTIFACT])
        artifacts = artifacts or _stored_artifacts(store, run_id, RELEASED_MODELS)
        parts = noise_parts(
            artifacts, partial(_stored_estimates, store, run_id), record.experiment_type
        )
        device = device_of(root.experiment_type, root.backend)
        noise = DeviceNoise.of(None, parts).as_of_run(
            device, root.experiment_id, root.start_datetime or root.creation_datetime
        )
        # The account and instance are in the metadata, which also hold the counts and are slow to
        # read. So they are read only for the newest run of each device.
        if artifacts and device and device not in reached:
            reached.add(device)
            noise = replace(noise, access=access_of(store.experiment(root.experiment_id).metadata))
        yield StoredRun(record, store, noise)


def _stored_estimates(store: SQLiteExperimentService, run_id: str) -> list[Estimate]:
    return [from_row(stored_row(result)) for result in store.analysis_results(run_id)]


def _stored_artifacts(
    store: SQLiteExperimentService, run_id: str, names: Sequence[str]
) -> list[Artifact]:
    """Return one run's artifacts with these names. Qiskit saves one zip file for each name."""
    files = [f"{name}.zip" for name in names if store.experiment_has_file(run_id, f"{name}.zip")]
    contents = [store.file_download(run_id, file) for file in files]
    return [
        from_artifact(a)
        for zipped in contents
        if zipped
        for a in zip_to_objs(zipped, ExperimentDecoder)
    ]
