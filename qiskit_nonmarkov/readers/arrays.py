"""Flatten an ``xarray.Dataset`` into a long table, with one row per measured point.

A variable's role comes from its name or from its attributes "long_name", "label" and "name", and
its unit from "units". So the x0, y0 and y1 of Quantify and the exports of QCoDeS need no options.
Variables that neither hold nor label the measured values, such as a wall clock, are left out.
"""

import re
import sys
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.columns import (
    DECIBELS,
    DETUNING,
    IGNORE,
    IQ_DIMENSION,
    QUBIT,
    unit_of,
)
from qiskit_nonmarkov.readers.header import check_same_unit, is_unit_of_time, role_of, time_exponent
from qiskit_nonmarkov.readers.labels import experiments_in
from qiskit_nonmarkov.readers.limits import MAX_ROWS
from qiskit_nonmarkov.readers.quadratures import are_i_and_q
from qiskit_nonmarkov.readers.renaming import Columns, proposal, renamed, spelled

_QUBIT_SUFFIX = re.compile(r"(?<=\w)[_ ]?q(?:ubit|b)?_?(\d+)$", re.IGNORECASE)
# A variable with such a name marks counts, expectations or Bloch vectors. All variables then keep
# their names as columns.
_OF_OTHER_FORMS = re.compile(r"counts?|expectation|[xz](_?mean)?", re.IGNORECASE)
_TITLES = ("name", "experiment", "exp_name", "title")
_MAX_LISTED = 30
# The number of a variable's values that are looked at to propose a role for it.
_FIRST_VALUES = 200


class _Variable(NamedTuple):
    """One array of the dataset, with what its name and attributes say about it.

    Attributes:
        name: Its key in the dataset.
        array: The `xarray.DataArray`.
        title: The name from which its role was read, and from which its column's heading is made.
        role: "time", one of the roles in `columns`, or None if it is not understood.
        unit: Its unit as text, or "".
        qubit: The label of the qubit or channel that it belongs to, if it names one.
    """

    name: str
    array: Any
    title: str
    role: Any
    unit: str
    qubit: str | None

    @property
    def is_measured(self) -> bool:
        return self.role in roles.VALUES

    @property
    def is_complex(self) -> bool:
        return self.array.dtype.kind == "c"

    @property
    def labels(self) -> list[str]:
        """Its two strings, such as "I" and "Q", if it labels a dimension of length two; or []."""
        is_pair = self.array.shape == (2,) and self.array.dtype.kind in "OSUT"
        return list(map(_as_text, self.array.values)) if is_pair else []


def _as_text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def is_dataset(source: object) -> bool:
    """Return whether `source` is an ``xarray.Dataset``, without importing the optional xarray."""
    return isinstance(source, getattr(sys.modules.get("xarray"), "Dataset", ()))


def title_of(dataset: Any) -> str:
    """Return the first title of the dataset or of its delays that names a kind of sweep, or ""."""
    titles = [str(dataset.attrs.get(key, "")) for key in _TITLES]
    described = (_described(str(key), dataset[key]) for key in dataset.variables)
    titles += [variable.title for variable in described if variable.role == "time"]
    return next(filter(experiments_in, titles), "")


def long_table(
    dataset: Any, name: str, chosen: Sequence[str] | None, columns: Columns
) -> pd.DataFrame:
    """Return a table with one row for each measured value, and headings that `header` can parse.

    Args:
        dataset: The ``xarray.Dataset``.
        name: What messages call the dataset.
        chosen: The variables that hold the measured values, by their old or their new names. By
            default they are found by their roles.
        columns: The user's names for variables and dimensions.

    Raises:
        InputError: If the measured values or the delays are unclear, or the table is too long.
    """
    dataset = _with_user_names(_with_plain_coordinates(dataset), name, columns)
    chosen = renamed(chosen or (), columns)
    variables = {str(key): _described(str(key), dataset[key]) for key in dataset.variables}
    if absent := [wanted for wanted in chosen or () if wanted not in variables]:
        raise _ambiguous(name, f"has no variable {absent[0]!r}", variables)
    real = [str(key) for key in dataset.data_vars if not variables[str(key)].is_complex]
    if any(map(_OF_OTHER_FORMS.fullmatch, real)) and not chosen:
        return _frame(name, dataset.sizes, [variables[str(key)] for key in dataset.variables])
    groups = defaultdict(list)
    for variable in _with_channels(_measured(dataset, variables, chosen)):
        groups[variable.qubit].append(variable)
    if not groups:
        raise _ambiguous(name, "has no values against a delay", variables)
    if sum(max(member.array.size for member in group) for group in groups.values()) > 2 * MAX_ROWS:
        raise InputError(f"{name} has more values than the limit of {MAX_ROWS:,}.")
    frames = [_of_one_qubit(name, group, variables, bool(chosen)) for group in groups.values()]
    return pd.concat(frames, ignore_index=True)


def _with_user_names(dataset: Any, name: str, columns: Columns) -> Any:
    """Return the dataset with the user's names, and without the variables to be ignored."""
    keys = [key for key in [*dataset.variables, *dataset.dims] if spelled(key) in columns]
    told = {key: columns[spelled(key)] for key in keys}
    ignored = [key for key, new in told.items() if new == IGNORE]
    try:
        return dataset.drop_vars(ignored, errors="ignore").rename(
            {key: new for key, new in told.items() if new not in (IGNORE, key)}
        )
    except ValueError as error:
        raise InputError(f"{name} cannot take the names of --column: {error}.") from None


def _with_plain_coordinates(dataset: Any) -> Any:
    """Return the dataset with plain coordinates in place of compressed or stacked indices.

    QCoDeS stores a partly measured grid as flat indices into the full grid, by the CF conventions.
    Each point gets its value on every axis instead.
    """
    for name in [str(key) for key in dataset.coords if "compress" in dataset[key].attrs]:
        axes = dataset[name].attrs["compress"].split()
        places = np.unravel_index(dataset[name].values, [dataset.sizes[axis] for axis in axes])
        coordinates = {
            axis: (name, dataset[axis].values[place], dataset[axis].attrs)
            for axis, place in zip(axes, places, strict=True)
        }
        dataset = dataset.drop_vars([name, *axes]).assign_coords(coordinates)
    stacked = [name for name, index in dataset.indexes.items() if index.nlevels > 1]
    return dataset.reset_index([name for name in stacked if name in dataset.dims])


def _with_channels(measured: list[_Variable]) -> list[_Variable]:
    """Assign pairs of variables to channels, if several pairs have the same two roles.

    Quantify repeats one pair of names, such as magnitude and phase, for each readout channel in
    turn. So the k-th variable of each role is given the qubit "channel k".
    """
    counts = Counter(variable.role for variable in measured)
    is_repeated = len(counts) == 2 and len(set(counts.values())) == 1 and len(measured) > 2
    if not is_repeated or any(variable.qubit for variable in measured):
        return measured
    channels = {role: count() for role in counts}
    return [v._replace(qubit=f"channel {next(channels[v.role])}") for v in measured]


def _described(name: str, array: Any) -> _Variable:
    """Read an array's role, unit and qubit from its name and attributes.

    The first name that has a role counts, and a suffix such as "q06" gives the qubit. An array
    without such a name is taken for the delays if it has a unit of time.
    """
    # Quantify stores its attributes as JSON.
    attributes = {key: str(value).strip("\"' ") for key, value in array.attrs.items()}
    unit = attributes.get("units") or attributes.get("unit") or ""
    suffix = _QUBIT_SUFFIX.search(name)
    qubit = attributes.get("qubit") or (suffix[1] if suffix else None)
    titles = [name, *(attributes.get(key, "") for key in ("long_name", "label", "name"))]
    unit = unit or next(filter(None, map(unit_of, titles)), "")
    for title in (_QUBIT_SUFFIX.sub("", title) for title in titles):
        if role := role_of(title):
            if isinstance(role, tuple):
                role, qubit = role[0], qubit or (None if role[1] is None else str(role[1]))
            return _Variable(name, array, title, _by_unit(role, unit), unit, qubit)
    is_time = is_unit_of_time(unit) or array.dtype.kind == "m"
    return _Variable(
        name, array, "delay" if is_time else name, "time" if is_time else None, unit, qubit
    )


def _by_unit(role: Any, unit: str) -> Any:
    """Return a variable's role, corrected by its unit: dB means a magnitude, an angle a phase."""
    if role in (None, roles.SIGNAL, roles.MAGNITUDE) and (known := unit_of(unit)):
        return roles.MAGNITUDE if known == DECIBELS else roles.PHASE
    # The 0 in "Voltage 0" numbers a channel.
    return roles.SIGNAL if role in (roles.P0, roles.P1) and unit.endswith("V") else role


def _measured(dataset: Any, variables: dict[str, _Variable], chosen: Sequence[str] | None) -> list:
    """Return the variables that hold the measured values.

    These are the `chosen` ones, if there are any. Otherwise the candidates are the numeric
    variables along a dimension of delays. Of these we take the ones named as measured values, or
    else the complex ones without a role, or else all without a role.
    """
    if chosen:
        return [variables[wanted] for wanted in chosen if variables[wanted].role != "time"]
    swept = {
        dim
        for variable in variables.values()
        if variable.role == "time"
        for dim in variable.array.dims
    }
    candidates = [variables[str(key)] for key in dataset.data_vars]
    candidates = [v for v in candidates if v.array.dtype.kind in "fciu" and swept & {*v.array.dims}]
    unknown = [v for v in candidates if not v.role]
    return (
        [v for v in candidates if v.is_measured] or [v for v in unknown if v.is_complex] or unknown
    )


def _of_one_qubit(
    name: str, measured: list[_Variable], variables: dict[str, _Variable], is_chosen: bool
) -> pd.DataFrame:
    """Return one qubit's long table: its values, their delays and the variables that label them.

    Args:
        name: What messages call the dataset.
        measured: The variables with this qubit's measured values.
        variables: All variables, by name.
        is_chosen: Whether the user chose the measured variables.
    """
    if not (values := _value_columns(measured, variables, is_chosen)):
        raise _ambiguous(name, "does not show which variables are the measured ones", variables)
    sizes = {dim: size for variable in values for dim, size in variable.array.sizes.items()}
    qubit = measured[0].qubit
    others = [
        variable
        for variable in variables.values()
        if {*variable.array.dims} <= sizes.keys()
        and variable.qubit in (None, qubit)
        and (
            variable.name in measured[0].array.coords
            or (variable.role and not variable.is_measured)
            or are_i_and_q(variable.labels)
        )
    ]
    times = [v for v in others if v.role == "time" and len(np.unique(v.array.values)) > 1]
    # If one time is a coordinate, it is the delay. A time that was recorded is the wall clock.
    times = [v for v in times if v.name in measured[0].array.coords] or times
    if len(times) != 1:
        raise _ambiguous(name, "has no one variable of delays beside its values", variables)
    others = [variable for variable in others if variable.role != "time" or variable is times[0]]
    frame = _frame(name, sizes, [*others, *values])
    return frame if qubit is None else frame.assign(**{QUBIT: qubit})


def _value_columns(
    measured: list[_Variable], variables: dict[str, _Variable], is_chosen: bool
) -> list[_Variable]:
    """Return one qubit's measured variables, each with the role of its column, or [] if unclear.

    I and Q may come as two variables, as complex numbers, or along a dimension of length two with a
    name such as "IQ". Two variables of the same role that the user chose are I and Q, in that
    order. A variable without a role is a magnitude beside a phase, and a signal if it is alone.
    """
    first, *rest = measured
    array = first.array
    kinds = [_by_unit(variable.role, variable.unit) for variable in measured]
    pairs = [d for d, size in array.sizes.items() if size == 2 and IQ_DIMENSION.fullmatch(str(d))]
    # Labels that are understood say more than the name of their dimension.
    labelled = [
        v.array.dims[0] for v in variables.values() if v.labels and all(map(role_of, v.labels))
    ]
    pairs = [dim for dim in pairs if dim not in labelled]
    if len(kinds) == 2 and set(kinds) == {None, roles.PHASE}:
        kinds = [kind or roles.MAGNITUDE for kind in kinds]
    if len(rest) == 1 and is_chosen and kinds[0] == kinds[1]:
        array = array + 1j * rest[0].array
    elif rest:
        if None in kinds or len(set(kinds)) < len(kinds):
            return []
        return [_with_role(v, kind, v.array) for v, kind in zip(measured, kinds, strict=True)]
    elif pairs:
        array = array.isel({pairs[0]: 0}, drop=True) + 1j * array.isel({pairs[0]: 1}, drop=True)
    if array.dtype.kind == "c":
        return [
            _with_role(first, roles.IN_PHASE, array.real),
            _with_role(first, roles.QUADRATURE, array.imag),
        ]
    return [_with_role(first, kinds[0] if kinds[0] in roles.VALUES else roles.SIGNAL, array)]


def _with_role(variable: _Variable, role: str, array: Any) -> _Variable:
    return variable._replace(title=role, role=role, array=array)


def _frame(name: str, sizes: dict, variables: list[_Variable]) -> pd.DataFrame:
    """Broadcast the variables over the dimensions `sizes`, and flatten each into a column."""
    if prod(sizes.values()) > MAX_ROWS:
        raise InputError(f"{name} has more values than the limit of {MAX_ROWS:,}.")
    columns: dict[str, Any] = {}
    # A dimension without coordinates may still tell curves apart.
    named = {dim for v in variables if v.labels or not v.is_measured for dim in v.array.dims}
    places = np.unravel_index(np.arange(prod(sizes.values())), tuple(sizes.values()))
    for (dim, size), place in zip(sizes.items(), places, strict=True):
        if dim not in named and size > 1:
            columns[str(dim)] = place
    for variable in variables:
        values = variable.array.variable.set_dims(sizes).values.ravel()
        if values.dtype.kind == "m":
            columns["delay_s"] = values / np.timedelta64(1, "s")
        else:
            is_text = values.dtype.kind == "S" or variable.labels
            columns[_heading(variable)] = list(map(_as_text, values)) if is_text else values
    return pd.DataFrame(columns)


def _heading(variable: _Variable) -> str:
    """Return the heading of a variable's column, with its unit where the reading depends on it."""
    title = variable.title
    unit = variable.unit
    check_same_unit(title, unit)
    if are_i_and_q(variable.labels):
        return "quadrature"
    if variable.role == "time" and time_exponent(title) is None and is_unit_of_time(unit):
        return f"delay ({unit})"
    if variable.role == DETUNING and unit.lower().endswith("hz"):
        return f"detuning ({unit})"
    is_polar = variable.role in (roles.MAGNITUDE, roles.PHASE)
    is_known = unit_of(f"({unit})", is_phase=variable.role == roles.PHASE)
    return f"{title} ({unit})" if unit == "%" or (is_polar and is_known) else title


def _ambiguous(name: str, problem: str, variables: dict[str, _Variable]) -> InputError:
    """Return the error for an unclear dataset, which lists its variables and proposes options."""
    listed, values = [], {}
    for variable in list(variables.values())[:_MAX_LISTED]:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in variable.array.sizes.items())
        listed.append(f"{variable.name} ({sizes})")
        heading = roles.SIGNAL if variable.is_complex else variable.title
        values[heading] = variable.array.values.flat[:_FIRST_VALUES]
    return InputError(
        f"{name} {problem}. It has {', '.join(listed)}{', …' * (len(variables) > _MAX_LISTED)}."
        f"{proposal(values)} Choose one signal, or I and Q, with --variables. The delays need a "
        "name such as delay, or a unit of time."
    )
