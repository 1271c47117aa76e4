"""A device's results, and the thresholds at which a qubit or an edge stands out on its chip."""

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

# A qubit stands out if its error with pulses exceeds this many times the other qubits' median.
_HIGH_ERROR = 2.0
# The worst 5% of a chip stand out already at 1.5 times the median. Below that, the chip is even.
_WORST_SHARE = 0.05
_RAISED_ERROR = 1.5
# An edge stands out at this many times the other edges' median ZZ, unless its ZZ is below
# `_HARMLESS_ZZ`, in Hz. In a typical idle of 10 µs, such a ZZ costs about as much as T1 does.
_STRONG_ZZ = 5.0
_HARMLESS_ZZ = 10e3
# The backends that the command line can measure.
_BACKENDS = re.compile(r"(fake|ibm)_\w+")


@dataclass(frozen=True)
class Situation:
    """All that the rules of `attention.rules` look at.

    Attributes:
        noise: The device.
        costs: The error budgets of its qubits.
        estimates: The results about the device, and any failures of its analysis.
        is_chip: Whether the qubits are compared with each other and described briefly. Up to four
            qubits that are no survey are not compared.
        limits: The user's acceptable ranges of results.
    """

    noise: DeviceNoise
    costs: IdleBudgets
    estimates: Sequence[Estimate]
    is_chip: bool
    limits: Sequence[Limit] = ()

    def rows(self, qubit: int, *names: str) -> list[Estimate]:
        """Return the qubit's results with these names, or all of them if no name is given."""
        return [row for row in self._by_qubit[qubit] if row.name in names or not names]

    def readout_rows(self, qubit: int) -> list[Estimate]:
        """Return the effects of readouts on the qubit that are in its error budget or in doubt."""
        effects = self.noise.qubit(qubit).readout_effects
        return [row for effect in effects for row in effect.estimates]

    def breaches(self, subject: Subject) -> list[tuple[Limit, Estimate]]:
        """Return each limit that a qubit or a pair breaks, with the result that breaks it."""
        rows = self.limited_results[subject]
        return [(limit, row) for limit in self.limits for row in rows if limit.is_broken_by(row)]

    @cached_property
    def limited_results(self) -> dict[Subject, list[Estimate]]:
        """The numerical results that limits apply to, by the qubit or the pair that they describe.

        They include the errors of the idle, under the names in `IDLE_RESULTS`.
        """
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
        """Return whether the qubit's error under the best pulses stands out from the other qubits'.

        The threshold is the 95th percentile of the other qubits' errors, kept between 1.5 and 2
        times their median. So twice the median always stands out, and 1.5 times does among the
        worst 5%.

        More error must never take a qubit off the list. The threshold therefore depends neither on
        the qubit's own error nor on any readout, and a readout run can only add to the list.
        """
        if qubit not in self._with_relaxation or not (others := self._others(qubit)):
            return False
        errors = [budget.least for budget in others]
        median, of_the_worst = np.quantile(errors, [0.5, 1 - _WORST_SHARE])
        level = np.clip(of_the_worst, _RAISED_ERROR * median, _HIGH_ERROR * median)
        return bool(self._with_relaxation[qubit].least > level)

    def usual_errors(self, qubit: int) -> dict[str, float]:
        """Return the other qubits' median errors from relaxation and from dephasing, by cause.

        Every qubit has these two causes, and pulses do not remove them.
        """
        others = self._others(qubit)
        return {
            cause: float(np.median([budget.causes.get(cause, 0.0) for budget in others]))
            for cause in (RELAXATION, DEPHASING)
        }

    def has_strong_zz(self, edge: ZZCoupling) -> bool:
        """Return whether an edge's |ZZ| is at least 10 kHz and five times the others' median."""
        others = [abs(other.f_zz) for other in self.edges.values() if other is not edge]
        return bool(others and abs(edge.f_zz) >= max(_STRONG_ZZ * np.median(others), _HARMLESS_ZZ))

    @cached_property
    def _with_relaxation(self) -> dict[int, IdleBudget]:
        """The budgets that include T1. Without it, a budget cannot tell what pulses would leave."""
        return {q: b for q, b in self.costs.budgets.items() if RELAXATION in b.causes}

    def _others(self, qubit: int) -> list[IdleBudget]:
        """Return the budgets to compare a qubit with: the most fully measured of the others."""
        others = {q: budget for q, budget in self._with_relaxation.items() if q != qubit}
        return list(most_fully_measured(others).values())

    def _idle_results(self) -> Iterator[Estimate]:
        """Yield each qubit's error without and with pulses as a result, so that limits apply."""
        for qubit, budget in self.costs.budgets.items():
            for column, name in IDLE_RESULTS.items():
                error = budget.stderrs.get(column)
                yield Estimate(name, budget.columns[column], (qubit,), error, doubts=budget.doubts)

    @cached_property
    def _by_qubit(self) -> dict[int, list[Estimate]]:
        """The results by their first qubit. A collision is listed under both of its qubits."""
        rows = defaultdict(list)
        for row in self.estimates:
            for qubit in row.qubits if row.name == COLLISION_SHARE else row.qubits[:1]:
                rows[qubit].append(row)
        return rows
