"""Readers that are told what a column is, and values that tell it themselves."""

import ast
import io
import json
import re
import shlex

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from qiskit_nonmarkov import InputError, analyze
from qiskit_nonmarkov.readers.tables import read_tables
from tests.readers.test_tables import TABLES
from tests.support.helpers import pull, row
from tests.support.lab_tables import long_table, records

MICROS = np.arange(40) * 6.0
NOISE = np.random.default_rng(1).normal(0, 0.01, (len(MICROS), 2)) @ [1, 1j]
POINTS = (0.2 - 0.3j + (0.6 + 0.8j) * np.exp(-MICROS / 50) + NOISE).round(5)
PLAIN = pd.DataFrame({"delay_us": MICROS, "I": POINTS.real, "Q": POINTS.imag})
QICK = pd.DataFrame({"avgi": POINTS.real, "avgq": POINTS.imag, "x_pts": MICROS})
TOLD = {"x_pts": "delay_us", "avgi": "I", "avgq": "Q"}
DELAYS = {"time": ("time", MICROS, {"units": "us"})}


def decay(source, **described):
    return records(source, experiment="t1", **described)


def as_hdf5(table, path):
    with h5py.File(path, "w") as file:
        for name, values in table.items():
            file[name] = values.to_numpy() if name == "x_pts" else values.to_numpy()[None, None]


WRITERS = {
    "csv": lambda table, path: table.to_csv(path, index=False),
    "indexed": lambda table, path: table.to_csv(path),
    "german": lambda table, path: path.write_text(
        "Messung 7\n\n" + table.to_csv(index=False, sep=";", decimal=",")
    ),
    "numpy": lambda table, path: np.savetxt(path, table, delimiter=",", header=",".join(table)),
    "spaces": lambda table, path: table.to_csv(path, index=False, sep=" "),
    "xlsx": lambda table, path: table.to_excel(path, index=False),
    "hdf5": as_hdf5,
    "netcdf": lambda table, path: table.set_index("x_pts").to_xarray().to_netcdf(path),
}


def proposed(source, **described):
    """The option that the refusal proposes, which must be the same in both of its forms."""
    with pytest.raises(InputError) as refusal:
        read_tables(source, **described)
    flags, mapping = re.search(
        r"give (--column .*?), or columns=(\{.*?\})", str(refusal.value)
    ).groups()
    columns = ast.literal_eval(mapping)
    assert dict(word.split("=") for word in shlex.split(flags)[1::2]) == columns
    return columns


@pytest.mark.parametrize("form", WRITERS)
def test_the_refusal_proposes_the_option_that_reads_the_file(form, tmp_path):
    WRITERS[form](QICK, path := tmp_path / "sweep.xlsx")
    assert proposed(path) == TOLD
    assert decay(path, columns=TOLD) == decay(PLAIN)


def test_told_columns_give_the_time(cli, tmp_path):
    assert proposed(QICK) == TOLD
    found = row(analyze(QICK, columns=TOLD, experiment="t1", plot=False), "relaxation_time")
    assert pull(found, 50e-6) < 3
    QICK.rename(columns={"x_pts": "x axis"}).to_csv("sweep.csv", index=False)
    flags = re.search(r"give (--column .*?), or", cli("analyze", "sweep.csv", status=2))[1]
    printed = cli("analyze", "sweep.csv", *shlex.split(flags), "--experiment", "t1", "--json")
    results = {result["name"]: result["value"] for result in json.loads(printed)["results"]}
    assert results["relaxation_time"] == pytest.approx(found.value, rel=1e-3)
    assert "OLD=NEW" in cli("analyze", "sweep.csv", "--column", "avgi", status=2)
    twice = ["--column", "avgi=I", "--column", "avgi=Q"]
    assert "two different names" in cli("analyze", "sweep.csv", *twice, status=2)


def test_any_role_can_be_told():
    table = long_table([3, 4])
    foreign = {"qubit": "device", "experiment": "node", "detuning_hz": "df", "p1": 7}
    told = {old: new for new, old in foreign.items()}
    assert records(table.rename(columns=foreign), columns=told) == records(table)
    counts = pd.read_csv(io.StringIO(TABLES["counts"]))
    foreign = {"prep_7": "init", "outcome_3": "bit", "count": "hits"}
    told = {old: new for new, old in foreign.items()}
    assert records(counts.rename(columns=foreign), columns=told) == records(counts)


def test_names_can_be_swapped_and_hold_for_the_sources_that_have_them():
    swapped = PLAIN.rename(columns={"delay_us": "I", "I": "delay_us"})
    assert decay(swapped, columns={"I": "delay_us", "delay_us": "I"}) == decay(PLAIN)
    both = [QICK.assign(qubit=1), PLAIN.assign(qubit=2)]
    assert decay(both, columns=TOLD) == decay([PLAIN.assign(qubit=1), both[1]])


@pytest.mark.parametrize(
    ("table", "expected"),
    [
        (PLAIN.assign(time=1e9 + MICROS), PLAIN),
        (PLAIN.rename(columns={"delay_us": "delay (s)"}), PLAIN),
        (xr.Dataset.from_dataframe(PLAIN).rename(delay_us="wait"), None),
        (pd.concat([PLAIN.assign(cooldown=1), PLAIN.assign(cooldown=2)]), pd.concat([PLAIN] * 2)),
        (
            pd.DataFrame({"delay_us": MICROS, "mag_q3": 20 * np.log10(abs(POINTS) / 9)}),
            pd.DataFrame({"delay_us": MICROS, "mag_q3": abs(POINTS)}),
        ),
    ],
    ids=["two times", "wrong unit", "wrong attribute", "repeats", "decibels"],
)
def test_other_refusals_propose_the_option_too(table, expected):
    if expected is None:
        table.wait.attrs["units"], expected = "s", PLAIN
    assert decay(table, columns=proposed(table, experiment="t1")) == decay(expected)


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        (TOLD | {"avgj": "shots"}, r"names 'avgj', which no source has. Found are \['avgi'"),
        (TOLD | {"avgq": "second"}, "calls 'avgq' 'second', which is no name"),
        (TOLD | {"avgq": "I"}, "mean the same|cannot take the names"),
        (TOLD | {"x_pts": "delay"}, "--delay-unit"),
        (["delay_us"], "columns must be like"),
    ],
)
@pytest.mark.parametrize("as_source", [pd.DataFrame, lambda t: t.set_index("x_pts").to_xarray()])
def test_a_wrong_option_is_refused(columns, cause, as_source):
    with pytest.raises(InputError, match=cause):
        read_tables(as_source(QICK), columns=columns)


def test_a_told_unit_cannot_differ_from_the_one_that_the_source_states(tmp_path):
    head, body = QICK.to_csv(index=False).split("\n", 1)
    (tmp_path / "t.csv").write_text(f"{head}\nV,V,us\n{body}")
    dataset = QICK.set_index("x_pts").to_xarray()
    dataset.x_pts.attrs["units"] = "us"
    for source in (tmp_path / "t.csv", dataset):
        assert decay(source, columns=TOLD | {"x_pts": "delay"}) == decay(PLAIN)
        with pytest.raises(
            InputError, match="'delay_ns', but the source says that their unit is us"
        ):
            decay(source, columns=TOLD | {"x_pts": "delay_ns"})


def test_dimensions_can_be_told_and_variables_chosen_or_ignored():
    values = np.stack([POINTS.real, POINTS.imag])
    arrays = {"a": (("side", "n"), values), "b": (("side", "n"), values**2), "x": ("n", MICROS)}
    told = {"side": "IQ", "x": "delay_us"}
    dataset = xr.Dataset(arrays)
    assert decay(dataset, columns=told | {"b": "ignore"}) == decay(PLAIN)
    assert decay(dataset, columns=told | {"a": "signal"}, variables=["a"]) == decay(PLAIN)
    two = read_tables(dataset, columns=told | {"a": "signal", "side": "qubit"}, experiment="t1")
    assert [table.dataset.qubits for table in two] == [(0,), (1,)]


def test_each_source_has_its_own_unit(cli):
    tables = [
        PLAIN.assign(qubit=k, delay_us=MICROS * factor).rename(columns={"delay_us": name})
        for k, (name, factor) in enumerate([("wait", 1), ("wait", 1e3), ("wait_s", 1e-6)])
    ]
    expected = decay([PLAIN.assign(qubit=k) for k in range(3)])
    assert decay(tables, delay_unit=["us", "ns", None]) == expected
    with pytest.raises(InputError, match="3 files, and 2 values of delay_unit"):
        decay(tables, delay_unit=["us", "ns"])
    for name, table in zip("ab", tables, strict=False):
        table.to_csv(name, index=False)
    flags = ["analyze", "a", "b", "--experiment", "t1", "--json", "--delay-unit"]
    results = pd.DataFrame(json.loads(cli(*flags, "us,ns"))["results"])
    times = results.query("name == 'relaxation_time'").value.tolist()
    assert times == pytest.approx([50e-6] * 2, rel=0.05)
    assert "--delay-unit us gives a delay of" in cli(*flags, "us", status=2)


@pytest.mark.parametrize("name", ["signal", "S21", "p1", "z", "demod_result", "iq"])
def test_complex_numbers_are_i_and_q_under_any_name(name, tmp_path):
    table = pd.DataFrame({"delay_us": MICROS, name: POINTS})
    table.to_csv(tmp_path / "t.csv", index=False)
    dataset = table.assign(clock=MICROS**2).set_index("delay_us").to_xarray()
    for source in (table, tmp_path / "t.csv", dataset):
        assert decay(source) == decay(PLAIN)


@pytest.mark.parametrize(
    "line",
    [
        lambda t, z: f"{t:g};{z.real:.5f}{z.imag:+.5f}i".replace(".", ","),
        lambda t, z: f"{t:g};{z.real:.5f} {'-' if z.imag < 0 else '+'} {abs(z.imag):.5f}i",
        lambda t, z: f" ({t:.6e}+0.0e+00j); ({z.real:.6e}+{z.imag:.6e}j)",
    ],
    ids=["spreadsheet", "MATLAB", "NumPy"],
)
def test_complex_numbers_as_programs_write_them(line, tmp_path):
    (tmp_path / "t").write_text("\n".join(["delay_us;trace", *map(line, MICROS, POINTS)]))
    assert decay(tmp_path / "t") == decay(PLAIN)


def test_complex_numbers_below_a_row_of_units(tmp_path):
    lines = ["Time,12:30", "delay,trace", "us,V", *map("{},{}".format, MICROS, POINTS)]
    (tmp_path / "t").write_text("\n".join(lines))
    assert decay(tmp_path / "t") == decay(PLAIN)


def test_complex_columns_keep_their_qubits_and_are_never_picked_from():
    table = pd.DataFrame({"delay_us": MICROS, "q3": POINTS, "signal_q5": POINTS**2})
    square = PLAIN.assign(I=(POINTS**2).real, Q=(POINTS**2).imag, qubit=5)
    assert decay(table) == decay([PLAIN.assign(qubit=3), square])
    unnamed = table.set_axis(["delay_us", "left", "right"], axis=1)
    assert decay(unnamed, columns=proposed(unnamed)) == decay(PLAIN)
    chances = pd.DataFrame({"delay_us": MICROS, "p1": np.exp(-MICROS / 50)})
    assert decay(chances.assign(trace=POINTS)) == decay(chances)


@pytest.mark.parametrize("dimension", ["mixer", "quadrature", "type", "iq"])
@pytest.mark.parametrize("labels", [["I", "Q"], ["imag", "real"], [b"re", b"im"]])
def test_a_dimension_whose_labels_are_i_and_q(dimension, labels):
    parts = [POINTS.real, POINTS.imag][:: -1 if labels[0] == "imag" else 1]
    dataset = xr.Dataset({"signal": ((dimension, "time"), parts)}, {dimension: labels} | DELAYS)
    assert decay(dataset) == decay(dataset.transpose()) == decay(PLAIN)
    two = xr.concat([dataset, 2 * dataset], pd.Index([3, 5], name="qubit"))
    assert decay(two) == decay([PLAIN.assign(qubit=3), PLAIN.assign(qubit=5)])


def test_labels_of_i_and_q_in_a_file_and_in_a_column(tmp_path):
    with h5py.File(tmp_path / "t.h5", "w") as file:
        file["trace"], file["delay_us"] = [POINTS.real, POINTS.imag], MICROS
        file["mixer"] = [b"I", b"Q"]
    assert decay(tmp_path / "t.h5") == decay(PLAIN)
    melted = PLAIN.melt("delay_us", var_name="mixer").sample(frac=1, random_state=0)
    melted.to_csv(tmp_path / "t.csv")
    assert decay(melted) == decay(tmp_path / "t.csv") == decay(PLAIN)
    (table,) = read_tables(melted.drop(index=45), experiment="t1")
    assert table.dataset.delays == pytest.approx(1e-6 * np.delete(MICROS, 5))
    assert "Left out 1 row without a value." in table.notes


def test_other_labels_are_not_taken_for_i_and_q():
    values = {"signal": (("quadrature", "time"), [abs(POINTS), np.angle(POINTS)])}
    with pytest.raises(InputError, match=r"splits the rows into 2 curves \(magnitude, phase\)"):
        decay(xr.Dataset(values, {"quadrature": ["magnitude", "phase"]} | DELAYS))
