"""What a backend lists about itself: its qubits, its time grid and its coupling graph.

It guides the plan, and no result rests on it.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import rustworkx
from qiskit.circuit import Delay, Gate
from qiskit.providers import BackendV2

Edge = tuple[int, int]

# IBM's usual pause between shots, for backends that state none.
_USUAL_REP_DELAY = 250e-6
# Heron fails a job with a shorter one (error 6050), whatever range it lists.
_LEAST_HERON_REP_DELAY = 20e-6
# A part that is out of order is listed with an error of 1, or with what chance would give.
_DEAD_ERROR = 0.4


@dataclass(frozen=True)
class Listing:
    """Times are in seconds, and what is not listed is left out of its dictionary.

    Attributes:
        f_zz: Hz for every pair of neighbours, also where their gate is disabled; 0 if not listed.
        gate_time: By the name of each gate that takes time, and by its qubits.
        unusable: The qubits that no circuit may touch.
        dead: The qubits that may be used, but whose listed errors say that they do not work.
        disabled: The neighbours that have no working gate. They are still coupled.
    """

    num_qubits: int = 0
    t1: dict[int, float] = field(default_factory=dict)
    t2: dict[int, float] = field(default_factory=dict)
    f_zz: dict[Edge, float] = field(default_factory=dict)
    readout_error: dict[int, tuple[float, float]] = field(default_factory=dict)
    pulse_error: dict[int, float] = field(default_factory=dict)
    pulse_time: dict[int, float] = field(default_factory=dict)
    gate_time: dict[tuple[str, tuple[int, ...]], float] = field(default_factory=dict)
    readout_time: float = 0.0
    reset_time: float = 0.0
    rep_delay: float = _USUAL_REP_DELAY
    rep_delay_range: tuple[float, float] | None = None
    max_shots: float = math.inf
    unusable: frozenset[int] = frozenset()
    dead: frozenset[int] = frozenset()
    disabled: frozenset[Edge] = frozenset()

    @classmethod
    def of(cls, backend: BackendV2 | None) -> Self:
        """A backend's listing. A simulator of a snapshot lists what the snapshot does."""
        if backend is None:
            return cls()
        backend = getattr(backend, "snapshot", None) or backend
        target = backend.target
        qubits = range(backend.num_qubits)
        properties = _optional(backend, "properties")
        configuration = _optional(backend, "configuration")
        t1, t2 = (
            {
                qubit: time
                for qubit, known in enumerate(target.qubit_properties or [])
                if 0 < (time := getattr(known, name, None) or 0) < math.inf
            }
            for name in ("t1", "t2")
        )
        working = edges_of(
            pair
            for name in target.operation_names
            for pair, gate in (target[name] or {}).items()
            if pair and len(pair) == 2 and (getattr(gate, "error", None) or 0) < _DEAD_ERROR
        )
        edges = edges_of(backend.coupling_map.get_edges() if backend.coupling_map else ())
        edges |= edges_of(getattr(configuration, "coupling_map", None) or ())
        general = {entry.name: entry.value for entry in getattr(properties, "general", [])}
        misread = _listed(target, "measure", "error")
        pulse_error = _listed(target, "sx", "error")
        return cls(
            num_qubits=backend.num_qubits,
            t1=t1,
            # T1 and T2 are measured at different times, and a snapshot can break T2 ≤ 2·T1.
            t2={qubit: min(time, 2 * t1.get(qubit, time)) for qubit, time in t2.items()},
            # The names have no separator (zz_415 is the edge 4–15), so they are looked up by edge.
            # The values are in GHz, and are taken to have the opposite sign to ZZRamsey's.
            f_zz={(a, b): -1e9 * general.get(f"zz_{a}{b}", 0.0) for a, b in sorted(edges)},
            readout_error={q: _readout_error(properties, q, misread.get(q, 0.0)) for q in qubits},
            pulse_error=pulse_error | _listed(target, "x", "error"),
            pulse_time=_listed(target, "sx", "duration"),
            gate_time=_gate_times(target),
            readout_time=max(_listed(target, "measure", "duration").values(), default=0.0),
            reset_time=max(_listed(target, "reset", "duration").values(), default=0.0),
            rep_delay=getattr(configuration, "default_rep_delay", None) or _USUAL_REP_DELAY,
            rep_delay_range=_rep_delay_range(configuration),
            max_shots=getattr(configuration, "max_shots", None) or math.inf,
            unusable=frozenset(
                [q for q in qubits if not target.instruction_supported("measure", (q,))]
                + (properties.faulty_qubits() if properties else [])
            ),
            dead=frozenset(
                q for q in qubits if max(misread.get(q, 0), pulse_error.get(q, 0)) >= _DEAD_ERROR
            ),
            disabled=frozenset(edges - working),
        )

    @property
    def usable(self) -> list[int]:
        """The qubits that a circuit may touch."""
        return sorted(set(range(self.num_qubits)) - self.unusable)

    def coupling(self, first: int, second: int) -> float:
        """The listed |f_zz| of two qubits, or 0."""
        return abs(self.f_zz.get((min(first, second), max(first, second)), 0.0))

    def neighbours(self, qubit: int) -> list[int]:
        """All neighbours of a qubit, working or not."""
        return sorted(q for edge in self.f_zz if qubit in edge for q in edge if q != qubit)

    def broken_parts(self, qubits: Iterable[int], mains: Iterable[int]) -> list[str]:
        """A sentence for each kind of broken part among `qubits` and beside `mains`."""
        used = set(qubits)
        mains = set(mains)
        near = {q for edge in self.f_zz if mains.intersection(edge) for q in edge}
        edges = sorted(e for e in self.disabled if used.issuperset(e) and mains.intersection(e))
        sentences: dict[str, list[Any]] = {
            "These qubits are marked faulty and were left out": sorted(near & self.unusable),
            "These qubits are listed as dead, and were tried all the same": sorted(
                used & self.dead
            ),
            "These edges have no working gate, but their ZZ is measured": [
                f"{a}–{b}" for a, b in edges
            ],
        }
        return [
            f"{text}: {', '.join(map(str, parts))}." for text, parts in sentences.items() if parts
        ]


def is_iqm(target: Any) -> bool:
    """Whether it is the target of one of IQM's backends."""
    return hasattr(target, "iqm_dqa")


def how_to_list_more(target: Any) -> str:
    """A sentence, with a space before it, where a backend can be made to list its calibration."""
    return " Get the backend with use_metrics=True, which makes IQM list them." * is_iqm(target)


def _optional(backend: BackendV2, method: str) -> Any:
    return getattr(backend, method)() if callable(getattr(backend, method, None)) else None


def _rep_delay_range(configuration: Any) -> tuple[float, float] | None:
    if not (listed := getattr(configuration, "rep_delay_range", None)):
        return None
    is_heron = (getattr(configuration, "processor_type", None) or {}).get("family") == "Heron"
    return max(listed[0], _LEAST_HERON_REP_DELAY * is_heron), listed[1]


def edges_of(pairs: Iterable[Any]) -> set[Edge]:
    """The pairs without their direction."""
    return {(min(pair), max(pair)) for pair in pairs}


def _listed(target: Any, name: str, attribute: str) -> dict[int, float]:
    entries = target[name].items() if name in target else ()
    values = ((qubits, getattr(entry, attribute, None)) for qubits, entry in entries)
    return {qubits[0]: value for qubits, value in values if qubits and value is not None}


def _gate_times(target: Any) -> dict[tuple[str, tuple[int, ...]], float]:
    gates = (name for name in target if isinstance(target.operation_from_name(name), Gate))
    return {
        (name, qubits): entry.duration
        for name in gates
        for qubits, entry in target[name].items()
        if qubits and getattr(entry, "duration", None)
    }


def _readout_error(properties: Any, qubit: int, mean: float) -> tuple[float, float]:
    entries = properties.qubit_property(qubit) if properties else {}
    return entries.get("prob_meas1_prep0", (mean,))[0], entries.get("prob_meas0_prep1", (mean,))[0]


@dataclass(frozen=True)
class Grid:
    """The delays that a backend can play: multiples of `samples` × `dt`. Without a dt, any."""

    dt: float | None = None
    samples: int = 1

    @classmethod
    def of(cls, backend: BackendV2 | None) -> Self:
        """The grid on which the gate and the measurement after a delay stay aligned."""
        if backend is None or not backend.dt:
            return cls()
        target = backend.target
        limits = target.granularity, target.pulse_alignment, target.acquire_alignment
        return cls(backend.dt, math.lcm(*(limit or 1 for limit in limits)))

    def snap(self, delays: np.ndarray, parts: int = 1) -> np.ndarray:
        """The nearest delays that split into `parts` equal ones on the grid."""
        if self.dt is None:
            return delays
        step = self.samples * parts
        return np.round(delays / self.dt / step) * step * self.dt

    def covering(self, seconds: float) -> float:
        """The shortest delay that is at least that long."""
        if self.dt is None:
            return seconds
        return math.ceil(round(seconds / self.dt) / self.samples) * self.samples * self.dt

    def delay(self, seconds: float) -> Delay:
        """The instruction for a delay that is on the grid."""
        return Delay(seconds, "s") if self.dt is None else Delay(round(seconds / self.dt), "dt")


def colour_classes(qubits: Sequence[int], edges: Iterable[Sequence[int]]) -> list[list[int]]:
    """Few such sets that cover the qubits, two if possible. The first has the first qubit.

    Edges that lead to other qubits do not count.
    """
    graph = rustworkx.PyGraph(multigraph=False)
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in edges if a in node and b in node])
    colours = rustworkx.two_color(graph) or rustworkx.graph_greedy_color(
        graph, strategy=rustworkx.ColoringStrategy.Saturation
    )
    classes: dict[int, list[int]] = {}
    for qubit in qubits:
        classes.setdefault(colours[node[qubit]], []).append(qubit)
    return list(classes.values())
