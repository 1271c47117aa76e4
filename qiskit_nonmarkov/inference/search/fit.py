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
# The memoryless fit serves only for comparison. It may converge roughly unless it falls below this
# share of the χ² that it had in the search.
_ROUGH_FROM = 0.97
# The weights of the sweeps have settled when none changes by more than this share.
_SETTLED = 0.3
_WEIGHTING_ROUNDS = 3
# A frequency may exceed the last one of its scan by this factor before it is out of range.
_BEYOND_THE_SCAN = 1.05


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of the model search for one main qubit, and the source of all values and errors.

    Use `estimate` to get any function of the model with its standard error.

    Attributes:
        dataset: The counts, with the main qubit first.
        context: The options of the analysis.
        ranking: All models that were fitted, with every cell weighted by shot noise alone.
        spectrum: The grid of frequencies that was scanned.
        quadrature: The ambiguity of a Ramsey sweep along one axis, or None if there is none.
        decays: The tests of each qubit's relaxation curve, by position.
        solution: The ranking's reported model, fitted again if some sweeps had to count less.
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
        """Search for the best model of the dataset's first qubit.

        Args:
            dataset: The counts. They must hold a sweep, as `has_sweep` tells.
            context: The options of the analysis.
            budget: The effort after which the search is cut short, in the unit of `effort.py`.
        """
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
        """The positions of the spectators that gain energy while the main qubit has more."""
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
        """How far the criterion would fall if the user had fixed nothing.

        This takes a second search. A large value means that the data reject the fixed values.
        """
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
        """The names of the parameters that ended on a bound set by the user."""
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
        """The counts and the priors, with the sweeps' final weights."""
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
        """The covariance of `solution.expansion.keys`, widened by what the model leaves out.

        An unused option did not improve the fit enough, but the data did not rule it out either. So
        its effect on all parameters is added with the weight 1/(1 + exp(n² − gain/2)), where n is
        the number of parameters that it adds. For n = 1 this is the Akaike weight. The effect of a
        distorted baseline that no residual would show is added too.
        """
        near = self.solution.expansion
        distortions = unseen_distortions(self.solution)
        total = near.covariance + distortions.T @ distortions
        for option in near.options:
            weight = expit(option.gain / 2 - option.size**2)
            # The first-order step overshoots, so it is cut at the plausible size. A term that a
            # rival model has is already counted through that rival.
            step = min(abs(option.step), near.model.parameter(option.key).scale)
            if option.key[0] >= len(self.model.parts) and self._has_rival_with(option.key[0]):
                step = 0.0
            spread = option.variance + step**2
            total = total + weight * spread * np.outer(option.response, option.response)
        return total

    def error(self, key: Key) -> float:
        """Return a parameter's standard error in units of the sweep, from `covariance`.

        It is NaN for a parameter that is neither fitted nor an option. Unlike `estimate`, this
        leaves out the other plausible models and a faulty point.
        """
        keys = self.solution.expansion.keys
        if key not in keys:
            return np.nan
        return float(np.sqrt(self.covariance.diagonal()[keys.index(key)]))

    def estimate(self, quantity: Quantity, *, across_models: bool = True) -> tuple[float, float]:
        """Return a function of the reported model, and its standard error.

        Three variances add up. The first is `covariance`, propagated linearly. The second is the
        weighted squared distance to the value in each other plausible model. The third is the
        squared distance to the fit that keeps a faulty point.

        Args:
            quantity: Takes a model in SI units, or a batch, and returns one number for each model.
            across_models: Whether to include the other plausible models.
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
        """Return the main qubit's environment in SI units, for the main spectator preparation.

        `model` is in units of the sweep, and defaults to the reported one.
        """
        return (model or self.model).in_seconds(self.duration).environment(self.preparation)

    def draws(self, count: int, rng: np.random.Generator) -> list[Model]:
        """Draw models from `covariance`, in units of the sweep and cut at the bounds."""
        wide, keys = self.solution.expansion[:2]
        drawn = gaussian_draws(np.array([wide[key] for key in keys]), self.covariance, count, rng)
        drawn = drawn.clip(*self.likelihood.bounds(wide, keys))
        return [wide.updated(zip(keys, values, strict=True)) for values in drawn.tolist()]

    def is_out_of_range(self, key: Key) -> bool:
        """Return whether a frequency has left the scanned grid, so that it may be an alias."""
        # Under an echo, each of a spectator's states acts for half the idle.
        reach = self.spectrum.limit * (1 if self.observations.has_ramsey_sweep else 2)
        return abs(off_centre(self.likelihood, self.model, key)) > _BEYOND_THE_SCAN * reach

    def variance_factor(self, sweep: Sweep) -> float:
        """Return the factor by which a sweep's misfit widens its variance; 1 if not measured."""
        return self.misfits[sweep].variance_factor if sweep in self.misfits else 1.0

    @cached_property
    def marginal(self) -> Observations:
        """The `main_readings` with the spectators in their main preparation."""
        return self.main_readings.for_preparation(self.preparation)

    @cached_property
    def main_readings(self) -> Observations:
        """The main qubit's readings, summed over the outcomes of the spectators."""
        return self.main_readings_of(self.dataset)

    def main_readings_of(self, dataset: Dataset) -> Observations:
        """Return the main qubit's readings in any dataset, in this fit's unit of time.

        The spectators' outcomes are summed over. If the fit has a Ramsey sweep, idles with pulses
        are left out.
        """
        main = dataset.main_only()
        if self.observations.has_ramsey_sweep:
            main = main.select(main.is_free)
        return Observations.of(main, self.duration)

    def _has_rival_with(self, part: int) -> bool:
        """Return whether a rival has the mechanism of the absent term `part` of the expansion."""
        absent = self.solution.expansion.model.terms[part - len(self.qubits)].mechanism
        return any(t.mechanism is absent for _, rival in self._weighted_rivals for t in rival.terms)

    def _refitted(self, rival: Model, anchor: Anchor) -> Solution:
        """Refit a rival with the sweeps' final weights, roughly, since it only widens errors."""
        problem = anchor.reduced_problem(rival) or Problem(self.likelihood, rival)
        return problem.screen(rough_above=self.solution.deviance - VALUE_MARGIN)

    @cached_property
    def _batch(self) -> tuple[Model, np.ndarray]:
        """The batch in SI units for a quantity's gradient, and its steps in units of the sweep."""
        near = self.solution.expansion
        batch, steps = near.model.stepped(near.keys)
        return batch.in_seconds(self.duration), steps

    @cached_property
    def _weighted_rivals(self) -> list[tuple[float, Model]]:
        """The other plausible models in SI units, each with its probability among them all."""
        ranking = self.ranking
        solutions = [ranking.reported, *ranking.rivals(VALUE_MARGIN)]
        # The weights use half the costs. That is nearer to Akaike's criterion, which forgives an
        # extra term more readily, and so gives more cautious errors.
        scores = np.array([ranking.score(s) - ranking.costs[s] / 2 for s in solutions])
        weights = np.exp((scores.min() - scores) / 2)
        weighted = zip(weights / weights.sum(), solutions, strict=True)
        rivals = [(w, s) for w, s in weighted if s is not ranking.reported and w > _LEAST_WEIGHT]
        if self.solution is not ranking.reported:
            anchor = Anchor(self.solution)
            rivals = [(weight, self._refitted(rival.model, anchor)) for weight, rival in rivals]
        return [(weight, rival.model.in_seconds(self.duration)) for weight, rival in rivals]


def _with_weighted_sweeps(best: Solution) -> tuple[Solution, dict[Sweep, Misfit]]:
    """Fit the search's best model again, with each sweep weighted down by its misfit.

    A poor sweep pulls the shared parameters, and so makes the others look poor too. They recover
    once it counts less, and its own miss then shows in full. So the weights are found anew until
    they settle.

    Returns:
        lmfit's solution under the final weights, and the misfits that gave those weights.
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
