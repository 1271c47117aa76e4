"""What release 0.3 added to the names of 0.2, and the runs that it stored."""

import json
import shutil
from pathlib import Path

import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_experiments.framework import ExperimentData, ExperimentDecoder

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.runs.rows import artifacts_of, estimates_of
from tests.support.helpers import pair_device, pull, row, rows, run

STORE = Path(__file__).parents[1] / "fixtures" / "release_0_3.sqlite"
# By the tag of each stored run: its numbers of rows and of artifacts, a result, and the truth.
STORED_RUNS = {
    "survey": (86, 22, "beat_frequency", 8e3),
    "readout": (3, 0, "readout_phase", 0.3),
    "defect": (32, 9, "defect_coupling", 25e3),
    "line": (34, 10, "relaxation_time", 2e-4),
    "table": (5, 4, "relaxation_time", 5e-5),
}
ARTIFACTS = {
    "idle_model": """fit measured frequency decay dephasing spectators terms causes pulse_loss
        pulse_time longest_delay doubt""",
    "decoupling_table": "fit pulses sequences times coherence population doubt",
    "master_equation": """fit omega_0 transverse_rate gamma_down thermal_population slow_noise
        envelope k1 k2 doubt""",
    "device_model": "fit fitted qubits edges doubts gates",
    "fit_report": "fit report params",
}
BUDGET_COLUMNS = """relaxation dephasing zz fluctuator stray_zz gaussian_noise defect flicker_noise
    noise_line collision undecided readout total decoupled"""
# A saved `config()` names the class of its experiment or analysis by its module.
STORED_CLASSES = {
    "analysis.analyses": """SpectatorZZAnalysis BackflowAnalysis IdleProcessAnalysis
        MutualInfoAnalysis""",
    "analysis.characterization": "CharacterizationAnalysis",
    "analysis.readouts": "ReadoutIdleAnalysis",
    "analysis.survey": "SurveyAnalysis",
    "analysis.table": "MemoryAnalysis",
    "experiments.backflow": "BackflowExperiment",
    "experiments.characterization": "NonMarkovianCharacterization",
    "experiments.mutual_info": "MutualInfoExperiment",
    "experiments.process": "IdleProcessTomography",
    "experiments.readout_idle": "ReadoutIdleExperiment",
    "experiments.spectator_zz": "SpectatorZZCharacterization",
    "experiments.spectroscopy": "NoiseSpectroscopy",
    "experiments.survey": "DeviceSurvey",
    "physics.kernel": "MemoryKernel",
}


def stored(tag, folder):
    store = nm.SQLiteExperimentService(shutil.copy(STORE, folder))
    (entry,) = store.experiments(tags=[tag], parent_id=None)
    return ExperimentData.load(entry.experiment_id, store)


@pytest.mark.parametrize("tag", STORED_RUNS)
def test_a_stored_run_opens_whole(tag, tmp_path):
    data, (num_rows, num_artifacts, name, truth) = stored(tag, tmp_path), STORED_RUNS[tag]
    assert (len(estimates_of(data)), len(artifacts_of(data))) == (num_rows, num_artifacts)
    assert pull(rows(data, name)[0], truth) < 4
    assert f"all {num_rows} results" in nm.summarize(data, idle_time=5e-6)
    nm.write_report(data, tmp_path / "page.html", idle_time=5e-6)
    assert data.experiment_id in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_stored_runs_give_the_budget_that_the_release_printed(tmp_path):
    survey, readout = stored("survey", tmp_path), stored("readout", tmp_path)
    budget = nm.error_budget(data=survey, idle_time=10e-6)
    assert list(budget.columns) == BUDGET_COLUMNS.split()
    assert budget.total.tolist() == pytest.approx([0.14, 0.18, 0.035], rel=0.04)
    assert budget.decoupled.tolist() == pytest.approx([0.036, 0.042, 0.022], rel=0.04)
    assert nm.error_budget([survey, readout], 10e-6).readout[1] == pytest.approx(0.021, rel=0.04)
    beside_a_defect = nm.error_budget(stored("defect", tmp_path), 10e-6).loc[0]
    assert beside_a_defect[["total", "decoupled"]].tolist() == pytest.approx(
        [0.43, 0.041], rel=0.04
    )


def test_stored_runs_serve_the_pass(tmp_path):
    backend = nm.IdleNoiseSimulator(3, f_zz={(0, 1): 28e3, (1, 2): -9e3})
    circuit = QuantumCircuit(3, 1)
    circuit.sx([0, 1])
    circuit.barrier()
    circuit.measure(2, 0)
    circuit.delay(10_000, 2)
    circuit.barrier()
    circuit.sx([0, 1])
    runs = [stored("survey", tmp_path), stored("readout", tmp_path)]
    assert nm.decoupling_pass_manager(backend, runs).run(circuit).count_ops()["x"] >= 4
    assert transpile(circuit, backend, scheduling_method="nonmarkov").count_ops()["x"] == 4


@pytest.mark.parametrize("module", STORED_CLASSES)
def test_the_classes_that_stored_configs_name(module):
    for name in STORED_CLASSES[module].split():
        reference = {"name": name, "module": f"qiskit_nonmarkov.{module}", "version": "0.3.0"}
        text = json.dumps({"__type__": "type", "__value__": reference})
        assert json.loads(text, cls=ExperimentDecoder).__name__ == name


def test_results_and_artifacts(characterization):
    for name, keys in ARTIFACTS.items():
        assert set(keys.split()) <= characterization.artifacts(name).data.keys()
    assert row(characterization, "idle_pulses").extra["sequence"]


def test_the_options_of_the_fit():
    options = {"p0": {"J_1": 8e4}, "bounds": {"gamma_phi": (0, None)}}
    options["fixed_parameters"] = {"gamma_down": 5e3}
    data = run(nm.SpectatorZZCharacterization([0, 1]), pair_device(), 300, **options)
    assert row(data, "gamma_down", 0).value == 5e3
    assert nm.MasterEquation(gamma_down=1e9, thermal_population=0.1).evolve(
        "0", 1e-6
    ).probabilities() == pytest.approx([0.9, 0.1])


def test_the_readout_experiment_and_the_simulators_noise():
    noise = {"relaxation_spread": 0.1, "relaxation_wander": 0.1, "frequency_wander": 100}
    noise |= {"relaxation_switches": {}, "collisions": {}, "line_frequency": 5e4}
    noise |= {"line_amplitude": 100, "listed_operations": False, "feedforward_time": 1e-7}
    backend = pair_device(readout_effects={(0, 1): {"phase": 0.2}}, **noise)
    experiment = nm.ReadoutIdleExperiment([0], read_qubits=[1], instruction="measure")
    data = run(experiment, backend, 100)
    assert pull(row(data, "readout_phase"), 0.2) < 4
    assert {"instruction", "shares", "echoed"} <= row(data, "readout_phase").extra.keys()
    assert rows(data, "readout_dephasing")
    assert rows(data, "readout_flip")


def test_the_flags(cli):
    flags = "--backend fake_manila --qubits 0 --read-qubits 1 --instruction measure --realistic"
    assert json.loads(cli("readout", *flags.split(), "--dry-run", "--json"))["jobs"] == 1
    values = "\n".join(f"{4 * k},{0.93**k + 0.01 * (-1) ** k}" for k in range(1, 30))
    Path("sweep.csv").write_text(f"delay,p1\n{values}")
    flags = "--delay-unit us --experiment t1 --idle-time-us 3"
    assert "3 µs" in cli("analyze", "sweep.csv", *flags.split())
