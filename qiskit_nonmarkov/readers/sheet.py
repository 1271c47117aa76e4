"""Turn a file, a DataFrame or an ``xarray.Dataset`` into a header and rows of cells.

This module deals with file types, delimiters, title rows, comments and repeated headers, so that
the later steps see the same `Sheet` for every source. Start at `read_sheet`.
"""

import csv
import io
import zipfile
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, islice
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.files import readable
from qiskit_nonmarkov.readers import array_files, arrays
from qiskit_nonmarkov.readers.columns import IGNORE, UNDERSTOOD
from qiskit_nonmarkov.readers.encodings import decoded
from qiskit_nonmarkov.readers.foreign import check_not_foreign
from qiskit_nonmarkov.readers.header import is_header, is_unit_of_time, with_units
from qiskit_nonmarkov.readers.labels import qubit_in
from qiskit_nonmarkov.readers.limits import MAX_BYTES, MAX_ROWS, MAX_UNPACKED_BYTES
from qiskit_nonmarkov.readers.outcome_columns import Row, with_outcomes_in_rows
from qiskit_nonmarkov.readers.quadratures import is_complex, with_quadratures_in_columns
from qiskit_nonmarkov.readers.renaming import Columns, as_numbers, proposal, renamed, spelled

# The header must stand within this many lines of the top.
_HEADER_WITHIN = 200
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Sheet:
    """A table as cells. A cell is stripped text, or a number if the source stored one.

    Attributes:
        name: The source's name, for messages.
        header: The header's line number and cells.
        rows: The line number and the cells of each row of data. Empty rows are left out.
        delimiter: The delimiter of a text file, or "" for any other source.
        title: The name that a file of arrays has stored for its sweep, or "".
        block_qubits: (line, qubit) for each title or comment that starts a qubit's block of rows.
            It is empty unless the file has blocks of different qubits.
        written: The names of the columns in the source, before any renaming.
    """

    name: str
    header: Row
    rows: list[Row]
    delimiter: str = ""
    title: str = ""
    block_qubits: tuple[tuple[int, int], ...] = ()
    written: tuple[str, ...] = ()

    def qubit_at(self, line: int) -> int | None:
        """Return the qubit of the block that a line is in, or None if it is in no such block."""
        above = bisect(self.block_qubits, (line,))
        return self.block_qubits[above - 1][1] if above else None

    def place(self, line: int) -> str:
        """Return a line's location for a message, such as "t1.csv, line 7"."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {line}"


def read_sheet(source: Any, variables: Sequence[str] | None, columns: Columns) -> Sheet:
    """Read one source. The type of a file is told from its content, and not from its suffix.

    Args:
        source: A path, a DataFrame or an ``xarray.Dataset``.
        variables: The arrays that hold the measured values, if the user chose them.
        columns: The user's names for the source's columns.

    Raises:
        InputError: If the source is unreadable, too large or of another format, or has no header
            that is understood.
    """
    if arrays.is_dataset(source):
        return _from_arrays(source, "Dataset", variables, columns)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "DataFrame", columns)
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"Expected a path, a DataFrame or an xarray.Dataset, got {type(source).__name__}."
        )
    path = Path(source)
    name = readable(path.name)
    try:
        with path.open("rb") as file:
            content = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if len(content) > MAX_BYTES:
        raise InputError(f"{name} is larger than the limit of {MAX_BYTES // 10**6} MB.")
    if array_files.holds_arrays(content):
        with array_files.opened(content, name, variables) as (dataset, chosen):
            return _from_arrays(dataset, name, chosen, columns)
    if variables:
        raise InputError(f"variables chooses among arrays, and {name} holds none.")
    check_not_foreign(content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as xlsx or CSV.")
    if not content.strip():
        raise InputError(f"{name} is empty.")
    read = _from_workbook if content.startswith(b"PK\x03\x04") else _from_text
    return read(content, name, columns)


def proposal_for(header: Row, body: list[Row]) -> str:
    """Return a sentence that proposes `columns`, if the table lacks its delays or its values."""
    rows = [cells for _, cells in body[:_HEADER_WITHIN]]
    names = enumerate(map(spelled, header[1]))
    return proposal({name: [cells[k] for cells in rows if k < len(cells)] for k, name in names})


def _from_arrays(
    dataset: Any, name: str, variables: Sequence[str] | None, columns: Columns
) -> Sheet:
    """Return the sheet of an ``xarray.Dataset``, flattened into a long table."""
    written = list(map(str, dict.fromkeys([*dataset.variables, *dataset.dims])))
    subject = "The Dataset" if name == "Dataset" else name
    table = arrays.long_table(dataset, subject, variables, columns)
    # A message may show an array under a heading such as "delay (s)", which can be renamed too.
    rest = {old: new for old, new in columns.items() if old not in map(spelled, written)}
    sheet = _from_frame(table, name, rest)
    headings = [heading for heading in sheet.written if spelled(heading) in rest]
    return replace(sheet, title=arrays.title_of(dataset), written=(*written, *headings))


def _from_frame(frame: pd.DataFrame, name: str, columns: Columns) -> Sheet:
    """Return the sheet of a DataFrame. A named index becomes a column."""
    _check_length(len(frame), "The DataFrame")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    header = 0, [str(column) for column in frame.columns]
    return _sheet(name, header, list(_cleaned(enumerate(rows, 1))), "", columns)


def _sheet(name: str, header: Row, body: list[Row], delimiter: str, columns: Columns) -> Sheet:
    """Return a sheet in the standard layout.

    The user's names are applied, ignored columns are dropped, and a row of units is merged into the
    header. Then I and Q get a column each, and the outcomes of circuits a row each.
    """
    line, written = header
    names = renamed(written, columns)
    if left_out := {k for k, old in enumerate(written) if columns.get(spelled(old)) == IGNORE}:
        (_, names), *body = (
            (number, [cell for k, cell in enumerate(cells) if k not in left_out])
            for number, cells in [(line, names), *body]
        )
    if body and (merged := with_units(names, body[0][1])):
        names = merged
        body = [row for row in body if row[1] != body[0][1]]
    table = with_outcomes_in_rows(*with_quadratures_in_columns((line, names), body))
    return Sheet(name, *table, delimiter, written=tuple(map(str, written)))


def _no_header(name: str, first_rows: Iterable[tuple[int, Any]], columns: Columns) -> InputError:
    """Return the error for a file without a known header.

    The row above the first numbers is probably the header, so the message quotes it and proposes
    new names.
    """
    rows = list(_cleaned(first_rows))
    start = next((k for k, (_, cells) in enumerate(rows) if len(as_numbers(cells)) > 1), None)
    above = [row for row in rows[: start or 0] if not any(map(is_unit_of_time, row[1]))]
    found = ""
    if start == 0:
        found = " Add a first line that names the columns; QCoDeS writes none."
    elif above and "".join(names := list(map(str, above[-1][1]))).isprintable():
        proposed = proposal_for((0, renamed(names, columns)), rows[start:])
        found = f" Found the columns {names}.{proposed}"
    return InputError(
        f"{name} has no header row that is understood in its first {_HEADER_WITHIN} lines."
        f"{found} Understood are {UNDERSTOOD}."
    )


def _from_workbook(content: bytes, name: str, columns: Columns) -> Sheet:
    """Return the table in an xlsx workbook, which must have one on exactly one worksheet."""
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB."
                )
        sheets, first_rows = {}, []
        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
            page.reset_dimensions()
            rows = enumerate(page.iter_rows(values_only=True), 1)
            top = list(islice(rows, _HEADER_WITHIN))
            first_rows += top
            if sheet := _below_header(chain(top, rows), name, "", columns):
                sheets[page.title] = sheet
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook surfaces as whatever its zip and XML layers happen to raise.
        raise InputError(f"{name} is no readable xlsx workbook: {error}.") from None
    if len(sheets) > 1:
        raise InputError(f"{name} has tables on the sheets {list(sheets)}; keep one per file.")
    if not sheets:
        raise _no_header(name, first_rows, columns)
    return next(iter(sheets.values()))


def _from_text(content: bytes, name: str, columns: Columns) -> Sheet:
    """Return the table in a text file, in any accepted encoding and with any accepted delimiter."""
    _check_length(max(content.count(b"\n"), content.count(b"\r")) - _HEADER_WITHIN, name)
    text = decoded(content).replace("\ufeff", "").rstrip("\x1a\0")
    lines = io.StringIO(text, newline=None).readlines()
    if sheet := _split(lines, name, columns):
        return sheet
    top = [line[:300] for line in lines[:_HEADER_WITHIN] if line.strip()]
    # A comma may mark decimals, and spaces may pad, so any other delimiter goes before them.
    delimiter = next((d for d in "\t;|," if top and d in top[len(top) // 2]), " ")
    raise _no_header(name, enumerate(_cells(line, delimiter) for line in top), columns)


def _split(lines: list[str], name: str, columns: Columns) -> Sheet | None:
    """Find the header and the delimiter, and return the sheet; or None if there is no header.

    A title above the header may hold any delimiter, or a stray quote, so the CSV parser starts at
    the header. Spaces also occur within names, so they are tried as the delimiter last.
    """
    for spaces_count in (False, True):
        for start in range(min(len(lines), _HEADER_WITHIN)):
            for delimiter in _DELIMITERS[-1] if spaces_count else _DELIMITERS[:-1]:
                if _is_header(
                    [_cells(line, delimiter) for line in lines[start : start + 3]], columns
                ):
                    reader = _reader(lines[start:], delimiter)
                    try:
                        rows = [(start + reader.line_num, cells) for cells in reader]
                    except csv.Error as error:
                        raise InputError(
                            f"{name}, line {start + reader.line_num}: {error}."
                        ) from None
                    titles = [(k, [title]) for k, title in enumerate(lines[:start], 1)]
                    return _below_header(rows, name, delimiter, columns, titles)
    return None


def _is_header(rows: list[list[Any]], columns: Columns) -> bool:
    """Return whether the first of these rows is the header. The others may be units and values."""
    cells, *below = rows
    values = next((r for r in below if "-" not in r and not any(map(is_unit_of_time, r))), [])
    has_complex_values = len(cells) > 1 and any(map(is_complex, values))
    return is_header(renamed(cells, columns), has_complex_values=has_complex_values)


def _cells(line: str, delimiter: str) -> list[str]:
    return next(_reader([line], delimiter), []) if len(line) < 100_000 else []


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _below_header(
    numbered: Iterable[tuple[int, Any]],
    name: str,
    delimiter: str,
    columns: Columns,
    titles: Sequence[Row] = (),
) -> Sheet | None:
    """Find the header among the first rows, and return the sheet below it; or None without one.

    Args:
        numbered: The line number and the cells of each row.
        name: The source's name, for messages.
        delimiter: The delimiter of a text file, or "".
        columns: The user's names for the source's columns.
        titles: The lines above `numbered`, which may name a qubit.
    """
    rest = _cleaned(numbered)
    top = list(islice(rest, _HEADER_WITHIN))
    cells = [row[1] for row in top]
    start = next((k for k in range(len(top)) if _is_header(cells[k : k + 3], columns)), None)
    if start is None:
        return None
    titles, header, rows = [*titles, *top[:start]], top[start], chain(top[start + 1 :], rest)
    body = []
    for row in islice(rows, MAX_ROWS + 1):
        if _is_comment(row[1]):
            titles.append(row)
        # Files that were joined end to end repeat their header.
        elif row[1] != header[1]:
            body.append(row)
    _check_length(len(body), name)
    sheet = _sheet(name, header, body, delimiter, columns)
    return replace(sheet, block_qubits=_blocks(titles, body))


def _blocks(titles: list[Row], body: list[Row]) -> tuple[tuple[int, int], ...]:
    """Return `Sheet.block_qubits`, from the titles and comments that name a qubit.

    Of several above the same row of data, the last counts.
    """
    named = [(line, qubit_in(" ".join(map(str, cells)))) for line, cells in titles]
    lines = [line for line, _ in body]
    by_first_row = {bisect(lines, line): (line, q) for line, q in named if q is not None}
    blocks = tuple(block for first_row, block in by_first_row.items() if first_row < len(body))
    return blocks if len({qubit for _, qubit in blocks}) > 1 else ()


def _cleaned(numbered: Iterable[tuple[int, Any]]) -> Iterator[Row]:
    """Yield the rows that are not empty, with their text stripped and "" in place of None."""
    for line, raw in numbered:
        cells = [
            "" if c is None else c.strip().strip("\u200b") if isinstance(c, str) else c for c in raw
        ]
        if any(cell != "" for cell in cells):
            yield line, cells


def _is_comment(cells: list[Any]) -> bool:
    """Return whether a row is a comment. A spreadsheet's #REF! beside other cells is not one."""
    first = str(cells[0])
    return first.startswith("# ") or (first.startswith("#") and not any(cells[1:]))


def _check_length(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
