import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from unittest.mock import MagicMock

import numpy as np
import pytest
from qiskit_experiments.database_service import DbAnalysisResultData, DbExperimentData
from qiskit_experiments.database_service.exceptions import (
    ExperimentDataError,
    ExperimentEntryNotFound,
)
from qiskit_experiments.framework import BatchExperiment, ExperimentData, ExperimentDecoder
from qiskit_experiments.framework.provider_interfaces import ExperimentService
from qiskit_experiments.library import T1
from qiskit_ibm_experiment import IBMExperimentService

from qiskit_nonmarkov import (
    IdleNoiseSimulator,
    MasterEquation,
    SpectatorZZCharacterization,
    SQLiteExperimentService,
    analyze,
    write_report,
)
from qiskit_nonmarkov.store.database import Database
from tests.support.helpers import pair_device, pull, row, rows, run
from tests.support.stores import exact, fingerprint, small_run

ROOT = Path(__file__).parents[2]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "store.sqlite"


def save(data, path):
    data.service = SQLiteExperimentService(path)
    data.save(suppress_errors=False)
    return data


def load(run_id, path, **options):
    return ExperimentData.load(run_id, SQLiteExperimentService(path, **options))


def test_processes_share_a_store_and_every_bit_survives(path):
    command = [sys.executable, "-m", "tests.support.stores", str(path), "5"]
    writers = [
        subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE, text=True) for _ in range(2)
    ]
    ids = [run_id for writer in writers for run_id in writer.communicate()[0].split()]
    assert len(ids) == 10
    assert {
        run.experiment_id for run in SQLiteExperimentService(path).experiments(parent_id=None)
    } == set(ids)
    assert all(fingerprint(load(run_id, path)) == fingerprint(small_run()) for run_id in ids)


def test_a_characterization_comes_back_and_is_analysed_again(characterization, path):
    data = save(characterization.copy(), path)
    loaded = load(data.experiment_id, path)
    assert fingerprint(loaded) == fingerprint(data)
    assert loaded.figure(0).figure == load(data.experiment_id, path).figure(0).figure

    again = characterization.experiment.analysis.run(loaded, plot=False).block_for_results()
    assert not again.errors()
    assert row(again, "f_zz", 0, 1).value == row(data, "f_zz", 0, 1).value
    again.save(suppress_errors=False)
    assert fingerprint(load(data.experiment_id, path)) == fingerprint(data)
    assert fingerprint(load(again.experiment_id, path)) == fingerprint(again)


@pytest.mark.parametrize("flatten", [True, False])
def test_a_stock_batch(path, flatten):
    parts = [T1([0], np.linspace(0, 4e-4, 12)), SpectatorZZCharacterization([0, 1])]
    batch = BatchExperiment(parts, flatten_results=flatten)
    data = save(batch.run(pair_device(), shots=300, backend_run=True).block_for_results(), path)
    loaded = load(data.experiment_id, path)
    assert exact(row(loaded, "T1").value) == exact(row(data, "T1").value)
    assert fingerprint(loaded)["figures"] == fingerprint(data)["figures"]
    stock = loaded if flatten else loaded.child_data(0)
    assert len(stock.artifacts("curve_data").data.dataframe) > 12
    assert row(batch.analysis.run(loaded), "f_zz").value == row(data, "f_zz").value
    # This also has the T1 sweep.
    joint = analyze(loaded, plot=False)
    assert pull(row(joint, "f_zz"), row(data, "f_zz").value) < 0.1
    assert row(joint, "relaxation_time").error < row(data, "relaxation_time").error


@pytest.mark.parametrize("saved_before", [True, False])
def test_saving_again_duplicates_and_loses_nothing(path, saved_before):
    experiment = SpectatorZZCharacterization([0, 1])
    data = run(experiment, pair_device(), 300, plot=True)
    data.service = SQLiteExperimentService(path)
    for _ in range(2 * saved_before):
        data.save(suppress_errors=False)
        assert fingerprint(load(data.experiment_id, path)) == fingerprint(data)
    for seed in (1, 2):
        experiment.analysis.run(data, replace_results=True, seed=seed).block_for_results()
    data.save(suppress_errors=False)
    assert fingerprint(load(data.experiment_id, path)) == fingerprint(data)
    assert len(data.figure_names) == len(rows(data, "f_zz")) == 1


def test_deletions_and_edits_are_saved(path):
    data = load(save(small_run(), path).experiment_id, path)
    data.delete_analysis_result("v0")
    data.delete_figure("one.svg")
    data.delete_artifact("a")
    data.tags, data.notes = ["Robert'); DROP TABLE runs; --"], "cooldown 7"
    data.save(suppress_errors=False)
    loaded = load(data.experiment_id, path)
    assert fingerprint(loaded) == fingerprint(data)
    assert (loaded.figure_names, loaded.notes) == ([], "cooldown 7")
    assert [r.experiment_id for r in loaded.service.experiments(tags=data.tags)] == [
        data.experiment_id
    ]


def test_auto_save(path):
    experiment = SpectatorZZCharacterization([0])
    data = experiment.run(
        pair_device(), shots=200, analysis=None, backend_run=True
    ).block_for_results()
    data.service = SQLiteExperimentService(path)
    data.auto_save = True
    assert not experiment.analysis.run(data, replace_results=True).block_for_results().errors()
    loaded = load(data.experiment_id, path)
    assert (fingerprint(loaded)["results"], loaded.figure_names) == (
        fingerprint(data)["results"],
        data.figure_names,
    )


def test_the_protocol_called_directly(path, tmp_path):
    store = SQLiteExperimentService(path)
    assert all(hasattr(store, name) for name in vars(ExperimentService) if not name.startswith("_"))
    store.create_or_update_experiment(DbExperimentData("e", metadata={"a": 1}))
    store.create_analysis_results([DbAnalysisResultData(name, "e", name) for name in "pq"])
    store.create_or_update_analysis_result(DbAnalysisResultData("p", "e", "renamed"), create=False)
    assert store.create_or_update_figure("e", b"<svg/>", "f.svg") == ("f.svg", 6)
    store.file_upload("e", "d.json", {"x": 1e-20})
    store.delete_analysis_result("q")

    other = SQLiteExperimentService(path)
    assert other.experiment("e").metadata == {"a": 1}
    assert [result.result_type for result in other.analysis_results()] == ["renamed"]
    assert other.analysis_result("p").experiment_id == "e"
    assert not other.analysis_results(result_type="q")
    assert other.figure("e", "f.svg", tmp_path / "f.svg") == 6
    assert (other.files("e")["files"][0]["Key"], other.file_download("e", "d.json")) == (
        "d.json",
        {"x": 1e-20},
    )
    store.delete_figure("e", "f.svg")
    store.file_delete("e", "d.json")
    assert (other.experiment("e").figure_names, other.experiment_has_file("e", "d.json")) == (
        [],
        False,
    )
    store.delete_experiment("e")
    for call in (other.experiment, other.analysis_result, lambda name: other.figure(name, "f.svg")):
        with pytest.raises(ExperimentEntryNotFound):
            call("e")
    store.delete_experiment(save(small_run(), path).experiment_id)
    assert not other.experiments()


class Killed(BaseException):
    pass


def save_until(data, transactions, monkeypatch):
    """Save, and die just before the given transaction. Returns whether the save got through."""
    original, budget = Database.transaction, iter(range(transactions))

    def limited(self, **options):
        if next(budget, None) is None:
            raise Killed
        return original(self, **options)

    with monkeypatch.context() as patch, suppress(Killed):
        patch.setattr(Database, "transaction", limited)
        data.save()
        return True
    return False


def test_a_first_save_that_dies_anywhere_is_not_shown(path, monkeypatch):
    for transactions in range(1, 50):
        data = small_run(SQLiteExperimentService(path))
        if save_until(data, transactions, monkeypatch):
            break
        assert not SQLiteExperimentService(path).experiments(parent_id=None)
        with pytest.raises(ExperimentDataError, match="did not finish"):
            load(data.experiment_id, path)
    assert transactions > 8
    assert fingerprint(load(data.experiment_id, path)) == fingerprint(data)


@pytest.mark.filterwarnings("ignore:A later save")
@pytest.mark.parametrize("transactions", range(1, 7))
def test_a_later_save_that_dies_leaves_the_earlier_one(path, monkeypatch, transactions):
    data = save(small_run(with_child=False), path)
    before = fingerprint(data)
    data.delete_analysis_result("v0")
    data.add_analysis_results(name="new", value=1.0, quality="good", unit="")
    data.artifacts("b").data = "changed"
    finished = save_until(data, transactions, monkeypatch)
    assert fingerprint(load(data.experiment_id, path)) == (
        fingerprint(data) if finished else before
    )


def test_an_unfinished_save_can_be_opened_on_request(path, monkeypatch):
    data = small_run(SQLiteExperimentService(path), with_child=False)
    save_until(data, 2, monkeypatch)
    assert (
        fingerprint(load(data.experiment_id, path, allow_unfinished=True))["results"]
        == fingerprint(data)["results"]
    )


def test_a_full_disk_is_named_and_loses_nothing(path, monkeypatch):
    earlier, connect = save(small_run(), path), sqlite3.connect

    def without_room(*arguments, **options):
        connection = connect(*arguments, **options)
        connection.execute("PRAGMA max_page_count = 1")
        return connection

    data = small_run(SQLiteExperimentService(path))
    with monkeypatch.context() as patch:
        patch.setattr(sqlite3, "connect", without_room)
        with pytest.raises(ExperimentDataError, match="the disk is full"):
            data.save()
    assert fingerprint(load(earlier.experiment_id, path)) == fingerprint(earlier)
    data.save(suppress_errors=False)
    assert load(data.experiment_id, path).metadata["padding"] == earlier.metadata["padding"]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"delay_s,count\n" * 20, "not a result store"),
        (b"x", "not a result store"),
        ("CREATE TABLE theirs (a)", "not a result store"),
        ("PRAGMA user_version = 3", "schema version 3 is newer"),
    ],
)
def test_other_files_are_refused_and_left_alone(path, content, cause):
    if isinstance(content, bytes):
        path.write_bytes(content)
    else:
        if "version" in content:
            SQLiteExperimentService(path)
        with closing(sqlite3.connect(path)) as connection:
            connection.execute(content)
    before = path.read_bytes()
    with pytest.raises(ExperimentDataError, match=cause):
        SQLiteExperimentService(path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_store_of_each_format_opens_whole(version, path, tmp_path, without_rendering):
    """A fixture is never rewritten. A new format gets a fixture of its own."""
    shutil.copy(ROOT / "tests" / "fixtures" / f"store_v{version}.sqlite", path)
    store = SQLiteExperimentService(path)
    (small,) = store.experiments(experiment_type="Small", parent_id=None)
    assert fingerprint(load(small.experiment_id, path)) == fingerprint(small_run())
    # `analyze` pools the counts of the batch's parts, so its value may move by the stored error.
    for kind, allowed in (("BatchExperiment", 3), ("DeviceSurvey", 1)):
        data = load(store.experiments(experiment_type=kind)[0].experiment_id, path)
        assert pull(row(data, "f_zz"), 28e3) < 4
        again = row(analyze(data, plot=False), "f_zz")
        assert pull(again, 28e3) < 4
        assert pull(row(data, "f_zz"), again.value) < allowed
        assert abs(MasterEquation.from_experiment_data(data, 0).mode_functions(17.9e-6)[1]) < 0.1
        assert IdleNoiseSimulator.from_experiment_data(data).num_qubits == 2
        write_report(data, tmp_path / f"{kind}.html", qubits=[0])
        assert (tmp_path / f"{kind}.html").read_text(encoding="utf-8").count("<img") >= 2


class IBMClient(IBMExperimentService):
    """Version 0.4.8 rejects Qiskit Experiments' enum of qualities, and drops every result."""

    def create_analysis_results(self, data, **options):
        converted = [replace(result, quality=result.quality.value) for result in data]
        return super().create_analysis_results(converted, **options)


def test_payloads_for_ibms_client(characterization):
    """The client builds its requests as usual; its transport is replaced, so nothing is sent."""
    service = IBMClient(local=True, local_save=False, prompt_for_delete=False)
    transport = service._api_client = MagicMock()
    data = characterization.copy()
    data.service = service
    data.save(suppress_errors=False)

    def strict(text):
        return json.loads(
            text,
            cls=ExperimentDecoder,
            parse_constant=lambda name: pytest.fail(f"{name} is not JSON"),
        )

    assert (
        strict(transport.experiment_upload.call_args.args[0])["type"]
        == "NonMarkovianCharacterization"
    )
    sent = [strict(call.args[0]) for call in transport.analysis_result_create.call_args_list]
    assert sorted(result["type"] for result in sent) == sorted(
        data.analysis_results(dataframe=True).name
    )
    (coupling,) = [r for r in sent if (r["type"], r["device_components"]) == ("f_zz", ["Q0", "Q1"])]
    assert (coupling["fit"]["_value"].n, coupling["fit"]["unit"]) == (
        row(data, "f_zz", 0, 1).value,
        "Hz",
    )
    assert transport.experiment_plot_upload.call_count == 4
    files = {call.args[1]: call.args[2] for call in transport.experiment_file_upload.call_args_list}
    assert "counts" in strict(files["metadata.json"])["component_metadata"][0]["nonmarkov"]
    assert "memory_kernel.zip" in files
