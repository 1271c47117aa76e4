"""The device's noise at each place of one circuit, from which its error and its exports are made.

Noise without memory (T1 and white dephasing) is given slot by slot. Noise with memory depends on
the pulses, so it is given for whole phase intervals. Known phases stay angles, since they add up
coherently before they become an error.
"""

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

# In radians. It gives a phase without any other cause to the detuning, and avoids 0/0.
_TINY_PHASE = 1e-12
# A floor on the surviving population, which keeps the equivalent decay rate finite.
_LEAST_POPULATION = 1e-6
# In seconds. Idles are rounded to this, so that equal ones are computed once.
_RESOLUTION = 1e-12


@dataclass(frozen=True, eq=False)
class WireNoise:
    """The noise on one qubit. The arrays have one entry per slot, except `slow_flips`.

    Attributes:
        relaxation: The exponent γ↓·t by which |1⟩ decays.
        exchange: The exponent by which |1⟩ decays into a defect (TLS) or a neighbour in resonance.
        dephasing: The exponent by which white noise shrinks the coherence.
        slow_flips: By phase interval, the probability of a Z error from noise with memory, under
            the interval's pulses.
        readout_flips: The probability of a bit flip from other qubits' measurements.
        readout_dephasing: The probability of a phase flip from those measurements.
        phases: For each of `PHASE_CAUSES`, the known phases as `rz` angles in radians.
    """

    relaxation: np.ndarray
    exchange: np.ndarray
    dephasing: np.ndarray
    slow_flips: np.ndarray
    readout_flips: np.ndarray
    readout_dephasing: np.ndarray
    phases: dict[str, np.ndarray]

    def phase_flip(self, slots: slice, interval: int | None) -> float:
        """Return the probability of a Z error from all dephasing in these slots.

        Args:
            slots: The slots whose white dephasing and readout dephasing count.
            interval: The index of a phase interval whose `slow_flips` count too, or None.
        """
        kept = np.exp(-self.dephasing[slots].sum()) * np.prod(1 - 2 * self.readout_dephasing[slots])
        if interval is not None:
            kept *= 1 - 2 * self.slow_flips[interval]
        return float(1 - kept) / 2

    def depolarizing(self, slots: slice) -> float:
        """Return the probability that others' measurements fully mix the qubit in these slots."""
        return float(1 - np.prod(1 - 2 * self.readout_flips[slots]))

    def decay_exponent(self, slots: slice) -> float:
        """Return the exponent by which |1⟩ decays in these slots, by relaxation and exchange."""
        return float(self.relaxation[slots].sum() + self.exchange[slots].sum())

    @property
    def slow_cause(self) -> str:
        """The cause under which `slow_flips` are reported: the defect if there is one."""
        return EXCHANGE_CAUSE if self.exchange.any() else DEPHASING


class LeftoverPhases(NamedTuple):
    """The known phases that no correction undoes, summed over intervals whose Z acts alike.

    Attributes:
        angles: By qubit, an angle in radians for each phase interval. The total φ of a group of
            intervals stands at the group's first interval, and the others have 0.
        shares: By qubit, an array of shape (`PHASE_CAUSES`, intervals). It splits each group's
            error, sin²(φ/2) times the risk, in proportion to the sizes of the phases in it.
    """

    angles: dict[int, np.ndarray]
    shares: dict[int, np.ndarray]


class CircuitChannels:
    """A timed circuit together with the noise of its qubits.

    Attributes:
        exposure: The circuit's timing and the risks of its errors.
        known: The device's idle noise.
        operations: The errors of the device's gates and measurements.
        couplings: f_zz in Hz of each coupled pair among the circuit's active qubits.
        wires: The noise on each active qubit.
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
        """Return P(1|0) and P(0|1) of the measurement `name` that starts at the tick `start`.

        Crosstalk from other qubits shifts both by those qubits' mean excitation. Twirling flips the
        qubit in half of the shots, which averages the two and cancels the shift.
        """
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
        """Return the overlaps of two qubits, and the probability of a Z⊗Z error in each.

        This is the entangling part of ZZ, which no `rz` can undo. For the unechoed time t, the
        probability is Var(Z₁)·Var(Z₂)·sin²(π·f_zz·t/2).
        """
        overlaps = self.exposure.overlaps(*edge)
        angles = 2 * np.pi * self.couplings[edge] * overlaps.seconds
        return overlaps, overlaps.spreads * np.sin(angles / 4) ** 2

    @cached_property
    def leftover_phases(self) -> LeftoverPhases:
        """The known phases that remain after the circuit's echoes and corrections.

        Phases add up coherently wherever their Z operators act alike on the state, across time and
        across qubits, as on the qubits of a GHZ state. So intervals are grouped by fingerprint.
        That is exact through Clifford gates, and phases on the two sides of any other gate that
        changes Z count as independent.
        """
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
        # Operators with one fingerprint differ by a power of i, so their angles add as complex
        # numbers.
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
        """Return the noise on one qubit, given f_zz in Hz with each of its active neighbours."""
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
    """Return (1 − e⁻ˣ)/2, the probability of a flip that shrinks a Bloch component by e⁻ˣ."""
    return -np.expm1(-exponent) / 2


def kept_despite_memory(
    channel: IdleChannel, sequence: PulseSequence, times: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the factors by which noise with memory alone shrinks population and coherence.

    T1, white dephasing and the pulses' own errors are counted elsewhere, so they are left out.

    Args:
        channel: The qubit's idle noise.
        sequence: The decoupling sequence in each idle.
        times: The durations of the idles in seconds, as a 1-D array.

    Returns:
        ξ₁ and Re ξ₂/√ξ₁, each shaped like `times`. The decay ξ₁ itself shrinks the coherence by
        √ξ₁, so the second is the pure dephasing that comes on top.
    """
    environment = replace(channel.environment, decay=0.0, dephasing=0.0)
    memory = IdleChannel(environment, detuning_spread=channel.detuning_spread)
    distinct, which = np.unique(np.round(times / _RESOLUTION) * _RESOLUTION, return_inverse=True)
    population = np.ones(len(distinct))
    if environment.exchanges:
        population = memory.population(sequence, distinct)[0].clip(_LEAST_POPULATION, 1)
    coherence = memory.coherence(sequence, distinct)[0].real / np.sqrt(population)
    return population[which], coherence.clip(-1, 1)[which]


def _memory_effects(wire: Wire, channel: IdleChannel) -> tuple[np.ndarray, np.ndarray]:
    """Approximate what noise with memory does to a qubit under the circuit's own pulses.

    A circuit's pulses fall anywhere, but the channel is solved for regular sequences. So a phase
    interval with at least two pulses, which echo more than half of its time, counts as the
    channel's sequence with the nearest number of pulses. The time that any interval leaves unechoed
    also dephases as a free idle. Outside the echoed intervals, the exchange with a defect starts
    afresh at each pulse.

    Returns:
        `WireNoise.exchange` by slot, and `WireNoise.slow_flips` by phase interval.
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
    sequences = channel.sequences[1:]
    echoed = np.flatnonzero((num_pulses >= len(sequences[0])) & (unechoed < lengths / 2))
    nearest = np.abs(np.log(num_pulses[echoed, None] / [len(t) for t in sequences])).argmin(axis=1)
    by_interval = np.full(len(lengths), np.nan)
    for k in np.unique(nearest).tolist():
        chosen = echoed[nearest == k]
        population, under_sequence = kept_despite_memory(channel, sequences[k], lengths[chosen])
        coherence[chosen] *= under_sequence
        by_interval[chosen] = _rates(population, lengths[chosen])
    rates = np.where(np.isnan(by_interval[wire.interval_of]), rates, by_interval[wire.interval_of])
    return rates * wire.durations, (1 - coherence) / 2


def _rates(population: np.ndarray, seconds: np.ndarray) -> np.ndarray:
    """Return the constant decay rates in 1/s that leave these populations after these times."""
    return -np.log(population) / np.maximum(seconds, _RESOLUTION)
