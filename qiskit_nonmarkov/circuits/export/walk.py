"""One walk through a circuit in the order of time, which each export fills with its own form.

A *slot* is the time between two instructions of a qubit. A *phase interval* is a run of slots in
which its Z is only kept or reversed, so that its phase adds up.
"""

import math
from abc import ABC, abstractmethod
from collections import defaultdict

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES
from qiskit.dagcircuit import DAGCircuit

from qiskit_nonmarkov.backend.instructions import MEASURE, RESET
from qiskit_nonmarkov.backend.listing import Edge
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction
from qiskit_nonmarkov.circuits.estimate.channels import (
    DETUNING,
    MID_CIRCUIT_READOUT,
    CircuitChannels,
    flip_chance,
)
from qiskit_nonmarkov.circuits.hardware.known_noise import by_qubit
from qiskit_nonmarkov.common.errors import InputError


class Export(ABC):
    """The base of all exports, which visits a circuit's instructions in the order of time.

    Before each instruction, it writes the noise that the instruction's qubits have met since their
    last one. A subclass says how each gate and channel is written, and calls `_walk`.

    Args:
        dag: The circuit as it runs.
        channels: Its noise.

    Raises:
        InputError: If the circuit has classical variables.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels) -> None:
        if dag.num_vars:
            raise InputError("A circuit with classical variables cannot be exported.")
        self._dag = dag
        self._channels = channels
        self._exposure = channels.exposure
        self._couplings = by_qubit(channels.couplings)
        # By qubit, the slot that it is in, and the first whose noise is not yet written.
        self._slot = dict.fromkeys(channels.wires, 0)
        self._unwritten = dict.fromkeys(channels.wires, 0)

    def _walk(self) -> None:
        """Write the whole circuit with its noise.

        Idle noise commutes with delays and `rz`, so it is collected across them. Noise after a
        qubit's last instruction is written only if the final state counts.
        """
        for qubit in self._slot:
            if chance := self._channels.operations.preparation_error(qubit):
                self._pauli_error("X", (qubit,), chance)
        for step in sorted(self._exposure.steps, key=lambda step: step.acts_at):
            qubits = [qubit for qubit in step.qubits if qubit in self._slot]
            if step.kind not in WAITS and step.name != "rz":
                for qubit in qubits:
                    self._catch_up(qubit)
            if step.kind not in ("delay", "barrier"):
                self._write(step)
            for qubit in qubits:
                self._slot[qubit] += 1
        for qubit in self._slot:
            if self._exposure.signatures[qubit][-1].any():
                self._catch_up(qubit)

    def _catch_up(self, qubit: int) -> None:
        """Write a qubit's idle noise up to the end of its present slot."""
        slot = self._slot[qubit]
        wire = self._exposure.wires[qubit]
        interval = wire.interval_of[slot]
        ends_interval = wire.last_slots[interval] == slot and wire.intervals[interval].phase_matters
        self._idle(
            qubit, slice(self._unwritten[qubit], slot + 1), interval if ends_interval else None
        )
        self._unwritten[qubit] = slot + 1

    def _write(self, step: TimedInstruction) -> None:
        """Write one instruction. A measurement that also resets is written as both."""
        if step.is_readout:
            self._measure(step)
        if step.kind == RESET:
            self._reset(step.qubits[0])
        elif step.name in CONTROL_FLOW_OP_NAMES:
            self._block(step)
        elif step.kind != MEASURE:
            self._gate(step)

    def _gate_depolarizing(self, step: TimedInstruction) -> float:
        """Return the probability that a gate leaves its qubits fully mixed."""
        if not (step.qubits and step.is_played):
            return 0.0
        return self._channels.operations.depolarizing(step.name, step.qubits)

    @abstractmethod
    def _pauli_error(self, pauli: str, qubits: tuple[int, ...], chance: float) -> None:
        """Write an "X", "Y" or "Z" on all these qubits at once, with the probability `chance`."""

    @abstractmethod
    def _depolarize(self, qubits: tuple[int, ...], chance: float) -> None:
        """Write a channel that leaves these qubits fully mixed with the probability `chance`."""

    @abstractmethod
    def _idle(self, qubit: int, slots: slice, interval: int | None) -> None:
        """Write a qubit's idle noise.

        Args:
            qubit: The qubit.
            slots: The slots whose noise is due.
            interval: The index of the phase interval that ends with these slots, whose noise with
                memory is then due too. It is None if none ends, or its phase does not matter.
        """

    @abstractmethod
    def _gate(self, step: TimedInstruction) -> None:
        """Write a gate and its error."""

    @abstractmethod
    def _measure(self, step: TimedInstruction) -> None:
        """Write a measurement and its readout error."""

    @abstractmethod
    def _reset(self, qubit: int) -> None:
        """Write a reset."""

    @abstractmethod
    def _block(self, step: TimedInstruction) -> None:
        """Write control flow."""


class CoherentExport(Export):
    """An export in which known phases and ZZ are rotations, and relaxation is amplitude damping.

    Noise with memory becomes a phase flip at the end of each phase interval, as likely as the
    circuit's pulses leave it. So its correlation between intervals is lost. Under twirling, all
    noise becomes Pauli errors.
    """

    def __init__(self, dag: DAGCircuit, channels: CircuitChannels) -> None:
        super().__init__(dag, channels)
        self._zz_written_until: dict[Edge, float] = defaultdict(float)
        # By qubit or pair, the angle collected under twirling in the present phase interval.
        self._twirled_angles: dict[tuple[int, ...], float] = defaultdict(float)

    def _idle(self, qubit: int, slots: slice, interval: int | None) -> None:
        noise = self._channels.wires[qubit]
        wire = self._exposure.wires[qubit]
        is_twirled = wire.edges[slots.stop - 1] >= wire.twirled_from
        for qubits, angle in self._new_angles(qubit, slots).items():
            if self._exposure.is_twirled:
                self._twirled_angles[qubits] += angle * is_twirled
            elif angle:
                self._turn(qubits, angle)
        if wire.last_slots[wire.interval_of[slots.stop - 1]] == slots.stop - 1:
            for qubits in [on for on in self._twirled_angles if qubit in on]:
                self._pauli_error("Z", qubits, math.sin(self._twirled_angles.pop(qubits) / 2) ** 2)
        if exponent := noise.decay_exponent(slots):
            if is_twirled:
                self._pauli_error("X", (qubit,), flip_chance(exponent / 2))
                self._pauli_error("Y", (qubit,), flip_chance(exponent / 2))
            else:
                self._decay(qubit, -math.expm1(-exponent))
        if chance := noise.phase_flip(slots, interval):
            self._pauli_error("Z", (qubit,), chance)
        if chance := noise.depolarizing(slots):
            self._depolarize((qubit,), chance)

    def _new_angles(self, qubit: int, slots: slice) -> dict[tuple[int, ...], float]:
        """Return the angles about Z and Z⊗Z that are due up to the end of a qubit's `slots`.

        ZZ gives |11⟩ the phase φ = −2π·f_zz·t, which is rz(φ/2) on each qubit and rzz(−φ/2). The
        `rzz` is the coupling term of equation 45 of the paper, with J = π·f_zz. Each edge is then
        marked as written up to this time, so that the neighbour does not count it again.

        Returns:
            The angles in radians, by `(qubit,)` for an `rz` and by edge for an `rzz`.
        """
        phases = self._channels.wires[qubit].phases
        now = self._exposure.wires[qubit].edges[slots.stop]
        own = sum(phases[cause][slots].sum() for cause in (DETUNING, MID_CIRCUIT_READOUT))
        angles: dict[tuple[int, ...], float] = {(qubit,): own}
        for neighbour, f_zz in self._couplings[qubit].items():
            edge = min(qubit, neighbour), max(qubit, neighbour)
            half = -np.pi * f_zz * (now - self._zz_written_until[edge])
            self._zz_written_until[edge] = now
            angles[qubit,] += half
            angles |= {(neighbour,): half, edge: -half}
        return angles

    @abstractmethod
    def _turn(self, qubits: tuple[int, ...], angle: float) -> None:
        """Write an `rz` on one qubit, or an `rzz` on two."""

    @abstractmethod
    def _decay(self, qubit: int, chance: float) -> None:
        """Write amplitude damping, in which |1⟩ decays with the probability `chance`."""
