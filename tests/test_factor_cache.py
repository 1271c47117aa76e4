"""A screening reuses the spectators' factors, and must not be misled by that."""

import pytest

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model import expectation
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.search.fit import Fit
from tests.helpers import planned, sample


def test_screened_deviances_are_those_of_their_models(monkeypatch):
    noise = {"t1": 2e-4, "t2": 1.5e-4, "slow_noise": {0: 4e3}, "relaxation_spread": {0: 0.6}}
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 3e4, (0, 2): 8e3}, seed=1, **noise)
    fit = Fit.of(sample(planned(SpectatorZZCharacterization, backend), backend), Context())
    near = [s for s in fit.ranking.solutions if s.deviance < fit.solution.deviance + 50]
    assert len(near) > 3
    for solution in near:
        problem = Problem(fit.likelihood, solution.model)
        residuals, _ = problem.evaluate(problem.start)
        assert solution.deviance == pytest.approx(residuals @ residuals, abs=0.2)
    problem.evaluate(problem.start, fit.likelihood.factors)
    monkeypatch.delattr(expectation, "spectator_factors")
    problem.evaluate(problem.start * (1 + 1e-6), fit.likelihood.factors)
