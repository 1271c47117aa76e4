"""The commands that use a device: plan, show the cost, send, collect, analyse."""

import json
import secrets
import shlex
import sys
import uuid
import warnings
from argparse import Namespace
from contextlib import suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.acquire.acquisition import Acquisition, confirm_cost, rep_delay_of
from qiskit_nonmarkov.acquire.devices import Device, fake_backend, open_device
from qiskit_nonmarkov.acquire.journal import Journal
from qiskit_nonmarkov.acquire.submission import JOB_OVERHEAD
from qiskit_nonmarkov.cli import output
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.experiments.budget import BudgetedExperiment, OverBudget
from qiskit_nonmarkov.experiments.characterization import NonMarkovianCharacterization
from qiskit_nonmarkov.experiments.planner import DEFAULT_BUDGET
from qiskit_nonmarkov.experiments.readout_idle import ReadoutIdleExperiment
from qiskit_nonmarkov.experiments.spectroscopy import NoiseSpectroscopy
from qiskit_nonmarkov.experiments.survey import DeviceSurvey
from qiskit_nonmarkov.framework.counts import METADATA_KEY
from qiskit_nonmarkov.framework.private import new_run
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.validation import check_on_backend, checked_qubits

# What decides the circuits, and so cannot change when a run is resumed.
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
    "budget",
    "rep_delay_us",
    "realistic",
    "read_qubits",
    "instruction",
)
_ACCESS = ("account", "instance")


def measure(options: Namespace) -> None:
    """Start a run, or go on with one."""
    idle_time = output.idle_time_of(options)
    shared_store = None if options.dry_run else output.shared_store(options)
    journal = _journal_to_resume(options) if options.resume else None
    if journal is None:
        request = _new_request(options)
        device = open_device(request)
        journal = _planned(request, device, options)
        if options.dry_run:
            return
        output.create_folder(journal.folder)
        journal.write()
    elif options.dry_run:
        print(f"{len(journal.missing_jobs())} of {len(journal.job_ids)} job(s) have no counts yet.")
        return
    try:
        if not options.resume:
            Acquisition(journal, device, yes=options.yes).begin()
        elif journal.missing_jobs():
            Acquisition(journal, open_device(journal.request), yes=options.yes).resume()
        output.deliver(analysed(journal, idle_time), journal.folder, shared_store, options)
    except BaseException as error:
        folder = shlex.quote(str(journal.folder))
        error.add_note(f"To go on: qiskit-nonmarkov {journal.request['command']} --resume {folder}")
        raise


def unanalysed(journal: Journal) -> ExperimentData:
    """The run with the counts that are on disk. It needs no device."""
    request = journal.request
    if request["command"] == "survey" and "edges" not in request:
        request["edges"] = _edges_of_an_earlier_survey(request)
    experiment, started = _experiment(request, None), datetime.fromisoformat(journal.started)
    known = {"backend": request["backend"], "experiment_type": experiment.experiment_type}
    data = new_run(experiment, experiment_id=journal.experiment_id, start_datetime=started, **known)
    data.metadata.update(experiment._metadata())
    for own, recorded in zip(_own_metadata(data.metadata), journal.parts, strict=False):
        own.update(recorded)
    data.job_ids.extend(
        job_id or f"{job + 1} (never sent)" for job, job_id in enumerate(journal.job_ids)
    )
    data.add_data(journal.raw_data())
    if request["backend"].startswith("fake_"):
        data.metadata["simulator_seed"] = request["seed"]
    return data


def analysed(journal: Journal, idle_time: float | None) -> ExperimentData:
    """The run with its results."""
    data = unanalysed(journal)
    print("Analysing…", file=sys.stderr)
    options = {"seed": journal.request["seed"], "progress": True, "broadcast": True}
    options |= {"idle_time": idle_time} if idle_time else {}
    return data.experiment.analysis.run(data, **options).block_for_results()


def _new_request(options: Namespace) -> dict[str, Any]:
    request = {name: getattr(options, name, None) for name in (*_REQUEST, *_ACCESS)}
    if request["backend"] is None:
        raise InputError(f"{options.command} needs --backend.")
    if (
        options.command in ("run", "spectrum")
        and request["qubit"] is None
        and not request["qubits"]
    ):
        raise InputError(f"{options.command} needs --qubit.")
    if options.out and not options.dry_run:
        output.check_unused(
            options.out, "Choose another --out, or go on with a run there by --resume."
        )
    seed = secrets.randbelow(2**31) if options.seed is None else options.seed
    return request | {"seed": seed, "budget": options.budget or DEFAULT_BUDGET}


def _journal_to_resume(options: Namespace) -> Journal:
    folder = options.out if options.resume is True else options.resume
    if folder is None:
        raise InputError("--resume needs the run's folder: --resume DIR.")
    journal = Journal.read(folder)
    for name in _REQUEST:
        stored, given = journal.request.get(name), getattr(options, name, None)
        if given not in (None, stored) and (name != "budget" or stored is not None):
            raise InputError(f"The run in {folder} has {name} {stored}, not {given}.")
    journal.request |= {n: getattr(options, n) for n in (*_ACCESS, "budget") if getattr(options, n)}
    return journal


def _planned(request: dict[str, Any], device: Device, options: Namespace) -> Journal:
    """The journal of a new run, once its cost is shown and agreed to. It is not yet on disk."""
    experiment = _experiment(request, device.backend)
    with warnings.catch_warnings(action="ignore", category=OverBudget):
        experiment._finalize()
    request |= {"shots": experiment.run_options.shots, "instance": device.instance}
    circuits, parts = experiment.circuits(), _own_metadata(experiment._metadata())
    ends, seconds = experiment._job_ends(circuits), experiment.device_time()
    cost = {"circuits": len(circuits), "shots": request["shots"], "device_seconds": seconds}
    if options.dry_run and options.json:
        print(json.dumps(cost | {"jobs": len(ends)}))
    else:
        lines = [
            f"{len(circuits)} circuits of {request['shots']} shots on {request['backend']}, "
            f"in {len(ends)} job(s).",
            f"Estimated device time: {seconds:.0f} s, and about {JOB_OVERHEAD * len(ends):.0f} s "
            "of overhead on hardware.",
            *(note for part in parts for note in part["notes"]),
        ]
        print(*lines, sep="\n", file=sys.stdout if options.dry_run else sys.stderr)
    if not options.dry_run:
        confirm_cost(seconds, len(ends), request, device, yes=options.yes)
    now = datetime.now().astimezone()
    name = f"{request['command']}-{request['backend']}-{now:%Y%m%d-%H%M%S}"
    return Journal(
        options.out or output.unused_name(Path(name)),
        request,
        str(uuid.uuid4()),
        now.isoformat(),
        [circuit.metadata for circuit in circuits],
        ends,
        job_ids=[None] * len(ends),
        attempts=[0] * len(ends),
        parts=[part | {"account": request["account"]} for part in parts],
    )


def _experiment(request: dict[str, Any], backend: BackendV2 | None) -> BudgetedExperiment:
    """The experiment asked for. Defaults that depend on the backend are fixed in `request`."""
    delays = None if request["delays_us"] is None else [t * 1e-6 for t in request["delays_us"]]
    budget = request.get("budget") or DEFAULT_BUDGET
    experiment: BudgetedExperiment
    if request["command"] == "survey":
        experiment = DeviceSurvey(
            request["qubits"], delays, backend, budget=budget, edges=request.get("edges")
        )
        request |= {"qubits": list(experiment.physical_qubits), "edges": experiment._edges()}
    elif request["command"] == "readout":
        own = {name: request.get(name) for name in ("read_qubits", "instruction", "edges")}
        request["qubits"] = request["qubits"] or Listing.of(backend).usable
        experiment = ReadoutIdleExperiment(
            request["qubits"], backend, delays=delays, budget=budget, **own
        )
        request |= {"wires": list(experiment.physical_qubits), "edges": experiment._edges()}
    elif request["command"] == "spectrum":
        request["qubits"] = request["qubits"] or [request["qubit"]]
        experiment = NoiseSpectroscopy(request["qubits"], delays, backend, budget=budget)
    else:
        main = request["qubit"]
        if backend is not None:
            check_on_backend(checked_qubits([main], 1, 1), backend)
        if request["spectators"] is None:
            listing = Listing.of(backend)
            request["spectators"] = [
                q for q in listing.neighbours(main) if q not in listing.unusable
            ]
        request["preset"] = request["preset"] or "default"
        qubits = [main, *request["spectators"]]
        experiment = NonMarkovianCharacterization(
            qubits, delays, backend, budget=budget, preset=request["preset"]
        )
    given = {"shots": request["shots"], "rep_delay": rep_delay_of(request)}
    experiment.set_run_options(
        **{name: value for name, value in given.items() if value is not None}
    )
    return experiment


def _own_metadata(metadata: dict[str, Any]) -> list[dict[str, Any]]:
    return [part[METADATA_KEY] for part in metadata.get("component_metadata", [metadata])]


def _edges_of_an_earlier_survey(request: dict[str, Any]) -> list[tuple[int, int]]:
    """Version 1 of the folder did not record them. A snapshot of the device has them offline."""
    backend = None
    with suppress(InputError):
        backend = fake_backend("fake_" + request["backend"].partition("_")[2])
    edges = Listing.of(backend or open_device(request).backend).f_zz
    return [edge for edge in edges if set(edge) <= set(request["qubits"])]
