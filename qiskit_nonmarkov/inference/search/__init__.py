"""The search for the noise model that fits a qubit best, with no starting values from the user.

`Fit.of` takes a dataset, and returns the best model with its errors and a `Ranking` of all models
that were fitted. The likelihood has many optima in each frequency, so the search starts from the
peaks of frequency scans. It then changes the leading fits step by step. Each kind of step is a
*move*, such as adding a mechanism or flipping a coupling's sign.

- `fit`: `Fit`, which the rest of the analysis reads. Start here.
- `ranking`: the criterion that orders the models, which is χ² plus a penalty for their size.
- `search`: the loop that fits what the moves propose.
- `openings`: the first models.
- `moves`: the list of moves. They are defined in `term_moves`, `coupling_moves` and
  `exchange_move`, and all take the `SearchState` of `state`.
- `scans`: the frequency scans.
- `quadrature`: the ambiguities of a Ramsey sweep that reads only X.
- `anchor`: a fast approximate fit of candidates that change only the slow noise.
- `effort`: the count of work that limits the search.
- `comparison`: the fit beside simpler models.

The docstring of the package `model` defines the words (term, option, cell, exchange) and the units.
*Slow noise* is any term that acts through the qubit's frequency and leaves its relaxation alone.
"""
