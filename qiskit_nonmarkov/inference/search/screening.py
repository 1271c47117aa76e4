"""The quick fit by which the search screens its candidates."""

from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import Key
from qiskit_nonmarkov.inference.model.problem import Problem, Solution
from qiskit_nonmarkov.inference.numerics import least_squares


def screen(
    likelihood: Likelihood,
    start: Model,
    give_up_above: float = np.inf,
    keys: Sequence[Key] = (),
    rough_above: float = np.inf,
) -> Solution:
    """The optimum nearest to `start`: in all free parameters, or in `keys` alone."""
    problem = Problem(likelihood, start, keys)
    values, deviance = least_squares.minimise(
        problem.evaluate, problem.start, problem.lower, problem.upper, give_up_above, rough_above
    )
    return problem.solution(values, deviance)
