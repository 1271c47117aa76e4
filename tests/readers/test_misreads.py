"""A reader that has to guess says so, and a guess that could change a value makes it bad."""

import sqlite3
import threading
from contextlib import closing
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from qiskit_nonmarkov import InputError, MemoryAnalysis, analyze, summarize
from qiskit_nonmarkov.readers.numbers import read_number
from qiskit_nonmarkov.readers.tables import read_tables
from tests.support.helpers import pull, row, rows
from tests.support.lab_styles import LINEAR_FORMS, NONLINEAR_FORMS, outcome_of

LAB_FILES = Path(__file__).parents[1] / "fixtures" / "lab_files"
MICROS = np.linspace(0, 240, 49)


def decay(t1, seed=0, **labels):
    noise = np.random.default_rng(seed).normal(0, 0.008, len(MICROS))
    return pd.DataFrame(
        {"delay_us": MICROS, "p1": 0.03 + 0.9 * np.exp(-MICROS / t1) + noise, **labels}
    )


def times(source, **options):
    data = analyze(source, plot=False, **options)
    return {found.qubits[0]: found for found in rows(data, "relaxation_time")}


def assert_good(found, seconds):
    assert not found.doubt
    assert pull(found, seconds) < 4


@pytest.mark.parametrize(
    ("decibels", "angle", "radians"),
    [
        ("dBFS", "phase (mrad)", 1e-3),
        ("dB", "phase_mrad", 1e-3),
        ("D B", "phase (turns)", 2 * np.pi),
        ("dB", "phase \uff08turns\uff09", 2 * np.pi),
        ("decibel", "phase (π)", np.pi),
    ],
)
def test_rare_units_give_the_time_of_i_and_q(decibels, angle, radians):
    signal = 0.3 + 1j + (2 - 2.5j) * decay(60).p1.to_numpy()
    plain = {"I": signal.real, "Q": signal.imag}
    rare = {
        f"S21 ({decibels})": 20 * np.log10(np.abs(signal)),
        angle: np.angle(signal) / radians,
    }
    expected, found = (
        times(pd.DataFrame({"delay_us": MICROS} | columns), experiment="t1")[0].value
        for columns in (plain, rare)
    )
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("unit", "radians"),
    [("mrad", 1e-3), ("turns", 2 * np.pi), ("pi rad", np.pi), ("deg", np.pi / 180)],
)
def test_the_unit_of_a_phase_is_read_from_a_variables_attributes(unit, radians):
    signal = 0.3 + 1j + (2 - 2.5j) * decay(60).p1.to_numpy()
    variables = {
        "magnitude": ("delay", np.abs(signal), {"units": "V"}),
        "phase": ("delay", np.angle(signal) / radians, {"units": unit}),
    }
    dataset = xr.Dataset(variables, {"delay": ("delay", MICROS, {"units": "us"})})
    plain = pd.DataFrame({"delay_us": MICROS, "I": signal.real, "Q": signal.imag})
    expected, found = (times(source, experiment="t1")[0].value for source in (plain, dataset))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(("seed", "form"), list(enumerate(LINEAR_FORMS * 2)))
def test_a_linear_signal_is_right_in_any_style(seed, form, tmp_path):
    assert outcome_of(seed, tmp_path, form).fate == "right"


@pytest.mark.parametrize("form", NONLINEAR_FORMS)
def test_a_magnitude_or_a_phase_alone_is_never_good_and_wrong(form, tmp_path):
    fates = [outcome_of(seed, tmp_path, form, "t1").fate for seed in range(5)]
    assert set(fates) <= {"right", "bad"}
    assert fates.count("right") >= 3


def test_a_magnitude_that_passes_the_origin_is_no_revival():
    signal = -0.3 + 0.05j + decay(50).p1
    data = analyze(
        pd.DataFrame({"delay_us": MICROS, "magnitude": np.abs(signal)}), experiment="t1", plot=False
    )
    assert row(data, "memory_verdict").value == "undetermined"


def test_a_true_beat_is_still_found_in_a_magnitude():
    micros = np.linspace(0, 60, 240)
    fringe = np.cos(2 * np.pi * 0.4 * micros) * np.cos(2 * np.pi * 0.03 * micros)
    noise = np.random.default_rng(0).normal(0, 0.01, len(micros))
    signal = 2 + 1j + 0.5 * fringe * np.exp(-micros / 40) + noise
    table = pd.DataFrame({"delay_us": micros, "magnitude": np.abs(signal)})
    assert row(analyze(table, plot=False), "memory_verdict").value == "revival"


@pytest.mark.parametrize(
    ("text", "marks", "number"),
    [
        ("12 345,678", set(), 12345.678),
        ("12 345,678", {"."}, 12345.678),
        ("1.234,5", set(), 1234.5),
    ],
)
def test_a_number_groups_its_digits_in_one_way(text, marks, number):
    assert read_number(text, marks) == number


@pytest.mark.parametrize("other", ["T1_ef", "T1 12", "t1_rho", "T1 vs flux"])
def test_a_label_that_is_not_understood_is_not_pooled(other):
    table = pd.concat([decay(50, experiment="T1"), decay(25, 1, experiment=other)])
    data = analyze(table, plot=False)
    assert_good(row(data, "relaxation_time"), 50e-6)
    assert repr(other) in summarize(data)


def test_a_files_name_may_tell_of_another_transition(tmp_path):
    decay(25).to_csv(tmp_path / "T1_ef.csv", index=False)
    assert "another transition" in times(tmp_path / "T1_ef.csv")[0].doubt
    assert_good(times(tmp_path / "T1_ef.csv", experiment="t1")[0], 25e-6)


def test_a_tables_own_qubit_is_kept():
    tables = [decay(90, qubit=3), decay(60, 1, qubit=12)]
    assert_good(times(tables, qubits=[12])[12], 60e-6)
    with pytest.raises(InputError, match="has qubit 3, but not 12"):
        read_tables(tables[0], qubits=[12])


def test_qubits_with_names_get_free_numbers_and_a_note():
    tables = read_tables(pd.concat([decay(90, qubit="q0"), decay(60, qubit="left")]))
    assert [table.dataset.qubits for table in tables] == [(0,), (1,)]
    assert "The table's 'left' is called qubit 1 here." in tables[1].notes


def test_files_and_blocks_that_name_their_qubits_stay_apart(tmp_path):
    for qubit, t1 in ((3, 90), (12, 60)):
        text = decay(t1).to_csv(index=False)
        (tmp_path / f"t1_q{qubit}.csv").write_text(text)
        with (tmp_path / "both").open("a") as file:
            file.write(f"# Qubit: {qubit}\n{text}")
    for source in (sorted(tmp_path.glob("*.csv")), tmp_path / "both"):
        found = times(source)
        assert_good(found[3], 90e-6)
        assert_good(found[12], 60e-6)


def test_curves_that_disagree_give_no_good_value_even_when_analysed_again():
    assert_good(times([decay(60), decay(60, 1)])[0], 60e-6)
    data = analyze([decay(90), decay(50, 1)], plot=False)
    for run in (data, analyze(data, plot=False)):
        assert "plainly disagree" in row(run, "relaxation_time").doubt


@pytest.mark.parametrize(("name", "count"), [("qcodes_t1.nc", 3), ("quantify_t1.hdf5", 2)])
def test_files_that_the_labs_libraries_wrote(name, count):
    found = times(LAB_FILES / name)
    assert len(found) == count
    for time, truth in zip(found.values(), (40e-6, 25e-6, 60e-6), strict=False):
        assert_good(time, truth)


def test_a_ramsey_of_qualibrate_with_both_signs_of_its_detuning():
    nanos, signs = np.arange(16, 30_000, 200), np.array([-1, 1])
    fringes = (
        np.cos(2e-9 * np.pi * nanos[:, None] * (5e5 * signs + 4e4)) * np.exp(-nanos / 2e4)[:, None]
    )
    state = 0.5 + 0.45 * fringes + np.random.default_rng(0).normal(0, 0.01, fringes.shape)
    coordinates = {"idle_time": ("idle_time", nanos, {"units": "ns"}), "detuning_signs": signs}
    values = {"state": (("qubit", *coordinates), state[None])}
    data = analyze(xr.Dataset(values, coordinates | {"qubit": ["q4"]}), detuning=5e5, plot=False)
    assert_good(row(data, "ramsey_time", 4), 20e-6)


def test_counts_with_a_column_for_each_outcome():
    ones = (1000 * decay(50).p1.clip(0)).round().astype(int)
    wide = pd.DataFrame(
        {"delay_us": MICROS, "prep_2": "Zm", "basis_2": "Z", "0": 1000 - ones, "1": ones}
    )
    assert read_tables(wide)[0].dataset.histogram()[:, 1].tolist() == ones.tolist()
    with pytest.raises(InputError, match="order of their bits is not guessed"):
        read_tables(wide.rename(columns={"0": "00", "1": "01"}))


def test_a_stated_detuning_counts_for_an_echo():
    noise = np.random.default_rng(0).normal(0, 0.008, len(MICROS))
    chance = 0.5 + 0.45 * np.exp(-MICROS / 90) * np.cos(2 * np.pi * 0.02 * MICROS) + noise
    table = pd.DataFrame({"delay_us": MICROS, "p1": chance})
    data = analyze(table, experiment="echo", detuning=2e4, plot=False)
    assert_good(row(data, "echo_time"), 90e-6)
    assert row(data, "memory_verdict").value != "revival"


def test_formats_that_are_not_read_are_named(cli):
    with closing(sqlite3.connect("lab.db")) as database:
        for table in ("runs", "experiments", "layouts"):
            database.execute(f"CREATE TABLE {table} (id)")
    with h5py.File("log.hdf5", "w") as log:
        log["Channels"] = log["Step list"] = [0]
    for name, advice in (("lab.db", "QCoDeS database"), ("log.hdf5", "Labber log")):
        with pytest.raises(InputError, match=advice):
            analyze(name)
        assert advice in cli("analyze", name, status=2)


@pytest.mark.parametrize("dead", [0.0, np.nan])
def test_a_dead_qubit_costs_only_itself(dead):
    table = pd.concat([decay(50, qubit=0), decay(50, qubit=1).assign(p1=dead)])
    data = analyze(table, experiment="t1", plot=False)
    assert_good(row(data, "relaxation_time"), 50e-6)
    assert "Qubit 1 of DataFrame was left out." in summarize(data)


def test_a_failed_analysis_raises_unless_others_succeed(monkeypatch):
    analyse, threads = MemoryAnalysis._analyse, []

    def failing_on_1(self, dataset, *rest):
        threads.append(threading.active_count())
        if dataset.qubits == (1,):
            raise ZeroDivisionError("a fault of ours")
        return analyse(self, dataset, *rest)

    monkeypatch.setattr(MemoryAnalysis, "_analyse", failing_on_1)
    with pytest.raises(ZeroDivisionError):
        times(decay(50, qubit=1))
    with pytest.warns(UserWarning, match=r"On qubit 1, .*a fault of ours"):
        found = times([decay(50, qubit=qubit) for qubit in range(5)])
    assert list(found) == [0, 2, 3, 4]
    assert threads[-1] <= threads[1]


def test_too_many_delays_are_refused_before_a_cell_is_read(monkeypatch):
    monkeypatch.delattr("qiskit_nonmarkov.readers.rows.Rows.delay")
    with pytest.raises(InputError, match="more than the limit of 2000"):
        analyze(pd.DataFrame({"delay_us": np.arange(400_000), "p1": 0.5}))
