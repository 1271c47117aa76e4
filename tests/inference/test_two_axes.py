"""Trains on both axes: in the model, the simulator, the fit and the advice."""

import numpy as np
import pytest

from qiskit_nonmarkov import InputError, NoiseSpectroscopy, summarize
from qiskit_nonmarkov.data.pulse_names import UNKNOWN, read_pulses
from tests.support.defects import HARMED, advised, device, true_error
from tests.support.helpers import pull, row, run


@pytest.mark.parametrize("defect", HARMED[1:])
def test_the_advice_cures_a_defect_as_it_predicts(defect):
    data, name = advised(defect, 10e-6, seed=1)
    assert true_error(defect, name, 10e-6) < 0.03
    for result, train in (("idle_error", "free"), ("decoupled_idle_error", name)):
        assert pull(row(data, result), true_error(defect, train, 10e-6)) < 4
    assert f"pulses on two axes ({name.upper()}) cut" in " ".join(summarize(data).split())


def test_trains_on_two_axes_are_measured_and_fitted():
    experiment = NoiseSpectroscopy([0], np.linspace(0, 60e-6, 25), pulses=[1, 4, 8], axes="xy")
    names = {name for own in experiment.circuits() for name in own.metadata.get("pulses", ())}
    assert names == {"cpmg1", "xy4", "xy8"}
    data = run(experiment, device(HARMED[2], seed=1))
    coupling = row(data, "defect_coupling")
    assert not coupling.doubt
    assert pull(coupling, 30e3) < 4
    assert row(data, "mse_model").chisq < 1.3
    with pytest.raises(InputError, match="axes"):
        NoiseSpectroscopy([0], axes="y")


def test_names_in_a_table():
    assert read_pulses("XY8", 2) == ("xy8", "xy8")
    assert read_pulses("xy4 free", 2) == ("xy4", "free")
    assert read_pulses("UR6", 2) == (UNKNOWN, UNKNOWN)
