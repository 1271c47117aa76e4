"""The commands that use a device: plan, show the cost, send, collect, analyse."""

import json
import secrets
import shlex
import sys
import warnings
from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

from qiskit.providers import BackendV2
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime import fake_provider

from qiskit_nonmarkov.acquire.devices import JobRunner, Simulator, open_hardware
from qiskit_nonmarkov.acquire.journal import Acquisition, Journal
from qiskit_nonmarkov.acquire.submission import JOB_OVERHEAD
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.backend.validation import check_on_backend, checked_qubits
from qiskit_nonmarkov.cli import output
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import PLAN_FILE, check_unused, reserved, unused_name
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.experiments.characterization import NonMarkovianCharacterization
from qiskit_nonmarkov.experiments.device_time import BudgetedExperiment, OverBudget
from qiskit_nonmarkov.experiments.journaled import (
    FROM_PYTHON,
    RecordedJobs,
    new_journal,
    recorded_run,
    rep_delay_of,
)
from qiskit_nonmarkov.experiments.planner import DEFAULT_BUDGET
from qiskit_nonmarkov.experiments.readout_idle import ReadoutIdleExperiment
from qiskit_nonmarkov.experiments.spectroscopy import NoiseSpectroscopy
from qiskit_nonmarkov.experiments.survey import DeviceSurvey
from qiskit_nonmarkov.simulator.backend import IdleNoiseSimulator
from qiskit_nonmarkov.store.service import SQLiteExperimentService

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
_TAKEN = "Choose another --out, or go on with a run there by --resume."


def measure(options: Namespace) -> bool:
    """Start a run, or go on with one. Returns whether anything needs attention."""
    store = None if options.dry_run else output.shared_store(options)
    if options.resume not in (None, False, True):
        options.out = options.resume
    if options.resume and options.out is None:
        raise InputError("--resume needs the run's folder: --resume DIR.")
    # If not even its plan was written, a run is resumed by starting it.
    if options.resume and ((options.out / PLAN_FILE).exists() or not options.backend):
        return _resume(options, store)
    return _start(options, store)


def _start(options: Namespace, store: SQLiteExperimentService | None) -> bool:
    request = _new_request(options)
    device = open_device(request)
    journal = _planned(request, device, options)
    if options.dry_run:
        return False
    with reserved(journal.folder):
        check_unused(journal.folder, _TAKEN)
        journal.write()
        with _saying_how_to_resume(journal):
            _acquisition(journal, device, options).begin()
            data = analysed(journal, options.idle_time)
            return output.deliver(data, journal.folder, store, options, told=_notes(journal))


def _resume(options: Namespace, store: SQLiteExperimentService | None) -> bool:
    journal = _journal_to_resume(options)
    if options.dry_run:
        jobs = counted(len(journal.job_ids), "job")
        print(f"The counts of {len(journal.missing_jobs())} of {jobs} are still missing.")
        return False
    with reserved(journal.folder), _saying_how_to_resume(journal):
        # Another command may have sent jobs until the folder was ours.
        journal = _journal_to_resume(options)
        if journal.missing_jobs():
            _acquisition(journal, open_device(journal.request), options).resume()
        return output.deliver(analysed(journal, options.idle_time), journal.folder, store, options)


@contextmanager
def _saying_how_to_resume(journal: Journal) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        folder = shlex.quote(str(journal.folder))
        error.add_note(f"To go on: qiskit-nonmarkov {journal.request['command']} --resume {folder}")
        raise


def unanalysed(journal: Journal) -> ExperimentData:
    """The run with the counts that are on disk. It needs no device."""
    request = journal.request
    _check_not_from_python(journal)
    if request["command"] == "survey" and "edges" not in request:
        request["edges"] = _edges_of_an_earlier_survey(request)
    data = recorded_run(journal, _experiment(request, None))
    if request["backend"].startswith("fake_"):
        data.metadata["simulator_seed"] = request["seed"]
        data.metadata["simulator_is_realistic"] = bool(request.get("realistic"))
    return data


def analysed(journal: Journal, idle_time: float | None) -> ExperimentData:
    """The run with its results."""
    data = unanalysed(journal)
    print("Analysing…", file=sys.stderr)
    # A log file would keep every redrawing of a progress bar.
    options = {"seed": journal.request["seed"], "progress": sys.stderr.isatty(), "broadcast": True}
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
        check_unused(options.out, _TAKEN)
    seed = secrets.randbelow(2**31) if options.seed is None else options.seed
    return request | {"seed": seed, "budget": options.budget or DEFAULT_BUDGET}


def _journal_to_resume(options: Namespace) -> Journal:
    folder = options.out
    journal = Journal.read(folder)
    _check_not_from_python(journal)
    for name in _REQUEST:
        stored = journal.request.get(name)
        given = getattr(options, name, None)
        if given not in (None, stored) and (name != "budget" or stored is not None):
            raise InputError(f"The run in {folder} has {name} {stored}, not {given}.")
    journal.request |= {n: getattr(options, n) for n in (*_ACCESS, "budget") if getattr(options, n)}
    return journal


def _planned(request: dict[str, Any], device: JobRunner, options: Namespace) -> Journal:
    """The journal of a new run, once its cost is shown and agreed to. It is not yet on disk."""
    experiment = _experiment(request, device.backend)
    with warnings.catch_warnings(action="ignore", category=OverBudget):
        experiment._finalize()
    request |= {"shots": experiment.run_options.shots, "instance": device.instance}
    name = f"{request['command']}-{request['backend']}-{datetime.now():%Y%m%d-%H%M%S}"
    journal = new_journal(experiment, options.out or unused_name(Path(name)), request)
    circuits = journal.circuits
    ends = journal.job_ends
    seconds = experiment.device_time()
    cost = {"circuits": len(circuits), "shots": request["shots"], "device_seconds": seconds}
    if options.dry_run and options.json:
        print(json.dumps(cost | {"jobs": len(ends)}))
    else:
        lines = [
            f"{len(circuits)} circuits of {request['shots']} shots on {request['backend']}, "
            f"in {counted(len(ends), 'job')}.",
            f"Estimated device time: {seconds:.0f} s, and about {JOB_OVERHEAD * len(ends):.0f} s "
            "of overhead on hardware.",
            *_notes(journal),
        ]
        print(*lines, sep="\n", file=sys.stdout if options.dry_run else sys.stderr)
    if not options.dry_run:
        _ConsentAtTheTerminal(request, device, options.yes).to_cost(seconds, len(ends))
    return journal


def _notes(journal: Journal) -> list[str]:
    return list(dict.fromkeys(note for part in journal.parts for note in part["notes"]))


def _acquisition(journal: Journal, device: JobRunner, options: Namespace) -> Acquisition:
    consent = _ConsentAtTheTerminal(journal.request, device, options.yes)
    return Acquisition(journal, device, RecordedJobs(journal, device.backend), consent)


@dataclass(frozen=True)
class _ConsentAtTheTerminal:
    """Asks at the prompt, unless ``--yes`` has answered."""

    request: dict[str, Any]
    device: JobRunner
    yes: bool

    def to_cost(self, seconds: float, num_jobs: int) -> None:
        """On hardware, ask before more is spent than the budget or the remaining quota."""
        if not self.device.is_remote:
            return
        budget = self.request.get("budget") or DEFAULT_BUDGET
        quota = self.device.quota()
        left = f", which has {quota.text} left" if quota else ""
        print(f"Instance: {self.device.instance}{left}.", file=sys.stderr)
        overhead = JOB_OVERHEAD * num_jobs
        exceeded = []
        # The budget is for the measurement, and one job's overhead comes with any.
        if seconds + overhead - JOB_OVERHEAD > budget:
            exceeded.append(f"the budget of {budget:.0f} s")
        if quota and seconds + overhead > quota.seconds:
            exceeded.append(f"the remaining quota of {quota.text}")
        if exceeded:
            cost = f"These {seconds:.0f} s and {overhead:.0f} s of overhead"
            self._ask(f"{cost} are more than {' and '.join(exceeded)}.")

    def to_resending(self, reason: str) -> None:
        self._ask(reason)

    def _ask(self, question: str) -> None:
        if self.yes:
            return
        with suppress(EOFError):
            if sys.stdin is not None and sys.stdin.isatty():
                print(f"{question} Go on? [y/N] ", end="", file=sys.stderr)
                if input().strip().lower() in ("y", "yes"):
                    return
        raise InputError(f"{question} Nothing was sent; pass --yes to go on.")


def open_device(request: Mapping[str, Any]) -> JobRunner:
    """The simulator for a ``fake_*`` name, and otherwise hardware."""
    if (name := request["backend"]).startswith("fake_"):
        options = {"realistic": bool(request.get("realistic")), "seed": request["seed"]}
        return Simulator(IdleNoiseSimulator.from_backend(fake_backend(name), **options))
    if request.get("realistic"):
        raise InputError(f"--realistic is for the simulated fake_* backends, and not for {name}.")
    return open_hardware(name, request.get("account"), request.get("instance"))


def fake_backend(name: str) -> BackendV2:
    """The snapshot with that name."""
    classes = (getattr(fake_provider, n) for n in dir(fake_provider) if n.startswith("Fake"))
    fakes = {fake.backend_name: fake for fake in classes if getattr(fake, "backend_name", None)}
    if name not in fakes:
        raise InputError(f"There is no backend {name!r}. The simulated ones: {', '.join(fakes)}.")
    return fakes[name]()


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
        specific = {name: request.get(name) for name in ("read_qubits", "instruction", "edges")}
        request["qubits"] = request["qubits"] or Listing.of(backend).usable
        experiment = ReadoutIdleExperiment(
            request["qubits"], backend, delays=delays, budget=budget, **specific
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
            usable = [q for q in listing.neighbours(main) if q not in listing.unusable]
            # The mutual information is that with the first, and the strongest ZZ gives the most.
            request["spectators"] = sorted(usable, key=lambda q: -listing.coupling(main, q))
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


def _edges_of_an_earlier_survey(request: dict[str, Any]) -> list[tuple[int, int]]:
    """Version 1 of the folder did not record them. A snapshot of the device has them offline."""
    backend = None
    with suppress(InputError):
        backend = fake_backend("fake_" + request["backend"].partition("_")[2])
    edges = Listing.of(backend or open_device(request).backend).f_zz
    return [edge for edge in edges if set(edge) <= set(request["qubits"])]


def _check_not_from_python(journal: Journal) -> None:
    if journal.request["command"] == FROM_PYTHON:
        raise InputError(
            f"Python started the run in {journal.folder}. To go on, run the same experiment there "
            "again with that folder."
        )
