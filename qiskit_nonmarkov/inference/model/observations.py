"""A dataset's counts, sorted into the two kinds of binomial cell that a model predicts.

The joint distribution of the readings factorises, so the fit needs no multinomial. Each qubit's
readings in Z follow that qubit's relaxation (population cells). The main qubit's readings in X and
Y are split by what the spectators read in the same shot, and follow the coherence given those
readings (coherence cells). Cells that differ only in what is read share one idle, so that the
evolution is computed once for all of them.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.preparations import bloch_vectors
from qiskit_nonmarkov.data.pulse_names import FREE, UNKNOWN, parse_pulses, parse_sequence
from qiskit_nonmarkov.inference.numerics.binomial import Cells
from qiskit_nonmarkov.physics.sequences import Pulses, PulseSequence

# A spectator's outcome beside 0 and 1: it was not read in Z.
UNREAD = 2
# The distinct delays that it takes to find frequencies.
MIN_DELAYS = 8
# A plain decay has three parameters, and two more points tell whether it fits.
MIN_DECAY_DELAYS = 5


@dataclass(frozen=True, eq=False)
class Idles:
    """A group of distinct idles that have the same pulses, and so are computed together.

    Attributes:
        pulses: Each qubit's pulse sequence.
        time: The delays in units of the sweep, of shape (idles,).
        excited: Each qubit's intended initial population, of shape (qubits, idles).
        start: The phase factor of the main qubit's initial coherence, of shape (idles,). It matters
            only under pulses, and is 1 without them.
        places: The indices of these idles among the idles of all groups.
    """

    pulses: Pulses
    time: np.ndarray
    excited: np.ndarray
    start: np.ndarray
    places: np.ndarray | slice


@dataclass(frozen=True, eq=False)
class CoherenceCells(Cells):
    """Readings of the main qubit in X or Y, with one cell for each outcome of the spectators.

    A cell's ideal expectation is Re(projection · ξ₂), where ξ₂ is the normalised transverse mode of
    equation 37 of the paper, given the spectators' readings.

    Attributes:
        idle: The index of each cell's idle among all idles.
        row: The index of the cell's circuit among the `fitted_rows`.
        is_free: Whether no qubit is pulsed during the idle.
        projection: The complex factor that is known without a model: the initial ⟨X⟩ − i⟨Y⟩ after
            ideal pulses and any applied detuning, times i for a reading in Y.
        excited: Each spectator's intended initial population, of shape (spectators, cells).
        outcome: Each spectator's reading, 0, 1 or `UNREAD`, of the same shape.
    """

    idle: np.ndarray
    row: np.ndarray
    is_free: np.ndarray
    projection: np.ndarray
    excited: np.ndarray
    outcome: np.ndarray

    @cached_property
    def siblings(self) -> list[np.ndarray]:
        """For each spectator, a label by cell. Cells that differ only in its reading share one."""
        digits = 3 ** np.arange(len(self.outcome))
        keys = self.row * 3 ** len(digits) + digits @ self.outcome
        return [
            np.unique(keys - digit * read, return_inverse=True)[1]
            for digit, read in zip(digits, self.outcome, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class PopulationCells(Cells):
    """Readings in Z, with one cell for each circuit and qubit, sorted by position.

    Attributes:
        idle: The index of each cell's idle among all idles.
        row: The index of the cell's circuit among the `fitted_rows`.
        is_free: Whether no qubit is pulsed during the idle.
        is_pulsed: Whether the qubit that is read is pulsed.
        position: The position of the qubit that is read.
        excited: That qubit's intended initial population.
        others: The share of ones that every qubit read in the circuit, of shape (qubits, cells),
            for readout crosstalk. An unmeasured qubit has its intended population.
    """

    idle: np.ndarray
    row: np.ndarray
    is_free: np.ndarray
    is_pulsed: np.ndarray
    position: np.ndarray
    excited: np.ndarray
    others: np.ndarray


@dataclass(frozen=True, eq=False)
class Observations:
    """All the counts to which one main qubit's models are fitted.

    Attributes:
        qubits: The physical qubits, by position.
        duration: The unit of all times, in seconds.
        idles: The distinct idles, grouped by their pulses.
        coherence: The main qubit's readings in X and Y.
        population: Every qubit's readings in Z.
        has_any_scale: Whether the counts stand for a signal of unknown size and offset.
        has_unknown_noise: Whether the number of shots was not stated.
    """

    qubits: tuple[int, ...]
    duration: float
    idles: list[Idles]
    coherence: CoherenceCells
    population: PopulationCells
    has_any_scale: bool = False
    has_unknown_noise: bool = False

    @classmethod
    def of(cls, dataset: Dataset, duration: float | None = None) -> Self:
        """Sort a dataset into cells, with its first qubit as the main one.

        `duration` is the unit of time in seconds. By default it is the longest Ramsey delay, or
        else the longest delay of any kind.
        """
        dataset = fitted_rows(dataset)
        is_ramsey = dataset.is_free & np.isin(dataset.bases[:, 0], ["X", "Y"])
        longest = dataset.delays[is_ramsey].max(initial=0) or dataset.delays.max(initial=0)
        duration = duration or float(longest) or 1.0
        time = dataset.delays / duration
        bloch = bloch_vectors(dataset.preps)
        excited = ((1 - bloch[..., 2]) / 2).round(12)
        start = bloch[:, 0, 0] - 1j * bloch[:, 0, 1]
        idles, idle = _distinct_idles(dataset, time, excited, start)
        coherence = _coherence_cells(dataset, time, excited, idle, start)
        population = _population_cells(dataset, time, excited, idle)
        unknown = dataset.compression is None, dataset.shots_are_nominal
        return cls(dataset.qubits, duration, idles, coherence, population, *unknown)

    @cached_property
    def cells(self) -> Cells:
        """The coherence cells, then the population cells."""
        first = self.coherence
        second = self.population
        return Cells(
            time=np.append(first.time, second.time),
            shots=np.append(first.shots, second.shots),
            ones=np.append(first.ones, second.ones),
        )

    @cached_property
    def free(self) -> CoherenceCells:
        """The coherence cells without pulses, on which the spectrum is scanned."""
        return self.coherence.select(self.coherence.is_free)

    @property
    def times(self) -> np.ndarray:
        """The distinct times at which a coherence was measured without pulses."""
        return self.free.distinct_times[0]

    @property
    def has_ramsey_sweep(self) -> bool:
        """Whether the free coherence was measured at enough delays to find frequencies."""
        return len(self.times) >= MIN_DELAYS

    @property
    def has_coherence(self) -> bool:
        """Whether a coherence was measured at enough times, with or without pulses."""
        needed = MIN_DELAYS if len(self.free) else self.least_decay_delays
        return len(self.coherence.distinct_times[0]) >= needed

    @property
    def least_decay_delays(self) -> int:
        """How many delays a T1 sweep or an echo needs: more if they must also give the noise."""
        return MIN_DELAYS if self.has_unknown_noise else MIN_DECAY_DELAYS

    @property
    def sequences(self) -> list[PulseSequence]:
        """The main qubit's decoupling sequences, by increasing number of pulses."""
        used = {idles.pulses[0] for idles in self.idles if idles.pulses[0]}
        return sorted(used, key=lambda sequence: (len(sequence), sequence.name))

    @property
    def swept_times(self) -> np.ndarray:
        """The times of the main sweep: Ramsey idles, or else echoes, or else relaxation."""
        if self.has_coherence:
            return self.times if self.has_ramsey_sweep else self.coherence.distinct_times[0]
        cells = self.population
        return np.unique(cells.time[(cells.position == 0) & (cells.excited > 0)])

    @cached_property
    def preparations(self) -> np.ndarray:
        """The distinct initial populations of the spectators, of shape (preparations, spectators).

        The one nearest to equal superpositions comes first, as it causes the most memory. Results
        that depend on the preparation are given for that one.
        """
        if len(self.qubits) == 1:
            return np.zeros((1, 0))
        cells = self.free if self.has_ramsey_sweep else self.coherence
        idles = cells.idle if len(cells) else self.population.idle[self.population.time > 0]
        distinct = np.unique(self.prepared[1:, idles if len(idles) else [0]].T, axis=0)
        return distinct[np.argsort(-(distinct * (1.1 - distinct)).sum(axis=1), kind="stable")]

    @cached_property
    def prepared(self) -> np.ndarray:
        """Each qubit's prepared population in every idle, of shape (qubits, idles)."""
        return np.hstack([idles.excited for idles in self.idles])

    @cached_property
    def coherent_idles(self) -> list[Idles]:
        """The groups of idles that have coherence cells. If none has, it is the first group."""
        has_cells = np.bincount(self.coherence.idle, minlength=self.prepared.shape[1])
        return [idles for idles in self.idles if has_cells[idles.places].any()] or self.idles[:1]

    @cached_property
    def idles_by_own_pulses(self) -> list[list[Idles]]:
        """For each qubit, all idles grouped by that qubit's pulse sequence alone.

        A qubit's plain relaxation does not depend on the others' pulses, so fewer groups will do.
        """
        sizes = [len(idles.time) for idles in self.idles]
        time = np.concatenate([idles.time for idles in self.idles])
        start = np.concatenate([idles.start for idles in self.idles])
        regrouped: list[list[Idles]] = []
        for sequences in zip(*(idles.pulses for idles in self.idles), strict=True):
            regrouped.append([])
            for name in dict.fromkeys(sequences):
                with_these_pulses = np.flatnonzero(
                    np.repeat([other == name for other in sequences], sizes)
                )
                pulses = self.idles[sequences.index(name)].pulses
                regrouped[-1].append(
                    Idles(
                        pulses,
                        time[with_these_pulses],
                        self.prepared[:, with_these_pulses],
                        start[with_these_pulses],
                        with_these_pulses,
                    )
                )
        return regrouped

    def relaxation_is_measured(self, position: int) -> bool:
        """Return whether a qubit was excited and then read in Z, at three delays or more."""
        cells = self.population
        return len(np.unique(cells.time[(cells.position == position) & (cells.excited > 0)])) > 2

    def heating_is_measured(self, position: int) -> bool:
        """Return whether a qubit was read after resting in |0⟩ for over half its longest idle."""
        cells = self.population.select(self.population.position == position)
        rests = (cells.excited == 0) & ~cells.is_pulsed
        return bool(np.any(cells.time[rests] > cells.time.max(initial=0) / 2))

    def is_read(self, position: int) -> bool:
        """Return whether a qubit is the main one, or a spectator that was read in Z."""
        return position == 0 or position in self.population.position

    def prepared_as(
        self, cells: CoherenceCells | PopulationCells, spectators: np.ndarray
    ) -> np.ndarray:
        """Return a mask of the cells whose preparation is `spectators`, a row of `preparations`."""
        return np.all(spectators == self.prepared[1:, cells.idle].T, axis=1)

    def for_preparation(self, spectators: np.ndarray) -> Self:
        """Return only the cells whose preparation is `spectators`, a row of `preparations`."""
        coherence = self.coherence
        population = self.population
        return replace(
            self,
            coherence=coherence.select(self.prepared_as(coherence, spectators)),
            population=population.select(self.prepared_as(population, spectators)),
        )


def fitted_rows(dataset: Dataset) -> Dataset:
    """Return the rows that a model can predict, with the repeats of each setting added up.

    Left out are rows that hold only a parity, and rows whose pulses are not known.
    """
    return dataset.select(~dataset.parity_only & (dataset.pulses != UNKNOWN).all(axis=1)).merged()


def _distinct_idles(
    dataset: Dataset, time: np.ndarray, excited: np.ndarray, start: np.ndarray
) -> tuple[list[Idles], np.ndarray]:
    """Group the dataset's rows into distinct idles.

    Args:
        dataset: The fitted rows.
        time: Each row's delay, in units of the sweep.
        excited: The intended initial populations, of shape (rows, qubits).
        start: The main qubit's initial ⟨X⟩ − i⟨Y⟩ in each row.

    Returns:
        The groups of idles, and the index of each row's idle among all of them.
    """
    groups = list[Idles]()
    idle = np.zeros(len(dataset), dtype=int)
    for pulses in sorted(set(map(tuple, dataset.pulses.tolist()))):
        rows = np.flatnonzero((dataset.pulses == pulses).all(axis=1))
        # Without pulses on the main qubit, ξ₂ is the same whatever the initial phase.
        phase = np.angle(start[rows]) * (pulses[0] != FREE)
        columns = np.column_stack([time[rows], phase, excited[rows]])
        keys, which = np.unique(columns, axis=0, return_inverse=True)
        first = sum(len(group.time) for group in groups)
        idle[rows] = first + which
        places = slice(first, first + len(keys))
        groups.append(
            Idles(parse_pulses(pulses), keys[:, 0], keys[:, 2:].T, np.exp(1j * keys[:, 1]), places)
        )
    return groups, idle


def _coherence_cells(
    dataset: Dataset, time: np.ndarray, excited: np.ndarray, idle: np.ndarray, start: np.ndarray
) -> CoherenceCells:
    """Split each reading in X or Y by the spectators' outcomes. See `_distinct_idles` for shapes.

    A circuit that starts the main qubit along Z has no coherence, and gives no cell.
    """
    basis = dataset.bases[:, 0]
    row = dataset.outcome_rows
    projection = np.where(basis == "Y", 1j, 1)
    for name in np.unique(dataset.pulses[:, 0]).tolist():
        has_these_pulses = dataset.pulses[:, 0] == name
        projection[has_these_pulses] *= parse_sequence(name).turned(start[has_these_pulses])
    projection = projection * np.exp(2j * np.pi * dataset.detunings * dataset.delays)
    used = (np.isin(basis, ["X", "Y"]) & (np.abs(projection) > 1e-9))[row]
    used &= dataset.outcome_counts > 0
    readings = np.where(dataset.bases[row, 1:] == "Z", dataset.outcome_bits[1:].T, UNREAD)
    row = row[used]
    readings = readings[used]
    counts = dataset.outcome_counts[used]
    keys = row * 3 ** readings.shape[1] + readings @ 3 ** np.arange(readings.shape[1])
    _, first, cell = np.unique(keys, return_index=True, return_inverse=True)
    rows = row[first]
    return CoherenceCells(
        time=time[rows],
        shots=np.bincount(cell, counts),
        ones=np.bincount(cell, counts * dataset.outcome_bits[0, used]),
        idle=idle[rows],
        row=rows,
        is_free=dataset.is_free[rows],
        projection=projection[rows],
        excited=excited[rows, 1:].T,
        outcome=readings[first].T.astype(int),
    )


def _population_cells(
    dataset: Dataset, time: np.ndarray, excited: np.ndarray, idle: np.ndarray
) -> PopulationCells:
    """Make one cell of each qubit's reading in Z. See `_distinct_idles` for the arguments."""
    counts = np.stack([dataset.histogram([k]) for k in range(len(dataset.qubits))], axis=1)
    shots = counts.sum(axis=2)
    ones = np.where(dataset.bases == "I", excited, counts[..., 1] / shots.clip(1e-9))
    positions, rows = np.nonzero(((dataset.bases == "Z") & (shots > 0)).T)
    return PopulationCells(
        time=time[rows],
        shots=shots[rows, positions],
        ones=counts[rows, positions, 1],
        idle=idle[rows],
        row=rows,
        is_free=dataset.is_free[rows],
        is_pulsed=dataset.pulses[rows, positions] != FREE,
        position=positions,
        excited=excited[rows, positions],
        others=ones[rows].T,
    )


def has_ramsey_sweep(dataset: Dataset) -> bool:
    """Return whether the main qubit's free precession was measured at enough delays."""
    free = dataset.unordered().select(dataset.is_free).main_only()
    return bool(len(free)) and Observations.of(free).has_ramsey_sweep


def has_sweep(dataset: Dataset) -> bool:
    """Return whether the main qubit has a Ramsey, echo or T1 sweep that is long enough to fit."""
    main = dataset.unordered().main_only()
    main = main.select((main.pulses != UNKNOWN).all(axis=1))
    if not len(main):
        return False
    observations = Observations.of(main)
    return len(observations.swept_times) >= observations.least_decay_delays
