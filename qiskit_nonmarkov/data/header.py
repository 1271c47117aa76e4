"""The meaning of a table's column names."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.data.sweep_columns import ERROR, P0, P1, UNDERSTOOD, VALUES, sweep_role
from qiskit_nonmarkov.errors import InputError

# The power of ten of each unit, in seconds.
_UNITS = {"s": 0, "sec": 0, "seconds": 0, "ms": -3, "milliseconds": -3}
_UNITS |= {"us": -6, "usec": -6, "microseconds": -6, "ns": -9, "nanoseconds": -9}
_TIME = re.compile(
    r"(?:(?:idle|delay|wait|waiting|evolution|free_evolution|ramsey|echo|total)_)?"
    r"(?:delays?|times?|t|tau|τ|idle|wait|duration)(?:_(?:in_)?(\w+))?"
)
_PER_QUBIT = re.compile(r"(prep|basis|outcome)_?q?(\d+)")
_COMPONENT = re.compile(r"([xyz])(?:_?(mean|std|stderr|err|error))?")
_NAMED = {"count": "count", "counts": "count", "expectation": "expectation"}
_NAMED |= {"shots": "shots", "decoupling": "decoupling", "detuning_hz": "detuning"}
_INDEX = re.compile(r"|unnamed_\d+|index|idx|id|no|nr|row")


@dataclass
class Header:
    """Column positions by role: ``"time"``, ``"count"``, ``("prep", 23)``, ``("X", "std")``, ..."""

    names: Sequence[str]
    columns: dict[object, int] = field(default_factory=dict)
    time_exponent: int = 0
    ignored: list[str] = field(default_factory=list)

    def qubits(self, *roles: str) -> list[Any]:
        """The qubits that have a column in one of these roles, in the order of the columns."""
        keys = (key for key in self.columns if isinstance(key, tuple) and key[0] in roles)
        return list(dict.fromkeys(key[1] for key in keys))

    @property
    def form(self) -> str:
        """``"count"``, ``"expectation"``, ``"bloch"`` or ``"sweep"``."""
        if self.qubits(*VALUES):
            return "sweep"
        return next((name for name in ("count", "expectation") if name in self.columns), "bloch")


def is_header(cells: Sequence[object]) -> bool:
    """Whether this row names two or more of the columns that a table can have."""
    names = [cell for cell in cells if isinstance(cell, str)]
    roles = {_role(_normalised(name)) for name in names} - {None}
    return len(roles) >= 2 or ("time" in roles and any(map(_is_sweep_value, names)))


def with_units(names: Sequence[object], below: Sequence[object]) -> list[object] | None:
    """The header with the units from the row below it, if that is a row of units."""
    pairs = list(zip(names, [*below, *[""] * len(names)], strict=False))
    units = [_normalised(unit) for name, unit in pairs if _role(_normalised(name)) == "time"]
    has_no_values = not any(re.search(r"\d", str(cell)) for cell in below)
    if not any(unit in _UNITS or (not unit and has_no_values) for unit in units):
        return None
    is_needed = (
        unit == "%" or (_role(_normalised(name)) == "time" and time_exponent(name) is None)
        for name, unit in pairs
    )
    return [
        f"{name} ({unit})" if own else name
        for (name, unit), own in zip(pairs, is_needed, strict=True)
    ]


def read_header(cells: Sequence[object], place: str) -> Header:
    """Parse a header row. `place` says where it is, for messages."""
    header = Header([str(cell).strip() for cell in cells])
    names = [_normalised(given) for given in header.names]
    is_sweep = not any(
        role in ("count", "expectation") or (isinstance(role, tuple) and role[1] == "mean")
        for role in map(_role, names)
    )
    has_numbered_iq = any(re.fullmatch(r"i_?\d+", name) for name in names)
    for position, (given, name) in enumerate(zip(header.names, names, strict=True)):
        role = _role(name)
        if is_sweep and role != "time":
            role = _sweep_role(given, has_numbered_iq=has_numbered_iq)
        if is_sweep and role in header.columns and isinstance(role, tuple) and role[0] == ERROR:
            continue  # I and Q each have one, and they are alike.
        if role is None:
            if not is_sweep and re.fullmatch(r"[a-z]+_\d+", name) and not _INDEX.fullmatch(name):
                raise InputError(
                    f"{place}: unknown column {given!r}. A qubit's columns are prep_N, basis_N "
                    "and outcome_N."
                )
            header.ignored += [] if _INDEX.fullmatch(name) else [given]
        elif role in header.columns:
            other = header.names[header.columns[role]]
            raise InputError(f"{place}: the columns {other!r} and {given!r} mean the same.")
        else:
            header.columns[role] = position
    _check_complete(header, place)
    return header


def time_exponent(name: object) -> int | None:
    """The power of ten of the unit that a time column's name states, if it does."""
    match = _TIME.fullmatch(_normalised(name))
    return _UNITS.get(match[1]) if match else None


def _check_complete(header: Header, place: str) -> None:
    columns = header.columns
    if "time" not in columns:
        raise InputError(f"{place}: no column of delays, such as delay_s or t_us.")
    if (exponent := time_exponent(name := header.names[columns["time"]])) is None:
        raise InputError(
            f"{place}: the column {name!r} states no known time unit, and none is guessed. "
            "Name it delay_s, delay_ms, delay_us or delay_ns."
        )
    header.time_exponent = exponent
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
    text = unicodedata.normalize("NFKC", str(cell)).lower().replace("âμ", "u").replace("μ", "u")
    return "_".join(re.findall(r"[^\W_]+|[?\ufffd]", text))


def _sweep_role(given: str, *, has_numbered_iq: bool = False) -> tuple[str, int | None] | None:
    """What a signal has in brackets is its unit, and may be any."""
    role, bare = (
        sweep_role(_normalised(name), has_numbered_iq=has_numbered_iq)
        for name in (given, re.sub(r"[(\[][^)\]]*[)\]]$", "", given.strip()))
    )
    return role or (bare if bare and bare[0] not in (P0, P1) else None)


def _is_sweep_value(given: str) -> bool:
    return (_sweep_role(given) or [None])[0] in VALUES


def _role(name: str) -> object:
    if name in _NAMED:
        return _NAMED[name]
    if match := _PER_QUBIT.fullmatch(name):
        return match[1], int(match[2])
    if match := _COMPONENT.fullmatch(name):
        return match[1].upper(), "mean" if match[2] in (None, "mean") else "std"
    if match := _TIME.fullmatch(name.replace("?", "x").replace("\ufffd", "x")):
        return None if match[1] in ("stamp", "utc", "of_day") else "time"
    return None
