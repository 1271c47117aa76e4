"""Read the cells of a table as typed values, with errors that name their line and column."""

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

# In seconds. No superconducting qubit lives this long, so a longer delay has the wrong unit.
_LONGEST_DELAY = 0.1

_QUBIT_NAME = re.compile(r"[^\W\d_]")
# A column with this many rows to each of its values holds a setting, and no measured signal.
LEAST_ROWS_PER_CURVE = 4

_BIT = re.compile(r"[01]([.,]0*)?([eE][-+]?0+)?")
_canonical = lru_cache(maxsize=256)(canonical)
_pulses = lru_cache(maxsize=256)(read_pulses)


class Rows:
    """A cursor over the rows of a sheet.

    Iterating yields nothing, and only moves the cursor. The methods read the current row's cells by
    their role (see `header`), and raise `InputError` for an invalid cell:

        delays = [rows.delay() for _ in rows]

    Args:
        sheet: The table's cells.
        delay_unit: The user's unit for the delays, if any.

    Attributes:
        name: The source's name, for messages.
        title: The title that a file of arrays has stored, or else the file's name without its
            suffix.
        is_title_stored: Whether the title was stored in the file.
        header: The roles of the columns.
    """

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
        self._unassign_misnamed_columns()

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
        """Call `label` at each row, and return a cursor over the rows of each distinct result."""
        groups = defaultdict(list)
        for _ in self:
            groups[label()].append((self._line, self._cells))
        found = {key: copy(self) for key in groups}
        for key, members in found.items():
            members._sheet = replace(self._sheet, rows=groups[key])
        return found

    def error(self, cause: str) -> InputError:
        """Return an error that names the current line, for the caller to raise."""
        return InputError(f"{self._sheet.place(self._line)}: {cause.rstrip('.')}.")

    def has(self, role: object) -> bool:
        """Return whether the table has this column, and its cell is neither empty nor NaN."""
        return self.text(role).lower() not in ("", "nan")

    def text(self, role: object) -> str:
        """Return a cell as text, or "" without the column. A bit such as 1.0 becomes "1"."""
        text = str(self._cell(role))
        return text[0] if _BIT.fullmatch(text) else text

    def number(self, role: object, *, whole: bool = False, lowest: float | None = None) -> float:
        """Return a cell as a finite number, which must be at least `lowest` and whole if asked."""
        value = self._in_column(
            role, lambda: read_number(self._cell(role), self._marks[role], whole=whole)
        )
        if lowest is not None and value < lowest:
            problem = "negative" if value < 0 else f"less than {lowest:g}"
            raise self._column_error(role, f"{self._cell(role)!r} is {problem}")
        return value

    def delay(self) -> float:
        """Return the delay in seconds. One beyond 0.1 s has the wrong unit, and is refused.

        It is rounded to twelve digits, so that equal delays in different units compare as equal.
        """
        seconds = float(f"{self.number('time', lowest=0) * 10.0**self.header.time_exponent:.11e}")
        if seconds > _LONGEST_DELAY:
            option = column_option({self.header.title("time"): "delay_us"})
            cause = f"a delay of {seconds:g} s looks like microseconds; if it is, give {option}"
            if unit := self.header.told_unit:
                cause = f"--delay-unit {unit} gives a delay of {seconds:g} s, which no qubit lasts"
            raise self._column_error("time", cause)
        return abs(seconds)

    def qubit(self) -> int | str | None:
        """Return the number or else the name of the row's qubit, or None if nothing names one.

        Without a column of qubits, the experiment's label may name it, or else a comment above.
        """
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
        """Return the applied detuning in Hz, or 0 if the row has none.

        A column without a unit is taken to be in Hz only if the delays are in seconds.
        """
        value = self.number(DETUNING) if self.has(DETUNING) else 0.0
        if value and self.header.hertz is None and self.header.time_exponent:
            option = column_option({self.header.title(DETUNING): "detuning_hz"})
            raise self._column_error(
                DETUNING, f"the unit is not stated; if it is Hz, give {option}"
            )
        return float(f"{value * (self.header.hertz or 1):.11e}")

    def cell_at(self, position: int) -> str:
        """Return the cell at a position as text, for a column that has no role."""
        return str(self._cells[position]) if position < len(self._cells) else ""

    def prep(self, qubit: int) -> str:
        """Return the canonical label of a qubit's preparation."""
        return self._in_column(("prep", qubit), lambda: _canonical(self.text(("prep", qubit))))

    def basis(self, qubit: int) -> str:
        """Return a qubit's basis. An empty cell or a missing column gives I, for not measured."""
        axis = self.text(("basis", qubit)).upper() or UNMEASURED
        if axis not in ("X", "Y", "Z", UNMEASURED):
            raise self._column_error(("basis", qubit), f"{axis!r} is none of X, Y, Z and I")
        return axis

    def pulses(self, qubits: Sequence[int]) -> dict[int, str]:
        """Return the name of each qubit's pulse sequence, or {} for a free idle.

        The columns decoupling_N say which qubit has which sequence. Without them, the column
        decoupling lists the sequences in the order of `qubits`. If a table has both forms, they
        must name the same sequences, in any order.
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
        """Return a qubit's outcome, "0" or "1", or "" if its basis `axis` is I."""
        bit = self.text(("outcome", qubit))
        if axis == UNMEASURED and bit not in ("", "0", "-"):
            raise self._column_error(("outcome", qubit), "there is an outcome but no basis")
        if axis != UNMEASURED and bit not in ("0", "1"):
            raise self._column_error(("outcome", qubit), f"{bit!r} is neither 0 nor 1")
        return "" if axis == UNMEASURED else bit

    def _check_number_of_delays(self) -> None:
        """Refuse a table with too many delays for one qubit, before any time goes into parsing."""
        time, qubit = (self.header.columns.get(role) for role in ("time", QUBIT))
        if len(self._sheet.rows) <= MAX_DELAYS or self._sheet.block_qubits:
            return
        places = {
            (cells[qubit] if qubit is not None and qubit < len(cells) else "", cells[time])
            for _, cells in self._sheet.rows
            if time is not None and time < len(cells)
        }
        check_number_of_delays(max(Counter(label for label, _ in places).values(), default=0))

    def _unassign_misnamed_columns(self) -> None:
        """Take the role from each column whose cells show that its name meant something else.

        Names such as "type", "phase" or "amplitude" also head notes and instrument settings. So
        these columns count as unknown:

        - Experiments, of which none is a known kind of sweep.
        - One qubit label throughout, without any letter or digit.
        - One detuning throughout, without a unit.
        - Beside other values: a column of words, or a magnitude or a phase with few distinct
          values.
        """

        def labels(role: object) -> set[str]:
            return {self.text(role) for _ in self} if role in self.header.columns else set()

        if (kinds := labels(EXPERIMENT)) and not any(map(experiments_in, kinds)):
            self.header.mark_unknown(EXPERIMENT)
        if len(qubits := labels(QUBIT)) == 1 and not any(map(str.isalnum, qubits.pop())):
            self.header.mark_unknown(QUBIT)
        if len(labels(DETUNING)) == 1 and self.header.hertz is None:
            self.header.mark_unknown(DETUNING)
        for role in self.header.values if self.header.form == "sweep" else ():
            is_word = self.has(role) and self.text(role).isalpha()
            if is_word and len(self.header.values) > 1 and all(map(str.isalpha, labels(role))):
                self.header.mark_unknown(role)
        for role in ((MAGNITUDE, None), (PHASE, None)):
            is_setting = 0 < len(labels(role)) <= len(self) / LEAST_ROWS_PER_CURVE
            if is_setting and len(self.header.values) > 1:
                self.header.mark_unknown(role)

    def _cell(self, role: object) -> Any:
        position = self.header.columns.get(role, len(self._cells))
        return self._cells[position] if position < len(self._cells) else ""

    def _in_column(self, role: object, read: Callable[[], T]) -> T:
        """Return the result of `read`, and add the line and the column to any `InputError`."""
        try:
            return read()
        except InputError as error:
            raise self._column_error(role, str(error)) from None

    def _column_error(self, role: object, cause: str) -> InputError:
        return self.error(f"in column {self.header.title(role)!r}, {cause}")
