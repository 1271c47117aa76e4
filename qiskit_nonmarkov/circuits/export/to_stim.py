"""A Clifford circuit with its noise as Pauli errors, for Stim.

Stim knows only Pauli errors, so the noise is twirled, but as late as possible. Phases are first
added up under the circuit's pulses and corrections. Relaxation and readout errors depend on the
qubit's value, so they follow its ideal value wherever that is certain.

A phase adds up only within one *phase interval*, which ends at any gate that mixes the qubit's Z
with X or Y. The phase errors of different intervals are written as independent.

In an error-correcting code, earlier errors have often flipped such a qubit, which then decays
differently and gives its neighbours another ZZ phase. So `PauliFrames` samples shots with those
effects while the circuit is written, and each error gets its mean probability over the shots. It is
written as an independent error, so its correlation with the earlier flip is lost.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import stim
from qiskit.dagcircuit import DAGCircuit

from qiskit_nonmarkov.circuits.analysis.states import State
from qiskit_nonmarkov.circuits.analysis.timed_instruction import PHASE_CORRECTION, TimedInstruction
from qiskit_nonmarkov.circuits.estimate.channels import CircuitChannels, flip_chance
from qiskit_nonmarkov.circuits.export.frames import PauliFrames
from qiskit_nonmarkov.circuits.export.stim_gates import (
    checked_action,
    pauli_of,
    stim_gates,
    tested_bit,
)
from qiskit_nonmarkov.circuits.export.walk import Export
from qiskit_nonmarkov.common.errors import InputError

# A rarer error is left out. A billion such places would be needed for one error in a shot.
_NEGLIGIBLE = 1e-9

# Two qubits, and the index of a phase interval of each.
_Overlap = tuple[int, int, int, int]


class StimExport(Export):
    """The export to Stim, which is done on construction.

    Attributes:
        circuit: The Stim circuit with its noise.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels) -> None:
        super().__init__(dag, channels)
        # Stim parses text far faster than it appends.
        self._lines: list[str] = []
        # By qubit, the bit and the line of a measurement that is held back until it is needed, so
        # that simultaneous measurements can be written in the order of their bits.
        self._waiting: dict[int, tuple[int, str]] = {}
        self._num_records = 0
        # By classical bit, the index of its latest measurement in Stim's record.
        self._record_of: dict[int, int] = {}
        self._frames = PauliFrames(channels.wires)
        # By classical bit, the shots in which it differs from its ideal value.
        self._wrong_bits: dict[int, np.ndarray] = {}
        # By qubit, the phase from flipped neighbours in each shot of its present interval.
        self._further_angles: dict[int, Any] = defaultdict(float)
        # By qubit, the factor on its coherence from the joint flips already written for that phase.
        self._kept_as_written: dict[int, float] = defaultdict(lambda: 1.0)
        # The same factor, split by the pair that each joint flip acts on.
        self._joint_factors: dict[_Overlap, float] = defaultdict(lambda: 1.0)
        # The probability of a Z⊗Z error in each overlap that is not yet written.
        self._pair_flips: dict[_Overlap, float] = {}
        # The phase that the second qubit gets in each overlap if the first is excited.
        self._zz_angles: dict[_Overlap, float] = {}
        for (a, b), f_zz in channels.couplings.items():
            overlaps, chances = channels.pair_flips((a, b))
            angles = -2 * math.pi * f_zz * overlaps.seconds
            for of_a, of_b, chance, angle in zip(*overlaps.intervals, chances, angles, strict=True):
                self._pair_flips[a, b, of_a, of_b] = chance
                self._zz_angles[a, b, of_a, of_b] = self._zz_angles[b, a, of_b, of_a] = angle
        self._walk()
        self._write_measurements()
        self.circuit = stim.Circuit("\n".join(self._lines))

    def _idle(self, qubit: int, slots: slice, interval: int | None) -> None:
        if qubit in self._waiting:
            self._write_measurements()
        noise = self._channels.wires[qubit]
        wire = self._exposure.wires[qubit]
        if wire.last_slots[wire.interval_of[slots.start]] == slots.stop - 1:
            self._end_overlaps(qubit)
        exponent = noise.decay_exponent(slots)
        if self._held_value(qubit) is None:
            # Independent X and Y errors give exactly the Pauli twirl of amplitude damping, in a
            # form that suits decoders.
            self._pauli_error("X", [qubit], flip_chance(exponent / 2))
            self._pauli_error("Y", [qubit], flip_chance(exponent / 2))
        else:
            self._pauli_error("X", [qubit], self._excitation(qubit) * -math.expm1(-exponent))
        self._pauli_error("Z", [qubit], noise.phase_flip(slots, interval))
        self._depolarize([qubit], noise.depolarizing(slots))
        if interval is not None:
            kept = self._kept(qubit)
            self._frames.apply_pauli("Z", [qubit], self._frames.draw((1 - kept) / 2))
            # Joint flips already account for some of the lost coherence, so write only the rest.
            remainder = np.mean(kept) / self._kept_as_written.pop(qubit, 1.0)
            self._write_error("Z", [qubit], np.clip((1 - remainder) / 2, 0, 1))
            self._further_angles.pop(qubit, None)

    def _end_overlaps(self, qubit: int) -> None:
        """Write the ZZ errors with each neighbour as this qubit's phase interval ends.

        These are the entangling part of ZZ, and the phases that a qubit with a certain ideal value
        gives its neighbours in the shots where an error has flipped it.
        """
        for neighbour in self._couplings[qubit]:
            edge = sorted((qubit, neighbour))
            self._pauli_error("Z", edge, self._pair_flips.pop(self._overlap(*edge), 0.0))
        for source in (qubit, *self._couplings[qubit]):
            if self._held_value(source) is None:
                continue
            turned = [q for q in self._couplings[source] if self._state(q).interval.phase_matters]
            for other in turned:
                self._add_angles_from_flips(other)
            for first, second in combinations(turned, 2):
                self._write_joint_flip(first, second)

    def _add_angles_from_flips(self, qubit: int) -> None:
        """Add to a qubit's phase, shot by shot, the ZZ of neighbours that an error has flipped."""
        for source in self._couplings[qubit]:
            state = self._state(source)
            angle = self._zz_angles.pop(self._overlap(source, qubit), 0.0)
            if angle and self._held_value(source) is not None:
                flips = self._frames.flips(source)
                self._further_angles[qubit] += flips * angle * state.interval.polarization

    def _write_joint_flip(self, first: int, second: int) -> None:
        """Write a Z⊗Z error for the correlation between two neighbours of one flipped qubit.

        Both neighbours get their phase in the same shots, which a parity check feels. A joint flip
        multiplies each qubit's coherence c by a factor k, but leaves the product c₁c₂ whole. So it
        gives the sampled correlation if k² = ⟨c₁⟩⟨c₂⟩/⟨c₁c₂⟩.
        """
        of_first, of_second = self._kept(first), self._kept(second)
        apart = np.mean(of_first) * np.mean(of_second)
        together = np.mean(of_first * of_second)
        if apart * together <= 0:
            return
        overlap = self._overlap(first, second)
        factor = math.sqrt(apart / together) / self._joint_factors[overlap]
        if factor < 1 - _NEGLIGIBLE:
            self._write_error("Z", [first, second], (1 - factor) / 2)
            self._joint_factors[overlap] *= factor
            self._kept_as_written[first] *= factor
            self._kept_as_written[second] *= factor

    def _kept(self, qubit: int) -> np.ndarray:
        """Return cos φ, where φ is the phase of a qubit's present interval.

        φ is the known leftover phase plus that from flipped neighbours, which makes it an array by
        shot if there is any.
        """
        interval = self._exposure.wires[qubit].interval_of[self._slot[qubit]]
        angle = self._channels.leftover_phases.angles[qubit][interval]
        return np.cos(angle + self._further_angles[qubit])

    def _gate(self, step: TimedInstruction) -> None:
        if step.kind == PHASE_CORRECTION or not step.qubits:
            return
        if step.qubits[0] in self._waiting:
            self._write_measurements()
        action = checked_action(step)
        for name, places in stim_gates(action):
            self._lines.append(f"{name} {_joined([step.qubits[k] for k in places])}")
        self._frames.apply_gate(action, step.qubits)
        self._depolarize(step.qubits, self._gate_depolarizing(step))

    def _measure(self, step: TimedInstruction) -> None:
        (qubit,) = step.qubits
        bit = self._dag.find_bit(step.node.cargs[0]).index
        if any(bit == other for other, _ in self._waiting.values()):
            self._write_measurements()
        false_one, false_zero = self._channels.misreading(step.name, qubit, step.start)
        chances = false_one + self._excitation(qubit) * (false_zero - false_one)
        self._wrong_bits[bit] = self._frames.flips(qubit) ^ self._frames.draw(chances)
        self._waiting[qubit] = bit, f"M[{bit}]({np.mean(chances):.6g}) {qubit}"

    def _write_measurements(self) -> None:
        """Write all measurements that were held back, in the order of their classical bits."""
        for bit, line in sorted(self._waiting.values()):
            self._lines.append(line)
            self._record_of[bit] = self._num_records
            self._num_records += 1
        self._waiting.clear()

    def _reset(self, qubit: int) -> None:
        if qubit in self._waiting:
            self._write_measurements()
        self._lines.append(f"R {qubit}")
        self._frames.reset(qubit)

    def _block(self, step: TimedInstruction) -> None:
        """Write an `if` on one bit that holds Pauli gates, which is all the control flow Stim has.

        The branch is taken to run in half of the shots, so each gate gets half of its error.
        """
        self._write_measurements()
        gates = [inner for inner, _ in step.inner if inner.kind not in ("delay", "barrier")]
        paulis = [pauli_of(gate) for gate in gates]
        test = tested_bit(step)
        if test is None or not all(paulis):
            raise InputError(
                f"Stim cannot run the {step.name!r} on the qubits {list(step.qubits)}. It takes "
                "only an if on one bit, with no else, that holds Pauli gates."
            )
        bit = self._dag.find_bit(test[0]).index
        for gate, pauli in zip(gates, paulis, strict=True):
            if pauli != "I" and bit in self._record_of:
                record = self._record_of[bit] - self._num_records
                self._lines.append(f"C{pauli} rec[{record}] {gate.qubits[0]}")
                self._frames.apply_pauli(pauli, gate.qubits, self._wrong_bits[bit])
            if not test[1]:
                self._lines.append(f"{pauli} {gate.qubits[0]}")
            depolarizing = self._channels.operations.depolarizing(gate.name, gate.qubits)
            self._depolarize(gate.qubits, depolarizing / 2)

    def _state(self, qubit: int) -> State:
        return self._exposure.ideal.states[qubit][self._slot[qubit]]

    def _held_value(self, qubit: int) -> int | None:
        """Return a qubit's present ideal bit, or None if it is uncertain or twirling flips it."""
        wire = self._exposure.wires[qubit]
        is_twirled = wire.edges[self._slot[qubit]] >= wire.twirled_from
        return None if is_twirled else self._state(qubit).value

    def _overlap(self, first: int, second: int) -> _Overlap:
        """Return the key of the two qubits' present phase intervals."""
        wires = self._exposure.wires
        of_first, of_second = (wires[q].interval_of[self._slot[q]] for q in (first, second))
        return first, second, of_first, of_second

    def _excitation(self, qubit: int) -> float | np.ndarray:
        """Return 0 or 1 for each shot if a qubit's ideal value is now certain, and else ½."""
        value = self._held_value(qubit)
        return 0.5 if value is None else 1.0 * (self._frames.flips(qubit) != value)

    def _pauli_error(self, pauli: str, qubits: Sequence[int], chances: float | np.ndarray) -> None:
        """Sample an error into the frames, and write it with its mean probability."""
        if np.mean(chances) > _NEGLIGIBLE:
            self._frames.apply_pauli(pauli, qubits, self._frames.draw(chances))
            self._write_error(pauli, qubits, float(np.mean(chances)))

    def _write_error(self, pauli: str, qubits: Sequence[int], chance: float) -> None:
        """Write the same Pauli error on all of the qubits at once, without sampling it."""
        if chance > _NEGLIGIBLE and len(qubits) == 1:
            self._lines.append(f"{pauli}_ERROR({chance:.6g}) {qubits[0]}")
        elif chance > _NEGLIGIBLE:
            self._lines.append(f"E({chance:.6g}) {_joined([f'{pauli}{q}' for q in qubits])}")

    def _depolarize(self, qubits: Sequence[int], chance: float) -> None:
        if chance > _NEGLIGIBLE:
            self._frames.depolarize(qubits, chance)
            without_identity = chance * (1 - 0.25 ** len(qubits))
            self._lines.append(f"DEPOLARIZE{len(qubits)}({without_identity:.6g}) {_joined(qubits)}")


def _joined(targets: Sequence[object]) -> str:
    return " ".join(map(str, targets))
