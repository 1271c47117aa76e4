"""The released names of results that several packages need, or that mention a mechanism."""

# The value of ``memory_source`` for ZZ, and for sources that are found together.
SPECTATOR_ZZ = "spectator_zz"
JOINT_SOURCES = {frozenset({SPECTATOR_ZZ, "local_beat"}): "both"}

# Half the distance of the strongest two lines of like weight, and its jump during a job.
BEAT = "beat_frequency"
BEAT_JUMP = "beat_jump"

# The rate at which noise forgets, which pulse trains measure whatever its mechanism.
SWITCHING_RATE = "fluctuator_rate"

# The shape of the relaxation shows it, and so does the order of the shots.
RATE_SPREAD = "relaxation_spread"


# What one readout of other qubits does to an idle one.
READOUT_PHASE = "readout_phase"
READOUT_DEPHASING = "readout_dephasing"
READOUT_FLIP = "readout_flip"
READOUT_RESULTS = (READOUT_PHASE, READOUT_DEPHASING, READOUT_FLIP)

# The cause under which a circuit's error lists every exchange of energy.
EXCHANGE_CAUSE = "defect"

SOURCE = "memory_source"
DRIFT = "drift_p_value"
FAILURE = "analysis_error"
COLLISION_SHARE = "exchanged_share"
NO_SCHEME = "none"
