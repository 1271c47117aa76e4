"""The frequencies that a set of delays can tell apart, and the lines among them in a signal."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.declarations import Line

_OVERSAMPLING = 4
_MAX_POINTS = 4000
# Irregular delays are scanned to this many turns per typical step between them.
_TURNS_PER_STEP = 16
# Delays whose phases agree this well at some frequency are evenly spaced, and alias.
_ALIAS_HEIGHT = 0.9
# A shift, in radians over the sweep, within which all frequencies are equally plausible.
_NEAR = 100.0


@dataclass(frozen=True, eq=False)
class Spectrum:
    """A grid of angular frequencies, for times that end near 1.

    Attributes:
        phases: exp(iωt), of shape (frequencies, times).
        period: The shift of frequency that evenly spaced delays cannot see; else infinite.
    """

    frequencies: np.ndarray
    phases: np.ndarray
    period: float

    @staticmethod
    def of(times: np.ndarray) -> "Spectrum":
        """The grid up to the Nyquist limit of even delays, or far beyond for irregular ones."""
        return _spectrum(times.tobytes())

    @property
    def aliased(self) -> bool:
        """Whether frequencies outside the grid look exactly like ones inside."""
        return bool(np.isfinite(self.period))

    @property
    def limit(self) -> float:
        """The highest frequency."""
        return self.frequencies[-1]

    @property
    def step(self) -> float:
        """The distance between frequencies."""
        return self.frequencies[1] - self.frequencies[0]

    def transform(self, signals: np.ndarray) -> np.ndarray:
        """Σ signal·exp(iωt) at each frequency, for signals with the times along the last axis."""
        return signals.astype(np.complex64) @ self.phases.T

    def doubled_transform(self, signals: np.ndarray) -> np.ndarray:
        """Σ signal·exp(2iωt) at each frequency ω."""
        return signals.astype(np.complex64) @ self._squared_phases.T

    @cached_property
    def _squared_phases(self) -> np.ndarray:
        return self.phases**2


@lru_cache(maxsize=3)
def _spectrum(key: bytes) -> Spectrum:
    times = np.frombuffer(key)
    step = 2 * np.pi / _OVERSAMPLING / np.ptp(times)
    reach = min(int(_TURNS_PER_STEP * 2 * np.pi / np.median(np.diff(times)) / step), _MAX_POINTS)
    trial = step / 4 * np.arange(8 * reach + 8 * _OVERSAMPLING)
    some = np.random.default_rng(0).permutation(times)[:100]
    angles = np.outer(trial, some).astype(np.float32)
    window = np.hypot(np.cos(angles).mean(axis=1), np.sin(angles).mean(axis=1))
    window[: np.argmax(window < 0.5)] = 0
    period = np.inf
    if (aliases := np.flatnonzero(window > _ALIAS_HEIGHT)).size:
        period = trial[aliases[0] + window[aliases[0] :][: 2 * _OVERSAMPLING].argmax()]
        reach = int(period / 2 / step) + 1
    frequencies = step * np.arange(-reach, reach + 1)
    angles = (np.outer(frequencies, times) % (2 * np.pi)).astype(np.float32)
    return Spectrum(frequencies, np.cos(angles) + 1j * np.sin(angles), period)


def distance_cost(shift: np.ndarray | float) -> np.ndarray:
    """What a line must gain for being far from the qubit's, where chance has more to pick from."""
    return 2 * np.log(np.maximum(np.abs(shift) / _NEAR, 1))


def peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """The indices of the highest local maxima, highest first."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    found = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return found[np.argsort(-heights[found])[:count]]


def sum_by(index: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
    """Complex `values` added up by `index`."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


_DAMPINGS = np.array([0.3, 1.2, 3.0, 7.0, 16.0, 40.0])
# How many grid points from the strongest line its partner is looked for: 200 turns per sweep.
_PAIR_REACH = 800
_PRODUCT_RESTARTS = 12
_PRODUCT_POINTS = 250


class Signal(NamedTuple):
    """For each time, A and B in χ² ≈ const − 2·Re(A·L) + B·|L|², where L is the wave sought."""

    times: np.ndarray
    overlap: np.ndarray
    weight: np.ndarray


class LineScan:
    """Every gain is the fall in χ² from a template with a free amplitude and phase."""

    def __init__(self, spectrum: Spectrum, signal: Signal) -> None:
        self._spectrum, self._signal = spectrum, signal
        self._decays = np.exp(-np.outer(_DAMPINGS, signal.times))
        self._overlaps = spectrum.transform(signal.overlap * self._decays)
        self._norms = self._decays**2 @ signal.weight + 1e-9

    @cached_property
    def _gains(self) -> np.ndarray:
        return (self._overlaps.real**2 + self._overlaps.imag**2) / self._norms[:, None].astype("f")

    def lines(self, count: int, near: float | None = None) -> list[tuple[float, Line]]:
        """The best single lines with their gains, best first: anywhere, or near a frequency."""
        found = []
        heights = self._gains.max(axis=0)
        if near is not None:
            heights = heights * (
                np.abs(self._spectrum.frequencies - near) < _PAIR_REACH * self._spectrum.step / 2
            )
        for peak in peaks(heights, count):
            k = self._gains[:, peak].argmax()
            weight = abs(self._overlaps[k, peak]) / self._norms[k]
            line = Line(self._spectrum.frequencies[peak], float(weight), _DAMPINGS[k])
            found.append((float(self._gains[k, peak]), line))
        return found

    def phase_at(self, frequency: float, damping: float) -> float:
        """The phase at time zero of the best wave with that frequency and damping."""
        wave = np.exp((1j * frequency - damping) * self._signal.times)
        return -float(np.angle(self._signal.overlap @ wave))

    def pair(self) -> tuple[float, float, float, float]:
        """The best two lines of equal weight: their gain, both frequencies, and their damping."""
        frequencies = self._spectrum.frequencies
        step = self._spectrum.step
        reach = min(_PAIR_REACH, len(frequencies) // 2)
        # With much damping the two lines merge, and the highest point lies between them.
        sharp = np.add.outer(peaks(self._gains[1], 2), [-1, 0, 1]).clip(0, len(frequencies) - 1)
        anchors = np.unique([*sharp.flat, *peaks(self._gains[0], 2), *peaks(self._gains[2], 2)])
        gaps = np.arange(-reach, reach + 1)
        partners = anchors[:, None] + gaps
        if self._spectrum.aliased:
            turn = round(self._spectrum.period / step)
            partners = partners + turn * (partners < 0) - turn * (partners >= len(frequencies))
        partners = partners.clip(0, len(frequencies) - 1)
        middle = len(frequencies) // 2
        waves = self._spectrum.phases[middle - reach : middle + reach + 1].real
        norms = (self._decays**2 * self._signal.weight).astype("f") @ (2 + 2 * waves).T + 1e-9
        sums = self._overlaps[:, anchors, None] + self._overlaps[:, partners]
        gains = (sums.real**2 + sums.imag**2) * ((gaps != 0) / norms)[:, None]
        damping, anchor, gap = np.unravel_index(gains.argmax(), gains.shape)
        first = frequencies[anchors[anchor]]
        return float(gains.max()), first, first + step * gaps[gap], _DAMPINGS[damping]

    def two_lines(self) -> list[Line]:
        """The two strongest lines of any weights, the stronger first."""
        times, overlap, weight = self._signal
        scan = self
        found = [self.lines(1)[0][1]]
        # Each line is found again with the other taken out, as close lines pull on each other.
        for _ in range(5):
            frequency, height, damping = found[-1]
            phase = scan.phase_at(frequency, damping)
            wave = height * np.exp((1j * frequency - damping) * times + 1j * phase)
            scan = LineScan(self._spectrum, Signal(times, overlap - weight * wave.conj(), weight))
            found.append(scan.lines(1, near=frequency)[0][1])
        return sorted(found[-2:], key=lambda line: -line.weight)

    def cosine_products(self, count: int) -> list[tuple[float, float, list[float]]]:
        """Candidates (centre, damping, frequencies) for the signal as a product of `count` cosines.

        Such a product is real, so the square of the signal rotates at twice the centre frequency.
        """
        times, overlap, weight = self._signal
        spectrum = self._spectrum
        power = np.sqrt(self._gains[1])
        reach = min(_PAIR_REACH * spectrum.step / 2, spectrum.limit)
        strongest = 0.0 if spectrum.aliased else spectrum.frequencies[power.argmax()]
        near = np.abs(spectrum.frequencies - strongest) <= reach
        visible = spectrum.frequencies[near & (power >= 0.3 * power.max())]
        fine = strongest + np.arange(-reach, reach, spectrum.step / 4)
        squared = (np.exp(2j * np.outer(fine, times)) @ (overlap**2 / weight.clip(1e-9))).real
        candidates = []
        for centre in fine[peaks(squared, 3)]:
            real = (overlap * np.exp(1j * centre * times)).real
            top = min(1.5 * np.abs(visible - centre).max() + 10, reach, spectrum.period / 4)
            grid = np.linspace(0, top, min(int(top / 0.7) + 2, _PRODUCT_POINTS))
            for gain, damping, found in self._best_products(real, grid, count):
                candidates.append((gain, centre, damping, found))
        # Of centres that alias each other, the one nearer to zero is the likelier.
        candidates.sort(key=lambda c: -c[0] * (1 - 0.05 * abs(c[1] - strongest) / reach))
        return [candidate[1:] for candidate in candidates[: count + 1]]

    def _best_products(
        self, signal: np.ndarray, grid: np.ndarray, count: int
    ) -> list[tuple[float, float, list[float]]]:
        """Exhaustive over two cosines at a time, from several starts."""
        rng = np.random.default_rng(0)
        times, _, weight = self._signal
        cosines = np.cos(np.outer(grid, times)).astype(np.float32)
        squares = cosines**2
        found: dict[tuple, tuple[float, float, list[float]]] = {}
        for restart in range(3 if count < 3 else _PRODUCT_RESTARTS):
            damping = _DAMPINGS[1 + restart % 3]
            # One cosine is a pair whose second member stays at zero frequency.
            chosen = np.zeros(max(count, 2), dtype=int)
            chosen[2:] = rng.integers(len(grid) // 2, size=len(chosen) - 2)
            partners = slice(None) if count > 1 else slice(1)
            for pair in [*combinations(range(len(chosen)), 2)] * (1 if count < 3 else 2):
                rest = np.exp(-damping * times) * cosines[np.delete(chosen, pair)].prod(axis=0)
                overlap = (cosines * np.float32(signal * rest)) @ cosines[partners].T
                norm = (squares * np.float32(weight * rest**2)) @ squares[partners].T
                gain = np.maximum(overlap, 0) ** 2 / (norm + 1e-9)
                chosen[list(pair)] = np.unravel_index(gain.argmax(), gain.shape)
            entry = float(gain.max()), damping, sorted(grid[chosen[:count]].clip(0.5))
            key = tuple(np.round(np.array(entry[2]) / 3))
            found[key] = max(entry, found.get(key, entry))
        return list(found.values())
