"""The one circuit builder: prepare, idle, rotate, measure."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Self

import numpy as np
from qiskit import ClassicalRegister, QuantumCircuit, QuantumRegister, transpile
from qiskit.circuit import Barrier, Delay, Instruction, Measure
from qiskit.providers import BackendV2

from qiskit_nonmarkov.data.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.data.preparations import bloch_vector
from qiskit_nonmarkov.data.pulse_names import parse_pulses
from qiskit_nonmarkov.experiments.gates import Gates, PhasedGates, VirtualZGates
from qiskit_nonmarkov.physics.sequences import Pulses, PulseSequence


@dataclass(frozen=True)
class Grid:
    """The delays that a backend can play: multiples of `samples` × `dt`. Without a dt, any."""

    dt: float | None = None
    samples: int = 1

    @classmethod
    def of(cls, backend: BackendV2 | None) -> Self:
        """The grid on which the gate and the measurement after a delay stay aligned."""
        if backend is None or not backend.dt:
            return cls()
        target = backend.target
        limits = target.granularity, target.pulse_alignment, target.acquire_alignment
        return cls(backend.dt, math.lcm(*(limit or 1 for limit in limits)))

    def snap(self, delays: np.ndarray, parts: int = 1) -> np.ndarray:
        """The nearest delays that split into `parts` equal ones on the grid."""
        if self.dt is None:
            return delays
        step = self.samples * parts
        return np.round(delays / self.dt / step) * step * self.dt

    def delay(self, seconds: float) -> Delay:
        """The instruction for a delay that is on the grid."""
        return Delay(seconds, "s") if self.dt is None else Delay(round(seconds / self.dt), "dt")


def _supports(backend: BackendV2, names: Sequence[str], qubits: Sequence[int]) -> bool:
    supported = backend.target.instruction_supported
    return all(supported(name, (qubit,)) for qubit in qubits for name in names)


def placed_circuits(
    name: str, settings: Sequence[Setting], qubits: Sequence[int], backend: BackendV2
) -> list[QuantumCircuit]:
    """The circuits in the backend's own gates. A narrower setting is on the first of `qubits`."""
    gates = VirtualZGates if _supports(backend, ["rz"], qubits) else PhasedGates
    circuits = idle_circuits(name, settings, qubits, backend.num_qubits, Grid.of(backend), gates)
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
    grid: Grid,
    gates: Gates = VirtualZGates,
) -> list[QuantumCircuit]:
    """One circuit of `width` qubits per setting, whose k-th qubit sits on wire ``layout[k]``.

    Every qubit gets its own delay between barriers. Without them, a scheduler that places gates as
    late as possible would prepare the spectators after the idle.
    """
    register = QuantumRegister(width, "q")
    circuits = []
    for number, setting in enumerate(settings):
        delay, prep, basis, pulses = setting[:4]
        qubits = [register[wire] for wire in layout[: len(prep)]]
        measured = [qubit for qubit, axis in zip(qubits, basis, strict=True) if axis != UNMEASURED]
        circuit = QuantumCircuit(
            register, ClassicalRegister(len(measured), "c"), name=f"{name}_{number}"
        )
        circuit.metadata = setting.as_metadata()
        layers = [
            [gates.preparation(*bloch_vector(label)) for label in prep],
            *_idle_layers(delay, len(qubits), grid, parse_pulses(pulses), gates),
            [gates.ROTATIONS.get(axis, []) for axis in basis],
        ]
        for layer in filter(any, layers):
            for qubit, operations in zip(qubits, layer, strict=True):
                for operation in operations:
                    circuit.append(operation, [qubit], copy=False)
            circuit.append(Barrier(len(qubits)), qubits, copy=False)
        for qubit, clbit in zip(measured, circuit.clbits, strict=True):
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


def _pulse_at(time: float, sequence: PulseSequence, gates: Gates) -> list[Instruction]:
    if time not in sequence.times:
        return []
    return gates.pulse(sequence.axes[sequence.times.index(time)])
