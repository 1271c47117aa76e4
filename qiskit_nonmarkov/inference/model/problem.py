"""One model's fit as a problem of bounded least squares, with its solution and its errors.

They are the model's own, but for one: the centre ω₀ takes the place of the lowest line.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import FREQUENCY, Key, Model
from qiskit_nonmarkov.inference.numerics import least_squares, screening
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS

# lmfit stays just inside a bound, by no more than this share.
_AT_BOUND = 1e-5


class Coordinates:
    """One coordinate for each of `keys`, in units of the longest delay.

    Attributes:
        units: What turns each into SI units.
        values: The model's, moved within the bounds and onto the fixed values.
        varies: Which of them are not fixed.
    """

    def __init__(self, likelihood: Likelihood, model: Model, keys: Sequence[Key]) -> None:
        observations = likelihood.observations
        constraints = likelihood.constraints
        self._model = model
        self.keys = list(keys)
        self.names = [names.name_of(model, key, observations.qubits) for key in keys]
        self.units = np.array([names.unit_of(model, key, observations.duration) for key in keys])
        self.varies = np.array([name not in constraints.fixed for name in self.names])

        lower, upper = likelihood.bounds(model, keys)
        self._own_bounds = np.array([lower, upper])
        self.lower = self._overridden(lower, {n: low for n, (low, _) in constraints.bounds.items()})
        self.upper = self._overridden(upper, {n: top for n, (_, top) in constraints.bounds.items()})
        self.lower = np.maximum(self.lower, lower)
        self.upper = np.minimum(self.upper, [model.parameter(key).upper for key in keys])
        current = np.array([model.centre if key == FREQUENCY else model[key] for key in keys])
        self.values = self._overridden(current.clip(self.lower, self.upper), constraints.fixed)

    def model_at(self, values: np.ndarray) -> Model:
        """The model with these coordinates."""
        changes = dict(zip(self.keys, values.tolist(), strict=True))
        if FREQUENCY in changes:
            coupled = ((k, "splitting") for k in self._model.coupled)
            changes[FREQUENCY] -= sum(changes.get(key, self._model[key]) for key in coupled) / 2
        return self._model.updated(changes)

    def model_with(self, given: Mapping[str, float]) -> Model:
        """The model with those of these values, in SI units, that are among the coordinates."""
        return self.model_at(self._overridden(self.values, given))

    def slopes(self, by_keys: np.ndarray) -> np.ndarray:
        """Derivatives by the varied coordinates, from those by the keys along the first axis."""
        slopes = by_keys[self.varies]
        if FREQUENCY in self.keys:
            couplings = {(k, "splitting") for k in self._model.coupled}
            is_coupling = np.array([key in couplings for key in self.keys])
            slopes[is_coupling[self.varies]] -= by_keys[self.keys.index(FREQUENCY)] / 2
        return slopes

    def held(self) -> list[str]:
        """The names of those that rest on a bound which is the user's alone."""
        bounds = np.array([self.lower, self.upper])
        is_held = np.isclose(self.values, bounds, rtol=_AT_BOUND) & (bounds != self._own_bounds)
        return list(compress(self.names, is_held.any(axis=0) & self.varies))

    def _overridden(self, values: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        if not given:
            return values
        entries = zip(self.names, self.units, values, strict=True)
        return np.array([given[n] / unit if n in given else value for n, unit, value in entries])


class Option(NamedTuple):
    """A parameter that a model leaves out, and to first order what would happen with it.

    Attributes:
        step: The value that it would take.
        variance: The variance that it would have.
        response: How far every parameter would move per unit of it.
        size: How many parameters it would add.
    """

    key: Key
    step: float
    variance: float
    response: np.ndarray
    size: int

    @property
    def gain(self) -> float:
        """The fall in deviance."""
        return self.step**2 / self.variance


class Expansion(NamedTuple):
    """The inverse Fisher information of a model.

    Attributes:
        model: The model with, at zero, all that it leaves out.
        keys: The parameters that vary, then those of the `options`.
    """

    model: Model
    keys: list[Key]
    covariance: np.ndarray
    options: list[Option]

    @property
    def used(self) -> list[Key]:
        """The parameters that vary."""
        return self.keys[: len(self.keys) - len(self.options)]

    def error(self, key: Key) -> float:
        """The standard error of a parameter."""
        return float(np.sqrt(self.covariance.diagonal()[self.keys.index(key)]))

    def worth(self, key: Key) -> float:
        """By how much χ² would rise with that parameter at zero; without end, if it is fixed."""
        error = self.error(key)
        return (self.model[key] / error) ** 2 if error else np.inf


def expand(likelihood: Likelihood, model: Model) -> Expansion:
    """The expansion around a fitted model."""
    used = likelihood.free(model)
    wide = _widened(likelihood, model)
    unused = [key for key in likelihood.free(wide) if key not in used and not wide[key]]
    keys = used + unused
    information, score = _information(likelihood, wide, used, unused)

    fitted = slice(len(used))
    inverse = np.zeros_like(information)
    basis = Coordinates(likelihood, model, used).slopes(np.eye(len(used)))
    inverse[fitted, fitted] = (
        basis.T @ covariance(basis @ information[fitted, fitted] @ basis.T) @ basis
    )
    options = []
    for column, key in enumerate(unused, len(used)):
        response = -inverse @ information[column]
        response[column] = 1
        variance = 1 / max(response @ information[column], wide.parameter(key).scale ** -2)
        # The other scores vanish at an optimum, or push against a bound and must not count.
        step = np.clip(score[column] * variance, *np.ravel(likelihood.bounds(wide, [key])))
        # An absent term brings all its parameters with it.
        is_absent = key[0] >= len(model.parts)
        size = len(wide.parts[key[0]]) if is_absent else 1
        options.append(Option(key, float(step), variance, response, size))
    return Expansion(wide, keys, inverse, options)


def _information(
    likelihood: Likelihood, model: Model, used: list[Key], unused: list[Key]
) -> tuple[np.ndarray, np.ndarray]:
    """The Fisher information and the score, of the counts and the priors together."""
    keys = used + unused
    observations = likelihood.observations
    expected = Expectation(model, observations, keys)
    centres, widths = np.transpose([likelihood.prior(model, key) for key in keys])
    widths[len(used) :] = [model.parameter(key).scale for key in unused]
    # Only a parameter that the user has fixed can have no width, and it takes no part.
    widths[widths == 0] = np.inf
    information = np.diag(widths**-2)
    score = (centres - [model[key] for key in keys]) / widths**2
    mean = np.concatenate([expected.coherence, expected.population])
    slopes = np.hstack([expected.coherence_slopes, expected.population_slopes])
    weighted = slopes * (likelihood.weights * observations.cells.information(mean))
    information += weighted @ slopes.T
    score += weighted @ (observations.cells.mean - mean.clip(-1, 1))
    return information, score


def _widened(likelihood: Likelihood, model: Model) -> Model:
    """The model with its terms' unused options, and with the terms that it lacks, all at zero."""
    optional = {
        (part, name): 0.0
        for part, term in model.numbered_terms
        for name, parameter in term.mechanism.parameters.items()
        if name not in term.values and parameter.needs in (None, *term.values)
    }
    present = {term.mechanism for term in model.terms}
    absent = [
        likelihood.term(mechanism, values)
        for mechanism in MECHANISMS.values()
        if mechanism not in present
        for values in mechanism.absent
    ]
    return Model(model.qubits, (*model.updated(optional).terms, *absent))


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, in units of the longest delay. The deviance includes the priors.

    Attributes:
        population: What it expects of the population cells.
        result: lmfit's, unless the model was only screened.
    """

    likelihood: Likelihood
    model: Model
    deviance: float
    goodness: Goodness
    population: np.ndarray
    result: lmfit.minimizer.MinimizerResult | None = None

    @cached_property
    def expansion(self) -> Expansion:
        """Its errors, and the options that it does not use."""
        return expand(self.likelihood, self.model)

    @cached_property
    def is_full(self) -> bool:
        """Whether it couples every labelled spectator, and has every fixed parameter."""
        is_coupled = set(self.likelihood.spectators.labelled) <= set(self.model.coupled)
        return is_coupled and self.likelihood.has_all_fixed(self.model)

    @property
    def couplings(self) -> list[int]:
        """The positions of the spectators that were excited and that it couples."""
        return list(filter(self.likelihood.spectators.was_excited, self.model.coupled))


def unfitted(likelihood: Likelihood, model: Model) -> Solution:
    """The exact deviance and goodness of a model as it stands, which needs no derivatives."""
    expected = Expectation(model, likelihood.observations)
    residuals, _ = likelihood.residuals(expected)
    priors = ((model[key], *likelihood.prior(model, key)) for key in model.keys)
    deviance = residuals @ residuals + sum(((x - mean) / sd) ** 2 for x, mean, sd in priors if sd)
    goodness = likelihood.goodness(model, expected.coherence, expected.population)
    return Solution(likelihood, model, float(deviance), goodness, expected.population)


class Prediction(NamedTuple):
    """A model, and what it expects of the coherence cells and of the population cells."""

    model: Model
    coherence: np.ndarray
    population: np.ndarray


class Problem:
    """The residuals of the counts and the priors, against the model's free parameters or `keys`.

    Attributes:
        start: The coordinates that vary, which `lower` and `upper` bound.
    """

    def __init__(self, likelihood: Likelihood, model: Model, keys: Sequence[Key] = ()) -> None:
        self._likelihood = likelihood
        self.coordinates = Coordinates(likelihood, model, keys or likelihood.free(model))
        varies = self.coordinates.varies
        self.start = self.coordinates.values[varies]
        self.lower = self.coordinates.lower[varies]
        self.upper = self.coordinates.upper[varies]
        priors = np.array([likelihood.prior(model, key) for key in self.coordinates.keys])
        self._centres, widths = priors[varies].T
        # One of `keys` that these data cannot show varies all the same, and gets a huge error.
        self._widths = np.where(widths > 0, widths, np.inf)
        self._seen: dict[bytes, Prediction] = {}

    @property
    def evaluations(self) -> int:
        """How many points have been evaluated."""
        return len(self._seen)

    def evaluate(self, varied: np.ndarray) -> Evaluation:
        """The residuals, and their Jacobian of shape (residuals, parameters)."""
        coordinates = self.coordinates
        values = coordinates.values.copy()
        values[coordinates.varies] = varied
        model = coordinates.model_at(values)
        (residuals, slopes), self._seen[varied.tobytes()] = self._against_the_counts(model)
        residuals = np.concatenate([residuals, (varied - self._centres) / self._widths])
        return residuals, np.hstack([coordinates.slopes(slopes), np.diag(1 / self._widths)]).T

    def prediction(self, varied: np.ndarray) -> Prediction:
        """The model and its expectations at a point that has been evaluated."""
        return self._seen[varied.tobytes()]

    def solution(
        self,
        varied: np.ndarray,
        deviance: float,
        result: lmfit.minimizer.MinimizerResult | None = None,
    ) -> Solution:
        """The solution at a point that has been evaluated."""
        model, coherence, population = self.prediction(varied)
        goodness = self._likelihood.goodness(model, coherence, population)
        model = model.with_terms(model.terms)
        return Solution(self._likelihood, model, deviance, goodness, population, result)

    def screen(self, give_up_above: float = np.inf, rough_above: float = np.inf) -> Solution:
        """A rough optimum near the start. The limits are those of `screening.screen`."""
        box = self.start, self.lower, self.upper
        varied, deviance = screening.screen(self.evaluate, *box, give_up_above, rough_above)
        return self.solution(varied, deviance)

    def minimise(self) -> Solution:
        """The optimum nearest to the start, by lmfit."""
        coordinates = self.coordinates
        parameters = lmfit.Parameters()
        for k, (name, unit) in enumerate(zip(coordinates.names, coordinates.units, strict=True)):
            if coordinates.varies[k]:
                parameters.add(
                    name,
                    unit * coordinates.values[k],
                    min=unit * coordinates.lower[k],
                    max=unit * coordinates.upper[k],
                )
            else:
                parameters.add(name, self._likelihood.constraints.fixed[name], vary=False)
        varied, result = least_squares.minimise(
            self.evaluate, parameters, coordinates.units[coordinates.varies]
        )
        return self.solution(varied, result.chisqr, result)

    def _against_the_counts(self, model: Model) -> tuple[Evaluation, Prediction]:
        """The residuals without this problem's priors, and their slopes by its keys."""
        expected = Expectation(model, self._likelihood.observations, self.coordinates.keys)
        prediction = Prediction(model, expected.coherence, expected.population)
        return self._likelihood.residuals(expected), prediction
