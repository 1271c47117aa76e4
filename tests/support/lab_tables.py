"""A lab's long table, from the formulas of exponential decay."""

import numpy as np
import pandas as pd

from qiskit_nonmarkov.readers.tables import read_tables

OFFSET, SHOTS = 12e3, 2000
# The kind, the pulses and the applied detuning of each qubit's sweeps.
SWEEPS = [("t1", 0, 0), ("ramsey", 0, -8e4), ("ramsey", 0, 5e4), ("echo", 1, 0), ("cpmg", 4, 0)]


def t1_of(qubit):
    return 60e-6 + 50e-6 * (qubit % 2)


def t2_of(qubit):
    return 0.7 * t1_of(qubit)


def long_table(qubits):
    rng, frames = np.random.default_rng(0), []
    for qubit in qubits:
        for kind, pulses, detuning in SWEEPS:
            micros = np.arange(41) * (2 if kind == "ramsey" else 6)
            times = 1e-6 * micros
            fringe = np.cos(2 * np.pi * (detuning + OFFSET) * times) if kind == "ramsey" else 1
            chance = 0.5 + 0.5 * np.exp(-times / t2_of(qubit)) * fringe
            chance = np.exp(-times / t1_of(qubit)) if kind == "t1" else chance
            columns = {"qubit": qubit, "experiment": kind, "pulses": pulses}
            columns |= {"detuning_hz": detuning, "delay_us": micros.astype(float), "shots": SHOTS}
            columns["p1"] = rng.binomial(SHOTS, 0.02 + 0.95 * chance) / SHOTS
            frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


def records(source, **described):
    """What is read from the source, in a form that can be compared."""
    datasets = [table.dataset for table in read_tables(source, **described)]
    return [(d.qubits, list(d.settings), d.outcome_counts.round(6).tolist()) for d in datasets]
