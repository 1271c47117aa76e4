"""A device's results, and the levels from which a qubit or an edge stands out among them."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.noise.device import DeviceNoise
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.idle import DEPHASING, RELAXATION
from qiskit_nonmarkov.noise.records import Support, ZZCoupling
from qiskit_nonmarkov.noise.released_names import COLLISION_SHARE
from qiskit_nonmarkov.report.budget import IdleBudgets

# A qubit stands out from this many times the median error with pulses.
_HIGH_ERROR = 2.0
# This share of a chip, its worst, does so from less. Below that, the chip is simply even.
_WORST_SHARE = 0.05
_RAISED_ERROR = 1.5
# An edge does from this many times the median ZZ, unless it is under so many Hz: in a typical idle
# of 10 µs, that costs about as much as T1 does.
_STRONG_ZZ = 5.0
_HARMLESS_ZZ = 10e3
# The backends that the command line can measure.
_BACKENDS = re.compile(r"(fake|ibm)_\w+")


@dataclass(frozen=True)
class Situation:
    """What the rules of `attention` look at.

    Attributes:
        estimates: The results about the device, and any failures of its analysis.
        is_chip: Whether the qubits are many, so that they are compared and told of briefly.
    """

    noise: DeviceNoise
    costs: IdleBudgets
    estimates: Sequence[Estimate]
    is_chip: bool

    def rows(self, qubit: int, *names: str) -> list[Estimate]:
        """The qubit's results with these names, or all."""
        return [row for row in self._by_qubit[qubit] if row.name in names or not names]

    @property
    def can_measure(self) -> bool:
        """Whether the command line can reach the device."""
        return bool(_BACKENDS.fullmatch(self.noise.device or ""))

    @cached_property
    def edges(self) -> list[ZZCoupling]:
        """The edges whose ZZ some run has tried to measure."""
        couplings = self.noise.all_of(ZZCoupling)
        return [
            c for c in couplings if c.is_edge and (c.support != Support.UNMEASURED or c.in_survey)
        ]

    def high_error(self, qubit: int) -> float:
        """The error with pulses above which the qubit stands out."""
        errors = [budget.decoupled for budget in self.costs.comparable_with(qubit).values()]
        of_the_worst = np.quantile(errors, 1 - _WORST_SHARE)
        median = np.median(errors)
        return float(np.clip(of_the_worst, _RAISED_ERROR * median, _HIGH_ERROR * median))

    def usual_errors(self, qubit: int) -> dict[str, float]:
        """What the two causes that pulses leave alone cost the median qubit that is comparable."""
        budgets = self.costs.comparable_with(qubit).values()
        return {
            cause: float(np.median([budget.causes.get(cause, 0.0) for budget in budgets]))
            for cause in (RELAXATION, DEPHASING)
        }

    @cached_property
    def strong_zz(self) -> float:
        """The size in Hz from which an edge's ZZ stands out."""
        median = float(np.median([abs(edge.f_zz) for edge in self.edges]))
        return max(_STRONG_ZZ * median, _HARMLESS_ZZ)

    @cached_property
    def _by_qubit(self) -> dict[int, list[Estimate]]:
        rows = defaultdict(list)
        for row in self.estimates:
            for qubit in row.qubits if row.name == COLLISION_SHARE else row.qubits[:1]:
                rows[qubit].append(row)
        return rows
