"""False alarms and power of the three tests: ``python -m tests.benchmarks.calibration``."""

from itertools import product

import numpy as np

from qiskit_nonmarkov.inference.drift.steadiness import repeats_p_value
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import Resampler, pair_device
from tests.support.nulls import NULLS, WITNESSES, null_resampler, steady

RUNS = 200
SHOTS = (200, 1000, 20_000)
COUPLINGS_KHZ = (14, 5, 4, 3.5, 3, 2.5, 2, 1.5, 1, 0.7)


def false_alarms(case):
    """Per number of shots, the share of alarms, and that of drift warnings."""
    null, witness = case
    resampler, rng, shares = null_resampler(null, witness), np.random.default_rng(0), []
    for shots in SHOTS:
        alarms = warnings = 0
        for _ in range(RUNS):
            dataset = resampler.draw(shots, rng)
            warned = repeats_p_value(dataset, range(2)) < 0.01
            excused = warned and null.startswith("Slow drift")
            alarms += WITNESSES[witness][1](dataset, rng) < 0.05 and not excused
            warnings += warned
        shares.append((alarms / RUNS, warnings / RUNS))
    return shares


def power(case):
    coupling, witness = case
    experiment, p_value = WITNESSES[witness]
    resampler = Resampler(experiment([0, 1]), steady(pair_device(f_zz={(0, 1): 2e3 * coupling})))
    rng = np.random.default_rng(1)
    return np.mean([p_value(resampler.draw(1000, rng), rng) < 0.05 for _ in range(200)])


def main():
    shares = np.reshape(
        in_parallel(false_alarms, list(product(NULLS, WITNESSES))), (len(NULLS), 3, 3, 2)
    )
    columns = np.concatenate([shares[..., 0], shares[..., 1].mean(axis=1, keepdims=True)], axis=1)
    table = [
        (null, *(" / ".join(f"{100 * share:.1f}" for share in cell) for cell in cells))
        for null, cells in zip(NULLS, columns, strict=True)
    ]
    print_table(
        ("Null", "Backflow", "CP-divisibility", "Mutual information", "Drift warnings"), table
    )

    resampler = Resampler(
        WITNESSES["divisibility"][0]([0, 1]), steady(pair_device(f_zz={(0, 1): 60e3}))
    )
    rng = np.random.default_rng(2)
    found = [
        WITNESSES["divisibility"][1](resampler.draw(100, rng), rng) < 0.05 for _ in range(RUNS)
    ]
    print(f"CP-divisibility finds f_zz = 60 kHz at 100 shots in {np.mean(found):.1%} of runs.\n")
    found = np.reshape(in_parallel(power, list(product(COUPLINGS_KHZ, WITNESSES))), (-1, 3))
    table = [
        (name, *(f"{100 * share:.0f}" for share in found[:, k])) for k, name in enumerate(WITNESSES)
    ]
    print_table(("J/2π (kHz)", *COUPLINGS_KHZ), table)


if __name__ == "__main__":
    main()
