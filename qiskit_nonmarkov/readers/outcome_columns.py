"""Reshape a table that has one column of counts for each outcome, such as "0" and "1"."""

import re
from typing import Any

from qiskit_nonmarkov.common.errors import InputError

# A line's number and its cells.
Row = tuple[int, list[Any]]

_OUTCOME = re.compile(r"(?:(?:n|counts?)_?)?['|]?([01]+)['>⟩]?", re.IGNORECASE)
_BASIS = re.compile(r"basis_?q?(\d+)", re.IGNORECASE)


def with_outcomes_in_rows(header: Row, body: list[Row]) -> tuple[Row, list[Row]]:
    """Return the header and the body with one row for each outcome, as `count_tables` reads them.

    Only a table with exactly one basis column is reshaped. A sweep has none, and keeps its two
    columns of counts.

    Raises:
        InputError: If the outcomes have several bits, whose order would have to be guessed.
    """
    line, names = header
    matches = [_OUTCOME.fullmatch(str(name)) for name in names]
    outcomes = {place: match[1] for place, match in enumerate(matches) if match}
    if len(outcomes) < 2:
        return header, body
    if any(len(bits) > 1 for bits in outcomes.values()):
        raise InputError(
            f"The columns {[names[place] for place in outcomes]} are outcomes of several qubits, "
            "and the order of their bits is not guessed. Give a row for each outcome, with the "
            "columns outcome_N for each qubit N, and count."
        )
    read = [match[1] for name in names if (match := _BASIS.fullmatch(str(name)))]
    if len(read) != 1:
        return header, body
    kept = [place for place in range(len(names)) if place not in outcomes]
    rows = [
        (number, [*(cells[k] for k in kept), bit, cells[place] or 0])
        for number, given in body
        for cells in [given + [""] * len(names)]
        for place, bit in outcomes.items()
    ]
    return (line, [*(names[k] for k in kept), f"outcome_{read[0]}", "count"]), rows
