"""The error of an idle by cause."""

import json
import re
import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from qiskit_experiments.library import T1

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    InputError,
    ReadoutIdleExperiment,
    SpectatorZZCharacterization,
    analyze,
    error_budget,
    summarize,
)
from tests.support.devices import defect
from tests.support.helpers import pair_device, row, run
from tests.support.idle_errors import true_idle_errors

CHAIN = {
    "f_zz": {(0, 1): 4e3, (1, 2): 4e3, (2, 3): 30e3},
    "t1": [14e-6, 3e-4, 3e-4, 3e-4],
    "t2": [2e-5, 3e-4, 3e-4, 1e-4],
    "readout_effects": {(1, 2): {"phase": 0.3, "dephasing": 0.01}},
}


@pytest.fixture(scope="module")
def survey():
    backend = IdleNoiseSimulator(4, readout_error=0.01, seed=0, **CHAIN)
    return run(DeviceSurvey(backend=backend), backend, None)


def test_each_cause_has_its_hand_solution():
    noise = {"f_zz": {(0, 1): 8e3}, "beat_frequency": {0: 6e3}, "slow_noise": {0: 2.5e3}}
    backend = IdleNoiseSimulator(2, t1=2e-4, t2=2e-4, seed=0, **noise)
    data = run(SpectatorZZCharacterization([0, 1]), backend, None, idle_time=30e-6)
    budget, kept = error_budget(data, 30e-6).loc[0], np.exp(-30 / 200)
    assert budget.relaxation == pytest.approx((3 - 2 * kept**0.5 - kept) / 6, rel=0.05)
    assert budget.relaxation + budget.dephasing == pytest.approx((1 - kept) / 2, rel=0.1)
    factors = np.cos(np.pi * 0.24), np.cos(np.pi * 0.36), np.exp(-((2 * np.pi * 0.075) ** 2) / 2)
    found = budget.zz, budget.fluctuator, budget.gaussian_noise + budget.undecided
    assert found == pytest.approx([kept * (1 - factor) / 3 for factor in factors], rel=0.15)
    assert budget.defect == 0
    assert np.isnan(budget.readout)
    advised = [row(data, name).value for name in ("idle_error", "decoupled_idle_error")]
    assert [budget.total, budget.decoupled] == pytest.approx(advised, rel=0.02)
    text = " ".join(summarize(data).split())
    assert re.search(r"In an idle of 30 µs, qubit 0 has an error of 2\d\.\d+ ± ", text)
    assert "one at a time, a fluctuator adds" in text


def test_the_total_is_the_simulators(survey):
    budget = error_budget(survey, 10e-6)
    truth = true_idle_errors(partial(IdleNoiseSimulator, 4, seed=0, **CHAIN), 10e-6)
    np.testing.assert_allclose(budget.total, truth, rtol=0.08)
    assert list(budget.columns[-2:]) == ["total", "decoupled"]
    short = error_budget(survey, 1e-6)
    np.testing.assert_allclose(short.iloc[:, :-2].sum(axis=1), short.total, rtol=0.01)


def test_a_survey_ranks_by_that_error(survey):
    lines = summarize(survey).splitlines()
    assert lines[1].startswith("In an idle of 10 µs")
    first = lines.index("The qubits with the largest errors:") + 2
    assert [line.split()[0] for line in lines[first : first + 2]] == ["0", "3"]
    assert "In an idle of 2.5 µs" in summarize(survey, idle_time=2.5e-6)


def test_a_readout_run_adds_its_column(survey):
    readouts = run(ReadoutIdleExperiment([1]), IdleNoiseSimulator(4, seed=0, **CHAIN))
    added = error_budget([survey, readouts], 5e-6).loc[1] - error_budget(survey, 5e-6).loc[
        1
    ].fillna(0)
    assert added.readout == pytest.approx((1 - 0.98 * np.cos(0.3)) / 3, rel=0.08)
    assert (added.total, added.decoupled) == pytest.approx((added.readout, 0.02 / 3), rel=0.15)


@pytest.mark.filterwarnings("ignore:The error budget rests")
def test_what_was_not_measured_is_nan():
    for experiment in (
        SpectatorZZCharacterization([0]),
        SpectatorZZCharacterization([0, 1], spectator_state="0"),
    ):
        data = run(experiment, pair_device(), 300)
        assert error_budget(data, 1e-5).loc[0, ["zz", "total"]].isna().tolist() == [True, False]
        assert "without ZZ, which went unmeasured" in " ".join(summarize(data).split())
    stock = T1([0], np.linspace(0, 6e-4, 20)).run(pair_device(), analysis=None)
    with pytest.raises(InputError, match=r"analyze\(\) gives it"):
        error_budget(stock, 1e-5)
    with warnings.catch_warnings(action="error", category=UserWarning):
        budget = error_budget(analyze(stock, plot=False), 1e-5).loc[0].dropna()
    assert budget.to_dict() == pytest.approx(
        dict.fromkeys(("relaxation", "total", "decoupled"), 0.0164), rel=0.1
    )
    dead = run(SpectatorZZCharacterization([0]), pair_device(readout_error=0.5), 100)
    assert error_budget(dead, 1e-5).isna().all(axis=None)


@pytest.mark.parametrize("time", [None, 0, -1e-6, 10, "10us"])
def test_a_bad_time(survey, time):
    with pytest.raises(InputError, match="idle_time must be"):
        error_budget(survey, time)


def test_a_long_idle_is_doubted(survey):
    with pytest.warns(UserWarning, match="much longer than any that was measured"):
        error_budget(survey, 0.01)


def test_the_flag_sets_the_idle(cli, tmp_path):
    flags = "--backend fake_manila --qubits 0,1 --seed 1 --shots 200 --out out --idle-time-us 4"
    assert "In an idle of 4 µs" in cli("survey", *flags.split())
    for extra, length in (([], 4), (["--idle-time-us", "7"], 7)):
        cli("report", "out", "--overwrite", *extra)
        assert f"In an idle of {length} µs" in (tmp_path / "out" / "report.html").read_text("utf-8")


@pytest.mark.parametrize("noise", [{"slow_noise": {0: 5e3}}, defect(25e3, 40e3, 20e-6)])
def test_the_standard_errors_are_those_of_the_whole_fit(noise):
    """The rows have theirs from the fit's full covariance, which `DeviceNoise` does not keep."""
    data = run(SpectatorZZCharacterization([0, 1]), pair_device(**noise), idle_time=10e-6)
    budget = error_budget(data, 10e-6, stderr=True).loc[0]
    for column, name in (("total", "idle_error"), ("decoupled", "decoupled_idle_error")):
        assert 0.6 < budget[f"{column}_stderr"] / row(data, name).error < 1.6


def test_the_standard_errors_are_the_scatter_of_repeated_runs():
    runs = (run(SpectatorZZCharacterization([0, 1]), pair_device(seed), 300) for seed in range(16))
    budgets = pd.concat([error_budget(data, 10e-6, stderr=True) for data in runs])
    for column in ("relaxation", "dephasing", "zz", "total", "decoupled"):
        assert 0.4 < budgets[column].std() / budgets[f"{column}_stderr"].median() < 1.6, column


def test_the_commands_give_the_budget_with_its_errors(cli):
    flags = "--backend fake_manila --qubits 0,1 --seed 1 --shots 200 --out out --json"
    printed = pd.DataFrame(json.loads(cli("survey", *flags.split()))["error_budget"])
    status = pd.DataFrame(json.loads(cli("status", "out", "--json"))["error_budget"])
    expected = error_budget("out", 10e-6, stderr=True)
    assert (expected.total_stderr > 0).all()
    for table in (printed, status, pd.read_csv("out/error_budget.csv")):
        np.testing.assert_allclose(table[expected.columns].astype(float), expected)
