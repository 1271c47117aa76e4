"""A qubit's slots as arrays, and the phases that it collects in them.

A phase is given as the angle of the equivalent `rz`. A detuning ω gives −ω·t, and a neighbour with
the mean excitation n adds 2π·f_zz·n to ω. This is the Hamiltonian of equation 45 of the paper, with
J = π·f_zz and with ω counted from the frequency that the qubit has beside neighbours in |0⟩.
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
# Where a backend lists these gates with a duration, they are taken to be echoed cross-resonance
# gates, which flip the control halfway through and turn the target all along. So both qubits count
# as half excited whatever their state, and a static detuning is echoed.
_CROSS_RESONANCE = {"cx", "ecr"}


@dataclass(frozen=True, eq=False)
class Wire:
    """One qubit's time, cut into slots by its instructions.

    Slot k ends when instruction k acts, which for a gate is halfway through it. So the slots cover
    the whole circuit, including the time of gates.

    Attributes:
        edges: The boundaries of the slots in seconds, of shape (slots + 1,).
        intervals: The qubit's phase intervals, in the order of time.
        interval_of: The index in `intervals` of each slot.
        signs: The toggling function y of each slot: −1 if Z has been reversed an odd number of
            times since the interval began, and else 1.
        readouts: The start and the duration of each measurement in seconds, of shape (readouts, 2).
        corrections: By interval, the angle of the phase corrections that the circuit already has,
            each multiplied by the sign of its slot.
        echoed_shares: The fraction of each slot that lies within a cross-resonance gate.
        twirled_from: The time in seconds from which random Paulis flip the qubit in half of the
            shots.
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
        """Build the wire of one qubit.

        Args:
            steps: The qubit's instructions.
            states: Its ideal state in each slot.
            end: The circuit's duration, in ticks.
            tick: The length of a tick, in seconds.
        """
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
        """Return the wire with its slots split by instantaneous π pulses.

        Args:
            times: The sorted times of the pulses, in seconds. Each idle must get an even number, so
                that the signs after it stay as they are.
        """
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
        """The length of each slot, in seconds."""
        return np.diff(self.edges)

    @cached_property
    def polarizations(self) -> np.ndarray:
        """⟨Z⟩ of the ideal state in each slot."""
        at_the_starts = np.array([interval.polarization for interval in self.intervals])
        return at_the_starts[self.interval_of] * self.signs

    @cached_property
    def held_polarizations(self) -> np.ndarray:
        """⟨Z⟩ in each slot averaged over any twirling, which makes it 0 from `twirled_from` on."""
        return self.polarizations * (self.edges[:-1] < self.twirled_from)

    @cached_property
    def last_slots(self) -> np.ndarray:
        """The index of the last slot of each phase interval."""
        return self.interval_of.searchsorted(np.arange(len(self.intervals)), "right") - 1

    def slots_at(self, times: np.ndarray) -> np.ndarray:
        """Return the slot of each time in seconds. A time on a boundary gets the later slot."""
        return self.edges[1:-1].searchsorted(times, "right")

    def unechoed(self, by_slot: np.ndarray) -> np.ndarray:
        """Return what echoes leave of a phase or a time: Σ signs·by_slot by phase interval."""
        return np.bincount(self.interval_of, self.signs * by_slot, len(self.intervals))

    def seconds_excited(self, edges: np.ndarray) -> np.ndarray:
        """Return ∫ n(t) dt of this qubit's mean excitation n between consecutive `edges`.

        Both the edges, which are usually another wire's, and the result are in seconds.
        """
        so_far = np.cumsum(self.durations * (1 - self.held_polarizations) / 2)
        return np.diff(np.interp(edges, self.edges, np.append(0, so_far)))

    def readout_pulses(self, edges: np.ndarray, effect: NeighbourReadout) -> np.ndarray:
        """Return how many of this qubit's readout pulses fall between consecutive `edges`.

        Args:
            edges: Times in seconds, usually the slot boundaries of the affected qubit.
            effect: Tells which part of a measurement the pulse fills.

        Returns:
            An array of length len(edges) − 1. A pulse that spans an edge counts in fractions.
        """
        if not len(self.readouts):
            return np.zeros(len(edges) - 1)
        starts, durations = self.readouts.T
        durations = np.maximum(durations, _SHORTEST_READOUT)
        times = starts[:, None] + np.outer(durations, [effect.start, effect.end])
        so_far = np.arange(len(starts))[:, None] + [0, 1]
        return np.diff(np.interp(edges, times.ravel(), so_far.ravel()))


def zz_phases(wire: Wire, couplings: Mapping[int, float], wires: Mapping[int, Wire]) -> np.ndarray:
    """Return the phase −2π·Σ f_zz·∫ n dt that neighbours of mean excitation n give a qubit.

    Args:
        wire: The affected qubit.
        couplings: f_zz with each neighbour, in Hz.
        wires: The wires of all active qubits. Any other neighbour rests in |0⟩.

    Returns:
        The `rz` angle of each slot in radians, without the signs from echoes.
    """
    phases = np.zeros(len(wire.durations))
    for neighbour in wires.keys() & couplings:
        phases -= 2 * np.pi * couplings[neighbour] * wires[neighbour].seconds_excited(wire.edges)
    return phases


def readout_phases(
    wire: Wire, effects: Mapping[int, NeighbourReadout], wires: Mapping[int, Wire]
) -> np.ndarray:
    """Return the phase that the measurements of other qubits give a qubit.

    Args:
        wire: The affected qubit.
        effects: The effect on it of each other qubit's measurement.
        wires: The wires of all active qubits.

    Returns:
        The `rz` angle of each slot in radians, without the signs from echoes.
    """
    phases = np.zeros(len(wire.durations))
    for read in wires.keys() & effects:
        phases += effects[read].phase * wires[read].readout_pulses(wire.edges, effects[read])
    return phases
