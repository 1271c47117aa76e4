"""Interpret one qubit's columns of values as a probability, a linear signal or I + iQ."""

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

# The sets of columns from which a sweep can be read, the most informative first.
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
# A phase in radians is not expected beyond this, even if it was unwrapped.
_LARGEST_RADIANS = 3 * np.pi


def value_roles(header: Header, qubit: int | None) -> tuple[str, ...]:
    """Return the roles of the one or two columns from which a qubit's sweep is read.

    If the table offers several choices, the first in `_PREFERENCE` is taken. `qubit` is the number
    in the columns' names, or None.
    """
    for parts in _PREFERENCE:
        if all((part, qubit) in header.columns for part in parts):
            return parts
    raise InputError(f"The columns {list(header.names)} have the counts of only one outcome.")


def as_measured(
    curve: Curve, parts: Sequence[str], titles: Sequence[str], notes: list[str]
) -> Curve:
    """Convert the raw numbers of one or two columns to the quantity that they stand for.

    - Counts, percentages and P(0) become the probability of reading 1.
    - I and Q, or a magnitude and a phase, become I + iQ.
    - Decibels are taken as 20·log₁₀ of a magnitude, whatever their reference.
    - A magnitude or a phase alone is not linear in the population, and is marked by `Curve.form`. A
      phase is given in radians from its circular mean, so it may wrap in the table.

    Args:
        curve: A curve whose values are the first column plus i times the second.
        parts: The roles of the columns, from `value_roles`.
        titles: The names of the columns, which may state units.
        notes: The list to which any note is appended.

    Returns:
        The curve with its `values`, `errors`, `shots`, `scale` and `form` converted.

    Raises:
        InputError: If the values are impossible for their role, such as a negative count.
    """
    first, second = curve.values.real, curve.values.imag
    if parts[0] == roles.P1 and len(parts) == 2 and _are_counts(first, second, titles):
        return _from_counts(curve, second, first)
    if parts[0] == roles.ZEROS:
        return _from_counts(curve, first, second)
    if parts[0] in (roles.P0, roles.P1):
        curve = _as_fraction(replace(curve, values=first, scale=PROBABILITY), titles[0])
        return curve if parts[0] == roles.P1 else replace(curve, values=1 - curve.values)
    if parts[0] == roles.PHASE:
        factor = _radians_per_unit(first, titles[0], notes)
        # Seen from the origin, a straight line in the IQ plane spans less than half a turn. So
        # every phase is within π of the mean, which undoes any wrapping.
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
    """Return whether columns that are named only "0" and "1" hold counts, and not probabilities."""
    is_bare = not any(re.search(r"[^\W\d]|%", title) for title in titles)
    return is_bare and not np.any([ones % 1, zeros % 1]) and (ones + zeros).max() > 1


def _from_counts(curve: Curve, zeros: np.ndarray, ones: np.ndarray) -> Curve:
    """Return the curve with the probability of reading 1 and the shots, from both counts."""
    if min(zeros.min(), ones.min()) < 0:
        raise InputError("A count is negative.")
    shots = zeros + ones
    # A row without shots has no value.
    values = ones / np.where(shots, shots, np.nan)
    return replace(curve, values=values, shots=shots, scale=PROBABILITY)


def _as_fraction(curve: Curve, title: str) -> Curve:
    """Return probabilities as fractions, if the title or their size shows that they are percent."""
    values = curve.values
    is_percent = "%" in title or np.median(values) > 1 + _OVERSHOOT or values.max() > 10
    whole = 100 if is_percent else 1
    extreme = values[np.abs(values / whole - 0.5).argmax()] / whole
    if abs(extreme - 0.5) > 0.5 + _OVERSHOOT:
        raise InputError(f"The column {title!r} holds {extreme:g}, which is no probability.")
    return replace(curve, values=values / whole, errors=curve.errors / whole)


def _as_magnitude(curve: Curve, title: str) -> Curve:
    """Mark the curve as a magnitude, unless it has negative values.

    A signal that changes its sign was already projected on the line between the two states, so it
    is linear whatever its name. One that is negative throughout may be in decibels, and is refused
    unless it is called an amplitude.
    """
    if curve.values.max() < 0 and not re.search("amp", title, re.IGNORECASE):
        raise InputError(
            f"The column {title!r} is negative throughout, which no magnitude is. If it is in "
            f"decibels, give {_in_decibels(title)}. If it is linear in the population, call it "
            "signal in the same way."
        )
    return replace(curve, form=MAGNITUDE) if curve.values.min() >= 0 else curve


def _in_decibels(title: str) -> str:
    """Return the option that adds "(dB)" to a column's name, and keeps any qubit in the name."""
    return column_option({title: re.sub(r"\s*[(\[].*|$", " (dB)", title, count=1)})


def _as_signal(curve: Curve, title: str) -> Curve:
    """Return the curve as a signal, or as a probability if it evidently is one.

    That takes a column that is named only by its qubit, values from 0 to 1, and known shots.
    """
    is_plain = re.fullmatch(r"q(ubit|b)?[\W_]*\d+", title.lower())
    is_share = curve.values.min() >= 0 and curve.values.max() <= 1
    is_probability = is_plain and is_share and np.isfinite(curve.shots).all()
    return replace(curve, scale=PROBABILITY if is_probability else SIGNAL)


def _radians_per_unit(angles: np.ndarray, title: str, notes: list[str]) -> float:
    """Return the factor that converts a column of phases to radians.

    Without a unit in the title, the phases are in degrees if any exceeds 3π, and a note says so.
    """
    unit = unit_of(title, is_phase=True)
    if unit not in RADIANS_PER_UNIT:
        unit = DEGREES if np.abs(angles).max() > _LARGEST_RADIANS else RADIANS
        notes.append(f"The column {title!r} states no unit, and was taken to be in {unit}.")
    return RADIANS_PER_UNIT[unit]
