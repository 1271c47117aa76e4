"""Switching rates, spectra and the advice: ``python -m tests.benchmarks.spectra [part]``."""

import sys
from itertools import product
from unittest.mock import patch

import numpy as np
from qiskit import QuantumCircuit
from qiskit_experiments.framework import BatchExperiment

from qiskit_nonmarkov import (
    IdleNoiseSimulator,
    NoiseSpectroscopy,
    SpectatorZZCharacterization,
    analyze,
    decoupling_pass_manager,
)
from qiskit_nonmarkov.circuits.decoupling import choice
from qiskit_nonmarkov.physics.sequences import cpmg, pdd, xy
from tests.benchmarks.common import in_parallel, print_table, run_parts
from tests.support.devices import mixed_device, telegraph
from tests.support.helpers import pull, row, rows, run

QUBIT = {
    "t1": 200e-6,
    "t2": 200e-6,
    "readout_error": 0.02,
    "gate_duration": 32e-9,
    "over_rotation": 0.005,
}
RATES, SEEDS = (1e3, 3e3, 1e4, 3e4, 1e5, 2e5, 3e5, 5e5), 10
# By name: the simulator's arguments, and the one-sided spectrum in Hz²/Hz without white noise.
NOISES = {
    "1/f, 450 Hz": ({"flicker_noise": 450}, lambda f: 450**2 / f),
    "1/f, 2 kHz": ({"flicker_noise": 2000}, lambda f: 2000**2 / f),
    "Ornstein–Uhlenbeck, 8 kHz, 10 µs": (
        {"slow_noise": 8e3, "noise_correlation_time": 1e-5},
        lambda f: 4 * 8e3**2 * 1e-5 / (1 + (2 * np.pi * f * 1e-5) ** 2),
    ),
    "Ornstein–Uhlenbeck, 3 kHz, 100 µs": (
        {"slow_noise": 3e3, "noise_correlation_time": 1e-4},
        lambda f: 4 * 3e3**2 * 1e-4 / (1 + (2 * np.pi * f * 1e-4) ** 2),
    ),
}


def spectroscopy(seed, **noise):
    return run(NoiseSpectroscopy([0]), IdleNoiseSimulator(1, seed=seed, **QUBIT | noise), None)


def rate_trial(case):
    found = rows(spectroscopy(case[1], **telegraph(30e3, case[0] / 2)), "fluctuator_rate")
    good = [estimate for estimate in found if not estimate.doubt]
    return [(abs(estimate.value / case[0] - 1), pull(estimate, case[0])) for estimate in good]


def switching_rates():
    found, table = iter(in_parallel(rate_trial, list(product(RATES, range(SEEDS))))), []
    for rate in RATES:
        runs = [next(found) for _ in range(SEEDS)]
        worst = ("", "")
        if good := [entry for own in runs for entry in own]:
            error, sigmas = np.max(good, axis=0)
            worst = f"{error:.0%}", f"{sigmas:.1f}σ"
        table.append((f"{rate:.0e}", sum(map(bool, runs)), *worst))
    print_table(
        ("Rate (1/s)", f"Good, of {SEEDS}", "Largest error of a good one", "Largest pull"), table
    )


def band_trial(case):
    noise, density = NOISES[case[0]]
    record = spectroscopy(case[1], **noise).artifacts("noise_spectrum").data
    truth = density(record["frequencies"]) + (1 / QUBIT["t2"] - 0.5 / QUBIT["t1"]) / np.pi**2
    held = [
        np.abs(record[n] - truth) < 2 * record[f"{n}_error"] for n in ("density", "model_density")
    ]
    return np.array([*held, record["is_constrained"], record["is_gaussian"]])


def bands():
    found, table = iter(in_parallel(band_trial, list(product(NOISES, range(SEEDS))))), []
    for name in NOISES:
        shares = np.hstack([next(found) for _ in range(SEEDS)]).mean(axis=1)
        table.append((name, *(f"{share:.0%}" for share in shares)))
    header = (
        "Noise",
        "In the model-free 2σ band",
        "In the model's",
        "Constrained",
        "Called Gaussian",
    )
    print_table(header, table)


def measured_coherence(backend, scheme, count, time, shots=6000):
    """|ξ₂| of the simulated device under so many of the pass's pulses, averaged over two states."""
    size, circuits = backend.num_qubits, []
    train = xy(count) if count > 2 else cpmg(count)

    def choose(idle, *_):
        if idle.qubit and count and scheme == "staggered":
            return cpmg(2) if count > 2 else pdd(2)
        return train

    with patch.object(choice, "_best_sequence", choose):
        for start, axis in product((0, np.pi / 2), repeat=2):
            circuit = QuantumCircuit(size, 1)
            circuit.sx(range(size))
            circuit.rz(start, 0)
            circuit.barrier()
            circuit.delay(round(time / backend.dt))
            circuit.barrier()
            circuit.rz(axis, 0)
            circuit.sx(0)
            circuit.measure(0, 0)
            circuits.append(decoupling_pass_manager(backend, scheme).run(circuit))
    counts = backend.run(circuits, shots=shots).result().get_counts()
    means = np.reshape([1 - 2 * own.get("1", 0) / shots for own in counts], (2, 2))
    return np.sqrt(np.sum(means**2 - (1 - means**2) / shots, axis=1).clip(0)).mean()


def advice_trial(seed):
    rng = np.random.default_rng([4, seed])
    device = mixed_device(rng) | {"detuning": {0: rng.uniform(-50e3, 50e3)}}
    device["gate_duration"] = round(device["gate_duration"], 9)
    size, time = device["num_qubits"], rng.uniform(0.15, 0.5) * min(device["t2"][0], 120e-6)
    backend = IdleNoiseSimulator(**device)
    parts = [SpectatorZZCharacterization(range(size)), NoiseSpectroscopy([0])]
    counts = BatchExperiment(parts).run(backend, shots=500, analysis=None, backend_run=True)
    data = analyze(counts, plot=False, compare_models=False, idle_time=time)
    advice = [estimate for estimate in rows(data, "idle_pulses") if not estimate.doubt]
    count, scheme = (advice[0].value, advice[0].extra["scheme"]) if advice else (0, "none")
    # Errors of readout and of the reset scale every candidate alike, and are left out.
    clean = device | {"readout_error": 0, "readout_crosstalk": None, "preparation_error": 0}
    truth = IdleNoiseSimulator(**clean)
    # Beside a defect, a longer train than the usual ones may be advised.
    lengths = sorted({0, 2, 4, 8, 16, 32, count})
    measured = {n: measured_coherence(truth, "staggered", n, time) for n in lengths}
    own = (
        measured_coherence(truth, scheme, count, time)
        if scheme == "simultaneous"
        else measured[count]
    )
    off = 0.0
    if count:
        gain = row(data, "idle_coherence_gain")
        off = abs(gain.value - own + measured[0]) / np.hypot(gain.error, np.sqrt(1 / 6000))
    if own < 0.95 * max(measured.values()) or off > 3:
        print(f"Seed {seed}: {count} pulses, {off:.1f}σ, {measured}", file=sys.stderr)
    return (
        bool(advice),
        count,
        own / max(measured.values()),
        (own + 1e-9) / (measured[0] + 1e-9),
        off,
    )


def advice(count=100):
    given, pulses, of_best, of_free, off = np.transpose(in_parallel(advice_trial, range(count)))
    print(f"Of {count} devices, {given.sum():.0f} get advice, and {np.sum(pulses > 0)} get pulses.")
    print(
        f"Within 5% of the best candidate: {np.sum(of_best > 0.95)}. "
        f"Worst against none: {of_free.min():.3f}."
    )
    print(f"Predicted gain within 3σ: {np.sum((off < 3) & (pulses > 0))} of {np.sum(pulses > 0)}.")


if __name__ == "__main__":
    run_parts(switching_rates, bands, advice)
