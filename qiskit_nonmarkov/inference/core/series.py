"""The main qubit's measured Bloch vector against delay, for each preparation.

The witnesses of memory compare states at different delays. That makes sense only within one
process, so this module also picks the rows with one pulse sequence and one detuning.
"""

from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import FREE
from qiskit_nonmarkov.inference.numerics.binomial import smoothed_variance


@dataclass(frozen=True, eq=False)
class BlochSeries:
    """The Bloch vector of one preparation against delay, not corrected for readout error.

    Attributes:
        delays: In seconds, ascending.
        mean: ⟨X⟩, ⟨Y⟩ and ⟨Z⟩, of shape (delays, 3). It is NaN where a basis was not measured.
        variance: The shot noise of `mean`, of the same shape.
    """

    delays: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def complete_delays(self) -> np.ndarray:
        """The delays at which all of X, Y and Z were measured."""
        return self.delays[np.isfinite(self.mean).all(axis=1)]

    def at(self, delays: np.ndarray) -> Self:
        """Return the series at `delays`, each of which must be one of its own."""
        index = np.searchsorted(self.delays, delays)
        return type(self)(delays, self.mean[index], self.variance[index])


def witnessed_pulses(dataset: Dataset) -> tuple[str, ...]:
    """Return the name of each qubit's pulse sequence in the sweep that the witnesses test.

    Free idles are preferred, and give an empty tuple. Otherwise it is the most used combination.
    """
    is_swept = dataset.delays > 0
    if not is_swept.any() or dataset.is_free[is_swept].any():
        return ()
    return Counter(map(tuple, dataset.pulses[is_swept].tolist())).most_common(1)[0][0]


def witnessed_rows(dataset: Dataset) -> Dataset:
    """Return the rows with the `witnessed_pulses`, as other pulses make another process."""
    pulses = witnessed_pulses(dataset) or FREE
    return dataset.select((dataset.pulses == pulses).all(axis=1))


def in_one_frame(dataset: Dataset, groups: np.ndarray) -> Dataset:
    """Keep only one applied detuning among the rows that will be compared with each other.

    A known detuning turns all states at a delay alike, which changes no distance between them. But
    the mean over two detunings would look like a beat. So each delay and group keeps the detuning
    with the most distinct settings, and then the most shots. Preparations along Z are always kept.

    Args:
        dataset: The counts.
        groups: Labels of shape (rows, any). Rows with equal labels belong to one group.

    Returns:
        The kept rows, with their detunings set to zero; or the dataset itself if it has only one.
    """
    if not np.ptp(dataset.detunings if len(dataset) else 0):
        return dataset
    keys = list(zip(dataset.delays.tolist(), map(tuple, groups.tolist()), strict=True))
    settings = defaultdict(set)
    shots = Counter[tuple]()
    totals = np.bincount(dataset.outcome_rows, dataset.outcome_counts, len(dataset))
    for key, setting, total in zip(keys, dataset.settings, totals, strict=True):
        settings[key, setting.detuning].add(setting)
        shots[key, setting.detuning] += total
    best = dict(sorted(settings, key=lambda entry: (len(settings[entry]), shots[entry])))
    kept = dataset.detunings == [best[key] for key in keys]
    kept |= np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    return replace(dataset, detunings=np.zeros(len(dataset))).select(kept)


def bloch_series(dataset: Dataset) -> dict[tuple[str, ...], dict[str, BlochSeries]]:
    """Return the main qubit's series as ``series[spectators' preparations][main preparation]``."""
    dataset = witnessed_rows(dataset.unordered().main_only())
    dataset = in_one_frame(dataset, dataset.preps[:, 1:]).merged()
    counts = dataset.histogram([0])
    shots = counts.sum(axis=1)
    rows = defaultdict(list)
    for row in np.flatnonzero(shots):
        rows[tuple(dataset.preps[row].tolist())].append(row)

    series: dict[tuple[str, ...], dict[str, BlochSeries]] = defaultdict(dict)
    for prep, chosen in sorted(rows.items()):
        delays, index = np.unique(dataset.delays[chosen], return_inverse=True)
        axis = np.searchsorted(["X", "Y", "Z"], dataset.bases[chosen, 0])
        mean, variance = np.full((2, len(delays), 3), np.nan)
        mean[index, axis] = 1 - 2 * counts[chosen, 1] / shots[chosen]
        variance[index, axis] = smoothed_variance(mean[index, axis], shots[chosen])
        series[prep[1:]][prep[0]] = BlochSeries(delays, mean, variance)
    return dict(series)
