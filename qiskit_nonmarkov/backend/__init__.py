"""What the rest of the package needs to know about a Qiskit backend and its instructions.

A `BackendV2` or its `Target` goes in, and plain numbers in SI units come out. Nothing here sends a
job; the package `acquire` does that.

Modules, in reading order:

- `listing`: the backend's published calibration, its grid of delays and its coupling graph. Start
  here.
- `validation`: the checks of the qubits and delays that a user gives to an experiment.
- `instructions`: the kinds and durations of instructions, the coherence limit of a gate, and the
  values of classical expressions.
"""
