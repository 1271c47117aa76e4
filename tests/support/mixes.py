"""Random valid mixes of stock experiments, our experiments and tables, each from a seed.

Whatever the mix, the analysis may refuse it with an `InputError`, and may raise nothing else.
"""

import traceback
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from qiskit_experiments.framework import BatchExperiment, ParallelExperiment
from qiskit_experiments.library import T1, RamseyXY, T2Hahn, T2Ramsey, ZZRamsey

import qiskit_nonmarkov as nm
from qiskit_nonmarkov.framework.reanalysis import parts_of
from qiskit_nonmarkov.noise.consistency import first_contradiction
from qiskit_nonmarkov.readers.to_table import to_table
from qiskit_nonmarkov.store.sources import noise_of
from tests.support.helpers import rows

ANALYSED, REFUSED, CRASHED = "analysed", "refused", "crashed"


class Outcome(NamedTuple):
    seed: int
    mix: str
    fate: str
    detail: str = ""


def pick(rng, *options):
    return options[rng.integers(len(options))]


def spread(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def device(rng, num_qubits):
    """A line of qubits, of which the first has at most one kind of noise with memory."""
    t1 = np.array([spread(rng, 30e-6, 400e-6) for _ in range(num_qubits)])
    fluctuator = {"splitting": spread(rng, 5e3, 60e3), "rate": spread(rng, 1e3, 1e5)}
    noise = pick(
        rng,
        *[{}] * 4,
        {"beat_frequency": {0: spread(rng, 2e3, 30e3)}},
        {"fluctuators": {0: fluctuator | {"population": rng.uniform(0.1, 0.5)}}},
        {"slow_noise": {0: spread(rng, 1e3, 1e4)}},
        {"defects": {0: {"coupling": spread(rng, 1e4, 5e4), "detuning": 2e4, "lifetime": 2e-5}}},
        {"changes": {0.5: {"detuning": 12e3}}},
    )
    return nm.IdleNoiseSimulator(
        num_qubits,
        t1=t1,
        t2=t1 * rng.uniform(0.2, 1.9, num_qubits),
        f_zz={(k, k + 1): pick(rng, 1, -1) * spread(rng, 1e3, 8e4) for k in range(num_qubits - 1)},
        detuning=pick(rng, 0, rng.normal(0, 1e4)),
        readout_error=pick(rng, 0, 0.02, 0.02, 0.2),
        thermal_population=pick(rng, 0, 0.005, 0.05),
        seed=int(rng.integers(2**31)),
        **noise,
    )


def delays(rng, counts=(3, 5, 8, 12, 16, 25, 60)):
    """Even or crowded at the start, from zero or not, and far too short or long at times."""
    steps = np.linspace(pick(rng, 0, 0, 0.03), 1, pick(rng, *counts)) ** pick(rng, 1, 1, 1.6)
    return steps * pick(rng, spread(rng, 60e-6, 600e-6), spread(rng, 5e-6, 3e-3))


def stock_sweep(rng, qubit):
    fringe = {"osc_freq": pick(rng, 0.0, spread(rng, 1e4, 2e5), spread(rng, 1e4, 2e5))}
    kind, options = pick(
        rng,
        (T1, {}),
        (T2Ramsey, fringe),
        (RamseyXY, fringe),
        (T2Hahn, {"num_echoes": pick(rng, 1, 1, 2, 4)}),
    )
    return kind([qubit], delays=list(delays(rng)), **options)


def stock(rng, num_qubits, depth=0):
    """A stock experiment, alone or in composites that are nested up to twice."""
    form = pick(
        rng,
        "sweep",
        "sweep",
        "zz",
        *["batch", "batch", "parallel"] * (depth < 1),
        *["parallel"] * (depth < 2),
    )
    if form == "batch":
        return BatchExperiment(
            [stock(rng, num_qubits, depth + 1) for _ in range(pick(rng, 2, 2, 3))]
        )
    if form == "parallel" and num_qubits > 1:
        return ParallelExperiment([stock_sweep(rng, qubit) for qubit in range(num_qubits)])
    if form == "zz" and num_qubits > 1:
        return ZZRamsey(pick(rng, (0, 1), (1, 0)), delays=list(delays(rng)))
    return stock_sweep(rng, int(rng.integers(num_qubits)))


def ours(rng, num_qubits):
    qubits, times = list(range(num_qubits)), delays(rng, (8, 10, 14))
    makers = [
        lambda: nm.SpectatorZZCharacterization(qubits, times, spectator_state=pick(rng, *"+01")),
        lambda: nm.BackflowExperiment(qubits, times),
        lambda: nm.IdleProcessTomography(qubits, times[::3]),
        lambda: nm.NoiseSpectroscopy(qubits[:1], times, pulses=[1, 4]),
        lambda: nm.NonMarkovianCharacterization(qubits[:1], times),
    ]
    if num_qubits > 1:
        makers += [
            lambda: nm.MutualInfoExperiment(qubits, times[::2]),
            lambda: nm.DeviceSurvey(qubits, times),
            lambda: nm.ReadoutIdleExperiment([0], read_qubits=[1], instruction="measure"),
        ]
    return pick(rng, *makers)()


def lab_table(rng, shots):
    """One sweep from the formulas of decay, in one of the forms of the manual, and its kind."""
    kind, times = pick(rng, "t1", "ramsey", "echo"), delays(rng)
    chances = np.exp(-((times / spread(rng, 20e-6, 300e-6)) ** pick(rng, 1, 1, 0.7, 2)))
    if kind == "ramsey":
        for frequency in (spread(rng, 5e3, 1e5), pick(rng, 0, spread(rng, 1e3, 2e4))):
            chances = chances * np.cos(2 * np.pi * frequency * times)
    chances = chances if kind == "t1" else (1 + pick(rng, 1, -1) * chances) / 2
    ones = rng.binomial(shots, 0.03 + 0.92 * chances)
    points = 1j + (1 - 2j) * ones / shots + rng.normal(0, 0.01, (len(times), 2)) @ [1, 1j]
    values = pick(
        rng,
        {"p1": ones / shots},
        {"p1": ones / shots, "shots": shots},
        {"p1": (ones / shots - 0.04) / 0.9},
        {"n0": shots - ones, "n1": ones},
        {"signal": points.imag},
        {"I": points.real, "Q": points.imag},
        {"s21": points},
        {"magnitude": abs(points)},
    )
    return pd.DataFrame({"delay_us": 1e6 * times, "qubit": pick(rng, 0, 0, 0, 1)} | values), kind


def name_of(experiment):
    if isinstance(experiment, BatchExperiment | ParallelExperiment):
        parts = ", ".join(map(name_of, experiment.component_experiment()))
        return f"{type(experiment).__name__.removesuffix('Experiment')}({parts})"
    return f"{type(experiment).__name__}{list(experiment.physical_qubits)}"


def mix(seed):
    """Return a description of the seed's mix, and a function that measures and analyses it."""
    rng = np.random.default_rng(seed)
    shots = pick(rng, 1, 20, 100, 500, 500, 4000)
    # The comparison of models takes most of a fit's time, so few mixes have it.
    options = {"plot": False, "compare_models": rng.random() < 0.05}
    form = pick(rng, *["stock"] * 4, *["tables"] * 3, "ours", "both", "counts")
    if form == "tables":
        tables, kinds = zip(
            *(lab_table(rng, shots) for _ in range(pick(rng, 1, 1, 2, 3))), strict=True
        )
        words = [f"{k} of {len(t)} as {t.columns[2]}" for t, k in zip(tables, kinds, strict=True)]
        return f"{shots} shots: {', '.join(words)}", lambda: nm.analyze(
            tables, experiment=kinds, **options
        )

    num_qubits = pick(rng, 1, 1, 2)
    backend = device(rng, num_qubits)
    makers = {"stock": [stock], "ours": [ours], "both": [ours, stock]}.get(form) or [
        pick(rng, stock, ours)
    ]
    experiments = [make(rng, num_qubits) for make in makers]

    def analysed():
        sources = [
            experiment.run(
                backend, analysis=None, backend_run=True, shots=shots
            ).block_for_results()
            for experiment in experiments
        ]
        if form == "counts":
            sources = [to_table(part.dataset) for part in parts_of(*sources)]
        return nm.analyze(sources, **options)

    return f"{shots} shots, {form}: {' and '.join(map(name_of, experiments))}", analysed


def outcome_of(seed):
    """Analyse and summarize the seed's mix. A qubit that fails alone counts as a crash too."""
    description, analysed = mix(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            data = analysed()
            assert nm.summarize(data)
            assert nm.summarize(data, all_rows=True)
            # Otherwise its noise.json would be taken for an edited one.
            assert first_contradiction(noise_of(data).parts) is None
        except nm.InputError as error:
            return Outcome(seed, description, REFUSED, str(error))
        except Exception as error:
            place = traceback.extract_tb(error.__traceback__)[-1]
            detail = f"{error!r} at {place.filename}:{place.lineno}"
            return Outcome(seed, description, CRASHED, detail)
    failures = [f"{row.value}: {row.doubt}" for row in rows(data, "analysis_error")]
    if hidden := [failure for failure in failures if "InputError:" not in failure]:
        return Outcome(seed, description, CRASHED, f"in a row analysis_error, {hidden[0]}")
    return Outcome(seed, description, ANALYSED)
