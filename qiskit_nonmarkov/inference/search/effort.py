"""The work that a search spends. It is counted, not timed, so no result depends on the machine.

The unit is about half a millisecond of one core. A search that exceeds its budget is cut short. A
model that was never tried might then fit better, so its frequencies and mechanisms are in doubt.
"""

from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.physics.environment import joint_systems
from qiskit_nonmarkov.physics.sequences import segments
from qiskit_nonmarkov.physics.two_state import TwoState

# The budget of a search, worth about five seconds.
BUDGET = 10_000.0
# The budget of a fit that serves only the comparison of models, or gives a spectator's own noise.
SIDE_BUDGET = 1500.0
_USUAL_SPECTATORS = 3
_MOST_DOUBLINGS = 3

# What one evaluation of the slow noise alone costs.
REDUCED_EVALUATION = 0.5
# What an evaluation of the whole model costs: for each qubit or term in each group of idles, for
# each cell and parameter, and for each interval between pulses of each two-state system.
_PER_FACTOR = 0.15
_PER_SLOPE = 2e-5
_PER_SEGMENT = 0.02
# What a defect adds: for each interval between pulses and element of the joint state, and for the
# diagonalisation.
_PER_ELEMENT = 2e-3
_PER_CUBED_ELEMENT = 6e-5


def budget_for(observations: Observations, budget: float) -> float:
    """Return the budget doubled for each spectator beyond three, to at most eight times.

    Each spectator doubles the cells, and with them the cost of a fit.
    """
    further = len(observations.qubits) - 1 - _USUAL_SPECTATORS
    return budget * 2 ** min(max(further, 0), _MOST_DOUBLINGS)


def evaluation_cost(observations: Observations, model: Model, num_parameters: int) -> float:
    """Return the effort of computing the residuals and `num_parameters` derivatives once."""
    idles = observations.idles
    num_systems = len(model.coupled) + sum(isinstance(t.system, TwoState) for t in model.terms)
    cost = _PER_FACTOR * len(model.parts) * len(idles)
    cost += _PER_SLOPE * len(observations.cells) * num_parameters
    cost += _PER_SEGMENT * num_systems * sum(len(segments(group.pulses)) for group in idles)
    if num_partners := sum(term.exchanges for term in model.terms):
        elements = 4**num_partners * 2 ** min(num_systems, joint_systems(num_partners))
        num_segments = sum(len(segments(group.pulses)) * len(group.time) for group in idles)
        states = 2 ** sum(term.other_state is not None for term in model.terms)
        cost += states * (_PER_ELEMENT * elements * num_segments + _PER_CUBED_ELEMENT * elements**3)
    return cost
