"""Biases, long chains and IBM's checks: ``python -m tests.benchmarks.estimator [part]``."""

import resource
import warnings
from collections import Counter
from functools import partial

import numpy as np
from qiskit import transpile
from qiskit.quantum_info import SparsePauliOp, Statevector
from qiskit_ibm_runtime.fake_provider import (
    FakeAachen,
    FakeBoston,
    FakeGuadalupeV2,
    FakeKingston,
    FakePittsburgh,
)

from qiskit_nonmarkov import circuit_noise, noise_aware_pass_manager
from tests.benchmarks.circuits import JOB, on_all_chips
from tests.benchmarks.common import in_parallel, print_table, run_parts, timed
from tests.support.algorithms import bits_by_shot, ising
from tests.support.chips import HERON, chip, listed_chip
from tests.support.helpers import listing, snapshot
from tests.support.runtime_checks import random_job, refusal, with_fractional_gates

ISING = {
    "8 qubits, 8 steps": ising(8, 8, field=0.5, coupling=0.6),
    "10 qubits, 6 steps, tilted": ising(10, 6, field=0.6, coupling=0.7, tilt=0.4),
    "12 qubits, 5 steps": ising(12, 5, field=0.4, coupling=0.8),
}
SHOTS = 16_000


def z_on(qubits, size):
    return SparsePauliOp.from_sparse_list([("Z" * len(qubits), qubits, 1)], size)


def bias_trial(kind, seed, noise):
    """By circuit and observable: the true bias and ours with errors, and ours unaided."""
    backend = chip(kind, seed, readout_error=0, readout_crosstalk=None)
    listed = listed_chip(kind, seed)
    table = []
    for logical in ISING.values():
        size = logical.num_qubits
        measured = logical.measure_all(inplace=False)
        circuit = transpile(measured, listed, scheduling_method="alap", seed_transpiler=seed)
        signs = 1 - 2 * bits_by_shot(backend, circuit, SHOTS, job_duration=JOB)
        predictions = [circuit_noise(circuit, listed, known) for known in (noise, None)]
        for qubits in ([1], [size // 2], [2, 3], [size - 2, size - 1]):
            observable, shots = z_on(qubits, size), signs[:, qubits].prod(axis=1)
            true = shots.mean() - Statevector(logical).expectation_value(observable).real
            ours, unaided = (p.bias(observable.apply_layout(circuit.layout)) for p in predictions)
            table.append((true, shots.std() / SHOTS**0.5, ours.n, ours.s, unaided.n))
    return table


def bias():
    (results,) = on_all_chips(bias_trial, [HERON]).values()
    by_circuit = dict(zip(ISING, np.split(results, len(ISING), axis=1), strict=True))
    table = []
    for name, cases in (by_circuit | {"All": results}).items():
        true, noise, ours, truncation, unaided = cases.reshape(-1, cases.shape[-1]).T
        rms, *others = np.sqrt(
            np.mean(np.square([true, ours - true, unaided - true, noise, truncation]), axis=1)
        )
        table.append((name, f"{rms:.3f}", *(f"{other / rms:.0%}" for other in others)))
    print_table(
        ("Circuit", "RMS bias", "Miss", "Without a survey", "Shot noise", "Truncation"), table
    )


def wide_bias():
    backend, table = snapshot(FakePittsburgh), []
    for angles in ({}, {"field": 0.6, "coupling": 0.7, "tilt": 0.5}):
        circuit = noise_aware_pass_manager(backend, seed_transpiler=1).run(ising(100, 10, **angles))
        for qubits in ([50], [50, 51]):
            observable = z_on(qubits, 100).apply_layout(circuit.layout)
            found, seconds = timed(
                lambda c=circuit, o=observable: circuit_noise(c, backend).bias(o)
            )
            table.append((angles, qubits, found, f"{seconds:.1f}"))
    print_table(("Angles", "Z on", "Bias", "Seconds"), table)
    print(f"The process peaks at {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MB.")


def beam_search(fake, size, steps, width=5000):
    """A plain search for a chain, by the listed errors of its gates and readouts. It may fail."""
    target, listed = snapshot(fake).target, listing(fake)
    own = {
        q: target["measure"][q,].error + 4 * steps * target["sx"][q,].error for q in listed.usable
    }
    links = {q: [] for q in own}
    for (first, second), gate in target["cz"].items():
        links[first] += [(second, 2 * steps * gate.error + own[second])] * (gate.error < 0.4)
    beam = [(cost, (qubit,), 1 << qubit) for qubit, cost in own.items()]
    for _ in range(size - 1):
        longer = sorted(
            (cost + further, (*path, qubit), used | 1 << qubit)
            for cost, path, used in beam
            for qubit, further in links[path[-1]]
            if not used >> qubit & 1
        )
        beam = sorted({(entry[1][-1], entry[2]): entry for entry in reversed(longer)}.values())[
            :width
        ]
    return list(beam[0][1]) if beam else None


def chains():
    table = []
    for fake in (FakePittsburgh, FakeBoston, FakeAachen, FakeKingston):
        backend = snapshot(fake)

        def ours(circuit, backend=backend, **options):
            manager = noise_aware_pass_manager(backend, seed_transpiler=1, **options)
            return manager.run(circuit).metadata["noise_aware"]["errors_per_shot"]

        for size, steps in ((50, 3), (50, 10), (100, 3), (100, 10)):
            circuit = ising(size, steps).measure_all(inplace=False)
            stock, usual = timed(
                partial(transpile, circuit, backend, optimization_level=3, seed_transpiler=1), 3
            )
            score, seconds = timed(partial(ours, circuit), 3)
            layouts = stock.layout.initial_index_layout(True), beam_search(fake, size, steps)
            others = [
                f"{ours(circuit, initial_layout=line):.3f}" if line else "none" for line in layouts
            ]
            table.append(
                (backend.name, size, steps, *others, f"{score:.3f}", f"{seconds / usual:.1f}")
            )
    print_table(("Chip", "Qubits", "Steps", "Level 3", "Beam search", "Ours", "Time ratio"), table)


def checks_trial(case):
    fake, is_fractional = case
    backend = with_fractional_gates(fake) if is_fractional else snapshot(fake)
    refused = Counter()
    for seed in range(50):
        circuit = random_job(seed)
        versions = {
            "Level 3": transpile(circuit, backend, optimization_level=3, seed_transpiler=seed)
        }
        for name, twirling in (("Ours", False), ("Twirled", True))[: 1 if seed % 5 else 2]:
            versions[name] = noise_aware_pass_manager(
                backend, twirling=twirling, seed_transpiler=seed
            ).run(circuit)
        refused.update(name for name, version in versions.items() if refusal(version, backend))
    return (
        backend.name,
        is_fractional,
        len(listing(fake).disabled),
        *(refused[name] for name in ("Level 3", "Ours", "Twirled")),
    )


def checks():
    cases = [(fake, flag) for fake in (FakePittsburgh, FakeGuadalupeV2) for flag in (False, True)]
    table = in_parallel(checks_trial, cases)
    print_table(
        ("Chip", "Fractional", "Dead edges", "Refused: level 3", "Ours", "Twirled, of 10"), table
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    run_parts(wide_bias, chains, checks, bias)
