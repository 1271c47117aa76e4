"""A circuit with its noise as Pauli rotations and channels, for Pauli propagation.

Each rotation costs the propagation a pass over all of its strings, and each layer of channels costs
more. So rotations about Z are added up until a gate needs them. And all the noise that a qubit
meets between two of its two-qubit gates becomes one channel, by being moved through the
gates in between.
"""

import math
from collections import defaultdict
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.dagcircuit import DAGCircuit

from qiskit_nonmarkov.circuits.analysis.exposure import X, Y, Z
from qiskit_nonmarkov.circuits.analysis.timed_instruction import PHASE_CORRECTION, TimedInstruction
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels
from qiskit_nonmarkov.circuits.export.walk import CoherentExport
from qiskit_nonmarkov.common.errors import InputError

_AXES = {"rx": X, "rz": Z, "rzz": Z}


class Rotation(NamedTuple):
    """The gate exp(−i·angle·P/2), where P has the Pauli `axis` (`X` or `Z`) on each qubit."""

    qubits: tuple[int, ...]
    axis: int
    angle: float


class Channel(NamedTuple):
    """A channel Λ on n qubits.

    Attributes:
        qubits: The qubits that it acts on.
        transfer: The Pauli transfer matrix T[P, Q] = Tr(P·Λ(Q))/2ⁿ, of shape (4ⁿ, 4ⁿ), with each
            qubit's Paulis in the order I, X, Z, Y.
    """

    qubits: tuple[int, ...]
    transfer: np.ndarray


Step = Rotation | Channel


class PauliExport(CoherentExport):
    """The export for Pauli propagation, which is done on construction.

    Args:
        dag: The circuit as it runs.
        channels: Its noise.
        is_noisy: False gives the ideal circuit, without noise and without phase corrections.

    Attributes:
        steps: The rotations and channels, in the order of time.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels, *, is_noisy: bool) -> None:
        super().__init__(dag, channels)
        self.steps: list[Step] = []
        self._is_noisy = is_noisy
        # By qubit, the channel that is still to be written. It acts before the waiting angles.
        self._noise: dict[int, np.ndarray] = {}
        # By qubit or pair, the angle about Z or Z⊗Z that is still to be written.
        self._angles: dict[tuple[int, ...], float] = defaultdict(float)
        self._walk()
        for qubit in channels.wires:
            self._write_angles(qubit)
            self._write_noise(qubit)

    def _idle(self, qubit: int, slots: slice, interval: int | None) -> None:
        if self._is_noisy:
            super()._idle(qubit, slots, interval)

    def _turn(self, qubits: tuple[int, ...], angle: float) -> None:
        self._angles[tuple(sorted(qubits))] += angle

    def _decay(self, qubit: int, chance: float) -> None:
        transfer = np.diag([1, math.sqrt(1 - chance), 1 - chance, math.sqrt(1 - chance)])
        transfer[Z, 0] = chance
        self._add_noise(qubit, transfer)

    def _pauli_error(self, pauli: str, qubits: tuple[int, ...], chance: float) -> None:
        signs = np.array([1, *(1 if other == pauli else -1 for other in "XZY")])
        signs = np.kron(signs, signs) if len(qubits) > 1 else signs
        self._shrink(qubits, 1 - chance + chance * signs)

    def _depolarize(self, qubits: tuple[int, ...], chance: float) -> None:
        self._shrink(qubits, np.append(1, np.full(4 ** len(qubits) - 1, 1 - chance)))

    def _shrink(self, qubits: tuple[int, ...], factors: np.ndarray) -> None:
        """Add a Pauli channel with `factors` on the diagonal of its transfer matrix, if noisy."""
        if self._is_noisy and len(qubits) == 1:
            self._add_noise(qubits[0], np.diag(factors))
        elif self._is_noisy:
            self.steps.append(Channel(qubits, np.diag(factors)))

    def _gate(self, step: TimedInstruction) -> None:
        if not step.qubits or (step.kind == PHASE_CORRECTION and not self._is_noisy):
            return
        is_joint = len(step.qubits) > 1
        for qubit in step.qubits if is_joint else ():
            self._write_noise(qubit)
        # Depolarizing commutes with the gate, and before it shares a layer with the other noise.
        if chance := self._gate_depolarizing(step):
            self._depolarize(step.qubits, chance)
        for places, axis, angle in _rotations(step):
            qubits = tuple(sorted(step.qubits[place] for place in places))
            if axis == X:
                self._write_angles(qubits[0])
                self._rotate(Rotation(qubits, X, angle))
            elif len(qubits) > 1:
                self._rotate(Rotation(qubits, Z, angle + self._angles.pop(qubits, 0.0)))
            else:
                self._turn(qubits, angle)

    def _measure(self, step: TimedInstruction) -> None:
        """Write a mid-circuit measurement as complete dephasing, since its outcome is not used."""
        self._add_noise(step.qubits[0], np.diag([1.0, 0, 1, 0]))
        self._write_noise(step.qubits[0])

    def _reset(self, qubit: int) -> None:
        self._write_angles(qubit)
        self._decay(qubit, 1.0)
        self._write_noise(qubit)

    def _block(self, step: TimedInstruction) -> None:
        raise InputError(
            f"bias cannot follow the {step.name!r} on the qubits {list(step.qubits)}. Run the "
            "circuit of to_aer() in its place."
        )

    def _add_noise(self, qubit: int, transfer: np.ndarray) -> None:
        """Merge a 4×4 transfer matrix into the qubit's pending channel.

        Relaxation and dephasing commute with `rz`, so the new noise can go before the pending
        angles.
        """
        self._noise[qubit] = transfer @ self._noise.get(qubit, np.eye(4))

    def _write_noise(self, qubit: int) -> None:
        """Write a qubit's pending channel, if it has one, together with its pending Z rotation."""
        if qubit in self._noise:
            if angle := self._angles.pop((qubit,), 0.0):
                self._rotate(Rotation((qubit,), Z, angle))
            self.steps.append(Channel((qubit,), self._noise.pop(qubit)))

    def _write_angles(self, qubit: int) -> None:
        """Write a qubit's pending Z and Z⊗Z rotations, ahead of a step that does not commute."""
        pairs = (tuple(sorted((qubit, other))) for other in self._couplings[qubit])
        for qubits in ((qubit,), *pairs):
            if angle := self._angles.pop(qubits, 0.0):
                self._rotate(Rotation(qubits, Z, angle))

    def _rotate(self, rotation: Rotation) -> None:
        """Write a rotation R, and move the qubit's pending channel N past it, as R·N·Rᵀ.

        N is moved past a Z⊗Z rotation unchanged, which is an approximation.
        """
        self.steps.append(rotation)
        qubit, *others = rotation.qubits
        if not others and qubit in self._noise:
            plane = (Y, Z) if rotation.axis == X else (X, Y)
            cos, sin = math.cos(rotation.angle), math.sin(rotation.angle)
            turn = np.eye(4)
            turn[np.ix_(plane, plane)] = [[cos, -sin], [sin, cos]]
            self._noise[qubit] = turn @ self._noise[qubit] @ turn.T


def _rotations(step: TimedInstruction) -> list[Rotation]:
    """Decompose a gate into rotations about X, Z and Z⊗Z, on indices among the gate's qubits."""
    node = step.node
    if node.is_parameterized():
        raise InputError(
            "bias needs a value for every parameter. Assign them to the circuit first."
        )
    if not node.is_standard_gate():
        raise InputError(f"bias takes only Qiskit's standard gates, and {step.name!r} is none.")
    angles = tuple(map(float, node.params))
    if step.name in _AXES:
        return [Rotation(tuple(range(len(step.qubits))), _AXES[step.name], *angles)]
    return _decomposed(step.name, angles)


@lru_cache(1024)
def _decomposed(name: str, angles: tuple[float, ...]) -> list[Rotation]:
    gate = get_standard_gate_name_mapping()[name].base_class(*angles)
    circuit = QuantumCircuit(gate.num_qubits)
    circuit.append(gate, circuit.qubits)
    circuit = transpile(circuit, basis_gates=list(_AXES), optimization_level=1)
    return [
        Rotation(
            tuple(circuit.find_bit(q).index for q in step.qubits), _AXES[step.name], *step.params
        )
        for step in circuit.data
    ]
