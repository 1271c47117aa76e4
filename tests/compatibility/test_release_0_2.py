"""What release 0.2 added to the names of 0.1, and the runs that it stored."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData
from qiskit_experiments.library import T2Ramsey

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.runs.rows import artifacts_of, estimates_of
from tests.support.helpers import pair_device, pull, row, rows, run

STORE = Path(__file__).parents[1] / "fixtures" / "release_0_2.sqlite"
# By the tag of each stored run: its numbers of rows and of artifacts, a result, and the truth.
STORED_RUNS = {
    "defect": (30, 7, "defect_coupling", 30e3),
    "spectrum": (32, 8, "slow_noise", 8e3),
    "jump": (30, 8, "frequency_jump", -12e3),
    "drift": (25, 8, "relaxation_time", 2e-4),
    "survey": (52, 11, "f_zz", 28e3),
    "stock": (30, 7, "beat_frequency", 11e3),
}
RESULTS = """memory_verdict relaxation_time ramsey_time echo_time detuning fluctuator_splitting
    fluctuator_rate fluctuator_population idle_pulses idle_error decoupled_idle_error
    idle_coherence_gain"""
ARTIFACTS = {
    "fitted_sweeps": "sweeps lines",
    "decoupling_table": "pulses times coherence",
    "master_equation": "k2 envelope doubt",
    "device_model": "doubts",
}
COVARIANCE_NAMES = (
    "omega_0 - sum(J)",
    "transverse_rate",
    "gamma_down Q0",
    "J Q1",
    "P(1|0) Q0",
    "pulse_shrinkage",
    "fluctuator splitting 0",
)


def stored(tag, folder):
    store = nm.SQLiteExperimentService(shutil.copy(STORE, folder))
    (entry,) = store.experiments(tags=[tag], parent_id=None)
    return ExperimentData.load(entry.experiment_id, store)


def qubit(**noise):
    return nm.IdleNoiseSimulator(1, t1=2e-4, t2=15e-5, seed=1, **noise)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("tag", STORED_RUNS)
def test_a_stored_run_opens_whole_and_serves_every_use(tag, tmp_path, without_rendering):
    data, (num_rows, num_artifacts, name, truth) = stored(tag, tmp_path), STORED_RUNS[tag]
    assert (len(estimates_of(data)), len(artifacts_of(data))) == (num_rows, num_artifacts)
    for version in (data, nm.analyze(data, plot=False)):
        assert pull(rows(version, name)[0], truth) < 4
    assert "T1" in nm.summarize(data)
    nm.write_report(data, tmp_path / "page.html", qubits=[0])
    assert "<img" in (tmp_path / "page.html").read_text(encoding="utf-8")

    circuit = QuantumCircuit(1, 1)
    circuit.x(0)
    circuit.delay(8000, 0)
    circuit.measure(0, 0)
    twin = nm.IdleNoiseSimulator.from_experiment_data(data, readout_error=0)
    excited, coherence = nm.MasterEquation.from_experiment_data(data, 0).mode_functions(8e-6)
    assert abs(coherence) < 1
    assert twin.probabilities(circuit)["1"] == pytest.approx(excited, abs=0.15)
    assert nm.decoupling_pass_manager(twin, data).run(circuit).count_ops()["measure"] == 1
    assert nm.calibrated_target(data, pair_device()).qubit_properties[0].t1 < 3e-4


def test_results_and_artifacts(characterization):
    assert [name for name in RESULTS.split() if not rows(characterization, name)] == []
    assert {"sources", "preparation"} <= row(characterization, "memory_source").extra.keys()
    assert {"idle_time", "scheme"} <= row(characterization, "idle_pulses").extra.keys()
    for name, keys in ARTIFACTS.items():
        assert set(keys.split()) <= characterization.artifacts(name).data.keys()
    assert set(COVARIANCE_NAMES) <= set(characterization.artifacts("fit_covariance").data["names"])
    assert "kernel_delta" in nm.summarize(characterization, all_rows=True)


@pytest.mark.parametrize(
    ("noise", "results", "artifact"),
    [
        ({"flicker_noise": 2e3}, "flicker_noise cpmg_time spectrum_from spectrum_to", None),
        (
            {"slow_noise": 8e3, "noise_correlation_time": 1e-5},
            "slow_noise noise_correlation_time fluctuator_rate",
            "noise_spectrum",
        ),
        (
            {"defects": {0: {"coupling": 3e4, "detuning": 2e4, "lifetime": 3e-5}}},
            "defect_coupling defect_detuning defect_lifetime",
            None,
        ),
        ({"changes": {0.5: {"detuning": 12e3}}}, "jump_time frequency_jump", "stability_tracks"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_spectroscopy_and_the_simulators_noise(noise, results, artifact):
    experiment = nm.NoiseSpectroscopy(physical_qubits=[0], pulses=[1, 4, 8], budget=30)
    data = run(experiment, qubit(**noise), None, idle_time=1e-5)
    assert [name for name in results.split() if not rows(data, name)] == []
    assert data.artifacts(artifact or "fitted_sweeps").data
    assert 25 < nm.NoiseSpectroscopy([0], backend=qubit(), budget=30).device_time() <= 30


def test_the_simulators_imperfections():
    imperfect = {"readout_crosstalk": 0.015, "thermal_population": 0.01, "over_rotation": 0.01}
    backend = pair_device(gate_duration=4e-8, interleave=False, fluctuators={}, **imperfect)
    data = run(nm.SpectatorZZCharacterization([0, 1]), backend, 4000)
    assert pull(row(data, "readout_crosstalk", 1, 0), 0.015) < 4


def test_stock_runs_and_lab_tables():
    ramsey = T2Ramsey([0], np.linspace(0, 15e-5, 50), osc_freq=6e4)
    ramsey.analysis = nm.MemoryAnalysis()
    data = run(ramsey, qubit(beat_frequency=11e3), compare_models=False)
    assert pull(row(data, "beat_frequency"), 11e3) < 4
    times = np.arange(60) * 2.0
    signal = np.exp(-times / 50) * np.cos(0.3 * times)
    signal += np.random.default_rng(0).normal(0, 0.02, 60)
    signal[7] += 1
    table = pd.DataFrame({"delay_us": times, "signal": signal})
    data = nm.analyze(table, experiment="ramsey", detuning=5e4, plot=False, compare_models=False)
    assert row(data, "faulty_delay").value == pytest.approx(14e-6)


def test_the_choice_of_a_fit_and_the_target(characterization):
    equation = nm.MasterEquation.from_experiment_data(characterization, fit=0)
    assert equation.gamma_down == pytest.approx(1 / 220e-6, rel=0.05)
    assert nm.MasterEquation(envelope=lambda t: 0.5 + 0 * t).mode_functions(1e-6)[1] == 0.5
    twin = nm.IdleNoiseSimulator.from_experiment_data(characterization, fit=0)
    target = nm.calibrated_target(data=characterization, backend=twin)
    assert target.qubit_properties[0].t1 == row(characterization, "relaxation_time").value


def test_the_flags(cli):
    flags = "--backend fake_manila --qubits 0 --budget 3 --rep-delay-us 200 --seed 1 --yes"
    plan = json.loads(cli("spectrum", *flags.split(), "--dry-run", "--json"))
    assert plan["shots"] > 10
    assert "cpmg_time" in cli("spectrum", *flags.split(), "--out", "out", "--all")
    assert "T2 CPMG" in cli("spectrum", "--resume", "out")
    assert "T2 CPMG" in cli("analyze", "out")
    assert "µs" in cli("history", ".", "--qubit", 0, "--name", "relaxation_time,echo_time")
    times = np.arange(40) * 2.0
    chances = 0.5 + 0.4 * np.cos(0.3 * times) * np.exp(-times / 90)
    pd.DataFrame({"delay_us": times, "p1": chances}).to_csv("sweep.csv", index=False)
    flags = "--experiment ramsey --detuning-khz 50 --shots 500 --all"
    assert "ramsey_time" in cli("analyze", "sweep.csv", *flags.split())
