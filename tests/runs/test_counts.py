"""No shot is lost or counted twice, whatever is done with a run in whatever order."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
from qiskit_experiments.framework import BatchExperiment, ExperimentData

from qiskit_nonmarkov import BackflowExperiment, SQLiteExperimentService, analyze
from qiskit_nonmarkov.framework.reanalysis import parts_of
from qiskit_nonmarkov.runs.surroundings import METADATA_KEY
from tests.support.helpers import pair_device, pull, row, rows


def shots_of(data):
    (part,) = parts_of(data)
    return int(part.dataset.outcome_counts.sum())


@pytest.mark.parametrize("seed", range(8))
def test_random_histories_against_a_plain_model(seed, tmp_path):
    rng, path = np.random.default_rng(seed), tmp_path / "store"
    experiment = BackflowExperiment([0], [0, 1e-5, 2e-5])
    experiment.analysis.set_options(plot=False)
    experiment = (
        BatchExperiment([experiment], flatten_results=seed % 4 == 1) if seed % 2 else experiment
    )

    def measured():
        return experiment.run(
            pair_device(seed), shots=int(rng.integers(1, 4)), analysis=None
        ).block_for_results()

    data = measured()
    held, on_disk = sum(datum["shots"] for datum in data.data()), Counter()
    for step in rng.choice(
        ["add", "add again", "analyse", "reanalyse", "save", "load", "delete"],
        18,
        p=[0.15, 0.1, 0.15, 0.1, 0.25, 0.2, 0.05],
    ):
        if step.startswith("add"):
            # With so few shots and no job to tell them by, equal counts are common.
            more = [d | {"job_id": None} if step == "add again" else d for d in measured().data()]
            data.add_data(more)
            held += sum(datum["shots"] for datum in more)
        elif step == "analyse":
            data = experiment.analysis.run(
                data, replace_results=rng.random() < 0.5
            ).block_for_results()
            assert rows(data, "backflow_p_value")
        elif step == "reanalyse":
            assert shots_of(analyze(data, plot=False)) == held
        elif step == "save":
            for own in (data, *data.child_data()):
                if own.service is None:
                    own.service = SQLiteExperimentService(path)
            data.save(suppress_errors=False)
            on_disk[data.experiment_id] = held
        elif on_disk:
            chosen = list(on_disk)[rng.integers(len(on_disk))]
            if step == "load":
                data, held = (
                    ExperimentData.load(chosen, SQLiteExperimentService(path)),
                    on_disk[chosen],
                )
            else:
                SQLiteExperimentService(path).delete_experiment(chosen)
                del on_disk[chosen]
    assert shots_of(data) == held
    store = SQLiteExperimentService(path)
    assert {
        r.experiment_id: shots_of(ExperimentData.load(r.experiment_id, store))
        for r in store.experiments(parent_id=None)
    } == on_disk


@pytest.mark.parametrize("directly", [False, True])
def test_deletions_reach_the_disk(directly, tmp_path):
    data = BackflowExperiment([0], [0, 1e-5, 2e-5]).run(pair_device(), shots=50).block_for_results()
    data.service = store = SQLiteExperimentService(tmp_path / "store")
    data.save()
    data.save()
    result = data.analysis_results("blp_measure", dataframe=True, columns="all").result_id.item()
    if directly:
        store.delete_figure(data.experiment_id, data.figure_names[0])
        store.delete_analysis_result(result)
        store.file_delete(data.experiment_id, "backflow_curves.zip")
    else:
        data.delete_figure(data.figure_names[0])
        data.delete_analysis_result("blp_measure")
        data.delete_artifact("backflow_curves")
        data.save()
    loaded = ExperimentData.load(data.experiment_id, SQLiteExperimentService(tmp_path / "store"))
    assert (loaded.figure_names, rows(loaded, "blp_measure")) == ([], [])
    assert [artifact.name for artifact in loaded.artifacts()] == ["device_noise"]


@pytest.mark.parametrize(
    ("fixture", "version", "compression"),
    [("release_0_4.sqlite", 2, None), ("counts_v3.sqlite", 3, 0.9)],
)
def test_a_stored_table_without_shots_keeps_its_scale(fixture, version, compression, tmp_path):
    """Each holds a T1 sweep of 50 µs, as probabilities. Version 2 did not keep their scale."""
    path = shutil.copy(Path(__file__).parents[1] / "fixtures" / fixture, tmp_path)
    store = SQLiteExperimentService(path)
    (entry,) = store.experiments(tags=["table"], parent_id=None)
    data = ExperimentData.load(entry.experiment_id, store)
    assert data.metadata[METADATA_KEY]["counts"]["version"] == version
    again = analyze(data, plot=False)
    (part,) = parts_of(again)
    assert (part.dataset.shots_are_nominal, part.dataset.compression) == (True, compression)
    assert pull(row(again, "relaxation_time"), 50e-6) < 2
