"""The idles of a scheduled circuit, qubit by qubit."""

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
    """A qubit's delays and waiting between two of its instructions, in ticks.

    Attributes:
        length: The part of it that is certain.
        stretch: What feedforward and branches are expected to add to that.
        before: The instruction that ends it, unless the circuit does.
        between: The instructions before and after it that tie its qubit to others, if any.
        is_open: Whether pulses can be timed in it.
        pulse_times: When the middle of each of its pulses is expected.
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
        """Its expected length."""
        return self.length + self.stretch

    @property
    def end(self) -> int:
        """When it is expected to be over."""
        return self.start + self.span

    def give(self, pulses: PulseSequence, width: int) -> None:
        """Let it have pulses that each take that long."""
        free = self.span - len(pulses) * width
        self.pulses = pulses
        self.pulse_times = [
            self.start + share * free + (k + 0.5) * width for k, share in enumerate(pulses.times)
        ]


class _Run(NamedTuple):
    """A qubit's own instructions between two that tie it to others, and its states around them."""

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
    """The idles between a qubit's steps, in a circuit of that length.

    With `may_move`, its one-qubit gates are moved so that it waits where that harms it least.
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
    if run.first is None or run.last is None:
        return False
    busy = sum([step.duration for step in run.steps if step.kind != "delay"])
    return run.first.end + busy == run.last.start


def _safest_place(run: _Run) -> int:
    """Before which of its steps a run should wait. Beside a delay, the two make one idle."""

    def risk(place: int) -> tuple[int, bool]:
        state = run.states[place]
        beside = run.steps[max(place - 1, 0) : place + 1]
        rank = state.value if state.value is not None else 2 + state.interval.phase_matters
        return rank, all(step.kind != "delay" for step in beside)

    return min(range(len(run.states)), key=risk) if run.steps else 0


def _idles_in(qubit: int, run: _Run, length: int, place: int, may_stretch: bool) -> list[Idle]:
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
    """Whether nothing in it, and nothing that it waits for, lacks a duration."""
    if not all(step.is_timed for step in run.steps):
        return False
    if run.last is None:
        return True
    behind = run.first.untimed_before + (not run.first.is_timed) if run.first else 0
    return run.last.untimed_before <= behind


def _move(steps: Sequence[TimedInstruction], now: int) -> None:
    """Start these steps as early as possible."""
    for step in steps:
        step.start = aligned(now, step.alignment)
        now = step.end
