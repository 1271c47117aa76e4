"""Every name, argument, option, flag and result of release 0.1, used as its manual describes."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_nonmarkov as nm
from tests.support.helpers import pair_device, pull, row, rows, run

RESULTS = """summary drift_p_value memory_source J_0q f_zz omega_0 gamma_down gamma_phi
    transverse_rate beat_frequency kernel_poles kernel_residues kernel_delta longitudinal_p_value
    mse_model mse_memoryless memoryless_error holdout_mse_memoryless holdout_mse_scalar_kernel
    holdout_mse_channel_resolved decoupling_scheme decoupling_gain backflow_p_value
    cp_divisibility_p_value mutual_info_p_value blp_measure best_pair_blp_measure
    rms_trace_distance min_choi_eigenvalue rhp_measure mutual_info_peak"""
ARTIFACTS = {
    "model_curves": "times xi_1 xi_1_error xi_2 xi_2_error memoryless_xi_2 measured",
    "fit_covariance": "names values covariance",
    "backflow_curves": "pairs",
    "idle_channels": """choi choi_error condition_number well_conditioned min_eigenvalue
        min_eigenvalue_error trace_residual feasibility_residual significant""",
    "mutual_info_curves": "curves",
    "master_equation": "omega_0 transverse_rate gamma_down slow_noise k1",
    "device_model": "qubits edges",
}
DELAYS = np.linspace(0, 1, 12) ** 1.3 * 60e-6
SHARED = {"delays": DELAYS, "calibrate_readout": False, "monitor_drift": False}
MATRIX = [[0.98, 0.02], [0.02, 0.98]]


def test_results_artifacts_and_figures(characterization):
    assert [name for name in RESULTS.split() if not rows(characterization, name)] == []
    assert {"criterion", "p_value"} <= row(characterization, "memory_source").extra.keys()
    assert len(row(characterization, "best_pair_blp_measure").extra["direction"]) == 3
    assert row(characterization, "kernel_poles").extra["route"] == "closed_form"
    for name, keys in ARTIFACTS.items():
        assert set(keys.split()) <= characterization.artifacts(name).data.keys()
    kernel = characterization.artifacts("memory_kernel").data
    assert abs(kernel(0.0)) > 10 * abs(kernel.band(0.0)) > 0
    figures = ("memory_model_Q0", "backflow_Q0", "divisibility_Q0", "mutual_info_Q0_Q1")
    assert {f"{name}.svg" for name in figures} <= set(characterization.figure_names)


@pytest.mark.parametrize(
    ("device", "name", "truth"),
    [
        ({"slow_noise": {0: 4e3}}, "slow_noise", 4e3),
        ({"beat_frequency": {0: 15e3}, "beat_imbalance": {0: 0.4}}, "beat_imbalance", 0.4),
        ({"preparation_error": {1: 0.06}}, "thermal_population", 0.06),
    ],
)
def test_results_that_the_data_must_call_for(device, name, truth):
    experiment = nm.SpectatorZZCharacterization([0, 1], spectator_state="0")
    assert pull(row(run(experiment, pair_device(**device), 4000), name), truth) < 4


@pytest.mark.parametrize(
    ("kind", "options", "analysis", "result"),
    [
        (
            nm.SpectatorZZCharacterization,
            {"spectator_state": ["+"], "measure_spectators": False, "probe_spectators": True},
            {"spectator_t1": [2e-4], "kernel_route": "exponentials", "compare_models": False},
            "kernel_poles",
        ),
        (
            nm.BackflowExperiment,
            {"spectator_states": ["+", ["1"]], "decoupling": "simultaneous"},
            {},
            "blp_measure",
        ),
        (nm.IdleProcessTomography, {"spectator_state": "1"}, {}, "rhp_measure"),
        (
            nm.MutualInfoExperiment,
            {"states": ["+i"], "spectator_state": "0"},
            {},
            "mutual_info_peak",
        ),
        (
            nm.NonMarkovianCharacterization,
            {"preset": "paper", "spectator_state": "+"},
            {"compare_models": False},
            "summary",
        ),
        (
            nm.DeviceSurvey,
            {"edges": [(0, 1)]},
            {"kernel_route": "closed_form", "executor": ThreadPoolExecutor(1), "progress": False},
            "f_zz",
        ),
    ],
)
def test_experiments_and_their_options(kind, options, analysis, result):
    experiment = kind(physical_qubits=[0, 1], backend=pair_device(), **SHARED | options)
    shared = {"plot": False, "seed": 3, "assignment_matrices": {0: MATRIX, 1: MATRIX}}
    data = run(experiment, pair_device(), 300, **shared | analysis)
    assert len(rows(data, result)) == 1
    assert {datum["shots"] for datum in data.data()} == {300}
    assert len(kind.from_config(experiment.config()).circuits()) == len(data.data())


def test_reports(characterization, tmp_path):
    assert nm.summarize(data=characterization).startswith("Qubit 0 has memory")
    assert nm.plot_qubit(data=characterization, qubit=0).axes
    nm.write_report(data=characterization, path=tmp_path / "page", qubits=[0], overwrite=True)
    with pytest.raises(nm.InputError, match="exists"):
        nm.write_report(characterization, tmp_path / "page")


def test_predictions(characterization):
    kernel = nm.MemoryKernel(poles=[-1e4], residues=[-8e9], delta=0j, route="user")
    own = {"gamma_down": 5e3, "gamma_phi": 1e3, "omega_0": 1e4, "slow_noise": 1e2}
    for equation in (
        nm.MasterEquation(k1=None, k2=kernel, **own),
        nm.MasterEquation.from_experiment_data(data=characterization, qubit=0, gamma_down=5e3),
    ):
        excited = equation.evolve(state="1", time=1e-5).probabilities()[1]
        assert excited == pytest.approx(np.exp(-0.05))
        assert equation.mode_functions(times=[1e-5])[0] == pytest.approx([excited])
        assert equation.is_completely_positive(times=[1e-5], tolerance=1e-8)
        assert equation.aer_error(time=1e-5).to_quantumchannel() == equation.channel(time=1e-5)


def test_simulators_and_the_pass_manager(characterization):
    circuit = QuantumCircuit(2)
    circuit.x([0, 1])
    circuit.delay(16_000)
    circuit.measure_all()
    noise = {"t1": 2e-4, "t2": 1e-4, "detuning": 1e3, "beat_frequency": 5e3, "beat_imbalance": 0.1}
    noise |= {"slow_noise": 1e3, "readout_error": 0.01, "preparation_error": 0.01}
    for backend in (
        nm.IdleNoiseSimulator(num_qubits=2, f_zz={(0, 1): 5e4}, target=None, name="own", **noise),
        nm.IdleNoiseSimulator.from_backend(backend=FakeManilaV2(), seed=1),
        nm.IdleNoiseSimulator.from_experiment_data(data=characterization, seed=1),
    ):
        padded = nm.decoupling_pass_manager(backend=backend, scheme="staggered", qubits=[0, 1])
        assert padded.run(circuit).count_ops()["x"] == 6
        counts = backend.run(circuit, shots=4000, seed_simulator=1).result().get_counts()
        assert counts["11"] / 4000 == pytest.approx(backend.probabilities(circuit)["11"], abs=0.03)


def test_a_store_of_that_release_with_every_command(cli):
    shutil.copy(Path(__file__).parents[1] / "fixtures" / "store_v1.sqlite", "old.sqlite")
    store = nm.SQLiteExperimentService(path="old.sqlite", allow_unfinished=False)
    run_id = store.experiments(limit=1, experiment_type="DeviceSurvey")[0].experiment_id
    assert store.analysis_results(experiment_id=run_id, result_type="f_zz")
    assert "2 of 2 qubits have memory" in nm.summarize(ExperimentData.load(run_id, store))
    assert "2 of 2 qubits have memory" in cli("analyze", "old.sqlite", "--id", run_id[:8])
    flags = f"--id {run_id} --qubits 0 --out page.html --csv tables --overwrite"
    cli("report", "old.sqlite", *flags.split())
    assert "2 of 2 qubits have memory" in Path("page.html").read_text(encoding="utf-8")
    again = nm.analyze(source="tables/counts/qubit_0.csv", qubits=None, prep=None, shots=None)
    assert pull(row(again, "f_zz"), 28e3) < 4
    flags = "--edge 0,1 --name f_zz --out edge.csv --overwrite"
    assert "kHz" in cli("history", "old.sqlite", *flags.split())
    assert "gamma_down" in cli("history", "old.sqlite", "--qubit", 0)
    store.delete_experiment(run_id)
    assert not store.experiments(experiment_type="DeviceSurvey")


@pytest.mark.parametrize("command", ["run --qubit 0 --spectators 1", "survey --qubits 0,1"])
def test_the_flags_of_a_measurement(cli, command):
    flags = "--backend fake_manila --shots 50 --delays-us 0,4,9,15,22,30,39,49 --seed 1 --out out"
    arguments = f"{command} {flags} --store all.sqlite --json".split()
    arguments += ["--preset", "default"] * command.startswith("run")
    assert json.loads(cli(*arguments, "--dry-run"))["shots"] == 50
    first, resumed = (json.loads(cli(*arguments, *more)) for more in ([], ["--resume"]))
    assert first == resumed
    assert {"run.json", "jobs", "results.sqlite", "report.html", "results.csv"} < {
        path.name for path in Path("out").iterdir()
    }


def test_the_flags_of_a_table(cli):
    times = np.arange(40) * 2.0
    rows = np.column_stack([times, np.cos(0.2 * times) * np.exp(-times / 90), 0 * times, 0 * times])
    np.savetxt("bloch.csv", rows, delimiter=",", header="t_us,x,y,z", comments="")
    flags = "--qubits 4,5 --prep +,+ --shots 200 --spectator-t1-us 300 --seed 1 --out out"
    found = json.loads(cli("analyze", "bloch.csv", *flags.split(), "--store", "all", "--json"))
    assert [4, 5] in [result["qubits"] for result in found["results"]]
    with pytest.raises(SystemExit, match="0"):
        cli("--version")
