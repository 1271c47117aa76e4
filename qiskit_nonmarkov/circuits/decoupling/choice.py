"""Choose the dynamical decoupling (DD) sequence of each idle by the error that it leaves.

The error has two parts: the qubit's own noise (`SequenceErrors`), and phases from its neighbours.
A neighbour whose excitation is n(t) turns a qubit by 2π·f_zz·∫ y(t) n(t) dt, where the toggling
function y = ±1 changes sign at each of the qubit's pulses. If the neighbour's state is not known, n
is ½ ± y'(t)/2, with the neighbour's own y' and with a sign that is new in each of its phase
intervals. So a choice depends on the neighbours' pulses, and the idles are settled one by one.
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
from qiskit_nonmarkov.noise.idle import IdleChannel, IdleTable, choose_sequence
from qiskit_nonmarkov.physics.channels import average_error
from qiskit_nonmarkov.physics.sequences import (
    ECHO_PAIR,
    MAX_DUTY,
    NO_PULSES,
    PulseSequence,
    cpmg,
    pdd,
)

# Where the first pulse of a pair may fall, as a fraction of the idle's first half. The second
# follows half an idle later. The middle is best, unless another offset cancels more ZZ.
_PAIR_OFFSETS = np.array([4, 8, 0, 6, 2, 5, 3, 7, 1]) / 8
# In Hz. Without a model, a qubit is taken to be off by this much, as beside a few neighbours.
_ASSUMED_DETUNING = 20e3
# In seconds, the idles at which the errors of such a qubit are tabulated.
_ASSUMED_TIMES = np.geomspace(1e-8, 1e-3, 100)


class SequenceErrors:
    """A table of one qubit's error under each candidate sequence, by the idle's length.

    The candidates are no pulses, a pair at each of `_PAIR_OFFSETS`, and the longer sequences of
    `table`. Each has evenly spaced pulses. The pairs are interpolated quadratically between the
    centred pair and the pair that ends with the idle.

    Attributes:
        sequences: The candidates. The first has no pulses.
        counts: The number of pulses of each.
        offsets: The time of each one's first pulse, as a fraction of the pulse spacing.
        is_assumed: Whether the errors are assumed, because no run has a model of the qubit.
    """

    def __init__(self, table: IdleTable, *, is_assumed: bool = False) -> None:
        kept = np.stack([table.coherence, table.population], axis=1)
        row_of = dict(zip(table.sequences, kept, strict=True))
        centred = row_of.pop(ECHO_PAIR)
        at_the_end = np.minimum(row_of.pop(pdd(2), centred), centred)
        rows = {NO_PULSES: row_of.pop(NO_PULSES)}
        for offset in _PAIR_OFFSETS.tolist():
            rows[_pair_at(offset)] = centred + (2 * offset - 1) ** 2 * (at_the_end - centred)
        rows |= row_of
        self.sequences = list(rows)
        self.counts = np.array([len(sequence) for sequence in rows])
        self.offsets = np.array(
            [len(sequence) * sequence.times[0] if sequence else 1.0 for sequence in rows]
        )
        self.is_assumed = is_assumed
        coherence, population = np.transpose(list(rows.values()), (1, 2, 0))
        # Where the phase does not matter, only the flips count.
        self._errors = np.array([(1 - population) / 3, average_error(coherence, population)])
        self._times = table.times.tolist()

    @classmethod
    def assumed(cls, pulse_error: float, colour: int, decay: float) -> Self:
        """Return the table of a qubit without a model, whose only dephasing is a static detuning.

        Args:
            pulse_error: The listed error of one π pulse.
            colour: The qubit's class in a colouring of the coupling graph. Pairs of pulses can
                cancel the ZZ between two classes. Each two further classes need twice the pulses.
            decay: The qubit's 1/T1 in 1/s, or 0.
        """
        sequences = [NO_PULSES, ECHO_PAIR]
        for doublings in range(1, colour // 2 + 1):
            sequences += [cpmg(2 << doublings), pdd(2 << doublings)]
        left = np.array([max(1 - 2 * pulse_error, 0.0) ** len(sequence) for sequence in sequences])
        kept = np.tile(left[:, None], (2, 1, len(_ASSUMED_TIMES)))
        kept[0, 0] = np.exp(-((2 * np.pi * _ASSUMED_DETUNING * _ASSUMED_TIMES) ** 2) / 2)
        kept[1] *= np.exp(-decay * _ASSUMED_TIMES)
        return cls(IdleTable(tuple(sequences), _ASSUMED_TIMES, *kept), is_assumed=True)

    def errors(self, seconds: float, *, phase_matters: bool) -> np.ndarray:
        """Return the average gate error of an idle under each sequence, with neighbours in |0⟩.

        Args:
            seconds: The idle's length. Beyond the table, the nearest entry is used.
            phase_matters: If False, only the loss of population counts.

        Returns:
            A new array of shape (sequences,).
        """
        later = min(max(bisect(self._times, seconds), 1), len(self._times) - 1)
        start, end = self._times[later - 1 : later + 1]
        share = min(max((seconds - start) / (end - start), 0.0), 1.0)
        errors = self._errors[int(phase_matters)]
        return (1 - share) * errors[later - 1] + share * errors[later]


@cache
def _pair_at(offset: float) -> PulseSequence:
    """Return two pulses half an idle apart, the first at `offset` times half of the idle."""
    return replace(ECHO_PAIR, times=(offset / 2, (1 + offset) / 2))


# A pulse at each end of an idle "parks" a qubit that is certainly in |1⟩ in |0⟩, where it cannot
# decay.
_PARKING = replace(ECHO_PAIR, times=(0.0, 1.0))
# In radians, the unknown phase from a neighbour's readout where no run has measured it. Published
# errors of a neighbour's readout amount to more, but most qubits have less.
_ASSUMED_READOUT_PHASE = 0.1
# The readout pulse is taken to last for one of these fractions of the measurement.
_ASSUMED_PULSE_SHARES = (0.3, 0.5, 0.8)


@dataclass(frozen=True)
class PulsedQubit:
    """What the choice of pulses needs to know of a qubit that may get some.

    Attributes:
        channel: The qubit's idle noise, or None if no run has a model of it.
        decay: Its 1/T1 in 1/s, for use without a model. It is 0 if it is not known.
        pi_pulse: How it plays a π pulse.
        couplings: The rate at which each neighbour in |1⟩ turns it, in radians per tick.
        uncorrected: The part of each coupling whose predictable phase no `rz` will undo.
        colour: Its class in a colouring of the coupling graph. Of two equal idles, that of the
            lower class chooses first, and so gets the centred pulses.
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
    def sequences(self) -> SequenceErrors:
        """The qubit's table of errors, computed on first use since a circuit needs only a few."""
        if self.channel is None:
            return SequenceErrors.assumed(self.pi_pulse.error, self.colour, self.decay)
        return SequenceErrors(self.channel.table())


class _FrequencyShift(NamedTuple):
    """A constant shift of a qubit's frequency for some time.

    Attributes:
        source: Phases with the same source add coherently. Different sources are independent.
        start: When the shift begins, in ticks.
        end: When it ends, in ticks.
        rate: The shift, in radians per tick.
    """

    source: object
    start: float
    end: float
    rate: float


class StateHistory:
    """A qubit's ideal states and the pulses chosen for it so far, by the expected time in ticks."""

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
        """Record a pulse, so that the neighbours' later choices take it into account."""
        insort(self._pulses, time)

    def between(self, start: float, end: float) -> Iterator[tuple[float, State, int]]:
        """Cut a span of time at every pulse and every change of the ideal state.

        Yields:
            For each piece: its end, the ideal state, and the number of pulses since the circuit's
            start.
        """
        change = bisect(self._changes, start)
        pulse = bisect(self._pulses, start)
        changes = [(time, 1) for time in self._changes[change : bisect(self._changes, end)]]
        pulses = [(time, 0) for time in self._pulses[pulse : bisect(self._pulses, end)]]
        for time, is_change in [*sorted(changes + pulses), (end, 0)]:
            yield time, self._states[change], pulse
            change += is_change
            pulse += 1 - is_change

    def readouts_between(self, start: float, end: float) -> list[TimedInstruction]:
        """Return the qubit's measurements that begin from `start` on and before `end`."""
        first, last = (bisect_left(self._readouts, t, key=lambda s: s.start) for t in (start, end))
        return self._readouts[first:last]

    def unreversed_time(self, time: float, end: float) -> float:
        """Return for how many ticks the circuit's own gates leave the state at `time` unchanged.

        A phase builds up unechoed for that long. `end` bounds the last state.
        """
        change = bisect(self._changes, time)
        start = self._changes[change - 1] if change else 0.0
        return (self._changes[change] if change < len(self._changes) else end) - start


def choose_pulses(
    idles: Sequence[Idle],
    pulsed_qubits: Mapping[int, PulsedQubit],
    histories: Mapping[int, StateHistory],
    tick: float,
) -> None:
    """Choose the sequence of each idle, and store it in the idle.

    The choice is greedy, and each idle sees the pulses chosen before it. Qubits that are certainly
    in |1⟩ come first, then idles whose phase matters, then the rest. Within each group, the longest
    idle comes first.

    Args:
        idles: The idles of all qubits.
        pulsed_qubits: The qubits that may get pulses.
        histories: The history of every qubit with instructions. The chosen pulses are added to it.
        tick: The length of a tick, in seconds.
    """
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
            idle.give(
                _best_sequence(idle, pulsed, histories, buildup, tick), pulsed.pi_pulse.duration
            )
        elif _pays_to_park(idle.span * tick, pulsed):
            idle.give(_PARKING, pulsed.pi_pulse.duration)
        echoed[idle.state] += idle.span * bool(idle.pulses)
        for time in idle.pulse_times:
            history.add_pulse(time)


def _may_gain(idle: Idle, pulsed: PulsedQubit) -> bool:
    """Return whether an idle is a candidate for pulses.

    It must have a known length and room for a pair. Pulses would only lift a qubit in |0⟩ to where
    it decays, and are of no use in a last idle whose phase does not matter.
    """
    has_room = len(ECHO_PAIR) * pulsed.pi_pulse.duration <= MAX_DUTY * idle.span
    is_over = idle.before is None and not idle.state.interval.phase_matters
    return idle.is_open and has_room and idle.state.value != 0 and not is_over


def _pays_to_park(seconds: float, pulsed: PulsedQubit) -> bool:
    """Return whether a qubit in |1⟩ is likelier to decay in an idle than two pulses are to fail."""
    # The table has the average gate error, which is a third of the probability that |1⟩ decays.
    decay = 3 * pulsed.sequences.errors(seconds, phase_matters=False)[0]
    return bool(decay > len(_PARKING) * pulsed.pi_pulse.error)


def _best_sequence(
    idle: Idle,
    pulsed: PulsedQubit,
    histories: Mapping[int, StateHistory],
    buildup: float,
    tick: float,
) -> PulseSequence:
    """Return the sequence for one idle of a qubit whose value is not certain.

    Each candidate's error is that of the qubit's own noise plus that of the phases from its
    neighbours. A candidate is ruled out if its pulses fill more than `MAX_DUTY` of the idle, or
    need an axis that the qubit lacks. A qubit without a model must get pulses if their listed error
    is below that of the assumed detuning. `choose_sequence` then takes the shortest sequence that
    is nearly the best.

    Args:
        idle: The idle.
        pulsed: The idle's qubit.
        histories: The states of all qubits, with the pulses chosen so far.
        buildup: The time over which a phase adds up without pulses, divided by the idle's length.
            The error grows with the square of the phase, so an unechoed idle costs this many times
            more than it would alone.
        tick: The length of a tick, in seconds.
    """
    sequences = pulsed.sequences
    seconds = idle.span * tick
    matters = idle.state.interval.phase_matters
    errors = sequences.errors(seconds, phase_matters=matters)
    if sequences.is_assumed and errors[1] < errors[0]:
        errors[0] = np.inf
    elif matters and not sequences.is_assumed:
        errors[0] = max(
            errors[0], sequences.errors(buildup * seconds, phase_matters=True)[0] / buildup
        )
    duty = sequences.counts * (pulsed.pi_pulse.duration / idle.span)
    errors[duty > MAX_DUTY] = np.inf
    if not pulsed.pi_pulse.has_any_axis:
        errors[[any(sequence.axes) for sequence in sequences.sequences]] = np.inf
    shifts = list(_zz_shifts(idle, pulsed, histories))
    if matters and pulsed.assumes_readout_phase:
        shifts += _readout_shifts(idle, pulsed, histories)
    if shifts:
        from_others = _phase_errors(idle, sequences, duty, shifts)
        from_others[0] *= buildup
        errors += from_others
    return sequences.sequences[choose_sequence(errors, sequences.counts)]


def _zz_shifts(
    idle: Idle, pulsed: PulsedQubit, histories: Mapping[int, StateHistory]
) -> Iterator[_FrequencyShift]:
    """Yield the frequency shifts that the neighbours' ZZ gives a qubit during an idle.

    A neighbour's mean excitation gives a predictable phase, of which only the uncorrected part
    counts. A neighbour of uncertain value adds ± half of the coupling, with an independent sign in
    each of its phase intervals. That part entangles, so it counts if either qubit's phase matters.
    """
    matters = idle.state.interval.phase_matters
    for neighbour in filter(histories.__contains__, pulsed.couplings):
        since = float(idle.start)
        coupling = pulsed.couplings[neighbour]
        for until, state, pulses in histories[neighbour].between(since, idle.end):
            # A qubit is measured mid-circuit because it may differ from its ideal value, as in a
            # code. So its value then counts as unknown.
            value = None if state.interval.was_read else state.value
            excited = 0.5 if value is None else value ^ pulses % 2
            if matters and excited:
                yield _FrequencyShift(
                    "certain", since, until, pulsed.uncorrected[neighbour] * excited
                )
            if value is None and (matters or state.interval.phase_matters):
                sign = (-1) ** (state.reversals + pulses)
                yield _FrequencyShift(state.interval, since, until, coupling * sign / 2)
            since = until


def _readout_shifts(
    idle: Idle, pulsed: PulsedQubit, histories: Mapping[int, StateHistory]
) -> Iterator[_FrequencyShift]:
    """Yield the assumed frequency shifts from the neighbours' measurements during an idle.

    The length of the readout pulse is not known. So each assumed length is an independent source,
    with an equal part of the phase's variance.
    """
    phase = _ASSUMED_READOUT_PHASE / len(_ASSUMED_PULSE_SHARES) ** 0.5
    for neighbour in filter(histories.__contains__, pulsed.couplings):
        for step in histories[neighbour].readouts_between(idle.start, idle.end):
            for share in _ASSUMED_PULSE_SHARES if step.duration else ():
                start = step.start
                length = share * step.duration
                end = min(start + length, idle.end)
                yield _FrequencyShift((neighbour, share), start, end, phase / length)


def _phase_errors(
    idle: Idle, sequences: SequenceErrors, duty: np.ndarray, shifts: Sequence[_FrequencyShift]
) -> np.ndarray:
    """Return the error that frequency shifts add to an idle under each sequence.

    Each source leaves the phase φ = ∫ y(t)·rate dt, which costs the average error (1 − cos φ)/3.

    Args:
        idle: The idle.
        sequences: The candidate sequences.
        duty: The fraction of the idle that the pulses of each sequence fill.
        shifts: The frequency shifts.

    Returns:
        An array of shape (sequences,).
    """
    sources, starts, ends, rates = zip(*shifts, strict=True)
    column = {source: k for k, source in enumerate(dict.fromkeys(sources))}
    weights = np.zeros((len(shifts), len(column)))
    weights[range(len(shifts)), [column[source] for source in sources]] = rates
    shares = (np.array([starts, ends]) - idle.start) / idle.span
    collected = _unechoed_shares(sequences, duty, shares[:, None])
    phases = idle.span * (collected[1] - collected[0]) @ weights
    # Beyond a quarter of a turn, a phase is not known well enough to count on its return.
    return (1 - np.cos(np.minimum(np.abs(phases), np.pi / 2))).sum(axis=1) / 3


def _unechoed_shares(sequences: SequenceErrors, duty: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Return ∫ y dt from an idle's start, in units of its length and up to a constant.

    For evenly spaced pulses, this integral of the toggling function y is a triangle wave.

    Args:
        sequences: The candidate sequences.
        duty: The fraction of the idle that the pulses of each sequence fill.
        shares: The upper limits as fractions of the idle, of shape (..., 1, limits).

    Returns:
        An array of shape (..., sequences, limits).
    """
    counts = np.maximum(sequences.counts, 1)[:, None]
    offsets = (sequences.offsets * (1 - duty) + duty / 2)[:, None]
    return -np.abs((counts * shares - offsets + 1) % 2 - 1) / counts
