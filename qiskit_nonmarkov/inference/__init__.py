"""The analysis: from the counts of a `Dataset` to results with errors and a model of the noise.

An analysis takes a `Dataset` and a `Context` (the user's options), and returns `Findings`: result
rows, artifacts for the figures, and the records of a `DeviceNoise`. Nothing here depends on Qiskit
Experiments. The fit of one qubit passes through the subpackages in this order:

    Dataset → model → search → evidence → decide → outputs → Findings

- `model`: the likelihood of the counts under one noise model, and the fit of that model.
- `search`: fits many models, and ranks them by χ² plus a penalty for their size.
- `evidence`: statistical tests on the data, guided by the best fit.
- `decide`: the rules that turn the ranking and the evidence into a verdict and judged values.
- `outputs`: the rows, artifacts and records.

Beside them, `witnesses` has the tests of memory that need no fitted model, `drift` measures how the
device moved during the run, and `quality` calls each value good or bad. `core` has the shared
records, and `numerics` the solvers.

Start at `pipeline.py`, and then read `qubit.py`. The modules of this level are:

- `pipeline`: runs the analyses on one qubit or on many.
- `qubit`: the model fit of one qubit, from the counts to the findings.
- `vetting`: leaves one faulty delay out of a fit.
- `unknown_noise`: estimates the noise of a table that does not state its shots.
- `survey`: fits every qubit of a chip, and combines the two estimates of each coupling.
- `workers`: runs those fits in parallel.
- `readout_effects`: what the readout of other qubits does to an idle qubit.
"""
