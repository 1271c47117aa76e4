"""How a qubit moved during one job: in jumps, by wandering, or both."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from qiskit_nonmarkov.data.dataset import TIME_SLICES
from qiskit_nonmarkov.inference.numerics.change_points import Step, Steps, find_steps
from qiskit_nonmarkov.inference.witnesses.courses import (
    Course,
    FrequencyCourse,
    frequency_course,
    rate_course,
)
from qiskit_nonmarkov.inference.witnesses.shot_order import Change, ShotOrder, steady_stretches

# A quantity is said to have jumped from this level, once some jump is certain.
JUMP_LEVEL = 1e-3
# Wander alone gives a step this gain in χ² in about one job of a hundred.
_STEP_GAIN = 14.0
# From this gain on, wander accounts for a change that the order of the shots has shown.
_WANDER_GAIN = 4.0
# A smaller step of the relaxation rate, relative to its mean, is part of its spread.
_LEAST_RATE_JUMP = 0.4

Span = tuple[float, float]


@dataclass(frozen=True, eq=False)
class Motion:
    """One qubit in one job. `num_verdicts` is how many qubits are judged at once."""

    order: ShotOrder
    num_verdicts: int = 1

    @cached_property
    def change(self) -> Change:
        """The test of whether anything changed."""
        return self.order.test()

    @cached_property
    def frequency(self) -> FrequencyCourse | None:
        """The course of the frequency."""
        return frequency_course(self.order)

    @cached_property
    def rate(self) -> Course | None:
        """The course of the relaxation rate."""
        return rate_course(self.order)

    @property
    def frequency_jumps(self) -> list[Step]:
        """The steps of the frequency that are no wander, in rad/s."""
        return self._frequency_steps.steps

    @cached_property
    def steady_spans(self) -> list[Span]:
        """The stretches between jumps, if the qubit holds still but for those."""
        is_small = [abs(step.size) < _LEAST_RATE_JUMP for step in self._rate_steps.steps]
        has_jump = self.frequency_jumps or not all(is_small)
        gain = max(self._frequency_steps.wander_gain, self._rate_steps.wander_gain)
        is_followed = self.change.quantity in ("frequency", "T1")
        if is_followed and not has_jump and (is_small or gain > _WANDER_GAIN):
            return []
        stretches = steady_stretches(self.order, self.change, JUMP_LEVEL) or []
        return [(start / TIME_SLICES, end / TIME_SLICES) for start, end in stretches]

    @property
    def wandering_spans(self) -> list[Span]:
        """The stretches between the jumps of the frequency, without the parts that hold those."""
        if self.frequency is None:
            return [(0.0, 1.0)]
        margin = 1 / len(self.frequency.values)
        seams = [-margin, *(jump.time for jump in self.frequency_jumps), 1 + margin]
        spans = ((start + margin, end - margin) for start, end in pairwise(seams))
        return [(start, end) for start, end in spans if end - start > margin / 2]

    def mean_frequency(self, span: Span) -> float:
        """That of a stretch, relative to the job's."""
        assert self.frequency is not None
        return float(self.frequency.values[_within(self.frequency, span)].mean())

    def wander(self, spans: list[Span]) -> FrequencyCourse | None:
        """The course of the frequency in these stretches, each around its own mean."""
        return self.frequency and replace(self.frequency, values=_centred(self.frequency, spans))

    def rate_wander(self, spans: list[Span]) -> Course | None:
        """The same of the relaxation rate, around its mean in all of them."""
        if self.rate is None:
            return None
        values = np.concatenate([self.rate.values[_within(self.rate, span)] for span in spans])
        return replace(self.rate, values=values - values.mean())

    @cached_property
    def _frequency_steps(self) -> Steps:
        return self._steps(self.frequency)

    @cached_property
    def _rate_steps(self) -> Steps:
        return self._steps(self.rate)

    def _steps(self, course: Course | None) -> Steps:
        if course is None:
            return Steps([], 0.0)
        return find_steps(course.values, course.error, _STEP_GAIN + 2 * np.log(self.num_verdicts))


def _within(course: Course, span: Span) -> slice:
    """The parts whose middles lie in a stretch, or else the nearest one."""
    count = len(course.values)
    start = min(round(span[0] * count), count - 1)
    return slice(start, max(round(span[1] * count), start + 1))


def _centred(course: Course, spans: list[Span]) -> np.ndarray:
    # A part that a jump cuts belongs to neither side.
    inset = 0.5 / len(course.values)
    inner = ((a + inset * (a > 0), b - inset * (b < 1)) for a, b in spans)
    pieces = (course.values[_within(course, span)] for span in inner)
    return np.concatenate([piece - piece.mean() for piece in pieces])
