"""Sample the sites whose coherence never matters as classical jump processes.

Fluctuators are such sites, and so are qubits that are prepared once and then only flipped and read
in Z. Their neighbours feel only how long they have been excited.
"""

import numpy as np

from qiskit_nonmarkov.simulator.clock import Shots
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event


class History:
    """The random history of one site's state, 0 or 1, in every shot. It is drawn at construction.

    A gate flips the state with the probability |⟨0|U|1⟩|², moved towards 1/2 by its depolarization.

    Args:
        site: The site's index in the device.
        events: The site's gates, measurements and resets, in order of time.
        end: The time up to which the history is drawn, in seconds.
        device: The device.
        shots: The shots to draw.

    Attributes:
        readings: For each measurement, the true state in every shot, before readout error.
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
        """Return the seconds spent in state 1 up to each of `times`, of shape (times, shots)."""
        total = np.zeros((len(times), len(self._state)))
        for when, step in self._changes:
            total += step * np.maximum(times[:, None] - when, 0)
        return total

    def _wait_until(self, end: float) -> None:
        """Draw the decays and thermal excitations up to `end`, with exponential waiting times."""
        clock = np.full(len(self._state), self._now)
        while end > self._now and self._rates.any():
            rates = np.where(self._state, self._rates[1], self._rates[0]) + 1e-30
            clock = np.minimum(clock + self._rng.standard_exponential(len(clock)) / rates, end)
            if not (switching := clock < end).any():
                break
            self._switch(clock, switching)
        self._now = end

    def _switch(self, when: np.ndarray | float, switching: np.ndarray) -> None:
        """Flip the state in the shots of the mask `switching`, at one time or at a time by shot."""
        self._changes.append((when, switching * (1.0 - 2 * self._state)))
        self._state = self._state ^ switching
