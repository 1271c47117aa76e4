"""Schedule a circuit as instantaneous events, with the device's durations and errors.

`schedule` is the entry point. A "stretch" here is Qiskit's: a duration in a delay that is left
open, and grows to fill the qubit's wait.
"""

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
    """The durations and errors of instructions.

    The attributes are the arguments of `IdleNoiseSimulator` with the same names.
    """

    target: Target
    gate_duration: float | None
    listed_operations: bool
    feedforward_time: float

    def gate_time(self, name: str, qubits: tuple[int, ...]) -> float:
        """Return a gate's duration in seconds. An unlisted gate takes as long as sx or cx."""
        if len(qubits) == 1 and self.gate_duration is not None:
            return self.gate_duration
        return self._listed(qubits, name, "sx", "cx").duration or 0.0

    def readout_time(self, name: str, qubit: int) -> float:
        """Return the seconds that a measurement or reset takes, or 0 without listed operations."""
        if not self.listed_operations:
            return 0.0
        return self._listed((qubit,), name, "measure").duration or 0.0

    def depolarizing(self, name: str, qubits: tuple[int, ...]) -> float:
        """Return the probability of depolarization that gives a gate its listed error.

        Decay during the gate is simulated anyway, so only the error beyond the limit of T1 and T2
        counts. In d dimensions, depolarizing with the probability p gives the error p·(1 − 1/d).
        """
        if not self.listed_operations:
            return 0.0
        listed = self._listed(qubits, name, "sx", "cz", "ecr", "cx")
        excess = (listed.error or 0.0) - coherence_limit(
            self.target, qubits, listed.duration or 0.0
        )
        return min(max(excess, 0.0) / (1 - 0.5 ** len(qubits)), 1.0)

    def further_misreading(self, name: str, qubit: int) -> float:
        """Return how far the listed error of, say, ``measure_2`` exceeds that of ``measure``."""
        if not self.listed_operations or name == "measure":
            return 0.0
        of_this, plain = (self._listed((qubit,), n).error or 0.0 for n in (name, "measure"))
        return max(of_this - plain, 0.0)

    def _listed(self, qubits: tuple[int, ...], *names: str) -> InstructionProperties:
        """Return the properties of the first of `names` that the target lists on these qubits.

        The later names are what an unlisted instruction would be compiled to.
        """
        for name in names:
            if name in self.target and (listed := self.target[name].get(qubits)):
                return listed
        return InstructionProperties()


_NO_MATRIX = np.zeros((0, 0))
# Times in seconds are rounded to this many decimals, so that sums of delays that should be equal
# are.
_DIGITS = 16


def schedule(
    circuit: QuantumCircuit, device: Device, operations: Operations, at_once: Collection[int] = ()
) -> list[Event]:
    """Turn a circuit into events, each as early as possible, and return them in order of time.

    A gate acts in the middle of its duration, a measurement at its start and a reset at its end. A
    qubit waits during its delays, and at a barrier or a multi-qubit gate until the other qubits
    arrive. A stretch fills that wait: a first pass measures the room, and a second pass uses it.

    Simultaneous gates on one qubit are merged, and so is a rotation about Z with the gate beside
    it. A π pulse is thus always recognised, however it was decomposed.

    Args:
        circuit: The circuit, without unbound parameters.
        device: The device, for over-rotations, drive frames and the effects of readouts.
        operations: The durations and errors of the instructions.
        at_once: The qubits on which all back-to-back one-qubit gates are merged.

    Raises:
        InputError: If an instruction is not supported or has an unbound parameter.
    """
    timeline = _Timeline(circuit, device, operations, {}, at_once)
    if timeline.room:
        timeline = _Timeline(circuit, device, operations, timeline.room, at_once)
    events = list(with_readout_effects(timeline.events, device))
    for event in events:
        if event.kind == "gate" and any(device.drive[qubit] for qubit in event.qubits):
            event.matrix = _as_driven(event, device)
    # An excited qubit shifts its neighbours' readings even if it is not read itself, so it gets a
    # measurement without a classical bit.
    read = {event.qubits[0] for event in events if event.kind == MEASURE}
    sources = {source for qubit in read for source in device.crosstalk[qubit]}
    end = max((event.time for event in events), default=0.0)
    for qubit in sorted(sources.intersection(timeline.latest) - read):
        events.append(Event(end, (qubit,), MEASURE, _NO_MATRIX))
    return sorted(events, key=lambda event: event.time)


class _Timeline:
    """One pass through a circuit, which keeps a clock for each qubit and collects the events.

    Args:
        circuit: The circuit.
        device: The device.
        operations: The durations and errors of the instructions.
        stretches: The length of each stretch, in seconds. A missing stretch has no length.
        at_once: The qubits on which all back-to-back one-qubit gates are merged.

    Attributes:
        events: The events, in the order of the circuit's instructions.
        latest: The last event of each qubit.
        room: For each stretch, how many seconds longer it could be without delaying another qubit.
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
        """Schedule the instructions of the circuit, or of one block of an `if`.

        Args:
            circuit: The circuit or the block.
            index: The number in the whole circuit of each of its qubits and classical bits.
            condition: The test under which the block runs, or None outside an `if`.
        """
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
        """Let the qubits wait for the last of them, and at least until `earliest` seconds.

        Each qubit's wait limits the `room` of the stretches in its preceding delays.
        """
        time = max([earliest, *(self._clock[qubit] for qubit in qubits)])
        for qubit in qubits:
            weights = self._stretched.pop(qubit, {})
            for stretch in weights:
                room = (time - self._clock[qubit]) / sum(weights.values())
                self.room[stretch] = min(room, self.room.get(stretch, np.inf))
            self._clock[qubit] = time

    def _pass(self, qubits: tuple[int, ...], seconds: float) -> None:
        """Advance the clocks of these qubits."""
        for qubit in qubits:
            self._clock[qubit] = round(self._clock[qubit] + seconds, _DIGITS)

    def _wait(self, qubit: int, length: Any, unit: str) -> None:
        """Schedule a delay. `length` is a number in `unit`, or an expression with stretches."""
        dt = self._operations.target.dt
        if not isinstance(length, expr.Expr):
            self._pass((qubit,), in_seconds(length, unit, dt))
            return
        self._pass((qubit,), evaluate(length, self._stretches, dt))
        for stretch in set(expr.iter_identifiers(length)):
            weights = self._stretched.setdefault(qubit, defaultdict(float))
            weights[stretch] += evaluate(length, {stretch: 1.0}, dt) - evaluate(length, {}, dt)

    def _read(self, step: CircuitInstruction, qubit: int, index: Mapping[Any, int]) -> None:
        """Schedule a measurement, a reset, or an instruction that does both."""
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
        """Schedule both blocks of an `if` as conditional gates.

        The blocks start no earlier than the feedforward time after the tested bits are read. Either
        takes as long as the longer one, so that later times do not depend on the outcome.
        """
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
        """Schedule a gate with its errors, and merge it into the previous gate where possible.

        A one-qubit rotation about Z is virtual, so it takes no time and has no error.
        """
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
    """Return whether two back-to-back gates can be merged into one event.

    They must act on the same single qubit under the same condition. Unless `at_once` is set, they
    must also be simultaneous, or one of them must be a rotation about Z.
    """
    if len(event.qubits) > 1 or last.qubits != event.qubits or last.kind != "gate":
        return False
    is_instant = at_once or event.keeps_z or last.keeps_z or event.time == last.time
    return is_instant and last.condition is event.condition


def _as_driven(event: Event, device: Device) -> np.ndarray:
    """Transform a gate from the frames of its qubits' drives to the frame of the simulation."""
    excited = np.arange(len(event.matrix)) >> np.arange(len(event.qubits))[:, None] & 1
    turns = np.exp(-1j * event.time * device.drive[list(event.qubits)] @ excited)
    return event.matrix * np.outer(turns, turns.conj())


def _over_rotated(matrix: np.ndarray, excess: float) -> np.ndarray:
    """Return the one-qubit rotation about the same axis, by 1 + `excess` times the angle."""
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
    """Yield the events, and after each measurement the gates by which it disturbs other qubits.

    A plain reset disturbs no other qubit, even though a real device may reset by measuring.
    """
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
    """Yield the disturbance of an idle qubit by one measurement, as noisy rotations about Z.

    The effect builds up evenly over the readout pulse. The idle qubit's own events cut it into
    pieces, so that a π pulse during the readout can refocus the phase.

    Args:
        effect: The whole effect of the measurement.
        measurement: The measurement of the other qubit.
        times: The times of the idle qubit's events in seconds, in rising order.
    """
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
