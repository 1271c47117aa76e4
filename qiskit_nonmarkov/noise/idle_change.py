"""How the error of one qubit's idle differs between two descriptions of a device, and why.

Two fits of one qubit may describe the same noise by different mechanisms, so that their results
cannot be compared one by one. The error of an idle can be compared between any two models.
"""

import math
from dataclasses import dataclass, replace
from typing import Self, TypeVar

from qiskit_nonmarkov.noise.idle_budget import TOTAL, IdleBudget, idle_budget
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import Coherence, NoiseTerm, Relaxation, Support
from qiskit_nonmarkov.results.causes import RELAXATION, UNDECIDED, cause_of

ModelPart = TypeVar("ModelPart", Relaxation, Coherence)

# A qubit without a signal is taken to keep nothing of its state.
_ERROR_WITHOUT_SIGNAL = 0.5
# Two fits of an unchanged qubit may choose different models of its weak noise. So this fraction of
# an idle's error is added in quadrature to its standard error, or the larger one if it is in doubt.
_LEAST_SHARE = 0.05
_LEAST_SHARE_IN_DOUBT = 0.08


@dataclass(frozen=True)
class IdleChange:
    """The error budgets of one qubit's idle, before and after, on what both sides measured."""

    before: IdleBudget
    after: IdleBudget

    @classmethod
    def between(cls, old: QubitNoise, new: QubitNoise, time: float) -> Self:
        """Compare the earlier and the later model of a qubit, for an idle of `time` seconds.

        Whatever only one side has measured is given to both, so that it does not count as a change.
        """
        return cls(idle_budget(_completed(old, new), time), idle_budget(_completed(new, old), time))

    @property
    def errors(self) -> tuple[float, float]:
        """The total error without DD, before and after. It is 1/2 for a qubit without a signal."""
        before, after = (
            budget.total if budget.causes else _ERROR_WITHOUT_SIGNAL
            for budget in (self.before, self.after)
        )
        return before, after

    @property
    def steps(self) -> dict[str, float]:
        """The error from each cause afterwards, minus the error from that cause before."""
        causes = self.before.causes | self.after.causes
        return {c: self.after.causes.get(c, 0.0) - self.before.causes.get(c, 0.0) for c in causes}

    @property
    def main_cause(self) -> str:
        """The cause whose error has moved furthest in the same direction as the total."""
        steps = self.steps
        return max(steps, key=lambda cause: steps[cause] * (self.after.total - self.before.total))

    @property
    def sigmas(self) -> float:
        """ln(after/before) of the total in standard errors, or 0 if one side has no budget."""
        budgets = self.before, self.after
        if not all(budget.total > 0 for budget in budgets):
            return 0.0
        uncertainty = math.hypot(*map(_relative_uncertainty, budgets))
        return math.log(self.after.total / self.before.total) / uncertainty


def _likely_cause(term: NoiseTerm, qubit: QubitNoise) -> str:
    """Return the cause that a term would have if the fit had been sure of its mechanism.

    Otherwise the same noise would seem to change when one run files it as undecided and the other
    run identifies it.
    """
    if term.cause != UNDECIDED:
        return term.cause
    if cause_of(term.term.mechanism) == RELAXATION and not term.takes_energy:
        # A second state of the qubit is filed under relaxation. If it only gives a fluctuator
        # another frequency, its error is the fluctuator's.
        term = next((other for other in qubit.terms if other.term.static_beat), term)
    return cause_of(term.term.mechanism)


def _relative_uncertainty(budget: IdleBudget) -> float:
    """Return the uncertainty of the total error, as a fraction of that total.

    A budget without a standard error, as from an earlier release, is treated as one in doubt.
    """
    is_sure = TOTAL in budget.stderrs and not budget.doubts
    share = _LEAST_SHARE if is_sure else _LEAST_SHARE_IN_DOUBT
    return math.hypot(budget.stderrs.get(TOTAL, 0.0) / budget.total, share)


def _completed(qubit: QubitNoise, other: QubitNoise) -> QubitNoise:
    """Return `qubit` with its gaps filled from `other`, and with a likely cause for each term."""
    neighbours = {n.qubit: n for n in (*other.measured_neighbours, *qubit.measured_neighbours)}
    completed = replace(
        qubit,
        relaxation=_fuller(qubit.relaxation, other.relaxation),
        coherence=_fuller(qubit.coherence, other.coherence),
        neighbours=tuple(neighbours.values()),
    )

    def decided(part: ModelPart | None) -> ModelPart | None:
        if part is None:
            return None
        terms = (replace(term, cause=_likely_cause(term, completed)) for term in part.terms)
        return replace(part, terms=tuple(terms))

    return replace(
        completed, relaxation=decided(completed.relaxation), coherence=decided(completed.coherence)
    )


def _fuller(part: ModelPart | None, other: ModelPart | None) -> ModelPart | None:
    """Return `part`, unless `other` measured more.

    A missing part ranks lowest. Next comes one that is unmeasured, or that rests on an echo alone.
    An echo does not see slow noise, so it cannot be compared with a Ramsey sweep.
    """

    def rank(candidate: ModelPart | None) -> int:
        if candidate is None:
            return 0
        is_echo = isinstance(candidate, Coherence) and not (
            candidate.has_ramsey_sweep or candidate.estimate("ramsey_time")
        )
        return 1 if is_echo or candidate.support == Support.UNMEASURED else 2

    return max(part, other, key=rank)
