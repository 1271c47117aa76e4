"""The pulses of each idle, by the error that they leave it with, its neighbours' ZZ included.

A neighbour whose excitation is n(t) turns a qubit by 2π·f_zz·∫ y(t) n(t) dt, where y = ±1 changes
sign at each of the qubit's pulses. If the neighbour's state is not known, n is ½ ± y'(t)/2, with
the neighbour's own y' and with a sign that is new in each of its phase intervals.
"""

from bisect import bisect, bisect_left, insort
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.circuits.analysis.states import State
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.circuits.decoupling.idles import Idle
from qiskit_nonmarkov.circuits.decoupling.writer import PiPulse
from qiskit_nonmarkov.noise.idle import IdleChannel, IdleTable, choose_train
from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.sequences import (
    ECHO_PAIR,
    MAX_DUTY,
    NO_PULSES,
    PulseSequence,
    cpmg,
    pdd,
)

# Where a pair's first pulse may fall within the first half of an idle. The middle is best, unless
# another place cancels more ZZ.
_PAIR_OFFSETS = np.array([4, 8, 0, 6, 2, 5, 3, 7, 1]) / 8
# In Hz. Without a model, a qubit is taken to be off by this much, as beside a few neighbours.
_ASSUMED_DETUNING = 20e3
_ASSUMED_TIMES = np.geomspace(1e-8, 1e-3, 100)


class TrainErrors:
    """One qubit's trains, each of evenly spaced pulses, and its errors under them.

    Attributes:
        counts: The number of pulses of each train. The first has none.
        offsets: Where its first pulse falls, as a share of their spacing.
        is_assumed: Whether no run stands behind the errors.
    """

    def __init__(self, table: IdleTable, *, is_assumed: bool = False) -> None:
        kept = np.stack([table.coherence, table.population], axis=1)
        row_of = dict(zip(table.trains, kept, strict=True))
        centred = row_of.pop(ECHO_PAIR)
        at_the_end = np.minimum(row_of.pop(pdd(2), centred), centred)
        rows = {NO_PULSES: row_of.pop(NO_PULSES)}
        for offset in _PAIR_OFFSETS.tolist():
            rows[_pair_at(offset)] = centred + (2 * offset - 1) ** 2 * (at_the_end - centred)
        rows |= row_of
        self.sequences = list(rows)
        self.counts = np.array([len(train) for train in rows])
        self.offsets = np.array([len(train) * train.times[0] if train else 1.0 for train in rows])
        self.is_assumed = is_assumed
        coherence, population = np.transpose(list(rows.values()), (1, 2, 0))
        # Where the phase does not matter, only the flips count.
        self._errors = np.array([(1 - population) / 3, average_error(coherence, population)])
        self._times = table.times.tolist()

    @classmethod
    def assumed(cls, pulse_error: float, colour: int, decay: float) -> Self:
        """Pairs of pulses. They can cancel ZZ between two colours of qubits, and more need more."""
        sequences = [NO_PULSES, ECHO_PAIR]
        for doublings in range(1, colour // 2 + 1):
            sequences += [cpmg(2 << doublings), pdd(2 << doublings)]
        left = np.array([max(1 - 2 * pulse_error, 0.0) ** len(train) for train in sequences])
        kept = np.tile(left[:, None], (2, 1, len(_ASSUMED_TIMES)))
        kept[0, 0] = np.exp(-((2 * np.pi * _ASSUMED_DETUNING * _ASSUMED_TIMES) ** 2) / 2)
        kept[1] *= np.exp(-decay * _ASSUMED_TIMES)
        return cls(IdleTable(tuple(sequences), _ASSUMED_TIMES, *kept), is_assumed=True)

    def errors(self, seconds: float, *, phase_matters: bool) -> np.ndarray:
        """One minus the average fidelity under each train, beside resting neighbours."""
        later = min(max(bisect(self._times, seconds), 1), len(self._times) - 1)
        start, end = self._times[later - 1 : later + 1]
        share = min(max((seconds - start) / (end - start), 0.0), 1.0)
        errors = self._errors[int(phase_matters)]
        return (1 - share) * errors[later - 1] + share * errors[later]


@cache
def _pair_at(offset: float) -> PulseSequence:
    return replace(ECHO_PAIR, times=(offset / 2, (1 + offset) / 2))


# It takes a qubit that is known to be in |1⟩ to |0⟩ for the whole idle.
_PARKING = replace(ECHO_PAIR, times=(0.0, 1.0))
# In radians. Published errors of a neighbour's readout amount to more, but most qubits have less.
_ASSUMED_READOUT_PHASE = 0.1
# Its pulse is taken to last for one of these shares of the instruction.
_ASSUMED_PULSE_SHARES = (0.3, 0.5, 0.8)


@dataclass(frozen=True)
class PulsedQubit:
    """A qubit that may get pulses.

    Attributes:
        channel: Its idle, if a run has a model of it.
        decay: Its 1/T1, which stands in for that model. It is 0 if it is not known.
        couplings: The angle per tick by which each neighbour in |1⟩ turns it.
        uncorrected: The part of each that no `rz` will undo, if the neighbour's state is known.
        colour: Qubits of a lower one choose first.
        assumes_readout_phase: Whether a neighbour's readout is taken to give it an unknown phase.
    """

    channel: IdleChannel | None
    decay: float
    pi_pulse: PiPulse
    couplings: Mapping[int, float]
    uncorrected: Mapping[int, float]
    colour: int
    assumes_readout_phase: bool

    @cached_property
    def trains(self) -> TrainErrors:
        """Its own errors. They are worked out only for the qubits that a circuit uses."""
        if self.channel is None:
            return TrainErrors.assumed(self.pi_pulse.error, self.colour, self.decay)
        return TrainErrors(self.channel.table())


class _Exposure(NamedTuple):
    """A time in which a qubit turns at `rate`. The turns with the same `source` add up."""

    source: object
    start: float
    end: float
    rate: float


class StateHistory:
    """A qubit's states along the expected time, and the pulses that it has been given so far."""

    def __init__(self, steps: Sequence[TimedInstruction], states: Sequence[State]) -> None:
        self._changes: list[float] = []
        self._states = [states[0]]
        self._pulses: list[float] = []
        self._readouts = [step for step in steps if step.is_readout]
        for step, state in zip(steps, states[1:], strict=True):
            if state != self._states[-1]:
                self._changes.append(step.acts_at)
                self._states.append(state)

    def add_pulse(self, time: float) -> None:
        """Take note of a pulse."""
        insort(self._pulses, time)

    def between(self, start: float, end: float) -> Iterator[tuple[float, State, int]]:
        """For each stretch in that time: its end, the state, and the number of pulses before."""
        change = bisect(self._changes, start)
        pulse = bisect(self._pulses, start)
        changes = [(time, 1) for time in self._changes[change : bisect(self._changes, end)]]
        pulses = [(time, 0) for time in self._pulses[pulse : bisect(self._pulses, end)]]
        for time, is_change in [*sorted(changes + pulses), (end, 0)]:
            yield time, self._states[change], pulse
            change += is_change
            pulse += 1 - is_change

    def readouts_between(self, start: float, end: float) -> list[TimedInstruction]:
        """The measurements that begin in that time."""
        first, last = (bisect_left(self._readouts, t, key=lambda s: s.start) for t in (start, end))
        return self._readouts[first:last]

    def unreversed_time(self, time: float, end: float) -> float:
        """How long the state at that time lasts, in a circuit that is over at `end`."""
        change = bisect(self._changes, time)
        start = self._changes[change - 1] if change else 0.0
        return (self._changes[change] if change < len(self._changes) else end) - start


def choose_pulses(
    idles: Sequence[Idle],
    pulsed_qubits: Mapping[int, PulsedQubit],
    histories: Mapping[int, StateHistory],
    tick: float,
) -> None:
    """Give each idle its pulses, the longest first, knowing those that have been given."""
    end = max((idle.end for idle in idles), default=0)
    echoed: Counter[State] = Counter()
    wanted = [
        idle
        for idle in idles
        if idle.qubit in pulsed_qubits and _may_gain(idle, pulsed_qubits[idle.qubit])
    ]

    def order(idle: Idle) -> tuple[int, int, int]:
        # Either end of an edge can cancel its ZZ, but one in a superposition gains more by it.
        # A qubit in |1⟩ is settled before both, as it looks at no neighbour.
        rank = 2 if idle.state.value else idle.state.interval.phase_matters
        return rank, idle.span, -pulsed_qubits[idle.qubit].colour

    for idle in sorted(wanted, key=order, reverse=True):
        pulsed = pulsed_qubits[idle.qubit]
        history = histories[idle.qubit]
        if idle.state.value is None:
            exposed = history.unreversed_time(idle.start + idle.span / 2, end)
            buildup = max((exposed - echoed[idle.state]) / idle.span, 1.0)
            idle.give(_best_train(idle, pulsed, histories, buildup, tick), pulsed.pi_pulse.duration)
        elif _pays_to_park(idle.span * tick, pulsed):
            idle.give(_PARKING, pulsed.pi_pulse.duration)
        echoed[idle.state] += idle.span * bool(idle.pulses)
        for time in idle.pulse_times:
            history.add_pulse(time)


def _may_gain(idle: Idle, pulsed: PulsedQubit) -> bool:
    has_room = len(ECHO_PAIR) * pulsed.pi_pulse.duration <= MAX_DUTY * idle.span
    is_over = idle.before is None and not idle.state.interval.phase_matters
    return idle.is_open and has_room and idle.state.value != 0 and not is_over


def _pays_to_park(seconds: float, pulsed: PulsedQubit) -> bool:
    # The average counts |0⟩ too, which does not decay, and two thirds of each flip.
    decay = 3 * pulsed.trains.errors(seconds, phase_matters=False)[0]
    return bool(decay > len(_PARKING) * pulsed.pi_pulse.error)


def _best_train(
    idle: Idle,
    pulsed: PulsedQubit,
    histories: Mapping[int, StateHistory],
    buildup: float,
    tick: float,
) -> PulseSequence:
    """`buildup` is how many times longer than this idle a phase has to add up, without pulses."""
    trains = pulsed.trains
    seconds = idle.span * tick
    matters = idle.state.interval.phase_matters
    errors = trains.errors(seconds, phase_matters=matters)
    if trains.is_assumed and errors[1] < errors[0]:
        errors[0] = np.inf
    elif matters and not trains.is_assumed:
        errors[0] = max(
            errors[0], trains.errors(buildup * seconds, phase_matters=True)[0] / buildup
        )
    duty = trains.counts * (pulsed.pi_pulse.duration / idle.span)
    errors[duty > MAX_DUTY] = np.inf
    if not pulsed.pi_pulse.has_any_axis:
        errors[[any(sequence.axes) for sequence in trains.sequences]] = np.inf
    exposures = list(_to_zz(idle, pulsed, histories))
    if matters and pulsed.assumes_readout_phase:
        exposures += _to_readouts(idle, pulsed, histories)
    if exposures:
        from_others = _phase_errors(idle, trains, duty, exposures)
        from_others[0] *= buildup
        errors += from_others
    return trains.sequences[choose_train(errors, trains.counts)]


def _to_zz(
    idle: Idle, pulsed: PulsedQubit, histories: Mapping[int, StateHistory]
) -> Iterator[_Exposure]:
    """A neighbour's ZZ adds a phase that is certain, and one that depends on its state."""
    matters = idle.state.interval.phase_matters
    for neighbour in filter(histories.__contains__, pulsed.couplings):
        since = float(idle.start)
        coupling = pulsed.couplings[neighbour]
        for until, state, pulses in histories[neighbour].between(since, idle.end):
            # A qubit is read within a circuit because it may differ from its ideal value.
            value = None if state.interval.was_read else state.value
            excited = 0.5 if value is None else value ^ pulses % 2
            if matters and excited:
                yield _Exposure("certain", since, until, pulsed.uncorrected[neighbour] * excited)
            if value is None and (matters or state.interval.phase_matters):
                sign = (-1) ** (state.reversals + pulses)
                yield _Exposure(state.interval, since, until, coupling * sign / 2)
            since = until


def _to_readouts(
    idle: Idle, pulsed: PulsedQubit, histories: Mapping[int, StateHistory]
) -> Iterator[_Exposure]:
    """Each length of the readout pulse counts as a source, with its part of the variance."""
    phase = _ASSUMED_READOUT_PHASE / len(_ASSUMED_PULSE_SHARES) ** 0.5
    for neighbour in filter(histories.__contains__, pulsed.couplings):
        for step in histories[neighbour].readouts_between(idle.start, idle.end):
            for share in _ASSUMED_PULSE_SHARES if step.duration else ():
                start = step.start
                length = share * step.duration
                end = min(start + length, idle.end)
                yield _Exposure((neighbour, share), start, end, phase / length)


def _phase_errors(
    idle: Idle, trains: TrainErrors, duty: np.ndarray, exposures: Sequence[_Exposure]
) -> np.ndarray:
    """What they add to the error under each train."""
    sources, starts, ends, rates = zip(*exposures, strict=True)
    column = {source: k for k, source in enumerate(dict.fromkeys(sources))}
    weights = np.zeros((len(exposures), len(column)))
    weights[range(len(exposures)), [column[source] for source in sources]] = rates
    shares = (np.array([starts, ends]) - idle.start) / idle.span
    collected = _unechoed_shares(trains, duty, shares[:, None])
    phases = idle.span * (collected[1] - collected[0]) @ weights
    # Beyond a quarter of a turn, a phase is not known well enough to count on its return.
    return (1 - np.cos(np.minimum(np.abs(phases), np.pi / 2))).sum(axis=1) / 3


def _unechoed_shares(trains: TrainErrors, duty: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """∫ y up to these shares of the idle, but for a constant. It is a triangle wave."""
    counts = np.maximum(trains.counts, 1)[:, None]
    offsets = (trains.offsets * (1 - duty) + duty / 2)[:, None]
    return -np.abs((counts * shares - offsets + 1) % 2 - 1) / counts
