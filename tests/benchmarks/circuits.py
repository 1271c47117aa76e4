"""From noise to a better circuit: ``python -m tests.benchmarks.circuits [part]``.

It needs the extra ``benchmarks``.
"""

import resource
import warnings
from dataclasses import replace
from functools import partial

import mapomatic
import numpy as np
from mqt.bench import get_benchmark_alg
from mqt.bench.benchmarks import graphstate
from qiskit import transpile
from qiskit.circuit.library import efficient_su2
from qiskit.circuit.random import random_circuit
from qiskit.transpiler import CouplingMap
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime.fake_provider import FakePittsburgh
from scipy.stats import spearmanr

from qiskit_nonmarkov import (
    DeviceNoise,
    DeviceSurvey,
    ReadoutIdleExperiment,
    circuit_noise,
    decoupling_pass_manager,
    noise_aware_pass_manager,
)
from qiskit_nonmarkov.noise.records import GatesAndReadout
from tests.benchmarks.common import in_parallel, print_table, run_parts, timed
from tests.benchmarks.peers import PADDINGS, best_line, padded, product_of_fidelities
from tests.support import algorithms
from tests.support.algorithms import (
    bits_by_shot,
    bits_from_stim,
    detection_rate,
    mirrored,
    right_outcome,
)
from tests.support.chips import (
    HERON,
    STRONG_ZZ,
    YESTERDAY,
    chip,
    chip_arguments,
    listed_chip,
    survey,
)
from tests.support.helpers import run, simulator, snapshot
from tests.support.twirled import twirled_failure_rate

KINDS = HERON, STRONG_ZZ
CHIPS = [(kind, seed) for kind in KINDS for seed in range(4)]
JOB = 60
SHOTS = 1500


CIRCUITS = {
    "Fourier transform, 8": lambda: algorithms.fourier_transform(8),
    "Bernstein–Vazirani, 11": lambda: algorithms.bernstein_vazirani(11),
    "GHZ echo, 12": lambda: algorithms.ghz_echo(12),
    "QAOA echo, 8": lambda: mirrored(algorithms.ring_cut(8)),
    "Adder, 10": lambda: algorithms.adder(10),
    "`efficient_su2` echo, 10": lambda: mirrored(algorithms.hardware_efficient(10)),
    "Phase estimation (MQT), 8": lambda: get_benchmark_alg("qpeexact", 8),
    "W state echo (MQT), 9": lambda: mirrored(
        get_benchmark_alg("wstate", 9).remove_final_measurements(False)
    ),
}


def on_all_chips(trial, kinds=KINDS):
    """By kind of chip, the results of `trial(kind, seed, noise)` with a survey of the same day."""
    results = in_parallel(partial(_quietly, trial), [case for case in CHIPS if case[0] in kinds])
    return dict(zip(kinds, np.split(np.array(results), len(kinds)), strict=True))


def _quietly(trial, case):
    with warnings.catch_warnings(action="ignore"):
        return trial(*case, survey(*case))


def failure_rates(backend, circuits, outcome, shots):
    result = backend.run(circuits, shots=shots, job_duration=JOB).result()
    return [1 - result.get_counts(k).get(outcome, 0) / shots for k in range(len(circuits))]


SURVEYS = "No survey", "A day-old survey", "A fresh survey"


def gains_trial(kind, seed, noise):
    """By circuit and version, the simulated errors and then those that `circuit_noise` predicts."""
    backend, listed = chip(kind, seed), listed_chip(kind, seed)
    known = None, survey(kind, seed, YESTERDAY), noise
    managers = [noise_aware_pass_manager(listed, each, seed_transpiler=seed) for each in known]
    table = []
    for build in CIRCUITS.values():
        logical = build()
        stock = transpile(logical, listed, optimization_level=3, seed_transpiler=seed)
        versions = [padded(stock, listed.target, name) for name in PADDINGS]
        ours = [manager.run(logical) for manager in managers]
        simulated = failure_rates(backend, versions + ours, right_outcome(logical), SHOTS)
        table.append([*simulated, *(circuit.metadata["noise_aware"]["error"] for circuit in ours)])
    return table


def sigmas_behind(ours, theirs):
    return (ours - theirs) / np.sqrt((ours * (1 - ours) + theirs * (1 - theirs)) / SHOTS)


def gain_row(name, ours, theirs):
    """The mean error, the gains in the mean and in the median case, and the worst case."""
    gains = 1 - ours.mean() / theirs.mean(), np.median(1 - ours / theirs)
    worst = f"{sigmas_behind(ours, theirs).max():+.1f}σ"
    return name, f"{ours.mean():.3f}", *(f"{gain:.1%}" for gain in gains), worst


GAIN_COLUMNS = "Mean error", "Gain in the mean", "Gain in the median case", "Worst case"


def gains(kinds=(HERON,)):
    for kind, results in on_all_chips(gains_trial, kinds).items():
        stock, ours, predicted = np.split(results.reshape(-1, results.shape[-1]).T, [4, 7])
        print_table((kind, *PADDINGS), [("Mean error", *stock.mean(axis=1).round(3))])
        best = stock[stock.mean(axis=1).argmin()]
        misses = [f"{miss:.1%}" for miss in np.median(np.abs(predicted / ours - 1), axis=1)]
        table = [
            (*gain_row(name, errors, best), miss)
            for name, errors, miss in zip(SURVEYS, ours, misses, strict=True)
        ]
        print_table((kind, *GAIN_COLUMNS, "Prediction off by"), table)
        behind = sigmas_behind(ours, stock.min(axis=0)).max(axis=1).round(1)
        print(f"Against the best of Qiskit's passes for each case, the worst is {behind}σ.")
        print(
            f"A day-old survey is at worst {sigmas_behind(ours[1], ours[0]).max():+.1f}σ from none."
        )


def strong_zz():
    gains([STRONG_ZZ])


TWIRLED = "Level 3", "Level 3, XX", "Ours, no survey", "Ours", "Ours, with our pulses"


def twirling_trial(kind, seed, noise):
    """By circuit: the simulated errors of `TWIRLED`, and the predicted one of ours."""
    backend, listed = chip(kind, seed), listed_chip(kind, seed)
    pulses = decoupling_pass_manager(listed, noise, correct_phases=True).run
    table = []
    for build in CIRCUITS.values():
        logical = build()
        stock = transpile(logical, listed, optimization_level=3, seed_transpiler=seed)
        unaided, ours = (
            noise_aware_pass_manager(listed, each, twirling=True, seed_transpiler=seed).run(logical)
            for each in (None, noise)
        )
        echoed = partial(padded, target=listed.target, name="XX")
        versions = (stock, None), (stock, echoed), (unaided, None), (ours, None), (ours, pulses)
        outcome = right_outcome(logical)
        errors = [
            twirled_failure_rate(backend, circuit, outcome, SHOTS, pad=pad, job_duration=JOB)
            for circuit, pad in versions
        ]
        table.append([*errors, ours.metadata["noise_aware"]["error"]])
    return table


def twirling():
    (results,) = on_all_chips(twirling_trial, [HERON]).values()
    *errors, predicted = results.reshape(-1, results.shape[-1]).T
    rows = zip(TWIRLED, errors, strict=True)
    print_table(("Twirled", *GAIN_COLUMNS), [gain_row(*row, errors[0]) for row in rows])
    print(f"Ours is predicted to {np.median(np.abs(predicted / errors[3] - 1)):.1%} in the median.")


RANKED = (
    lambda: algorithms.bernstein_vazirani(8),
    lambda: algorithms.adder(8),
    lambda: mirrored(algorithms.hardware_efficient(8)),
)


def ranking_trial(kind, seed, noise, layouts=10, shots=10_000):
    """By circuit, for random embeddings with our pulses: the simulated error and two scores."""
    backend = chip(kind, seed)
    pulses = decoupling_pass_manager(backend, noise)
    table = []
    for build in RANKED:
        on_a_line = {
            "basis_gates": ["rz", "sx", "x", "cz"],
            "coupling_map": CouplingMap.from_line(8),
        }
        small = transpile(build(), optimization_level=3, seed_transpiler=seed, **on_a_line)
        small = mapomatic.deflate_circuit(small)
        found = sorted(mapomatic.matching_layouts(small, backend.coupling_map))
        chosen = np.random.default_rng(seed).permutation(found)[:layouts].tolist()
        placed = [transpile(small, backend, initial_layout=c, optimization_level=0) for c in chosen]
        versions = pulses.run(placed)
        scores = [1 - product_of_fidelities(circuit, backend.snapshot.target) for circuit in placed]
        foreseen = [circuit_noise(version, backend, noise).error for version in versions]
        table.append(
            [failure_rates(backend, versions, right_outcome(build()), shots), foreseen, scores]
        )
    return table


def ranking():
    table = []
    for kind, results in on_all_chips(ranking_trial).items():
        cases = results.reshape(-1, *results.shape[2:])
        for k, name in enumerate(("`circuit_noise`", "Product of fidelities"), 1):
            ranks = [spearmanr(case[0], case[k]).statistic for case in cases]
            deviation = np.median(np.abs(cases[:, k] / cases[:, 0] - 1))
            table.append(
                (kind, name, f"{deviation:.1%}", f"{np.mean(ranks):.2f}", f"{min(ranks):.2f}")
            )
    print_table(("Chips", "Score", "Median deviation", "Rank correlation", "Its lowest"), table)


EXPORTED = "GHZ echo, 10", "Graph state echo (MQT), 8", "Code in X, 9", "Code in Z, 9"
ROUNDS = 5


def with_true_readout(noise, arguments):
    """The noise with the chip's own errors of preparation and readout, and its crosstalk."""

    def corrected(part):
        (qubit,) = part.qubits
        shifts = arguments["readout_crosstalk"].items()
        return replace(
            part,
            readout_error=tuple(arguments["readout_error"][qubit]),
            preparation_error=arguments["preparation_error"][qubit],
            crosstalk=tuple((source, shift) for (source, read), shift in shifts if read == qubit),
        )

    parts = [corrected(p) if isinstance(p, GatesAndReadout) else p for p in noise.parts]
    return DeviceNoise.of(noise.device, parts)


EXPORTS = "Aer", "Stim", "Stim, true readout"


def export_trial(kind, seed, noise, shots=4000):
    """By circuit, without pulses and with all of ours: the rates of the simulator and `EXPORTS`."""
    backend = chip(kind, seed)
    readouts = run(ReadoutIdleExperiment(range(backend.num_qubits)), backend, None)
    noise = DeviceNoise.from_runs([noise, readouts])
    graph_state = graphstate.create_circuit(8, seed=seed).remove_final_measurements(False)
    cliffords = algorithms.ghz_echo(10), mirrored(graph_state)
    circuits = [
        transpile(c, backend, optimization_level=1, seed_transpiler=seed) for c in cliffords
    ]
    line = best_line(backend, 9)
    circuits += [algorithms.repetition_code(backend.target, line, ROUNDS, basis=b) for b in "xz"]
    rates = [lambda bits: bits.any(axis=1).mean()] * 2 + [
        partial(detection_rate, rounds=ROUNDS)
    ] * 2
    protected = decoupling_pass_manager(backend, noise, correct_phases=True)
    informed = with_true_readout(noise, chip_arguments(kind, seed))
    table = []
    for circuit, rate in zip(circuits, rates, strict=True):
        for version in (padded(circuit, backend.target, "No pulses"), protected.run(circuit)):
            foreseen = circuit_noise(version, backend, noise)
            samples = (
                bits_by_shot(backend, version, shots, job_duration=JOB),
                bits_by_shot(
                    AerSimulator(max_parallel_threads=1), foreseen.to_aer(), shots, seed_simulator=1
                ),
                bits_from_stim(foreseen.to_stim(), 100_000),
                bits_from_stim(circuit_noise(version, backend, informed).to_stim(), 100_000),
            )
            table.append(list(map(rate, samples)))
    return table


def exports():
    names = [(name, pulses) for name in EXPORTED for pulses in ("None", "Ours")]
    for kind, results in on_all_chips(export_trial).items():
        deviations = results[..., 1:] / results[..., :1] - 1
        worst = np.take_along_axis(deviations, np.abs(deviations).argmax(axis=0)[None], 0)[0]
        table = [
            (*name, *(f"{x:.3f}" for x in rates), *(f"{x:+.0%}" for x in largest))
            for name, rates, largest in zip(names, results.mean(axis=0), worst, strict=True)
        ]
        worst_of = [f"Worst {name}" for name in EXPORTS]
        print_table((kind, "Pulses", "Simulator", *EXPORTS, *worst_of), table)
        within = (np.abs(deviations) <= 0.15).sum(axis=1)
        print(f"Within 15%, of {len(names)} on each chip: {within.T.tolist()}.", end=" ")
        print(
            f"Median deviations: {np.median(np.abs(deviations), axis=(0, 1)).round(3)}\n",
            flush=True,
        )


FEEDFORWARD_TIMES = 0.0, 600e-9, 2e-6


def feedforward_trial(kind, seed, noise):
    """The dynamic Fourier transform's error, by the true time of feedforward and by our guess."""
    logical = algorithms.dynamic_fourier_transform()
    table = []
    for truth in FEEDFORWARD_TIMES:
        backend = chip(kind, seed, feedforward_time=truth)
        options = {"seed_transpiler": seed, "initial_layout": best_line(backend, 6)}
        versions = [
            noise_aware_pass_manager(backend, noise, feedforward_time=guess, **options).run(logical)
            for guess in FEEDFORWARD_TIMES
        ]
        table.append(failure_rates(backend, versions, right_outcome(logical), 4000))
    return table


def feedforward():
    for kind, results in on_all_chips(feedforward_trial).items():
        lines = zip(FEEDFORWARD_TIMES, results.mean(axis=0), strict=True)
        header = (f"{kind}: true time", *(f"Guess {time:g}" for time in FEEDFORWARD_TIMES))
        print_table(header, [(time, *(f"{x:.3f}" for x in row)) for time, row in lines])


def layers(repeats):
    ansatz = efficient_su2(100, reps=repeats, entanglement="pairwise")
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, ansatz.num_parameters)
    return ansatz.assign_parameters(angles).measure_all(inplace=False)


def speed():
    fake = snapshot(FakePittsburgh)
    backend = simulator(FakePittsburgh, 1, realistic=True)
    surveyed = DeviceNoise.from_runs(run(DeviceSurvey(backend=backend), backend, None))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    circuits = {
        "`efficient_su2`, no routing": layers(51),
        "Ising steps, no routing": algorithms.ising(100, 26).measure_all(inplace=False),
        "Random, routed": random_circuit(100, 14, 2, measure=True, seed=0),
    }
    table = []
    for name, circuit in circuits.items():

        def ours(circuit=circuit):
            # A new copy has none of the tables that an earlier call has worked out.
            noise = DeviceNoise.of(surveyed.device, surveyed.parts)
            return noise_aware_pass_manager(fake, noise, seed_transpiler=1).run(circuit)

        stock, usual = timed(
            partial(transpile, circuit, fake, optimization_level=3, seed_transpiler=1), 5
        )
        result, seconds = timed(ours, 5)
        counts = (
            f"{result.metadata['noise_aware'][f'errors_per_shot{k}']:.0f}" for k in ("_without", "")
        )
        table.append(
            (name, stock.count_ops()["cz"], f"{usual:.2f}", f"{seconds / usual:.1f}", *counts)
        )
    print_table(("Circuit", "CZ", "transpile, s", "Ratio", "Errors without", "With"), table)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(
        f"The process peaks at {peak >> 10} MB, and had peaked at {before >> 10} MB in the survey."
    )
    table = []
    for repeats in (25, 50, 100, 200):
        circuit = transpile(layers(repeats), fake, seed_transpiler=1)
        seconds = timed(partial(circuit_noise, circuit, fake, surveyed), 3)[1]
        table.append(
            (circuit.count_ops()["cz"], f"{seconds:.2f}", f"{1e6 * seconds / len(circuit):.0f}")
        )
    print_table(("CZ", "circuit_noise, s", "µs for each instruction"), table)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(speed, exports, feedforward, ranking, gains, strong_zz, twirling)
