"""Tests for memory that need no fitted model.

Backflow, CP-divisibility and mutual information are the paper's three witnesses of memory. Shot
noise can fake each of them: it adds small rises to a trace distance, pushes eigenvalues below zero,
and makes a mutual information positive. So each witness gets a statistical test with one p-value
for the whole experiment, and its measures are corrected for that noise.

Each `analyse_*` function takes a `Dataset` and a `Context`, and returns `Findings`: result rows,
and an artifact with the curves. Its `why_no_*` partner says what a dataset lacks for it.
`inference.pipeline` calls both. Start at `backflow.analyse_backflow`.

The modules, in reading order:

- `revivals`: the statistics of rises in a noisy distance, shared by `backflow` and `process`.
- `backflow`: the trace distance of pairs of opposite states, and the BLP measure.
- `divisibility`: the Choi eigenvalues of the maps between two delays, and the RHP measure.
- `process`: process tomography of the idle, which combines the tests of `revivals` and
  `divisibility`.
- `correlations`: the mutual information of two qubits.
- `distant_zz`: ZZ between next-nearest qubits, for `inference.survey`.
- `straight_line`: whether a nonlinear readout signal imitates memory, for
  `decide.nonlinear_signal`.
"""
