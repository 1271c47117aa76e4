"""What noise will do to a transpiled circuit."""

from typing import TYPE_CHECKING

import pandas as pd
from qiskit import QuantumCircuit
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.garbage import without_garbage_collection
from qiskit_nonmarkov.prediction.circuits.assumptions import assumptions, unmeasured_qubits
from qiskit_nonmarkov.prediction.circuits.channels import CircuitChannels
from qiskit_nonmarkov.prediction.circuits.device import MeasuredDevice, foreign_operation
from qiskit_nonmarkov.prediction.circuits.errors import CAUSES, ShotErrors
from qiskit_nonmarkov.prediction.states import TracedCircuit
from qiskit_nonmarkov.prediction.timing import TYPICAL_FEEDFORWARD, Timer, check_width
from qiskit_nonmarkov.sources import Runs

if TYPE_CHECKING:
    import stim

# The text names so many qubits, and the causes of at least this share of the error.
_WORST_QUBITS = 3
_LEAST_NAMED_SHARE = 0.005
# Above this error, the number of errors in a shot says more.
_NEARLY_ALL = 0.99


class CircuitNoise:
    """The foreseen error of one circuit, as `circuit_noise` returns it. Print it for a summary.

    Attributes:
        error: The chance that noise changes a shot's outcome. For a circuit with one right outcome,
            it is one minus the success probability.
        assumptions: A sentence for each thing that had to be assumed.
        unmeasured_qubits: The circuit's qubits whose idle noise was not measured, or only in part.
        doubtful_qubits: Those whose fit is in doubt.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels, device: MeasuredDevice) -> None:
        noise = device.noise
        self._dag = dag
        self._channels = channels
        self._errors = ShotErrors(channels)
        self.error = self._errors.error
        self.assumptions = assumptions(channels, device)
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

    def to_aer(self) -> QuantumCircuit:
        """The circuit with its noise written in, for a stock `AerSimulator` with no noise model.

        It has the same classical bits, and its qubits keep their numbers. If a qubit goes on after
        a measurement, one further qubit carries the misreadings. Give it to the simulator's ``run``
        as it is: the transpiler would merge its gates.

        Raises:
            InputError: If the circuit has classical variables.
        """
        from qiskit_nonmarkov.prediction.circuits.to_aer import AerExport

        return AerExport(self._dag, self._channels).circuit

    def to_stim(self) -> "stim.Circuit":
        """The circuit with its noise as Pauli errors, if it is a Clifford circuit.

        Its qubits keep their numbers. Each measurement has the index of its classical bit as its
        tag, and those that may happen together are in the order of their bits.

        Raises:
            InputError: If Stim is not installed, a gate is no Clifford gate, or a branch does more
                than apply Pauli gates on one bit.
        """
        try:
            from qiskit_nonmarkov.prediction.circuits.to_stim import StimExport
        except ModuleNotFoundError as error:
            if error.name != "stim":
                raise
            raise InputError("to_stim() needs Stim. Install it with: pip install stim") from None
        return StimExport(self._dag, self._channels).circuit

    def __str__(self) -> str:
        exposure = self._channels.exposure
        size = f"{len(exposure.wires)} qubit{'s' * (len(exposure.wires) != 1)}"
        size += f", {exposure.duration * 1e6:.3g} µs"
        lines = [f"Noise changes {_percent(self.error)} of the shots of this circuit ({size})."]
        if self.error > _NEARLY_ALL:
            lines = [
                f"Noise changes nearly every shot of this circuit ({size}), with about "
                f"{self._errors.count:.0f} errors in each."
            ]
        if self.error:
            lines += [self._causes_in_words(), self._qubits_in_words()]
        return "\n".join([*lines, *self.assumptions])

    __repr__ = __str__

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
    feedforward_time: float = TYPICAL_FEEDFORWARD,
) -> CircuitNoise:
    """Foresee the error of a transpiled circuit of any width, without simulating its noise.

    It counts gates, preparation and readout, each qubit's idle noise under the circuit's pulses,
    ZZ, defects and the readouts of neighbours. Each error is weighed by whether it reaches a
    measured bit, and by the ideal state that it meets. The time grows linearly with the depth.

    Args:
        circuit: One that is transpiled for `backend`. Parameters may be unbound. Each instruction
            is taken to start as early as the circuit's delays and barriers let it.
        backend: The source of the gates' durations and errors, and of all that was not measured.
        noise: An analysed run, a `DeviceNoise`, a path or a list of them. Without it, the backend's
            listed calibration is used.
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
    timer = Timer(backend.target, feedforward_time)
    device = MeasuredDevice(backend, noise, timer)
    dag = circuit_to_dag(circuit)
    _check_transpiled(dag, backend)
    channels = device.channels(TracedCircuit.of(*timer.as_written(dag)))
    device.warn_of_doubts("The circuit's error", channels)
    return CircuitNoise(dag, channels, device)


def _check_transpiled(dag: DAGCircuit, backend: BackendV2) -> None:
    check_width(dag, backend.target)
    if found := foreign_operation(dag, backend.target):
        raise InputError(
            f"{backend.name} has no {found[0]!r} on the qubits {list(found[1])}. Transpile the "
            "circuit for it first, or let noise_aware_pass_manager do that."
        )


def _percent(share: float) -> str:
    return f"{100 * share:.0f}%" if share >= 0.095 else f"{100 * share:.2g}%"
