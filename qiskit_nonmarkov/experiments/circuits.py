"""Build the circuit of a `Setting`: prepare, idle, rotate into the basis, and measure.

All experiments share this builder. It writes the backend's native gates directly, from one of two
gate sets: `VirtualZGates` where `rz` is free, as on IBM's devices, and `PhasedGates` where it is
not, as on IQM's. A circuit is assembled from *layers*, with a barrier after each. A layer holds one
list of instructions for each qubit.
"""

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
    """The gate set of pulses about X and virtual Z rotations, which take no time.

    Attributes:
        NAMES: The gates that the backend must have.
        ROTATIONS: By basis, the gates after which a measurement of Z reads X or Y.
    """

    NAMES = ("rz", "sx", "x")
    ROTATIONS: ClassVar = {"X": [RZGate(_QUARTER), SXGate()], "Y": [SXGate()]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """Return the gates that take |0⟩ to the unit Bloch vector (x, y, z)."""
        if abs(z) == 1:
            return [] if z == 1 else [XGate()]
        azimuth = math.atan2(y, x)
        if z == 0:
            return [SXGate(), RZGate(azimuth + _QUARTER)]
        return [SXGate(), RZGate(math.acos(z) + math.pi), SXGate(), RZGate(azimuth + math.pi)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """Return a π pulse about the equatorial axis at the angle `axis` from X, in radians."""
        return [XGate()] if axis == X_AXIS else [RZGate(-axis), XGate(), RZGate(axis)]


class PhasedGates:
    """The gate set of one pulse `r` about any equatorial axis, with `VirtualZGates`' interface.

    On a backend without `rz`, the transpiler would turn each `rz` into three pulses.
    """

    NAMES = ("r",)
    ROTATIONS: ClassVar = {"X": [RGate(_QUARTER, -_QUARTER)], "Y": [RGate(_QUARTER, 0.0)]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """Return the gates that take |0⟩ to the unit Bloch vector (x, y, z)."""
        return [] if z == 1 else [RGate(math.acos(z), math.atan2(y, x) + _QUARTER)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """Return a π pulse about the equatorial axis at the angle `axis` from X, in radians."""
        return [RGate(math.pi, axis)]


Gates = type[VirtualZGates] | type[PhasedGates]


@dataclass(frozen=True)
class Listed:
    """A lookup of a backend's instructions and their durations, for the qubits of a setting.

    Attributes:
        backend: The backend, or None for circuits that are only to be shown.
        qubits: The physical qubit at each position of a setting.
    """

    backend: BackendV2 | None = None
    qubits: Sequence[int] = ()

    def instruction(self, name: str) -> Instruction:
        """Return the measurement instruction with this name, such as "measure_2"."""
        if self.backend is None:
            return Measure() if name == MEASURE else Instruction(name, 1, 1, [])
        return self.backend.target.operation_from_name(name)

    def duration(self, name: str, position: int) -> float:
        """Return an instruction's seconds on the qubit at `position`, or 0 if not listed."""
        entries = self.backend.target.get(name, {}) if self.backend else {}
        return getattr(entries and entries.get((self.qubits[position],)), "duration", None) or 0.0


def _supports(backend: BackendV2, names: Sequence[str], qubits: Sequence[int]) -> bool:
    """Return whether the backend has each of these one-qubit instructions on each qubit."""
    supported = backend.target.instruction_supported
    return all(supported(name, (qubit,)) for qubit in qubits for name in names)


def placed_circuits(
    name: str, settings: Sequence[Setting], qubits: Sequence[int], backend: BackendV2
) -> list[QuantumCircuit]:
    """Return circuits that are ready to send: as wide as the device, and in its own gates.

    Args:
        name: The prefix of the circuits' names.
        settings: What each circuit does.
        qubits: The physical qubit at each position of a setting. A setting with fewer positions
            uses the first of these qubits.
        backend: The backend that the circuit is for.
    """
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
    """Return one circuit for each setting, with the setting as its metadata.

    A scheduler that places gates as late as possible would prepare the spectators after the idle.
    To prevent that, every qubit gets its own delay between barriers.

    Args:
        name: The prefix of the circuits' names.
        settings: What each circuit does. The delays must be on the backend's time grid.
        layout: The wire of each position of a setting.
        width: The number of wires of each circuit.
        listed: The backend's instructions and durations.
        gates: The gate set to write.

    Returns:
        The circuits. Classical bit k holds the final reading of the k-th measured qubit.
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
        # A readout during the idle writes the qubit's own bit, which the final measurement
        # overwrites. IQM allows a bit to be written only once, so there each such readout gets a
        # spare bit, which the analysis drops.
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
    """Return into how many equal parts an idle must split, for every pulse to fall on a boundary.

    A delay that is this multiple of the time grid keeps all pulses on the grid. For example,
    "cpmg2" has pulses at 1/4 and 3/4 of the idle, and needs 4 parts.

    Args:
        pulses: The names of the pulse sequences.
    """
    times = (time for sequence in parse_pulses(set(pulses)) for time in sequence.times)
    return math.lcm(*(Fraction(time).limit_denominator(10_000).denominator for time in times))


def _idle_layers(
    delay: float, num_qubits: int, grid: Grid, pulses: Pulses, gates: Gates
) -> list[list[list[Instruction]]]:
    """Return the layers of an idle: a delay on all qubits and the pulses that follow, in turn.

    The delays add up to `delay`, in seconds. The pulses take their time on top of that.
    """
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
    """Return the layers of an idle during which some qubits are read, one for each readout.

    A barrier cannot cut a readout in two. So within a layer each qubit times its pulses with delays
    of its own, which are shortened so that all qubits take the same time.

    Args:
        delay: The duration of the whole idle in seconds, readouts and pulses included.
        names: For each qubit, the name of a pulse sequence, or a repeat such as "measure*8" or
            "delay*8".
        grid: The backend's time grid.
        listed: The backend's instructions and durations.
        gates: The gate set to write.
    """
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
    """Return the gates of the sequence's pulse at `time`, a share of the idle, if it has one."""
    if time not in sequence.times:
        return []
    return gates.pulse(sequence.axes[sequence.times.index(time)])
