import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import Statevector
from qiskit_experiments.library import T1, T2Hahn, T2Ramsey, ZZRamsey
from qiskit_ibm_runtime import EstimatorV2
from qiskit_ibm_runtime.fake_provider import FakeBrussels
from scipy.stats import chisquare

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from tests.support.helpers import pair_device, pull, row

DELAYS = np.linspace(1e-6, 300e-6, 30)


@pytest.mark.parametrize(
    ("experiment", "changes", "name", "truth"),
    [
        (T1([0], DELAYS), {}, "T1", 200e-6),
        (T2Ramsey([0], DELAYS, osc_freq=15e3), {}, "T2star", 120e-6),
        (T2Ramsey([0], DELAYS, osc_freq=15e3), {"detuning": 3e3}, "Frequency", 12e3),
        (T2Hahn([0], DELAYS), {"beat_frequency": 9e3, "slow_noise": 8e3}, "T2", 120e-6),
        # A spectator that decays would bias ZZRamsey.
        (ZZRamsey((0, 1)), {"f_zz": {(0, 1): -80e3}, "t1": {0: 200e-6}}, "zz", -80e3),
    ],
)
def test_stock_experiments_by_a_plain_run(experiment, changes, name, truth):
    experiment.analysis.set_options(plot=False)
    assert pull(row(experiment.run(pair_device(**changes), shots=2000), name), truth) < 4


def test_seeded_runs_repeat_and_circuits_are_independent():
    def ones(backend, **options):
        data = T1([0], [139e-6] * 60).run(backend, analysis=None, shots=400, **options)
        return [datum["counts"]["1"] for datum in data.block_for_results().data()]

    first = ones(pair_device(seed=1))
    assert first == ones(pair_device(seed=1)) != ones(pair_device(seed=2))
    assert 7 < np.std(first) < 13
    by_option = ones(pair_device(seed=None), seed_simulator=5)
    assert by_option == ones(pair_device(seed=None), seed_simulator=5)
    assert 7 < np.std(by_option) < 13
    assert ones(pair_device(seed=None)) != ones(pair_device(seed=None))


@pytest.mark.parametrize(
    ("edges", "rotated"),
    [
        ([(0, 1), (1, 2), (2, 3), (3, 4)], [0, 2, 4]),
        ([(0, 1), (1, 2), (2, 3), (3, 0), (3, 4)], [1, 3]),
        ([(0, 1), (1, 2), (0, 2), (2, 3), (3, 4)], [0, 3]),
    ],
)
def test_sampling_at_full_width_matches_the_density_matrix(edges, rotated):
    rng = np.random.default_rng(len(rotated))
    backend = IdleNoiseSimulator(
        5,
        f_zz={edge: rng.uniform(-60e3, 60e3) for edge in edges},
        t1=rng.uniform(40e-6, 90e-6, 5),
        t2=75e-6,
        detuning=rng.uniform(-20e3, 20e3, 5),
        beat_frequency=3e3,
        beat_imbalance=0.4,
        slow_noise=2e3,
        readout_error=rng.uniform(0, 0.05, (5, 2)),
        preparation_error=0.03,
        seed=0,
    )
    circuit = QuantumCircuit(5, 5)
    for qubit in range(5):
        circuit.u(rng.uniform(1.2, 2), rng.uniform(0, 6), 0, qubit)
        circuit.delay(20 + 3 * qubit, qubit, "us")
        if qubit in rotated:
            circuit.u(1.4, 0, rng.uniform(0, 6), qubit)
        circuit.measure(qubit, qubit)
    exact, counts = (
        backend.probabilities(circuit),
        backend.run(circuit, shots=400_000).result().get_counts(),
    )
    assert (
        chisquare(
            [counts.get(key, 0) for key in exact], 400_000 * np.array([*exact.values()])
        ).pvalue
        > 1e-3
    )


@pytest.mark.parametrize("seed", range(3))
def test_gates_match_the_statevector(seed):
    circuit = random_circuit(4, 5, max_operands=3, seed=seed)
    found = IdleNoiseSimulator(4).probabilities(circuit.measure_all(inplace=False))
    np.testing.assert_allclose(
        list(found.values()), Statevector(circuit).probabilities(), atol=1e-12
    )


def test_a_fixed_offset_is_the_same_in_every_part_of_a_shot():
    def chance(**device):
        circuit = QuantumCircuit(1)
        for angle, delay in ((1.0, 13), (2.1, 31), (np.pi, 7), (0.6, 0)):
            circuit.rx(angle, 0)
            circuit.delay(delay, 0, "us")
        return IdleNoiseSimulator(1, t1=1e-4, **device).probabilities(
            circuit.measure_all(inplace=False)
        )["1"]

    nodes, weights = np.polynomial.hermite_e.hermegauss(40)
    expected = sum(
        share * weight * chance(detuning=sign * 8e3 + 5e3 * node)
        for sign, share in ((1, 0.7), (-1, 0.3))
        for node, weight in zip(nodes, weights / weights.sum(), strict=True)
    )
    assert chance(beat_frequency=8e3, beat_imbalance=0.4, slow_noise=5e3) == pytest.approx(
        expected, abs=1e-8
    )


def test_measurement_and_reset_in_mid_circuit():
    circuit = QuantumCircuit(1, 3)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.delay(100, 0, "us")
    circuit.measure(0, 1)
    circuit.reset(0)
    circuit.measure(0, 2)
    found = IdleNoiseSimulator(1, t1=100e-6).probabilities(circuit)
    expected = dict.fromkeys(found, 0) | {"000": 0.5, "011": 0.5 / np.e, "001": 0.5 - 0.5 / np.e}
    assert found == pytest.approx(expected)


def test_snapshot_resolves_edge_names():
    fake = FakeBrussels()
    backend = IdleNoiseSimulator.from_backend(fake, seed=0)
    listed = {entry.name: entry.value for entry in fake.properties().general}
    for low, high in ((4, 15), (41, 53), (48, 49)):
        assert backend._device.couplings[low][high] == pytest.approx(
            -np.pi * 1e9 * listed[f"zz_{low}{high}"]
        )
    assert (backend.name, backend.dt) == ("fake_brussels", fake.dt)
    assert IdleNoiseSimulator.from_backend(GenericBackendV2(3, seed=0))._device.relaxation.all()


def test_a_wide_entangled_circuit_is_refused_before_the_job():
    backend = IdleNoiseSimulator(30, f_zz={(k, k + 1): 5e4 for k in range(29)})
    circuit = QuantumCircuit(30)
    circuit.h(0)
    circuit.cx(range(29), range(1, 30))
    with pytest.raises(InputError, match=r"too wide.*30 qubits"):
        backend.run(circuit.measure_all(inplace=False))


def test_unbound_parameters_and_noise_models_are_refused():
    circuit = QuantumCircuit(1)
    with pytest.raises(InputError, match="noise_model"):
        pair_device().run(circuit, noise_model=object())
    circuit.rx(Parameter("a"), 0)
    with pytest.raises(InputError, match="unbound"):
        pair_device().run(circuit)


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"t1": -1.0}, "t1 must lie"),
        ({"t1": 1e-5, "t2": 1e-4}, "cannot exceed"),
        ({"t1": [1e-4] * 3}, "one value per qubit"),
        ({"detuning": {5: 1.0}}, "names qubit 5"),
        ({"readout_error": 1.5}, "readout_error"),
        ({"f_zz": {(0, 0): 1.0}}, "different qubits"),
        ({"f_zz": {(0, 1): 1.0, (1, 0): 2.0}}, "one finite value"),
    ],
)
def test_bad_parameters(parameters, cause):
    with pytest.raises(InputError, match=cause):
        IdleNoiseSimulator(2, **parameters)


def test_parameters_are_bound_as_in_aer():
    angle, circuit = Parameter("angle"), QuantumCircuit(1)
    circuit.rx(angle, 0)
    circuit.measure_all()
    backend = IdleNoiseSimulator(1, seed=1)
    result = backend.run(circuit, [{angle: [0, np.pi, 0]}], shots=10).result()
    assert result.get_counts() == [{"0": 10}, {"1": 10}, {"0": 10}]
    with pytest.raises(InputError, match=r"each parameter of .*'angle'"):
        backend.run(circuit, [{}])


def test_the_runtimes_estimator_sees_the_noise():
    backend, circuit = IdleNoiseSimulator(1, t2=2e-5, detuning=1e4, seed=1), QuantumCircuit(1)
    circuit.sx(0)
    circuit.delay(10_000)
    (result,) = EstimatorV2(mode=backend).run([(circuit, "Y")], precision=0.01).result()
    assert result.data.evs == pytest.approx(-np.exp(-0.5) * np.cos(0.2 * np.pi), abs=0.04)
