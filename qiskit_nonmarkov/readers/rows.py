"""The rows of a table as typed values. Every error names its line and column."""

import math
import numbers
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from copy import copy
from dataclasses import replace
from functools import lru_cache
from typing import Any, Self, TypeVar

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.readers.columns import (
    DETUNING,
    EXPERIMENT,
    QUBIT,
    read_experiment,
    read_qubit,
)
from qiskit_nonmarkov.readers.dataset import UNMEASURED
from qiskit_nonmarkov.readers.header import read_header
from qiskit_nonmarkov.readers.preparations import canonical
from qiskit_nonmarkov.readers.pulse_names import read_pulses
from qiskit_nonmarkov.readers.sheet import Sheet

_SPACING = str.maketrans({"−": "-", "–": "-"} | dict.fromkeys("'’\u00a0\u202f\u2009", " "))
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_OTHER = {".": ",", ",": "."}
_PATTERNS = {
    mark: re.compile(
        rf"[-+]?(\d*|[1-9]\d{{0,2}}([{group} ]\d{{3}})+)([{mark}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )
    for mark, group in _OTHER.items()
}


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks of those cells that can be read in only one way."""
    texts = {cell for cell in cells if isinstance(cell, str) and not cell.isdigit()}
    fitting = (_fitting_marks(_tidy(text)) for text in texts)
    return {marks[0] for marks in fitting if len(marks) == 1}


def read_number(cell: object, marks: set[str], *, whole: bool = False) -> float:
    """The finite number in a cell. With `whole` it must be an integer.

    `marks` are the decimal marks in use around the cell, which decide cases such as 1,250.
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
    return [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(text)]


def _tidy(text: str) -> str:
    return text.translate(_SPACING).strip()


T = TypeVar("T")

# Far longer than a superconducting qubit lives: the header's unit must be wrong.
_LONGEST_DELAY = 0.1

_BIT = re.compile(r"[01]([.,]0*)?([eE][-+]?0+)?")
_canonical = lru_cache(maxsize=256)(canonical)
_pulses = lru_cache(maxsize=256)(read_pulses)


class Rows:
    """A cursor over a sheet: iterate over it, and read the current row's cells by role."""

    def __init__(self, sheet: Sheet, delay_unit: str | None = None) -> None:
        self._sheet = sheet
        self.name = sheet.name
        self.header = read_header(sheet.header[1], sheet.place(sheet.header[0]), delay_unit)
        if not sheet.rows:
            raise InputError(f"{sheet.name} has a header but no data.")
        for _, cells in sheet.rows if self.header.form == "sweep" else ():
            cells[:] = [c.removesuffix("%").rstrip() if isinstance(c, str) else c for c in cells]
        # A column's own numbers decide its decimal mark; failing that, the whole table does.
        by_column = {
            role: decimal_marks(cells[k] for _, cells in sheet.rows if k < len(cells))
            for role, k in self.header.columns.items()
        }
        shared = set().union(*by_column.values()) or (
            {"."} if sheet.delimiter in (",", "") else set()
        )
        self._marks = {role: marks or shared for role, marks in by_column.items()}
        self._line, self._cells = sheet.rows[0]
        self._disown_free_text()

    def __len__(self) -> int:
        return len(self._sheet.rows)

    def __iter__(self) -> Iterator[None]:
        width = max(k for k, name in enumerate(self.header.names) if name) + 1
        for row in self._sheet.rows:
            self._line, self._cells = row
            if any(cell != "" for cell in self._cells[max(width, len(self.header.names)) :]):
                raise self.error(
                    "there are more cells than columns. If commas also mark decimals, "
                    "save the file with semicolons"
                )
            if self._sheet.delimiter and len(self._cells) <= max(self.header.columns.values()):
                raise self.error(f"there are {len(self._cells)} cells for {width} columns")
            yield

    def grouped(self, label: Callable[[], T]) -> dict[T, Self]:
        """The rows by what `label` reads from each."""
        groups = defaultdict(list)
        for _ in self:
            groups[label()].append((self._line, self._cells))
        found = {key: copy(self) for key in groups}
        for key, members in found.items():
            members._sheet = replace(self._sheet, rows=groups[key])
        return found

    def error(self, cause: str) -> InputError:
        """An error at the current line."""
        return InputError(f"{self._sheet.place(self._line)}: {cause.rstrip('.')}.")

    def has(self, role: object) -> bool:
        """Whether the table has that column and this row fills it."""
        return self.text(role).lower() not in ("", "nan")

    def text(self, role: object) -> str:
        """A cell as text, with a 0 or 1 that was formatted as a number written plainly."""
        text = str(self._cell(role))
        return text[0] if _BIT.fullmatch(text) else text

    def number(self, role: object, *, whole: bool = False, lowest: float | None = None) -> float:
        """A cell as a number."""
        value = self._in_column(
            role, lambda: read_number(self._cell(role), self._marks[role], whole=whole)
        )
        if lowest is not None and value < lowest:
            problem = "negative" if value < 0 else f"less than {lowest:g}"
            raise self._column_error(role, f"{self._cell(role)!r} is {problem}")
        return value

    def delay(self) -> float:
        """The delay in seconds, rounded so that the unit it was written in leaves no trace."""
        seconds = float(f"{self.number('time', lowest=0) * 10.0**self.header.time_exponent:.11e}")
        if seconds > _LONGEST_DELAY:
            cause = f"a delay of {seconds:g} s looks like microseconds; check the header's unit"
            raise self._column_error("time", cause)
        return abs(seconds)

    def qubit(self) -> int:
        """The qubit that a long table names."""
        return self._in_column(QUBIT, lambda: read_qubit(str(self._cell(QUBIT))))

    def detuning(self) -> float:
        """The applied detuning in Hz, or 0."""
        value = self.number(DETUNING) if self.has(DETUNING) else 0.0
        if value and self.header.hertz is None and self.header.time_exponent:
            raise self._column_error(DETUNING, "the unit is not stated; name it detuning_hz")
        return float(f"{value * (self.header.hertz or 1):.11e}")

    def cell_at(self, position: int) -> str:
        """A cell as text, in a column that may have no role."""
        return str(self._cells[position]) if position < len(self._cells) else ""

    def prep(self, qubit: int) -> str:
        """A qubit's preparation."""
        return self._in_column(("prep", qubit), lambda: _canonical(self.text(("prep", qubit))))

    def basis(self, qubit: int) -> str:
        """A qubit's basis. An empty cell or a missing column means that it was not measured."""
        axis = self.text(("basis", qubit)).upper() or UNMEASURED
        if axis not in ("X", "Y", "Z", UNMEASURED):
            raise self._column_error(("basis", qubit), f"{axis!r} is none of X, Y, Z and I")
        return axis

    def pulses(self, num_qubits: int) -> tuple[str, ...]:
        """Each qubit's pulse sequence, or nothing for a free idle."""
        return self._in_column("decoupling", lambda: _pulses(self.text("decoupling"), num_qubits))

    def outcome(self, qubit: int, axis: str) -> str:
        """A qubit's outcome, "0" or "1", or "" if it was not measured."""
        bit = self.text(("outcome", qubit))
        if axis == UNMEASURED and bit not in ("", "0", "-"):
            raise self._column_error(("outcome", qubit), "there is an outcome but no basis")
        if axis != UNMEASURED and bit not in ("0", "1"):
            raise self._column_error(("outcome", qubit), f"{bit!r} is neither 0 nor 1")
        return "" if axis == UNMEASURED else bit

    def _disown_free_text(self) -> None:
        """These names also head notes. Such a column is unknown, and may not split the rows."""

        def labels(role: str) -> set[str]:
            return {self.text(role) for _ in self} if role in self.header.columns else set()

        if (kinds := labels(EXPERIMENT)) and not any(map(read_experiment, kinds)):
            self.header.disown(EXPERIMENT)
        if len(qubits := labels(QUBIT)) == 1:
            try:
                read_qubit(qubits.pop())
            except InputError:
                self.header.disown(QUBIT)
        if len(labels(DETUNING)) == 1 and self.header.hertz is None:
            self.header.disown(DETUNING)

    def _cell(self, role: object) -> Any:
        position = self.header.columns.get(role, len(self._cells))
        return self._cells[position] if position < len(self._cells) else ""

    def _in_column(self, role: object, read: Callable[[], T]) -> T:
        try:
            return read()
        except InputError as error:
            raise self._column_error(role, str(error)) from None

    def _column_error(self, role: object, cause: str) -> InputError:
        return self.error(f"in column {self.header.names[self.header.columns[role]]!r}, {cause}")
