from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from qiskit_experiments.framework import BatchExperiment, ExperimentData
from qiskit_experiments.library import T1
from qiskit_ibm_runtime.fake_provider import FakeBrussels, FakeMiami

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    SQLiteExperimentService,
    analyze,
    plot_qubit,
    summarize,
)
from qiskit_nonmarkov.report.csv_files import csv_tables
from tests.support.helpers import pull, row, rows, run

TRIANGLE_WITH_TAIL = {(0, 1): 50e3, (1, 2): -70e3, (0, 2): 35e3, (2, 3): 90e3}


def device(f_zz, seed=0, **changes):
    defaults = {"t1": 200e-6, "t2": 100e-6, "readout_error": 0.02}
    return IdleNoiseSimulator(1 + max(map(max, f_zz)), f_zz=f_zz, seed=seed, **defaults | changes)


def chain(size):
    return {(k, k + 1): 40e3 + 7e3 * k for k in range(size - 1)}


@pytest.mark.parametrize("fake", [FakeBrussels, FakeMiami])
def test_lattices_take_two_rounds(fake):
    backend = fake()
    circuits = DeviceSurvey(backend=backend).circuits()
    assert len(circuits) <= 300
    mains = np.array(
        [[axis != "Z" for axis in basis] for basis in {c.metadata["basis"] for c in circuits}]
    )
    assert mains.any(axis=0).all()
    assert not any((mains[:, a] & mains[:, b]).any() for a, b in backend.coupling_map.get_edges())


def test_a_graph_with_a_triangle(tmp_path):
    class Counting(ThreadPoolExecutor):
        tasks = 0

        def submit(self, *arguments):
            self.tasks += 1
            return super().submit(*arguments)

    backend, executor = device(TRIANGLE_WITH_TAIL, beat_frequency={3: 11e3}), Counting(1)
    data = run(DeviceSurvey(backend=backend), backend, executor=executor, plot=True)
    assert executor.tasks == 4
    assert len(rows(data, "J_0q")) == 4
    for edge, truth in TRIANGLE_WITH_TAIL.items():
        found = row(data, "f_zz", *edge)
        assert pull(found, truth) < 4
        assert np.pi * found.error < min(error for _, error in found.extra["ends"])
    assert [r.value for r in rows(data, "memory_source")] == ["spectator_zz"] * 3 + ["both"]
    assert max(pull(found, 1 / 200e-6) for found in rows(data, "gamma_down")) < 4
    assert data.figure_names == ["device_map.svg"]

    data.service = SQLiteExperimentService(tmp_path / "store")
    data.save(suppress_errors=False)
    loaded = ExperimentData.load(data.experiment_id, SQLiteExperimentService(tmp_path / "store"))
    assert summarize(loaded) == summarize(data)
    assert "Qubit 3" in plot_qubit(loaded, 3).get_suptitle()
    assert row(analyze(loaded, plot=False), "f_zz", 2, 3).value == row(data, "f_zz", 2, 3).value
    exported = analyze(
        dict(csv_tables(loaded))["counts/qubit_3.csv"], plot=False, compare_models=False
    )
    assert pull(row(exported, "f_zz", 3, 2), 90e3) < 4


def test_dead_qubits_and_huge_couplings_do_not_spoil_their_neighbours():
    f_zz = chain(8) | {(5, 6): 12e6}
    backend = device(f_zz, readout_error=dict.fromkeys(range(8), 0.02) | {2: 0.5})
    data = run(DeviceSurvey(backend=backend), backend)
    assert row(data, "memory_source", 2).value == "undetermined"
    assert row(data, "gamma_down", 2).doubt
    assert row(data, "f_zz", 5, 6).doubt
    for edge, truth in f_zz.items():
        found = row(data, "f_zz", *edge)
        assert found.doubt or pull(found, truth) < 4
        assert not found.doubt or edge in ((1, 2), (2, 3), (5, 6))
    assert not row(data, "omega_0", 4).doubt


def test_ends_that_disagree_are_flagged():
    experiment = DeviceSurvey([0, 1], backend=device({(0, 1): 0}))
    data = ExperimentData(experiment)
    for circuit in experiment.circuits():
        backend = device({(0, 1): 50e3 if circuit.metadata["basis"][0] == "Z" else 52e3})
        data.add_data(
            {"counts": backend.run(circuit).result().get_counts(), "metadata": circuit.metadata}
        )
    assert "disagree" in row(experiment.analysis.run(data, plot=False), "f_zz").doubt


def test_a_subset_in_a_batch():
    survey = DeviceSurvey([4, 1, 2])
    batch = BatchExperiment([survey, T1([1], np.linspace(0, 4e-4, 15))])
    data = batch.run(device(chain(6)), shots=1000, backend_run=True)
    assert [found.qubits for found in rows(data, "f_zz")] == [(1, 2)]
    assert row(data, "memory_source", 4).value == "none"
    assert pull(row(data, "gamma_down", 4), 1 / 200e-6) < 4
    assert pull(row(data, "T1"), 200e-6) < 4


def test_many_qubits_without_memory_on_the_default_workers():
    backend = device(dict.fromkeys(chain(18), 0))
    sources = rows(run(DeviceSurvey(backend=backend), backend, 300), "memory_source")
    assert [source.value for source in sources] == ["none"] * 18
