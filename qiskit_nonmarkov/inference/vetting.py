"""The fit of a sweep of which one point may be faulty.

A point is left out only if it is far off, alone, and all others fit without it. It may still be a
true one that no model has room for, so the error of every value also covers the fit with it.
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
# A point pulls the fit towards itself, so it is suspected from less; the first point from least.
_SUSPECT_FROM = 5.0
_FIRST_SUSPECT_FROM = 3.0
# A search of more than this effort is repeated only if leaving the point out gains enough to call
# it faulty. In a poor fit, that must also be this share of the deviance beyond noise.
_CHEAP_SEARCH = 400.0
_EXPLAINED_SHARE = 0.3


class FaultyPoint(NamedTuple):
    """A delay that was left out, and how far it is from the fit to the others."""

    delay: float
    sigmas: float


def vetted_fit(dataset: Dataset, context: Context) -> tuple[Fit, FaultyPoint | None]:
    """The fit, with the noise taken from the scatter if need be, and without a faulty delay."""
    fit = fit_with_its_noise(dataset, context)
    trials = (_without(fit, dataset, delay) for delay in _suspects(fit))
    found = [trial for trial in trials if trial]
    if not found:
        return fit, None
    rest, faulty = max(found, key=lambda trial: trial[1].sigmas)
    return replace(rest, with_all_points=fit.in_seconds), faulty


def _is_poor(fit: Fit) -> bool:
    """Whether a sweep of the main qubit misfits, or a parameter has run to its ceiling."""
    misfits = (fit.misfits.get(sweep) for sweep in (RAMSEY, ECHOES, RELAXATION))
    has_misfit = any(misfit.goodness.misfit for misfit in misfits if misfit)
    return has_misfit or any(map(fit.model.is_at_ceiling, fit.model.keys))


def _suspects(fit: Fit) -> list[float]:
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
    """The fit without a delay's sweep circuits, if that delay is faulty."""
    is_kept = ~_sweeps_at(dataset, delay)
    rest = dataset.select(is_kept)
    # Of a short sweep, any point may be left out to make the others fit.
    is_short = len(whole.observations.swept_times) <= MIN_DELAYS
    if is_kept.all() or is_short or not has_sweep(rest) or not _could_improve(whole, delay):
        return None
    fit = fit_with_its_noise(rest, whole.context)
    if _is_poor(fit) or not (has_signal(fit) and fit.ranking.is_finished):
        return None
    # If the shots are nominal, those of the fit with all points have the noise's shape.
    scale = fit.dataset.outcome_counts.sum() / _shots_beside(whole.dataset, delay)
    rescaled = replace(whole.dataset, outcome_counts=whole.dataset.outcome_counts * scale)
    times, scores = _scores(fit, Observations.of(rescaled, fit.duration))
    left_out = np.abs(times * fit.duration - delay).argmin()
    if scores[left_out] < max(_FAULTY_FROM, _STANDS_ALONE * np.delete(scores, left_out).max()):
        return None
    return fit, FaultyPoint(delay, float(scores[left_out]))


def _shots_beside(dataset: Dataset, delay: float) -> float:
    return float(dataset.select(~_sweeps_at(dataset, delay)).outcome_counts.sum())


def _sweeps_at(dataset: Dataset, delay: float) -> np.ndarray:
    calibrates = (dataset.delays == 0) & np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    # In a T1 sweep the point at zero delay looks like a calibration, but is alone.
    is_sweep = ~calibrates | (calibrates.sum() == 1)
    return is_sweep & np.isclose(dataset.delays, delay, rtol=1e-9, atol=0)


def _could_improve(fit: Fit, delay: float) -> bool:
    """Whether one fit to the other points promises enough to repeat an expensive search."""
    if fit.ranking.effort < _CHEAP_SEARCH:
        return True
    rest_of_the_data = fit.dataset.select(~_sweeps_at(fit.dataset, delay))
    likelihood = Likelihood.of(rest_of_the_data, fit.context, fit.duration)
    reported = fit.ranking.reported
    if not _is_poor(fit):
        return _loses_its_excess(reported, likelihood, 0.0)
    # Extra terms may have absorbed the outlier, so the simplest model is tested too.
    alike = (s for s in fit.ranking.solutions if s.model.coupled == fit.model.coupled)
    simplest = min(alike, key=lambda solution: len(solution.model.terms))
    # The search may have given that one up before it converged.
    simplest = Problem(simplest.likelihood, simplest.model).screen()
    return any(_loses_its_excess(s, likelihood, _EXPLAINED_SHARE) for s in (simplest, reported))


def _loses_its_excess(solution: Solution, without_the_point: Likelihood, share: float) -> bool:
    """Whether the point holds that share of the deviance beyond noise, and enough to be faulty."""
    rest = Problem(without_the_point, solution.model).screen()
    before, after = (s.deviance - len(s.likelihood.observations.cells) for s in (solution, rest))
    return before - after > max(_FAULTY_FROM**2, share * before)


def _scores(fit: Fit, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the largest residual at each in units of the typical one.

    Only the main qubit's readings count. A spectator's are far off if it has a defect of its own.
    """
    population = observations.population
    observations = replace(observations, population=population.select(population.position == 0))
    residuals, _ = observations.cells.residuals(predict(fit.model, observations))
    times, index = observations.cells.distinct_times
    worst = np.zeros(len(times))
    np.maximum.at(worst, index, residuals**2)
    return times, np.sqrt(worst / max(np.median(residuals**2) / MEDIAN_SQUARE, 1.0))
