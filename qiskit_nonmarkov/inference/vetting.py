"""A fit of data that are not quite as they seem: with unknown noise, or with a faulty point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.decide.standing import standing_of
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.observations import Observations, has_sweep
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.signal import has_signal

# A delay is faulty if it is this many standard errors off, and all the others fit without it.
_FAULTY_FROM = 6.0
# The median of the square of a normal variable.
_MEDIAN_SQUARE = 0.455


class FaultyPoint(NamedTuple):
    """A delay that was left out, and how far it is from the fit to the others."""

    delay: float
    sigmas: float


def vetted_fit(dataset: Dataset, context: Context) -> tuple[Fit, FaultyPoint | None]:
    """The fit, with the noise taken from the scatter if need be, and without a faulty delay."""
    fit = _with_known_noise(dataset, context)
    standing = standing_of(fit, has_signal(fit))
    times, scores = _scores(fit, fit.observations)
    is_poor = bool(standing.doubts) and not standing.dead
    if scores.max() > _FAULTY_FROM / 1.2 or is_poor:
        # A faulty first point pulls the whole curve towards itself, and need not be the worst.
        suspects = {times[scores.argmax()], *times[: int(is_poor or scores[0] > 3)]}
        trials = [_without(dataset, context, time * fit.duration) for time in sorted(suspects)]
        if found := max(filter(None, trials), key=lambda trial: trial[1].sigmas, default=None):
            return found
    return fit, None


def _without(dataset: Dataset, context: Context, delay: float) -> tuple[Fit, FaultyPoint] | None:
    """The fit without a delay's sweep circuits, if that delay is faulty."""
    calibrates = (dataset.delays == 0) & np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    is_suspect = np.isclose(dataset.delays, delay, rtol=1e-9, atol=0)
    # In a T1 sweep the point at zero delay looks like a calibration, but is alone.
    is_suspect &= ~calibrates | (calibrates.sum() == 1)
    if not is_suspect.any() or not has_sweep(rest := dataset.select(~is_suspect)):
        return None
    fit = _with_known_noise(rest, context)
    scale = fit.dataset.outcome_counts.sum() / rest.outcome_counts.sum()
    whole = replace(dataset, outcome_counts=dataset.outcome_counts * scale)
    times, scores = _scores(fit, Observations.of(whole, fit.duration))
    own = np.abs(times * fit.duration - delay).argmin()
    if standing_of(fit, has_signal(fit)).doubts or scores[own] < max(
        _FAULTY_FROM, 1.5 * np.delete(scores, own).max()
    ):
        return None
    return fit, FaultyPoint(delay, float(scores[own]))


def _scores(fit: Fit, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the largest residual at each in units of the typical one."""
    cells = observations.cells
    squares = cells.residuals(predict(fit.model, observations))[0] ** 2
    times, index = cells.distinct_times
    worst = np.zeros(len(times))
    np.maximum.at(worst, index, squares)
    return times, np.sqrt(worst / max(np.median(squares) / _MEDIAN_SQUARE, 1.0))


def _with_known_noise(dataset: Dataset, context: Context) -> Fit:
    """For nominal shots, the fit with as many shots as would give the scatter.

    The scatter is that between neighbouring residuals, so that a smooth misfit still shows as one.
    """
    fit = Fit.of(dataset, context)
    for _ in range(2 if dataset.shots_are_nominal else 0):
        cells = fit.observations.cells
        residuals = cells.residuals(predict(fit.model, fit.observations))[0]
        steps = np.diff(residuals[np.argsort(cells.time, kind="stable")]) ** 2 / 2
        # The cap keeps a faulty point from passing for noise.
        variance = np.minimum(steps, 16 * np.median(steps) / _MEDIAN_SQUARE).mean()
        variance *= len(cells) / max(len(cells) - fit.model.num_parameters / 2, 1)
        if abs(np.log(variance + 1e-12)) < 0.1:
            break
        counts = fit.dataset.outcome_counts / max(variance, 1e-3)
        fit = Fit.of(replace(fit.dataset, outcome_counts=counts), context)
    return fit
