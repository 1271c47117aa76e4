"""The paper's preset, cut into jobs: ``python -m tests.benchmarks.jobs [runs]``.

The device is the simulated qubit 49 of fake_brussels, which holds still. However the run is cut, it
must give a good revival, good witnesses and a good kernel, and no jump.
"""

import sys
import warnings
from itertools import product
from unittest.mock import patch

from qiskit_ibm_runtime.fake_provider import FakeBrussels

from qiskit_nonmarkov import NonMarkovianCharacterization
from qiskit_nonmarkov.acquire import submission
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import row, rows, run, simulator

RUNS = 10
SHOTS = (4000, 8192)
JOBS = (1, 2, 3, 4)
WITNESSES = ("backflow_p_value", "cp_divisibility_p_value", "mutual_info_p_value")
KERNEL = ("kernel_poles", "kernel_residues", "kernel_delta")


def faults(case):
    """What is wrong with the run of so many shots and jobs, and of that seed."""
    shots, num_jobs, seed = case
    backend = simulator(FakeBrussels, seed)
    experiment = NonMarkovianCharacterization(
        [49, 48, 50, 55], backend=backend, preset="paper", budget=1e5
    )
    # Jobs end between two delays, so each needs some room beyond its share.
    experiment.set_experiment_options(max_circuits=len(experiment.circuits()) // num_jobs + 50)
    # IBM's limits on a job's size and time would cut 4,000 shots in two, and 8,192 in four.
    unlimited = patch.multiple(submission, MAX_EXECUTIONS=10**9, LONGEST_JOB=10**6)
    with unlimited, warnings.catch_warnings(action="ignore"):
        data = run(experiment, backend, shots, compare_models=False)
    assert len(data.job_ids) == num_jobs
    # The second verdict is that of excited spectators, which cause no revival.
    verdict = rows(data, "memory_verdict")[0]
    tests = [row(data, name) for name in WITNESSES]
    needed = [verdict, *tests, *(row(data, name) for name in (*KERNEL, "drift_p_value"))]
    found = [f"{estimate.name}: {estimate.doubt}" for estimate in needed if estimate.doubts]
    found += [f"the verdict is {verdict.value}"] * (verdict.value != "revival")
    found += [f"{test.name} is {test.value:.2g}" for test in tests if test.value > 0.01]
    return found + [f"a jump of {jump.value:.3g} Hz" for jump in rows(data, "frequency_jump")]


def main(runs):
    table = []
    for shots, num_jobs in product(SHOTS, JOBS):
        cases = [(shots, num_jobs, seed) for seed in range(runs)]
        found = in_parallel(faults, cases)
        for case, of_run in zip(cases, found, strict=True):
            for fault in of_run:
                print(case, fault, file=sys.stderr)
        table.append((shots, num_jobs, found.count([])))
    print_table(("Shots", "Jobs", f"All good, of {runs} runs"), table)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else RUNS)
