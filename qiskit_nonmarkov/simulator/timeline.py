"""A circuit as instantaneous events on a common clock, split into independent groups of qubits."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Gate
from qiskit.quantum_info import Operator

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.simulator.device import Device

_SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@dataclass
class Event:
    """A gate (with its matrix), a measurement (with its classical bit) or a reset."""

    time: float
    qubits: tuple[int, ...]
    kind: str
    matrix: np.ndarray
    clbit: int = -1

    @property
    def keeps_z(self) -> bool:
        """Whether this is a gate that commutes with Z on all its qubits."""
        return self.kind == "gate" and _negligible(self.matrix - np.diag(self.matrix.diagonal()))

    @property
    def flips_z(self) -> bool:
        """Whether this is a π pulse on one qubit."""
        return self.kind == "gate" and len(self.qubits) == 1 and _negligible(self.matrix.diagonal())


def schedule(circuit: QuantumCircuit, dt: float | None) -> list[Event]:
    """The events in order of time, each as early as possible.

    Gates take no time. A qubit waits during its delays, and at a barrier or a gate until its
    partners arrive. Simultaneous gates on one qubit are multiplied, so that a π pulse is recognised
    however it was compiled.
    """
    index = {bit: n for bits in (circuit.qubits, circuit.clbits) for n, bit in enumerate(bits)}
    clock: dict[int, float] = defaultdict(float)
    latest: dict[int, Event] = {}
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
            event = Event(time, qubits, "gate", _matrix(instruction))
            last = latest.get(qubits[0], event)
            same_slot = (last.time, last.qubits, last.kind) == (time, qubits, "gate")
            if last is not event and len(qubits) == 1 and same_slot:
                last.matrix = event.matrix @ last.matrix
                continue
        latest.update(dict.fromkeys(qubits, event))
        events.append(event)
    return sorted(events, key=lambda event: event.time)


def independent_groups(events: list[Event], device: Device) -> list[list[Event]]:
    """Split the events between sets of qubits that no gate and no coupling joins."""
    active = sorted({qubit for event in events for qubit in event.qubits})
    node = {qubit: n for n, qubit in enumerate(active)}
    graph = rustworkx.PyGraph()
    graph.add_nodes_from(active)
    pairs = [(event.qubits[0], other) for event in events for other in event.qubits[1:]]
    pairs += [(a, b) for a in active for b, J in device.couplings[a].items() if J and b in node]
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in pairs])
    components = sorted(rustworkx.connected_components(graph), key=min)
    group_of = {active[n]: group for group, nodes in enumerate(components) for n in nodes}
    groups: list[list[Event]] = [[] for _ in components]
    for event in events:
        groups[group_of[event.qubits[0]]].append(event)
    return groups


def _matrix(instruction: CircuitInstruction) -> np.ndarray:
    if instruction.matrix is not None:
        return instruction.matrix
    if isinstance(instruction.operation, Gate):
        return Operator(instruction.operation).data
    raise InputError(
        "The simulator runs gates, delays, barriers, resets and measurements, "
        f"not {instruction.name!r}. Transpile the circuit, and leave out control flow."
    )


def _negligible(values: np.ndarray) -> bool:
    return bool(np.abs(values).max() < 1e-12)
