"""The padded circuit, from the instructions of the old one and its idles."""

import math
from collections.abc import Iterator
from itertools import count, pairwise
from typing import Any

from qiskit.circuit import Delay
from qiskit.circuit.classical import expr
from qiskit.circuit.library import RZGate
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import Target

from qiskit_nonmarkov.prediction.decoupling.idles import Idle
from qiskit_nonmarkov.prediction.decoupling.pulses import Pulser
from qiskit_nonmarkov.prediction.decoupling.timing import Step, aligned


class Writer:
    """A circuit that grows at its end.

    Attributes:
        starts: The time of each of its instructions, in dt, or in seconds on a target without one.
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

    def add_step(self, step: Step) -> None:
        """One of the circuit's own instructions."""
        node = step.node
        added = self.dag.apply_operation_back(node.op, node.qargs, node.cargs, check=False)
        self.starts[added] = step.start * self._scale

    def add_idle(self, idle: Idle, pulser: Pulser | None) -> None:
        """Its delays and pulses. A stretch takes up what is not known of its length."""
        now, stretch = idle.start, None
        if idle.phase:
            self._add(RZGate(-idle.phase), idle.qubit, now)
        if idle.stretch:
            stretch = expr.Stretch.new(next(self._stretch_names))
            self.dag.add_declared_stretch(stretch)
        pulses = self._pulse_starts(idle, pulser.duration) if pulser and idle.pulses else []
        shares = [b - a for a, b in pairwise([0.0, *idle.pulses.times[: len(pulses)], 1.0])]
        if pulser and pulses:
            axes = pulser.axes(idle.pulses)
            self.dag.global_phase -= pulser.phase(axes)
            for start, share, axis in zip(pulses, shares, axes, strict=False):
                self._wait(idle.qubit, now, start, stretch, share)
                now = start
                for gate, duration in pulser.gates(axis):
                    self._add(gate, idle.qubit, now)
                    now += duration
        self._wait(idle.qubit, now, idle.start + idle.length, stretch, shares[-1])

    def _pulse_starts(self, idle: Idle, width: int) -> list[int]:
        """Times on the grid that leave no gap too short to play, or none if there is no room."""
        end, grid = idle.start + idle.length, self._grid
        free = max(idle.length - len(idle.pulses) * width, 0)
        latest = (end - width) // grid * grid
        starts, now = [], idle.start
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
        if end > start:
            self._add(Delay((end - start) * self._scale, self._unit), qubit, start)
        if stretch is not None and share:
            self._add(Delay(stretch if share == 1 else expr.mul(stretch, share)), qubit, end)

    def _add(self, operation: Any, qubit: int, start: int) -> None:
        added = self.dag.apply_operation_back(operation, (self._qubits[qubit],), (), check=False)
        self.starts[added] = start * self._scale


def _unused_names(dag: DAGCircuit) -> Iterator[str]:
    taken = {own.name for own in (*dag.iter_vars(), *dag.iter_stretches())}
    taken |= {*dag.qregs, *dag.cregs}
    return (name for k in count() if (name := f"idle_{k}") not in taken)
