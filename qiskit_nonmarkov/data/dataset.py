"""The one form in which counts reach every analysis, from a job or a file, and its stored form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.data.pulse_names import FREE, parse_repeat, read_pulses

UNMEASURED = "I"
MAX_JOINT_QUBITS = 12

# The order of a circuit's shots is kept to this many slices of time, which bounds its stored size.
TIME_SLICES = 256
_ROW_FIELDS = ("delays", "preps", "bases", "pulses", "detunings", "parity_only", "jobs")


class Setting(NamedTuple):
    """What one circuit does, with one entry per qubit and the main qubit first.

    `pulses` names each qubit's sequence or readouts during the delay, and is empty for a free idle.
    `detuning` is a known shift in Hz of the main qubit's frequency, which no echo removes.
    """

    delay: float
    prep: tuple[str, ...]
    basis: str
    pulses: tuple[str, ...] = ()
    detuning: float = 0.0

    def as_metadata(self) -> dict[str, Any]:
        """The setting as a circuit's metadata, which must be plain JSON."""
        metadata = {"xval": float(self.delay), "prep": list(self.prep), "basis": self.basis}
        optional = {"pulses": list(self.pulses), "detuning": self.detuning}
        return metadata | {name: value for name, value in optional.items() if value}

    @classmethod
    def from_metadata(cls, metadata: Mapping[str, Any]) -> Self:
        """The inverse of `as_metadata`."""
        optional = tuple(metadata.get("pulses", ())), metadata.get("detuning", 0.0)
        return cls(metadata["xval"], tuple(metadata["prep"]), metadata["basis"], *optional)


@dataclass(frozen=True, eq=False)
class Dataset:
    """Counts by delay, preparation, pulse sequence and basis: one row per circuit, as sent.

    Only observed outcomes are held, so a dataset can be as wide as a chip. Readout calibration is
    no special case: it is the rows that measure Zp and Zm in Z at zero delay.

    Attributes:
        qubits: Physical qubits, main qubit first.
        delays: Seconds, shape (rows,).
        preps: Canonical labels, shape (rows, qubits).
        bases: X, Y, Z or I for unmeasured, shape (rows, qubits).
        pulses: Names of pulse sequences, shape (rows, qubits).
        detunings: See `Setting`, shape (rows,).
        parity_only: Rows that come from a many-qubit expectation value. The parity of their bits
            is data; the single bits are not.
        jobs: A number that the rows of one job share.
        outcome_rows: The row of each outcome, shape (outcomes,).
        outcome_bits: Shape (qubits, outcomes). An unmeasured qubit reads 0.
        outcome_counts: Shape (outcomes,). Fractional where they come from expectation values.
        shot_outcomes: The outcome of every shot, row after row, and within a row in the order
            of its `TIME_SLICES`. It leaves out the rows whose order is not known.
        gate_time: The duration of a one-qubit gate in seconds, if it is known.
        shots_are_nominal: Whether the counts stand for a signal whose noise is not known.
        compression: The factor by which a table's expectation values were multiplied, so that they
            lie within ±1 and can be held as counts. It acts as a symmetric readout error does.
            None is for a signal in an unknown unit.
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
        """Build from Qiskit counts: one bit per measured qubit, the first qubit's rightmost.

        `known` holds further attributes. The outcomes keep the order that they have in `counts`.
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
        """The rows of several datasets on the same qubits."""

        def renumbered(name: str, sizes: list[int]) -> np.ndarray:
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
        pulses = (() if is_free else tuple(trains) for trains, is_free in sequences)
        columns = self.delays.tolist(), preps, bases, pulses, self.detunings.tolist()
        return list(map(Setting._make, zip(*columns, strict=True)))

    @property
    def is_free(self) -> np.ndarray:
        """A mask of the rows in which no qubit gets pulses during the delay."""
        return (self.pulses == FREE).all(axis=1)

    @property
    def has_own_scale(self) -> bool:
        """Whether its counts stand for other values, so that no other dataset can share its fit."""
        return self.shots_are_nominal or self.compression != 1

    @property
    def has_readouts(self) -> bool:
        """Whether qubits are read during a delay."""
        return any(map(parse_repeat, np.unique(self.pulses).tolist()))

    def histogram(self, positions: Sequence[int] | None = None) -> np.ndarray:
        """Counts of shape (rows, 2**n); bit k of the column is the outcome of ``positions[k]``."""
        positions = range(len(self.qubits)) if positions is None else positions
        size = len(self) << len(positions)
        counts = np.bincount(self._cells(positions), self.outcome_counts, size)
        return counts.reshape(len(self), 1 << len(positions))

    def marginal(self, positions: Sequence[int]) -> Self:
        """The data of the qubits at `positions`, in that order, from the rows that tell of them."""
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
            # A survey holds one of these for each qubit, so their size counts.
            shot_outcomes=(np.cumsum(counts != 0, dtype=np.int32) - 1)[cells[self.shot_outcomes]],
        )
        return narrow.select(usable & counts.reshape(len(self), -1).any(axis=1))

    def widened(self, qubits: tuple[int, ...]) -> Self:
        """The same data on `qubits`, in that order. The further ones rest in |0⟩, unmeasured."""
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
        """The same rows as if no spectator had been measured."""
        bases = self.bases.copy()
        bases[:, 1:] = UNMEASURED
        bits = np.zeros_like(self.outcome_bits)
        bits[0] = self.outcome_bits[0]
        usable = ~self.parity_only & (bases[:, 0] != UNMEASURED)
        return replace(self, bases=bases, outcome_bits=bits).select(usable)

    def select(self, rows: np.ndarray) -> Self:
        """The rows where the boolean mask is true."""
        if rows.all():
            return self
        kept = rows[self.outcome_rows]
        shots = (np.cumsum(kept) - 1)[self.shot_outcomes[kept[self.shot_outcomes]]]
        return self._regroup(np.flatnonzero(rows), np.cumsum(rows) - 1, kept, shots)

    @cached_property
    def shot_times(self) -> np.ndarray:
        """When each of `shot_outcomes` was taken, as a share of its job."""
        rows = self.outcome_rows[self.shot_outcomes]
        sizes = np.bincount(rows, minlength=len(self))
        return (np.arange(len(rows)) - (sizes.cumsum() - sizes)[rows] + 0.5) / sizes[rows]

    def during(self, start: float, end: float) -> Self:
        """The shots between two shares of their job, for which their order must be known."""
        if (start, end) == (0, 1):
            return self
        shots = self.shot_outcomes[(self.shot_times >= start) & (self.shot_times < end)]
        counts = np.bincount(shots, minlength=len(self.outcome_rows)).astype(float)
        part = replace(self, outcome_counts=counts, shot_outcomes=shots[:0])
        return part.select(np.bincount(self.outcome_rows, counts, len(self)) > 0)

    def first_row_at(self, delays: np.ndarray) -> Self:
        """The first row's setting at these delays, with one made-up shot each."""
        first = np.zeros(len(delays), dtype=int)
        repeated = self._regroup(first, np.arange(len(self)), first, self.shot_outcomes[:0])
        rows = np.arange(len(delays))
        return replace(repeated, delays=delays, outcome_rows=rows, outcome_counts=first + 1.0)

    def unordered(self) -> Self:
        """A copy without the order of the shots, which every selection of rows would copy."""
        if not len(self.shot_outcomes):
            return self
        return replace(self, shot_outcomes=self.shot_outcomes[:0])

    def merged(self) -> Self:
        """One row per distinct setting, sorted, so that no order of rows or shots can matter."""
        if np.all(np.diff(self.delays) > 0):
            return self.unordered()
        keys = list(zip(self.settings, self.parity_only.tolist(), strict=True))
        number = {key: n for n, key in enumerate(sorted(set(keys)))}
        groups = np.array([number[key] for key in keys], dtype=int)
        firsts = np.unique(groups, return_index=True)[1]
        return self._regroup(firsts, groups, slice(None), self.shot_outcomes[:0])

    def _cells(self, positions: Sequence[int]) -> np.ndarray:
        """Each outcome's place in the flattened histogram."""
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
        return replace(
            self,
            **{name: getattr(self, name)[rows] for name in _ROW_FIELDS},
            outcome_rows=new_rows[self.outcome_rows[kept]],
            outcome_bits=self.outcome_bits[:, kept],
            outcome_counts=self.outcome_counts[kept],
            shot_outcomes=shots,
        )


FORMAT_VERSION = 3


def to_record(dataset: Dataset) -> dict[str, Any]:
    """Plain values and arrays. The order of the shots takes a byte or two a shot, uncompressed."""
    record = {field.name: getattr(dataset, field.name) for field in fields(dataset)}
    # Within a row, one shot's outcome is near the last one's, so the steps are small numbers.
    steps = np.diff(record.pop("shot_outcomes"), prepend=0)
    return record | {
        "version": FORMAT_VERSION,
        "qubits": list(dataset.qubits),
        "outcome_bits": np.packbits(dataset.outcome_bits, axis=1),
        "shot_steps": steps.astype(np.min_scalar_type(-1 - np.abs(steps).max(initial=0))),
    }


def from_record(record: Mapping[str, Any]) -> Dataset:
    """The dataset in a record of this or any earlier version."""
    stored = dict(record)
    if (version := stored.pop("version")) > FORMAT_VERSION:
        raise InputError(f"These counts have format {version}; upgrade qiskit-nonmarkov.")
    if version == 1:
        stored = _from_version_1(stored)
    if version < 3:
        # These versions did not keep the factor, and fitted any scale where the noise was unknown.
        stored["compression"] = None if stored.get("shots_are_nominal") else 1.0
    stored["qubits"] = tuple(stored["qubits"])
    stored["shot_outcomes"] = np.cumsum(stored.pop("shot_steps"), dtype=int)
    stored["outcome_bits"] = np.unpackbits(
        stored["outcome_bits"], axis=1, count=len(stored["outcome_rows"])
    )
    return Dataset(**stored)


def _from_version_1(stored: dict[str, Any]) -> dict[str, Any]:
    """Version 1 named one echo scheme for all rows, and knew neither jobs nor the shots' order."""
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
