"""Our analyses' speed beside the stock ones: ``python -m tests.benchmarks.stock [part]``."""

import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.library import T1, ProcessTomography, T2Hahn, ZZRamsey
from qiskit_ibm_runtime.fake_provider import FakePittsburgh

from qiskit_nonmarkov import (
    DeviceSurvey,
    IdleNoiseSimulator,
    IdleProcessTomography,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
)
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.numerics.threads import single_threaded
from qiskit_nonmarkov.inference.numerics.tomography import constrained_choi
from qiskit_nonmarkov.inference.witnesses.process import process_data
from qiskit_nonmarkov.physics.channels import trace_residual
from qiskit_nonmarkov.runs.counts import collect_dataset
from tests.benchmarks.common import print_table, run_parts, timed
from tests.support.helpers import THREE_SPECTATORS, listing, row, run, simulator
from tests.support.references import cvxpy_choi

QUBITS = [0, 1, 2, 3]
DEFECTS = [
    {"coupling": 20e3, "detuning": 60e3, "lifetime": 20e-6},
    {"coupling": 15e3, "detuning": -110e3, "lifetime": 10e-6},
    {"coupling": 35e3, "detuning": 10e3, "lifetime": 40e-6},
]
HARD_FITS = {
    "ZZ alone": {},
    "A defect": {"defects": {0: DEFECTS[:1]}},
    "A defect and a beat": {"defects": {0: DEFECTS[:1]}, "beat_frequency": {0: 9e3}},
    "Three defects, which no model fits": {"defects": {0: DEFECTS}},
}


def device():
    return IdleNoiseSimulator(4, seed=0, **THREE_SPECTATORS)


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


def cpu_seconds(runs, **options):
    """The CPU time of analysing each run again, without figures."""
    start = time.process_time()
    for analysis, counts in runs:
        analysis.run(counts, replace_results=True, plot=False, **options).block_for_results()
    return time.process_time() - start


def default_runs():
    """A qubit with three spectators, at the default budget. Each time is the median of five."""
    stock = [ZZRamsey((0, k), device()) for k in (1, 2, 3)]
    stock_runs = [(e.analysis, run(e, device(), 1000)) for e in stock]
    table = []
    for name, noise in HARD_FITS.items():
        backend = IdleNoiseSimulator(4, seed=0, **THREE_SPECTATORS | noise)
        cells = []
        for kind in (SpectatorZZCharacterization, NonMarkovianCharacterization):
            experiment = kind(QUBITS)
            runs = [(experiment.analysis, run(experiment, backend, None))]
            # In turns, so that a machine that slows down affects both alike.
            pairs = [(cpu_seconds(runs), cpu_seconds(stock_runs)) for _ in range(5)]
            ours, theirs = np.median(pairs, axis=0)
            cells += [f"{ours:.2f} s", f"{ours / theirs:.1f}"]
        table.append((name, *cells))
    header = ("Noise", "`SpectatorZZCharacterization`", "Ratio")
    print_table((*header, "`NonMarkovianCharacterization`", "Ratio"), table)


def whole_chip():
    """CPU seconds in one thread, with stock sweeps of the usual lengths."""
    backend = simulator(FakePittsburgh, 1, realistic=True)
    listed = listing(FakePittsburgh)
    survey = DeviceSurvey(backend=backend)
    data = survey.run(analysis=None).block_for_results()
    stock = [T1([q], np.linspace(0, 3 * t1, 30), backend) for q, t1 in listed.t1.items()]
    stock += [T2Hahn([q], np.linspace(0, 3 * t2, 30), 1, backend) for q, t2 in listed.t2.items()]
    stock += [ZZRamsey(edge, backend) for edge in listed.f_zz]
    runs = [(e.analysis, e.run(shots=500, analysis=None, backend_run=True)) for e in stock]
    for _, counts in runs:
        counts.block_for_results()
    before = cpu_seconds(runs)
    ours = cpu_seconds([(survey.analysis, data)], executor=ThreadPoolExecutor(1))
    theirs = (before + cpu_seconds(runs)) / 2
    print(f"{len(stock)} stock analyses take {theirs:.1f} s, and the survey's {ours:.1f} s.")
    print(f"The ratio is {ours / theirs:.2f}.")


if __name__ == "__main__":
    run_parts(default_runs, tomography, whole_chip)
