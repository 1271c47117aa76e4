"""The names of pulse sequences in circuits, tables and stored runs, and the one parser of them."""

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
# Pulses whose times a table does not give. The witnesses need none; the model does.
UNKNOWN = "unknown"
MAX_PULSES = 1024
# What a qubit does in place of each readout, in the circuit that is the reference.
WAIT = "delay"
_FAMILIES = {"cpmg": cpmg, "pdd": pdd, "xy": xy}
_NAME = re.compile(rf"({'|'.join(_FAMILIES)})([1-9]\d*)")
_REPEAT = re.compile(rf"({WAIT}|measure(?:_\w+)?)\*([1-9]\d*)")


class Repeat(NamedTuple):
    """In place of pulses, an instruction that starts each of so many equal parts of the idle."""

    name: str
    times: int

    def __str__(self) -> str:
        return f"{self.name}*{self.times}"


@cache
def parse_repeat(name: str) -> Repeat | None:
    """What a name stands for, if it is of this kind.

    >>> parse_repeat("measure_2*8"), parse_repeat("cpmg8")
    (Repeat(name='measure_2', times=8), None)
    """
    match = _REPEAT.fullmatch(name)
    return Repeat(match[1], int(match[2])) if match else None


@cache
def parse_sequence(name: str) -> PulseSequence:
    """The sequence with that name: a family and its number of pulses.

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
    """Each qubit's sequence."""
    return tuple(map(parse_sequence, names))


def scheme_pulses(scheme: str | None, num_qubits: int) -> tuple[str, ...]:
    """The name of each qubit's sequence of two pulses. It is empty for no scheme."""
    if scheme is None:
        return ()
    return tuple(sequence.name for sequence in scheme_sequences(scheme, num_qubits))


def read_pulses(text: str, num_qubits: int) -> tuple[str, ...]:
    """The inverse of `scheme_name`. Qubits beyond those that `text` names get no pulses.

    A sequence that stands alone is on all qubits. A name of another kind, such as UR6, stands for
    pulses on all qubits at unknown times.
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
    """The echo scheme with these sequences, or else the sequences' own names."""
    if not pulses:
        return None
    named = (scheme for scheme in SCHEMES if scheme_pulses(scheme, len(pulses)) == pulses)
    return next(named, " ".join(pulses))
