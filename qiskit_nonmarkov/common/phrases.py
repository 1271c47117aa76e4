"""Lists, counts and percentages, formatted for the sentences of messages and reports."""

from collections.abc import Iterable

import numpy as np

_MOST_NAMED = 12


def joined(items: Iterable[object]) -> str:
    """Return the items with commas between them, and "and" before the last.

    >>> joined([3, 5, 8])
    '3, 5 and 8'
    """
    *first, last = [str(item) for item in items] or [""]
    return f"{', '.join(first)} and {last}" if first else last


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the singular or the plural.

    >>> counted(1, "job"), counted(12, "qubit")
    ('1 job', '12 qubits')
    """
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def named(noun: str, items: Iterable[object]) -> str:
    """Return a noun followed by a list of items. Of more than twelve, the last are only counted.

    >>> named("qubit", [4]), named("qubit", [3, 5, 8])
    ('qubit 4', 'qubits 3, 5 and 8')
    """
    words = list(map(str, items))
    if len(words) > _MOST_NAMED:
        words[_MOST_NAMED - 1 :] = [f"{len(words) - _MOST_NAMED + 1} more"]
    return f"{noun if len(words) == 1 else noun + 's'} {joined(words)}"


def dashed(qubits: Iterable[int]) -> str:
    """Return an edge as text, such as "3–4", or a single qubit as its number."""
    return "–".join(map(str, qubits))


def capitalized(text: str) -> str:
    """Capitalise the first letter. Unlike `str.capitalize`, this leaves T1 and ZZ as they are."""
    return text[:1].upper() + text[1:]


def percent(share: float | np.floating) -> str:
    """Return a fraction as a percentage with two significant digits, never with an exponent.

    >>> percent(0.00004567), percent(0.123), percent(1.0)
    ('0.0046%', '12%', '100%')
    """
    return np.format_float_positional(round(100 * share, 4), 2, fractional=False, trim="-") + "%"
