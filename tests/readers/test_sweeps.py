"""Single sweeps, as labs hold them."""

import io
import json
import pickle

import numpy as np
import pandas as pd
import pytest

from qiskit_nonmarkov import InputError, analyze, summarize
from qiskit_nonmarkov.readers.tables import read_tables
from tests.support.helpers import pull, row, rows
from tests.support.lab_tables import records

TIMES = np.arange(1, 90) * 0.4
NOISE = np.random.default_rng(0).normal(0, 0.01, (3, len(TIMES)))
DECAY = 0.05 + 0.9 * np.exp(-TIMES / 14) + NOISE[0]


def ramsey(beat=0.025):
    """P(1) with a fringe of 250 kHz that starts at a phase of 1 rad, and T2* = 20 µs."""
    fringe = np.cos(2 * np.pi * 0.25 * TIMES + 1) * np.cos(2 * np.pi * beat * TIMES)
    return 0.5 + 0.45 * np.exp(-TIMES / 20) * fringe + NOISE[1]


def analysed(columns, times=TIMES, **options):
    return analyze(
        pd.DataFrame({"delay_us": times, **columns}), plot=False, compare_models=False, **options
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"P(0)": 1 - ramsey()},
        {"Excited population (%)": 100 * ramsey()},
        {"p1": ramsey(), "p1_err": 0.01},
        {"Signal (mV)": 3 - 0.02 * ramsey()},
        {"I": 1e-3 * (ramsey() + NOISE[2]), "Q": 1e-3 * (NOISE[2] - ramsey()) + 0.4},
    ],
    ids=lambda columns: next(iter(columns)),
)
def test_each_kind_of_value_gives_the_beat(columns):
    data = analysed(columns, detuning=240e3)
    for name, truth in (("beat_frequency", 25e3), ("detuning", 250e3), ("ramsey_time", 20e-6)):
        assert pull(row(data, name), truth) < 4
        assert not row(data, name).doubt
    assert 50 < row(data, "beat_frequency").error < 300
    assert ("from the scatter" in summarize(data)) == ("p1_err" not in columns)


def test_one_quadrature_gives_both_candidates():
    data = analysed({"p1": ramsey()})
    assert row(data, "memory_verdict").value == "revival"
    for name in ("beat_frequency", "detuning"):
        assert all(part in row(data, name).doubt for part in ("±250", "±2", "--detuning-khz"))
    assert row(analysed({"p1": ramsey(0)}), "memory_verdict").value == "undetermined"
    assert row(analysed({"p1": ramsey(0)}, detuning=250e3), "memory_verdict").value == "none"


@pytest.mark.parametrize("place", [0, 40])
def test_a_faulty_point_is_named_and_left_out(place):
    values = ramsey() + 0.3 * (np.arange(len(TIMES)) == place)
    data = analysed({"p1": values}, detuning=250e3)
    assert row(data, "faulty_delay").value == pytest.approx(TIMES[place] * 1e-6)
    assert pull(row(data, "beat_frequency"), 25e3) < 4


@pytest.mark.parametrize(("experiment", "name"), [("t1", "relaxation_time"), ("echo", "echo_time")])
@pytest.mark.parametrize("labelled", [False, True])
def test_a_decay_with_calibration_points(experiment, name, labelled):
    times = [*TIMES, *(["cal 0", "cal 1"] if labelled else [36.0, 36.4])]
    data = analysed({"amplitude": 7 - np.append(DECAY, [0.05, 0.95])}, times, experiment=experiment)
    assert pull(row(data, name), 14e-6) < 4
    assert row(data, name).error < 1e-6
    assert "2 rows for calibration" in summarize(data)
    assert row(data, "memory_verdict").doubt


def test_one_column_for_each_qubit():
    data = analysed({"Q5": DECAY, "Q12": DECAY**2}, experiment="t1")
    assert [found.qubits for found in rows(data, "relaxation_time")] == [(5,), (12,)]
    assert pull(row(data, "relaxation_time", 5), 14e-6) < 4


@pytest.mark.parametrize(
    "text",
    [
        "DELAY;P1\nµs;%\n0;95,5\n1,5;80\n3;60,25\n4,5;50\n",
        "tau [ns]\tground state probability\n0\t0.045\n1500\t0.2\n3000\t0.3975\n4500\t0.5\n",
        "Wait time (us),P(e)\n0,95.5%\n1.5,80%\n3,60.25%\n4.5,50%\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_spellings_read_alike(text, encoding, tmp_path):
    (tmp_path / "t").write_bytes(text.encode(encoding))
    (table,) = read_tables(tmp_path / "t", shots=2000, experiment="t1")
    dataset = table.dataset
    assert dataset.delays == pytest.approx([0, 1.5e-6, 3e-6, 4.5e-6])
    assert dataset.histogram()[:, 1] == pytest.approx([1910, 1600, 1205, 1000])


@pytest.mark.parametrize(
    ("encoding", "title"),
    [
        *[(page, "Messung für Qubit 7") for page in ("cp1252", "cp850", "mac_roman", "utf-32")],
        *[(page, "") for page in ("cp1252", "cp850", "cp932", "gbk", "cp949", "cp950")],
        *[(page, "量子比特 测量") for page in ("gbk", "utf-16-le", "utf-16-be")],
        ("cp1253", "Μέτρηση χρόνου"),
        ("cp932", "緩和時間の測定"),
        ("cp949", "큐비트 측정"),
    ],
)
def test_the_symbols_of_units_are_found_in_any_code_page(encoding, title, tmp_path):
    micro = "μ" if encoding in ("cp932", "gbk", "cp949", "cp950") else "µ"
    # Degrees that are this small would be taken for radians if their symbol were lost.
    phase = "phase (deg)" if encoding == "mac_roman" else "phase (°)"
    table = pd.DataFrame({f"time ({micro}s)": TIMES, "magnitude": 1 + DECAY, phase: 8 * DECAY})
    table = table.round(6)
    (tmp_path / "t").write_bytes(f"{title}\n{table.to_csv(index=False)}".encode(encoding))
    assert records(tmp_path / "t", experiment="t1") == records(table, experiment="t1")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_comment_in_another_encoding_does_no_harm(encoding, tmp_path):
    table = pd.DataFrame({"time (µs)": TIMES, "p1": DECAY}).round(6)
    (tmp_path / "t").write_bytes(table.to_csv(index=False).encode(encoding) + b"# f\xfcr Ada\n")
    assert records(tmp_path / "t") == records(table)


@pytest.mark.parametrize("label", ["Saë Fögî-Goçdürö", "Ж1", "é"])
def test_utf_8_is_not_taken_for_a_code_page(label, tmp_path):
    table = pd.DataFrame({"delay_us": TIMES, "p1": DECAY, "qubit": label})
    table.to_csv(tmp_path / "t", index=False)
    assert f"The table's {label!r} is called qubit 0 here." in read_tables(tmp_path / "t")[0].notes


def saved(write):
    write(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89HDF\r\n\x1a\n" + bytes(90), "damaged or cut netCDF or HDF5"),
        (saved(lambda file: np.savez(file, t=TIMES)), "npz archive.*DataFrame"),
        (pickle.dumps({"t": 1}), "a pickle"),
        (json.dumps({"delay_us": [1], "p1": [1]}, indent=1).encode(), "a JSON file"),
        (b"delay_us,wobble\n1,2\n", r"Found the columns \['delay_us', 'wobble'\]. Understood.*p1"),
        (b"delay_us,p1\n0,9e9\n1,0\n2,0\n3,0\n", "no probability"),
        (b"delay_us,signal\n0,9\n1,5\n2,3\n3,2\n", "--experiment"),
    ],
)
def test_refusals_name_the_cause(content, cause, tmp_path):
    (tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        analyze(tmp_path / "data.csv")


@pytest.mark.parametrize("header", ["delay_us,Signal (nA)", "delay_us,amplitude [m V]\n-,-"])
def test_any_unit_and_a_row_without_a_value(header, tmp_path):
    lines = [f"{t:.1f},{'NaN' if k == 3 else v}" for k, (t, v) in enumerate(np.c_[TIMES, DECAY])]
    (tmp_path / "sweep.csv").write_text("\n".join([header, *lines]))
    (table,) = read_tables(tmp_path / "sweep.csv", experiment="t1")
    assert table.dataset.delays == pytest.approx(np.delete(TIMES, 3) * 1e-6)
    assert "Left out 1 row without a value." in table.notes


@pytest.mark.parametrize("seed", range(3, 6))
def test_a_gaussian_envelope_is_timed_about_as_well_as_by_a_plain_fit(seed):
    """A plain fit of this curve has an error of 0.08 µs."""
    times = np.linspace(0.05, 7, 120)
    chance = 0.5 + 0.3 * np.exp(-((times / 3.7) ** 2)) * np.cos(13.2 * times + 0.3)
    noisy = np.random.default_rng(seed).normal(chance, 0.02)
    table = pd.DataFrame({"delay_us": times, "p1": noisy})
    found = row(
        analyze(table, experiment="ramsey", plot=False, compare_models=False), "ramsey_time"
    )
    assert pull(found, 3.7e-6) < 3
    assert 0.06e-6 < found.error < 0.2e-6
    assert not found.doubt
