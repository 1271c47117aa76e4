"""A circuit with its noise as gates and `QuantumError` instructions, which stock Aer runs."""

import math
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

import numpy as np
from qiskit import QuantumCircuit, QuantumRegister
from qiskit.circuit import Gate, Instruction, Qubit
from qiskit.converters import dag_to_circuit
from qiskit.dagcircuit import DAGCircuit
from qiskit_aer.noise import depolarizing_error, kraus_error, pauli_error

from qiskit_nonmarkov.backend.instructions import MEASURE, RESET, kind_of
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.export.walk import CoherentExport

# Probabilities are rounded to so many digits, so that equal idles share one cached instruction.
_DIGITS = 9


class AerExport(CoherentExport):
    """The export to Aer, which is done on construction.

    Attributes:
        circuit: The circuit with its noise, and without delays or barriers.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels) -> None:
        super().__init__(dag, channels)
        self.circuit = dag_to_circuit(dag.copy_empty_like(vars_mode="drop"))
        self._scratch: Qubit | None = None
        self._walk()

    def _turn(self, qubits: tuple[int, ...], angle: float) -> None:
        (self.circuit.rz if len(qubits) == 1 else self.circuit.rzz)(angle, *qubits)

    def _decay(self, qubit: int, chance: float) -> None:
        if chance := round(chance, _DIGITS):
            self.circuit.append(_transitions(0.0, chance), [qubit])

    def _pauli_error(self, pauli: str, qubits: tuple[int, ...], chance: float) -> None:
        if chance := round(chance, _DIGITS):
            self.circuit.append(_pauli_error(pauli * len(qubits), chance), qubits)

    def _depolarize(self, qubits: tuple[int, ...], chance: float) -> None:
        if chance := round(chance, _DIGITS):
            self.circuit.append(_depolarizing(chance, len(qubits)), qubits)

    def _gate(self, step: TimedInstruction) -> None:
        self.circuit.append(step.node.op, step.node.qargs)
        self._depolarize(step.qubits, self._gate_depolarizing(step))

    def _add_gate(
        self,
        circuit: QuantumCircuit,
        gate: Instruction,
        wires: Sequence[Qubit],
        qubits: tuple[int, ...],
    ) -> None:
        """Append a gate on a block's `wires`, with its error on the device's `qubits`."""
        circuit.append(gate, wires)
        if qubits and (chance := self._channels.operations.depolarizing(gate.name, qubits)):
            circuit.append(_depolarizing(chance, len(qubits)), wires)

    def _measure(self, step: TimedInstruction) -> None:
        """Write a measurement, preceded by a random flip that stands for its readout error.

        Aer fails on a `ReadoutError` within a circuit. A misreading must not flip a qubit that is
        used again, so such a qubit is copied to a scratch qubit, which is flipped and measured.
        """
        (qubit,) = step.node.qargs
        misreading = self._channels.misreading(step.name, step.qubits[0], step.start)
        later = islice(
            self._exposure.ideal.steps[step.qubits[0]], self._slot[step.qubits[0]] + 1, None
        )
        following = next((other.kind for other in later if other.kind not in WAITS), None)
        is_copied = any(misreading) and step.kind == MEASURE and following not in (None, RESET)
        read = self._scratch_qubit() if is_copied else qubit
        if is_copied:
            self.circuit.cx(qubit, read)
        if any(misreading):
            self.circuit.append(_transitions(*misreading), [read])
        self.circuit.measure(read, step.node.cargs[0])
        if is_copied:
            self.circuit.reset(read)

    def _reset(self, qubit: int) -> None:
        self.circuit.reset(qubit)

    def _block(self, step: TimedInstruction) -> None:
        blocks = [self._with_gate_errors(block, step.qubits) for block in step.node.op.blocks]
        if step.name == "box":
            self.circuit.compose(blocks[0], step.node.qargs, step.node.cargs, inplace=True)
        else:
            self.circuit.append(
                step.node.op.replace_blocks(blocks), step.node.qargs, step.node.cargs
            )

    def _with_gate_errors(self, block: QuantumCircuit, places: Sequence[int]) -> QuantumCircuit:
        """Return a block of control flow with the errors of its gates, and no other noise.

        `places` has the device's qubit for each qubit of the block.
        """
        noisy = block.copy_empty_like(vars_mode="drop")
        for inner in block.data:
            qubits = tuple(places[block.find_bit(wire).index] for wire in inner.qubits)
            if inner.is_control_flow():
                blocks = [self._with_gate_errors(b, qubits) for b in inner.operation.blocks]
                noisy.append(inner.replace(operation=inner.operation.replace_blocks(blocks)))
            elif isinstance(inner.operation, Gate):
                self._add_gate(noisy, inner.operation, inner.qubits, qubits)
            elif inner.name.startswith(MEASURE):
                noisy.measure(inner.qubits, inner.clbits)
            elif inner.name in ("break_loop", "continue_loop"):
                noisy.append(inner)
            if kind_of(inner.name) == RESET:
                noisy.reset(inner.qubits)
        return noisy

    def _scratch_qubit(self) -> Qubit:
        if self._scratch is None:
            register = QuantumRegister(1, "copy_to_read")
            self.circuit.add_register(register)
            self._scratch = register[0]
        return self._scratch


@lru_cache(4096)
def _transitions(up: float, down: float) -> Instruction:
    """Return the channel in which |0⟩ jumps to |1⟩ with the probability `up`, and back `down`."""
    stays = np.diag(np.sqrt([1 - up, 1 - down]))
    jumps = [np.diag([math.sqrt(up)], -1), np.diag([math.sqrt(down)], 1)]
    return kraus_error([stays, *filter(np.any, jumps)]).to_instruction()


@lru_cache(4096)
def _pauli_error(pauli: str, chance: float) -> Instruction:
    return pauli_error([(pauli, chance), ("I" * len(pauli), 1 - chance)]).to_instruction()


@lru_cache(4096)
def _depolarizing(chance: float, num_qubits: int) -> Instruction:
    return depolarizing_error(chance, num_qubits).to_instruction()
