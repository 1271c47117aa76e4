"""The detector of changes in time: its level and its power in jobs, chunks and tables."""

from functools import cache

import numpy as np
import pytest
from qiskit_ibm_runtime.fake_provider import FakeBrussels

from qiskit_nonmarkov import NonMarkovianCharacterization, SpectatorZZCharacterization
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.stability.steadiness import steadiness
from qiskit_nonmarkov.readers.dataset import Dataset
from tests.benchmarks.stability import exact_run, in_jobs
from tests.helpers import pair_device, pull, row, rows, run, simulator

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
