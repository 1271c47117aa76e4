"""One instruction of a circuit, with its start and its duration in ticks of the target's clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qiskit.circuit import (
    ClassicalRegister,
    Clbit,
)
from qiskit.circuit.classical import expr
from qiskit.dagcircuit import DAGOpNode

from qiskit_nonmarkov.backend.instructions import (
    MEASURE,
    RESET,
    evaluate,
)

# The label of an rz that undoes a known phase, and so is no part of what the circuit computes.
PHASE_CORRECTION = "phase_correction"
# The label of a one-qubit gate that twirling merges into its own pulses, so that it costs nothing.
MERGED_GATE = "merged_gate"
# The kinds of instructions that leave the state of a perfect device as it is.
WAITS = frozenset({"delay", "barrier", PHASE_CORRECTION})
# When an instruction changes the state, as a fraction of its duration. A gate does so halfway.
_ACTS_AT = {MEASURE: 0.0, RESET: 1.0, "delay": 0.0}


@dataclass(slots=True, eq=False)
class TimedInstruction:
    """One instruction with its timing, also called a step. All times are in ticks.

    Attributes:
        node: The instruction in the circuit's DAG.
        name: Its name in the circuit.
        kind: The name by which it is treated. Variants of `measure` and `reset` have the plain
            name, an `id` that takes time is a "delay", and a labelled `rz` a `PHASE_CORRECTION`.
        qubits: The indices of its qubits.
        wires: Its qubits, and the classical bits that it writes. A `store` has all that it touches.
        reads: The bits and variables that its condition waits for. They are not among `wires`, so
            that two branches on one bit do not wait for each other.
        duration: How long it takes, with the longest of any branches.
        alignment: Its start must be a multiple of this.
        is_timed: Whether the duration is known. An unknown one counts as 0.
        is_readout: Whether it is a measurement, also one that resets.
        is_played: False for a gate that twirling merges into others, and so has no pulse or error.
        optional: The part of `duration` that depends on which branch is taken.
        start: When it is expected to start.
        uncertain_waits: By qubit, the part of the wait for this instruction that depends on
            branches or on feedforward. It is None in a circuit without those.
        untimed_before: The most instructions of unknown duration on any path that leads to it.
        blocks: The instructions of each block of control flow, timed from the block's start.
        inner: The plain instructions at any depth within the blocks, each with how often it is
            expected to run.
    """

    node: DAGOpNode
    name: str
    kind: str
    qubits: tuple[int, ...]
    wires: tuple[Any, ...]
    reads: tuple[Any, ...] = ()
    duration: int = 0
    alignment: int = 1
    is_timed: bool = True
    is_readout: bool = False
    is_played: bool = True
    optional: int = 0
    start: int = 0
    uncertain_waits: Mapping[int, int] | None = None
    untimed_before: int = 0
    blocks: Sequence[Sequence["TimedInstruction"]] = ()
    inner: Sequence[tuple["TimedInstruction", float]] = ()

    @property
    def acts_at(self) -> float:
        """The time at which the instruction is taken to change the state, all at once."""
        return self.start + self.duration * _ACTS_AT.get(self.kind, 0.5)

    @property
    def end(self) -> int:
        """The time at which the instruction is expected to end."""
        return self.start + self.duration

    @property
    def is_stretched(self) -> bool:
        """Whether it is a delay that the device will fit to its surroundings."""
        return self.name == "delay" and isinstance(self.node.params[0], expr.Expr)

    def taken_branch(self, bits: Mapping[Any, int | None]) -> Sequence["TimedInstruction"] | None:
        """Return the instructions that an `if` runs, or None if that is not certain.

        Args:
            bits: The ideal value of each classical bit, or None where it is random.
        """
        if self.kind != "if_else" or not self.reads or None in map(bits.get, self.reads):
            return None
        test = self.node.op.condition
        if isinstance(test, tuple):
            holds = evaluate(expr.lift(test[0]), bits) == test[1]
        elif all(isinstance(v.var, Clbit | ClassicalRegister) for v in expr.iter_vars(test)):
            holds = evaluate(test, bits)
        else:
            return None
        return [*self.blocks, ()][0 if holds else 1]

    @property
    def is_dynamic(self) -> bool:
        """Whether its start or its duration is known only once the circuit runs."""
        return bool(self.reads or self.optional)
