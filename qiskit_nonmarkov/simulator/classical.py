"""Sites whose coherence never matters, as random histories of being excited."""

import numpy as np

from qiskit_nonmarkov.simulator.clock import Shots
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event


class History:
    """One site's state in every shot, from time zero to `end`.

    Attributes:
        readings: The outcome of each of its measurements.
    """

    def __init__(
        self,
        site: int,
        events: list[Event],
        end: float,
        device: Device,
        shots: Shots,
    ) -> None:
        self._rng = rng = shots.rng
        self._now = 0.0
        rates = shots.relaxation_rates(device, site)
        up = rates * device.thermal[site]
        self._rates = np.array([up, rates - up])
        self._state = rng.random(len(shots)) < device.preparation_error[site]
        # When the state changed, and by how much: +1, −1, or 0 in the shots where it did not.
        self._changes: list[tuple[np.ndarray | float, np.ndarray]] = [(0.0, 1.0 * self._state)]
        self.readings: dict[Event, np.ndarray] = {}
        for event in events:
            if event.keeps_z and not event.depolarizing:
                continue
            self._wait_until(event.time)
            if event.kind == "measure":
                self.readings[event] = self._state
            elif event.kind == "reset":
                self._switch(event.time, self._state)
            else:
                flips = abs(event.matrix[0, 1]) ** 2
                flips += event.depolarizing * (0.5 - flips)
                self._switch(event.time, rng.random(len(shots)) < flips)
        self._wait_until(end)

    def time_excited(self, times: np.ndarray) -> np.ndarray:
        """How long the site has been excited by each of `times`, of shape (times, shots)."""
        total = np.zeros((len(times), len(self._state)))
        for when, step in self._changes:
            total += step * np.maximum(times[:, None] - when, 0)
        return total

    def _wait_until(self, end: float) -> None:
        clock = np.full(len(self._state), self._now)
        while end > self._now and self._rates.any():
            rates = np.where(self._state, self._rates[1], self._rates[0]) + 1e-30
            clock = np.minimum(clock + self._rng.standard_exponential(len(clock)) / rates, end)
            if not (switching := clock < end).any():
                break
            self._switch(clock, switching)
        self._now = end

    def _switch(self, when: np.ndarray | float, switching: np.ndarray) -> None:
        self._changes.append((when, switching * (1.0 - 2 * self._state)))
        self._state = self._state ^ switching
