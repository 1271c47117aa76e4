"""What the experiments share: sweeps over delays, in an order that drift cannot exploit."""

from abc import abstractmethod
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, Options

from qiskit_nonmarkov.backend.listing import Grid
from qiskit_nonmarkov.backend.validation import check_on_backend, checked_delays, checked_qubits
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import named
from qiskit_nonmarkov.data.dataset import MAX_JOINT_QUBITS, UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL
from qiskit_nonmarkov.experiments.circuits import (
    Listed,
    equal_parts,
    idle_circuits,
    placed_circuits,
)
from qiskit_nonmarkov.experiments.device_time import BudgetedExperiment
from qiskit_nonmarkov.experiments.planner import (
    Neighbourhood,
    Plan,
    default_delays,
    pause_outlook,
    plan_for,
)
from qiskit_nonmarkov.framework.analyses import IdleAnalysis
from qiskit_nonmarkov.runs.private import (
    circuits_per_job,
    has_transpile_options,
    replace_arguments,
)
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY

Delays = Sequence[float] | np.ndarray | None

# Repeats also feed the fit, so its experiments put them where even short-lived qubits are coherent.
FIT_SENTINEL_QUANTILES = (0.25, 0.45, 0.65)


class Template(NamedTuple):
    """A setting without its delay."""

    prep: tuple[str, ...]
    basis: str
    pulses: tuple[str, ...] = ()


class Sweep(NamedTuple):
    """Templates that each run at these delays."""

    delays: np.ndarray
    templates: list[Template]


class IdleExperiment(BudgetedExperiment):
    """An experiment that runs a few sweeps, at the user's delays or at planned ones."""

    _MIN_QUBITS: ClassVar[int] = 1
    _MAX_QUBITS: ClassVar[int | None] = MAX_JOINT_QUBITS
    _MIN_DELAYS: ClassVar[int] = 3
    # The delays that are repeated. Long ones are where drift imitates a revival most easily.
    _SENTINEL_QUANTILES: ClassVar[tuple[float, ...]] = (0.4, 0.8, 1.0)
    _FITS_RELAXATION: ClassVar[bool] = False
    _NUM_DELAYS: ClassVar[int]
    _ANALYSIS: ClassVar[type[BaseAnalysis]]

    # Whether it is part of a characterization, which pools its counts and owns the budget.
    _is_batched = False

    def __init__(
        self,
        physical_qubits: Sequence[int],
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        qubits = checked_qubits(physical_qubits, self._MIN_QUBITS, self._MAX_QUBITS)
        super().__init__(qubits, analysis=self._ANALYSIS())
        self.set_experiment_options(delays=delays, **experiment_options)
        if backend is not None:
            self._set_backend(backend)
        store_plain_arguments(self, qubits)

    @classmethod
    def _default_experiment_options(cls) -> Options:
        options = super()._default_experiment_options()
        options.update_options(delays=None, calibrate_readout=True, monitor_drift=True)
        return options

    def set_experiment_options(self, **fields: Any) -> None:
        """Set experiment options. If one is invalid, none is changed."""
        if fields.get("delays") is not None:
            fields["delays"] = checked_delays(fields["delays"], self._MIN_DELAYS)
        trial = self.copy()
        BaseExperiment.set_experiment_options(trial, **fields)
        trial._sweeps(Plan.of(default_delays(self._NUM_DELAYS)))
        super().set_experiment_options(**fields)

    def circuits(self) -> list[QuantumCircuit]:
        """The circuits in the order they run, of rz, sx, x, delay and measure alone."""
        size = self.num_qubits
        listed = Listed(self.backend, self.physical_qubits)
        return idle_circuits(self.experiment_type, self._settings(), range(size), size, listed)

    @abstractmethod
    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """What runs at which delays, the main sweep first. It validates the options it reads."""

    def _mains(self) -> Sequence[int]:
        """The qubits whose noise is measured."""
        return self.physical_qubits[:1]

    def _neighbourhood(self) -> Neighbourhood:
        """What the plan is made for."""
        return Neighbourhood.of(self._listing, self.physical_qubits[0], self.physical_qubits[1:])

    def _outlook(self, settings: list[Setting]) -> list[str]:
        """What the shots of these circuits, which include any pooled ones, will not show."""
        return []

    def _sentinels(self, templates: list[Template]) -> list[Template]:
        """The templates that are repeated to reveal drift: a coherence in X and in Y."""
        coherent = [template for template in templates if template.prep[0] in EQUATORIAL]
        return [next(t for t in coherent if t.basis[0] == axis) for axis in "XY"]

    def _spectator_basis(self) -> str:
        """A witness needs no reading of the spectators, but with one its shots also serve a fit."""
        return ("Z" if self._is_batched and self._is_planned else UNMEASURED) * (
            self.num_qubits - 1
        )

    @property
    def _is_planned(self) -> bool:
        return self.backend is not None and self.experiment_options.delays is None

    def _plan(self) -> Plan:
        if self._is_planned:
            budget = self.experiment_options.budget
            pause = self._rep_delay()
            job_size = circuits_per_job(self) or np.inf
            is_survey = self._MAX_QUBITS is None
            return plan_for(self._neighbourhood(), budget, pause, job_size, is_survey=is_survey)
        given = self.experiment_options.delays
        return Plan.of(default_delays(self._NUM_DELAYS) if given is None else np.sort(given))

    def _settings(self) -> list[Setting]:
        """The sweeps, between two copies of the calibration and the sentinels.

        The circuits of one delay stay together, so a drifting frequency turns them all alike and
        changes no distance. The delays are shuffled, so a drifting rate gives scatter and no bump.
        """
        sweeps = [self._on_grid(sweep) for sweep in self._sweeps(self._plan())]
        if (distinct := len(np.unique(sweeps[0].delays))) < self._MIN_DELAYS:
            raise InputError(
                f"Too few delays: only {distinct} stay distinct on the backend's time grid, and "
                f"{self._MIN_DELAYS} are needed. Delays are in seconds."
            )
        by_delay = defaultdict[float, list[Setting]](list)
        for delays, templates in sweeps:
            for delay in delays.tolist():
                by_delay[delay] += [Setting(delay, *template) for template in templates]
        groups = [by_delay[delay] for delay in sorted(by_delay)]
        order = np.random.default_rng(len(groups)).permutation(len(groups))
        body = [setting for k in order for setting in groups[k]]
        # In a planned batch, the fit's calibration and sentinels serve the witnesses too.
        is_framed = self._FITS_RELAXATION or not (self._is_batched and self._is_planned)
        frame = self._frame(sweeps[0], body) if is_framed else []
        return frame + body + frame

    def _frame(self, sweep: Sweep, body: list[Setting]) -> list[Setting]:
        frame = []
        options = self.experiment_options
        if options.calibrate_readout:
            read = [
                set(axes) != {UNMEASURED} for axes in zip(*{s.basis for s in body}, strict=True)
            ]
            basis = "".join("Z" if is_read else UNMEASURED for is_read in read)
            excited = tuple("Zm" if is_read else "Zp" for is_read in read)
            frame += [Setting(0.0, ("Zp",) * self.num_qubits, basis), Setting(0.0, excited, basis)]
            if self._FITS_RELAXATION:
                # Where |0⟩ drifts to tells a reset error or heat from a different T1.
                frame.append(frame[0]._replace(delay=max(s.delay for s in body)))
        if options.monitor_drift:
            chosen = np.unique(np.quantile(sweep.delays, self._SENTINEL_QUANTILES, method="higher"))
            frame += [Setting(d, *t) for d in chosen for t in self._sentinels(sweep.templates)]
        return frame

    def _on_grid(self, sweep: Sweep) -> Sweep:
        parts = equal_parts([name for template in sweep.templates for name in template.pulses])
        return sweep._replace(delays=Grid.of(self.backend).snap(sweep.delays, parts))

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        if self.backend is None or has_transpile_options(self):
            return super()._transpiled_circuits()
        return placed_circuits(
            self.experiment_type, self._settings(), self.physical_qubits, self.backend
        )

    def _set_backend(self, backend: BackendV2) -> None:
        check_on_backend(self.physical_qubits, backend)
        super()._set_backend(backend)
        if faulty := sorted(self._listing.unusable.intersection(self.physical_qubits)):
            raise InputError(
                f"{backend.name} marks {named('qubit', faulty)} as faulty. Leave them out."
            )
        if not backend.target.instruction_supported("delay", self.physical_qubits[:1]):
            raise InputError(f"{backend.name} has no delay instruction, so no qubit can idle.")
        self._fill_budget()

    def _finalize(self) -> None:
        if not self._is_batched:
            self._analysis_options()
            self._check_run()

    def _analysis_options(self) -> dict[str, Any]:
        """The options to keep with the run. A bad one raises before any job is sent."""
        is_ours = isinstance(self.analysis, IdleAnalysis) and not self._is_batched
        return self.analysis.chosen_options(self.physical_qubits) if is_ours else {}

    def _notes(self, settings: list[Setting]) -> list[str]:
        """The broken parts of the chip, and what the shots of these circuits cannot buy."""
        notes = self._listing.broken_parts(self.physical_qubits, self._mains())
        mean_shot = self._seconds_per_shot(settings) / len(settings)
        return (
            notes
            + self._outlook(settings)
            + pause_outlook(self._listing, self._rep_delay(), mean_shot)
        )

    def _metadata(self) -> dict[str, Any]:
        ours: dict[str, Any] = {"gate_time": self._gate_time(), "options": self._analysis_options()}
        if self.backend is not None:
            listing = self._listing
            settings = self._settings()
            ours |= {
                "num_circuits": len(settings),
                "rep_delay": self._rep_delay(),
                "instance": getattr(self.backend, "_instance", None),
                "pulse_errors": [listing.pulse_error.get(q, 0.0) for q in self.physical_qubits],
                "gate_durations": [
                    [name, list(qubits), duration]
                    for (name, qubits), duration in listing.gate_time.items()
                    if set(qubits) <= set(self.physical_qubits) and (name == "sx" or qubits[1:])
                ],
                "broken_neighbours": [
                    [main, other]
                    for other in sorted(listing.unusable | listing.dead)
                    for main in listing.neighbours(other)
                    if main in self._mains()
                ],
                "dead_gates": [
                    list(edge)
                    for edge in sorted(listing.disabled)
                    if set(edge) <= set(self.physical_qubits)
                ],
                "notes": [] if self._is_batched else self._notes(settings),
            }
        return super()._metadata() | {METADATA_KEY: ours}


def store_plain_arguments(experiment: BaseExperiment, qubits: list[int]) -> None:
    """Make `config()` hold lists, whatever kind of iterable the constructor was given."""
    replace_arguments(
        experiment, physical_qubits=qubits, delays=experiment.experiment_options.delays
    )
