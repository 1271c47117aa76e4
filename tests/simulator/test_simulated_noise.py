"""The simulator's noise and imperfections, against QuTiP, hand solutions and its other method."""

import numpy as np
import pytest
import qutip
from qiskit import QuantumCircuit
from scipy.stats import chisquare, gamma

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from qiskit_nonmarkov.simulator.trajectories import TrajectoryRun


def echo(delay_us, pulses=0, width=1, last=-np.pi / 2):
    circuit = QuantumCircuit(width)
    circuit.rx(np.pi / 2, range(width))
    for k in range(pulses + 1):
        circuit.delay(
            delay_us / max(pulses, 1) / (2 if pulses and k in (0, pulses) else 1), unit="us"
        )
        if k < pulses:
            circuit.x(range(width))
    circuit.rx(last, 0)
    circuit.measure_all()
    return circuit


def coherence(backend, circuit):
    return abs(2 * backend.probabilities(circuit)["0"] - 1)


def test_a_defect_and_a_fluctuator_under_an_echo_match_qutip():
    backend = IdleNoiseSimulator(
        1,
        t1=80e-6,
        t2=70e-6,
        detuning=11e3,
        thermal_population=0.04,
        preparation_error=0.03,
        over_rotation=0.02,
        fluctuators={0: {"splitting": 30e3, "rate": 2e4, "population": 0.2, "equilibrium": 0.4}},
        defects={0: {"coupling": 25e3, "detuning": -40e3, "lifetime": 30e-6}},
    )
    one = qutip.qeye(2)
    qubit, switch, defect = (
        qutip.tensor([qutip.destroy(2) if k == j else one for k in range(3)]) for j in range(3)
    )
    hamiltonian = (0.011 + 0.03 * switch.dag() * switch) * qubit.dag() * qubit
    hamiltonian += -0.029 * defect.dag() * defect + 0.025 * (
        qubit.dag() * defect + qubit * defect.dag()
    )
    rates = [0.96 / 80, 0.04 / 80, 2 * (1 / 70 - 1 / 160), 0.012, 0.008, 1 / 30]
    jumps = [qubit, qubit.dag(), qubit.dag() * qubit, switch, switch.dag(), defect]
    wait = (
        17
        * qutip.liouvillian(
            2 * np.pi * hamiltonian, [np.sqrt(r) * j for r, j in zip(rates, jumps, strict=True)]
        )
    ).expm()
    state = qutip.tensor([qutip.Qobj(np.diag([1 - p, p])) for p in (0.03, 0.2, 0)])
    for angle, idles in ((np.pi / 2, True), (np.pi, True), (-np.pi / 2, False)):
        pulse = (-0.51j * angle * (qubit + qubit.dag())).expm()
        state = pulse * state * pulse.dag()
        state = wait(state) if idles else state
    expected = qutip.expect(qubit.dag() * qubit, state).real
    assert backend.probabilities(echo(34, 1))["1"] == pytest.approx(expected, abs=1e-9)


def test_correlated_noise_matches_the_hand_solutions():
    backend = IdleNoiseSimulator(1, slow_noise=8e3, noise_correlation_time=10e-6)
    strength, x = (2 * np.pi * 8e3 * 10e-6) ** 2, 4.0
    free, hahn = x - 1 + np.exp(-x), x - 3 + 4 * np.exp(-x / 2) - np.exp(-x)
    assert coherence(backend, echo(40)) == pytest.approx(np.exp(-strength * free), rel=1e-3)
    assert coherence(backend, echo(40, 1)) == pytest.approx(np.exp(-strength * hahn), rel=1e-3)
    flicker = coherence(IdleNoiseSimulator(1, flicker_noise=2e3), echo(80, 1))
    assert -np.log(flicker) == pytest.approx(
        (2 * np.pi * 2e3 * 80e-6) ** 2 * np.log(2) / 2, rel=1e-3
    )


def test_gates_take_time():
    backend = IdleNoiseSimulator(1, detuning=1e6, gate_duration=60e-9)
    assert coherence(backend, echo(0.1)) == pytest.approx(np.cos(2 * np.pi * 0.16))
    assert backend.target["sx"][0,].duration == 60e-9


def test_an_excited_neighbour_shifts_the_reading_even_if_it_is_not_read():
    backend = IdleNoiseSimulator(2, readout_error=0.01, readout_crosstalk={(1, 0): 0.04}, seed=0)
    circuit = QuantumCircuit(2, 1)
    circuit.sx(1)
    circuit.measure(0, 0)
    assert backend.probabilities(circuit)["1"] == pytest.approx(0.03)
    assert backend.run(circuit, shots=100_000).result().get_counts()["1"] == pytest.approx(
        3000, abs=200
    )


NOISE = {
    "switching": {
        "fluctuators": {
            0: [{"splitting": 30e3, "rate": 6e4}, {"splitting": -50e3, "population": 0.1}]
        }
    },
    "correlated": {"slow_noise": 6e3, "noise_correlation_time": 15e-6, "flicker_noise": 1e3},
    "imperfect": {
        "thermal_population": 0.1,
        "preparation_error": 0.05,
        "readout_crosstalk": 0.03,
        "gate_duration": 1e-7,
    },
    "defect": {
        "defects": {0: {"coupling": 20e3, "detuning": 30e3, "lifetime": 2e-5}},
        "beat_frequency": 5e3,
    },
    "two defects, one short-lived": {
        "defects": {0: [{"coupling": 30e3, "detuning": 1e5}, {"coupling": 5e4, "lifetime": 3e-6}]}
    },
    "spectator's defect": {
        "defects": {1: {"coupling": 20e3, "lifetime": 2e-5}},
        "thermal_population": 0.1,
    },
}


@pytest.mark.parametrize("pulses", [0, 3])
@pytest.mark.parametrize("noise", NOISE)
def test_trajectories_match_the_density_matrix(noise, pulses, monkeypatch):
    backend = IdleNoiseSimulator(
        2, f_zz={(0, 1): 21e3}, t1=6e-5, t2=9e-5, detuning=7e3, seed=0, **NOISE[noise]
    )
    monkeypatch.setattr(TrajectoryRun, "is_exact", True)
    circuit = echo(23, pulses, width=2)
    exact, counts = (
        backend.probabilities(circuit),
        backend.run(circuit, shots=60_000).result().get_counts(),
    )
    assert (
        chisquare([counts[key] for key in exact], 60_000 * np.array([*exact.values()])).pvalue
        > 1e-3
    )


def test_a_whole_chip_with_every_kind_of_noise_can_be_echoed():
    size = 60
    backend = IdleNoiseSimulator(
        size,
        f_zz={(k, k + 1): 5e3 for k in range(size - 1)},
        over_rotation=0.01,
        seed=0,
        **NOISE["switching"] | NOISE["correlated"] | NOISE["imperfect"] | NOISE["defect"],
    )
    circuit = echo(10, 2, size).remove_final_measurements(inplace=False)
    circuit.rx(-np.pi / 2, range(2, size, 2))
    counts = backend.run(circuit.measure_all(inplace=False), shots=200).result().get_counts()
    ones = np.mean([[int(bit) for bit in key[::-1]] for key in counts], axis=0)
    assert ones[2::2].mean() == pytest.approx(0.1, abs=0.03)
    assert ones[1::2].mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"fluctuators": {0: {"rate": 1}}}, "'splitting'"),
        ({"fluctuators": {0: {"splitting": 1, "population": 2}}}, "population"),
        ({"defects": {3: {"coupling": 1}}}, "names qubit 3"),
        ({"defects": [1]}, "dictionary by qubit"),
        ({"readout_crosstalk": {(0, 0): 0.1}}, "different qubits"),
        ({"gate_duration": 60}, "seconds"),
    ],
)
def test_bad_noise(parameters, cause):
    with pytest.raises(InputError, match=cause):
        IdleNoiseSimulator(2, **parameters)


@pytest.mark.parametrize("entangle", [False, True])
@pytest.mark.parametrize("spread", [0.25, 1.0])
def test_a_spread_of_relaxation_rates(spread, entangle, monkeypatch):
    """Against the gamma distribution's own integral, by both methods of the simulator."""
    backend = IdleNoiseSimulator(
        2, t1=1e-4, relaxation_spread={0: spread}, f_zz={(0, 1): 0}, seed=1
    )
    circuit = QuantumCircuit(2, 1)
    circuit.x(int(entangle))
    if entangle:
        circuit.cx(1, 0)
    circuit.delay(300, 0, unit="us")
    circuit.measure(0, 0)
    expected = gamma(spread**-2, scale=spread**2).expect(lambda factor: np.exp(-3 * factor))
    assert backend.probabilities(circuit)["1"] == pytest.approx(expected, abs=1e-3)
    monkeypatch.setattr("qiskit_nonmarkov.simulator.methods._MAX_QUICK_BRANCHES", 0)
    counts = backend.run(circuit, shots=40_000).result().get_counts()
    assert counts["1"] / 40_000 == pytest.approx(expected, abs=0.008)
