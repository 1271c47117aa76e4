"""Check that rows and curves with the same labels really belong together.

Pooling the curves of different qubits or experiments would give a wrong number without any sign of
trouble.
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.readers.columns import REPEAT, column_option
from qiskit_nonmarkov.readers.curves import Curve, projected
from qiskit_nonmarkov.readers.rows import LEAST_ROWS_PER_CURVE, Rows

# Two curves plainly disagree if their difference has this many times the power of its noise,
_TIMES_THE_NOISE = 4.0
# and an RMS of this fraction of their range. A T1 that differs by a fifth gives about as much.
_PLAIN_DIFFERENCE = 0.04
_LEAST_SHARED_POINTS = 6
# Curves at different delays are different if mixing them makes the points this much rougher.
_ROUGHER = 2.0


_VALUES_SHOWN = 4


def check_not_split(rows: Rows) -> None:
    """Check that no unknown column tells different curves apart.

    Unknown columns are left out, so such curves would be pooled. A column is suspect if it has
    several values, with four or more rows for each on average. It is refused if its values repeat
    the same settings, or separate curves that lie at different levels.

    Raises:
        InputError: If a column splits the rows. The message asks what the column is.
    """
    header = rows.header
    if not header.unknown:
        return
    keys = [tuple(map(rows.text, header.keys)) for _ in rows]
    for position in header.unknown:
        labels = [rows.cell_at(position) for _ in rows]
        distinct = sorted(set(labels))
        if not 1 < len(distinct) <= len(labels) / LEAST_ROWS_PER_CURVE:
            continue
        if _share_settings(keys, labels) or _interleave(rows, keys, labels):
            shown = ", ".join(distinct[:_VALUES_SHOWN] + ["…"] * (len(distinct) > _VALUES_SHOWN))
            raise InputError(
                f"{rows.name}: the column {header.names[position]!r} splits the rows into "
                f"{len(distinct)} curves ({shown}). What is it? To pool the curves, give "
                f"{column_option({header.names[position]: REPEAT})}. In the same way you can call "
                "it qubit, experiment, pulses or detuning_hz, and a dimension that holds I and Q "
                "can be called IQ. Otherwise analyse each of its values alone."
            )


def _share_settings(keys: list[tuple[str, ...]], labels: list[str]) -> bool:
    """Return whether many settings occur with several labels.

    `keys` has each row's setting, and `labels` its cell in the unknown column.
    """
    seen = defaultdict(set)
    for key, label in zip(keys, labels, strict=True):
        seen[key].add(label)
    return sum(len(sharing) > 1 for sharing in seen.values()) >= max(
        LEAST_ROWS_PER_CURVE, len(seen) / 10
    )


def _interleave(rows: Rows, keys: list[tuple[str, ...]], labels: list[str]) -> bool:
    """Return whether the labels separate different curves, although their delays may differ.

    Sorted by delay alone, the points of different curves zigzag. So the steps between neighbouring
    values are compared with the steps when the points are sorted by label first.
    """
    points = []
    for _, key, label in zip(rows, keys, labels, strict=True):
        with suppress(InputError):
            points.append((key[1:], label, rows.delay(), rows.number(rows.header.values[0])))
    if len(points) < 2 * LEAST_ROWS_PER_CURVE:
        return False
    apart = np.diff([point[3] for point in sorted(points)])
    mixed = np.diff([point[3] for point in sorted(points, key=lambda p: (p[0], p[2]))])
    # The upper quartile, as curves may agree over a part of their range.
    roughness = np.quantile(np.abs([mixed, apart]), 0.75, axis=1)
    return bool(roughness[0] > _ROUGHER * roughness[1])


def disagree(curves: Sequence[Curve]) -> bool:
    """Return whether any of several passes through one sweep plainly differs from the first.

    The difference from the first curve, interpolated to the same delays, must be both significant
    and large. The noise is estimated from the median of the difference's power spectrum, which for
    white noise is ln 2 times the mean.
    """
    first, *others = (curve.select(~curve.calibrates) for curve in projected(curves))
    for other in others:
        is_shared = (other.delays >= first.delays.min()) & (other.delays <= first.delays.max())
        if is_shared.sum() < _LEAST_SHARED_POINTS:
            continue
        gaps = (other.values - np.interp(other.delays, first.delays, first.values))[is_shared]
        # Noise fills all frequencies alike, and a true difference only a few.
        powers = np.abs(np.fft.fft(gaps)) ** 2
        is_real = powers.mean() > _TIMES_THE_NOISE * np.median(powers) / np.log(2)
        if is_real and np.sqrt(np.mean(gaps**2)) > _PLAIN_DIFFERENCE * np.ptp(first.values):
            return True
    return False
