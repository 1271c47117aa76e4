"""The fitted models, ordered by their χ² plus a cost for each coupling and term."""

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
# A coupling that a reading labels needs no search, and costs less than other frequencies.
LABELLED_COST = 3.0
# A term at its ceiling only imitates a plain rate. What it gains by that is no evidence of it.
_CEILING_COST = 100.0


def cost_of(solution: Solution, quadrature: Quadrature | None) -> float:
    """The sum of the costs of its couplings, its terms and their options."""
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
    """Whether one of its terms has a parameter as large as a sweep can tell."""
    return any(model.is_at_ceiling(key) for key in model.keys if key[0] >= len(model.qubits))


# Two fits of one shape that end this near each other, as `place_of` measures, are the same.
_SAME_OPTIMUM = 0.1
# Of those, the later replaces the earlier if its deviance is lower by this much.
_IMPROVEMENT = 0.3


@dataclass(frozen=True, eq=False)
class Ranking:
    """Every distinct optimum with its cost. The criterion is the deviance plus that cost.

    Attributes:
        is_finished: Whether the search ran out of models to try, and not out of effort.
        effort: What it spent, in the unit of `effort.py`.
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
        """The criterion. Lower is better."""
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
        """The best solution that fits every labelled coupling; among equals, one of lmfit's."""
        full = [solution for solution in self.solutions if solution.is_full]
        bar = self.score(full[0]) + _IMPROVEMENT
        return next((s for s in full if s.result and self.score(s) < bar), full[0])

    @property
    def memoryless(self) -> Solution:
        """The best fit with T1 and T2 alone."""
        return next(solution for solution in self.solutions if not solution.model.shape)

    @property
    def leaders(self) -> dict[frozenset[str], Solution]:
        """The best solution for each set of sources that was fitted, best first."""
        found: dict[frozenset[str], Solution] = {}
        for solution in self.solutions:
            found.setdefault(sources_of(solution), solution)
        return found

    def rivals(self, within: float) -> list[Solution]:
        """The other full solutions that are less than `within` behind the reported one."""
        reported = self.reported
        bar = self.score(reported) + within
        others = (s for s in self.solutions if s.is_full and s is not reported)
        return [solution for solution in others if self.score(solution) < bar]

    def with_solution(self, solution: Solution, cost: float) -> Self:
        """The ranking with one more optimum, unless it holds that one already."""
        same = [
            known for known in self.costs if is_near(solution.model, known.model, _SAME_OPTIMUM)
        ]
        if any(known.deviance <= solution.deviance + _IMPROVEMENT for known in same):
            return self
        return self.with_replaced(same, solution, cost)

    def with_replaced(self, old: list[Solution], solution: Solution, cost: float) -> Self:
        """The ranking with one optimum in place of others."""
        others = {known: price for known, price in self.costs.items() if known not in old}
        return replace(self, costs=others | {solution: cost})


def sources_of(solution: Solution) -> frozenset[str]:
    """The possible sources of memory that a solution has."""
    found = {term.mechanism.source for term in solution.model.terms if term.mechanism.source}
    if solution.couplings:
        found.add(SPECTATOR_ZZ)
    return frozenset(found)


def differ_only_in_slow_noise(first: Model, second: Model) -> bool:
    """Whether their couplings, defects and relaxation are the same, as far as a sweep resolves."""
    quiet = {FREQUENCY: 0.0, DEPHASING: 0.0}
    one, other = (model.without_slow_noise().updated(quiet) for model in (first, second))
    return is_near(one, other, np.pi)


def is_near(first: Model, second: Model, distance: float) -> bool:
    """Whether two models have one shape, and frequencies and rates within `distance`."""
    if first.shape != second.shape:
        return False
    return bool(np.abs(first.place - second.place).max() < distance)
