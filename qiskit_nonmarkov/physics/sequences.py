"""Pulse sequences: when a qubit gets π pulses during an idle, and about which axes."""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError

X_AXIS = 0.0
Y_AXIS = np.pi / 2
# At most this share of an idle may be taken up by pulses, which the model takes as instant.
MAX_DUTY = 0.5
_XY8 = (X_AXIS, Y_AXIS, X_AXIS, Y_AXIS, Y_AXIS, X_AXIS, Y_AXIS, X_AXIS)


@dataclass(frozen=True)
class PulseSequence:
    """The π pulses of one qubit.

    Attributes:
        name: What circuits, tables and stored runs call it.
        times: When the pulses fall, as shares of the idle.
        axes: The angle of each pulse's axis from X.
    """

    name: str
    times: tuple[float, ...] = ()
    axes: tuple[float, ...] = ()

    def __len__(self) -> int:
        return len(self.times)

    def turned(self, coherence: complex | np.ndarray) -> complex | np.ndarray:
        """What these pulses alone make of the coherence ρ₀₁."""
        for axis in self.axes:
            coherence = np.exp(-2j * axis) * np.conj(coherence)
        return coherence

    @cached_property
    def sign_changes(self) -> tuple[np.ndarray, np.ndarray]:
        """When the sign with which the qubit collects phase changes, and by how much."""
        stretches = segments((self,))
        times = np.cumsum([0, *(stretch.share for stretch in stretches)])
        changes = np.diff([0, *(stretch.sign for stretch in stretches), 0])
        return times, changes


# One sequence for each qubit, the main qubit's first.
Pulses = tuple[PulseSequence, ...]

NO_PULSES = PulseSequence("free")


@cache
def cpmg(count: int) -> PulseSequence:
    """X pulses in the middles of equal parts of the idle. One is a Hahn echo.

    >>> cpmg(2).times
    (0.25, 0.75)
    """
    times = tuple((k + 0.5) / count for k in range(count))
    return PulseSequence(f"cpmg{count}", times, (X_AXIS,) * count)


@cache
def pdd(count: int) -> PulseSequence:
    """X pulses at the ends of equal parts of the idle.

    >>> pdd(2).times
    (0.5, 1.0)
    """
    times = tuple((k + 1) / count for k in range(count))
    return PulseSequence(f"pdd{count}", times, (X_AXIS,) * count)


@cache
def xy(count: int) -> PulseSequence:
    """XY4, XY8 and longer, at the times of `cpmg`. Every second eight pulses turn the other way.

    >>> [round(axis / Y_AXIS) for axis in xy(16).axes]
    [0, 1, 0, 1, 1, 0, 1, 0, 2, 3, 2, 3, 3, 2, 3, 2]
    """
    axes = tuple(_XY8[k % 8] + np.pi * (k // 8 % 2) for k in range(count))
    return PulseSequence(f"xy{count}", cpmg(count).times, axes)


# The shortest train that leaves a qubit as it was.
ECHO_PAIR = cpmg(2)
# The family of the spectators' sequences.
SCHEMES = {"simultaneous": cpmg, "staggered": pdd}


def check_scheme(scheme: object) -> None:
    """Raise unless `scheme` names an echo scheme."""
    if not isinstance(scheme, str) or scheme not in SCHEMES:
        raise InputError(f"decoupling must be 'simultaneous' or 'staggered', got {scheme!r}.")


def scheme_sequences(scheme: str, num_qubits: int, main: PulseSequence = ECHO_PAIR) -> Pulses:
    """Each qubit's sequence. The spectators get as many pulses as the main qubit."""
    check_scheme(scheme)
    spectator = SCHEMES[scheme](len(main)) if main else NO_PULSES
    return (main, *[spectator] * (num_qubits - 1))


class Segment(NamedTuple):
    """A stretch between pulses.

    Attributes:
        share: Its length, as a share of the idle.
        sign: −1 if an odd number of pulses on the main qubit follows, which reverses its phase.
        flipped: For each qubit, whether the stretch ends with a pulse on it.
        axis: The axis of that pulse on the main qubit.
    """

    share: float
    sign: int
    flipped: tuple[bool, ...]
    axis: float


@cache
def segments(pulses: Pulses) -> tuple[Segment, ...]:
    """The stretches of an idle in which each qubit has its sequence."""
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
    """The squared phase from noise with so many `turns` per idle, relative to a free offset's."""
    times, changes = sequence.sign_changes
    angles = 2 * np.pi * turns
    return np.abs(np.exp(1j * np.outer(angles, times)) @ changes / angles) ** 2


@cache
def filter_weights(sequence: PulseSequence) -> tuple[np.ndarray, np.ndarray]:
    """Lags, as shares of the idle, and weights that give the variance of an echoed phase.

    That variance is Σ weight·V(lag), where V(t) is the variance of the phase of a free idle.
    """
    times, changes = sequence.sign_changes
    first, second = np.triu_indices(len(times), 1)
    lags, which = np.unique((times[second] - times[first]).round(10), return_inverse=True)
    return lags, np.bincount(which, -changes[first] * changes[second])


@cache
def unechoed_share(sequence: PulseSequence) -> float:
    """The share of a constant detuning's phase that is left at the end."""
    return sum(segment.sign * segment.share for segment in segments((sequence,)))
