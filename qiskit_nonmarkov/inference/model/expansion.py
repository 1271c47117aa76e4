"""A fit to second order: its errors, and what the parameters that it leaves out would do."""

from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.model.coordinates import Coordinates
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS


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

    own = slice(len(used))
    inverse = np.zeros_like(information)
    basis = Coordinates(likelihood, model, used).slopes(np.eye(len(used)))
    inverse[own, own] = basis.T @ covariance(basis @ information[own, own] @ basis.T) @ basis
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
    for cells, mean, slopes in (
        (observations.coherence, expected.coherence, expected.coherence_slopes),
        (observations.population, expected.population, expected.population_slopes),
    ):
        weighted = slopes * cells.information(mean)
        information += weighted @ slopes.T
        score += weighted @ (cells.mean - mean.clip(-1, 1))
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
