"""The ranking of the fitted models.

A larger model always fits a little better, so each coupling, term and option has a cost:

    criterion = deviance / dispersion + cost.

Lower is better. The dispersion is the factor by which the data scatter more than shot noise, so
that noisy data do not buy extra terms. The costs are set so that noise alone seldom pays them: one
further parameter lowers χ² by 9 in 0.3% of runs, and a frequency costs more because it is searched
for. A model within `MARGIN` of the best is plausible.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.physics.mechanisms.declarations import FREQUENCY_COST, OPTION_COST
from qiskit_nonmarkov.results.released_names import SPECTATOR_ZZ

# A model is ruled out when its criterion is this far behind the best: 3σ.
MARGIN = 9.0
# Another value of a frequency has to be this far behind (4σ) before the best one is called good.
VALUE_MARGIN = 16.0
# A labelled coupling is read off the spectator's outcomes, and so costs less than a frequency that
# has to be searched for.
LABELLED_COST = 3.0
# A term at its ceiling only imitates a plain rate. What it gains by that is no evidence of it.
_CEILING_COST = 100.0


def cost_of(solution: Solution, quadrature: Quadrature | None) -> float:
    """Return the penalty in χ² for a solution's couplings, terms and options.

    The labelled couplings pay one `OPTION_COST` together and `LABELLED_COST` each. Any other
    coupling pays as a frequency. Each mechanism declares its own costs. Surcharges are added for a
    parameter at its ceiling, for a term's frequency far from the qubit's, and by `quadrature`.
    """
    model = solution.model
    labelled = len(set(model.coupled).intersection(solution.likelihood.spectators.labelled))
    cost = OPTION_COST * bool(labelled) + LABELLED_COST * labelled
    cost += FREQUENCY_COST * (len(model.coupled) - labelled)
    cost += sum(term.mechanism.cost for term in model.terms)
    for key in model.keys:
        parameter = model.parameter(key)
        cost += parameter.cost
        if model.is_at_ceiling(key):
            cost += MARGIN if key[0] < len(model.qubits) else _CEILING_COST
        if parameter.is_frequency and key[0] >= len(model.qubits):
            cost += float(distance_cost(model[key]))
    if quadrature:
        cost += quadrature.cost(model)
    return cost


def has_term_at_ceiling(model: Model) -> bool:
    """Return whether a term's parameter has reached the largest value that a sweep can measure."""
    return any(model.is_at_ceiling(key) for key in model.keys if key[0] >= len(model.qubits))


# Two fits of one shape are the same optimum if their `Model.place` agree to within this.
_SAME_OPTIMUM = 0.1
# The later of two such fits replaces the earlier if its deviance is lower by this much.
_IMPROVEMENT = 0.3


@dataclass(frozen=True, eq=False)
class Ranking:
    """Every distinct optimum that the search has found.

    Attributes:
        costs: Each solution with its `cost_of`.
        is_finished: Whether the search ran out of models to try, and not out of effort.
        effort: What the search spent, in the unit of `effort.py`.
    """

    costs: Mapping[Solution, float] = field(default_factory=dict)
    is_finished: bool = True
    effort: float = 0.0

    @cached_property
    def dispersion(self) -> float:
        """The factor by which the closest model's scatter exceeds shot noise."""
        return self.closest.goodness.dispersion if self.costs else 1.0

    @cached_property
    def closest(self) -> Solution:
        """The solution with the lowest deviance, whatever it costs."""
        return min(self.costs, key=lambda solution: solution.deviance)

    def score(self, solution: Solution) -> float:
        """Return the criterion of a solution in the ranking. Lower is better."""
        return solution.deviance / self.dispersion + self.costs[solution]

    @cached_property
    def solutions(self) -> list[Solution]:
        """All fitted models, best first."""
        return sorted(self.costs, key=self.score)

    @property
    def best(self) -> Solution:
        """The solution that the criterion prefers."""
        return self.solutions[0]

    @cached_property
    def reported(self) -> Solution:
        """The solution whose values are reported: the best one that `Solution.is_full`.

        It can differ from `best`, which may leave out couplings that are consistent with zero.
        Among nearly equal solutions, one that lmfit has fitted is preferred.
        """
        full = [solution for solution in self.solutions if solution.is_full]
        bar = self.score(full[0]) + _IMPROVEMENT
        return next((s for s in full if s.result and self.score(s) < bar), full[0])

    @property
    def memoryless(self) -> Solution:
        """The best fit with T1 and T2 alone."""
        return next(solution for solution in self.solutions if not solution.model.shape)

    @property
    def leaders(self) -> dict[frozenset[str], Solution]:
        """The best solution for each set of sources of memory (`sources_of`), best first."""
        found: dict[frozenset[str], Solution] = {}
        for solution in self.solutions:
            found.setdefault(sources_of(solution), solution)
        return found

    def rivals(self, within: float) -> list[Solution]:
        """Return the other full solutions that score less than `within` behind `reported`."""
        reported = self.reported
        bar = self.score(reported) + within
        others = (s for s in self.solutions if s.is_full and s is not reported)
        return [solution for solution in others if self.score(solution) < bar]

    def with_solution(self, solution: Solution, cost: float) -> Self:
        """Return the ranking with one more optimum, or itself if it has that one about as good."""
        same = [
            known for known in self.costs if is_near(solution.model, known.model, _SAME_OPTIMUM)
        ]
        if any(known.deviance <= solution.deviance + _IMPROVEMENT for known in same):
            return self
        return self.with_replaced(same, solution, cost)

    def with_replaced(self, old: list[Solution], solution: Solution, cost: float) -> Self:
        """Return the ranking with `solution` in place of the solutions `old`."""
        others = {known: price for known, price in self.costs.items() if known not in old}
        return replace(self, costs=others | {solution: cost})


def sources_of(solution: Solution) -> frozenset[str]:
    """Return the names of the sources of memory in a solution: its mechanisms', and ZZ."""
    found = {term.mechanism.source for term in solution.model.terms if term.mechanism.source}
    if solution.couplings:
        found.add(SPECTATOR_ZZ)
    return frozenset(found)


def differ_only_in_slow_noise(first: Model, second: Model) -> bool:
    """Return whether two models agree in couplings and relaxation terms, as a sweep resolves."""
    quiet = {FREQUENCY: 0.0, DEPHASING: 0.0}
    one, other = (model.without_slow_noise().updated(quiet) for model in (first, second))
    return is_near(one, other, np.pi)


def is_near(first: Model, second: Model, distance: float) -> bool:
    """Return whether two models have one shape, and each entry of `place` within `distance`."""
    if first.shape != second.shape:
        return False
    return bool(np.abs(first.place - second.place).max() < distance)
