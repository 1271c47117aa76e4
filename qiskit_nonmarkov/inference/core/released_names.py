"""The one table of released result names that belong to no single mechanism, but mention one."""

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
