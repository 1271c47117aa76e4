"""The one circuit builder: prepare, idle, rotate and measure, with or without a free `rz`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import ClassVar

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Barrier, Instruction, Measure
from qiskit.circuit.library import RGate, RZGate, SXGate, XGate
from qiskit.providers import BackendV2

from qiskit_nonmarkov.backend.instructions import MEASURE
from qiskit_nonmarkov.backend.listing import Grid, is_iqm
from qiskit_nonmarkov.data.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import bloch_vector
from qiskit_nonmarkov.data.pulse_names import WAIT, parse_pulses, parse_repeat, parse_sequence
from qiskit_nonmarkov.physics.sequences import X_AXIS, Pulses, PulseSequence

_QUARTER = math.pi / 2


class VirtualZGates:
    """Pulses about X between turns of the frame, which take no time."""

    NAMES = ("rz", "sx", "x")
    ROTATIONS: ClassVar = {"X": [RZGate(_QUARTER), SXGate()], "Y": [SXGate()]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """The gates that take |0⟩ to this Bloch vector."""
        if abs(z) == 1:
            return [] if z == 1 else [XGate()]
        azimuth = math.atan2(y, x)
        if z == 0:
            return [SXGate(), RZGate(azimuth + _QUARTER)]
        return [SXGate(), RZGate(math.acos(z) + math.pi), SXGate(), RZGate(azimuth + math.pi)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """A π pulse about the axis at this angle from X."""
        return [XGate()] if axis == X_AXIS else [RZGate(-axis), XGate(), RZGate(axis)]


class PhasedGates:
    """One pulse about any axis in the plane. Here each `rz` would become three pulses."""

    NAMES = ("r",)
    ROTATIONS: ClassVar = {"X": [RGate(_QUARTER, -_QUARTER)], "Y": [RGate(_QUARTER, 0.0)]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """The gates that take |0⟩ to this Bloch vector."""
        return [] if z == 1 else [RGate(math.acos(z), math.atan2(y, x) + _QUARTER)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """A π pulse about the axis at this angle from X."""
        return [RGate(math.pi, axis)]


Gates = type[VirtualZGates] | type[PhasedGates]


@dataclass(frozen=True)
class Listed:
    """A backend's instructions on a setting's qubits, by their position in it."""

    backend: BackendV2 | None = None
    qubits: Sequence[int] = ()

    def instruction(self, name: str) -> Instruction:
        """A measurement."""
        if self.backend is None:
            return Measure() if name == MEASURE else Instruction(name, 1, 1, [])
        return self.backend.target.operation_from_name(name)

    def duration(self, name: str, position: int) -> float:
        """In seconds, and 0 if it is not listed."""
        entries = self.backend.target.get(name, {}) if self.backend else {}
        return getattr(entries and entries.get((self.qubits[position],)), "duration", None) or 0.0


def _supports(backend: BackendV2, names: Sequence[str], qubits: Sequence[int]) -> bool:
    supported = backend.target.instruction_supported
    return all(supported(name, (qubit,)) for qubit in qubits for name in names)


def placed_circuits(
    name: str, settings: Sequence[Setting], qubits: Sequence[int], backend: BackendV2
) -> list[QuantumCircuit]:
    """The circuits in the backend's own gates. A narrower setting is on the first of `qubits`."""
    gates = VirtualZGates if _supports(backend, ["rz"], qubits) else PhasedGates
    listed = Listed(backend, qubits)
    circuits = idle_circuits(name, settings, qubits, backend.num_qubits, listed, gates)
    # Native circuits need only be placed, which is far quicker than the transpiler.
    if _supports(backend, [*gates.NAMES, "delay", "measure"], qubits):
        return circuits
    layout = list(range(backend.num_qubits))
    return transpile(
        circuits, backend, initial_layout=layout, optimization_level=0, num_processes=1
    )


def idle_circuits(
    name: str,
    settings: Sequence[Setting],
    layout: Sequence[int],
    width: int,
    listed: Listed,
    gates: Gates = VirtualZGates,
) -> list[QuantumCircuit]:
    """One circuit of `width` qubits per setting, whose k-th qubit sits on wire ``layout[k]``.

    Every qubit gets its own delay between barriers. Without them, a scheduler that places gates as
    late as possible would prepare the spectators after the idle.
    """
    register = QuantumRegister(width, "q")
    grid = Grid.of(listed.backend)
    circuits = []
    for number, setting in enumerate(settings):
        delay, prep, basis, pulses = setting[:4]
        qubits = [register[wire] for wire in layout[: len(prep)]]
        measured = [qubit for qubit, axis in zip(qubits, basis, strict=True) if axis != UNMEASURED]
        if any(map(parse_repeat, pulses)):
            idle = _readout_layers(delay, pulses, grid, listed, gates)
        else:
            idle = _idle_layers(delay, len(qubits), grid, parse_pulses(pulses), gates)
        # A readout during the idle goes to the qubit's own bit, which its last one overwrites.
        # IQM writes a bit only once, so there each has a further bit, which the analysis drops.
        readouts = sum(step.num_clbits for layer in idle for steps in layer for step in steps)
        num_spare = readouts if listed.backend and is_iqm(listed.backend.target) else 0
        clbits = ClassicalRegister(len(measured) + num_spare, "c")
        bit_of = dict(zip(measured, clbits, strict=False))
        spare = iter(clbits[len(measured) :] if num_spare else ())
        circuit = QuantumCircuit(register, clbits, name=f"{name}_{number}")
        circuit.metadata = setting.as_metadata()
        layers = [
            [gates.preparation(*bloch_vector(label)) for label in prep],
            *idle,
            [gates.ROTATIONS.get(axis, []) for axis in basis],
        ]
        for layer in filter(any, layers):
            for qubit, operations in zip(qubits, layer, strict=True):
                for operation in operations:
                    bits = [next(spare, bit_of[qubit])] if operation.num_clbits else []
                    circuit.append(operation, [qubit], bits, copy=False)
            circuit.append(Barrier(len(qubits)), qubits, copy=False)
        for qubit, clbit in bit_of.items():
            circuit.append(Measure(), [qubit], [clbit], copy=False)
        circuits.append(circuit)
    return circuits


def equal_parts(pulses: Sequence[str]) -> int:
    """Into how many equal parts an idle must split, for all these pulses to fall between two."""
    times = (time for sequence in parse_pulses(set(pulses)) for time in sequence.times)
    return math.lcm(*(Fraction(time).limit_denominator(10_000).denominator for time in times))


def _idle_layers(
    delay: float, num_qubits: int, grid: Grid, pulses: Pulses, gates: Gates
) -> list[list[list[Instruction]]]:
    layers: list[list[list[Instruction]]] = []
    now = 0.0
    for time in sorted({1.0}.union(*(sequence.times for sequence in pulses))):
        layers.append([[grid.delay(delay * (time - now))]] * num_qubits)
        layers.append([_pulse_at(time, sequence, gates) for sequence in pulses])
        now = time
    return layers


def _readout_layers(
    delay: float, names: Sequence[str], grid: Grid, listed: Listed, gates: Gates
) -> list[list[list[Instruction]]]:
    """One layer for each readout. No barrier can cut a readout, so each qubit times its own."""
    count = max(repeat.times for repeat in map(parse_repeat, names) if repeat)
    length = delay / count
    layer = []
    for position, name in enumerate(names):
        repeat = parse_repeat(name)
        sequence = parse_sequence(name)
        steps = [
            (time * count, gates.pulse(X_AXIS)) for time in sequence.times[: len(sequence) // count]
        ]
        if repeat and repeat.name != WAIT:
            steps = [(0.0, [listed.instruction(repeat.name)])]
        busy = sum(listed.duration(op.name, position) for _, step in steps for op in step)
        shares = np.array([0.0, *(share for share, _ in steps), 1.0])
        gaps = np.diff(grid.snap(shares * max(length - busy, 0.0)))
        operations: list[Instruction] = []
        for gap, (_, step) in zip(gaps.tolist(), [*steps, (1.0, [])], strict=True):
            operations += [grid.delay(gap)] * (gap > 0) + step
        layer.append(operations)
    return [layer] * count


def _pulse_at(time: float, sequence: PulseSequence, gates: Gates) -> list[Instruction]:
    if time not in sequence.times:
        return []
    return gates.pulse(sequence.axes[sequence.times.index(time)])
