"""What the tests and the benchmarks share."""

from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov import IdleNoiseSimulator
from qiskit_nonmarkov.backend.listing import Listing
from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.inference.pipeline import MODEL_FIT, analyse_qubit, with_advice
from qiskit_nonmarkov.runs.rows import estimates_of
from qiskit_nonmarkov.store.service import SQLiteExperimentService

REAL_DATA = Path(__file__).parents[3] / "shared" / "data"

THREE_SPECTATORS = {
    "f_zz": {(0, 1): -78e3, (0, 2): 62e3, (0, 3): 36e3},
    "t1": [200e-6, 123e-6, 247e-6, 180e-6],
    "t2": [1 / 0.012e6, 100e-6, 150e-6, 120e-6],
    "readout_error": 0.02,
}

# ZZ and a beat on the main qubit, and spectators with a life of their own.
RICH_DEVICE = {
    "f_zz": {(0, 1): 48e3, (0, 2): -31e3},
    "t1": [220e-6, 180e-6, 260e-6],
    "t2": [150e-6, 90e-6, 120e-6],
    "detuning": [12e3, -7e3, 20e3],
    "beat_frequency": {0: 9e3},
    "readout_error": [(0.01, 0.03), (0.02, 0.04), (0.015, 0.02)],
}


def pair_device(seed=1, **changes):
    """Two coupled qubits with J/2π = 14 kHz."""
    defaults = {"f_zz": {(0, 1): 28e3}, "t1": 200e-6, "t2": 120e-6, "readout_error": 0.02}
    return IdleNoiseSimulator(2, seed=seed, **defaults | changes)


@cache
def snapshot(fake):
    return fake()


@cache
def listing(fake):
    return Listing.of(snapshot(fake))


def simulator(fake, seed=1, **changes):
    """The simulator of a fake backend's class."""
    return IdleNoiseSimulator.from_backend(snapshot(fake), seed=seed, **changes)


def run(experiment, backend, shots=1000, **options):
    """The analysed run. Without `shots`, it fills its budget."""
    experiment.analysis.set_options(**{"plot": False} | options)
    data = experiment.run(
        backend, backend_run=True, **{"shots": shots} if shots else {}
    ).block_for_results()
    assert not data.errors()
    return data


def fitted_model(dataset, context):
    """The findings of the model alone, with its advice."""
    return with_advice(analyse_qubit(dataset, context, [MODEL_FIT]))


def rows(source, name):
    """The estimates with that name, of an ExperimentData or of Findings."""
    estimates = estimates_of(source) if isinstance(source, ExperimentData) else source.estimates
    return [estimate for estimate in estimates if estimate.name == name]


def row(source, name, *qubits):
    """The one estimate with that name, and with those qubits if any are given."""
    (found,) = [r for r in rows(source, name) if not qubits or r.qubits == qubits]
    return found


def pull(estimate, truth):
    """How many standard errors the estimate is off."""
    return abs(estimate.value - truth) / estimate.error


def dataset_of(experiment, counts, **known):
    """The dataset of an experiment's circuits with the given counts."""
    settings = [Setting.from_metadata(circuit.metadata) for circuit in experiment.circuits()]
    return Dataset.from_counts(experiment.physical_qubits, settings, counts, **known)


def planned(kind, backend, **options):
    """An experiment on all qubits of a simulator, with the delays that a run there would get."""
    return kind(range(backend.num_qubits), backend=backend, **options)


def sample(experiment, backend, shots=1000):
    """A dataset sampled by the simulator, for an experiment on its first qubits."""
    return dataset_of(
        experiment,
        backend.run(experiment.circuits(), shots=shots).result().get_counts(),
        gate_time=backend.target["sx"][0,].duration,
    )


class Resampler:
    """Many datasets of one experiment, drawn from exact probabilities that are computed once.

    `device_for(progress, delay)` gives the backend for a circuit, so a device can change with the
    share of the run that has passed, or with the delay.
    """

    def __init__(self, experiment, device_for):
        circuits = experiment.circuits()
        self.exact = dataset_of(
            experiment,
            [
                device_for(k / len(circuits), circuit.metadata["xval"]).probabilities(circuit)
                for k, circuit in enumerate(circuits)
            ],
        )
        self._chances = self.exact.outcome_counts.reshape(len(circuits), -1)

    def draw(self, shots, rng):
        counts = rng.multinomial(shots, self._chances / self._chances.sum(axis=1, keepdims=True))
        return replace(self.exact, outcome_counts=counts.ravel().astype(float))


def random_device(rng, *, couplings=None, beat=None):
    """Parameters of a main qubit with 1 to 4 spectators, some couplings equal and some zero."""
    count = rng.integers(1, 5)
    f_zz = rng.uniform(-200e3, 200e3, count)
    if count > 1 and rng.random() < 0.25:
        f_zz[1] = f_zz[0]
    if rng.random() < 0.25:
        f_zz[-1] = 0
    if couplings is not None:
        f_zz = rng.choice([-1, 1], count) * rng.uniform(*couplings, count)
    t1 = rng.uniform(50e-6, 400e-6, count + 1)
    return {
        "num_qubits": int(count + 1),
        "f_zz": {(0, k + 1): value for k, value in enumerate(f_zz)},
        "t1": t1,
        "t2": np.exp(rng.uniform(np.log(20e-6), np.log(2 * t1))),
        "detuning": {0: rng.uniform(-100e3, 100e3)},
        "beat_frequency": {0: rng.uniform(*(beat or (0, 20e3)))},
        "readout_error": rng.uniform(0, 0.08, (count + 1, 2)),
        "seed": int(rng.integers(2**31)),
    }


def reloaded(data, folder):
    data.service = SQLiteExperimentService(folder / "store")
    data.save(suppress_errors=False)
    return ExperimentData.load(data.experiment_id, SQLiteExperimentService(folder / "store"))
