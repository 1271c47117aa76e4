"""Predict the noise of whole circuits, and transpile circuits so that it harms them least.

In go a circuit, a backend and, optionally, the noise that runs have measured (a `DeviceNoise`). Out
come a predicted error (`circuit_noise`), a circuit with dynamical decoupling (DD) in its idles
(`decoupling_pass_manager`), or one that is also routed and placed by the noise
(`noise_aware_pass_manager`).

Start with `circuit_noise.py`. The subpackages are in the order of their imports:

- `hardware`: the device's noise today, from measurements or else from the listed calibration.
- `analysis`: a circuit's timing, its ideal state, and how much each Pauli error would matter.
- `estimate`: the device's noise at each place of a circuit, and the probability of a wrong shot.
- `export`: the same noise for Aer and Stim, and the bias of an expectation value.
- `decoupling`: the pass that schedules a circuit and adds DD and phase corrections.
- `transpiler`: the search for the least noisy routing and layout.

The docstring of `analysis` defines the terms that all of them use.
"""
