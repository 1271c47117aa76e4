"""What a backend publishes about itself: its calibration, its time grid and its coupling graph.

Throughout the package, a "listed" value is one that the backend publishes, as opposed to one that
we measured. Listed values set the scale of an experiment's plan, configure the simulator of a
snapshot, and stand in for what was not measured when a circuit's noise is predicted.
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

# IBM's usual repetition delay in seconds, for backends that state none.
_USUAL_REP_DELAY = 250e-6
# Heron fails a job with a shorter repetition delay (error 6050), whatever range it lists.
_LEAST_HERON_REP_DELAY = 20e-6
# A broken gate or readout is listed with an error of 1, or with the error of a random outcome.
_DEAD_ERROR = 0.4


@dataclass(frozen=True)
class Listing:
    """A backend's published calibration, in one form for all vendors.

    Times are in seconds, and an edge is a pair of qubits with the lower number first. A qubit for
    which a value is not listed is absent from that dictionary, unless stated otherwise.

    Attributes:
        num_qubits: The number of qubits, working or not.
        t1: The T1 of each qubit.
        t2: The T2 of each qubit, cut to 2·T1.
        f_zz: The ZZ coupling of every edge in Hz, with the sign of `ZZRamsey`'s result; 0 if it is
            not listed. Edges whose gate is disabled are included.
        readout_error: P(1|0) and P(0|1) of every qubit. If they are not listed, both are the error
            of its measurement, or else 0.
        pulse_error: The error of each qubit's X gate, or else of its √X gate.
        pulse_time: The duration of each qubit's √X gate.
        gate_time: The duration of each gate that takes time, by its name and its qubits.
        readout_time: The duration of the slowest qubit's measurement.
        reset_time: The duration of the slowest qubit's reset.
        rep_delay: The default repetition delay between two shots.
        rep_delay_range: The shortest and the longest repetition delay, if they are listed.
        max_shots: The most shots per circuit.
        unusable: The qubits that are marked faulty or cannot be measured. No circuit may use them.
        dead: The qubits whose √X, X or readout error is listed as 40% or more. They are tried all
            the same.
        disabled: The edges without a working two-qubit gate. Their qubits are still coupled, so
            their ZZ is measured.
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
        """Return a backend's listing, or an empty one for None.

        A simulator that was built from the snapshot of a device lists what the snapshot lists.
        """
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
        """The qubits that a circuit may use, in ascending order."""
        return sorted(set(range(self.num_qubits)) - self.unusable)

    def coupling(self, first: int, second: int) -> float:
        """Return the listed |f_zz| between two qubits in Hz, or 0 if none is listed."""
        return abs(self.f_zz.get((min(first, second), max(first, second)), 0.0))

    def neighbours(self, qubit: int) -> list[int]:
        """Return all neighbours of a qubit, working or not."""
        return sorted(q for edge in self.f_zz if qubit in edge for q in edge if q != qubit)

    def broken_parts(self, qubits: Iterable[int], mains: Iterable[int]) -> list[str]:
        """Return the notes of a run on faulty qubits, dead qubits and disabled edges.

        Args:
            qubits: All qubits that the run uses.
            mains: The main qubits. Faulty qubits and disabled edges are named only next to one.

        Returns:
            One sentence for each of the three kinds that occurs.
        """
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
    """Return whether a target belongs to one of IQM's backends."""
    return hasattr(target, "iqm_dqa")


def how_to_list_more(target: Any) -> str:
    """Return a hint on getting IQM's calibration, to append to a message; "" for other vendors."""
    return " Get the backend with use_metrics=True, which makes IQM list them." * is_iqm(target)


def _optional(backend: BackendV2, method: str) -> Any:
    """Return the result of a method that only some backends have, or None without it."""
    return getattr(backend, method)() if callable(getattr(backend, method, None)) else None


def _rep_delay_range(configuration: Any) -> tuple[float, float] | None:
    """Return the allowed range of repetition delays in seconds, with Heron's true lower limit."""
    if not (listed := getattr(configuration, "rep_delay_range", None)):
        return None
    is_heron = (getattr(configuration, "processor_type", None) or {}).get("family") == "Heron"
    return max(listed[0], _LEAST_HERON_REP_DELAY * is_heron), listed[1]


def edges_of(pairs: Iterable[Any]) -> set[Edge]:
    """Return directed pairs of qubits as undirected edges, each with the lower number first."""
    return {(min(pair), max(pair)) for pair in pairs}


def _listed(target: Any, name: str, attribute: str) -> dict[int, float]:
    """Return the "error" or the "duration" of a one-qubit instruction, by qubit."""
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
    """Return a qubit's P(1|0) and P(0|1), with `mean` in place of one that is not listed."""
    entries = properties.qubit_property(qubit) if properties else {}
    return entries.get("prob_meas1_prep0", (mean,))[0], entries.get("prob_meas0_prep1", (mean,))[0]


@dataclass(frozen=True)
class Grid:
    """The delays that a backend can play, which are the multiples of `samples` × `dt`.

    Attributes:
        dt: The backend's sample time in seconds, or None if it can play any delay.
        samples: The step of the grid, in samples.
    """

    dt: float | None = None
    samples: int = 1

    @classmethod
    def of(cls, backend: BackendV2 | None) -> Self:
        """Return the grid on which the gate and the measurement after a delay stay aligned."""
        if backend is None or not backend.dt:
            return cls()
        target = backend.target
        limits = target.granularity, target.pulse_alignment, target.acquire_alignment
        return cls(backend.dt, math.lcm(*(limit or 1 for limit in limits)))

    def snap(self, delays: np.ndarray, parts: int = 1) -> np.ndarray:
        """Round delays, in seconds, so that each splits into `parts` equal delays on the grid."""
        if self.dt is None:
            return delays
        step = self.samples * parts
        return np.round(delays / self.dt / step) * step * self.dt

    def covering(self, seconds: float) -> float:
        """Round a duration up to the grid, after rounding it to whole samples. It is in seconds."""
        if self.dt is None:
            return seconds
        return math.ceil(round(seconds / self.dt) / self.samples) * self.samples * self.dt

    def delay(self, seconds: float) -> Delay:
        """Return the instruction for a delay that is on the grid, in dt if the backend has one."""
        return Delay(seconds, "s") if self.dt is None else Delay(round(seconds / self.dt), "dt")


def colour_classes(qubits: Sequence[int], edges: Iterable[Sequence[int]]) -> list[list[int]]:
    """Split qubits into a few groups, so that no edge joins two qubits of the same group.

    This is a colouring of the graph. A bipartite graph, such as a heavy-hex lattice, gets at most
    two groups. Any other is coloured greedily.

    Args:
        qubits: The qubits to split.
        edges: The pairs that must be kept apart. Pairs with a qubit outside `qubits` are ignored.

    Returns:
        The groups, of which the first contains the first qubit.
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
