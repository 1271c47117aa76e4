"""The reported fit is lmfit's, and takes its options as a `CurveAnalysis` does."""

import json

import lmfit
import numpy as np
import pandas as pd
import pytest
from qiskit_experiments.framework import (
    BatchExperiment,
    ExperimentData,
    ExperimentDecoder,
    ExperimentEncoder,
)
from qiskit_experiments.library import T1, RamseyXY
from scipy.optimize import curve_fit

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.inference.numerics import screening
from tests.support.helpers import pair_device, pull, row, rows, run

J = np.pi * 28e3


def fitted(backend=None, **options):
    return run(nm.SpectatorZZCharacterization([0, 1]), backend or pair_device(), **options)


def parameters(data):
    return lmfit.Parameters().loads(data.artifacts("fit_report").data["params"])


def test_the_report_holds_the_reported_values(characterization):
    found = parameters(characterization)
    for name, qubits, own in [
        ("gamma_down", (0,), "gamma_down"),
        ("gamma_phi", (0,), "gamma_phi"),
        ("omega_0", (0,), "omega_0"),
        ("J_0q", (0, 2), "J_2"),
        ("gamma_down", (1,), "gamma_down_1"),
    ]:
        estimate = row(characterization, name, *qubits)
        assert found[own].value == pytest.approx(estimate.value, rel=1e-9)
        # The rows' errors also allow for the models that were not chosen.
        assert 0 < found[own].stderr < 1.05 * estimate.error
    assert found["J_2"].stderr == pytest.approx(row(characterization, "J_0q", 0, 2).error, rel=0.1)
    assert found["fluctuator_splitting"].value == pytest.approx(4 * np.pi * 9e3, rel=0.01)
    assert "least_squares" in characterization.artifacts("fit_report").data["report"]


def test_the_screening_decides_no_reported_value(monkeypatch):
    converged = fitted()

    screen = screening.screen

    def sloppy(*arguments):
        values, _ = screen(*arguments)
        values = (1.002 * values).clip(*arguments[2:4])
        return values, float(np.sum(arguments[0](values)[0] ** 2))

    monkeypatch.setattr(screening, "screen", sloppy)
    for name in ("f_zz", "omega_0", "echo_time"):
        assert pull(row(fitted(), name), row(converged, name).value) < 0.05


def test_the_screening_follows_a_narrow_curved_valley():
    def rosenbrock(values):
        x, y = values
        return np.array([300 * (y - x**2), 10 * (1 - x)]), np.array([[-600 * x, 300], [-10, 0]])

    bound = np.full(2, 9.0)
    values, squares = screening.screen(rosenbrock, np.array([-1.2, 1]), -bound, bound)
    assert values == pytest.approx([1, 1], abs=0.05)
    assert squares < 0.1


@pytest.mark.parametrize(("first", "seed"), [(4, 2), (5, 1), (3, 7)])
def test_a_t1_sweep_in_any_unit_gives_what_scipy_gives(first, seed):
    delays = np.arange(first, 100.1, 2.5)
    signal = 0.9 * np.exp(-delays / 40) + np.random.default_rng(seed).normal(
        0.03, 0.01, len(delays)
    )
    (*_, time), _ = curve_fit(
        lambda t, a, b, t1: a * np.exp(-t / t1) + b, delays, signal, (1, 0, 30)
    )
    table = pd.DataFrame({"delay_us": delays, "signal": signal})
    found = row(nm.analyze(table, experiment="t1", plot=False), "relaxation_time")
    assert (found.value * 1e6, found.doubt) == (pytest.approx(time, abs=0.3), None)


@pytest.mark.parametrize(
    ("name", "value", "result", "qubits"),
    [
        ("gamma_down", 5000.0, "gamma_down", (0,)),
        ("gamma_down_1", 5000.0, "gamma_down", (1,)),
        ("gamma_phi", 2900.0, "gamma_phi", (0,)),
        ("omega_0", J, "omega_0", (0,)),
        ("J_1", J, "J_0q", (0, 1)),
    ],
)
def test_a_fixed_parameter_is_reported_as_given(name, value, result, qubits):
    data = fitted(fixed_parameters={name: value})
    found = row(data, result, *qubits)
    assert (found.value, found.doubt) == (value, None)
    assert found.error < 1e-100
    assert "fixed" in found.note
    assert (parameters(data)[name].value, parameters(data)[name].vary) == (value, False)
    assert pull(row(data, "echo_time"), 120e-6) < 4
    assert pull(row(data, "detuning"), 0) < 4


def test_fixing_the_centre_ties_the_detuning_to_the_coupling():
    data = fitted(fixed_parameters={"omega_0": J})
    assert row(data, "detuning").error == pytest.approx(row(data, "f_zz").error / 2, rel=0.02)


def test_a_fixed_parameter_of_a_mechanism_brings_it_into_the_model():
    backend = pair_device(beat_frequency={0: 9e3})
    data = fitted(
        backend,
        fixed_parameters={"fluctuator_splitting": 4 * np.pi * 9e3, "gaussian_variance": 1e6},
    )
    for name, value in (("beat_frequency", 9e3), ("slow_noise", 1e3 / 2 / np.pi)):
        assert row(data, name).value == pytest.approx(value)
        assert "fixed" in row(data, name).note


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"fixed_parameters": {"gamma_down": 6500}}, "the data reject the fixed gamma_down"),
        ({"bounds": {"gamma_down": (5500, np.inf)}}, "gamma_down is at the bound that was given"),
    ],
)
def test_what_the_data_contradict_makes_the_fit_bad(options, words):
    data = fitted(**options)
    assert row(data, "gamma_down", 0).value > 5499
    assert words in row(data, "gamma_down", 0).doubt
    assert words in row(data, "gamma_phi").doubt


@pytest.mark.parametrize(
    "options", [{"p0": {"omega_0": 3.5e6}}, {"bounds": {"omega_0": (3e6, 4e6)}}]
)
def test_a_guess_picks_the_alias_of_even_delays(options):
    backend = nm.IdleNoiseSimulator(1, t1=2e-4, t2=1e-4, detuning=530e3, seed=1)
    delays = np.linspace(0, 98e-6, 50)
    assert (
        pull(row(run(nm.SpectatorZZCharacterization([0], delays), backend), "detuning"), -30e3) < 4
    )
    found = row(run(nm.SpectatorZZCharacterization([0], delays), backend, **options), "detuning")
    assert pull(found, -530e3) < 4
    assert not found.doubt


def test_a_poor_guess_and_wide_bounds_change_nothing():
    data = fitted(
        p0={"J_1": -5 * J, "gamma_phi": 1e5}, bounds={"gamma_down": (0, None), "J_1": (-1e7, 1e7)}
    )
    assert pull(row(data, "f_zz"), row(fitted(), "f_zz").value) < 0.05
    assert not row(data, "f_zz").doubt


def test_a_given_relaxation_separates_the_dephasing_of_a_ramsey():
    experiment = RamseyXY([0], delays=np.linspace(0, 2e-4, 40), osc_freq=3e4)
    experiment.analysis = nm.MemoryAnalysis()
    data = run(
        experiment,
        pair_device(),
        compare_models=False,
        fixed_parameters={"gamma_down": 5e3},
        p0={"gamma_phi": 1e3},
    )
    assert pull(row(data, "gamma_phi"), (1 / 120e-6 - 2500) / 2) < 4
    assert not row(data, "gamma_phi").doubt


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"p0": {"tau": 1.0}}, r"unknown parameters \['tau'\].*omega_0.*gamma_phi.*J_1"),
        ({"fixed_parameters": {"J_7": 1.0}}, "unknown parameters"),
        ({"fixed_parameters": {"gamma_down": -1.0}}, "from 0 to inf"),
        ({"fixed_parameters": {"omega_0": "fast"}}, "finite number"),
        ({"bounds": {"gamma_down": (2, 1)}}, "a pair"),
        ({"bounds": {"gamma_down": 3}}, "a pair"),
        ({"bounds": {"gamma_down": (1, 2)}, "p0": {"gamma_down": 3}}, "outside its bounds"),
        ({"p0": [1, 2]}, "dictionary"),
    ],
)
def test_bad_options_are_refused_before_any_job(options, words):
    with pytest.raises(nm.InputError, match=words):
        fitted(**options)


def test_the_options_are_stored_and_used_again(tmp_path):
    options = {"fixed_parameters": {"J_1": J}, "bounds": {"gamma_down": (1e3, np.inf)}}
    experiment = nm.NonMarkovianCharacterization([0, 1], np.linspace(0, 1, 16) ** 1.3 * 9e-5)
    data = run(experiment, pair_device(), 300, compare_models=False, **options)
    data.service = nm.SQLiteExperimentService(tmp_path / "store")
    data.save(suppress_errors=False)
    loaded = ExperimentData.load(data.experiment_id, data.service)
    for version in (loaded, nm.analyze(loaded, plot=False)):
        assert row(version, "J_0q").value == J
        assert parameters(version)["gamma_down"].min == pytest.approx(1e3)
    assert row(nm.analyze(loaded, plot=False, fixed_parameters={}), "J_0q").value != J
    config = json.loads(
        json.dumps(experiment.component_experiment(0).analysis, cls=ExperimentEncoder),
        cls=ExperimentDecoder,
    )
    assert config.options.fixed_parameters == {"J_1": J}


def test_a_broadcast_reaches_each_analysis_with_its_own_parameters():
    batch = BatchExperiment(
        [T1([0], np.linspace(0, 6e-4, 20)), nm.SpectatorZZCharacterization([0, 1])]
    )
    data = run(batch, pair_device(), p0={"tau": 2e-4, "J_1": J}, broadcast=True)
    assert not any(row(data, name).doubt for name in ("T1", "f_zz"))


def test_a_survey_takes_parameters_by_qubit_and_by_edge():
    backend = nm.IdleNoiseSimulator(3, f_zz={(0, 1): 28e3, (1, 2): 40e3}, t1=2e-4, t2=1e-4, seed=1)
    data = run(
        nm.DeviceSurvey([0, 1, 2]), backend, 500, fixed_parameters={"J_1_0": J, "gamma_down_2": 5e3}
    )
    assert ["fixed" in (edge.note or "") for edge in rows(data, "f_zz")] == [True, False]
    assert ["fixed" in (t1.note or "") for t1 in rows(data, "relaxation_time")] == [
        False,
        False,
        True,
    ]
    assert row(data, "f_zz", 0, 1).value == pytest.approx(28e3, rel=1e-12)
    assert len(data.artifacts("fit_report")) == 3
