"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import math
import numbers
import re
from collections.abc import Iterable

from qiskit_nonmarkov.errors import InputError

_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’\u00a0\u202f\u2009", " "))
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )
    for mark, group in _OTHER.items()
}


class NumberReader:
    """Reads all numbers of a table with one decimal mark, which the unambiguous ones decide.

    Args:
        cells: Every numeric cell, with its line number.
        comma_separated: Whether commas separate the columns, which makes a point the default.
    """

    def __init__(self, cells: Iterable[tuple[int, object]], *, comma_separated: bool) -> None:
        self._evidence: dict[str, tuple[int, str]] = {}
        for line, cell in cells:
            if isinstance(cell, str) and not cell.isdigit():
                fitting = [m for m, pattern in _PATTERNS.items() if pattern.fullmatch(_tidy(cell))]
                if len(fitting) == 1:
                    self._evidence.setdefault(fitting[0], (line, cell))
        # If both occur, the later one is reported where it is read.
        self._mark = min(self._evidence, key=self._evidence.__getitem__, default=None)
        self._comma_separated = comma_separated

    def read(self, cell: object, *, whole: bool = False) -> float:
        """The finite number in a cell. With `whole` it must be an integer."""
        if isinstance(cell, str):
            value = self._parse(_tidy(cell), whole)
        elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
            value = float(cell)
        else:
            value = math.nan
        if not math.isfinite(value):
            raise InputError("the cell is empty" if cell == "" else f"{cell!r} is not a number")
        if whole and not value.is_integer():
            raise InputError(f"{cell!r} is not a whole number")
        return value

    def _parse(self, text: str, whole: bool) -> float:
        mark = self._mark
        if mark is None and _EITHER.fullmatch(text):
            written = text[-4]
            if written == "." and self._comma_separated:
                mark = "."
            elif whole and not text.endswith("000"):
                mark = _OTHER[written]
            else:
                raise InputError(
                    f"{text!r} is ambiguous: nothing shows whether {written!r} marks decimals or "
                    "thousands. Write it without grouping, or with another number of decimals"
                )
        mark = mark or "."
        if not _PATTERNS[mark].fullmatch(text):
            if _PATTERNS[_OTHER[mark]].fullmatch(text):
                line, example = self._evidence[mark]
                raise InputError(
                    f"{text!r} has another decimal mark than {example!r} on line {line}"
                )
            return math.nan
        try:
            return float(text.replace(_OTHER[mark], "").replace(" ", "").replace(mark, "."))
        except ValueError:
            return math.nan


def _tidy(text: str) -> str:
    return text.translate(_SPACING).strip()
