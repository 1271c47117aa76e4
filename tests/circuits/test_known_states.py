"""Which delays hold a qubit in |0⟩ or |1⟩, against the exact state."""

import numpy as np
import pytest
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.converters import circuit_to_dag
from qiskit.quantum_info import DensityMatrix, Pauli
from qiskit.transpiler import Target

from qiskit_nonmarkov.circuits.analysis import state_vectors
from qiskit_nonmarkov.circuits.analysis.states import IdealStates
from qiskit_nonmarkov.circuits.analysis.timing import Timer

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
    for qubit, states in enumerate(IdealStates(steps, circuit.num_qubits).states):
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
def test_without_state_vectors_cliffords_are_followed_exactly_and_others_safely(seed, monkeypatch):
    monkeypatch.setattr(state_vectors, "MAX_ENTANGLED", 1)
    found, true = found_and_true(CLIFFORD_STEPS, seed)
    assert found == true != set()
    found, true = found_and_true(CLIFFORD_STEPS + OTHER_STEPS, seed)
    assert set() < found <= true


@pytest.mark.parametrize("seed", range(10))
def test_state_vectors_give_each_qubits_bloch_vector(seed):
    rng = np.random.default_rng(seed)
    circuit = QuantumCircuit(4, 1)
    state = DensityMatrix.from_label("0000")
    for _ in range(40):
        step = QuantumCircuit(4)
        a, b = rng.permutation(4)[:2].tolist()
        rng.choice(CLIFFORD_STEPS + 2 * OTHER_STEPS)(step, a, b)
        state = state.evolve(step)
        circuit.compose(step, inplace=True)
        if rng.random() < 0.05:
            circuit.measure(a, 0)
            state = (state + state.evolve(Pauli("Z"), [a])) / 2
    ideal = IdealStates(Timer(Target(dt=1e-9)).schedule(circuit_to_dag(circuit))[0], 4)
    for qubit in range(4):
        last = ideal.states[qubit][-1]
        coherence = ideal.transverse[qubit][-1][1]
        found = coherence.real, coherence.imag, last.interval.polarization * (-1) ** last.reversals
        expected = [state.expectation_value(Pauli(axis), [qubit]).real for axis in "XYZ"]
        assert found == pytest.approx(expected, abs=1e-4)


def test_a_wide_circuit_is_followed_while_its_qubits_come_apart_again():
    circuit = QuantumCircuit(40)
    circuit.x(0)
    for qubit in range(39):
        circuit.h(qubit + 1)
        for _ in range(2):
            circuit.cp(np.pi / 2, qubit, qubit + 1)
        circuit.h(qubit + 1)
    circuit.delay(7, 39)
    assert known_values(circuit) == {(7, 1)}


@pytest.mark.parametrize("bit", [0, 1])
def test_a_branch_on_a_certain_bit_is_followed(bit):
    circuit = QuantumCircuit(2, 1)
    circuit.rx(np.pi * bit, 0)
    circuit.measure(0, 0)
    circuit.ry(1.0, 1)
    with circuit.if_test((0, 1)) as otherwise:
        circuit.ry(np.pi - 1, 1)
    with otherwise:
        circuit.ry(-1.0, 1)
    circuit.delay(7, 1)
    assert known_values(circuit) == {(7, bit)}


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
