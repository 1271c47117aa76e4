"""Tables with many qubits and kinds of sweep, in one file or in several."""

import numpy as np
import pandas as pd
import pytest

from qiskit_nonmarkov import InputError, analyze, summarize
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.readers.tables import read_tables
from tests.support.helpers import pull, row
from tests.support.lab_tables import OFFSET, long_table, records, t1_of, t2_of

TABLE = long_table([3, 4])


def test_each_qubits_sweeps_are_fitted_together():
    data = analyze(TABLE, plot=False)
    for qubit in (3, 4):
        truths = {"relaxation_time": t1_of(qubit), "detuning": -OFFSET}
        truths |= dict.fromkeys(("echo_time", "cpmg_time", "ramsey_time"), t2_of(qubit))
        for name, truth in truths.items():
            assert pull(row(data, name, qubit), truth) < 4, name
            assert not row(data, name, qubit).doubt, name
        assert row(data, "memory_verdict", qubit).value in ("none", "undetermined")


def test_many_qubits_are_summed_up_as_a_survey(tmp_path):
    long_table(range(4)).to_csv(tmp_path / "chip.csv", index=False)
    assert main(["analyze", str(tmp_path / "chip.csv"), "--out", str(tmp_path / "out")]) == 0
    assert "4 qubits" in (tmp_path / "out/report.html").read_text()
    assert "4 qubits" in str(summarize(analyze(tmp_path / "chip.csv")))


@pytest.mark.parametrize(
    "respelled",
    [
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: table.rename(columns=str.upper).assign(
            EXPERIMENT=table.experiment.str.upper()
        ),
        lambda table: table.assign(qubit="Q0" + table.qubit.astype(str)),
        lambda table: table.rename(
            columns={"qubit": "Qubit ID", "experiment": "Sequence", "pulses": "n_pulses"}
        ),
        lambda table: table.assign(detuning_hz=table.detuning_hz / 1e3).rename(
            columns={"detuning_hz": "Artificial detuning (kHz)"}
        ),
        lambda table: table.drop(columns="pulses").replace(
            {"cpmg": "CPMG-4", "ramsey": "T2*", "echo": "Hahn echo"}
        ),
        lambda table: table.assign(operator="Ada", stamp=np.arange(len(table))),
    ],
)
@pytest.mark.parametrize(("encoding", "separator"), [("utf-8", ","), ("utf-16", ";")])
def test_other_spellings_read_the_same(respelled, encoding, separator, tmp_path):
    respelled(TABLE).to_csv(tmp_path / "t.csv", index=False, encoding=encoding, sep=separator)
    assert records(tmp_path / "t.csv") == records(TABLE)


def test_qubits_picks_some():
    assert records(TABLE, qubits=[4]) == records(TABLE)[1:]


@pytest.mark.parametrize("shift", [0, 0.37])
def test_a_column_that_splits_the_curves_is_asked_about(shift):
    table = TABLE[TABLE.experiment == "t1"].rename(columns={"qubit": "flux"})
    table["delay_us"] += shift * (table.flux == 4)
    with pytest.raises(InputError, match=r"'flux' splits the rows into 2 curves \(3, 4\). What is"):
        read_tables(table)
    assert len(read_tables(table.rename(columns={"flux": "repeat"}))) == 1


@pytest.mark.parametrize(
    ("table", "described", "cause"),
    [
        (TABLE.drop(columns="pulses"), {}, "needs its number of pulses"),
        (TABLE.assign(pulses=2), {}, "cannot have 2 pulses"),
        (TABLE, {"qubits": [5]}, r"has qubits 3 and 4, but not 5"),
        (TABLE, {"experiment": "t1"}, "but --experiment says t1"),
        ([TABLE, TABLE], {"experiment": ["t1"]}, "2 files, and 1 values"),
    ],
)
def test_what_cannot_be_read_is_refused_with_its_cause(table, described, cause):
    with pytest.raises(InputError, match=cause):
        read_tables(table, **described)


def test_an_experiment_of_another_kind_is_left_out_with_a_note():
    (table,) = read_tables(TABLE.replace({"echo": "rabi"}), qubits=[3])
    assert any("'rabi'" in note for note in table.notes)


def test_several_files_are_one_run(tmp_path, capsys):
    own, kinds = TABLE.query("qubit == 3 and experiment != 'cpmg'"), ["t1", "ramsey", "echo"]
    paths = [tmp_path / f"{name}.csv" for name in "abc"]
    for path, kind in zip(paths, kinds, strict=True):
        own[own.experiment == kind].drop(columns="experiment").to_csv(path, index=False)
    assert records(paths, experiment=kinds) == records(own)
    assert main(["analyze", *map(str, paths), "--experiment", ",".join(kinds)]) == 0
    assert {"T1", "T2*", "echo"} <= set(capsys.readouterr().out.split())


def test_a_signal_is_not_pooled_with_probabilities():
    own = TABLE.query("qubit == 3 and experiment == 't1'")
    tables = read_tables([own, own.rename(columns={"p1": "signal"})])
    assert len(tables) == 2
    assert any("fitted apart" in note for note in tables[0].notes)


def test_an_unresolved_beat_leaves_the_detuning_at_the_fringe():
    """Half of the shots start 400 kHz higher and come down, so the centre is not the mean."""
    times, rate, splitting = np.linspace(0, 1e-6, 41), 1.5e6, 2 * np.pi * 400e3
    pole = 1j * splitting - rate
    coherence = 0.5 + 0.5 * (np.exp(pole * times) + rate * np.expm1(pole * times) / pole)
    sweeps = []
    for shift in (-3e6, -1e6, 2e6):
        chance = 0.5 - 0.48 * (coherence * np.exp(2j * np.pi * shift * times)).real
        sweeps.append(pd.DataFrame({"delay_s": times, "detuning_hz": shift, "p1": chance}))
    data = analyze(pd.concat(sweeps), experiment="ramsey", shots=100_000, plot=False)
    fringe = np.polyfit(times, np.angle(coherence), 1, w=abs(coherence))[0] / (2 * np.pi)
    assert row(data, "fluctuator_splitting").value == pytest.approx(400e3, rel=0.1)
    assert row(data, "detuning").value == pytest.approx(-fringe, abs=5e3)
