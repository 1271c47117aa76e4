"""How much each error of a timed circuit would matter. It knows nothing of the device's noise.

The *risk* of a Pauli error P is 1 − ⟨P⟩² in the ideal state, or 0 if it reaches no measured bit.
For a circuit with one right outcome, that is the chance that P changes the outcome. Arrays over a
qubit's Paulis have the order I, X, Z, Y, and those of several qubits run fastest over the first.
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
    """The Pauli errors after each use of one gate, and how often that use is expected to run."""

    risks: np.ndarray
    signatures: np.ndarray
    runs: np.ndarray


class Reading(NamedTuple):
    """A measurement whose result counts, with its qubit's chance of being in |1⟩."""

    name: str
    qubit: int
    start: int
    excitation: float
    signature: int


class Overlaps(NamedTuple):
    """The times that two qubits spend in each pair of their phase intervals.

    Attributes:
        intervals: The places of the first qubit's intervals, and those of the second's.
        seconds: What the pulses of both leave of each time.
        spreads: The product of the variances of Z, or 0 where Z⊗Z is certain.
        signatures: Those of Z⊗Z.
    """

    intervals: tuple[np.ndarray, np.ndarray]
    seconds: np.ndarray
    spreads: np.ndarray
    signatures: np.ndarray


class Exposure:
    """The dictionaries are by qubit, for those that do more than wait.

    Attributes:
        is_twirled: Whether random Paulis surround each layer. The circuit must be `as_twirled`.
        num_bits: The number of bits that describe an outcome.
        duration: In seconds, and `tick` those of one tick of the steps.
        risks: Of shape (slots, 4), as are `signatures` and `fingerprints`.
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
        found = [
            Reading(step.name, qubit, step.start, self.excitation_at(qubit, step.start), signature)
            for step, signature in reach.readings.items()
            for qubit in step.qubits
        ]
        final = (entry for entry in reach.final_readings.items() if entry[0] in self.wires)
        return found + [Reading(MEASURE, qubit, end, 0.5, signature) for qubit, signature in final]

    @property
    def reuses_read_qubits(self) -> bool:
        """Whether a qubit goes on after its measurement."""
        wires = self.wires.values()
        return any(interval.was_read for wire in wires for interval in wire.intervals[:-1])

    def excitation_at(self, qubit: int, tick: int) -> float:
        """A qubit's chance of being in |1⟩ at that time."""
        wire = self.wires[qubit]
        return (1 - wire.held_polarizations[wire.slots_at(np.array(tick * self.tick))]) / 2

    def phase_risks(self, qubit: int) -> tuple[np.ndarray, np.ndarray]:
        """The risk and the signature of Z in each of a qubit's phase intervals."""
        slots = self.wires[qubit].last_slots
        return self.risks[qubit][slots, Z], self.signatures[qubit][slots, Z]

    def decay_risks(self, qubit: int) -> np.ndarray:
        """By slot, what a decay adds to the chances of X and of Y, per unit of γ↓·t.

        They add up to n − |⟨σ₋⟩|². Where the phase does not matter, they add up to n.
        """
        risks = self.risks[qubit]
        wire = self.wires[qubit]
        polarizations = (wire.held_polarizations * (1 - wire.echoed_shares))[:, None]
        reaches = self.signatures[qubit][:, [X, Y]] != 0
        transverse = np.where(risks[:, [Z]] > 0, risks[:, [X, Y]], 1.0)
        return reaches * (transverse - polarizations).clip(-1, 2) / 4

    def overlaps(self, first: int, second: int) -> Overlaps:
        """What the ZZ of two qubits acts on, once its mean phases are set aside."""
        pair = self.wires[first], self.wires[second]
        edges = np.union1d(pair[0].edges, pair[1].edges)
        slots_a, slots_b = (wire.slots_at(edges[:-1]) for wire in pair)
        seconds = np.diff(edges) * pair[0].signs[slots_a] * pair[1].signs[slots_b]
        # Both places only grow, so their sum tells the pairs of intervals apart.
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
        """The errors of a gate within a block are taken to follow the block."""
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
    return np.column_stack([0 * of_x, of_x, of_z, of_x ^ of_z])


def _of_products(earlier: np.ndarray, later: np.ndarray) -> np.ndarray:
    return (later[:, :, None] ^ earlier[:, None, :]).reshape(len(later), -1)


@cache
def _paulis(num_qubits: int) -> np.ndarray:
    ordered = PAULIS[[0, 1, 3, 2]]
    return np.array([reduce(np.kron, factors) for factors in product(ordered, repeat=num_qubits)])
