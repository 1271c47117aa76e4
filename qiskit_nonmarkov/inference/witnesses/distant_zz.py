"""ZZ between qubits that are no neighbours, from the correlation of their readings.

Two qubits in |+⟩ that are echoed together have ⟨X⟩ = E·cos(Jt) and ⟨Y·Z⟩ = E·sin(Jt), where E is
whatever else takes their coherence. The ratio of the two needs no model.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import HAHN_ECHO

# The values of J that are tried, in rad/s: f_zz up to 15 kHz in steps of 10 Hz.
_COUPLINGS = np.pi * np.arange(-1500, 1501) * 10.0
# Where the data leave it open, such a coupling is taken to be about this: 300 Hz.
_TYPICAL_COUPLING = np.pi * 300.0

Pair = tuple[int, int]


class DistantZZ(NamedTuple):
    """The best J, what it gains in χ² over none, and the mean J² that the data allow."""

    coupling: float
    gain: float
    mean_square: float


def next_nearest_pairs(edges: Iterable[Sequence[int]]) -> list[Pair]:
    """The pairs that share a neighbour, and are none themselves."""
    neighbours: dict[int, set[int]] = {}
    for first, second in edges:
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    pairs = {pair for around in neighbours.values() for pair in combinations(sorted(around), 2)}
    return sorted((first, second) for first, second in pairs if second not in neighbours[first])


def distant_couplings(dataset: Dataset, pairs: Sequence[Pair]) -> dict[Pair, DistantZZ]:
    """The ZZ of each of these pairs that the dataset probes."""
    dataset = dataset.unordered()
    echoed = dataset.select((dataset.pulses == HAHN_ECHO).any(axis=1))
    echoed = echoed.select((echoed.preps == "Zp").any(axis=1))
    found = {}
    for pair in pairs if len(echoed) else ():
        positions = [echoed.qubits.index(qubit) for qubit in pair]
        if probes := [*_probes(echoed, positions), *_probes(echoed, positions[::-1])]:
            times, sines, cosines, shots = np.transpose(probes)
            angles = np.outer(_COUPLINGS, times)
            chisq = (sines * np.cos(angles) - cosines * np.sin(angles)) ** 2 @ shots
            weights = np.exp(-(chisq - chisq.min() + (_COUPLINGS / _TYPICAL_COUPLING) ** 2) / 2)
            found[pair] = DistantZZ(
                coupling=float(_COUPLINGS[chisq.argmin()]),
                gain=float(sines**2 @ shots - chisq.min()),
                mean_square=float(np.average(_COUPLINGS**2, weights=weights + 1e-300)),
            )
    return found


def _probes(dataset: Dataset, positions: list[int]) -> Iterator[tuple[float, float, float, float]]:
    """The delay, the covariance of Y and Z, ⟨X⟩ of the first qubit, and the shots."""
    is_echoed = (dataset.pulses[:, positions] == HAHN_ECHO).all(axis=1)
    bases = dataset.bases[:, positions]
    counts = dataset.histogram(positions)
    shots = counts.sum(axis=1)
    first, second, both = np.array([[1, -1, 1, -1], [1, 1, -1, -1], [1, -1, -1, 1]]) @ counts.T
    for row in np.flatnonzero(is_echoed & (bases == ["Y", "Z"]).all(axis=1) & (shots > 0)):
        alike = is_echoed & (bases[:, 0] == "X") & (dataset.delays == dataset.delays[row])
        if total := shots[alike].sum():
            covariance = both[row] / shots[row] - first[row] * second[row] / shots[row] ** 2
            yield dataset.delays[row], covariance, first[alike].sum() / total, shots[row]
