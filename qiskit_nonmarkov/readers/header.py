"""Give each column of a table a role, from its name.

A role is the key by which the other readers ask for a cell. It is one of these:

- A string for a column of the whole row: "time", "count", "expectation", "shots", "decoupling", or
  a label of a long table such as "qubit" or "experiment".
- A field and a qubit, such as ("prep", 23), for "prep", "basis", "outcome" and "decoupling".
- An axis and "mean" or "std", such as ("X", "std"), for a Bloch component.
- A role from `columns` and a qubit or None, such as ("p1", 5), for the values of a sweep.
"""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.columns import (
    DECIBELS,
    DETUNING,
    DETUNING_SIGN,
    ERROR,
    EXPERIMENT,
    IGNORE,
    IN_PHASE,
    MAGNITUDE,
    P0,
    P1,
    PHASE,
    PULSES,
    QUBIT,
    REPEAT,
    SHOTS,
    SIGNAL,
    UNDERSTOOD,
    VALUES,
    column_option,
    hertz_of,
    long_role,
    sweep_role,
    unit_of,
)

# The power of ten of each unit, in seconds.
_UNITS = {"s": 0, "sec": 0, "seconds": 0, "ms": -3, "milliseconds": -3}
_UNITS |= {"us": -6, "usec": -6, "microseconds": -6, "ns": -9, "nanoseconds": -9}
_TIME = re.compile(
    r"(?:(?:idle|delay|wait|waiting|evolution|free_evolution|ramsey|echo|total)_)?"
    r"(?:delays?|times?|t|tau|τ|idle|wait|duration|controlled_variable)(?:_(?:in_)?(\w+))?"
)
_PER_QUBIT = re.compile(r"(prep|basis|outcome|decoupling)_?q?(\d+)")
_COMPONENT = re.compile(r"([xyz])(?:_?(mean|std|stderr|err|error))?")
_NAMED = {"count": "count", "counts": "count", "expectation": "expectation"}
_NAMED |= {"shots": "shots", "decoupling": "decoupling"}
# These roles exist only in tables of sweeps. Other tables state each circuit's setting instead.
_OF_SWEEPS_ALONE = (EXPERIMENT, PULSES, DETUNING_SIGN)
_MEASURED = ("count", "expectation", "X", "Y", "Z", *VALUES)
_ABOUT_THE_MEASURED = ("shots", ERROR, SHOTS)
_INDEX = re.compile(r"|unnamed_\d+|index|idx|id|no|nr|row")


@dataclass
class Header:
    """The parsed header of a table.

    Attributes:
        names: The columns' names, after any renaming by the user.
        columns: The position of the column with each role.
        time_exponent: The unit of the delays, as a power of ten of seconds: −6 for µs.
        hertz: The unit of the detunings in Hz, or None if their column states none.
        unknown: The positions of the columns that have no role.
        told_unit: The unit of the delays, if it comes from --delay-unit and not from the table.
    """

    names: Sequence[str]
    columns: dict[object, int] = field(default_factory=dict)
    time_exponent: int = 0
    hertz: float | None = 1.0
    unknown: list[int] = field(default_factory=list)
    told_unit: str | None = None

    @property
    def ignored(self) -> list[str]:
        """The names of the `unknown` columns, apart from any that only numbers the rows."""
        names = (self.names[position] for position in self.unknown)
        return [name for name in names if not is_index(name)]

    @property
    def values(self) -> list[object]:
        """The roles of the columns that hold what was measured."""
        return [role for role in self.columns if _kind(role) in _MEASURED]

    @property
    def keys(self) -> list[object]:
        """The roles of the columns that say what was done in a row, with the delay first."""
        others = (*_MEASURED, *_ABOUT_THE_MEASURED, "time")
        return ["time", *(role for role in self.columns if _kind(role) not in others)]

    def title(self, role: object) -> str:
        """Return the name of the column with this role."""
        return self.names[self.columns[role]]

    def mark_unknown(self, role: object) -> None:
        """Take a column's role away, and count the column as unknown."""
        self.unknown = sorted([*self.unknown, self.columns.pop(role)])

    def qubits(self, *roles: str) -> list[Any]:
        """Return the qubits that have a column in one of these roles, in the order of the columns.

        A column of a sweep's values that names no qubit gives None.
        """
        keys = (key for key in self.columns if isinstance(key, tuple) and key[0] in roles)
        return list(dict.fromkeys(key[1] for key in keys))

    @property
    def form(self) -> str:
        """The form of the table: ``"count"``, ``"expectation"``, ``"bloch"`` or ``"sweep"``."""
        if self.qubits(*VALUES):
            return "sweep"
        return next((name for name in ("count", "expectation") if name in self.columns), "bloch")


def is_header(cells: Sequence[object], *, has_complex_values: bool = False) -> bool:
    """Return whether a row names two known columns, or the delays and a column of values.

    Complex values need no name. So with `has_complex_values`, which says that the rows below hold
    some, a column of delays is enough.
    """
    names = [cell for cell in cells if isinstance(cell, str)]
    roles = {_role(_normalised(name)) for name in names} - {None}
    has_values = has_complex_values or any(map(_is_sweep_value, names))
    return len(roles) >= 2 or ("time" in roles and has_values)


def is_known(name: str) -> bool:
    """Return whether a column of this name has a role in any form of table."""
    return bool(role_of(name) or _role(_normalised(name)))


def holds_values(name: str) -> bool:
    """Return whether a column of this name holds measured values, in any form of table."""
    return _is_sweep_value(name) or _kind(_role(_normalised(name))) in _MEASURED


def is_index(name: str) -> bool:
    """Return whether a column of this name only numbers the rows."""
    return bool(_INDEX.fullmatch(_normalised(name)))


def check_same_unit(name: object, unit: object) -> None:
    """Raise `InputError` if the delays' name states a unit of time, and `unit` is another."""
    if len({time_exponent(name), _UNITS.get(_normalised(unit))} - {None}) > 1:
        raise InputError(
            f"The delays are called {name!r}, but the source says that their unit is {unit}. "
            "To take that unit, call them delay, with --column."
        )


def with_units(names: Sequence[object], below: Sequence[object]) -> list[object] | None:
    """Merge a row of units into the names above it.

    Args:
        names: The header's cells.
        below: The cells of the next row.

    Returns:
        The names, with "%" and any missing unit of the delays added in brackets; or None if `below`
        is no row of units.

    Raises:
        InputError: If the delays' name and the row state different units.
    """
    pairs = list(zip(names, [*below, *[""] * len(names)], strict=False))
    units = [_normalised(unit) for name, unit in pairs if _role(_normalised(name)) == "time"]
    has_no_values = not any(re.search(r"\d", str(cell)) for cell in below)
    if not any(unit in _UNITS or (not unit and has_no_values) for unit in units):
        return None
    for name, unit in pairs:
        check_same_unit(name, unit)
    is_needed = (
        unit == "%" or (_role(_normalised(name)) == "time" and time_exponent(name) is None)
        for name, unit in pairs
    )
    return [
        f"{name} ({unit})" if needs_unit else name
        for (name, unit), needs_unit in zip(pairs, is_needed, strict=True)
    ]


def read_header(cells: Sequence[object], place: str, delay_unit: str | None = None) -> Header:
    """Parse a header row.

    The table holds sweeps unless a column names counts, expectations or a Bloch component. A column
    that is not understood is recorded as unknown. But outside sweeps, a name such as "prp_3" is
    refused, since it looks like a qubit's column that would otherwise be lost.

    Args:
        cells: The header's cells.
        place: The file and the line, for messages.
        delay_unit: The user's unit for the delays, if any.

    Raises:
        InputError: If two columns mean the same, a required column is missing, or the unit of the
            delays is missing or contradicted.
    """
    header = Header([str(cell).strip() for cell in cells])
    names = [_normalised(given) for given in header.names]
    is_sweep = not any(
        role in ("count", "expectation") or (isinstance(role, tuple) and role[1] == "mean")
        for role in map(_role, names)
    )
    has_numbered_iq = any(re.fullmatch(r"i_?\d+", name) for name in names)
    # Qudi's second signal is the same sweep with the opposite last pulse, and no further qubit.
    repeated = {"signal2", "error2"} if "signal" in names else set()
    for position, (given, name) in enumerate(zip(header.names, names, strict=True)):
        role = _role(name)
        if name in repeated:
            role = None
        elif is_sweep and role != "time":
            role = _sweep_role(given, has_numbered_iq=has_numbered_iq)
        role = _long_role(name, names, is_sweep=is_sweep) or role
        if is_sweep and role in header.columns and isinstance(role, tuple) and role[0] == ERROR:
            continue  # I and Q each have one, and they are alike.
        if role is None:
            if not is_sweep and re.fullmatch(r"[a-z]+_\d+", name) and not _INDEX.fullmatch(name):
                raise InputError(
                    f"{place}: unknown column {given!r}. A qubit's columns are prep_N, basis_N, "
                    "outcome_N and decoupling_N, and --column can call it so. To leave it out, "
                    f"give {column_option({given: IGNORE})}."
                )
            header.unknown.append(position)
        elif role in header.columns and role in (QUBIT, EXPERIMENT, REPEAT):
            header.unknown.append(position)
        elif role in header.columns:
            other = header.names[header.columns[role]]
            remedy = f" To read only the first, give {column_option({given: IGNORE})}."
            raise InputError(
                f"{place}: the columns {other!r} and {given!r} mean the same."
                + remedy * (other != given)
            )
        else:
            header.columns[role] = position
    _read_units(header, place, delay_unit)
    _check_complete(header, place)
    return header


def role_of(name: str) -> object:
    """Return the role that a column of this name has in a table of sweeps, or None."""
    plain = _normalised(name)
    return "time" if _role(plain) == "time" else long_role(plain) or _sweep_role(name)


def is_unit_of_time(unit: object) -> bool:
    """Return whether `unit` is a spelling of s, ms, µs or ns."""
    return _normalised(unit) in _UNITS


def time_exponent(name: object) -> int | None:
    """Return the power of ten of the unit in a delay column's name, or None if it states none."""
    match = _TIME.fullmatch(_normalised(name))
    return _UNITS.get(match[1]) if match else None


def _long_role(name: str, names: list[str], *, is_sweep: bool) -> str | None:
    """Return a column's role as a label of a long table, or None. `names` are all the columns."""
    # Beside an I, a Q is the other quadrature. Beside other values, it is the qubit.
    others = {_kind(_sweep_role(other)) for other in names if other != name}
    if name == "q" and IN_PHASE not in others and others.intersection(VALUES):
        return QUBIT
    role = long_role(name)
    return role if is_sweep or role not in _OF_SWEEPS_ALONE else None


def _kind(role: object) -> object:
    """Return a role without its qubit: "p1" for ("p1", 5)."""
    return role[0] if isinstance(role, tuple) else role


def _read_units(header: Header, place: str, delay_unit: str | None) -> None:
    """Set the units of the delays and the detunings on `header`.

    A wrong unit of the delays would scale every result, so it is never guessed.
    """
    if "time" not in header.columns:
        raise InputError(f"{place}: no column of delays, such as delay_s or t_us.")
    if delay_unit is not None and not is_unit_of_time(delay_unit):
        raise InputError(f"delay_unit must be s, ms, us or ns, got {delay_unit!r}.")
    name = header.names[header.columns["time"]]
    exponents = {time_exponent(name), _UNITS.get(_normalised(delay_unit))} - {None}
    if not exponents:
        raise InputError(
            f"{place}: the column {name!r} states no known time unit, and none is guessed. "
            "Name it delay_s, delay_ms, delay_us or delay_ns, or give --delay-unit."
        )
    if len(exponents) > 1:
        raise InputError(f"{place}: the column is {name!r}, but --delay-unit says {delay_unit}.")
    header.time_exponent = exponents.pop() or 0
    header.told_unit = delay_unit if time_exponent(name) is None else None
    if DETUNING in header.columns:
        header.hertz = hertz_of(_normalised(header.names[header.columns[DETUNING]]))


def _check_complete(header: Header, place: str) -> None:
    """Raise `InputError` unless the table has one kind of values, and the columns that it needs."""
    columns = header.columns
    if header.form == "sweep":
        return
    has_bloch = any((axis, "mean") in columns for axis in "XYZ")
    if has_bloch + ("count" in columns) + ("expectation" in columns) != 1:
        raise InputError(
            f"{place}: a table needs exactly one kind of measured values. Found the columns "
            f"{list(header.names)}. Understood are {UNDERSTOOD}."
        )
    if not has_bloch and not header.qubits("basis"):
        raise InputError(f"{place}: no basis column, such as basis_0.")
    unpaired = set(header.qubits("basis")) ^ set(header.qubits("outcome"))
    if "count" in columns and unpaired:
        qubit = min(unpaired)
        raise InputError(
            f"{place}: counts need both the columns basis_{qubit} and outcome_{qubit}."
        )


def _normalised(cell: object) -> str:
    """Return a name in lower case, with µ as u and its words joined by underscores.

    A "?" or a replacement mark is kept as a word. It may be a µ that an encoding lost, and dropping
    it would turn µs into s.
    """
    text = unicodedata.normalize("NFKC", str(cell)).lower().replace("âμ", "u").replace("μ", "u")
    return "_".join(re.findall(r"[^\W_]+|[?\ufffd]", text))


def _sweep_role(given: str, *, has_numbered_iq: bool = False) -> tuple[str, int | None] | None:
    """Return the role and the qubit of a sweep's column, from its name as written, or None.

    Brackets at the end hold a unit, which need not be known unless the column is a probability.
    Decibels make a signal a magnitude, and a unit of angle makes it a phase.
    """
    given = unicodedata.normalize("NFKC", given)
    role, bare = (
        sweep_role(_normalised(name), has_numbered_iq=has_numbered_iq)
        for name in (given, re.sub(r"[(\[][^)\]]*[)\]]$", "", given.strip()))
    )
    role = role or (bare if bare and bare[0] not in (P0, P1) else None)
    if role and role[0] in (SIGNAL, MAGNITUDE) and (unit := unit_of(given)):
        return MAGNITUDE if unit == DECIBELS else PHASE, role[1]
    return role


def _is_sweep_value(given: str) -> bool:
    return (_sweep_role(given) or [None])[0] in VALUES


def _role(name: str) -> object:
    """Return the role of a normalised name among delays, counts, expectations and Bloch vectors."""
    if name in _NAMED:
        return _NAMED[name]
    if match := _PER_QUBIT.fullmatch(name):
        return match[1], int(match[2])
    if match := _COMPONENT.fullmatch(name):
        return match[1].upper(), "mean" if match[2] in (None, "mean") else "std"
    if match := _TIME.fullmatch(name.replace("?", "x").replace("\ufffd", "x")):
        return None if match[1] in ("stamp", "utc", "of_day") else "time"
    return None
