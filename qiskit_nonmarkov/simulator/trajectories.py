"""Sampling shot by shot, which reaches whole chips.

A qubit that is put into a superposition at most once, and then only flipped and read in Z, is
classical: it has a random history, as a fluctuator does. Given those histories, the other qubits
fall into clusters that evolve independently. A cluster of one qubit is solved exactly, and a larger
one in short steps.
"""

from collections import defaultdict
from itertools import combinations, compress, pairwise

import numpy as np

from qiskit_nonmarkov.simulator.classical import History
from qiskit_nonmarkov.simulator.cluster_state import SingleQubit, Wavefunctions
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.timeline import Event, connected_sets

# The phase in radians that a step may add between two sites that exchange energy. One such pair is
# solved exactly within a step, so this only limits how often relaxation gets to act.
_EXCHANGE_STEP = 1.5
# The same for what disturbs the pair within its cluster. The error is the square of this over 24.
_DISTURBANCE_STEP = 0.2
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
        # One qubit's phase commutes with everything but its gates.
        turns = [len(sites) > 1 or getattr(item, "kind", None) == "gate" for _, item in agenda]
        times = np.unique([0.0, *compress((time for time, _ in agenda), turns)])
        phases = np.array([self._phases(site, times, histories, shots, rng) for site in sites])
        excited = np.arange(2 ** len(sites)) >> np.arange(len(sites))[:, None] & 1
        couplings = [[device.couplings[a].get(b, 0.0) for b in sites] for a in sites]
        energies = (excited * (couplings @ excited)).sum(axis=0)
        kind = Wavefunctions if len(sites) > 1 else SingleQubit
        state, last = kind(device.preparation_error[sites], shots, rng), 0
        frequencies = np.gradient(phases, times, axis=1) if len(sites) > 1 < len(times) else None
        rates = [device.relaxation_rates(site, shots, rng) for site in sites]
        for (time, item), is_due in zip(agenda, turns, strict=True):
            if is_due and (now := int(np.searchsorted(times, time))) > last:
                span, turned = time - times[last], phases[:, now] - phases[:, last]
                state.turn(turned, 2 * device.dephasing[sites] * span, energies * span)
                last = now
            if not isinstance(item, Event):
                if isinstance(state, Wavefunctions) and frequencies is not None:
                    self._exchange(state, sites, frequencies[:, last], item)
                for k, site in enumerate(sites):
                    if device.relaxation[site]:
                        state.relax(k, -np.expm1(-rates[k] * item), device.thermal[site])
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
            within = sum(shifts.get(other, 0) for other in sites)
            pace = max(pace, within / _ZZ_STEP)
            for partner, coupling in device.exchange[site].items():
                gap = abs(device.frequency[site] - device.frequency[partner]) + sum(shifts.values())
                gap += device.beat[site] + 2 * device.slow_noise[site]
                disturbance = within + 2 * (sum(device.exchange[site].values()) - coupling)
                disturbance += 2 * (device.relaxation[site] + device.dephasing[site])
                pace = max(
                    pace,
                    np.hypot(gap, 2 * coupling) / _EXCHANGE_STEP,
                    disturbance / _DISTURBANCE_STEP,
                )
        return pace

    def _exchange(
        self, state: Wavefunctions, sites: list[int], frequencies: np.ndarray, duration: float
    ) -> None:
        for k, site in enumerate(sites):
            for partner, coupling in self._device.exchange[site].items():
                if partner > site and coupling:
                    other = sites.index(partner)
                    gap = (frequencies[k] - frequencies[other]) * duration
                    state.exchange(k, other, coupling * duration, gap)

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
        if spectrum := device.spectra[site]:
            phases += spectrum.sample_phases(times, shots, rng)
        for neighbour, coupling in device.couplings[site].items():
            if coupling and neighbour in histories:
                phases += 2 * coupling * histories[neighbour].time_excited(times)
        return phases
