"""A device's results, and the levels from which a qubit or an edge stands out among them."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.noise.device_noise import DeviceNoise
from qiskit_nonmarkov.noise.idle_budget import DECOUPLED, TOTAL, IdleBudget
from qiskit_nonmarkov.noise.records import Support, ZZCoupling
from qiskit_nonmarkov.report.attention.limits import Limit
from qiskit_nonmarkov.report.idle_costs import IdleBudgets, most_fully_measured
from qiskit_nonmarkov.results.causes import DEPHASING, RELAXATION
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import COLLISION_SHARE

# One qubit, or the two of an edge.
Subject = tuple[int, ...]
# The names under which the totals of an error budget are results.
IDLE_RESULTS = {TOTAL: "idle_error", DECOUPLED: "decoupled_idle_error"}

# A qubit stands out from this many times the other qubits' median error with pulses.
_HIGH_ERROR = 2.0
# This share of a chip, its worst, does so from less. Below that, the chip is simply even.
_WORST_SHARE = 0.05
_RAISED_ERROR = 1.5
# An edge does from this many times the other edges' median ZZ, unless it is under so many Hz. In a
# typical idle of 10 µs, that costs about as much as T1 does.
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
        limits: The user's own.
    """

    noise: DeviceNoise
    costs: IdleBudgets
    estimates: Sequence[Estimate]
    is_chip: bool
    limits: Sequence[Limit] = ()

    def rows(self, qubit: int, *names: str) -> list[Estimate]:
        """The qubit's results with these names, or all."""
        return [row for row in self._by_qubit[qubit] if row.name in names or not names]

    def readout_rows(self, qubit: int) -> list[Estimate]:
        """The results of the readouts that are in the qubit's error budget, or are in doubt."""
        effects = self.noise.qubit(qubit).readout_effects
        return [row for effect in effects for row in effect.estimates]

    def breaches(self, subject: Subject) -> list[tuple[Limit, Estimate]]:
        """Each result of a qubit or a pair that lies outside a limit, with that limit."""
        rows = self.limited_results[subject]
        return [(limit, row) for limit in self.limits for row in rows if limit.is_broken_by(row)]

    @cached_property
    def limited_results(self) -> dict[Subject, list[Estimate]]:
        """The results that limits apply to, by the qubit or the pair that they describe."""
        couplings = {id(e): c.qubits for c in self.noise.all_of(ZZCoupling) for e in c.estimates}
        results = defaultdict(list)
        for row in (*self.estimates, *self._idle_results()):
            if isinstance(row.value, int | float):
                results[couplings.get(id(row), row.qubits[:1])].append(row)
        return results

    @property
    def can_measure(self) -> bool:
        """Whether the command line can reach the device."""
        return bool(_BACKENDS.fullmatch(self.noise.device or ""))

    @cached_property
    def edges(self) -> dict[Subject, ZZCoupling]:
        """The edges whose ZZ some run has tried to measure."""
        return {
            pair.qubits: pair
            for pair in self.noise.all_of(ZZCoupling)
            if pair.is_edge and (pair.support != Support.UNMEASURED or pair.in_survey)
        }

    def has_high_error(self, qubit: int) -> bool:
        """Whether the qubit's error under the best pulses stands out from the other qubits'.

        The level depends neither on the qubit's own error nor on any readout. Otherwise more error
        could raise the level, and so take a qubit off the list.
        """
        if qubit not in self._with_relaxation or not (others := self._others(qubit)):
            return False
        errors = [budget.least for budget in others]
        median, of_the_worst = np.quantile(errors, [0.5, 1 - _WORST_SHARE])
        level = np.clip(of_the_worst, _RAISED_ERROR * median, _HIGH_ERROR * median)
        return bool(self._with_relaxation[qubit].least > level)

    def usual_errors(self, qubit: int) -> dict[str, float]:
        """What the two causes that pulses leave alone cost the median of the other qubits."""
        others = self._others(qubit)
        return {
            cause: float(np.median([budget.causes.get(cause, 0.0) for budget in others]))
            for cause in (RELAXATION, DEPHASING)
        }

    def has_strong_zz(self, edge: ZZCoupling) -> bool:
        """Whether an edge's ZZ stands out from the other edges'."""
        others = [abs(other.f_zz) for other in self.edges.values() if other is not edge]
        return bool(others and abs(edge.f_zz) >= max(_STRONG_ZZ * np.median(others), _HARMLESS_ZZ))

    @cached_property
    def _with_relaxation(self) -> dict[int, IdleBudget]:
        """Without T1, a budget cannot tell what pulses would leave."""
        return {q: b for q, b in self.costs.budgets.items() if RELAXATION in b.causes}

    def _others(self, qubit: int) -> list[IdleBudget]:
        """The budgets that the qubit's is compared with."""
        others = {q: budget for q, budget in self._with_relaxation.items() if q != qubit}
        return list(most_fully_measured(others).values())

    def _idle_results(self) -> Iterator[Estimate]:
        for qubit, budget in self.costs.budgets.items():
            for column, name in IDLE_RESULTS.items():
                error = budget.stderrs.get(column)
                yield Estimate(name, budget.columns[column], (qubit,), error, doubts=budget.doubts)

    @cached_property
    def _by_qubit(self) -> dict[int, list[Estimate]]:
        rows = defaultdict(list)
        for row in self.estimates:
            for qubit in row.qubits if row.name == COLLISION_SHARE else row.qubits[:1]:
                rows[qubit].append(row)
        return rows
