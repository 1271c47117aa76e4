"""A simulated qubit that spends a share of the shots in another state, against hand solutions."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakePittsburgh
from scipy.optimize import brentq

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from qiskit_nonmarkov.simulator import backend as backend_module
from qiskit_nonmarkov.simulator import twin as twin_module
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from qiskit_nonmarkov.simulator.trajectories import TrajectoryRun
from tests.support.helpers import listing
from tests.support.known_devices import exactly_known
from tests.support.moving import job_averages

SHOTS = 40_000
# Four standard errors of a probability of one half
SHOT_NOISE = 2 / np.sqrt(SHOTS)
USUAL = {"t1": 200e-6, "t2": 150e-6, "beat_frequency": 14e3}
PURE_DEPHASING = 1 / 150 - 1 / 400
SECOND = {"share": 0.3, "t1": 15e-6, "beat_frequency": 5e3}


@pytest.fixture(autouse=True)
def shot_by_shot(monkeypatch):
    """Small circuits would be sampled from `probabilities`, which leaves one method untested."""
    monkeypatch.setattr(backend_module, "method_for", TrajectoryRun)


def idle(kind, micros):
    """Qubit 0 reads 0 with the chance (1 + s)/2, where s is its coherence or its ⟨Z⟩."""
    circuit = QuantumCircuit(1, 1)
    (circuit.x if kind == "t1" else circuit.h)(0)
    circuit.delay(micros / 2, 0, unit="us")
    if kind == "echo":
        circuit.x(0)
    if kind == "remixed":
        # These cancel, but the exact method must now sum over the qubit's frequencies.
        circuit.h([0, 0])
    circuit.delay(micros / 2, 0, unit="us")
    if kind != "t1":
        circuit.h(0)
    circuit.measure(0, 0)
    return circuit


def by_hand(kind, micros, states):
    """The chance of reading 0, for states given as (probability, T1 in µs, beat in kHz)."""
    shares, t1, khz = np.transpose(states)
    if kind == "t1":
        return 1 - shares @ np.exp(-micros / t1)
    coherence = np.exp(-micros * (0.5 / t1 + PURE_DEPHASING))
    beats = 1 if kind == "echo" else np.cos(2e-3 * np.pi * khz * micros)
    return (1 + shares @ (coherence * beats)) / 2


def sampled(backend, circuit, outcome="0"):
    counts = backend.run(circuit, shots=SHOTS, seed_simulator=1).result().get_counts()
    return counts.get(outcome, 0) / SHOTS


@pytest.mark.parametrize("kind", ["t1", "ramsey", "echo", "remixed"])
@pytest.mark.parametrize(
    ("records", "states"),
    [
        (SECOND, [(0.7, 200, 14), (0.3, 15, 5)]),
        ({"share": 0.2, "t1": 15e-6}, [(0.8, 200, 14), (0.2, 15, 14)]),
        ({"share": 0.4, "beat_frequency": 0.0}, [(0.6, 200, 14), (0.4, 200, 0)]),
        (
            [{"share": 0.3, "t1": 15e-6}, {"share": 0.3, "beat_frequency": 5e3}],
            [(0.49, 200, 14), (0.21, 15, 14), (0.21, 200, 5), (0.09, 15, 5)],
        ),
        (
            [{"share": 0.5, "t1": 40e-6}, {"share": 0.2, "t1": 25e-6}],
            [(0.4, 200, 14), (0.4, 40, 14), (0.1, 25, 14), (0.1, 1 / 0.06, 14)],
        ),
        (
            [{"share": 0.5, "t1": np.inf, "beat_frequency": 0.0}] * 2,
            [(0.25, 200, 14), (0.75, np.inf, 0)],
        ),
    ],
    ids=["together", "rate", "beat", "independent", "rates add", "not below zero"],
)
def test_both_methods_match_the_hand_solution(kind, records, states):
    backend = IdleNoiseSimulator(1, second_states={0: records}, **USUAL)
    circuit, expected = idle(kind, 36), by_hand(kind, 36, states)
    assert backend.probabilities(circuit)["0"] == pytest.approx(expected, abs=1e-9)
    assert sampled(backend, circuit) == pytest.approx(expected, abs=SHOT_NOISE)


@pytest.mark.parametrize("kind", ["t1", "ramsey", "remixed"])
def test_the_usual_state_needs_no_decay_and_no_beat(kind):
    backend = IdleNoiseSimulator(1, t2=1e-6 / PURE_DEPHASING, second_states={0: SECOND})
    circuit, expected = idle(kind, 36), by_hand(kind, 36, [(0.7, np.inf, 0), (0.3, 15, 5)])
    assert backend.probabilities(circuit)["0"] == pytest.approx(expected, abs=1e-9)
    assert sampled(backend, circuit) == pytest.approx(expected, abs=SHOT_NOISE)


def test_the_state_lasts_for_the_whole_shot():
    circuit = QuantumCircuit(1, 2)
    for bit in range(2):
        circuit.reset(0)
        circuit.x(0)
        circuit.delay(30, 0, unit="us")
        circuit.measure(0, bit)
    backend = IdleNoiseSimulator(1, second_states={0: {"share": 0.3, "t1": 15e-6}})
    lost_twice = 0.3 * (1 - np.exp(-2)) ** 2
    assert backend.probabilities(circuit)["00"] == pytest.approx(lost_twice)
    assert sampled(backend, circuit, "00") == pytest.approx(lost_twice, abs=SHOT_NOISE)


def test_the_spread_multiplies_the_rate_in_either_state():
    backend = IdleNoiseSimulator(1, relaxation_spread=0.7, second_states={0: SECOND}, **USUAL)
    kept = [0.7, 0.3] @ (1 + 0.49 * 30 / np.array([200, 15])) ** (-1 / 0.49)
    assert backend.probabilities(idle("t1", 30))["1"] == pytest.approx(kept, abs=1e-4)
    assert sampled(backend, idle("t1", 30), "1") == pytest.approx(kept, abs=SHOT_NOISE)


def test_a_switch_multiplies_the_rate_in_either_state():
    """The switch is quick, so the rate is 0.2 and 1.8 times its mean for half of the job each."""
    switch = {0: {"factor": 9.0, "dwell": 1e-3}}
    backend = IdleNoiseSimulator(1, relaxation_switches=switch, second_states={0: SECOND}, **USUAL)
    kept = [0.7, 0.3] @ np.exp(-30 * np.outer([1 / 200, 1 / 15], [0.2, 1.8])).mean(axis=1)
    assert sampled(backend, idle("t1", 30), "1") == pytest.approx(kept, abs=SHOT_NOISE)


@pytest.mark.parametrize(
    "partner",
    [{"f_zz": {(0, 1): 20e3}}, {"collisions": {(0, 1): {"coupling": 10e3, "detuning": 5e3}}}],
    ids=["zz", "exchange"],
)
def test_a_cluster_is_the_mixture_of_two_devices(partner):
    circuit = QuantumCircuit(2, 2)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.delay(36, unit="us")
    circuit.h([0, 1])
    circuit.measure([0, 1], [0, 1])
    other = {
        "t1": [15e-6, 200e-6],
        "t2": [1e-6 / (1 / 30 + PURE_DEPHASING), 150e-6],
        "beat_frequency": [5e3, 14e3],
    }
    first, second = (
        IdleNoiseSimulator(2, **noise, **partner).probabilities(circuit) for noise in (USUAL, other)
    )
    expected = {key: 0.7 * first[key] + 0.3 * second[key] for key in first}
    backend = IdleNoiseSimulator(2, second_states={0: SECOND}, **USUAL, **partner)
    assert backend.probabilities(circuit) == pytest.approx(expected, abs=1e-9)
    found = {key: sampled(backend, circuit, key) for key in expected}
    assert found == pytest.approx(expected, abs=SHOT_NOISE)


def test_a_wide_circuit_draws_the_states_of_each_batch_anew():
    """A GHZ state of eight qubits keeps all its excitations only if no qubit loses its own."""
    circuit = QuantumCircuit(8)
    circuit.h(0)
    circuit.cx(0, range(1, 8))
    circuit.delay(10, unit="us")
    circuit.measure_all()
    states = {qubit: {"share": 0.1, "t1": 5e-6} for qubit in range(8)}
    found = sampled(IdleNoiseSimulator(8, second_states=states), circuit, "1" * 8)
    assert found == pytest.approx((0.9 + 0.1 * np.exp(-2)) ** 8 / 2, abs=SHOT_NOISE)


def test_a_second_state_can_appear_during_a_job():
    backend = IdleNoiseSimulator(1, changes={0.5: {"second_states": {0: SECOND}}}, **USUAL)
    expected = by_hand("t1", 36, [(0.85, 200, 14), (0.15, 15, 5)])
    assert sampled(backend, idle("t1", 36)) == pytest.approx(expected, abs=SHOT_NOISE)


def test_copies_keep_the_second_states():
    backend = IdleNoiseSimulator(1, second_states={0: SECOND}, **USUAL)
    expected = by_hand("ramsey", 36, [(0.7, 200, 14), (0.3, 15, 5)])
    for duplicate in (copy.deepcopy(backend), pickle.loads(pickle.dumps(backend))):
        assert duplicate.probabilities(idle("ramsey", 36))["0"] == pytest.approx(expected)


def test_a_twin_takes_the_second_states_of_its_qubits(monkeypatch):
    entry = {"qubit": 0, "second_states": [SECOND], **USUAL}
    monkeypatch.setattr(twin_module, "twin_qubits", lambda noise: [entry])
    twin = IdleNoiseSimulator.from_experiment_data(exactly_known(1, f_zz={})[1])
    expected = by_hand("ramsey", 36, [(0.7, 200, 14), (0.3, 15, 5)])
    assert twin.probabilities(idle("ramsey", 36))["0"] == pytest.approx(expected)


def test_the_truths_of_a_job_average_over_the_states():
    truth = job_averages(IdleNoiseSimulator(1, second_states={0: SECOND}, seed=1, **USUAL), 0)
    states = [(0.7, 200, 14), (0.3, 15, 5)]
    t1 = brentq(lambda t: 1 - by_hand("t1", t, states) - 1 / np.e, 1, 1000)
    t2 = brentq(lambda t: 2 * by_hand("echo", t, states) - 1 - 1 / np.e, 1, 1000)
    expected = {
        "relaxation_time": 1e-6 * t1,
        "echo_time": 1e-6 * t2,
        "ramsey_time": 1e-6 * t2,
        "relaxation_spread": np.sqrt(0.7 * 0.3) * (1 / 15 - 1 / 200) / (0.7 / 200 + 0.3 / 15),
        "beat_frequency": 14e3,
    }
    assert {name: truth[name] for name in expected} == pytest.approx(expected, rel=1e-3)


def test_a_tenth_of_a_realistic_chip_has_a_quick_loss_and_a_tenth_of_its_beats_change():
    listed = listing(FakePittsburgh)
    losses, changed_beats, num_beats = [], [], 0
    for seed in range(20):
        noise = realistic_noise(listed, 156, seed)
        beats = noise["beat_frequency"]
        num_beats += len(beats)
        for qubit, states in noise["second_states"].items():
            for state in states:
                if "t1" in state:
                    losses.append((state["share"], state["t1"]))
                else:
                    changed_beats.append((state["share"], state["beat_frequency"] / beats[qubit]))
    assert len(losses) / (20 * 156) == pytest.approx(0.1, abs=0.02)
    assert len(changed_beats) / num_beats == pytest.approx(0.1, abs=0.035)
    ranges = [(0.05, 6e-6), (0.2, 30e-6)], [(0.2, 0.5), (0.45, 0.85)]
    for drawn, expected in zip((losses, changed_beats), ranges, strict=True):
        assert np.percentile(drawn, [0, 100], axis=0) == pytest.approx(np.array(expected), rel=0.05)


def test_a_realistic_qubit_with_a_short_t1_gets_no_quick_loss():
    listed = replace(listing(FakePittsburgh), t1=dict.fromkeys(range(156), 50e-6))
    states = realistic_noise(listed, 156, 1)["second_states"].values()
    times = [state["t1"] for of_qubit in states for state in of_qubit if "t1" in state]
    assert 6e-6 <= min(times) <= max(times) <= 12.5e-6


@pytest.mark.parametrize(
    ("states", "words"),
    [
        ({0: {"t1": 1e-5}}, "with 'share'"),
        ({0: {"share": 0.1, "t2": 1e-5}}, "any of"),
        ({0: {"share": 1.5, "t1": 1e-5}}, "share of the second_states must lie between 0 and 1"),
        ({0: {"share": 0.1, "t1": 0.0}}, "t1 of the second_states must lie"),
        ({1: SECOND}, "names qubit 1"),
        ([SECOND], "a dictionary by qubit"),
    ],
)
def test_bad_states_are_refused(states, words):
    with pytest.raises(InputError, match=words):
        IdleNoiseSimulator(1, second_states=states)
