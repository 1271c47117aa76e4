"""Every file of a run's folder is whole or absent, and resuming brings back the rest."""

import errno
import json
import os
import re
from copy import deepcopy
from itertools import count
from pathlib import Path

import pandas as pd
import pytest

from qiskit_nonmarkov import DeviceNoise, InputError, SpectatorZZCharacterization
from qiskit_nonmarkov.common.files import atomic_path, reserved, write_atomically
from qiskit_nonmarkov.framework import analyses
from tests.support.helpers import pair_device

RUN = ["run", "--backend", "fake_manila", "--qubit", 0, "--spectators", 1, "--seed", 1]
RUN += ["--delays-us", "0,4,9,15,22,30,39,49,60,73", "--shots", 100]
DERIVED = "results.sqlite", "noise.json", "results.csv", "counts.csv", "report.html"
DERIVED += "error_budget.csv", "attention.csv"


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """They take most of the time."""
    monkeypatch.setattr("qiskit_nonmarkov.framework.analyses.IdleAnalysis._figures", lambda *_: [])


@pytest.fixture
def fitted_once(monkeypatch):
    """Each fit is kept for the next run that has the same counts."""
    fit, fits = analyses.analyse_qubit, {}

    def remembered(dataset, *arguments):
        key = dataset.outcome_counts.tobytes()
        if key not in fits:
            fits[key] = fit(dataset, *arguments)
        return deepcopy(fits[key])

    monkeypatch.setattr(analyses, "analyse_qubit", remembered)


def content_of(folder):
    """By name, with what differs between any two runs left out: their ids and their dates."""
    found = {}
    for path in filter(Path.is_file, Path(folder).rglob("[!.]*")):
        if path.name == "results.sqlite":
            content = (
                DeviceNoise.from_runs(path).table().drop(columns=["run", "measured_at"]).to_csv()
            )
        elif path.name == "run.json":
            content = json.loads(path.read_text())["circuits"]
        else:
            unique = r"\b[0-9a-f]{8}(-[0-9a-f-]{27})?\b|\d{4}-\d\d-\d\d[T ][\d:.+]+"
            text = re.sub(r"base64,[^\"]*", "", path.read_text(encoding="utf-8"))
            content = re.sub(unique, "", text)
        found[str(path.relative_to(folder))] = content
    return found


def test_a_full_disk_at_each_write_in_turn(cli, monkeypatch, fitted_once):
    cli(*RUN, "--out", "whole")
    expected, sync, failed = content_of("whole"), os.fsync, []
    for turn in count():
        writes = count()

        def full_at_one(descriptor, turn=turn, writes=writes):
            if next(writes) == turn:
                os.ftruncate(descriptor, os.fstat(descriptor).st_size // 2)
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            sync(descriptor)

        monkeypatch.setattr(os, "fsync", full_at_one)
        message = cli(*RUN, "--out", turn, status=1)
        failed.append(re.search(r"No space left on device: '.*/(.*?)'", message)[1])
        monkeypatch.setattr(os, "fsync", sync)
        assert all(content == expected[name] for name, content in content_of(str(turn)).items())
        cli(*RUN, "--resume", turn)
        assert content_of(str(turn)) == expected
        if failed[-1] == "report.html":
            break
    assert set(failed) == {Path(name).name for name in expected}


def test_resuming_rebuilds_what_is_cut_short_or_missing(cli):
    cli(*RUN, "--out", "run")
    expected = content_of("run")
    for name in DERIVED:
        os.truncate(Path("run", name), Path("run", name).stat().st_size // 2)
        cli("run", "--resume", "run")
        if name == "results.sqlite":
            Path("run/results.damaged").unlink()
        assert content_of("run") == expected
    for name in DERIVED:
        Path("run", name).unlink()
    cli("run", "--resume", "run")
    assert content_of("run") == expected


def test_two_writers_of_one_file_both_succeed(tmp_path):
    path = tmp_path / "noise.json"
    with atomic_path(path) as slower:
        slower.write_text("slower")
        write_atomically(path, "faster")
        assert path.read_text() == "faster"
    assert [file.read_text() for file in tmp_path.iterdir()] == ["slower"]


def test_a_file_that_is_replaced_keeps_its_permissions(tmp_path):
    (path := tmp_path / "noise.json").touch(0o600)
    write_atomically(path, "new")
    assert path.stat().st_mode & 0o777 == 0o600


def test_a_second_command_is_refused(cli):
    with reserved(Path("run")):
        assert "Another command is working in run" in cli(*RUN, "--out", "run", status=2)
        with pytest.raises(InputError, match="Another command"):
            SpectatorZZCharacterization([0, 1]).run(pair_device(), folder="run")
    cli(*RUN, "--out", "run")
    with reserved(Path("run")):
        assert "Another command" in cli("run", "--resume", "run", status=2)


@pytest.mark.parametrize(
    "command",
    [
        "report run",
        "report run --out page.html --csv run",
        "status run --out run",
        "history run --qubit 0 --out run/history.csv",
    ],
)
def test_every_command_that_writes_into_a_folder_respects_its_lock(cli, command):
    cli(*RUN, "--out", "run")
    before = {path: path.stat().st_mtime_ns for path in Path("run").glob("[!.]*")}
    with reserved(Path("run")):
        assert "Another command" in cli(*command.split(), "--overwrite", status=2)
    assert {path: path.stat().st_mtime_ns for path in Path("run").glob("[!.]*")} == before
    cli(*command.split(), "--overwrite")
    assert not Path(".lock").exists()


def test_names_that_are_not_utf_8(cli):
    table, folder = os.fsdecode(b"t1_\xb5s.csv"), os.fsdecode(b"\xe9t\xe9")
    chances = [0.95, 0.7, 0.53, 0.39, 0.3, 0.21, 0.16, 0.13, 0.09]
    pd.DataFrame({"delay_us": range(0, 90, 10), "p1": chances}).to_csv(table, index=False)
    cli("analyze", table, "--shots", 2000, "--out", folder)
    assert content_of(folder).keys() == set(DERIVED)
    assert "t1_\ufffds.csv" in Path(folder, "report.html").read_text(encoding="utf-8")
