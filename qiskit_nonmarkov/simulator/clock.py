"""The wall clock of a job, and the noise that changes from shot to shot.

A `Clock` draws slow noise once for a whole job, as traces over time, so that all circuits see the
same drift. `Shots` reads these traces at the time of each shot, and adds the noise that every shot
draws independently.
"""

from dataclasses import dataclass, field
from enum import IntEnum, auto

import numpy as np

from qiskit_nonmarkov.simulator.device import Device
from qiskit_nonmarkov.simulator.gaussian_noise import FLICKER_CUTOFF

# The number of points of a trace. They resolve 1 Hz in a job of up to half an hour.
_POINTS = 4096
# The longest period of the 1/f noise, in job durations. Periods beyond one give a job its trend.
_LONGEST_PERIOD = 4
# The RMS that noise with the spectrum 1/f, below 1 Hz, has within a job of a minute.
_RMS_OVER_A_MINUTE = 2.2
# The coherence time of a noise line, in seconds. A perfectly coherent line could stay in step with
# the shots, and its phase would then not average out.
_LINE_COHERENCE = 0.1


class _Stream(IntEnum):
    """The kinds of trace. Each draws from an independent stream of random numbers."""

    FREQUENCY = auto()
    RELAXATION = auto()
    SWITCHES = auto()
    LINE = auto()


@dataclass(frozen=True, eq=False)
class Clock:
    """The slow noise of one job, as traces of `_POINTS` values that span the job evenly.

    Attributes:
        duration: The length of the job, in seconds.
        seed: The seed of the traces. Jobs with the same seed and duration see the same drift.
    """

    duration: float
    seed: int
    _traces: dict[tuple, np.ndarray] = field(default_factory=dict)

    def frequency_shifts(self, device: Device, site: int) -> np.ndarray:
        """Return the trace of a site's frequency minus its mean over the job, in rad/s."""
        return device.frequency_wander[site] * self._flicker(_Stream.FREQUENCY, site)

    def rate_factors(self, device: Device, site: int) -> np.ndarray:
        """Return the trace of a site's relaxation rate, divided by its mean over the job."""
        key = device, site
        if key not in self._traces:
            self._traces[key] = self._rate_factors(device, site)
        return self._traces[key]

    def _rate_factors(self, device: Device, site: int) -> np.ndarray:
        """Multiply a log-normal 1/f wander by each telegraph switch, and scale the mean to 1."""
        width = np.sqrt(np.log1p(device.relaxation_wander[site] ** 2))
        factors = np.exp(width * self._flicker(_Stream.RELAXATION, site))
        for number, (factor, dwell) in enumerate(device.switches[site]):
            factors = factors * factor ** self._telegraph(site, number, dwell)
        return factors / factors.mean()

    def line_phases(self, site: int) -> np.ndarray:
        """Return the trace of a noise line's phase error, a random walk in radians."""
        key = _Stream.LINE, site
        if key not in self._traces:
            rng = self._rng(key)
            step = np.sqrt(2 * self.duration / _POINTS / _LINE_COHERENCE)
            self._traces[key] = rng.uniform(0, 2 * np.pi) + rng.normal(0, step, _POINTS).cumsum()
        return self._traces[key]

    def _flicker(self, stream: _Stream, site: int) -> np.ndarray:
        """Return a trace of 1/f noise below 1 Hz, with mean 0 and an RMS near 1 over a minute."""
        key = stream, site
        if key not in self._traces:
            size = _LONGEST_PERIOD * _POINTS
            cycles = np.arange(1, size // 2)
            is_slow = cycles < FLICKER_CUTOFF * _LONGEST_PERIOD * self.duration
            waves = [1, 1j] @ self._rng(key).standard_normal((2, len(cycles)))
            spectrum = np.append(0, is_slow * waves / np.sqrt(cycles))
            trace = np.fft.irfft(spectrum, size)[:_POINTS] * size / 2
            self._traces[key] = (trace - trace.mean()) / _RMS_OVER_A_MINUTE
        return self._traces[key]

    def _telegraph(self, site: int, number: int, dwell: float) -> np.ndarray:
        """Return a trace that switches between 0 and 1, every `dwell` seconds on average."""
        key = _Stream.SWITCHES, site, number
        if key not in self._traces:
            rng = self._rng(key)
            flips = rng.poisson(self.duration / _POINTS / dwell, _POINTS)
            self._traces[key] = (rng.integers(2) + flips.cumsum()) % 2
        return self._traces[key]

    def _rng(self, key: tuple) -> np.random.Generator:
        return np.random.default_rng([self.seed, *key])


@dataclass(frozen=True, eq=False)
class Shots:
    """A set of shots of one circuit. The methods return one value for each shot.

    Attributes:
        clock: The job's slow noise.
        shares: When each shot runs, as a fraction of the job.
        rng: The generator for all that is drawn independently in each shot.
    """

    clock: Clock
    shares: np.ndarray
    rng: np.random.Generator
    _states: dict[int, np.ndarray] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.shares)

    def relaxation_rates(self, device: Device, site: int) -> np.ndarray:
        """Draw a site's relaxation rate in 1/s, with its second states, spread and wander."""
        rates, _ = self._rates_and_beats(device, site)
        if variance := device.relaxation_spread[site] ** 2:
            rates *= self.rng.gamma(1 / variance, variance, len(self))
        if device.relaxation_wander[site] or device.switches[site]:
            rates *= self._at_the_shots(self.clock.rate_factors(device, site))
        return rates

    def frequencies(self, device: Device, site: int) -> np.ndarray:
        """Draw a site's frequency in rad/s, with all the noise that is constant within a shot."""
        frequencies = np.full(len(self), device.frequency[site])
        if device.at_its_fastest.beat[site]:
            _, beats = self._rates_and_beats(device, site)
            is_upper = self.rng.random(len(self)) < (1 + device.beat_imbalance[site]) / 2
            frequencies += np.where(is_upper, beats, -beats)
        if device.slow_noise[site]:
            frequencies += device.slow_noise[site] * self.rng.standard_normal(len(self))
        if device.frequency_wander[site]:
            frequencies += self._at_the_shots(self.clock.frequency_shifts(device, site))
        return frequencies

    def line_phases(self, device: Device, site: int) -> np.ndarray:
        """Return the phase of a site's noise line at the start of each shot, in radians."""
        steady = device.line_frequency[site] * self.clock.duration * self.shares
        return steady + self._at_the_shots(self.clock.line_phases(site))

    def _rates_and_beats(self, device: Device, site: int) -> tuple[np.ndarray, np.ndarray]:
        """Return a site's relaxation rate and beat, given its second states in each shot.

        The states are drawn only once, so that the rate and the beat switch together.
        """
        if site not in self._states:
            shares = [state.share for state in device.second_states[site]]
            self._states[site] = self.rng.random((len(self), len(shares))) < shares
        return device.rates_and_beats(site, self._states[site])

    def _at_the_shots(self, trace: np.ndarray) -> np.ndarray:
        return trace[(self.shares * _POINTS).astype(int)]
