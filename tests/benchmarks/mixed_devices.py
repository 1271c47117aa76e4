"""All mechanisms and imperfections: ``python -m tests.benchmarks.mixed_devices [first]``."""

import sys
from collections import defaultdict

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from tests.benchmarks.common import in_parallel, print_table
from tests.support.devices import mixed_device, pulls, wrong_results
from tests.support.helpers import fitted_model, planned, sample


def trial(seed):
    device = mixed_device(np.random.default_rng([2, seed]))
    backend = IdleNoiseSimulator(**device)
    dataset = sample(planned(SpectatorZZCharacterization, backend), backend)
    estimates = fitted_model(dataset, Context()).estimates
    if wrong := wrong_results(device, estimates):
        print(f"Seed {seed}: {wrong}", file=sys.stderr)
    return [
        (row.name, off, not row.doubt, row.error is None) for row, off in pulls(device, estimates)
    ]


def main(first=0, count=300):
    runs, by_name = in_parallel(trial, range(first, first + count)), defaultdict(list)
    for name, *entry in (entry for run in runs for entry in run):
        by_name[name].append(entry)
    table = []
    for name, entries in by_name.items():
        off, good, is_label = np.transpose(entries)
        off = off[good > 0]
        covered = "" if is_label.any() else f"{np.mean(off < 1.96):.1%}"
        table.append((f"`{name}`", len(good), f"{good.mean():.1%}", covered, int(np.sum(off > 5))))
    print_table(
        ("Result", "Values", "Good", "Good ones in the 95% interval", "Good but wrong"), table
    )
    wrong = sum(any(off > 5 and good for _, off, good, _ in run) for run in runs)
    print(f"Runs with any good result 5σ off, or a wrong label: {wrong} of {len(runs)}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
