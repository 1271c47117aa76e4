"""Noise that runs on through a simulated job, collisions, and the realistic chip."""

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from qiskit_ibm_runtime.fake_provider import FakePittsburgh
from scipy.special import j0

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from qiskit_nonmarkov.simulator.clock import Clock
from qiskit_nonmarkov.simulator.realistic import realistic_noise
from tests.simulator.test_simulated_noise import echo
from tests.support.helpers import listing


def by_time(backend, circuits, parts=20, shots=40_000, **options):
    """The share of ones of each circuit, in equal parts of a job of a minute."""
    result = backend.run(circuits, shots=shots, memory=True, job_duration=60.0, **options).result()
    ones = [np.equal(result.get_memory(k), "1") for k in range(len(circuits))]
    return np.reshape(ones, (len(circuits), parts, -1)).mean(axis=2)


def test_the_frequency_wanders_with_a_one_over_f_spectrum():
    device = IdleNoiseSimulator(1, frequency_wander=2.2e3)._device
    traces = [Clock(60.0, seed).frequency_shifts(device, 0) / (2 * np.pi) for seed in range(200)]
    assert np.std(traces) == pytest.approx(2.2e3, rel=0.06)
    # The Allan variance of A²/f is 2·ln 2·A², at any averaging time.
    for parts in (4, 16):
        means = np.reshape(traces, (200, parts, -1)).mean(axis=2)
        assert np.mean(np.diff(means) ** 2) / 2 == pytest.approx(2 * np.log(2) * 1e6, rel=0.15)


def test_all_circuits_of_a_job_see_the_same_wander_and_an_echo_removes_it():
    backend = IdleNoiseSimulator(1, frequency_wander=2e3, seed=1)
    sine = echo(20, last=0.0).remove_final_measurements(inplace=False)
    sine.ry(np.pi / 2, 0)
    sine.measure_all()
    first, second, echoed = by_time(backend, [sine, sine, echo(20, 2)])
    shifts = Clock(60.0, 1).frequency_shifts(backend._device, 0)[:4080].reshape(20, -1)
    expected = np.sin(shifts * 20e-6).mean(axis=1) / 2
    assert abs(np.corrcoef(first, expected)[0, 1]) > 0.95
    assert np.std(first) == pytest.approx(np.std(expected), rel=0.15)
    assert np.abs(first - second).max() < 0.06
    assert not echoed.any()


def test_a_switching_rate_has_two_values_with_the_given_mean():
    switch = {0: {"factor": 3.0, "dwell": 10.0}}
    backend = IdleNoiseSimulator(1, t1=1e-4, relaxation_switches=switch, seed=2)
    circuit = QuantumCircuit(1)
    circuit.x(0)
    circuit.delay(50, unit="us")
    circuit.measure_all()
    rates = -np.log(by_time(backend, [circuit], 60, 240_000)[0]) / 50e-6
    assert rates.mean() == pytest.approx(1e4, rel=0.03)
    assert np.quantile(rates, 0.93) / np.quantile(rates, 0.07) == pytest.approx(3, rel=0.15)
    with pytest.raises(InputError, match="wanders through a job"):
        backend.probabilities(circuit)


def test_a_line_spoils_the_train_that_resonates_with_it():
    backend = IdleNoiseSimulator(1, line_frequency=50e3, line_amplitude=3e3, seed=0)
    # At resonance, the modulus of the filter is 2t/π.
    for delay, kept in ((160, j0(4 * 3e3 * 160e-6)), (80, 1.0)):
        circuit = echo(delay, 16)
        assert 2 * backend.probabilities(circuit)["0"] - 1 == pytest.approx(kept, abs=1e-6)
        assert 1 - 2 * by_time(backend, [circuit]).mean() == pytest.approx(kept, abs=0.02)


@pytest.mark.parametrize("wander", [0.0, 1e-3], ids=["density matrix", "trajectories"])
def test_a_collision_follows_qutip(wander):
    coupling, gap, delay = 2 * np.pi * 30e3, 2 * np.pi * 70e3, 23e-6
    collision = {(0, 1): {"coupling": 30e3, "detuning": 70e3}}
    backend = IdleNoiseSimulator(2, t1=6e-5, collisions=collision, frequency_wander=wander, seed=0)
    counts = backend.run(echo(23, width=2), shots=60_000).result().get_counts()
    a, b = (qutip.expand_operator(qutip.destroy(2), [2, 2], k) for k in (1, 0))
    # Each qubit in the frame of its own drive.
    hamiltonian = [
        [coupling * a.dag() * b, lambda t: np.exp(-1j * gap * t)],
        [coupling * b.dag() * a, lambda t: np.exp(1j * gap * t)],
    ]
    half = qutip.gates.rx(np.pi / 2)
    start = qutip.tensor(half, half) * qutip.basis([2, 2], [0, 0])
    decays = [a / np.sqrt(6e-5), b / np.sqrt(6e-5)]
    end = qutip.mesolve(hamiltonian, start, np.linspace(0, delay, 50), c_ops=decays).states[-1]
    last = qutip.tensor(qutip.qeye(2), half.dag())
    expected = (last * end * last.dag()).diag().real
    assert [counts[f"{k:02b}"] / 60_000 for k in range(4)] == pytest.approx(expected, abs=0.008)


def test_a_realistic_chip_comes_from_the_seed_and_keeps_its_snapshot():
    known = listing(FakePittsburgh)
    first, again, other = (realistic_noise(known, 156, seed) for seed in (1, 1, 2))
    assert first["defects"] == again["defects"] != other["defects"]
    assert first["f_zz"].items() > known.f_zz.items()
    assert 30 < len(first["beat_frequency"]) < 65
    assert 400 < np.median(first["flicker_noise"]) < 600


@pytest.mark.parametrize(
    ("noise", "words"),
    [
        ({"line_amplitude": 1e3}, "needs a line_frequency"),
        ({"collisions": {(0, 1): {"coupling": 1e3}, (1, 2): {"coupling": 1e3}}}, "only one"),
        ({"relaxation_switches": {0: {"dwell": 1.0}}}, "with 'factor'"),
    ],
)
def test_bad_noise_is_refused(noise, words):
    with pytest.raises(InputError, match=words):
        IdleNoiseSimulator(3, **noise)


def test_hardware_cannot_be_made_realistic(cli):
    assert "fake_*" in cli("run", "--backend", "ibm_x", "--qubit", 0, "--realistic", status=2)
