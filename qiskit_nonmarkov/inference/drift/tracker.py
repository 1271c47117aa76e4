"""The frequency and the rates in each part of a run, measured against a fitted model.

Two jobs of one run hold different circuits, so their counts cannot be compared directly. A model
of the qubit connects them. It also tells which quantity has jumped within a job, and how far.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Constraints
from qiskit_nonmarkov.inference.evidence.fit_evidence import has_signal
from qiskit_nonmarkov.inference.model.expectation import Expectation, predict
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import FREQUENCY, Key, Model
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.model.problem import Problem
from qiskit_nonmarkov.inference.numerics.least_squares import covariance
from qiskit_nonmarkov.inference.numerics.spectrum import distance_cost, peaks, sum_by
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.results.released_names import BEAT

# The shifts of the frequency that are scanned, in radians over the longest delay.
_SHIFTS = np.arange(-800, 801) / 2
# A scan offers chance many shifts to pick from, so one must gain this χ² over no shift.
_SCAN_COST = 10.0
# Another shift that is within this χ² of the best one fits about as well.
_RIVAL_MARGIN = 4.0
# A parameter with a larger error, in units of the longest delay, was not measured.
_LARGEST_ERROR = 30.0


class Track(NamedTuple):
    """One quantity in each part, in SI units and as the results define it. NaN is unmeasured.

    Attributes:
        ambiguous: The parts in which another, distant value fits about as well.
    """

    values: np.ndarray
    errors: np.ndarray
    ambiguous: tuple[int, ...] = ()

    @property
    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The change from each part to the next, and its error."""
        return np.diff(self.values), np.hypot(self.errors[1:], self.errors[:-1])

    @property
    def p_value(self) -> float:
        """The p-value of the hypothesis that the quantity does not change."""
        known = np.isfinite(self.errors)
        if known.sum() < 2:
            return 1.0
        values = self.values[known]
        weights = self.errors[known] ** -2
        squares = weights @ (values - np.average(values, weights=weights)) ** 2
        return float(chdtrc(known.sum() - 1, squares))


class Tracks(NamedTuple):
    """The tracks by the names of their results, and the deviance that they leave in all parts."""

    of: dict[str, Track]
    deviance: float


class _PartFit(NamedTuple):
    values: np.ndarray
    errors: np.ndarray
    deviance: float = 0.0
    is_aliased: bool = False


@dataclass(frozen=True, eq=False)
class Tracker:
    """Follows `fit`, which may be of a whole run or of one part, through the parts of that run."""

    fit: Fit

    @cached_property
    def dispersion(self) -> float:
        """The factor by which the misfit of the model raises the variance of any result."""
        return _dispersion(self.fit.model, self.fit.observations)

    def track(self, parts: Sequence[Dataset]) -> Tracks:
        """Fit the detuning, the two rates and any beat in each part, with all else held fixed."""
        fit = self.fit
        turn = 2 * np.pi
        scales = {"detuning": (FREQUENCY, -1 / turn), "gamma_phi": ((0, "dephasing"), 0.5)}
        if fit.observations.relaxation_is_measured(0):
            scales["gamma_down"] = (0, "decay"), 1.0
        if fit.model.beats:
            scales[BEAT] = fit.model.beats[0], 0.5 / turn
        keys, factors = zip(*scales.values(), strict=True)
        found = [self._fit_part(part, list(keys)) for part in parts]
        units = np.array(factors) / fit.duration
        values = np.array([part.values for part in found]) * units
        errors = np.array([part.errors for part in found]) * np.abs(units)
        tracks = {name: Track(values[:, k], errors[:, k]) for k, name in enumerate(scales)}
        aliased = tuple(k for k, part in enumerate(found) if part.is_aliased)
        tracks["detuning"] = tracks["detuning"]._replace(ambiguous=aliased)
        return Tracks(tracks, sum(part.deviance for part in found))

    def score(self, parts: Sequence[Dataset]) -> tuple[float, float]:
        """The deviance of the unchanged model in `parts`, and the search's cost of that model.

        The fit's own deviance would not do: it adds up the counts of a setting that several parts
        share, and so hides how the parts differ.
        """
        best = self.fit.ranking.reported
        deviance = sum(self._likelihood(part).deviance(best.model) for part in parts)
        return deviance, self.fit.ranking.costs[best]

    @cached_property
    def _is_dead(self) -> bool:
        return bool(self.fit.likelihood.readouts[0].doubts) or not has_signal(self.fit)

    def _likelihood(self, part: Dataset) -> Likelihood:
        fit = self.fit
        # What the user has fixed for the whole run may still have changed within it.
        context = replace(fit.context, constraints=Constraints())
        observations = Observations.of(part, fit.duration)
        return Likelihood(observations, fit.likelihood.readouts, context, part.gate_time)

    def _fit_part(self, part: Dataset, keys: list[Key]) -> _PartFit:
        """The parameters `keys` in one part, in units of the longest delay."""
        model = self.fit.model
        likelihood = self._likelihood(part)
        observations = likelihood.observations
        if self._is_dead or not len(observations.cells):
            unknown = np.full(len(keys), np.nan)
            return _PartFit(unknown, unknown, np.inf if self._is_dead else 0.0)
        starts = [model]
        if beat := next((key for key in keys if key in model.beats), None):
            starts += [model.updated({beat: model[beat] * s}) for s in np.geomspace(0.3, 3, 24)]
        start, is_aliased = min(
            (self._retuned(start, observations) for start in starts),
            key=lambda retuned: likelihood.deviance(retuned[0]),
        )
        best = Problem(likelihood, start, keys).minimise().model
        residuals, slopes = likelihood.residuals(Expectation(best, observations, keys))
        errors = np.sqrt(covariance(slopes @ slopes.T).diagonal() * _dispersion(best, observations))
        errors[errors > _LARGEST_ERROR] = np.nan
        values = np.where(np.isnan(errors), np.nan, [best[key] for key in keys])
        return _PartFit(values, errors, float(residuals @ residuals), is_aliased)

    def _retuned(self, model: Model, observations: Observations) -> tuple[Model, bool]:
        """The model at the frequency of a part, and whether another frequency fits as well.

        A matched filter finds it. With n shots of mean m in a cell at the delay t, where the model
        expects the real part of ξ, a shift δ lowers χ² by about

            G(δ) = 2 Re Σ n m ξ exp(iδt).

        A part with few delays has several peaks of nearly one height, and the nearest should win.
        A grid can miss the top of a peak by hundreds in χ², so Newton's method climbs each first.
        """
        cells = observations.free
        if not len(cells):
            return model, False
        offset, contrast = model.readout()
        ideal = contrast * Expectation(model, observations).ideal[observations.coherence.is_free]
        times, index = cells.distinct_times
        overlap = 2 * sum_by(index, cells.shots * (cells.mean - offset) * ideal) / self.dispersion

        def terms(shifts: np.ndarray) -> np.ndarray:
            return np.exp(1j * np.outer(shifts, times)) * overlap

        shifts = _SHIFTS[np.abs(_SHIFTS) <= self.fit.spectrum.limit]
        shifts = shifts[peaks(terms(shifts).real.sum(axis=1), len(shifts))]
        for _ in range(2):
            turned = terms(shifts)
            steps = (turned.imag @ times) / (turned.real @ times**2).clip(1e-9)
            shifts = shifts - steps.clip(-0.5, 0.5)
        gains = terms(shifts).real.sum(axis=1) - distance_cost(10 * shifts)
        if gains.max() < overlap.real.sum() + _SCAN_COST:
            return model, False
        is_aliased = bool(np.count_nonzero(gains > gains.max() - _RIVAL_MARGIN) > 1)
        return model.updated({FREQUENCY: model[FREQUENCY] + shifts[gains.argmax()]}), is_aliased


def _dispersion(model: Model, observations: Observations) -> float:
    """The factor on variances that allows for a model's misfit; 1 where the model fits.

    A wrong model is wrong in the same way in all cells of one delay, so its error does not average
    over the cells as shot noise does. The excess of χ² therefore counts per delay:

        factor = 1 + (reduced χ² − 1) · cells / delays.
    """
    cells = observations.cells
    goodness = cells.goodness(predict(model, observations), 0)
    return 1 + (goodness.dispersion - 1) * len(cells) / len(cells.distinct_times[0])
