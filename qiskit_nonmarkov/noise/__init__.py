"""`DeviceNoise`: what is known of a device's idle noise, merged from any number of runs.

Fitted models and their results come in, from the analysis or from a ``noise.json``. Out go a model
of each qubit, the error of an idle, the choice of its dynamical decoupling (DD), and the changes
between runs. Nothing here fits data or needs Qiskit. All values are in SI units.

Some words have a special meaning in this package:

- A "part" is one record of a `DeviceNoise`: what one run found about one subject, such as the
  relaxation of qubit 3. Its `Support` says how well it was measured.
- A "term" is one instance of a noise mechanism, such as a fluctuator or a two-level system (TLS, or
  "defect").
- A "cause" is a column of the error budget, such as ``"relaxation"`` or ``"zz"``.

The modules, in reading order (start with the first two):

- `records`: the kinds of part, and their fields.
- `device_noise`: the public class, which holds the parts.
- `merging`: which part counts when several runs have measured the same subject.
- `qubit`: the current parts of one qubit, assembled into a model.
- `idle`: the channel and the error of an idle, and the choice of a DD sequence.
- `idle_budget`: the error of an idle split by cause, with standard errors.
- `idle_change` and `changes`: how a qubit's error budget, and a whole device, differ between runs.
- `assignment`: which part stores each result of an analysis.
- `storage` and `consistency`: writing, reading and checking ``noise.json``.
- `twin`: the arguments of a simulator that imitates the device.
"""
