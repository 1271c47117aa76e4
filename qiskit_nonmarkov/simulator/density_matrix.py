"""Exact outcome probabilities of a small group of qubits."""

import math
from collections import defaultdict
from functools import lru_cache, reduce
from itertools import product

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.idle import IdleEvolution
from qiskit_nonmarkov.simulator.timeline import Event

MAX_QUBITS = 9
_MAX_WORK = 2**24

_idle_evolution = lru_cache(maxsize=16)(IdleEvolution)
_PROJECTORS = np.diag([1.0, 0]), np.diag([0, 1.0])
_LOWERING = np.array([[0, 1.0], [0, 0]])


class DensityMatrixRun:
    """One group's events. Construction checks the cost; nothing is computed until asked for."""

    def __init__(self, events: list[Event], device: Device) -> None:
        self._device = device
        self._qubits = tuple(sorted({qubit for event in events for qubit in event.qubits}))
        self.measurements = [event for event in events if event.kind == "measure"]
        self._events, self._final = _split_final_measurements(events)
        self._duration = events[-1].time
        # A fixed frequency offset can be averaged in one go, unless it acts before and after a
        # gate that mixes populations with coherences. Those qubits need a sum over its values.
        self._offsets = [
            device.static_offsets(qubit, self._duration) if self._remixed(qubit) else [(0.0, 1.0)]
            for qubit in self._qubits
        ]
        branches = math.prod(map(len, self._offsets)) << len(self.measurements) - len(self._final)
        if (
            len(self._qubits) > MAX_QUBITS
            or branches * max(4 ** len(self._qubits), 2**11) > _MAX_WORK
        ):
            raise InputError(
                f"The circuit is too wide to simulate: it joins {len(self._qubits)} qubits"
                + (f" in {branches} branches of noise and measurement" if branches > 1 else "")
                + f". The limit is {MAX_QUBITS} coupled qubits, unless the circuit only prepares, "
                "waits and measures, with no two neighbours both measured off the Z axis."
            )

    def probabilities(self) -> np.ndarray:
        """The distribution before readout error. Bit k of the index is ``measurements[k]``."""
        total = np.zeros(2 ** len(self.measurements))
        for choice in product(*self._offsets):
            offsets, weights = np.array(choice).T
            total += weights.prod() * self._distribution(offsets)
        return total.clip(0) / total.clip(0).sum()

    def sample(self, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Outcomes before readout error, of shape (measurements, shots)."""
        outcomes = rng.choice(2 ** len(self.measurements), size=shots, p=self.probabilities())
        return (outcomes >> np.arange(len(self.measurements))[:, None] & 1).astype(bool)

    def _remixed(self, qubit: int) -> bool:
        mixing = {event.time for event in self._events if qubit in event.qubits and _mixes(event)}
        return len(mixing) > 2

    def _distribution(self, offsets: np.ndarray) -> np.ndarray:
        idle = _idle_evolution(self._device, self._qubits)
        bit_of = {id(event): bit for bit, event in enumerate(self.measurements)}
        initial = [self._device.initial_state(qubit) for qubit in reversed(self._qubits)]
        branches = {0: reduce(np.kron, initial)}
        now, unechoed = 0.0, np.zeros(len(self._qubits))
        for event in [*self._events, None]:
            if (time := self._duration if event is None else event.time) > now:
                branches = {r: idle.apply(s, time - now, offsets) for r, s in branches.items()}
                unechoed += time - now
                now = time
            if event is None:
                break
            positions = [self._qubits.index(qubit) for qubit in event.qubits]
            if event.flips_z:
                unechoed[positions] *= -1
            elif not event.keeps_z:
                for k in positions:
                    if unechoed[k] and len(self._offsets[k]) == 1:
                        average = self._device.static_average(self._qubits[k], unechoed[k])
                        factor = np.array([1, np.conj(average), average])[idle.order[k]]
                        branches = {r: state * factor for r, state in branches.items()}
                    unechoed[k] = 0
            branches = _apply_event(branches, event, positions, bit_of.get(id(event), 0))
        final = np.zeros(idle.excited.shape[1], dtype=int)
        for event in self._final:
            final |= idle.excited[self._qubits.index(event.qubits[0])] << bit_of[id(event)]
        size = 2 ** len(self.measurements)
        return np.sum(
            [np.bincount(final | r, state.diagonal().real, size) for r, state in branches.items()],
            axis=0,
        )


def _mixes(event: Event) -> bool:
    return event.kind == "gate" and not (event.keeps_z or event.flips_z)


def _split_final_measurements(events: list[Event]) -> tuple[list[Event], list[Event]]:
    """Measurements that end the circuit are read off the diagonal; earlier ones branch."""
    earlier, final = [], []
    used_later: set[int] = set()
    for event in reversed(events):
        at_end = event.time == events[-1].time and event.qubits[0] not in used_later
        if event.kind == "measure" and at_end:
            final.append(event)
        else:
            used_later.update(event.qubits)
            earlier.append(event)
    return earlier[::-1], final


def _apply_event(
    branches: dict[int, np.ndarray], event: Event, positions: list[int], bit: int
) -> dict[int, np.ndarray]:
    """Unnormalised states by the record of measurements so far, after one more event."""
    operators = {
        "gate": [(0, event.matrix)],
        "reset": [(0, _PROJECTORS[0]), (0, _LOWERING)],
        "measure": [(0, _PROJECTORS[0]), (1 << bit, _PROJECTORS[1])],
    }[event.kind]
    after: dict[int, np.ndarray] = defaultdict(lambda: np.zeros(()))
    for (record, state), (outcome, matrix) in product(branches.items(), operators):
        half = _multiply(matrix, state, positions).conj().T
        after[record | outcome] = after[record | outcome] + _multiply(matrix, half, positions)
    return after


def _multiply(matrix: np.ndarray, state: np.ndarray, positions: list[int]) -> np.ndarray:
    """matrix @ state, where the matrix acts on the qubits at `positions`."""
    size = len(state)
    if len(positions) == 1:
        return (matrix @ state.reshape(-1, 2, size << positions[0])).reshape(size, size)
    width = size.bit_length() - 1
    axes, front = [width - 1 - k for k in reversed(positions)], range(len(positions))
    tensor = np.moveaxis(state.reshape(*[2] * width, size), axes, front)
    tensor = (matrix @ tensor.reshape(len(matrix), -1)).reshape(tensor.shape)
    return np.moveaxis(tensor, front, axes).reshape(size, size)
