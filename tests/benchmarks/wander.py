"""Devices that never hold still: ``python -m tests.benchmarks.wander [part]``."""

import sys
import warnings
from collections import Counter, defaultdict

import numpy as np

from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.runs.rows import estimates_of
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.helpers import pull, row, rows, run
from tests.support.moving import JOB, job_averages

RUNS = 100
QUBIT = {"t1": 300e-6, "t2": 300e-6, "readout_error": 0.01}
F_ZZ = 5e3


def flicker(rng):
    amplitude = rng.uniform(300, 1500)
    return {"flicker_noise": amplitude, "frequency_wander": 2.2 * amplitude}


NOISE = {
    "1/f noise of 300 to 1,500 Hz": flicker,
    "T1 wanders by 25%": lambda rng: {"relaxation_wander": 0.25},
    "T1 switches every 1 to 10 s": lambda rng: {
        "relaxation_switches": {0: {"factor": 1.7, "dwell": rng.uniform(1, 10)}}
    },
}


def measured(seed, noise):
    """A default run: of one qubit, or for odd seeds of one with a coupled spectator."""
    size = 1 + seed % 2
    f_zz = {(0, 1): F_ZZ} if size > 1 else {}
    backend = IdleNoiseSimulator(size, f_zz=f_zz, seed=seed, **QUBIT | noise)
    experiment = SpectatorZZCharacterization(range(size))
    experiment.set_run_options(job_duration=JOB)
    with warnings.catch_warnings(action="ignore"):
        return backend, run(experiment, backend, None)


def claims_memory(data):
    """Whether a good result names a memory that the device does not have."""
    verdict, source = row(data, "memory_verdict"), row(data, "memory_source")
    is_alone = not rows(data, "f_zz")
    has_source = not source.doubt and source.value not in ("none", "spectator_zz")
    return has_source or (is_alone and verdict.value == "revival")


def wander_trial(case):
    name, seed = case
    backend, data = measured(seed, NOISE[name](np.random.default_rng(seed)))
    truth = job_averages(backend, 0) | {"f_zz": F_ZZ}
    values = [r for r in estimates_of(data) if truth.get(r.name) or r.name == "detuning"]
    # After a jump, the values are of one stretch, as the run says.
    values = [] if rows(data, "jump_time") else values
    advice = rows(data, "decoupling_scheme") + rows(data, "idle_pulses")
    facts = {
        "verdict": not row(data, "memory_verdict").doubt,
        "advice": len(advice) == 2 and not any(own.doubt for own in advice),
        "memory": claims_memory(data),
        "jump": bool(rows(data, "jump_time")),
    }
    if not facts["verdict"] or not facts["advice"] or facts["memory"]:
        print(
            case, facts, [r.doubt for r in rows(data, "memory_verdict") + advice], file=sys.stderr
        )
    return facts, [(r.name, bool(r.doubt), pull(r, truth[r.name])) for r in values]


def wander():
    table, pulls = [], defaultdict(list)
    for name in NOISE:
        trials = in_parallel(wander_trial, [(name, seed) for seed in range(RUNS)])
        counts = Counter(key for facts, _ in trials for key, holds in facts.items() if holds)
        table.append((name, *(counts[key] for key in ("verdict", "advice", "memory", "jump"))))
        for result, is_bad, off in (value for _, values in trials for value in values):
            pulls[result].append(np.nan if is_bad else off)
    header = "Good verdict", "Good advice", "False memory", "Called a jump"
    print_table((f"Of {RUNS} runs", *header), table)
    print_pulls(pulls)


def print_pulls(pulls):
    """The table of each result's pulls, where a bad value is NaN."""
    table = []
    for name, values in pulls.items():
        good = np.array(values)[~np.isnan(values)]
        shares = len(good) / len(values), np.mean(good < 1.96) if len(good) else np.nan
        table.append((f"`{name}`", len(values), *(f"{s:.1%}" for s in shares), np.sum(good > 5)))
    print_table(("Result", "Values", "Good", "In the 95% interval", "Good but 5σ off"), table)


def jump_trial(seed):
    rng = np.random.default_rng(seed)
    time = rng.uniform(0.15, 0.85)
    noise = flicker(rng) | {"relaxation_wander": 0.25, "changes": {time: {"detuning": {0: 12e3}}}}
    _, data = measured(seed, noise)
    near = [jump for jump in rows(data, "jump_time") if abs(jump.value - time) < 0.05]
    sizes = [pull(size, -12e3) for size in rows(data, "frequency_jump")]
    is_good = not row(data, "memory_verdict").doubt
    return bool(near and sizes), min(sizes, default=9) < 1.96, is_good, claims_memory(data)


def jumps():
    found, covered, good, false = np.sum(in_parallel(jump_trial, range(RUNS)), axis=0)
    print(f"Of {RUNS} jumps of 12 kHz amid wander, {found} are found, and {covered} within the 95%")
    print(f"interval. The verdict is good in {good}, and claims a false memory in {false}.\n")


def spread_trial(seed):
    spread = np.random.default_rng(seed).uniform(0.3, 1.2)
    _, data = measured(seed, {"relaxation_spread": spread})
    time = row(data, "relaxation_time")
    is_defect = any(not own.doubt for own in rows(data, "defect_coupling"))
    is_defect |= "defect" in row(data, "memory_source").extra["sources"]
    off = pull(time, QUBIT["t1"] * np.expm1(spread**2) / spread**2)
    return is_defect, not time.doubt, not time.doubt and off < 1.96


def spreads():
    defects, good, covered = np.sum(in_parallel(spread_trial, range(RUNS)), axis=0)
    print(f"Of {RUNS} spreads of 30 to 120%, {defects} are called a defect. T1 is good in {good},")
    print(f"and within the 95% interval in {covered}.\n")


if __name__ == "__main__":
    run_parts(wander, jumps, spreads)
