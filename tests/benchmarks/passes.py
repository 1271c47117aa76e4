"""Our pass beside Qiskit's: ``python -m tests.benchmarks.passes [part]``."""

import warnings
from functools import partial

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.circuit.library import XGate
from qiskit.quantum_info import hellinger_fidelity
from qiskit.transpiler import PassManager, passes
from qiskit_ibm_runtime.fake_provider import FakeAachen, FakeBoston, FakePittsburgh

from qiskit_nonmarkov import DeviceSurvey, IdleNoiseSimulator, decoupling_pass_manager
from tests.benchmarks.common import in_parallel, print_table, run_parts, timed
from tests.benchmarks.peers import PADDINGS, best_line, line_with_a_defect, padded, placed
from tests.support.algorithms import ALGORITHMS, SIZE
from tests.support.helpers import run, simulator, snapshot

DEVICES = [(FakePittsburgh, 1), (FakeBoston, 2), (FakeAachen, 3)]


def surveyed_passes(backend, qubits):
    """Our pass without and with the correction of phases."""
    with warnings.catch_warnings(action="ignore"):
        survey = run(DeviceSurvey(qubits, backend=backend), backend, None)
        return [decoupling_pass_manager(backend, survey, correct_phases=c) for c in (False, True)]


def on_device(place, shots, case):
    """Each circuit's infidelities under Qiskit's passes, and under ours without and with phases."""
    fake, seed = case
    backend = simulator(fake, seed, realistic=True)
    line = place(backend, SIZE)
    ours = surveyed_passes(backend, line)
    table = []
    for build in ALGORITHMS.values():
        circuit = placed(build(), snapshot(fake), line)
        ideal = IdleNoiseSimulator(backend.num_qubits).probabilities(circuit)
        versions = [
            *(padded(circuit, backend.target, name) for name in PADDINGS),
            *(manager.run(circuit) for manager in ours),
        ]
        counts = backend.run(versions, shots=shots, job_duration=60).result().get_counts()
        table.append([1 - hellinger_fidelity(ideal, own) for own in counts])
    return table


def compare(place, shots):
    results = np.array(in_parallel(partial(on_device, place, shots), DEVICES))
    header = ("Circuit", *PADDINGS, "Our pulses", "And phases")
    table = results.mean(axis=0)
    lines = zip([*ALGORITHMS, "Mean"], [*table, table.mean(axis=0)], strict=True)
    print_table(header, [(name, *(f"{x:.3f}" for x in own)) for name, own in lines])
    ours, best = results[..., -2], results[..., :-2].min(axis=-1)
    sigmas = (ours - best) / np.sqrt((ours * (1 - ours) + best * (1 - best)) / shots)
    print(f"Ours is at most {sigmas.max():.1f}σ behind the best of the others.")
    print(f"Its mean is {1 - ours.mean() / results[..., :-2].mean(axis=(0, 1)).min():.1%} lower.")


def best_qubits():
    compare(best_line, 8000)


def beside_a_defect():
    compare(line_with_a_defect, 2000)


def ghz_chain(size, backend):
    """It is read in X, so that every idle counts."""
    circuit = QuantumCircuit(size)
    circuit.h(0)
    for qubit in range(size - 1):
        circuit.cx(qubit, qubit + 1)
    circuit.barrier()
    circuit.h(range(size))
    circuit.measure_all()
    return transpile(circuit, backend, seed_transpiler=1)


def scaling():
    backend, table = simulator(FakePittsburgh), []
    target = backend.target
    plain = passes.PadDynamicalDecoupling(target=target, dd_sequence=[XGate()] * 2)
    managers = [
        PassManager([passes.ALAPScheduleAnalysis(target=target), plain]),
        decoupling_pass_manager(backend, "staggered"),
        surveyed_passes(backend, None)[0],
    ]
    for size in (20, 40, 80, 120):
        circuit = ghz_chain(size, snapshot(FakePittsburgh))
        results = [timed(partial(manager.run, circuit), 9) for manager in managers]
        own = circuit.count_ops().get("x", 0)
        pulses = [result.count_ops()["x"] - own for result, _ in results]
        ratios = [f"{seconds / results[0][1]:.1f}" for _, seconds in results[1:]]
        table.append((size, circuit.count_ops()["cz"], *pulses, *ratios))
    print_table(("Qubits", "CZ", "XX", "Staggered", "From a survey", "Time", "Time"), table)


if __name__ == "__main__":
    run_parts(best_qubits, beside_a_defect, scaling)
