"""How much each Pauli error of a timed circuit would matter, whatever the device's noise.

The *risk* of a Pauli error P is 1 − ⟨P⟩² in the ideal state, or 0 if P reaches no measured bit. For
a circuit with one right outcome, that is the probability that P changes the outcome.

An axis over one qubit's Paulis has the order I, X, Z, Y, so that the index of a product is the XOR
of the indices. For several qubits, the first qubit's index runs fastest.
"""

from collections import defaultdict
from dataclasses import replace
from functools import cache, reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from qiskit.circuit import CONTROL_FLOW_OP_NAMES

from qiskit_nonmarkov.backend.instructions import MEASURE, RESET
from qiskit_nonmarkov.circuits.analysis.observables import Bases
from qiskit_nonmarkov.circuits.analysis.reach import Reach
from qiskit_nonmarkov.circuits.analysis.states import TracedCircuit
from qiskit_nonmarkov.circuits.analysis.timed_instruction import WAITS, TimedInstruction
from qiskit_nonmarkov.circuits.analysis.wires import Wire
from qiskit_nonmarkov.physics.channels import PAULIS

X, Z, Y = 1, 2, 3
# An rz only turns the frame of later pulses, and has no error.
_NO_GATES = {"rz", MEASURE, RESET, *WAITS, *CONTROL_FLOW_OP_NAMES}

# An instruction's name and qubits.
Operation = tuple[str, tuple[int, ...]]


class GateUses(NamedTuple):
    """The Pauli errors that could follow each use of one gate on the same n qubits.

    Attributes:
        risks: The risk of each error, of shape (uses, 4ⁿ).
        signatures: The signature of each error, of the same shape.
        runs: How often each use is expected to run in a shot. It is 1 outside control flow.
    """

    risks: np.ndarray
    signatures: np.ndarray
    runs: np.ndarray


class Reading(NamedTuple):
    """A measurement whose result counts.

    Attributes:
        name: The name of the instruction.
        qubit: The measured qubit.
        start: The start of the measurement, in ticks.
        excitation: The probability that the qubit is in |1⟩ on a perfect device.
        signature: The signature of a wrong result.
    """

    name: str
    qubit: int
    start: int
    excitation: float
    signature: int


class Overlaps(NamedTuple):
    """The overlaps in time of two qubits' phase intervals. Each array has one entry per overlap.

    Attributes:
        intervals: The index of the first qubit's interval, and that of the second qubit's.
        seconds: ∫ y₁(t) y₂(t) dt over the overlap, where each y = ±1 changes sign whenever a gate
            reverses that qubit's Z. It is the time for which ZZ is not echoed.
        spreads: The product of the two variances of Z, or 0 where Z⊗Z has a certain value.
        signatures: The signature of a Z⊗Z error.
    """

    intervals: tuple[np.ndarray, np.ndarray]
    seconds: np.ndarray
    spreads: np.ndarray
    signatures: np.ndarray


class Exposure:
    """The risk and the signature of every Pauli error at every place of a circuit.

    The dictionaries by qubit hold only the qubits that do more than wait.

    Args:
        traced: The timed circuit with its ideal states. If it is twirled, it must be `as_twirled`.
        tick: The length of a tick, in seconds.
        bases: The axes along which an Estimator reads the qubits afterwards, if one does.
        is_twirled: Whether random Paulis surround each layer of gates.

    Attributes:
        duration: The circuit's duration, in seconds.
        is_measured: Whether anything is read. If not, the whole final state counts.
        wires: Each qubit's slots and phase intervals.
        risks: By qubit, an array of shape (slots, 4) for the errors I, X, Z and Y.
        signatures: Likewise. A Z has the signature 0 in an interval whose phase does not matter.
        fingerprints: Likewise.
        gates: The errors after the gates, by each gate's name and qubits.
        readings: The measurements whose results count, with the Estimator's final ones.
        num_bits: The number of bits that describe an outcome.
    """

    def __init__(
        self,
        traced: TracedCircuit,
        tick: float,
        bases: Bases | None = None,
        *,
        is_twirled: bool = False,
    ) -> None:
        steps, ends, ideal = traced
        end = max(ends, default=0)
        self.steps = steps
        self.tick = tick
        self.duration = end * tick
        self.ideal = ideal
        self.is_twirled = is_twirled
        reach = Reach(traced, bases)
        self.is_measured = reach.is_measured
        self.wires: dict[int, Wire] = {}
        self.risks: dict[int, np.ndarray] = {}
        self.signatures: dict[int, np.ndarray] = {}
        self.fingerprints: dict[int, np.ndarray] = {}
        for qubit in ideal.active_qubits:
            wire = Wire.of(ideal.steps[qubit], ideal.states[qubit], end, tick)
            if is_twirled:
                first = next(step for step in ideal.steps[qubit] if step.kind not in WAITS)
                wire = replace(wire, twirled_from=first.acts_at * tick)
            self.wires[qubit] = wire
            self._weigh_errors(qubit, np.array(reach.signatures[qubit]))
        self.gates = self._gate_uses()
        self.readings = self._readings(reach, end)
        self.num_bits = len(self.readings) if self.is_measured else len(self.wires)

    def _readings(self, reach: Reach, end: int) -> list[Reading]:
        """List the circuit's measurements, then the Estimator's, which count as half excited."""
        found = [
            Reading(step.name, qubit, step.start, self.excitation_at(qubit, step.start), signature)
            for step, signature in reach.readings.items()
            for qubit in step.qubits
        ]
        final = (entry for entry in reach.final_readings.items() if entry[0] in self.wires)
        return found + [Reading(MEASURE, qubit, end, 0.5, signature) for qubit, signature in final]

    @property
    def reuses_read_qubits(self) -> bool:
        """Whether a qubit is used again after its measurement, as in an error-correcting code."""
        wires = self.wires.values()
        return any(interval.was_read for wire in wires for interval in wire.intervals[:-1])

    def excitation_at(self, qubit: int, tick: int) -> float:
        """Return a qubit's probability of being in |1⟩ at a time in ticks, on a perfect device."""
        wire = self.wires[qubit]
        return (1 - wire.held_polarizations[wire.slots_at(np.array(tick * self.tick))]) / 2

    def phase_risks(self, qubit: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the risk and the signature of a Z error, each of shape (phase intervals,)."""
        slots = self.wires[qubit].last_slots
        return self.risks[qubit][slots, Z], self.signatures[qubit][slots, Z]

    def decay_risks(self, qubit: int) -> np.ndarray:
        """Return how likely relaxation is to change the state as an X or a Y error, per unit γ↓·t.

        For P = X or Y the entry is (1 − ⟨P⟩² − ⟨Z⟩)/4. The two add up to n − |⟨σ₋⟩|², the rate at
        which amplitude damping lowers the fidelity of a state with the excitation n. Where the
        phase does not matter, they add up to n. Within a cross-resonance gate, ⟨Z⟩ counts as 0.

        Returns:
            An array of shape (slots, 2). A single entry can be negative.
        """
        risks = self.risks[qubit]
        wire = self.wires[qubit]
        polarizations = (wire.held_polarizations * (1 - wire.echoed_shares))[:, None]
        reaches = self.signatures[qubit][:, [X, Y]] != 0
        transverse = np.where(risks[:, [Z]] > 0, risks[:, [X, Y]], 1.0)
        return reaches * (transverse - polarizations).clip(-1, 2) / 4

    def overlaps(self, first: int, second: int) -> Overlaps:
        """Return the times in which ZZ entangles two qubits.

        ZZ also gives each qubit a phase from the other's mean excitation. An `rz` can undo that
        part, so `zz_phases` counts it separately.
        """
        pair = self.wires[first], self.wires[second]
        edges = np.union1d(pair[0].edges, pair[1].edges)
        slots_a, slots_b = (wire.slots_at(edges[:-1]) for wire in pair)
        seconds = np.diff(edges) * pair[0].signs[slots_a] * pair[1].signs[slots_b]
        # Both interval indices only grow with time, so their sum identifies an overlap.
        places = pair[0].interval_of[slots_a] + pair[1].interval_of[slots_b]
        _, starts, which = np.unique(places, return_index=True, return_inverse=True)
        a, b = slots_a[starts], slots_b[starts]
        held_a, held_b = pair[0].held_polarizations[a], pair[1].held_polarizations[b]
        spreads = (1 - held_a**2) * (1 - held_b**2)
        is_certain = self.fingerprints[first][a, Z] == self.fingerprints[second][b, Z]
        return Overlaps(
            (pair[0].interval_of[a], pair[1].interval_of[b]),
            np.bincount(which, seconds),
            spreads * ~is_certain,
            self.signatures[first][a, Z] ^ self.signatures[second][b, Z],
        )

    def _weigh_errors(self, qubit: int, signatures: np.ndarray) -> None:
        """Fill in one qubit's `fingerprints`, `signatures` and `risks`.

        ⟨X⟩ and ⟨Y⟩ come from the state vector where there is one. Elsewhere |⟨P⟩| is 1 if the
        fingerprint of P is 0, and 0 otherwise, as in a stabilizer state.

        Args:
            qubit: The qubit.
            signatures: The signatures of X and Z from `Reach`, of shape (slots, 2).
        """
        wire = self.wires[qubit]
        matters = np.array([interval.phase_matters for interval in wire.intervals])
        of_z = np.array([interval.fingerprint for interval in wire.intervals])[wire.interval_of]
        of_x, coherences = map(np.array, zip(*self.ideal.transverse[qubit], strict=True))
        fingerprints = _of_all_paulis(of_x, of_z)
        signatures = _of_all_paulis(signatures[:, 0], signatures[:, 1] * matters[wire.interval_of])
        is_exact = ~np.isnan(coherences)
        means = 1.0 * (fingerprints == 0)
        means[is_exact, X] = coherences[is_exact].real
        means[is_exact, Y] = coherences[is_exact].imag
        means[:, Z] = wire.polarizations
        self.fingerprints[qubit] = fingerprints
        self.signatures[qubit] = signatures
        self.risks[qubit] = (1 - means**2).clip(0) * (signatures != 0)

    def _gate_uses(self) -> dict[Operation, GateUses]:
        """Collect the uses of each gate. Errors within control flow are taken to follow its end."""
        uses = defaultdict(list)
        next_slots = [0] * len(self.ideal.steps)
        for step in self.steps:
            for qubit in step.qubits:
                next_slots[qubit] += 1
            for gate, runs in step.inner or ((step, 1.0),):
                if gate.kind not in _NO_GATES and gate.qubits and gate.is_played:
                    slots = tuple(map(next_slots.__getitem__, gate.qubits))
                    uses[gate.name, gate.qubits].append((gate, slots, runs))
        return {operation: self._weighed(operation[1], found) for operation, found in uses.items()}

    def _weighed(
        self, qubits: tuple[int, ...], uses: list[tuple[TimedInstruction, tuple[int, ...], float]]
    ) -> GateUses:
        """Return the risks and signatures of the errors after one gate on these qubits.

        Args:
            qubits: The gate's qubits.
            uses: For each use, the instruction, the slot that follows it on each qubit, and how
                often it is expected to run.
        """
        gates, slots, runs = zip(*uses, strict=True)
        places = list(zip(qubits, np.transpose(slots), strict=True))
        signatures = reduce(_of_products, [self.signatures[q][at] for q, at in places])
        if len(qubits) == 1:
            return GateUses(self.risks[qubits[0]][places[0][1]], signatures, np.array(runs))
        means = 1.0 * (reduce(_of_products, [self.fingerprints[q][at] for q, at in places]) == 0)
        densities = self.ideal.joint_densities
        if exact := [k for k, gate in enumerate(gates) if gate in densities]:
            states = [densities[gates[k]] for k in exact]
            means[exact] = np.einsum("pij,kji->kp", _paulis(len(qubits)), states).real
        return GateUses((1 - means**2).clip(0) * (signatures != 0), signatures, np.array(runs))


def _of_all_paulis(of_x: np.ndarray, of_z: np.ndarray) -> np.ndarray:
    """Extend the hashes of X and Z to I, X, Z and Y, as an array of shape (slots, 4)."""
    return np.column_stack([0 * of_x, of_x, of_z, of_x ^ of_z])


def _of_products(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    """Return the hashes of all tensor products: shapes (uses, m) and (uses, 4) give (uses, 4m)."""
    return (later[:, :, None] ^ earlier[:, None, :]).reshape(len(later), -1)


@cache
def _paulis(num_qubits: int) -> np.ndarray:
    """Return the Pauli matrices on n qubits in this module's order, of shape (4ⁿ, 2ⁿ, 2ⁿ)."""
    ordered = PAULIS[[0, 1, 3, 2]]
    return np.array([reduce(np.kron, factors) for factors in product(ordered, repeat=num_qubits)])
