"""The figure of the command ``history``: results against the date of their run."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any

from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.figure import Figure

from qiskit_nonmarkov.plotting.style import GREY, colour, finish, new_figure
from qiskit_nonmarkov.results.estimate import Estimate

# The date, the value, and whether it changed significantly.
Point = tuple[datetime, Estimate, bool]


def history_figure(title: str, series: Mapping[str, Sequence[Point]]) -> Figure:
    """Draw one panel for each series, with significant changes as diamonds and bad values in grey.

    Args:
        title: The figure's title.
        series: The points of each panel, by its title. Values are drawn in their SI unit.
    """
    columns = 1 if len(series) == 1 else 2
    rows = -(-len(series) // columns)
    figure = new_figure(2 + 4.5 * columns, 1 + 2.3 * rows, title)
    handles: dict[str, Any] = {}
    for index, (label, points) in enumerate(series.items(), 1):
        axes = figure.add_subplot(rows, columns, index)
        for date, estimate, changed in points:
            kind, shade = ("significant change", colour(1)) if changed else ("good", colour(0))
            if estimate.doubts:
                kind, shade = "bad", GREY
            marker = "D" if changed else "o"
            handles[kind] = axes.errorbar(
                date2num(date), estimate.value, estimate.error, fmt=marker, color=shade
            )
        dates = [date2num(point[0]) for point in points]
        margin = max(0.05 * (max(dates) - min(dates)), 1e-4)
        axes.set_xlim(min(dates) - margin, max(dates) + margin)
        zone = points[0][0].tzinfo
        axes.xaxis.set_major_locator(locator := AutoDateLocator(zone, minticks=3, maxticks=7))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, zone))
        axes.set_title(label, fontsize=10, parse_math=False)
        finish(axes, points[0][1].unit.replace("$", r"\$"), "")
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure
