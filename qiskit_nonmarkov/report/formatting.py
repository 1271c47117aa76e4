"""Results as people read them."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from uncertainties import ufloat

from qiskit_nonmarkov.inference.core.estimate import SMALLEST_P_VALUE, Estimate


class Line(NamedTuple):
    """One result as text."""

    name: str
    qubits: str
    value: str
    chisq: str
    quality: str
    reason: str


def line(estimate: Estimate) -> Line:
    """The cells of a result's row."""
    return Line(
        estimate.name,
        ", ".join(map(str, estimate.qubits)),
        format_value(estimate),
        "" if estimate.chisq is None else f"{estimate.chisq:.2f}",
        "bad" if estimate.doubt else "good",
        estimate.reason or "",
    )


def format_value(estimate: Estimate) -> str:
    """The value with its error and unit."""
    value, error, unit = estimate.value, estimate.error, estimate.unit
    if isinstance(value, np.ndarray):
        return f"{value.size} values"
    if not isinstance(value, int | float | complex):
        return str(value) if isinstance(value, str) else type(value).__name__
    if isinstance(value, float) and math.isnan(value):
        return "not measured"
    if estimate.name.endswith("_p_value") and abs(value) <= SMALLEST_P_VALUE:
        return f"< {SMALLEST_P_VALUE:g}"
    if unit in _THOUSANDS and max(abs(value), error or 0) >= 1e3:
        value, error, unit = value / 1e3, error and error / 1e3, _THOUSANDS[unit]
    if error is None or not 1e-300 < error < math.inf:
        return f"{value:.3g} {unit}".strip()
    return f"{ufloat(value, error):.2u} {unit}".replace("+/-", " ± ").strip()


_THOUSANDS = {"Hz": "kHz", "rad/s": "krad/s", "1/s": "/ms"}


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]
