"""Results as people read them."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.noise.estimate import SMALLEST_P_VALUE, Estimate

_ENGINEERS_UNITS = {
    "s": (1e6, "µs"),
    "Hz": (1e-3, "kHz"),
    "rad/s": (1e-3, "krad/s"),
    "1/s": (1e-3, "/ms"),
    "1/s²": (1e-12, "/µs²"),
}
# Rounded to an error of this many times its size, a time would read as zero.
_UNCONSTRAINED = 5
_MAX_ITEMS = 3
RESULT_COLUMNS = ("name", "value", "stderr", "unit", "qubits", "quality", "chisq", "reason")


class ResultLine(NamedTuple):
    """One result as text."""

    name: str
    qubits: str
    value: str
    chisq: str
    quality: str
    reason: str


def line(estimate: Estimate) -> ResultLine:
    """The cells of a result's row."""
    return ResultLine(
        estimate.name,
        ", ".join(map(str, estimate.qubits)),
        format_value(estimate),
        "" if estimate.chisq is None else f"{estimate.chisq:.2f}",
        estimate.quality,
        estimate.reason or "",
    )


def format_value(estimate: Estimate) -> str:
    """The value with its error, in µs, kHz and 1/ms where it is a time, a frequency or a rate."""
    value = estimate.value
    error = estimate.error
    scale, unit = _ENGINEERS_UNITS.get(estimate.unit, (1.0, estimate.unit))
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "fc":
            return f"an array of shape {value.shape}"
        shown = [f"{scale * item:.4g}" for item in value.ravel()[:_MAX_ITEMS].tolist()]
        return f"{', '.join(shown + ['…'] * (value.size > _MAX_ITEMS))} {unit}" if shown else "none"
    if not isinstance(value, int | float | complex):
        return str(value) if isinstance(value, str) else type(value).__name__
    if isinstance(value, float) and math.isnan(value):
        return "not measured"
    if estimate.name.endswith("_p_value") and abs(value) <= SMALLEST_P_VALUE:
        return f"< {SMALLEST_P_VALUE:g}"
    if error is None or not 1e-300 < error < math.inf or not math.isfinite(abs(value)):
        return f"{scale * value:.3g} {unit}".strip()
    if error > _UNCONSTRAINED * abs(value) and estimate.unit == "s":
        return "unconstrained"
    # Two digits of the error, and never a power of ten.
    digits = min(1 - math.floor(math.log10(scale * error)), 9)
    shown = [
        f"{round(scale * abs(number), digits):.{max(digits, 0)}f}" for number in (value, error)
    ]
    return f"{'-' * (value.real < 0 < float(shown[0]))}{shown[0]} ± {shown[1]} {unit}".strip()


def format_date(date: datetime) -> str:
    """In the reader's time zone, to the minute."""
    return f"{date.astimezone():%Y-%m-%d %H:%M}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]


def percent(share: float) -> str:
    """Two digits of it, and never a power of ten.

    >>> percent(0.00004567), percent(0.123), percent(1.0)
    ('0.0046%', '12%', '100%')
    """
    return np.format_float_positional(round(100 * share, 4), 2, fractional=False, trim="-") + "%"


def result_record(estimate: Estimate) -> dict[str, Any]:
    """A result as plain JSON values: a complex number is [re, im], and NaN is null."""
    error = estimate.extra.get("stderr") if estimate.error is None else estimate.error
    cells = (
        estimate.name,
        estimate.value,
        error,
        estimate.unit,
        estimate.qubits,
        estimate.quality,
        estimate.chisq,
        estimate.reason,
    )
    return dict(zip(RESULT_COLUMNS, map(_plain, cells), strict=True))


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = value.real, value.imag
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
