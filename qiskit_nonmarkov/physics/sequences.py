"""Dynamical decoupling (DD) sequences: when a qubit gets π pulses in an idle, about which axes.

Pulses are instantaneous here, and their times are fractions of the idle, so that one sequence
serves every delay of a sweep. Each pulse reverses the phase that the qubit has collected. The
switching function y(t) = ±1 is the sign with which the phase collected at time t counts at the end.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError

X_AXIS = 0.0
Y_AXIS = np.pi / 2
# The model takes pulses as instantaneous, so they may fill at most this fraction of an idle.
MAX_DUTY = 0.5
_XY8 = (X_AXIS, Y_AXIS, X_AXIS, Y_AXIS, Y_AXIS, X_AXIS, Y_AXIS, X_AXIS)


@dataclass(frozen=True)
class PulseSequence:
    """The π pulses that one qubit gets during an idle. A sequence without pulses is falsy.

    Attributes:
        name: The label in circuits, tables and stored runs, such as "cpmg2".
        times: The time of each pulse, as a fraction of the idle.
        axes: The angle of each pulse's axis from X towards Y, in radians.
    """

    name: str
    times: tuple[float, ...] = ()
    axes: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def turned(self, coherence: complex | np.ndarray) -> complex | np.ndarray:
        """Return the coherence ρ₀₁ after these pulses, if there is no noise between them."""
        for axis in self.axes:
            coherence = np.exp(-2j * axis) * np.conj(coherence)
        return coherence

    @cached_property
    def sign_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """The times of the steps of y(t), as fractions of the idle, and the height of each step.

        y is zero outside the idle, so the start and the end count as steps too.
        """
        intervals = segments((self,))
        times = np.cumsum([0, *(interval.share for interval in intervals)])
        changes = np.diff([0, *(interval.sign for interval in intervals), 0])
        return times, changes


# One sequence for each qubit, the main qubit's first.
Pulses = tuple[PulseSequence, ...]

NO_PULSES = PulseSequence("free")


@cache
def cpmg(count: int) -> PulseSequence:
    """Return the Carr–Purcell–Meiboom–Gill sequence of `count` X pulses.

    The pulses lie in the middles of equal intervals. A single pulse is a Hahn echo.

    >>> cpmg(2).times
    (0.25, 0.75)
    """
    times = tuple((k + 0.5) / count for k in range(count))
    return PulseSequence(f"cpmg{count}", times, (X_AXIS,) * count)


@cache
def pdd(count: int) -> PulseSequence:
    """Return periodic dynamical decoupling: `count` X pulses at the ends of equal intervals.

    >>> pdd(2).times
    (0.5, 1.0)
    """
    times = tuple((k + 1) / count for k in range(count))
    return PulseSequence(f"pdd{count}", times, (X_AXIS,) * count)


@cache
def xy(count: int) -> PulseSequence:
    """Return XY4, XY8 or a longer sequence on both axes, with the pulse times of `cpmg`.

    The XY8 pattern repeats, and every second repetition rotates in the opposite direction.

    >>> [round(axis / Y_AXIS) for axis in xy(16).axes]
    [0, 1, 0, 1, 1, 0, 1, 0, 2, 3, 2, 3, 3, 2, 3, 2]
    """
    axes = tuple(_XY8[k % 8] + np.pi * (k // 8 % 2) for k in range(count))
    return PulseSequence(f"xy{count}", cpmg(count).times, axes)


# The shortest decoupling sequence whose pulses multiply to the identity.
ECHO_PAIR = cpmg(2)
# The spectators' sequence in each scheme. Simultaneous pulses remove a detuning and slow noise, but
# leave ZZ unchanged. Staggered pulses fall between the main qubit's, and so remove ZZ too.
SCHEMES = {"simultaneous": cpmg, "staggered": pdd}


def check_scheme(scheme: object) -> None:
    """Raise an `InputError` unless `scheme` is a key of `SCHEMES`."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"decoupling must be 'simultaneous' or 'staggered', got {scheme!r}.")


def scheme_sequences(scheme: str, num_qubits: int, main: PulseSequence = ECHO_PAIR) -> Pulses:
    """Return the sequence of each qubit under a decoupling scheme, the main qubit's first.

    Args:
        scheme: "simultaneous" or "staggered".
        num_qubits: The number of qubits, with the main qubit.
        main: The main qubit's sequence. Each spectator gets equally many pulses.
    """
    check_scheme(scheme)
    spectator = SCHEMES[scheme](len(main)) if main else NO_PULSES
    return (main, *[spectator] * (num_qubits - 1))


class Segment(NamedTuple):
    """An interval of free evolution, which ends at the next pulse on any qubit or with the idle.

    Attributes:
        share: The length, as a fraction of the idle.
        sign: The main qubit's y(t). It is −1 if an odd number of its pulses is still to come.
        flipped: For each qubit, whether it gets a pulse at the end of the interval.
        axis: The axis of the main qubit's pulse at the end, if it gets one, in radians from X.
    """

    share: float
    sign: int
    flipped: tuple[bool, ...]
    axis: float


@cache
def segments(pulses: Pulses) -> tuple[Segment, ...]:
    """Cut an idle at every pulse of every qubit, and return the intervals in order of time."""
    main = pulses[0]
    axis_at = dict(zip(main.times, main.axes, strict=True))
    ends = sorted({1.0}.union(*(sequence.times for sequence in pulses)))
    return tuple(
        Segment(
            share=round(end - start, 12),
            sign=(-1) ** sum(time >= end for time in main.times),
            flipped=tuple(end in sequence.times for sequence in pulses),
            axis=axis_at.get(end, X_AXIS),
        )
        for start, end in pairwise([0.0, *ends])
    )


def filter_function(sequence: PulseSequence, turns: np.ndarray) -> np.ndarray:
    """Return the filter function |∫₀¹ y(s)·exp(2πi·turns·s) ds|² of a sequence.

    It is the weight with which frequency noise adds to the variance of the qubit's phase,
    normalised to 1 for a constant detuning in an idle without pulses.

    Args:
        sequence: The qubit's pulses.
        turns: The frequencies of the noise in cycles per idle, as a 1-D array without zeros.
    """
    times, changes = sequence.sign_changes
    angles = 2 * np.pi * turns
    return np.abs(np.exp(1j * np.outer(angles, times)) @ changes / angles) ** 2


@cache
def filter_weights(sequence: PulseSequence) -> tuple[np.ndarray, np.ndarray]:
    """Return the filter function in the time domain, as lags and their weights.

    Let V(t) be the variance of the phase that stationary noise gives an idle of length t without
    pulses. Under the sequence, an idle of length T has the variance Σ weight·V(lag·T). So a
    mechanism needs only a formula for V, and no integral over frequency.

    Returns:
        The distinct distances between the steps of y(t), as fractions of the idle, and the weight
        of each distance.
    """
    times, changes = sequence.sign_changes
    first, second = np.triu_indices(len(times), 1)
    lags, which = np.unique((times[second] - times[first]).round(10), return_inverse=True)
    return lags, np.bincount(which, -changes[first] * changes[second])


@cache
def unechoed_share(sequence: PulseSequence) -> float:
    """Return the mean of y(t): the fraction of a constant detuning that is not refocused."""
    return sum(segment.sign * segment.share for segment in segments((sequence,)))
