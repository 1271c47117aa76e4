"""A circuit as instantaneous events on a common clock, split into independent groups of qubits."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.quantum_info import Operator

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.simulator.device import Device

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}
_NEGLIGIBLE = 1e-12
# The amplitude that a π pulse with 10% over-rotation leaves behind.
_LARGEST_PULSE_ERROR = 0.16

Durations = Callable[[str, tuple[int, ...]], float]


@dataclass
class Event:
    """A gate (with its matrix), a measurement (with its classical bit, if any) or a reset."""

    time: float
    qubits: tuple[int, ...]
    kind: str
    matrix: np.ndarray
    clbit: int = -1

    @property
    def keeps_z(self) -> bool:
        """Whether this is a gate that commutes with Z on all its qubits."""
        if self.kind != "gate" or len(self.qubits) == 1:
            return self.kind == "gate" and abs(self.matrix[0, 1]) < _NEGLIGIBLE
        return np.abs(self.matrix - np.diag(self.matrix.diagonal())).max() < _NEGLIGIBLE

    @property
    def flips_z(self) -> bool:
        """Whether this is a π pulse on one qubit."""
        return (
            self.kind == "gate" and len(self.qubits) == 1 and abs(self.matrix[0, 0]) < _NEGLIGIBLE
        )

    @property
    def nearly_flips_z(self) -> bool:
        """Whether this is a π pulse on one qubit, or one with a calibration error."""
        is_pulse = self.kind == "gate" and len(self.qubits) == 1
        return is_pulse and abs(self.matrix[0, 0]) < _LARGEST_PULSE_ERROR

    @property
    def mixes(self) -> bool:
        """Whether this is a gate that turns populations into coherences."""
        return self.kind == "gate" and not (self.keeps_z or self.flips_z)


def schedule(
    circuit: QuantumCircuit, device: Device, dt: float | None, duration_of: Durations
) -> list[Event]:
    """The events in order of time, each as early as possible.

    A gate acts at once, in the middle of its duration. A qubit waits during its delays, and at a
    barrier or a gate until its partners arrive. Simultaneous gates on one qubit are multiplied, as
    are rotations about Z with the gate beside them, so that a π pulse is always recognised.
    """
    index = {bit: n for bits in (circuit.qubits, circuit.clbits) for n, bit in enumerate(bits)}
    clock: dict[int, float] = defaultdict(float)
    latest: dict[int, Event] = {}
    finished: dict[int, float] = {}
    events = []
    for instruction in circuit.data:
        if instruction.is_parameterized():
            raise InputError(f"The circuit has an unbound parameter in {instruction.name!r}.")
        qubits = tuple(index[qubit] for qubit in instruction.qubits)
        time = max((clock[qubit] for qubit in qubits), default=0.0)
        if instruction.name == "delay":
            unit = instruction.operation.unit
            seconds = dt if unit == "dt" else _SECONDS.get(unit)
            if seconds is None:
                raise InputError(f"The simulator cannot convert a delay in {unit!r} to seconds.")
            # Rounded, so that sums of delays that should coincide do.
            time = round(time + float(instruction.params[0]) * seconds, 16)
        clock.update(dict.fromkeys(qubits, time))
        if instruction.name in ("delay", "barrier") or not qubits:
            continue
        if instruction.name in ("measure", "reset"):
            clbit = index[instruction.clbits[0]] if instruction.clbits else -1
            event = Event(time, qubits, instruction.name, np.zeros((0, 0)), clbit)
        else:
            event, start = Event(time, qubits, "gate", _matrix(instruction)), time
            if len(qubits) > 1 or not event.keeps_z:
                half = duration_of(instruction.name, qubits) / 2
                clock.update(dict.fromkeys(qubits, round(time + 2 * half, 16)))
                matrix = event.matrix
                if len(qubits) == 1 and (excess := device.over_rotation[qubits[0]]):
                    matrix = _over_rotated(matrix, excess)
                event = Event(round(time + half, 16), qubits, "gate", matrix)
            last, touches = latest.get(qubits[0], event), finished.get(qubits[0]) == start
            finished.update(dict.fromkeys(qubits, clock[qubits[0]]))
            if (
                touches
                and len(qubits) == 1
                and (last.qubits, last.kind) == (qubits, "gate")
                and (event.keeps_z or last.keeps_z or event.time == last.time)
            ):
                last.time = last.time if event.keeps_z else event.time
                last.matrix = event.matrix @ last.matrix
                continue
        latest.update(dict.fromkeys(qubits, event))
        events.append(event)
    for event in events:
        if event.kind == "gate" and any(device.drive[qubit] for qubit in event.qubits):
            event.matrix = _as_driven(event, device)
    # A qubit shifts its neighbours' readings whether or not it is read itself.
    read = {event.qubits[0] for event in events if event.kind == "measure"}
    sources = {source for qubit in read for source in device.crosstalk[qubit]}
    end = max((event.time for event in events), default=0.0)
    for qubit in sorted(sources.intersection(latest) - read):
        events.append(Event(end, (qubit,), "measure", np.zeros((0, 0))))
    return sorted(events, key=lambda event: event.time)


def independent_groups(events: list[Event], device: Device) -> list[list[Event]]:
    """Split the events between sets of qubits that no gate and no coupling joins."""
    active = {qubit for event in events for qubit in event.qubits}
    pairs = [(event.qubits[0], other) for event in events for other in event.qubits[1:]]
    pairs += [(a, b) for a in active for b, J in device.couplings[a].items() if J and b in active]
    pairs += [(a, b) for a in active for b in device.exchange[a] if b in active]
    components = connected_sets(sorted(active), pairs)
    group_of = {qubit: group for group, qubits in enumerate(components) for qubit in qubits}
    groups: list[list[Event]] = [[] for _ in components]
    for event in events:
        groups[group_of[event.qubits[0]]].append(event)
    return groups


def connected_sets(sites: list[int], bonds: Iterable[tuple[int, ...]]) -> list[list[int]]:
    """The sets of sites that the bonds join, in the order of `sites`."""
    graph = rustworkx.PyGraph()
    node = dict(zip(sites, graph.add_nodes_from(sites), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in bonds])
    components = sorted(map(sorted, rustworkx.connected_components(graph)))
    return [[sites[n] for n in nodes] for nodes in components]


def apply_matrix(matrix: np.ndarray, columns: np.ndarray, positions: list[int]) -> np.ndarray:
    """matrix @ columns, where the matrix acts on the bits at `positions` of the row index."""
    size, count = columns.shape
    if len(positions) == 1:
        return (matrix @ columns.reshape(-1, 2, count << positions[0])).reshape(size, count)
    width = size.bit_length() - 1
    axes, front = [width - 1 - k for k in reversed(positions)], range(len(positions))
    tensor = np.moveaxis(columns.reshape(*[2] * width, count), axes, front)
    tensor = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(tensor, front, axes).reshape(size, count)


def _as_driven(event: Event, device: Device) -> np.ndarray:
    """A gate that is given in the frames of its qubits' drives, in the frame of the simulation."""
    excited = np.arange(len(event.matrix)) >> np.arange(len(event.qubits))[:, None] & 1
    turns = np.exp(-1j * event.time * device.drive[list(event.qubits)] @ excited)
    return event.matrix * np.outer(turns, turns.conj())


def _over_rotated(matrix: np.ndarray, excess: float) -> np.ndarray:
    """The rotation about the same axis, by 1 + `excess` times the angle."""
    special = matrix / np.sqrt(np.linalg.det(matrix).round(12) + 0j)
    special = -special if special.trace().real < -1e-9 else special
    half = np.arccos(special.trace().real / 2)
    axis = (special - np.cos(half) * np.eye(2)) / np.sin(half)
    return np.cos(half * (1 + excess)) * np.eye(2) + np.sin(half * (1 + excess)) * axis


def _matrix(instruction: CircuitInstruction) -> np.ndarray:
    if instruction.matrix is not None:
        return instruction.matrix
    if isinstance(instruction.operation, Gate):
        return Operator(instruction.operation).data
    raise InputError(
        "The simulator runs gates, delays, barriers, resets and measurements, "
        f"not {instruction.name!r}. Transpile the circuit, and leave out control flow."
    )
