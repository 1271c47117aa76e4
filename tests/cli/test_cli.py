"""The command line, on the simulator."""

import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path
from unittest.mock import Mock

import pandas as pd
import pytest

from qiskit_nonmarkov import SpectatorZZCharacterization, SQLiteExperimentService, write_report
from qiskit_nonmarkov.acquire import devices
from qiskit_nonmarkov.report.csv_files import csv_tables
from tests.support.helpers import pair_device, run

QUICK = ["--delays-us", "0,4,9,15,22,30,39,49,60,73", "--shots", "300"]


pytestmark = pytest.mark.usefixtures("cli")


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The main job, in a process of its own: its folder and its JSON."""
    folder = tmp_path_factory.mktemp("cli") / "run"
    arguments = [
        "run",
        "--backend",
        "fake_pittsburgh",
        "--qubit",
        "83",
        "--seed",
        "1",
        "--json",
        "--out",
        folder,
    ]
    done = subprocess.run(
        [sys.executable, "-m", "qiskit_nonmarkov", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    log = done.stderr.splitlines()
    assert "Analysing…" in log
    assert len(log) == len(set(log)) < 12
    assert "\r" not in done.stderr
    return folder, json.loads(done.stdout)["results"]


def couplings(results):
    return {tuple(r["qubits"]): r for r in results if r["name"] == "f_zz"}


def test_run_recovers_the_snapshots_couplings(finished):
    folder, results = finished
    for spectator, truth in ((82, 3986), (84, -4180), (96, -22_404)):
        found = couplings(results)[83, spectator]
        assert abs(found["value"] - truth) < 4 * found["stderr"] < 500
        assert list(found) == [
            "name",
            "value",
            "stderr",
            "unit",
            "qubits",
            "quality",
            "chisq",
            "reason",
        ]
    (poles,) = [r["value"] for r in results if r["name"] == "kernel_poles"]
    assert [len(pole) for pole in poles] == [2] * 7
    assert len(pd.read_csv(folder / "results.csv")) == len(results)


@pytest.mark.parametrize("source", ["counts.csv", "results.sqlite"])
def test_a_run_is_analysed_again_without_a_device(cli, finished, source):
    results = json.loads(cli("analyze", finished[0] / source, "--json"))["results"]
    assert {"backflow_p_value", "rhp_measure", "mutual_info_peak"} < {r["name"] for r in results}
    for edge, before in couplings(finished[1]).items():
        assert abs(couplings(results)[edge]["value"] - before["value"]) < 3 * before["stderr"]


def test_the_summary_fits_one_screen(cli, finished):
    short, full = (cli("run", "--resume", finished[0], *flags) for flags in ([], ["--all"]))
    assert len(short.splitlines()) <= 30 < len(full.splitlines())
    assert all(word in short for word in ("T1", "T2 echo", "µs", "kHz", "staggered"))
    assert "holdout_mse_scalar_kernel" in full
    assert "e+0" not in short


def test_spectrum(cli):
    results = json.loads(
        cli("spectrum", "--backend", "fake_manila", "--qubits", "0,1", "--json", "--budget", 20)
    )["results"]
    assert sum(r["name"] == "cpmg_time" for r in results) == 12


def test_dry_run_sends_and_writes_nothing(cli):
    text = cli("run", "--backend", "fake_manila", "--qubit", 1, "--dry-run", "--out", "never")
    assert "in 1 job" in text
    assert 55 < float(text.split("time: ")[1].split()[0]) <= 60
    assert not os.listdir()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required"),
        ("run --qubit 1", "--backend"),
        ("run --backend fake_manila", "--qubit"),
        ("run --backend fake_nowhere --qubit 1", "no backend 'fake_nowhere'"),
        ("run --backend a_device --qubit 1", "saved IBM account"),
        ("run --backend fake_manila --qubit 9", "Unknown qubit 9"),
        ("run --backend fake_manila --qubit 1 --spectators 0,1", "repeated"),
        ("run --backend fake_manila --qubit 1 --shots 0", "--shots"),
        ("run --backend fake_manila --qubit 1 --out taken", "not overwritten"),
        ("run --backend fake_manila --qubit 1 --store taken/notes.txt", "not a result store"),
        ("run --backend fake_manila --qubit 1 --budget 0", "positive number"),
        ("run --backend fake_manila --qubit 1 --rep-delay-us 9999", "0 to 500 µs"),
        ("spectrum --backend fake_manila", "--qubit"),
        ("run --resume taken", "no run to resume"),
        ("survey --backend fake_manila --qubits 1,x", "whole number"),
        ("analyze absent.csv", "Cannot read"),
        ("analyze taken/notes.txt --prep -,+", "no header row"),
        ("report taken", "no store"),
        ("history taken/notes.txt --qubit 1", "not a result store"),
    ],
)
def test_bad_input(cli, arguments, cause):
    Path("taken").mkdir()
    Path("taken/notes.txt").write_text("precious")
    message = cli(*arguments.split(), status=2)
    assert cause in message
    assert message.count("\n") == 1
    assert [path.name for path in Path().rglob("*")] == ["taken", "notes.txt"]


def test_a_resumed_simulation_equals_an_undisturbed_one(cli, monkeypatch):
    arguments = [
        "survey",
        "--backend",
        "fake_manila",
        "--qubits",
        "0,1",
        "--seed",
        3,
        "--json",
        *QUICK,
    ]
    with monkeypatch.context() as patch:
        patch.setattr(devices.Simulator, "collect", Mock(side_effect=KeyboardInterrupt))
        cli(*arguments, "--out", "first", status=130)
    assert "has shots 300" in cli("survey", "--resume", "first", "--shots", 5, status=2)
    resumed = cli(*arguments, "--resume", "--out", "first")
    assert resumed == cli(*arguments, "--out", "second", "--store", "all.sqlite")
    assert len(SQLiteExperimentService("all.sqlite").experiments()) == 1
    report = Path("first/report.html").read_bytes()
    assert cli("survey", "--resume", "first", "--json") == resumed
    assert Path("first/report.html").read_bytes() == report


def test_a_reader_that_leaves_early_costs_no_results():
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "qiskit_nonmarkov", "survey", "--backend", "fake_manila"]
    command += ["--qubits", "0", "--out", "out", *QUICK]
    with os.fdopen(writer, "wb") as pipe:
        assert subprocess.run(command, stdout=pipe, stderr=pipe).returncode == 0
    assert len(SQLiteExperimentService("out/results.sqlite").experiments()) == 1
    assert Path("out/report.html").exists()


def test_report_never_overwrites_silently(cli, finished):
    shutil.copy(finished[0] / "results.sqlite", "store.sqlite")
    assert [cli("report", "store.sqlite").split()[-1] for _ in range(2)] == [
        "report.html",
        "report-2.html",
    ]
    assert "--overwrite" in cli("report", "store.sqlite", "--out", "report.html", status=2)
    cli("report", "store.sqlite", "--out", "report.html", "--overwrite", "--csv", "tables")
    for name in ("counts.csv", "results.csv"):
        assert Path("tables", name).read_bytes() == (finished[0] / name).read_bytes()
    page = Path("report.html").read_text(encoding="utf-8")
    places = [
        page.index(mark)
        for mark in (
            "Qubit 83 has memory",
            "Use staggered",
            "What to do",
            "<svg",
            "mse_model",
            "Residuals",
            "Simulator seed",
        )
    ]
    assert places == sorted(places)


def test_history_marks_the_change(cli):
    for seed, f_zz in enumerate((28e3, 28e3, 31e3)):
        data = run(SpectatorZZCharacterization([0, 1]), pair_device(seed, f_zz={(0, 1): f_zz}))
        data.service = SQLiteExperimentService("lab.sqlite")
        data.save()
    lines = cli("history", "lab.sqlite", "--edge", "1,0", "--out", "edge.csv").splitlines()[2:]
    assert ["changed by +" in line for line in lines] == [False, False, True]
    assert pd.read_csv("edge.csv").value.tolist() == pytest.approx([28e3, 28e3, 31e3], abs=400)
    assert "gamma_down" in cli("history", ".", "--qubit", 0, "--out", "qubit.png")
    assert Path("qubit.png").read_bytes().startswith(b"\x89PNG")
    assert "no results" in cli("history", "lab.sqlite", "--qubit", 5, status=2)
    assert "--edge" in cli("history", "lab.sqlite", "--qubit", 0, "--name", "f_zz", status=2)


def test_text_stays_text(characterization):
    hostile = "=1+1 <script>alert(1)</script>"
    data = characterization.copy()
    data.notes, data.tags, data.experiment_type = hostile, [hostile], hostile
    data.add_analysis_results(name=hostile, value=hostile, quality="bad", reason=hostile)
    write_report(data, "page.html")

    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(Path("page.html").read_text(encoding="utf-8"))
    assert "script" not in dict(tags)
    links = [a[key] for _, a in tags for key in a.keys() & {"src", "href"}]
    assert {"#" if link[0] == "#" else link[:5] for link in links} == {"data:", "#"}
    last = dict(csv_tables(data))["results.csv"].iloc[-1]
    assert last["name"] == last["value"] == last["reason"] == "'" + hostile
