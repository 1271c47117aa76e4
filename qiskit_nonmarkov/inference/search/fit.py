"""The fitted model of one main qubit, with errors that allow for the models not ruled out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.special import expit

from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import (
    RELAXATION_PARAMETERS,
    Likelihood,
    Spectators,
)
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Coordinates, Problem, Solution
from qiskit_nonmarkov.inference.numerics.binomial import Goodness
from qiskit_nonmarkov.inference.numerics.least_squares import gaussian_draws
from qiskit_nonmarkov.inference.numerics.spectrum import Spectrum
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.search.effort import BUDGET, SIDE_BUDGET
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.inference.search.ranking import VALUE_MARGIN, Ranking
from qiskit_nonmarkov.inference.search.scans import Scanner
from qiskit_nonmarkov.inference.search.search import search
from qiskit_nonmarkov.inference.witnesses.population import (
    Share,
    SmoothDecay,
    exchange_partners,
    fed_spectators,
)
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.two_state import Value
from qiskit_nonmarkov.readers.dataset import Dataset

# A function of a model in SI units. It must also take a batch of models.
Quantity = Callable[[Model], Value]

# A rival with less weight than this cannot widen an error noticeably.
_LEAST_WEIGHT = 1e-4
# A fit that has lost serves only for comparison, to this share of its χ².
_BASELINE_TOLERANCE = 1e-4


@dataclass(frozen=True, eq=False)
class Fit:
    """A dataset, whose first qubit is the main one, and the ranking of its models."""

    dataset: Dataset
    context: Context
    ranking: Ranking
    spectrum: Spectrum
    quadrature: Quadrature | None
    decays: list[SmoothDecay]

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
        return cls(dataset, context, ranking, scanner.spectrum, quadrature, scanner.decays)

    @cached_property
    def fed(self) -> list[int]:
        """The positions of the spectators that gain energy while they rest."""
        return list(fed_spectators(self.decays))

    @cached_property
    def partners(self) -> dict[int, Share]:
        """By position, the spectators that exchange energy with the main qubit."""
        return exchange_partners(self.decays)

    @cached_property
    def solution(self) -> Solution:
        """The one that is reported."""
        return self.ranking.reported

    @cached_property
    def memoryless(self) -> Solution:
        """The fit with T1 and T2 alone."""
        screened = self.ranking.memoryless
        if screened.result:
            return screened
        return Problem(self.likelihood, screened.model).minimise(_BASELINE_TOLERANCE)

    @cached_property
    def price_of_fixing(self) -> float:
        """How far the criterion would fall if the user had fixed nothing."""
        if not self.likelihood.constraints.fixed:
            return 0.0
        constraints = self.context.constraints
        freed = replace(constraints, p0=constraints.guesses, fixed={})
        free = Fit.of(self.dataset, replace(self.context, constraints=freed))
        gain = (self.solution.deviance - free.solution.deviance) / free.ranking.dispersion
        return gain + self.ranking.costs[self.solution] - free.ranking.costs[free.solution]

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
        """The reported model's reduced χ², with its significance."""
        return self.solution.goodness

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
        with its Akaike weight, and a term of two with much less.
        """
        near = self.solution.expansion
        dispersion = self.goodness.dispersion
        total = near.covariance * dispersion
        for option in near.options:
            weight = expit(option.gain / dispersion / 2 - option.size**2)
            # First order overshoots. What lies beyond the plausible size is for a rival to show.
            step = min(abs(option.step), near.model.parameter(option.key).scale)
            if option.key[0] >= len(self.model.parts) and self._has_rival_with(option.key[0]):
                step = 0.0
            spread = option.variance * dispersion + step**2
            total = total + weight * spread * np.outer(option.response, option.response)
        return total

    def error(self, key: Key) -> float:
        """The standard error of a parameter, or NaN if it does not vary."""
        keys = self.solution.expansion.keys
        if key not in keys:
            return np.nan
        return float(np.sqrt(self.covariance.diagonal()[keys.index(key)]))

    def estimate(self, quantity: Quantity, *, across_models: bool = True) -> tuple[float, float]:
        """A value and its standard error, which `across_models` includes the rivals' spread."""
        batch, steps = self._batch
        values = np.broadcast_to(np.ravel(quantity(batch)), len(steps) + 1)
        gradient = (values[1:] - values[0]) / steps
        variance = gradient @ self.covariance @ gradient
        for weight, rival in self._weighted_rivals if across_models else ():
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

    def population_goodness(self, position: int) -> Goodness:
        """How well the model describes one qubit's relaxation."""
        is_of_qubit = self.observations.population.position == position
        cells = self.observations.population.select(is_of_qubit)
        return cells.goodness(self.expected.population[is_of_qubit], RELAXATION_PARAMETERS)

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

    @cached_property
    def _batch(self) -> tuple[Model, np.ndarray]:
        near = self.solution.expansion
        batch, steps = near.model.stepped(near.keys)
        return batch.in_seconds(self.duration), steps

    @cached_property
    def _weighted_rivals(self) -> list[tuple[float, Model]]:
        ranking = self.ranking
        solutions = [self.solution, *ranking.rivals(VALUE_MARGIN)]
        # Half the costs: halfway to Akaike's criterion, which forgives an extra term more readily.
        scores = np.array([ranking.score(s) - ranking.costs[s] / 2 for s in solutions])
        weights = np.exp((scores.min() - scores) / 2)
        weighted = zip(weights / weights.sum(), solutions, strict=True)
        return [
            (weight, rival.model.in_seconds(self.duration))
            for weight, rival in weighted
            if rival is not self.solution and weight > _LEAST_WEIGHT
        ]
