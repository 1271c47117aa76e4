"""A pass manager that applies the advice to the user's own circuits."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import rustworkx
from qiskit import QuantumCircuit
from qiskit.circuit import Gate
from qiskit.circuit.library import XGate
from qiskit.dagcircuit import DAGCircuit
from qiskit.providers import BackendV2
from qiskit.transpiler import CouplingMap, PassManager
from qiskit.transpiler.passes import ALAPScheduleAnalysis, ContextAwareDynamicalDecoupling
from qiskit.transpiler.passes.scheduling.padding.context_aware_dynamical_decoupling import (
    DelayOp,
    MultiDelayOp,
)
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.analysis.results import artifacts_of, estimates_of
from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.experiments.colouring import colour_classes
from qiskit_nonmarkov.experiments.validation import check_on_backend, checked_qubits
from qiskit_nonmarkov.fits import verdict_doubts, warn_of_doubts
from qiskit_nonmarkov.listing import Listing
from qiskit_nonmarkov.physics.sequences import check_scheme
from qiskit_nonmarkov.prediction.resting import resting_delays


def decoupling_pass_manager(
    backend: BackendV2, scheme: str | ExperimentData, qubits: Sequence[int] | None = None
) -> PassManager:
    """Schedule transpiled circuits, and fill their idles with X pulses.

    It builds on Qiskit's `ContextAwareDynamicalDecoupling`, which cuts idles that do not line up
    into windows that neighbours share. Within a window, neighbours get orthogonal sequences, which
    cancels their ZZ. Half of the pulses turn the other way, which cancels over-rotation.

    Args:
        backend: The source of the gate durations and of the coupling map.
        scheme: An analysed run, whose fitted models then decide how many pulses each qubit gets in
            each window; one that is known to rest in 0 gets none. Or ``"staggered"``,
            ``"simultaneous"`` or ``"none"``, as in the result ``decoupling_scheme``, for two pulses
            in every window.
        qubits: The qubits to echo, by default all. With two pulses, the first gets them at 1/4 and
            3/4 of a window, and under ``"staggered"`` its neighbours at 1/2 and at the end.

    Returns:
        A pass manager for circuits that are transpiled for `backend`. It warns of the qubits whose
        fits are in doubt.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator
    >>> backend = IdleNoiseSimulator(2, f_zz={(0, 1): 50e3})
    >>> circuit = QuantumCircuit(2)
    >>> _ = circuit.sx([0, 1]), circuit.delay(40_000), circuit.sx([0, 1])
    >>> decoupling_pass_manager(backend, "staggered").run(circuit).count_ops()["x"]
    4
    """
    if scheme == "none":
        return PassManager()
    qubits = checked_qubits(range(backend.num_qubits) if qubits is None else qubits, 1, None)
    check_on_backend(qubits, backend)
    edges, advice = list(Listing.of(backend).f_zz), _Advice()
    if isinstance(scheme, ExperimentData):
        advice = _Advice(scheme)
        doubts = verdict_doubts(scheme) | advice.doubts
        warn_of_doubts("The pass", {qubit: doubts.get(qubit) for qubit in qubits})
    else:
        check_scheme(scheme)
    edges = [] if scheme == "simultaneous" else [edge for edge in edges if set(edge) <= set(qubits)]
    padding = _Padding(backend, qubits, edges, advice)
    # The second scheduling renews the start times, which the padding leaves wrong.
    return PassManager(
        [
            ALAPScheduleAnalysis(target=backend.target),
            padding,
            ALAPScheduleAnalysis(target=backend.target),
        ]
    )


class _Advice:
    """How many pulses a qubit should get. Without a fitted model of it, that is two."""

    def __init__(self, data: ExperimentData | None = None) -> None:
        self._tables: dict[int, Mapping[str, Any]] = {}
        self._couplings: dict[int, list[float]] = {}
        if data is None:
            return
        self._tables = {a.qubits[0]: a.content for a in artifacts_of(data, "decoupling_table")}
        if not self._tables:
            raise InputError(
                "This run has no fitted model that supports advice. Give a scheme's name."
            )
        for edge in (row for row in estimates_of(data) if row.name == "f_zz"):
            for qubit in edge.qubits:
                self._couplings.setdefault(qubit, []).append(np.nan_to_num(edge.value))

    @property
    def is_fitted(self) -> bool:
        return bool(self._tables)

    @property
    def doubts(self) -> dict[int, str]:
        return {
            qubit: table["doubt"] for qubit, table in self._tables.items() if table.get("doubt")
        }

    def pulses(self, qubit: int, seconds: float) -> int:
        if (table := self._tables.get(qubit)) is None:
            return 2
        kept = np.array([np.interp(seconds, table["times"], row) for row in table["coherence"]])
        # Without pulses, each neighbour is taken to leave its phase in half of the shots.
        phases = np.minimum(2 * np.pi * np.abs(self._couplings.get(qubit, [])) * seconds, np.pi / 2)
        kept[0] *= np.prod((1 + np.cos(phases)) / 2)
        return int(table["pulses"][kept.argmax()])


class _Neighbours(CouplingMap):
    """The pass only asks whether two qubits are adjacent, and fails on a map with islands."""

    def distance(self, first: int, second: int) -> int:
        return 0 if first == second else 1 if self.graph.has_edge(first, second) else 2


class _Padding(ContextAwareDynamicalDecoupling):
    """Qiskit's windows, with a fixed colour for each qubit and the advised number of pulses."""

    def __init__(
        self, backend: BackendV2, qubits: list[int], edges: list[tuple[int, int]], advice: _Advice
    ) -> None:
        super().__init__(backend.target, min_duration=0)
        self._advice, self._count, self._pulse_share = advice, 0, 0.0
        self._colours = {q: k for k, own in enumerate(colour_classes(qubits, edges)) for q in own}
        self._coupling_map = _Neighbours()
        for qubit in range(backend.num_qubits):
            self._coupling_map.add_physical_qubit(qubit)
        self._coupling_map.graph.add_edges_from_no_data([*edges, *(edge[::-1] for edge in edges)])

    def get_orthogonal_sequence(self, order: int) -> tuple[list[float], list[Gate]]:
        """A Walsh function's pulses. Those of two colours are orthogonal however they repeat."""
        pattern = {0: 0b11, 1: 0b1}.get(order, 2 * order + 1)
        slots = np.arange(2 ** pattern.bit_length())
        signs = np.tile(np.bitwise_count(slots & pattern) % 2, self._count // 2)
        ends = (np.flatnonzero(signs != np.roll(signs, -1)) + 1) / max(len(signs), 1)
        # It is the pulses' centres that must fall there, or each would leave a little ZZ.
        half = self._pulse_share / 2
        gaps = (np.diff([-half, *np.minimum(ends, 1 - half), 1 + half]) - 2 * half).clip(0)
        return (gaps / max(gaps.sum(), 1e-12)).round(12).tolist(), [XGate() for _ in ends]

    def _get_sorted_delays(self, dag: DAGCircuit) -> list[Any]:
        resting = set(resting_delays(dag)) if self._advice.is_fitted else set()
        return [event for event in super()._get_sorted_delays(dag) if event.op_node not in resting]

    def _split_adjacent_block(self, block: Any, qubit_map: Mapping[Any, int]) -> list[MultiDelayOp]:
        """Windows in which the same neighbouring delays last, in the order of time.

        Qiskit's own version fails where one delay follows another at once, as across an rz.
        """
        delays: dict[Any, DelayOp] = {}
        for event in block.events:
            node = event.op_node
            delays.setdefault(node, DelayOp(event.time, qubit_map[node.qargs[0]], node))
            delays[node].end = event.time
        windows: dict[frozenset[DelayOp], MultiDelayOp] = {}
        found = []
        for start, end in pairwise(sorted({event.time for event in block.events})):
            idle = {op.index: op for op in delays.values() if op.start <= start and end <= op.end}
            graph = self._coupling_map.graph.subgraph(list(idle))
            for nodes in rustworkx.weakly_connected_components(graph):
                qubits = sorted(graph[node] for node in nodes)
                ops = frozenset(idle[qubit] for qubit in qubits)
                if ops not in windows or windows[ops].end != start:
                    windows[ops] = MultiDelayOp(start, end, qubits, set(ops))
                    found.append(windows[ops])
                windows[ops].end = end
        return found

    def _get_wire_coloring(self, dag: Any, merged_delay: Any) -> dict[int, int]:
        return {op.index: self._colours.get(op.index, 0) for op in merged_delay.ops}

    def _get_dd_sequence(
        self, order: int, index: int, duration: int, *rest: Any
    ) -> tuple[QuantumCircuit, list[int]]:
        seconds = duration * (self._target.dt or 1.0)
        self._count = self._advice.pulses(index, seconds) if index in self._colours else 0
        if not self._count:
            (idle := QuantumCircuit(1)).delay(duration, 0)
            return idle, [0]
        self._pulse_share = self._target.durations().get("x", index) / duration
        plain, starts = super()._get_dd_sequence(order, index, duration, *rest)
        sequence, times, number = QuantumCircuit(1), list[int](), 0
        can_reverse = self._target.instruction_supported("rz", (index,))
        for instruction, start in zip(plain.data, starts, strict=True):
            # A detuning gives odd and even pulses different error axes, so each kind must balance
            # on its own. The Thue–Morse signs + − − + − + + − do that.
            if instruction.name == "x" and number.bit_count() % 2 and can_reverse:
                sequence.rz(np.pi, 0)
                sequence.x(0)
                sequence.rz(-np.pi, 0)
                sequence.global_phase += np.pi
            else:
                sequence.append(instruction.operation, [0])
            number += instruction.name == "x"
            times += [start] * (len(sequence.data) - len(times))
        return sequence, times
