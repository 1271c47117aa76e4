"""Circuits from Qiskit's library and the literature, by default on up to six qubits in a line."""

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import PhaseGate, QFTGate, efficient_su2, phase_estimation, qaoa_ansatz
from qiskit.quantum_info import SparsePauliOp
from qiskit.synthesis import adder_ripple_c04
from qiskit_aer import AerSimulator

SIZE = 6


def measured(circuit, qubits):
    whole = QuantumCircuit(circuit.num_qubits, len(qubits)).compose(circuit)
    whole.barrier()
    whole.measure(qubits, range(len(qubits)))
    return whole


def mirrored(circuit):
    """A circuit and then its inverse, so that all zeros is the one right outcome."""
    there = circuit.copy()
    there.barrier()
    return measured(there.compose(circuit.inverse()), range(circuit.num_qubits))


def wave(turns, size=SIZE):
    """The state whose inverse Fourier transform is that number."""
    circuit = QuantumCircuit(size)
    circuit.h(range(size))
    for qubit in range(size):
        circuit.p(2 * np.pi * turns * 2**qubit / 2**size, qubit)
    return circuit


def ghz_echo(size=SIZE):
    """A GHZ state is built and undone, as for its multiple quantum coherences."""
    ladder = QuantumCircuit(size)
    ladder.h(0)
    for qubit in range(size - 1):
        ladder.cx(qubit, qubit + 1)
    return mirrored(ladder)


def bernstein_vazirani(size=SIZE):
    circuit = QuantumCircuit(size)
    circuit.x(size - 1)
    circuit.h(range(size))
    circuit.cx(range(size - 1), size - 1)
    circuit.h(range(size - 1))
    return measured(circuit, range(size - 1))


def fourier_transform(size=SIZE):
    circuit = wave(43, size)
    circuit.append(QFTGate(size).inverse(), range(size))
    return measured(circuit, range(size))


def estimated_phase():
    circuit, unitary = QuantumCircuit(5), QuantumCircuit(1)
    unitary.append(PhaseGate(2 * np.pi * 11 / 16), [0])
    circuit.x(4)
    return measured(circuit.compose(phase_estimation(4, unitary)), range(4))


def adder(size=SIZE):
    """Cuccaro's ripple-carry adder, of a number with all bits set and one with every second."""
    bits = size // 2 - 1
    circuit = QuantumCircuit(size)
    circuit.x([*range(bits), *range(bits + 1, 2 * bits, 2)])
    return measured(circuit.compose(adder_ripple_c04(bits, "half")), range(size - 1))


def ring_cut(size):
    """QAOA for the largest cut of a ring, in two layers."""
    terms = [("ZZ", [k, (k + 1) % size], 1.0) for k in range(size)]
    ansatz = qaoa_ansatz(SparsePauliOp.from_sparse_list(terms, size), reps=2)
    return ansatz.assign_parameters([-0.62, -0.33, 0.33, 0.62])


def qaoa():
    return measured(ring_cut(SIZE), range(SIZE))


def hardware_efficient(size):
    ansatz = efficient_su2(size, reps=2)
    angles = np.random.default_rng(size).uniform(0, 2 * np.pi, ansatz.num_parameters)
    return ansatz.assign_parameters(angles)


def ising(size, steps, *, field=0.3, coupling=0.4, tilt=0.0):
    """Trotter steps of a chain, with the angles of the X field, the bonds and a Z field."""
    circuit = QuantumCircuit(size)
    for _ in range(steps):
        circuit.rx(field, range(size))
        if tilt:
            circuit.rz(tilt, range(size))
        for qubit in (*range(0, size - 1, 2), *range(1, size - 1, 2)):
            circuit.rzz(coupling, qubit, qubit + 1)
    return circuit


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


def right_outcome(circuit):
    """The one bit string that a perfect device gives."""
    (outcome,) = (
        AerSimulator().run(transpile(circuit, AerSimulator()), shots=50).result().get_counts()
    )
    return outcome


def repetition_code(target, line, rounds, *, basis="x", measure="measure"):
    """Every second qubit holds |+⟩, or |1⟩, and those between read parities without a reset."""
    data, ancillas = line[::2], line[1::2]
    circuit = QuantumCircuit(target.num_qubits, len(ancillas) * rounds)
    turned = line if basis == "x" else ancillas

    def hadamard(qubits):
        circuit.rz(np.pi / 2, qubits)
        circuit.sx(qubits)
        circuit.rz(np.pi / 2, qubits)

    if basis == "z":
        circuit.x(data)
    for number in range(rounds):
        hadamard(turned if number else ancillas)
        circuit.cz(ancillas, data[:-1])
        circuit.cz(ancillas, data[1:])
        hadamard(turned)
        circuit.barrier(line)
        for bit, qubit in enumerate(ancillas, len(ancillas) * number):
            circuit.append(target.operation_from_name(measure), [qubit], [bit])
        circuit.barrier(line)
    return circuit


def detection_rate(bits, rounds):
    """Without a reset, a parity has changed if a reading differs from that two rounds before."""
    by_round = np.reshape(bits, (len(bits), rounds, -1))
    return np.mean(by_round[:, 2:] != by_round[:, :-2])


def bits_by_shot(backend, circuit, shots, **options):
    memory = backend.run(circuit, shots=shots, memory=True, **options).result().get_memory()
    return np.array([list(key[::-1]) for key in memory]) == "1"


def bits_from_stim(circuit, shots):
    """Its samples, in the order of the classical bits that the measurements are tagged with."""
    tags = [int(step.tag) for step in circuit if step.name == "M" for _ in step.targets_copy()]
    return circuit.compile_sampler(seed=1).sample(shots)[:, np.argsort(tags)]
