"""The `rz` gates that undo known phases, one at the end of each phase interval.

A detuning turns a qubit at all times, and so does each neighbour by its mean excitation. Pulses
cannot reach the part of that phase which falls into gates and short idles, but a virtual `rz`
undoes it at no cost (Seif et al., arXiv:2403.06852).
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from qiskit_nonmarkov.circuits.analysis.states import IdealStates
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.circuits.analysis.wires import Wire, readout_phases, zz_phases
from qiskit_nonmarkov.circuits.decoupling.idles import Idle
from qiskit_nonmarkov.circuits.hardware.known_noise import KnownNoise, by_qubit

# In radians. A smaller phase costs a hundredth of what the best one-qubit gates do.
_NEGLIGIBLE_PHASE = 0.003

# By the instruction that they precede, or None for the circuit's end: each qubit and its angle.
Corrections = Mapping[TimedInstruction | None, list[tuple[int, float]]]


def phase_corrections(
    ideal: IdealStates,
    idles: Iterable[Idle],
    noise: KnownNoise,
    qubits: Collection[int],
    *,
    end: int,
    tick: float,
    readouts_only: bool,
) -> Corrections:
    """Return the `rz` gates that undo the known phases, once the pulses have been chosen.

    Each phase is summed under the pulses of the qubit and its neighbours, and is undone just before
    the gate that would mix it into the qubit's value. An interval gets no correction if its phase
    does not matter, or if the length of one of its idles is not known.

    Args:
        ideal: The scheduled circuit's ideal states.
        idles: The idles of all qubits with their pulses, each qubit's in the order of time.
        noise: The known detunings, ZZ and phases from readouts.
        qubits: The qubits to correct.
        end: The circuit's duration, in ticks.
        tick: The length of a tick, in seconds.
        readouts_only: Whether to undo only the phases from readouts. Otherwise detunings and ZZ are
            undone too, and corrections that the circuit already has are allowed for.
    """
    pulses: dict[int, list[float]] = defaultdict(list)
    untimed = set()
    for idle in idles:
        pulses[idle.qubit] += idle.pulse_times
        if not idle.is_open:
            untimed.add(idle.state.interval)
    unpulsed = {q: Wire.of(ideal.steps[q], ideal.states[q], end, tick) for q in ideal.active_qubits}
    wires = {q: wire.with_pulses(np.array(pulses[q]) * tick) for q, wire in unpulsed.items()}
    couplings = by_qubit(noise.known_zz)
    corrections = defaultdict(list)
    for qubit in sorted(wires.keys() & qubits):
        wire = wires[qubit]
        by_slot = readout_phases(wire, noise.readout_effects.get(qubit, {}), wires)
        if not readouts_only:
            by_slot += zz_phases(wire, couplings[qubit], wires)
            by_slot -= noise.qubits[qubit].detuning * wire.durations
        phases = wire.unechoed(by_slot) + wire.corrections * (not readouts_only)
        following = [*ideal.steps[qubit], None]
        for k in np.flatnonzero(np.abs(phases) > _NEGLIGIBLE_PHASE).tolist():
            if wire.intervals[k].phase_matters and wire.intervals[k] not in untimed:
                slot = unpulsed[qubit].last_slots[k]
                angle = math.remainder(-phases[k] * unpulsed[qubit].signs[slot], math.tau)
                corrections[following[slot]].append((qubit, angle))
    return corrections
