"""The fit of one model as a problem of bounded least squares, with its solution and its errors.

`Problem` fits a model, roughly or with lmfit, and returns a `Solution`. `expand` gives the
solution's covariance, and estimates what each omitted parameter would change. `Coordinates`
converts between a model and the vector that a solver varies.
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
    """The vector of a model's parameters that a solver works on, in units of the sweep.

    Each coordinate is one of the model's parameters, with one exception. The model holds the
    frequency with all spectators in |0⟩, but the coordinate is ω₀, the centre of the lines. That is
    the parameter which the user can start, bound or fix.

    Attributes:
        keys: The parameter of each coordinate.
        names: The name of each for lmfit and the user.
        units: The factor from each coordinate to its named parameter in SI units.
        varies: Whether each is varied, and not fixed by the user.
        lower: The lower bounds, including the user's.
        upper: The upper bounds. The user's may exceed a ceiling, but not a physical limit.
        values: The model's values, moved within the bounds and onto the fixed values.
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
        """Return the model at `values`, which has one entry for each key."""
        changes = dict(zip(self.keys, values.tolist(), strict=True))
        if FREQUENCY in changes:
            coupled = ((k, "splitting") for k in self._model.coupled)
            changes[FREQUENCY] -= sum(changes.get(key, self._model[key]) for key in coupled) / 2
        return self._model.updated(changes)

    def model_with(self, given: Mapping[str, float]) -> Model:
        """Return the model with the values `given` by name, in SI units. Others are ignored."""
        return self.model_at(self._overridden(self.values, given))

    def slopes(self, by_keys: np.ndarray) -> np.ndarray:
        """Convert derivatives by the keys, along the first axis, to those by varied coordinates.

        At fixed ω₀, raising a splitting lowers the model's frequency by half as much.
        """
        slopes = by_keys[self.varies]
        if FREQUENCY in self.keys:
            couplings = {(k, "splitting") for k in self._model.coupled}
            is_coupling = np.array([key in couplings for key in self.keys])
            slopes[is_coupling[self.varies]] -= by_keys[self.keys.index(FREQUENCY)] / 2
        return slopes

    def held(self) -> list[str]:
        """Return the names of the varied parameters that rest on a bound set by the user."""
        bounds = np.array([self.lower, self.upper])
        is_held = np.isclose(self.values, bounds, rtol=_AT_BOUND) & (bounds != self._own_bounds)
        return list(compress(self.names, is_held.any(axis=0) & self.varies))

    def _overridden(self, values: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        """Return `values` with the entries replaced that are `given` by name, in SI units."""
        if not given:
            return values
        entries = zip(self.names, self.units, values, strict=True)
        return np.array([given[n] / unit if n in given else value for n, unit, value in entries])


class Option(NamedTuple):
    """A parameter that a model leaves out, and what fitting it would do, to first order.

    Attributes:
        key: The parameter, in the model of the `Expansion`.
        step: The value that it would take.
        variance: The variance that it would have.
        response: How far each of the expansion's keys would move per unit of this parameter.
        size: How many parameters it would add: one, or all those of a term that is absent.
    """

    key: Key
    step: float
    variance: float
    response: np.ndarray
    size: int

    @property
    def gain(self) -> float:
        """How far the deviance would fall if the parameter were fitted."""
        return self.step**2 / self.variance


class Expansion(NamedTuple):
    """The likelihood to second order around a fit, in units of the sweep.

    Attributes:
        model: The fitted model, with the options and terms that it leaves out added at zero.
        keys: The fitted parameters, followed by those of the `options`.
        covariance: The inverse Fisher information, of shape (keys, keys). It is zero for the
            options and for fixed parameters.
        options: What each omitted parameter would change.
    """

    model: Model
    keys: list[Key]
    covariance: np.ndarray
    options: list[Option]

    @property
    def used(self) -> list[Key]:
        """The parameters of the fit, without the options that it leaves out."""
        return self.keys[: len(self.keys) - len(self.options)]

    def error(self, key: Key) -> float:
        """Return a parameter's standard error from the curvature alone."""
        return float(np.sqrt(self.covariance.diagonal()[self.keys.index(key)]))

    def worth(self, key: Key) -> float:
        """Return (value/error)², the rise in χ² with a parameter at zero; infinite if fixed."""
        error = self.error(key)
        return (self.model[key] / error) ** 2 if error else np.inf


def expand(likelihood: Likelihood, model: Model) -> Expansion:
    """Return a fitted model's covariance, and a score test of each parameter that it leaves out.

    The search uses the tests to pick the options that are worth a fit. `Fit.covariance` uses them
    to widen the errors by what the data have not ruled out.
    """
    used = likelihood.free(model)
    wide = _with_omitted_parameters(likelihood, model)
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
    """Return the Fisher information and the score (the gradient of the log-likelihood).

    Both include the priors, and are ordered as `used` + `unused`. An unused parameter takes its
    plausible size as the width of its prior.
    """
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


def _with_omitted_parameters(likelihood: Likelihood, model: Model) -> Model:
    """Return the model with its terms' unused options and with absent terms, all without effect.

    Only a mechanism that declares `absent` values is added.
    """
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
    """A local optimum of one model.

    Attributes:
        likelihood: What the model was fitted to.
        model: The fitted model, in units of the sweep.
        deviance: The sum of the squared residuals, including the priors.
        goodness: The test of `Likelihood.goodness`.
        population: The model's expectation value for each population cell.
        result: lmfit's result, or None if the model was only fitted roughly.
    """

    likelihood: Likelihood
    model: Model
    deviance: float
    goodness: Goodness
    population: np.ndarray
    result: lmfit.minimizer.MinimizerResult | None = None

    @cached_property
    def expansion(self) -> Expansion:
        """The covariance, and the effect of each parameter that the model leaves out."""
        return expand(self.likelihood, self.model)

    @cached_property
    def is_full(self) -> bool:
        """Whether the model may be reported.

        For that it must couple every labelled spectator, so that even a J near zero gets a value
        and an error. It must also contain every parameter that the user has fixed.
        """
        is_coupled = set(self.likelihood.spectators.labelled) <= set(self.model.coupled)
        return is_coupled and self.likelihood.has_all_fixed(self.model)

    @property
    def couplings(self) -> list[int]:
        """The positions of the coupled spectators that were excited, and so can cause memory."""
        return list(filter(self.likelihood.spectators.was_excited, self.model.coupled))


def unfitted(likelihood: Likelihood, model: Model) -> Solution:
    """Return a model as a solution without fitting it, which takes one cheap evaluation."""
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
    """The least-squares problem of one model: the residuals of the counts, then of the priors.

    Args:
        likelihood: The counts and the priors.
        model: The starting values.
        keys: The parameters to fit. By default these are all of `likelihood.free`.

    Attributes:
        coordinates: The conversion between vectors and models.
        start: The starting values of the coordinates that vary.
        lower: Their lower bounds.
        upper: Their upper bounds.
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
        # A parameter among `keys` whose prior has no width is varied all the same, without a prior.
        # If the data cannot show it, it gets a huge error.
        self._widths = np.where(widths > 0, widths, np.inf)
        self._seen: dict[bytes, Prediction] = {}

    @property
    def evaluations(self) -> int:
        """How many points have been evaluated."""
        return len(self._seen)

    def evaluate(self, varied: np.ndarray) -> Evaluation:
        """Return the residuals at a point, and their Jacobian of shape (residuals, parameters)."""
        coordinates = self.coordinates
        values = coordinates.values.copy()
        values[coordinates.varies] = varied
        model = coordinates.model_at(values)
        (residuals, slopes), self._seen[varied.tobytes()] = self._count_residuals(model)
        residuals = np.concatenate([residuals, (varied - self._centres) / self._widths])
        return residuals, np.hstack([coordinates.slopes(slopes), np.diag(1 / self._widths)]).T

    def prediction(self, varied: np.ndarray) -> Prediction:
        """Return the model and its expectations at a point that `evaluate` has seen."""
        return self._seen[varied.tobytes()]

    def solution(
        self,
        varied: np.ndarray,
        deviance: float,
        result: lmfit.minimizer.MinimizerResult | None = None,
    ) -> Solution:
        """Return the solution at a point that `evaluate` has seen, with its terms sorted."""
        model, coherence, population = self.prediction(varied)
        goodness = self._likelihood.goodness(model, coherence, population)
        model = model.with_terms(model.terms)
        return Solution(self._likelihood, model, deviance, goodness, population, result)

    def screen(self, give_up_above: float = np.inf, rough_above: float = np.inf) -> Solution:
        """Fit the model roughly and quickly. `screening.screen` explains the two limits."""
        box = self.start, self.lower, self.upper
        varied, deviance = screening.screen(self.evaluate, *box, give_up_above, rough_above)
        return self.solution(varied, deviance)

    def minimise(self) -> Solution:
        """Fit the model with lmfit, whose result has the user's names and SI units."""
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

    def _count_residuals(self, model: Model) -> tuple[Evaluation, Prediction]:
        """Return the counts' residuals with slopes of shape (keys, residuals), and the prediction.

        The reduced problem of `search/anchor.py` overrides this.
        """
        expected = Expectation(model, self._likelihood.observations, self.coordinates.keys)
        prediction = Prediction(model, expected.coherence, expected.population)
        return self._likelihood.residuals(expected), prediction
