"""Surveys of realistic chips, compared: ``python -m tests.benchmarks.changes [folder]``.

The surveys are kept in the folder, if one is given, and are not run again.
"""

import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from functools import partial
from itertools import combinations
from pathlib import Path

import numpy as np
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeBoston, FakePittsburgh

from qiskit_nonmarkov import DeviceNoise, DeviceSurvey
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from tests.benchmarks.common import print_table, timed
from tests.support.helpers import listing, simulator
from tests.support.idle_errors import true_idle_errors

CHIPS = ((FakePittsburgh, 3), (FakeBoston, 1), (FakeAachen, 3))
REPEATS = 5
IDLE = 10e-6
NUM_OF_EACH = 18
NUM_NEW_DEFECTS = 8


def surveyed(fake, chip, day, folder, **changes):
    """`chip` seeds the device, and `day` its wander and its shots."""
    path = folder / f"{fake.backend_name}-{day}.json"
    if not path.exists():
        experiment = DeviceSurvey(backend=simulator(fake, chip, realistic=True, **changes))
        experiment.analysis.set_options(plot=False)
        with warnings.catch_warnings(action="ignore"):
            DeviceNoise.from_runs(experiment.run(seed_simulator=day)).save(path)
    return DeviceNoise.load(path)


def unchanged(surveys):
    found = [later.changes(earlier) for earlier, later in combinations(surveys, 2)]
    print(f"No change in {sum(changes.empty for changes in found)} of {len(found)} pairs.")
    for changes in found:
        if not changes.empty:
            print(changes.to_string(header=False))


def overnight(fake, chip):
    """The simulator's arguments after one change on each of many qubits, and each one's cause."""
    listed, rng = listing(fake), np.random.default_rng(chip)
    drawn = realistic_noise(listed, len(listed.t1), chip)
    taken = {*drawn["defects"], *(qubit for pair in drawn["collisions"] for qubit in pair)}
    free = [int(qubit) for qubit in rng.permutation(len(listed.t1)) if qubit not in taken]
    causes, defects = dict.fromkeys(drawn["defects"], "defect"), {}
    for qubit in free:
        near = {
            far for other in listed.neighbours(qubit) for far in (other, *listed.neighbours(other))
        }
        if len(defects) < NUM_NEW_DEFECTS and near.isdisjoint({*taken, *defects}):
            causes[qubit] = "defect"
            defects[qubit] = {
                "coupling": rng.uniform(10e3, 50e3),
                "detuning": rng.uniform(-150e3, 150e3),
                "lifetime": rng.uniform(5e-6, 50e-6),
            }
    free = [qubit for qubit in free if qubit not in {*causes, *drawn["second_states"]}]
    t1, t2 = dict(listed.t1), dict(listed.t2)
    beats, flicker = dict(drawn["beat_frequency"]), drawn["flicker_noise"].copy()
    kinds = ["relaxation", "dephasing", "fluctuator", "flicker_noise"]
    for qubit, cause in zip(free, kinds * NUM_OF_EACH, strict=False):
        causes[qubit] = cause
        factor = rng.uniform(3, 10)
        if cause == "relaxation":
            t2[qubit] = 1 / (1 / t2[qubit] + (factor - 1) / (2 * t1[qubit]))
            t1[qubit] /= factor
        elif cause == "dephasing":
            t2[qubit] /= 2 * factor
        elif cause == "flicker_noise":
            flicker[qubit] = 500 * (factor + 3)
        elif beats.get(qubit, 0) > 8e3:
            beats[qubit] /= factor
        else:
            beats[qubit] = 3e3 * factor
    changes = {"t1": t1, "t2": t2, "beat_frequency": beats, "flicker_noise": flicker}
    return changes | {"defects": defects}, causes


def changed(fake, chip, earlier, folder):
    """Of the qubits whose true error has doubled or halved, how many are listed, and why."""
    arguments, causes = overnight(fake, chip)
    later = surveyed(fake, chip, REPEATS, folder, **arguments)
    before, after = (
        true_idle_errors(partial(simulator_with, fake, chip, given), IDLE)
        for given in ({}, arguments)
    )
    factors = np.maximum(after / before, before / after)
    changes = later.changes(earlier, details=True).drop(columns=["since", "also"])
    # Of a qubit's rows, that with the largest effect counts.
    listed = {row.qubits[0]: row.cause for row in changes[::-1].itertuples() if not row.qubits[1:]}
    tallies = {cause: Counter() for cause in sorted(set(causes.values()))}
    for qubit, cause in causes.items():
        if factors[qubit] >= 2:
            tallies[cause].update(all=1, listed=qubit in listed, right=listed.get(qubit) == cause)
            if listed.get(qubit) != cause:
                errors = f"{before[qubit]:.1%} to {after[qubit]:.1%}"
                print(f"Qubit {qubit}, {errors} through {cause}: {listed.get(qubit, 'not listed')}")
    table = [[cause, t["all"], t["listed"], t["right"]] for cause, t in tallies.items()]
    print_table(["Cause", "Doubled or halved", "Listed", "With that cause"], table)
    untouched = changes[~changes.qubits.map(lambda qubits: causes.keys() >= set(qubits))]
    print("Elsewhere:", untouched.to_string(header=False) if len(untouched) else "nothing")
    return later


def simulator_with(fake, chip, arguments, **further):
    return simulator(fake, chip, realistic=True, **arguments | further)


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


def main(kept=None):
    with tempfile.TemporaryDirectory() as folder:
        for fake, chip in CHIPS:
            print(fake.backend_name)
            surveys = [surveyed(fake, chip, day, Path(kept or folder)) for day in range(REPEATS)]
            unchanged(surveys)
            later = changed(fake, chip, surveys[0], Path(kept or folder))
        size_and_speed([*surveys, later], Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
