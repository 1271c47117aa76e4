"""Parse numbers with a decimal point or comma, and with or without grouped digits.

A number such as 1,250 can be read in two ways. The other numbers around it decide, and if they do
not, it is refused.
"""

import math
import numbers
import re
from collections.abc import Iterable

from qiskit_nonmarkov.common.errors import InputError

_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’\u00a0\u202f\u2009", " "))


# A number such as 1,250 or 1.250, whose mark may separate decimals or thousands.
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


_OTHER = {".": ",", ",": "."}


# The pattern of a number for each decimal mark. One number groups its digits in one way, so the
# comma of 12 345,678 marks decimals.
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?([eE][-+]?\d+)?",
        re.ASCII,
    )
    for mark, group in _OTHER.items()
}


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """Return the decimal marks, "." or ",", of the cells that can be read in only one way."""
    texts = {cell for cell in cells if isinstance(cell, str) and not cell.isdigit()}
    fitting = (_fitting_marks(_tidy(text)) for text in texts)
    return {marks[0] for marks in fitting if len(marks) == 1}


def read_number(cell: object, marks: set[str], *, whole: bool = False) -> float:
    """Return the number in a cell.

    Args:
        cell: Text, or a number that the source stored as such.
        marks: The decimal marks in use around the cell, which decide a case such as 1,250.
        whole: Whether the number must be an integer.

    Raises:
        InputError: If the cell is empty, ambiguous or no finite number, or is not whole as asked.
    """
    if isinstance(cell, str):
        value = _parse(_tidy(cell), marks, whole)
    elif isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        value = float(cell)
    else:
        value = math.nan
    if not math.isfinite(value):
        raise InputError("the cell is empty" if cell == "" else f"{cell!r} is not a number")
    if whole and not value.is_integer():
        raise InputError(f"{cell!r} is not a whole number")
    return value


def _parse(text: str, marks: set[str], whole: bool) -> float:
    """Return the value of a tidied text, or NaN if it is no number.

    Without a single mark in `marks`, 1,250 is still clear if it must be whole. But 1,000 is whole
    in both readings, and is refused.
    """
    fitting = _fitting_marks(text)
    if _EITHER.fullmatch(text):
        written = text[-4]
        if len(marks) == 1:
            fitting = list(marks)
        elif whole and not text.endswith("000"):
            fitting = [_OTHER[written]]
        else:
            raise InputError(
                f"{text!r} is ambiguous: nothing shows whether {written!r} marks decimals or "
                "thousands. Write it without grouping, or with another number of decimals"
            )
    try:
        mark = fitting[0]
        return float(text.replace(_OTHER[mark], "").replace(" ", "").replace(mark, "."))
    except (IndexError, ValueError):
        return math.nan


def _fitting_marks(text: str) -> list[str]:
    """Return the decimal marks with which the text is a valid number."""
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def _tidy(text: str) -> str:
    """Return the text with a plain minus sign, and with apostrophes and thin spaces as spaces."""
    return text.translate(_SPACING).strip()
