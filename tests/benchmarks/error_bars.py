"""The measures' error bars against their scatter: ``python -m tests.benchmarks.error_bars``."""

import numpy as np

from qiskit_nonmarkov import BackflowExperiment, IdleProcessTomography, MutualInfoExperiment
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.witnesses import backflow, correlations, process
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import Resampler, pair_device
from tests.support.nulls import steady

RUNS = 100
ANALYSES = {
    BackflowExperiment: backflow.analyse_backflow,
    IdleProcessTomography: process.analyse_process,
    MutualInfoExperiment: correlations.analyse_mutual_info,
}
CASES = {
    "14 kHz": ({}, None, 1000),
    "14 kHz, 20,000 shots": ({}, None, 20_000),
    "50 kHz, readout 2% and 7%": (
        {"f_zz": {(0, 1): 100e3}, "readout_error": [(0.02, 0.07)] * 2},
        None,
        1000,
    ),
    "14 kHz, no decay, 8 delays": ({"t1": None, "t2": None}, default_delays(8, 40e-6), 8000),
}


def scatter_over_error(case):
    changes, delays, shots = CASES[case]
    process.MAX_FEASIBILITY_PROBLEMS = 0  # They take most of the time, and enter no measure.
    found, rng = {}, np.random.default_rng(0)
    for kind, analyse in ANALYSES.items():
        resampler = Resampler(kind([0, 1], delays), steady(pair_device(**changes)))
        for seed in range(RUNS):
            for row in analyse(resampler.draw(shots, rng), Context(seed)).estimates:
                if row.error is not None:
                    found.setdefault(row.name, []).append((row.value, row.error))
    return {
        name: np.std(values, ddof=1) / np.mean(errors)
        for name, pairs in found.items()
        for values, errors in [np.transpose(pairs)]
    }


if __name__ == "__main__":
    columns = in_parallel(scatter_over_error, CASES)
    table = [(f"`{name}`", *(f"{column[name]:.2f}" for column in columns)) for name in columns[0]]
    print_table(("Scatter / error", *CASES), table)
