"""The fitted spectator model of one main qubit."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.likelihood import Likelihood, Solution
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, Observations
from qiskit_nonmarkov.inference.model.search import Search
from qiskit_nonmarkov.inference.numerics.binomial import Cells, Goodness
from qiskit_nonmarkov.inference.numerics.least_squares import gaussian_draws
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.physics.spectators import CoherenceModel

_MIN_SIGNAL_CHISQ = 100.0


def why_no_fit(dataset: Dataset) -> str | None:
    """What the dataset lacks for a fit of the spectator model, if anything."""
    if not dataset.is_free.all():
        return "the model describes a free idle, and these circuits have echoes"
    found = len(Observations.of(dataset.main_only()).times)
    if found < MIN_DELAYS:
        return (
            f"it needs the main qubit prepared off the Z axis and read in X or Y at {MIN_DELAYS} "
            f"or more delays, and there are {found}"
        )
    return None


class SpectatorFit:
    """The result of the search, with its errors. Construction runs the fit.

    Args:
        dataset: The main qubit first.
        readouts: The user's own readout errors, by qubit.
        known_t1: T1 in seconds by qubit, used for those whose decay the data do not measure.
    """

    def __init__(
        self, dataset: Dataset, readouts: Mapping[int, Readout], known_t1: Mapping[int, float]
    ) -> None:
        self.dataset, self.supplied_readouts, self.known_t1 = dataset, readouts, known_t1
        self.observations = Observations.of(dataset)
        self.qubits, self.duration = dataset.qubits, self.observations.duration
        self.readouts = [Readout.of(dataset, k, readouts) for k in range(len(self.qubits))]
        self.likelihood = Likelihood(self.observations, self.readouts, known_t1)
        with single_threaded():
            self.search = Search(self.likelihood)
        self.solution = self.search.reported
        self.values = self.solution.values
        self.goodness = self.likelihood.goodness(self.solution)
        self.covariance = self.likelihood.covariance(self.solution) * self.goodness.dispersion
        self.errors = np.sqrt(self.covariance.diagonal())

    @cached_property
    def dead(self) -> str | None:
        """Why the data show too little coherence to conclude anything, if so."""
        if doubt := self.readouts[0].doubt:
            return doubt
        cells, index = self.observations.coherence, self.observations.time_index
        expectation = model.predict_coherence(self.values, cells)[0]
        flat = np.average(cells.mean, weights=cells.shots)
        gains = cells.shots * ((cells.mean - flat) ** 2 - (cells.mean - expectation) ** 2)
        strengths = np.sort(sum_by(index, gains).real)
        # A signal at the first one or two delays alone fixes no frequency.
        if strengths[:-2].sum() < _MIN_SIGNAL_CHISQ * self.goodness.dispersion / 2:
            return "the data show no coherent signal, or one that is gone within two delays"
        return None

    @property
    def doubt(self) -> str | None:
        """Why no value of the coherence model can be trusted, if so."""
        if self.dead or not self.goodness.misfit:
            return self.dead
        chisq = f"reduced χ² {self.goodness.chisq:.3g}"
        if (count := len(self.observations.preparations)) > 1:
            return f"no single model fits all {count} spectator preparations ({chisq})"
        return f"the model leaves a misfit ({chisq})"

    def rivals(self, within: float) -> list[Solution]:
        """The other full solutions whose criterion is less than `within` behind."""
        labelled = {model.slot(k, model.COUPLING) for k in self.likelihood.labelled}
        bar = self.search.score(self.solution) + within
        return [
            solution
            for solution in self.search.solutions
            if solution is not self.solution
            and labelled <= solution.terms
            and self.search.score(solution) < bar
        ]

    def coherence(self, values: np.ndarray | None = None) -> CoherenceModel:
        """ξ₂ in SI units for the main spectator preparation, at the fitted or the given values."""
        values = self.values if values is None else values
        return model.coherence_model(values, self.observations.preparations[0], self.duration)

    def expected_reading(self, z: float) -> tuple[float, float]:
        """What the main qubit's readout makes of the expectation value `z`, with its error."""
        offset, contrast = model.main_readout(self.values)
        indices = [model.slot(0, model.FALSE_ONE), model.slot(0, model.FALSE_ZERO)]
        gradient = np.array([-1 - z, 1 - z])
        variance = gradient @ self.covariance[np.ix_(indices, indices)] @ gradient
        return offset + contrast * z, np.sqrt(variance)

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Parameter arrays drawn from the fit's errors."""
        drawn = gaussian_draws(self.values, self.covariance, count, rng)
        return drawn.clip(self.likelihood.lower, self.likelihood.upper)

    def predict(self, values: np.ndarray, marginal: Observations) -> np.ndarray:
        """The expectations of `marginal`'s coherence cells, then of its population cells."""
        stretch = marginal.duration / self.duration
        coherence = replace(marginal.coherence, time=marginal.coherence.time * stretch)
        population = replace(marginal.population, time=marginal.population.time * stretch)
        return np.concatenate(
            [
                model.predict_coherence(values, coherence)[0],
                model.predict_population(values, population)[0],
            ]
        )

    @cached_property
    def marginal(self) -> Observations:
        """The main qubit's own readings, for the main spectator preparation."""
        everything = Observations.of(self.dataset.main_only())
        chosen = everything.prepared_as(self.observations.preparations[0])
        return replace(everything, coherence=everything.coherence.select(chosen))

    def marginal_error(self, solution: Solution) -> tuple[float, Goodness]:
        """The mean squared error of the main qubit's Bloch components, and their χ²."""
        cells, expectation = all_cells(self.marginal), self.predict(solution.values, self.marginal)
        goodness = cells.goodness(expectation, 5 + len(solution.terms))
        return float(np.mean((cells.mean - expectation) ** 2)), goodness


def all_cells(observations: Observations) -> Cells:
    """The coherence cells, then the population cells."""
    parts = observations.coherence, observations.population
    return Cells(
        *(np.concatenate([vars(p)[name] for p in parts]) for name in ("time", "shots", "ones"))
    )
