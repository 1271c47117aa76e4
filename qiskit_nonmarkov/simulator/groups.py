"""Split a circuit into groups of qubits that evolve independently, and apply gates to a state."""

from collections.abc import Iterable

import numpy as np
import rustworkx

from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event


def independent_groups(events: list[Event], device: Device) -> list[list[Event]]:
    """Split the events into groups of qubits that no gate, condition or coupling joins.

    A qubit without events joins nothing through ZZ, because it stays in |0⟩. Each group keeps the
    order of `events`.
    """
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
    """Return the connected components of the graph of `sites` and `bonds`, in the sites' order."""
    graph = rustworkx.PyGraph()
    node = dict(zip(sites, graph.add_nodes_from(sites), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in bonds])
    components = sorted(map(sorted, rustworkx.connected_components(graph)))
    return [[sites[n] for n in nodes] for nodes in components]


def apply_matrix(matrix: np.ndarray, columns: np.ndarray, positions: list[int]) -> np.ndarray:
    """Apply a gate on a few sites to many state vectors at once.

    Args:
        matrix: The gate. Bit k of its index belongs to ``positions[k]``.
        columns: The state vectors, of shape (basis states, vectors).
        positions: The bits of a basis state that the gate acts on, where 0 is the lowest.

    Returns:
        The new state vectors, in the shape of `columns`.
    """
    size, count = columns.shape
    if len(positions) == 1:
        return (matrix @ columns.reshape(-1, 2, count << positions[0])).reshape(size, count)
    width = size.bit_length() - 1
    axes = [width - 1 - k for k in reversed(positions)]
    front = range(len(positions))
    tensor = np.moveaxis(columns.reshape(*[2] * width, count), axes, front)
    tensor = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(tensor, front, axes).reshape(size, count)
