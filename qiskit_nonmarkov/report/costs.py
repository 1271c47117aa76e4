"""The error budget as sentences and as bars."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass
from itertools import cycle
from typing import Any, Self

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.framework.budget import budgets_of
from qiskit_nonmarkov.framework.counts import stored_parts
from qiskit_nonmarkov.framework.results import artifacts_of
from qiskit_nonmarkov.inference.budget import Budget
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.decide.causes import DEPHASING, RELAXATION, ZZ, nouns
from qiskit_nonmarkov.plotting.style import CAUSE_COLOURS
from qiskit_nonmarkov.report.formatting import percent

# In seconds. It is that of a few readouts with their resets.
DEFAULT_IDLE = 10e-6
# A cause with a smaller share of the error is not worth its words.
_LEAST_SHARE = 0.02


@dataclass(frozen=True)
class IdleBudgets:
    """The budgets of a run's qubits for an idle of `time` seconds, the largest error first."""

    time: float
    budgets: dict[int, Budget]

    @classmethod
    def of(
        cls, data: ExperimentData, estimates: list[Estimate], time: float | None, *, is_survey: bool
    ) -> Self:
        """Without a `time`, it is that of the run's option, or of a single qubit's advice."""
        times = [part.get("options", {}).get("idle_time") for part in stored_parts(data.metadata)]
        if not is_survey:
            times += [row.extra["idle_time"] for row in estimates if row.name == "idle_error"]
        if time is None:
            time = next(filter(None, times), DEFAULT_IDLE)
        found = budgets_of(artifacts_of(data, "idle_model"), estimates, time)
        # A readout alone is no idle of that length.
        known = [q for q, own in found.items() if {RELAXATION, DEPHASING} & own.causes.keys()]
        return cls(time, {q: found[q] for q in sorted(known, key=lambda q: -found[q].total)})

    @property
    def idle(self) -> str:
        """Its length, for a sentence."""
        return f"an idle of {1e6 * self.time:.3g} µs"

    def of_qubit(self, qubit: int) -> list[str]:
        """One sentence, if the qubit has a budget that is not in doubt."""
        budget = self.budgets.get(qubit)
        if budget is None or budget.doubt:
            return []
        return [f"In {self.idle}, qubit {qubit} has an error of {_account([budget])}."]

    def of_chip(self) -> list[str]:
        """One sentence on all qubits."""
        if not self.budgets:
            return []
        return [f"In {self.idle}, the mean error of a qubit is {_account(self.budgets.values())}."]

    def bars(self, count: int) -> dict[str, Any]:
        """For the page: those of the worst qubits, with widths as percentages of the first."""
        shown = dict(list(self.budgets.items())[:count])
        longest = max((own.total for own in shown.values()), default=0.0) or 1.0
        colours = dict(zip(nouns(), cycle(CAUSE_COLOURS), strict=False))
        bars, used = [], set[str]()
        for qubit, budget in shown.items():
            shares = _shares(budget)
            used |= {
                cause for cause, share in shares.items() if share > _LEAST_SHARE * budget.total
            }
            parts = [
                (
                    colours[cause],
                    f"{100 * share / longest:.2f}",
                    f"{nouns()[cause]}: {percent(share)}",
                )
                for cause, share in shares.items()
            ]
            mark = f"{100 * budget.decoupled / longest:.2f}"
            bar = {"qubit": qubit, "parts": parts, "mark": mark, "doubt": budget.doubt}
            bars.append(bar | {"total": percent(budget.total), "left": percent(budget.decoupled)})
        legend = [(colours[cause], noun) for cause, noun in nouns().items() if cause in used]
        return {"rows": bars, "legend": legend}


def main_cause(budget: Budget) -> str:
    """The name of the largest."""
    return nouns()[max(budget.causes, key=budget.causes.__getitem__)]


def _shares(budget: Budget) -> dict[str, float]:
    """The causes, scaled so that they add up to the total."""
    positive = {cause: error for cause, error in budget.causes.items() if error > 0}
    return {
        cause: error * budget.total / sum(positive.values()) for cause, error in positive.items()
    }


def _account(budgets: Collection[Budget]) -> str:
    """Their mean error, its causes, what pulses leave, and what none of them knows."""
    total, left = np.mean([(own.total, own.decoupled) for own in budgets], axis=0)
    shares: dict[str, float] = defaultdict(float)
    for budget in budgets:
        for cause, error in _shares(budget).items():
            shares[cause] += error / len(budgets)
    largest = sorted(shares, key=shares.__getitem__, reverse=True)
    named = [
        f"{percent(shares[c])} from {nouns()[c]}"
        for c in largest
        if shares[c] > _LEAST_SHARE * total
    ]
    text = f"{percent(total)}: {', '.join(named)}" if named else percent(total)
    if left < total:
        text += f"; pulses leave {percent(left)}"
    known = {cause for budget in budgets for cause in budget.causes}
    if unseen := [nouns()[cause] for cause in (RELAXATION, DEPHASING, ZZ) if cause not in known]:
        text += f"; {' and '.join(unseen)} went unmeasured"
    return text
