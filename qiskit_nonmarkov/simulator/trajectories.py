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
from qiskit_nonmarkov.simulator.clock import Shots
from qiskit_nonmarkov.simulator.cluster_state import ExchangeSteps, SingleQubit, Wavefunctions
from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.events import Event
from qiskit_nonmarkov.simulator.groups import connected_sets

# Beside an exchange, noise is held fixed for this many of that exchange's own steps.
_EXCHANGE_STEPS = 20
# Between qubits with ZZ alone, a step only blurs the time of a decay.
_ZZ_STEP = 0.5


class TrajectoryRun:
    """One group's events. Nothing is computed until `sample` is called."""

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
        """The size of the largest cluster."""
        return max(map(len, self._clusters), default=0)

    @property
    def is_exact(self) -> bool:
        """Whether there are no steps, and no imperfect π pulse that is taken for a random flip."""
        mixing = (sum(event.mixes for event in self._single[site]) for site in self._classical)
        return self.width <= 1 and max(mixing, default=0) <= 1

    def sample(self, shots: Shots) -> np.ndarray:
        """Outcomes before readout error, of shape (measurements, shots)."""
        end = self._events[-1].time
        histories = {
            site: History(site, self._single[site], end, self._device, shots)
            for site in self._classical
        }
        readings = {
            event: _as_kept(event, outcome, shots)
            for history in histories.values()
            for event, outcome in history.readings.items()
        }
        for cluster in self._clusters:
            self._run_cluster(cluster, histories, shots, readings)
        outcomes = [readings[event] for event in self.measurements]
        return np.array(outcomes, dtype=bool).reshape(-1, len(shots))

    def _is_classical(self, site: int) -> bool:
        single = self._single[site]
        if self._device.exchange[site] or any(
            event.qubits[1:] or event.condition for event in single
        ):
            return False
        return sum(event.mixes and not event.nearly_flips_z for event in single) <= 1

    def _run_cluster(
        self,
        sites: list[int],
        histories: dict[int, History],
        shots: Shots,
        readings: dict[Event, np.ndarray],
    ) -> None:
        """Add the cluster's outcomes to `readings`."""
        device = self._device
        rates = np.array([shots.relaxation_rates(device, site) for site in sites])
        steps = None
        pace = device.largest_shift(sites) / _ZZ_STEP
        relaxing = np.flatnonzero(rates.any(axis=1)).tolist()
        if any(device.exchange[site] for site in sites):
            steps = ExchangeSteps(device, sites, rates)
            pace = steps.pace / _EXCHANGE_STEPS
            relaxing = []
        agenda = self._agenda(sites, pace)
        turns = [len(sites) > 1 or _tilts(item) for _, item in agenda]
        times = np.unique([0.0, *compress((time for time, _ in agenda), turns)])
        phases = np.array([self._phases(site, times, histories, shots) for site in sites])
        kind = Wavefunctions if len(sites) > 1 else SingleQubit
        state = kind(device.preparation_error[sites], len(shots), shots.rng)
        last = 0
        for (time, item), is_due in zip(agenda, turns, strict=True):
            if is_due and (now := int(np.searchsorted(times, time))) > last:
                self._turn(
                    state, sites, steps, time - times[last], phases[:, now] - phases[:, last]
                )
                last = now
            if not isinstance(item, Event):
                for k in relaxing:
                    state.relax(k, -np.expm1(-rates[k] * item), device.thermal[sites[k]])
            elif item.kind == "gate":
                _apply_gate(item, state, [sites.index(qubit) for qubit in item.qubits], readings)
            else:
                outcome = state.measure(sites.index(item.qubits[0]), reset=item.kind == "reset")
                readings[item] = _as_kept(item, outcome, shots)

    def _turn(
        self,
        state: Wavefunctions | SingleQubit,
        sites: list[int],
        steps: ExchangeSteps | None,
        span: float,
        phases: np.ndarray,
    ) -> None:
        variances = 2 * self._device.dephasing[sites] * span
        if isinstance(state, SingleQubit):
            state.turn(phases[0], variances[0])
        elif steps is None:
            state.turn(phases, variances, self._device.zz_energies(sites) * span)
        else:
            state.exchange(steps, span, phases)

    def _agenda(self, sites: list[int], pace: float) -> list[tuple[float, Event | float]]:
        """The cluster's events, and between them the middle and the length of each step."""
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
        """The phase that a site has collected by each of `times`, of shape (times, shots)."""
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
    """One qubit's phase commutes with everything but such gates."""
    return isinstance(item, Event) and item.kind == "gate" and not item.keeps_z


def _apply_gate(
    gate: Event,
    state: Wavefunctions | SingleQubit,
    positions: list[int],
    readings: dict[Event, np.ndarray],
) -> None:
    where = gate.condition.holds(readings.__getitem__) if gate.condition else None
    state.apply(gate.matrix, positions, where)
    if gate.dephasing:
        state.dephase(positions[0], gate.dephasing)
    if gate.depolarizing:
        state.depolarize(positions, gate.depolarizing * (1 if where is None else where))


def _as_kept(measurement: Event, outcome: np.ndarray, shots: Shots) -> np.ndarray:
    """A branch sees the same error of a reading as the counts do, so that is drawn at once."""
    if not measurement.is_decisive:
        return outcome
    false_one, false_zero = measurement.misreading
    return outcome ^ (shots.rng.random(len(shots)) < np.where(outcome, false_zero, false_one))
