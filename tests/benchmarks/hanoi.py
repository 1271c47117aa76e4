"""Predictions against 432 circuits that ran on ibm_hanoi: ``python -m tests.benchmarks.hanoi``."""

import numpy as np
import pandas as pd
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel
from scipy.stats import spearmanr

from qiskit_nonmarkov import circuit_noise
from tests.benchmarks.common import in_parallel, print_table
from tests.benchmarks.peers import product_of_fidelities
from tests.support.hanoi import NUM_JOBS, replays

SHOTS = 2000
PREDICTORS = "`circuit_noise`", "Aer's noise model", "Product of fidelities"


def replay_job(number):
    backend, cases = replays(number)
    aer = AerSimulator(noise_model=NoiseModel.from_backend(backend), max_parallel_threads=1)
    result = aer.run([case.circuit for case in cases], shots=SHOTS, seed_simulator=1).result()
    rows = []
    for case, counts in zip(cases, result.get_counts(), strict=True):
        ours = circuit_noise(case.circuit, backend)
        in_aer = 1 - counts.int_outcomes().get(case.ideal, 0) / SHOTS
        plain = 1 - product_of_fidelities(case.circuit, backend.target)
        has_pulses = case.circuit.count_ops().get("x", 0) > 3
        rows.append(
            (
                number,
                case.code,
                has_pulses,
                case.error,
                ours.error,
                in_aer,
                plain,
                *ours.error_range,
            )
        )
    return rows


def main():
    columns = "job", "code", "pulses", "hardware", *PREDICTORS, "low", "high"
    jobs = in_parallel(replay_job, range(NUM_JOBS))
    table = pd.DataFrame([row for job in jobs for row in job], columns=columns)
    scores = [
        (
            name,
            f"{(table[name] / table.hardware - 1).abs().median():.1%}",
            f"{(table[name] / table.hardware - 1).median():+.1%}",
            f"{spearmanr(table[name], table.hardware).statistic:.2f}",
        )
        for name in PREDICTORS
    ]
    print_table(("Prediction", "Median deviation", "With its sign", "Rank correlation"), scores)
    is_held = table.hardware.between(table.low, table.high)
    by_job = is_held.groupby(table.job).mean().round(2).tolist()
    print(f"error_range holds {is_held.mean():.1%}, and by job {by_job}.")
    print(f"It spans a factor of {(table.high / table.low).max():.2f} at most.")
    factors = np.log1p(-table.hardware) / np.log1p(-table[PREDICTORS[0]])
    ends = factors.quantile([0.1, 0.9]).round(2).tolist()
    print(f"True over predicted errors per shot, at 10% and 90%: {ends}")
    print(
        table.groupby(["code", "pulses"])[["hardware", *PREDICTORS]].median().round(2).to_string()
    )


if __name__ == "__main__":
    main()
