"""The store under load and under SIGKILL: ``python -m tests.benchmarks.store``."""

import logging
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from qiskit_experiments.database_service.exceptions import ExperimentDataError
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov import SQLiteExperimentService
from tests.benchmarks.common import timed
from tests.support.stores import fingerprint, small_run


def whole_runs(path):
    """The ids of the runs that the store shows as finished. Each of them must be whole."""
    store, expected = SQLiteExperimentService(path), fingerprint(small_run())
    ids = {run.experiment_id for run in store.experiments(parent_id=None)}
    assert all(fingerprint(ExperimentData.load(run_id, store)) == expected for run_id in ids)
    return ids


def concurrent_writers(path):
    command = [sys.executable, "-m", "tests.support.stores", str(path), "25"]
    writers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for _ in range(4)]
    saved = {run_id for writer in writers for run_id in writer.communicate()[0].split()}
    print(f"Four writers: {len(saved)} runs saved, {len(saved & whole_runs(path))} whole")


def killed_writers(path):
    rng, saved = random.Random(0), set()
    for _ in range(50):
        # Built beforehand, so that the kill falls into a save.
        pending = [small_run(SQLiteExperimentService(path)) for _ in range(6)]
        reader, writer = os.pipe()
        if (pid := os.fork()) == 0:
            for data in pending:
                data.save()
                os.write(writer, data.experiment_id.encode() + b" ")
            os._exit(0)
        os.close(writer)
        time.sleep(rng.uniform(0.005, 0.15))
        os.kill(pid, signal.SIGKILL)
        os.waitpid(pid, 0)
        with os.fdopen(reader) as announcements:
            saved |= set(announcements.read().split())
    shown = whole_runs(path)
    everything = SQLiteExperimentService(path, allow_unfinished=True).experiments(parent_id=None)
    partial = {run.experiment_id for run in everything} - shown
    for run_id in partial:
        try:
            ExperimentData.load(run_id, SQLiteExperimentService(path))
        except ExperimentDataError:
            continue
        raise AssertionError(f"The half-saved run {run_id} was loaded.")
    print(
        f"50 kills: {len(saved)} saves returned, {len(saved - shown)} lost, "
        f"{len(partial)} half-saved and refused"
    )


def growth(folder):
    full, template = SQLiteExperimentService(folder / "full.sqlite"), small_run(with_child=False)
    for _ in range(1000):
        data = template.copy()
        data.service = full
        data.save(suppress_errors=False)
    times = []
    for k in range(31):
        stores = SQLiteExperimentService(folder / f"empty{k}.sqlite"), full
        times.append([timed(small_run(store).save)[1] for store in stores])
    empty, crowded = (sorted(column)[15] for column in zip(*times, strict=True))
    print(f"One save into 1,000 runs / into none: {crowded / empty:.2f}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as name:
        concurrent_writers(Path(name) / "shared.sqlite")
        killed_writers(Path(name) / "killed.sqlite")
        growth(Path(name))
