"""The curves, the kernel and the poles as CSV, and the model with a column for each preparation."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.report.curve_tables import curve_tables

FIXTURES = Path(__file__).parents[1] / "fixtures"


def complex_column(table, prefix=""):
    return (table[f"{prefix}real"] + 1j * table[f"{prefix}imag"]).to_numpy()


def test_the_poles_give_the_kernel_and_the_points_follow_their_fits(characterization):
    tables = dict(curve_tables(characterization))
    kernel, poles = tables["kernel.csv"], tables["poles.csv"]
    waves = np.exp(np.outer(kernel.time, complex_column(poles, "pole_")))
    assert waves @ complex_column(poles, "residue_") == pytest.approx(complex_column(kernel))
    assert (kernel.real_stderr > 0).all()
    assert (poles.pole_imag_stderr > 0).all()
    curves = tables["curves.csv"]
    assert 0.5 < np.mean(((curves.measured - curves.model) / curves.stderr) ** 2) < 2
    points, lines = (tables[name].query("prep == 'Xp'") for name in ("bloch.csv", "bloch_fits.csv"))
    for axis in "xyz":
        misses = (points[axis] - np.interp(points.delay, lines.time, lines[axis])).dropna()
        assert np.mean((misses / points[f"{axis}_stderr"].clip(0.01)).dropna() ** 2) < 3
    assert {"backflow.csv", "mutual_info.csv", "modes.csv", "curve_fits.csv"} < tables.keys()


@pytest.mark.parametrize("store", sorted(FIXTURES.glob("[rs]*.sqlite")), ids=lambda path: path.stem)
def test_report_writes_them_for_the_runs_of_every_release(store, cli):
    service = nm.SQLiteExperimentService(shutil.copy(store, "old.sqlite"))
    for record in service.experiments(parent_id=None):
        cli("report", "old.sqlite", "--id", record.experiment_id, "--csv", "csv", "--overwrite")
    assert len(pd.read_csv("csv/kernel.csv")) > 100
    assert Path("csv/poles.csv").is_file()


def test_a_folder_has_the_points_for_the_figure(cli):
    cli("survey", "--backend", "fake_manila", "--qubits", "0", "--shots", 200, "--out", "run")
    assert len(nm.plot_qubit("run", by_preparation=True).axes) == 12


def test_each_preparation_has_a_column(characterization):
    grid = np.reshape(nm.plot_qubit(characterization, by_preparation=True).axes, (6, -1))
    starts = {top.get_title(): bottom for top, bottom in zip(grid[0], grid[5], strict=True)}
    for title, start in {"From |+⟩": 0.5, "From |−⟩": -0.5, "From |+i⟩": -0.5j}.items():
        real, imaginary = (line.get_ydata()[0] for line in starts[title].lines)
        assert complex(real, imaginary) == pytest.approx(start)
    with pytest.raises(nm.InputError, match="measured points"):
        nm.plot_qubit(nm.DeviceNoise.from_runs(characterization), by_preparation=True)
