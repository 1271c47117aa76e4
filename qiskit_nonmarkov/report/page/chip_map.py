"""The map of a chip on the page, with the qubits coloured by error and the edges by ZZ.

So that it can be read without colour, a square marks what needs attention, dashes mark what is in
doubt or unmeasured, a cross marks an edge without a working gate, and the ZZ also sets the width.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.ticker import LogLocator

from qiskit_nonmarkov.common.phrases import percent
from qiskit_nonmarkov.noise.records import ReadoutEffect, ZZCoupling
from qiskit_nonmarkov.plotting.device_map import layout
from qiskit_nonmarkov.report.attention.situation import Subject
from qiskit_nonmarkov.report.digest import Digest

# The length of an edge, in SVG units.
_SPACING = 42
# The lower ends of the scales: an error, and a ZZ in Hz. Anything below them is as good as none.
_LEAST_ERROR = 1e-4
_LEAST_ZZ = 1e3
# A scale spans at least this factor, and ends at least so far above the median. Values that are
# alike then look alike, and only what stands out is dark.
_LEAST_RANGE = 4
_EDGE_WIDTHS = (2, 12)
# If more qubits than this were read beside an idle one, they are not just its neighbours, and so
# say nothing of where it lies.
_MOST_NEIGHBOURS = 4
# Ticks of a colour bar keep this share of its length apart.
_TICK_GAP = 0.14


class Scale:
    """A logarithmic colour scale.

    It ends at the largest value or at four times the median, whichever is more, so that an even
    chip is pale.

    Args:
        values: The values to be coloured.
        floor: A value that is as good as zero. The scale starts lower only to keep its least range.
        colours: The name of a matplotlib colour map, and the two ends of the part of it to use.
        text: Formats a value for a tick.

    Attributes:
        ticks: For each tick, its position along the colour bar in per cent, and its text.
    """

    def __init__(
        self,
        values: Sequence[float],
        floor: float,
        colours: tuple[str, float, float],
        text: Callable[[float], str],
    ) -> None:
        self._high = max(*values, floor, _LEAST_RANGE * float(np.median(values)))
        self._low = min(max(min(values), floor), self._high / _LEAST_RANGE)
        self._colours = colours
        self.ticks = [(0, text(self._low))]
        for tick in LogLocator(subs=(1, 2, 5)).tick_values(self._low, self._high):
            place = self.share(tick)
            if self.ticks[-1][0] / 100 + _TICK_GAP <= place <= 1 - _TICK_GAP:
                self.ticks.append((round(100 * place), text(tick)))
        self.ticks.append((100, text(self._high)))

    def share(self, value: float) -> float:
        """Return a value's position on the scale, from 0 to 1."""
        return math.log(max(value, self._low) / self._low) / math.log(self._high / self._low)

    def colour(self, value: float) -> str:
        """Return a value's colour in hexadecimal. A larger value is darker."""
        name, lightest, darkest = self._colours
        return to_hex(colormaps[name](lightest + (darkest - lightest) * self.share(value)))

    @property
    def gradient(self) -> str:
        """The stops of the colour bar, for a CSS gradient."""
        return ",".join(map(self.colour, np.geomspace(self._low, self._high, 7)))


class Node(NamedTuple):
    """A qubit on the map. `colours` show its error with and without pulses, if known."""

    qubit: int
    x: int
    y: int
    colours: tuple[str, str] | None
    needs_attention: bool
    is_in_doubt: bool


class Link(NamedTuple):
    """An edge on the map. `colour` is None if its ZZ was not measured or is in doubt."""

    pair: Subject
    start: Node
    end: Node
    colour: str | None = None
    width: int = _EDGE_WIDTHS[0]
    is_in_doubt: bool = False
    has_gate: bool = True
    needs_attention: bool = False


class ChipMap(NamedTuple):
    """All that the template needs to draw the map.

    Attributes:
        size: The width and the height, in SVG units.
        nodes: The qubits.
        links: The edges.
        errors: The scale of the qubits' errors, or None if no qubit has one.
        couplings: The scale of |ZZ|, or None if the noise has no edges.
    """

    size: list[int]
    nodes: list[Node]
    links: list[Link]
    errors: Scale | None
    couplings: Scale | None


def chip_map(digest: Digest) -> ChipMap:
    """Lay out a chip, and colour its qubits by their error and its edges by their ZZ."""
    known = set(digest.qubits)
    edges = [c for c in digest.noise.all_of(ZZCoupling) if c.is_edge and known >= {*c.qubits}]
    pairs = [edge.qubits for edge in edges] or _pairs_of_readouts(digest)
    points, size = _places(digest.qubits, pairs)
    budgets = digest.costs.budgets
    errors = None
    if budgets:
        values = [error for b in budgets.values() for error in (b.total, b.decoupled)]
        errors = Scale(values, _LEAST_ERROR, ("YlOrRd", 0.0, 0.72), percent)
    nodes = {}
    for qubit, (x, y) in zip(digest.qubits, points, strict=True):
        budget = budgets.get(qubit)
        colours = None
        if budget and errors:
            colours = errors.colour(budget.decoupled), errors.colour(budget.total)
        is_in_doubt = budget is None or bool(budget.doubts)
        needs_attention = digest.concern_about((qubit,)) is not None
        nodes[qubit] = Node(qubit, x, y, colours, needs_attention, is_in_doubt)
    links = [
        Link(pair, nodes[pair[0]], nodes[pair[1]], needs_attention=bool(digest.concern_about(pair)))
        for pair in pairs
    ]
    couplings = None
    if edges:
        sizes = [abs(edge.f_zz) for edge in edges if not edge.doubts] or [_LEAST_ZZ]
        couplings = Scale(sizes, _LEAST_ZZ, ("Blues", 0.35, 1.0), lambda zz: f"{zz / 1e3:.3g}")
        links = [_with_zz(link, edge, couplings) for link, edge in zip(links, edges, strict=True)]
    return ChipMap(size, list(nodes.values()), links, errors, couplings)


def _with_zz(link: Link, edge: ZZCoupling, scale: Scale) -> Link:
    """Return the link with the state of its gate, and with a colour and width if its ZZ is good."""
    link = link._replace(has_gate=edge.has_gate, is_in_doubt=bool(edge.doubts))
    if edge.doubts:
        return link
    width = np.interp(scale.share(abs(edge.f_zz)), (0, 1), _EDGE_WIDTHS)
    return link._replace(colour=scale.colour(abs(edge.f_zz)), width=round(width))


def _pairs_of_readouts(digest: Digest) -> list[Subject]:
    """Return the pairs of an idle and a read qubit, which stand in for edges if none are known."""
    groups = [effect.qubits for effect in digest.noise.all_of(ReadoutEffect)]
    pairs = {
        tuple(sorted([idle, other]))
        for idle, *read in groups
        for other in read
        if other in digest.qubits and len(read) <= _MOST_NEIGHBOURS
    }
    return sorted(pairs)


def _places(qubits: list[int], pairs: list[Subject]) -> tuple[list[list[int]], list[int]]:
    """Return each qubit's [x, y] and the picture's [width, height], in SVG units.

    Without any edges, the qubits stand in rows.
    """
    if pairs:
        ends = np.array([[qubits.index(qubit) for qubit in pair] for pair in pairs])
        points = layout(len(qubits), ends)
    else:
        rows, columns = np.divmod(range(len(qubits)), math.ceil(math.sqrt(2 * len(qubits))))
        points = np.column_stack([columns, rows])
    size = np.ptp(points, axis=0) + 1
    centred = points - points.min(axis=0) + 0.5
    return (_SPACING * centred).astype(int).tolist(), (_SPACING * size).astype(int).tolist()
