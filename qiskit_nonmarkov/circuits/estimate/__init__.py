"""Estimate the probability that noise changes a shot of a circuit, without simulating it.

In go a transpiled circuit and a backend with its measured noise. They pass through

    MeasuredDevice.exposure → Exposure → CircuitChannels → ShotErrors,

and out come the error and its split by qubit and cause. The docstring of `circuits.analysis`
defines slots, phase intervals, risks and signatures.

- `noisy_target`: `MeasuredDevice`, a target with all its noise. Start here.
- `channels`: that noise in each slot of one circuit.
- `errors`: the probability that a shot is changed.
- `assumptions`: sentences on what the estimate had to assume.
"""
