"""The likelihood of one qubit's observations, and its local optima."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model.expectation import Expectation
from qiskit_nonmarkov.inference.model.model import QUBIT_PARAMETERS, Key, Model
from qiskit_nonmarkov.inference.model.observations import UNREAD, Observations
from qiskit_nonmarkov.inference.model.priors import Prior, qubit_priors
from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism, Term, Values

# A spectator's reading tells its two lines apart only if its readout has this much contrast.
_LABELLING_CONTRAST = 0.3


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum, in units of the longest delay."""

    model: Model
    deviance: float
    goodness: Goodness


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
    """A solution to second order. `model` also holds, at zero, all that the solution leaves out."""

    model: Model
    keys: list[Key]
    covariance: np.ndarray
    options: list[Option]

    def error(self, key: Key) -> float:
        """The standard error of a parameter of the solution."""
        return float(np.sqrt(self.covariance.diagonal()[self.keys.index(key)]))


class Likelihood:
    """The observations, with priors that keep unmeasured parameters finite."""

    def __init__(
        self,
        observations: Observations,
        readouts: list[Readout],
        known_t1: Mapping[int, float],
        gate_time: float | None,
    ) -> None:
        self.observations, self.known_t1 = observations, known_t1
        self._priors = {
            key: self._scaled(prior, QUBIT_PARAMETERS[key[1]].power)
            for key, prior in qubit_priors(observations, readouts, known_t1, gate_time).items()
        }
        blank = Model(tuple(Values() for _ in readouts))
        self.base = blank.updated((key, prior[0]) for key, prior in self._priors.items())
        self._expansions: dict[Solution, Expansion] = {}

    @cached_property
    def labelled(self) -> list[int]:
        """The positions of spectators whose own reading splits the main qubit's line in two."""
        cells = self.observations.coherence
        split = ((cells.outcome != UNREAD) & in_superposition(cells.excited)).any(axis=1)
        positions = (1 + np.flatnonzero(split)).tolist()
        return [k for k in positions if self.base.readout(k)[1] > _LABELLING_CONTRAST]

    @cached_property
    def unlabelled(self) -> list[int]:
        """The positions of the other spectators."""
        return [k for k in range(1, len(self.observations.qubits)) if k not in self.labelled]

    def prepared(self, position: int) -> np.ndarray:
        """The populations that a spectator was prepared with, or was given by pulses."""
        return self._prepared[:, position - 1]

    @cached_property
    def _prepared(self) -> np.ndarray:
        observations = self.observations
        # A pulse on a spectator swaps its states for a part of the idle.
        flipped = [
            np.abs(np.array([bool(own) for own in idles.pulses[1:]]) - idles.excited[1:].T)
            for idles in observations.idles
            if idles.pulses[0] and len(idles.pulses) > 1
        ]
        prepared = [observations.preparations, observations.coherence.excited.T, *flipped]
        return np.unique(np.vstack(prepared), axis=0)

    def interchangeable(self, first: int, second: int) -> bool:
        """Whether nothing in the data or the priors tells two spectators apart."""
        cells = self.observations.coherence
        return bool(
            np.all(cells.outcome[[first - 1, second - 1]] == UNREAD)
            and np.array_equal(self.prepared(first), self.prepared(second))
            and self._priors[first, "decay"] == self._priors[second, "decay"]
        )

    def term(self, mechanism: Mechanism, values: Mapping[str, float]) -> Term:
        """A term with these values, and its priors' centres for those that are not given."""
        centres = {
            name: self._scaled(parameter.prior, parameter.power)[0]
            for name, parameter in mechanism.parameters.items()
            if not parameter.cost
        }
        return Term(mechanism, Values(centres | dict(values)))

    def free(self, model: Model) -> list[Key]:
        """The parameters that vary."""
        acts = [
            self.observations.is_read(k) or k in model.coupled for k in range(len(model.qubits))
        ]
        return [
            key
            for key in model.keys
            if self.prior(model, key)[1] and (key[0] >= len(acts) or acts[key[0]])
        ]

    def prior(self, model: Model, key: Key) -> Prior:
        """The centre and the width of a parameter's prior."""
        parameter = model.parameter(key)
        return self._priors.get(key) or self._scaled(parameter.prior, parameter.power)

    def bounds(self, model: Model, keys: Sequence[Key]) -> tuple[np.ndarray, np.ndarray]:
        """The lowest and the highest values."""
        declared = [model.parameter(key) for key in keys]
        return np.array([p.lower for p in declared]), np.array(
            [min(p.upper, p.ceiling) for p in declared]
        )

    def solve(
        self,
        start: Model,
        give_up_above: float = np.inf,
        keys: Sequence[Key] = (),
        rough_above: float = np.inf,
    ) -> Solution:
        """The optimum nearest to `start`: in all free parameters, or in `keys` alone."""
        keys, seen = keys or self.free(start), {}
        centres, widths = np.transpose([self.prior(start, key) for key in keys])

        def evaluate(trial: np.ndarray) -> Evaluation:
            model = start.updated(zip(keys, trial.tolist(), strict=True))
            expected = Expectation(model, self.observations, keys)
            seen[trial.tobytes()] = model, expected.coherence, expected.population
            residuals, jacobian = self._residuals(expected)
            jacobian = np.hstack([jacobian, np.diag(1 / widths)])
            return np.concatenate([residuals, (trial - centres) / widths]), jacobian.T

        values, deviance = least_squares.minimise(
            evaluate,
            np.array([start[key] for key in keys]),
            *self.bounds(start, keys),
            give_up_above,
            rough_above,
        )
        model, coherence, population = seen[values.tobytes()]
        goodness = self.observations.coherence.goodness(coherence, num_parameters(model))
        if not self.observations.has_coherence:
            goodness = self.observations.population.goodness(population, 3)
        return Solution(model.with_terms(model.terms), deviance, goodness)

    def errors(self, model: Model, keys: Sequence[Key]) -> np.ndarray:
        """The standard errors of `keys`, if all other parameters were known."""
        jacobian = self._residuals(Expectation(model, self.observations, keys))[1]
        return np.sqrt(least_squares.covariance(jacobian @ jacobian.T).diagonal())

    def deviance(self, model: Model) -> float:
        """The deviance of the counts, without fitting and without the priors."""
        with np.errstate(all="ignore"):
            squares = np.sum(self._residuals(Expectation(model, self.observations))[0] ** 2)
        return float(np.nan_to_num(squares, nan=np.inf))

    def expansion(self, solution: Solution) -> Expansion:
        """The inverse Fisher information of a solution, and the options that it does not use."""
        if solution not in self._expansions:
            self._expansions[solution] = self._expand(solution.model)
        return self._expansions[solution]

    def _expand(self, model: Model) -> Expansion:
        used = self.free(model)
        wide = self._widened(model)
        unused = [key for key in self.free(wide) if key not in used and not wide[key]]
        keys, size = used + unused, len(used)
        expected = Expectation(wide, self.observations, keys)
        centres, widths = np.transpose([self.prior(wide, key) for key in keys])
        widths[size:] = [wide.parameter(key).scale for key in unused]
        information = np.diag(widths**-2)
        score = (centres - [wide[key] for key in keys]) / widths**2
        for cells, mean, slopes in (
            (self.observations.coherence, expected.coherence, expected.coherence_slopes),
            (self.observations.population, expected.population, expected.population_slopes),
        ):
            weighted = slopes * cells.information(mean)
            information += weighted @ slopes.T
            score += weighted @ (cells.mean - mean.clip(-1, 1))

        covariance = np.zeros_like(information)
        covariance[:size, :size] = inverse = least_squares.covariance(information[:size, :size])
        options = []
        for column, key in enumerate(unused, size):
            response = np.eye(len(keys))[column]
            response[:size] = -inverse @ information[:size, column]
            variance = 1 / max(response @ information[column], widths[column] ** -2)
            # The other scores vanish at an optimum, or push against a bound and must not count.
            step = np.clip(score[column] * variance, *np.ravel(self.bounds(wide, [key])))
            # An absent term brings all its parameters with it.
            size_added = len(wide.parts[key[0]]) if key[0] >= len(model.parts) else 1
            options.append(Option(key, float(step), variance, response, size_added))
        return Expansion(wide, keys, covariance, options)

    def _widened(self, model: Model) -> Model:
        optional = {
            (part, name): 0.0
            for part, term in enumerate(model.terms, len(model.qubits))
            for name, parameter in term.mechanism.parameters.items()
            if name not in term.values and (parameter.needs or "") in ("", *term.values)
        }
        present = {term.mechanism for term in model.terms}
        absent = [
            self.term(m, values)
            for m in MECHANISMS.values()
            if m not in present
            for values in m.absent
        ]
        return Model(model.qubits, (*model.updated(optional).terms, *absent))

    def _residuals(self, expected: Expectation) -> Evaluation:
        coherence, by_coherence = self.observations.coherence.residuals(expected.coherence)
        population, by_population = self.observations.population.residuals(expected.population)
        slopes = (
            expected.coherence_slopes * by_coherence,
            expected.population_slopes * by_population,
        )
        return np.concatenate([coherence, population]), np.hstack(slopes)

    def _scaled(self, prior: Prior, power: int) -> Prior:
        unit = self.observations.duration**power
        return prior[0] * unit, prior[1] * unit


def in_superposition(excited: np.ndarray) -> np.ndarray:
    """Whether populations are far enough from 0 and 1 for both lines to show."""
    return np.abs(excited - 0.5) < 0.49


def num_parameters(model: Model) -> int:
    """How many parameters the coherence decides: five of the qubit, and those of its noise."""
    return 5 + len(model.coupled) + sum(len(term.values) for term in model.terms)
