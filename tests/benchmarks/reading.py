"""Whether a misread file can give a good value: ``python -m tests.benchmarks.reading [part]``."""

import tempfile
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from qiskit_experiments.library import T1, T2Hahn

from qiskit_nonmarkov import IdleNoiseSimulator, analyze
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.helpers import pull, row
from tests.support.lab_styles import LINEAR_FORMS, outcome_of

FATES = "right", "bad", "refused", "wrong"


def trial(seed, **fixed):
    with tempfile.TemporaryDirectory() as folder:
        return outcome_of(seed, Path(folder), **fixed)


def show(outcomes, groups):
    table = []
    for name, group in outcomes.groupby(groups):
        right = group[group.fate == "right"]
        counts = (Counter(group.fate)[fate] for fate in FATES)
        table.append(
            (name, *counts, f"{(right.pull < 2).mean():.0%}", f"{right.error.median():.1%}")
        )
    print_table(("Signal", *FATES, "Within 2σ", "Median error"), table)
    print(outcomes[outcomes.fate == "wrong"].to_string())
    print(outcomes[outcomes.fate.isin(FATES[1:3])].said.str[:90].value_counts().head(8))


def styles(count=2000):
    outcomes = pd.DataFrame(in_parallel(trial, range(count)))
    show(outcomes, outcomes.form.where(~outcomes.form.isin(LINEAR_FORMS), "linear"))


def magnitude_or_phase(count=500):
    seeds = range(10_000, 10_000 + count)
    for form in ("magnitude", "phase"):
        show(pd.DataFrame(in_parallel(partial(trial, form=form, kind="t1"), seeds)), "form")


def short_trial(case):
    kind, count, seed = case
    backend = IdleNoiseSimulator(1, t1=8e-5, t2=8e-5, readout_error=0.02, seed=seed)
    delays = np.geomspace(1, 5.5, count) * 8e-5 - 7.9e-5
    data = kind([0], delays).run(backend, shots=2000, analysis=None, backend_run=True)
    found = row(analyze(data, plot=False), "relaxation_time" if kind is T1 else "echo_time")
    return not found.doubts, pull(found, 8e-5)


def short_sweeps(seeds=100):
    table = []
    for kind in (T1, T2Hahn):
        for count in (5, 7):
            cases = [(kind, count, seed) for seed in range(seeds)]
            is_good, pulls = np.transpose(in_parallel(short_trial, cases))
            good = pulls[is_good > 0]
            table.append((kind.__name__, count, len(good), (good < 2).sum(), f"{good.max():.1f}"))
    print_table(("Sweep", "Delays", f"Good of {seeds}", "Within 2σ", "Worst, σ"), table)


if __name__ == "__main__":
    run_parts(styles, magnitude_or_phase, short_sweeps)
