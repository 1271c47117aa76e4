"""Write a circuit together with its predicted noise for other simulators.

In go a circuit and its `CircuitChannels`. Out comes a circuit for Aer, one for Stim, or the bias of
an expectation value. The methods of `CircuitNoise` are the public way here. The docstring of
`circuits.analysis` defines slots and phase intervals.

- `walk`: the pass through the circuit that all exports share. Start here.
- `to_aer`: gates and `QuantumError` instructions, the simplest export.
- `to_stim`, with `stim_gates` and `frames`: Clifford gates and Pauli errors.
- `to_paulis`, `propagation`, `bias`: Pauli rotations and channels, an observable's propagation
  backwards through them, and the bias with its truncation error.

Stim and pauli-prop are optional, so the modules that need them are imported only on use.
"""
