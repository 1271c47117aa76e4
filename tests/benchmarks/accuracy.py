"""Couplings and sources on random devices: ``python -m tests.benchmarks.accuracy [first seed]``."""

import sys
from collections import Counter

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from tests.benchmarks.common import in_parallel, print_table
from tests.support.helpers import fitted_model, planned, pull, random_device, row, sample

SOURCES = {
    "none": {"couplings": (0, 0), "beat": (0, 0)},
    "spectator_zz": {"couplings": (10e3, 200e3), "beat": (0, 0)},
    "local_beat": {"couplings": (0, 0), "beat": (5e3, 20e3)},
    "both": {"couplings": (10e3, 200e3), "beat": (5e3, 20e3)},
}


def analyse(device):
    backend = IdleNoiseSimulator(**device)
    return fitted_model(sample(planned(SpectatorZZCharacterization, backend), backend), Context())


def pulls(seed):
    """For each quantity: how many σ it is off, and whether it is marked good."""
    device = random_device(np.random.default_rng(seed))
    findings = analyse(device)
    t1, t2 = device["t1"], device["t2"]
    truths = [("f_zz", edge, value) for edge, value in device["f_zz"].items()]
    truths += [("gamma_down", (qubit,), 1 / time) for qubit, time in enumerate(t1)]
    truths += [
        ("gamma_phi", (0,), (1 / t2[0] - 0.5 / t1[0]) / 2),
        ("omega_0", (0,), np.pi * (2 * device["detuning"][0] + sum(device["f_zz"].values()))),
    ]
    found = [(name, row(findings, name, *qubits), truth) for name, qubits, truth in truths]
    return [(name, pull(estimate, truth), not estimate.doubt) for name, estimate, truth in found]


def attribution(seed):
    truth = list(SOURCES)[seed % 4]
    device = random_device(np.random.default_rng([1, seed]), **SOURCES[truth])
    return truth, row(analyse(device), "memory_source").value


def main(first=0):
    results = [entry for found in in_parallel(pulls, range(first, first + 300)) for entry in found]
    table = []
    for name in ("f_zz", "gamma_down", "omega_0", "gamma_phi"):
        off, good = np.array([entry[1:] for entry in results if entry[0] == name]).T
        shares = (f"{np.mean(test):.1%}" for test in (good, off < 4, off < 1.96))
        table.append((f"`{name}`", len(off), *shares, int(np.sum((off >= 4) * good))))
    print_table(
        ("Result", "Values", "Good", "Within 4σ", "In the 95% interval", "Good but 4σ off"), table
    )

    answers = Counter(in_parallel(attribution, range(first, first + 200)))
    columns = [*SOURCES, "undetermined"]
    table = [(truth, *(answers[truth, answer] for answer in columns)) for truth in SOURCES]
    print_table(("True source", *columns), table)
    print(f"Right: {sum(answers[truth, truth] for truth in SOURCES) / 200:.1%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
