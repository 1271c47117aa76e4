"""The fitted couplings, each with what the data leave open about it."""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.model.expectation import BEAT, COUPLING, DAMPING, DECAY, slot
from qiskit_nonmarkov.inference.model.likelihood import Solution
from qiskit_nonmarkov.inference.model.search import MARGIN
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit

# Another value of a frequency has to be this far behind (4σ) before the best one is called good.
VALUE_MARGIN = 16.0

# An error of a frequency, in radians over the sweep, beyond which its likelihood is no parabola.
MAX_PHASE_ERROR = 1.5


def coupling(fit: SpectatorFit, position: int) -> Estimate:
    """``J_0q`` of the spectator at `position`."""
    index, candidates = slot(position, COUPLING), owners(fit, position)
    value, error, doubts = fit.values[index], fit.errors[index], [fit.doubt]
    if index in fit.solution.terms:
        doubts += _doubts(fit, position)
    elif np.any(np.abs(fit.observations.coherence.excited[position - 1] - 0.5) < 0.49):
        # Any coupling that turns the phase by a radian while the coherence lasts would have shown.
        value, error = 0.0, 1 + fit.values[DAMPING]
        doubts.append("no line of this spectator is resolved; read the spectators out in Z")
        if BEAT in fit.solution.terms and beat_may_be_coupling(fit):
            doubts.append("the role is undecided: the beat may be this coupling")
    else:
        value = error = np.nan
        doubts.append("this spectator was never in a superposition, so its coupling does not show")

    notes = []
    if len(candidates) > 1 and np.isfinite(value):
        notes.append(f"the label is undecided: it belongs to one of the qubits {list(candidates)}")
    if fit.search.spectrum.aliased and index in fit.solution.terms:
        limit = fit.search.spectrum.period / fit.duration / (4e3 * np.pi)
        notes.append(f"evenly spaced delays: assumes |f_zz| < {limit:.0f} kHz")
    return Estimate(
        "J_0q",
        value / fit.duration,
        (fit.qubits[0], *candidates),
        error / fit.duration,
        "rad/s",
        doubt=join_reasons(*doubts),
        note=join_reasons(*notes),
        chisq=fit.goodness.chisq,
    )


def as_f_zz(estimate: Estimate) -> Estimate:
    """``f_zz`` from ``J_0q``."""
    error = None if estimate.error is None else estimate.error / np.pi
    return replace(estimate, name="f_zz", value=estimate.value / np.pi, error=error, unit="Hz")


def owners(fit: SpectatorFit, position: int) -> tuple[int, ...]:
    """Every spectator that could own what the fit assigns to the one at `position`."""
    likelihood, index = fit.likelihood, slot(position, COUPLING)
    if position in likelihood.labelled or likelihood.never_excited(position):
        return (fit.qubits[position],)
    moved = [r for r in fit.rivals(MARGIN) if not _matches(fit, index, r.values[index])]
    return tuple(
        fit.qubits[k]
        for k in likelihood.unlabelled
        if k == position
        or likelihood.interchangeable(k, position)
        or any(_matches(fit, index, rival.values[slot(k, COUPLING)]) for rival in moved)
    )


def beat_may_be_coupling(fit: SpectatorFit) -> bool:
    """Whether a rival explains the beat's frequency by a spectator."""
    return any(
        not _matches(fit, BEAT, rival.values[BEAT])
        and any(_matches(fit, BEAT, abs(value)) for value in _hidden_couplings(fit, rival))
        for rival in fit.rivals(MARGIN)
    )


def _doubts(fit: SpectatorFit, position: int) -> list[str | None]:
    index, likelihood = slot(position, COUPLING), fit.likelihood
    doubts: list[str | None] = []
    if fit.errors[index] > MAX_PHASE_ERROR:
        doubts.append("the data barely constrain it")
    if abs(2 * fit.values[index]) > fit.search.spectrum.limit:
        doubts.append("it lies outside the range that these delays resolve")
    if position in likelihood.labelled:
        rivals = (rival.values[index] for rival in fit.rivals(VALUE_MARGIN))
        if any(abs(value - fit.values[index]) > 4 * fit.errors[index] for value in rivals):
            doubts.append("another value fits about as well")
        return doubts

    if likelihood.never_excited(position):
        doubts.append("it shows only through a stray population of the spectator")
    decay = slot(position, DECAY)
    same_state = np.ptp(fit.observations.coherence.excited[position - 1]) == 0
    if same_state and fit.values[decay] < 2 * fit.errors[decay]:
        doubts += [_SIGN, _ROLE]
    for rival in fit.rivals(MARGIN):
        others = _hidden_couplings(fit, rival)
        if any(_matches(fit, index, value) for value in others):
            continue
        if any(_matches(fit, index, -value) for value in others):
            doubts.append(_SIGN)
        elif _matches(fit, index, np.copysign(rival.values[BEAT], fit.values[index])):
            doubts.append(_ROLE)
        else:
            doubts.append("a model without this frequency fits about as well")
    return doubts


_SIGN = "the sign is undecided"
_ROLE = "the role is undecided: this frequency may be a local beat"


def _hidden_couplings(fit: SpectatorFit, solution: Solution) -> list[float]:
    indices = (slot(k, COUPLING) for k in fit.likelihood.unlabelled)
    return [solution.values[index] for index in indices if index in solution.terms]


def _matches(fit: SpectatorFit, index: int, value: float) -> bool:
    tolerance = max(4 * fit.errors[index], 0.3)
    return bool(value != 0 and abs(value - fit.values[index]) < tolerance)
