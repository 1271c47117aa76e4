"""What real chips have beside ZZ: rates that vary, heating, lines, and more than one partner."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.stats import gamma

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    MasterEquation,
    NoiseSpectroscopy,
    SpectatorZZCharacterization,
    summarize,
)
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.drift.motion import TimeSeries
from qiskit_nonmarkov.inference.drift.wander import Wander
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.kernel import mode_function
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, because
from tests.support.helpers import fitted_model, pull, row, rows, run, sample

QUBIT = {"t1": 200e-6, "t2": 150e-6, "readout_error": 0.01}


def characterized(size=1, seed=0, shots=None, **device):
    backend = IdleNoiseSimulator(size, seed=seed, **QUBIT | device)
    return run(SpectatorZZCharacterization(range(size)), backend, shots)


@pytest.mark.parametrize("spread", [0.1, 0.3, 0.7, 1.5])
def test_a_spread_of_rates_is_their_average_and_has_a_kernel(spread):
    term = Term(MECHANISMS["spread of rates"], {"variance": spread**2})
    qubit, times = Environment(0.0, 2.0, 0.0, terms=(term,)), np.linspace(0, 3, 7)
    rates = gamma(1 / spread**2, scale=2 * spread**2).ppf((np.arange(40_000) + 0.5) / 40_000)
    kept = np.exp(-np.outer(rates, times))
    assert qubit.excited(times)[0] == pytest.approx(kept.mean(axis=0), abs=1e-4)
    assert qubit.coherence(times)[0] == pytest.approx(np.sqrt(kept).mean(axis=0), abs=1e-4)
    assert qubit.longitudinal_kernel()(0.0).real == pytest.approx(4 * spread**2, rel=0.3)
    integrated = mode_function(-2 + 0j, qubit.longitudinal_kernel(), times)
    assert integrated == pytest.approx(kept.mean(axis=0), abs=0.003)


def test_a_spread_of_rates_is_no_defect():
    data = characterized(relaxation_spread=0.7)
    assert (row(data, "memory_source").value, rows(data, "defect_coupling")) == ("none", [])
    for name, truth in (
        ("relaxation_spread", 0.7),
        ("relaxation_time", 2e-4 * np.expm1(0.49) / 0.49),
    ):
        assert not row(data, name).doubt
        assert pull(row(data, name), truth) < 4
    excited = MasterEquation.from_experiment_data(data).evolve("1", 4e-4).probabilities()[1]
    assert excited == pytest.approx(1.98 ** (-1 / 0.49), abs=0.02)


def test_heating_is_measured_by_an_idle_of_0():
    data = characterized(thermal_population=0.3)
    heated = MasterEquation.from_experiment_data(data).evolve("0", 2e-4).probabilities()[1]
    assert heated == pytest.approx(0.3 * (1 - np.exp(-1)), abs=0.02)
    assert not rows(data, "relaxation_spread") or row(data, "relaxation_spread").value < 0.1


def test_a_line_is_found_and_is_no_faulty_point():
    backend = IdleNoiseSimulator(1, line_frequency=37e3, line_amplitude=2.5e3, seed=0, **QUBIT)
    data = run(NoiseSpectroscopy([0]), backend, None)
    assert (row(data, "memory_verdict").value, rows(data, "faulty_delay")) == ("correlated", [])
    for name, truth in (("line_frequency", 37e3), ("line_amplitude", 2.5e3), ("echo_time", 150e-6)):
        assert not row(data, name).doubt
        assert pull(row(data, name), truth) < 4


@pytest.mark.parametrize(("coupling", "lifetime"), [(15e3, 20e-6), (30e3, 5e-6)])
def test_a_neighbours_defect_is_no_faulty_point(coupling, lifetime):
    defects = {1: [{"coupling": coupling, "detuning": 100e3, "lifetime": lifetime}]}
    qubits = QUBIT | {"t2": 200e-6}
    backend = IdleNoiseSimulator(2, f_zz={(0, 1): 5e3}, defects=defects, seed=1, **qubits)
    assert rows(run(DeviceSurvey([0, 1], edges=[(0, 1)]), backend, 600), "faulty_delay") == []


def test_one_low_point_under_pulses_decides_nothing():
    backend = IdleNoiseSimulator(1, seed=0, **QUBIT)
    dataset = sample(NoiseSpectroscopy([0], backend=backend), backend, 800)
    trains = np.flatnonzero(dataset.pulses[:, 0] == "cpmg32")
    low = trains[np.abs(dataset.delays[trains] - 150e-6).argmin()]
    counts = np.where(dataset.outcome_rows == low, 400.0, dataset.outcome_counts)
    findings = fitted_model(replace(dataset, outcome_counts=counts), Context())
    assert "it may be faulty" in row(findings, "memory_verdict").doubt
    assert row(findings, "line_frequency").doubt
    assert not row(findings, "relaxation_time").doubt


@pytest.mark.parametrize("weaker", [12e3, 25e3])
def test_a_second_defect_is_found_or_widens_the_errors(weaker):
    first = {"coupling": 30e3, "detuning": -50e3, "lifetime": 30e-6}
    second = {"coupling": weaker, "detuning": 130e3, "lifetime": 12e-6}
    data = characterized(defects={0: [first, second]})
    for key in ("coupling", "detuning"):
        good = [own for own in rows(data, f"defect_{key}") if not own.doubt]
        assert len(good) == 2 or (good and weaker < 20e3)
        assert all(min(pull(own, first[key]), pull(own, second[key])) < 4 for own in good)


@pytest.mark.parametrize(("coupling", "detuning"), [(19e3, 135e3), (25e3, -120e3)])
def test_a_far_defect_is_not_left_to_a_second_state(coupling, detuning):
    """A quick loss of a few per cent fits the first dip of its oscillation, and is tried first."""
    defect = {"coupling": coupling, "detuning": detuning, "lifetime": 20e-6}
    data = surveyed(2, f_zz={(0, 1): 5e3}, defects={0: [defect]}, slow_noise={0: 2e3})
    assert pull(row(data, "defect_coupling"), coupling) < 4
    assert not rows(data, "second_state_share")


def surveyed(size, **device):
    backend = IdleNoiseSimulator(size, seed=0, **QUBIT | device)
    return run(
        DeviceSurvey(range(size), edges=[(k, k + 1) for k in range(size - 1)]), backend, None
    )


def test_a_neighbours_defect_touches_only_that_coupling_and_only_from_here():
    defect = {"coupling": 35e3, "detuning": 80e3, "lifetime": 4e-5}
    device = {"f_zz": {(0, 1): 9e3, (1, 2): 12e3}, "defects": {0: defect}}
    backend = IdleNoiseSimulator(3, seed=0, **QUBIT | device)
    data = run(SpectatorZZCharacterization([1, 0, 2]), backend, None)
    assert "qubit 0 leaves it and comes back" in row(data, "f_zz", 1, 0).doubt
    for found, truth in ((row(data, "f_zz", 1, 2), 12e3), (row(data, "relaxation_time"), 2e-4)):
        assert (found.doubt, pull(found, truth) < 4) == (None, True)
    edge = row(surveyed(3, **device), "f_zz", 0, 1)
    assert (edge.doubt, pull(edge, 9e3) < 4) == (None, True)


def test_a_neighbour_of_nearly_the_same_frequency_is_named():
    collision = {(1, 2): {"coupling": 25e3, "detuning": 60e3}}
    data = surveyed(4, f_zz={(k, k + 1): 6e3 for k in range(3)}, collisions=collision)
    assert {share.qubits for share in rows(data, "exchanged_share")} == {(1, 2), (2, 1)}
    assert summarize(data).count("exchange") == summarize(data).count("Qubits 1 and 2: a freq") == 1
    assert summarize(data).startswith("2 of the 4 qubits")
    assert "with qubit 2" in row(data, "relaxation_time", 1).doubt
    assert not row(data, "relaxation_time", 0).doubt
    assert row(data, "f_zz", 0, 1).doubt
    assert "energy from other qubits reaches qubit 1" in row(data, "echo_time", 0).doubt
    assert "defect" not in summarize(data)


def test_a_full_swap_is_no_more_than_the_whole_and_is_called_rough():
    collision = {(1, 2): {"coupling": 39e3, "detuning": 10e3}}
    data = surveyed(4, f_zz={(k, k + 1): 6e3 for k in range(3)}, collisions=collision)
    shares = rows(data, "exchanged_share")
    assert max(share.value for share in shares) == 1
    assert all("several times" in share.note for share in shares)


@pytest.mark.parametrize("distant", [-150.0, -700.0, 4e3])
def test_next_nearest_zz_biases_nothing(distant):
    data = surveyed(3, f_zz={(0, 1): 7e3, (1, 2): 5e3, (0, 2): distant})
    for name, truth in (("detuning", 0), ("ramsey_time", 150e-6), ("echo_time", 150e-6)):
        assert all(not own.doubt and pull(own, truth) < 4 for own in rows(data, name))
    found = rows(data, "next_nearest_f_zz")
    assert found or abs(distant) < 500
    assert all(own.qubits == (0, 2) and pull(own, distant) < 4 for own in found)


def test_a_far_defect_is_found_by_the_oscillation_of_the_population():
    defect = {"coupling": 22e3, "detuning": -135e3, "lifetime": 4e-5}
    data = surveyed(2, f_zz={(0, 1): 5e3}, defects={0: defect}, flicker_noise=300)
    assert pull(row(data, "defect_detuning", 0), -135e3) < 4


def test_any_spread_has_a_kernel():
    times = np.linspace(0, 3, 7)
    for variance in np.append(0, np.geomspace(1e-6, 16, 300)):
        term = Term(MECHANISMS["spread of rates"], {"variance": variance})
        qubit = Environment(0.0, 1.0, 0.0, terms=(term,))
        integrated = mode_function(-1 + 0j, qubit.longitudinal_kernel(), times)
        assert integrated == pytest.approx(qubit.excited(times)[0], abs=0.02)


@pytest.mark.parametrize("doubt", [(), because(Why.NO_COHERENCE)])
def test_a_qubit_without_a_signal_has_no_good_wander(doubt):
    series = TimeSeries(np.array([-1.0, 0.0, 1.0]), 0.1, 3)
    motion = SimpleNamespace(wander=lambda _: series, rate_wander=lambda _: series)
    fitted = [Estimate("mse_model", 0.1, (0,), doubts=doubt)]
    added = Wander(0, motion, [(0.0, 1.0)]).added_to(fitted)[1:]
    assert [estimate.doubts for estimate in added] == [doubt, doubt]
