"""Jumps and drifts within a job, spectra, and the advice that follows from them."""

import re
import zlib

import numpy as np
import pytest
from qiskit import QuantumCircuit

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    NoiseSpectroscopy,
    SpectatorZZCharacterization,
    analyze,
    summarize,
)
from qiskit_nonmarkov.inference.drift.steps import find_steps
from qiskit_nonmarkov.simulator.clock import Clock
from qiskit_nonmarkov.store.database import encode
from tests.benchmarks import spectra, stability, wander
from tests.support.devices import telegraph
from tests.support.helpers import pair_device, pull, row, rows, run
from tests.support.moving import job_averages

pytestmark = pytest.mark.filterwarnings("ignore:On qubits")


def changing(changes, **device):
    return run(
        SpectatorZZCharacterization([0, 1]), pair_device(changes=changes, **device), plot=True
    )


def test_a_jump_is_no_memory():
    data = changing({0.37: {"detuning": {0: 12e3}}}, f_zz={(0, 1): 0})
    assert pull(row(data, "frequency_jump"), -12e3) < 4
    assert row(data, "jump_time").value == pytest.approx(0.37, abs=0.01)
    assert (row(data, "memory_verdict").value, rows(data, "beat_frequency")) == ("none", [])
    assert re.search(r"(?s)Qubit 0: the detuning jumped by -1[12].*Recalibrate", summarize(data))
    assert "stability_Q0.svg" in data.figure_names
    assert (
        row(analyze(data, plot=False, compare_models=False), "jump_time").value
        == row(data, "jump_time").value
    )


@pytest.mark.parametrize(
    ("change", "name", "size"),
    [({"t1": [1e-4, 2e-4]}, "gamma_down_jump", 5e3), ({"beat_frequency": 9e3}, "beat_jump", 3e3)],
)
def test_other_jumps_leave_the_longest_stretch(change, name, size):
    data = changing({0.7: change}, beat_frequency=6e3)
    assert pull(row(data, name), size) < 4
    for found, truth in (("f_zz", 28e3), ("beat_frequency", 6e3), ("relaxation_time", 2e-4)):
        assert pull(row(data, found), truth) < 4


def drifting(series):
    return changing({s: {"detuning": {0: series(s)}} for s in np.arange(1, 25) / 25})


@pytest.mark.parametrize(
    ("series", "words"),
    [(lambda s: 25e3 * s, "during the job"), (lambda s: 9e3 * np.sin(10 * np.pi * s), "5 times")],
)
def test_a_drift_that_imitates_a_beat_voids_the_verdict_but_not_the_coupling(series, words):
    data = drifting(series)
    assert words in row(data, "memory_verdict").doubt
    assert pull(row(data, "f_zz"), 28e3) < 4
    assert not row(data, "f_zz").doubt


def test_a_smaller_drift_is_noise():
    data = drifting(lambda s: 5e3 * s)
    assert row(data, "drift_p_value").value < 1e-9
    assert not any(row(data, name).doubt for name in ("memory_verdict", "drift_p_value"))
    assert pull(row(data, "frequency_wander"), 5e3 / 12**0.5) < 2
    track = data.artifacts("stability_tracks").data["values"]["detuning"]
    assert track[[1, 10]] == pytest.approx([-525, -4275], abs=450)


def test_wander_goes_into_the_model_and_voids_nothing():
    noise = {"flicker_noise": 800, "frequency_wander": 1760, "relaxation_wander": 0.25}
    backend, data = wander.measured(0, noise)
    truth = job_averages(backend, 0)
    for name in ("frequency_wander", "relaxation_spread", "flicker_noise", "ramsey_time"):
        assert not row(data, name).doubt
        assert pull(row(data, name), truth[name]) < 4
    assert [row(data, name).value for name in ("memory_verdict", "decoupling_scheme")] == [
        "correlated",
        "simultaneous",
    ]
    assert "Qubit 0:" not in summarize(data)


def test_a_jump_amid_wander_is_still_a_jump():
    noise = {"flicker_noise": 600, "frequency_wander": 1320, "changes": {0.6: {"detuning": 12e3}}}
    _, data = wander.measured(2, noise)
    assert row(data, "jump_time").value == pytest.approx(0.6, abs=0.02)
    assert pull(row(data, "frequency_jump"), -12e3) < 4
    assert row(data, "memory_verdict").value == "correlated"
    assert row(data, "frequency_wander").value < 2500


def test_wander_alone_has_steps_as_rarely_as_stated():
    device = IdleNoiseSimulator(1, frequency_wander=1.0)._device
    found = 0
    for seed in range(300):
        values = Clock(60.0, seed).frequency_shifts(device, 0).reshape(64, -1).mean(axis=1)
        found += bool(find_steps(values + np.random.default_rng(seed).normal(size=64), 1, 14))
    assert found <= 8
    (step,) = find_steps(values + 60.0 * (np.arange(64) >= 20), 1, 14)
    assert (step.time, step.size) == (20 / 64, pytest.approx(60, abs=3 * step.error))


def test_a_survey_names_the_qubit_that_jumped():
    backend = pair_device(changes={0.5: {"detuning": {1: 12e3}}})
    data = run(DeviceSurvey(backend=backend), backend, 500)
    assert [bool(test.doubt) for test in rows(data, "drift_p_value")] == [False, True]
    assert pull(row(data, "frequency_jump", 1), -12e3) < 4
    assert pull(row(data, "f_zz"), 28e3) < 4


def test_the_order_of_the_shots_holds_its_level_and_has_power():
    rng, steady = np.random.default_rng(0), stability.exact_run(pair_device())
    p_values = [
        stability.order_p_value(stability.in_order(steady, [steady], 64, rng)[0])
        for _ in range(150)
    ]
    # Nine tests share the level, and they overlap, so it is held with room to spare.
    assert 0.03 < np.mean(np.less(p_values, 0.2)) < 0.26
    shifted = stability.exact_run(pair_device(detuning={0: 400}))
    assert (
        stability.order_p_value(stability.in_order(steady, [steady, shifted], 1024, rng)[0]) < 1e-3
    )


def test_the_stored_order_grows_far_slower_than_the_shots():
    def size(shots):
        data = SpectatorZZCharacterization([0, 1], np.arange(8) * 9e-6).run(
            pair_device(), shots=shots, analysis=None
        )
        return len(zlib.compress(encode(data.block_for_results().metadata)))

    assert size(50_000) < 10 * size(500)


def test_a_simulator_that_does_not_interleave_changes_between_circuits():
    circuit = QuantumCircuit(1)
    circuit.measure_all()
    for interleave, ones in ((True, [3, 3]), (False, [0, 6])):
        backend = IdleNoiseSimulator(
            1, changes={0.7: {"preparation_error": 1}}, interleave=interleave
        )
        counts = backend.run([circuit] * 2, shots=10).result().get_counts()
        assert [own.get("1", 0) for own in counts] == ones
    with pytest.raises(InputError, match="changes needs"):
        IdleNoiseSimulator(1, changes={0.5: {"t3": 1}})


@pytest.mark.parametrize("name", ["1/f, 2 kHz", "Ornstein–Uhlenbeck, 8 kHz, 10 µs"])
def test_the_spectrum_holds_the_truth(name):
    free, modelled, constrained, gaussian = spectra.band_trial((name, 0)).mean(axis=1)
    assert min(free, modelled, constrained, gaussian) > 0.8


def test_telegraph_noise_has_a_rate_and_is_not_gaussian():
    data = spectra.spectroscopy(0, **telegraph(60e3, 2e4))
    rate, record = row(data, "fluctuator_rate"), data.artifacts("noise_spectrum").data
    assert (rate.value, rate.doubt) == (pytest.approx(4e4, rel=0.15), None)
    assert not record["is_gaussian"][0]
    assert record["coherence_time"][-1] > 2 * record["coherence_time"][0]
    assert (
        "outside the band"
        in row(spectra.spectroscopy(0, **telegraph(30e3, 50)), "fluctuator_rate").doubt
    )


def test_neighbours_take_turns():
    data = run(NoiseSpectroscopy([0, 1], pulses=[1, 4, 16]), pair_device(), None)
    assert [verdict.value for verdict in rows(data, "memory_verdict")] == ["none"] * 2
    assert max(pull(time, 120e-6) for time in rows(data, "cpmg_time")) < 4


@pytest.mark.parametrize(
    ("noise", "counts"),
    [({}, [0]), ({"beat_frequency": 8e3}, [2]), (telegraph(30e3, 5e4), [8, 16, 32])],
    ids=["white", "beat", "telegraph"],
)
def test_the_advised_pulses_gain_what_is_predicted(noise, counts):
    backend = IdleNoiseSimulator(1, seed=0, **spectra.QUBIT | noise)
    data = run(NoiseSpectroscopy([0]), backend, None, idle_time=30e-6)
    count = row(data, "idle_pulses").value
    assert count in counts
    if count:
        free, pulsed = (
            spectra.measured_coherence(backend, "simultaneous", n, 30e-6) / 0.96 for n in (0, count)
        )
        assert row(data, "idle_coherence_gain").value == pytest.approx(pulsed - free, abs=0.04)
        assert row(data, "decoupled_idle_error").value < row(data, "idle_error").value


def test_the_pass_cancels_over_rotation_on_a_detuned_qubit():
    """Half a turn between pulses makes the errors of X, −X, X, −X add up, to a loss of 0.5."""
    backend = IdleNoiseSimulator(1, detuning=400e3, over_rotation=0.03, gate_duration=2e-8, seed=0)
    assert spectra.measured_coherence(backend, "simultaneous", 16, 20e-6) > 0.97


def test_poor_pulses_are_not_advised():
    backend = IdleNoiseSimulator(1, seed=0, beat_frequency=2e3, **spectra.QUBIT)
    backend.target["x"][0,].error = 0.02
    data = run(SpectatorZZCharacterization([0]), backend, idle_time=20e-6)
    assert row(data, "idle_pulses").value == 0
    assert "Leave qubit 0 alone" in summarize(data)


def test_a_qubit_that_never_reads_wrong_has_a_spectrum():
    data = run(NoiseSpectroscopy([0]), IdleNoiseSimulator(1, seed=1), None)
    assert np.isfinite(data.artifacts("noise_spectrum").data["density"]).all()
