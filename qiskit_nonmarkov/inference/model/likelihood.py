"""The likelihood of one qubit's observations, and its local optima."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.core.readout import Readout
from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DAMPING,
    DECAY,
    ENVELOPE,
    FALSE_ONE,
    FALSE_ZERO,
    FREQUENCY,
    IMBALANCE,
    PHASE,
    SHRINKAGE,
    THERMAL,
    per_qubit,
    slot,
)
from qiskit_nonmarkov.inference.model.observations import UNREAD, Observations
from qiskit_nonmarkov.inference.numerics import least_squares
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation, Goodness

NUISANCES = (ENVELOPE, IMBALANCE, THERMAL)

# A T1 that the user supplies was measured at another time, and T1 wanders.
_KNOWN_T1_SPREAD = 0.25
_TYPICAL_T1 = 200e-6
_LABELLING_CONTRAST = 0.3


@dataclass(frozen=True, eq=False)
class Solution:
    """A local optimum. `terms` are the optional parameters in use; the others are zero."""

    values: np.ndarray
    terms: frozenset[int]
    deviance: float


class Likelihood:
    """The observations with bounds and weak priors, which keep unmeasured parameters finite."""

    def __init__(
        self,
        observations: Observations,
        readouts: list[Readout],
        known_t1: Mapping[int, float],
    ) -> None:
        self.observations, self.known_t1 = observations, known_t1
        size = slot(len(observations.qubits), 0)
        self.lower, self.upper = np.full(size, -np.inf), np.full(size, np.inf)
        self.centre, self._precision = np.zeros(size), np.zeros(size)
        self._bound(DAMPING, 0, 1e3)
        self._bound(PHASE, -1, 1)
        self._bound(ENVELOPE, 0, 1e5)
        # A second line fainter than this is a neighbour's stray population, not a beat.
        self._bound(IMBALANCE, -0.9, 0.9)
        self._bound(THERMAL, 0, 0.15)
        self._expect(SHRINKAGE, 0, 0.02)
        self._bound(SHRINKAGE, 0, 1)
        self._always = {FREQUENCY, DAMPING, PHASE, SHRINKAGE}
        for position, readout in enumerate(readouts):
            self._describe_qubit(position, readout)

    @cached_property
    def labelled(self) -> list[int]:
        """The positions of spectators whose own reading splits the main qubit's line in two."""
        cells = self.observations.coherence
        split = (cells.outcome != UNREAD) & (np.abs(cells.excited - 0.5) < 0.49)
        contrast = 1 - per_qubit(self.centre)[1:, [FALSE_ONE, FALSE_ZERO]].sum(axis=1)
        return (1 + np.flatnonzero(split.any(axis=1) & (contrast > _LABELLING_CONTRAST))).tolist()

    @cached_property
    def unlabelled(self) -> list[int]:
        """The positions of the other spectators."""
        return [k for k in range(1, len(self.observations.qubits)) if k not in self.labelled]

    def never_excited(self, position: int) -> bool:
        """Whether that spectator was always left in the ground state."""
        return not self.observations.coherence.excited[position - 1].any()

    def interchangeable(self, first: int, second: int) -> bool:
        """Whether nothing in the data or the priors tells two spectators apart."""
        cells = self.observations.coherence
        return bool(
            np.all(cells.outcome[[first - 1, second - 1]] == UNREAD)
            and np.array_equal(cells.excited[first - 1], cells.excited[second - 1])
            and self.centre[slot(first, DECAY)] == self.centre[slot(second, DECAY)]
        )

    def free(self, terms: frozenset[int]) -> list[int]:
        """The indices of the parameters that vary when `terms` are in use."""
        spectators = range(1, len(self.observations.qubits))
        decays = {slot(k, DECAY) for k in spectators if slot(k, COUPLING) in terms}
        return sorted(self._always | terms | decays)

    def solve(
        self, start: np.ndarray, terms: frozenset[int], give_up_above: float = np.inf
    ) -> Solution:
        """The optimum nearest to `start`."""
        free = self.free(terms)
        values = self.centre.copy()

        def evaluate(trial: np.ndarray) -> Evaluation:
            values[free] = trial
            residuals, jacobian = self._residuals(values)
            return residuals, jacobian[free].T

        values[free], deviance = least_squares.minimise(
            evaluate, start[free], self.lower[free], self.upper[free], give_up_above
        )
        if values[BEAT] < 0:
            values[[BEAT, IMBALANCE]] *= -1
        return Solution(values, terms, deviance)

    def deviance(self, values: np.ndarray) -> float:
        """The deviance at `values`, without fitting."""
        return float(np.sum(self._residuals(values)[0] ** 2))

    def gain_from(self, solution: Solution, term: int) -> tuple[float, float]:
        """To first order, the fall in deviance if `term` were freed, and its value then."""
        free = [*self.free(solution.terms), term]
        residuals, jacobian = self._residuals(solution.values)
        inverse = least_squares.covariance(jacobian[free] @ jacobian[free].T)
        step = -(inverse @ (jacobian[free] @ residuals))[-1]
        if step < 0 and self.lower[term] == 0:
            return 0.0, 0.0
        return step**2 / inverse[-1, -1], step

    def covariance(self, solution: Solution) -> np.ndarray:
        """The inverse Fisher information, with zeros for the parameters that do not vary."""
        information = np.diag(self._precision**2)
        for cells, (expectation, jacobian) in self._predictions(solution.values):
            information += (jacobian * cells.information(expectation)) @ jacobian.T
        block = np.ix_(*[self.free(solution.terms)] * 2)
        result = np.zeros_like(information)
        result[block] = least_squares.covariance(information[block])
        return result

    def goodness(self, solution: Solution) -> Goodness:
        """How well the solution describes the main qubit's coherence."""
        cells = self.observations.coherence
        expectation = model.predict_coherence(solution.values, cells)[0]
        return cells.goodness(expectation, 5 + len(solution.terms))

    def population_goodness(self, solution: Solution, position: int) -> Goodness:
        """How well the solution describes one qubit's relaxation."""
        cells = self.observations.population
        cells = cells.select(cells.position == position)
        return cells.goodness(model.predict_population(solution.values, cells)[0], 2)

    def _predictions(self, values: np.ndarray) -> list:
        coherence, population = self.observations.coherence, self.observations.population
        return [
            (coherence, model.predict_coherence(values, coherence)),
            (population, model.predict_population(values, population)),
        ]

    def _residuals(self, values: np.ndarray) -> Evaluation:
        residuals = [(values - self.centre) * self._precision]
        jacobians = [np.diag(self._precision)]
        for cells, (expectation, jacobian) in self._predictions(values):
            residual, slope = cells.residuals(expectation)
            residuals.append(residual)
            jacobians.append(jacobian * slope)
        return np.concatenate(residuals), np.hstack(jacobians)

    def _bound(self, index: int, low: float, high: float) -> None:
        self.lower[index], self.upper[index] = low, high

    def _expect(self, index: int, centre: float, width: float) -> None:
        self.centre[index], self._precision[index] = centre, 1 / width

    def _describe_qubit(self, position: int, readout: Readout) -> None:
        observations, decay = self.observations, slot(position, DECAY)
        typical = observations.duration / _TYPICAL_T1
        self._bound(decay, 0, 1e3)
        if observations.relaxation_is_measured(position):
            self._always.add(decay)
            self._expect(decay, typical, 100)
        elif (t1 := self.known_t1.get(observations.qubits[position])) is not None:
            rate = observations.duration / t1
            self._expect(decay, rate, _KNOWN_T1_SPREAD * rate)
        else:
            self._expect(decay, typical, 4 * typical)

        is_read = position == 0 or position in observations.population.position
        for kind, error in zip((FALSE_ONE, FALSE_ZERO), readout.errors, strict=True):
            self._bound(slot(position, kind), 1e-6, 1 - 1e-6)
            # Even a supplied matrix gets some slack, for it does not cover preparation error.
            width = 0.005 if readout.origin == "user" else 0.3
            centre = 0.02 if readout.origin == "none" else np.clip(error, 1e-3, 0.999)
            self._expect(slot(position, kind), centre, width)
            if is_read:
                self._always.add(slot(position, kind))
