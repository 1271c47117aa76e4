"""The commands ``run`` and ``survey``: plan, send, collect, analyse."""

import json
import secrets
import shlex
import sys
import uuid
from argparse import Namespace
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData
from tqdm import tqdm

from qiskit_nonmarkov.cli import output
from qiskit_nonmarkov.cli.devices import Hardware, JobLost, Simulator, device_seconds, open_device
from qiskit_nonmarkov.cli.journal import Journal
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.experiments.characterization import NonMarkovianCharacterization
from qiskit_nonmarkov.experiments.survey import DeviceSurvey
from qiskit_nonmarkov.experiments.validation import check_on_backend, checked_qubits

_DEFAULT_SHOTS = 1000
_REQUEST = (
    "command",
    "backend",
    "qubit",
    "spectators",
    "qubits",
    "preset",
    "shots",
    "delays_us",
    "seed",
)

# Hardware interleaves the shots of one job, which averages drift, so its jobs are kept large.
_CIRCUITS_PER_JOB = {True: 500, False: 50}
_SHOTS_PER_JOB = 5_000_000


def measure(options: Namespace) -> None:
    """Start a run, or go on with one."""
    journal = _journal_to_resume(options) if options.resume else None
    request = journal.request if journal else _new_request(options)
    device = open_device(request["backend"], request["seed"])
    experiment = _experiment(request, device.backend)
    circuits = experiment._transpiled_circuits()
    if options.dry_run:
        _print_cost(circuits, request, device.device, options.json)
        return
    shared_store = output.shared_store(options)
    journal = journal or _new_journal(options.out, request, circuits, device)
    try:
        _acquire(journal, circuits, device)
        data = _analyse(journal, experiment, is_simulated=not device.is_remote)
        output.deliver(data, journal.folder, shared_store, as_json=options.json)
    except BaseException as error:
        folder = shlex.quote(str(journal.folder))
        error.add_note(f"To go on: qiskit-nonmarkov {request['command']} --resume {folder}")
        raise


def _new_request(options: Namespace) -> dict[str, Any]:
    request = {name: getattr(options, name, None) for name in _REQUEST}
    for name in ("backend", "qubit") if options.command == "run" else ("backend",):
        if request[name] is None:
            raise InputError(f"{options.command} needs --{name}.")
    if options.out and not options.dry_run:
        output.check_unused(
            options.out, "Choose another --out, or go on with a run there by --resume."
        )
    seed = secrets.randbelow(2**31) if options.seed is None else options.seed
    return request | {"seed": seed, "shots": options.shots or _DEFAULT_SHOTS}


def _journal_to_resume(options: Namespace) -> Journal:
    folder = options.out if options.resume is True else options.resume
    if folder is None:
        raise InputError("--resume needs the run's folder: --resume DIR.")
    journal = Journal.read(folder)
    for name, stored in journal.request.items():
        if getattr(options, name, None) not in (None, stored):
            raise InputError(
                f"The run in {folder} has {name} {stored}, not {getattr(options, name)}."
            )
    return journal


def _experiment(request: dict[str, Any], backend: BackendV2) -> BaseExperiment:
    """The experiment asked for. Defaults that depend on the backend are fixed in `request`."""
    delays = None if request["delays_us"] is None else [t * 1e-6 for t in request["delays_us"]]
    if request["command"] == "survey":
        survey = DeviceSurvey(request["qubits"], delays, backend)
        survey.analysis.set_options(progress=True)
        request["qubits"] = list(survey.physical_qubits)
        return survey
    main = request["qubit"]
    check_on_backend(checked_qubits([main], 1, 1), backend)
    if request["spectators"] is None:
        pairs = backend.coupling_map.get_edges() if backend.coupling_map else []
        request["spectators"] = sorted({q for pair in pairs if main in pair for q in pair} - {main})
    request["preset"] = request["preset"] or "default"
    return NonMarkovianCharacterization(
        [main, *request["spectators"]], delays, backend, preset=request["preset"]
    )


def _print_cost(
    circuits: list[QuantumCircuit], request: dict[str, Any], device: BackendV2, as_json: bool
) -> None:
    shots = request["shots"]
    seconds = device_seconds(circuits, shots, device)
    if as_json:
        print(json.dumps({"circuits": len(circuits), "shots": shots, "device_seconds": seconds}))
        return
    print(f"{len(circuits)} circuits of {shots} shots on {device.name}.")
    print(f"Estimated device time: {seconds:.0f} s, without the queue and each job's overhead.")


def _new_journal(
    folder: Path | None,
    request: dict[str, Any],
    circuits: list[QuantumCircuit],
    device: Simulator | Hardware,
) -> Journal:
    now = datetime.now().astimezone()
    folder = folder or output.unused_name(
        Path(f"{request['command']}-{request['backend']}-{now:%Y%m%d-%H%M%S}")
    )
    size = min(
        _CIRCUITS_PER_JOB[device.is_remote],
        max(_SHOTS_PER_JOB // request["shots"], 1),
        device.device.max_circuits or len(circuits),
    )
    metadata = [circuit.metadata for circuit in circuits]
    job_ids: list[str | None] = [None] * -(-len(circuits) // size)
    journal = Journal(folder, request, str(uuid.uuid4()), now.isoformat(), metadata, size, job_ids)
    output.create_folder(folder)
    journal.write()
    return journal


def _acquire(
    journal: Journal, circuits: list[QuantumCircuit], device: Simulator | Hardware
) -> None:
    """Get the counts of every job that has none. A job from an earlier attempt is asked first."""

    def send(job: int) -> str:
        chunk = circuits[journal.span(job)]
        if [circuit.metadata for circuit in chunk] != journal.circuits[journal.span(job)]:
            raise InputError("The circuits differ from those that this run began with; start anew.")
        journal.job_ids[job] = job_id = device.submit(chunk, journal.request["shots"])
        journal.write()
        return job_id

    missing = journal.missing_jobs()
    inherited = {job for job in missing if journal.job_ids[job]}
    for job in missing:
        if device.is_remote and job not in inherited:
            send(job)
    for job in tqdm(missing, desc="Measuring", unit="job", disable=not missing):
        try:
            counts = device.collect(journal.job_ids[job] or send(job))
        except JobLost as error:
            if job not in inherited:
                raise
            print(f"{error} Sending it again.", file=sys.stderr)
            counts = device.collect(send(job))
        journal.write_counts(job, counts)


def _analyse(journal: Journal, experiment: BaseExperiment, *, is_simulated: bool) -> ExperimentData:
    data = ExperimentData(
        experiment,
        experiment_id=journal.experiment_id,
        start_datetime=datetime.fromisoformat(journal.started),
    )
    # The counts are all here; with a provider, the framework would fetch the jobs a second time.
    data.provider = None
    data.job_ids.extend(journal.job_ids)
    data.add_data(journal.raw_data())
    if is_simulated:
        data.metadata["simulator_seed"] = journal.request["seed"]
    print("Analysing…", file=sys.stderr)
    return experiment.analysis.run(data, seed=journal.request["seed"]).block_for_results()
