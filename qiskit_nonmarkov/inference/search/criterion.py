"""What a model must gain in χ² to be preferred to one without its couplings and terms."""

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost
from qiskit_nonmarkov.inference.search.quadrature import Quadrature
from qiskit_nonmarkov.physics.mechanisms.declarations import FREQUENCY_COST, OPTION_COST

# A model is ruled out when its criterion is this far behind the best: 3σ.
MARGIN = 9.0
# Another value of a frequency has to be this far behind (4σ) before the best one is called good.
VALUE_MARGIN = 16.0
# A coupling that a reading labels needs no search, and costs less than other frequencies.
LABELLED_COST = 3.0
# A term at its ceiling only imitates a plain rate. What it gains by that is no evidence of it.
_CEILING_COST = 100.0


def cost_of(solution: Solution, quadrature: Quadrature | None) -> float:
    """The sum of the costs of its couplings, its terms and their options."""
    model = solution.model
    labelled = len(set(model.coupled).intersection(solution.likelihood.spectators.labelled))
    cost = OPTION_COST * bool(labelled) + LABELLED_COST * labelled
    cost += FREQUENCY_COST * (len(model.coupled) - labelled)
    cost += sum(term.mechanism.cost for term in model.terms)
    for key in model.keys:
        parameter = model.parameter(key)
        cost += parameter.cost
        if model.is_at_ceiling(key):
            cost += MARGIN if key[0] < len(model.qubits) else _CEILING_COST
        if parameter.is_frequency and key[0] >= len(model.qubits):
            cost += float(distance_cost(model[key]))
    if quadrature:
        cost += quadrature.cost(model)
    return cost


def has_term_at_ceiling(model: Model) -> bool:
    """Whether one of its terms has a parameter as large as a sweep can tell."""
    return any(model.is_at_ceiling(key) for key in model.keys if key[0] >= len(model.qubits))
