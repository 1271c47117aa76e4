"""What a fit costs. It is counted and not timed, so that a result never depends on the machine."""

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.physics.environment import joint_systems
from qiskit_nonmarkov.physics.sequences import segments
from qiskit_nonmarkov.physics.two_state import TwoState

# The unit is about half a millisecond of one core. So much is spent before a search is cut short.
BUDGET = 10_000.0
# A fit that only serves the comparison of models, or a spectator of the twin, gets less.
SIDE_BUDGET = 1500.0
_USUAL_SPECTATORS = 3
_MOST_DOUBLINGS = 3

# What one evaluation of the slow noise alone costs.
REDUCED_EVALUATION = 0.5
# What an evaluation of the whole model costs: for each qubit or term under each set of pulses, for
# each cell and parameter, and for each stretch between pulses of each two-state system.
_PER_FACTOR = 0.15
_PER_SLOPE = 2e-5
_PER_STRETCH = 0.02
# What an exchange adds: for each stretch and element of its state, and for its eigenvectors.
_PER_ELEMENT = 2e-3
_PER_CUBED_ELEMENT = 6e-5


def budget_for(observations: Observations, budget: float) -> float:
    """Each spectator beyond the usual ones doubles the cells, and so it does the budget."""
    further = len(observations.qubits) - 1 - _USUAL_SPECTATORS
    return budget * 2 ** min(max(further, 0), _MOST_DOUBLINGS)


def evaluation_cost(observations: Observations, model: Model, num_parameters: int) -> float:
    """The effort of computing the residuals and their Jacobian once."""
    idles = observations.idles
    num_systems = len(model.coupled) + sum(isinstance(t.system, TwoState) for t in model.terms)
    cost = _PER_FACTOR * len(model.parts) * len(idles)
    cost += _PER_SLOPE * len(observations.cells) * num_parameters
    cost += _PER_STRETCH * num_systems * sum(len(segments(group.pulses)) for group in idles)
    if num_partners := sum(term.exchanges for term in model.terms):
        elements = 4**num_partners * 2 ** min(num_systems, joint_systems(num_partners))
        stretches = sum(len(segments(group.pulses)) * len(group.time) for group in idles)
        states = 2 ** sum(term.other_state is not None for term in model.terms)
        cost += states * (_PER_ELEMENT * elements * stretches + _PER_CUBED_ELEMENT * elements**3)
    return cost
