"""Write the padded circuit, with its π pulses in the target's gates and on its time grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import count, pairwise
from typing import Any, Self

from qiskit.circuit import Barrier, Delay, Gate
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RGate, RXGate, RZGate, SXGate, UGate, XGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import Target

from qiskit_nonmarkov.circuits.analysis.timed_instruction import PHASE_CORRECTION, TimedInstruction
from qiskit_nonmarkov.circuits.analysis.timing import Timer, aligned
from qiskit_nonmarkov.circuits.decoupling.idles import Idle
from qiskit_nonmarkov.physics.sequences import PulseSequence

# The ways to play an X, in the order of preference. Each has the gate, how often it is repeated,
# and the global phase of the result relative to X.
_WAYS = {
    "x": (XGate(), 1, 0.0),
    "r": (RGate(math.pi, 0.0), 1, -math.pi / 2),
    "rx": (RXGate(math.pi), 1, -math.pi / 2),
    "u": (UGate(math.pi, 0.0, math.pi), 1, 0.0),
    "sx": (SXGate(), 2, 0.0),
}


@dataclass(frozen=True)
class PiPulse:
    """How one qubit plays a π pulse.

    Attributes:
        name: The name of the target's gate. An `sx` is played twice.
        duration: The duration of the whole pulse, in ticks.
        error: The listed error of the whole pulse, or 0.
        has_free_rz: Whether the qubit has an `rz` that takes no time.
    """

    name: str
    duration: int
    error: float
    has_free_rz: bool

    @classmethod
    def of(cls, target: Target, timer: Timer, qubit: int) -> Self | None:
        """Return a qubit's preferred π pulse, or None if the target has none with a duration."""
        for name, (gate, repeats, _) in _WAYS.items():
            duration = timer.duration(name, (qubit,))
            if duration is not None and target.instruction_supported(
                name, (qubit,), parameters=gate.params
            ):
                error = getattr(target[name].get((qubit,)), "error", None) or 0.0
                has_free_rz = timer.duration("rz", (qubit,)) == 0
                return cls(name, repeats * duration, repeats * error, has_free_rz)
        return None

    @property
    def has_any_axis(self) -> bool:
        """Whether it can turn about other axes than X."""
        return self.has_free_rz or self.name == "r"

    def axes(self, sequence: PulseSequence) -> tuple[float, ...]:
        """Return the axis of each pulse of a sequence, as its angle from X in radians.

        A sequence that is all about X is played about +X and −X where the qubit can do that, so
        that over-rotations cancel.
        """
        if any(sequence.axes) or not self.has_any_axis:
            return sequence.axes
        # A detuning gives odd and even pulses different error axes, so each kind must balance on
        # its own. The Thue–Morse signs + − − + − + + − do that.
        return tuple(math.pi * (k.bit_count() % 2) for k in range(len(sequence)))

    def gates(self, axis: float) -> list[tuple[Gate, int]]:
        """Return the gates of one pulse about `axis`, each with its duration in ticks."""
        repeats = _WAYS[self.name][1]
        share = self.duration // repeats
        return [(gate, share * (gate.name != "rz")) for gate in _gates(self.name, axis)]

    def phase(self, axes: tuple[float, ...]) -> float:
        """Return the global phase of pulses about these axes, whose product is the identity."""
        return sum(axes[::2]) - sum(axes[1::2]) + len(axes) * _WAYS[self.name][2]


@cache
def _gates(name: str, axis: float) -> list[Gate]:
    """Return the gates of a π pulse about the axis at the angle `axis` from X."""
    gate, repeats, _ = _WAYS[name]
    if name == "r":
        return [RGate(math.pi, axis)]
    # Merging the two rz into one of twice the angle would give the same matrix. But it would leave
    # the qubit's frame turned, and a defect (TLS) does not follow that turn.
    return [RZGate(-axis), *[gate] * repeats, RZGate(axis)] if axis else [gate] * repeats


class Writer:
    """Builds the padded circuit by appending to an empty copy of the original.

    The methods take times in ticks, each of which lasts `tick` seconds.

    Attributes:
        dag: The circuit so far.
        starts: The start of each instruction in dt, or in seconds on a target without dt.
    """

    def __init__(self, original: DAGCircuit, target: Target, tick: float) -> None:
        self.dag = original.copy_empty_like()
        self.starts: dict[DAGOpNode, float] = {}
        self._qubits = list(original.qubits)
        self._unit = "dt" if target.dt else "s"
        self._scale: float = 1 if target.dt else tick
        self._grid = math.lcm(target.granularity or 1, target.pulse_alignment or 1)
        self._shortest = target.min_length or 1
        self._stretch_names = _unused_names(original)

    def add_step(self, step: TimedInstruction) -> None:
        """Append one of the original circuit's instructions."""
        node = step.node
        added = self.dag.apply_operation_back(node.op, node.qargs, node.cargs, check=False)
        self.starts[added] = step.start * self._scale

    def add_correction(self, qubit: int, angle: float, start: int) -> None:
        """Append an `rz` that undoes a known phase.

        Its label lets `circuit_noise` tell it from the circuit's own gates. QPY keeps the label,
        and OpenQASM does not.
        """
        self._add(RZGate(angle, label=PHASE_CORRECTION), qubit, start)

    def add_barrier(self, qubits: Sequence[int]) -> None:
        """Append a barrier, unless there are no qubits. They must already be in step."""
        if qubits:
            wires = [self._qubits[qubit] for qubit in qubits]
            self.dag.apply_operation_back(Barrier(len(wires)), wires, (), check=False)

    def add_idle(self, idle: Idle, pi_pulse: PiPulse | None) -> None:
        """Append an idle's delays and pulses, and cancel the pulses' global phase.

        If a part of the idle's length is uncertain, each gap also gets its fraction of one new
        `stretch`, so that the pulses keep their relative positions.
        """
        now = idle.start
        stretch = None
        if idle.stretch:
            stretch = expr.Stretch.new(next(self._stretch_names))
            self.dag.add_declared_stretch(stretch)
        pulses = self._pulse_starts(idle, pi_pulse.duration) if pi_pulse and idle.pulses else []
        shares = [b - a for a, b in pairwise([0.0, *idle.pulses.times[: len(pulses)], 1.0])]
        if pi_pulse and pulses:
            axes = pi_pulse.axes(idle.pulses)
            self.dag.global_phase -= pi_pulse.phase(axes)
            for start, share, axis in zip(pulses, shares, axes, strict=False):
                self._wait(idle.qubit, now, start, stretch, share)
                now = start
                for gate, duration in pi_pulse.gates(axis):
                    self._add(gate, idle.qubit, now)
                    now += duration
        self._wait(idle.qubit, now, idle.start + idle.length, stretch, shares[-1])

    def _pulse_starts(self, idle: Idle, width: int) -> list[int]:
        """Return the start of each pulse of `width` ticks, on the target's grid.

        A pulse is moved to close any gap that is shorter than the target can play. If the pulses do
        not fit, the list is empty, unless the idle has a stretch to make room for them.
        """
        end = idle.start + idle.length
        grid = self._grid
        free = max(idle.length - len(idle.pulses) * width, 0)
        latest = (end - width) // grid * grid
        starts = []
        now = idle.start
        for k, share in enumerate(idle.pulses.times):
            start = round((idle.start + share * free + k * width) / grid) * grid
            if start > latest - self._shortest:
                start = latest
            if start < now + self._shortest:
                start = aligned(now, grid)
            starts.append(start)
            now = start + width
        return starts if now <= end or idle.stretch else []

    def _wait(
        self, qubit: int, start: int, end: int, stretch: expr.Stretch | None, share: float
    ) -> None:
        """Append a delay from `start` to `end`, and one for the fraction `share` of a stretch."""
        if end > start:
            self._add(Delay((end - start) * self._scale, self._unit), qubit, start)
        if stretch is not None and share:
            self._add(Delay(stretch if share == 1 else expr.mul(stretch, share)), qubit, end)

    def _add(self, operation: Any, qubit: int, start: int) -> None:
        added = self.dag.apply_operation_back(operation, (self._qubits[qubit],), (), check=False)
        self.starts[added] = start * self._scale


def _unused_names(dag: DAGCircuit) -> Iterator[str]:
    """Yield names for new stretches that clash with no variable or register of the circuit."""
    taken = {variable.name for variable in (*dag.iter_vars(), *dag.iter_stretches())}
    taken |= {*dag.qregs, *dag.cregs}
    return (name for k in count() if (name := f"idle_{k}") not in taken)
