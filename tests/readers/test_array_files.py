"""netCDF and HDF5 files, and xarray's datasets, in the layouts that labs save."""

import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import xarray as xr

from qiskit_nonmarkov import InputError, analyze
from qiskit_nonmarkov.cli.main import main
from qiskit_nonmarkov.readers.limits import MAX_BYTES
from qiskit_nonmarkov.readers.tables import read_tables
from tests.support.helpers import pull, row
from tests.support.lab_tables import long_table, records

TIMES = np.linspace(0, 300e-6, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, (2, len(TIMES)))
DECAY = 0.03 + 0.9 * np.exp(-TIMES / 70e-6) + NOISE[0]
POINTS = 1e-3 * (2 + 1j + (DECAY + 1j * NOISE[1]) * np.exp(0.8j))


def quantify():
    def variable(values, name, unit):
        return ("dim_0", values, {"name": name, "long_name": name, "units": unit})

    return xr.Dataset(
        {
            "y0": variable(np.abs(POINTS), "magn", "V"),
            "y1": variable(np.angle(POINTS, deg=True), "phase", "deg"),
        },
        {"x0": variable(TIMES, "tau", "s")},
        {"tuid": "20260101-120000-000-abcdef", "name": "T1 experiment"},
    )


def qcodes():
    delays = ("awg_wait", 1e6 * TIMES, {"label": "Delay", "units": "us"})
    values = {"alazar_ch1": ("awg_wait", POINTS, {"label": "Demodulated", "units": "V"})}
    return xr.Dataset(values, {"awg_wait": delays}, {"exp_name": "t1", "run_id": 7})


def plain():
    return xr.Dataset({"p1": ("delay", DECAY)}, {"delay": ("delay", TIMES, {"units": "s"})})


@pytest.mark.parametrize(
    ("make", "saving"),
    [
        (plain, {"engine": "scipy"}),
        (plain, {"engine": "h5netcdf", "group": "runs/first"}),
        (quantify, {"engine": "h5netcdf"}),
        (qcodes, {"engine": "h5netcdf", "invalid_netcdf": True}),
    ],
)
def test_a_file_is_known_by_its_content_and_read_as_its_dataset(make, saving, tmp_path):
    make().to_netcdf(tmp_path / "data.csv", **saving)
    found = row(analyze(tmp_path / "data.csv", plot=False), "relaxation_time")
    assert pull(found, 70e-6) < 4
    assert not found.doubt
    assert row(analyze(make(), plot=False), "relaxation_time").value == pytest.approx(found.value)


def test_dimensions_are_the_columns_of_a_long_table():
    table = long_table([3, 4]).query("experiment == 'ramsey'").drop(columns=["pulses"])
    dataset = table.set_index(["qubit", "experiment", "detuning_hz", "delay_us"]).to_xarray()
    assert records(dataset) == records(table)


def test_an_unclear_layout_lists_the_variables_and_can_be_chosen_from(tmp_path, capsys):
    dataset = xr.Dataset({"a": ("delay", NOISE[1]), "b": ("delay", DECAY)}, {"delay": TIMES})
    dataset.to_netcdf(path := tmp_path / "t1.nc", engine="h5netcdf")
    with pytest.raises(InputError, match=r"a \(delay: 40\), b \(delay: 40\).*--variables"):
        read_tables(path, delay_unit="s")
    with pytest.raises(InputError, match="--delay-unit"):
        read_tables(path, variables=["b"])
    assert main(["analyze", str(path), "--variables", "b", "--delay-unit", "s"]) == 0
    assert "T1" in capsys.readouterr().out


def test_a_dimension_without_a_meaning_is_asked_about():
    dataset = xr.concat([plain(), plain() / 2], "flux")
    with pytest.raises(InputError, match="'flux' splits the rows"):
        read_tables(dataset)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
@pytest.mark.parametrize("share", [0.02, 0.3, 0.6, 0.95])
def test_a_cut_file_is_refused(engine, share, tmp_path):
    plain().to_netcdf(path := tmp_path / "cut.nc", engine=engine)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="damaged or cut"):
        read_tables(path)


def sparse(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("p1", (10**10,), "f8", chunks=(10**4,), compression="gzip")


def linked(path):
    with h5py.File(path, "w") as file:
        file["p1"] = h5py.ExternalLink("other.h5", "/p1")


def boasting(path):
    """A classic file whose header claims two billion delays."""
    plain().to_netcdf(path, engine="scipy")
    claim = len(TIMES).to_bytes(4), (2 * 10**9).to_bytes(4)
    path.write_bytes(path.read_bytes().replace(*claim, 1))


@pytest.mark.parametrize(
    ("write", "cause"),
    [(sparse, "unpacks to more than"), (linked, "in other files"), (boasting, "damaged or cut")],
)
def test_what_would_unpack_to_too_much_is_refused_unread(write, cause, tmp_path):
    write(tmp_path / "file")
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=cause):
            read_tables(tmp_path / "file")
        assert tracemalloc.get_traced_memory()[1] < 2 * MAX_BYTES
    finally:
        tracemalloc.stop()


def test_without_xarray_the_error_names_the_extra(tmp_path, monkeypatch):
    plain().to_netcdf(tmp_path / "t1.nc", engine="scipy")
    monkeypatch.setitem(sys.modules, "xarray", None)
    with pytest.raises(InputError, match=r"qiskit-nonmarkov\[netcdf\]"):
        read_tables(tmp_path / "t1.nc")
