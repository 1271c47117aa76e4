"""The colours, units and helpers that all figures share."""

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
    """Return an empty figure with a title, of this size in inches.

    It is made without pyplot, which is not safe in the threads that analyses run in.
    """
    figure = Figure(figsize=(width, height), layout="constrained")
    FigureCanvasSVG(figure)
    figure.suptitle(title, parse_math=False)
    return figure


def colour(index: int) -> str:
    """Return the colour of the curve with this index. The palette repeats after six."""
    return COLOURS[index % len(COLOURS)]


def curve_with_band(
    axes: Axes,
    times: np.ndarray,
    values: np.ndarray,
    errors: np.ndarray,
    shade: str,
    **style: object,
) -> None:
    """Draw a line with a band of ± `errors`. The `times` are in seconds, and are drawn in µs.

    `shade` is the colour of both, and `style` is passed to the line's `Axes.plot`.
    """
    axes.plot(times * MICRO, values, **{"color": shade, "lw": 1.3, **style})  # type: ignore[arg-type]
    axes.fill_between(
        times * MICRO, values - errors, values + errors, color=shade, alpha=0.25, lw=0
    )


def finish(axes: Axes, ylabel: str, xlabel: str = DELAY_LABEL) -> None:
    """Label the axes, remove the top and right of the frame, and add a faint grid."""
    axes.set(xlabel=xlabel, ylabel=ylabel)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.2)
