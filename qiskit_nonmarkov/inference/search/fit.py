"""The fitted model of one main qubit, with errors that allow for the models not ruled out."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import UNKNOWN
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood, Solution, num_parameters
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, Observations
from qiskit_nonmarkov.inference.numerics.binomial import Cells, Goodness
from qiskit_nonmarkov.inference.numerics.least_squares import gaussian_draws
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.inference.search.search import Search
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.two_state import Value

# Another value of a frequency has to be this far behind (4σ) before the best one is called good.
VALUE_MARGIN = 16.0

# The χ² that the coherence must be worth beyond its two strongest delays, to fix any frequency.
_MIN_SIGNAL_CHISQ = 50.0


def has_ramsey_sweep(dataset: Dataset) -> bool:
    """Whether the main qubit's free precession was measured, which is what finds frequencies."""
    free = dataset.unordered().select(dataset.is_free).main_only()
    return bool(len(free)) and Observations.of(free).has_ramsey_sweep


def why_no_fit(dataset: Dataset) -> str | None:
    """What the dataset lacks for a fit, if anything."""
    own = dataset.unordered().main_only()
    own = own.select((own.pulses != UNKNOWN).all(axis=1))
    if len(own) and len(Observations.of(own).swept_times) >= MIN_DELAYS:
        return None
    if (dataset.pulses == UNKNOWN).any():
        return "it needs the times of the pulses, and these circuits' scheme is not known"
    return (
        f"it needs the main qubit at {MIN_DELAYS} or more delays, prepared off the Z axis and read "
        "in X or Y, or excited and read in Z"
    )


class Fit:
    """The result of the search, with its errors. Construction runs the fit.

    Args:
        dataset: The main qubit first.
        context: What the user knows.
        num_verdicts: How many qubits are judged at once.

    Attributes:
        model: The reported model, in units of `duration`.
    """

    def __init__(self, dataset: Dataset, context: Context, num_verdicts: int = 1) -> None:
        dataset = dataset.unordered()
        self.dataset, self.context, self.known_t1 = dataset, context, context.known_t1
        self.observations = Observations.of(dataset)
        self.qubits, self.duration = dataset.qubits, self.observations.duration
        self.readouts = [Readout.of(dataset, k, context.readouts) for k in range(len(self.qubits))]
        self.likelihood = Likelihood(
            self.observations, self.readouts, self.known_t1, dataset.gate_time
        )
        self.quadrature = Quadrature.of(self.observations, dataset, context)
        with single_threaded():
            self.search = Search(self.likelihood, self.quadrature, num_verdicts)
        self.solution = self.search.reported
        self.model, self.goodness = self.solution.model, self.solution.goodness
        self.expected = Expectation(self.model, self.observations)
        self._near = self.likelihood.expansion(self.solution)
        self.keys = self._near.keys

    @cached_property
    def covariance(self) -> np.ndarray:
        """The covariance of `keys`, which include the options that the model does not use.

        The data did not pay for those, but neither did they rule them out. One parameter counts
        with its Akaike weight, and a term of two with much less.
        """
        dispersion = self.goodness.dispersion
        total = self._near.covariance * dispersion
        for option in self._near.options:
            weight = 1 / (1 + np.exp(option.size**2 - min(option.gain / dispersion, 50) / 2))
            spread = option.variance * dispersion + option.step**2
            total = total + weight * spread * np.outer(option.response, option.response)
        return total

    @cached_property
    def dead(self) -> str | None:
        """Why the data show too little coherence to conclude anything, if so."""
        if doubt := self.readouts[0].doubt:
            return doubt
        cells: Cells = self.observations.coherence
        expected = self.expected.coherence
        if not self.observations.has_coherence:
            cells, expected = self.observations.population, self.expected.population
        flat = np.average(cells.mean, weights=cells.shots)
        gains = (cells.mean - flat) ** 2 - (cells.mean - expected) ** 2
        strengths = np.sort(np.bincount(cells.distinct_times[1], cells.shots * gains))
        if strengths[:-2].sum() < _MIN_SIGNAL_CHISQ * self.goodness.dispersion:
            signal = "coherent signal" if self.observations.has_coherence else "decay"
            return f"the data show no {signal}, or one that is gone within two delays"
        return None

    @cached_property
    def doubt(self) -> str | None:
        """Why no value of the model can be trusted, if so."""
        if self.dead:
            return self.dead
        if self.goodness.misfit:
            chisq = f"reduced χ² {self.goodness.chisq:.3g}"
            if (count := len(self.observations.preparations)) > 1:
                return f"no single model fits all {count} spectator preparations ({chisq})"
            return f"the model leaves a misfit ({chisq})"
        for key in self.model.keys:
            parameter = self.model.parameter(key)
            if self.model[key] >= parameter.ceiling and not 0 < key[0] < len(self.qubits):
                return f"the model's {self.name_of(key)} is at its bound"
            if (
                parameter.is_frequency
                and not 0 < key[0] < len(self.qubits)
                and self.is_out_of_range(key)
            ):
                return f"the model's {self.name_of(key)} lies outside the range of these delays"
        return None

    @cached_property
    def ambiguity(self) -> str | None:
        """Why one quadrature leaves the signs and the roles of the frequencies open, if it does."""
        return self.quadrature.doubt(self.model, self.duration) if self.quadrature else None

    def is_out_of_range(self, key: Key) -> bool:
        """Whether a frequency has left the grid that was scanned."""
        # Under an echo, each of a spectator's states acts for half the idle.
        reach = 1.05 if self.observations.has_ramsey_sweep else 2.1
        return abs(self.model[key]) > reach * self.search.spectrum.limit

    def name_of(self, key: Key) -> str:
        """A parameter's name with that of its term or qubit."""
        if key[0] < len(self.qubits):
            return f"{key[1]} Q{self.qubits[key[0]]}"
        return f"{self._near.model.terms[key[0] - len(self.qubits)].mechanism.name} {key[1]}"

    def error(self, key: Key) -> float:
        """The standard error of a parameter, or NaN if it does not vary."""
        if key not in self.keys:
            return np.nan
        return float(np.sqrt(self.covariance.diagonal()[self.keys.index(key)]))

    def rivals(self, within: float) -> list[Solution]:
        """The other full solutions whose criterion is less than `within` behind."""
        bar = self.search.score(self.solution) + within
        full = filter(self.search.is_full, self.search.solutions)
        return [s for s in full if s is not self.solution and self.search.score(s) < bar]

    def estimate(
        self, quantity: Callable[[Model], Value], *, across_models: bool = True
    ) -> tuple[float, float]:
        """A function of the model in SI units, and its standard error.

        `quantity` must also take a batch of models. With `across_models`, the error includes how
        far the rivals disagree.
        """
        batch, steps = self._batch
        values = np.broadcast_to(np.ravel(quantity(batch)), len(steps) + 1)
        gradient = (values[1:] - values[0]) / steps
        variance = gradient @ self.covariance @ gradient
        for weight, rival in self._weighted_rivals if across_models else ():
            variance += weight * (np.ravel(quantity(rival))[0] - values[0]) ** 2
        return float(values[0]), float(np.sqrt(variance))

    def environment(self, model: Model | None = None) -> Environment:
        """The fitted or the given model in SI units, for the main spectator preparation."""
        in_seconds = (model or self.model).in_seconds(self.duration)
        return in_seconds.environment(self.observations.preparations[0])

    def draws(self, count: int, rng: np.random.Generator) -> list[Model]:
        """Models drawn from the fit's errors."""
        wide, keys = self._near.model, self.keys
        drawn = gaussian_draws(np.array([wide[key] for key in keys]), self.covariance, count, rng)
        drawn = drawn.clip(*self.likelihood.bounds(wide, keys))
        return [wide.updated(zip(keys, values, strict=True)) for values in drawn.tolist()]

    def population_goodness(self, position: int) -> Goodness:
        """How well the model describes one qubit's relaxation."""
        own = self.observations.population.position == position
        return self.observations.population.select(own).goodness(self.expected.population[own], 3)

    @cached_property
    def marginal(self) -> Observations:
        """The main qubit's own readings in free idles, for the main spectator preparation."""
        return self.marginal_of(self.dataset)

    def marginal_of(self, dataset: Dataset, preparation: np.ndarray | None = None) -> Observations:
        """The same of any dataset, in this fit's unit of time."""
        own = dataset.main_only()
        own = own.select(own.is_free) if self.observations.has_ramsey_sweep else own
        everything = Observations.of(own, self.duration)
        preparation = self.observations.preparations[0] if preparation is None else preparation
        return everything.for_preparation(preparation)

    def marginal_error(self, solution: Solution) -> tuple[float, Goodness]:
        """The mean squared error of the main qubit's Bloch components, and their χ²."""
        cells, expectation = all_cells(self.marginal), predict(solution.model, self.marginal)
        goodness = cells.goodness(expectation, num_parameters(solution.model))
        return float(np.mean((cells.mean - expectation) ** 2)), goodness

    @cached_property
    def _batch(self) -> tuple[Model, np.ndarray]:
        batch, steps = self._near.model.stepped(self.keys)
        return batch.in_seconds(self.duration), steps

    @cached_property
    def _weighted_rivals(self) -> list[tuple[float, Model]]:
        solutions = [self.solution, *self.rivals(VALUE_MARGIN)]
        # Halfway from our criterion to Akaike's, which forgives an extra term more readily.
        scores = (
            np.array(
                [self.search.score(s) + s.deviance / self.search.dispersion for s in solutions]
            )
            / 2
        )
        weights = np.exp((scores.min() - scores) / 2)
        shares = (weights / weights.sum())[1:]
        return [
            (w, s.model.in_seconds(self.duration))
            for w, s in zip(shares, solutions[1:], strict=True)
            if w > 1e-4
        ]


def predict(model: Model, observations: Observations) -> np.ndarray:
    """The expectations of the coherence cells, then of the population cells."""
    expected = Expectation(model, observations)
    return np.concatenate([expected.coherence, expected.population])


def all_cells(observations: Observations) -> Cells:
    """The coherence cells, then the population cells."""
    parts = observations.coherence, observations.population
    return Cells(
        *(np.concatenate([vars(p)[name] for p in parts]) for name in ("time", "shots", "ones"))
    )
