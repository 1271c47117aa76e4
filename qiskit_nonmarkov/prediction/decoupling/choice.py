"""The pulses of each idle, by the error that they leave it with, its neighbours' ZZ included.

A neighbour whose excitation is n(t) turns a qubit by 2π·f_zz·∫ y(t) n(t) dt, where y = ±1 changes
sign at each of the qubit's pulses. If the neighbour's state is not known, n is ½ ± y'(t)/2, with
the neighbour's own y' and with a sign that is new in each of its spells.
"""

from bisect import bisect, insort
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.instructions import MEASURE, RESET
from qiskit_nonmarkov.physics.sequences import ECHO_PAIR, PulseSequence
from qiskit_nonmarkov.prediction.decoupling.costs import Costs
from qiskit_nonmarkov.prediction.decoupling.idles import Idle
from qiskit_nonmarkov.prediction.decoupling.pulses import Pulser
from qiskit_nonmarkov.prediction.decoupling.states import Spell, State
from qiskit_nonmarkov.prediction.decoupling.timing import Step

# It takes a qubit that is known to be in |1⟩ to |0⟩ for the whole idle.
_PARKING = replace(ECHO_PAIR, times=(0.0, 1.0))
# When an instruction changes the state, as a share of its duration. A gate does halfway.
_ACTS_AT = {MEASURE: 0.0, RESET: 1.0}
# At most this share of an idle is taken up by pulses.
_MAX_DUTY = 0.5


@dataclass(frozen=True)
class Site:
    """A qubit that may get pulses.

    Attributes:
        couplings: The angle per tick by which each neighbour in |1⟩ turns it.
        colour: Qubits of a lower one choose first.
    """

    costs: Costs
    pulser: Pulser
    couplings: Mapping[int, float]
    colour: int


class Course:
    """A qubit's states along the expected time, and the pulses that it has been given so far."""

    def __init__(self, steps: Sequence[Step], states: Sequence[State]) -> None:
        self._changes: list[float] = []
        self._states = [states[0]]
        self._pulses: list[float] = []
        for step, state in zip(steps, states[1:], strict=True):
            if state != self._states[-1]:
                self._changes.append(
                    step.start + step.lag + step.duration * _ACTS_AT.get(step.kind, 0.5)
                )
                self._states.append(state)

    def add_pulse(self, time: float) -> None:
        """Take note of a pulse."""
        insort(self._pulses, time)

    def between(self, start: float, end: float) -> Iterator[tuple[float, State, int]]:
        """For each stretch in that time: its end, the state, and the number of pulses before."""
        change, pulse = bisect(self._changes, start), bisect(self._pulses, start)
        changes = [(time, 1) for time in self._changes[change : bisect(self._changes, end)]]
        pulses = [(time, 0) for time in self._pulses[pulse : bisect(self._pulses, end)]]
        for time, is_change in [*sorted(changes + pulses), (end, 0)]:
            yield time, self._states[change], pulse
            change += is_change
            pulse += 1 - is_change

    def unreversed_time(self, time: float, end: float) -> float:
        """How long the state at that time lasts, in a circuit that is over at `end`."""
        change = bisect(self._changes, time)
        start = self._changes[change - 1] if change else 0.0
        return (self._changes[change] if change < len(self._changes) else end) - start


def choose_pulses(
    idles: Sequence[Idle], sites: Mapping[int, Site], courses: Mapping[int, Course], tick: float
) -> None:
    """Give each idle its pulses, the longest first, knowing those that have been given."""
    end = max((idle.expected_end for idle in idles), default=0)
    echoed: Counter[State] = Counter()
    wanted = [idle for idle in idles if idle.qubit in sites and _may_gain(idle, sites[idle.qubit])]

    def order(idle: Idle) -> tuple[int, int, int]:
        # Either end of an edge can cancel its ZZ, but one in a superposition gains more by it.
        # A qubit in |1⟩ is settled before both, as it looks at no neighbour.
        rank = 2 if idle.state.value else idle.state.spell.phase_matters
        return rank, idle.span, -sites[idle.qubit].colour

    for idle in sorted(wanted, key=order, reverse=True):
        site, course = sites[idle.qubit], courses[idle.qubit]
        if idle.state.value is None:
            exposed = course.unreversed_time(idle.expected_start + idle.span / 2, end)
            buildup = max((exposed - echoed[idle.state]) / idle.span, 1.0)
            idle.give(_best_train(idle, site, courses, buildup, tick), site.pulser.duration)
        elif _pays_to_park(idle.span * tick, site):
            idle.give(_PARKING, site.pulser.duration)
        echoed[idle.state] += idle.span * bool(idle.pulses)
        for time in idle.pulse_times:
            course.add_pulse(time)


def _may_gain(idle: Idle, site: Site) -> bool:
    has_room = len(ECHO_PAIR) * site.pulser.duration <= _MAX_DUTY * idle.span
    is_over = idle.before is None and not idle.state.spell.phase_matters
    return idle.is_open and has_room and idle.state.value != 0 and not is_over


def _pays_to_park(seconds: float, site: Site) -> bool:
    # The average counts |0⟩ too, which does not decay, and two thirds of each flip.
    decay = 3 * site.costs.errors(seconds, phase_matters=False)[0]
    return bool(decay > len(_PARKING) * site.pulser.error)


def _best_train(
    idle: Idle, site: Site, courses: Mapping[int, Course], buildup: float, tick: float
) -> PulseSequence:
    """`buildup` is how many times longer than this idle a phase has to add up, without pulses."""
    costs, seconds, matters = site.costs, idle.span * tick, idle.state.spell.phase_matters
    errors = costs.errors(seconds, phase_matters=matters)
    if costs.is_assumed and errors[1] < errors[0]:
        errors[0] = np.inf
    elif matters and not costs.is_assumed:
        errors[0] = max(errors[0], costs.errors(buildup * seconds, phase_matters=True)[0] / buildup)
    duty = costs.counts * (site.pulser.duration / idle.span)
    errors[duty > _MAX_DUTY] = np.inf
    if not site.pulser.has_any_axis:
        errors[[any(sequence.axes) for sequence in costs.sequences]] = np.inf
    if (from_zz := _zz_errors(idle, site, courses, duty)) is not None:
        from_zz[0] *= buildup
        errors += from_zz
    return costs.sequences[errors.argmin()]


def _zz_errors(
    idle: Idle, site: Site, courses: Mapping[int, Course], duty: np.ndarray
) -> np.ndarray | None:
    """What ZZ adds under each train, on this qubit and on its neighbours, if anything."""
    start, matters = idle.expected_start, idle.state.spell.phase_matters
    # Each stretch of a neighbour adds to the certain phase, None, and to that of its spell.
    parts: list[tuple[Spell | None, float, float, float]] = []
    for neighbour, coupling in site.couplings.items():
        if neighbour not in courses:
            continue
        since = float(start)
        for until, state, pulses in courses[neighbour].between(start, idle.expected_end):
            excited = 0.5 if state.value is None else state.value ^ pulses % 2
            if matters and excited:
                parts.append((None, since, until, coupling * excited))
            if state.value is None and (matters or state.spell.phase_matters):
                sign = (-1) ** (state.reversals + pulses)
                parts.append((state.spell, since, until, coupling * sign / 2))
            since = until
    if not parts:
        return None
    column = {key: k for k, key in enumerate(dict.fromkeys(part[0] for part in parts))}
    weights = np.zeros((len(parts), len(column)))
    weights[range(len(parts)), [column[part[0]] for part in parts]] = [part[3] for part in parts]
    shares = (np.array([part[1:3] for part in parts]).T - start) / idle.span
    collected = _unechoed_shares(site.costs, duty, shares[:, None])
    phases = idle.span * (collected[1] - collected[0]) @ weights
    # Beyond a quarter of a turn, a phase is not known well enough to count on its return.
    return (1 - np.cos(np.minimum(np.abs(phases), np.pi / 2))).sum(axis=1) / 3


def _unechoed_shares(costs: Costs, duty: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """∫ y up to these shares of the idle, but for a constant. It is a triangle wave."""
    counts = np.maximum(costs.counts, 1)[:, None]
    offsets = (costs.offsets * (1 - duty) + duty / 2)[:, None]
    return -np.abs((counts * shares - offsets + 1) % 2 - 1) / counts
