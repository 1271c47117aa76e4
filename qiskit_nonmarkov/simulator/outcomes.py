"""From the qubits' outcomes to a circuit's classical bits, through the readout errors."""

from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from qiskit import QuantumCircuit

from qiskit_nonmarkov.simulator.clock import Clock, Shots
from qiskit_nonmarkov.simulator.density_matrix import DensityMatrixRun
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.groups import independent_groups
from qiskit_nonmarkov.simulator.trajectories import TrajectoryRun

GroupRun = DensityMatrixRun | TrajectoryRun


def exact_distribution(
    circuit: QuantumCircuit, events: list[Event], device: Device
) -> dict[str, float]:
    """Return the probability of each string of classical bits, with readout errors and crosstalk.

    Args:
        circuit: The circuit, which gives the number of classical bits.
        events: The circuit's schedule.
        device: The device.

    Raises:
        InputError: If a group of qubits has no exact solution.
    """
    runs = [DensityMatrixRun(group, device) for group in independent_groups(events, device)]
    measurements = [event for run in runs for event in run.measurements]
    chances = reduce(np.kron, [np.ones(1), *(run.probabilities() for run in reversed(runs))])
    outcomes = (np.arange(len(chances)) >> np.arange(len(measurements))[:, None] & 1).astype(bool)
    reads_one = _chances_of_one(measurements, outcomes, device)
    if any(device.crosstalk[event.qubits[0]] for event in measurements):
        given = np.where(outcomes[:, :, None], reads_one[:, None], 1 - reads_one[:, None])
        chances = given.prod(axis=0) @ chances
    else:
        for bit, (if_ground, if_excited) in enumerate(reads_one[:, [0, -1]]):
            assignment = np.array([[1 - if_ground, 1 - if_excited], [if_ground, if_excited]])
            chances = (assignment @ chances.reshape(-1, 2, 1 << bit)).ravel()
    keys = np.zeros(len(chances), dtype=object)
    for clbit, bit in _last_writers(measurements).items():
        keys += outcomes[bit].astype(int).astype(object) << clbit
    distinct, which = np.unique(keys, return_inverse=True)
    labels = (f"{key:0{circuit.num_clbits}b}" for key in distinct)
    return dict(zip(labels, np.bincount(which, chances).tolist(), strict=True))


class JobInterval(NamedTuple):
    """The shots of one circuit that run between two `changes` of the device.

    Attributes:
        groups: The simulation of each independent group of qubits.
        device: The device during this interval.
        clock: The job's slow noise.
        shares: When each shot runs, as a fraction of the job.
    """

    groups: list[GroupRun]
    device: Device
    clock: Clock
    shares: np.ndarray

    def sample(self, num_clbits: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the classical bits with their readout errors, in the shape (bits, shots)."""
        measurements = [event for group in self.groups for event in group.measurements]
        shots = Shots(self.clock, self.shares, rng)
        sampled = (group.sample(shots) for group in self.groups)
        outcomes = np.vstack([np.zeros((0, len(shots)), bool), *sampled])
        readings = rng.random(outcomes.shape) < _chances_of_one(measurements, outcomes, self.device)
        bits = np.zeros((max(num_clbits, 1), len(shots)), dtype=bool)
        for clbit, bit in _last_writers(measurements).items():
            bits[clbit] = readings[bit]
        return bits


def sampled_result(
    circuit: QuantumCircuit, intervals: list[JobInterval], memory: bool, seed: list[int] | None
) -> dict[str, Any]:
    """Sample one circuit, and return its entry for `Result.from_dict`.

    Args:
        circuit: The circuit, which gives the header.
        intervals: The circuit's shots, in order of time.
        memory: Whether to keep the outcome of every shot besides the counts.
        seed: The seed of the shot noise, or None for a random one.
    """
    rng = np.random.default_rng(seed)
    bits = np.hstack([interval.sample(circuit.num_clbits, rng) for interval in intervals])
    packed = np.ascontiguousarray(np.packbits(bits, axis=0, bitorder="little").T)
    distinct, which, counts = np.unique(
        packed.view(f"S{packed.shape[1]}").ravel(), return_inverse=True, return_counts=True
    )
    labels = [hex(int.from_bytes(value, "little")) for value in distinct.tolist()]
    data: dict[str, Any] = {"counts": dict(zip(labels, counts.tolist(), strict=True))}
    if memory:
        data["memory"] = np.array(labels, dtype=object)[which].tolist()
    header = {
        "name": circuit.name,
        "metadata": circuit.metadata,
        "memory_slots": circuit.num_clbits,
        "creg_sizes": [[register.name, register.size] for register in circuit.cregs],
    }
    outcome = {"success": True, "status": "DONE", "shots": bits.shape[1], "meas_level": 2}
    return outcome | {"data": data, "header": header}


def _chances_of_one(measurements: list[Event], outcomes: np.ndarray, device: Device) -> np.ndarray:
    """Return the probability that each measurement reads 1, given all the true outcomes.

    Crosstalk comes from the neighbour's measurement that is nearest in time. A measurement that an
    `if` depends on already has its readout error, and gets no crosstalk.

    Args:
        measurements: The measurements.
        outcomes: Booleans of shape (measurements, cases), where a case is a shot or a bit string.
        device: The device.

    Returns:
        The probabilities, in the shape of `outcomes`.
    """
    by_qubit: dict[int, list[int]] = {}
    for bit, event in enumerate(measurements):
        by_qubit.setdefault(event.qubits[0], []).append(bit)
    chances = np.empty(outcomes.shape)
    for bit, event in enumerate(measurements):
        if event.is_decisive:
            chances[bit] = outcomes[bit]
            continue
        false_one, false_zero = event.misreading
        chances[bit] = np.where(outcomes[bit], 1 - false_zero, false_one)
        for source, shift in device.crosstalk[event.qubits[0]].items():
            if bits := by_qubit.get(source):
                gaps = [abs(measurements[other].time - event.time) for other in bits]
                chances[bit] += shift * outcomes[bits[np.argmin(gaps)]]
    return chances.clip(0, 1)


def _last_writers(measurements: list[Event]) -> dict[int, int]:
    """Return, for each classical bit, the index of the measurement that writes it last."""
    in_time = sorted(enumerate(measurements), key=lambda entry: entry[1].time)
    return {event.clbit: bit for bit, event in in_time if event.clbit >= 0}
