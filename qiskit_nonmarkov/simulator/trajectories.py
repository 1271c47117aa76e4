"""Exact sampling of wide circuits that only prepare, wait and measure.

A qubit that ends in a Z measurement is classical: it has an initial value and a decay time. Given
those, each other qubit collects a known phase, independently of the rest as long as no two of them
are coupled.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Self

import numpy as np

from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.timeline import Event


@dataclass
class _Story:
    """What happens to one qubit: a gate at time zero, then a rotation and a measurement."""

    preparation: np.ndarray = field(default_factory=lambda: np.eye(2))
    rotation: Event | None = None
    measurement: Event | None = None

    def accept(self, event: Event) -> bool:
        """Take the next event, or say that it does not fit this shape."""
        if self.measurement or len(event.qubits) > 1 or event.kind == "reset":
            return False
        if self.rotation and self.rotation.time != event.time:
            return False
        if event.kind == "measure":
            self.measurement = event
        elif event.time == 0:
            self.preparation = event.matrix
        elif not event.keeps_z:
            self.rotation = event
        else:
            return False
        return True


class TrajectoryRun:
    """One group's events, sampled shot by shot."""

    def __init__(self, stories: dict[int, _Story], device: Device) -> None:
        self._stories, self._device = stories, device
        self.measurements = [story.measurement for story in stories.values() if story.measurement]

    @classmethod
    def if_possible(cls, events: list[Event], device: Device) -> Self | None:
        """The run, or None if the circuit does not have the shape that this method needs."""
        stories: dict[int, _Story] = defaultdict(_Story)
        if not all(stories[event.qubits[0]].accept(event) for event in events):
            return None
        rotated = {qubit for qubit, story in stories.items() if story.rotation}
        if any(J and b in rotated for a in rotated for b, J in device.couplings[a].items()):
            return None
        return cls(dict(stories), device)

    def sample(self, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Outcomes before readout error, of shape (measurements, shots)."""
        excited_until = {}
        for qubit, story in self._stories.items():
            if story.rotation is None:
                rate = self._device.relaxation[qubit]
                lifetime = rng.exponential(1 / rate, shots) if rate else np.inf
                starts_excited = rng.random(shots) < self._prepared(qubit)[1, 1].real
                excited_until[qubit] = np.where(starts_excited, lifetime, 0.0)
        outcomes = [
            rng.random(shots) < self._chance_of_one(qubit, story.rotation, excited_until)
            if story.rotation
            else excited_until[qubit] > story.measurement.time
            for qubit, story in self._stories.items()
            if story.measurement
        ]
        return np.array(outcomes, dtype=bool).reshape(-1, shots)

    def _prepared(self, qubit: int) -> np.ndarray:
        gate = self._stories[qubit].preparation
        return gate @ self._device.initial_state(qubit) @ gate.conj().T

    def _chance_of_one(
        self, qubit: int, rotation: Event, excited_until: dict[int, np.ndarray]
    ) -> np.ndarray:
        device, state, time = self._device, self._prepared(qubit), rotation.time
        phase = device.frequency[qubit] * time
        for neighbour, coupling in device.couplings[qubit].items():
            if neighbour in excited_until:
                phase = phase + 2 * coupling * np.minimum(excited_until[neighbour], time)
        damping = np.exp(-(device.relaxation[qubit] / 2 + device.dephasing[qubit]) * time)
        coherence = state[0, 1] * damping * device.static_average(qubit, time) * np.exp(1j * phase)
        excited = state[1, 1].real * np.exp(-device.relaxation[qubit] * time)
        from_ground, from_excited = rotation.matrix[1]
        return (
            abs(from_ground) ** 2 * (1 - excited)
            + abs(from_excited) ** 2 * excited
            + 2 * (from_ground * from_excited.conjugate() * coherence).real
        )
