"""What a fit hands back: result rows, the records of a `DeviceNoise`, and artifacts.

A `Fit` and its `Decisions` go in. The values were judged in `inference.decide`, and here they get
their public names, units and forms. `inference.qubit.describe_fit` collects the outputs in
`Findings`, and is the place to start.

The modules, in reading order:

- `rows`: the results, as `Estimate` rows under their public names.
- `parts`: the noise model, as the records from which a `DeviceNoise` is built.
- `artifacts`: the list of a fit's artifacts, lmfit's report and the noise spectrum.
- `curves`: the artifacts ``model_curves`` and ``fit_covariance``.
- `fitted_sweeps`: the artifact ``fitted_sweeps``, with each sweep beside its fit.
- `coupling_curves`: the curves in ``fitted_sweeps`` that show each ZZ coupling.

`Fit.model` is in units of `Fit.duration`, the longest delay of the main sweep. The outputs are in
SI units.
"""
