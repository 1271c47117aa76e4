"""Tables of any form, from one source or several, as a dataset for each main qubit."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.readers.columns import QUBIT
from qiskit_nonmarkov.readers.count_tables import TableReader, checked_qubits
from qiskit_nonmarkov.readers.curves import dataset_of
from qiskit_nonmarkov.readers.dataset import Dataset
from qiskit_nonmarkov.readers.rows import Rows
from qiskit_nonmarkov.readers.sheet import read_sheet
from qiskit_nonmarkov.readers.sweeps import EXPERIMENTS, Sweeps, read_sweeps

MAX_DELAYS = 2000


class Table(NamedTuple):
    """One main qubit's data, with notes on what was assumed or left out."""

    dataset: Dataset
    notes: list[str]


def read_tables(
    source: Any,
    *,
    qubits: Sequence[int] | None = None,
    prep: str | Sequence[str] | None = None,
    shots: int | None = None,
    experiment: str | Sequence[str] | None = None,
    delay_unit: str | None = None,
    variables: Sequence[str] | None = None,
) -> list[Table]:
    """The data of a source or of a list of them. The arguments are those of `analyze`."""
    if shots is not None and not (isinstance(shots, int | np.integer) and shots > 0):
        raise InputError(f"shots must be a positive integer, got {shots!r}.")
    qubits = None if qubits is None else checked_qubits(qubits)
    sources = list(source) if isinstance(source, list | tuple) else [source]
    found: list[Table | Sweeps] = []
    for given, kind in zip(sources, _experiments(experiment, len(sources)), strict=True):
        rows = Rows(read_sheet(given, variables, is_named=kind is not None), delay_unit)
        check_not_split(rows)
        ignored = [f"Ignored the columns {rows.header.ignored}."] if rows.header.ignored else []
        for own_qubits, own_rows in _by_qubit(rows, qubits):
            for item in _read(own_rows, own_qubits, prep, shots, kind):
                item.notes[:0] = ignored
                found.append(item)
    tables = _joined(found)
    if (count := max(len(np.unique(dataset.delays)) for dataset, _ in tables)) > MAX_DELAYS:
        raise InputError(f"The table has {count} delays, more than the limit of {MAX_DELAYS}.")
    return tables


def _experiments(given: str | Sequence[str] | None, count: int) -> list[str | None]:
    kinds: list[Any] = list(given) if isinstance(given, list | tuple) else [given] * count
    if not count or len(kinds) != count:
        raise InputError(f"There are {count} files, and {len(kinds)} values of experiment.")
    if any(kind not in (None, *EXPERIMENTS) for kind in kinds):
        raise InputError(f"experiment must be one of {EXPERIMENTS}, got {given!r}.")
    return kinds


def _by_qubit(rows: Rows, qubits: list[int] | None) -> list[tuple[list[int] | None, Rows]]:
    """The rows of each qubit that a column names, and otherwise all of them."""
    if QUBIT not in rows.header.columns:
        return [(qubits, rows)]
    groups = rows.grouped(rows.qubit)
    if any(
        qubit is not None for qubit in rows.header.qubits("prep", "basis", "p0", "p1", "signal")
    ):
        return [(qubits, groups[qubit]) for qubit in sorted(groups)]
    if len(groups) == 1 and qubits:
        return [(qubits, rows)]
    if absent := sorted(set(qubits or ()) - groups.keys()):
        raise InputError(f"The table has the qubits {sorted(groups)}, but not {absent}.")
    return [([qubit], groups[qubit]) for qubit in qubits or sorted(groups)]


def _read(rows: Rows, *arguments: Any) -> Sequence[Table | Sweeps]:
    if rows.header.form == "sweep":
        return read_sweeps(rows, *arguments)
    reader = TableReader(rows, *arguments)
    return [Table(reader.dataset(), reader.notes)]


def _joined(found: list[Table | Sweeps]) -> list[Table]:
    """One table for each main qubit, as far as its data can share a readout."""
    alike: dict[tuple, list[Sweeps]] = defaultdict(list)
    for sweeps in (item for item in found if isinstance(item, Sweeps)):
        alike[(*sweeps.qubits, sweeps.curves[0].scale)].append(sweeps)
    tables = [item for item in found if isinstance(item, Table)]
    tables += map(_of_sweeps, alike.values())
    groups: dict[tuple, list[Table]] = defaultdict(list)
    for place, table in enumerate(tables):
        groups[table.dataset.qubits[0], table.dataset.shots_are_nominal and place + 1].append(table)
    mains = [main for main, _ in groups]
    joined = [_of_tables(members) for members in groups.values()]
    for dataset, notes in joined:
        if mains.count(main := dataset.qubits[0]) > 1:
            notes.append(f"The data of qubit {main} are on different scales, and are fitted apart.")
    return [Table(dataset, list(dict.fromkeys(notes))) for dataset, notes in joined]


def _of_sweeps(members: list[Sweeps]) -> Table:
    dataset = dataset_of(
        [curve for member in members for curve in member.curves], members[0].qubits
    )
    notes = [note for member in members for note in member.notes]
    if dataset.shots_are_nominal:
        notes.append("The number of shots is unknown, so the noise is taken from the scatter.")
    return Table(dataset, notes)


def _of_tables(members: list[Table]) -> Table:
    if len(members) == 1:
        return members[0]
    qubits = tuple(dict.fromkeys(qubit for dataset, _ in members for qubit in dataset.qubits))
    dataset = Dataset.concatenate([dataset.widened(qubits) for dataset, _ in members])
    return Table(dataset, [note for _, notes in members for note in notes])


# A column with fewer rows to a value than this holds measurements or notes, and labels no curve.
_LEAST_ROWS = 4
# Curves at different delays are different if mixing them makes the points this much rougher.
_ROUGHER = 2.0
_VALUES_SHOWN = 4


def check_not_split(rows: Rows) -> None:
    """Raise if leaving out the unknown columns would pool what does not belong together."""
    header = rows.header
    if not header.unknown:
        return
    keys = [tuple(map(rows.text, header.keys)) for _ in rows]
    for position in header.unknown:
        labels = [rows.cell_at(position) for _ in rows]
        distinct = sorted(set(labels))
        if not 1 < len(distinct) <= len(labels) / _LEAST_ROWS:
            continue
        if _share_settings(keys, labels) or _interleave(rows, keys, labels):
            shown = ", ".join(distinct[:_VALUES_SHOWN] + ["…"] * (len(distinct) > _VALUES_SHOWN))
            raise InputError(
                f"{rows.name}: the column {header.names[position]!r} splits the rows into "
                f"{len(distinct)} curves ({shown}). What is it? If it is the qubit, the "
                "experiment, the number of pulses or the detuning, name it qubit, experiment, "
                "pulses or detuning_hz. To pool the curves, name it repeat. Otherwise analyse "
                "each of its values alone."
            )


def _share_settings(keys: list[tuple[str, ...]], labels: list[str]) -> bool:
    """Whether many rows have a twin that differs in this label alone."""
    seen = defaultdict(set)
    for key, label in zip(keys, labels, strict=True):
        seen[key].add(label)
    return sum(len(sharing) > 1 for sharing in seen.values()) >= max(_LEAST_ROWS, len(seen) / 10)


def _interleave(rows: Rows, keys: list[tuple[str, ...]], labels: list[str]) -> bool:
    points = []
    for _, key, label in zip(rows, keys, labels, strict=True):
        with suppress(InputError):
            points.append((key[1:], label, rows.delay(), rows.number(rows.header.values[0])))
    if len(points) < 2 * _LEAST_ROWS:
        return False
    apart = np.diff([point[3] for point in sorted(points)])
    mixed = np.diff([point[3] for point in sorted(points, key=lambda p: (p[0], p[2]))])
    # The upper quartile, as curves may agree over a part of their range.
    roughness = np.quantile(np.abs([mixed, apart]), 0.75, axis=1)
    return bool(roughness[0] > _ROUGHER * roughness[1])
