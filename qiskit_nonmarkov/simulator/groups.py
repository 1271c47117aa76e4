"""Sets of sites that evolve apart, and matrices that act on a part of one."""

from collections.abc import Iterable

import numpy as np
import rustworkx

from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event


def independent_groups(events: list[Event], device: Device) -> list[list[Event]]:
    """Split the events between sets of qubits that no gate and no coupling joins."""
    active = {qubit for event in events for qubit in event.qubits}
    pairs = [(event.qubits[0], other) for event in events for other in event.joined[1:]]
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
    axes = [width - 1 - k for k in reversed(positions)]
    front = range(len(positions))
    tensor = np.moveaxis(columns.reshape(*[2] * width, count), axes, front)
    tensor = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(tensor, front, axes).reshape(size, count)
