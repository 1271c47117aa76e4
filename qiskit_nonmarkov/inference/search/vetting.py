"""A fit of data that are not quite as they seem: with unknown noise, or with a faulty point."""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.estimate import Estimate
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.likelihood import num_parameters
from qiskit_nonmarkov.inference.model.observations import Observations
from qiskit_nonmarkov.inference.search.fit import Fit, all_cells, predict, why_no_fit

# A delay is faulty if it is this many standard errors off, and all the others fit without it.
_FAULTY_FROM = 6.0
# The median of the square of a normal variable.
_MEDIAN_SQUARE = 0.455


def screened_fit(dataset: Dataset, context: Context) -> tuple[Fit, list[Estimate]]:
    """The fit, with the noise taken from the scatter if need be, and a row for a faulty delay."""
    fit, rows = _with_known_noise(dataset, context), []
    times, scores = _scores(fit, fit.observations)
    is_poor = bool(fit.doubt) and not fit.dead
    if scores.max() > _FAULTY_FROM / 1.2 or is_poor:
        # A faulty first point pulls the whole curve towards itself, and need not be the worst.
        suspects = {times[scores.argmax()], *times[: int(is_poor or scores[0] > 3)]}
        trials = [_without(dataset, context, time * fit.duration) for time in sorted(suspects)]
        if found := max(
            filter(None, trials), key=lambda trial: trial[1].extra["sigmas"], default=None
        ):
            fit, rows = found[0], [found[1]]
    return fit, rows


def _without(dataset: Dataset, context: Context, delay: float) -> tuple[Fit, Estimate] | None:
    """The fit without a delay's sweep circuits, if that delay is faulty."""
    calibrates = (dataset.delays == 0) & np.isin(dataset.preps[:, 0], ["Zp", "Zm"])
    is_suspect = np.isclose(dataset.delays, delay, rtol=1e-9, atol=0)
    # In a T1 sweep the point at zero delay looks like a calibration, but is alone.
    is_suspect &= ~calibrates | (calibrates.sum() == 1)
    if not is_suspect.any() or why_no_fit(rest := dataset.select(~is_suspect)):
        return None
    fit = _with_known_noise(rest, context)
    scale = fit.dataset.outcome_counts.sum() / rest.outcome_counts.sum()
    whole = replace(dataset, outcome_counts=dataset.outcome_counts * scale)
    times, scores = _scores(fit, Observations.of(whole, fit.duration))
    own = np.abs(times * fit.duration - delay).argmin()
    if fit.doubt or scores[own] < max(_FAULTY_FROM, 1.5 * np.delete(scores, own).max()):
        return None
    note = f"the point at {1e6 * delay:.4g} µs is faulty, {scores[own]:.0f}σ off, and was left out"
    extra = {"sigmas": float(scores[own])}
    return fit, Estimate(
        "faulty_delay", delay, dataset.qubits[:1], unit="s", note=note, extra=extra
    )


def _scores(fit: Fit, observations: Observations) -> tuple[np.ndarray, np.ndarray]:
    """The distinct times, and the largest residual at each in units of the typical one."""
    cells = all_cells(observations)
    squares = cells.residuals(predict(fit.model, observations))[0] ** 2
    times, index = cells.distinct_times
    worst = np.zeros(len(times))
    np.maximum.at(worst, index, squares)
    return times, np.sqrt(worst / max(np.median(squares) / _MEDIAN_SQUARE, 1.0))


def _with_known_noise(dataset: Dataset, context: Context) -> Fit:
    """For nominal shots, the fit with as many shots as would give the scatter.

    The scatter is that between neighbouring residuals, so that a smooth misfit still shows as one.
    """
    fit = Fit(dataset, context)
    for _ in range(2 if dataset.shots_are_nominal else 0):
        cells = all_cells(fit.observations)
        residuals = cells.residuals(predict(fit.model, fit.observations))[0]
        steps = np.diff(residuals[np.argsort(cells.time, kind="stable")]) ** 2 / 2
        # The cap keeps a faulty point from passing for noise.
        variance = np.minimum(steps, 16 * np.median(steps) / _MEDIAN_SQUARE).mean()
        variance *= len(cells) / max(len(cells) - num_parameters(fit.model) / 2, 1)
        if abs(np.log(variance + 1e-12)) < 0.1:
            break
        counts = fit.dataset.outcome_counts / max(variance, 1e-3)
        fit = Fit(replace(fit.dataset, outcome_counts=counts), context)
    return fit
