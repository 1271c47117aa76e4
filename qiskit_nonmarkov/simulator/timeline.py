"""A circuit as instantaneous events on a common clock, with the device's durations and errors."""

from bisect import bisect, bisect_left
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit import CircuitInstruction, Clbit, Gate, IfElseOp
from qiskit.circuit.classical import expr
from qiskit.quantum_info import Operator
from qiskit.transpiler import InstructionProperties, Target

from qiskit_nonmarkov.backend.instructions import (
    MEASURE,
    RESET,
    bits_of,
    coherence_limit,
    evaluate,
    in_seconds,
    kind_of,
)
from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.simulator.arguments import ReadoutDisturbance
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Condition, Event


@dataclass(frozen=True)
class Operations:
    """The attributes are the arguments of `IdleNoiseSimulator` with the same names."""

    target: Target
    gate_duration: float | None
    listed_operations: bool
    feedforward_time: float

    def gate_time(self, name: str, qubits: tuple[int, ...]) -> float:
        """In seconds."""
        if len(qubits) == 1 and self.gate_duration is not None:
            return self.gate_duration
        return self._listed(qubits, name, "sx", "cx").duration or 0.0

    def readout_time(self, name: str, qubit: int) -> float:
        """The duration of a measurement or a reset."""
        if not self.listed_operations:
            return 0.0
        return self._listed((qubit,), name, "measure").duration or 0.0

    def depolarizing(self, name: str, qubits: tuple[int, ...]) -> float:
        """What gives a gate its listed error, with the decay that is simulated anyway."""
        if not self.listed_operations:
            return 0.0
        listed = self._listed(qubits, name, "sx", "cz", "ecr", "cx")
        excess = (listed.error or 0.0) - coherence_limit(
            self.target, qubits, listed.duration or 0.0
        )
        return min(max(excess, 0.0) / (1 - 0.5 ** len(qubits)), 1.0)

    def further_misreading(self, name: str, qubit: int) -> float:
        """How much more often a measurement such as ``measure_2`` errs than the plain one."""
        if not self.listed_operations or name == "measure":
            return 0.0
        of_this, plain = (self._listed((qubit,), n).error or 0.0 for n in (name, "measure"))
        return max(of_this - plain, 0.0)

    def _listed(self, qubits: tuple[int, ...], *names: str) -> InstructionProperties:
        """An instruction that the target lacks counts as the one that it would be compiled to."""
        for name in names:
            if name in self.target and (listed := self.target[name].get(qubits)):
                return listed
        return InstructionProperties()


_NO_MATRIX = np.zeros((0, 0))
# Times are rounded to so many digits, so that sums of delays that should coincide do.
_DIGITS = 16


def schedule(
    circuit: QuantumCircuit, device: Device, operations: Operations, at_once: Collection[int] = ()
) -> list[Event]:
    """The events in order of time, each as early as possible.

    A gate acts in the middle of its duration, a measurement at its start and a reset at its end.
    A qubit waits during its delays, and at a barrier or a gate until its partners arrive. A stretch
    fills that wait. Simultaneous gates on one qubit are multiplied, as are rotations about Z with
    the gate beside them, so that a π pulse is always recognised. On the qubits `at_once`, so are
    any gates that follow each other without a wait.
    """
    timeline = _Timeline(circuit, device, operations, {}, at_once)
    if timeline.room:
        timeline = _Timeline(circuit, device, operations, timeline.room, at_once)
    events = list(with_readout_effects(timeline.events, device))
    for event in events:
        if event.kind == "gate" and any(device.drive[qubit] for qubit in event.qubits):
            event.matrix = _as_driven(event, device)
    # A qubit shifts its neighbours' readings whether or not it is read itself.
    read = {event.qubits[0] for event in events if event.kind == MEASURE}
    sources = {source for qubit in read for source in device.crosstalk[qubit]}
    end = max((event.time for event in events), default=0.0)
    for qubit in sorted(sources.intersection(timeline.latest) - read):
        events.append(Event(end, (qubit,), MEASURE, _NO_MATRIX))
    return sorted(events, key=lambda event: event.time)


class _Timeline:
    """One walk through a circuit, with the given lengths of its stretches.

    Attributes:
        latest: By qubit, its last event.
        room: By stretch, how much longer it could be without making any other qubit wait.
    """

    def __init__(
        self,
        circuit: QuantumCircuit,
        device: Device,
        operations: Operations,
        stretches: Mapping[expr.Stretch, float],
        at_once: Collection[int],
    ) -> None:
        self._at_once = at_once
        self._device, self._operations, self._stretches = device, operations, stretches
        self.events: list[Event] = []
        self.latest: dict[int, Event] = {}
        self.room: dict[expr.Stretch, float] = {}
        self._clock: dict[int, float] = defaultdict(float)
        self._finished: dict[int, float] = {}
        self._written: dict[Clbit, tuple[Event, float]] = {}
        # By qubit, how many times each stretch counts in its delays since it last met another.
        self._stretched: dict[int, dict[expr.Stretch, float]] = {}
        index = {bit: n for bits in (circuit.qubits, circuit.clbits) for n, bit in enumerate(bits)}
        self._walk(circuit, index, None)
        self._meet(tuple(self._clock))

    def _walk(
        self, circuit: QuantumCircuit, index: Mapping[Any, int], condition: Condition | None
    ) -> None:
        for step in circuit.data:
            if step.is_parameterized():
                raise InputError(f"The circuit has an unbound parameter in {step.name!r}.")
            qubits = tuple(index[qubit] for qubit in step.qubits)
            kind = kind_of(step.name)
            if kind == "barrier" or (len(qubits) > 1 and kind != "if_else"):
                self._meet(qubits)
            if kind == "barrier" or (not qubits and kind != "store"):
                continue
            if kind == "delay":
                self._wait(qubits[0], step.params[0], step.operation.unit)
            elif kind in (MEASURE, RESET) and condition is None:
                self._read(step, qubits[0], index)
            elif kind == "if_else" and condition is None:
                self._branch(step.operation, qubits)
            else:
                self._gate(step, qubits, condition)

    def _meet(self, qubits: tuple[int, ...], earliest: float = 0.0) -> None:
        time = max([earliest, *(self._clock[qubit] for qubit in qubits)])
        for qubit in qubits:
            weights = self._stretched.pop(qubit, {})
            for stretch in weights:
                room = (time - self._clock[qubit]) / sum(weights.values())
                self.room[stretch] = min(room, self.room.get(stretch, np.inf))
            self._clock[qubit] = time

    def _pass(self, qubits: tuple[int, ...], seconds: float) -> None:
        for qubit in qubits:
            self._clock[qubit] = round(self._clock[qubit] + seconds, _DIGITS)

    def _wait(self, qubit: int, length: Any, unit: str) -> None:
        dt = self._operations.target.dt
        if not isinstance(length, expr.Expr):
            self._pass((qubit,), in_seconds(length, unit, dt))
            return
        self._pass((qubit,), evaluate(length, self._stretches, dt))
        for stretch in set(expr.iter_identifiers(length)):
            weights = self._stretched.setdefault(qubit, defaultdict(float))
            weights[stretch] += evaluate(length, {stretch: 1.0}, dt) - evaluate(length, {}, dt)

    def _read(self, step: CircuitInstruction, qubit: int, index: Mapping[Any, int]) -> None:
        start = self._clock[qubit]
        self._pass((qubit,), self._operations.readout_time(step.name, qubit))
        if step.clbits:
            event = Event(start, (qubit,), MEASURE, _NO_MATRIX, index[step.clbits[0]])
            event.duration = self._clock[qubit] - start
            further = self._operations.further_misreading(step.name, qubit)
            event.misreading = tuple((self._device.readout_error[qubit] + further).clip(max=1))
            self._written[step.clbits[0]] = event, self._clock[qubit]
            self._add(event)
        if kind_of(step.name) == RESET:
            self._add(Event(self._clock[qubit], (qubit,), RESET, _NO_MATRIX))

    def _branch(self, operation: IfElseOp, qubits: tuple[int, ...]) -> None:
        """Both branches take as long as the longer one."""
        test = operation.condition
        if not isinstance(test, expr.Expr):
            bits, value = test
            test = expr.equal(bits, bool(value) if isinstance(bits, Clbit) else value)
        sources = {bit: self._written[bit][0] for bit in bits_of(test) if bit in self._written}
        ready = max((self._written[bit][1] for bit in sources), default=0.0)
        for source in sources.values():
            source.is_decisive = True
        self._meet(qubits, round(ready + self._operations.feedforward_time, _DIGITS))
        start = end = self._clock[qubits[0]]
        for block, condition in zip(operation.blocks, (test, expr.logic_not(test)), strict=False):
            self._clock.update(dict.fromkeys(qubits, start))
            self._walk(
                block, dict(zip(block.qubits, qubits, strict=True)), Condition(condition, sources)
            )
            end = max(end, *(self._clock[qubit] for qubit in qubits))
        self._meet(qubits, end)

    def _gate(
        self, step: CircuitInstruction, qubits: tuple[int, ...], condition: Condition | None
    ) -> None:
        start = self._clock[qubits[0]] if qubits else 0.0
        event = Event(start, qubits, "gate", _matrix(step), condition=condition)
        if len(qubits) > 1 or not event.keeps_z:
            duration = self._operations.gate_time(step.name, qubits)
            self._pass(qubits, duration)
            event.time = round(start + duration / 2, _DIGITS)
            event.depolarizing = self._operations.depolarizing(step.name, qubits)
            if len(qubits) == 1 and (excess := self._device.over_rotation[qubits[0]]):
                event.matrix = _over_rotated(event.matrix, excess)
        last = self.latest.get(qubits[0], event)
        touches = self._finished.get(qubits[0]) == start
        self._finished.update(dict.fromkeys(qubits, self._clock[qubits[0]]))
        if touches and _are_one(last, event, at_once=qubits[0] in self._at_once):
            last.time = last.time if event.keeps_z else event.time
            last.matrix = event.matrix @ last.matrix
            last.depolarizing += event.depolarizing * (1 - last.depolarizing)
        else:
            self._add(event)

    def _add(self, event: Event) -> None:
        self.latest.update(dict.fromkeys(event.qubits, event))
        self.events.append(event)


def _are_one(last: Event, event: Event, *, at_once: bool) -> bool:
    """Whether two gates that follow each other at once can be multiplied."""
    if len(event.qubits) > 1 or last.qubits != event.qubits or last.kind != "gate":
        return False
    is_instant = at_once or event.keeps_z or last.keeps_z or event.time == last.time
    return is_instant and last.condition is event.condition


def _as_driven(event: Event, device: Device) -> np.ndarray:
    """A gate that is given in the frames of its qubits' drives, in the frame of the simulation."""
    excited = np.arange(len(event.matrix)) >> np.arange(len(event.qubits))[:, None] & 1
    turns = np.exp(-1j * event.time * device.drive[list(event.qubits)] @ excited)
    return event.matrix * np.outer(turns, turns.conj())


def _over_rotated(matrix: np.ndarray, excess: float) -> np.ndarray:
    """The rotation about the same axis, by 1 + `excess` times the angle."""
    special = matrix / np.sqrt(np.linalg.det(matrix).round(12) + 0j)
    special = -special if special.trace().real < -1e-9 else special
    half = np.arccos(special.trace().real / 2)
    axis = (special - np.cos(half) * np.eye(2)) / np.sin(half)
    return np.cos(half * (1 + excess)) * np.eye(2) + np.sin(half * (1 + excess)) * axis


def _matrix(instruction: CircuitInstruction) -> np.ndarray:
    if instruction.matrix is not None:
        return instruction.matrix
    if isinstance(instruction.operation, Gate):
        return Operator(instruction.operation).data
    raise InputError(
        f"The simulator cannot run this {instruction.name!r}. It takes gates, delays, barriers, "
        "resets and measurements, and as control flow only an if that holds gates and delays."
    )


def with_readout_effects(events: Sequence[Event], device: Device) -> Iterator[Event]:
    """The events, with its effects after each measurement."""
    times: dict[int, list[float]] = defaultdict(list)
    for event in events:
        for qubit in event.qubits:
            times[qubit].append(event.time)
    for event in events:
        yield event
        for effect in device.readout_effects[event.qubits[0]] if event.kind == "measure" else ():
            # What comes after a qubit's last event, or along with its last measurement, is unseen.
            if (of_qubit := times.get(effect.qubit)) and of_qubit[-1] > event.time:
                yield from _pieces(effect, event, of_qubit)


def _pieces(effect: ReadoutDisturbance, measurement: Event, times: list[float]) -> Iterator[Event]:
    """The effect is spread evenly over the readout pulse, which the qubit's own gates cut up."""
    start = measurement.time
    length = effect.pulse_share * measurement.duration
    cuts = times[bisect(times, start) : bisect_left(times, start + length)]
    ends = [start + length] if start + length <= times[-1] else []
    for since, until in pairwise([start, *cuts, *ends]):
        share = (until - since) / length if length else 1.0
        turn = np.diag([1, np.exp(1j * effect.phase * share)])
        piece = Event((since + until) / 2, (effect.qubit,), "gate", turn)
        piece.depolarizing = 1 - (1 - 2 * effect.flip) ** share
        piece.dephasing = (1 - (1 - 2 * effect.dephasing) ** share) / 2
        yield piece
