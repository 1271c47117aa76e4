"""Qiskit's decoupling passes, and circuits placed on a line of a device's qubits."""

from itertools import groupby, pairwise

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate, YGate
from qiskit.transpiler import CouplingMap, PassManager, passes


def plain(target, sequence, is_fresh=True):
    durations = target.durations()
    # A Y is an X between two rz, and so takes as long.
    durations.update([("y", list(q), own.duration, "s") for q, own in target["x"].items()])
    return passes.PadDynamicalDecoupling(
        durations, sequence, pulse_alignment=target.pulse_alignment, skip_reset_qubits=is_fresh
    )


PADDINGS = {
    "No pulses": lambda target, _: passes.PadDelay(target=target),
    "XX": lambda target, is_fresh: plain(target, [XGate()] * 2, is_fresh),
    "XY4": lambda target, is_fresh: plain(target, [XGate(), YGate()] * 2, is_fresh),
    "Context-aware": lambda target, is_fresh: passes.ContextAwareDynamicalDecoupling(
        target, skip_reset_qubits=is_fresh, pulse_alignment=target.pulse_alignment
    ),
}


def padded(circuit, target, name):
    """They refuse branches, so they get each stretch between two on its own."""
    used = {qubit for step in circuit.data for qubit in step.qubits}
    whole = circuit.copy_empty_like()
    for is_branch, steps in groupby(circuit.data, lambda step: step.name == "if_else"):
        part = circuit.copy_empty_like()
        for step in steps:
            part.append(step)
        if not is_branch:
            padding = PADDINGS[name](target, not whole.data)
            part = PassManager([passes.ALAPScheduleAnalysis(target=target), padding]).run(part)
        for step in part.data:
            if step.name == "y":
                whole.rz(-np.pi / 2, step.qubits)
                whole.x(step.qubits)
                whole.rz(np.pi / 2, step.qubits)
            elif used.issuperset(step.qubits):
                whole.append(step)
    return whole


def product_of_fidelities(circuit, target):
    """Of all gates and measurements, as listed. Qiskit and mapomatic score a layout by it."""
    places = ((s.name, tuple(circuit.find_bit(q).index for q in s.qubits)) for s in circuit.data)
    listed = (target[name].get(qubits) for name, qubits in places if name in target)
    return np.prod([1 - (entry.error or 0) for entry in listed if entry])


def best_line(backend, size):
    """The line of qubits that the transpiler picks by the listed errors."""
    circuit = QuantumCircuit(size)
    for qubit in range(size - 1):
        circuit.cx(qubit, qubit + 1)
    circuit.measure_all()
    return transpile(circuit, target=backend.target, seed_transpiler=1).layout.final_index_layout()


def line_with_a_defect(backend, size):
    hidden = backend._device.hidden
    return line_where(backend, size, lambda line: max(hidden[line[2]], default=0) >= len(hidden))


def line_where(backend, size, is_wanted):
    """Of the wanted lines, the one with the least listed errors."""
    target = backend.target
    lines = [[qubit] for qubit in range(backend.num_qubits)]
    for _ in range(size - 1):
        lines = [
            [*own, b] for own in lines for a, b in target["cz"] if a == own[-1] and b not in own
        ]

    def error(line):
        gates = sum(target["cz"][pair].error for pair in pairwise(line))
        return gates + sum(target["measure"][qubit,].error for qubit in line)

    return min(filter(is_wanted, lines), key=error)


def placed(circuit, backend, line):
    line = line[: circuit.num_qubits]
    gates = ["rz", "sx", "x", "cz", "if_else", "reset"]
    routed = transpile(
        circuit, basis_gates=gates, coupling_map=CouplingMap.from_line(len(line)), seed_transpiler=1
    )
    return transpile(routed, backend, initial_layout=line, optimization_level=0)
