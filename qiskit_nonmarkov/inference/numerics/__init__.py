"""Numerical methods on arrays. They know nothing of datasets or of noise mechanisms.

- `binomial`: counts with two outcomes, their residuals and the test of a fit. Start here, as every
  fit uses its `Cells`.
- `least_squares`: the accurate fit with lmfit, and covariances.
- `screening`: a fast, rough solver for the many candidates of a search.
- `spectrum`: frequency scans on uneven delays, which give starting values.
- `exponentials`: the fit of a curve as a sum of damped exponentials.
- `tomography`: physical states and channels from measured expectation values.
- `threads`: keeps the linear algebra on one thread.

Times are in units of the sweep's longest delay, so that they end near 1. Rates are in the inverse
of that unit, and frequencies in radians over the sweep.
"""
