"""What noise will do to a transpiled circuit."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from uncertainties import UFloat

from qiskit_nonmarkov.circuits.analysis.observables import checked_observables
from qiskit_nonmarkov.circuits.analysis.timing import TYPICAL_FEEDFORWARD, Timer, check_width
from qiskit_nonmarkov.circuits.estimate.assumptions import assumptions, unmeasured_qubits
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.estimate.errors import CAUSES, ShotErrors
from qiskit_nonmarkov.circuits.estimate.noisy_target import (
    METADATA_KEY,
    MeasuredDevice,
    foreign_operation,
    target_of,
)
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.garbage import without_garbage_collection
from qiskit_nonmarkov.store.sources import Runs

if TYPE_CHECKING:
    import stim

# The text names so many qubits, and the causes of at least this share of the error.
_WORST_QUBITS = 3
_LEAST_NAMED_SHARE = 0.005
# Above this error, the number of errors in a shot says more.
_NEARLY_ALL = 0.99
# The true number of errors in a shot over the predicted one, at its 10th and 90th percentile. It is
# that of 432 circuits on ibm_hanoi, which were predicted from a calibration of another week.
_USUAL_MISSES = 0.8, 1.85
# The default number of Pauli strings for a bias.
_MAX_STRINGS = 40_000


class CircuitNoise:
    """The predicted error of one circuit, as `circuit_noise` returns it. Print it for a summary.

    Attributes:
        error: The chance that noise changes a shot's outcome. For a circuit with one right outcome,
            it is one minus the success probability.
        error_range: The lowest and the highest error to expect. On hardware, four in five circuits
            have had an error between the two.
        assumptions: A sentence for each thing that had to be assumed.
        unmeasured_qubits: The circuit's qubits whose idle noise was not measured, or only in part.
        doubtful_qubits: Those whose fit is in doubt.
    """

    def __init__(self, circuit: QuantumCircuit, device: MeasuredDevice) -> None:
        self._circuit = circuit.copy()
        self._device = device
        noise = device.noise
        self._channels = channels = self._with_noise(circuit, while_loops=True)[1]
        device.warn_of_doubts("The circuit's error", channels)
        self._errors = ShotErrors(channels)
        self.error = self._errors.error
        low, high = (1 - (1 - self.error) ** factor for factor in _USUAL_MISSES)
        self.error_range = low, high
        self.assumptions = assumptions(channels, device)
        if "while_loop" in circuit.count_ops():
            self.assumptions += ("Each while loop is taken to run once.",)
        self.unmeasured_qubits = unmeasured_qubits(noise, channels.wires)
        self.doubtful_qubits = [qubit for qubit in channels.wires if noise.qubit(qubit).doubts]

    def table(self) -> pd.DataFrame:
        """The error by qubit and cause. All entries add up to `error`.

        The columns are ``gates``, ``preparation``, ``readout_error``, ``relaxation``,
        ``dephasing``, ``detuning``, ``zz``, ``defect`` and ``mid_circuit_readout``. The error of a
        pair counts half for each of its qubits.
        """
        counts = self._errors.counts
        qubits = pd.Index(list(self._channels.wires), name="qubit")
        rows = [[counts.get((qubit, cause), 0.0) for cause in CAUSES] for qubit in qubits]
        scale = self.error / self._errors.count if self._errors.count else 0.0
        return scale * pd.DataFrame(rows, qubits, list(CAUSES), dtype=float)

    def bias(self, observable: Any, *, max_strings: int = _MAX_STRINGS) -> UFloat:
        """The predicted expectation value under noise, minus the ideal one.

        Readout errors are left out, since the Estimator mitigates them. So are the circuit's final
        measurements. It needs the extra ``bias``.

        Args:
            observable: One observable on the physical qubits, as the Estimator takes it.
            max_strings: How many Pauli strings the propagation keeps. The time grows in proportion.

        Returns:
            The bias, with an error that covers what the truncation to `max_strings` leaves open.
            The device's own changes are not in that error; `error_range` tells their size.

        Raises:
            InputError: If the observable is not as wide as the circuit, or the circuit has unbound
                parameters or branches.
        """
        operator, *others = checked_observables(observable)
        if others:
            raise InputError(f"bias takes one observable at a time, got {1 + len(others)}.")
        if operator.num_qubits != self._circuit.num_qubits:
            raise InputError(
                f"The observable is on {operator.num_qubits} qubits, and the circuit has "
                f"{self._circuit.num_qubits}. Use observable.apply_layout(circuit.layout)."
            )
        if not isinstance(max_strings, int) or max_strings < 1:
            raise InputError(f"max_strings must be a positive integer, got {max_strings!r}.")
        with _needing("pauli_prop", "bias()", "pauli-prop"):
            from qiskit_nonmarkov.circuits.export.bias import bias_of
        return bias_of(operator, circuit_to_dag(self._circuit), self._device, max_strings)

    def to_aer(self) -> QuantumCircuit:
        """The circuit with its noise written in, for a stock `AerSimulator` with no noise model.

        It has the same classical bits, and its qubits keep their numbers. If a qubit goes on after
        a measurement, one further qubit carries the misreadings. Give it to the simulator's ``run``
        as it is: the transpiler would merge its gates.

        Raises:
            InputError: If the circuit has classical variables.
        """
        from qiskit_nonmarkov.circuits.export.to_aer import AerExport

        return AerExport(*self._with_noise(self._circuit)).circuit

    def to_stim(self) -> "stim.Circuit":
        """The circuit with its noise as Pauli errors, if it is a Clifford circuit.

        Its qubits keep their numbers. Each measurement has the index of its classical bit as its
        tag, and those that may happen together are in the order of their bits.

        Raises:
            InputError: If Stim is not installed, a gate is no Clifford gate, or a branch does more
                than apply Pauli gates on one bit.
        """
        with _needing("stim", "to_stim()", "stim"):
            from qiskit_nonmarkov.circuits.export.to_stim import StimExport
        return StimExport(*self._with_noise(self._circuit)).circuit

    def __str__(self) -> str:
        exposure = self._channels.exposure
        size = f"{len(exposure.wires)} qubit{'s' * (len(exposure.wires) != 1)}"
        size += f", {exposure.duration * 1e6:.3g} µs"
        low, high = map(_percent, self.error_range)
        lines = [
            f"Noise changes {_percent(self.error)} of the shots of this circuit ({size}). "
            f"On hardware, expect {low} to {high}."
        ]
        if self.error > _NEARLY_ALL:
            lines = [
                f"Noise changes nearly every shot of this circuit ({size}), with about "
                f"{self._errors.count:.0f} errors in each."
            ]
        if self.error:
            lines += [self._causes_in_words(), self._qubits_in_words()]
        return "\n".join([*lines, *self.assumptions])

    __repr__ = __str__

    def _with_noise(
        self, circuit: QuantumCircuit, *, while_loops: bool = False
    ) -> tuple[DAGCircuit, CircuitChannels]:
        """A circuit as the device runs it, and its noise."""
        dag = self._device.as_run(circuit_to_dag(circuit), while_loops=while_loops)
        return dag, self._device.channels(self._device.exposure(dag))

    def _causes_in_words(self) -> str:
        totals = self.table().sum().sort_values(ascending=False)
        totals = totals[totals >= _LEAST_NAMED_SHARE * self.error]
        parts = (f"{CAUSES[cause]} {_percent(total)}" for cause, total in totals.items())
        return f"That is made up of {', '.join(parts)}."

    def _qubits_in_words(self) -> str:
        table = self.table()
        worst = table.sum(axis=1).nlargest(_WORST_QUBITS)
        parts = (
            f"qubit {qubit} ({_percent(total)}, led by {CAUSES[table.loc[qubit].idxmax()]})"
            for qubit, total in worst[worst > 0].items()
        )
        return f"The most comes from {', '.join(parts)}."


@without_garbage_collection()
def circuit_noise(
    circuit: QuantumCircuit,
    backend: BackendV2,
    noise: "Runs | None" = None,
    *,
    twirling: bool = False,
    feedforward_time: float = TYPICAL_FEEDFORWARD,
) -> CircuitNoise:
    """Predict the error of a transpiled circuit of any width, without simulating its noise.

    It counts gates, preparation and readout, each qubit's idle noise under the circuit's pulses,
    ZZ, defects and the readouts of neighbours. Each error is weighed by whether it reaches a
    measured bit, and by the ideal state that it meets. The time grows linearly with the depth.

    Args:
        circuit: One that is transpiled for `backend`. Parameters may be unbound. Each instruction
            is taken to start as early as the circuit's delays and barriers let it.
        backend: The source of the gates' durations and errors, and of all that was not measured.
        noise: An analysed run, a `DeviceNoise`, a path or a list of them. Without it, the backend's
            listed calibration is used.
        twirling: True if it will run with gate twirling. Its gates then run in aligned layers, with
            two pulses on each qubit between them, and all noise becomes Pauli errors.
        feedforward_time: The seconds from the end of a measurement to a branch that depends on it.

    Returns:
        The error, its split by qubit and cause, what was assumed, and exports to Aer and Stim. One
        warning names the circuit's qubits whose fits are in doubt.

    Raises:
        InputError: If the circuit is not transpiled for the backend, or the runs hold no results.

    >>> from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 20e3}, t1=100e-6, seed=1)
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.x(0), circuit.delay(10_000), circuit.measure_all()
    >>> foreseen = circuit_noise(circuit, backend, DeviceSurvey([0, 1]).run(backend))
    >>> foreseen.table().loc[0].idxmax(), round(foreseen.error, 1)
    ('relaxation', 0.1)
    """
    if not isinstance(circuit, QuantumCircuit):
        raise InputError(f"circuit must be one QuantumCircuit, got a {type(circuit).__name__}.")
    timer = Timer(target_of(backend), feedforward_time)
    device = MeasuredDevice(backend, noise, timer, twirls=twirling)
    _check_transpiled(circuit_to_dag(circuit, copy_operations=False), backend)
    prepared = circuit.metadata.get(METADATA_KEY)
    if isinstance(prepared, dict) and prepared.get("twirling", False) != twirling:
        warnings.warn(
            f"The circuit was prepared with twirling={not twirling}, and its noise is predicted "
            f"with twirling={twirling}.",
            stacklevel=3,
        )
    return CircuitNoise(circuit, device)


@contextmanager
def _needing(module: str, method: str, package: str) -> Iterator[None]:
    """Turn the failed import of an extra into advice."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name != module:
            raise
        raise InputError(
            f"{method} needs an extra. Install it with: pip install {package}"
        ) from None


def _check_transpiled(dag: DAGCircuit, backend: BackendV2) -> None:
    check_width(dag, backend.target)
    if found := foreign_operation(dag, backend.target):
        raise InputError(
            f"{backend.name} has no {found[0]!r} on the qubits {list(found[1])}. Transpile the "
            "circuit for it first, or let noise_aware_pass_manager do that."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"
