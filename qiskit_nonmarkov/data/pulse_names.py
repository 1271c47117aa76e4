"""The names of dynamical decoupling (DD) sequences, and their parser.

Circuits, tables and stored runs hold only a name for what a qubit does during an idle:

- "free": nothing.
- "cpmgN": N evenly spaced X pulses, with half a gap at both ends. "cpmg1" is a Hahn echo.
- "pddN": N evenly spaced X pulses, with the last at the end of the idle.
- "xyN": the times of "cpmgN" with the axes XYXY YXYX, every second eight reversed.
- "measure*N", "measure_2*N" and so on: N readouts. "delay*N" waits as long instead.

A scheme, "simultaneous" or "staggered", names the sequences of all qubits at once. The pulses
themselves are defined in `physics.sequences`.
"""

import re
from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.physics.sequences import (
    NO_PULSES,
    SCHEMES,
    Pulses,
    PulseSequence,
    cpmg,
    pdd,
    scheme_sequences,
    xy,
)

FREE = NO_PULSES.name
HAHN_ECHO = cpmg(1).name
# A sequence whose pulse times are unknown. Such rows stay out of the model's fit, which needs the
# times, but the model-free witnesses can use them.
UNKNOWN = "unknown"
MAX_PULSES = 1024
# The wait that replaces each readout in the reference circuit.
WAIT = "delay"
_FAMILIES = {"cpmg": cpmg, "pdd": pdd, "xy": xy}
_NAME = re.compile(rf"({'|'.join(_FAMILIES)})([1-9]\d*)")
_REPEAT = re.compile(rf"({WAIT}|measure(?:_\w+)?)\*([1-9]\d*)")


class Repeat(NamedTuple):
    """A readout, or a wait as long as one, that is repeated during an idle in place of pulses.

    Attributes:
        name: The instruction, such as "measure_2", or `WAIT`.
        times: The number of repeats. Each starts one of as many equal intervals of the idle.
    """

    name: str
    times: int

    def __str__(self) -> str:
        return f"{self.name}*{self.times}"


@cache
def parse_repeat(name: str) -> Repeat | None:
    """Return the repeated instruction that a name stands for, or None for any other name.

    >>> parse_repeat("measure_2*8"), parse_repeat("cpmg8")
    (Repeat(name='measure_2', times=8), None)
    """
    match = _REPEAT.fullmatch(name)
    return Repeat(match[1], int(match[2])) if match else None


@cache
def parse_sequence(name: str) -> PulseSequence:
    """Return the pulse sequence with this name. A repeated readout has no pulses.

    Raises:
        InputError: If the name is of no known family, or has more than `MAX_PULSES` pulses.

    >>> parse_sequence("cpmg2").times, len(parse_sequence("free"))
    ((0.25, 0.75), 0)
    """
    if name == FREE or parse_repeat(name):
        return NO_PULSES
    match = _NAME.fullmatch(name)
    if not match or int(match[2]) > MAX_PULSES:
        raise InputError(
            f"{name!r} is no pulse sequence. Use free, or cpmgN, pddN or xyN with up to "
            f"{MAX_PULSES} pulses, such as cpmg1 for a Hahn echo."
        )
    return _FAMILIES[match[1]](int(match[2]))


def parse_pulses(names: Iterable[str]) -> Pulses:
    """Return the pulse sequence of each qubit, from their names."""
    return tuple(map(parse_sequence, names))


def scheme_pulses(scheme: str | None, num_qubits: int) -> tuple[str, ...]:
    """Return the name of each qubit's two-pulse sequence in a scheme, or () for no scheme."""
    if scheme is None:
        return ()
    return tuple(sequence.name for sequence in scheme_sequences(scheme, num_qubits))


def read_pulses(text: str, num_qubits: int) -> tuple[str, ...]:
    """Return the name of each qubit's sequence, from a cell of a table's column "decoupling".

    This is the inverse of `scheme_name`.

    Args:
        text: "none", a scheme, one sequence for all qubits, or a list of sequences separated by
            spaces. Qubits beyond the end of a list get no pulses.
        num_qubits: The number of qubits.

    Returns:
        One name per qubit, or () for a free idle. If the text names nothing that is known, such as
        UR6, every qubit gets `UNKNOWN`.

    Raises:
        InputError: If a list is too long, or mixes known names with unknown ones.
    """
    names = text.lower().split()
    if set(names) <= {"none", FREE}:
        return ()
    if names[0] in SCHEMES:
        return scheme_pulses(names[0], num_qubits)
    if not any(name == FREE or _NAME.fullmatch(name) or parse_repeat(name) for name in names):
        return (UNKNOWN,) * num_qubits
    if len(names) == 1 and _NAME.fullmatch(names[0]):
        names *= num_qubits
    if len(names) > num_qubits:
        raise InputError(f"{text!r} names {len(names)} sequences for {num_qubits} qubits.")
    parse_pulses(names)
    return (*names, *[FREE] * (num_qubits - len(names)))


def scheme_name(pulses: tuple[str, ...]) -> str | None:
    """Return the scheme that has these sequences, or else their names; None for a free idle."""
    if not pulses:
        return None
    named = (scheme for scheme in SCHEMES if scheme_pulses(scheme, len(pulses)) == pulses)
    return next(named, " ".join(pulses))
