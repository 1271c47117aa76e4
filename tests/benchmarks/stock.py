"""Ours beside the stock experiments on one device: ``python -m tests.benchmarks.stock``."""

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.library import T1, ProcessTomography, RamseyXY, ZZRamsey
from qiskit_ibm_runtime.fake_provider import FakeBrussels

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    IdleProcessTomography,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
)
from qiskit_nonmarkov.analysis.counts import collect_dataset
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.numerics.tomography import constrained_choi
from qiskit_nonmarkov.inference.witnesses.process import process_data
from qiskit_nonmarkov.physics.channels import trace_residual
from tests.benchmarks.common import in_parallel, print_table, timed
from tests.helpers import THREE_SPECTATORS, row, rows, run
from tests.references import cvxpy_choi

TOTAL_SHOTS = 100_000
REPEATS = 60
TRUTH = np.array(list(THREE_SPECTATORS["f_zz"].values()))
QUBITS = [0, 1, 2, 3]


def device(seed=0, **changes):
    return IdleNoiseSimulator(4, seed=seed, **THREE_SPECTATORS | changes)


def our_shots():
    return TOTAL_SHOTS // len(SpectatorZZCharacterization(QUBITS).circuits())


def errors(seed):
    """Errors of J/2π in Hz: ours, then ZZRamsey's with its default delays and up to 100 µs."""
    backend = device(seed)
    data = run(SpectatorZZCharacterization(QUBITS), backend, our_shots())
    found = [[estimate.value for estimate in rows(data, "f_zz")]]
    for options in ({}, {"max_delay": 100e-6, "num_rotations": 15}):
        stock = [ZZRamsey((0, k), backend, **options) for k in (1, 2, 3)]
        found.append([row(run(e, backend, TOTAL_SHOTS // 300), "zz").value for e in stock])
    return (np.array(found) - TRUTH) / 2


def cramer_rao_bound():
    """The RMS bound on J/2π in Hz, from the simulator's probabilities alone."""
    circuits = SpectatorZZCharacterization(QUBITS).circuits()
    point = np.array([*TRUTH, 0, THREE_SPECTATORS["t2"][0], *THREE_SPECTATORS["t1"], *[0.02] * 8])
    steps = np.array([1.0] * 4 + [1e-8] * 5 + [1e-5] * 8)

    def chances(p):
        backend = device(
            f_zz=dict(zip(THREE_SPECTATORS["f_zz"], p[:3], strict=True)),
            detuning={0: p[3]},
            t2={0: p[4]},
            t1=p[5:9],
            readout_error=p[9:].reshape(4, 2),
        )
        return np.ravel([list(backend.probabilities(circuit).values()) for circuit in circuits])

    centre = chances(point)
    slopes = np.array([chances(point + step) - centre for step in np.diag(steps)])
    variances = np.linalg.inv(our_shots() * (slopes / centre) @ slopes.T).diagonal() * steps**2
    return np.sqrt(variances[:3].mean()) / 2


def precision():
    found = np.array(in_parallel(errors, range(REPEATS)))
    ours, default, long = np.sqrt((found**2).mean(axis=(0, 2)))
    bound = cramer_rao_bound()
    table = [
        ("`SpectatorZZCharacterization`", 133, ours),
        ("Cramér–Rao bound of those circuits", 133, bound),
        ("Three `ZZRamsey`, default delays", 300, default),
        ("Three `ZZRamsey`, delays to 100 µs", 300, long),
    ]
    header = ("Design", "Circuits", "RMS error of J/2π", "Relative to ours")
    print_table(header, [(name, n, f"{rms:.0f} Hz", f"{rms / ours:.2f}") for name, n, rms in table])
    print(f"Ours / bound: {ours / bound:.2f}\n")


def circuit_counts():
    backend = FakeBrussels()
    edges = {tuple(sorted(edge)) for edge in backend.coupling_map.get_edges()}
    t1 = len(T1([0], default_delays(50)).circuits())
    ramsey, zz = len(RamseyXY([0]).circuits()), len(ZZRamsey((0, 1)).circuits())
    # At best, T1 runs on all qubits at once, Ramsey on one of two colours, ZZ on one of three.
    table = [
        ("`DeviceSurvey`", len(DeviceSurvey(backend=backend).circuits())),
        ("Stock, one at a time", backend.num_qubits * (t1 + ramsey) + len(edges) * zz),
        ("Stock, as parallel as possible", t1 + 2 * ramsey + 3 * zz),
    ]
    print_table(("fake_brussels", "Circuits"), table)


def tomography():
    backend, delays = device(), default_delays(50)
    data = IdleProcessTomography([0], delays).run(
        backend, shots=1000, analysis=None, backend_run=True
    )
    data.block_for_results()

    def ours():
        (measured,) = process_data(collect_dataset(data))
        with single_threaded():
            return measured, constrained_choi(measured.outputs, measured.inputs)

    stock = []
    for delay in delays:
        circuit = QuantumCircuit(1)
        circuit.delay(round(delay / backend.dt), 0)
        experiment = ProcessTomography(circuit, backend, [0])
        experiment.analysis.set_options(fitter="cvxpy_linear_lstsq")
        counts = experiment.run(shots=1000, analysis=None, backend_run=True).block_for_results()
        stock.append((experiment.analysis, counts))

    (measured, choi), our_time = timed(ours, 5)
    results, stock_time = timed(
        lambda: [a.run(d, replace_results=True).block_for_results() for a, d in stock], 3
    )
    stock_choi = np.array([row(result, "state").value.data for result in results])
    tight = np.array([cvxpy_choi(outputs, measured.inputs) for outputs in measured.outputs])
    table = [
        ("Ours", f"{our_time:.3f} s", f"{trace_residual(choi).max():.0e}"),
        (
            "Stock, `cvxpy_linear_lstsq`",
            f"{stock_time:.2f} s",
            f"{trace_residual(stock_choi).max():.0e}",
        ),
    ]
    print_table(("Tomography of 50 delays", "Time", "Trace residual"), table)
    print(
        f"Stock / ours: {stock_time / our_time:.0f}. "
        f"From tight cvxpy: {np.abs(choi - tight).max():.0e}\n"
    )


def analysis_times():
    backend, table = device(), []
    for name, experiments in {
        "Three `ZZRamsey`": [ZZRamsey((0, k), backend) for k in (1, 2, 3)],
        "`SpectatorZZCharacterization`": [SpectatorZZCharacterization(QUBITS)],
        "`NonMarkovianCharacterization`": [NonMarkovianCharacterization(QUBITS)],
    }.items():
        runs = [(e.analysis, run(e, backend)) for e in experiments]
        seconds = timed(
            lambda runs=runs: [a.run(d, replace_results=True).block_for_results() for a, d in runs],
            5,
        )[1]
        table.append((name, seconds))
    header = ("Analysis without figures", "Time", "Relative to stock")
    print_table(header, [(name, f"{t:.2f} s", f"{t / table[0][1]:.1f}") for name, t in table])


if __name__ == "__main__":
    analysis_times()
    tomography()
    circuit_counts()
    precision()
