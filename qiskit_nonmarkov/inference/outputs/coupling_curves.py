"""The curves that show a ZZ coupling: how the main qubit's signal depends on a spectator's reading.

Each is the main qubit's ⟨X⟩ or ⟨Y⟩ in the shots where the spectator reads 1, minus the same in the
shots where it reads 0. Without ZZ or readout crosstalk, that difference vanishes.
"""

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
    """Return a curve for each coupled spectator that was read in Z, with the model beside it."""
    dataset = fit.dataset
    is_fitted = ~dataset.parity_only & (dataset.pulses != UNKNOWN).all(axis=1)
    dataset = dataset.select(is_fitted & np.isin(dataset.bases[:, 0], ["X", "Y"]))
    if not len(dataset):
        return []
    merged = dataset.merged()
    curves = (_curve(fit, merged, position) for position in fit.model.coupled)
    return [curve for curve in curves if curve]


def _curve(fit: Fit, dataset: Dataset, position: int) -> FittedCoupling | None:
    """Return the curve of the spectator at `position`, or None if no sweep has enough points.

    Of all sweeps, it takes the one in which the difference is most significant.
    """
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
    """Return the difference that the model predicts at each delay of a sweep.

    Args:
        fit: The fit.
        sweep: Placeholder counts with one outcome in each row, from `Dataset.first_row_at`.
        position: The spectator. All other spectators are treated as unread.

    Returns:
        An array of shape (delays,).
    """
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
