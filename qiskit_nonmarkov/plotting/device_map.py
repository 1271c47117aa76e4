"""A survey as a graph, and the layout of a chip, which the map of the HTML report also uses."""

from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from qiskit_nonmarkov.physics import mechanisms
from qiskit_nonmarkov.plotting.style import GREY, new_figure
from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import JOINT_SOURCES, SPECTATOR_ZZ

_MARKERS = {
    SPECTATOR_ZZ: "o",
    **dict(zip(mechanisms.sources(), cycle("s^v<>"), strict=False)),
    **dict.fromkeys(JOINT_SOURCES.values(), "D"),
    "none": "p",
    "undetermined": "8",
}
_MAX_LABELLED = 200


def device_map(estimates: Sequence[Estimate]) -> Figure:
    """Draw a survey's results on the graph of its qubits.

    An edge's colour is its |ZZ|, and it is red and dotted if that is in doubt. A qubit's shape is
    its source of memory, and its colour is ``memoryless_error``, the largest miss of a fit with T1
    and T2 alone.
    """
    sources = {row.qubits[0]: row.value for row in estimates if row.name == "memory_source"}
    errors = {
        r.qubits[0]: r.value for r in estimates if r.name == "memoryless_error" and not r.doubts
    }
    edges = [row for row in estimates if row.name == "f_zz"]
    node = {qubit: k for k, qubit in enumerate(sources)}
    ends = np.array([[node[q] for q in edge.qubits] for edge in edges], dtype=int).reshape(-1, 2)
    points = layout(len(node), ends)

    width = float(np.clip(1.1 * np.sqrt(len(node)), 7, 13))
    figure = new_figure(width + 2, 0.7 * width, "ZZ couplings and memory")
    axes = figure.subplots()
    good = np.array([not edge.doubts for edge in edges], dtype=bool)
    strengths = np.abs([edge.value / 1e3 for edge in edges])[good]
    lines = LineCollection(list(points[ends[good]]), array=strengths, cmap="viridis", linewidths=5)
    lines.set_norm(SymLogNorm(1, vmin=0, vmax=strengths.max(initial=1)))
    axes.add_collection(lines)
    axes.add_collection(
        LineCollection(list(points[ends[~good]]), colors="red", linestyles=":", linewidths=2)
    )
    figure.colorbar(lines, label="Size of the ZZ (kHz)", shrink=0.6, format="%g")

    size = 260 if len(node) <= _MAX_LABELLED else 25
    handles = []
    for source, marker in _MARKERS.items():
        chosen = [qubit for qubit in node if sources[qubit] == source]
        outline = "red" if source == "undetermined" else "#333333"
        shades = [errors.get(qubit, 0.0) for qubit in chosen]
        x, y = points[[node[qubit] for qubit in chosen]].T
        nodes = axes.scatter(
            x,
            y,
            size,
            shades,
            marker=marker,
            cmap="Oranges",
            vmin=0,
            vmax=1.3,
            edgecolors=outline,
            zorder=3,
        )
        if chosen:
            label = f"source: {terms.sources()[source]}"
            handles.append(
                Line2D([], [], ls="", marker=marker, ms=10, mfc="white", mec=outline, label=label)
            )
    label = terms.label_of("memoryless_error").text
    figure.colorbar(nodes, label=label, shrink=0.6, format=PercentFormatter(1)).ax.set_ylim(0, 1)
    if len(node) <= _MAX_LABELLED:
        for qubit, k in node.items():
            axes.annotate(str(qubit), points[k], ha="center", va="center", fontsize=7, zorder=4)
    if not good.all():
        handles.append(Line2D([], [], color="red", ls=":", lw=2, label="coupling in doubt"))
    figure.legend(
        handles=handles, loc="outside lower center", ncols=4, frameon=False, edgecolor=GREY
    )
    axes.set_aspect("equal", adjustable="datalim")
    axes.margins(0.06)
    axes.set_axis_off()
    return figure


def layout(size: int, ends: np.ndarray) -> np.ndarray:
    """Place the qubits in a plane, since backends give no coordinates.

    Distances in the plane are made to follow the number of edges between two qubits, which unfolds
    a lattice. Classical multidimensional scaling gives the start, and stress majorisation refines
    it. Unconnected parts are kept a little further apart than any connected qubits.

    Args:
        size: The number of qubits.
        ends: The two ends of each edge, as indices below `size`, of shape (edges, 2).

    Returns:
        The coordinates, of shape (size, 2), in which an edge has a length of about 1.
    """
    graph = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(size, size))
    hops = shortest_path(graph.tocsr(), directed=False, unweighted=True)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 2
    centring = np.eye(size) - 1 / size
    spreads, axes = np.linalg.eigh(-centring @ hops**2 @ centring / 2)
    points = np.random.default_rng(0).normal(0, 0.01, (size, 2))
    points[:, :size] += (axes * np.sqrt(spreads.clip(0)))[:, :-3:-1]
    # Stress majorisation, with near neighbours weighted most.
    weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)
    for _ in range(150 if size > 1 else 0):
        pull = weights * hops / (cdist(points, points) + 1e-9)
        target = (weights - pull) @ points + pull.sum(axis=1)[:, None] * points
        points = (points + target / weights.sum(axis=1)[:, None]) / 2
    # A square lattice is turned so that its edges run along the axes.
    steps = (points[ends[:, 0]] - points[ends[:, 1]]) @ [1, 1j]
    alignment = np.sum(np.exp(4j * np.angle(steps)))
    turn = np.angle(alignment) / 4 if abs(alignment) > len(steps) / 2 else 0
    turned = points @ [1, 1j] * np.exp(-1j * turn)
    return np.column_stack([turned.real, turned.imag])
