"""The fitted model of one main qubit, with errors that allow for the models not ruled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import (
    Likelihood,
    Spectators,
)
from qiskit_nonmarkov.inference.model.misfit import (
    Misfit,
    Sweep,
    cell_weights,
    misfits_of,
    unseen_distortions,
)
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.population import (
    Share,
    SmoothDecay,
    exchange_partners,
    fed_spectators,
)
from qiskit_nonmarkov.inference.model.problem import Coordinates, Problem, Solution
from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.numerics.least_squares import gaussian_draws
from qiskit_nonmarkov.inference.numerics.spectrum import Spectrum
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.search.anchor import Anchor
from qiskit_nonmarkov.inference.search.effort import BUDGET, SIDE_BUDGET
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.inference.search.ranking import VALUE_MARGIN, Ranking
from qiskit_nonmarkov.inference.search.scans import Scanner, off_centre
from qiskit_nonmarkov.inference.search.search import search
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.two_state import Value

# A function of a model in SI units. It must also take a batch of models.
Quantity = Callable[[Model], Value]

# A rival with less weight than this cannot widen an error noticeably.
_LEAST_WEIGHT = 1e-4
# A fit that has lost serves only for comparison. Beyond this share of its χ², it may be rough.
_ROUGH_FROM = 0.97
# The weights of the sweeps have settled when none changes by more than this share.
_SETTLED = 0.3
_WEIGHTING_ROUNDS = 3
# A fit may end a little beyond the last frequency of its scan.
_BEYOND_THE_SCAN = 1.05


@dataclass(frozen=True, eq=False)
class Fit:
    """A dataset, whose first qubit is the main one, and the ranking of its models.

    Attributes:
        solution: The best model of the ranking, fitted again if some sweeps had to count less.
        misfits: How far each sweep is from that model, which gave the sweep its weight.
        with_all_points: If a faulty point was left out, the model in SI units of the fit with it.
    """

    dataset: Dataset
    context: Context
    ranking: Ranking
    spectrum: Spectrum
    quadrature: Quadrature | None
    decays: list[SmoothDecay]
    solution: Solution
    misfits: dict[Sweep, Misfit]
    with_all_points: Model | None = None

    @classmethod
    def of(cls, dataset: Dataset, context: Context, budget: float = BUDGET) -> Self:
        """Run the search."""
        dataset = dataset.unordered()
        likelihood = Likelihood.of(dataset, context)
        quadrature = Quadrature.of(likelihood.observations, dataset, context.detuning)
        scanner = Scanner(likelihood, quadrature, context.num_verdicts)
        with single_threaded():
            # No model has an exchange with a spectator, so a long search would be wasted on one.
            is_hopeless = bool(exchange_partners(scanner.decays))
            ranking = search(scanner, min(budget, SIDE_BUDGET) if is_hopeless else budget)
            weighted = _with_weighted_sweeps(ranking.reported)
        return cls(
            dataset, context, ranking, scanner.spectrum, quadrature, scanner.decays, *weighted
        )

    @cached_property
    def fed(self) -> list[int]:
        """The positions of the spectators that gain energy while they rest."""
        return list(fed_spectators(self.decays))

    @cached_property
    def partners(self) -> dict[int, Share]:
        """By position, the spectators that exchange energy with the main qubit."""
        return exchange_partners(self.decays)

    @cached_property
    def memoryless(self) -> Solution:
        """The fit with T1 and T2 alone."""
        screened = self.ranking.memoryless
        problem = Problem(screened.likelihood, screened.model)
        return problem.screen(rough_above=_ROUGH_FROM * screened.deviance)

    @cached_property
    def price_of_fixing(self) -> float:
        """How far the criterion would fall if the user had fixed nothing."""
        if not self.likelihood.constraints.fixed:
            return 0.0
        constraints = self.context.constraints
        freed = replace(constraints, p0=constraints.guesses, fixed={})
        free = Fit.of(self.dataset, replace(self.context, constraints=freed)).ranking
        fixed = self.ranking
        gain = (fixed.reported.deviance - free.reported.deviance) / free.dispersion
        return gain + fixed.costs[fixed.reported] - free.costs[free.reported]

    @property
    def at_given_bounds(self) -> list[str]:
        """The parameters that ended on a bound of the user's, where the model has none."""
        if not self.likelihood.constraints.bounds:
            return []
        return Coordinates(self.likelihood, self.model, self.likelihood.free(self.model)).held()

    @property
    def model(self) -> Model:
        """The reported model, in units of `duration`."""
        return self.solution.model

    @property
    def goodness(self) -> Goodness:
        """The best model's reduced χ² with its significance, before any sweep counted less."""
        return self.ranking.reported.goodness

    @property
    def likelihood(self) -> Likelihood:
        """What the models were fitted to."""
        return self.solution.likelihood

    @property
    def observations(self) -> Observations:
        """The counts that are fitted, by cell."""
        return self.likelihood.observations

    @property
    def spectators(self) -> Spectators:
        """What the data can tell about each spectator."""
        return self.likelihood.spectators

    @property
    def qubits(self) -> tuple[int, ...]:
        """The physical qubits, by position."""
        return self.dataset.qubits

    @property
    def duration(self) -> float:
        """The unit of time, in seconds: the longest delay of the main sweep."""
        return self.observations.duration

    @property
    def preparation(self) -> np.ndarray:
        """The spectators' populations in the main sweep."""
        return self.observations.preparations[0]

    @cached_property
    def in_seconds(self) -> Model:
        """The reported model in SI units."""
        return self.model.in_seconds(self.duration)

    @cached_property
    def expected(self) -> Expectation:
        """What the reported model expects of the cells."""
        return Expectation(self.model, self.observations)

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of the expansion's keys, which include the options that are not used.

        The data did not pay for those, but neither did they rule them out. One parameter counts
        with its Akaike weight, and a term of two with much less. A distortion that no residual
        would show counts too.
        """
        near = self.solution.expansion
        distortions = unseen_distortions(self.solution)
        total = near.covariance + distortions.T @ distortions
        for option in near.options:
            weight = expit(option.gain / 2 - option.size**2)
            # First order overshoots. What lies beyond the plausible size is for a rival to show.
            step = min(abs(option.step), near.model.parameter(option.key).scale)
            if option.key[0] >= len(self.model.parts) and self._has_rival_with(option.key[0]):
                step = 0.0
            spread = option.variance + step**2
            total = total + weight * spread * np.outer(option.response, option.response)
        return total

    def error(self, key: Key) -> float:
        """The standard error of a parameter, or NaN if it does not vary."""
        keys = self.solution.expansion.keys
        if key not in keys:
            return np.nan
        return float(np.sqrt(self.covariance.diagonal()[keys.index(key)]))

    def estimate(self, quantity: Quantity, *, across_models: bool = True) -> tuple[float, float]:
        """A quantity of the reported model in SI units, and its standard error.

        These variances add up: that of the fit, in which each sweep counts less by its misfit; the
        spread of the other plausible models, unless `across_models` is false; and the square of
        what a point that was left out would change.
        """
        batch, steps = self._batch
        values = np.broadcast_to(np.ravel(quantity(batch)), len(steps) + 1)
        gradient = (values[1:] - values[0]) / steps
        variance = gradient @ self.covariance @ gradient
        others = [(1.0, self.with_all_points)] if self.with_all_points else []
        for weight, rival in others + (self._weighted_rivals if across_models else []):
            variance += weight * (np.ravel(quantity(rival))[0] - values[0]) ** 2
        return float(values[0]), float(np.sqrt(variance))

    def environment(self, model: Model | None = None) -> Environment:
        """The fitted or the given model in SI units, for the main spectator preparation."""
        return (model or self.model).in_seconds(self.duration).environment(self.preparation)

    def draws(self, count: int, rng: np.random.Generator) -> list[Model]:
        """Models drawn from the fit's errors."""
        wide, keys = self.solution.expansion[:2]
        drawn = gaussian_draws(np.array([wide[key] for key in keys]), self.covariance, count, rng)
        drawn = drawn.clip(*self.likelihood.bounds(wide, keys))
        return [wide.updated(zip(keys, values, strict=True)) for values in drawn.tolist()]

    def is_out_of_range(self, key: Key) -> bool:
        """Whether a frequency has left the grid that was scanned."""
        # Under an echo, each of a spectator's states acts for half the idle.
        reach = self.spectrum.limit * (1 if self.observations.has_ramsey_sweep else 2)
        return abs(off_centre(self.likelihood, self.model, key)) > _BEYOND_THE_SCAN * reach

    def variance_factor(self, sweep: Sweep) -> float:
        """By how much a sweep's misfit has widened its variance. It is 1 for one not measured."""
        return self.misfits[sweep].variance_factor if sweep in self.misfits else 1.0

    @cached_property
    def marginal(self) -> Observations:
        """The `main_readings` of the main spectator preparation."""
        return self.main_readings.for_preparation(self.preparation)

    @cached_property
    def main_readings(self) -> Observations:
        """The main qubit's own readings in free idles."""
        return self.main_readings_of(self.dataset)

    def main_readings_of(self, dataset: Dataset) -> Observations:
        """The main qubit's readings in any dataset's free idles, in this fit's unit of time."""
        main = dataset.main_only()
        if self.observations.has_ramsey_sweep:
            main = main.select(main.is_free)
        return Observations.of(main, self.duration)

    def _has_rival_with(self, part: int) -> bool:
        """Whether a term of the expansion that this model lacks has been fitted in a rival."""
        absent = self.solution.expansion.model.terms[part - len(self.qubits)].mechanism
        return any(t.mechanism is absent for _, rival in self._weighted_rivals for t in rival.terms)

    def _refitted(self, rival: Model, anchor: Anchor) -> Solution:
        """A rival under the sweeps' final weights. It only widens errors, so it may be rough."""
        problem = anchor.reduced_problem(rival) or Problem(self.likelihood, rival)
        return problem.screen(rough_above=self.solution.deviance - VALUE_MARGIN)

    @cached_property
    def _batch(self) -> tuple[Model, np.ndarray]:
        near = self.solution.expansion
        batch, steps = near.model.stepped(near.keys)
        return batch.in_seconds(self.duration), steps

    @cached_property
    def _weighted_rivals(self) -> list[tuple[float, Model]]:
        ranking = self.ranking
        solutions = [ranking.reported, *ranking.rivals(VALUE_MARGIN)]
        # Half the costs: halfway to Akaike's criterion, which forgives an extra term more readily.
        scores = np.array([ranking.score(s) - ranking.costs[s] / 2 for s in solutions])
        weights = np.exp((scores.min() - scores) / 2)
        weighted = zip(weights / weights.sum(), solutions, strict=True)
        rivals = [(w, s) for w, s in weighted if s is not ranking.reported and w > _LEAST_WEIGHT]
        if self.solution is not ranking.reported:
            anchor = Anchor(self.solution)
            rivals = [(weight, self._refitted(rival.model, anchor)) for weight, rival in rivals]
        return [(weight, rival.model.in_seconds(self.duration)) for weight, rival in rivals]


def _with_weighted_sweeps(best: Solution) -> tuple[Solution, dict[Sweep, Misfit]]:
    """The search's best model, fitted again with each sweep weighted by its misfit.

    A poor sweep pulls the shared parameters, and so makes the others look poor too. They recover
    once it counts less, and its own miss then shows in full. So the weights are found anew until
    they settle.
    """
    observations = best.likelihood.observations
    misfits = misfits_of(best)
    weights = cell_weights(observations, misfits)
    if np.all(weights == 1):
        return best, misfits
    model = best.model
    for _ in range(_WEIGHTING_ROUNDS):
        trial = Problem(best.likelihood.weighted(weights), model).screen()
        model = trial.model
        misfits = misfits_of(trial)
        earlier, weights = weights, cell_weights(observations, misfits)
        if np.allclose(weights, earlier, rtol=_SETTLED, atol=0):
            break
    return Problem(best.likelihood.weighted(weights), model).minimise(), misfits
