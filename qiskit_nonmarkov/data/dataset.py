"""The one form in which counts reach every analysis, from a job or from a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from qiskit_nonmarkov.errors import InputError

UNMEASURED = "I"
MAX_JOINT_QUBITS = 12

_FORMAT_VERSION = 1


class Setting(NamedTuple):
    """What one circuit does. `prep` and `basis` have one entry per qubit, main qubit first."""

    delay: float
    prep: tuple[str, ...]
    basis: str


@dataclass(frozen=True, eq=False)
class Dataset:
    """Counts by delay, preparation and basis, one row per circuit in the order they ran.

    Only observed outcomes are held, so a dataset can be as wide as a chip. Readout calibration is
    no special case: it is the rows that measure Zp and Zm in Z at zero delay.

    Attributes:
        qubits: Physical qubits, main qubit first.
        delays: Seconds, shape (rows,).
        preps: Canonical labels, shape (rows, qubits).
        bases: X, Y, Z or I for unmeasured, shape (rows, qubits).
        parity_only: Rows that come from a many-qubit expectation value. The parity of their bits
            is data; the single bits are not.
        outcome_rows: The row of each outcome, shape (outcomes,).
        outcome_bits: Shape (qubits, outcomes). An unmeasured qubit reads 0.
        outcome_counts: Shape (outcomes,). Fractional where they come from expectation values.
        decoupling: The echo scheme during the idle, if any.
    """

    qubits: tuple[int, ...]
    delays: np.ndarray
    preps: np.ndarray
    bases: np.ndarray
    parity_only: np.ndarray
    outcome_rows: np.ndarray
    outcome_bits: np.ndarray
    outcome_counts: np.ndarray
    decoupling: str | None = None

    @classmethod
    def from_counts(
        cls,
        qubits: Sequence[int],
        settings: Sequence[Setting],
        counts: Sequence[Mapping[str, float]],
        *,
        parity_only: Sequence[bool] | None = None,
        decoupling: str | None = None,
    ) -> Self:
        """Build from Qiskit counts: one bit per measured qubit, the first qubit's rightmost."""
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
            tuple(int(qubit) for qubit in qubits),
            np.array([setting.delay for setting in settings], dtype=float),
            np.array([setting.prep for setting in settings]),
            bases,
            np.array(parity_only or [False] * len(settings)),
            np.repeat(np.arange(len(settings)), sizes),
            bits,
            np.array([count for row in counts for count in row.values()], dtype=float),
            decoupling,
        )

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        """The rows of several datasets on the same qubits."""
        starts = np.cumsum([0] + [len(part) for part in parts[:-1]])
        joined: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts])
            for name in ("delays", "preps", "bases", "parity_only", "outcome_counts")
        }
        return replace(
            parts[0],
            outcome_rows=np.concatenate(
                [part.outcome_rows + start for part, start in zip(parts, starts, strict=True)]
            ),
            outcome_bits=np.hstack([part.outcome_bits for part in parts]),
            **joined,
        )

    def __len__(self) -> int:
        return len(self.delays)

    @property
    def settings(self) -> list[Setting]:
        """The setting of each row."""
        columns = self.delays.tolist(), self.preps.tolist(), self.bases.tolist()
        return [
            Setting(delay, tuple(prep), "".join(basis))
            for delay, prep, basis in zip(*columns, strict=True)
        ]

    def histogram(self, positions: Sequence[int] | None = None) -> np.ndarray:
        """Counts of shape (rows, 2**n); bit k of the column is the outcome of ``positions[k]``."""
        positions = range(len(self.qubits)) if positions is None else positions
        if len(positions) > MAX_JOINT_QUBITS:
            raise InputError(
                f"A joint analysis takes at most {MAX_JOINT_QUBITS} qubits, got {len(positions)}."
            )
        cells = self.outcome_rows << len(positions)
        for bit, position in enumerate(positions):
            cells |= self.outcome_bits[position].astype(np.int64) << bit
        size = len(self) << len(positions)
        return np.bincount(cells, self.outcome_counts, size).reshape(len(self), -1)

    def marginal(self, positions: Sequence[int]) -> Self:
        """The data of the qubits at `positions`, in that order, from the rows that tell of them."""
        positions = list(positions)
        counts = self.histogram(positions)
        measured = self.bases != UNMEASURED
        kept = measured[:, positions].sum(axis=1)
        usable = (kept > 0) & (~self.parity_only | (kept == measured.sum(axis=1)))
        rows, outcomes = np.nonzero(counts)
        narrow = replace(
            self,
            qubits=tuple(self.qubits[position] for position in positions),
            preps=self.preps[:, positions],
            bases=self.bases[:, positions],
            outcome_rows=rows,
            outcome_bits=(outcomes >> np.arange(len(positions))[:, None] & 1).astype(np.uint8),
            outcome_counts=counts[rows, outcomes],
        )
        return narrow.select(usable & counts.any(axis=1))

    def widened(self, qubits: tuple[int, ...]) -> Self:
        """The same data with further qubits at the end, left in |0⟩ and not measured."""
        added = len(qubits) - len(self.qubits)
        return replace(
            self,
            qubits=qubits,
            preps=np.hstack([self.preps, np.full((len(self), added), "Zp")]),
            bases=np.hstack([self.bases, np.full((len(self), added), UNMEASURED)]),
            outcome_bits=np.pad(self.outcome_bits, ((0, added), (0, 0))),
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
        return self._regroup(np.flatnonzero(rows), np.where(rows, np.cumsum(rows) - 1, -1))

    def merged(self) -> Self:
        """One row per distinct setting, sorted, so that the order of the rows cannot matter."""
        keys = list(zip(self.settings, self.parity_only.tolist(), strict=True))
        number = {key: n for n, key in enumerate(sorted(set(keys)))}
        groups = np.array([number[key] for key in keys], dtype=int)
        return self._regroup(np.unique(groups, return_index=True)[1], groups)

    def _regroup(self, representatives: np.ndarray, new_rows: np.ndarray) -> Self:
        kept = new_rows[self.outcome_rows] >= 0
        return replace(
            self,
            delays=self.delays[representatives],
            preps=self.preps[representatives],
            bases=self.bases[representatives],
            parity_only=self.parity_only[representatives],
            outcome_rows=new_rows[self.outcome_rows[kept]],
            outcome_bits=self.outcome_bits[:, kept],
            outcome_counts=self.outcome_counts[kept],
        )

    def to_record(self) -> dict[str, Any]:
        """The stored form: plain values and arrays."""
        packed = np.packbits(self.outcome_bits, axis=1)
        changes = {"qubits": list(self.qubits), "outcome_bits": packed, "version": _FORMAT_VERSION}
        return vars(self) | changes

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> Self:
        """The inverse of `to_record`."""
        fields = dict(record)
        if (version := fields.pop("version")) > _FORMAT_VERSION:
            raise InputError(f"These counts have format {version}; upgrade qiskit-nonmarkov.")
        fields["qubits"] = tuple(fields["qubits"])
        fields["outcome_bits"] = np.unpackbits(
            fields["outcome_bits"], axis=1, count=len(fields["outcome_rows"])
        )
        return cls(**fields)
