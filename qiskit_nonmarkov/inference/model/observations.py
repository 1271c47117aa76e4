"""A dataset as the two kinds of binomial cell that the spectator model predicts.

The joint distribution factorises. Each qubit's Z readings follow its own relaxation (population
cells). Given the spectators' readings, the main qubit's X and Y readings follow its conditional
coherence (coherence cells).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.preparations import bloch_vectors
from qiskit_nonmarkov.inference.numerics.binomial import Cells

UNREAD = 2
MIN_DELAYS = 8


@dataclass(frozen=True, eq=False)
class CoherenceCells(Cells):
    """Readings of the main qubit in X or Y, whose ideal expectation is Re(projection · ξ₂).

    `excited` holds each spectator's prepared population and `outcome` its reading: 0, 1 or UNREAD.
    Both have the shape (spectators, cells).
    """

    projection: np.ndarray
    excited: np.ndarray
    outcome: np.ndarray


@dataclass(frozen=True, eq=False)
class PopulationCells(Cells):
    """Readings in Z of the qubit at `position`, prepared with the population `excited`."""

    position: np.ndarray
    excited: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """The cells of one main qubit. Times are in units of `duration`, the longest delay."""

    qubits: tuple[int, ...]
    duration: float
    coherence: CoherenceCells
    population: PopulationCells

    @classmethod
    def of(cls, dataset: Dataset) -> Self:
        """The cells of the dataset's first qubit, with the others as spectators."""
        dataset = dataset.select(~dataset.parity_only).merged()
        duration = float(dataset.delays.max(initial=0)) or 1.0
        time, bloch = dataset.delays / duration, bloch_vectors(dataset.preps)
        excited = ((1 - bloch[..., 2]) / 2).round(12)
        return cls(
            dataset.qubits,
            duration,
            _coherence_cells(dataset, time, bloch[:, 0], excited),
            _population_cells(dataset, time, excited),
        )

    @property
    def num_spectators(self) -> int:
        """How many qubits there are besides the main one."""
        return len(self.qubits) - 1

    @property
    def times(self) -> np.ndarray:
        """The distinct times at which a coherence was measured."""
        return self.coherence.distinct_times[0]

    @property
    def time_index(self) -> np.ndarray:
        """Each coherence cell's place in `times`."""
        return self.coherence.distinct_times[1]

    @cached_property
    def preparations(self) -> np.ndarray:
        """The distinct spectator populations, of shape (preparations, spectators).

        The one that leaves the most room for memory comes first.
        """
        if not self.num_spectators:
            return np.zeros((1, 0))
        distinct = np.unique(self.coherence.excited.T, axis=0)
        return distinct[np.argsort(-(distinct * (1.1 - distinct)).sum(axis=1), kind="stable")]

    def prepared_as(self, preparation: np.ndarray) -> np.ndarray:
        """A mask of the coherence cells with one of the `preparations`."""
        return np.all(preparation == self.coherence.excited.T, axis=1)

    def relaxation_is_measured(self, position: int) -> bool:
        """Whether that qubit was read in Z at several delays after being excited."""
        cells = self.population
        return len(np.unique(cells.time[(cells.position == position) & (cells.excited > 0)])) > 2


def _coherence_cells(
    dataset: Dataset, time: np.ndarray, main_bloch: np.ndarray, excited: np.ndarray
) -> CoherenceCells:
    basis, row = dataset.bases[:, 0], dataset.outcome_rows
    projection = (main_bloch[:, 0] - 1j * main_bloch[:, 1]) * np.where(basis == "Y", 1j, 1)
    used = (np.isin(basis, ["X", "Y"]) & (np.abs(projection) > 1e-9))[row]
    used &= dataset.outcome_counts > 0
    readings = np.where(dataset.bases[row, 1:] == "Z", dataset.outcome_bits[1:].T, UNREAD)
    row, readings, counts = row[used], readings[used], dataset.outcome_counts[used]
    keys = row * 3 ** readings.shape[1] + readings @ 3 ** np.arange(readings.shape[1])
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    rows = row[first]
    return CoherenceCells(
        time=time[rows],
        shots=np.bincount(cell, counts),
        ones=np.bincount(cell, counts * dataset.outcome_bits[0, used]),
        projection=projection[rows],
        excited=excited[rows, 1:].T,
        outcome=readings[first].T,
    )


def _population_cells(dataset: Dataset, time: np.ndarray, excited: np.ndarray) -> PopulationCells:
    counts = np.stack([dataset.histogram([k]) for k in range(len(dataset.qubits))], axis=1)
    rows, positions = np.nonzero((dataset.bases == "Z") & counts.any(axis=2))
    keys, cell = np.unique(
        np.column_stack([positions, excited[rows, positions], time[rows]]),
        axis=0,
        return_inverse=True,
    )
    return PopulationCells(
        time=keys[:, 2],
        shots=np.bincount(cell, counts[rows, positions].sum(axis=1)),
        ones=np.bincount(cell, counts[rows, positions, 1]),
        position=keys[:, 0].astype(int),
        excited=keys[:, 1],
    )
