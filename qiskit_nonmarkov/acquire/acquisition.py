"""Getting the counts of a journal's jobs: with consent, and with no job paid for twice."""

import sys
from contextlib import suppress
from typing import Any

from qiskit import QuantumCircuit

from qiskit_nonmarkov.acquire.devices import Device, JobLost, Refused
from qiskit_nonmarkov.acquire.journal import Journal
from qiskit_nonmarkov.acquire.limits import check_circuits, check_shots_and_pause
from qiskit_nonmarkov.acquire.submission import JOB_OVERHEAD, own_metadata, time_limit
from qiskit_nonmarkov.errors import CommandFailed, InputError
from qiskit_nonmarkov.experiments.budget import seconds_per_shot
from qiskit_nonmarkov.experiments.circuits import placed_circuits
from qiskit_nonmarkov.experiments.planner import DEFAULT_BUDGET
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.readers.dataset import Setting

# A job that needs more than eight times its limit has another fault.
_MOST_DOUBLINGS = 3


def confirm(question: str, *, yes: bool) -> None:
    """Return if the user agrees, at the prompt or by ``--yes``."""
    if yes:
        return
    with suppress(EOFError):
        if sys.stdin is not None and sys.stdin.isatty():
            print(f"{question} Go on? [y/N] ", end="", file=sys.stderr)
            if input().strip().lower() in ("y", "yes"):
                return
    raise InputError(f"{question} Nothing was sent; pass --yes to go on.")


def confirm_cost(
    seconds: float, num_jobs: int, request: dict[str, Any], device: Device, *, yes: bool
) -> None:
    """On hardware, ask before more is spent than the budget or the remaining quota."""
    if not device.is_remote:
        return
    budget, quota = request.get("budget") or DEFAULT_BUDGET, device.quota()
    left = f", which has {quota.text} left" if quota else ""
    print(f"Instance: {device.instance}{left}.", file=sys.stderr)
    overhead, exceeded = JOB_OVERHEAD * num_jobs, []
    # The budget is for the measurement, and one job's overhead comes with any.
    if seconds + overhead - JOB_OVERHEAD > budget:
        exceeded.append(f"the budget of {budget:.0f} s")
    if quota and seconds + overhead > quota.seconds:
        exceeded.append(f"the remaining quota of {quota.text}")
    if exceeded:
        cost = f"These {seconds:.0f} s and {overhead:.0f} s of overhead"
        confirm(f"{cost} are more than {' and '.join(exceeded)}.", yes=yes)


class Acquisition:
    """The jobs of a journal whose counts are not on disk."""

    def __init__(self, journal: Journal, device: Device, *, yes: bool) -> None:
        self._journal, self._device, self._yes = journal, device, yes
        self._listing = Listing.of(device.backend)

    def begin(self) -> None:
        """Send every job of a new run, and collect it."""
        self._send_and_collect(self._journal.missing_jobs())

    def resume(self) -> None:
        """Collect what was sent before; then send, with consent, what is still missing."""
        journal, device = self._journal, self._device
        for job in journal.missing_jobs():
            if journal.job_ids[job] is None and journal.attempts[job]:
                journal.job_ids[job] = device.find(journal.tag(job), journal.abandoned)
                journal.write()
        lost = self._collect([job for job in journal.missing_jobs() if journal.job_ids[job]])
        for error in lost.values():
            print(error, file=sys.stderr)
            if not error.is_certain:
                confirm("Sending it again may pay for it twice.", yes=self._yes)
        if missing := journal.missing_jobs():
            seconds = sum(map(self._seconds, missing))
            print(
                f"Sending {len(missing)} job(s), about {seconds:.0f} s of device time.",
                file=sys.stderr,
            )
            confirm_cost(seconds, len(missing), journal.request, device, yes=self._yes)
            self._send_and_collect(missing)

    def _send_and_collect(self, jobs: list[int]) -> None:
        request, backend = self._journal.request, self._device.backend
        check_shots_and_pause(backend, self._listing, request["shots"], rep_delay_of(request))
        circuits = {job: self._circuits(job) for job in jobs}
        check_circuits(backend, [circuit for own in circuits.values() for circuit in own])
        for job in jobs:
            self._send(job, circuits[job])
        if lost := self._collect(jobs):
            raise CommandFailed(" ".join(map(str, lost.values())))

    def _send(self, job: int, circuits: list[QuantumCircuit]) -> None:
        journal, device, request = self._journal, self._device, self._journal.request
        doublings = min(list(journal.overruns.values()).count(job), _MOST_DOUBLINGS)
        limit = time_limit(self._seconds(job)) << doublings
        journal.abandoned += filter(None, journal.job_ids[job : job + 1])
        journal.job_ids[job] = None
        journal.attempts[job] += 1
        journal.write()
        options = {"shots": request["shots"], "rep_delay": rep_delay_of(request)}
        try:
            journal.job_ids[job] = device.submit(circuits, journal.tag(job), limit, options)
        except Refused:
            raise
        except CommandFailed:
            # The job may have arrived although its confirmation did not.
            if (found := device.find(journal.tag(job), journal.abandoned)) is None:
                raise
            journal.job_ids[job] = found
        journal.write()

    def _collect(self, jobs: list[int]) -> dict[int, JobLost]:
        """Put these jobs' counts on disk, and return why any has none."""
        journal, lost = self._journal, {}
        for job in jobs:
            job_id = str(journal.job_ids[job])
            try:
                shots, chunks = self._device.collect(job_id)
                if len(shots) != len(journal.circuits_of(job)) or not all(shots):
                    message = f"The job {job_id} is done, but its result is empty or incomplete."
                    raise JobLost(message, is_certain=False)
                journal.write_shots(job, shots, chunks)
            except JobLost as error:
                lost[job] = error
                if error.ran_too_long:
                    journal.overruns[job_id] = job
                    journal.write()
        return lost

    def _settings(self, job: int) -> list[Setting]:
        return [Setting.from_metadata(own_metadata(m)) for m in self._journal.circuits_of(job)]

    def _seconds(self, job: int) -> float:
        request = self._journal.request
        pause = self._listing.rep_delay if (given := rep_delay_of(request)) is None else given
        return request["shots"] * seconds_per_shot(self._settings(job), self._listing, pause)

    def _circuits(self, job: int) -> list[QuantumCircuit]:
        """The circuits that the folder recorded, whatever this release would plan."""
        request = self._journal.request
        qubits = (
            request.get("wires") or request["qubits"] or [request["qubit"], *request["spectators"]]
        )
        circuits = placed_circuits(f"job{job}", self._settings(job), qubits, self._device.backend)
        for circuit, metadata in zip(circuits, self._journal.circuits_of(job), strict=True):
            circuit.metadata = metadata
        return circuits


def rep_delay_of(request: dict[str, Any]) -> float | None:
    """The repetition delay that was asked for, in seconds."""
    given = request.get("rep_delay_us")
    return None if given is None else given / 1e6
