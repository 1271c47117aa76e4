"""Screening of the candidates that differ from a fit only in the main qubit's slow noise.

Slow noise is here any term that leaves the relaxation alone, such as a fluctuator, 1/f noise or a
noise line. It multiplies the coherence of each idle by one complex number S(θ), whatever the
spectators do. The parameters θ are those of its terms, and the qubit's frequency, dephasing and
pulse errors. So a coherence cell has

    μ(θ) = μ₀ + Re[B·(S(θ) − S(θ₀))],

where μ₀ and θ₀ are those of the fit, which we call the anchor, and B is the cell's signal without
slow noise. Only S is computed anew, which costs a fraction of the whole model.

All other parameters φ are those of the spectators, the relaxation and the readout. They move by a
few standard errors at most, so the residuals are linear in them: r(θ) + J·δφ, with the anchor's
Jacobian J. The best δφ is then found by a projection, and the solver varies θ alone.

Beside a defect S is only approximate, since a shift of the qubit also changes its detuning from the
defect. The linear response fails too if δφ turns out large. So the search checks every candidate
that matters against the whole model.
"""

from collections import defaultdict
from functools import cached_property
from itertools import compress

import numpy as np

from qiskit_nonmarkov.inference.model.expectation import Expectation, idle_times, pulse_factor
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import DEPHASING, FREQUENCY, Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Prediction, Problem, Solution
from qiskit_nonmarkov.inference.numerics.binomial import Evaluation
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import PulseSequence

# The main qubit's parameters in S.
_OF_THE_FACTOR = ("frequency", "dephasing", "phase", "echo_phase", "shrinkage", "pulse_loss")
# The residuals are taken to be linear in φ within this many standard errors of the anchor.
_LINEAR_WITHIN = 4.0
# A parameter that is this many standard errors from a bound, or fewer, rests on it.
_AT_BOUND = 0.01


class Anchor:
    """A fit around which other models of the slow noise are fitted cheaply.

    The linearisation is computed on first use, and shared by all candidates.
    """

    def __init__(self, solution: Solution) -> None:
        self._likelihood = solution.likelihood
        self._model = solution.model
        self._rest = solution.model.without_slow_noise()

    def reduced_problem(self, start: Model) -> Problem | None:
        """Return the problem that fits only θ, from the model `start`.

        Returns:
            The problem, or None if the approximation does not apply: `start` has other couplings or
            relaxation terms than the anchor, its φ are far from the anchor's, or no coherence was
            swept.
        """
        rest = start.without_slow_noise()
        if rest.shape != self._rest.shape or not self._likelihood.observations.has_coherence:
            return None
        if not self._linear.holds_for(rest):
            return None
        rest = self._rest.updated(((0, name), start[0, name]) for name in _OF_THE_FACTOR)
        return _ReducedProblem(self._linear, _with_slow_noise_of(start, rest))

    @cached_property
    def _linear(self) -> "_Linearisation":
        return _Linearisation(self._likelihood, self._model)


class _Linearisation:
    """The model to first order in φ around an anchor. The module's docstring has the symbols.

    Attributes:
        keys: The parameters φ.
        residuals: The anchor's residuals. The coherence cells come first, and the priors of φ last.
        jacobian: J, of shape (residuals, the φ that vary).
        response: A matrix of the same shape, such that the best δφ = residuals @ response. Its
            column is zero for a φ that rests on a bound.
        population: The anchor's expectations of the population cells.
        signal: B, for each coherence cell.
        unchanged: μ₀ − Re[B·S(θ₀)], for each coherence cell.
    """

    def __init__(self, likelihood: Likelihood, fitted: Model) -> None:
        self.likelihood = likelihood
        self._rest = rest = fitted.without_slow_noise()
        model = _with_slow_noise_of(fitted, rest)
        of_the_factor = [(0, name) for name in _OF_THE_FACTOR]
        self.keys = [key for key in likelihood.free(rest) if key not in of_the_factor]
        self._problem = problem = Problem(likelihood, model, self.keys)
        self._varied = list(compress(self.keys, problem.coordinates.varies))
        self.residuals, self.jacobian = problem.evaluate(problem.start)
        _, coherence, self.population = problem.prediction(problem.start)

        self._errors = np.sqrt(covariance(self.jacobian.T @ self.jacobian).diagonal())
        room = np.minimum(problem.start - problem.lower, problem.upper - problem.start)
        can_move = room > _AT_BOUND * self._errors
        movable = self.jacobian[:, can_move]
        self.response = np.zeros_like(self.jacobian)
        self.response[:, can_move] = -movable @ covariance(movable.T @ movable)

        self._times, self._place = _durations(model, likelihood.observations)
        quiet = rest.updated((key, 0.0) for key in of_the_factor if key != FREQUENCY)
        self.signal = Expectation(quiet, likelihood.observations).ideal * quiet.readout()[1]
        self.unchanged = coherence - (self.signal * self.factor(model)[0]).real

    def holds_for(self, rest: Model) -> bool:
        """Return whether a model without slow noise has its φ near enough to the anchor's."""
        gaps = np.array([rest[key] for key in self._varied]) - self._problem.start
        return bool(np.all(np.abs(gaps) <= _LINEAR_WITHIN * self._errors))

    def factor(self, models: Model) -> np.ndarray:
        """Return S(θ), of shape (models, coherence cells).

        B already turns at the anchor's frequency, so S holds only the difference from that.
        """
        detuning = models[FREQUENCY] - self._rest[FREQUENCY]
        terms = models.terms[len(self._rest.terms) :]
        noise = Environment(detuning, 0.0, models[DEPHASING], (), terms)
        by_idle = [
            noise.core(times, (sequence,))[:, 0] * pulse_factor(models, sequence)
            for sequence, times in self._times.items()
        ]
        return np.hstack(by_idle)[:, self._place]

    def shifted(self, model: Model, shifts: np.ndarray) -> Model:
        """Return `model` with φ set to the anchor's plus `shifts`, within the bounds."""
        problem = self._problem
        values = (problem.start + shifts).clip(problem.lower, problem.upper)
        return model.updated(zip(self._varied, values.tolist(), strict=True))


class _ReducedProblem(Problem):
    """The fit of θ alone. At each θ, its residuals are those left after the best δφ."""

    def __init__(self, linear: _Linearisation, model: Model) -> None:
        keys = [key for key in linear.likelihood.free(model) if key not in linear.keys]
        super().__init__(linear.likelihood, model, keys)
        self._linear = linear

    def _count_residuals(self, model: Model) -> tuple[Evaluation, Prediction]:
        linear = self._linear
        cells = linear.likelihood.observations.coherence
        batch, steps = model.stepped(self.coordinates.keys)
        signals = (linear.signal * linear.factor(batch)).real
        coherence = linear.unchanged + signals[0]
        residuals, by_coherence = cells.residuals(coherence)
        roots = np.sqrt(linear.likelihood.weights[: len(cells)])
        # The first row has the residuals, and each further one their slopes by a key.
        rows = np.zeros((len(steps) + 1, len(linear.residuals)))
        rows[0] = linear.residuals
        rows[0, : len(cells)] = roots * residuals
        rows[1:, : len(cells)] = (signals[1:] - signals[0]) / steps[:, None] * roots * by_coherence
        shifts = rows @ linear.response
        rows += shifts @ linear.jacobian.T
        prediction = Prediction(linear.shifted(model, shifts[0]), coherence, linear.population)
        return (rows[0], rows[1:]), prediction


def _durations(
    model: Model, observations: Observations
) -> tuple[dict[PulseSequence, np.ndarray], np.ndarray]:
    """Collect the idles by the main qubit's pulse sequence, as S depends on no other pulses.

    Returns:
        The idles' durations for each sequence, and each coherence cell's index into their
        concatenation.
    """
    groups = defaultdict(list)
    for idles in observations.coherent_idles:
        groups[idles.pulses[0]].append(idles)
    times = {s: np.concatenate([idle_times(model, i) for i in of_s]) for s, of_s in groups.items()}
    numbers = np.arange(observations.prepared.shape[1])
    listed = np.concatenate([numbers[idles.places] for of_s in groups.values() for idles in of_s])
    numbers[listed] = np.arange(len(listed))
    return times, numbers[observations.coherence.idle]


def _with_slow_noise_of(model: Model, rest: Model) -> Model:
    """Return `rest` with the slow noise of `model` as its last terms, so φ keeps its keys."""
    return Model(rest.qubits, (*rest.terms, *(term for term in model.terms if term.is_slow_noise)))
