"""The search over models and frequencies: it fits what the moves propose, until none is left."""

from collections.abc import Iterable

import numpy as np

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.search import coupling_moves, moves, openings
from qiskit_nonmarkov.inference.search.criterion import MARGIN, cost_of
from qiskit_nonmarkov.inference.search.ranking import Ranking, is_near
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.inference.search.screening import screen
from qiskit_nonmarkov.inference.search.site import Site
from qiskit_nonmarkov.physics.environment import joint_systems
from qiskit_nonmarkov.physics.sequences import segments
from qiskit_nonmarkov.physics.two_state import TwoState

# One more move can gain this much, so a model that is no further behind is still explored.
_EXPLORED_WITHIN = 25.0
# A fit that stays this far behind in χ² is given up.
_HOPELESS_FROM = 60.0
# From this scatter on, the search starts again from other peaks.
_RESTART_DISPERSION = 1.1
# So it does where a splitting has this error, in radians over the sweep: its peak is a weak one.
_WEAK_PEAK_ERROR = 0.4
# A start this near to an earlier start or optimum would end at the same place.
_SAME_START = 0.5
# It bounds the time that data which no model fits can take.
_MAX_FITS = 200
# A fit with an exchange counts as this many others. Where pulse trains cut the idles into more than
# so many stretches, it counts as more, and twice that for each two-state system beside it.
_EXCHANGE_EFFORT, _USUAL_STRETCHES = 6, 400
# Unless one exponential is rejected at this p-value, only so many of those fits may fail to lead.
_SURE_EXCHANGE, _EXCHANGE_TRIES = 1e-4, 4


def search(scanner: Scanner) -> Ranking:
    """The optima of the scanner's likelihood."""
    return _Search(scanner).run()


class _Search:
    def __init__(self, scanner: Scanner) -> None:
        self._scanner = scanner
        self._likelihood = scanner.likelihood
        self._ranking = Ranking()
        self._visited: list[Model] = []
        self._explored: set[Solution] = set()
        self._effort = 0.0
        is_sure = scanner.relaxation_p_value < _SURE_EXCHANGE
        self._exchange_tries = _MAX_FITS if is_sure else _EXCHANGE_TRIES

    def run(self) -> Ranking:
        base = openings.relaxed_base(self._likelihood)
        self._explore_from(openings.first_models(self._scanner, base))
        if self._likelihood.observations.has_ramsey_sweep:
            if self._couplings_are_in_doubt():
                self._explore_from(openings.other_peaks(self._scanner, base))
            if self._beats_may_be_missing():
                reported = self._ranking.reported.model
                self._explore_from(openings.cosine_products(self._scanner, reported))
        if self._effort >= _MAX_FITS:
            # A coupling must not count as found only because its rival was never fitted.
            site = self._site(self._ranking.reported)
            for start in coupling_moves.toggle_labelled_couplings(site):
                self._keep(screen(self._likelihood, start))
        return self._ranking

    def _explore_from(self, starts: Iterable[Model]) -> None:
        self._try(starts)
        while self._effort < _MAX_FITS and (solution := self._next_to_explore()):
            self._explored.add(solution)
            self._try(moves.proposals(self._site(solution)))

    def _site(self, solution: Solution) -> Site:
        return Site(self._scanner, solution, self._ranking.dispersion)

    def _next_to_explore(self) -> Solution | None:
        leaders = filter(self._may_still_win, self._ranking.leaders.values())
        contenders = [self._ranking.reported, *leaders]
        return next((s for s in contenders if s not in self._explored), None)

    def _may_still_win(self, solution: Solution) -> bool:
        """Whether a leader is worth exploring. One with a needless extra term is not."""
        best = self._ranking.best
        if solution is not best and not solution.model.terms and not solution.is_full:
            return False
        lag = self._ranking.score(solution) - self._ranking.score(best)
        if len(solution.model.terms) > len(best.model.terms):
            return lag < MARGIN
        return lag < _EXPLORED_WITHIN

    def _try(self, starts: Iterable[Model]) -> None:
        for start in starts:
            start = start.with_terms(start.terms)
            is_needed = not start.shape or not any(s.is_full for s in self._ranking.solutions)
            if any(is_near(start, other, _SAME_START) for other in self._visited):
                continue
            if self._effort >= _MAX_FITS and not is_needed:
                continue
            if start.exchanges and not self._ranking.best.model.exchanges:
                if not self._exchange_tries:
                    continue
                self._exchange_tries -= 1
            self._visited.append(start)
            self._effort += self._effort_of(start)
            if is_needed:
                rough_above = np.inf if start.shape else self._hopeless()
                solution = screen(self._likelihood, start, rough_above=rough_above)
            else:
                solution = screen(self._likelihood, start, self._hopeless())
            self._keep(self._without_aliases(solution))

    def _effort_of(self, model: Model) -> float:
        if not model.exchanges:
            return 1.0
        idles = self._likelihood.observations.idles
        stretches = sum(len(segments(group.pulses)) * len(group.time) for group in idles)
        systems = len(model.coupled) + sum(isinstance(t.system, TwoState) for t in model.terms)
        size = 2.0 ** (min(systems, joint_systems(1)) - 4)
        return _EXCHANGE_EFFORT * (1 + size * max(stretches / _USUAL_STRETCHES - 1, 0) ** 0.5)

    def _keep(self, solution: Solution) -> None:
        before = self._ranking
        self._ranking = before.with_solution(solution, cost_of(solution, self._scanner.quadrature))
        if self._ranking is not before:
            self._visited.append(solution.model)

    def _hopeless(self) -> float:
        """The deviance above which a fit need not converge."""
        if not self._ranking.solutions:
            return np.inf
        return self._ranking.best.deviance + _HOPELESS_FROM * self._ranking.dispersion

    def _without_aliases(self, solution: Solution) -> Solution:
        """On even delays, the solution's image with its frequencies in the Nyquist band."""
        model, period = solution.model, self._scanner.spectrum.period
        if not self._likelihood.observations.has_ramsey_sweep:
            return solution
        folded = {
            key: model[key] - period * round(model[key] / period)
            for key in model.frequencies
            if model.parameter(key).is_odd and abs(model[key]) > period / 2
        }
        if not folded:
            return solution
        return screen(self._likelihood, model.updated(folded))

    def _couplings_are_in_doubt(self) -> bool:
        reported, labelled = self._ranking.reported, self._likelihood.spectators.labelled
        if not labelled or reported.model.exchanges:
            return False
        error = max(reported.expansion.error((k, "splitting")) for k in labelled)
        return self._ranking.dispersion > _RESTART_DISPERSION or error > _WEAK_PEAK_ERROR

    def _beats_may_be_missing(self) -> bool:
        """One beat at a time can miss two that are alike in size."""
        best = self._ranking.best
        return best.goodness.dispersion > _RESTART_DISPERSION and not best.model.exchanges
