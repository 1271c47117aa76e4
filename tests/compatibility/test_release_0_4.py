"""The names of release 0.4, and the runs that it stored.

`fixtures/write_release_0_4.py` had the release itself write both.
"""

import inspect
import json
import re
import shutil
from operator import attrgetter
from pathlib import Path
from string import Formatter

import pytest
from qiskit import QuantumCircuit
from qiskit_experiments.framework import ExperimentData

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.results.reasons import Why
from qiskit_nonmarkov.runs.rows import artifacts_of, estimates_of
from tests.support.helpers import pull, row, rows

FIXTURES = Path(__file__).parents[1] / "fixtures"
NAMES = json.loads((FIXTURES / "release_0_4_names.json").read_text())
# By the tag of each stored run: its numbers of rows and of artifacts, a result, and the truth.
STORED_RUNS = {
    "spectators": (32, 10, "f_zz", 28e3),
    "survey": (58, 18, "beat_frequency", 8e3),
    "readout": (3, 2, "readout_phase", 0.3),
    "jump": (25, 11, "frequency_jump", -12e3),
    "table": (5, 5, "relaxation_time", 5e-5),
    "doubts": (11, 10, "relaxation_time", 5e-5),
}
MISFIT = "the decay is not exponential (reduced χ² 32.3)"


def stored(tag, folder):
    store = nm.SQLiteExperimentService(shutil.copy(FIXTURES / "release_0_4.sqlite", folder))
    (entry,) = store.experiments(tags=[tag], parent_id=None)
    return ExperimentData.load(entry.experiment_id, store)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("tag", STORED_RUNS)
def test_a_stored_run_opens_whole_and_is_analysed_again(tag, tmp_path):
    data, (num_rows, num_artifacts, name, truth) = stored(tag, tmp_path), STORED_RUNS[tag]
    assert (len(estimates_of(data)), len(artifacts_of(data))) == (num_rows, num_artifacts)
    again = nm.analyze(data, plot=False)
    for version in (data, again):
        assert pull(rows(version, name)[0], truth) < 4
    for found in (estimates_of, artifacts_of):
        assert {old.name for old in found(data)} <= {new.name for new in found(again)}
    assert f"all {num_rows} results" in nm.summarize(data, idle_time=5e-6)
    nm.write_report(data, tmp_path / "page.html", idle_time=5e-6)
    assert data.experiment_id in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_stored_reasons_keep_their_words(tmp_path):
    doubts, jump = stored("doubts", tmp_path), stored("jump", tmp_path)
    assert row(doubts, "relaxation_time", 1).doubt == MISFIT
    assert row(doubts, "faulty_delay", 0).value == pytest.approx(100e-6)
    assert "the point at 100 µs is faulty" in nm.summarize(doubts, all_rows=True)
    assert "jumped by -12.1 kHz at 50% of the job" in " ".join(nm.summarize(jump).split())


def test_a_noise_file_opens_with_its_doubts():
    noise = nm.DeviceNoise.load(FIXTURES / "release_0_4.json")
    times = noise.table().query("name == 'relaxation_time'")
    assert times.value.tolist() == pytest.approx([49.46e-6, 48.51e-6], rel=1e-3)
    assert (times.quality.tolist(), times.reason.iloc[1]) == (["good", "bad"], MISFIT)


def test_stored_runs_give_the_budget_that_the_release_printed(tmp_path):
    budget = nm.error_budget(stored("survey", tmp_path), 10e-6, stderr=True)
    assert budget.total.tolist() == pytest.approx([0.169, 0.145], rel=0.01)
    assert budget.decoupled.tolist() == pytest.approx([0.0337, 0.0343], rel=0.01)
    assert budget.total_stderr.between(1e-5, 0.01).all()


def test_stored_runs_serve_circuits(tmp_path):
    backend = nm.IdleNoiseSimulator(2, f_zz={(0, 1): 28e3})
    noise = nm.DeviceNoise.from_runs([stored("survey", tmp_path), stored("readout", tmp_path)])
    circuit = QuantumCircuit(2)
    circuit.sx([0, 1])
    circuit.delay(10, unit="us")
    circuit.sx([0, 1])
    circuit.measure_all()
    best = nm.noise_aware_pass_manager(backend, noise, optimization_level=1).run(circuit)
    assert best.metadata["noise_aware"]
    assert best.count_ops()["x"] >= 2
    assert len(nm.circuit_noise(best, backend, noise).table())


def test_the_public_names():
    assert set(NAMES["public"].split()) <= set(nm.__all__)


@pytest.mark.parametrize("name", NAMES["arguments"])
def test_arguments_keep_their_names_and_places(name):
    signature = inspect.signature(attrgetter(name)(nm))
    words = NAMES["arguments"][name].split()
    released = [word for word in words if word not in ("*", "**")]
    by_place = words[: words.index("*")] if "*" in words else released
    assert set(released) <= signature.parameters.keys()
    assert list(signature.bind_partial(*by_place).arguments) == by_place
    # No argument that was added since is required, and any that were passed on still are.
    signature.bind(**dict.fromkeys([*released, *["any_other"] * ("**" in words)]))


@pytest.mark.parametrize("command", NAMES["flags"])
def test_the_flags(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    offered = re.findall(r"--[\w-]+", capsys.readouterr().out)
    assert set(NAMES["flags"][command].split()) <= set(offered)


def test_the_manual_still_lists_every_result_and_artifact():
    page = (Path(__file__).parents[2] / "docs" / "results.md").read_text(encoding="utf-8")
    names = f"{NAMES['results']} {NAMES['artifacts']}".split()
    assert [name for name in names if f"`{name}`" not in page] == []


def test_every_kind_of_reason_is_worded_from_the_details_that_were_stored():
    """noise.json keeps a reason as the name of its kind and its details."""
    assert NAMES["reasons"].keys() <= Why.__members__.keys()
    for name, details in NAMES["reasons"].items():
        needed = {field for _, field, _, _ in Formatter().parse(Why[name].finding) if field}
        assert needed <= set(details.split()), name
        assert str(Why[name]) == name.lower()
