"""What the experiments share: a sweep over delays, in an order that drift cannot exploit."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from qiskit import QuantumCircuit
from qiskit.providers import BackendV2
from qiskit_experiments.framework import BaseAnalysis, BaseExperiment, Options

from qiskit_nonmarkov.analysis.counts import METADATA_KEY
from qiskit_nonmarkov.data.dataset import MAX_JOINT_QUBITS, UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import EQUATORIAL
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.experiments.circuits import (
    NATIVE_OPERATIONS,
    Grid,
    equal_parts,
    idle_circuits,
)
from qiskit_nonmarkov.experiments.validation import check_on_backend, checked_delays, checked_qubits

Delays = Sequence[float] | np.ndarray | None

LONGEST_DEFAULT_DELAY = 120e-6

# Repeats also feed the fit, so its experiments put them where even short-lived qubits are coherent.
FIT_SENTINEL_QUANTILES = (0.25, 0.45, 0.65)


class Template(NamedTuple):
    """A setting without its delay."""

    prep: tuple[str, ...]
    basis: str
    pulses: tuple[str, ...] = ()


def default_delays(count: int, longest: float = LONGEST_DEFAULT_DELAY) -> np.ndarray:
    """Delays from zero: denser early, for short-lived qubits, and irregular, so nothing aliases."""
    steps = np.arange(count, dtype=float)
    steps[1:-1] += 0.6 * ((steps[1:-1] ** 2 * (1 + 5**0.5) / 2) % 1 - 0.5)
    share = steps / steps[-1]
    return (longest * share * (0.5 + 0.5 * share)).round(9)


class IdleExperiment(BaseExperiment):
    """An experiment that runs a few templates at each delay."""

    _MIN_QUBITS: ClassVar[int] = 1
    _MAX_QUBITS: ClassVar[int | None] = MAX_JOINT_QUBITS
    _MIN_DELAYS: ClassVar[int] = 3
    # The delays that are repeated. Long ones are where drift imitates a revival most easily.
    _SENTINEL_QUANTILES: ClassVar[tuple[float, ...]] = (0.4, 0.8, 1.0)
    _FITS_RELAXATION: ClassVar[bool] = False
    _NUM_DELAYS: ClassVar[int]
    _ANALYSIS: ClassVar[type[BaseAnalysis]]

    def __init__(
        self,
        physical_qubits: Sequence[int],
        delays: Delays = None,
        backend: BackendV2 | None = None,
        **experiment_options: Any,
    ) -> None:
        qubits = checked_qubits(physical_qubits, self._MIN_QUBITS, self._MAX_QUBITS)
        super().__init__(qubits, analysis=self._ANALYSIS(), backend=backend)
        self.set_experiment_options(delays=delays, **experiment_options)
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
        trial._templates(0)
        super().set_experiment_options(**fields)

    def circuits(self) -> list[QuantumCircuit]:
        """The circuits in the order they run, of rz, sx, x, delay and measure alone."""
        return self._build(range(self.num_qubits), self.num_qubits)

    @abstractmethod
    def _templates(self, step: int) -> list[Template]:
        """What runs at the delay with that index. It also validates the options that it reads."""

    def _sentinels(self) -> list[Template]:
        """The templates that are repeated to reveal drift: a coherence in X and in Y."""
        coherent = [template for template in self._templates(0) if template.prep[0] in EQUATORIAL]
        return [next(t for t in coherent if t.basis[0] == axis) for axis in "XY"]

    def _settings(self) -> list[Setting]:
        """The sweep, between two copies of the calibration and the sentinels.

        The circuits of one delay stay together, so a drifting frequency turns them all alike and
        changes no distance. The delays are shuffled, so a drifting rate gives scatter and no bump.
        """
        delays, options = self._delays(), self.experiment_options
        order = np.random.default_rng(len(delays)).permutation(len(delays))
        sweep = [
            Setting(delays[k], *template) for k in order.tolist() for template in self._templates(k)
        ]
        frame = []
        if options.calibrate_readout:
            read = [
                set(axes) != {UNMEASURED} for axes in zip(*(s.basis for s in sweep), strict=True)
            ]
            basis = "".join("Z" if is_read else UNMEASURED for is_read in read)
            excited = tuple("Zm" if is_read else "Zp" for is_read in read)
            frame += [Setting(0.0, ("Zp",) * self.num_qubits, basis), Setting(0.0, excited, basis)]
            if self._FITS_RELAXATION:
                # Where |0⟩ drifts to tells a reset error or heat from a different T1.
                frame.append(frame[0]._replace(delay=delays[-1]))
        if options.monitor_drift:
            chosen = np.unique(np.quantile(delays, self._SENTINEL_QUANTILES, method="higher"))
            frame += [
                Setting(delay, *template) for delay in chosen for template in self._sentinels()
            ]
        return frame + sweep + frame

    def _delays(self) -> np.ndarray:
        given = self.experiment_options.delays
        wanted = default_delays(self._NUM_DELAYS) if given is None else np.array(given)
        grid = Grid.of(self.backend)
        parts = equal_parts([name for template in self._templates(0) for name in template.pulses])
        delays = np.sort(grid.snap(wanted, parts))
        if (distinct := len(np.unique(delays))) < self._MIN_DELAYS:
            raise InputError(
                f"Too few delays: only {distinct} stay distinct on the backend's time grid, and "
                f"{self._MIN_DELAYS} are needed. Delays are in seconds."
            )
        return delays

    def _build(self, layout: Sequence[int], width: int) -> list[QuantumCircuit]:
        return idle_circuits(
            self.experiment_type,
            self._settings(),
            layout,
            width,
            Grid.of(self.backend),
        )

    def _transpiled_circuits(self) -> list[QuantumCircuit]:
        # Native circuits need only be placed, which is far quicker than the transpiler.
        if self.backend is None or self._set_transpile_options:
            return super()._transpiled_circuits()
        target = self.backend.target
        for qubit in self.physical_qubits:
            if not all(target.instruction_supported(name, (qubit,)) for name in NATIVE_OPERATIONS):
                return super()._transpiled_circuits()
        return self._build(self.physical_qubits, self.backend.num_qubits)

    def _set_backend(self, backend: BackendV2) -> None:
        check_on_backend(self.physical_qubits, backend)
        super()._set_backend(backend)

    def _finalize(self) -> None:
        if self.run_options.get("meas_level", 2) != 2:
            raise InputError(f"{self.experiment_type} needs classified counts: set meas_level=2.")
        if hasattr(self.analysis, "context"):
            self.analysis.context(self.physical_qubits)

    def _gate_time(self) -> float | None:
        """The typical duration of a π/2 pulse on these qubits, if the backend lists it."""
        if self.backend is None or "sx" not in self.backend.target:
            return None
        listed = (self.backend.target["sx"].get((qubit,)) for qubit in self.physical_qubits)
        durations = [gate.duration for gate in listed if gate and gate.duration is not None]
        return float(np.median(durations)) if durations else None

    def _metadata(self) -> dict[str, Any]:
        return super()._metadata() | {METADATA_KEY: {"gate_time": self._gate_time()}}


def store_plain_arguments(experiment: BaseExperiment, qubits: list[int]) -> None:
    """Make `config()` hold lists, whatever kind of iterable the constructor was given."""
    for arguments in (experiment.__init_args__, experiment.__init_kwargs__):
        if "physical_qubits" in arguments:
            arguments["physical_qubits"] = qubits
        if "delays" in arguments:
            arguments["delays"] = experiment.experiment_options.delays
