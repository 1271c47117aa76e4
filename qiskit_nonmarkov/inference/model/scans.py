"""Scans of the likelihood over whole frequency grids, which is where starting values come from.

Random starts rarely find the best of its many optima. Each scan holds most of the model fixed, in
the Gaussian approximation, so that it reduces to a few matrix products.
"""

from itertools import combinations

import numpy as np

from qiskit_nonmarkov.inference.model import expectation as model
from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DAMPING,
    DECAY,
    ENVELOPE,
    FALSE_ONE,
    FALSE_ZERO,
    FREQUENCY,
    IMBALANCE,
    PHASE,
    THERMAL,
    slot,
)
from qiskit_nonmarkov.inference.model.observations import UNREAD, Observations
from qiskit_nonmarkov.inference.numerics.spectrum import Spectrum, peaks, sum_by

_DAMPINGS = np.array([0.3, 1.2, 3.0, 7.0, 16.0])
_PRODUCT_RESTARTS = 12
_PRODUCT_POINTS = 250


class Scanner:
    """The scans of one qubit's coherence cells."""

    def __init__(self, observations: Observations, stretch: int) -> None:
        self._cells, self._times = observations.coherence, observations.times
        self._time_index = observations.time_index
        self._weights = 1 / self._cells.variance
        self.spectrum = Spectrum.of(self._times, stretch)

    def splittings(self, values: np.ndarray, position: int, count: int) -> np.ndarray:
        """Candidates for a spectator's J, from the phase between its two readings.

        Everything else that acts on the main qubit is common to both, and cancels.
        """
        cells, k = self._cells, position - 1
        signal = (
            cells.shots * (cells.mean - model.main_readout(values)[0]) * cells.projection.conj()
        )
        signal = signal * ((cells.outcome[k] != UNREAD) & (np.abs(cells.excited[k] - 0.5) < 0.49))
        keys = np.vstack([self._time_index, cells.excited, np.delete(cells.outcome, k, axis=0)])
        distinct, group = np.unique(keys, axis=1, return_inverse=True)
        zero, one = (sum_by(group, signal * (cells.outcome[k] == bit)) for bit in (0, 1))
        false_one, false_zero = (values[slot(position, kind)] for kind in (FALSE_ONE, FALSE_ZERO))
        ground = (1 - false_zero) * zero - false_zero * one
        excited = (1 - false_one) * one - false_one * zero
        shots, time_index = np.bincount(group, cells.shots), distinct[0].astype(int)
        cross = sum_by(time_index, excited * ground.conj() / shots)
        # Delays at which the coherence is gone would add only noise.
        power = np.bincount(time_index, (np.abs(zero) ** 2 + np.abs(one) ** 2) / shots)
        share = (1 - np.bincount(time_index) / power.clip(1e-9)).clip(0.02)
        heights = (self.spectrum.phases @ (share * cross).conj()).real
        return self.spectrum.frequencies[peaks(heights, count)] / 2

    def local(self, values: np.ndarray, *, with_beat: bool) -> np.ndarray:
        """`values` with the best frequency, damping and beat for its couplings."""
        signal, weight = self._local_signal(values)
        decays = np.exp(-np.outer(_DAMPINGS, self._times))
        overlap = ((signal * decays) @ self.spectrum.phases.T).real
        frequencies = self.spectrum.frequencies
        result = values.copy()
        result[[PHASE, ENVELOPE, BEAT, IMBALANCE]] = 0
        if not with_beat:
            gain = _gain(overlap, (decays**2 @ weight)[:, None])
            damping, line = np.unravel_index(gain.argmax(), gain.shape)
            result[[FREQUENCY, DAMPING]] = frequencies[line], _DAMPINGS[damping]
            return result
        # A beat is two lines. One of them is among the highest points, the other anywhere.
        anchors = np.argsort(-overlap[:3].max(axis=0))[:12]
        gaps = np.abs(anchors[:, None] - np.arange(len(frequencies)))
        half_gaps = (frequencies - frequencies[0]) / 2
        norms = (decays**2 * weight) @ np.cos(np.outer(self._times, half_gaps)) ** 2
        gain = _gain((overlap[:, anchors, None] + overlap[:, None, :]) / 2, norms[:, gaps])
        damping, anchor, line = np.unravel_index((gain * (gaps > 0)).argmax(), gain.shape)
        centre = (frequencies[anchors[anchor]] + frequencies[line]) / 2
        result[[FREQUENCY, DAMPING, BEAT]] = (
            centre,
            _DAMPINGS[damping],
            half_gaps[gaps[anchor, line]],
        )
        return result

    def coupling(self, values: np.ndarray, position: int, anchor: int) -> np.ndarray:
        """χ² at each J = frequency/2 of one spectator.

        `anchor` is what stays put: its lower line (0), the centre (1) or its upper line (2).
        """
        cells, k = self._cells, position - 1
        offset, contrast = model.main_readout(values)
        others = np.delete(model.spectator_factors(values, cells)[0], k, axis=0).prod(axis=0)
        rest = contrast * cells.projection * model.local_factor(values, cells.time) * others

        index, decay = self._time_index, values[slot(position, DECAY)] + 1e-9
        excited = cells.excited[k] * (1 - 2 * values[THERMAL]) + values[THERMAL]
        if_ground, if_excited = model.reading_weights(values, cells.outcome)[:, k]
        survival = np.exp(-decay * self._times)
        chance = if_ground + (if_excited - if_ground) * excited * survival[index] + 1e-12
        # The factor is linear in three waves: the spectator stays in 0, decays, or stays in 1.
        shares = np.array([if_ground * (1 - excited), if_ground * excited, if_excited * excited])
        kept = self.spectrum.phases * survival
        jumped = (decay / (decay - 1j * self.spectrum.frequencies))[:, None] * (1 - kept)
        waves = [np.ones_like(kept), jumped, kept]
        if anchor:
            change = self.spectrum.frequencies / 2 - values[slot(position, COUPLING)]
            turn = np.exp(-1j * anchor * np.outer(change, self._times))
            waves = [wave * turn for wave in waves]

        parts, centred = rest * shares / chance, cells.mean - offset
        chisq = np.full(len(kept), self._weights @ centred**2)
        for a, wave in enumerate(waves):
            weighted = self._weights * parts[a]
            chisq -= 2 * (wave @ sum_by(index, weighted * centred)).real
            for b in range(a + 1):
                squares = (wave * waves[b]) @ sum_by(index, weighted * parts[b])
                squares += (wave * waves[b].conj()) @ sum_by(index, weighted * parts[b].conj())
                chisq += squares.real / (2 if a == b else 1)
        return chisq

    def weak_line(self, values: np.ndarray) -> tuple[float, float, float]:
        """The best faint copy of the whole signal: its gain in χ², frequency shift and weight."""
        cells, (offset, contrast) = self._cells, model.main_readout(values)
        factors = model.spectator_factors(values, cells)[0].prod(axis=0)
        ideal = contrast * cells.projection * model.local_factor(values, cells.time) * factors
        residual = cells.mean - offset - ideal.real
        change = self.spectrum.phases - 1
        overlap = (change @ sum_by(self._time_index, self._weights * residual * ideal)).real
        norm = np.abs(change) ** 2 @ np.bincount(self._time_index, self._weights * abs(ideal) ** 2)
        gain = _gain(overlap, norm / 2)
        best = gain.argmax()
        return gain[best], self.spectrum.frequencies[best], gain[best] / max(overlap[best], 1e-12)

    def cosine_products(self, values: np.ndarray, count: int) -> list[tuple[float, float, list]]:
        """Candidates (centre, damping, frequencies) for the signal as a product of `count` cosines.

        Such a product is real, so the square of the signal rotates at twice the centre frequency.
        """
        signal, weight = self._local_signal(values)
        frequencies, phases = self.spectrum.frequencies, self.spectrum.phases
        fine = np.linspace(frequencies[0], frequencies[-1], 4 * len(frequencies))
        squared = (np.exp(2j * np.outer(fine, self._times)) @ (signal**2 / weight.clip(1e-9))).real
        power = np.abs(phases @ (signal * np.exp(-self._times)))
        visible = frequencies[power >= 0.3 * power.max()]
        candidates = []
        for centre in fine[peaks(squared, 3)]:
            real = (signal * np.exp(1j * centre * self._times)).real
            reach = min(1.5 * np.abs(visible - centre).max() + 10, self.spectrum.limit)
            grid = np.linspace(0, reach, min(int(reach / 0.7), _PRODUCT_POINTS))
            for gain, damping, found in self._best_products(real, weight, grid, count):
                candidates.append((gain, centre, damping, found))
        # Of centres that alias each other, the one nearer to zero is the likelier.
        candidates.sort(key=lambda c: -c[0] * (1 - 0.05 * abs(c[1]) / self.spectrum.limit))
        return [candidate[1:] for candidate in candidates[: count + 1]]

    def _best_products(
        self, signal: np.ndarray, weight: np.ndarray, grid: np.ndarray, count: int
    ) -> list[tuple[float, float, list]]:
        """Exhaustive over two cosines at a time, from several starts."""
        rng = np.random.default_rng(0)
        cosines = np.cos(np.outer(grid, self._times)).astype(np.float32)
        squares = cosines**2
        found: dict[tuple, tuple[float, float, list]] = {}
        for restart in range(3 if count < 3 else _PRODUCT_RESTARTS):
            damping = _DAMPINGS[1 + restart % 3]
            # One cosine is a pair whose second member stays at zero frequency.
            chosen = np.zeros(max(count, 2), dtype=int)
            chosen[2:] = rng.integers(len(grid) // 2, size=len(chosen) - 2)
            partners = slice(None) if count > 1 else slice(1)
            for pair in [*combinations(range(len(chosen)), 2)] * (1 if count < 3 else 2):
                rest = np.exp(-damping * self._times) * cosines[np.delete(chosen, pair)].prod(
                    axis=0
                )
                overlap = (cosines * np.float32(signal * rest)) @ cosines[partners].T
                gain = _gain(
                    overlap, (squares * np.float32(weight * rest**2)) @ squares[partners].T
                )
                chosen[list(pair)] = np.unravel_index(gain.argmax(), gain.shape)
            entry = float(gain.max()), damping, sorted(grid[chosen[:count]].clip(0.5))
            key = tuple(np.round(np.array(entry[2]) / 3))
            found[key] = max(entry, found.get(key, entry))
        return list(found.values())

    def _local_signal(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Per delay, A and B in χ² ≈ const − 2·Re(A·L) + B·|L|², where L is the local factor."""
        cells = self._cells
        rest = cells.projection * model.spectator_factors(values, cells)[0].prod(axis=0)
        centred = cells.mean - model.main_readout(values)[0]
        signal = sum_by(self._time_index, cells.shots * centred * rest)
        return signal, np.bincount(self._time_index, cells.shots * np.abs(rest) ** 2) / 2


def _gain(overlap: np.ndarray, norm: np.ndarray) -> np.ndarray:
    """The fall in χ² from a template with a free, positive amplitude."""
    return np.maximum(overlap, 0) ** 2 / (norm + 1e-9)
