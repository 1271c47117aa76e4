"""Read from and write to a *run*, which is Qiskit Experiments' `ExperimentData`.

The rest of the package works with its own types: a `Dataset` of counts, an `Estimate` for each
result, and a `DeviceNoise` made of *parts*, the records of `noise.records`. This package converts
between those and a run's raw data, metadata, table of results and artifacts. A *stock* experiment
is one of Qiskit Experiments' own library, such as T1.

Start with `counts` for the way into an analysis, and `run_noise` for the way out. The modules, in
reading order:

    counts        raw data to a `Dataset` and back; the counts are stored in the metadata
    surroundings  what the counts do not tell: a stock experiment's options, and what ran beside it
    rows          estimates to Qiskit's results and artifacts, and back
    run_noise     the `DeviceNoise` of an analysed run
    stock         the parts that follow from a stock experiment's own results
    released      the artifacts that earlier releases promised, and their stored runs
    private       every use of a private name of Qiskit Experiments
"""
