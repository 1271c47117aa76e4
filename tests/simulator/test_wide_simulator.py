"""Clusters that are too wide for a density matrix."""

from itertools import pairwise

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.random import random_circuit
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit.transpiler import InstructionProperties
from qiskit_ibm_runtime import EstimatorV2
from scipy.stats import chisquare

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from qiskit_nonmarkov.simulator import methods, trajectories

LINE = list(pairwise(range(12)))


def noisy_target():
    target = GenericBackendV2(3, ["rz", "sx", "x", "cz"], control_flow=True, seed=0).target
    for pair in target["cz"]:
        target.update_instruction_properties("cz", pair, InstructionProperties(1e-7, 0.05))
    return target


@pytest.mark.parametrize(
    "noise",
    [
        {"t1": 30e-6, "t2": 25e-6, "detuning": [20e3, -9e3, 4e3]},
        {"t1": [6e-6, 15e-6, 2e-6], "thermal_population": [0.3, 0.1, 0.8]},
        {"t1": 60e-6, "defects": {1: {"coupling": 40e3, "detuning": 90e3, "lifetime": 9e-6}}},
        {"collisions": {(1, 2): {"coupling": 30e3, "detuning": -60e3}}, "beat_frequency": {0: 2e4}},
        {"listed_operations": True, "target": noisy_target(), "preparation_error": 0.05},
    ],
)
def test_postponed_phases_and_jumps_match_the_density_matrix(noise, monkeypatch):
    backend = IdleNoiseSimulator(3, f_zz={(0, 1): 70e3, (1, 2): -45e3}, seed=1, **noise)
    circuit = QuantumCircuit(3, 4)
    for layer in range(3):
        circuit.compose(random_circuit(3, 2, max_operands=2, seed=layer), inplace=True)
        circuit.delay(4, unit="us")
        circuit.cz(layer % 2, layer % 2 + 1)
        circuit.delay(3, unit="us")
        if layer == 1:
            circuit.measure(2, 3)
            with circuit.if_test((3, 1)):
                circuit.s(0)
    circuit.h(range(3))
    circuit.barrier()
    circuit.measure(range(3), range(3))
    exact = backend.probabilities(circuit)
    for module in (methods, trajectories):
        monkeypatch.setattr(module, "MAX_DENSE_SITES", 1)
    counts = backend.run(circuit, shots=100_000).result().get_counts()
    expected = 100_000 * np.array(list(exact.values()))
    assert chisquare([counts.get(key, 0) for key in exact], expected).pvalue > 1e-3


def entangler(angles):
    circuit = QuantumCircuit(12)
    for qubit, angle in enumerate(angles):
        circuit.ry(angle, qubit)
    for first, second in LINE:
        circuit.cx(first, second)
    return circuit


def test_twelve_coupled_qubits_match_their_statevector():
    rng = np.random.default_rng(0)
    f_zz = dict(zip(LINE, rng.uniform(-80e3, 80e3, 11), strict=True))
    there = entangler(rng.uniform(0, 1, 12))
    circuit = there.copy()
    circuit.delay(2, unit="us")
    by_hand = there.copy()
    for edge, frequency in f_zz.items():
        by_hand.cp(-2 * np.pi * frequency * 2e-6, *edge)
    expected = Statevector(by_hand.compose(there.inverse())).probabilities()[0]
    assert 0.1 < expected < 0.9
    circuit = circuit.compose(there.inverse()).measure_all(inplace=False)
    counts = IdleNoiseSimulator(12, f_zz=f_zz, seed=1).run(circuit, shots=4000).result()
    assert counts.get_counts()["0" * 12] / 4000 == pytest.approx(expected, abs=0.025)


@pytest.mark.filterwarnings("ignore:.*local testing mode")
def test_the_estimator_runs_twelve_coupled_qubits():
    backend = IdleNoiseSimulator(12, f_zz=dict.fromkeys(LINE, 50e3), t1=100e-6, seed=1)
    ghz = QuantumCircuit(12)
    ghz.sx(0)
    for first, second in LINE:
        ghz.cx(first, second)
    ghz.delay(20_000)
    estimate = EstimatorV2(backend).run([(ghz, SparsePauliOp("Z" + "I" * 10 + "Z"))]).result()[0]
    # Half of the shots have both ends in 1, and either may decay.
    kept = np.exp(-20 / 100)
    assert estimate.data.evs == pytest.approx((1 + (2 * kept - 1) ** 2) / 2, abs=0.04)


def test_exact_probabilities_of_a_wide_circuit_point_to_sampling():
    backend = IdleNoiseSimulator(12, f_zz=dict.fromkeys(LINE, 50e3))
    with pytest.raises(InputError, match=r"joins 12 qubits.*Sample the circuit with run"):
        backend.probabilities(entangler([1.0] * 12).measure_all(inplace=False))
