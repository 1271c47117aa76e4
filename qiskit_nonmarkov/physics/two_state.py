"""A classical two-state system that shifts a qubit's frequency.

ZZ coupling is diagonal, so only a spectator's populations act on the main qubit. A spectator is
therefore the same kind of object as a random telegraph fluctuator, and one 2×2 matrix describes
either. The package's docstring gives the units and the shapes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qiskit_nonmarkov.physics.sequences import NO_PULSES, PulseSequence, segments, unechoed_share

# A number, or a column of shape (models, 1) for a batch of models.
Value = float | np.ndarray


@dataclass(frozen=True)
class TwoState:
    """A spectator qubit or a hidden fluctuator, as the main qubit feels it.

    A spectator with the coupling J has the splitting 2J and the rate 1/T1.

    Attributes:
        splitting: How much higher the qubit's angular frequency is in state 1 than in state 0.
        rate: The sum of the switching rates up and down.
        population: The probability of starting in state 1.
        equilibrium: The probability of state 1 after a long time.
        offset: The shift of the qubit's angular frequency in state 0.

    A system that starts in either state and never switches gives a cosine:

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
        """Return the factor by which this system multiplies the qubit's coherence, by final state.

        Let a_s(t) be the part of the coherence for which the system is in state s. Then

            da/dt = G·a,   G = [[−up, down], [up, i·splitting − down]],   a(0) = (1 − p, p),

        where p is `population`, up = rate·equilibrium and down = rate − up. A π pulse on the qubit
        conjugates G, and a pulse on this system swaps the two parts. The `offset` adds a phase that
        is common to both.

        For a spectator that only decays, (a₀ + a₁)·exp(−iJt) is its factor in equation 54 of the
        paper (p = 1/2) or equation C78 (any p). The phase exp(−iJt) is left out here, because
        frequencies are counted from the line with the spectator in |0⟩ and not from ω₀.

        Args:
            times: The durations of the idles, along the last axis.
            main: The pulses on the qubit.
            pulses: The pulses on this system.

        Returns:
            A complex array whose first axis is the final state, 0 or 1, and whose last is `times`.
            Sum over the first axis if the system is not measured.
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
        """Return the envelope of |a₀ + a₁| in an idle without pulses.

        If the splitting exceeds the switching rate, the qubit has two resolved lines that beat. The
        envelope is then the probability that the system has not yet switched. Otherwise the lines
        have merged, and the envelope is the modulus itself.
        """
        up = self.rate * self.equilibrium
        start = self.population
        lines = (1 - start) * np.exp(-up * times) + start * np.exp((up - self.rate) * times)
        return np.where(
            np.abs(self.splitting) > self.rate, lines, abs(self.amplitudes(times).sum(axis=0))
        )

    def excited(self, times: np.ndarray, pulses: PulseSequence = NO_PULSES) -> np.ndarray:
        """Return the probability that this system is in state 1 after idles with these pulses."""
        return relaxed(self.kept, times, pulses, self.population, self.equilibrium)

    def kept(self, times: np.ndarray) -> np.ndarray:
        """Return exp(−rate·t), the fraction of a departure from equilibrium that is left."""
        return np.exp(-self.rate * times)

    def _propagator(self, times: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the four elements of exp(G·t), row by row, for the G of `amplitudes`.

        This is the cosh and sinh form of a 2×2 exponential, as in equation C27 of the paper. The
        slower exponential is factored out, so that nothing overflows at long times.
        """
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
        # With expm1, the result stays accurate where the two eigenvalues meet and root → 0.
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
    """Return the excited population of a relaxing two-level system after an idle with π pulses.

    Args:
        kept: Maps durations to the fraction of a departure from equilibrium that survives. This is
            exp(−t/T1), or its average if T1 differs from shot to shot.
        times: The durations of the idles, along the last axis.
        sequence: The pulses, each of which swaps the two populations.
        start: The initial excited population.
        equilibrium: The excited population after a long time without pulses.
    """
    departure = (start - equilibrium) * kept(times)
    for time in sequence.times:
        # A pulse maps the departure d to (1 − 2·equilibrium) − d. The new constant then decays for
        # the rest of the idle.
        departure = (1 - 2 * equilibrium) * kept((1 - time) * times) - departure
    return equilibrium + departure
