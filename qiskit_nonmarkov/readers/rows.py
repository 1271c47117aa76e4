"""The rows of a table as typed values. Every error names its line and column."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any, Self, TypeVar

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.data.dataset import UNMEASURED
from qiskit_nonmarkov.data.preparations import canonical
from qiskit_nonmarkov.data.pulse_names import FREE, UNKNOWN, read_pulses
from qiskit_nonmarkov.readers.columns import (
    DETUNING,
    EXPERIMENT,
    MAGNITUDE,
    PHASE,
    QUBIT,
    column_option,
)
from qiskit_nonmarkov.readers.header import read_header
from qiskit_nonmarkov.readers.labels import experiments_in, qubit_in, qubit_number
from qiskit_nonmarkov.readers.limits import MAX_DELAYS, check_number_of_delays
from qiskit_nonmarkov.readers.numbers import decimal_marks, read_number
from qiskit_nonmarkov.readers.sheet import Sheet, proposal_for

T = TypeVar("T")

# Far longer than a superconducting qubit lives: the header's unit must be wrong.
_LONGEST_DELAY = 0.1

_QUBIT_NAME = re.compile(r"[^\W\d_]")
# A column with this many rows to each of its values holds a setting, and no measured signal.
LEAST_ROWS_PER_CURVE = 4

_BIT = re.compile(r"[01]([.,]0*)?([eE][-+]?0+)?")
_canonical = lru_cache(maxsize=256)(canonical)
_pulses = lru_cache(maxsize=256)(read_pulses)


class Rows:
    """A cursor over a sheet: iterate over it, and read the current row's cells by role."""

    def __init__(self, sheet: Sheet, delay_unit: str | None = None) -> None:
        self._sheet = sheet
        self.name = sheet.name
        self.title = sheet.title or Path(sheet.name).stem
        self.is_title_stored = bool(sheet.title)
        try:
            self.header = read_header(sheet.header[1], sheet.place(sheet.header[0]), delay_unit)
        except InputError as error:
            raise InputError(f"{error}{proposal_for(sheet.header, sheet.rows)}") from None
        if not sheet.rows:
            raise InputError(f"{sheet.name} has a header but no data.")
        self._check_number_of_delays()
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
                raise self.error(f"it has {counted(len(self._cells), 'cell')} for {width} columns")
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
            option = column_option({self.header.title("time"): "delay_us"})
            cause = f"a delay of {seconds:g} s looks like microseconds; if it is, give {option}"
            if unit := self.header.told_unit:
                cause = f"--delay-unit {unit} gives a delay of {seconds:g} s, which no qubit lasts"
            raise self._column_error("time", cause)
        return abs(seconds)

    def qubit(self) -> int | str | None:
        """The row's qubit, by its number or else its name, if its label or its block names one."""
        if QUBIT not in self.header.columns:
            in_label = qubit_in(self.text(EXPERIMENT))
            return self._sheet.qubit_at(self._line) if in_label is None else in_label
        label = str(self._cell(QUBIT))
        if (number := qubit_number(label)) is not None:
            return number
        if not _QUBIT_NAME.match(label):
            raise self._column_error(QUBIT, f"{label!r} is no qubit's number or name, such as q3")
        return label

    def detuning(self) -> float:
        """The applied detuning in Hz, or 0."""
        value = self.number(DETUNING) if self.has(DETUNING) else 0.0
        if value and self.header.hertz is None and self.header.time_exponent:
            option = column_option({self.header.title(DETUNING): "detuning_hz"})
            raise self._column_error(
                DETUNING, f"the unit is not stated; if it is Hz, give {option}"
            )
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

    def pulses(self, qubits: Sequence[int]) -> dict[int, str]:
        """Return the pulse sequence of each qubit, or nothing for a free idle.

        The columns decoupling_N say which qubit has which sequence. Without them, the column
        decoupling lists the sequences in the order of `qubits`.
        """
        listed = self._sequences("decoupling", len(qubits))
        if not self.header.qubits("decoupling"):
            return dict(zip(qubits, listed, strict=False))
        own = [(self._sequences(("decoupling", qubit), 1) or (FREE,))[0] for qubit in qubits]
        own = [UNKNOWN] * len(own) if UNKNOWN in own else own
        if self.has("decoupling") and sorted(listed or [FREE] * len(own)) != sorted(own):
            cause = f"{self.text('decoupling')!r} differs from the qubits' own columns"
            raise self._column_error("decoupling", cause)
        return {} if set(own) == {FREE} else dict(zip(qubits, own, strict=True))

    def _sequences(self, role: object, num_qubits: int) -> tuple[str, ...]:
        return self._in_column(role, lambda: _pulses(self.text(role), num_qubits))

    def outcome(self, qubit: int, axis: str) -> str:
        """A qubit's outcome, "0" or "1", or "" if it was not measured."""
        bit = self.text(("outcome", qubit))
        if axis == UNMEASURED and bit not in ("", "0", "-"):
            raise self._column_error(("outcome", qubit), "there is an outcome but no basis")
        if axis != UNMEASURED and bit not in ("0", "1"):
            raise self._column_error(("outcome", qubit), f"{bit!r} is neither 0 nor 1")
        return "" if axis == UNMEASURED else bit

    def _check_number_of_delays(self) -> None:
        """A table that is too long is refused before any of its numbers is parsed."""
        time, qubit = (self.header.columns.get(role) for role in ("time", QUBIT))
        if len(self._sheet.rows) <= MAX_DELAYS or self._sheet.block_qubits:
            return
        places = {
            (cells[qubit] if qubit is not None and qubit < len(cells) else "", cells[time])
            for _, cells in self._sheet.rows
            if time is not None and time < len(cells)
        }
        check_number_of_delays(max(Counter(label for label, _ in places).values(), default=0))

    def _disown_free_text(self) -> None:
        """These names also head notes and settings. Such a column is unknown after all."""

        def labels(role: object) -> set[str]:
            return {self.text(role) for _ in self} if role in self.header.columns else set()

        if (kinds := labels(EXPERIMENT)) and not any(map(experiments_in, kinds)):
            self.header.disown(EXPERIMENT)
        if len(qubits := labels(QUBIT)) == 1 and not any(map(str.isalnum, qubits.pop())):
            self.header.disown(QUBIT)
        if len(labels(DETUNING)) == 1 and self.header.hertz is None:
            self.header.disown(DETUNING)
        for role in self.header.values if self.header.form == "sweep" else ():
            is_word = self.has(role) and self.text(role).isalpha()
            if is_word and len(self.header.values) > 1 and all(map(str.isalpha, labels(role))):
                self.header.disown(role)
        for role in ((MAGNITUDE, None), (PHASE, None)):
            is_setting = 0 < len(labels(role)) <= len(self) / LEAST_ROWS_PER_CURVE
            if is_setting and len(self.header.values) > 1:
                self.header.disown(role)

    def _cell(self, role: object) -> Any:
        position = self.header.columns.get(role, len(self._cells))
        return self._cells[position] if position < len(self._cells) else ""

    def _in_column(self, role: object, read: Callable[[], T]) -> T:
        try:
            return read()
        except InputError as error:
            raise self._column_error(role, str(error)) from None

    def _column_error(self, role: object, cause: str) -> InputError:
        return self.error(f"in column {self.header.title(role)!r}, {cause}")
