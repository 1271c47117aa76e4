"""`BudgetedExperiment`: fill a budget of device time with shots, and send the jobs.

Every public experiment inherits `run` and `device_time` from here. The details of samplers, jobs
and device limits are in the package `acquire`.
"""

import sys
import warnings
from abc import abstractmethod
from itertools import pairwise
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseExperiment, ExperimentData, Options
from qiskit_ibm_runtime import IBMBackend
from qiskit_ibm_runtime.fake_provider.fake_backend import FakeBackendV2

from qiskit_nonmarkov.acquire import submission
from qiskit_nonmarkov.acquire.limits import Quota, check_circuits, check_shots_and_pause
from qiskit_nonmarkov.acquire.submission import with_chunk_metadata, with_metadata
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.data.dataset import Setting
from qiskit_nonmarkov.experiments.journaled import run_in_folder
from qiskit_nonmarkov.experiments.planner import DEFAULT_BUDGET, seconds_per_shot
from qiskit_nonmarkov.runs.counts import keep_counts
from qiskit_nonmarkov.runs.private import (
    circuits_per_job,
    has_given_shots,
    is_being_analysed,
    set_default_run_options,
    uses_backend_run,
)

# The share of the budget that is spent. The rest is left for the error of the estimate.
_SPENT_SHARE = 0.99


class BudgetedExperiment(BaseExperiment):
    """An experiment that fills a budget of device time with shots, and sends its own jobs.

    A subclass implements `_settings`. The shots are chosen again whenever an option or the backend
    changes.

    Attributes:
        _listing: What the backend lists about itself. It is empty until there is a backend.
    """

    _listing = Listing()

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(budget=DEFAULT_BUDGET)
        return options

    @abstractmethod
    def _settings(self) -> list[Setting]:
        """Return what each circuit does, in the order in which the circuits run."""

    def device_time(self) -> float:
        """Estimate the device time that ``run`` will take.

        The estimate is the number of shots times the sum, over all circuits, of the reset, the
        idle, the pulses, the readout and the repetition delay. It leaves out the queue, and the
        overhead of about 2 s that IBM charges for each job.

        Once the experiment has a backend, it chooses its shots to fill 99% of the option
        ``budget``, unless you set ``shots`` yourself or the backend allows fewer. If a limit on
        circuits forces several jobs on an IBM device, the budget also pays for the overhead of all
        but the first. Without a backend, the estimate counts only the idles and the repetition
        delay, by default for 4096 shots and 250 µs.

        Returns:
            The device time, in seconds.

        Raises:
            InputError: If too few delays stay distinct on the backend's time grid.
        """
        return float(self._shots() * self._seconds_per_shot(self._settings()))

    def set_experiment_options(self, **fields: Any) -> None:
        """Set experiment options, and choose the shots again.

        Args:
            fields: The new values by name.

        Raises:
            InputError: If ``budget`` is not a positive number of seconds.
        """
        check_budget(fields.get("budget", DEFAULT_BUDGET))
        super().set_experiment_options(**fields)
        self._fill_budget()

    def set_run_options(self, **fields: Any) -> None:
        """Set run options, and choose the shots again.

        Args:
            fields: The new values by name. ``shots`` replaces the number that the budget gives.
                ``rep_delay``, in seconds, changes how many shots the budget buys.
        """
        super().set_run_options(**fields)
        self._fill_budget()

    def _set_backend(self, backend: BackendV2) -> None:
        self._listing = Listing.of(backend)
        super()._set_backend(backend)

    def _fill_budget(self) -> None:
        """Choose the shots that fill the budget, unless the user has set them.

        The overhead of further jobs is taken off the budget, but never more than half of it. The
        shots stay out of `config()`, so that a restored experiment plans them for its own backend.
        """
        if self.backend is not None and not has_given_shots(self):
            settings = self._settings()
            seconds = _SPENT_SHARE * self.experiment_options.budget
            seconds = max(seconds - self._further_overhead(len(settings)), seconds / 2)
            shots = seconds / self._seconds_per_shot(settings)
            set_default_run_options(self, shots=int(np.clip(shots, 1, self._listing.max_shots)))

    def _further_overhead(self, num_circuits: int) -> float:
        """Return the seconds that IBM charges for extra jobs that a limit on circuits forces."""
        if not isinstance(self.backend, IBMBackend):
            return 0.0
        further_jobs = (num_circuits - 1) // (circuits_per_job(self) or num_circuits)
        return submission.JOB_OVERHEAD * further_jobs

    def _shots(self) -> int:
        """Return the shots of each circuit: given, planned, or else the runtime's default."""
        return self.run_options.get("shots") or submission.RUNTIME_DEFAULT_SHOTS

    def _rep_delay(self) -> float:
        """Return the repetition delay in seconds: the run option, or else the backend's default."""
        given = self.run_options.get("rep_delay")
        return self._listing.rep_delay if given is None else given

    def _gate_time(self) -> float | None:
        """Return the median duration of a π/2 pulse on these qubits in seconds, if it is listed."""
        listed = self._listing.pulse_time
        durations = [listed[qubit] for qubit in self.physical_qubits if qubit in listed]
        return float(np.median(durations)) if durations else None

    def _seconds_per_shot(self, settings: list[Setting]) -> float:
        return seconds_per_shot(settings, self._listing, self._rep_delay())

    def _check_run(self) -> None:
        """Raise for what the device would refuse, and warn of what the user may not expect.

        The warnings are for a run over its budget, and for a fake backend, which simulates no ZZ.

        Raises:
            InputError: If the run asks for unclassified data, or its shots or its repetition delay
                are outside the device's limits.
        """
        listing = self._listing
        budget = self.experiment_options.budget
        name = self.backend.name
        if self.run_options.get("meas_level", 2) != 2:
            raise InputError(f"{self.experiment_type} needs classified counts: set meas_level=2.")
        check_shots_and_pause(
            self.backend, listing, self._shots(), self.run_options.get("rep_delay")
        )
        if isinstance(self.backend, FakeBackendV2):
            warnings.warn(
                f"{name} is simulated without ZZ coupling, so it can show no memory. "
                "IdleNoiseSimulator.from_backend(backend) has the snapshot's couplings.",
                stacklevel=5,
            )
        if (seconds := self.device_time()) > budget:
            warnings.warn(
                f"{self.experiment_type} takes about {seconds:.0f} s of device time, more than its "
                f"budget of {budget:g} s. Give fewer shots or none, or raise the option budget.",
                OverBudget,
                stacklevel=5,
            )

    def job_info(self, backend: BackendV2 | None = None) -> dict[str, int | None]:
        """Count the circuits, and the jobs that ``run`` would send.

        Unlike Qiskit's own count, this allows for the limits on a job's executions and duration.

        Args:
            backend: The backend to count for, in place of the experiment's own.

        Returns:
            Qiskit's dictionary of the numbers of circuits, of circuits per job and of jobs.

        Raises:
            QiskitError: If there is no backend.
        """
        experiment = self.copy()
        experiment.backend = backend or self.backend
        info = BaseExperiment.job_info(experiment)
        return info | {"Total number of jobs": len(experiment._job_ends(experiment.circuits()))}

    def _job_ends(self, circuits: list[QuantumCircuit]) -> list[int]:
        """Split the circuits into jobs, and return the index after the last circuit of each."""
        slowest = max(settings_of(circuits), key=lambda setting: setting.delay)
        seconds = self._seconds_per_shot([slowest])
        return submission.job_ends(circuits, self._shots(), circuits_per_job(self), seconds)

    def run(
        self,
        backend: BackendV2 | None = None,
        sampler: Any = None,
        *args: Any,
        folder: str | PathLike | None = None,
        resend: bool = False,
        **kwargs: Any,
    ) -> ExperimentData:
        """Send the circuits to the backend, and start the analysis.

        On an IBM device the jobs go through the runtime's sampler, and their cost is printed first.
        Any other backend is called directly, in its own basis gates. A run is one job, unless it
        exceeds ten million executions or the limit on circuits, or may take longer than the three
        hours that IBM allows. It is then cut between delays.

        Your own delays and shots win over the budget. The call warns if they take more device time
        than the budget, or if the IBM instance has too little quota left. The counts are kept in
        the run's metadata, also with ``analysis=None``, so that they are saved with the run and
        `analyze` can use them later.

        Nothing is sent in any of these cases:

        - An analysis option is invalid, or ``meas_level`` is not 2.
        - The shots or the repetition delay are outside the device's limits.
        - A circuit has an instruction that the device lacks, or a delay off its grid.
        - The sampler has dynamical decoupling or twirling on, or returns no counts.
        - The sampler has another repetition delay than the run, or too short a time limit.
        - The folder holds another run, or a job must be sent again and ``resend`` is False.

        Args:
            backend: The backend to run on, in place of the experiment's own. The delays and shots
                are planned for it.
            sampler: Your own sampler, for example to run inside a ``Batch``. The run is planned
                with its repetition delay. Its jobs get this package's tag beside yours, and a time
                limit unless you have set one. The sampler itself is left as it was.
            args: The further arguments of Qiskit's ``run``: ``analysis``, ``timeout`` and
                ``backend_run``.
            folder: A folder in which to keep each job's id and counts as they arrive, and then the
                results and ``noise.json``. The call waits for all of that. After any failure, the
                same call goes on from what is there, and pays for no job twice. Such a run takes no
                transpile options.
            resend: Whether a run with a folder may send a job again that cannot be found, or whose
                result is empty. That may pay for the job twice.
            kwargs: The arguments under ``args`` by name, and run options such as ``shots``,
                ``rep_delay`` (in seconds) and ``init_qubits``.

        Returns:
            The run. Without a folder, its jobs and its analysis may still be under way, and
            ``block_for_results()`` waits for them.

        Raises:
            InputError: If nothing is sent, for one of the reasons above.
            QiskitError: If there is no backend. A run with a folder raises `InputError` instead.
        """
        if sampler is not None and not kwargs.get("backend_run", uses_backend_run(self)):
            submission.check_sampler(sampler)
            asked = kwargs.get("rep_delay", self.run_options.get("rep_delay"))
            if (pause := submission.planned_pause(sampler, asked)) is not None:
                kwargs["rep_delay"] = pause
        if folder is not None:
            experiment = self._prepared(backend, sampler, *args, **kwargs)
            sampler = None if kwargs.get("backend_run", uses_backend_run(self)) else sampler
            return run_in_folder(experiment, sampler, Path(folder).expanduser(), resend=resend)
        data = super().run(backend, sampler, *args, **kwargs)
        if not is_being_analysed(data):
            data.add_analysis_callback(keep_counts)
        return data

    def _prepared(
        self,
        backend: BackendV2 | None,
        sampler: Any,
        analysis: Any = "default",
        timeout: float | None = None,
        backend_run: bool | None = None,
        **run_options: Any,
    ) -> Self:
        """Return a copy of the experiment with the arguments of `run` applied.

        A run with a folder does not go through Qiskit's `run`, which would otherwise do this.
        `timeout` and `backend_run` are named only to keep them out of the run options.
        """
        experiment = self.copy()
        if backend := backend or submission.backend_of(sampler):
            experiment.backend = backend
        if experiment.backend is None:
            raise InputError("The experiment has no backend to run on.")
        if analysis != "default":
            experiment.analysis = analysis or None
        experiment.set_run_options(**run_options)
        return experiment

    def _run_jobs(
        self, circuits: list[QuantumCircuit], sampler: Any = None, **options: Any
    ) -> list:
        """Check the circuits against the device, split them into jobs, and send those.

        This replaces Qiskit's method, whose default sampler would simulate any backend but IBM's
        locally, and label the result with the backend's name.

        Returns:
            The jobs, in the order of the circuits.
        """
        check_circuits(self.backend, circuits)
        sampler = None if uses_backend_run(self) else sampler
        options["shots"] = shots = self._shots()
        batches = [circuits[a:b] for a, b in pairwise([0, *self._job_ends(circuits)])]
        costs = [shots * self._seconds_per_shot(settings_of(batch)) for batch in batches]
        if (limit := submission.sampler_limit(sampler)) is not None and limit < max(costs):
            raise InputError(
                f"The sampler's max_execution_time of {limit:g} s would end a job of "
                f"{max(costs):.0f} s before its results. Raise it, or lower the budget."
            )
        if isinstance(self.backend, IBMBackend):
            self._announce(sum(costs), len(costs))
            sampler = sampler or submission.runtime_sampler(self.backend)
        if sampler is None:
            known = submission.backend_options(self.backend, options)
            return [with_metadata(self.backend.run(batch, **known), batch) for batch in batches]
        return [
            with_chunk_metadata(
                submission.send(sampler, batch, options, submission.time_limit(seconds))
            )
            for batch, seconds in zip(batches, costs, strict=True)
        ]

    def _announce(self, seconds: float, num_jobs: int) -> None:
        """Print what the jobs cost on an IBM device, and warn if the instance has less quota left.

        Args:
            seconds: The device time of all jobs, without their overhead.
            num_jobs: The number of jobs.
        """
        overhead = submission.JOB_OVERHEAD * num_jobs
        print(
            f"{self.experiment_type} on {self.backend.name}: about {seconds:.0f} s of device "
            f"time in {counted(num_jobs, 'job')}, and {overhead:.0f} s of overhead.",
            file=sys.stderr,
        )
        try:
            quota = Quota.of(self.backend.service.usage())
        except Exception:
            # The quota is only advice. If the service is down, the job itself will say so.
            return
        if quota and quota.seconds < seconds + overhead:
            message = f"The instance has only {quota.text} left, so the jobs may not finish."
            warnings.warn(message, OverBudget, stacklevel=6)


class OverBudget(UserWarning):
    """A run takes more device time than its budget, or than the instance's remaining quota."""


def check_budget(budget: object) -> None:
    """Raise `InputError` unless `budget` is a positive, finite number of seconds."""
    if not isinstance(budget, Real) or not 0 < float(budget) < np.inf:
        raise InputError(f"budget must be a positive number of device seconds, got {budget!r}.")


def settings_of(circuits: list[QuantumCircuit]) -> list[Setting]:
    """Read each circuit's setting from its metadata, also if the circuit is part of a batch."""
    return [Setting.from_metadata(submission.our_metadata(c.metadata)) for c in circuits]
