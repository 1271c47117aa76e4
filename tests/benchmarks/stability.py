"""Jumps, steps and false warnings: ``python -m tests.benchmarks.stability [part]``.

The part ``smallest_steps`` needs pyGSTi, from the extra ``benchmarks``.
"""

import contextlib
import io
import warnings
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator, SpectatorZZCharacterization
from qiskit_nonmarkov.data.dataset import TIME_SLICES, Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.detector import find_change
from qiskit_nonmarkov.inference.drift.readings import Readings
from qiskit_nonmarkov.inference.drift.steadiness import (
    WARNING_LEVEL,
    repeats_p_value,
    steadiness,
)
from qiskit_nonmarkov.inference.survey import neighbourhoods
from qiskit_nonmarkov.readers.tables import read_tables
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.helpers import Resampler, pair_device, planned, pull, row, rows, run

RUNS = 40
FREQUENCY_STEPS = (200, 300, 450, 700, 1000, 1500, 2200, 3300, 5000)
T1_STEPS = (0.04, 0.06, 0.09, 0.13, 0.2, 0.3, 0.45, 0.6)
LEVEL_RUNS = 200
CUTS = {"one job": 1, "two jobs": 2, "four jobs": 4, "six chunks": 6}
TABLES = (
    "analogue shots",
    "shots of I and Q",
    "shots of 0 and 1",
    "counted sweeps",
    "sweeps with more than shot noise",
)


def jump_trial(seed):
    """A step at a random time: on an uncoupled device, or for odd seeds on a coupled one."""
    time, f_zz = np.random.default_rng(seed).uniform(0.2, 0.8), 28e3 * (seed % 2)
    backend = pair_device(seed, f_zz={(0, 1): f_zz}, changes={time: {"detuning": {0: 12e3}}})
    with warnings.catch_warnings(action="ignore"):
        data = run(SpectatorZZCharacterization([0, 1]), backend)
    sizes, times, edge = rows(data, "frequency_jump"), rows(data, "jump_time"), row(data, "f_zz")
    expected = ("revival", "spectator_zz") if f_zz else ("none", "none")
    labels = row(data, "memory_verdict").value, row(data, "memory_source").value
    if len(sizes) != 1 or len(times) != 1:
        return 0, np.nan, np.nan, 0, 0
    beat = run(SpectatorZZCharacterization([0]), pair_device(seed, beat_frequency=6e3))
    is_right = labels == expected and not edge.doubt and pull(edge, f_zz) < 4
    is_revival = row(beat, "memory_verdict").value == "revival"
    return 1, pull(sizes[0], -12e3), abs(times[0].value - time), is_right, is_revival


def jumps():
    found, pulls, late, right, beats = np.transpose(in_parallel(jump_trial, range(RUNS)))
    print(
        f"Of {RUNS} runs: one jump in {found.sum():.0f}; "
        f"verdict, source and coupling right in {right.sum():.0f}."
    )
    print(
        f"RMS pull of the size {np.sqrt(np.nanmean(pulls**2)):.2f}, worst {np.nanmax(pulls):.1f}; "
        f"time off by at most {np.nanmax(late):.1%}."
    )
    print(f"A steady beat of the same splitting is a revival in {beats.sum():.0f}.\n")


def in_order(exact, stretches, shots, rng):
    """A dataset whose shots come in equal stretches from these exact ones, and those shots."""
    parts = [dataset.outcome_counts.reshape(len(exact), -1).cumsum(axis=1) for dataset in stretches]
    draws = rng.random((len(parts), len(exact), shots // len(parts), 1))
    outcomes = np.hstack(
        [(own > part[:, None, :-1]).sum(axis=2) for own, part in zip(draws, parts, strict=True)]
    )
    places = (outcomes + parts[0].shape[1] * np.arange(len(exact))[:, None]).ravel()
    counts = np.bincount(places, minlength=len(exact.outcome_rows)).astype(float)
    return replace(exact, outcome_counts=counts, shot_outcomes=places), outcomes


def in_jobs(exacts, shots, rng, jobs=None):
    """A run whose k-th job is drawn from the k-th exact dataset. `jobs` gives each row's job."""
    size = len(exacts[0])
    jobs = np.arange(size) * len(exacts) // size if jobs is None else jobs
    drawn = (replace(in_order(own, [own], shots, rng)[0], jobs=jobs + 1) for own in exacts)
    return Dataset.concatenate([own.select(jobs == k) for k, own in enumerate(drawn)])


def repeated_table(kind, rng, repeats=40, t1=(40, 40)):
    """The dataset of a table that repeats a T1 sweep. `t1` is in µs, for each half of them."""
    delays = np.arange(21) * 8.0
    decays = np.exp(-delays / np.repeat(t1, repeats // 2)[:, None]).ravel()
    chances, noise = 0.05 + 0.88 * decays, rng.normal(0, 1.2, (2, len(decays)))
    ones = rng.binomial(500, chances)
    values = {
        "analogue shots": {"signal": decays + noise[0]},
        "shots of I and Q": {"I": decays + noise[0], "Q": 0.5 * decays + noise[1]},
        "shots of 0 and 1": {"p1": rng.binomial(1, chances), "shots": 1},
        "counted sweeps": {"p1": ones / 500, "shots": 500},
        "sweeps with more than shot noise": {
            "p1": chances + 0.03 * np.tanh(noise[0]),
            "shots": 1e4,
        },
    }[kind]
    labels = {"repetition": np.arange(repeats).repeat(21), "delay_us": np.tile(delays, repeats)}
    (table,) = read_tables([pd.DataFrame(labels | values)], experiment="t1")
    return table.dataset


def exact_run(backend, experiment=None):
    return Resampler(
        experiment or planned(SpectatorZZCharacterization, pair_device()), lambda *_: backend
    ).exact


def order_p_value(job):
    """The detector's p-value for the order of the main qubit's shots."""
    return find_change(Readings.of_shots(job, 0)).p_value


def is_warned(dataset, positions, num_verdicts=1):
    return bool(steadiness(dataset, Context(num_verdicts=num_verdicts), positions).rows[0].doubt)


def steady_trials(case):
    kind, shots, count = case
    rng, warned = np.random.default_rng(shots), 0
    if kind == "survey":
        edges = [(k, k + 1) for k in range(4)]
        backend = IdleNoiseSimulator(
            5, f_zz=dict.fromkeys(edges, 20e3), t1=2e-4, t2=1.2e-4, readout_error=0.02
        )
        exact = exact_run(backend, DeviceSurvey(backend=backend))
    elif kind == "one qubit, three spectators":
        f_zz = {(0, 1): 4e3, (0, 2): 5e3, (0, 3): -3e3}
        backend = IdleNoiseSimulator(4, f_zz=f_zz, t1=3e-4, t2=3e-4, readout_error=0.01)
        exact = exact_run(backend, planned(SpectatorZZCharacterization, backend))
    else:
        exact = exact_run(pair_device(beat_frequency=6e3))
    for _ in range(count):
        dataset = in_order(exact, [exact], shots, rng)[0]
        if kind == "survey":
            warned += any(is_warned(own, range(1), 5) for own in neighbourhoods(dataset, edges))
        else:
            warned += is_warned(dataset, range(len(dataset.qubits)))
    return kind, shots, count, f"{warned / count:.1%}"


def false_warnings():
    cases = [("one qubit, three spectators", 350, 600), ("survey", 500, 200)]
    cases += [("one qubit, one spectator", shots, 400) for shots in (50, 1000)]
    print_table(("Steady device", "Shots", "Runs", "Warned"), in_parallel(steady_trials, cases))


def steady_run(kind, exact, rng):
    """A steady device's run of one of the `CUTS`, or one of the `TABLES`."""
    if kind in TABLES:
        return repeated_table(kind, rng)
    count = CUTS[kind]
    jobs = np.arange(len(exact)) * count // len(exact)
    if "chunks" in kind:
        # A chunk may hold any of a job's circuits, and so any few of the delays.
        _, delay = np.unique(exact.delays, return_inverse=True)
        jobs = rng.permutation(np.arange(delay.max() + 1) % count)[delay]
    return in_jobs([exact] * count, 512, rng, jobs)


def alarms(kind, exact, runs):
    """For each steady run its p-value, and whether it was given a doubt or a jump."""
    rng, found = np.random.default_rng(0), []
    for _ in range(runs):
        dataset = steady_run(kind, exact, rng)
        test, *listed = steadiness(dataset, Context(), range(len(dataset.qubits))).rows or [None]
        found.append((test.value, bool(test.doubts or listed)) if test else (1.0, False))
    return np.transpose(found)


def level_trials(kind):
    p_values, warned = alarms(kind, exact_run(pair_device()), LEVEL_RUNS)
    return kind, *(int(np.sum(p_values < level)) for level in (0.2, 0.01)), int(warned.sum())


def levels():
    header = f"Of {LEVEL_RUNS} steady runs", "p < 0.2", "p < 0.01", "With a doubt or a jump"
    print_table(header, in_parallel(level_trials, [*CUTS, *TABLES]))


def pygsti_finds(outcomes):
    """Whether pyGSTi's stability analysis rejects, on the same shots and at the same level."""
    import pygsti
    from pygsti.extras.drift import StabilityAnalyzer

    labels = ["00", "01", "10", "11"]
    data = pygsti.data.DataSet(outcome_labels=labels)
    # Slices of 16 shots keep pyGSTi quick, and leave it fewer frequencies to pay for.
    slices = outcomes.reshape(len(outcomes), TIME_SLICES // 4, -1)
    times = np.arange(slices.shape[1], dtype=float)
    for k, own in enumerate(slices):
        counts = (own[:, :, None] == np.arange(4)).sum(axis=1)
        circuit = pygsti.circuits.Circuit([(f"G{k}", 0)], line_labels=(0,))
        data.add_raw_series_data(circuit, labels * len(times), np.repeat(times, 4), counts.ravel())
    data.done_adding_data()
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
        analysis = StabilityAnalyzer(data, ids=True)
        analysis.compute_spectra()
        analysis.run_instability_detection(WARNING_LEVEL, verbosity=0)
    return analysis.instability_detected()


def step_trials(case):
    (name, size), rng = case, np.random.default_rng(0)
    change = (
        {"detuning": {0: size}} if name == "frequency" else {"t1": [200e-6 * (1 - size), 200e-6]}
    )
    before, after, found = exact_run(pair_device()), exact_run(pair_device(**change)), []
    for _ in range(20):
        dataset, outcomes = in_order(before, [before, after], 1024, rng)
        # This is the main qubit's share of the level, in `steadiness`.
        ours = order_p_value(dataset) < 0.6 * WARNING_LEVEL
        found.append(
            (
                ours or repeats_p_value(dataset, range(2)) < 0.2 * WARNING_LEVEL,
                pygsti_finds(outcomes),
            )
        )
    return np.sum(found, axis=0)


def smallest_steps():
    for name, sizes in (("frequency", FREQUENCY_STEPS), ("T1", T1_STEPS)):
        ours, theirs = np.transpose(in_parallel(step_trials, list(product([name], sizes))))
        print_table(
            (f"Step of {name}; found in 20 runs", *sizes), [("Ours", *ours), ("pyGSTi", *theirs)]
        )


if __name__ == "__main__":
    run_parts(jumps, false_warnings, levels, smallest_steps)
