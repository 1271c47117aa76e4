"""Apply the option `columns`, by which a user says what a column is, and propose it in errors.

The readers know a column by its name. So the user gives a name that they know in place of the one
in the file, and from there on the table is read like any other.
"""

import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.columns import IGNORE, IQ_DIMENSION, UNDERSTOOD, column_option
from qiskit_nonmarkov.readers.header import holds_values, is_index, is_known, role_of

# Maps a name in a source, as `spelled` gives it, to the name that replaces it.
Columns = Mapping[str, str]

# Of the steps from one delay to the next, at least this share go up. The others start a new sweep.
_RISING = 0.8


def spelled(name: object) -> str:
    """Return a name as a user would type it: with one kind of µ, and without a comment's #."""
    return unicodedata.normalize("NFKC", str(name)).strip().lstrip("# ") or str(name).strip()


def checked_columns(given: Mapping[Any, str] | None) -> Columns:
    """Validate the argument `columns` of `analyze`, and return it with its keys `spelled`.

    Raises:
        InputError: If it is no mapping, or a new name is not understood.
    """
    if not isinstance(given, Mapping | None):
        raise InputError(f'columns must be like {{"x_pts": "delay_us"}}, got {given!r}.')
    for old, new in (given or {}).items():
        if not (isinstance(new, str) and (new == IGNORE or _is_understood(new))):
            raise InputError(
                f"--column calls {old!r} {new!r}, which is no name that is understood. Understood "
                f"are {UNDERSTOOD}; and qubit, experiment, pulses, detuning_hz, repeat and ignore."
            )
    return {spelled(old): new for old, new in (given or {}).items()}


def _is_understood(name: str) -> bool:
    return is_known(name) or bool(IQ_DIMENSION.fullmatch(name))


def renamed(names: Sequence[Any], columns: Columns) -> list[Any]:
    """Return the column names with the user's replacements applied."""
    return [columns.get(spelled(name), name) for name in names]


def check_all_found(columns: Columns, written: Collection[str]) -> None:
    """Raise `InputError` if an old name in `columns` is not among `written`, all sources' names."""
    if absent := [old for old in columns if old not in map(spelled, written)]:
        raise InputError(
            f"--column names {absent[0]!r}, which no source has. "
            f"Found are {list(dict.fromkeys(written))}."
        )


def as_numbers(cells: Sequence[Any]) -> pd.Series:
    """Return the cells that look like real numbers. This rough parse serves only for messages."""
    texts = pd.Series([str(cell).replace(",", ".") for cell in cells], dtype=object)
    return pd.to_numeric(texts, errors="coerce").dropna()


def proposal(values: Mapping[str, Sequence[Any]]) -> str:
    """Return a sentence with the options that would make a table readable, ready to paste.

    The sentence says what it assumes, and nothing is read on that basis. The first unknown column
    whose numbers rise, or else the first unknown one, is proposed as the delays in µs. If exactly
    two others remain, they are proposed as I and Q, and otherwise the next one as the signal.

    Args:
        values: The first values of each column, by its name.

    Returns:
        The sentence with a space before it. It is "" if the table has both its delays and its
        measured values, or has no unknown column of numbers.

    >>> proposal({"delay_us": [0, 1], "avg": [0.9, 0.8]})
    " If 'avg' holds the signal, give --column avg=signal, or columns={'avg': 'signal'} in Python."
    """
    numbers = {name: as_numbers(cells) for name, cells in values.items()}
    unknown = [
        name
        for name, found in numbers.items()
        if found.nunique() > 1 and not is_known(name) and not is_index(name)
    ]
    told = {}
    if not any(role_of(name) == "time" for name in values):
        rising = [name for name in unknown if _rises(numbers[name])]
        told = dict.fromkeys((rising or unknown)[:1], "delay_us")
    if not any(map(holds_values, values)):
        others = [name for name in unknown if name not in told]
        told |= zip(others, ["I", "Q"] if len(others) == 2 else ["signal"], strict=False)
    if not told:
        return ""
    meanings = {"delay_us": "the delays in µs", "signal": "the signal"}
    assumed = " and ".join(f"{old!r} holds {meanings.get(new, new)}" for old, new in told.items())
    return f" If {assumed}, give {column_option(told)}."


def _rises(numbers: pd.Series) -> bool:
    """Return whether numbers look like delays: none is negative, and most steps go up."""
    steps = numbers.diff().dropna()
    return bool(numbers.min() >= 0 and (steps[steps != 0] > 0).mean() >= _RISING)
