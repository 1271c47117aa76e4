"""Sampling shot by shot, which reaches whole chips.

A qubit that is put into a superposition at most once, and then only flipped and read in Z, is
classical: it has a random history, as a fluctuator does. Given those histories, the other qubits
fall into clusters that evolve independently. A cluster of one qubit is solved exactly, and a larger
one in short steps.
"""

from collections import defaultdict
from itertools import combinations, pairwise

import numpy as np

from qiskit_nonmarkov.simulator.classical import History
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.timeline import Event, connected_sets
from qiskit_nonmarkov.simulator.wavefunction import Wavefunctions

# The phase in radians that a step may add between states that exchange energy. The error of a
# coupling is the square of this over 24.
_EXCHANGE_STEP = 0.25
# Between qubits with ZZ alone, a step only blurs the time of a decay.
_ZZ_STEP = 0.5


class TrajectoryRun:
    """One group's events. Nothing is computed until `sample` is called."""

    def __init__(self, events: list[Event], device: Device) -> None:
        self._events, self._device = events, device
        self.measurements = [event for event in events if event.kind == "measure"]
        self._own: dict[int, list[Event]] = defaultdict(list)
        for event in events:
            for qubit in event.qubits:
                self._own[qubit].append(event)
        sites = device.with_hidden(set(self._own))
        self._classical = [site for site in sites if self._is_classical(site)]
        quantum = set(sites).difference(self._classical)
        bonds = [pair for event in events for pair in combinations(event.qubits, 2)]
        for site in quantum:
            partners = device.couplings[site] | device.exchange[site]
            bonds += [(site, b) for b, strength in partners.items() if strength and b in quantum]
        self._clusters = connected_sets(sorted(quantum), bonds)

    @property
    def width(self) -> int:
        """The size of the largest cluster."""
        return max(map(len, self._clusters), default=0)

    @property
    def is_exact(self) -> bool:
        """Whether there are no steps, and no imperfect π pulse that is taken for a random flip."""
        mixing = (sum(event.mixes for event in self._own[site]) for site in self._classical)
        return self.width <= 1 and max(mixing, default=0) <= 1

    def sample(self, shots: int, rng: np.random.Generator) -> np.ndarray:
        """Outcomes before readout error, of shape (measurements, shots)."""
        end = self._events[-1].time
        histories = {
            site: History(site, self._own[site], end, self._device, shots, rng)
            for site in self._classical
        }
        readings = {k: v for history in histories.values() for k, v in history.readings.items()}
        for cluster in self._clusters:
            readings |= self._run_cluster(cluster, histories, shots, rng)
        outcomes = [readings[id(event)] for event in self.measurements]
        return np.array(outcomes, dtype=bool).reshape(-1, shots)

    def _is_classical(self, site: int) -> bool:
        own = self._own[site]
        if self._device.exchange[site] or any(len(event.qubits) > 1 for event in own):
            return False
        return sum(event.mixes and not event.nearly_flips_z for event in own) <= 1

    def _run_cluster(
        self, sites: list[int], histories: dict[int, History], shots: int, rng: np.random.Generator
    ) -> dict[int, np.ndarray]:
        device, readings = self._device, {}
        agenda = self._agenda(sites)
        times = np.unique([0.0, *(time for time, _ in agenda)])
        phases = np.array([self._phases(site, times, histories, shots, rng) for site in sites])
        excited = np.arange(2 ** len(sites)) >> np.arange(len(sites))[:, None] & 1
        couplings = [[device.couplings[a].get(b, 0.0) for b in sites] for a in sites]
        energies = (excited * (couplings @ excited)).sum(axis=0)
        starts = rng.random((len(sites), shots)) < device.preparation_error[sites, None]
        state, last = Wavefunctions(starts, rng), 0
        for time, item in agenda:
            # One qubit's phase commutes with all but the gates that change its populations.
            needs_phase = len(sites) > 1 or (isinstance(item, Event) and not item.keeps_z)
            if needs_phase and (now := int(np.searchsorted(times, time))) > last:
                state.turn(phases[:, now] - phases[:, last], energies * (time - times[last]))
                last = now
            if not isinstance(item, Event):
                self._step(state, sites, item)
            elif item.kind == "gate":
                state.apply(item.matrix, [sites.index(qubit) for qubit in item.qubits])
            else:
                position = sites.index(item.qubits[0])
                readings[id(item)] = state.measure(position, reset=item.kind == "reset")
        return readings

    def _agenda(self, sites: list[int]) -> list[tuple[float, Event | float]]:
        """The cluster's events, and between them the middle and the length of each step."""
        events = self._own[sites[0]]
        if len(sites) > 1:
            events = [event for event in self._events if event.qubits[0] in sites]
        ends = [event.time for event in events]
        agenda: list[tuple[float, Event | float]] = []
        pace = self._steps_per_second(sites)
        for (start, end), event in zip(pairwise([0.0, *ends]), events, strict=True):
            if end > start:
                count = 1 + int((end - start) * pace)
                step = (end - start) / count
                agenda += [(start + (k + 0.5) * step, step) for k in range(count)]
            agenda.append((end, event))
        return agenda

    def _steps_per_second(self, sites: list[int]) -> float:
        device, pace = self._device, 0.0
        for site in sites:
            shifts = {other: abs(2 * J) for other, J in device.couplings[site].items()}
            pace = max(pace, sum(shifts.get(other, 0) for other in sites) / _ZZ_STEP)
            for partner, coupling in device.exchange[site].items():
                gap = abs(device.frequency[site] - device.frequency[partner]) + sum(shifts.values())
                gap += device.beat[site] + 2 * device.slow_noise[site] + device.relaxation[partner]
                pace = max(pace, np.hypot(gap, 2 * coupling) / _EXCHANGE_STEP)
        return pace

    def _step(self, state: Wavefunctions, sites: list[int], duration: float) -> None:
        device = self._device
        for k, site in enumerate(sites):
            for partner, coupling in device.exchange[site].items():
                if partner > site and coupling:
                    cosine, sine = np.cos(coupling * duration), -1j * np.sin(coupling * duration)
                    swap = np.eye(4, dtype=complex)
                    swap[1:3, 1:3] = [[cosine, sine], [sine, cosine]]
                    state.apply(swap, [k, sites.index(partner)])
        for k, site in enumerate(sites):
            if rate := device.relaxation[site]:
                state.relax(k, -np.expm1(-rate * duration), device.thermal[site])

    def _phases(
        self,
        site: int,
        times: np.ndarray,
        histories: dict[int, History],
        shots: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """The phase that a site has collected by each of `times`, of shape (times, shots)."""
        device = self._device
        frequency = np.full(shots, device.frequency[site])
        if device.beat[site]:
            upper = rng.random(shots) < (1 + device.beat_imbalance[site]) / 2
            frequency += np.where(upper, device.beat[site], -device.beat[site])
        if device.slow_noise[site]:
            frequency += device.slow_noise[site] * rng.standard_normal(shots)
        phases = np.outer(times, frequency)
        if device.dephasing[site]:
            spread = np.sqrt(2 * device.dephasing[site] * np.diff(times))[:, None]
            phases[1:] += (spread * rng.standard_normal((len(spread), shots))).cumsum(axis=0)
        if spectrum := device.spectra[site]:
            phases += spectrum.sample_phases(times, shots, rng)
        for neighbour, coupling in device.couplings[site].items():
            if coupling and neighbour in histories:
                phases += 2 * coupling * histories[neighbour].time_excited(times)
        return phases
