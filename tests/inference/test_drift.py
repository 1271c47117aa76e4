"""The detector of changes in time: its level and its power in jobs, chunks and tables."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from qiskit_ibm_runtime.fake_provider import FakeBrussels

from qiskit_nonmarkov import (
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
    analyze,
    summarize,
)
from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.steadiness import repeats_p_value, steadiness
from tests.benchmarks.stability import (
    CUTS,
    TABLES,
    alarms,
    exact_run,
    in_jobs,
    in_order,
    repeated_table,
)
from tests.support.helpers import pair_device, pull, row, rows, run, simulator

pytestmark = pytest.mark.filterwarnings("ignore:On qubits")

# All but two of these delays are multiples of 6 µs, and half of them of 30 µs.
ALIASING = (0, 3, 6, 12, 18, 30, 60, 90, 120, 147)


@cache
def exact(detuning=0.0, micros=None, **device):
    experiment = micros and SpectatorZZCharacterization([0, 1], np.array(micros) * 1e-6)
    return exact_run(pair_device(detuning={0: detuning}, **device), experiment)


def judged(dataset):
    return steadiness(dataset, Context(), range(len(dataset.qubits)))


def jumps_of(steady, name="frequency_jump"):
    return [estimate for estimate in steady.rows if estimate.name == name]


def test_a_job_whose_own_fit_is_an_alias_has_not_jumped():
    backend = simulator(FakeBrussels)
    experiment = NonMarkovianCharacterization(
        [49, 48, 50, 55], np.array(ALIASING) * 1e-6, backend, preset="paper", budget=6000
    )
    experiment.set_experiment_options(max_circuits=int(0.6 * len(experiment.circuits())))
    data = run(experiment, backend, 4000, compare_models=False)
    assert len(data.job_ids) == 2
    assert rows(data, "memory_verdict")[0].value == "revival"
    assert not rows(data, "frequency_jump")
    assert not row(data, "drift_p_value").doubt


def with_even_delays_late(micros, shift, shots, seed=0):
    """Two jobs. The second has delays in steps of 30 µs, which cannot see a shift of 33.3 kHz."""
    before, after = exact(0.0, micros), exact(shift, micros)
    is_late = np.isin((before.delays * 1e6).round(), [30, 60, 90, 120])
    return judged(in_jobs([before, after], shots, np.random.default_rng(seed), 1 * is_late))


@pytest.mark.parametrize("shift", [0, 2e3])
def test_a_job_of_evenly_spaced_delays_gets_the_nearest_shift(shift):
    for seed in range(2):
        steady = with_even_delays_late(ALIASING, shift, 8000, seed)
        assert [pull(jump, -shift) < 4 for jump in jumps_of(steady)] == [True] * bool(shift)
        assert not steady.drift


def test_a_shift_that_the_delays_of_its_job_cannot_tell_from_an_alias_is_bad():
    (jump,) = jumps_of(with_even_delays_late(tuple(np.linspace(0, 120, 17)), 20e3, 2000))
    assert jump.doubt == "another value fits about as well"


@pytest.mark.parametrize("shift", [5e3, 12e3])
def test_jobs_that_are_too_short_for_a_fit_give_no_good_but_wrong_shift(shift):
    (jump,) = jumps_of(with_even_delays_late(ALIASING, shift, 2000))
    assert jump.doubts or pull(jump, -shift) < 4


@pytest.mark.parametrize(
    "detunings", [(0, 1e3), (0, 40e3), (0, 12e3, 0), (0, 0, -3e3, 5e3)], ids=str
)
def test_recalibrations_are_found_sized_and_allowed_for(detunings):
    steady = judged(in_jobs(list(map(exact, detunings)), 2000, np.random.default_rng(0)))
    sizes = [-size for size in np.diff(detunings) if size]
    assert max(pull(*pair) for pair in zip(jumps_of(steady), sizes, strict=True)) < 4
    assert not steady.drift
    assert not any(estimate.doubts for estimate in steady.rows)
    again = judged(steady.dataset)
    assert (jumps_of(again), again.drift) == ([], ())


def test_two_jobs_of_the_same_circuits_at_two_frequencies_are_no_beat():
    both = [Dataset.concatenate([exact(detuning)] * 2) for detuning in (0.0, 12e3)]
    steady = judged(in_jobs(both, 1000, np.random.default_rng(0)))
    (jump,) = jumps_of(steady)
    assert pull(jump, -12e3) < 4
    assert not steady.drift


def test_a_rate_that_changes_in_a_job_without_repeated_settings_is_a_drift():
    steady = judged(in_jobs([exact(), exact(t2=80e-6), exact()], 2000, np.random.default_rng(0)))
    assert steady.drift
    assert not jumps_of(steady)


@pytest.mark.parametrize("kind", [*CUTS, *TABLES])
def test_the_level_holds(kind):
    """At a level of 1%, three alarms in 25 runs have a chance of 0.2%; 12 at 20% have the same."""
    p_values, warned = alarms(kind, exact(), 25)
    assert np.sum(p_values < 0.2) < 12
    assert np.sum((p_values < 0.01) | (warned > 0)) < 3


def test_analogue_single_shots_of_a_steady_qubit_have_not_drifted():
    delays = np.tile(np.arange(21) * 8.0, 200)
    signal = np.exp(-delays / 40) + np.random.default_rng(0).normal(0, 0.5, len(delays))
    table = {"repetition": np.arange(200).repeat(21), "delay_us": delays, "signal": signal}
    data = analyze(pd.DataFrame(table), experiment="t1", plot=False)
    assert "drifted" not in summarize(data)
    assert pull(row(data, "relaxation_time"), 40e-6) < 4


def test_chance_makes_no_calibration_points_of_noisy_single_shots():
    delays = np.tile(np.arange(30) * 6.0, 400)
    signal = np.exp(-delays / 40) + np.random.default_rng(1).normal(0, 1.0, len(delays))
    table = {"repetition": np.arange(400).repeat(30), "delay_us": delays, "signal": signal}
    data = analyze(pd.DataFrame(table), experiment="t1", plot=False)
    assert "calibration points" not in summarize(data)
    assert not row(data, "drift_p_value").doubts + row(data, "relaxation_time").doubts


def test_analogue_sweeps_whose_t1_changes_have_drifted():
    delays = np.tile(np.arange(21) * 8.0, 60)
    signal = np.exp(-delays / np.repeat([45, 25], len(delays) // 2))
    table = {"repetition": np.arange(60).repeat(21), "delay_us": delays}
    table["signal"] = np.random.default_rng(0).normal(signal, 0.1)
    data = analyze(pd.DataFrame(table), experiment="t1", plot=False)
    assert row(data, "drift_p_value").doubts


def test_counted_sweeps_whose_t1_changes_have_drifted():
    assert judged(repeated_table("counted sweeps", np.random.default_rng(0), t1=(40, 32))).drift


def test_repeats_that_are_no_counts_are_judged_against_their_own_scatter():
    """Expectation values with ten times the noise of their stated shots, in the order of time."""
    rng, delays = np.random.default_rng(0), np.tile(np.arange(1, 13) * 8e-6, 20)
    settings = [Setting(delay, ("Zm",), "Z") for delay in delays]

    def p_value(late_t1):
        t1 = np.repeat([40e-6, late_t1], len(delays) // 2)
        ones = 1e4 * (0.2 + 0.6 * np.exp(-delays / t1) + rng.normal(0, 0.04, len(delays)))
        dataset = Dataset.from_counts([0], settings, [{"0": 1e4 - n, "1": n} for n in ones])
        return repeats_p_value(dataset, range(1))

    assert 0.03 < np.mean([p_value(40e-6) < 0.2 for _ in range(200)]) < 0.26
    assert p_value(28e-6) < 1e-3


@pytest.mark.parametrize(
    ("change", "name", "size", "is_whole"),
    [
        ({"detuning": 2e3}, "frequency_jump", -2e3, True),
        ({"t2": 60e-6}, "gamma_phi_jump", (1 / 60e-6 - 1 / 120e-6) / 2, False),
    ],
)
def test_a_jump_within_a_job_is_found_and_sized(change, name, size, is_whole):
    stretches = [exact()] * 3 + [exact(**change)]
    steady = judged(in_order(exact(), stretches, 1024, np.random.default_rng(0))[0])
    assert steady.correction.times == [pytest.approx(0.75, abs=0.02)]
    assert pull(*jumps_of(steady, name), size) < 4
    assert steady.correction.is_whole == is_whole


def test_a_jump_that_lasts_into_the_next_job_is_allowed_for_there_and_listed_once():
    rng, before, after = np.random.default_rng(0), exact(), exact(12e3)
    is_first = np.arange(len(before)) < 0.6 * len(before)
    first = in_order(before, [before, before, after], 1200, rng)[0].select(is_first)
    second = in_order(after, [after], 1200, rng)[0].select(~is_first)
    steady = judged(Dataset.concatenate([first, replace(second, jobs=second.jobs + 1)]))
    assert pull(*jumps_of(steady), -12e3) < 4
    again = judged(steady.dataset.unordered())
    assert (jumps_of(again), again.drift) == ([], ())
