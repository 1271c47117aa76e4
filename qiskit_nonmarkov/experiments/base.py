"""The base class of the experiments, which turns sweeps over delays into circuits.

A subclass says in `_sweeps` what to prepare and measure. `IdleExperiment` chooses the delays, adds
circuits that calibrate the readout and reveal drift, and orders all circuits so that drift cannot
imitate memory.
"""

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

# The quantiles of the delays at which an experiment with a model fit repeats circuits to reveal
# drift. The repeats enter the fit too, so they lie where even a short-lived qubit is coherent.
FIT_DRIFT_PROBE_QUANTILES = (0.25, 0.45, 0.65)


class Template(NamedTuple):
    """What one circuit does, apart from the duration of its idle.

    Attributes:
        prep: The preparation of each qubit, such as "Xp" for |+⟩ or "Zm" for |1⟩.
        basis: One letter for each qubit: X, Y, Z, or I if the qubit is not measured.
        pulses: The name of each qubit's pulse sequence during the idle. Empty for a free idle.
    """

    prep: tuple[str, ...]
    basis: str
    pulses: tuple[str, ...] = ()


class Sweep(NamedTuple):
    """A set of circuits: every template at every delay.

    Attributes:
        delays: The durations of the idles in seconds, of shape (delays,).
        templates: The circuits that run at each delay.
    """

    delays: np.ndarray
    templates: list[Template]


class IdleExperiment(BudgetedExperiment):
    """An experiment that runs a few sweeps, at the user's delays or at planned ones.

    A subclass implements `_sweeps` and sets the class attributes.

    Attributes:
        _MIN_QUBITS: The fewest qubits that the experiment takes.
        _MAX_QUBITS: The most qubits, or None for an experiment on a whole chip.
        _MIN_DELAYS: The fewest distinct delays that the analysis can work with.
        _FITS_RELAXATION: Whether the analysis fits the noise model, and with it T1.
        _NUM_DELAYS: The number of delays if there is no backend to plan for.
        _ANALYSIS: The class of the default analysis.
    """

    _MIN_QUBITS: ClassVar[int] = 1
    _MAX_QUBITS: ClassVar[int | None] = MAX_JOINT_QUBITS
    _MIN_DELAYS: ClassVar[int] = 3
    # The quantiles of the main sweep's delays at which circuits are repeated to reveal drift. Drift
    # imitates a revival most easily at long delays.
    _DRIFT_PROBE_QUANTILES: ClassVar[tuple[float, ...]] = (0.4, 0.8, 1.0)
    _FITS_RELAXATION: ClassVar[bool] = False
    _NUM_DELAYS: ClassVar[int]
    _ANALYSIS: ClassVar[type[BaseAnalysis]]

    # Whether this experiment is part of a `NonMarkovianCharacterization`, which owns the budget and
    # lets its experiments share their counts.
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
        """Set experiment options, and plan the shots again.

        The options are tried on a copy first, so that none is changed if one is invalid.

        Args:
            fields: The new values by name. The class's description lists the options.

        Raises:
            InputError: If a value is invalid.
        """
        if fields.get("delays") is not None:
            fields["delays"] = checked_delays(fields["delays"], self._MIN_DELAYS)
        trial = self.copy()
        BaseExperiment.set_experiment_options(trial, **fields)
        trial._sweeps(Plan.of(default_delays(self._NUM_DELAYS)))
        super().set_experiment_options(**fields)

    def circuits(self) -> list[QuantumCircuit]:
        """Return the circuits, in the order in which they run.

        Each prepares a product state, idles, rotates into the basis of the measurement, and
        measures. The only gates are ``rz``, ``sx`` and ``x``; ``run`` uses the backend's own. Qubit
        k of a circuit stands for ``physical_qubits[k]``.

        Returns:
            The circuits. The metadata of each hold its delay in seconds (``xval``), its
            preparations (``prep``) and its bases (``basis``).

        Raises:
            InputError: If too few delays stay distinct on the backend's time grid.
        """
        size = self.num_qubits
        listed = Listed(self.backend, self.physical_qubits)
        return idle_circuits(self.experiment_type, self._settings(), range(size), size, listed)

    @abstractmethod
    def _sweeps(self, plan: Plan) -> list[Sweep]:
        """Return the experiment's sweeps, the main one first, at delays taken from `plan`.

        `set_experiment_options` calls this to check new options, so it must raise `InputError` for
        any invalid option that it reads.
        """

    def _mains(self) -> Sequence[int]:
        """Return the qubits whose noise is measured, as opposed to their spectators."""
        return self.physical_qubits[:1]

    def _neighbourhood(self) -> Neighbourhood:
        """Return the listed T1, T2 and couplings from which the delays are planned."""
        return Neighbourhood.of(self._listing, self.physical_qubits[0], self.physical_qubits[1:])

    def _outlook(self, settings: list[Setting]) -> list[str]:
        """Return a note for each listed effect that the run has too few shots to detect.

        Args:
            settings: All circuits of the run; in a batch, those of the other experiments too.
        """
        return []

    def _drift_probes(self, templates: list[Template]) -> list[Template]:
        """Choose, among the main sweep's templates, those that are repeated to reveal drift.

        By default these read one superposition in X and in Y, which shows a change of the frequency
        at any phase.
        """
        coherent = [template for template in templates if template.prep[0] in EQUATORIAL]
        return [next(t for t in coherent if t.basis[0] == axis) for axis in "XY"]

    def _spectator_basis(self) -> str:
        """Return the spectators' bases in the circuits of a witness, one letter for each.

        The tests of backflow and divisibility need only the main qubit. In a planned batch the
        spectators are read in Z all the same, so that the model fit can use these shots too.
        """
        return ("Z" if self._is_batched and self._is_planned else UNMEASURED) * (
            self.num_qubits - 1
        )

    @property
    def _is_planned(self) -> bool:
        """Whether the planner chooses the delays: there is a backend, and the user gave none."""
        return self.backend is not None and self.experiment_options.delays is None

    def _plan(self) -> Plan:
        """Return the delays of every sweep: planned, given by the user, or else the defaults."""
        if self._is_planned:
            budget = self.experiment_options.budget
            pause = self._rep_delay()
            job_size = circuits_per_job(self) or np.inf
            is_survey = self._MAX_QUBITS is None
            return plan_for(self._neighbourhood(), budget, pause, job_size, is_survey=is_survey)
        given = self.experiment_options.delays
        return Plan.of(default_delays(self._NUM_DELAYS) if given is None else np.sort(given))

    def _settings(self) -> list[Setting]:
        """Return one setting for each circuit, in an order in which drift cannot imitate memory.

        Some devices run one circuit after the other. So the circuits of one delay stay together: a
        drifting frequency then rotates all their states alike, and changes no trace distance. And
        the delays are shuffled: a drifting rate then gives scatter, and no smooth bump that looks
        like a revival. The shuffle is reproducible. The circuits of `_reference_settings` run both
        before and after the sweeps.

        Raises:
            InputError: If too few delays of the main sweep stay distinct on the time grid.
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
        # In a planned batch the counts are shared, so only the fit needs reference circuits.
        has_references = self._FITS_RELAXATION or not (self._is_batched and self._is_planned)
        references = self._reference_settings(sweeps[0], body) if has_references else []
        return references + body + references

    def _reference_settings(self, sweep: Sweep, body: list[Setting]) -> list[Setting]:
        """Return the circuits that run at both ends: readout calibrations and drift probes.

        Args:
            sweep: The main sweep, some of whose circuits are repeated as drift probes.
            body: The settings of all sweeps. Only qubits that these measure are calibrated.
        """
        references = []
        options = self.experiment_options
        if options.calibrate_readout:
            read = [
                set(axes) != {UNMEASURED} for axes in zip(*{s.basis for s in body}, strict=True)
            ]
            basis = "".join("Z" if is_read else UNMEASURED for is_read in read)
            excited = tuple("Zm" if is_read else "Zp" for is_read in read)
            references += [
                Setting(0.0, ("Zp",) * self.num_qubits, basis),
                Setting(0.0, excited, basis),
            ]
            if self._FITS_RELAXATION:
                # An idle of |0⟩ at the longest delay tells heating from a reset error or a
                # different T1.
                references.append(references[0]._replace(delay=max(s.delay for s in body)))
        if options.monitor_drift:
            chosen = np.unique(
                np.quantile(sweep.delays, self._DRIFT_PROBE_QUANTILES, method="higher")
            )
            references += [
                Setting(d, *t) for d in chosen for t in self._drift_probes(sweep.templates)
            ]
        return references

    def _on_grid(self, sweep: Sweep) -> Sweep:
        """Round a sweep's delays so that every interval between pulses is on the time grid."""
        parts = equal_parts([name for template in sweep.templates for name in template.pulses])
        return sweep._replace(delays=Grid.of(self.backend).snap(sweep.delays, parts))

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        """Build the circuits directly on the device's qubits, unless transpile options are set."""
        if self.backend is None or has_transpile_options(self):
            return super()._transpiled_circuits()
        return placed_circuits(
            self.experiment_type, self._settings(), self.physical_qubits, self.backend
        )

    def _set_backend(self, backend: BackendV2) -> None:
        """Check that the backend can idle these qubits, and plan the shots for it."""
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
        """Check the run before anything is sent. A batch does this for its experiments."""
        if not self._is_batched:
            self._analysis_options()
            self._check_run()

    def _analysis_options(self) -> dict[str, Any]:
        """Return the analysis options to store with the run.

        Raises:
            InputError: If one is invalid, so that the user learns of it before paying for a job.
        """
        is_ours = isinstance(self.analysis, IdleAnalysis) and not self._is_batched
        return self.analysis.chosen_options(self.physical_qubits) if is_ours else {}

    def _notes(self, settings: list[Setting]) -> list[str]:
        """Return the notes for the user: broken qubits and edges, and the limits of these shots."""
        notes = self._listing.broken_parts(self.physical_qubits, self._mains())
        mean_shot = self._seconds_per_shot(settings) / len(settings)
        return (
            notes
            + self._outlook(settings)
            + pause_outlook(self._listing, self._rep_delay(), mean_shot)
        )

    def _metadata(self) -> dict[str, Any]:
        """Return the run's metadata, with what the analysis needs to know of the backend.

        A stored run is analysed without its backend. So the listed gate errors and durations (in
        seconds) and the broken neighbours and gates are copied under `METADATA_KEY`.
        """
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
    """Make `config()` hold the qubits and delays as lists, whatever iterables were given."""
    replace_arguments(
        experiment, physical_qubits=qubits, delays=experiment.experiment_options.delays
    )
