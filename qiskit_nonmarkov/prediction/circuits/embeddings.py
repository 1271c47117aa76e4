"""The places on a chip where a routed circuit fits, screened by a quick estimate of their error.

The estimate is a sum over the circuit's qubits and its edges, so that all embeddings can be scored
at once. It only has to get the best among the few that are then finished and scored in full.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import rustworkx
from qiskit.circuit import Gate
from qiskit.dagcircuit import DAGCircuit
from qiskit.transpiler import InstructionProperties, Target
from qiskit.transpiler.passes import VF2PostLayout

from qiskit_nonmarkov.listing import Edge
from qiskit_nonmarkov.physics.sequences import NO_PULSES
from qiskit_nonmarkov.prediction.circuits.channels import kept_despite_memory
from qiskit_nonmarkov.prediction.circuits.device import MeasuredDevice
from qiskit_nonmarkov.prediction.circuits.exposure import Exposure, X, Z
from qiskit_nonmarkov.prediction.timing import WAITS

# In seconds. Pulses will leave about this much of a longer idle to slow noise and to defects,
_UNECHOED_IDLE = 2e-6
# and this much to ZZ.
_UNECHOED_OVERLAP = 0.5e-6
# The search ends after so many embeddings times their qubits, or so many of its own steps. Up to
# about 15 qubits on a heavy-hex chip, that is all of them.
_MOST_PLACED_QUBITS = 200_000
_CALL_LIMIT = 100_000
# The cost of a part that does not exist. It is more than that of any circuit that does.
_IMPOSSIBLE = 1e9


class Embedding(NamedTuple):
    """The estimated number of errors in a shot, and the new place of each of a circuit's qubits."""

    cost: float
    places: dict[int, int]


class EmbeddingSearch:
    """One chip, for any number of circuits."""

    def __init__(self, device: MeasuredDevice, edges: Collection[Edge]) -> None:
        self._device = device
        self._size = size = device.target.num_qubits
        self._edges = sorted(edges)
        self._dead = np.array([_IMPOSSIBLE * (q in device.dead_qubits) for q in range(size)])
        self._graph = rustworkx.PyGraph()
        self._graph.add_nodes_from(range(size))
        self._graph.add_edges_from_no_data(self._edges)
        self._idle_costs = np.array([self._idle_cost(qubit) for qubit in range(size)]).T
        self._squared_zz = self._on_edges(lambda edge: device.known.f_zz.get(edge, 0.0) ** 2)
        self._gate_costs: dict[str, np.ndarray] = {}

    def best(self, dag: DAGCircuit, exposure: Exposure, count: int) -> list[Embedding]:
        """Up to so many of the best embeddings, among the circuit's own and all that were found."""
        costs = _Costs(self._qubit_costs(exposure), self._edge_costs(exposure))
        found = [{qubit: qubit for qubit in exposure.wires}, *self._by_parts(costs, count)]
        if places := self._by_qiskit(dag, exposure, costs):
            found.append(places)
        distinct = {tuple(sorted(places.items())): places for places in found}.values()
        embeddings = [Embedding(costs.of(places), places) for places in distinct]
        # The first is the circuit's own, which can run whatever it costs.
        embeddings[1:] = [other for other in embeddings[1:] if other.cost < _IMPOSSIBLE]
        return sorted(embeddings, key=lambda embedding: embedding.cost)[:count]

    def _by_parts(self, costs: "_Costs", count: int) -> list[dict[int, int]]:
        """The best places of the largest connected part, each with the best left for the others."""
        pattern = rustworkx.PyGraph()
        node_of = dict(zip(costs.qubits, pattern.add_nodes_from(list(costs.qubits)), strict=True))
        pattern.add_edges_from_no_data([(node_of[a], node_of[b]) for a, b in costs.edges])
        parts = sorted(map(sorted, rustworkx.connected_components(pattern)), key=len, reverse=True)
        found: list[dict[int, int]] = [{}]
        for number, nodes in enumerate(parts):
            part = pattern.subgraph(nodes)
            rows = self._matches(part)
            rows = rows[
                costs.of(dict(zip(part.nodes(), rows.T, strict=True))).argsort(kind="stable")
            ]
            found = [
                places | dict(zip(part.nodes(), row, strict=True))
                for places in found
                for row in _beside(rows, places.values())[: 1 if number else count].tolist()
            ]
        return found

    def _matches(self, part: rustworkx.PyGraph) -> np.ndarray:
        """A row for each embedding of a connected graph, with the place of each of its nodes."""
        matches = rustworkx.vf2_mapping(
            self._graph, part, subgraph=True, induced=False, id_order=False, call_limit=_CALL_LIMIT
        )
        rows = [
            sorted(match, key=dict(match.items()).__getitem__)
            for match in islice(matches, _MOST_PLACED_QUBITS // len(part))
        ]
        return np.array(rows, dtype=int).reshape(-1, len(part))

    def _by_qiskit(
        self, dag: DAGCircuit, exposure: Exposure, costs: "_Costs"
    ) -> dict[int, int] | None:
        """Qiskit's search prunes by the errors, and so reaches where there are too many to list.

        It charges each use of a qubit or an edge alike, so it is given their mean cost per use.
        """
        if not costs.edges:
            return None
        uses = Counter(len(step.qubits) for step in exposure.steps if step.kind not in WAITS)
        on_qubits = reduce(np.add, costs.qubits.values())
        on_edges = reduce(np.add, costs.edges.values())
        totals: dict[int, dict[Any, float]] = {
            1: {(qubit,): on_qubits[qubit] for qubit in range(self._size)},
            2: {edge: on_edges[edge] for edge in self._edges},
        }
        target = Target(num_qubits=self._size)
        for width, by_place in totals.items():
            errors = {
                place: InstructionProperties(error=-np.expm1(-total / max(uses[width], 1)))
                for place, total in by_place.items()
            }
            target.add_instruction(Gate(f"gate_on_{width}", width, []), errors)
        search = VF2PostLayout(target, seed=-1, call_limit=_CALL_LIMIT, strict_direction=False)
        search.run(dag)
        if layout := search.property_set["post_layout"]:
            return {qubit: layout[dag.qubits[qubit]] for qubit in costs.qubits}
        return None

    def _qubit_costs(self, exposure: Exposure) -> dict[int, np.ndarray]:
        """For each of the circuit's qubits, its cost at every place."""
        costs = {}
        for qubit, wire in exposure.wires.items():
            unechoed = (np.abs(wire.unechoed(wire.durations)) / _UNECHOED_IDLE).clip(max=1)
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
        for step, excitation, _ in exposure.readings:
            costs[step.qubits[0]] += self._reading_cost(step.name) @ [1 - excitation, excitation]
        return costs

    def _edge_costs(self, exposure: Exposure) -> dict[Edge, np.ndarray]:
        """For each pair that a gate joins, its cost on every pair of places."""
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
        """What multiplies each of the exposures in `_qubit_costs`."""
        channel = self._device.known.qubits[qubit].channel
        population, coherence = kept_despite_memory(channel, NO_PULSES, np.array([_UNECHOED_IDLE]))
        decay = channel.environment.decay_over(_UNECHOED_IDLE)
        decay -= np.log(population[0]) / _UNECHOED_IDLE
        preparation = self._device.operations.preparation_error(qubit)
        return [decay, channel.environment.dephasing / 2, (1 - coherence[0]) / 2, preparation]

    def _gate_cost(self, name: str, width: int) -> np.ndarray:
        """A gate's depolarizing at each place, in the better direction where it has two."""

        def cost(qubits: tuple[int, ...]) -> float:
            listed = [q for q in (qubits, qubits[::-1]) if target.instruction_supported(name, q)]
            return min((operations.depolarizing(name, q) for q in listed), default=_IMPOSSIBLE)

        target = self._device.target
        operations = self._device.operations
        if name not in self._gate_costs:
            singles = ((qubit,) for qubit in range(self._size))
            found = self._on_edges(cost) if width == 2 else np.array(list(map(cost, singles)))
            self._gate_costs[name] = found
        return self._gate_costs[name]

    def _reading_cost(self, name: str) -> np.ndarray:
        if name not in self._gate_costs:
            misreading = self._device.operations.misreading
            self._gate_costs[name] = np.array([misreading(name, q) for q in range(self._size)])
        return self._gate_costs[name]

    def _on_edges(self, value: Callable[[Edge], float]) -> np.ndarray:
        """A symmetric matrix with a value for each edge of the chip."""
        matrix = np.zeros((self._size, self._size))
        for edge in self._edges:
            matrix[edge] = matrix[edge[::-1]] = value(edge)
        return matrix


class _Costs(NamedTuple):
    """The cost of each of a circuit's qubits and edges, at every place."""

    qubits: dict[int, np.ndarray]
    edges: dict[Edge, np.ndarray]

    def of(self, places: Mapping[int, Any]) -> Any:
        """The cost of these qubits and of the edges among them. The places may be arrays."""
        total = sum(self.qubits[qubit][place] for qubit, place in places.items())
        among = (edge for edge in self.edges if edge[0] in places)
        return total + sum(self.edges[a, b][places[a], places[b]] for a, b in among)


def _beside(rows: np.ndarray, taken: Iterable[int]) -> np.ndarray:
    """The embeddings that use none of these places."""
    return rows[~np.isin(rows, list(taken)).any(axis=1)]
