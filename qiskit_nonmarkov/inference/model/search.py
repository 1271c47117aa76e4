"""The global search over models and frequencies, and the criterion that ranks what it finds."""

from collections.abc import Iterable
from itertools import chain

import numpy as np

from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DAMPING,
    DECAY,
    FREQUENCY,
    IMBALANCE,
    THERMAL,
    per_qubit,
    slot,
)
from qiskit_nonmarkov.inference.model.likelihood import NUISANCES, Likelihood, Solution
from qiskit_nonmarkov.inference.model.moves import Moves, Start

FAMILIES = ("none", "local_beat", "spectator_zz", "both")

# The criterion is the deviance plus these costs. A frequency costs more than a nuisance term
# because it is searched for; a coupling that a reading labels needs no search.
FREQUENCY_COST = 12.0
NUISANCE_COST = 9.0
LABELLED_COST = 3.0

# A model is ruled out when its criterion is this far behind the best.
MARGIN = 9.0

_EXPLORED_WITHIN = 30.0
_OUT_OF_RANGE_STRETCH = 8
_MAX_FITS = 250


class Search:
    """All the optima found for one likelihood. Construction runs the search."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.solutions: list[Solution] = []
        self.dispersion = 1.0
        self._tried: list[Start] = []
        self._trust_stray_population = True
        self._labelled = frozenset(slot(k, COUPLING) for k in likelihood.labelled)
        moves = Moves(likelihood)
        self.spectrum = moves.spectrum

        base = self._relaxation_guess()
        self._try(moves.coupled(base, thorough=False))
        self._try(moves.uncoupled(base))
        explored: set[Solution] = set()
        self._explore(moves, explored)
        if likelihood.goodness(self.best).misfit and not self.spectrum.aliased:
            # Finding a frequency that is out of range keeps it from spoiling all the others.
            wide = Moves(likelihood, _OUT_OF_RANGE_STRETCH)
            self._try(chain(wide.coupled(base, thorough=False), wide.uncoupled(base)))
            self._explore(moves, explored)
        if self._labelled and self._in_doubt():
            self._try(moves.coupled(base, thorough=True))
            self._explore(moves, explored)
        if likelihood.goodness(self.best).misfit:
            # An unseen thermal population is then just a way to soak up part of the misfit.
            self._trust_stray_population = False
            self.solutions = [s for s in self.solutions if self._admissible(s.terms)]
            self._update_dispersion()
            self._explore(moves, explored)

    @property
    def best(self) -> Solution:
        """The solution that the criterion prefers."""
        return min(self.solutions, key=self.score)

    @property
    def reported(self) -> Solution:
        """The best solution that fits every labelled coupling, significant or not."""
        return min((s for s in self.solutions if self._labelled <= s.terms), key=self.score)

    @property
    def memoryless(self) -> Solution:
        """The best GKLS fit."""
        return min((s for s in self.solutions if not s.terms), key=self.score)

    def couplings(self, solution: Solution) -> list[int]:
        """The positions of the spectators that were excited and that the solution couples."""
        likelihood = self.likelihood
        return [
            k
            for k in range(1, len(likelihood.observations.qubits))
            if slot(k, COUPLING) in solution.terms and not likelihood.never_excited(k)
        ]

    def family(self, solution: Solution) -> str:
        """Which sources of memory the solution has."""
        return FAMILIES[(BEAT in solution.terms) + 2 * bool(self.couplings(solution))]

    def score(self, solution: Solution) -> float:
        """The criterion; lower is better."""
        labelled, nuisances = solution.terms & self._labelled, solution.terms & set(NUISANCES)
        cost = NUISANCE_COST * (len(nuisances) + bool(labelled)) + LABELLED_COST * len(labelled)
        cost += FREQUENCY_COST * len(solution.terms - labelled - nuisances)
        return solution.deviance / self.dispersion + cost

    def leaders(self) -> dict[str, Solution]:
        """The best solution of each family that was fitted."""
        ranked = sorted(self.solutions, key=self.score, reverse=True)
        return {self.family(solution): solution for solution in ranked}

    def _explore(self, moves: Moves, explored: set[Solution]) -> None:
        while len(self._tried) < _MAX_FITS:
            bar = self.score(self.best) + _EXPLORED_WITHIN
            leaders = sorted(self.leaders().values(), key=self.score)
            contenders = [s for s in leaders if self.score(s) < bar] + [self.reported]
            solution = next((s for s in contenders if s not in explored), None)
            if solution is None:
                return
            explored.add(solution)
            self._try(moves.around(solution, self.dispersion))

    def _try(self, starts: Iterable[Start]) -> None:
        for start, terms in starts:
            known = any(_same_basin(start, terms, *tried, 0.5) for tried in self._tried)
            if known or not self._admissible(terms):
                continue
            self._tried.append((start, terms))
            solution = self.likelihood.solve(start, terms, give_up_above=self._hopeless(terms))
            solution = self._without_aliases(solution)
            twins = [
                s
                for s in self.solutions
                if _same_basin(solution.values, terms, s.values, s.terms, 0.05)
            ]
            if all(solution.deviance < twin.deviance - 0.1 for twin in twins):
                self.solutions = [s for s in self.solutions if s not in twins] + [solution]
                self._tried.append((solution.values, terms))
                self._update_dispersion()

    def _hopeless(self, terms: frozenset[int]) -> float:
        """The deviance above which a fit need not converge. The memoryless one always must."""
        if not terms or not self.solutions:
            return np.inf
        return self.best.deviance + 100 * self.dispersion

    def _without_aliases(self, solution: Solution) -> Solution:
        """On even delays, the solution's image with all frequencies in the Nyquist band."""
        if not self.spectrum.aliased:
            return solution
        values, period = solution.values.copy(), self.spectrum.period
        couplings = per_qubit(values)[:, COUPLING]
        couplings -= period / 2 * np.round(couplings / (period / 2))
        half_periods = period / 2 * np.round(values[BEAT] / (period / 2))
        values[[FREQUENCY, BEAT]] -= half_periods
        values[FREQUENCY] -= period * np.round(values[FREQUENCY] / period)
        if np.array_equal(values, solution.values):
            return solution
        return self.likelihood.solve(values, solution.terms)

    def _update_dispersion(self) -> None:
        closest = min(self.solutions, key=lambda solution: solution.deviance)
        self.dispersion = self.likelihood.goodness(closest).dispersion

    def _in_doubt(self) -> bool:
        errors = np.sqrt(self.likelihood.covariance(self.reported).diagonal())
        return self.dispersion > 1.1 or errors[list(self._labelled)].max() > 0.2

    def _admissible(self, terms: frozenset[int]) -> bool:
        """A spectator that was never excited can act only through a thermal population."""
        return (THERMAL in terms and self._trust_stray_population) or not any(
            slot(k, COUPLING) in terms and self.likelihood.never_excited(k)
            for k in self.likelihood.unlabelled
        )

    def _relaxation_guess(self) -> np.ndarray:
        """The priors' centre, with each measured relaxation rate picked from a coarse grid."""
        cells, values = self.likelihood.observations.population, self.likelihood.centre.copy()
        rates, misses = np.geomspace(0.05, 100, 16), []
        for rate in rates:
            per_qubit(values)[:, DECAY] = rate
            squares = (model.predict_population(values, cells)[0] - cells.mean) ** 2 * cells.shots
            misses.append(np.bincount(cells.position, squares, len(per_qubit(values))))
        values = self.likelihood.centre.copy()
        for position, best in enumerate(np.argmin(misses, axis=0)):
            if self.likelihood.observations.relaxation_is_measured(position):
                values[slot(position, DECAY)] = rates[best]
        return values


def _same_basin(
    values: np.ndarray,
    terms: frozenset[int],
    other: np.ndarray,
    other_terms: frozenset[int],
    by: float,
) -> bool:
    if terms != other_terms:
        return False
    compared = [FREQUENCY, *(terms - set(NUISANCES) | terms & {IMBALANCE})]
    close = np.abs(values - other)[compared].max() < by
    return bool(close and abs(values[DAMPING] - other[DAMPING]) < by * (2 + values[DAMPING]))
