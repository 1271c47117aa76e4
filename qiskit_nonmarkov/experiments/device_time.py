"""What every experiment of this package does about device time, and about reaching the device."""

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
from qiskit_nonmarkov.acquire.submission import telling_chunks, with_metadata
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
    """An experiment that fills a budget of device time with shots, and sends its own jobs."""

    _listing = Listing()

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(budget=DEFAULT_BUDGET)
        return options

    @abstractmethod
    def _settings(self) -> list[Setting]:
        """What each circuit does, in the order that they run."""

    def device_time(self) -> float:
        """The estimated device seconds of a run: resets, idles, pulses, readout and pauses.

        The queue and each job's overhead of a few seconds are not in it.
        """
        return float(self._shots() * self._seconds_per_shot(self._settings()))

    def set_experiment_options(self, **fields: Any) -> None:
        """Set experiment options."""
        check_budget(fields.get("budget", DEFAULT_BUDGET))
        super().set_experiment_options(**fields)
        self._fill_budget()

    def set_run_options(self, **fields: Any) -> None:
        """Set run options. ``shots`` replaces the number that the budget gives."""
        super().set_run_options(**fields)
        self._fill_budget()

    def _set_backend(self, backend: BackendV2) -> None:
        self._listing = Listing.of(backend)
        super()._set_backend(backend)

    def _fill_budget(self) -> None:
        """Set the shots, unless the user has. They stay out of `config()`, to be planned anew."""
        if self.backend is not None and not has_given_shots(self):
            settings = self._settings()
            seconds = _SPENT_SHARE * self.experiment_options.budget
            seconds = max(seconds - self._further_overhead(len(settings)), seconds / 2)
            shots = seconds / self._seconds_per_shot(settings)
            set_default_run_options(self, shots=int(np.clip(shots, 1, self._listing.max_shots)))

    def _further_overhead(self, num_circuits: int) -> float:
        """What IBM charges for the jobs beyond the first, which a limit on circuits can force."""
        if not isinstance(self.backend, IBMBackend):
            return 0.0
        further_jobs = (num_circuits - 1) // (circuits_per_job(self) or num_circuits)
        return submission.JOB_OVERHEAD * further_jobs

    def _shots(self) -> int:
        return self.run_options.get("shots") or submission.RUNTIME_DEFAULT_SHOTS

    def _rep_delay(self) -> float:
        given = self.run_options.get("rep_delay")
        return self._listing.rep_delay if given is None else given

    def _gate_time(self) -> float | None:
        """The typical duration of a π/2 pulse on these qubits, if the backend lists it."""
        listed = self._listing.pulse_time
        durations = [listed[qubit] for qubit in self.physical_qubits if qubit in listed]
        return float(np.median(durations)) if durations else None

    def _seconds_per_shot(self, settings: list[Setting]) -> float:
        return seconds_per_shot(settings, self._listing, self._rep_delay())

    def _check_run(self) -> None:
        """Raise for what the device would refuse, and warn of what the user may not expect."""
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
        """The numbers of circuits and of jobs, with the limit on circuits times shots."""
        experiment = self.copy()
        experiment.backend = backend or self.backend
        info = BaseExperiment.job_info(experiment)
        return info | {"Total number of jobs": len(experiment._job_ends(experiment.circuits()))}

    def _job_ends(self, circuits: list[QuantumCircuit]) -> list[int]:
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
        """Run the experiment, as any of Qiskit's. Its counts are kept also with no analysis.

        It is planned with the repetition delay that will be sent, which may be the sampler's.

        Args:
            folder: Where to keep each job's id and counts as they arrive, and then the results and
                ``noise.json``. The call then waits for all of that. After any failure, the same
                call goes on from what is there, and pays for no job twice.
            resend: Whether a job that cannot be found, or whose result is empty, may be sent again.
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
        """A copy with what the arguments of `run` say."""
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
        """Qiskit would hand any backend but IBM's to a local simulation, under its name."""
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
            telling_chunks(submission.send(sampler, batch, options, submission.time_limit(seconds)))
            for batch, seconds in zip(batches, costs, strict=True)
        ]

    def _announce(self, seconds: float, num_jobs: int) -> None:
        """Say what these jobs cost on IBM's device, and warn if the instance lacks that time."""
        overhead = submission.JOB_OVERHEAD * num_jobs
        print(
            f"{self.experiment_type} on {self.backend.name}: about {seconds:.0f} s of device "
            f"time in {counted(num_jobs, 'job')}, and {overhead:.0f} s of overhead.",
            file=sys.stderr,
        )
        try:
            quota = Quota.of(self.backend.service.usage())
        except Exception:
            # The run does not depend on it, and the job itself will tell of an outage.
            return
        if quota and quota.seconds < seconds + overhead:
            message = f"The instance has only {quota.text} left, so the jobs may not finish."
            warnings.warn(message, OverBudget, stacklevel=6)


class OverBudget(UserWarning):
    """A run takes more device time than its budget."""


def check_budget(budget: object) -> None:
    """Raise unless `budget` is a time."""
    if not isinstance(budget, Real) or not 0 < float(budget) < np.inf:
        raise InputError(f"budget must be a positive number of device seconds, got {budget!r}.")


def settings_of(circuits: list[QuantumCircuit]) -> list[Setting]:
    """What these circuits do."""
    return [Setting.from_metadata(submission.our_metadata(c.metadata)) for c in circuits]
