"""One noise model: what it predicts for the counts, and its maximum-likelihood fit to them.

A `Dataset` and a starting `Model` go in, and a `Solution` with its covariance comes out. Which
model is best is left to `search`. Read the modules in this order:

- `model`: `Model`, the parameters of the qubits and of the noise mechanisms. Start here.
- `observations`: the counts, sorted into binomial cells.
- `expectation`: a model's prediction for each cell, with its derivatives.
- `likelihood`: the residuals and the priors.
- `problem`: the least-squares fit and its errors.
- `misfit`: how much less a sweep counts if the model misses it.
- `names`: the parameters' names for lmfit and for the user.
- `decay_times`: a model's 1/e times.
- `population`: tests of the relaxation curves that need no model.
- `scalar_kernel`: the post-Markovian equation with one kernel, for comparison.

These words are used here and in `search`:

- A *position* is a qubit's index in the dataset. The main qubit has 0, and spectators follow.
- A *term* is one noise mechanism in a model with its values, such as one fluctuator.
- An *option* is a parameter that is fitted only if it improves the fit enough.
- An *exchange* is a term that trades energy with the qubit: a two-level system (TLS), or defect.
- A *cell* is a set of shots with one probability of reading 1.
- An *idle* is a distinct combination of delay, preparation and pulses. Many cells share one.
- The *deviance* is −2·ln of the likelihood ratio to a perfect fit. It plays the part of χ².

Unless SI units are stated, time is in units of the sweep: the longest delay T of the main sweep.
Rates are then in 1/T, and angular frequencies in radians over the sweep.
"""
