"""Sample a circuit shot by shot, which is the method that reaches whole chips.

A qubit that is put into a superposition at most once, and then only flipped and read in Z, shows no
interference. It is simulated as a classical random history, as a fluctuator is. Given these
histories, the remaining coherent sites fall into clusters that evolve independently:

- A single qubit is solved exactly, as a density matrix for each shot (`SingleQubit`).
- Up to six sites with an exchange use quantum jumps and a dense propagator (`ExchangeSteps`).
- Any other cluster uses quantum jumps and is evolved gate by gate (`WideWavefunctions`).
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, compress, pairwise

import numpy as np

from qiskit_nonmarkov.simulator.classical import History
from qiskit_nonmarkov.simulator.clock import Shots
from qiskit_nonmarkov.simulator.cluster_state import ExchangeSteps, SingleQubit, Wavefunctions
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.groups import connected_sets
from qiskit_nonmarkov.simulator.wide_cluster import WideWavefunctions, exchange_gates

# In a cluster with an exchange, frequency noise is held constant for this many steps of
# `ExchangeSteps`.
_EXCHANGE_STEPS = 20
# Up to this many sites, one dense propagator is the quickest way through a long idle.
MAX_DENSE_SITES = 6
# Each further site doubles the time. At this width, a shot takes about a millisecond for each gate.
MAX_WIDTH = 20
# Shots of a wide cluster are run in batches of so many amplitudes, which fit a processor's cache,
_BATCH_AMPLITUDES = 2**19
# but with enough shots in a row to keep its vector units busy.
_LEAST_BATCH = 16


class TrajectoryRun:
    """The shot-by-shot simulation of one independent group. It computes nothing until `sample`.

    Args:
        events: The group's events, in order of time.
        device: The device.

    Attributes:
        measurements: The group's measurements, in order of time.
    """

    def __init__(self, events: list[Event], device: Device) -> None:
        self._events, self._device = events, device
        self.measurements = [event for event in events if event.kind == "measure"]
        self._single: dict[int, list[Event]] = defaultdict(list)
        for event in events:
            for qubit in event.qubits:
                self._single[qubit].append(event)
        sites = device.with_hidden(set(self._single))
        self._classical = [site for site in sites if self._is_classical(site)]
        quantum = set(sites).difference(self._classical)
        bonds = [pair for event in events for pair in combinations(event.joined, 2)]
        bonds = list(filter(quantum.issuperset, bonds))
        for site in quantum:
            partners = device.couplings[site] | device.exchange[site]
            bonds += [(site, b) for b, strength in partners.items() if strength and b in quantum]
        self._clusters = connected_sets(sorted(quantum), bonds)

    @property
    def width(self) -> int:
        """The number of sites in the largest coherent cluster."""
        return max(map(len, self._clusters), default=0)

    @property
    def is_exact(self) -> bool:
        """Whether the sampling makes no approximation.

        A cluster of several sites may need finite time steps. And on a classical site, an imperfect
        π pulse is taken for a random flip, which ignores interference with other gates.
        """
        mixing = (sum(event.mixes for event in self._single[site]) for site in self._classical)
        return self.width <= 1 and max(mixing, default=0) <= 1

    def sample(self, shots: Shots) -> np.ndarray:
        """Draw the outcomes, as Booleans of shape (measurements, shots).

        Readout errors are included only for the measurements that an `if` depends on.
        """
        if self.width <= MAX_DENSE_SITES:
            return self._sample_batch(shots)
        size = max(_BATCH_AMPLITUDES >> self.width, _LEAST_BATCH)
        batches = np.split(shots.shares, range(size, len(shots), size))
        return np.hstack([self._sample_batch(replace(shots, shares=batch)) for batch in batches])

    def _sample_batch(self, shots: Shots) -> np.ndarray:
        """Draw the classical sites' histories, and then evolve each cluster given the histories."""
        end = self._events[-1].time
        histories = {
            site: History(site, self._single[site], end, self._device, shots)
            for site in self._classical
        }
        readings = {
            event: _as_recorded(event, outcome, shots)
            for history in histories.values()
            for event, outcome in history.readings.items()
        }
        for sites in self._clusters:
            rates = np.array([shots.relaxation_rates(self._device, site) for site in sites])
            exchanges = any(self._device.exchange[site] for site in sites)
            is_narrow = len(sites) <= (MAX_DENSE_SITES if exchanges else 1)
            walk = self._walk_narrow if is_narrow else self._walk_wide
            for event, state in walk(sites, rates, histories, shots):
                positions = [sites.index(qubit) for qubit in event.qubits]
                if event.kind == "gate":
                    _apply_gate(event, state, positions, readings)
                else:
                    outcome = state.measure(positions[0], reset=event.kind == "reset")
                    readings[event] = _as_recorded(event, outcome, shots)
        outcomes = [readings[event] for event in self.measurements]
        return np.array(outcomes, dtype=bool).reshape(-1, len(shots))

    def _is_classical(self, site: int) -> bool:
        """Return whether a site's coherence cannot affect any outcome, so that a history will do.

        The site must have no exchange, no multi-qubit or conditional gate, and at most one gate
        that makes a superposition. Slightly imperfect π pulses do not count as such gates.
        """
        single = self._single[site]
        if self._device.exchange[site] or any(
            event.qubits[1:] or event.condition for event in single
        ):
            return False
        return sum(event.mixes and not event.nearly_flips_z for event in single) <= 1

    def _walk_narrow(
        self, sites: list[int], rates: np.ndarray, histories: dict[int, History], shots: Shots
    ) -> Iterator[tuple[Event, Wavefunctions | SingleQubit]]:
        """Evolve one qubit, or a few sites that exchange energy, from event to event.

        Args:
            sites: The cluster.
            rates: Each site's relaxation rate in 1/s, of shape (sites, shots).
            histories: The histories of the classical sites, by site.
            shots: The shots.

        Yields:
            Each event, with the state just before it. The caller must apply the event to the state.
        """
        device = self._device
        steps = ExchangeSteps(device, sites, rates) if len(sites) > 1 else None
        agenda = self._agenda(sites, steps.pace / _EXCHANGE_STEPS if steps else 0.0)
        turns = [len(sites) > 1 or _tilts(item) for _, item in agenda]
        times = np.unique([0.0, *compress((time for time, _ in agenda), turns)])
        phases = np.array([self._phases(site, times, histories, shots) for site in sites])
        kind = Wavefunctions if steps else SingleQubit
        state = kind(device.preparation_error[sites], len(shots), shots.rng)
        last = 0
        for (time, item), is_due in zip(agenda, turns, strict=True):
            if is_due and (now := int(np.searchsorted(times, time))) > last:
                span = time - times[last]
                collected = phases[:, now] - phases[:, last]
                last = now
                if isinstance(state, SingleQubit):
                    state.turn(collected[0], 2 * device.dephasing[sites[0]] * span)
                elif steps:
                    state.exchange(steps, span, collected)
            if isinstance(item, Event):
                yield item, state
            elif isinstance(state, SingleQubit) and rates.any():
                state.relax(-np.expm1(-rates[0] * item), device.thermal[sites[0]])

    def _walk_wide(
        self, sites: list[int], rates: np.ndarray, histories: dict[int, History], shots: Shots
    ) -> Iterator[tuple[Event, Wavefunctions]]:
        """Evolve any other cluster from event to event, with the interface of `_walk_narrow`.

        An exchange becomes many small gates, and white dephasing a random walk of the phase.
        """
        events = [event for event in self._events if event.qubits[0] in sites]
        events = sorted(
            [*events, *exchange_gates(self._device, sites, events)], key=lambda event: event.time
        )
        phases = {}
        for site in sites:
            times = np.unique([0.0, *(event.time for event in events if site in event.qubits)])
            variances = 2 * self._device.dephasing[site] * np.diff(times, prepend=0)
            white = np.sqrt(variances)[:, None] * shots.rng.standard_normal(
                (len(times), len(shots))
            )
            collected = self._phases(site, times, histories, shots) + white.cumsum(axis=0)
            phases[site] = dict(zip(times.tolist(), collected, strict=True))
        state = WideWavefunctions(self._device, sites, rates, events[-1].time, shots.rng)
        for event in events:
            positions = [sites.index(site) for site in event.qubits]
            state.advance(event.time, positions, [phases[k][event.time] for k in event.qubits])
            yield event, state

    def _agenda(self, sites: list[int], pace: float) -> list[tuple[float, Event | float]]:
        """Return the cluster's events, with the idle time between them cut into steps.

        Args:
            sites: The cluster.
            pace: The number of steps per second. Every idle has at least one step.

        Returns:
            In order of time, (time, event) for an event and (midpoint, length) for a step.
        """
        events = self._single[sites[0]]
        if len(sites) > 1:
            events = [event for event in self._events if event.qubits[0] in sites]
        ends = [event.time for event in events]
        agenda: list[tuple[float, Event | float]] = []
        for (start, end), event in zip(pairwise([0.0, *ends]), events, strict=True):
            if end > start:
                count = 1 + int((end - start) * pace)
                step = (end - start) / count
                agenda += [(start + (k + 0.5) * step, step) for k in range(count)]
            agenda.append((end, event))
        return agenda

    def _phases(
        self,
        site: int,
        times: np.ndarray,
        histories: dict[int, History],
        shots: Shots,
    ) -> np.ndarray:
        """Draw the phase that a site collects up to each of `times`, in the shape (times, shots).

        The phase is in radians. It comes from the detuning, all frequency noise except white
        dephasing, and the ZZ with classical neighbours.
        """
        device = self._device
        phases = np.outer(times, shots.frequencies(device, site))
        if spectrum := device.spectra[site]:
            phases += spectrum.sample_phases(times, len(shots), shots.rng)
        if device.line_amplitude[site]:
            phases += device.line_turns(site, times, shots.line_phases(device, site))
        for neighbour, coupling in device.couplings[site].items():
            if coupling and neighbour in histories:
                phases += 2 * coupling * histories[neighbour].time_excited(times)
        return phases


def _tilts(item: Event | float) -> bool:
    """Return whether an item of the agenda is a gate that does not commute with Z.

    A single qubit's phase commutes with everything else, so it is applied only before such gates.
    """
    return isinstance(item, Event) and item.kind == "gate" and not item.keeps_z


def _apply_gate(
    gate: Event,
    state: Wavefunctions | SingleQubit,
    positions: list[int],
    readings: dict[Event, np.ndarray],
) -> None:
    """Apply a gate and its errors to a state, in the shots whose `readings` meet its test."""
    where = gate.condition.holds(readings.__getitem__) if gate.condition else None
    state.apply(gate.matrix, positions, where)
    if gate.dephasing:
        state.dephase(positions[0], gate.dephasing)
    if gate.depolarizing:
        state.depolarize(positions, gate.depolarizing * (1 if where is None else where))


def _as_recorded(measurement: Event, outcome: np.ndarray, shots: Shots) -> np.ndarray:
    """Return a measurement's outcomes, with the readout error if an `if` depends on them.

    The `if` must see the same wrong bit as the counts, so this error cannot wait for the end.
    """
    if not measurement.is_decisive:
        return outcome
    false_one, false_zero = measurement.misreading
    return outcome ^ (shots.rng.random(len(shots)) < np.where(outcome, false_zero, false_one))
