"""Predictions for single qubits and idles, from noise that has been measured.

Each entry point takes analysed runs or a `DeviceNoise`, and warns if a fit that it rests on is in
doubt. Predictions for whole circuits, and the decoupling passes, are in `circuits`.

The modules, in reading order:

- `master_equation`: `MasterEquation`, the paper's equation of motion, which gives states and
  channels. Start here.
- `error_budget`: a table of each qubit's idle error by cause.
- `target`: a Qiskit `Target` with the measured T1, T2 and frequencies.
- `plugin`: an import path that installed entry points may still name.
"""
