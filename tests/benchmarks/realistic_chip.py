"""Surveys of a realistic Pittsburgh: ``python -m tests.benchmarks.realistic_chip [seeds]``."""

import sys
import warnings
from collections import Counter, defaultdict
from functools import partial

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_nonmarkov import DeviceSurvey, error_budget
from qiskit_nonmarkov.runs.rows import estimates_of
from tests.benchmarks.common import timed
from tests.benchmarks.wander import print_pulls
from tests.support.helpers import pull, simulator
from tests.support.idle_errors import true_idle_errors
from tests.support.moving import JOB, job_averages, true_zz

NAMED_FROM = 3e3
IDLE = 10e-6


def survey(seed, qubits=None, fake=FakePittsburgh):
    """The device, its analysed survey, and the seconds of the simulation and of the analysis."""
    backend = simulator(fake, seed, realistic=True)
    experiment = DeviceSurvey(qubits, backend=backend)
    experiment.set_run_options(job_duration=JOB)
    experiment.analysis.set_options(plot=False)
    data, first = timed(lambda: experiment.run(analysis=None).block_for_results())
    with warnings.catch_warnings(action="ignore"):
        data, second = timed(lambda: experiment.analysis.run(data).block_for_results())
    return backend, data, (first, second)


def judge(backend, estimates, pulls, counts):
    """Add each value's pull, NaN for a bad one, and count the labels."""
    truths = {q: job_averages(backend, q) for q in {row.qubits[0] for row in estimates}}
    for qubit, truth in truths.items():
        # A beat that cannot be told from a decay is part of T2*, as the manual defines it.
        if not any(row.name == "beat_frequency" and row.qubits == (qubit,) for row in estimates):
            truth["ramsey_time"] = truth["with_its_beat"]
        # The rate that a partner adds does not wander, so the spread of the sum is another one.
        if backend._device.exchange[qubit]:
            del truth["relaxation_spread"]
    for row in estimates:
        truth = truths[row.qubits[0]]
        has_defect = max(backend._device.exchange[row.qubits[0]], default=0) >= backend.num_qubits
        if row.name.endswith("f_zz") or row.name in truth:
            value = truth[row.name] if row.name in truth else true_zz(backend, row.qubits)
            off = np.nan if row.doubt else pull(row, value)
            pulls[row.name].append(off)
            if off > 5:
                print(
                    row.qubits, row.name, f"{row.value:.4g} ± {row.error:.2g}", f"for {value:.4g}"
                )
        elif row.name in ("memory_verdict", "decoupling_scheme"):
            counts[f"good {row.name}"] += not row.doubt
        elif row.name == "jump_time":
            counts["jumps"] += 1
        elif row.name == "exchanged_share":
            counts["named collisions"] += row.qubits[1] in backend._device.exchange[row.qubits[0]]
            counts["claimed collisions"] += 1
        elif row.name == "memory_source":
            found = [] if row.doubt else row.extra["sources"]
            counts["qubits"] += 1
            counts["colliding qubits"] += bool(backend._device.exchange[row.qubits[0]]) > has_defect
            counts["beats of 3 kHz or more"] += truth["beat_frequency"] >= NAMED_FROM
            counts["named beats"] += truth["beat_frequency"] >= NAMED_FROM and "local_beat" in found
            counts["false beats"] += not truth["beat_frequency"] and "local_beat" in found
            counts["qubits with a defect"] += has_defect
            counts["named defects" if has_defect else "false defects"] += "defect" in found


def judge_budget(data, seed):
    truth = true_idle_errors(partial(simulator, FakePittsburgh, seed, realistic=True), IDLE)
    with warnings.catch_warnings(action="ignore"):
        budget = error_budget(data, IDLE, stderr=True)
    total = budget.total
    # The truth has the shot noise of its own 20,000 shots.
    pulls = abs(total - truth) / np.hypot(budget.total_stderr, np.sqrt(truth / 20_000))
    near = (abs(total / truth - 1) < 0.15).sum()
    shared = len(total.nlargest(10).index.intersection(truth.nlargest(10).index))
    print(f"Budget: {near} of {len(truth)} within 15%, {shared} of the ten worst.")
    print(f"{(pulls < 1.96).sum()} are in their 95% interval, and {(pulls > 5).sum()} are 5σ off.")


def main(*seeds):
    pulls, counts = defaultdict(list), Counter()
    for seed in seeds or (1, 2, 3):
        backend, data, seconds = survey(seed)
        print(
            f"Seed {seed}: simulation {seconds[0]:.0f} s, analysis {seconds[1]:.0f} s", flush=True
        )
        judge(backend, estimates_of(data), pulls, counts)
        judge_budget(data, seed)
    print_pulls(pulls)
    print(dict(counts))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
