"""How far a qubit's frequency and relaxation rate wandered, as result rows and as time series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qiskit_nonmarkov.inference.drift.jumps import WINDOWS
from qiskit_nonmarkov.inference.drift.motion import FrequencySeries, Motion, Span, TimeSeries
from qiskit_nonmarkov.inference.drift.tracker import Track
from qiskit_nonmarkov.results.artifacts import StabilityTracks
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import RATE_SPREAD

# The shape of the mean decay also shows changes of the rate that are too fast for the time series.
# The fit's spread is therefore kept if it is larger by so many standard errors.
_CLEARLY_LARGER = 2.0


@dataclass(frozen=True, eq=False)
class Wander:
    """The main qubit's slow changes during one job, apart from its jumps.

    Attributes:
        qubit: The physical qubit.
        motion: Its time series in that job.
        spans: The intervals of the job that are analysed.
    """

    qubit: int
    motion: Motion
    spans: list[Span]

    @cached_property
    def frequency(self) -> FrequencySeries | None:
        """The frequency in rad/s without its jumps, or None if it cannot be followed."""
        return self.motion.wander(self.spans)

    @property
    def frequency_variance(self) -> tuple[float, float]:
        """The variance of the frequency beyond shot noise and its standard error, in (rad/s)².

        Both are 0 if the frequency cannot be followed.
        """
        size, error = self.frequency.beyond_noise() if self.frequency else (0.0, 0.0)
        return size**2, (size + error) ** 2 - size**2

    @property
    def may_revive(self) -> bool:
        """Whether the wander alone would cause a revival that is larger than the shot noise.

        One quadrature cannot tell the size of the wander, so there any change that is no jump
        counts.
        """
        if self.frequency is None:
            has_jumps = self.spans != [(0.0, 1.0)]
            return self.motion.readings.cells.has_one_quadrature and not has_jumps
        return self.frequency.revival() > self.frequency.resolution

    def added_to(self, rows: list[Estimate]) -> list[Estimate]:
        """Return the rows with ``frequency_wander`` and ``relaxation_spread``, where measured.

        Each is an RMS beyond shot noise. The fit may have a ``relaxation_spread`` too, from the
        shape of the decay. The value from the time series replaces it, unless the fit's is clearly
        larger.
        """
        main = (self.qubit,)
        # ``mse_model`` is in doubt just when the qubit shows no signal whose wander could be
        # followed.
        doubts = next((row.doubts for row in rows if row.name == "mse_model"), ())
        if self.frequency:
            size, error = np.divide(self.frequency.beyond_noise(), 2 * np.pi).tolist()
            rows = [*rows, Estimate("frequency_wander", size, main, error, "Hz", doubts)]
        if series := self.motion.rate_wander(self.spans):
            size, error = series.beyond_noise()
            fitted = [row for row in rows if row.name == RATE_SPREAD]
            gaps = [(row.value - size) / np.hypot(row.error or 0, error) for row in fitted]
            if max(gaps, default=0.0) < _CLEARLY_LARGER:
                rows = [row for row in rows if row.name != RATE_SPREAD]
                # A larger spread that the fit only hints at stays within two standard errors.
                hinted = max((row.value - size for row in fitted), default=0.0)
                error = float(np.hypot(error, max(hinted, 0.0) / 2))
                rows.append(Estimate(RATE_SPREAD, size, main, error, doubts=doubts))
        return rows

    def tracks(self, rows: list[Estimate]) -> dict[str, Track]:
        """Return the tracks of ``detuning`` and ``gamma_down`` in `WINDOWS` intervals of the job.

        The time series hold only changes, so they are centred on the fitted values in `rows`. The
        jumps are left in.
        """
        means = {row.name: row.value for row in rows if row.qubits == (self.qubit,)}
        found = {}
        if (series := self.motion.frequency) and "detuning" in means:
            longest = max(self.spans, key=lambda span: span[1] - span[0])
            centre = means["detuning"] + self.motion.mean_frequency(longest) / (2 * np.pi)
            found["detuning"] = _track(series, centre, -1 / (2 * np.pi))
        if self.motion.rate and "gamma_down" in means:
            found["gamma_down"] = _track(self.motion.rate, means["gamma_down"], means["gamma_down"])
        return found


def tracks_record(tracks: dict[str, Track], jumps: list[float]) -> StabilityTracks:
    """Build the artifact ``stability_tracks``.

    Args:
        tracks: By result name, a quantity in `WINDOWS` equal intervals of the job.
        jumps: The times of the jumps, as shares of the job.
    """
    return {
        "times": (np.arange(WINDOWS) + 0.5) / WINDOWS,
        "values": {name: track.values for name, track in tracks.items()},
        "errors": {name: track.errors for name, track in tracks.items()},
        "jumps": jumps,
    }


def _track(series: TimeSeries, centre: float, unit: float) -> Track:
    """Average a series into `WINDOWS` intervals, as the values `centre` + `unit`·series."""
    means = np.repeat(series.values, WINDOWS).reshape(WINDOWS, -1).mean(axis=1)
    error = abs(unit) * series.error * min(WINDOWS / len(series.values), 1) ** 0.5
    return Track(centre + unit * means, np.full(WINDOWS, error))
