"""The analysis classes, which connect the inference to Qiskit Experiments.

An `ExperimentData` with counts goes in, or a table of measurements. The counts become a `Dataset`
and the options a `Context`, the package `inference` does the physics, and its findings come out as
the run's results, artifacts and figures. Nothing is fitted here.

Start with `IdleAnalysis.results_of` in `analyses`. The modules, in reading order:

    analyses          the base class, and the analysis of each experiment
    options           the checks of the analysis options, and the form in which a run stores them
    pooling           the sharing of counts between the experiments of one batch
    characterization  the analysis of the batch `NonMarkovianCharacterization`
    reanalysis        `analyze` and `MemoryAnalysis`, for tables, stored runs and stock experiments
    rounding          fewer digits for the curves of a whole chip
"""
