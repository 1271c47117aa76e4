"""The global search over models and frequencies, and the criterion that ranks what it finds."""

from collections.abc import Iterable

import numpy as np

from qiskit_nonmarkov.inference.model.likelihood import Likelihood, Solution
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost
from qiskit_nonmarkov.inference.search.moves import Moves
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.physics.environment import MAX_JOINT_SYSTEMS
from qiskit_nonmarkov.physics.mechanisms.base import FREQUENCY_COST, OPTION_COST
from qiskit_nonmarkov.physics.sequences import segments
from qiskit_nonmarkov.physics.two_state import TwoState

SPECTATOR_ZZ = "spectator_zz"

# A coupling that a reading labels needs no search, and costs less than other frequencies.
LABELLED_COST = 3.0
# A model is ruled out when its criterion is this far behind the best: 3σ.
MARGIN = 9.0

# One more move can gain this much, so a model that is no further behind is still explored.
_EXPLORED_WITHIN = 25.0
# A fit that stays this far behind in χ² is given up.
_HOPELESS_FROM = 60.0
# From this scatter on, the search starts again from other peaks.
_RESTART_DISPERSION = 1.1
# It bounds the time that data which no model fits can take.
_MAX_FITS = 200
# A fit with an exchange counts as this many others. Where pulse trains cut the idles into more than
# so many stretches, it counts as more, and twice that for each two-state system beside it.
_EXCHANGE_EFFORT, _USUAL_STRETCHES = 6, 400
# Unless one exponential is rejected at this p-value, only so many of those fits may fail to lead.
_SURE_EXCHANGE, _EXCHANGE_TRIES = 1e-4, 4


class Search:
    """All the optima found for one likelihood. Construction runs the search.

    Attributes:
        dispersion: The factor by which the closest model's scatter exceeds shot noise.
    """

    def __init__(
        self, likelihood: Likelihood, quadrature: Quadrature | None, num_verdicts: int = 1
    ) -> None:
        self._quadrature = quadrature
        self.likelihood, self.dispersion = likelihood, 1.0
        self.solutions: list[Solution] = []
        self._tried: dict[tuple, list[np.ndarray]] = {}
        self._explored: set[Solution] = set()
        self._effort, self._costs = 0.0, dict[Solution, float]()
        scanner = Scanner(likelihood, num_verdicts)
        self.spectrum, self._moves = scanner.spectrum, Moves(scanner)
        is_sure = scanner.relaxation_p_value < _SURE_EXCHANGE
        self._exchange_tries = _MAX_FITS if is_sure else _EXCHANGE_TRIES

        base = self._with_relaxation(likelihood.base)
        self._try(self._moves.first(base))
        self._explore()
        if likelihood.observations.has_ramsey_sweep:
            self._restart(base)
        if self._effort >= _MAX_FITS:
            # A coupling must not count as found only because its rival was never fitted.
            for start in self._uncoupled(self.reported):
                self._keep(likelihood.solve(start))

    @property
    def best(self) -> Solution:
        """The solution that the criterion prefers."""
        return min(self.solutions, key=self.score)

    @property
    def reported(self) -> Solution:
        """The best solution that fits every labelled coupling, significant or not."""
        return min(filter(self.is_full, self.solutions), key=self.score)

    @property
    def memoryless(self) -> Solution:
        """The best fit with T1 and T2 alone."""
        return min((s for s in self.solutions if not s.model.shape), key=self.score)

    def is_full(self, solution: Solution) -> bool:
        """Whether the solution couples every labelled spectator."""
        return set(self.likelihood.labelled) <= set(solution.model.coupled)

    def couplings(self, solution: Solution) -> list[int]:
        """The positions of the spectators that were excited and that the solution couples."""
        return [k for k in solution.model.coupled if self.likelihood.prepared(k).any()]

    def sources(self, solution: Solution) -> frozenset[str]:
        """The possible sources of memory that the solution has."""
        own = {term.mechanism.source for term in solution.model.terms}
        return frozenset(filter(None, own | {SPECTATOR_ZZ * bool(self.couplings(solution))}))

    def score(self, solution: Solution) -> float:
        """The criterion: the deviance plus a cost for each term. Lower is better."""
        return solution.deviance / self.dispersion + self._costs[solution]

    def leaders(self) -> dict[frozenset[str], Solution]:
        """The best solution for each set of sources that was fitted, best first."""
        found: dict[frozenset[str], Solution] = {}
        for solution in sorted(self.solutions, key=self.score):
            found.setdefault(self.sources(solution), solution)
        return found

    def _cost(self, model: Model) -> float:
        labelled = sum(k in self.likelihood.labelled for k in model.coupled)
        cost = OPTION_COST * bool(labelled) + LABELLED_COST * labelled
        cost += FREQUENCY_COST * (len(model.coupled) - labelled)
        cost += sum(term.mechanism.cost for term in model.terms)
        for key in model.keys:
            parameter = model.parameter(key)
            cost += parameter.cost + MARGIN * (model[key] >= parameter.ceiling)
            if parameter.is_frequency and key[0] >= len(model.qubits):
                cost += float(distance_cost(model[key]))
        return cost + (self._quadrature.cost(model) if self._quadrature else 0.0)

    def _restart(self, base: Model) -> None:
        if self.likelihood.labelled and self._couplings_in_doubt():
            self._try(self._moves.runners_up(base))
            self._explore()
        if self.best.goodness.dispersion > _RESTART_DISPERSION and not self.best.model.exchanges:
            # One beat at a time can miss two that are alike in size.
            self._try(self._moves.products(self.reported.model))
            self._explore()

    def _explore(self) -> None:
        while self._effort < _MAX_FITS:
            contenders = [self.reported, *filter(self._may_still_win, self.leaders().values())]
            solution = next((s for s in contenders if s not in self._explored), None)
            if solution is None:
                return
            self._explored.add(solution)
            self._try(self._moves.around(solution, self.dispersion))
            self._try(self._uncoupled(solution))
            self._try(self._quadrature.images(solution.model) if self._quadrature else ())

    def _may_still_win(self, solution: Solution) -> bool:
        """Whether a leader is worth exploring. One with a needless extra term is not."""
        best = self.best
        if solution is not best and not solution.model.terms and not self.is_full(solution):
            return False
        has_more = len(solution.model.terms) > len(best.model.terms)
        return self.score(solution) < self.score(best) + (MARGIN if has_more else _EXPLORED_WITHIN)

    def _uncoupled(self, solution: Solution) -> Iterable[Model]:
        """The solution without its labelled couplings, or with them, unless that is hopeless."""
        keys = [(k, "splitting") for k in self.likelihood.labelled]
        if not self.is_full(solution):
            return [solution.model.updated(dict.fromkeys(keys, 0.0))]
        near = self.likelihood.expansion(solution)
        if (
            sum((solution.model[key] / near.error(key)) ** 2 for key in keys)
            > 100 * self.dispersion
        ):
            return []
        shift = sum(solution.model[key] for key in keys) / 2
        changes = dict.fromkeys(keys) | {(0, "frequency"): solution.model.main["frequency"] + shift}
        return [solution.model.updated(changes)] if keys else []

    def _try(self, starts: Iterable[Model]) -> None:
        for start in starts:
            start = start.with_terms(start.terms)
            tried = self._tried.setdefault(start.shape, [])
            is_needed = not start.shape or not any(map(self.is_full, self.solutions))
            if any(_is_near(_place(start), other, 0.5) for other in tried) or (
                self._effort >= _MAX_FITS and not is_needed
            ):
                continue
            if start.exchanges and not self.best.model.exchanges:
                if not self._exchange_tries:
                    continue
                self._exchange_tries -= 1
            tried.append(_place(start))
            self._effort += self._effort_of(start)
            if is_needed:
                rough_above = np.inf if start.shape else self._hopeless()
                solution = self.likelihood.solve(start, rough_above=rough_above)
            else:
                solution = self.likelihood.solve(start, self._hopeless())
            self._keep(self._without_aliases(solution))

    def _effort_of(self, model: Model) -> float:
        if not model.exchanges:
            return 1.0
        idles = self.likelihood.observations.idles
        stretches = sum(len(segments(group.pulses)) * len(group.time) for group in idles)
        systems = len(model.coupled) + sum(isinstance(t.system, TwoState) for t in model.terms)
        size = 2.0 ** (min(systems, MAX_JOINT_SYSTEMS) - 4)
        return _EXCHANGE_EFFORT * (1 + size * max(stretches / _USUAL_STRETCHES - 1, 0) ** 0.5)

    def _keep(self, solution: Solution) -> None:
        shape, place = solution.model.shape, _place(solution.model)
        twins = [
            s
            for s in self.solutions
            if s.model.shape == shape and _is_near(place, _place(s.model), 0.1)
        ]
        if all(solution.deviance < twin.deviance - 0.3 for twin in twins):
            self.solutions = [s for s in self.solutions if s not in twins] + [solution]
            self._costs[solution] = self._cost(solution.model)
            self._tried.setdefault(shape, []).append(place)
            self.dispersion = min(self.solutions, key=lambda s: s.deviance).goodness.dispersion

    def _hopeless(self) -> float:
        """The deviance above which a fit need not converge."""
        return self.best.deviance + _HOPELESS_FROM * self.dispersion if self.solutions else np.inf

    def _without_aliases(self, solution: Solution) -> Solution:
        """On even delays, the solution's image with its frequencies in the Nyquist band."""
        model, period = solution.model, self.spectrum.period
        if not self.likelihood.observations.has_ramsey_sweep:
            return solution
        outside: list[Key] = [
            key
            for key in model.keys
            if model.parameter(key).is_frequency
            and model.parameter(key).lower < 0
            and abs(model[key]) > period / 2
        ]
        if not outside:
            return solution
        folded = ((key, model[key] - period * round(model[key] / period)) for key in outside)
        return self.likelihood.solve(model.updated(folded))

    def _couplings_in_doubt(self) -> bool:
        near = self.likelihood.expansion(self.reported)
        errors = [near.error((k, "splitting")) for k in self.likelihood.labelled]
        return not self.reported.model.exchanges and (
            self.dispersion > _RESTART_DISPERSION or max(errors) > 0.4
        )

    def _with_relaxation(self, model: Model) -> Model:
        """The model with each measured relaxation rate picked from a coarse grid."""
        observations, rates = self.likelihood.observations, np.geomspace(0.05, 100, 24)[:, None]
        for position in filter(observations.relaxation_is_measured, range(len(model.qubits))):
            cells = observations.population
            cells = cells.select((cells.position == position) & cells.is_free)
            offset, contrast = model.readout(position)
            expected = offset + contrast * (1 - 2 * cells.excited * np.exp(-rates * cells.time))
            best = ((expected - cells.mean) ** 2 @ cells.shots).argmin()
            model = model.updated({(position, "decay"): float(rates[best, 0])})
        return model


def _place(model: Model) -> np.ndarray:
    """Where a model lies among those of its shape: its frequencies, and roughly its rates."""
    rates = [model.main["dephasing"], *(t.values[n] for t in model.terms for n in sorted(t.values))]
    frequencies = [model[key] for key in sorted(model.keys) if model.parameter(key).is_frequency]
    return np.array([*frequencies, *np.log(2 + np.abs(rates))])


def _is_near(place: np.ndarray, other: np.ndarray, distance: float) -> bool:
    return bool(np.abs(place - other).max() < distance)
