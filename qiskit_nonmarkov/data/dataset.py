"""`Dataset`, the form in which counts reach every analysis, and its stored form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.pulse_names import FREE, parse_repeat, read_pulses

UNMEASURED = "I"
# The most qubits in one dense histogram, which has 2ⁿ columns.
MAX_JOINT_QUBITS = 12

# The order of a circuit's shots is kept to this many slices of time, which bounds its stored size.
TIME_SLICES = 256
_ROW_FIELDS = ("delays", "preps", "bases", "pulses", "detunings", "parity_only", "jobs")


class Setting(NamedTuple):
    """What one circuit does: prepare the qubits, let them idle, and measure them.

    `prep`, `basis` and `pulses` have one entry per qubit, with the main qubit first.

    Attributes:
        delay: The duration of the idle, in seconds.
        prep: The initial states, as canonical labels such as "Xp"; see `preparations`.
        basis: The measurement bases: X, Y, Z, or I for a qubit that is not measured.
        pulses: The name of each qubit's decoupling sequence or repeated readout during the idle;
            see `pulse_names`. It is empty for a free idle.
        detuning: A known shift of the main qubit's frequency, in Hz. No echo removes it, as is the
            case for a phase 2π·detuning·delay that is added before the measurement.
    """

    delay: float
    prep: tuple[str, ...]
    basis: str
    pulses: tuple[str, ...] = ()
    detuning: float = 0.0

    def as_metadata(self) -> dict[str, Any]:
        """Return the setting as a circuit's metadata, which must be plain JSON."""
        metadata = {"xval": float(self.delay), "prep": list(self.prep), "basis": self.basis}
        optional = {"pulses": list(self.pulses), "detuning": self.detuning}
        return metadata | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any]) -> Self:
        """Return the setting that `as_metadata` wrote into a circuit's metadata."""
        optional = tuple(metadata.get("pulses", ())), metadata.get("detuning", 0.0)
        return cls(metadata["xval"], tuple(metadata["prep"]), metadata["basis"], *optional)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Measured counts, with one row per circuit and the setting of each row.

    A full histogram of n qubits would need 2ⁿ columns. So the counts are sparse: the three arrays
    `outcome_*` list only the bit strings that occurred, and a dataset can be as wide as a chip.
    `marginal` picks a few qubits, and `histogram` gives their dense counts.

    Readout calibration is no special case: it is the rows that prepare Zp or Zm and measure in Z at
    zero delay. Probabilities and analogue signals are converted to equivalent counts, as
    `shots_are_nominal` and `compression` record.

    Attributes:
        qubits: The physical qubits, main qubit first. A "position" is an index into this tuple.
        delays: The durations of the idles in seconds, shape (rows,).
        preps: The canonical labels of the initial states, shape (rows, qubits).
        bases: X, Y, Z, or I for unmeasured, shape (rows, qubits).
        pulses: The names of the pulse sequences, "free" for none, shape (rows, qubits).
        detunings: The known shifts of the main qubit's frequency in Hz, shape (rows,).
        parity_only: A mask of the rows that come from a many-qubit expectation value, shape
            (rows,). Only the parity of their bits was measured; the single bits are made up.
        jobs: A number that the rows of one job, or of one chunk of a job, share. It is 0 if the job
            is unknown. Shape (rows,).
        outcome_rows: The row to which each outcome belongs, shape (outcomes,).
        outcome_bits: The bits of each outcome, shape (qubits, outcomes). An unmeasured qubit reads
            0.
        outcome_counts: How often each outcome occurred, shape (outcomes,). The counts are
            fractional where they come from expectation values.
        shot_outcomes: For every shot, the index of its outcome, shape (shots,). The shots are
            listed row after row, and within a row in order of time, to a resolution of one in
            `TIME_SLICES`. Rows whose order is unknown are left out. The tests for drift use it.
        gate_time: The duration of a one-qubit gate in seconds, if it is known.
        shots_are_nominal: Whether the numbers of shots are only a first guess, because the counts
            stand for values whose noise is unknown.
        compression: The factor by which a table's expectation values were multiplied, so that they
            lie within ±1 and can be held as counts. It acts as a symmetric readout error does. It
            is None for a signal in an unknown unit.
    """

    qubits: tuple[int, ...]
    delays: np.ndarray
    preps: np.ndarray
    bases: np.ndarray
    pulses: np.ndarray
    detunings: np.ndarray
    parity_only: np.ndarray
    jobs: np.ndarray
    outcome_rows: np.ndarray
    outcome_bits: np.ndarray
    outcome_counts: np.ndarray
    shot_outcomes: np.ndarray = field(default_factory=lambda: np.zeros(0, dtype=int))
    gate_time: float | None = None
    shots_are_nominal: bool = False
    compression: float | None = 1.0

    @classmethod
    def from_counts(
        cls,
        qubits: Sequence[int],
        settings: Sequence[Setting],
        counts: Sequence[Mapping[str, float]],
        *,
        parity_only: Sequence[bool] | None = None,
        **known: Any,
    ) -> Self:
        """Build a dataset from Qiskit's dictionaries of counts.

        Args:
            qubits: The physical qubits, main qubit first.
            settings: The setting of each circuit.
            counts: The counts of each circuit. A key has one bit per measured qubit, with the first
                qubit rightmost. The outcomes keep this order, so `shot_outcomes` can index them.
            parity_only: For each circuit, whether only the parity of its bits is data.
            **known: Further attributes of the dataset, such as `jobs` or `gate_time`.

        Raises:
            InputError: If the keys do not have one bit for each measured qubit.
        """
        bases = np.array([list(setting.basis) for setting in settings])
        sizes = [len(row) for row in counts]
        bits = np.zeros((len(qubits), sum(sizes)), dtype=np.uint8)
        for basis, row, end in zip(bases, counts, np.cumsum(sizes), strict=True):
            measured = np.flatnonzero(basis != UNMEASURED)
            digits = np.frombuffer("".join(row).replace(" ", "").encode(), np.uint8) - ord("0")
            if digits.size != len(row) * len(measured) or digits.max(initial=0) > 1:
                raise InputError(
                    f"Expected outcomes of {len(measured)} bits, got {next(iter(row))!r}."
                )
            bits[measured[::-1], end - len(row) : end] = digits.reshape(-1, len(measured)).T
        return cls(
            qubits=tuple(int(qubit) for qubit in qubits),
            delays=np.array([setting.delay for setting in settings], dtype=float),
            preps=np.array([setting.prep for setting in settings]),
            bases=bases,
            pulses=np.array([setting.pulses or (FREE,) * len(qubits) for setting in settings]),
            detunings=np.array([setting.detuning for setting in settings], dtype=float),
            parity_only=np.array(parity_only or [False] * len(settings)),
            outcome_rows=np.repeat(np.arange(len(settings)), sizes),
            outcome_bits=bits,
            outcome_counts=np.array([n for row in counts for n in row.values()], dtype=float),
            jobs=known.pop("jobs", np.zeros(len(settings), dtype=int)),
            **known,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """Return the rows of several datasets on the same qubits, one after another.

        `gate_time`, `shots_are_nominal` and `compression` are taken from the first dataset.
        """

        def renumbered(name: str, sizes: list[int]) -> np.ndarray:
            """Join an array of indices, shifting each dataset's by the `sizes` before it."""
            starts = np.cumsum([0, *sizes[:-1]])
            return np.concatenate([vars(p)[name] + n for p, n in zip(parts, starts, strict=True)])

        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in (*_ROW_FIELDS, "outcome_counts")
        }
        return replace(
            parts[0],
            outcome_rows=renumbered("outcome_rows", [len(part) for part in parts]),
            shot_outcomes=renumbered("shot_outcomes", [len(p.outcome_rows) for p in parts]),
            outcome_bits=np.hstack([part.outcome_bits for part in parts]),
            **joined,
        )

    def __len__(self) -> int:
        return len(self.delays)

    @cached_property
    def settings(self) -> list[Setting]:
        """The setting of each row."""
        preps = map(tuple, self.preps.tolist())
        bases = map("".join, self.bases.tolist())
        sequences = zip(self.pulses.tolist(), self.is_free.tolist(), strict=True)
        pulses = (() if is_free else tuple(names) for names, is_free in sequences)
        columns = self.delays.tolist(), preps, bases, pulses, self.detunings.tolist()
        return list(map(Setting._make, zip(*columns, strict=True)))

    @property
    def is_free(self) -> np.ndarray:
        """A mask of the rows in which no qubit gets pulses during the delay."""
        return (self.pulses == FREE).all(axis=1)

    @property
    def has_own_scale(self) -> bool:
        """Whether the counts stand for rescaled values, so that no other data can share the fit."""
        return self.shots_are_nominal or self.compression != 1

    @property
    def has_readouts(self) -> bool:
        """Whether any row has readouts during its idle, or the waits that are their reference."""
        return any(map(parse_repeat, np.unique(self.pulses).tolist()))

    def histogram(self, positions: Sequence[int] | None = None) -> np.ndarray:
        """Return the dense joint counts of the qubits at `positions`, by default of all.

        Returns:
            An array of shape (rows, 2ⁿ) for n positions. Bit k of the column's index is the outcome
            of the qubit at ``positions[k]``.

        Raises:
            InputError: If n exceeds `MAX_JOINT_QUBITS`.
        """
        positions = range(len(self.qubits)) if positions is None else positions
        size = len(self) << len(positions)
        counts = np.bincount(self._cells(positions), self.outcome_counts, size)
        return counts.reshape(len(self), 1 << len(positions))

    def marginal(self, positions: Sequence[int]) -> Self:
        """Return the data of the qubits at `positions`, summed over the outcomes of the others.

        The qubits take the order of `positions`, so the first becomes the main qubit. Rows without
        information on them are dropped: rows that measure none of them, rows without shots, and
        rows that hold a parity which involves other qubits.
        """
        positions = list(positions)
        cells = self._cells(positions)
        counts = np.bincount(cells, self.outcome_counts, len(self) << len(positions))
        measured = self.bases != UNMEASURED
        kept = measured[:, positions].sum(axis=1)
        usable = (kept > 0) & (~self.parity_only | (kept == measured.sum(axis=1)))
        seen = np.flatnonzero(counts)
        narrow = replace(
            self,
            qubits=tuple(self.qubits[position] for position in positions),
            preps=self.preps[:, positions],
            bases=self.bases[:, positions],
            pulses=self.pulses[:, positions],
            outcome_rows=seen >> len(positions),
            outcome_bits=(seen >> np.arange(len(positions))[:, None] & 1).astype(np.uint8),
            outcome_counts=counts[seen],
            # A survey holds one marginal for each qubit, so 32-bit indices save much memory.
            shot_outcomes=(np.cumsum(counts != 0, dtype=np.int32) - 1)[cells[self.shot_outcomes]],
        )
        return narrow.select(usable & counts.reshape(len(self), -1).any(axis=1))

    def widened(self, qubits: tuple[int, ...]) -> Self:
        """Return the same data on `qubits`, in that order. Added qubits rest in |0⟩, unmeasured."""
        columns = [self.qubits.index(q) if q in self.qubits else -1 for q in qubits]

        def spread(labels: np.ndarray, filler: str) -> np.ndarray:
            return np.column_stack([labels, np.full(len(self), filler)])[:, columns]

        return replace(
            self,
            qubits=qubits,
            preps=spread(self.preps, "Zp"),
            bases=spread(self.bases, UNMEASURED),
            pulses=spread(self.pulses, FREE),
            outcome_bits=np.pad(self.outcome_bits, ((0, 1), (0, 0)))[columns],
        )

    def main_only(self) -> Self:
        """Return the data as if no spectator had been measured.

        Unlike `marginal`, this keeps the spectators' preparations and pulses, which act on the main
        qubit. Rows that do not give the main qubit's own outcome are dropped.
        """
        bases = self.bases.copy()
        bases[:, 1:] = UNMEASURED
        bits = np.zeros_like(self.outcome_bits)
        bits[0] = self.outcome_bits[0]
        usable = ~self.parity_only & (bases[:, 0] != UNMEASURED)
        return replace(self, bases=bases, outcome_bits=bits).select(usable)

    def select(self, rows: np.ndarray) -> Self:
        """Return the rows in which the boolean mask `rows`, of shape (rows,), is true."""
        if rows.all():
            return self
        kept = rows[self.outcome_rows]
        shots = (np.cumsum(kept) - 1)[self.shot_outcomes[kept[self.shot_outcomes]]]
        return self._regroup(np.flatnonzero(rows), np.cumsum(rows) - 1, kept, shots)

    @cached_property
    def shot_times(self) -> np.ndarray:
        """When each of `shot_outcomes` was taken, as a fraction of its job's duration.

        This assumes that a job cycles through its circuits, so that shot k of a row's N falls at (k
        + ½)/N.
        """
        rows = self.outcome_rows[self.shot_outcomes]
        sizes = np.bincount(rows, minlength=len(self))
        return (np.arange(len(rows)) - (sizes.cumsum() - sizes)[rows] + 0.5) / sizes[rows]

    def during(self, start: float, end: float) -> Self:
        """Return the counts of the shots whose `shot_times` lie from `start` up to `end`.

        Both limits are fractions of the job's duration. Unless they span the whole job, rows whose
        order of shots is unknown are dropped, and the result holds no such order.
        """
        if (start, end) == (0, 1):
            return self
        shots = self.shot_outcomes[(self.shot_times >= start) & (self.shot_times < end)]
        counts = np.bincount(shots, minlength=len(self.outcome_rows)).astype(float)
        part = replace(self, outcome_counts=counts, shot_outcomes=shots[:0])
        return part.select(np.bincount(self.outcome_rows, counts, len(self)) > 0)

    def first_row_at(self, delays: np.ndarray) -> Self:
        """Return the first row's setting at each of `delays`, with one made-up shot each.

        This serves to evaluate a fitted model on a fine grid of times, given in seconds.
        """
        first = np.zeros(len(delays), dtype=int)
        repeated = self._regroup(first, np.arange(len(self)), first, self.shot_outcomes[:0])
        rows = np.arange(len(delays))
        return replace(repeated, delays=delays, outcome_rows=rows, outcome_counts=first + 1.0)

    def unordered(self) -> Self:
        """Return the data without `shot_outcomes`, which is large and slows every selection."""
        if not len(self.shot_outcomes):
            return self
        return replace(self, shot_outcomes=self.shot_outcomes[:0])

    def merged(self) -> Self:
        """Return one row per distinct setting, sorted, with the counts of repeats pooled.

        What is computed from the result cannot depend on the order of the rows or of the shots.
        """
        if np.all(np.diff(self.delays) > 0):
            return self.unordered()
        keys = list(zip(self.settings, self.parity_only.tolist(), strict=True))
        number = {key: n for n, key in enumerate(sorted(set(keys)))}
        groups = np.array([number[key] for key in keys], dtype=int)
        firsts = np.unique(groups, return_index=True)[1]
        return self._regroup(firsts, groups, slice(None), self.shot_outcomes[:0])

    def _cells(self, positions: Sequence[int]) -> np.ndarray:
        """Return each outcome's index in the flattened `histogram` of these positions."""
        if len(positions) > MAX_JOINT_QUBITS:
            raise InputError(
                f"A joint analysis takes at most {MAX_JOINT_QUBITS} qubits, got {len(positions)}."
            )
        cells = self.outcome_rows << len(positions)
        for bit, position in enumerate(positions):
            cells |= self.outcome_bits[position].astype(np.int64) << bit
        return cells

    def _regroup(
        self, rows: np.ndarray, new_rows: np.ndarray, kept: np.ndarray | slice, shots: np.ndarray
    ) -> Self:
        """Return a dataset with rows that are selected, repeated or pooled.

        Args:
            rows: For each new row, the old row whose setting it takes.
            new_rows: For each old row, the new row to which its outcomes go.
            kept: An index or a mask of the outcomes to keep.
            shots: The new `shot_outcomes`.
        """
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in _ROW_FIELDS},
            outcome_rows=new_rows[self.outcome_rows[kept]],
            outcome_bits=self.outcome_bits[:, kept],
            outcome_counts=self.outcome_counts[kept],
            shot_outcomes=shots,
        )


# The version of the stored form. Each release reads all earlier versions, and refuses later ones.
FORMAT_VERSION = 3


def to_record(dataset: Dataset) -> dict[str, Any]:
    """Return the dataset as plain values and arrays, to be stored in a run's metadata.

    The outcomes' bits are packed, and `shot_outcomes` is stored as differences in the smallest
    integer type. The order of the shots then takes a byte or two per shot, before compression.
    """
    record = {field.name: getattr(dataset, field.name) for field in fields(dataset)}
    # Consecutive shots of a row have nearby indices, so the differences are small numbers.
    steps = np.diff(record.pop("shot_outcomes"), prepend=0)
    return record | {
        "version": FORMAT_VERSION,
        "qubits": list(dataset.qubits),
        "outcome_bits": np.packbits(dataset.outcome_bits, axis=1),
        "shot_steps": steps.astype(np.min_scalar_type(-1 - np.abs(steps).max(initial=0))),
    }


def from_record(record: Mapping[str, Any]) -> Dataset:
    """Return the dataset in a record that `to_record` wrote, in this or an earlier release.

    Raises:
        InputError: If the record's format is newer than `FORMAT_VERSION`.
    """
    stored = dict(record)
    if (version := stored.pop("version")) > FORMAT_VERSION:
        raise InputError(f"These counts have format {version}; upgrade qiskit-nonmarkov.")
    if version == 1:
        stored = _from_version_1(stored)
    if version < 3:
        # Formats 1 and 2 did not store the factor, so the scale of nominal counts is unknown.
        stored["compression"] = None if stored.get("shots_are_nominal") else 1.0
    stored["qubits"] = tuple(stored["qubits"])
    stored["shot_outcomes"] = np.cumsum(stored.pop("shot_steps"), dtype=int)
    stored["outcome_bits"] = np.unpackbits(
        stored["outcome_bits"], axis=1, count=len(stored["outcome_rows"])
    )
    return Dataset(**stored)


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 1 with the fields of format 2.

    Format 1 named one echo scheme for all rows but the readout calibrations. It had no detunings,
    no jobs and no order of the shots.
    """
    scheme = stored.pop("decoupling")
    rows, width = stored["preps"].shape
    echoed = read_pulses(scheme or "", width) or (FREE,) * width
    calibrates = (stored["delays"] == 0) & np.isin(stored["preps"][:, 0], ["Zp", "Zm"])
    return stored | {
        "pulses": np.where(calibrates[:, None], FREE, [echoed]),
        "detunings": np.zeros(rows),
        "jobs": np.zeros(rows, dtype=int),
        "shot_steps": np.zeros(0, dtype=int),
    }
