"""A classical two-state system that shifts a qubit's frequency.

Here and in the rest of this package, any consistent unit of time works. A parameter is a number,
or a column of numbers for several models at once; times run along the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence, segments, unechoed_share

Value = float | np.ndarray


@dataclass(frozen=True)
class TwoState:
    """A spectator, or a hidden system that a mechanism declares.

    Attributes:
        splitting: How much higher the qubit's frequency is in state 1 than in state 0.
        rate: The sum of the two switching rates.
        population: The probability of starting in state 1.
        equilibrium: The probability of state 1 after a long time.
        offset: The shift of the qubit's frequency in state 0.

    One that starts in either state and never switches gives a cosine:

    >>> beat = TwoState(splitting=4.0, offset=-2.0)
    >>> bool(np.isclose(beat.amplitudes(np.array(0.3)).sum(), np.cos(0.6)))
    True
    """

    splitting: Value
    rate: Value = 0.0
    population: Value = 0.5
    equilibrium: Value = 0.0
    offset: Value = 0.0

    def amplitudes(
        self, times: np.ndarray, main: PulseSequence = NO_PULSES, pulses: PulseSequence = NO_PULSES
    ) -> np.ndarray:
        """The factors on the qubit's coherence when this system ends in 0 and in 1.

        `main` and `pulses` are the pulse sequences of the qubit and of this system.
        """
        ground = 1 - self.population
        excited = self.population
        steps: dict[float, tuple[np.ndarray, ...]] = {}
        for share, sign, (_, flipped), _ in segments((main, pulses)):
            if share not in steps:
                steps[share] = self._propagator(share * times)
            a, b, c, d = steps[share] if sign > 0 else map(np.conj, steps[share])
            ground, excited = a * ground + b * excited, c * ground + d * excited
            if flipped:
                ground, excited = excited, ground
        both = np.array(np.broadcast_arrays(ground, excited))
        if np.any(self.offset):
            return both * np.exp(1j * self.offset * unechoed_share(main) * times)
        return both

    def envelope(self, times: np.ndarray) -> np.ndarray:
        """The modulus of its factor in a free idle, without the beating of two resolved lines."""
        up = self.rate * self.equilibrium
        start = self.population
        lines = (1 - start) * np.exp(-up * times) + start * np.exp((up - self.rate) * times)
        return np.where(
            np.abs(self.splitting) > self.rate, lines, abs(self.amplitudes(times).sum(axis=0))
        )

    def excited(self, times: np.ndarray, pulses: PulseSequence = NO_PULSES) -> np.ndarray:
        """The probability of ending in state 1."""
        return relaxed(self.kept, times, pulses, self.population, self.equilibrium)

    def kept(self, times: np.ndarray) -> np.ndarray:
        """The share of a departure from equilibrium that is left."""
        return np.exp(-self.rate * times)

    def _propagator(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """The elements of exp(G·t), for G = [[−up, down], [up, i·splitting − down]]."""
        if np.ndim(self.rate) == 0 and not self.rate:
            return (
                np.ones(times.shape),
                np.zeros(1),
                np.zeros(1),
                np.exp(1j * self.splitting * times),
            )
        up = self.rate * self.equilibrium
        down = self.rate - up
        gap = (down - up - 1j * self.splitting) / 2
        root = np.sqrt(gap * gap + up * down)
        slower = np.exp((root - up - gap) * times)
        # Written with expm1, this keeps its digits where the two eigenvalues meet.
        exponent = -2 * root * times - 1e-30
        change = np.expm1(exponent)
        even = slower * (1 + change / 2)
        odd = slower * times * change / exponent
        return even + gap * odd, down * odd, up * odd, even - gap * odd


def relaxed(
    kept: Callable[[np.ndarray], np.ndarray],
    times: np.ndarray,
    sequence: PulseSequence,
    start: Value,
    equilibrium: Value,
) -> np.ndarray:
    """The final population, where the share `kept(t)` of a departure from equilibrium lasts."""
    departure = (start - equilibrium) * kept(times)
    for time in sequence.times:
        # A pulse reverses the departure so far, and adds one of its own.
        departure = (1 - 2 * equilibrium) * kept((1 - time) * times) - departure
    return equilibrium + departure
