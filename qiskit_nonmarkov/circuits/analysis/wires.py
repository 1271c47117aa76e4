"""A qubit's time as arrays, and the phases that it collects along them.

A phase is given as the angle of the `rz` that it amounts to. A frequency ω gives −ω·t, and a
neighbour with the mean excitation n adds 2π·f_zz·n to ω.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qiskit_nonmarkov.circuits.analysis.states import PhaseInterval, State
from qiskit_nonmarkov.circuits.analysis.timed_instruction import PHASE_CORRECTION, TimedInstruction
from qiskit_nonmarkov.circuits.hardware.known_noise import NeighbourReadout

# In seconds. A readout that is listed to take no time must still fall into one slot.
_SHORTEST_READOUT = 1e-12
# Where a backend lists these gates with a duration, they are cross-resonance gates. Those flip the
# control halfway through and turn the target all along. So both qubits decay whatever their state,
# and a static detuning is echoed.
_CROSS_RESONANCE = {"cx", "ecr"}


@dataclass(frozen=True, eq=False)
class Wire:
    """One qubit's time, cut into slots by its instructions. Slot k ends with instruction k.

    Attributes:
        edges: The seconds at which the slots begin, and at which the last ends.
        intervals: Its phase intervals, in their order.
        interval_of: The place in `intervals` of each slot.
        signs: −1 for the slots in which Z is reversed since the start of their interval.
        readouts: The start and the duration of each of its measurements, in seconds.
        corrections: By interval, the sum of the `rz` that are there to undo its phase.
        echoed_shares: The share of each slot that lies within a cross-resonance gate.
        twirled_from: The seconds from which random Paulis flip the qubit in half of the shots.
    """

    edges: np.ndarray
    intervals: list[PhaseInterval]
    interval_of: np.ndarray
    signs: np.ndarray
    readouts: np.ndarray
    corrections: np.ndarray
    echoed_shares: np.ndarray
    twirled_from: float = math.inf

    @classmethod
    def of(
        cls, steps: Sequence[TimedInstruction], states: Sequence[State], end: int, tick: float
    ) -> Self:
        """The wire of a qubit with these instructions and states, in a circuit of `end` ticks."""
        edges = np.maximum.accumulate([0, *(step.acts_at for step in steps), end]) * tick
        places: dict[PhaseInterval, int] = {}
        interval_of = np.array([places.setdefault(state.interval, len(places)) for state in states])
        signs = 1 - 2 * (np.array([state.reversals for state in states]) % 2)
        readouts = [(step.start, step.duration) for step in steps if step.is_readout]
        corrections = np.zeros(len(places))
        for slot, step in enumerate(steps):
            if step.kind == PHASE_CORRECTION:
                corrections[interval_of[slot]] += signs[slot] * float(step.node.params[0])
        halves = np.array([0, *(s.duration / 2 * (s.name in _CROSS_RESONANCE) for s in steps), 0])
        echoed = (halves[:-1] + halves[1:]) * tick / np.diff(edges).clip(_SHORTEST_READOUT)
        return cls(
            edges,
            list(places),
            interval_of,
            signs,
            np.reshape(readouts, (-1, 2)) * tick,
            corrections,
            echoed.clip(max=1),
        )

    def with_pulses(self, times: np.ndarray) -> Self:
        """The wire with π pulses at these sorted seconds. Each idle must get an even number."""
        edges = np.sort(np.concatenate([self.edges, times]))
        slots = self.slots_at(edges[:-1])
        reversed_by_pulses = (-1) ** times.searchsorted(edges[:-1], "right")
        return replace(
            self,
            edges=edges,
            interval_of=self.interval_of[slots],
            signs=self.signs[slots] * reversed_by_pulses,
            echoed_shares=self.echoed_shares[slots],
        )

    @cached_property
    def durations(self) -> np.ndarray:
        """The seconds of each slot."""
        return np.diff(self.edges)

    @cached_property
    def polarizations(self) -> np.ndarray:
        """⟨Z⟩ of the ideal state in each slot."""
        at_the_starts = np.array([interval.polarization for interval in self.intervals])
        return at_the_starts[self.interval_of] * self.signs

    @cached_property
    def held_polarizations(self) -> np.ndarray:
        """⟨Z⟩ in each slot as the device holds it, in the mean over any twirling."""
        return self.polarizations * (self.edges[:-1] < self.twirled_from)

    @cached_property
    def last_slots(self) -> np.ndarray:
        """The last slot of each interval."""
        return self.interval_of.searchsorted(np.arange(len(self.intervals)), "right") - 1

    def slots_at(self, times: np.ndarray) -> np.ndarray:
        """The slots that go on from these seconds."""
        return self.edges[1:-1].searchsorted(times, "right")

    def unechoed(self, by_slot: np.ndarray) -> np.ndarray:
        """The sum over each interval of a phase or a time, with the signs that pulses give it."""
        return np.bincount(self.interval_of, self.signs * by_slot, len(self.intervals))

    def seconds_excited(self, edges: np.ndarray) -> np.ndarray:
        """The integral of its mean excitation between each two of these times."""
        so_far = np.cumsum(self.durations * (1 - self.held_polarizations) / 2)
        return np.diff(np.interp(edges, self.edges, np.append(0, so_far)))

    def readout_pulses(self, edges: np.ndarray, effect: NeighbourReadout) -> np.ndarray:
        """How many of its readout pulses, or which share of one, fall between each two times."""
        if not len(self.readouts):
            return np.zeros(len(edges) - 1)
        starts, durations = self.readouts.T
        durations = np.maximum(durations, _SHORTEST_READOUT)
        times = starts[:, None] + np.outer(durations, [effect.start, effect.end])
        so_far = np.arange(len(starts))[:, None] + [0, 1]
        return np.diff(np.interp(edges, times.ravel(), so_far.ravel()))


def zz_phases(wire: Wire, couplings: Mapping[int, float], wires: Mapping[int, Wire]) -> np.ndarray:
    """By slot, the phase from the mean excitation of the neighbours with these f_zz in Hz."""
    phases = np.zeros(len(wire.durations))
    for neighbour in wires.keys() & couplings:
        phases -= 2 * np.pi * couplings[neighbour] * wires[neighbour].seconds_excited(wire.edges)
    return phases


def readout_phases(
    wire: Wire, effects: Mapping[int, NeighbourReadout], wires: Mapping[int, Wire]
) -> np.ndarray:
    """By slot, the phase from the measurements of the qubits that have these effects on it."""
    phases = np.zeros(len(wire.durations))
    for read in wires.keys() & effects:
        phases += effects[read].phase * wires[read].readout_pulses(wire.edges, effects[read])
    return phases
