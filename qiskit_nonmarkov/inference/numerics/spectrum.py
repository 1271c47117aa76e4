"""Frequency scans on any set of delays, which find the lines in a Ramsey signal.

`Spectrum` is the grid of frequencies that the delays can tell apart. `LineScan` matches damped
waves to a signal on that grid. Times are in units of the sweep, so frequencies are in radians over
the sweep, and a peak is about 2π wide.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.physics.mechanisms.declarations import Line

# Grid points to the width of a peak, and the most points on each side of zero for irregular delays.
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
    """A grid of angular frequencies, symmetric about zero, for times that end near 1.

    Attributes:
        frequencies: The evenly spaced grid.
        phases: exp(iωt), of shape (frequencies, times).
        period: The shift of frequency that evenly spaced delays cannot see. It is infinite for
            irregular delays.
    """

    frequencies: np.ndarray
    phases: np.ndarray
    period: float

    @staticmethod
    def of(times: np.ndarray) -> "Spectrum":
        """Return the grid for these distinct, ascending times.

        It ends at the Nyquist limit of evenly spaced delays, and far beyond that for irregular
        ones.
        """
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
        """Return Σ signal·exp(iωt), from shape (..., times) to shape (..., frequencies)."""
        return signals.astype(np.complex64) @ self.phases.T

    def doubled_transform(self, signals: np.ndarray) -> np.ndarray:
        """Return Σ signal·exp(2iωt), from shape (..., times) to shape (..., frequencies)."""
        return signals.astype(np.complex64) @ self._squared_phases.T

    @cached_property
    def _squared_phases(self) -> np.ndarray:
        return self.phases**2


@lru_cache(maxsize=3)
def _spectrum(key: bytes) -> Spectrum:
    """Build the grid for the times whose bytes are `key`, which makes them hashable.

    The delays alias if their window function |mean exp(iωt)| returns nearly to 1 after its central
    peak. The first such return is the period.
    """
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
    """Return the penalty in χ² for a line that is `shift` radians per sweep from the qubit's.

    The wider the range that is searched, the higher its best chance peak (the look-elsewhere
    effect). A line that makes n turns in the sweep pays 2·ln(n/16), and nothing below 16 turns.
    """
    return 2 * np.log(np.maximum(np.abs(shift) / _NEAR, 1))


def peaks(heights: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of the `count` highest local maxima, highest first. Ends count too."""
    padded = np.concatenate([[-np.inf], heights, [-np.inf]])
    found = np.flatnonzero((heights >= padded[:-2]) & (heights > padded[2:]))
    return found[np.argsort(-heights[found])[:count]]


def sum_by(index: np.ndarray, values: np.ndarray, size: int = 0) -> np.ndarray:
    """Add up complex `values` by `index`, as `np.bincount` does for real ones."""
    return np.bincount(index, values.real, size) + 1j * np.bincount(index, values.imag, size)


# The decay rates of the templates, in units of the sweep.
_DAMPINGS = np.array([0.3, 1.2, 3.0, 7.0, 16.0, 40.0])
# How many grid points from the strongest line its partner is looked for: 200 turns per sweep.
_PAIR_REACH = 800
# The random starts of a search for three or more cosines, and the most frequencies on its grid.
_PRODUCT_RESTARTS = 12
_PRODUCT_POINTS = 250


class Signal(NamedTuple):
    """Data reduced to what a scan needs: χ² ≈ const + Σ_t [B·|L|² − 2·Re(A·L)] for a wave L(t).

    Attributes:
        times: The distinct times.
        overlap: A at each time: the weighted data, times the known part of the model.
        weight: B at each time.
    """

    times: np.ndarray
    overlap: np.ndarray
    weight: np.ndarray


class LineScan:
    """A matched filter for damped waves exp((iω − γ)t), over a grid of ω and a few γ.

    The gain of a template is the fall in χ² when its amplitude and phase are fitted.
    """

    def __init__(self, spectrum: Spectrum, signal: Signal) -> None:
        self._spectrum, self._signal = spectrum, signal
        self._decays = np.exp(-np.outer(_DAMPINGS, signal.times))
        self._overlaps = spectrum.transform(signal.overlap * self._decays)
        self._norms = self._decays**2 @ signal.weight + 1e-9

    @cached_property
    def _gains(self) -> np.ndarray:
        """The gain of each single wave, of shape (dampings, frequencies)."""
        return (self._overlaps.real**2 + self._overlaps.imag**2) / self._norms[:, None].astype("f")

    def lines(self, count: int, near: float | None = None) -> list[tuple[float, Line]]:
        """Return the `count` best single lines as (gain, line), best first.

        A line's weight is its amplitude. With `near`, only lines within about 100 turns per sweep
        of that frequency count.
        """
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
        """Return the phase at time zero of the best wave with this frequency and damping."""
        wave = np.exp((1j * frequency - damping) * self._signal.times)
        return -float(np.angle(self._signal.overlap @ wave))

    def pair(self) -> tuple[float, float, float, float]:
        """Find the best two lines of equal amplitude and phase, which make a beat.

        One of the two is taken from the strongest single lines, and the other is scanned around it.

        Returns:
            The gain, the two frequencies, and their common damping.
        """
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
        """Return the two strongest lines, of any amplitudes, with the stronger first."""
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
        """Find starts for the signal as exp((iω − γ)t) · Π cos(νt), with `count` cosines.

        Spectators in |+⟩ that decay slowly give such a product, with ν = J (equation C64 of the
        paper). The product is real, so the square of the signal rotates at 2ω. That gives the
        centre ω without knowing any ν.

        Returns:
            Up to `count` + 1 candidates (ω, γ, the list of ν), best first.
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
        """Match a product of `count` cosines with frequencies from `grid` to a real signal.

        A full scan would take grid^count steps. So two cosines at a time are scanned while the
        others are held, from several random starts.

        Returns:
            The distinct optima as (gain, damping, frequencies).
        """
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
