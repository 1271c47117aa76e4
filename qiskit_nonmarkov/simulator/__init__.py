"""A Qiskit backend that simulates the noise of idling qubits, for up to a whole chip.

Circuits and the parameters of a device go in, and counts or exact probabilities come out. ZZ
coupling and relaxation do not commute, and Aer's noise models apply them in turn, so the evolution
is computed here. It uses none of the formulas in `physics`, which makes it an independent check of
the fit.

A *site* is any two-level system of the simulation: a qubit, a fluctuator, or a defect, which is a
two-level system (TLS) that exchanges energy with a qubit. Inside, times are in seconds, rates in
1/s and frequencies in rad/s.

Start with `IdleNoiseSimulator.run` in `backend`. The other modules, in reading order:

- `arguments`, `device`: check the user's arguments, and convert them into a `Device`.
- `events`, `timeline`: turn a circuit into instantaneous events with their times.
- `groups`, `methods`: split the events into independent groups, and choose a method for each.
- `density_matrix`: the exact method, for small groups.
- `trajectories`: the method that samples shot by shot. It keeps its states in `classical`,
  `cluster_state` and `wide_cluster`.
- `gaussian_noise`, `clock`: noise that changes within a shot, and from shot to shot.
- `outcomes`: add readout errors, and build the counts.
- `realistic`, `twin`: arguments for a typical chip, and for a device that was measured.
"""
