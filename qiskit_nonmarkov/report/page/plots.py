"""The small plots on the cards, as SVG paths.

A chip has about a thousand of them, which is too many for matplotlib's SVG output.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator

from qiskit_nonmarkov.plotting.sweeps import FittedCurve

# The frame within a picture of 600 by 400 units. Whole units are fine enough, and short to write.
_LEFT = 84
_RIGHT = 570
_TOP = 16
_BOTTOM = 320
# In those units, how far a simplified line may be from the true one.
_TOLERANCE = 0.6
_MARGIN = 0.04


class Plot(NamedTuple):
    """One plot, in the coordinates of a picture of 600 by 400 units.

    Each tick is a coordinate and its text. The fields from `grid` on are SVG path data, which the
    template's macro ``plot`` draws.
    """

    title: str
    x_label: str
    x_ticks: list[tuple[int, str]]
    y_ticks: list[tuple[int, str]]
    grid: str
    points: str
    error_bars: str
    model: str
    memoryless: str


class _Axis:
    """A linear map from the values `low` to `high` onto the coordinates `start` to `end`."""

    def __init__(self, low: float, high: float, start: int, end: int) -> None:
        self._values = (low, high if high > low else low + 1)
        self._places = (start, end)

    def places(self, values: np.ndarray) -> np.ndarray:
        """Return the coordinates of values. A value beyond the axis is put on its end."""
        return np.interp(np.nan_to_num(values), self._values, self._places)

    def ticks(self) -> list[tuple[int, str]]:
        """Return the coordinate and the text of each tick, at round values."""
        low, high = self._values
        ticks = MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(low, high)
        inside = np.array([tick for tick in ticks if low <= tick <= high])
        texts = [f"{round(tick, 9) + 0:g}" for tick in inside]
        return list(zip(self.places(inside).round().astype(int).tolist(), texts, strict=True))


def plot_of(curve: FittedCurve) -> Plot:
    """Turn a curve into paths: the points, their error bars, the model and the memoryless fit."""
    lows = curve.measured - curve.error
    highs = curve.measured + curve.error
    heights = np.concatenate([lows, highs, curve.model, curve.memoryless])
    heights = heights[np.isfinite(heights)]
    margin = _MARGIN * np.ptp(heights)
    across = _Axis(0.0, float(curve.model_x.max()), _LEFT, _RIGHT)
    up = _Axis(heights.min() - margin, heights.max() + margin, _BOTTOM, _TOP)
    y_ticks = up.ticks()
    places = across.places(curve.x)
    dots = zip(places, up.places(curve.measured), strict=True)
    bars = zip(places, up.places(lows), up.places(highs), strict=True)
    return Plot(
        title=curve.title,
        x_label=curve.x_label,
        x_ticks=across.ticks(),
        y_ticks=y_ticks,
        grid="".join(f"M{_LEFT} {place}H{_RIGHT}" for place, _ in y_ticks),
        points="".join(f"M{x:.0f} {y:.0f}h0" for x, y in dots),
        error_bars="".join(f"M{x:.0f} {low:.0f}V{high:.0f}" for x, low, high in bars),
        model=_line(across.places(curve.model_x), up.places(curve.model)),
        memoryless=_line(across.places(curve.model_x), up.places(curve.memoryless)),
    )


def _line(x: np.ndarray, y: np.ndarray) -> str:
    """Return the SVG path through these coordinates, without vertices that would not be seen."""
    path = Path(np.column_stack([x, y]))
    path.simplify_threshold = _TOLERANCE
    vertices = (vertex for vertex, _ in path.iter_segments(simplify=True))
    return "M" + " ".join(f"{x:.0f} {y:.0f}" for x, y in vertices)
