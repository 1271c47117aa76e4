"""The cheapest ways to lay a circuit's graph onto a chip's graph, by a beam search.

The circuit's qubits are placed one after the other, each beside one that has its place already.
After each step only the cheapest partial embeddings are kept. For up to about 12 qubits on a
heavy-hex chip that is all of them, so the search is exact there. For a larger circuit it may miss
the cheapest embedding, but it still places a chain of 100 qubits.
"""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import rustworkx

from qiskit_nonmarkov.backend.listing import Edge

# The cost of a dead qubit or a missing gate. It exceeds the cost of any embedding that works.
IMPOSSIBLE = 1e9
# The width of the beam times the number of the circuit's qubits, which bounds the time.
_MOST_PLACED_QUBITS = 120_000
# A long chain that cuts off parts of the chip has to end on bad qubits, or cannot end at all. So a
# partial embedding should still reach so many free places for each qubit that is to come.
_ROOM_PER_QUBIT = 1.6
# Each free place that it lacks is charged with this fraction of a qubit's mean cost.
_PRICE_OF_ROOM = 0.5


class Costs(NamedTuple):
    """The cost of an embedding, as a sum over a circuit's qubits and edges.

    Attributes:
        qubits: For each of the circuit's qubits, its cost at every place, of shape (places,).
        edges: For each pair that shares a gate, a symmetric matrix of shape (places, places).
    """

    qubits: dict[int, np.ndarray]
    edges: dict[Edge, np.ndarray]

    def of(self, places: Mapping[int, int]) -> float:
        """Return the total cost of the embedding that puts each qubit at `places[qubit]`."""
        total = sum(self.qubits[qubit][place] for qubit, place in places.items())
        return total + sum(cost[places[a], places[b]] for (a, b), cost in self.edges.items())


class BeamSearch:
    """The search on one chip, given by its size and usable edges, for any number of circuits."""

    def __init__(self, num_qubits: int, edges: Collection[Edge]) -> None:
        self._distances = _distances(_graph(range(num_qubits), edges))
        is_adjacent = self._distances == 1
        degree = is_adjacent.sum(axis=1).max(initial=0)
        # A qubit with fewer neighbours fills its row with itself, which is always taken.
        nearest = np.argsort(~is_adjacent, axis=1, kind="stable")[:, :degree]
        is_neighbour = np.take_along_axis(is_adjacent, nearest, axis=1)
        self._neighbours = np.where(is_neighbour, nearest, np.arange(num_qubits)[:, None])
        self._hashes = np.random.default_rng(0).integers(2**62, size=(2, num_qubits))

    def cheapest(self, costs: Costs, count: int) -> list[dict[int, int]]:
        """Return up to `count` embeddings as {qubit: place}, the cheapest first."""
        pattern = _graph(costs.qubits, costs.edges)
        order = list(_placing_order(pattern))
        qubits = [pattern[node] for node in order]
        apart = _distances(pattern)[np.ix_(order, order)]
        width = max(_MOST_PLACED_QUBITS // max(len(qubits), 1), count)
        # A row for each partial embedding, with the places of the qubits so far.
        places = np.zeros((1, 0), dtype=np.int16)
        totals = np.zeros(1)
        for k in range(len(qubits)):
            # Of the placed qubits, `linked` share a gate with qubit k, and `frontier` share one
            # with any qubit that is still to be placed.
            (linked,) = np.nonzero(apart[k, :k] == 1)
            (frontier,) = np.nonzero((apart[:k, k:] == 1).any(axis=1))
            rows, new = self._extensions(places, linked, width)
            # No two qubits can lie further apart on the chip than they do in the circuit.
            distances = self._distances[new[:, None], places[:, frontier][rows]]
            fits = (distances <= apart[k, frontier]).all(axis=1)
            rows, new = rows[fits], new[fits]
            totals = totals[rows] + costs.qubits[qubits[k]][new]
            for other in linked:
                edge = min(qubits[k], qubits[other]), max(qubits[k], qubits[other])
                totals += costs.edges[edge][new, places[rows, other]]
            kept = np.argsort(totals)[: np.count_nonzero(totals < IMPOSSIBLE)]
            places = np.column_stack([places[rows[kept]], new[kept].astype(places.dtype)])
            totals = totals[kept]
            if len(places) > width:
                kept = np.sort(self._most_promising(places, totals, apart)[:width])
                places, totals = places[kept], totals[kept]
        return [dict(zip(qubits, row, strict=True)) for row in places[:count].tolist()]

    def _extensions(
        self, places: np.ndarray, linked: np.ndarray, width: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """List every way to put the next qubit on a free place.

        The qubit must lie beside the first one that it is linked to. If it is linked to none, it
        can go anywhere, so only the cheapest rows are extended.

        Args:
            places: The partial embeddings, the cheapest first, of shape (rows, placed qubits).
            linked: The columns of `places` whose qubits share a gate with the next qubit.
            width: The width of the beam.

        Returns:
            Two arrays with an entry for each extension: its row of `places`, and the new place.
        """
        size = len(self._distances)
        if len(linked):
            options = self._neighbours[places[:, linked[0]]]
        else:
            places = places[: max(width // size, 1)]
            options = np.tile(np.arange(size), (len(places), 1))
        is_free = (options[:, :, None] != places[:, None, :]).all(axis=2)
        return np.nonzero(is_free)[0], options[is_free]

    def _room(self, places: np.ndarray, open_ends: np.ndarray) -> np.ndarray:
        """Count, for each row, the free places that can be reached from the columns `open_ends`.

        It is a flood fill of all rows at once, with one bit for each row.
        """
        rows = np.arange(len(places))[:, None]
        is_free, is_start = np.zeros((2, len(self._distances), len(places)), dtype=bool)
        is_free[:] = True
        is_free[places, rows] = False
        is_start[places[:, open_ends], rows] = True
        free, front = np.packbits([is_free, is_start], axis=2)
        left = free.copy()
        while front.any():
            front = np.bitwise_or.reduce(front[self._neighbours], axis=1) & left
            left ^= front
        return np.unpackbits(free ^ left, axis=1, count=len(places)).sum(axis=0, dtype=np.int16)

    def _most_promising(
        self, places: np.ndarray, totals: np.ndarray, apart: np.ndarray
    ) -> np.ndarray:
        """Return the rows that may still be completed, in an order that keeps the beam varied.

        Otherwise the whole beam would follow one cheap path into a corner of the chip. Of the rows
        that have taken the same places and end at the same one, only the best is kept. The best row
        for each last place comes first, then the second best for each, and so on.

        Args:
            places: The partial embeddings, of shape (rows, placed qubits).
            totals: The cost of each row so far.
            apart: The graph distances between all of the circuit's qubits, in the order of placing.
        """
        placed = places.shape[1]
        (open_ends,) = np.nonzero((apart[:placed, placed:] == 1).any(axis=1))
        to_come = np.isfinite(apart[placed - 1, placed:]).sum()
        room = self._room(places, open_ends)
        lack = np.maximum(_ROOM_PER_QUBIT * to_come - room, 0)
        rows = np.argsort(totals + _PRICE_OF_ROOM * lack * totals.min() / placed)
        rows = rows[room[rows] >= to_come]
        keys = self._hashes[0][places[rows]].sum(axis=1) + self._hashes[1][places[rows, -1]]
        rows = rows[np.sort(np.unique(keys, return_index=True)[1])]
        ends = places[rows, -1]
        by_end = np.argsort(ends, kind="stable")
        ranks = np.empty_like(rows)
        ranks[by_end] = np.arange(len(rows)) - ends[by_end].searchsorted(ends[by_end])
        return rows[np.argsort(ranks, kind="stable")]


def _graph(qubits: Collection[int], edges: Collection[Edge]) -> rustworkx.PyGraph:
    graph = rustworkx.PyGraph()
    node_of = dict(zip(qubits, graph.add_nodes_from(list(qubits)), strict=True))
    graph.add_edges_from_no_data([(node_of[a], node_of[b]) for a, b in edges])
    return graph


def _distances(graph: rustworkx.PyGraph) -> Any:
    return rustworkx.graph_distance_matrix(graph, null_value=np.inf)


def _placing_order(pattern: rustworkx.PyGraph) -> Iterator[int]:
    """Yield the nodes of the circuit's graph in the order in which they are placed.

    The largest connected component comes first. Each is searched breadth first from a node with the
    fewest edges, so that every further node has a neighbour that is already placed.
    """
    for part in sorted(map(sorted, rustworkx.connected_components(pattern)), key=len, reverse=True):
        for layer in rustworkx.bfs_layers(pattern, [min(part, key=pattern.degree)]):
            yield from sorted(layer)
