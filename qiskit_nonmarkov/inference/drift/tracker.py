"""The frequency and the rates in each part of a run, measured against a fitted model.

A part is an interval of one job, or a whole job. Two jobs of one run hold different circuits, so
their counts cannot be compared directly, but a model of the qubit connects them. The model also
tells which quantity has jumped within a job, and how far.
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
# Among the many shifts of a scan, some fit better by chance. So a shift must gain this χ² over
# none.
_SCAN_COST = 10.0
# Another shift that is within this χ² of the best one fits about as well.
_RIVAL_MARGIN = 4.0
# A parameter with a larger error, in units of 1/(longest delay), counts as not measured.
_LARGEST_ERROR = 30.0


class Track(NamedTuple):
    """One quantity in each part of a run, in Hz or 1/s as the result of the same name has it.

    Attributes:
        values: The quantity, of shape (parts,). It is NaN in a part that does not measure it.
        errors: The standard errors, in the same shape.
        ambiguous: The indices of the parts in which another, distant value fits about as well.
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
    """The tracks of all quantities.

    Attributes:
        of: The tracks by result name, such as ``"detuning"``.
        deviance: The sum of the squared residuals of the parts' fits.
    """

    of: dict[str, Track]
    deviance: float


class _PartFit(NamedTuple):
    """The tracked parameters in one part, in the model's units, and the deviance of their fit.

    `is_aliased` says whether another frequency fits about as well.
    """

    values: np.ndarray
    errors: np.ndarray
    deviance: float = 0.0
    is_aliased: bool = False


@dataclass(frozen=True, eq=False)
class Tracker:
    """Measures how a few parameters of a fitted model differ between the parts of a run.

    Attributes:
        fit: The reference, which may be a fit of the whole run or of one part.
    """

    fit: Fit

    @cached_property
    def dispersion(self) -> float:
        """The factor by which the misfit of the model raises the variance of any result."""
        return _dispersion(self.fit.model, self.fit.observations)

    def track(self, parts: Sequence[Dataset]) -> Tracks:
        """Fit a few parameters in each part, with the rest of the model held fixed.

        They are the detuning, γφ, γ↓ if it was measured, and the strongest beat if there is one.
        """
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
        """Return the deviance of the unchanged model summed over `parts`, and the model's cost.

        The cost is the search's penalty for the model's mechanisms. The deviance of the fit itself
        would not do: it adds up the counts of a setting that several parts share, and so hides how
        the parts differ.
        """
        best = self.fit.ranking.reported
        deviance = sum(self._likelihood(part).deviance(best.model) for part in parts)
        return deviance, self.fit.ranking.costs[best]

    @cached_property
    def _is_dead(self) -> bool:
        """Whether the qubit has no usable readout or no signal, so that nothing can be tracked."""
        return bool(self.fit.likelihood.readouts[0].doubts) or not has_signal(self.fit)

    def _likelihood(self, part: Dataset) -> Likelihood:
        fit = self.fit
        # What the user has fixed for the whole run may still have changed within it.
        context = replace(fit.context, constraints=Constraints())
        observations = Observations.of(part, fit.duration)
        return Likelihood(observations, fit.likelihood.readouts, context, part.gate_time)

    def _fit_part(self, part: Dataset, keys: list[Key]) -> _PartFit:
        """Fit the parameters `keys` to one part, in units of 1/(longest delay).

        A beat may have jumped far, so starting values from 0.3 to 3 times its size are tried.
        """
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
        """Return the model at the frequency of a part, and whether another frequency fits as well.

        A matched filter finds the frequency. With n shots of mean m in a cell at the delay t, where
        the model expects the real part of ξ, a shift δ lowers χ² by about

            G(δ) = 2 Re Σ n m ξ exp(iδt).

        A part with few delays has several peaks of nearly one height, so distant shifts pay a cost
        and the smallest wins. A grid can miss the top of a peak by hundreds in χ², so Newton's
        method first climbs each peak.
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
    """Return the factor on variances that allows for a model's misfit. It is 1 if the model fits.

    A wrong model is wrong in the same way in all cells of one delay, so its error does not average
    over the cells as shot noise does. The excess of χ² therefore counts per delay:

        factor = 1 + (reduced χ² − 1) · cells / delays.
    """
    cells = observations.cells
    goodness = cells.goodness(predict(model, observations), 0)
    return 1 + (goodness.dispersion - 1) * len(cells) / len(cells.distinct_times[0])
