"""One model's fit as a problem of bounded least squares, and its solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.model.expansion import Expansion, expand
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, in units of the longest delay. The deviance includes the priors."""

    likelihood: Likelihood
    model: Model
    deviance: float
    goodness: Goodness

    @cached_property
    def expansion(self) -> Expansion:
        """Its errors, and the options that it does not use."""
        return expand(self.likelihood, self.model)

    @property
    def is_full(self) -> bool:
        """Whether it couples every labelled spectator, significantly or not."""
        return set(self.likelihood.spectators.labelled) <= set(self.model.coupled)

    @property
    def couplings(self) -> list[int]:
        """The positions of the spectators that were excited and that it couples."""
        return list(filter(self.likelihood.spectators.was_excited, self.model.coupled))


class Problem:
    """The residuals of the counts and the priors, against the model's free parameters or `keys`."""

    def __init__(self, likelihood: Likelihood, model: Model, keys: Sequence[Key] = ()) -> None:
        self._likelihood = likelihood
        self._model = model
        self.keys = keys or likelihood.free(model)
        self.start = np.array([model[key] for key in self.keys])
        self.lower, self.upper = likelihood.bounds(model, self.keys)
        self._centres, self._widths = np.transpose([likelihood.prior(model, k) for k in self.keys])
        self._seen: dict[bytes, tuple[Model, Expectation]] = {}

    def evaluate(self, values: np.ndarray) -> Evaluation:
        """The residuals, and their Jacobian of shape (residuals, parameters)."""
        model = self._model.updated(zip(self.keys, values.tolist(), strict=True))
        expected = Expectation(model, self._likelihood.observations, self.keys)
        self._seen[values.tobytes()] = model, expected
        residuals, slopes = self._likelihood.residuals(expected)
        residuals = np.concatenate([residuals, (values - self._centres) / self._widths])
        return residuals, np.hstack([slopes, np.diag(1 / self._widths)]).T

    def solution(self, values: np.ndarray, deviance: float) -> Solution:
        """The solution at values that have been evaluated."""
        model, expected = self._seen[values.tobytes()]
        goodness = self._likelihood.goodness(model, expected)
        return Solution(self._likelihood, model.with_terms(model.terms), deviance, goodness)
