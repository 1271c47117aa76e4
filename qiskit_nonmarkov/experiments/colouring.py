"""Sets of qubits that contain no two neighbours."""

from collections.abc import Iterable, Sequence

import rustworkx


def colour_classes(qubits: Sequence[int], edges: Iterable[Sequence[int]]) -> list[list[int]]:
    """Few such sets that cover the qubits, two if possible. The first has the first qubit.

    Edges that lead to other qubits do not count.
    """
    graph = rustworkx.PyGraph(multigraph=False)
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in edges if a in node and b in node])
    colours = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(
        graph, strategy=rustworkx.ColoringStrategy.Saturation
    )
    classes: dict[int, list[int]] = {}
    for qubit in qubits:
        classes.setdefault(colours[node[qubit]], []).append(qubit)
    return list(classes.values())
