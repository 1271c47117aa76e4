"""What the figures share."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
GREY = "#8a8a8a"
MICRO = 1e6
DELAY_LABEL = "Delay (µs)"


def new_figure(width: float, height: float, title: str) -> Figure:
    """A figure outside pyplot, which is not safe in the threads that analyses run in."""
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasSVG(figure)
    figure.suptitle(title, parse_math=False)
    return figure


def colour(index: int) -> str:
    """The colour of the curve with that index."""
    return COLOURS[index % len(COLOURS)]


def curve_with_band(
    axes: Axes,
    times: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    shade: str,
    **style: object,
) -> None:
    """A line against time in µs, with a band of one standard error."""
    axes.plot(times * MICRO, values, **{"color": shade, "lw": 1.3, **style})  # type: ignore[arg-type]
    axes.fill_between(
        times * MICRO, values - errors, values + errors, color=shade, alpha=0.25, lw=0
    )


def finish(axes: Axes, ylabel: str, xlabel: str = DELAY_LABEL) -> None:
    """Labels and a quiet frame."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
