"""Circuits from Qiskit's library and the literature, on up to six qubits in a line."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import PhaseGate, QFTGate, phase_estimation, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import adder_ripple_c04

SIZE = 6


def measured(circuit, qubits):
    whole = QuantumCircuit(circuit.num_qubits, len(qubits)).compose(circuit)
    whole.barrier()
    whole.measure(qubits, range(len(qubits)))
    return whole


def wave(turns):
    """The state whose inverse Fourier transform is that number."""
    circuit = QuantumCircuit(SIZE)
    circuit.h(range(SIZE))
    for qubit in range(SIZE):
        circuit.p(2 * np.pi * turns * 2**qubit / 2**SIZE, qubit)
    return circuit


def ghz_echo():
    """A GHZ state is built and undone, as for its multiple quantum coherences."""
    ladder = QuantumCircuit(SIZE)
    ladder.h(0)
    for qubit in range(SIZE - 1):
        ladder.cx(qubit, qubit + 1)
    circuit = ladder.copy()
    circuit.barrier()
    return measured(circuit.compose(ladder.inverse()), range(SIZE))


def bernstein_vazirani():
    circuit = QuantumCircuit(SIZE)
    circuit.x(SIZE - 1)
    circuit.h(range(SIZE))
    circuit.cx(range(SIZE - 1), SIZE - 1)
    circuit.h(range(SIZE - 1))
    return measured(circuit, range(SIZE - 1))


def fourier_transform():
    circuit = wave(43)
    circuit.append(QFTGate(SIZE).inverse(), range(SIZE))
    return measured(circuit, range(SIZE))


def estimated_phase():
    circuit, unitary = QuantumCircuit(5), QuantumCircuit(1)
    unitary.append(PhaseGate(2 * np.pi * 11 / 16), [0])
    circuit.x(4)
    return measured(circuit.compose(phase_estimation(4, unitary)), range(4))


def adder():
    """3 + 2 in Cuccaro's ripple-carry adder."""
    circuit = QuantumCircuit(SIZE)
    circuit.x([0, 1, 3])
    return measured(circuit.compose(adder_ripple_c04(2, "half")), range(5))


def qaoa():
    """The largest cut of a ring, in two layers."""
    terms = [("ZZ", [k, (k + 1) % SIZE], 1.0) for k in range(SIZE)]
    ansatz = qaoa_ansatz(SparsePauliOp.from_sparse_list(terms, SIZE), reps=2)
    return measured(ansatz.assign_parameters([-0.62, -0.33, 0.33, 0.62]), range(SIZE))


def dynamic_fourier_transform():
    """Griffiths and Niu's: each qubit is read in turn, and its bit turns the others."""
    circuit = QuantumCircuit(SIZE, SIZE).compose(wave(43))
    for bit, qubit in enumerate(reversed(range(SIZE))):
        circuit.h(qubit)
        circuit.measure(qubit, bit)
        if qubit:
            circuit.barrier()
            with circuit.if_test((bit, 1)):
                for other in range(qubit):
                    circuit.p(-np.pi / 2 ** (qubit - other), other)
            circuit.barrier()
    return circuit


def corrected_memory(rounds=2):
    """A three-qubit code holds |+⟩ through rounds of syndromes, feedforward and reset."""
    circuit, data = QuantumCircuit(5, 3), [0, 2, 4]
    syndromes = circuit.cregs[0]
    circuit.h(data)
    for _ in range(rounds):
        circuit.h([1, 3])
        circuit.cx([1, 3, 1, 3], [0, 2, 2, 4])
        circuit.h([1, 3])
        circuit.barrier()
        circuit.measure([1, 3], [0, 1])
        circuit.barrier()
        for qubit, value in ((0, 1), (2, 3), (4, 2)):
            with circuit.if_test((syndromes, value)):
                circuit.z(qubit)
        for bit, ancilla in enumerate((1, 3)):
            with circuit.if_test((bit, 1)):
                circuit.x(ancilla)
        circuit.barrier()
    circuit.h(data)
    circuit.barrier()
    circuit.measure(data, range(3))
    return circuit


ALGORITHMS = {
    "GHZ echo": ghz_echo,
    "Bernstein–Vazirani": bernstein_vazirani,
    "Fourier transform": fourier_transform,
    "Phase estimation": estimated_phase,
    "Adder": adder,
    "QAOA": qaoa,
    "Dynamic Fourier transform": dynamic_fourier_transform,
    "Corrected memory": corrected_memory,
}
