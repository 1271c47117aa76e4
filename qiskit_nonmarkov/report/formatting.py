"""Single results as text for people, and as plain values for JSON and CSV."""

import math
from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.results import terms
from qiskit_nonmarkov.results.estimate import SMALLEST_P_VALUE, Estimate
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.verdict import VERDICT

_ENGINEERS_UNITS = {
    "s": (1e6, "µs"),
    "Hz": (1e-3, "kHz"),
    "rad/s": (1e-3, "krad/s"),
    "1/s": (1e-3, "/ms"),
    "1/s²": (1e-12, "/µs²"),
}
# A value is shown as "unconstrained" if its error exceeds both this share of it and the bound
# below.
_UNCONSTRAINED = 0.9
# By SI unit. A frequency or a rate near zero is still a useful bound, unless its error is far above
# any idle noise.
_USELESS_ERRORS = {"s": 0.0, "Hz": 1e7, "rad/s": 1e7, "1/s": 1e7}
_MAX_ITEMS = 3
# A ufloat cannot have an error of zero, so an error below this stands for zero.
_LEAST_ERROR = 1e-250
RESULT_COLUMNS = ("name", "value", "stderr", "unit", "qubits", "quality", "chisq", "reason")


class ResultLine(NamedTuple):
    """The cells of one result's row in the table of ``--all``."""

    name: str
    qubits: str
    value: str
    chisq: str
    quality: str
    reason: str


def result_line(estimate: Estimate) -> ResultLine:
    """Format each field of a result for the table of ``--all``."""
    return ResultLine(
        estimate.name,
        ", ".join(map(str, estimate.qubits)),
        format_value(estimate),
        "" if estimate.chisq is None else f"{estimate.chisq:.2f}",
        estimate.quality,
        estimate.reason or "",
    )


def format_value(estimate: Estimate) -> str:
    """Return a result's value with its standard error, in µs, kHz, 1/ms or per cent as suits it.

    NaN reads "not measured". A time, frequency or rate with a useless error reads "unconstrained".
    Of an array, the first three items are shown.

    >>> [format_value(Estimate("detuning", 0.0, (0,), error, "Hz")) for error in (300.0, 1.2e10)]
    ['0.00 ± 0.30 kHz', 'unconstrained']
    >>> [format_value(Estimate("echo_time", 1e-4, (0,), error, "s")) for error in (2e-5, 2e-4)]
    ['100 ± 20 µs', 'unconstrained']
    """
    value = estimate.value
    error = estimate.error
    scale, unit = _ENGINEERS_UNITS.get(estimate.unit, (1.0, estimate.unit))
    if terms.label_of(estimate.name).is_share:
        scale, unit = 100.0, "%"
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
    useless_error = max(_USELESS_ERRORS.get(estimate.unit, math.inf), _UNCONSTRAINED * abs(value))
    if useless_error < (error or 0) < math.inf:
        return "unconstrained"
    return with_error(scale * value, scale * (error or 0.0), unit)


def with_error(value: complex, error: float, unit: str = "") -> str:
    """Return "value ± error unit", rounded to two digits of the error and without a power of ten.

    If the error is zero or not finite, the value stands alone with three significant digits.

    >>> with_error(-22.4041, 0.0372, "kHz"), with_error(1.234, 0.0, "%")
    ('-22.404 ± 0.037 kHz', '1.23%')
    """
    unit = unit if unit in ("", "%") else f" {unit}"
    if not _LEAST_ERROR < error < math.inf or not math.isfinite(abs(value)):
        return f"{value:.3g}{unit}"
    digits = min(1 - math.floor(math.log10(error)), 9)
    size, spread = (f"{round(abs(number), digits):.{max(digits, 0)}f}" for number in (value, error))
    sign = "-" if value.real < 0 < float(size) else ""
    return f"{sign}{size} ± {spread}{unit}"


def in_words(estimate: Estimate) -> str:
    """Return `format_value` of a result, but plain words for a verdict or a source of memory."""
    words = {VERDICT: terms.VERDICTS, SOURCE: terms.sources()}.get(estimate.name)
    return words.get(estimate.value, estimate.value) if words else format_value(estimate)


def format_date(date: datetime) -> str:
    """Return a date in the local time zone, to the minute."""
    return f"{date.astimezone():%Y-%m-%d %H:%M}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the header and the rows as lines with left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
    return [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in (header, *rows)
    ]


def result_record(estimate: Estimate) -> dict[str, Any]:
    """Return a result as JSON values in SI units, under the keys `RESULT_COLUMNS`."""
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
    return dict(zip(RESULT_COLUMNS, map(plain_json, cells), strict=True))


def plain_json(value: Any) -> Any:
    """Convert a value, and all that it contains, to the types of strict JSON.

    A complex number becomes [re, im], NaN and infinity become None, and a date becomes ISO text.
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, complex):
        value = value.real, value.imag
    if isinstance(value, datetime):
        return value.isoformat()
    if isinstance(value, dict):
        return {name: plain_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain_json(item) for item in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    return value if value is None or isinstance(value, int | str) else str(value)
