"""Devices that invite wrong answers: ``python -m tests.benchmarks.hard_devices [seeds]``."""

import sys
from collections import Counter
from itertools import product

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from tests.benchmarks.common import in_parallel, print_table
from tests.support.devices import HARD_DEVICES, pulls, wrong_results
from tests.support.helpers import Resampler, fitted_model, planned, row

SCALES = (0.5, 1, 2)


def trials(case):
    name, scale, seeds = case
    shots, device = HARD_DEVICES[name][0], HARD_DEVICES[name][1](scale)
    backend = IdleNoiseSimulator(**device)
    resampler = Resampler(planned(SpectatorZZCharacterization, backend), lambda *_: backend)
    wrong, good, verdicts = 0, [], Counter()
    for seed in range(seeds):
        findings = fitted_model(resampler.draw(shots, np.random.default_rng(seed)), Context())
        if found := wrong_results(device, findings.estimates):
            print(f"{name} × {scale}, seed {seed}: {found}", file=sys.stderr)
        wrong += bool(found)
        good += [not estimate.doubt for estimate, _ in pulls(device, findings.estimates)]
        verdicts[row(findings, "memory_verdict").value] += 1
    return wrong, np.mean(good), verdicts.most_common(1)[0]


def main(seeds=20):
    found = in_parallel(trials, list(product(HARD_DEVICES, SCALES, [seeds])))
    table = []
    for k, (name, (shots, _)) in enumerate(HARD_DEVICES.items()):
        wrong, good, verdicts = zip(*found[3 * k : 3 * k + 3], strict=True)
        cells = wrong, (f"{share:.0%}" for share in good), (f"{v} {n}" for v, n in verdicts)
        table.append(
            (
                name.replace("|", r"\|"),
                f"{shots:,}",
                *(" / ".join(map(str, cell)) for cell in cells),
            )
        )
    print_table(
        ("Device", "Shots", "Runs with a wrong good result", "Good results", "Commonest verdict"),
        table,
    )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
