"""Schedule a transpiled circuit, and fill its idles with dynamical decoupling (DD).

In go a circuit and either the device's `KnownNoise` or the name of a fixed scheme. Out comes the
circuit with delays, π pulses and `rz` gates that undo known phases. The docstring of
`circuits.analysis` defines ticks and phase intervals.

- `pass_manager`, `plugin`: the public entry points.
- `padding`: the pass. Start at `PadWithDecoupling.pad`, which calls the next four in turn.
- `idles`: finds the idles, and moves each wait to where it harms least.
- `choice`: chooses each idle's sequence, counting the ZZ with its neighbours.
- `phases`: computes the `rz` corrections.
- `writer`: writes the result in the target's own gates and on its time grid.
"""
