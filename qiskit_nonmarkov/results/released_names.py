"""Constants for the names of results that several packages need, or that mention a mechanism.

Users' programs and stored runs rely on these strings, so they never change. Code outside
`physics.mechanisms` should not depend on which mechanisms exist, so it takes any such name from
here.
"""

# The value of ``memory_source`` for ZZ, and its value for each set of sources found together.
SPECTATOR_ZZ = "spectator_zz"
JOINT_SOURCES = {frozenset({SPECTATOR_ZZ, "local_beat"}): "both"}

# Half the splitting of the strongest fluctuator whose two lines have similar weights, and the jump
# of that value during a job. Both are in Hz.
BEAT = "beat_frequency"
BEAT_JUMP = "beat_jump"

# The inverse correlation time of the noise in 1/s, which decoupling sequences measure whatever the
# mechanism is. For a fluctuator it is the sum of the two switching rates.
SWITCHING_RATE = "fluctuator_rate"

# The standard deviation of the relaxation rate over its mean. It is measured from the shape of the
# T1 curve, or from the order of the shots.
RATE_SPREAD = "relaxation_spread"


# What one readout of other qubits does to an idle one.
READOUT_PHASE = "readout_phase"
READOUT_DEPHASING = "readout_dephasing"
READOUT_FLIP = "readout_flip"
READOUT_RESULTS = (READOUT_PHASE, READOUT_DEPHASING, READOUT_FLIP)

# The cause under which a circuit's error lists every exchange of energy.
EXCHANGE_CAUSE = "defect"

# The result that names the source of a qubit's memory.
SOURCE = "memory_source"
# The p-value of the hypothesis that the device was steady during the run.
DRIFT = "drift_p_value"
# The row that stands in for the results of an analysis that raised an exception.
FAILURE = "analysis_error"
# The fraction of its energy that a qubit hands to a neighbour of nearly the same frequency.
COLLISION_SHARE = "exchanged_share"
# The value of ``decoupling_scheme`` if dynamical decoupling does not pay.
NO_SCHEME = "none"
