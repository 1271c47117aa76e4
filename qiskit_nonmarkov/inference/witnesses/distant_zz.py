"""ZZ between qubits that are not neighbours, from the correlation of their readings.

An echo on both of two qubits in |+⟩ keeps their ZZ, and leaves ⟨X⟩ = E·cos(Jt) and ⟨Y·Z⟩ =
E·sin(Jt). Here E is the factor by which all other noise lowers the coherence. It cancels in the
ratio of the two, so J follows without a model.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.data.pulse_names import HAHN_ECHO

# The values of J that are tried, in rad/s: f_zz up to 15 kHz in steps of 10 Hz.
_COUPLINGS = np.pi * np.arange(-1500, 1501) * 10.0
# The width in rad/s of the Gaussian prior on J, which is an f_zz of 300 Hz.
_TYPICAL_COUPLING = np.pi * 300.0

Pair = tuple[int, int]


class DistantZZ(NamedTuple):
    """What the data say about the ZZ of one pair.

    Attributes:
        coupling: The J that fits best, in rad/s.
        gain: By how much that J lowers χ², compared with J = 0.
        mean_square: The posterior mean of J², in (rad/s)². If the coupling is too weak to be
            fitted, a survey widens the error of the detuning by it.
    """

    coupling: float
    gain: float
    mean_square: float


def next_nearest_pairs(edges: Iterable[Sequence[int]]) -> list[Pair]:
    """Return the pairs of qubits that share a neighbour but no edge, sorted."""
    neighbours: dict[int, set[int]] = {}
    for first, second in edges:
        neighbours.setdefault(first, set()).add(second)
        neighbours.setdefault(second, set()).add(first)
    pairs = {pair for around in neighbours.values() for pair in combinations(sorted(around), 2)}
    return sorted((first, second) for first, second in pairs if second not in neighbours[first])


def distant_couplings(dataset: Dataset, pairs: Sequence[Pair]) -> dict[Pair, DistantZZ]:
    """Estimate the ZZ of each of `pairs` that the dataset has echoed together.

    J is scanned on a grid for the least χ² = Σ shots·(⟨Y·Z⟩·cos(Jt) − ⟨X⟩·sin(Jt))², in which the
    unknown decay cancels.

    Args:
        dataset: The counts of a survey. Only rows with a Hahn echo on some qubit, and with some
            qubit prepared in |0⟩, are used.
        pairs: Pairs of physical qubits.

    Returns:
        The estimates by pair. A pair that no circuit probes is left out.
    """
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
    """Yield the measurements of sin(Jt) and cos(Jt) for the two qubits at `positions`.

    Yields:
        For each circuit that echoes both and reads them in Y and Z: the delay in seconds, the
        covariance of the two readings, ⟨X⟩ of the first qubit at that delay, and the shots.
    """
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
