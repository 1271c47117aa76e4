"""One qubit's columns of values, as a probability, a signal in a linear unit, or I + iQ."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.caveats import ANGLE, MAGNITUDE
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.columns import (
    DECIBELS,
    DEGREES,
    RADIANS,
    RADIANS_PER_UNIT,
    column_option,
    unit_of,
)
from qiskit_nonmarkov.readers.curves import IQ, PROBABILITY, SIGNAL, Curve
from qiskit_nonmarkov.readers.header import Header

# The columns that can make a sweep, from those that say the most.
_PREFERENCE = (
    (roles.ZEROS, roles.ONES),
    (roles.P1, roles.P0),
    (roles.P1,),
    (roles.P0,),
    (roles.IN_PHASE, roles.QUADRATURE),
    (roles.MAGNITUDE, roles.PHASE),
    (roles.SIGNAL, roles.PHASE),
    (roles.SIGNAL,),
    (roles.IN_PHASE,),
    (roles.QUADRATURE,),
    (roles.MAGNITUDE,),
    (roles.PHASE,),
)
# How far a probability that was corrected for readout error may plausibly leave 0 to 1.
_OVERSHOOT = 0.25
# In radians, a phase stays within a turn of zero even if it was unwrapped.
_LARGEST_RADIANS = 3 * np.pi


def value_roles(header: Header, qubit: int | None) -> tuple[str, ...]:
    """The roles of the one or two columns that a qubit's sweep is read from."""
    for parts in _PREFERENCE:
        if all((part, qubit) in header.columns for part in parts):
            return parts
    raise InputError(f"The columns {list(header.names)} have the counts of only one outcome.")


def as_measured(
    curve: Curve, parts: Sequence[str], titles: Sequence[str], notes: list[str]
) -> Curve:
    """A curve whose values are its first column plus i times its second, in their true meaning."""
    first, second = curve.values.real, curve.values.imag
    if parts[0] == roles.P1 and len(parts) == 2 and _are_counts(first, second, titles):
        return _from_counts(curve, second, first)
    if parts[0] == roles.ZEROS:
        return _from_counts(curve, first, second)
    if parts[0] in (roles.P0, roles.P1):
        curve = _as_share(replace(curve, values=first, scale=PROBABILITY), titles[0])
        return curve if parts[0] == roles.P1 else replace(curve, values=1 - curve.values)
    if parts[0] == roles.PHASE:
        factor = _radians_per_unit(first, titles[0], notes)
        # A straight line spans less than half a turn, so every phase is that near to the mean.
        waves = np.exp(1j * factor * first)
        unwrapped = np.angle(waves / np.exp(1j * np.angle(waves.mean())))
        return replace(curve, values=unwrapped, errors=factor * curve.errors, form=ANGLE)
    if unit_of(titles[0]) == DECIBELS:
        first = 10 ** ((first - first.max()) / 20)
        curve = replace(curve, errors=curve.errors * first * np.log(10) / 20)
    if parts[-1] == roles.PHASE:
        if first.min() < 0:
            raise InputError(
                f"The column {titles[0]!r} has negative values, so it is no magnitude to go with "
                f"{titles[1]!r}. If it is in decibels, give {_in_decibels(titles[0])}."
            )
        angles = second * _radians_per_unit(second, titles[1], notes)
        return replace(curve, values=first * np.exp(1j * angles), scale=IQ, errors=np.nan * first)
    if len(parts) == 2:
        return replace(curve, scale=IQ)
    if parts[0] == roles.MAGNITUDE:
        return _as_magnitude(replace(curve, values=first), titles[0])
    return _as_signal(replace(curve, values=first), titles[0])


def _are_counts(ones: np.ndarray, zeros: np.ndarray, titles: Sequence[str]) -> bool:
    """Columns that are named only by their outcome hold counts if they hold whole numbers."""
    is_bare = not any(re.search(r"[^\W\d]|%", title) for title in titles)
    return is_bare and not np.any([ones % 1, zeros % 1]) and (ones + zeros).max() > 1


def _from_counts(curve: Curve, zeros: np.ndarray, ones: np.ndarray) -> Curve:
    if min(zeros.min(), ones.min()) < 0:
        raise InputError("A count is negative.")
    shots = zeros + ones
    # A row without shots has no value.
    values = ones / np.where(shots, shots, np.nan)
    return replace(curve, values=values, shots=shots, scale=PROBABILITY)


def _as_share(curve: Curve, title: str) -> Curve:
    values = curve.values
    is_percent = "%" in title or np.median(values) > 1 + _OVERSHOOT or values.max() > 10
    whole = 100 if is_percent else 1
    extreme = values[np.abs(values / whole - 0.5).argmax()] / whole
    if abs(extreme - 0.5) > 0.5 + _OVERSHOOT:
        raise InputError(f"The column {title!r} holds {extreme:g}, which is no probability.")
    return replace(curve, values=values / whole, errors=curve.errors / whole)


def _as_magnitude(curve: Curve, title: str) -> Curve:
    """One that changes its sign was rotated on the line between the states, whatever its name."""
    if curve.values.max() < 0 and not re.search("amp", title, re.IGNORECASE):
        raise InputError(
            f"The column {title!r} is negative throughout, which no magnitude is. If it is in "
            f"decibels, give {_in_decibels(title)}. If it is linear in the population, call it "
            "signal in the same way."
        )
    return replace(curve, form=MAGNITUDE) if curve.values.min() >= 0 else curve


def _in_decibels(title: str) -> str:
    """The option that states the unit, and keeps any qubit in the column's name."""
    return column_option({title: re.sub(r"\s*[(\[].*|$", " (dB)", title, count=1)})


def _as_signal(curve: Curve, title: str) -> Curve:
    """A column that is named only by its qubit is taken for what it looks like."""
    is_plain = re.fullmatch(r"q(ubit|b)?[\W_]*\d+", title.lower())
    is_share = curve.values.min() >= 0 and curve.values.max() <= 1
    is_probability = is_plain and is_share and np.isfinite(curve.shots).all()
    return replace(curve, scale=PROBABILITY if is_probability else SIGNAL)


def _radians_per_unit(angles: np.ndarray, title: str, notes: list[str]) -> float:
    unit = unit_of(title, is_phase=True)
    if unit not in RADIANS_PER_UNIT:
        unit = DEGREES if np.abs(angles).max() > _LARGEST_RADIANS else RADIANS
        notes.append(f"The column {title!r} states no unit, and was taken to be in {unit}.")
    return RADIANS_PER_UNIT[unit]
