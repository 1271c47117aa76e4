"""Idles during readouts: ``python -m tests.benchmarks.readouts [part]``."""

import warnings
from itertools import product

import numpy as np
from qiskit import QuantumCircuit
from qiskit.circuit.library import UnitaryGate
from qiskit.quantum_info import random_clifford
from qiskit_ibm_runtime.fake_provider import FakeBoston, FakeKingston, FakePittsburgh
from scipy.optimize import least_squares

from qiskit_nonmarkov import DeviceSurvey, ReadoutIdleExperiment, decoupling_pass_manager
from qiskit_nonmarkov.noise.records import is_readout_effect
from qiskit_nonmarkov.results.released_names import READOUT_PHASE, READOUT_RESULTS
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.benchmarks.peers import PADDINGS, line_where, padded
from tests.support.algorithms import detection_rate, repetition_code
from tests.support.helpers import listing, rows, run, simulator, snapshot
from tests.support.readouts import added_error, true_effects

JOB = 60.0


def measured(backend, qubits):
    experiment = ReadoutIdleExperiment(qubits, backend)
    experiment.set_run_options(job_duration=JOB)
    return experiment, run(experiment, backend, None)


def chip_trial(has_effects):
    """A realistic chip. With effects, every fifth qubit also gets a phase of up to ±1 rad."""
    device, rng = simulator(FakePittsburgh, 1, realistic=True)._device, np.random.default_rng(1)
    effects = {
        (own.qubit, read): dict(zip(own._fields[1:], own[1:], strict=True))
        for read, caused in enumerate(device.readout_effects)
        for own in caused
    }
    for qubit in range(0, 156, 5):
        first, *others = listing(FakePittsburgh).neighbours(qubit)
        effects |= {(qubit, other): {} for other in others}
        effects[qubit, first] = {"phase": rng.uniform(-1, 1), "dephasing": 0.003}
    backend = simulator(
        FakePittsburgh, 1, realistic=True, readout_effects=effects if has_effects else {}
    )
    experiment, data = measured(backend, range(156))
    table = []
    for name in READOUT_RESULTS:
        good = [own for own in rows(data, name) if not own.doubt]
        truths = [true_effects(backend, own.qubits[0], own.qubits[1:])[name] for own in good]
        values, errors = np.transpose([(own.value, own.error) for own in good])
        pulls = np.abs(values - truths) / errors
        medians = f"{np.median(errors):.1e}", f"{np.median(pulls * errors):.1e}"
        table.append((name, len(good), *medians, f"{np.mean(pulls < 1.96):.1%}", np.sum(pulls > 5)))
        if name == READOUT_PHASE:
            signs = [
                value * truth > 0
                for value, truth in zip(values, truths, strict=True)
                if abs(truth) > 0.01
            ]
    every = [own for name in READOUT_RESULTS for own in rows(data, name)]
    shown, doubted = (
        {own.qubits[0] for own in every if test(own)}
        for test in (is_readout_effect, lambda own: own.doubt)
    )
    remark = (
        f"{experiment.device_time():.1f} s. Disturbed: {len(shown)}. In doubt: {sorted(doubted)}."
    )
    return table, f"{remark} Right signs: {sum(signs)} of {len(signs)}."


def whole_chip():
    for table, remark in in_parallel(chip_trial, (True, False)):
        print_table(("Result", "Good", "Standard error", "Error", "In 95%", "5σ off"), table)
        print(remark)


def benchmark_circuit(target, idle, read, cliffords, is_read):
    """Randomized benchmarking with a readout of the neighbours, or a delay, after each Clifford."""
    circuit = QuantumCircuit(target.num_qubits, len(idle) + len(read))
    measure, total = target.operation_from_name("measure_2"), np.eye(2)
    for matrix in cliffords:
        circuit.append(UnitaryGate(matrix, check_input=False), [idle[0]])
        for qubit in idle[1:]:
            circuit.append(circuit.data[-1].operation, [qubit], copy=False)
        circuit.barrier(idle + read)
        for bit, qubit in enumerate(read if is_read else (), len(idle)):
            circuit.append(measure, [qubit], [bit], copy=False)
        circuit.delay(target["measure_2"][read[0],].duration, idle, "s")
        total = matrix @ total
    for qubit in idle:
        circuit.unitary(total.conj().T, qubit)
    circuit.measure(idle, range(len(idle)))
    return circuit


def benchmarked(backend, idle, longest, seconds):
    """The added error by qubit. Both arms share their sequences, amplitude and asymptote."""
    read = sorted({q for qubit in idle for q in listing(FakePittsburgh).neighbours(qubit)})
    rng, target = np.random.default_rng(longest), backend.target
    group = [random_clifford(1, seed).to_matrix() for seed in range(200)]
    lengths = np.repeat(np.array([1, longest // 4, longest // 2, longest]), 52)
    sequences = [[group[k] for k in rng.integers(len(group), size=n)] for n in lengths]
    circuits = [
        benchmark_circuit(target, idle, read, own, is_read)
        for own, is_read in product(sequences, (False, True))
    ]
    layer = target["measure_2"][0,].duration + target["sx"][0,].duration
    shots = int(seconds / 2 / np.sum(lengths * layer + target["measure"][0,].duration + 250e-6))
    counts = backend.run(circuits, shots=shots, job_duration=JOB).result().get_counts()
    found = {}
    for bit, qubit in enumerate(idle):
        signals = [
            sum(n * (1 - 2 * int(key[-1 - bit])) for key, n in own.items()) / shots
            for own in counts
        ]
        false_one, false_zero = backend._device.readout_error[qubit]
        signals = np.reshape(signals, (-1, 2)) - (false_zero - false_one)
        fit = least_squares(
            lambda x, own=signals: (x[0] * x[1:] ** lengths[:, None] - own).ravel(),
            [0.95, 0.99, 0.98],
        )
        found[qubit] = (1 - fit.x[2] / fit.x[1]) / 2
    return found


def peer_trial(case):
    """The true added errors of twelve qubits in a row, and those of one method, and any defect."""
    seed, longest = case
    backend, qubits = simulator(FakePittsburgh, seed, realistic=True), list(range(12))
    if longest:
        found = {}
        for idle in (qubits[::2], qubits[1::2]):
            found |= benchmarked(backend, idle, longest, JOB / 2)
    else:
        data = measured(backend, qubits)[1]
        values = np.transpose([[own.value for own in rows(data, name)] for name in READOUT_RESULTS])
        found = {qubit: added_error(*own) for qubit, own in zip(qubits, values, strict=True)}
    around = listing(FakePittsburgh).neighbours
    truths = [added_error(*true_effects(backend, q, around(q)).values()) for q in qubits]
    return [(truths[q], found[q], bool(backend._device.exchange[q])) for q in qubits]


def peer():
    lengths, table = (0, 24, 64, 160), []
    results = in_parallel(
        peer_trial, [(seed, longest) for longest in lengths for seed in (1, 2, 3)]
    )
    for longest, own in zip(lengths, np.reshape(results, (len(lengths), -1, 3)), strict=True):
        truth, found, has_defect = own.T
        groups = truth >= 0, has_defect == 0, truth > 0.0035, truth == 0
        gaps = [(found - truth)[chosen] for chosen in groups]
        table.append(
            (longest or "Ours", *(f"{np.sqrt(np.mean(gap**2)):.1e} ({len(gap)})" for gap in gaps))
        )
    print_table(("Longest sequence", "RMS error", "No defect", "0.35% or more", "None"), table)


def code_trial(case, rounds=8, shots=12_000):
    """The rates of detection events, on the best line whose middle qubit is turned by 0.1 rad."""
    backend = simulator(*case, realistic=True)
    line = line_where(
        backend, 5, lambda own: abs(true_effects(backend, own[2], own[1::2])[READOUT_PHASE]) > 0.1
    )
    with warnings.catch_warnings(action="ignore"):
        runs = [run(DeviceSurvey(line), backend, None), measured(backend, line)[1]]
        ours = [decoupling_pass_manager(backend, own) for own in (runs[:1], runs)]
    circuit = repetition_code(backend.target, line, rounds, measure="measure_2")
    versions = [padded(circuit, backend.target, name) for name in PADDINGS]
    versions += [manager.run(circuit) for manager in ours]
    result, rates = backend.run(versions, shots=shots, memory=True, job_duration=JOB).result(), []
    for k in range(len(versions)):
        bits = np.array([list(key[::-1]) for key in result.get_memory(k)])
        rates.append(f"{detection_rate(bits, rounds):.4f}")
    phases = [true_effects(backend, qubit, line[1::2])[READOUT_PHASE] for qubit in line[::2]]
    return snapshot(case[0]).name, np.round(phases, 2), *rates


def code():
    devices = [(FakePittsburgh, 1), (FakeBoston, 2), (FakeKingston, 3)]
    print_table(
        ("Device", "Phases", *PADDINGS, "Survey", "Both runs"), in_parallel(code_trial, devices)
    )


if __name__ == "__main__":
    run_parts(whole_chip, peer, code)
