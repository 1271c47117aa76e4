"""Whether a column that is not understood splits a table into different curves."""

from collections import defaultdict
from contextlib import suppress

import numpy as np

from qiskit_nonmarkov.data.rows import Rows
from qiskit_nonmarkov.errors import InputError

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
    return sum(len(own) > 1 for own in seen.values()) >= max(_LEAST_ROWS, len(seen) / 10)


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
