"""When Gaussian noise is decided: ``python -m tests.benchmarks.gaussian``."""

from itertools import product

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import fitted_model, planned, sample

WIDTHS = (2e3, 4e3, 8e3, 16e3)
CORRELATION_TIMES = (None, 100e-6, 30e-6, 10e-6)
SEEDS = range(5)


def trial(case):
    """How far off a good `slow_noise` is in σ, or NaN without one."""
    width, time, is_gaussian, seed = case
    noise = {"slow_noise": {0: width}} | ({"noise_correlation_time": time} if time else {})
    if not is_gaussian:
        # One two-state system, with the same variance and the same correlation time.
        noise = {"fluctuators": {0: [{"splitting": 2 * width, "rate": 1 / time if time else 0}]}}
    device = {"f_zz": {(0, 1): 3e4}, "t1": 2e-4, "t2": 2e-4, "readout_error": 0.02, "seed": seed}
    backend = IdleNoiseSimulator(2, **device | noise)
    dataset = sample(planned(SpectatorZZCharacterization, backend), backend)
    estimates = fitted_model(dataset, Context()).estimates
    good = [row for row in estimates if row.name == "slow_noise" and not row.doubts]
    return abs(good[0].value - width) / good[0].error if good else np.nan


def main():
    cases = list(product(WIDTHS, CORRELATION_TIMES, (True, False), SEEDS))
    pulls = np.reshape(in_parallel(trial, cases), (len(WIDTHS), -1, 2, len(SEEDS)))
    is_good = np.isfinite(pulls)
    times = [f"{1e6 * time:.0f} µs" if time else "Static" for time in CORRELATION_TIMES]
    table = [
        (f"{w / 1e3:.0f} kHz", *row)
        for w, row in zip(WIDTHS, is_good[:, :, 0].sum(axis=-1), strict=True)
    ]
    print_table((f"Good of {len(SEEDS)}", *times), table)
    good = pulls[:, :, 0][is_good[:, :, 0]]
    print(f"{np.mean(good < 1.96):.0%} are in their 95% interval.")
    print(f"The worst is {good.max():.1f}σ off.")
    print(f"Of the fluctuators, {is_good[:, :, 1].sum()} get a good `slow_noise`.")


if __name__ == "__main__":
    main()
