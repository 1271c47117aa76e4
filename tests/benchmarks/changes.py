"""Surveys of one realistic chip, compared: ``python -m tests.benchmarks.changes [seed]``."""

import subprocess
import sys
import tempfile
import warnings
from itertools import combinations
from pathlib import Path

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_nonmarkov import DeviceNoise, DeviceSurvey
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from tests.benchmarks.common import print_table, timed
from tests.helpers import listing, simulator

REPEATS = 5
NUM_HALVED = 20
NUM_NEW_DEFECTS = 8


def surveyed(chip, day, **changes):
    """`chip` seeds the device, and `day` its wander and its shots."""
    backend = simulator(FakePittsburgh, chip, realistic=True, **changes)
    experiment = DeviceSurvey(backend=backend)
    experiment.analysis.set_options(plot=False)
    with warnings.catch_warnings(action="ignore"):
        return DeviceNoise.from_runs(experiment.run(seed_simulator=day))


def unchanged(surveys):
    found = [later.changes(earlier) for earlier, later in combinations(surveys, 2)]
    print(f"No change in {sum(changes.empty for changes in found)} of {len(found)} pairs.")
    for changes in found:
        if not changes.empty:
            print(changes.to_string(header=False))


def changed(chip, earlier):
    """All defects leave, new ones land, and T1 halves, each on qubits that are drawn at random."""
    listed, rng = listing(FakePittsburgh), np.random.default_rng(chip)
    drawn = realistic_noise(listed, len(listed.t1), chip)
    taken = {*drawn["defects"], *(qubit for pair in drawn["collisions"] for qubit in pair)}
    free = [int(qubit) for qubit in rng.permutation(len(listed.t1)) if qubit not in taken]
    halved, defects = free[:NUM_HALVED], {}
    for qubit in free[NUM_HALVED:]:
        near = {
            far for other in listed.neighbours(qubit) for far in (other, *listed.neighbours(other))
        }
        if len(defects) < NUM_NEW_DEFECTS and near.isdisjoint({*taken, *defects}):
            defects[qubit] = {
                "coupling": rng.uniform(10e3, 50e3),
                "detuning": rng.uniform(-150e3, 150e3),
                "lifetime": rng.uniform(5e-6, 50e-6),
            }
    t1 = dict(listed.t1) | {qubit: listed.t1[qubit] / 2 for qubit in halved}
    t2 = dict(listed.t2) | {q: 1 / (1 / listed.t2[q] + 0.5 / listed.t1[q]) for q in halved}
    later = surveyed(chip, REPEATS, t1=t1, t2=t2, defects=defects)
    changes = later.changes(earlier)
    qubits = changes.qubits.str[0]
    table = []
    for title, touched, name, kind in (
        ("A halved T1", halved, "relaxation_time", "moved"),
        ("A new defect", defects, "defect_coupling", "appeared"),
        ("A vanished defect", drawn["defects"], "defect_coupling", "vanished"),
    ):
        named = set(qubits[(changes.name == name) & (changes.kind == kind)])
        table.append(
            [title, len(touched), len(set(qubits) & set(touched)), len(named & set(touched))]
        )
        print(title, "is not named on", sorted(set(touched) - named))
    print_table(["Change", "Qubits", "Listed", "Named as such"], table)
    untouched = changes[~qubits.isin([*halved, *defects, *drawn["defects"]])]
    print("On other qubits:", untouched.to_string(header=False) if len(untouched) else "nothing")
    return later


def size_and_speed(noises, folder):
    def seconds(*arguments):
        command = [sys.executable, "-m", "qiskit_nonmarkov", *map(str, arguments)]
        return timed(lambda: subprocess.run(command, capture_output=True, check=True), 5)[1]

    files = [folder / f"{day}.json" for day in range(len(noises))]
    for noise, file in zip(noises, files, strict=True):
        noise.save(file)
    print("Megabytes:", [round(file.stat().st_size / 1e6, 2) for file in files])
    small = folder / "small.json"
    DeviceNoise.of(noises[0].device, [p for p in noises[0].parts if p.qubits == (0,)]).save(small)
    commands = {
        "status of two chips": ["status", files[0], files[-1]],
        "status of one qubit": ["status", small],
        "a dry run": ["run", "--backend", "fake_manila", "--qubit", "0", "--dry-run"],
        "--help": ["--help"],
    }
    print_table(["Command", "Seconds"], [[k, f"{seconds(*v):.2f}"] for k, v in commands.items()])


def main(chip=3):
    surveys = [surveyed(chip, day) for day in range(REPEATS)]
    unchanged(surveys)
    later = changed(chip, surveys[0])
    with tempfile.TemporaryDirectory() as folder:
        size_and_speed([*surveys, later], Path(folder))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
