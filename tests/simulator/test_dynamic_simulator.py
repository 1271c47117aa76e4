"""The simulator's gate errors, timed measurements, branches and stretches."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit.classical import expr
from qiskit.quantum_info import hellinger_distance
from qiskit_aer import AerSimulator
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error
from qiskit_ibm_runtime.fake_provider import FakeBoston

from qiskit_nonmarkov import IdleNoiseSimulator, InputError
from tests.support.helpers import simulator, snapshot

SHOTS = 20_000


def sampled(backend, circuit):
    return backend.run(circuit, shots=SHOTS, seed_simulator=1).result().get_counts()


def with_branches(seed):
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3, 3)
    bits, register = circuit.clbits, circuit.cregs[0]
    tests = [(0, 1), (register, 2), expr.bit_xor(*bits[:2]), expr.greater(register, 0)]
    for qubit in range(3):
        circuit.ry(rng.uniform(0, 3), qubit)
    circuit.cx(0, 1)
    circuit.cx(1, 2)
    circuit.measure([0, 1], [0, 1])
    with circuit.if_test(tests[seed % 4]) as otherwise:
        circuit.x(2)
    with otherwise:
        circuit.sx(2)
        circuit.cx(2, 1)
    circuit.sx(2)
    circuit.measure(2, 2)
    return circuit


@pytest.mark.parametrize("seed", range(4))
def test_branches_and_gate_errors_agree_with_aer(seed):
    model = NoiseModel()
    model.add_all_qubit_readout_error(ReadoutError([[0.95, 0.05], [0.15, 0.85]]))
    model.add_all_qubit_quantum_error(depolarizing_error(0.1, 1), ["ry", "x", "sx"])
    model.add_all_qubit_quantum_error(depolarizing_error(0.2, 2), ["cx"])
    circuit = with_branches(seed)
    expected = sampled(AerSimulator(noise_model=model), circuit)
    # Noise too faint to matter, which only trajectories can simulate.
    for noise in ({}, {"flicker_noise": 1e-3}):
        backend = IdleNoiseSimulator(
            3,
            f_zz={(0, 1): 0, (1, 2): 0},
            readout_error=[(0.05, 0.15)] * 3,
            listed_operations=True,
            **noise,
        )
        for name, error in (("x", 0.05), ("sx", 0.05), ("cx", 0.15)):
            for listed in backend.target[name].values():
                listed.error = error
        assert hellinger_distance(sampled(backend, circuit), expected) < 0.02


def test_a_gate_errs_as_often_as_listed():
    backend = simulator(FakeBoston, listed_operations=True, readout_error=0)
    circuit = QuantumCircuit(26, 1)
    for _ in range(400):
        circuit.x(25)
    circuit.measure(25, 0)
    listed = backend.target["x"][25,].error
    assert sampled(backend, circuit)["1"] / SHOTS == pytest.approx(400 * listed, rel=0.25)


@pytest.mark.parametrize("name", ["measure", "measure_2", "reset", "reset_2"])
def test_others_wait_for_a_readout_as_long_as_it_takes(name):
    target = snapshot(FakeBoston).target
    operation, circuit = target.operation_from_name(name), QuantumCircuit(3, 2)
    circuit.x(2)
    circuit.barrier()
    circuit.append(operation, [0], [1] * operation.num_clbits)
    circuit.barrier()
    circuit.measure(2, 0)
    for is_listed in (False, True):
        backend = simulator(
            FakeBoston, listed_operations=is_listed, t1=5e-6, t2=5e-6, readout_error=0
        )
        kept = sum(p for key, p in backend.probabilities(circuit).items() if key[-1] == "1")
        assert kept == pytest.approx(
            np.exp(-is_listed * target[name][0,].duration / 5e-6), abs=0.01
        )


def test_a_stretch_fills_the_wait_for_feedforward():
    backend = IdleNoiseSimulator(2, detuning=100e3, feedforward_time=2e-6)
    for first, turns in ((1, 0.0), (3, 0.1)):
        circuit = QuantumCircuit(2, 2)
        stretch = circuit.add_stretch("s")
        circuit.h(1)
        circuit.measure(0, 0)
        with circuit.if_test((0, 1)):
            circuit.x(0)
        circuit.delay(expr.mul(stretch, first), 1)
        circuit.x(1)
        circuit.delay(stretch, 1)
        circuit.barrier()
        circuit.h(1)
        circuit.measure(1, 1)
        assert backend.probabilities(circuit)["00"] == pytest.approx(np.cos(np.pi * turns) ** 2)


def test_other_control_flow_is_refused():
    circuit = QuantumCircuit(1, 1)
    with circuit.if_test((0, 0)):
        circuit.measure(0, 0)
    with pytest.raises(InputError, match="cannot run this 'measure'"):
        IdleNoiseSimulator(1).run(circuit)
