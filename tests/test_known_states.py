"""Which delays hold a qubit in |0⟩ or |1⟩, against the exact state."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.converters import circuit_to_dag
from qiskit.quantum_info import DensityMatrix
from qiskit.transpiler import Target

from qiskit_nonmarkov.prediction.decoupling.states import traced_states
from qiskit_nonmarkov.prediction.decoupling.timing import Timer

CLIFFORD_STEPS = [
    lambda circuit, a, b: circuit.h(a),
    lambda circuit, a, b: circuit.sx(a),
    lambda circuit, a, b: circuit.y(a),
    lambda circuit, a, b: circuit.rz(np.pi / 2, a),
    lambda circuit, a, b: circuit.cz(a, b),
    lambda circuit, a, b: circuit.cx(a, b),
    lambda circuit, a, b: circuit.ecr(a, b),
    lambda circuit, a, b: circuit.reset(a),
]
OTHER_STEPS = [
    lambda circuit, a, b: circuit.rz(0.7, a),
    lambda circuit, a, b: circuit.rx(0.7, a),
    lambda circuit, a, b: circuit.rzz(0.7, a, b),
]


def known_values(circuit):
    """The length of each delay whose qubit is known, with that qubit's value."""
    steps = Timer(Target(dt=1e-9)).schedule(circuit_to_dag(circuit))[0]
    known = set()
    for qubit, states in enumerate(traced_states(steps, circuit.num_qubits)):
        for step, state in zip([s for s in steps if qubit in s.qubits], states, strict=False):
            if step.kind == "delay" and state.value is not None:
                known.add((step.duration, state.value))
    return known


def found_and_true(steps, seed):
    """The known values in a random circuit, in which each delay has its own length."""
    rng, circuit = np.random.default_rng(seed), QuantumCircuit(3)
    state, resting = DensityMatrix.from_label("000"), set()
    for length in range(1, 41):
        step, (a, b, _) = QuantumCircuit(3), rng.permutation(3).tolist()
        steps[rng.integers(len(steps))](step, a, b)
        state = state.evolve(step)
        circuit.compose(step, inplace=True)
        circuit.delay(length, a)
        resting |= {
            (length, value) for value in (0, 1) if state.probabilities([a])[value] > 1 - 1e-9
        }
    return known_values(circuit), resting


@pytest.mark.parametrize("seed", range(10))
def test_clifford_circuits_are_followed_exactly_and_others_safely(seed):
    found, true = found_and_true(CLIFFORD_STEPS, seed)
    assert found == true != set()
    found, true = found_and_true(CLIFFORD_STEPS + OTHER_STEPS, seed)
    assert set() < found <= true


def test_measurements_parameters_and_branches():
    circuit = QuantumCircuit(3, 1)
    circuit.h(0)
    circuit.measure(0, 0)
    circuit.h(0)
    circuit.rz(Parameter("angle"), 1)
    with circuit.if_test((0, 1)):
        circuit.x(2)
    circuit.barrier()
    for qubit in range(3):
        circuit.delay(10 + qubit, qubit)
    assert known_values(circuit) == {(11, 0)}
