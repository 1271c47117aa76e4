"""The noise of a device as it is today, independent of any circuit.

In go a `DeviceNoise` (what runs have measured) and a `Listing` (the calibration that the backend
publishes). Out come a model of every qubit, edge and gate, in which listed or assumed values fill
the gaps. A "defect" is a two-level system (TLS) that exchanges energy with a qubit.

- `ageing`: moves old measurements towards the listed calibration.
- `known_noise`: the idle noise of each qubit and the ZZ of each edge. Start at `KnownNoise`.
- `operations`: the errors of gates, preparation and readout.
- `vendors`: further transpiler passes that IQM's devices need.
"""
