"""When each instruction of a circuit starts, in ticks of the target's clock.

The times count only what is certain. What feedforward is expected to add is kept apart as a lag.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import (
    CONTROL_FLOW_OP_NAMES,
    BoxOp,
    ControlFlowOp,
    Duration,
    ForLoopOp,
    IfElseOp,
    SwitchCaseOp,
)
from qiskit.circuit.classical import expr
from qiskit.converters import circuit_to_dag
from qiskit.dagcircuit import DAGCircuit, DAGOpNode
from qiskit.transpiler import Target

from qiskit_nonmarkov.instructions import MEASURE, RESET, SECONDS, bits_of, kind_of

# In seconds. No backend lists it. It only guides the choice of pulses, whose gaps then stretch.
_TYPICAL_FEEDFORWARD = 600e-9
# The tick of a target that has no dt.
_PICOSECOND = 1e-12


@dataclass(slots=True, eq=False)
class TimedInstruction:
    """One instruction.

    Attributes:
        wires: Its qubits, and the classical bits that it reads or writes.
        duration: The least time that it takes.
        is_timed: Whether the target tells that time.
        feedforward: How long it is expected to wait for its bits.
        overrun: How much longer than `duration` it may take.
        lag: What all of these two before it are expected to add to its start.
        untimed_before: How many instructions without a duration lead up to it.
    """

    node: DAGOpNode
    kind: str
    qubits: tuple[int, ...]
    wires: tuple[Any, ...]
    duration: int = 0
    alignment: int = 1
    is_timed: bool = True
    feedforward: int = 0
    overrun: int = 0
    start: int = 0
    lag: int = 0
    untimed_before: int = 0

    @property
    def end(self) -> int:
        """The earliest time at which it is over."""
        return self.start + self.duration

    @property
    def is_readout(self) -> bool:
        """Whether it is a measurement, also one that resets."""
        return self.node.name.startswith(MEASURE)

    @property
    def is_stretched(self) -> bool:
        """Whether it is a delay that the device will fit to its surroundings."""
        return self.kind == "delay" and isinstance(self.node.params[0], expr.Expr)


class Timer:
    """The durations and the grid of a target.

    Attributes:
        tick: In seconds.
    """

    def __init__(self, target: Target) -> None:
        self._target = target
        self.tick = target.dt or _PICOSECOND
        self._durations: dict[tuple[str, tuple[int, ...]], int | None] = {}
        read = target.acquire_alignment or 1
        self._grid = math.lcm(target.granularity or 1, target.pulse_alignment or 1, read)
        self._alignments = {MEASURE: read, RESET: read, "delay": 1, "barrier": 1}

    def duration(self, name: str, qubits: tuple[int, ...]) -> int | None:
        """The ticks that one of the target's instructions takes, if that is listed."""
        if (name, qubits) not in self._durations:
            entries = self._target.get(name, {})
            seconds = getattr(entries.get(qubits) or entries.get(None), "duration", None)
            self._durations[name, qubits] = None if seconds is None else round(seconds / self.tick)
        return self._durations[name, qubits]

    def schedule(self, dag: DAGCircuit) -> tuple[list[TimedInstruction], int]:
        """The instructions, each as late as possible, and the length of the circuit."""
        steps = self._steps(dag, range(dag.num_qubits()))
        length = _place_early(steps)
        _add_up_lags(steps)
        _place_late(steps, length)
        return steps, length

    def _steps(self, dag: DAGCircuit, qubits: Iterable[int]) -> list[TimedInstruction]:
        index = dict(zip(dag.qubits, qubits, strict=True))
        return [self._step(node, index) for node in dag.topological_op_nodes()]

    def _step(self, node: DAGOpNode, index: Mapping[Any, int]) -> TimedInstruction:
        name = node.name
        qubits = tuple([index[qubit] for qubit in node.qargs])
        step = TimedInstruction(node, kind_of(name), qubits, qubits + node.cargs)
        step.alignment = self._alignments.get(step.kind, self._target.pulse_alignment or 1)
        if name in CONTROL_FLOW_OP_NAMES:
            self._time_blocks(step, node.op)
        elif qubits and name != "barrier":
            duration = self._length(node.op) if name == "delay" else self.duration(name, qubits)
            step.duration = duration or 0
            step.is_timed = duration is not None
        return step

    def _length(self, operation: Any) -> int | None:
        """The duration that a delay or a box states, if it is a number. It is cut to the grid."""
        length = operation.duration
        unit = operation.unit
        if isinstance(length, expr.Value) and isinstance(length.value, Duration):
            length, unit = length.value.value(), length.value.unit()
        if not isinstance(length, int | float):
            return None
        ticks = round(length if unit == "dt" else length * SECONDS[unit] / self.tick)
        return ticks - ticks % self._grid

    def _time_blocks(self, step: TimedInstruction, operation: ControlFlowOp) -> None:
        blocks = [self._steps(circuit_to_dag(block), step.qubits) for block in operation.blocks]
        inner = [inside for block in blocks for inside in block]
        lengths = list(map(_place_early, blocks))
        step.is_timed = all(inside.is_timed or inside.is_stretched for inside in inner)
        step.overrun = sum(inside.feedforward + inside.overrun for inside in inner)
        if isinstance(operation, BoxOp):
            step.duration = self._length(operation) or lengths[0]
        elif isinstance(operation, ForLoopOp):
            step.duration = lengths[0] * _rounds(operation.params[0])
        else:
            has_else = isinstance(operation, IfElseOp) and len(blocks) > 1
            step.duration = min(lengths) if has_else else 0
            step.overrun += max(lengths) - step.duration
            step.feedforward = round(_TYPICAL_FEEDFORWARD / self.tick)
            step.wires += tuple(bits_of(_tested(operation)))


def aligned(time: int, alignment: int) -> int:
    """The first time on the grid from this one on."""
    return -(-time // alignment) * alignment


def _rounds(indices: Any) -> int:
    return len(indices) if isinstance(indices, Sequence) else 1


def _tested(operation: Any) -> expr.Expr:
    test = operation.target if isinstance(operation, SwitchCaseOp) else operation.condition
    return expr.lift(test[0] if isinstance(test, tuple) else test)


def _place_early(steps: list[TimedInstruction]) -> int:
    """Start each step as early as possible, and return when the last one ends."""
    free: dict[Any, int] = defaultdict(int)
    for step in steps:
        step.start = aligned(max([free[wire] for wire in step.wires], default=0), step.alignment)
        for wire in step.wires:
            free[wire] = step.start + step.duration
    return max(free.values(), default=0)


def _place_late(steps: list[TimedInstruction], length: int) -> None:
    needed: dict[Any, int] = {}
    for step in reversed(steps):
        end = min([needed.get(wire, length) for wire in step.wires], default=length)
        step.start = (end - step.duration) // step.alignment * step.alignment
        for wire in step.wires:
            needed[wire] = step.start


def _add_up_lags(steps: list[TimedInstruction]) -> None:
    if all(step.is_timed and not step.feedforward + step.overrun for step in steps):
        return
    lags: dict[Any, int] = defaultdict(int)
    untimed: dict[Any, int] = defaultdict(int)
    for step in filter(lambda step: step.qubits, steps):
        step.lag = max(lags[qubit] for qubit in step.qubits)
        bits = step.wires[len(step.qubits) :]
        step.lag = max(step.lag, max((lags[bit] for bit in bits), default=0) + step.feedforward)
        step.untimed_before = max(untimed[wire] for wire in step.wires)
        # Branches that read the same bit do not wait for each other.
        for wire in step.qubits if step.kind == "if_else" else step.wires:
            lags[wire] = step.lag + step.overrun
            untimed[wire] = step.untimed_before + (not step.is_timed and not step.is_stretched)
