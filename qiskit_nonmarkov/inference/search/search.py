"""The loop of the model search: it fits what the moves propose, until they propose nothing new.

1. Fit the first models of `openings`.
2. Explore: make every move from the reported fit, and from the best fit of each other set of
   sources that could still win. Each fit that takes the lead is explored in turn.
3. Restart from other peaks if a coupling's peak is weak, and from products of cosines if the best
   model misfits. Explore again.
4. Make the expensive last moves from the winner.
5. Fit the winner with lmfit. If that changes the ranking, go on until the reported fit is lmfit's.

All fits before the last step are rough ones, which the code calls screening. The *lag* of a fit is
how far its criterion is behind another's.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.problem import Problem, Solution, unfitted
from qiskit_nonmarkov.inference.search import effort, moves, openings
from qiskit_nonmarkov.inference.search.anchor import Anchor
from qiskit_nonmarkov.inference.search.ranking import (
    MARGIN,
    VALUE_MARGIN,
    Ranking,
    cost_of,
    differ_only_in_slow_noise,
    has_term_at_ceiling,
    is_near,
)
from qiskit_nonmarkov.inference.search.scans import Scanner, folded
from qiskit_nonmarkov.inference.search.state import SearchState

# One more move can gain this much, so a model that is no further behind is still explored.
_EXPLORED_WITHIN = 25.0
# From this lag on, the remaining moves from a fit are left to the one that has overtaken it.
_OVERTAKEN_FROM = 60.0
# A fit that stays this far behind in χ² is given up.
_HOPELESS_FROM = 60.0
# Where the reduced problem's deviance is checked, it must be right to within this χ².
_AGREEMENT = 1.0
# A splitting with this error, in radians over the sweep, has a weak peak. The search then starts
# again from other peaks.
_WEAK_PEAK_ERROR = 0.4
# A start whose `Model.place` is this near to an earlier start or optimum would end at the same fit.
_SAME_START = 0.5
# If lmfit gains this much χ² on a screened fit, the moves from there may be other ones.
_NEW_OPTIMUM = 4.0


def search(scanner: Scanner, budget: float) -> Ranking:
    """Search for the best noise models, and return their ranking.

    Args:
        scanner: The scans of the data, with their likelihood.
        budget: The effort after which no further move is fitted. See `effort.budget_for`.

    Returns:
        The ranking. Its reported solution has been fitted by lmfit, even if the budget ran out.
    """
    return _Search(scanner, budget).run()


class _Search:
    """One run of the search, with what it has tried and spent so far."""

    def __init__(self, scanner: Scanner, budget: float) -> None:
        self._scanner = scanner
        self._likelihood = scanner.likelihood
        self._ranking = Ranking()
        self._visited: list[Model] = []
        self._explored: set[Solution] = set()
        self._failures: list[tuple[moves.Move, Solution]] = []
        self._anchor: Anchor | None = None
        self._spent = 0.0
        self._budget = effort.budget_for(self._likelihood.observations, budget)
        # The last moves mainly widen the errors, and a fit on a small budget reports none.
        self._last_moves = moves.LAST_MOVES if budget > effort.SIDE_BUDGET else ()

    def run(self) -> Ranking:
        """Take the steps that the module's docstring lists."""
        base = openings.relaxed_base(self._likelihood)
        self._open(base)
        self._explore()
        if self._likelihood.observations.has_ramsey_sweep:
            if self._couplings_are_in_doubt():
                self._try(openings.other_peaks(self._scanner, base))
                self._explore()
            if self._beats_may_be_missing():
                self._try(openings.cosine_products(self._scanner, self._ranking.reported.model))
                self._explore()
        state = self._state_at(self._ranking.reported)
        # These add a term beside an exchange, where the anchor's factor would miss its effect.
        for move in self._last_moves if self._ranking.is_finished else ():
            for start in filter(self._is_new, move(state)):
                self._screen(start, self._deviance_at(_HOPELESS_FROM))
        self._explore()
        while self._ranking.reported.result is None:
            self._minimise(self._ranking.reported)
            self._explore()
        return replace(self._ranking, effort=self._spent)

    def _open(self, base: Model) -> None:
        """Fit the first models regardless of the budget, as every decision needs them.

        The user's guesses are tried beside the scans' own starts. No fit is abandoned until there
        is one that could be reported.
        """
        starts = list(openings.first_models(self._scanner, base))
        if self._likelihood.constraints:
            starts += [openings.with_user_guesses(self._likelihood, start) for start in starts]
        for start in filter(self._is_new, starts):
            has_full_fit = any(solution.is_full for solution in self._ranking.solutions)
            self._screen(start, self._deviance_at(_HOPELESS_FROM) if has_full_fit else np.inf)

    def _explore(self) -> None:
        """Make the moves from each fit that could win, until the fits or the budget run out."""
        while self._ranking.is_finished and (solution := self._next_to_explore()):
            self._explored.add(solution)
            state = self._state_at(solution)
            anchor = self._anchor_for(solution)
            for move in moves.moves_for(state):
                if self._has_failed_before(move, solution):
                    continue
                found = self._try(move(state), anchor)
                if found and all(self._is_no_gain(other, solution) for other in found):
                    self._failures.append((move, solution))
                if not self._is_contender(solution):
                    break

    def _has_failed_before(self, move: moves.Move, solution: Solution) -> bool:
        """Return whether a move found nothing from a fit that differs only in its slow noise.

        Several models of the slow noise usually fit about equally well, and each is explored. What
        a defect or a coupling gains hardly depends on which of them it is fitted with.
        """
        about_as_good = solution.deviance + _HOPELESS_FROM * self._ranking.dispersion
        return move in moves.APART_FROM_SLOW_NOISE and any(
            differ_only_in_slow_noise(origin.model, solution.model)
            for failed, origin in self._failures
            if failed is move and origin.deviance < about_as_good
        )

    def _is_no_gain(self, found: Solution, origin: Solution) -> bool:
        """Return whether a candidate lost clearly to its `origin`, or changed only slow noise."""
        lag = self._score(found) - self._score(origin)
        return lag > VALUE_MARGIN or differ_only_in_slow_noise(found.model, origin.model)

    def _anchor_for(self, solution: Solution) -> Anchor:
        """Return an anchor for a fit. A new one is expensive, so the last is kept if it applies."""
        if not (self._anchor and self._anchor.reduced_problem(solution.model)):
            self._anchor = Anchor(solution)
        return self._anchor

    def _state_at(self, solution: Solution) -> SearchState:
        ranking = self._ranking
        return SearchState(self._scanner, solution, ranking.dispersion, ranking.solutions)

    def _next_to_explore(self) -> Solution | None:
        """Return the reported fit or else the best promising leader that is unexplored, or None."""
        leaders = filter(self._may_still_win, self._ranking.leaders.values())
        contenders = [self._ranking.reported, *leaders]
        return next((s for s in contenders if s not in self._explored), None)

    def _is_contender(self, solution: Solution) -> bool:
        """Return whether to go on with a fit's moves, or leave them to a far better fit."""
        if solution not in self._ranking.costs:
            return False
        lag = self._ranking.score(solution) - self._ranking.score(self._ranking.reported)
        return lag < _OVERTAKEN_FROM

    def _may_still_win(self, solution: Solution) -> bool:
        """Return whether the best fit of a set of sources is worth exploring.

        One with more terms than the overall best must be plausible as it stands. One with no terms
        that also lacks a labelled coupling or a fixed parameter is explored only if it leads.
        """
        best = self._ranking.best
        if solution is not best and not solution.model.terms and not solution.is_full:
            return False
        lag = self._ranking.score(solution) - self._ranking.score(best)
        if len(solution.model.terms) > len(best.model.terms):
            return lag < MARGIN
        return lag < _EXPLORED_WITHIN

    def _try(self, starts: Iterable[Model], anchor: Anchor | None = None) -> list[Solution]:
        """Fit the starts that are new while the budget lasts, and return their optima."""
        found = []
        for start in filter(self._is_new, starts):
            if self._spent >= self._budget:
                self._ranking = replace(self._ranking, is_finished=False)
                break
            found.append(self._screen(start, self._deviance_at(_HOPELESS_FROM), anchor))
        return found

    def _is_new(self, start: Model) -> bool:
        return not any(is_near(start, other, _SAME_START) for other in self._visited)

    def _screen(self, start: Model, give_up_above: float, anchor: Anchor | None = None) -> Solution:
        """Fit one start roughly, move it to its preferred alias, and enter it in the ranking."""
        self._visited.append(start)
        solution = self._screened(start, give_up_above, anchor)
        if image := folded(self._scanner, solution.model):
            solution = self._screened(image, give_up_above, anchor)
        before = self._ranking
        self._ranking = before.with_solution(solution, cost_of(solution, self._scanner.quadrature))
        if self._ranking is not before:
            self._visited.append(solution.model)
        return solution

    def _screened(self, start: Model, give_up_above: float, anchor: Anchor | None) -> Solution:
        """Return the optimum near a start. The nearer it is to the lead, the more exact it is.

        A candidate for the slow noise is fitted in the anchor's reduced problem. If it takes the
        lead, the whole model is fitted. If it is near enough to count as a rival, or fits more
        closely than any other and so would set the dispersion, one evaluation of the whole model
        checks its deviance. If it fails that check, the whole model is fitted too. So is every
        candidate that changes more than the slow noise.
        """
        start = folded(self._scanner, start) or start
        limits = give_up_above, self._deviance_at(VALUE_MARGIN)
        if anchor and (reduced := anchor.reduced_problem(start)):
            rough = reduced.screen(*limits)
            self._spent += effort.REDUCED_EVALUATION * reduced.evaluations
            lag = self._score(rough) - self._score(self._ranking.reported)
            if lag > VALUE_MARGIN and rough.deviance > self._ranking.closest.deviance:
                return rough
            start = rough.model
            if lag > 0:
                exact = unfitted(self._likelihood, start)
                self._spent += effort.evaluation_cost(self._likelihood.observations, start, 0) / 2
                if abs(exact.deviance - rough.deviance) < _AGREEMENT * self._ranking.dispersion:
                    return exact
        problem = Problem(self._likelihood, start)
        solution = problem.screen(*limits)
        self._add_effort(problem, start)
        return solution

    def _score(self, solution: Solution) -> float:
        """Return the criterion of a solution, which need not be in the ranking."""
        cost = cost_of(solution, self._scanner.quadrature)
        return solution.deviance / self._ranking.dispersion + cost

    def _minimise(self, screened: Solution) -> None:
        """Replace a rough solution in the ranking by lmfit's fit of it."""
        problem = Problem(self._likelihood, screened.model)
        solution = problem.minimise()
        self._add_effort(problem, screened.model)
        cost = cost_of(solution, self._scanner.quadrature)
        # On data without a signal lmfit wanders to a higher cost. That would demote each of many
        # tied fits in turn, so the screened cost is kept.
        if not has_term_at_ceiling(solution.model):
            cost = min(cost, self._ranking.costs[screened])
        self._ranking = self._ranking.with_replaced([screened], solution, cost)
        if screened.deviance - solution.deviance < _NEW_OPTIMUM * self._ranking.dispersion:
            self._explored.add(solution)

    def _add_effort(self, problem: Problem, model: Model) -> None:
        """Add the evaluations that a problem has made to the effort spent."""
        cost = effort.evaluation_cost(self._likelihood.observations, model, len(problem.start))
        self._spent += cost * problem.evaluations

    def _deviance_at(self, lag: float) -> float:
        """Return the deviance that exceeds the best fit's by `lag` times the dispersion."""
        if not self._ranking.solutions:
            return np.inf
        return self._ranking.best.deviance + lag * self._ranking.dispersion

    def _couplings_are_in_doubt(self) -> bool:
        """Return whether a labelled coupling is so imprecise that its peak may be the wrong one."""
        reported = self._ranking.reported
        labelled = self._likelihood.spectators.labelled
        if not labelled or reported.model.exchanges:
            return False
        error = max(reported.expansion.error((k, "splitting")) for k in labelled)
        return error > _WEAK_PEAK_ERROR

    def _beats_may_be_missing(self) -> bool:
        """Return whether the best fit is poor, with no defect that could be the reason.

        Adding one beat at a time can miss two of similar size.
        """
        best = self._ranking.best
        return best.goodness.misfit and not best.model.exchanges
