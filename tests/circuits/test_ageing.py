"""The listed calibration in place of a survey, and surveys that are old or of another device."""

import math
import warnings
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from qiskit import QuantumCircuit, transpile
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.circuits.hardware.ageing import as_of_today
from qiskit_nonmarkov.noise.records import Coherence, NoiseTerm, Relaxation
from tests.support import algorithms
from tests.support.helpers import REAL_DATA, snapshot
from tests.support.known_devices import exactly_known, failure_rate, line_target, surveyed_line

LISTED_T1 = 2e-4


def excited_idle():
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(20, unit="us")
    return circuit


def dated(noise, hours):
    date = datetime.now(UTC) - timedelta(hours=hours)
    return replace(noise, parts=tuple(replace(part, measured_at=date) for part in noise.parts))


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught if warning.category is UserWarning]


def test_the_listed_calibration_predicts_and_improves_a_circuit():
    backend = snapshot(FakeManilaV2)
    chip = nm.IdleNoiseSimulator.from_backend(backend, listed_operations=True, seed=1)
    logical = algorithms.bernstein_vazirani(5)
    ours = nm.noise_aware_pass_manager(backend, seed_transpiler=1).run(logical)
    stock = transpile(
        logical, backend, optimization_level=3, scheduling_method="alap", seed_transpiler=1
    )
    error = failure_rate(chip, ours, "1111")
    assert error < 0.8 * failure_rate(chip, stock, "1111")
    predicted = nm.circuit_noise(ours, backend)
    assert predicted.error == pytest.approx(error, rel=0.2)
    assert predicted.table().zz.sum() > 0
    assert "All noise is as the backend lists it. " in str(predicted)
    assert "A survey (DeviceSurvey) would add" in str(predicted)


def test_without_a_survey_an_excited_qubit_waits_in_its_ground_state():
    backend = nm.IdleNoiseSimulator(1, target=line_target(2), t1=LISTED_T1)
    padded = nm.decoupling_pass_manager(backend).run(excited_idle().measure_all(inplace=False))
    assert backend.probabilities(padded)["0"] < 0.001


@pytest.mark.filterwarnings("ignore:.*90 days old")
def test_a_collapse_of_t1_fades_to_the_listed_value():
    backend, noise = exactly_known(2, f_zz={(0, 1): 0}, t1=2e-5, target=line_target(2))
    circuit = excited_idle().measure_all(inplace=False)
    times = []
    for hours in (0, 6, 24, 24 * 30, 24 * 91):
        table = nm.circuit_noise(circuit, backend, dated(noise, hours)).table()
        times.append(-20e-6 / math.log(1 - table.to_numpy().sum()))
    assert times == sorted(times)
    assert times[0] == pytest.approx(2e-5, rel=0.02)
    assert times[2] > LISTED_T1 / 2.5
    assert times[-1] == pytest.approx(
        -20e-6 / math.log(1 - nm.circuit_noise(circuit, backend).error)
    )


def test_a_defect_weakens_and_is_forgotten():
    values = {"coupling": 2e5, "detuning": 0.0, "rate": 1e4}
    backend, noise = exactly_known(2, f_zz={(0, 1): 0}, t1=LISTED_T1, target=line_target(2))
    terms = (NoiseTerm("defect", values, "defect"),)
    parts = [replace(p, terms=terms) if isinstance(p, Coherence) else p for p in noise.parts]
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(1, unit="us")
    now, tomorrow, next_week = (
        nm.circuit_noise(circuit, backend, dated(replace(noise, parts=parts), hours)).table().defect
        for hours in (0, 24, 24 * 7)
    )
    assert tomorrow[0] == pytest.approx(now[0] / 5, rel=0.1)
    assert now[0] > 0.03 and next_week[0] == 0


@pytest.mark.skipif(not REAL_DATA.is_dir(), reason="../shared/data is absent")
@pytest.mark.parametrize("days", [2, 7, 30])
def test_the_faded_t1_predicts_a_real_history_better_than_either_of_its_sources(days):
    """Yesterday's value stands for the listing, and an older one for the survey."""
    history = pd.read_csv(REAL_DATA / "fez_history.csv")
    t1 = history.pivot_table(index="date", columns="qubit", values="T1_us").dropna(axis=1).values
    misses = []
    for today in range(days, len(t1), 5):
        surveyed, listed = t1[today - days], t1[today - 1]
        parts = [Relaxation(qubits=(q,), rate=1 / time) for q, time in enumerate(surveyed)]
        noise = dated(nm.DeviceNoise(None, tuple(parts)), 24 * days)
        faded = as_of_today(noise, Listing(t1=dict(enumerate(listed)))).parts
        misses.append(np.log([[1 / part.rate for part in faded], surveyed, listed] / t1[today]))
    ours, *others = np.std(misses, axis=(0, 2))
    assert ours < 0.97 * min(others)


USES = [
    lambda backend, noise: nm.circuit_noise(excited_idle(), backend, noise),
    lambda backend, noise: nm.noise_aware_pass_manager(backend, noise).run(excited_idle()),
    lambda backend, noise: nm.decoupling_pass_manager(backend, noise).run(excited_idle()),
    lambda backend, noise: nm.calibrated_target(noise, backend),
]


@pytest.mark.parametrize("use", USES)
def test_noise_of_another_device_or_from_the_future_gets_one_warning(use, tmp_path):
    backend, noise = surveyed_line()
    noise.save(tmp_path / "noise.json")
    usual = said(lambda: use(backend, str(tmp_path)))
    (other,) = set(said(lambda: use(backend, replace(noise, device="ibm_fez")))) - set(usual)
    assert "measured on ibm_fez, and is applied to idle_noise_simulator" in other
    future = said(lambda: use(backend, dated(noise, -24 * 366)))
    assert sum("which is in the future" in text for text in future) == 1


def test_an_expired_survey_is_named_and_its_twin_is_no_other_device():
    backend, noise = surveyed_line()
    old = dated(noise, 24 * 100)
    date = f"{old.parts[0].measured_at:%Y-%m-%d}"
    with pytest.warns(UserWarning, match=f"up to {date} is more than 90 days old"):
        assert f"the runs of {date}" in str(nm.circuit_noise(excited_idle(), backend, old))
    assert "has been faded" in str(nm.circuit_noise(excited_idle(), backend, dated(noise, 5)))
    with warnings.catch_warnings(action="ignore"):
        twin = nm.IdleNoiseSimulator.from_experiment_data(noise)
    assert not said(lambda: nm.circuit_noise(excited_idle(), twin, noise))
