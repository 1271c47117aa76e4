"""One model's fit as a problem of bounded least squares, and its solution."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import lmfit
import numpy as np

from qiskit_nonmarkov.inference.model.coordinates import Coordinates
from qiskit_nonmarkov.inference.model.expansion import Expansion, expand
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.numerics import least_squares, screening
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, in units of the longest delay. The deviance includes the priors.

    Attributes:
        result: lmfit's, unless the model was only screened.
    """

    likelihood: Likelihood
    model: Model
    deviance: float
    goodness: Goodness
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
        self._seen: dict[bytes, tuple[Model, np.ndarray, np.ndarray]] = {}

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
        expected = Expectation(model, self._likelihood.observations, coordinates.keys)
        self._seen[varied.tobytes()] = model, expected.coherence, expected.population
        residuals, slopes = self._likelihood.residuals(expected)
        residuals = np.concatenate([residuals, (varied - self._centres) / self._widths])
        return residuals, np.hstack([coordinates.slopes(slopes), np.diag(1 / self._widths)]).T

    def solution(
        self,
        varied: np.ndarray,
        deviance: float,
        result: lmfit.minimizer.MinimizerResult | None = None,
    ) -> Solution:
        """The solution at a point that has been evaluated."""
        model, coherence, population = self._seen[varied.tobytes()]
        goodness = self._likelihood.goodness(model, coherence, population)
        return Solution(self._likelihood, model.with_terms(model.terms), deviance, goodness, result)

    def screen(self, give_up_above: float = np.inf, rough_above: float = np.inf) -> Solution:
        """A rough optimum near the start. The limits are those of `screening.screen`."""
        box = self.start, self.lower, self.upper
        varied, deviance = screening.screen(self.evaluate, *box, give_up_above, rough_above)
        return self.solution(varied, deviance)

    def minimise(self, tolerance: float = least_squares.TOLERANCE) -> Solution:
        """The optimum nearest to the start, by lmfit."""
        own = self.coordinates
        parameters = lmfit.Parameters()
        for k, (name, unit) in enumerate(zip(own.names, own.units, strict=True)):
            if own.varies[k]:
                parameters.add(
                    name, unit * own.values[k], min=unit * own.lower[k], max=unit * own.upper[k]
                )
            else:
                parameters.add(name, self._likelihood.constraints.fixed[name], vary=False)
        varied, result = least_squares.minimise(
            self.evaluate, parameters, own.units[own.varies], tolerance
        )
        return self.solution(varied, result.chisqr, result)
