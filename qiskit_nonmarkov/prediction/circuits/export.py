"""One walk through a circuit in the order of time, which both exports fill with their own form."""

from abc import ABC, abstractmethod

from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.dagcircuit import DAGCircuit

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.instructions import MEASURE, RESET
from qiskit_nonmarkov.prediction.circuits.channels import CircuitChannels
from qiskit_nonmarkov.prediction.known_noise import by_qubit
from qiskit_nonmarkov.prediction.timing import WAITS, TimedInstruction


class Export(ABC):
    """Each instruction is preceded by the noise that its qubits have met since their last one."""

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels) -> None:
        if dag.num_vars:
            raise InputError("A circuit with classical variables cannot be exported.")
        self._dag = dag
        self._channels = channels
        self._exposure = channels.exposure
        self._couplings = by_qubit(channels.couplings)
        # By qubit, the slot that it is in, and the first whose noise is not yet written.
        self._slot = dict.fromkeys(channels.wires, 0)
        self._unwritten = dict.fromkeys(channels.wires, 0)

    def _walk(self) -> None:
        for qubit in self._slot:
            self._flip(qubit, self._channels.operations.preparation_error(qubit))
        for step in sorted(self._exposure.steps, key=lambda step: step.acts_at):
            qubits = [qubit for qubit in step.qubits if qubit in self._slot]
            if step.kind not in WAITS and step.name != "rz":
                for qubit in qubits:
                    self._catch_up(qubit)
            if step.kind not in ("delay", "barrier"):
                self._write(step)
            for qubit in qubits:
                self._slot[qubit] += 1
        if not self._exposure.is_measured:
            for qubit in self._slot:
                self._catch_up(qubit)

    def _catch_up(self, qubit: int) -> None:
        slot = self._slot[qubit]
        wire = self._exposure.wires[qubit]
        interval = wire.interval_of[slot]
        ends_interval = wire.last_slots[interval] == slot and wire.intervals[interval].phase_matters
        self._idle(
            qubit, slice(self._unwritten[qubit], slot + 1), interval if ends_interval else None
        )
        self._unwritten[qubit] = slot + 1

    def _write(self, step: TimedInstruction) -> None:
        if step.is_readout:
            self._measure(step)
        if step.kind == RESET:
            self._reset(step.qubits[0])
        elif step.name in CONTROL_FLOW_OP_NAMES:
            self._block(step)
        elif step.kind != MEASURE:
            self._gate(step)

    @abstractmethod
    def _flip(self, qubit: int, chance: float) -> None:
        """Write an X that happens by chance."""

    @abstractmethod
    def _idle(self, qubit: int, slots: slice, interval: int | None) -> None:
        """Write the noise of these slots, and that of the phase interval which they end, if any."""

    @abstractmethod
    def _gate(self, step: TimedInstruction) -> None:
        """Write a gate and its error."""

    @abstractmethod
    def _measure(self, step: TimedInstruction) -> None:
        """Write a measurement and its misreadings."""

    @abstractmethod
    def _reset(self, qubit: int) -> None:
        """Write a reset."""

    @abstractmethod
    def _block(self, step: TimedInstruction) -> None:
        """Write control flow."""
