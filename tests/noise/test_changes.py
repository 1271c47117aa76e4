"""What `changes`, ``status`` and ``history`` find between two surveys."""

import json
from dataclasses import replace
from datetime import timedelta
from functools import cache
from pathlib import Path

import pytest

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.common.phrases import percent
from qiskit_nonmarkov.noise.changes import change_threshold
from qiskit_nonmarkov.noise.records import Coherence, NoiseTerm, Relaxation
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, because
from qiskit_nonmarkov.store.stored_runs import save_to
from tests.support.helpers import run

CHAIN = {"f_zz": {(0, 1): 9e3, (1, 2): -14e3}, "t1": 270e-6, "t2": 200e-6}
DEFECT = {"coupling": 20e3, "detuning": 30e3, "lifetime": 20e-6}
DAYS = {
    "monday": {"defects": {2: DEFECT}},
    "monday again": {"defects": {2: DEFECT}},
    "tuesday": {"defects": {0: DEFECT}, "t1": [270e-6, 135e-6, 270e-6]},
}


@cache
def surveys():
    return {
        day: run(nm.DeviceSurvey([0, 1, 2]), nm.IdleNoiseSimulator(3, seed=seed, **CHAIN | changes))
        for seed, (day, changes) in enumerate(DAYS.items())
    }


def noise_on(day):
    return nm.DeviceNoise.from_runs(surveys()[day])


@pytest.fixture
def lab(cli):
    """A folder with a store of Monday's and Tuesday's survey."""
    for day in ("monday", "tuesday"):
        save_to(surveys()[day], nm.SQLiteExperimentService("lab.sqlite"))
    return cli


def test_a_device_that_stays_the_same_has_no_changes():
    changes = noise_on("monday again").changes(noise_on("monday"))
    assert changes.empty
    assert list(changes.columns) == ["name", "qubits", "before", "after", "kind"]


def test_a_halved_t1_a_new_defect_and_a_vanished_one():
    changes = noise_on("tuesday").changes(noise_on("monday"))
    found = list(zip(changes.name, changes.qubits, changes.kind, strict=True))
    assert ("defect_coupling", (0,), "appeared") in found
    assert ("defect_coupling", (2,), "vanished") in found
    halved = changes.iloc[found.index(("relaxation_time", (1,), "moved"))]
    assert halved.after / halved.before == pytest.approx(0.5, rel=0.1)
    # The defects change an idle's error most, and nothing has happened to the couplings.
    assert changes.qubits[0] != (1,)
    assert "f_zz" not in changes.name.tolist()


def line_of_two(seed, **changes):
    backend = nm.IdleNoiseSimulator(2, seed=seed, **CHAIN | {"f_zz": {(0, 1): 4e3}} | changes)
    return nm.DeviceNoise.from_runs(run(nm.DeviceSurvey([0, 1]), backend))


@cache
def with_a_weak_fluctuator():
    return line_of_two(0, beat_frequency={0: 4e3})


def in_doubt(noise):
    doubts = because(Why.CUT_SHORT)
    parts = [
        replace(
            part,
            doubts=doubts,
            estimates=tuple(replace(estimate, doubts=doubts) for estimate in part.estimates),
            terms=tuple(replace(term, cause="undecided") for term in part.terms),
        )
        if isinstance(part, Coherence)
        else part
        for part in noise.parts
    ]
    return replace(noise, parts=tuple(parts))


@pytest.mark.parametrize(
    ("change", "cause", "names"),
    [
        ({"beat_frequency": {0: 25e3}}, "fluctuator", ["beat_frequency"]),
        ({"t1": [30e-6, 270e-6], "t2": [50e-6, 200e-6]}, "relaxation", ["relaxation_time"]),
        ({"t2": [25e-6, 200e-6]}, "dephasing", None),
        # Two separate events, of which pulses help against one.
        (
            {"beat_frequency": {0: 25e3}, "t1": [120e-6, 270e-6]},
            "fluctuator",
            ["beat_frequency", "relaxation_time"],
        ),
    ],
)
def test_a_qubit_is_listed_once_with_its_main_cause(change, cause, names):
    earlier = with_a_weak_fluctuator()
    later = line_of_two(1, **{"beat_frequency": {0: 4e3}} | change)
    errors = [nm.error_budget(noise, 1e-5).total[0] for noise in (earlier, later)]
    for before, after, step in ((earlier, later, 1), (later, earlier, -1)):
        for version in (before, in_doubt(before)):
            changes = after.changes(version, details=True)
            assert changes.qubits.tolist() == [(0,)] * len(names or [cause])
            assert names in (None, changes.name.tolist())
            main = changes.iloc[0]
            assert main.cause == cause
            assert [main.error_before, main.error_after] == pytest.approx(errors[::step])


def test_a_stronger_zz_lists_the_edge_and_the_qubits_that_it_harms():
    later = line_of_two(1, beat_frequency={0: 4e3}, f_zz={(0, 1): 30e3})
    changes = later.changes(with_a_weak_fluctuator(), details=True)
    assert set(zip(changes.name, changes.qubits, changes.cause, strict=True)) == {
        ("f_zz", (0, 1), "zz"),
        ("idle_error", (0,), "zz"),
        ("idle_error", (1,), "zz"),
    }


def test_what_two_fits_of_one_qubit_may_differ_in_is_no_change():
    """One fit takes a weak beat for a decay, and the other sees a faint collision."""
    resolved = with_a_weak_fluctuator()
    parts = []
    for part in resolved.parts:
        if isinstance(part, Coherence) and part.qubits == (0,):
            (beat,) = (term for term in part.terms if term.term.lines)
            blurred = NoiseTerm("Gaussian noise", {"variance": beat.term.variance}, "undecided")
            t2_star = replace(part.estimate("ramsey_time"), value=50e-6)
            part = replace(
                part, terms=(blurred,), estimates=(t2_star, part.estimate("memory_source"))
            )
        elif isinstance(part, Relaxation) and part.qubits == (1,):
            faint = Estimate("exchanged_share", 0.025, (1, 0), 0.004)
            part = replace(part, estimates=(*part.estimates, faint))
        parts.append(part)
    changes = replace(resolved, parts=tuple(parts)).changes(resolved, details=True)
    assert {"ramsey_time", "exchanged_share"}.isdisjoint([*changes.name, *changes.also.explode()])


def test_what_only_one_run_measured_is_no_change():
    backend = nm.IdleNoiseSimulator(2, seed=1, **CHAIN | {"f_zz": {(0, 1): 40e3}})
    alone, both = (run(nm.DeviceSurvey(qubits), backend) for qubits in ([0], [0, 1]))
    assert nm.error_budget(both, 1e-5).total[0] > 3 * nm.error_budget(alone, 1e-5).total[0]
    assert nm.DeviceNoise.from_runs(both).changes(alone).empty


def test_more_comparisons_need_a_larger_step():
    assert [round(change_threshold(count), 1) for count in (1, 100, 1000)] == [3.0, 3.9, 4.4]


def test_status_says_what_changed_and_writes_the_merged_noise(lab):
    text = lab("status", "lab.sqlite", "--out", "now")
    assert "Defect coupling appeared" in text
    assert "Defect coupling vanished" in text
    merged = nm.DeviceNoise.from_runs([noise_on("monday"), noise_on("tuesday")])
    assert nm.DeviceNoise.load("now/noise.json") == merged
    assert "appeared" in Path("now/report.html").read_text(encoding="utf-8")
    assert "--overwrite" in lab("status", "lab.sqlite", "--out", "now", status=2)


def test_status_as_json_and_since_a_date(lab):
    record = json.loads(lab("status", ".", "--json"))
    expected = noise_on("tuesday").changes(noise_on("monday"))
    assert [change["name"] for change in record["changes"]] == expected.name.tolist()
    text = lab("status", ".", "--all")
    for change in record["changes"]:
        assert change["effect"] == pytest.approx(change["error_after"] - change["error_before"])
        assert f"{percent(change['error_before'])} to {percent(change['error_after'])}" in text
        assert change["before_stderr"] or change["after_stderr"]
    assert len(record["results"]) == len(nm.DeviceNoise.from_runs("lab.sqlite").table())
    tomorrow = surveys()["tuesday"].start_datetime + timedelta(days=1)
    assert not json.loads(lab("status", ".", "--json", "--since", tomorrow.isoformat()))["changes"]
    assert "Nothing was measured before" in lab("status", ".", "--since", "2020-01-01")
    assert "yesterday" in lab("status", ".", "--since", "yesterday", status=2)


def test_history_marks_the_same_things(lab):
    names = "--name", "relaxation_time,defect_coupling"
    assert "appeared" in lab("history", "lab.sqlite", "--qubit", 0, *names)
    assert "changed by -" in lab("history", "lab.sqlite", "--qubit", 1, *names)
    assert "vanished" in lab("history", "lab.sqlite", "--qubit", 2, *names)
    assert "changed" not in lab("history", "lab.sqlite", "--edge", "0,1")


def test_history_as_json(lab):
    record = json.loads(lab("history", ".", "--qubit", 1, "--name", "relaxation_time", "--json"))
    assert record["qubits"] == [1]
    assert [entry["value"] for entry in record["history"]] == pytest.approx([270e-6, 135e-6], 0.1)
    assert [bool(entry["change"]) for entry in record["history"]] == [False, True]
    assert all(0 < entry["stderr"] < 2e-5 for entry in record["history"])


@pytest.mark.parametrize("command", [["status"], ["history", "--qubit", "0"]])
def test_an_unreadable_store_is_named_and_skipped(lab, capsys, command):
    Path("broken.sqlite").write_text("not a database")
    assert main([*command, "."]) == 0
    output = capsys.readouterr()
    assert "appeared" in output.out
    assert "broken.sqlite" in output.err
