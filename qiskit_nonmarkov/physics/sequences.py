"""Pulse sequences: when a qubit gets X pulses during an idle.

A sequence is named by its family and its number of pulses. ``cpmg2`` has them at 1/4 and 3/4 of
the idle, and ``cpmg1`` is a Hahn echo. ``pdd2`` has them at 1/2 and at the end.
"""

import re
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.errors import InputError

FREE = "free"
HAHN_ECHO = "cpmg1"
# Pulses whose times a table does not give. The witnesses need none; the model does.
UNKNOWN = "unknown"
MAX_PULSES = 1024

# The families of the sequences of the main qubit and of its spectators.
SCHEMES = {"simultaneous": ("cpmg", "cpmg"), "staggered": ("cpmg", "pdd")}

_NAME = re.compile(r"(cpmg|pdd)([1-9]\d*)")


@cache
def pulse_times(sequence: str) -> tuple[float, ...]:
    """When the pulses fall, as shares of the idle.

    >>> pulse_times("cpmg2"), pulse_times("pdd2"), pulse_times("free")
    ((0.25, 0.75), (0.5, 1.0), ())
    """
    if sequence == FREE:
        return ()
    if not (match := _NAME.fullmatch(sequence)) or int(match[2]) > MAX_PULSES:
        raise InputError(
            f"{sequence!r} is no pulse sequence. Use free, or cpmgN or pddN with up to "
            f"{MAX_PULSES} pulses, such as cpmg1 for a Hahn echo."
        )
    count, lead = int(match[2]), 0.5 * (match[1] == "cpmg")
    return tuple((k - lead) / count for k in range(1, count + 1))


def check_scheme(scheme: object) -> None:
    """Raise unless `scheme` names an echo scheme."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"decoupling must be 'simultaneous' or 'staggered', got {scheme!r}.")


def scheme_pulses(scheme: str | None, num_qubits: int, count: int = 2) -> tuple[str, ...]:
    """Each qubit's sequence of `count` pulses, main qubit first. It is empty for no scheme."""
    if scheme is None:
        return ()
    check_scheme(scheme)
    main, spectator = (f"{family}{count}" for family in SCHEMES[scheme])
    return (main, *[spectator] * (num_qubits - 1))


def read_pulses(text: str, num_qubits: int) -> tuple[str, ...]:
    """The inverse of `scheme_name`. Qubits beyond those that `text` names get no pulses.

    Any other name, such as XY4, stands for pulses on all qubits at unknown times.
    """
    names = text.lower().split()
    if set(names) <= {"none", FREE}:
        return ()
    if names[0] in SCHEMES:
        return scheme_pulses(names[0], num_qubits)
    if not any(name == FREE or _NAME.fullmatch(name) for name in names):
        return (UNKNOWN,) * num_qubits
    if len(names) > num_qubits:
        raise InputError(f"{text!r} names {len(names)} sequences for {num_qubits} qubits.")
    for name in names:
        pulse_times(name)
    return (*names, *[FREE] * (num_qubits - len(names)))


def scheme_name(pulses: tuple[str, ...]) -> str | None:
    """The echo scheme with these sequences, or else the sequences' own names."""
    named = (scheme for scheme in SCHEMES if scheme_pulses(scheme, len(pulses)) == pulses)
    return next(named, " ".join(pulses)) if pulses else None


class Segment(NamedTuple):
    """A stretch between pulses.

    Attributes:
        share: Its length, as a share of the idle.
        sign: −1 if an odd number of pulses on the main qubit follows, which reverses its phase.
        flipped: For each qubit, whether the stretch ends with a pulse on it.
    """

    share: float
    sign: int
    flipped: tuple[bool, ...]


@cache
def segments(pulses: tuple[str, ...]) -> tuple[Segment, ...]:
    """The stretches of an idle in which each qubit, main qubit first, has its sequence."""
    times = [pulse_times(sequence) for sequence in pulses]
    ends = sorted({1.0}.union(*times))
    return tuple(
        Segment(
            round(end - start, 12),
            (-1) ** sum(time >= end for time in times[0]),
            tuple(end in own for own in times),
        )
        for start, end in pairwise([0.0, *ends])
    )


def filter_function(sequence: str, turns: np.ndarray) -> np.ndarray:
    """The squared phase from noise with so many `turns` per idle, relative to a free offset's."""
    stretches = segments((sequence,))
    ends = np.cumsum([0, *(stretch.share for stretch in stretches)])
    jumps = np.diff([0, *(stretch.sign for stretch in stretches), 0])
    return np.abs(np.exp(2j * np.pi * np.outer(turns, ends)) @ jumps / (2 * np.pi * turns)) ** 2


@cache
def unechoed_share(sequence: str) -> float:
    """The share of a constant detuning's phase that is left at the end."""
    return sum(segment.sign * segment.share for segment in segments((sequence,)))
