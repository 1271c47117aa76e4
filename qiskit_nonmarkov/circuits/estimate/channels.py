"""The device's noise at each place of one circuit. The error and both exports are made of it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.backend.listing import Edge
from qiskit_nonmarkov.circuits.analysis.exposure import Exposure, Overlaps
from qiskit_nonmarkov.circuits.analysis.wires import Wire, readout_phases, zz_phases
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise, by_qubit
from qiskit_nonmarkov.circuits.hardware.operations import OperationErrors
from qiskit_nonmarkov.noise.idle import IdleChannel
from qiskit_nonmarkov.noise.records import ReadoutError
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence
from qiskit_nonmarkov.results.causes import DEPHASING, ZZ
from qiskit_nonmarkov.results.released_names import EXCHANGE_CAUSE

DETUNING = "detuning"
MID_CIRCUIT_READOUT = "mid_circuit_readout"
PHASE_CAUSES = DETUNING, ZZ, MID_CIRCUIT_READOUT

_TINY_PHASE = 1e-12
# Less of the population than this is as good as none, and has no finite rate.
_LEAST_POPULATION = 1e-6
# In seconds. Times that differ by less are worked out once.
_RESOLUTION = 1e-12


@dataclass(frozen=True, eq=False)
class WireNoise:
    """What acts on one qubit. The arrays are by slot, except `slow_flips`.

    Attributes:
        relaxation: γ↓·t.
        exchange: The same for the energy that goes to a defect, or to a neighbour in resonance.
        dephasing: The exponent by which white noise shrinks the coherence.
        slow_flips: By phase interval, the chance of Z from noise with memory, under its pulses.
        readout_flips: The chance of a flip from others' measurements.
        readout_dephasing: That of a flip of the phase from them.
        phases: By cause, the known phases as angles of `rz`.
    """

    relaxation: np.ndarray
    exchange: np.ndarray
    dephasing: np.ndarray
    slow_flips: np.ndarray
    readout_flips: np.ndarray
    readout_dephasing: np.ndarray
    phases: dict[str, np.ndarray]

    def phase_flip(self, slots: slice, interval: int | None) -> float:
        """The chance of Z from all dephasing in these slots, and in that interval if any."""
        kept = np.exp(-self.dephasing[slots].sum()) * np.prod(1 - 2 * self.readout_dephasing[slots])
        if interval is not None:
            kept *= 1 - 2 * self.slow_flips[interval]
        return float(1 - kept) / 2

    def depolarizing(self, slots: slice) -> float:
        """The chance that others' measurements leave the qubit fully mixed in these slots."""
        return float(1 - np.prod(1 - 2 * self.readout_flips[slots]))

    def decay_exponent(self, slots: slice) -> float:
        """The exponent by which |1⟩ decays in these slots."""
        return float(self.relaxation[slots].sum() + self.exchange[slots].sum())

    @property
    def slow_cause(self) -> str:
        """What `slow_flips` are put down to."""
        return EXCHANGE_CAUSE if self.exchange.any() else DEPHASING


class LeftoverPhases(NamedTuple):
    """The known phases that are not undone, added up wherever they act alike on the state.

    Attributes:
        angles: By qubit and phase interval, each sum φ at the first of its intervals.
        shares: By qubit, cause and interval, its part of each sin²(φ/2) times its risk.
    """

    angles: dict[int, np.ndarray]
    shares: dict[int, np.ndarray]


class CircuitChannels:
    """A timed circuit with the noise of its qubits.

    Attributes:
        couplings: f_zz of the coupled pairs among them.
    """

    def __init__(self, exposure: Exposure, known: KnownNoise, operations: OperationErrors) -> None:
        self.exposure = exposure
        self.known = known
        self.operations = operations
        used = exposure.wires.keys()
        self.couplings: dict[Edge, float] = {
            edge: f_zz for edge, f_zz in known.f_zz.items() if f_zz and used >= set(edge)
        }
        around = by_qubit(self.couplings)
        self.wires = {qubit: self._wire_noise(qubit, around[qubit]) for qubit in used}

    def misreading(self, name: str, qubit: int, start: int) -> ReadoutError:
        """P(1|0) and P(0|1) of a measurement, with the crosstalk of the qubits in |1⟩."""
        false_one, false_zero = self.operations.misreading(name, qubit)
        shift = sum(
            shift * self.exposure.excitation_at(source, start)
            for source, shift in self.operations.crosstalk(qubit).items()
            if source in self.wires
        )
        if self.exposure.is_twirled:
            return ((false_one + false_zero) / 2,) * 2
        return min(max(false_one + shift, 0.0), 1.0), min(max(false_zero - shift, 0.0), 1.0)

    def pair_flips(self, edge: Edge) -> tuple[Overlaps, np.ndarray]:
        """The overlaps of two qubits, and the chance of Z⊗Z in each that no `rz` can undo."""
        overlaps = self.exposure.overlaps(*edge)
        angles = 2 * np.pi * self.couplings[edge] * overlaps.seconds
        return overlaps, overlaps.spreads * np.sin(angles / 4) ** 2

    @cached_property
    def leftover_phases(self) -> LeftoverPhases:
        """Phases add up across time and across qubits, as those of a GHZ state do."""
        wires = self.exposure.wires
        if not wires:
            return LeftoverPhases({}, {})
        intervals = [interval for wire in wires.values() for interval in wire.intervals]
        by_cause = np.hstack(
            [[wires[q].unechoed(self.wires[q].phases[c]) for c in PHASE_CAUSES] for q in wires]
        )
        corrections = np.concatenate([wire.corrections for wire in wires.values()])
        risks = np.concatenate([self.exposure.phase_risks(qubit)[0] for qubit in wires])
        fingerprints = np.array([interval.fingerprint for interval in intervals]) * (risks > 0)
        if self.exposure.is_twirled:
            # The random Paulis give each phase a random sign, so that no two of them add up.
            fingerprints = np.arange(len(intervals))
        _, firsts, group_of = np.unique(fingerprints, return_index=True, return_inverse=True)
        directions = 1j ** np.array([interval.turns for interval in intervals])
        sums = np.zeros(len(firsts), dtype=complex)
        np.add.at(sums, group_of, (by_cause.sum(axis=0) + corrections) * directions * (risks > 0))
        angles = np.zeros(len(intervals))
        angles[firsts] = np.copysign(np.abs(sums), (sums / directions[firsts]).real)
        # A correction of a phase that is no longer there counts as a detuning.
        sizes = np.abs(by_cause)
        sizes[PHASE_CAUSES.index(DETUNING)] += _TINY_PHASE
        whole = np.bincount(group_of, sizes.sum(axis=0))
        shares = sizes * ((risks * np.sin(angles / 2) ** 2)[firsts] / whole)[group_of]
        seams = np.cumsum([len(wire.intervals) for wire in wires.values()])[:-1]
        return LeftoverPhases(
            dict(zip(wires, np.split(angles, seams), strict=True)),
            dict(zip(wires, np.split(shares, seams, axis=1), strict=True)),
        )

    def _wire_noise(self, qubit: int, couplings: dict[int, float]) -> WireNoise:
        wires = self.exposure.wires
        wire = wires[qubit]
        model = self.known.qubits[qubit]
        environment = model.channel.environment
        effects = self.known.readout_effects.get(qubit, {})
        flips = np.zeros(len(wire.durations))
        dephasing = np.zeros(len(wire.durations))
        for read in wires.keys() & effects:
            pulses = wires[read].readout_pulses(wire.edges, effects[read])
            flips += effects[read].flip * pulses
            dephasing += effects[read].dephasing * pulses
        exchange, slow_flips = _memory_effects(wire, model.channel)
        return WireNoise(
            relaxation=environment.decay_over(float(wire.durations.sum())) * wire.durations,
            exchange=exchange,
            dephasing=environment.dephasing * wire.durations,
            slow_flips=slow_flips,
            readout_flips=flip_chance(2 * flips),
            readout_dephasing=flip_chance(2 * dephasing),
            phases={
                DETUNING: -model.detuning * wire.durations,
                ZZ: zz_phases(wire, couplings, wires),
                MID_CIRCUIT_READOUT: readout_phases(wire, effects, wires),
            },
        )


def flip_chance(exponent: Any) -> Any:
    """The chance of a flip that shrinks a Bloch vector's component by e to minus that exponent."""
    return -np.expm1(-exponent) / 2


def kept_despite_memory(
    channel: IdleChannel, train: PulseSequence, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """What noise with memory alone leaves of the population, and besides that of the coherence."""
    environment = replace(channel.environment, decay=0.0, dephasing=0.0)
    memory = IdleChannel(environment, detuning_spread=channel.detuning_spread)
    distinct, which = np.unique(np.round(times / _RESOLUTION) * _RESOLUTION, return_inverse=True)
    population = np.ones(len(distinct))
    if environment.exchanges:
        population = memory.population(train, distinct)[0].clip(_LEAST_POPULATION, 1)
    coherence = memory.coherence(train, distinct)[0].real / np.sqrt(population)
    return population[which], coherence.clip(-1, 1)[which]


def _memory_effects(wire: Wire, channel: IdleChannel) -> tuple[np.ndarray, np.ndarray]:
    """The `exchange` and the `slow_flips` of a wire.

    An interval whose pulses echo most of its time counts as the channel's train with the nearest
    number of pulses. The time that any interval leaves unechoed counts as a free idle.
    """
    is_reversed = np.append(False, (np.diff(wire.signs) != 0) & (np.diff(wire.interval_of) == 0))
    num_pulses = np.bincount(wire.interval_of, is_reversed)
    lengths = np.bincount(wire.interval_of, wire.durations)
    unechoed = np.abs(wire.unechoed(wire.durations * (1 - wire.echoed_shares)))
    coherence = kept_despite_memory(channel, NO_PULSES, unechoed)[1]
    rates = np.zeros(len(wire.durations))
    if channel.environment.exchanges:
        span_of = wire.interval_of + is_reversed.cumsum()
        spans = np.bincount(span_of, wire.durations)
        rates = _rates(kept_despite_memory(channel, NO_PULSES, spans)[0], spans)[span_of]
    trains = channel.trains[1:]
    echoed = np.flatnonzero((num_pulses >= len(trains[0])) & (unechoed < lengths / 2))
    nearest = np.abs(np.log(num_pulses[echoed, None] / [len(t) for t in trains])).argmin(axis=1)
    by_interval = np.full(len(lengths), np.nan)
    for k in np.unique(nearest).tolist():
        chosen = echoed[nearest == k]
        population, under_train = kept_despite_memory(channel, trains[k], lengths[chosen])
        coherence[chosen] *= under_train
        by_interval[chosen] = _rates(population, lengths[chosen])
    rates = np.where(np.isnan(by_interval[wire.interval_of]), rates, by_interval[wire.interval_of])
    return rates * wire.durations, (1 - coherence) / 2


def _rates(population: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    return -np.log(population) / np.maximum(seconds, _RESOLUTION)
