"""One qubit's readings as a sequence of slices of time, which is what the detector takes.

Time shows in two ways. IBM's devices run shot 0 of every circuit, then shot 1, and so on, so the
order of a circuit's shots is time. (IBM does not document that the shots come back in that order;
we infer it.) And a setting may be repeated: at both ends of a run, in another job or chunk, or in
another line of a table.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.sparse import coo_array

from qiskit_nonmarkov.data.dataset import TIME_SLICES, UNMEASURED, Dataset
from qiskit_nonmarkov.data.preparations import bloch_vectors
from qiskit_nonmarkov.inference.numerics.spectrum import sum_by

# With fewer shots per circuit, their order says too little about time.
MIN_SHOTS = 16
# A count that comes from a rounded probability may be this far from a whole number.
_ROUNDING = 0.1


@dataclass(frozen=True, eq=False)
class Cells:
    """What each cell measures. All arrays have the shape (cells,).

    A cell is one circuit. A circuit that reads the qubit in X or Y is split further by the other
    qubits' outcomes in Z, because ZZ gives the qubit another frequency for each outcome.

    Attributes:
        delay: The duration of the idle, in seconds.
        is_turned: Whether the qubit is read in X or Y.
        excited: The excited population that the qubit was prepared with.
        projection: A complex factor p such that the cell's ideal mean is Re(p·ξ₂), where ξ₂ is the
            coherence of its idle. It is 0 for a reading in Z and for an idle with pulses.
        relaxes: Whether the qubit is read in Z after an idle without pulses.
        idle: A number from 0 that is shared by the cells which see the same coherence.
    """

    delay: np.ndarray
    is_turned: np.ndarray
    excited: np.ndarray
    projection: np.ndarray
    relaxes: np.ndarray
    idle: np.ndarray

    @classmethod
    def of(cls, dataset: Dataset, position: int, circuits: np.ndarray) -> tuple[Self, np.ndarray]:
        """Build the cells of one qubit.

        Args:
            dataset: The counts.
            position: The qubit's index in `dataset.qubits`.
            circuits: A number for each row. Rows with the same number share their cells.

        Returns:
            The cells, and the index of the cell of each of the dataset's outcomes.
        """
        rows = dataset.outcome_rows
        basis = dataset.bases[:, position]
        is_turned = basis != "Z"
        others = dataset.outcome_bits * ((dataset.bases == "Z") & is_turned[:, None])[rows].T
        width = len(others)
        bits = (1 << np.arange(width)) @ others
        _, first, cell = np.unique((circuits[rows] << width) + bits, True, True)
        rows = rows[first]
        x, y, z = bloch_vectors(dataset.preps[rows, position]).T
        is_free = dataset.is_free[rows]
        projection = (x - 1j * y) * np.where(basis[rows] == "Y", 1j, 1) * is_turned[rows] * is_free
        idles = _numbered([(s.delay, s.prep[1:], s.detuning) for s in dataset.settings])
        _, idle = np.unique((idles[rows] << width) + bits[first], return_inverse=True)
        relaxes = ~is_turned[rows] & is_free
        found = cls(dataset.delays[rows], is_turned[rows], (1 - z) / 2, projection, relaxes, idle)
        return found, cell

    @property
    def has_one_quadrature(self) -> bool:
        """Whether a free precession was read, and nearly always along one axis."""
        squares = self.projection**2
        return bool(np.abs(sum_by(self.idle, squares)).sum() > np.abs(squares).sum() / 2)


@dataclass(frozen=True, eq=False)
class Readings:
    """One qubit's readings, +1 for the outcome 0 and −1 for 1, by slice of time and by cell.

    Attributes:
        cells: What each cell measures.
        sums: The sums of the readings, as a sparse array of shape (slices, cells).
        shots: How many readings each sum has, in the same shape.
        is_interleaved: Whether the slices are intervals of one job, and not repeats of settings.
        is_ordered: Whether the slices are in the order of time.
        is_counted: Whether the readings are counted shots, whose noise is binomial.
    """

    cells: Cells
    sums: coo_array
    shots: coo_array
    is_interleaved: bool = True
    is_ordered: bool = True
    is_counted: bool = True

    @classmethod
    def of_shots(cls, job: Dataset, position: int) -> Self | None:
        """Cut one job into `TIME_SLICES` slices by the order of its shots.

        Returns:
            The readings of the qubit at `position`, or None if the order is not known or the
            circuits have fewer than `MIN_SHOTS` shots on average.
        """
        if not len(job.shot_outcomes):
            return None
        is_read = (job.bases[:, position] != UNMEASURED) & ~job.parity_only
        kept = is_read[job.outcome_rows][job.shot_outcomes]
        outcomes = job.shot_outcomes[kept]
        num_circuits = np.count_nonzero(np.bincount(job.outcome_rows[outcomes]))
        if len(outcomes) < MIN_SHOTS * max(int(num_circuits), 1):
            return None
        cells, cell = Cells.of(job, position, np.arange(len(job)))
        places = (job.shot_times[kept] * TIME_SLICES).astype(np.int32), cell[outcomes]
        signs = (1.0 - 2 * job.outcome_bits[position])[outcomes]
        shape = TIME_SLICES, len(cells.delay)
        return cls(cells, *(coo_array((a, places), shape) for a in (signs, np.abs(signs))))

    @classmethod
    def of_repeats(cls, dataset: Dataset, position: int) -> Self | None:
        """Make slices of the repeats of each setting, in the order of the dataset's rows.

        The most repeated setting gets one slice for each repeat, and the repeats of the others are
        spread evenly over those slices. The readings are taken for counted shots only if the number
        of shots is known and all counts are whole.

        Returns:
            The readings of the qubit at `position`, or None if no setting is repeated.
        """
        dataset = dataset.unordered()
        setting = _numbered(list(zip(dataset.settings, dataset.parity_only.tolist(), strict=True)))
        is_kept = (np.bincount(setting)[setting] > 1) & (dataset.bases[:, position] != UNMEASURED)
        if not is_kept.any():
            return None
        dataset, setting = dataset.select(is_kept), setting[is_kept]
        repeats = np.bincount(setting)
        rank = np.empty(len(dataset))
        rank[np.argsort(setting, kind="stable")] = np.arange(len(dataset))
        rank -= (repeats.cumsum() - repeats)[setting]
        slices = np.rint(rank / (repeats[setting] - 1) * (repeats.max() - 1)).astype(int)
        cells, cell = Cells.of(dataset, position, setting)
        counts = dataset.outcome_counts
        sums = counts * (1.0 - 2 * dataset.outcome_bits[position])
        places, shape = (slices[dataset.outcome_rows], cell), (repeats.max(), len(cells.delay))
        is_whole = bool(np.all(np.abs(counts - counts.round()) < _ROUNDING))
        return cls(
            cells,
            coo_array((sums, places), shape),
            coo_array((counts, places), shape),
            is_interleaved=False,
            is_ordered=not _is_sorted_by_value(dataset, position),
            is_counted=is_whole and not dataset.shots_are_nominal,
        )

    def __len__(self) -> int:
        return int(self.shots.shape[0])

    def during(self, start: float, end: float) -> Self:
        """Return the slices between `start` and `end`, which are shares of the whole."""
        first, last = round(start * len(self)), round(end * len(self))
        kept = (self.shots.row >= first) & (self.shots.row < last)
        places = self.shots.row[kept] - first, self.shots.col[kept]
        shape = last - first, self.shots.shape[1]
        sums, shots = (coo_array((a.data[kept], places), shape) for a in (self.sums, self.shots))
        return replace(self, sums=sums, shots=shots)

    def by_part(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `sums` and `shots` added up in `count` equal parts, of shape (count, cells)."""
        size = self.shots.shape[1]
        index = (np.arange(len(self)) * count // len(self) * size)[self.shots.row] + self.shots.col
        sums, shots = (np.bincount(index, a.data, count * size) for a in (self.sums, self.shots))
        return sums.reshape(count, size), shots.reshape(count, size)


def _numbered(keys: list[tuple]) -> np.ndarray:
    """Return a number for each key, counting from 0, which equal keys share."""
    numbers: dict[tuple, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=int)


def _is_sorted_by_value(dataset: Dataset, position: int) -> bool:
    """Return whether each curve's repeats only ever rise or only ever fall.

    A user may have sorted the table by its values. That would pass for a drift, so the order of
    such repeats is not used.
    """
    counts = dataset.histogram([position])
    chances = (counts[:, 1] / counts.sum(axis=1).clip(1e-9)).round(9).tolist()
    latest: dict[tuple, float] = {}
    directions = defaultdict(set)
    for setting, chance in zip(dataset.settings, chances, strict=True):
        if change := chance - latest.get(setting, chance):
            directions[setting._replace(delay=0.0)].add(change > 0)
        latest[setting] = chance
    return all(len(of_curve) == 1 for of_curve in directions.values())
