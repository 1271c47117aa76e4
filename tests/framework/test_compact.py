"""A wide run is kept compactly, and nothing that an analysis needs is lost."""

import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov import DeviceSurvey, MemoryKernel, SQLiteExperimentService, analyze
from qiskit_nonmarkov.acquire.journal import Journal
from qiskit_nonmarkov.framework.rounding import with_rounded_curves
from qiskit_nonmarkov.report.csv_files import csv_tables
from qiskit_nonmarkov.results.artifacts import Artifact
from qiskit_nonmarkov.runs.rows import artifacts_of
from qiskit_nonmarkov.store.stored_runs import save_to
from tests.support.helpers import pair_device, pull, row, run


@pytest.mark.parametrize("width", [3, 16, 157])
def test_a_jobs_shots_come_back_whole(width, tmp_path):
    bits = np.random.default_rng(0).integers(2, size=(1000, width))
    shots = ["".join(map(str, shot)) for shot in bits]
    journal = Journal(tmp_path, {}, "id", "", [{}], [1], ["job"], [1])
    journal.write_shots(0, [shots], [0])
    (datum,) = journal.raw_data()
    assert datum["counts"] == {shot: shots.count(shot) for shot in shots}
    assert sorted(datum["memory"][:500]) == sorted(shots[:500])
    assert (tmp_path / "jobs" / "000.json").stat().st_size < len(shots) * (width / 5 + 4)


def test_an_earlier_store_gets_the_new_version_only_when_it_is_written_to(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / "store_v2.sqlite", tmp_path)

    def version():
        with closing(sqlite3.connect(path)) as connection:
            return connection.execute("PRAGMA user_version").fetchone()[0]

    store = SQLiteExperimentService(path)
    results = store.analysis_results()
    assert version() == 1
    store.create_or_update_analysis_result(results[0])
    assert version() == 2
    assert [r.result_id for r in store.analysis_results()] == [r.result_id for r in results]


def test_curves_keep_four_digits_and_poles_all():
    times = np.linspace(0, np.pi * 1e-5, 400)
    kernel = MemoryKernel([-np.pi], [np.e], band_times=times, band_errors=np.exp(1j * times))
    curves = {"kernel": kernel, "xi_2": np.exp(1e6j * times), "delays": times[:20]}
    kept = with_rounded_curves(Artifact("model_curves", (0,), curves)).content
    assert 0 < np.abs(kept["xi_2"] - curves["xi_2"]).max() < 1e-4
    assert np.array_equal(kept["delays"], curves["delays"])
    assert np.array_equal(kept["kernel"](times), kernel(times))
    assert kept["kernel"].band(times) == pytest.approx(kernel.band(times), rel=1e-3)


def test_a_surveys_table_of_one_qubit_gives_its_results():
    data = run(DeviceSurvey([0, 1]), pair_device(), 300)
    table = dict(csv_tables(data))["counts/qubit_0.csv"]
    assert not table.basis_1.isin(["X", "Y"]).any()
    again = analyze(table, plot=False, compare_models=False)
    for name in ("relaxation_time", "echo_time", "detuning"):
        assert pull(row(again, name), row(data, name, 0).value) < 0.5


def test_artifacts_come_back_from_their_compressed_archive(tmp_path):
    data = run(DeviceSurvey([0, 1]), pair_device(), 300)
    store = SQLiteExperimentService(tmp_path / "runs.sqlite")
    save_to(data, store)
    with closing(sqlite3.connect(store.path)) as connection:
        query = "SELECT content FROM items WHERE name = 'fitted_sweeps.zip'"
        (stored,) = connection.execute(query).fetchone()
    assert not stored.startswith(b"PK")
    loaded = ExperimentData.load(data.experiment_id, store)
    found, written = (
        sorted(artifacts_of(each, "fitted_sweeps"), key=lambda a: a.qubits)
        for each in (loaded, data)
    )
    np.testing.assert_equal([a.content for a in found], [a.content for a in written])
    assert len(found) == 2
