"""Find the idles of a scheduled circuit, qubit by qubit.

An idle is all the time between two instructions of one qubit, whatever its neighbours do meanwhile.
An instruction *ties* a qubit to the rest of the circuit if it has further qubits or classical bits,
or is a barrier or control flow. Between two ties, the qubit's own gates can move within their slack
without changing any other time.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qiskit.circuit import CONTROL_FLOW_OP_NAMES

from qiskit_nonmarkov.circuits.analysis.states import State
from qiskit_nonmarkov.circuits.analysis.timed_instruction import TimedInstruction
from qiskit_nonmarkov.circuits.analysis.timing import aligned
from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence

_NEVER_MOVED = {"barrier", *CONTROL_FLOW_OP_NAMES}


@dataclass(slots=True, eq=False)
class Idle:
    """A qubit's delays and waiting between two of its instructions. Times are in ticks.

    Attributes:
        qubit: The qubit that waits.
        start: When the idle is expected to start.
        length: The part of its duration that is certain.
        stretch: What feedforward and branches are expected to add to `length`.
        state: The qubit's ideal state meanwhile.
        before: The instruction that follows the idle, or None at the end of the circuit.
        between: The ties before and after the idle, with None for the circuit's start or end.
        is_open: Whether the idle's duration is known well enough to place pulses in it.
        pulses: The decoupling sequence chosen for it.
        pulse_times: When the middle of each pulse is expected.
    """

    qubit: int
    start: int
    length: int
    stretch: int
    state: State
    before: TimedInstruction | None
    between: tuple[TimedInstruction | None, TimedInstruction | None]
    is_open: bool
    pulses: PulseSequence = NO_PULSES
    pulse_times: Sequence[float] = ()

    @property
    def span(self) -> int:
        """The expected duration, in ticks."""
        return self.length + self.stretch

    @property
    def end(self) -> int:
        """The tick at which the idle is expected to end."""
        return self.start + self.span

    def give(self, pulses: PulseSequence, width: int) -> None:
        """Assign a sequence of pulses that each take `width` ticks.

        The sequence's times are fractions of the time that the pulses leave free.
        """
        free = self.span - len(pulses) * width
        self.pulses = pulses
        self.pulse_times = [
            self.start + share * free + (k + 0.5) * width for k, share in enumerate(pulses.times)
        ]


class _Run(NamedTuple):
    """A qubit's own instructions between two ties.

    Attributes:
        first: The tie before them, or None at the circuit's start.
        steps: The one-qubit gates, resets and delays.
        last: The tie after them, or None at the circuit's end.
        states: The ideal state before each of `steps`, and after the last.
    """

    first: TimedInstruction | None
    steps: Sequence[TimedInstruction]
    last: TimedInstruction | None
    states: Sequence[State]


def idles_of(
    qubit: int,
    steps: Sequence[TimedInstruction],
    states: Sequence[State],
    length: int,
    *,
    may_move: bool,
    may_stretch: bool,
) -> list[Idle]:
    """Return the idles of one qubit. The starts of its steps may be changed.

    Args:
        qubit: The qubit.
        steps: Its instructions, scheduled as late as possible.
        states: Its ideal state in each slot.
        length: The tick at which its last wait ends.
        may_move: Whether to move one-qubit gates so that the qubit waits where that harms least.
        may_stretch: Whether the uncertain part of a wait will be filled by a `stretch`.
    """
    idles: list[Idle] = []
    ties = [k for k, step in enumerate(steps) if len(step.wires) > 1 or step.kind in _NEVER_MOVED]
    for start, end in zip([-1, *ties], [*ties, len(steps)], strict=True):
        first = steps[start] if start >= 0 else None
        last = steps[end] if end < len(steps) else None
        run = _Run(first, steps[start + 1 : end], last, states[start + 1 : end + 1])
        if _has_no_wait(run):
            continue
        place = _safest_place(run) if may_move else 0
        idles += _idles_in(qubit, run, length, place, may_stretch)
    return idles


def _has_no_wait(run: _Run) -> bool:
    """Return whether a run's gates fill all the time between its two ties."""
    if run.first is None or run.last is None:
        return False
    busy = sum([step.duration for step in run.steps if step.kind != "delay"])
    return run.first.end + busy == run.last.start


def _safest_place(run: _Run) -> int:
    """Return the index of the step before which a run should spend its slack.

    Waiting harms least in |0⟩, then in |1⟩, then where the phase does not matter, as just before a
    measurement. Among equals, a place beside a delay is best, because the two then make one idle.
    """

    def risk(place: int) -> tuple[int, bool]:
        state = run.states[place]
        beside = run.steps[max(place - 1, 0) : place + 1]
        rank = state.value if state.value is not None else 2 + state.interval.phase_matters
        return rank, all(step.kind != "delay" for step in beside)

    return min(range(len(run.states)), key=risk) if run.steps else 0


def _idles_in(qubit: int, run: _Run, length: int, place: int, may_stretch: bool) -> list[Idle]:
    """Move a run's slack to before the step with the index `place`, and return the run's idles.

    Delays merge with the waits beside them. If the run's duration is not known, only its explicit
    delays make idles, and these are not open to pulses.
    """
    now = run.first.end if run.first else 0
    is_open = _is_timed(run)
    uncertain = run.last.uncertain_waits[qubit] if run.last and run.last.uncertain_waits else 0
    _move(run.steps[:place], now)
    for step in run.steps[place:]:
        step.start += uncertain
    idles, delays = [], 0
    for k, following in enumerate([*run.steps, run.last]):
        if following and following.kind == "delay" and following.is_timed:
            delays += following.duration
            continue
        waits = (following.start if following else length) - now if is_open else delays
        stretch = 0
        if k >= place and is_open:
            waits -= uncertain
            stretch = uncertain * may_stretch
            uncertain = 0
        if waits or stretch:
            between = run.first, run.last
            idles.append(
                Idle(qubit, now, waits, stretch, run.states[k], following, between, is_open)
            )
        delays = 0
        now = following.end if following else now
    return idles


def _is_timed(run: _Run) -> bool:
    """Return whether a run's instructions, and all that it waits for, have known durations."""
    if not all(step.is_timed for step in run.steps):
        return False
    if run.last is None:
        return True
    behind = run.first.untimed_before + (not run.first.is_timed) if run.first else 0
    return run.last.untimed_before <= behind


def _move(steps: Sequence[TimedInstruction], now: int) -> None:
    """Start these steps one after the other, as early as possible from the tick `now`."""
    for step in steps:
        step.start = aligned(now, step.alignment)
        now = step.end
