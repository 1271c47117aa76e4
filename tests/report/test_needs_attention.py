"""The one table of what needs attention: the same everywhere, with limits, and for scripts."""

import html
import json
import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.noise.records import (
    Coherence,
    NoiseTerm,
    ReadoutEffect,
    Relaxation,
    Support,
    ZZCoupling,
)
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, when
from tests.support.troubled_chip import troubled_survey

START = datetime(2026, 1, 1, tzinfo=UTC)
LIMITS = {"relaxation_time": (90e-6, None), "f_zz": (-15e3, 15e3)}
LIMIT_FLAGS = "--limit", "relaxation_time=90us:", "--limit", "f_zz=-15kHz:15e3"
# What a qubit's error grows with.
NOISES = ("decay", "dephasing", "coupling", "phase", "loss", "flip")


def random_qubit(rng):
    def sometimes(share, low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high)))) * (rng.random() < share)

    return {
        "decay": 4e3 * np.exp(0.5 * rng.normal()),
        "dephasing": 3e3 * np.exp(0.7 * rng.normal()),
        "coupling": sometimes(0.2, 3e4, 2e5),
        "phase": sometimes(0.5, 0.02, 0.5),
        "loss": sometimes(0.4, 3e-4, 3e-2),
        "flip": sometimes(0.2, 3e-4, 1e-2),
        "zz": sometimes(1, 1e3, 6e4),
        "is_in_doubt": rng.random() < 0.15,
    }


def measured(kind, day, chip):
    """What a perfect survey, T1 sweep or readout run of these qubits would give."""
    parts = []
    for qubit, true in chip.items():
        on = {"qubits": (qubit,), "measured_at": START + timedelta(days=day), "run": f"{day}"}
        doubts = when(true["is_in_doubt"], Why.CUT_SHORT)
        support = Support.DOUBTED if doubts else Support.GOOD
        if kind == "readout":
            pair = (qubit, qubit + 1)
            shares = {"shares": [true["phase"]], "echoed": {}}
            results = (
                Estimate("readout_phase", true["phase"], pair, 2e-3, "rad", extra=shares),
                Estimate("readout_dephasing", true["loss"], pair, 3e-4, doubts=doubts),
                Estimate("readout_flip", true["flip"], pair, 3e-4),
            )
            parts.append(ReadoutEffect(estimates=results, support=support, **on | {"qubits": pair}))
            continue
        t1 = Estimate("relaxation_time", 1 / true["decay"], (qubit,), 1e-6, "s")
        source = Estimate("memory_source", "none", (qubit,))
        relaxation = Relaxation(rate=true["decay"], estimates=(t1, source), **on)
        if true["coupling"]:
            values = {"coupling": true["coupling"], "detuning": 2e5, "rate": 4e4}
            size = true["coupling"] / (2 * np.pi)
            result = Estimate(
                "defect_coupling", size, (qubit,), size, "Hz", extra={"mechanism": "defect"}
            )
            relaxation = replace(
                relaxation,
                terms=(NoiseTerm("defect", values, "defect"),),
                estimates=(t1, source, result),
            )
        parts.append(relaxation)
        if kind == "survey":
            fields = {"dephasing": true["dephasing"], "doubts": doubts, "support": support}
            parts.append(Coherence(frequency=0, sweep_length=2e-4, in_survey=True, **fields, **on))
            if qubit + 1 in chip:
                result = Estimate("f_zz", true["zz"], (qubit, qubit + 1), 50.0, "Hz")
                parts.append(ZZCoupling.of(result.qubits, result, measured_at=on["measured_at"]))
    return nm.DeviceNoise.of("fake_chain", parts)


def random_runs(rng):
    """A few runs, each as its kind and the true noise of the qubits that it measures."""
    size = int(rng.integers(8, 25))
    runs = []
    for kind in ["survey", *rng.choice(["survey", "t1", "readout"], rng.integers(3))]:
        qubits = rng.choice(size, rng.integers(2 if runs else 8, size + 1), replace=False)
        runs.append((kind, {int(qubit): random_qubit(rng) for qubit in qubits}))
    return runs


def noises_of(runs):
    return [measured(kind, day, chip) for day, (kind, chip) in enumerate(runs)]


def severities(noises):
    """By qubit: 3 to avoid it, 2 to avoid it for data, and 1 for any other action."""
    table = nm.needs_attention(noises, limits=LIMITS)
    return {
        row.qubits[0]: 2
        if "data qubit" in row.action
        else 3
        if "avoid" in row.action.lower()
        else 1
        for row in table.itertuples()
        if len(row.qubits) == 1
    }


def expanded(lines):
    """From each line's place, finding and action, each qubit's or edge's finding and action."""
    return {
        tuple(map(int, subject.split("–"))): (finding, action)
        for where, finding, action in lines
        for subject in re.findall(r"\d+(?:–\d+)?", where)
    }


@pytest.mark.filterwarnings("ignore:These runs have no")
@pytest.mark.parametrize("seed", range(12))
def test_every_output_lists_the_same_qubits_causes_and_actions(seed, cli):
    noises = noises_of(random_runs(np.random.default_rng(seed)))
    files = [f"{day}.json" for day in range(len(noises))]
    for noise, file in zip(noises, files, strict=True):
        noise.save(file)
    table = nm.needs_attention(noises, limits=LIMITS)
    expected = [(row.qubits, row.cause, row.action) for row in table.itertuples()]
    assert expected
    assert table.qubits.is_unique

    record = json.loads(cli("status", *files, *LIMIT_FLAGS, "--json", "--out", "out"))
    assert [(tuple(r["qubits"]), r["cause"], r["action"]) for r in record["attention"]] == expected
    rows = pd.read_csv("out/attention.csv").itertuples()
    assert [(tuple(json.loads(r.qubits)), r.cause, r.action) for r in rows] == expected

    text = cli("status", *files, *LIMIT_FLAGS, "--all").replace("\n    ", " ")
    printed = re.findall(r"^((?:Qubit|Edge)s? [\d, –adegns]+): (.*)\. ([^.:]*)[.:]", text, re.M)
    page = Path("out/report.html").read_text("utf-8").partition('id="attention"')[2]
    rows = re.findall(r"<tr>\n(<th>.*?)</tr>", page.partition("</table>")[0], re.S)
    cells = [
        [html.unescape(re.sub("<.*?>", "", cell)) for cell in re.findall("<t[hd].*?</t[hd]>", row)]
        for row in rows
    ]
    for shown in (expanded(printed), expanded((c[0], c[1], c[-1]) for c in cells)):
        assert shown.keys() == set(table.qubits)
        for qubits, cause, action in expected:
            assert shown[qubits][0].lower().startswith(cause.lower())
            assert shown[qubits][1] == action


@pytest.mark.filterwarnings("ignore:These runs have no")
@pytest.mark.parametrize("seed", range(12))
def test_more_error_never_makes_an_action_milder(seed):
    rng = np.random.default_rng(seed)
    runs = random_runs(rng)
    before = severities(noises_of(runs))
    for qubit in rng.permutation(list(before))[:3]:
        name = rng.choice(NOISES)
        factor = rng.uniform(1, 4)
        worse = [
            (kind, {q: t | {name: t[name] * factor} if q == qubit else t for q, t in chip.items()})
            for kind, chip in runs
        ]
        assert severities(noises_of(worse)).get(qubit, 0) >= before[qubit]
    # A first readout run can only add error, to the listed qubits and to all others.
    runs = [run for run in runs if run[0] != "readout"]
    before = severities(noises_of(runs))
    readouts = {qubit: random_qubit(rng) for qubit in runs[0][1]}
    after = severities(noises_of([*runs, ("readout", readouts)]))
    assert all(after.get(qubit, 0) >= severity for qubit, severity in before.items())


def test_a_strong_zz_stands_out_beside_a_single_other_edge():
    true = random_qubit(np.random.default_rng(0)) | {"coupling": 0, "is_in_doubt": False}
    noise = measured("survey", 0, {0: true | {"zz": 3e3}, 1: true | {"zz": 3e5}, 2: true})
    assert nm.needs_attention(noise).qubits.tolist() == [(1, 2)]


def test_a_long_list_is_never_cut_short():
    true = random_qubit(np.random.default_rng(0)) | {"coupling": 0, "is_in_doubt": True}
    noise = measured("survey", 0, dict.fromkeys(range(40), true))
    text = " ".join(nm.summarize(noise).split())
    assert f"Qubits {', '.join(map(str, range(39)))} and 39: a fit in doubt" in text


def test_the_numbers_behind_a_cause_and_a_limit():
    limits = {"relaxation_time": (100e-6, None), "idle_error": (None, 0.2), "f_zz": (None, 1e4)}
    table = nm.needs_attention(troubled_survey(), idle_time=1e-5, limits=limits)
    rows = {row.qubits: row for row in table.itertuples()}
    short, fluctuating = rows[0,], rows[8,]
    assert (short.cause, short.name, short.unit) == ("a short T1", "relaxation_time", "s")
    assert abs(short.value - 25e-6) < 4 * short.stderr < 5e-6
    assert short.outside_limits == ("relaxation_time",)
    assert (fluctuating.cause, fluctuating.action) == (
        "Error of an idle above the limit of 20%",
        "Avoid",
    )
    assert fluctuating.value == fluctuating.idle_error > 0.25 > fluctuating.decoupled_idle_error
    # A limit has a sign.
    assert rows[16, 17].cause == "strong ZZ"
    assert (8,) not in nm.needs_attention(troubled_survey()).qubits.tolist()


@pytest.mark.parametrize(
    ("limits", "message"),
    [
        ({"T1": (1e-4, None)}, "Did you mean relaxation_time"),
        ({"memory_verdict": (0, 1)}, "that is a number"),
        ({"relaxation_time": 1e-4}, "must be a pair"),
        ({"relaxation_time": (2e-4, 1e-4)}, "lower < upper"),
        ({"relaxation_time": (100, None)}, "is in seconds"),
        ({"idle_error": (None, 5)}, "share from 0 to 1"),
        ([("f_zz", (0, 1))], "must map"),
    ],
)
def test_a_bad_limit_is_refused(limits, message):
    with pytest.raises(nm.InputError, match=message):
        nm.needs_attention(troubled_survey(), limits=limits)


def test_a_limit_that_checks_nothing_warns():
    with pytest.warns(UserWarning, match="no readout_phase"):
        nm.needs_attention(troubled_survey(), limits={"readout_phase": (-0.1, 0.1)})


@pytest.mark.parametrize(
    "limit", ["relaxation_time=100us", "relaxation_time=1kHz:", "f_zz=x:", "T1=1us:"]
)
def test_a_bad_limit_costs_no_device_time(cli, limit):
    assert "--limit" in cli("survey", "--backend", "fake_manila", "--limit", limit, status=2)
    assert not list(Path().iterdir())


def test_check_gives_the_exit_status_3_once_all_is_saved(cli):
    flags = "--backend fake_manila --qubits 0,1 --seed 1 --shots 300 --out run --check"
    cli("survey", *flags.split(), "--limit", "relaxation_time=10ms:", status=3)
    assert pd.read_csv("run/attention.csv").qubits.tolist() != []
    assert Path("run/report.html").is_file()
    true = random_qubit(np.random.default_rng(0)) | {"coupling": 0, "is_in_doubt": False}
    measured("survey", 0, dict.fromkeys(range(3), true)).save("even.json")
    cli("status", "even.json", "--check")
    cli("status", "even.json", "--limit", "relaxation_time=10ms:")
    cli("status", "even.json", "--limit", "relaxation_time=10ms:", "--check", status=3)
    empty = nm.needs_attention("even.json")
    assert empty.empty
    assert list(empty.columns[:3]) == ["qubits", "cause", "action"]
