"""From the qubits' outcomes to a circuit's classical bits, through the readout errors."""

from typing import Any

import numpy as np
from qiskit import QuantumCircuit

from qiskit_nonmarkov.simulator.density_matrix import DensityMatrixRun
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.timeline import Event, independent_groups
from qiskit_nonmarkov.simulator.trajectories import TrajectoryRun

GroupRun = DensityMatrixRun | TrajectoryRun


def exact_distribution(
    circuit: QuantumCircuit, events: list[Event], device: Device
) -> dict[str, float]:
    """The probability of each bit string."""
    distribution = {0: 1.0}
    for group in independent_groups(events, device):
        run = DensityMatrixRun(group, device)
        chances = run.probabilities()
        values = np.zeros(len(chances), dtype=object)
        for bit, event in enumerate(run.measurements):
            up, down = device.readout_error[event.qubits[0]]
            assignment = np.array([[1 - up, down], [up, 1 - down]])
            chances = (assignment @ chances.reshape(-1, 2, 1 << bit)).ravel()
            if event is _last_writer(events, event.clbit):
                values += (np.arange(len(chances)) >> bit & 1).astype(object) << event.clbit
        joined: dict[int, float] = {}
        for record, weight in distribution.items():
            for value, chance in zip(values, chances.tolist(), strict=True):
                joined[record | value] = joined.get(record | value, 0.0) + weight * chance
        distribution = joined
    return {f"{key:0{circuit.num_clbits}b}": distribution[key] for key in sorted(distribution)}


def sampled_result(
    circuit: QuantumCircuit,
    groups: list[GroupRun],
    device: Device,
    shots: int,
    memory: bool,
    seed: list[int] | None,
) -> dict[str, Any]:
    """One circuit's entry of a Qiskit Result."""
    rng = np.random.default_rng(seed)
    readings = [
        reading
        for group in groups
        for reading in zip(group.measurements, group.sample(shots, rng), strict=True)
    ]
    bits = np.zeros((max(circuit.num_clbits, 1), shots), dtype=bool)
    for event, outcomes in sorted(readings, key=lambda reading: reading[0].time):
        errors = device.readout_error[event.qubits[0], outcomes.astype(int)]
        bits[event.clbit] = outcomes ^ (rng.random(shots) < errors)
    packed = np.ascontiguousarray(np.packbits(bits, axis=0, bitorder="little").T)
    distinct, which, counts = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    labels = [hex(int.from_bytes(value, "little")) for value in distinct.tolist()]
    data: dict[str, Any] = {"counts": dict(zip(labels, counts.tolist(), strict=True))}
    if memory:
        data["memory"] = [labels[k] for k in which.tolist()]
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
    }
    outcome = {"success": True, "status": "DONE", "shots": shots, "meas_level": 2}
    return outcome | {"data": data, "header": header}


def _last_writer(events: list[Event], clbit: int) -> Event:
    return next(event for event in reversed(events) if event.clbit == clbit)
