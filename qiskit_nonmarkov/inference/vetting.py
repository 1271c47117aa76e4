"""A fit of data that are not quite as they seem: with unknown noise, or with a faulty point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.decide.fit_quality import fit_quality
from qiskit_nonmarkov.inference.model.expectation import predict
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.observations import MIN_DELAYS, Observations, has_sweep
from qiskit_nonmarkov.inference.model.problem import Problem, Solution
from qiskit_nonmarkov.inference.search.effort import SIDE_BUDGET
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.witnesses.evidence import has_signal
from qiskit_nonmarkov.readers.dataset import Dataset
from qiskit_nonmarkov.reasons import Why

# A delay is faulty if it is this many standard errors off, and all the others fit without it.
_FAULTY_FROM = 6.0
# It must also be this many times as far off as any other.
_STANDS_ALONE = 1.5
# A point pulls the fit towards itself, so it is suspected from less; the first point from least.
_SUSPECT_FROM = 5.0
_FIRST_SUSPECT_FROM = 3.0
# A dear misfit is searched anew only if leaving the point out takes this share of its excess away.
_EXPLAINED_SHARE = 0.3
# The median of the square of a normal variable.
_MEDIAN_SQUARE = 0.455
# Squares beyond this many variances (4σ) are capped, so that a faulty point is not taken for noise.
_LARGEST_SQUARE = 16.0
# The noise is known well enough once a new fit changes its variance by less than this share.
_NOISE_TOLERANCE = 0.1
_NOISE_ROUNDS = 2
# A table without any noise would otherwise count as infinitely many shots.
_LEAST_VARIANCE = 1e-3


class FaultyPoint(NamedTuple):
    """A delay that was left out, and how far it is from the fit to the others."""

    delay: float
    sigmas: float


def vetted_fit(dataset: Dataset, context: Context) -> tuple[Fit, FaultyPoint | None]:
    """The fit, with the noise taken from the scatter if need be, and without a faulty delay."""
    fit = _with_known_noise(dataset, context)
    trials = (_without(fit, dataset, delay) for delay in _suspects(fit))
    found = [trial for trial in trials if trial]
    if not found:
        return fit, None
    return max(found, key=lambda trial: trial[1].sigmas)


def _suspects(fit: Fit) -> list[float]:
    if fit.partners:
        return []
    times, scores = _scores(fit, fit.observations)
    quality = fit_quality(fit, has_signal(fit))
    is_poor = any(doubt.kind != Why.CUT_SHORT for doubt in quality.doubts) and not quality.dead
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
    if is_kept.all() or is_short or not has_sweep(rest) or not _could_improve(whole, is_kept):
        return None
    fit = _with_known_noise(rest, whole.context)
    if fit_quality(fit, has_signal(fit)).doubts:
        return None
    scale = fit.dataset.outcome_counts.sum() / rest.outcome_counts.sum()
    rescaled = replace(dataset, outcome_counts=dataset.outcome_counts * scale)
    times, scores = _scores(fit, Observations.of(rescaled, fit.duration))
    left_out = np.abs(times * fit.duration - delay).argmin()
    if scores[left_out] < max(_FAULTY_FROM, _STANDS_ALONE * np.delete(scores, left_out).max()):
        return None
    return fit, FaultyPoint(delay, float(scores[left_out]))


def _sweeps_at(dataset: Dataset, delay: float) -> np.ndarray:
    calibrates = (dataset.delays == 0) & np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    # In a T1 sweep the point at zero delay looks like a calibration, but is alone.
    is_sweep = ~calibrates | (calibrates.sum() == 1)
    return is_sweep & np.isclose(dataset.delays, delay, rtol=1e-9, atol=0)


def _could_improve(fit: Fit, is_kept: np.ndarray) -> bool:
    """Whether one fit to the other points promises enough to repeat a dear search."""
    if fit.ranking.effort < SIDE_BUDGET:
        return True
    likelihood = Likelihood.of(fit.dataset.select(is_kept), fit.context, fit.duration)
    if not fit.goodness.misfit:
        rest = Problem(likelihood, fit.model).screen()
        return fit.solution.deviance - rest.deviance > _FAULTY_FROM**2 * fit.goodness.dispersion
    # Terms that only stand in for the point hide what leaving it out gains.
    alike = (s for s in fit.ranking.solutions if s.model.coupled == fit.model.coupled)
    simplest = min(alike, key=lambda solution: len(solution.model.terms))
    return any(_loses_its_excess(solution, likelihood) for solution in (fit.solution, simplest))


def _loses_its_excess(solution: Solution, without_the_point: Likelihood) -> bool:
    rest = Problem(without_the_point, solution.model).screen()
    return rest.goodness.chisq - 1 < (1 - _EXPLAINED_SHARE) * (solution.goodness.chisq - 1)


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
    return times, np.sqrt(worst / max(np.median(residuals**2) / _MEDIAN_SQUARE, 1.0))


def _with_known_noise(dataset: Dataset, context: Context) -> Fit:
    """For nominal shots, the fit with as many shots as would give the scatter."""
    fit = Fit.of(dataset, context)
    for _ in range(_NOISE_ROUNDS if dataset.shots_are_nominal else 0):
        variance = max(_scatter(fit), _LEAST_VARIANCE)
        if abs(np.log(variance)) < _NOISE_TOLERANCE:
            break
        counts = fit.dataset.outcome_counts / variance
        fit = Fit.of(replace(fit.dataset, outcome_counts=counts), context)
    return fit


def _scatter(fit: Fit) -> float:
    """The variance between neighbouring residuals, so that a smooth misfit still shows as one."""
    cells = fit.observations.cells
    residuals, _ = cells.residuals(predict(fit.model, fit.observations))
    steps = np.diff(residuals[np.argsort(cells.time, kind="stable")]) ** 2 / 2
    capped = np.minimum(steps, _LARGEST_SQUARE * np.median(steps) / _MEDIAN_SQUARE)
    return capped.mean() * len(cells) / max(len(cells) - fit.model.num_parameters / 2, 1)
