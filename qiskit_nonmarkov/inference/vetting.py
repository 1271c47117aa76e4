"""The fit of a sweep in which one delay may be faulty.

One bad point can make the search add a mechanism that is not there. So a suspect delay is left out
and the search is repeated. The delay stays out only if it is 6σ from the new fit, if no other point
is nearly as far, and if the new fit is good. The points of all sweeps at that delay go with it. It
may still be a true point that no model describes, so the error of every value is widened by its
distance from the fit with all points.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.evidence.fit_evidence import has_signal
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.misfit import ECHOES, RAMSEY, RELAXATION
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, Observations, has_sweep
from qiskit_nonmarkov.inference.model.problem import Problem, Solution
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.unknown_noise import MEDIAN_SQUARE, fit_with_its_noise

# A delay is faulty if it is this many standard errors off, and all the others fit without it.
_FAULTY_FROM = 6.0
# It must also be this many times as far off as any other.
_STANDS_ALONE = 1.5
# A point pulls the fit towards itself, so it is suspected at fewer standard errors than it takes to
# be faulty. The first point pulls hardest.
_SUSPECT_FROM = 5.0
_FIRST_SUSPECT_FROM = 3.0
# A search that took more than this effort (see `search/effort.py`) is repeated only if leaving the
# point out gains enough χ² to call it faulty. In a poor fit, the gain must also be this share of
# the deviance beyond noise.
_CHEAP_SEARCH = 400.0
_EXPLAINED_SHARE = 0.3


class FaultyPoint(NamedTuple):
    """A delay that was left out of the fit.

    Attributes:
        delay: In seconds.
        sigmas: Its distance from the fit to the other points, in standard errors.
    """

    delay: float
    sigmas: float


def vetted_fit(dataset: Dataset, context: Context) -> tuple[Fit, FaultyPoint | None]:
    """Run the model search, and leave out one delay if it proves faulty.

    Returns:
        The fit, and the point that it leaves out or None. If several suspects prove faulty, only
        the one that is furthest off is left out.
    """
    fit = fit_with_its_noise(dataset, context)
    trials = (_without(fit, dataset, delay) for delay in _suspects(fit))
    found = [trial for trial in trials if trial]
    if not found:
        return fit, None
    rest, faulty = max(found, key=lambda trial: trial[1].sigmas)
    return replace(rest, with_all_points=fit.in_seconds), faulty


def _is_poor(fit: Fit) -> bool:
    """Return whether a sweep of the main qubit misfits, or a parameter is at its ceiling."""
    misfits = (fit.misfits.get(sweep) for sweep in (RAMSEY, ECHOES, RELAXATION))
    has_misfit = any(misfit.goodness.misfit for misfit in misfits if misfit)
    return has_misfit or any(map(fit.model.is_at_ceiling, fit.model.keys))


def _suspects(fit: Fit) -> list[float]:
    """Return the delays, in seconds, that are worth leaving out: the worst one and the first.

    There are none if the qubit exchanges energy with a spectator, since no model fits that anyway.
    """
    if fit.partners:
        return []
    times, scores = _scores(fit, fit.observations)
    is_poor = _is_poor(fit) and has_signal(fit)
    if not is_poor and scores.max() <= _SUSPECT_FROM:
        return []
    suspects = {times[scores.argmax()]}
    if is_poor or scores[0] > _FIRST_SUSPECT_FROM:
        suspects.add(times[0])
    return [time * fit.duration for time in sorted(suspects)]


def _without(whole: Fit, dataset: Dataset, delay: float) -> tuple[Fit, FaultyPoint] | None:
    """Repeat the search without one delay, and test whether that delay is faulty.

    Args:
        whole: The fit with all points.
        dataset: The counts as they were read, before any rescaling of nominal shots.
        delay: The suspect, in seconds.

    Returns:
        The new fit and the faulty point, or None if the delay has to stay.
    """
    is_kept = ~_sweeps_at(dataset, delay)
    rest = dataset.select(is_kept)
    # A short sweep has so few points that leaving out any one can make the others fit.
    is_short = len(whole.observations.swept_times) <= MIN_DELAYS
    if is_kept.all() or is_short or not has_sweep(rest) or not _could_improve(whole, delay):
        return None
    fit = fit_with_its_noise(rest, whole.context)
    if _is_poor(fit) or not (has_signal(fit) and fit.ranking.is_finished):
        return None
    # The left-out point needs an error too. If the shots are nominal, take them from the fit with
    # all points, scaled to the noise level of the new fit.
    scale = fit.dataset.outcome_counts.sum() / _shots_without(whole.dataset, delay)
    rescaled = replace(whole.dataset, outcome_counts=whole.dataset.outcome_counts * scale)
    times, scores = _scores(fit, Observations.of(rescaled, fit.duration))
    left_out = np.abs(times * fit.duration - delay).argmin()
    if scores[left_out] < max(_FAULTY_FROM, _STANDS_ALONE * np.delete(scores, left_out).max()):
        return None
    return fit, FaultyPoint(delay, float(scores[left_out]))


def _shots_without(dataset: Dataset, delay: float) -> float:
    """Return the total number of shots without the sweeps' circuits at `delay`."""
    return float(dataset.select(~_sweeps_at(dataset, delay)).outcome_counts.sum())


def _sweeps_at(dataset: Dataset, delay: float) -> np.ndarray:
    """Return a mask of the rows at `delay` seconds, except for the readout calibration."""
    calibrates = (dataset.delays == 0) & np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    # In a T1 sweep the point at zero delay looks like a calibration, but is alone.
    is_sweep = ~calibrates | (calibrates.sum() == 1)
    return is_sweep & np.isclose(dataset.delays, delay, rtol=1e-9, atol=0)


def _could_improve(fit: Fit, delay: float) -> bool:
    """Return whether leaving out `delay` promises enough to repeat the search.

    A cheap search is always repeated. Before an expensive one, a few models are refitted alone.
    """
    if fit.ranking.effort < _CHEAP_SEARCH:
        return True
    rest_of_the_data = fit.dataset.select(~_sweeps_at(fit.dataset, delay))
    likelihood = Likelihood.of(rest_of_the_data, fit.context, fit.duration)
    reported = fit.ranking.reported
    if not _is_poor(fit):
        return _point_causes_misfit(reported, likelihood, 0.0)
    # Extra terms may have absorbed the outlier, so the simplest model is tested too.
    alike = (s for s in fit.ranking.solutions if s.model.coupled == fit.model.coupled)
    simplest = min(alike, key=lambda solution: len(solution.model.terms))
    # The search may have abandoned the simplest model before it converged.
    simplest = Problem(simplest.likelihood, simplest.model).screen()
    return any(_point_causes_misfit(s, likelihood, _EXPLAINED_SHARE) for s in (simplest, reported))


def _point_causes_misfit(solution: Solution, without_the_point: Likelihood, share: float) -> bool:
    """Refit a solution without one point, and return whether that point caused its misfit.

    The excess is the deviance minus the number of cells. It must fall by more than `share` of
    itself, and by more than a point at 6σ would add.
    """
    rest = Problem(without_the_point, solution.model).screen()
    before, after = (s.deviance - len(s.likelihood.observations.cells) for s in (solution, rest))
    return before - after > max(_FAULTY_FROM**2, share * before)


def _scores(fit: Fit, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct times, in units of the sweep, and the worst residual at each.

    The residuals are in standard errors, scaled down if the median one exceeds shot noise. A
    spectator's readings do not count, as they are far off if it has a two-level system of its own.
    """
    population = observations.population
    observations = replace(observations, population=population.select(population.position == 0))
    residuals, _ = observations.cells.residuals(predict(fit.model, observations))
    times, index = observations.cells.distinct_times
    worst = np.zeros(len(times))
    np.maximum.at(worst, index, residuals**2)
    return times, np.sqrt(worst / max(np.median(residuals**2) / MEDIAN_SQUARE, 1.0))
