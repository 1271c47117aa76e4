"""One idle qubit's circuits, paired: across readouts, and across delays of equal length."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import WAIT, parse_repeat
from qiskit_nonmarkov.inference.core.readout import Readout

# What is measured in place of a coherence, to count the flips.
POPULATION = "population"
# The place of a setting's expectation value in a vector of two, by its preparation and basis.
_COMPONENTS = {("Xp", "X"): 0, ("Xp", "Y"): 1, ("Zp", "Z"): 0, ("Zm", "Z"): 1}


class Series(NamedTuple):
    """Circuits that differ only in the number of readouts.

    Attributes:
        kind: `POPULATION`, or the family of the idle qubit's pulses.
        read: The positions of those of its sources that are read.
        state: What the sources are prepared in.
    """

    kind: str
    read: tuple[int, ...]
    state: str


class Point(NamedTuple):
    """⟨X⟩ + i⟨Y⟩, or the contrast of |0⟩ and |1⟩, with the variances of its two parts."""

    value: complex
    variances: np.ndarray


class Pair(NamedTuple):
    """The same idle with so many readouts, and without."""

    readouts: int
    read: Point
    unread: Point


class Slots:
    """Which qubits each row of a dataset reads during its idle, and how often."""

    def __init__(self, dataset: Dataset) -> None:
        names, which = np.unique(dataset.pulses, return_inverse=True)
        repeats = [parse_repeat(name) for name in names]
        self.counts = np.array([own.times if own else 0 for own in repeats])[which]
        self.is_read = np.array([bool(own and own.name != WAIT) for own in repeats])[which]
        self.instructions = sorted({own.name for own in repeats if own} - {WAIT})


def paired_series(
    dataset: Dataset, slots: Slots, position: int, sources: Sequence[int], readout: Readout
) -> dict[Series, list[Pair]]:
    """Each series of the qubit at `position`, whose `sources` are positions too."""
    counts = dataset.histogram([position])
    sums: dict[tuple[Series, int], np.ndarray] = defaultdict(lambda: np.zeros((2, 2)))
    is_idle = (slots.counts[:, position] == 0) & slots.counts[:, sources].all(axis=1)
    for row in np.flatnonzero(is_idle & slots.counts.any(axis=1)):
        prep, basis = dataset.preps[row, position], dataset.bases[row, position]
        read = tuple(k for k in sources if slots.is_read[row, k])
        # A circuit that reads only distant qubits tells nothing, and is no reference either.
        if (prep, basis) not in _COMPONENTS or (slots.is_read[row].any() and not read):
            continue
        family = str(dataset.pulses[row, position]).rstrip("0123456789")
        series = Series(
            POPULATION if basis == "Z" else family, read, dataset.preps[row, sources[0]]
        )
        sums[series, int(slots.counts[row].max())][_COMPONENTS[prep, basis]] += counts[row]
    points = {
        key: _point(own, key[0].kind, readout) for key, own in sums.items() if own.sum(axis=1).all()
    }
    found = defaultdict(list)
    for (series, readouts), point in sorted(points.items(), key=lambda entry: entry[0]):
        if series.read and (unread := points.get((series._replace(read=()), readouts))):
            found[series].append(Pair(readouts, point, unread))
    return dict(found)


def _point(counts: np.ndarray, kind: str, readout: Readout) -> Point:
    """The contrast of the readout cancels in a pair, but its offset does not."""
    shots = counts.sum(axis=1)
    means = (counts[:, 0] - counts[:, 1]) / shots
    smoothed = (counts[:, 1] + 0.5) / (shots + 1)
    variances = 4 * smoothed * (1 - smoothed) / shots
    if kind == POPULATION:
        return Point(complex(means[0] - means[1]), np.full(2, variances.sum()))
    return Point(complex(*(means - readout.offset)), variances)
