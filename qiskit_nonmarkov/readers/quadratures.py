"""Bring I and Q into a column each, where a table has complex numbers or labelled rows.

Complex numbers are I + iQ, and rows that are labelled I and Q are the two quadratures. Neither can
be anything else, so the name of the complex column, or of the column of labels, does not matter.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.columns import (
    ERROR,
    IGNORE,
    IN_PHASE,
    QUADRATURE,
    VALUES,
    column_option,
    states_its_qubit,
)
from qiskit_nonmarkov.readers.header import holds_values, is_known, role_of
from qiskit_nonmarkov.readers.outcome_columns import Row

_NUMBER = r"(?:[\d.,]+(?:e[-+]?\d+)?|nan)"
# As Python, NumPy, MATLAB and spreadsheets write it: (1+2j), 1+-2j, 1 - 2i, 2j.
_COMPLEX = re.compile(
    rf"\(?(?:([-+]?{_NUMBER})(?=[-+]))?(?:\+(?=-))?([-+]?{_NUMBER})[ij]\)?", re.IGNORECASE
)
# The number of rows that are looked at to tell whether a column is complex.
_FIRST_ROWS = 50


def is_complex(cell: object) -> bool:
    """Return whether a cell holds a complex number, as such or as text."""
    return _parts(cell) is not None


def are_i_and_q(labels: Iterable[object]) -> bool:
    """Return whether the labels are those of the two quadratures, and no others.

    >>> are_i_and_q(["Q", "I", "I"]), are_i_and_q(["real", "imag"]), are_i_and_q(["I", "X"])
    (True, True, False)
    """
    distinct = set(map(str, labels))
    return len(distinct) == 2 and set(map(_quadrature, distinct)) == {IN_PHASE, QUADRATURE}


def with_quadratures_in_columns(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """Return the table with columns I and Q in place of complex numbers or of labelled rows."""
    line, names = header
    for place in range(len(names)):
        is_candidate = body and _quadrature(_cell(body[0][1], place))
        if is_candidate and are_i_and_q(_cell(cells, place) for _, cells in body):
            names, body = _from_labelled_rows(names, body, place)
            break
    names, body = _from_complex_cells(names, body)
    return (line, names), body


def _cell(cells: list[Any], place: int) -> Any:
    return cells[place] if place < len(cells) else ""


def _quadrature(label: object) -> str | None:
    """Return `IN_PHASE` or `QUADRATURE` if the label names one of them, and otherwise None."""
    return next(
        (kind for kind in (IN_PHASE, QUADRATURE) if role_of(str(label)) == (kind, None)), None
    )


def _parts(cell: object) -> tuple[Any, Any] | None:
    """Return the real and the imaginary part of a complex cell, or None for any other cell.

    Text stays text, because its decimal mark can be told only from the whole table.
    """
    if isinstance(cell, complex | np.complexfloating):
        return float(cell.real), float(cell.imag)
    match = isinstance(cell, str) and _COMPLEX.fullmatch(cell.replace(" ", ""))
    return (match[1] or "0", match[2].removeprefix("+")) if match else None


def _from_complex_cells(names: list[Any], body: list[Row]) -> tuple[list[Any], list[Row]]:
    """Return the names and the rows, with each column of complex values split into I and Q.

    A column counts as complex if most of its first cells are. If all its imaginary parts are zero,
    it holds real values that were saved as complex, and stays one column.

    Raises:
        InputError: If several complex columns would get the same names.
    """
    parts, split = {}, []
    for place in range(len(names)):
        first = [cell for _, cells in body[:_FIRST_ROWS] if (cell := _cell(cells, place)) != ""]
        if 2 * sum(map(is_complex, first)) > len(first):
            column = (_cell(cells, place) for _, cells in body)
            parts[place] = [_parts(cell) or (cell, "" if cell == "" else 0) for cell in column]
            if any(re.search("[1-9]", str(imaginary)) for _, imaginary in parts[place]):
                split.append(place)
    if not parts:
        return names, body
    # Beside values whose names are understood, a column with an unknown name stays unread.
    if any(holds_values(str(name)) for k, name in enumerate(names) if k not in split):
        split = [place for place in split if holds_values(str(names[place]))]
    else:
        split = [place for place in split if _is_sweep_value(names[place])] or split
    pairs = [_names_of_parts(str(names[place])) for place in split]
    if len(set(pairs)) < len(pairs):
        one, *others = (str(names[place]) for place in split)
        raise InputError(
            f"The columns {[one, *others]} all hold complex numbers. If they are of different "
            f"qubits, call them q0, q1 and so on. To read only {one!r}, give "
            f"{column_option(dict.fromkeys(others, IGNORE))}."
        )
    heads = dict(zip(split, pairs, strict=True))
    rows = []
    for row, (line, cells) in enumerate(body):
        spread: list[Any] = []
        for place, cell in enumerate(cells):
            spread += parts[place][row][: 1 + (place in heads)] if place in parts else [cell]
        rows.append((line, spread))
    return [part for k, name in enumerate(names) for part in heads.get(k, [name])], rows


def _is_sweep_value(name: object) -> bool:
    role = role_of(str(name))
    return isinstance(role, tuple) and role[0] in VALUES


def _names_of_parts(name: str) -> tuple[str, str]:
    """Return the names of the I and Q columns, with any qubit or channel that `name` has."""
    role = role_of(name)
    if not isinstance(role, tuple) or role[1] is None:
        return "I", "Q"
    suffix = f"q{role[1]}" if states_its_qubit(name) else role[1]
    return f"I_{suffix}", f"Q_{suffix}"


def _from_labelled_rows(
    names: list[Any], body: list[Row], labels: int
) -> tuple[list[Any], list[Row]]:
    """Join each row of I with the row of Q that has the same setting.

    The k-th I of a setting is paired with its k-th Q, or with an empty cell if there is none.

    Args:
        names: The names of the columns.
        body: The rows.
        labels: The position of the column that says I or Q.

    Returns:
        The new names and rows. The column of labels is gone, and each column of values has become
        two.
    """
    others = [place for place in range(len(names)) if place != labels]
    measured = [place for place in others if _is_sweep_value(names[place])]
    if not measured:
        return names, body
    roles = {place: role_of(str(names[place])) for place in others if is_known(str(names[place]))}
    settings = [
        place
        for place, role in roles.items()
        if place not in measured and not (isinstance(role, tuple) and role[0] == ERROR)
    ]
    kinds = {label: _quadrature(label) for label in {cells[labels] for _, cells in body}}
    seen: Counter[tuple] = Counter()
    pairs: dict[tuple, dict[str | None, Row]] = defaultdict(dict)
    for line, cells in body:
        kind = kinds[cells[labels]]
        setting = tuple(str(_cell(cells, place)) for place in settings)
        seen[setting, kind] += 1
        pairs[setting, seen[setting, kind]][kind] = line, cells
    rows = []
    for pair in pairs.values():
        line, cells = pair.get(IN_PHASE) or pair[QUADRATURE]
        both = [pair.get(kind, (line, []))[1] for kind in (IN_PHASE, QUADRATURE)]
        joined = [_cell(of, k) for k in others for of in (both if k in measured else [cells])]
        rows.append((line, joined + cells[len(names) :]))
    heads = {place: _names_of_parts(str(names[place])) for place in measured}
    return [part for k in others for part in heads.get(k, [names[k]])], rows
