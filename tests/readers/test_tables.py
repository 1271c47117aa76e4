"""The table reader, on tables as people save them."""

import io
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qiskit_nonmarkov import InputError, analyze
from qiskit_nonmarkov.inference.drift.steadiness import repeats_p_value
from qiskit_nonmarkov.readers import sheet
from qiskit_nonmarkov.readers.tables import read_tables
from qiskit_nonmarkov.readers.to_table import to_table

HEADER = "delay_s,prep_7,prep_3,basis_7,basis_3,outcome_7,outcome_3,count\n"
TABLES = {
    "counts": HEADER
    + "0,Xp,Zm,X,Z,0,1,1980\n0,Xp,Zm,X,Z,1,0,20\n0,Xp,Zm,X,Z,1,1,0\n"
    + "1.25e-06,Ym,Zp,Y,,0,,1200\n1.25e-06,Ym,Zp,Y,,1,,800\n"
    + "2.5e-05,Xm,Yp,Z,Z,1,0,1000\n",
    "paulis": "delay_s,prep_7,prep_3,basis_7,basis_3,expectation,shots\n"
    + "0,Xp,Xp,X,I,0.984375,1024\n1.25e-06,Xp,Xp,I,Y,-0.25,1024\n2.5e-05,Xp,Xp,Z,Y,0.125,2048\n",
    "bloch": "delay_s,X_mean,Y_mean,Z_mean,X_std,Y_std,Z_std\n"
    + "0,0.96,0,0,0.0028,0.01,0.01\n1.25e-06,0.8,-0.6,0,0.006,0.008,0.01\n"
    + "2.5e-05,0,0.28,0.6,0.01,0.0096,0.008\n",
}
UNITS = {"delay_s": 1, "Delay (ms)": 1e3, "t_us": 1e6, "time (µs)": 1e6, "t [ns]": 1e9}
KETS = {"Zp": "0", "Zm": "1", "Xp": "+", "Xm": "-", "Yp": "+i", "Ym": "-i"}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table"

    def read(content, **options):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_tables(path, **options)[0].dataset

    return read


def content_of(dataset):
    merged = dataset.merged()
    return (
        merged.qubits,
        merged.settings,
        merged.parity_only.tolist(),
        merged.histogram().round(6).tolist(),
    )


def test_counts_land_on_the_right_qubits(read):
    dataset = read(TABLES["counts"])
    assert dataset.qubits == (7, 3)
    assert dataset.settings[1] == (1.25e-6, ("Ym", "Zp"), "YI", (), 0.0)
    assert dataset.histogram().tolist() == [[0, 20, 1980, 0], [1200, 800, 0, 0], [0, 1000, 0, 0]]
    assert read(TABLES["counts"], qubits=[3, 7]).histogram()[0].tolist() == [0, 1980, 20, 0]


def test_expectations_become_counts(read):
    assert read(TABLES["paulis"]).parity_only.tolist() == [False, False, True]
    assert read(TABLES["paulis"]).histogram()[1].tolist() == [384, 0, 640, 0]
    assert read(TABLES["bloch"]).histogram()[3:5].tolist() == [[9000, 1000], [2000, 8000]]
    plain = read(
        "time (µs),x,y,z\n0,0,-1,0\n2,0.5,0,0\n", shots=100, qubits=[4, 5], prep=["-i", "1"]
    )
    assert (plain.qubits, plain.settings[3], plain.histogram()[3, 1]) == (
        (4, 5),
        (2e-6, ("Ym", "Zm"), "XI", (), 0.0),
        25,
    )


@settings(max_examples=400)
@given(st.data())
def test_every_spelling_reads_like_the_clean_table(read, data):
    def pick(*options):
        return data.draw(st.sampled_from(options))

    clean = TABLES[pick(*TABLES)]
    header, *body = (line.split(",") for line in clean.splitlines())
    if header[-1] == "count" and pick(False, True):
        body = [line for line in body if line[-1] != "0"]
    if header[-1] == "count" and pick(False, True):
        body = [
            [*line[:-1], str(int(line[-1]) * tenths // 10)] for line in body for tenths in (3, 7)
        ]
    header[0] = pick(*UNITS)
    body = [
        [f"{float(line[0]) * UNITS[header[0]]:.10g}", *line[1:]]
        for line in data.draw(st.permutations(body))
    ]
    if pick(False, True):
        body = [[KETS.get(cell, cell) for cell in line] for line in body]
    if (index := pick(None, "", "Unnamed: 0", "index")) is not None:
        header, body = [index, *header], [[str(n), *line] for n, line in enumerate(body)]
    encoding = pick("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850", "xlsx")
    case = pick(
        str, str.lower, lambda cell: cell.upper().replace("Μ", "Μ" if "utf" in encoding else "µ")
    )
    padding = pick("", " ")
    lines = [[padding + case(cell) + padding for cell in line] for line in (header, *body)]
    lines.insert(pick(0, 1, 2, len(lines)), pick([], [""] * len(header)))
    lines = pick([], [["Messung für Qubit 7, 12.5.2025"], []], [['5" wafer; run 2']]) + lines

    if encoding == "xlsx":
        buffer = io.BytesIO()
        pd.DataFrame([dict(enumerate(line)) for line in lines]).map(_typed).to_excel(
            buffer, header=False, index=False
        )
        content = buffer.getvalue()
    else:
        delimiter, mark = pick((",", "."), (";", ","), (";", "."), ("\t", ","), ("\t", "."))
        text = pick("\n", "\r\n", "\r").join(
            delimiter.join(line).replace(".", mark) for line in lines
        )
        content = text.encode(encoding)
    assert content_of(read(content)) == content_of(read(clean))


def _typed(cell):
    try:
        return float(cell)
    except (TypeError, ValueError):
        return cell


@settings(max_examples=400)
@given(st.sampled_from(list(TABLES)), st.integers(0, 400), st.integers(0, 3), st.binary(max_size=3))
def test_damage_gives_a_dataset_or_a_clear_error(read, form, position, removed, inserted):
    clean = TABLES[form].encode()
    position %= len(clean)
    try:
        dataset = read(clean[:position] + inserted + clean[position + removed :])
    except InputError as error:
        assert len(str(error)) > 15
    else:
        assert np.all(dataset.histogram() >= 0)
        assert np.all(dataset.delays >= 0)


@pytest.mark.parametrize("form", TABLES)
def test_frames_and_exports(read, form):
    expected = content_of(dataset := read(TABLES[form]))
    frame = pd.read_csv(io.StringIO(TABLES[form]))
    for table in (frame, frame.set_index("delay_s"), to_table(dataset)):
        assert content_of(read_tables(table)[0].dataset) == expected
    assert content_of(read(to_table(dataset).to_csv(index=False))) == expected


PULSED = (
    "delay_s,prep_7,prep_3,prep_5,basis_7,basis_3,outcome_7,outcome_3,count,decoupling\n"
    "1e-6,Xp,Zm,Zp,X,Z,0,1,9,cpmg1 free xy4\n2e-6,Xp,Zm,Zp,X,Z,0,1,9,staggered\n"
    "3e-6,Xp,Zm,Zp,X,Z,0,1,9,delay*2 measure*2\n4e-6,Xp,Zm,Zp,X,Z,0,1,9,none\n"
    "5e-6,Xp,Zm,Zp,X,Z,0,1,9,UR6\n"
)
PULSES = {
    7: ["cpmg1", "cpmg2", "delay*2", "free", "unknown"],
    3: ["free", "pdd2", "measure*2", "free", "unknown"],
    5: ["xy4", "pdd2", "free", "free", "unknown"],
}


def pulses_by_qubit(source, **described):
    dataset = read_tables(source, **described)[0].dataset
    return dict(zip(dataset.qubits, dataset.pulses.T.tolist(), strict=True))


@pytest.mark.parametrize("qubits", [None, *permutations(PULSES)])
def test_pulses_belong_to_their_qubit(read, qubits):
    table = pd.read_csv(io.StringIO(PULSED))
    assert pulses_by_qubit(table, qubits=qubits) == PULSES
    assert "for qubits 7, 3 and 5, in that order" in read_tables(table, qubits=qubits)[0].notes[0]
    written = to_table(read(PULSED))
    assert written.decoupling.unique()[1] == "staggered"
    for columns in (written.columns[::-1], sorted(written), written.columns.drop("decoupling")):
        # A main qubit must be read, and qubit 5 is not.
        order = qubits or [3, 5, 7]
        assert pulses_by_qubit(written[columns], qubits=order) == PULSES
    assert pulses_by_qubit(written[sorted(written)]) == PULSES


def test_both_forms_of_the_pulses_must_agree(read):
    written = to_table(read(PULSED))
    with pytest.raises(InputError, match=r"row 1.*differs from the qubits' own columns"):
        read_tables(written.assign(decoupling="none"))


def test_grouped_digits(read):
    header = "t_ns;prep_0;basis_0;outcome_0;count\n"
    for line in ("1.250,5;+;X;0;8.192", "1,250.5;+;X;0;8,192", "1 250,5;+;X;0E+00;8 192"):
        assert (read(header + line).delays[0], read(header + line).histogram()[0, 0]) == (
            1.2505e-6,
            8192,
        )


def test_two_runs_of_a_setting_are_compared(read):
    lines = "".join(
        f"1e-6,+,0,X,,0,,{zeros}\n1e-6,+,0,X,,1,,{1000 - zeros}\n" for zeros in (700, 500)
    )
    assert repeats_p_value(read(HEADER + lines), range(1)) < 1e-6


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ("a,b\n1,2\n", "no header row"),
        (HEADER, "no data"),
        (b"PK\x03\x04junk", "no readable xlsx"),
        ("time,x,y,z\n0,1,0,0\n", "line 1.*no known time unit"),
        ("t_us,delay_s,x\n0,0,1\n", "mean the same"),
        ("t_us,x,y,z,shots\n0,1,0,0,100\n1,1,0,0,\n", "line 3.*--shots"),
        ("t_us,x,y,z,shots\n9,0.5,0.5,0,99\n", "--prep"),
        ("t_us,x,y,z,shots\n0,1,0,0,99\n1,7,0,0,99\n", "line 3.*outside"),
        ("t_us,x,x_std\n0,0.9,0.43\n", "too large"),
        (HEADER.replace("prep_3", "prp_3") + "0,+,+,X,Z,0,0,5\n", "unknown column 'prp_3'"),
        (HEADER.replace(",outcome_3", "") + "0,+,+,X,Z,0,5\n", "outcome_3"),
        (HEADER + "0,+,+,X,Z,0,0,5\n\n50,+,+,X,Z,0,0,5\n", "line 4.*microseconds"),
        (HEADER + "-1e-6,+,+,X,Z,0,0,5\n", "line 2.*negative"),
        (HEADER + "0,+,up,X,Z,0,0,5\n", "line 2.*'prep_3'.*no preparation"),
        (HEADER + "0,+,+,W,Z,0,0,5\n", "line 2.*'basis_7'"),
        (HEADER + "0,+,+,X,Z,2,0,5\n", "neither 0 nor 1"),
        (HEADER + "0,+,+,X,Z,0,0,0.5\n", "whole number"),
        (HEADER + "0,+,+,X,Z,0,0,\n", "empty"),
        (HEADER + "0,+,+,X,Z,0,0\n", "7 cells for 8 columns"),
        (HEADER + "1,5e-6,+,+,X,Z,0,0,5\n", "more cells than columns"),
        ("t_ns;x;shots;prep_0\n1,250;1;10;+\n", "line 2.*ambiguous"),
        ("t_ns;x;shots;prep_0\n0,5;1;9;+\n1.5;1;9;+\n2.500;1;9;+\n", "line 4.*ambiguous"),
        (HEADER + "# a comment\n#REF!,+,+,X,Z,0,0,5\n", "line 3.*not a number"),
    ],
)
def test_errors_name_line_and_cause(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"qubits": [7]}, "omits"),
        ({"qubits": [7, 3, 1]}, "does not give the preparation"),
        ({"prep": "+"}, "--prep says"),
    ],
)
def test_options_cannot_contradict_the_table(read, options, cause):
    with pytest.raises(InputError, match=cause):
        read(TABLES["counts"], **options)


def test_size_limits(read, monkeypatch):
    with pytest.raises(InputError, match="more rows than the limit"):
        read(HEADER + "0\n" * (sheet.MAX_ROWS + 1000))
    monkeypatch.setattr(sheet, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="larger than the limit"):
        read(TABLES["counts"])


def test_a_table_that_supports_nothing_says_why():
    with pytest.raises(InputError, match=r"support no analysis.*Skipped backflow"):
        analyze(pd.read_csv(io.StringIO(TABLES["counts"])))
