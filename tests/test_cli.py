"""The command line, with IBM's service replaced by a stand-in on this machine."""

import json
import os
import shutil
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pandas as pd
import pytest
import qiskit_ibm_runtime
from qiskit.exceptions import QiskitError
from qiskit_ibm_runtime.accounts import AccountNotFoundError

from qiskit_nonmarkov import SpectatorZZCharacterization, SQLiteExperimentService, write_report
from qiskit_nonmarkov.cli import devices, measure
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.report.export import csv_tables
from tests.helpers import pair_device, run

QUICK = ["--delays-us", "0,4,9,15,22,30,39,49,60,73", "--shots", "300"]


@pytest.fixture(autouse=True)
def cli(capsys, monkeypatch, tmp_path):
    def no_account():
        raise AccountNotFoundError("Unable to find account.")

    monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", no_account)
    monkeypatch.chdir(tmp_path)

    def call(*arguments, status=0):
        found, output = main([str(argument) for argument in arguments]), capsys.readouterr()
        assert found == status, output.err
        return output.err if status else output.out

    return call


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """The main job, in a process of its own: its folder and its JSON."""
    folder = tmp_path_factory.mktemp("cli") / "run"
    arguments = [
        "run",
        "--backend",
        "fake_brussels",
        "--qubit",
        "49",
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
    assert "Measuring: 100%" in done.stderr
    return folder, json.loads(done.stdout)["results"]


def couplings(results):
    return {tuple(r["qubits"]): r for r in results if r["name"] == "f_zz"}


def test_run_recovers_the_snapshots_couplings(finished):
    folder, results = finished
    for spectator, truth in ((48, 101_586), (50, 56_459), (55, 60_920)):
        found = couplings(results)[49, spectator]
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


def test_dry_run_sends_and_writes_nothing(cli):
    text = cli("run", "--backend", "fake_manila", "--qubit", 1, "--dry-run", "--out", "never")
    assert "1393 circuits of 1000 shots" in text
    assert 350 < float(text.split("time: ")[1].split()[0]) < 500
    assert not os.listdir()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("", "required"),
        ("run --qubit 1", "--backend"),
        ("run --backend fake_manila", "--qubit"),
        ("run --backend fake_nowhere --qubit 1", "no backend 'fake_nowhere'"),
        ("run --backend a_device --qubit 1", "saved IBM account"),
        ("run --backend fake_manila --qubit 9", "Unknown qubits"),
        ("run --backend fake_manila --qubit 1 --spectators 0,1", "repeated"),
        ("run --backend fake_manila --qubit 1 --shots 0", "--shots"),
        ("run --backend fake_manila --qubit 1 --out taken", "not overwritten"),
        ("run --backend fake_manila --qubit 1 --store taken/notes.txt", "not a result store"),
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


class Cloud:
    """Stands in for QiskitRuntimeService. Jobs go through the real sampler, in its local mode."""

    def __init__(self, monkeypatch):
        self.jobs, sampler = {}, qiskit_ibm_runtime.SamplerV2
        submit = sampler.run

        def recording(*arguments, **options):
            job = submit(*arguments, **options)
            self.jobs[job.job_id()] = job
            return job

        monkeypatch.setattr(sampler, "run", recording)
        monkeypatch.setattr(qiskit_ibm_runtime, "QiskitRuntimeService", lambda: self)
        monkeypatch.setitem(measure._CIRCUITS_PER_JOB, True, 200)

    def backend(self, name):
        return pair_device(name=name)

    def job(self, job_id):
        return self.jobs[job_id]


def interrupt_second_collection(patch, kind):
    collect, calls = kind.collect, iter([False, True])

    def interrupted(self, job_id):
        if next(calls):
            raise KeyboardInterrupt
        return collect(self, job_id)

    patch.setattr(kind, "collect", interrupted)


@pytest.mark.parametrize(("fate", "resent"), [("DONE", 0), ("ERROR", 1), ("RUNNING", 0)])
def test_resume_on_hardware_pays_only_for_failed_jobs(cli, monkeypatch, fate, resent):
    cloud = Cloud(monkeypatch)
    with monkeypatch.context() as patch:
        interrupt_second_collection(patch, devices.Hardware)
        assert "--resume out" in cli(
            "run", "--backend", "a_device", "--qubit", 0, "--out", "out", *QUICK, status=130
        )
    assert json.loads(Path("out/run.json").read_text())["job_ids"] == list(cloud.jobs)
    assert (len(cloud.jobs), os.listdir("out/jobs")) == (3, ["000.json"])

    def no_result():
        raise QiskitError("no result")

    if fate != "DONE":
        job = list(cloud.jobs.values())[1]
        job.result, job.status = no_result, lambda: fate
    if fate == "RUNNING":
        assert "no result" in cli("run", "--resume", "out", status=1)
    else:
        found = couplings(json.loads(cli("run", "--resume", "--out", "out", "--json"))["results"])[
            0, 1
        ]
        assert abs(found["value"] - 28e3) < 4 * found["stderr"]
    assert len(cloud.jobs) == 3 + resent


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
        interrupt_second_collection(patch, devices.Simulator)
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
        page.index(mark) for mark in ("Qubit 49 has memory", "<table", "<img", "Simulator seed")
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
    assert {a[key][:5] for _, a in tags for key in a.keys() & {"src", "href"}} == {"data:"}
    last = dict(csv_tables(data))["results.csv"].iloc[-1]
    assert last["name"] == last["value"] == last["reason"] == "'" + hostile


@pytest.mark.skipif(not shutil.which("chromium"), reason="chromium is not on PATH")
def test_the_report_opens_without_console_errors(finished, tmp_path):
    def console(page):
        flags = [
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--disable-sync",
        ]
        flags += [
            "--disable-background-networking",
            "--disable-component-update",
            "--enable-logging=stderr",
        ]
        flags += [
            "--host-resolver-rules=MAP * ~NOTFOUND",
            f"--user-data-dir={tmp_path / 'profile'}",
        ]
        flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
        done = subprocess.run(
            ["chromium", *flags, "--dump-dom", page.as_uri()],
            capture_output=True,
            text=True,
            timeout=120,
        )
        assert "has memory" in done.stdout
        return [line for line in done.stderr.splitlines() if "CONSOLE" in line]

    page, broken = finished[0] / "report.html", tmp_path / "broken.html"
    assert not console(page)
    broken.write_bytes(page.read_bytes() + b"<script>1</script>")
    assert console(broken)
