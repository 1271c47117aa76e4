"""What a minute of device time buys: ``python -m tests.benchmarks.budget [part]``."""

import numpy as np
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1, T2Hahn, ZZRamsey
from qiskit_ibm_runtime.fake_provider import FakeBerlin, FakeBoston, FakePittsburgh

from qiskit_nonmarkov import (
    DeviceSurvey,
    NonMarkovianCharacterization,
    SpectatorZZCharacterization,
)
from qiskit_nonmarkov.backend.listing import colour_classes
from qiskit_nonmarkov.experiments.planner import default_delays
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses import process
from qiskit_nonmarkov.runs.counts import collect_dataset
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.benchmarks.realistic_chip import survey
from tests.support.helpers import listing, row, rows, run, simulator, snapshot
from tests.support.moving import JOB, job_averages

BOSTON_25, PITTSBURGH_83 = [25, 24, 26, 37], [83, 82, 84, 96]


def true_zz(fake, first, second):
    return listing(fake).f_zz[min(first, second), max(first, second)]


def shots_for(seconds, delays, fake):
    """The shots that fill `seconds` for circuits with these delays."""
    own = listing(fake)
    return int(seconds / (np.sum(delays) + len(delays) * (own.rep_delay + own.readout_time)))


def costs():
    table = []
    for fake, qubit in ((FakeBoston, 25), (FakePittsburgh, 83), (FakeBerlin, 50)):
        qubits, backend = [qubit, *listing(fake).neighbours(qubit)], snapshot(fake)
        experiments = (
            NonMarkovianCharacterization(qubits, None, backend),
            DeviceSurvey(None, None, backend),
        )
        cells = [
            f"{len(e.circuits())} × {e.run_options.shots}, {e.device_time():.1f} s, "
            f"{e.job_info()['Total number of jobs']} job"
            for e in experiments
        ]
        table.append((backend.name, *cells))
    print_table(("Circuits × shots", "`run`", "`survey`"), table)


def default_runs(seed):
    process.MAX_FEASIBILITY_PROBLEMS = 0  # They take most of the time, and enter no result.
    data = run(
        NonMarkovianCharacterization(PITTSBURGH_83),
        simulator(FakePittsburgh, seed, realistic=True),
        None,
        compare_models=False,
    )
    tests = [
        row(data, f"{name}_p_value") for name in ("backflow", "cp_divisibility", "mutual_info")
    ]
    data = run(
        NonMarkovianCharacterization(BOSTON_25),
        simulator(FakeBoston, seed, realistic=True),
        None,
        compare_models=False,
    )
    edges = rows(data, "f_zz")
    return [
        all(test.value < 0.05 and not test.doubt for test in tests),
        all(not edge.doubt for edge in edges),
        max(abs(edge.value - true_zz(FakeBoston, *edge.qubits)) for edge in edges),
        max(edge.error for edge in edges),
    ]


def one_qubit(runs=40):
    found, good, off, errors = np.transpose(in_parallel(default_runs, range(runs)))
    print(
        f"Pittsburgh 83: all three witnesses find the memory in {found.sum():.0f} of {runs} runs."
    )
    print(
        f"Boston 25: every f_zz is good in {good.sum():.0f} of {runs} runs and within 80 Hz in "
        f"{np.sum(off < 80)}; the median standard error is {np.median(errors):.0f} Hz.\n"
    )


STOCK_SWEEPS = (15e-6, 25e-6, 50e-6)


def zz_errors(seed):
    """Each design's errors in 20 s, then the planned design's Cramér–Rao bound."""
    backend, found = simulator(FakeBoston, seed, realistic=True), []
    truth = np.array([true_zz(FakeBoston, 25, q) for q in BOSTON_25[1:]])
    for delays in (default_delays(50), None):
        data = run(SpectatorZZCharacterization(BOSTON_25, delays, budget=20), backend, None)
        found.insert(0, [edge.value for edge in rows(data, "f_zz")] - truth)
    for longest in STOCK_SWEEPS if seed % 3 == 0 else ():
        shots = shots_for(20 / 3, np.repeat(np.linspace(0, longest, 20), 2), FakeBoston)
        options = {"max_delay": longest, "num_delays": 20, "num_rotations": 3}
        stock = [ZZRamsey((25, q), backend, **options) for q in BOSTON_25[1:]]
        found.append([row(run(one, backend, shots), "zz").value for one in stock] - truth)
    fit = Fit.of(collect_dataset(data), Context())
    near = fit.solution.expansion
    bound = [near.error((k, "splitting")) / fit.duration / (2 * np.pi) for k in (1, 2, 3)]
    return np.array([bound, *found, *[[np.nan] * 3] * (2 + len(STOCK_SWEEPS) - len(found))])


def precision(runs=60):
    errors = np.array(in_parallel(zz_errors, range(runs)))
    # Medians, as a few chips have a defect or a collision here, which no design is meant for.
    typical, bias = np.nanmedian(np.abs(errors), axis=(0, 2)), np.nanmedian(errors, axis=(0, 2))
    typical[0] *= 0.6745
    names = ["Cramér–Rao bound of the planned design", "Planned design", "Free idles to 120 µs"]
    names += [f"Three `ZZRamsey` to {1e6 * longest:.0f} µs" for longest in STOCK_SWEEPS]
    table = [
        (
            name,
            f"{typical[k]:.0f} Hz",
            f"{bias[k]:+.0f} Hz" * bool(k),
            f"{typical[k] / typical[1]:.2f}",
        )
        for k, name in enumerate(names)
    ]
    print_table(("Design", "Median error of f_zz", "Bias", "Relative to ours"), table)


def realistic_pittsburgh():
    """Every design sees the same wander, whatever its own length."""
    return simulator(FakePittsburgh, 1, realistic=True)


def stock_survey(case):
    """The absolute errors of one stock experiment, run in parallel for 20 s."""
    kind, longest = case
    own, backend = listing(FakePittsburgh), realistic_pittsburgh()
    delays, qubits = (
        np.linspace(0, longest, 12 + 8 * (kind == "zz")),
        list(range(backend.num_qubits)),
    )
    if kind == "T1":
        rounds = [[T1([q], delays) for q in qubits]]
    elif kind == "T2":
        # Neighbours cannot be echoed together, or their ZZ would shorten T2.
        rounds = [
            [T2Hahn([q], delays) for q in group] for group in colour_classes(qubits, own.f_zz)
        ]
    else:
        edges = list(own.f_zz)
        # Edges of one round must not be next to each other.
        near = [
            (i, j)
            for i, a in enumerate(edges)
            for j, b in enumerate(edges[:i])
            if any(n in b for q in a for n in own.neighbours(q))
        ]
        options = {"delays": delays, "num_rotations": 3}
        groups = colour_classes(range(len(edges)), near)
        rounds = [[ZZRamsey(edges[k], **options) for k in group] for group in groups]
    shots = shots_for(20, np.tile(delays, len(rounds) * (1 + (kind == "zz"))), FakePittsburgh)
    for experiment in (experiment for group in rounds for experiment in group):
        experiment.analysis.set_options(plot=False)
    batch = BatchExperiment([ParallelExperiment(group) for group in rounds])
    data = batch.run(backend, shots=shots, backend_run=True, job_duration=JOB).block_for_results()
    return errors_of(rows(data, kind), kind)


def errors_of(estimates, kind):
    """By qubit or edge: the error in Hz or as a share, and whether the result is good."""
    if kind == "zz":
        off = {e.qubits: abs(e.value - true_zz(FakePittsburgh, *e.qubits)) for e in estimates}
    else:
        name, backend = "relaxation_time" if kind == "T1" else "echo_time", realistic_pittsburgh()
        truths = {e.qubits: job_averages(backend, e.qubits[0])[name] for e in estimates}
        off = {e.qubits: abs(e.value / truths[e.qubits] - 1) for e in estimates}
    return {e.qubits: (off[e.qubits], not e.doubt) for e in estimates}


def whole_chip():
    _, data, _ = survey(1)
    sweeps = {
        "T1": (1000e-6, 1400e-6, 2000e-6),
        "T2": (1000e-6, 1400e-6, 2000e-6),
        "zz": (25e-6, 50e-6),
    }
    cases = [(kind, longest) for kind, own in sweeps.items() for longest in own]
    found, table = dict(zip(cases, in_parallel(stock_survey, cases), strict=True)), []
    for kind, name in (("T1", "relaxation_time"), ("T2", "echo_time"), ("zz", "f_zz")):
        best = min(
            sweeps[kind], key=lambda t, k=kind: np.median([off for off, _ in found[k, t].values()])
        )
        ours, stock = errors_of(rows(data, name), kind), found[kind, best]
        shown = (lambda x: f"{x:.0f} Hz") if kind == "zz" else (lambda x: f"{x:.1%}")
        cells = [
            f"{shown(np.median([off for off, _ in own.values()]))}, "
            f"{sum(good for _, good in own.values())} good"
            for own in (ours, stock)
        ]
        # A stock fit that fails gives no result.
        losses = sum(ours[key][0] > off for key, (off, _) in stock.items())
        table.append((f"`{name}`", len(ours), *cells, f"{1e6 * best:.0f} µs", losses))
    header = (
        "Result",
        "Values",
        "Ours: median error",
        "Stock: median error",
        "Its best sweep",
        "Stock is nearer",
    )
    print_table(header, table)
    for name in ("relaxation_time", "ramsey_time", "echo_time", "detuning", "f_zz"):
        print(f"Bad {name}:", [estimate.qubits for estimate in rows(data, name) if estimate.doubt])
    edges = [edge for edge in rows(data, "f_zz") if not edge.doubt]
    worst = max(abs(e.value - true_zz(FakePittsburgh, *e.qubits)) / e.error for e in edges)
    print(f"The worst good edge is {worst:.1f}σ off.")


if __name__ == "__main__":
    run_parts(costs, one_qubit, precision, whole_chip)
