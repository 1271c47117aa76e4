"""The commands that use a device: ``run``, ``survey``, ``spectrum`` and ``readout``.

Each plans its experiment, shows the cost, sends the jobs, collects the counts and analyses them.
The "request" is the dictionary of the options that define a run. It is saved in the folder's
`Journal` before any job is sent, and the counts are saved before any analysis. So ``--resume`` can
rebuild the experiment and go on after an interruption.
"""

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

# The options that decide the circuits, and so cannot change when a run is resumed.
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
    """Start a run, or go on with one, and return whether anything needs attention.

    ``options.resume`` is None for a new run, the folder for ``--resume DIR``, and True for a bare
    ``--resume``, which takes the folder from ``--out``.
    """
    store = None if options.dry_run else output.shared_store(options)
    if options.resume not in (None, False, True):
        options.out = options.resume
    if options.resume and options.out is None:
        raise InputError("--resume needs the run's folder: --resume DIR.")
    # A run that stopped before its plan was written is resumed by starting it.
    if options.resume and ((options.out / PLAN_FILE).exists() or not options.backend):
        return _resume(options, store)
    return _start(options, store)


def _start(options: Namespace, store: SQLiteExperimentService | None) -> bool:
    """Plan, send, analyse and save a new run. A dry run stops once it has printed the cost."""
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
    """Finish the run in ``options.out``. The device is opened only if some counts are missing."""
    journal = _journal_to_resume(options)
    if options.dry_run:
        jobs = counted(len(journal.job_ids), "job")
        print(f"The counts of {len(journal.missing_jobs())} of {jobs} are still missing.")
        return False
    with reserved(journal.folder), _saying_how_to_resume(journal):
        # Read the journal again, since another command may have sent jobs before we got the lock.
        journal = _journal_to_resume(options)
        if journal.missing_jobs():
            _acquisition(journal, open_device(journal.request), options).resume()
        return output.deliver(analysed(journal, options.idle_time), journal.folder, store, options)


@contextmanager
def _saying_how_to_resume(journal: Journal) -> Iterator[None]:
    """Add the command that resumes the run as a note to any exception, even an interrupt."""
    try:
        yield
    except BaseException as error:
        folder = shlex.quote(str(journal.folder))
        error.add_note(f"To go on: qiskit-nonmarkov {journal.request['command']} --resume {folder}")
        raise


def unanalysed(journal: Journal) -> ExperimentData:
    """Rebuild a run from the request and the counts in its folder, without analysing it.

    This needs no device, except for an old survey; see `_edges_of_an_earlier_survey`.

    Raises:
        InputError: If Python, and not the command line, started the run.
    """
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
    """Rebuild a run from its folder, analyse it with the recorded seed, and wait for the results.

    Args:
        journal: The run's journal.
        idle_time: The analysis option of that name, in seconds, or None for its default.
    """
    data = unanalysed(journal)
    print("Analysing…", file=sys.stderr)
    # A log file would keep every redrawing of a progress bar.
    options = {"seed": journal.request["seed"], "progress": sys.stderr.isatty(), "broadcast": True}
    options |= {"idle_time": idle_time} if idle_time else {}
    return data.experiment.analysis.run(data, **options).block_for_results()


def _new_request(options: Namespace) -> dict[str, Any]:
    """Check the options of a new run, and return its request with a seed and a budget filled in."""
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
    """Read the journal in ``options.out``, and check the options against its request.

    The circuits are fixed, so an option in `_REQUEST` may only repeat its recorded value. The
    account and the instance may change, and a budget may be given if none was recorded.
    """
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
    """Plan a new run, print its cost, and ask for consent unless it is a dry run.

    The shots, the instance and the defaults that depend on the backend are recorded in `request`.

    Returns:
        The run's journal, which is not yet on disk. Without ``--out``, its folder is named after
        the command, the backend and the date.
    """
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
    """Return the notes that the experiments made while planning, each once."""
    return list(dict.fromkeys(note for part in journal.parts for note in part["notes"]))


def _acquisition(journal: Journal, device: JobRunner, options: Namespace) -> Acquisition:
    consent = _ConsentAtTheTerminal(journal.request, device, options.yes)
    return Acquisition(journal, device, RecordedJobs(journal, device.backend), consent)


@dataclass(frozen=True)
class _ConsentAtTheTerminal:
    """The `Consent` of the command line, which asks at the prompt unless ``--yes`` was given."""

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
        # Every run needs at least one job, so the first job's overhead does not count against the
        # budget.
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
        """Return if the user agrees, and raise `InputError` if not or if there is no terminal."""
        if self.yes:
            return
        with suppress(EOFError):
            if sys.stdin is not None and sys.stdin.isatty():
                print(f"{question} Go on? [y/N] ", end="", file=sys.stderr)
                if input().strip().lower() in ("y", "yes"):
                    return
        raise InputError(f"{question} Nothing was sent; pass --yes to go on.")


def open_device(request: Mapping[str, Any]) -> JobRunner:
    """Return the embedded simulator for a ``fake_*`` backend, and otherwise the IBM device."""
    if (name := request["backend"]).startswith("fake_"):
        options = {"realistic": bool(request.get("realistic")), "seed": request["seed"]}
        return Simulator(IdleNoiseSimulator.from_backend(fake_backend(name), **options))
    if request.get("realistic"):
        raise InputError(f"--realistic is for the simulated fake_* backends, and not for {name}.")
    return open_hardware(name, request.get("account"), request.get("instance"))


def fake_backend(name: str) -> BackendV2:
    """Return the runtime's snapshot of a device by its name, such as ``fake_pittsburgh``."""
    classes = (getattr(fake_provider, n) for n in dir(fake_provider) if n.startswith("Fake"))
    fakes = {fake.backend_name: fake for fake in classes if getattr(fake, "backend_name", None)}
    if name not in fakes:
        raise InputError(f"There is no backend {name!r}. The simulated ones: {', '.join(fakes)}.")
    return fakes[name]()


def _experiment(request: dict[str, Any], backend: BackendV2 | None) -> BudgetedExperiment:
    """Build the experiment that a request asks for.

    Args:
        request: The request. Defaults that depend on the backend, such as the qubits, spectators
            and edges, are written into it, so that the experiment can be rebuilt offline.
        backend: The backend, or None to rebuild a recorded run.
    """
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
            # The mutual information is measured with the first spectator, and the strongest ZZ
            # gives the most.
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
    """Return the edges of a survey whose folder, of format 1, did not record them.

    They come from the device's snapshot if there is one, and otherwise from the device itself.
    """
    backend = None
    with suppress(InputError):
        backend = fake_backend("fake_" + request["backend"].partition("_")[2])
    edges = Listing.of(backend or open_device(request).backend).f_zz
    return [edge for edge in edges if set(edge) <= set(request["qubits"])]


def _check_not_from_python(journal: Journal) -> None:
    """Refuse a folder that ``experiment.run`` started, since its request cannot rebuild the run."""
    if journal.request["command"] == FROM_PYTHON:
        raise InputError(
            f"Python started the run in {journal.folder}. To go on, run the same experiment there "
            "again with that folder."
        )
