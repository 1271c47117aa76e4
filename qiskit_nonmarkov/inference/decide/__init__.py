"""The decisions about one fit: its verdict, the source of its memory, and which values are good.

The search ranks many models, and the results claim only what all plausible ones share. A `Fit` and
its `Evidence` go in. A `Decisions` comes out, in which each value is a `Judged`: a number in SI
units with its final error, with doubts that make it bad and notes that do not. `inference.outputs`
turns that into result rows. Start at `decisions.Decisions.of`.

The modules, in reading order:

- `fit_concerns`, `nonlinear_signal`: what speaks against the fit as a whole.
- `fit_quality`: gathers those concerns in the `Judge` that every value passes through.
- `attribution`: the sources of memory that all plausible models agree on.
- `rules`: how the tables of rules in `verdict`, `source`, `couplings` and `advice` are applied.
- `verdict`, `source`: the results ``memory_verdict`` and ``memory_source``.
- `couplings`, `relaxation`, `terms`, `coherence`, `kernel`, `imperfections`: the fitted values.
- `decisions`: calls all of the above.
- `advice`: how far the advice on dynamical decoupling (DD) can be trusted. It runs last, since the
  advice follows from the finished noise model.

The words used here:

- A "term" is one noise mechanism in a model, and its "place" is its index in `Model.terms`.
- A "position" is a qubit's index in the dataset. The main qubit has position 0.
- A model is "plausible" if its criterion is within `MARGIN` (9) of the best. A "rival" is a
  plausible model other than the reported one.
- A "source" is a cause of revivals: ZZ, a fluctuator, a two-level system (TLS) or a noise line.
- An "exchange" is a term that swaps energy with the qubit, that is, a TLS near resonance.
- A "line" is a frequency in the main qubit's Ramsey signal, and a "splitting" is the distance
  between two lines. A spectator's splitting is 2J.
- A spectator is "labelled" if it was in a superposition and was read in Z, so that its outcome
  shows which line is its own.

`Fit.model` is in units of `Fit.duration`, the longest delay of the main sweep, so its frequencies
are in radians over the sweep. `Fit.in_seconds` and `Fit.estimate` are in SI units.
"""
