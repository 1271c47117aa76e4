"""An ``xarray.Dataset`` as a long table, whatever its variables are called."""

import re
import sys
from collections import defaultdict
from collections.abc import Sequence
from math import prod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.columns import DETUNING, EXPERIMENT, QUBIT, read_experiment
from qiskit_nonmarkov.readers.header import is_unit_of_time, role_of, time_exponent
from qiskit_nonmarkov.readers.limits import MAX_ROWS

_QUBIT_SUFFIX = re.compile(r"(?<=\w)[_ ]?q(?:ubit|b)?_?(\d+)$", re.IGNORECASE)
# A dimension of length two that holds the two quadratures.
_QUADRATURES = re.compile(r"re_?im|i_?q|complex|quadratures?|real_?imag", re.IGNORECASE)
_PHASE_UNITS = {"deg": np.pi / 180, "degrees": np.pi / 180, "°": np.pi / 180, "rad": 1.0}
# These make it a table of counts, of expectations or of Bloch vectors, whose names stand.
_OF_OTHER_FORMS = re.compile(r"counts?|expectation|[xz](_?mean)?", re.IGNORECASE)
_TITLES = ("name", "experiment", "exp_name", "title")
_MAX_LISTED = 30


class _Variable(NamedTuple):
    """An array, with what its names and attributes say of it."""

    name: str
    array: Any
    title: str
    role: Any
    unit: str
    qubit: str | None

    @property
    def is_measured(self) -> bool:
        return self.role in roles.VALUES


def is_dataset(source: object) -> bool:
    """Whether it is an ``xarray.Dataset``, without importing xarray for any other source."""
    return isinstance(source, getattr(sys.modules.get("xarray"), "Dataset", ()))


def long_table(
    dataset: Any, name: str, chosen: Sequence[str] | None, is_named: bool
) -> pd.DataFrame:
    """One row for each measured value. Unless the experiment `is_named`, a title may name it."""
    variables = {str(key): _described(str(key), dataset[key]) for key in dataset.variables}
    if absent := [wanted for wanted in chosen or () if wanted not in variables]:
        raise _ambiguous(name, f"has no variable {absent[0]!r}", variables)
    if any(_OF_OTHER_FORMS.fullmatch(str(key)) for key in dataset.data_vars) and not chosen:
        return _frame(name, dataset.sizes, [variables[str(key)] for key in dataset.variables])
    groups = defaultdict(list)
    for variable in _measured(dataset, variables, chosen):
        groups[variable.qubit].append(variable)
    if not groups:
        raise _ambiguous(name, "has no values against a delay", variables)
    if sum(max(member.array.size for member in group) for group in groups.values()) > 2 * MAX_ROWS:
        raise InputError(f"{name} has more values than the limit of {MAX_ROWS:,}.")
    frames = [_of_one_qubit(name, group, variables, bool(chosen)) for group in groups.values()]
    table = pd.concat(frames, ignore_index=True)
    titles = [dataset.attrs.get(key, "") for key in _TITLES]
    titles += [member.title for member in variables.values() if member.role == "time"]
    kinds = {named[0] for title in titles if (named := read_experiment(str(title)))}
    if len(kinds) == 1 and not is_named and all(role_of(c) != EXPERIMENT for c in table.columns):
        table[EXPERIMENT] = kinds.pop()
    return table


def _described(name: str, array: Any) -> _Variable:
    # Quantify stores its attributes as JSON.
    attributes = {key: str(value).strip("\"' ") for key, value in array.attrs.items()}
    unit = attributes.get("units") or attributes.get("unit") or ""
    suffix = _QUBIT_SUFFIX.search(name)
    qubit = attributes.get("qubit") or (suffix[1] if suffix else None)
    titles = [name, *(attributes.get(key, "") for key in ("long_name", "label", "name"))]
    for title in (_QUBIT_SUFFIX.sub("", title) for title in titles):
        if role := role_of(title):
            if isinstance(role, tuple):
                role, qubit = role[0], qubit or (None if role[1] is None else str(role[1]))
            # The 0 in "Magnitude 0" numbers a channel.
            role = roles.SIGNAL if role in (roles.P0, roles.P1) and unit.endswith("V") else role
            return _Variable(name, array, title, role, unit, qubit)
    is_time = is_unit_of_time(unit) or array.dtype.kind == "m"
    return _Variable(
        name, array, "delay" if is_time else name, "time" * is_time or None, unit, qubit
    )


def _measured(dataset: Any, variables: dict[str, _Variable], chosen: Sequence[str] | None) -> list:
    """The chosen variables; or those whose names say so; or else all that could be."""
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
    return [v for v in candidates if v.is_measured] or [v for v in candidates if not v.role]


def _of_one_qubit(
    name: str, measured: list[_Variable], variables: dict[str, _Variable], is_chosen: bool
) -> pd.DataFrame:
    if not (values := _value_columns(measured, is_chosen)):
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
        )
    ]
    if sum(variable.role == "time" and bool(variable.array.dims) for variable in others) != 1:
        raise _ambiguous(name, "has no one variable of delays beside its values", variables)
    others = [variable for variable in others if variable.role != "time" or variable.array.dims]
    frame = _frame(name, sizes, [*others, *values])
    return frame if qubit is None else frame.assign(**{QUBIT: qubit})


def _value_columns(measured: list[_Variable], is_chosen: bool) -> list[_Variable]:
    """A qubit's values under the names that a table gives them, or nothing if that is unclear."""
    first, *rest = sorted(measured, key=lambda variable: variable.unit in _PHASE_UNITS)
    array = first.array
    pairs = [d for d, size in array.sizes.items() if size == 2 and _QUADRATURES.fullmatch(str(d))]
    if len(rest) == 1 and rest[0].unit in _PHASE_UNITS:
        size = 10 ** (array / 20) if first.unit.lower().startswith("db") else array
        array = size * np.exp(1j * _PHASE_UNITS[rest[0].unit] * rest[0].array)
    elif len(rest) == 1 and is_chosen and first.role == rest[0].role:
        array = array + 1j * rest[0].array
    elif rest:
        kinds = [variable.role for variable in measured]
        is_clear = None not in kinds and len(set(kinds)) == len(kinds)
        return (
            [_as(variable, variable.role, variable.array) for variable in measured]
            if is_clear
            else []
        )
    elif pairs:
        array = array.isel({pairs[0]: 0}, drop=True) + 1j * array.isel({pairs[0]: 1}, drop=True)
    if array.dtype.kind == "c":
        return [_as(first, roles.IN_PHASE, array.real), _as(first, roles.QUADRATURE, array.imag)]
    return [_as(first, first.role if first.is_measured else roles.SIGNAL, array)]


def _as(variable: _Variable, role: str, array: Any) -> _Variable:
    return variable._replace(title=role, role=role, array=array)


def _frame(name: str, sizes: dict, variables: list[_Variable]) -> pd.DataFrame:
    if prod(sizes.values()) > MAX_ROWS:
        raise InputError(f"{name} has more values than the limit of {MAX_ROWS:,}.")
    columns = {}
    # A dimension without coordinates may still tell curves apart.
    named = {
        dim for variable in variables if not variable.is_measured for dim in variable.array.dims
    }
    places = np.unravel_index(np.arange(prod(sizes.values())), tuple(sizes.values()))
    for (dim, size), place in zip(sizes.items(), places, strict=True):
        if dim not in named and size > 1:
            columns[str(dim)] = place
    for variable in variables:
        values = variable.array.variable.set_dims(sizes).values.ravel()
        if values.dtype.kind == "m":
            columns["delay_s"] = values / np.timedelta64(1, "s")
        else:
            columns[_heading(variable)] = values.astype(str) if values.dtype.kind == "S" else values
    return pd.DataFrame(columns)


def _heading(variable: _Variable) -> str:
    title = variable.title
    unit = variable.unit
    if variable.role == "time" and time_exponent(title) is None and is_unit_of_time(unit):
        return f"delay ({unit})"
    if variable.role == DETUNING and unit.lower().endswith("hz"):
        return f"detuning ({unit})"
    return f"{title} (%)" if unit == "%" else title


def _ambiguous(name: str, problem: str, variables: dict[str, _Variable]) -> InputError:
    listed = []
    for variable in list(variables.values())[:_MAX_LISTED]:
        sizes = ", ".join(f"{dim}: {size}" for dim, size in variable.array.sizes.items())
        listed.append(f"{variable.name} ({sizes})")
    return InputError(
        f"{name} {problem}. It has {', '.join(listed)}{', …' * (len(variables) > _MAX_LISTED)}. "
        "Choose one signal, or I and Q, with --variables. The delays need a name such as delay, "
        "or a unit of time."
    )
