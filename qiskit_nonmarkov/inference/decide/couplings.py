"""The fitted couplings, each with what the data leave open about it."""

from dataclasses import replace

import numpy as np

from qiskit_nonmarkov.inference.core.estimate import Estimate, join_reasons
from qiskit_nonmarkov.inference.model.likelihood import Solution, in_superposition
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import VALUE_MARGIN, Fit
from qiskit_nonmarkov.inference.search.search import MARGIN

# An error of a splitting, in radians over the sweep, beyond which its likelihood is no parabola.
MAX_PHASE_ERROR = 3.0
# Frequencies closer than this, in the same unit, are one line however small their errors.
_SAME_LINE = 0.6

_SIGN = "the sign is undecided"
_ROLE = "the role is undecided: this frequency may be a local beat"


def coupling(fit: Fit, position: int) -> Estimate:
    """``J_0q`` of the spectator at `position`."""
    key, candidates = (position, "splitting"), owners(fit, position)
    value, error, doubts = fit.model[key], fit.error(key), [fit.doubt]
    is_coupled = position in fit.model.coupled
    if is_coupled:
        doubts += _doubts(fit, position)
        if position in fit.likelihood.labelled and not any(doubts):
            error = fit.estimate(lambda model: model[key])[1] * fit.duration
    elif in_superposition(fit.likelihood.prepared(position)).any():
        # Any coupling that turns the phase by a radian while the coherence lasts would have shown.
        error = 2 * (1 + fit.model.main["dephasing"] + fit.model.main["decay"] / 2)
        doubts.append("no line of this spectator is resolved; read the spectators out in Z")
        if any(may_be_coupling(fit, splitting) for splitting in hidden_splittings(fit.model)):
            doubts.append("the role is undecided: the beat may be this coupling")
    else:
        value = error = np.nan
        doubts.append("this spectator was never in a superposition, so its coupling does not show")

    notes = []
    if len(candidates) > 1 and np.isfinite(value):
        notes.append(f"the label is undecided: it belongs to one of the qubits {list(candidates)}")
    if fit.search.spectrum.aliased and is_coupled:
        notes.append(f"evenly spaced delays: assumes |f_zz| < {nyquist_khz(fit):.0f} kHz")
    return Estimate(
        "J_0q",
        value / 2 / fit.duration,
        (fit.qubits[0], *candidates),
        error / 2 / fit.duration,
        "rad/s",
        doubt=join_reasons(*doubts),
        note=join_reasons(*notes),
        chisq=fit.goodness.chisq,
    )


def as_f_zz(estimate: Estimate) -> Estimate:
    """``f_zz`` from ``J_0q``."""
    error = None if estimate.error is None else estimate.error / np.pi
    return replace(estimate, name="f_zz", value=estimate.value / np.pi, error=error, unit="Hz")


def nyquist_khz(fit: Fit) -> float:
    """The highest frequency that evenly spaced delays can tell."""
    return fit.search.spectrum.period / fit.duration / (4e3 * np.pi)


def owners(fit: Fit, position: int) -> tuple[int, ...]:
    """Every spectator that could own what the fit assigns to the one at `position`."""
    likelihood = fit.likelihood
    if position in likelihood.labelled or not likelihood.prepared(position).any():
        return (fit.qubits[position],)
    moved = [
        r for r in fit.rivals(MARGIN) if not _matches(fit, position, r.model[position, "splitting"])
    ]
    return tuple(
        fit.qubits[k]
        for k in likelihood.unlabelled
        if k == position
        or likelihood.interchangeable(k, position)
        or any(_matches(fit, position, rival.model[k, "splitting"]) for rival in moved)
    )


def is_tied_to_spectator(fit: Fit, solution: Solution, position: int) -> bool:
    """Whether a coupling has evidence that no hidden fluctuator could give.

    That is the spectator's reading, or a change of its preparation. Without those, it is a line
    that empties one way at the spectator's known T1, or one that empties for each of several.
    """
    likelihood = fit.likelihood
    if position in likelihood.labelled or np.ptp(likelihood.prepared(position)):
        return True
    if fit.observations.is_read(position):
        return True
    near = likelihood.expansion(solution)

    def decays(k: int) -> bool:
        if k not in solution.model.coupled:
            return False
        return (
            solution.model[k, "decay"] ** 2
            > MARGIN * fit.search.dispersion * near.error((k, "decay")) ** 2
        )

    if t1 := fit.known_t1.get(fit.qubits[position]):
        return decays(position) and 0.5 < solution.model[position, "decay"] * t1 / fit.duration < 2
    unread = [k for k in likelihood.unlabelled if in_superposition(likelihood.prepared(k)).any()]
    return len(unread) > 1 and all(map(decays, unread))


def hidden_splittings(model: Model) -> list[float]:
    """The distance between the two lines of each term that has them."""
    pairs = (term.mechanism.lines(term.values) for term in model.terms)
    return [abs(pair[1].frequency - pair[0].frequency) for pair in pairs if pair]


def may_be_coupling(fit: Fit, splitting: float) -> bool:
    """Whether a rival explains a hidden term's splitting by a spectator."""

    def is_among(values: list[float]) -> bool:
        return any(
            abs(abs(value) - splitting) < max(_SAME_LINE, 0.1 * splitting) for value in values
        )

    return any(
        is_among(_unlabelled_splittings(fit, rival))
        and not is_among(hidden_splittings(rival.model))
        for rival in fit.rivals(MARGIN)
    )


def _doubts(fit: Fit, position: int) -> list[str | None]:
    key, likelihood = (position, "splitting"), fit.likelihood
    doubts: list[str | None] = [fit.ambiguity]
    if fit.error(key) > MAX_PHASE_ERROR:
        doubts.append("the data barely constrain it")
    if fit.is_out_of_range(key):
        doubts.append("it lies outside the range that these delays resolve")
    if position in likelihood.labelled:
        rivals = (rival.model[key] for rival in fit.rivals(VALUE_MARGIN))
        if any(
            abs(value - fit.model[key]) > max(4 * fit.error(key), _SAME_LINE) for value in rivals
        ):
            doubts.append("another value fits about as well")
        return doubts

    if not likelihood.prepared(position).any():
        doubts.append("it shows only through a stray population of the spectator")
    elif not is_tied_to_spectator(fit, fit.solution, position):
        doubts.append(_ROLE)
        if fit.model[position, "decay"] < 2 * fit.error((position, "decay")):
            doubts.append(_SIGN)
    for rival in fit.rivals(MARGIN):
        others = _unlabelled_splittings(fit, rival)
        if any(_matches(fit, position, value) for value in others):
            continue
        own_sign = np.sign(fit.model[key])
        if any(_matches(fit, position, -value) for value in others):
            doubts.append(_SIGN)
        elif any(
            _matches(fit, position, own_sign * value) for value in hidden_splittings(rival.model)
        ):
            doubts.append(_ROLE)
        else:
            doubts.append("a model without this frequency fits about as well")
    return doubts


def _unlabelled_splittings(fit: Fit, solution: Solution) -> list[float]:
    own = (k for k in solution.model.coupled if k in fit.likelihood.unlabelled)
    return [solution.model[k, "splitting"] for k in own]


def _matches(fit: Fit, position: int, value: float) -> bool:
    key = position, "splitting"
    tolerance = np.fmax(4 * fit.error(key), _SAME_LINE)
    return bool(value != 0 and abs(value - fit.model[key]) < tolerance)
