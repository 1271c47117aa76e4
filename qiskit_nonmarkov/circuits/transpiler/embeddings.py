"""The places on a chip where a routed circuit fits, screened by a quick estimate of their error.

The estimate is a sum over the circuit's qubits and its edges, so that all embeddings can be scored
at once. It only has to get the best among the few that are then finished and scored in full.
"""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.backend.listing import Edge
from qiskit_nonmarkov.circuits.analysis.exposure import Exposure, X, Z
from qiskit_nonmarkov.circuits.estimate.channels import kept_despite_memory
from qiskit_nonmarkov.circuits.estimate.noisy_target import MeasuredDevice
from qiskit_nonmarkov.circuits.transpiler.beam_search import IMPOSSIBLE, BeamSearch, Costs
from qiskit_nonmarkov.physics.sequences import NO_PULSES

# In seconds. The screening comes before any decoupling is chosen. It assumes that pulses will leave
# about this much of a longer idle to slow noise and to defects (TLS).
_UNECHOED_IDLE = 2e-6
# In seconds. Likewise, pulses will leave about this much of an overlap of two qubits to ZZ.
_UNECHOED_OVERLAP = 0.5e-6


class Embedding(NamedTuple):
    """One way to put a routed circuit on the chip.

    Attributes:
        cost: A quick estimate of the number of errors in a shot.
        places: The chip's qubit for each of the circuit's active qubits.
    """

    cost: float
    places: dict[int, int]


class EmbeddingSearch:
    """The search for good embeddings on one device, which avoids its dead qubits and edges."""

    def __init__(self, device: MeasuredDevice, edges: Collection[Edge]) -> None:
        self._device = device
        self._size = size = device.target.num_qubits
        self._edges = sorted(edges)
        self._dead = np.array([IMPOSSIBLE * (q in device.dead_qubits) for q in range(size)])
        self._beam = BeamSearch(size, set(edges) - device.dead_edges)
        self._idle_costs = np.array([self._idle_cost(qubit) for qubit in range(size)]).T
        self._squared_zz = self._on_edges(lambda edge: device.known.f_zz.get(edge, 0.0) ** 2)
        self._gate_costs: dict[str, np.ndarray] = {}

    def best(self, exposure: Exposure, count: int) -> list[Embedding]:
        """Return up to `count` embeddings, the cheapest first. The present layout competes too."""
        costs = Costs(self._qubit_costs(exposure), self._edge_costs(exposure))
        found = [{qubit: qubit for qubit in exposure.wires}, *self._beam.cheapest(costs, count)]
        distinct = {tuple(sorted(places.items())): places for places in found}.values()
        embeddings = [Embedding(costs.of(places), places) for places in distinct]
        return sorted(embeddings, key=lambda embedding: embedding.cost)[:count]

    def _qubit_costs(self, exposure: Exposure) -> dict[int, np.ndarray]:
        """Return each qubit's expected number of errors at every place, of shape (places,).

        It counts idle noise, preparation, one-qubit gates and measurements.
        """
        costs = {}
        for qubit, wire in exposure.wires.items():
            unechoed = (np.abs(wire.unechoed(wire.durations)) / _UNECHOED_IDLE).clip(max=1)
            # How sensitive the qubit is to each of the four noise strengths of `_idle_cost`.
            exposures = [
                wire.durations @ exposure.decay_risks(qubit).sum(axis=1),
                wire.durations @ exposure.risks[qubit][:, Z],
                unechoed**2 @ exposure.phase_risks(qubit)[0],
                exposure.risks[qubit][0, X],
            ]
            costs[qubit] = exposures @ self._idle_costs + self._dead
        for (name, qubits), uses in exposure.gates.items():
            if len(qubits) == 1:
                costs[qubits[0]] += uses.runs @ uses.risks.mean(axis=1) * self._gate_cost(name, 1)
        for name, qubit, _, excitation, _ in exposure.readings:
            costs[qubit] += self._reading_cost(name) @ [1 - excitation, excitation]
        return costs

    def _edge_costs(self, exposure: Exposure) -> dict[Edge, np.ndarray]:
        """Return the errors of each pair's gates and ZZ, of shape (places, places).

        The ZZ of qubits that share no gate is left to the full score.
        """
        costs: dict[Edge, np.ndarray] = {}
        for (name, qubits), uses in exposure.gates.items():
            if len(qubits) != 2:
                continue
            edge = min(qubits), max(qubits)
            if edge not in costs:
                overlaps = exposure.overlaps(*edge)
                angles = 2 * np.pi * np.abs(overlaps.seconds).clip(max=_UNECHOED_OVERLAP)
                risks = overlaps.spreads * (overlaps.signatures != 0)
                costs[edge] = risks @ (angles / 4) ** 2 * self._squared_zz
            costs[edge] += uses.runs @ uses.risks.mean(axis=1) * self._gate_cost(name, 2)
        return costs

    def _idle_cost(self, qubit: int) -> list[Any]:
        """Return the four noise strengths of one of the chip's qubits.

        Returns:
            The decay rate including any defect, and the rate of phase flips from white noise, both
            in 1/s. Then the probability of a phase flip from slow noise within `_UNECHOED_IDLE`,
            and the preparation error.
        """
        channel = self._device.known.qubits[qubit].channel
        population, coherence = kept_despite_memory(channel, NO_PULSES, np.array([_UNECHOED_IDLE]))
        decay = channel.environment.decay_over(_UNECHOED_IDLE)
        decay -= np.log(population[0]) / _UNECHOED_IDLE
        preparation = self._device.operations.preparation_error(qubit)
        return [decay, channel.environment.dephasing / 2, (1 - coherence[0]) / 2, preparation]

    def _gate_cost(self, name: str, width: int) -> np.ndarray:
        """Return a gate's depolarizing probability at every place, or `IMPOSSIBLE` without one.

        For `width` 2, the result is a matrix with the better direction of each edge.
        """

        def cost(qubits: tuple[int, ...]) -> float:
            listed = [q for q in (qubits, qubits[::-1]) if target.instruction_supported(name, q)]
            return min((operations.depolarizing(name, q) for q in listed), default=IMPOSSIBLE)

        target = self._device.target
        operations = self._device.operations
        if name not in self._gate_costs:
            singles = ((qubit,) for qubit in range(self._size))
            found = self._on_edges(cost) if width == 2 else np.array(list(map(cost, singles)))
            self._gate_costs[name] = found
        return self._gate_costs[name]

    def _reading_cost(self, name: str) -> np.ndarray:
        """Return P(1|0) and P(0|1) of a measurement at every place, of shape (places, 2)."""
        if name not in self._gate_costs:
            misreading = self._device.operations.misreading
            self._gate_costs[name] = np.array([misreading(name, q) for q in range(self._size)])
        return self._gate_costs[name]

    def _on_edges(self, value: Callable[[Edge], float]) -> np.ndarray:
        """Return a symmetric matrix with `value(edge)` on the chip's edges, and 0 elsewhere."""
        matrix = np.zeros((self._size, self._size))
        for edge in self._edges:
            matrix[edge] = matrix[edge[::-1]] = value(edge)
        return matrix
