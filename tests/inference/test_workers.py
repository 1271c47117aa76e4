"""A survey on other processes, of which any may die."""

import multiprocessing
import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor

import pytest

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator
from qiskit_nonmarkov.inference.workers import run_each
from tests.support.helpers import rows, run
from tests.support.mortal import square


def test_a_survey_on_a_cluster_of_dask_gives_the_same_results():
    distributed = pytest.importorskip("distributed")
    chip = IdleNoiseSimulator(3, f_zz={(0, 1): 7e3, (1, 2): 12e3}, t1=2e-4, t2=1e-4, seed=1)
    survey = DeviceSurvey(range(3))
    here = run(survey, chip)
    local = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with distributed.Client(n_workers=2, threads_per_worker=1, **local) as client:
        there = survey.analysis.run(here, executor=client.get_executor(), plot=False)
        couplings = [found.value for found in rows(there.block_for_results(), "f_zz")]
    assert couplings == pytest.approx([7e3, 12e3], abs=500)
    assert couplings == pytest.approx([found.value for found in rows(here, "f_zz")])


def test_a_dead_worker_costs_a_retry_and_a_deadly_case_only_itself(tmp_path):
    cases = [(0, None), (1, tmp_path / "died once"), (2, None), (3, os.devnull), (4, None)]
    done = []
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        outcomes = run_each(square, cases, pool, lambda: done.append(1))
    assert isinstance(outcomes.pop(3), BrokenExecutor)
    assert outcomes == [0, 1, 4, 16]
    assert len(done) == 4
