"""The evidence of a ZZ: how the main qubit's signal depends on a spectator's reading."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset, Setting
from qiskit_nonmarkov.data.pulse_names import UNKNOWN
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.outputs.curves import dense_times
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.artifacts import FittedCoupling

# A point needs so many shots in which the spectator reads 0, and as many in which it reads 1.
_LEAST_SHOTS = 10
_LEAST_DELAYS = 3
_LEAST_POINTS = 60


def coupling_curves(fit: Fit) -> list[FittedCoupling]:
    """For each coupled spectator that was read, the sweep in which its coupling shows most."""
    dataset = fit.dataset
    is_fitted = ~dataset.parity_only & (dataset.pulses != UNKNOWN).all(axis=1)
    dataset = dataset.select(is_fitted & np.isin(dataset.bases[:, 0], ["X", "Y"]))
    if not len(dataset):
        return []
    merged = dataset.merged()
    curves = (_curve(fit, merged, position) for position in fit.model.coupled)
    return [curve for curve in curves if curve]


def _curve(fit: Fit, dataset: Dataset, position: int) -> FittedCoupling | None:
    # The axes are the row, the spectator's reading and the main qubit's.
    counts = dataset.histogram([0, position]).reshape(-1, 2, 2)
    shots = counts.sum(axis=2)
    ones = counts[..., 1] / shots.clip(1)
    difference = 2 * (ones[:, 0] - ones[:, 1])
    smoothed = (counts[..., 1] + 0.5) / (shots + 1)
    error = 2 * np.sqrt((smoothed * (1 - smoothed) / shots.clip(1)).sum(axis=1))

    sweeps: dict[Setting, list[int]] = defaultdict(list)
    for row, setting in enumerate(dataset.settings):
        is_read = setting.basis[position] == "Z" and shots[row].min() >= _LEAST_SHOTS
        if is_read and setting.prep[0] not in ("Zp", "Zm"):
            sweeps[setting._replace(delay=0.0)].append(row)
    candidates = [rows for rows in sweeps.values() if len(rows) >= _LEAST_DELAYS]
    if not candidates:
        return None
    rows = max(candidates, key=lambda rows: np.sum((difference / error)[rows] ** 2))
    sweep = dataset.select(np.isin(np.arange(len(dataset)), rows))
    times = dense_times(fit, sweep, _LEAST_POINTS)
    return {
        "spectator": fit.qubits[position],
        "pulses": str(sweep.pulses[0, 0]),
        "basis": str(sweep.bases[0, 0]),
        "delays": sweep.delays,
        "measured": difference[rows],
        "error": error[rows],
        "times": times,
        "model": _expected_difference(fit, sweep.first_row_at(times), position),
    }


def _expected_difference(fit: Fit, sweep: Dataset, position: int) -> np.ndarray:
    """What the model expects of a sweep with one outcome a row, if no other spectator is read."""
    is_read = np.isin(np.arange(len(sweep.qubits)), [0, position])
    sweep = replace(sweep, bases=np.where(is_read, sweep.bases, UNMEASURED))
    readings = []
    for reading in (0, 1):
        bits = np.zeros_like(sweep.outcome_bits)
        bits[position] = reading
        readings.append(replace(sweep, outcome_bits=bits))
    observations = Observations.of(Dataset.concatenate(readings), fit.duration)
    expected = predict(fit.model, observations)[: len(observations.coherence)]
    is_excited = observations.coherence.outcome[position - 1] == 1
    return expected[is_excited] - expected[~is_excited]
