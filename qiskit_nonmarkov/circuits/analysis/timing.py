"""Schedule a circuit: find when each instruction starts, in ticks of the target's clock.

Qiskit's scheduling passes refuse control flow, `stretch` and `box`, so this module does their job.

A dynamic circuit has no fixed times. It gets the times that are expected if every branch is taken,
and each wait is split in two. The *certain* part is there whether all branches are taken or none,
and whether feedforward takes time or not. Only this part may become a fixed delay, so that the
circuit ends no later than before. The rest is *uncertain*, and is left to a `stretch`.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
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

from qiskit_nonmarkov.backend.instructions import (
    MEASURE,
    RESET,
    SECONDS,
    classical_wires,
    kind_of,
)
from qiskit_nonmarkov.circuits.analysis.stretches import (
    resolve_stretches,
)
from qiskit_nonmarkov.circuits.analysis.timed_instruction import (
    MERGED_GATE,
    PHASE_CORRECTION,
    TimedInstruction,
)
from qiskit_nonmarkov.common.errors import InputError

# The default feedforward time in seconds, since no backend lists one. With stretches, it only
# guides the choice of pulses and the phase corrections.
TYPICAL_FEEDFORWARD = 600e-9
# In seconds. A longer time must have been given in another unit, and is refused.
_LONGEST_FEEDFORWARD = 1e-3
# The tick of a target that has no dt.
_PICOSECOND = 1e-12


class Timer:
    """A scheduler with the durations and the time grid of one target.

    Args:
        target: The source of the durations and alignments.
        feedforward_time: The time from the end of a measurement to a gate that depends on it, in
            seconds.
        has_stretches: Whether a `stretch` will fill the uncertain part of a wait. If not,
            feedforward is taken to last exactly `feedforward_time`.

    Attributes:
        tick: The unit of time in seconds: the target's dt, or 1 ps if it has none.
    """

    def __init__(
        self,
        target: Target,
        feedforward_time: float = TYPICAL_FEEDFORWARD,
        *,
        has_stretches: bool = True,
    ) -> None:
        _check_feedforward(feedforward_time)
        self.target = target
        self.has_stretches = has_stretches
        self.tick = target.dt or _PICOSECOND
        self._durations: dict[tuple[str, tuple[int, ...]], int | None] = {}
        read = target.acquire_alignment or 1
        self._grid = math.lcm(target.granularity or 1, target.pulse_alignment or 1, read)
        self._gate_alignment = target.pulse_alignment or 1
        self._alignments = {MEASURE: read, RESET: read, "delay": 1, "barrier": 1}
        self._feedforward = aligned(round(feedforward_time / self.tick), self._grid)

    def duration(self, name: str, qubits: tuple[int, ...]) -> int | None:
        """Return an instruction's listed duration in ticks, or None if it has none."""
        if (name, qubits) not in self._durations:
            entries = self.target.get(name, {})
            seconds = getattr(entries.get(qubits) or entries.get(None), "duration", None)
            self._durations[name, qubits] = None if seconds is None else round(seconds / self.tick)
        return self._durations[name, qubits]

    def schedule(self, dag: DAGCircuit) -> tuple[list[TimedInstruction], list[int]]:
        """Schedule a circuit as late as possible.

        Returns:
            The timed instructions in a topological order, and the tick at which each qubit's last
            wait ends. These ends differ only in a dynamic circuit.
        """
        steps = self._steps(dag, range(dag.num_qubits()))
        _count_untimed(steps)
        if not any(step.is_dynamic for step in steps):
            length = _place_early(steps)
            _place_late(steps, length)
            return steps, [length] * dag.num_qubits()
        feedforwards = {self._feedforward, 0} if self.has_stretches else {self._feedforward}
        cases = [
            _waits(steps, dag.num_qubits(), feedforward, are_taken=are_taken)
            for feedforward in feedforwards
            for are_taken in (False, True)
        ]
        certain = {place: min(waits[place] for waits in cases) for place in cases[0]}
        return steps, _place_after(certain, steps, dag.num_qubits(), self._feedforward)

    def as_written(self, dag: DAGCircuit) -> tuple[list[TimedInstruction], list[int]]:
        """Time a circuit with each instruction as early as its delays and barriers allow.

        Returns:
            The timed instructions, and the circuit's duration in ticks once for each qubit.
        """
        steps = self._steps(dag, range(dag.num_qubits()))
        length = _place_early(steps, self._feedforward)
        if dag.num_stretches:
            resolve_stretches(steps, length)
        return steps, [length] * dag.num_qubits()

    def _steps(self, dag: DAGCircuit, qubits: Iterable[int]) -> list[TimedInstruction]:
        """Return a circuit's instructions with durations but no starts, on the indices `qubits`."""
        place_of = dict(zip(dag.qubits, qubits, strict=True)).__getitem__
        return [
            self._step(node, tuple(map(place_of, node.qargs)))
            for node in dag.topological_op_nodes()
        ]

    def _step(self, node: DAGOpNode, qubits: tuple[int, ...]) -> TimedInstruction:
        name = node.name
        step = TimedInstruction(node, name, kind_of(name), qubits, qubits + node.cargs)
        step.alignment = self._alignments.get(step.kind, self._gate_alignment)
        step.is_readout = name.startswith(MEASURE)
        if name in CONTROL_FLOW_OP_NAMES:
            self._time_blocks(step, node.op)
        elif name == "store":
            touched = (*classical_wires(node.op.lvalue), *classical_wires(node.op.rvalue))
            step.wires = tuple(dict.fromkeys(touched))
        elif node.label == MERGED_GATE:
            step.is_played = False
        elif qubits and name != "barrier":
            duration = self._length(node.op) if name == "delay" else self.duration(name, qubits)
            step.duration = duration or 0
            step.is_timed = duration is not None
        if name == "id" and step.duration:
            # Users also write idles this way.
            step.kind = "delay"
        elif name == "rz" and node.label == PHASE_CORRECTION:
            step.kind = PHASE_CORRECTION
        return step

    def _length(self, operation: Any) -> int | None:
        """Return the ticks that a delay or a box states, rounded down to the grid, or else None."""
        length = operation.duration
        unit = operation.unit
        if isinstance(length, expr.Value) and isinstance(length.value, Duration):
            length, unit = length.value.value(), length.value.unit()
        if not isinstance(length, int | float):
            return None
        ticks = round(length if unit == "dt" else length * SECONDS[unit] / self.tick)
        return ticks - ticks % self._grid

    def _time_blocks(self, step: TimedInstruction, operation: ControlFlowOp) -> None:
        """Fill in the duration, the blocks and the classical wires of a control-flow step.

        Each of n branches is expected to run in 1/n of the shots. A lone `if` and the body of a
        `while` count as one of two.
        """
        blocks = [self._steps(circuit_to_dag(block), step.qubits) for block in operation.blocks]
        inner = [inside for block in blocks for inside in block]
        lengths = [_place_early(block, self._feedforward) for block in blocks]
        step.is_timed = all(inside.is_timed or inside.is_stretched for inside in inner)
        if all(inside.wires == inside.qubits for inside in inner):
            step.wires = step.qubits
        runs: float = 1
        if isinstance(operation, BoxOp):
            step.duration = self._length(operation) or lengths[0]
        elif isinstance(operation, ForLoopOp):
            runs = _rounds(operation.params[0])
            step.duration = lengths[0] * _rounds(operation.params[0])
        else:
            runs = 1 / max(len(blocks), 2)
            has_else = isinstance(operation, IfElseOp) and len(blocks) > 1
            step.duration = max(lengths)
            step.optional = step.duration - (min(lengths) if has_else else 0)
            step.reads = tuple(classical_wires(_tested(operation)))
        step.blocks = blocks
        step.inner = [
            (leaf, runs * often)
            for inside in inner
            for leaf, often in inside.inner or [(inside, 1)]
        ]
        if any(inside.is_dynamic for inside in inner):
            step.optional = step.duration
            step.wires = step.qubits + step.node.cargs


def check_width(dag: DAGCircuit, target: Target) -> None:
    """Raise an `InputError` if a circuit is wider than the target, or has IQM's `move` gates."""
    if "move" in dag.count_ops(recurse=False):
        raise InputError(
            "The circuit already has IQM's move gates, and a resonator cannot be scheduled. Use "
            "transpile(..., scheduling_method='nonmarkov') or noise_aware_pass_manager, which add "
            "them last."
        )
    if dag.num_qubits() > target.num_qubits:
        raise InputError(
            f"The circuit has {dag.num_qubits()} qubits and the target "
            f"{target.num_qubits}. Transpile it for the same backend first."
        )


def _check_feedforward(seconds: object) -> None:
    if not isinstance(seconds, Real) or not 0 <= float(seconds) < _LONGEST_FEEDFORWARD:
        raise InputError(f"feedforward_time must be a time in seconds, got {seconds!r}.")


def aligned(time: int, alignment: int) -> int:
    """Round a time in ticks up to a multiple of `alignment`."""
    return -(-time // alignment) * alignment


def _rounds(indices: Any) -> int:
    return len(indices) if isinstance(indices, Sequence) else 1


def _tested(operation: Any) -> expr.Expr:
    """Return the expression that an `if`, a `while` or a `switch` tests."""
    test = operation.target if isinstance(operation, SwitchCaseOp) else operation.condition
    return expr.lift(test[0] if isinstance(test, tuple) else test)


# An instruction, or None for the end of the circuit, and a qubit that waits for it.
_Place = tuple[TimedInstruction | None, int]


def _place_early(
    steps: list[TimedInstruction], feedforward: int = 0, *, are_taken: bool = True
) -> int:
    """Start each step as early as possible, and return when the last one ends."""
    free: dict[Any, int] = defaultdict(int)
    for step in steps:
        step.start = aligned(_ready(step, free, feedforward), step.alignment)
        for wire in step.wires:
            free[wire] = step.start + _duration(step, are_taken)
    return max(free.values(), default=0)


def _place_late(
    steps: list[TimedInstruction], length: int, feedforward: int = 0, *, are_taken: bool = True
) -> None:
    """Start each step as late as possible in a circuit of `length` ticks."""
    needed: dict[Any, int] = {}
    for step in filter(lambda step: step.wires, reversed(steps)):
        end = min([needed.get(wire, length) for wire in step.wires])
        step.start = (end - _duration(step, are_taken)) // step.alignment * step.alignment
        for wire in step.wires:
            needed[wire] = step.start
        for bit in step.reads:
            needed[bit] = min(needed.get(bit, length), step.start - feedforward)


def _ready(step: TimedInstruction, free: Mapping[Any, int], feedforward: int) -> int:
    """Return the tick at which a step's wires are free and the bits that it reads have arrived."""
    ready = 0
    for wire in step.wires:
        ready = free[wire] if free[wire] > ready else ready
    for bit in step.reads:
        ready = max(ready, free[bit] + feedforward)
    return ready


def _duration(step: TimedInstruction, are_taken: bool) -> int:
    return step.duration if are_taken else step.duration - step.optional


def _waits(
    steps: list[TimedInstruction], num_qubits: int, feedforward: int, *, are_taken: bool
) -> dict[_Place, int]:
    """Return how many ticks each qubit waits before each step, and before the circuit's end.

    The steps are scheduled as late as possible, in place, with all branches taken or none.
    """
    length = _place_early(steps, feedforward, are_taken=are_taken)
    _place_late(steps, length, feedforward, are_taken=are_taken)
    free = [0] * num_qubits
    waits: dict[_Place, int] = {}
    for step in steps:
        for qubit in step.qubits:
            waits[step, qubit] = step.start - free[qubit]
            free[qubit] = step.start + _duration(step, are_taken)
    return waits | {(None, qubit): length - end for qubit, end in enumerate(free)}


def _place_after(
    certain: Mapping[_Place, int], steps: list[TimedInstruction], num_qubits: int, feedforward: int
) -> list[int]:
    """Set each step's expected start and its `uncertain_waits`, given the `certain` waits.

    Returns:
        The tick at which each qubit's last wait ends.
    """
    free: dict[Any, int] = defaultdict(int)
    for step in steps:
        arrivals = {qubit: free[qubit] + certain[step, qubit] for qubit in step.qubits}
        ready = _ready(step, free, feedforward)
        step.start = aligned(max([ready, *arrivals.values()]), step.alignment)
        step.uncertain_waits = {qubit: step.start - time for qubit, time in arrivals.items()}
        for wire in step.wires:
            free[wire] = step.end
    return [free[qubit] + certain[None, qubit] for qubit in range(num_qubits)]


def _count_untimed(steps: list[TimedInstruction]) -> None:
    """Set each step's `untimed_before`, which tells the waits whose length cannot be known."""
    if all(step.is_timed for step in steps):
        return
    untimed: dict[Any, int] = defaultdict(int)
    for step in filter(lambda step: step.qubits, steps):
        step.untimed_before = max(untimed[wire] for wire in step.wires + step.reads)
        for wire in step.wires:
            untimed[wire] = step.untimed_before + (not step.is_timed and not step.is_stretched)
