"""A file or a DataFrame as rows of cells: delimiters and title rows end here."""

import csv
import io
import re
import zipfile
from bisect import bisect
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.files import readable
from qiskit_nonmarkov.readers import array_files, arrays
from qiskit_nonmarkov.readers.columns import UNDERSTOOD
from qiskit_nonmarkov.readers.encodings import decoded
from qiskit_nonmarkov.readers.foreign import check_not_foreign
from qiskit_nonmarkov.readers.header import is_header, with_units
from qiskit_nonmarkov.readers.labels import qubit_in
from qiskit_nonmarkov.readers.limits import MAX_BYTES, MAX_ROWS, MAX_UNPACKED_BYTES
from qiskit_nonmarkov.readers.outcome_columns import Row, with_outcomes_in_rows

_HEADER_WITHIN = 200
_DELIMITERS = ",;\t| "


@dataclass(frozen=True)
class Sheet:
    """The header and the rows under it that are not empty, each with its line number.

    A cell is stripped text, or a number if the source stored one.

    Attributes:
        title: The name that a file of arrays has stored for its sweep, if any.
        block_qubits: The line of each title or comment that names a qubit, and that qubit.
    """

    name: str
    header: Row
    rows: list[Row]
    delimiter: str = ""
    title: str = ""
    block_qubits: tuple[tuple[int, int], ...] = ()

    def qubit_at(self, line: int) -> int | None:
        """The qubit of the block that a line is in, if the file has blocks of several."""
        above = bisect(self.block_qubits, (line,))
        return self.block_qubits[above - 1][1] if above else None

    def place(self, line: int) -> str:
        """Where a line is, for messages."""
        return f"{self.name}, {'line' if self.delimiter else 'row'} {line}"


def read_sheet(source: Any, variables: Sequence[str] | None = None) -> Sheet:
    """Read a file, whose kind its content tells, a DataFrame or an ``xarray.Dataset``.

    `variables` chooses among arrays.
    """
    if arrays.is_dataset(source):
        return _from_arrays(source, "Dataset", variables)
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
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
            return _from_arrays(dataset, name, chosen)
    if variables:
        raise InputError(f"variables chooses among arrays, and {name} holds none.")
    check_not_foreign(content, path)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file; save it as xlsx or CSV.")
    read = _from_workbook if content.startswith(b"PK\x03\x04") else _from_text
    if (sheet := read(content, name)) is None:
        raise InputError(
            f"{name} has no header row that is understood in its first {_HEADER_WITHIN} lines."
            f"{_found(content)} Understood are {UNDERSTOOD}."
            if content.strip()
            else f"{name} is empty."
        )
    return sheet


def _from_arrays(dataset: Any, name: str, variables: Sequence[str] | None) -> Sheet:
    table = arrays.long_table(dataset, "The Dataset" if name == "Dataset" else name, variables)
    return replace(_from_frame(table, name), title=arrays.title_of(dataset))


def _from_frame(frame: pd.DataFrame, name: str = "DataFrame") -> Sheet:
    _check_length(len(frame), "The DataFrame")
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False)
    header = 0, [str(column) for column in frame.columns]
    return _sheet(name, header, list(_cleaned(enumerate(rows, 1))), "")


def _sheet(name: str, header: Row, body: list[Row], delimiter: str) -> Sheet:
    if body and (merged := with_units(header[1], body[0][1])):
        header = (header[0], merged)
        body = [row for row in body if row[1] != body[0][1]]
    return Sheet(name, *with_outcomes_in_rows(header, body), delimiter)


def _found(content: bytes) -> str:
    """The line above the first line of numbers, which is where a header would be."""
    lines = decoded(content)[:100_000].splitlines()
    for above, line in pairwise(lines if not content.startswith(b"PK") else []):
        if re.match(r'[-+"\s]*[\d.,]', line) and above.expandtabs().isprintable():
            columns = re.split(r"[,;|\t]", above[:300].strip())
            if re.fullmatch(r"[-+\d.,;e\s]+", above):
                return " Add a first line that names the columns; QCoDeS writes none."
            return f" Found the columns {columns}."
    return ""


def _from_workbook(content: bytes, name: str) -> Sheet | None:
    import openpyxl  # Slow to import, and most tables are text.

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise InputError(
                    f"{name} unpacks to more than the limit of {MAX_UNPACKED_BYTES // 10**6} MB."
                )
        sheets = {}
        for page in openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True):
            page.reset_dimensions()
            if sheet := _below_header(enumerate(page.iter_rows(values_only=True), 1), name, ""):
                sheets[page.title] = sheet
    except InputError:
        raise
    except Exception as error:
        # A damaged workbook surfaces as whatever its zip and XML layers happen to raise.
        raise InputError(f"{name} is no readable xlsx workbook: {error}.") from None
    if len(sheets) > 1:
        raise InputError(f"{name} has tables on the sheets {list(sheets)}; keep one per file.")
    return next(iter(sheets.values()), None)


def _from_text(content: bytes, name: str) -> Sheet | None:
    _check_length(max(content.count(b"\n"), content.count(b"\r")) - _HEADER_WITHIN, name)
    text = decoded(content).replace("\ufeff", "").rstrip("\x1a\0")
    return _split(io.StringIO(text, newline=None).readlines(), name)


def _split(lines: list[str], name: str) -> Sheet | None:
    """Parse from the header on: a title above it may hold any delimiter, or a stray quote."""
    for spaces_count in (False, True):
        for start, line in enumerate(lines[:_HEADER_WITHIN]):
            for delimiter in _DELIMITERS[-1] if spaces_count else _DELIMITERS[:-1]:
                if len(line) < 100_000 and is_header(next(_reader([line], delimiter), [])):
                    reader = _reader(lines[start:], delimiter)
                    try:
                        rows = [(start + reader.line_num, cells) for cells in reader]
                    except csv.Error as error:
                        raise InputError(
                            f"{name}, line {start + reader.line_num}: {error}."
                        ) from None
                    titles = [(k, [title]) for k, title in enumerate(lines[:start], 1)]
                    return _below_header(rows, name, delimiter, titles)
    return None


def _reader(lines: list[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = [line.strip() for line in lines]
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _below_header(
    numbered: Iterable[tuple[int, Any]], name: str, delimiter: str, titles: Sequence[Row] = ()
) -> Sheet | None:
    rows = _cleaned(numbered)
    titles = list(titles)
    for header in islice(rows, _HEADER_WITHIN):
        if is_header(header[1]):
            break
        titles.append(header)
    else:
        return None
    body = []
    for row in islice(rows, MAX_ROWS + 1):
        if _is_comment(row[1]):
            titles.append(row)
        # Files that were joined end to end repeat their header.
        elif row[1] != header[1]:
            body.append(row)
    _check_length(len(body), name)
    return replace(_sheet(name, header, body, delimiter), block_qubits=_blocks(titles, body))


def _blocks(titles: list[Row], body: list[Row]) -> tuple[tuple[int, int], ...]:
    """The titles that name a qubit, if rows of data stand under those of different ones."""
    named = [(line, qubit_in(" ".join(map(str, cells)))) for line, cells in titles]
    lines = [line for line, _ in body]
    by_first_row = {bisect(lines, line): (line, q) for line, q in named if q is not None}
    blocks = tuple(block for first_row, block in by_first_row.items() if first_row < len(body))
    return blocks if len({qubit for _, qubit in blocks}) > 1 else ()


def _cleaned(numbered: Iterable[tuple[int, Any]]) -> Iterator[Row]:
    for line, raw in numbered:
        cells = [
            "" if c is None else c.strip().strip("\u200b") if isinstance(c, str) else c for c in raw
        ]
        if any(cell != "" for cell in cells):
            yield line, cells


def _is_comment(cells: list[Any]) -> bool:
    """Not every # starts one: a spreadsheet's #REF! stands where a value should be."""
    first = str(cells[0])
    return first.startswith("# ") or (first.startswith("#") and not any(cells[1:]))


def _check_length(rows: int, name: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"{name} has more rows than the limit of {MAX_ROWS:,}.")
