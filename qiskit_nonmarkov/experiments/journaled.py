"""Runs that record their jobs in a folder, so that they can be resumed without paying twice.

The journal (`acquire.journal`) holds what was asked for, each circuit's setting, and each job's id
and counts. This module connects it to the experiments: `new_journal` plans a run, `RecordedJobs`
rebuilds its circuits, and `recorded_run` turns its counts into an `ExperimentData`. The command
line uses these three, and `run_in_folder` does the same for `experiment.run(folder=...)`.
"""

import json
import uuid
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData, ExperimentEncoder
from qiskit_ibm_runtime import IBMBackend

from qiskit_nonmarkov.acquire.devices import Hardware, JobRunner
from qiskit_nonmarkov.acquire.journal import Acquisition, Journal
from qiskit_nonmarkov.acquire.submission import our_metadata
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import (
    NOISE_FILE,
    PLAN_FILE,
    check_unused,
    reserved,
)
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.experiments.circuits import placed_circuits
from qiskit_nonmarkov.experiments.planner import seconds_per_shot
from qiskit_nonmarkov.runs.private import has_transpile_options, new_run
from qiskit_nonmarkov.runs.run_noise import noise_of_run
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY
from qiskit_nonmarkov.store.stored_runs import save_in_folder

# The "command" in a journal's request if the run was started from Python.
FROM_PYTHON = "python"


class RecordedJobs:
    """The circuits and run options of the jobs in a journal.

    The backend's calibration or this package may have changed since the run began, and a new plan
    would have other delays. So the circuits are rebuilt from the recorded settings.
    """

    def __init__(self, journal: Journal, backend: BackendV2) -> None:
        self._journal = journal
        self.backend = backend
        self._listing = Listing.of(backend)

    @property
    def options(self) -> dict[str, Any]:
        """The run options: the shots, the repetition delay in seconds or None, and any others."""
        request = self._journal.request
        return {"shots": request["shots"], "rep_delay": rep_delay_of(request)} | request.get(
            "run_options", {}
        )

    def circuits(self, job: int) -> list[QuantumCircuit]:
        """Return the circuits of the job with this index, ready to send to the device."""
        request = self._journal.request
        qubits = (
            request.get("wires") or request["qubits"] or [request["qubit"], *request["spectators"]]
        )
        circuits = placed_circuits(f"job{job}", self._settings(job), qubits, self.backend)
        for circuit, metadata in zip(circuits, self._journal.circuits_of(job), strict=True):
            circuit.metadata = metadata
        return circuits

    def seconds(self, job: int) -> float:
        """Return the estimated device time of the job with this index, in seconds."""
        given = self.options["rep_delay"]
        pause = self._listing.rep_delay if given is None else given
        return self.options["shots"] * seconds_per_shot(self._settings(job), self._listing, pause)

    def _settings(self, job: int) -> list[Setting]:
        return [Setting.from_metadata(our_metadata(m)) for m in self._journal.circuits_of(job)]


def rep_delay_of(request: dict[str, Any]) -> float | None:
    """Return the repetition delay of a journal's request in seconds, or None for the default."""
    given = request.get("rep_delay_us")
    return None if given is None else given / 1e6


def new_journal(experiment: BaseExperiment, folder: Path, request: dict[str, Any]) -> Journal:
    """Plan the jobs of a new run, and return their journal, which is not yet written to disk.

    Args:
        experiment: The experiment, with its backend and after `_finalize`.
        folder: The folder of the run.
        request: What the user asked for, as plain JSON. `RecordedJobs` takes the qubits and the run
            options from it.
    """
    circuits = experiment.circuits()
    ends = experiment._job_ends(circuits)
    return Journal(
        folder=folder,
        request=request,
        experiment_id=str(uuid.uuid4()),
        started=datetime.now().astimezone().isoformat(),
        circuits=[circuit.metadata for circuit in circuits],
        job_ends=ends,
        job_ids=[None] * len(ends),
        attempts=[0] * len(ends),
        parts=[
            part | {"account": request.get("account")}
            for part in _our_metadata(experiment._metadata())
        ],
    )


def recorded_run(journal: Journal, experiment: BaseExperiment) -> ExperimentData:
    """Return a run with the counts that are on disk, not yet analysed.

    This needs no device: what the backend listed when the run began is taken from the journal.
    """
    data = new_run(
        experiment,
        experiment_id=journal.experiment_id,
        start_datetime=datetime.fromisoformat(journal.last_sent or journal.started),
        backend=journal.request["backend"],
        experiment_type=experiment.experiment_type,
    )
    data.metadata.update(experiment._metadata())
    for metadata, recorded in zip(_our_metadata(data.metadata), journal.parts, strict=False):
        metadata.update(recorded)
    data.job_ids.extend(
        job_id or f"{job + 1} (never sent)" for job, job_id in enumerate(journal.job_ids)
    )
    data.add_data(journal.raw_data())
    return data


def run_in_folder(
    experiment: BaseExperiment, sampler: Any, folder: Path, *, resend: bool
) -> ExperimentData:
    """Start a run in a folder, or resume the one that is there, and wait for its results.

    Args:
        experiment: The experiment, with its backend.
        sampler: The user's sampler, or None.
        folder: The folder for the journal, the store and ``noise.json``.
        resend: Whether a job that cannot be found, or whose result is empty, may be sent again.

    Returns:
        The run, once its counts are on disk, and its results too if the experiment has an analysis.

    Raises:
        InputError: If the experiment has transpile options, the folder holds another run, or a job
            would have to be sent again without `resend`.
    """
    if has_transpile_options(experiment):
        raise InputError(
            "A run with a folder builds its circuits itself: set no transpile options."
        )
    with reserved(folder):
        data = _measured(experiment, sampler, folder, resend)
        if experiment.analysis is not None:
            data = experiment.analysis.run(data).block_for_results()
            save_in_folder(data, folder)
            noise_of_run(data).save(folder / NOISE_FILE)
    return data


def _measured(
    experiment: BaseExperiment, sampler: Any, folder: Path, resend: bool
) -> ExperimentData:
    """Fetch or send the jobs whose counts the folder lacks, and return the unanalysed run."""
    backend = experiment.backend
    request = _request_of(experiment)
    if not (folder / PLAN_FILE).exists():
        check_unused(folder, "Choose another folder.")
        experiment._finalize()
        journal = new_journal(experiment, folder, request | {"shots": experiment._shots()})
        journal.write()
    else:
        journal = Journal.read(folder)
        _check_same_request(journal, request)
    try:
        if journal.missing_jobs():
            device = (
                Hardware(backend, sampler)
                if isinstance(backend, IBMBackend)
                else JobRunner(backend, sampler)
            )
            acquisition = Acquisition(
                journal,
                device,
                RecordedJobs(journal, backend),
                _ConsentByArgument(experiment, resend),
            )
            acquisition.resume()
    except BaseException as error:
        error.add_note(f"To go on, run the same experiment again with folder={str(folder)!r}.")
        raise
    return recorded_run(journal, experiment)


class _ConsentByArgument:
    """The answers that a run from Python gives where the command line would ask the user.

    The cost is only announced, and the argument `resend` decides whether a job is sent again.
    """

    def __init__(self, experiment: BaseExperiment, resend: bool) -> None:
        self.experiment = experiment
        self._resend = resend

    def to_cost(self, seconds: float, num_jobs: int) -> None:
        if isinstance(self.experiment.backend, IBMBackend):
            self.experiment._announce(seconds, num_jobs)

    def to_resending(self, reason: str) -> None:
        if not self._resend:
            raise InputError(f"{reason} Nothing was sent; pass resend=True to go on.")


def _request_of(experiment: BaseExperiment) -> dict[str, Any]:
    """Return all that decides an experiment's circuits, for the journal.

    The values pass through JSON, so that they compare equal to a request that is read from disk.
    """
    given = dict(experiment.config().run_options)
    pause = given.pop("rep_delay", None)
    request = {
        "command": FROM_PYTHON,
        "experiment": experiment.experiment_type,
        "backend": experiment.backend.name,
        "wires": experiment.physical_qubits,
        "options": dict(experiment.experiment_options.items()),
        "given_shots": given.pop("shots", None),
        "rep_delay_us": None if pause is None else 1e6 * pause,
        "run_options": given,
    }
    return json.loads(json.dumps(request, cls=ExperimentEncoder))


def _check_same_request(journal: Journal, request: dict[str, Any]) -> None:
    """Raise `InputError` unless the journal's run was started with the same request."""
    for name, given in request.items():
        if (stored := journal.request.get(name)) != given:
            raise InputError(
                f"The run in {journal.folder} has the {name} {stored}, not {given}. To start "
                "another run, choose another folder."
            )


def _our_metadata(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    """Return this package's entry in the metadata of each experiment of a batch, or of one."""
    return [part[METADATA_KEY] for part in metadata.get("component_metadata", [metadata])]
