"""The analysis options that name parameters: ``p0``, ``bounds`` and ``fixed_parameters``."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.inference.core.constraints import Constraints
from qiskit_nonmarkov.inference.model import names

BY_PARAMETER = ("p0", "bounds", "fixed_parameters")


def no_constraints() -> dict[str, dict]:
    """The defaults, which are dictionaries as in ``CurveAnalysis``."""
    return {option: {} for option in BY_PARAMETER}


def without_foreign_names(options: Mapping[str, Any]) -> dict[str, Any]:
    """Options that a composite broadcasts, less the parameters of its other analyses."""
    own = dict(options)
    for option in BY_PARAMETER:
        if isinstance(given := own.get(option), Mapping):
            own[option] = {name: value for name, value in given.items() if names.parse(name)}
    return own


def plain_constraints(options: Mapping[str, Any], qubits: Sequence[int]) -> dict[str, dict]:
    """These options as plain JSON, in which a missing bound is None. Raises if one is invalid."""
    plain: dict[str, dict] = {}
    for option, given in options.items():
        if not isinstance(given, Mapping | None):
            raise InputError(f"{option} must be a dictionary by parameter name, got {given!r}.")
        names.check_names(option, given or {}, qubits)
        read = _bounds if option == "bounds" else _value
        plain[option] = {name: read(option, name, own) for name, own in (given or {}).items()}
    _check_within_bounds(constraints_of(plain))
    return plain


def constraints_of(plain: Mapping[str, Any]) -> Constraints:
    """The same as the inference takes them."""
    bounds = {
        name: (-math.inf if low is None else low, math.inf if high is None else high)
        for name, (low, high) in plain.get("bounds", {}).items()
    }
    return Constraints(plain.get("p0", {}), bounds, plain.get("fixed_parameters", {}))


def _value(option: str, name: str, given: Any) -> float:
    value = getattr(given, "nominal_value", given)
    low, high = _possible(name)
    if not isinstance(value, Real) or not math.isfinite(value) or not low <= float(value) <= high:
        raise InputError(
            f"{option}[{name!r}] must be a finite number from {low:g} to {high:g} in SI units, "
            f"got {given!r}."
        )
    return float(value)


def _bounds(option: str, name: str, given: Any) -> list[float | None]:
    lowest, highest = _possible(name)
    try:
        low, high = given
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not (low < high and low < highest and high > lowest):
        raise InputError(
            f"{option}[{name!r}] must be a pair (lower, upper) that leaves room between {lowest:g} "
            f"and {highest:g}, got {given!r}. For one value, use fixed_parameters."
        )
    return [bound if math.isfinite(bound) else None for bound in (low, high)]


def _possible(name: str) -> tuple[float, float]:
    """The model's own bounds. Those of a rate or a frequency are 0 or infinite in any unit."""
    parsed = names.parse(name)
    assert parsed is not None
    return parsed[0].lower, parsed[0].upper


def _check_within_bounds(constraints: Constraints) -> None:
    for name, value in [*constraints.p0.items(), *constraints.fixed.items()]:
        low, high = constraints.bounds.get(name, (-math.inf, math.inf))
        if not low <= value <= high:
            raise InputError(f"{name} = {value:g} lies outside its bounds, {low:g} to {high:g}.")
