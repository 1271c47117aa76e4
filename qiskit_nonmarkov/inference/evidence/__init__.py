"""Tests of a fitted model against the counts.

The search ranks models, but a fitted curve that revives proves nothing: a curve that only falls
might fit as well. The tests here use the fit to know where to look, and take their scores from the
data. A `Fit` goes in. An `Evidence` comes out, from which `inference.decide` draws the verdict, and
a `FreeSpectrum` for runs with several decoupling sequences. Start at `fit_evidence.Evidence.of`.

The modules, in reading order:

- `fitted_rises`: the test that a revival is in the data.
- `longitudinal`: the test that the relaxation is one exponential, and the kernel k₁ if it is not.
- `fit_evidence`: runs those tests, and checks that there is a signal at all.
- `free_spectrum`: the spectrum of the dephasing noise, without a model for its shape.

A "term" is one noise mechanism in a model, and its "place" is its index in `Model.terms`. Unless a
unit is stated, times and rates are in units of `Fit.duration`, the longest delay of the main sweep.
"""
