"""The likelihood of one qubit's observations, as residuals and their Jacobian."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.parameters import QUBIT_PARAMETERS, Key
from qiskit_nonmarkov.inference.model.priors import Prior, qubit_priors
from qiskit_nonmarkov.inference.model.spectators import Spectators
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter

# A relaxation curve has a height, a floor and a rate.
RELAXATION_PARAMETERS = 3


class Likelihood:
    """The observations, with priors that keep unmeasured parameters finite.

    Attributes:
        base: The model with no couplings and no terms, at the centres of the priors.
        constraints: The user's, as far as they are of this fit.
        wander: What the order of the shots has shown, if it shows a change.
    """

    def __init__(
        self,
        observations: Observations,
        readouts: list[Readout],
        context: Context,
        gate_time: float | None,
    ) -> None:
        self.observations = observations
        self.readouts = readouts
        self.known_t1 = known_t1 = context.known_t1
        self.constraints = context.constraints.renamed(
            partial(names.for_fit, qubits=observations.qubits)
        )
        self.wander = context.wander.get(observations.qubits[0])
        self._priors = {
            key: self._scaled(prior, QUBIT_PARAMETERS[key[1]])
            for key, prior in qubit_priors(observations, readouts, known_t1, gate_time).items()
        }
        centres = {key: centre for key, (centre, _) in self._priors.items()}
        self.base = Model(tuple({} for _ in readouts)).updated(centres)
        self.spectators = Spectators(observations, self.base, self._priors)

    @classmethod
    def of(cls, dataset: Dataset, context: Context, duration: float | None = None) -> Self:
        """That of a dataset's first qubit. `duration` is the unit of time."""
        readouts = [Readout.of(dataset, k, context.readouts) for k in range(len(dataset.qubits))]
        return cls(Observations.of(dataset, duration), readouts, context, dataset.gate_time)

    def term(self, mechanism: Mechanism, values: Mapping[str, float]) -> Term:
        """A term with these values, and its priors' centres for those that are not given."""
        centres = {
            name: self._declared_prior(parameter)[0]
            for name, parameter in mechanism.parameters.items()
            if not parameter.cost
        }
        return Term(mechanism, centres | dict(values))

    def free(self, model: Model) -> list[Key]:
        """The parameters that vary, and those that would if the user had not fixed them."""
        without_effect = {
            k
            for k in self.spectators.positions
            if not self.spectators.is_read(k) and k not in model.coupled
        }
        return [
            key
            for key in model.keys
            if (self.prior(model, key)[1] and key[0] not in without_effect)
            or self.is_fixed(model, key)
        ]

    def name(self, model: Model, key: Key) -> str:
        """What lmfit and the user call a parameter."""
        return names.name_of(model, key, self.observations.qubits)

    def is_fixed(self, model: Model, key: Key) -> bool:
        """Whether the user has fixed a parameter."""
        return bool(self.constraints.fixed) and self.name(model, key) in self.constraints.fixed

    def has_all_fixed(self, model: Model) -> bool:
        """Whether a model has every parameter that the user has fixed."""
        return sum(self.is_fixed(model, key) for key in model.keys) == len(self.constraints.fixed)

    def prior(self, model: Model, key: Key) -> Prior:
        """The centre and the width of a parameter's prior."""
        return self._priors.get(key) or self._declared_prior(model.parameter(key))

    def bounds(self, model: Model, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest values."""
        declared = [model.parameter(key) for key in keys]
        lower = [parameter.lower for parameter in declared]
        upper = [min(parameter.upper, parameter.ceiling) for parameter in declared]
        return np.array(lower), np.array(upper)

    def residuals(self, expected: Expectation) -> Evaluation:
        """The residuals of the counts, and their slopes of shape (parameters, cells)."""
        coherence, by_coherence = self.observations.coherence.residuals(expected.coherence)
        population, by_population = self.observations.population.residuals(expected.population)
        slopes = [
            expected.coherence_slopes * by_coherence,
            expected.population_slopes * by_population,
        ]
        return np.concatenate([coherence, population]), np.hstack(slopes)

    def deviance(self, model: Model) -> float:
        """The deviance of the counts, without fitting and without the priors."""
        with np.errstate(all="ignore"):
            residuals, _ = self.residuals(Expectation(model, self.observations))
        return float(np.nan_to_num(residuals @ residuals, nan=np.inf))

    def goodness(self, model: Model, coherence: np.ndarray, population: np.ndarray) -> Goodness:
        """How well a model describes the coherence; where none was measured, the relaxation."""
        if self.observations.has_coherence:
            return self.observations.coherence.goodness(coherence, model.num_parameters)
        return self.observations.population.goodness(population, RELAXATION_PARAMETERS)

    def _declared_prior(self, parameter: Parameter) -> Prior:
        measured = self.wander.variance if self.wander and parameter.is_wander else None
        return self._scaled(measured or parameter.prior, parameter)

    def _scaled(self, prior: Prior, parameter: Parameter) -> Prior:
        unit = self.observations.duration**parameter.power
        return prior[0] * unit, prior[1] * unit
