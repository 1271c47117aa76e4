"""The parameters that the qubits have in every model."""

from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter

# The number of a qubit's position or, after those, of a term; and a parameter's name.
Key = tuple[int, str]

FREQUENCY: Key = (0, "frequency")
DEPHASING: Key = (0, "dephasing")

# A decay this many times faster than the sweep is over before the second delay.
_FASTEST_DECAY = 1e3

# The priors depend on the data, and are set in `priors.py`.
OF_EVERY_QUBIT = {
    "decay": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    "thermal": Parameter(0, 0, 0.5),
    "reset": Parameter(0, 0, 0.4),
    "tilt": Parameter(0, -0.5, 0.5),
    # The readout errors that a calibration finds, which include the reset's.
    "false_one": Parameter(0, 1e-6, 1 - 1e-6),
    "false_zero": Parameter(0, 1e-6, 1 - 1e-6),
}
OF_THE_MAIN_QUBIT = {
    "frequency": Parameter(1, is_frequency=True, is_odd=True),
    "dephasing": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    "phase": Parameter(is_odd=True),
    "echo_phase": Parameter(),
    "shrinkage": Parameter(lower=0, ceiling=1),
    "pulse_loss": Parameter(lower=0, ceiling=1),
    "gate_time": Parameter(-1),
    "crosstalk_shape": Parameter(0, 0, 1),
}
OF_A_SPECTATOR = {
    "crosstalk_to_main": Parameter(0, -0.3, 0.3),
    "crosstalk_from_main": Parameter(0, -0.3, 0.3),
}
# Only a coupled spectator has it. It is 2J.
COUPLING = {"splitting": Parameter(1, is_frequency=True, is_odd=True)}

QUBIT_PARAMETERS = OF_EVERY_QUBIT | OF_THE_MAIN_QUBIT | OF_A_SPECTATOR | COUPLING
