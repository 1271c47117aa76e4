"""Stock runs count towards the state of a device, by the results of their own fits."""

import json

import numpy as np
import pytest
from qiskit_experiments.framework import BatchExperiment
from qiskit_experiments.library import T1, T2Hahn, T2Ramsey, ZZRamsey

import qiskit_nonmarkov as nm
from tests.support.helpers import run

DELAYS = np.linspace(0, 150e-6, 41)
BEFORE = {"t1": 250e-6, "t2": 150e-6, "f_zz": {(0, 1): 9e3}}
AFTER = {"t1": 80e-6, "t2": 50e-6, "f_zz": {(0, 1): -30e3}}


def device(arguments, seed=1, **changes):
    return nm.IdleNoiseSimulator(2, name="lab", seed=seed, **arguments | changes)


def stored(path, *runs):
    for data in runs:
        data.service = nm.SQLiteExperimentService(path)
        data.save(suppress_errors=False)
    return path


def newest(source, name, qubit=0):
    table = nm.DeviceNoise.from_runs(source).table()
    return table[(table.name == name) & (table.qubits.str[0] == qubit)].squeeze(axis=0)


@pytest.mark.parametrize(
    ("stock", "name", "truth"),
    [
        (T1([0], DELAYS), "relaxation_time", 80e-6),
        (T2Ramsey([0], DELAYS, osc_freq=40e3), "ramsey_time", 50e-6),
        (T2Hahn([0], DELAYS), "echo_time", 50e-6),
        (ZZRamsey((0, 1), max_delay=30e-6), "f_zz", -30e3),
    ],
)
def test_a_newer_stock_result_replaces_what_it_contradicts(stock, name, truth, tmp_path):
    survey = run(nm.DeviceSurvey([0, 1]), device(BEFORE))
    runs = [survey, run(stock, device(AFTER), 4000)]
    for source in (runs, stored(tmp_path / "lab.sqlite", *runs)):
        assert newest(source, name).value == pytest.approx(truth, rel=0.08)
        assert name in nm.DeviceNoise.from_runs(source).changes(survey).name.tolist()


def test_history_marks_a_stock_result_as_status_does(cli):
    runs = run(nm.DeviceSurvey([0]), device(BEFORE)), run(T1([0], DELAYS), device(AFTER))
    text = cli("history", stored("lab.sqlite", *runs), "--qubit", 0, "--name", "relaxation_time")
    assert ["changed by -" in line for line in text.splitlines()[2:]] == [False, True]


def test_a_stock_t2_star_leaves_a_fluctuator_alone():
    backend = device(BEFORE, beat_frequency={0: 6e3})
    survey = run(nm.DeviceSurvey([0, 1]), backend)
    stock = run(T2Ramsey([0], DELAYS, osc_freq=40e3), backend)
    assert newest(stock, "ramsey_time").value < 0.5 * newest(survey, "ramsey_time").value
    assert newest([survey, stock], "ramsey_time").run == survey.experiment_id


@pytest.mark.parametrize("flatten", [True, False])
def test_a_stock_t1_in_a_batch_adds_its_qubit_to_the_status(flatten, cli):
    batch = BatchExperiment([nm.DeviceSurvey([0]), T1([1], DELAYS)], flatten_results=flatten)
    data = batch.run(device(AFTER), backend_run=True, shots=1000).block_for_results()
    budgets = json.loads(cli("status", stored("lab.sqlite", data), "--json"))["error_budget"]
    assert [budget["qubit"] for budget in budgets] == [0, 1]
    by_hand = 0.5 - (2 * np.exp(-10 / 160) + np.exp(-10 / 80)) / 6
    assert budgets[1]["total"] == pytest.approx(by_hand, rel=0.1)
    assert "Qubit 1" not in cli("status", "lab.sqlite", "--out", "now")
