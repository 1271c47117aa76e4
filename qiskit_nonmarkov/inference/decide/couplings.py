"""The fitted couplings with what the data leave open, from one fit or from an edge's two ends."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtri

from qiskit_nonmarkov.inference.decide.fit_quality import (
    FitQuality,
    as_given,
    assumed_range,
)
from qiskit_nonmarkov.inference.decide.rules import all_reasons
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.quality.judge import Allowance
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.ranking import MARGIN, VALUE_MARGIN
from qiskit_nonmarkov.results.estimate import Judged
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when

# Frequencies are one line within this many standard errors, or within this many radians over the
# sweep however small their errors. Between a term and a coupling, so they are within this share.
_SAME_WITHIN_ERRORS = 4.0
_SAME_LINE = 0.6
_SAME_SHARE = 0.1
# A line's sign shows through the spectator's decay, if that is this many standard errors.
_VISIBLE_DECAY = 2.0
# A line that empties within this factor of a spectator's known T1 is that spectator's.
_T1_TOLERANCE = 2.0
# The share of healthy spectators whose coupling is doubted for an oscillation.
_OSCILLATION_LEVEL = 1e-3


@dataclass(frozen=True)
class Coupling:
    """J in rad/s, and every physical qubit that could own it."""

    judged: Judged
    owners: tuple[int, ...]


@dataclass(frozen=True)
class Rival:
    """Another plausible model's splittings: of the unlabelled spectators, and of its terms."""

    couplings: list[float]
    terms: list[float]


@dataclass(frozen=True)
class CouplingFacts:
    """One splitting of the reported model, in radians over the sweep.

    Attributes:
        is_tied: Whether it has evidence that no hidden term could give.
        shows_decay: Whether the spectator's decay is seen, which tells the sign.
        other_values: The same splitting in the rivals, for a labelled spectator.
        oscillation_p_value: That of a smooth decay of the spectator, which is `qubit`.
        is_fed: Whether it gains energy from some qubit while it rests.
    """

    value: float
    error: float
    is_out_of_range: bool
    is_labelled: bool
    was_excited: bool
    is_tied: bool
    shows_decay: bool
    other_values: list[float]
    rivals: list[Rival]
    oscillation_p_value: float = 1.0
    is_fed: bool = False
    qubit: int = 0

    def is_among(self, values: Iterable[float]) -> bool:
        """Whether one of these splittings is the same line."""
        return any(value and _is_same(value, self.value, self.error) for value in values)


def unresolved(facts: CouplingFacts) -> Reasons:
    """A coupling is in doubt if it lies outside the frequencies that were scanned."""
    return when(facts.is_out_of_range, Why.COUPLING_OUT_OF_RANGE)


def second_peak(facts: CouplingFacts) -> Reasons:
    """A rival has the same spectator at another value."""
    differs = any(not _is_same(value, facts.value, facts.error) for value in facts.other_values)
    return when(differs, Why.ANOTHER_VALUE_FITS)


def never_excited(facts: CouplingFacts) -> Reasons:
    """Only the spectator's reset error shows it."""
    return when(not facts.was_excited, Why.ONLY_BY_RESET_ERROR)


def diluted(facts: CouplingFacts) -> Reasons:
    """The spectator's excitation spends a part of the time elsewhere, where it shifts nothing."""
    oscillates = facts.oscillation_p_value < _OSCILLATION_LEVEL
    return when(oscillates or facts.is_fed, Why.SPECTATOR_EXCHANGES, qubit=facts.qubit)


def untied(facts: CouplingFacts) -> Reasons:
    """Nothing shows that the line is the spectator's."""
    if facts.is_tied or not facts.was_excited:
        return ()
    return because(Why.ROLE_UNDECIDED) + when(not facts.shows_decay, Why.SIGN_UNDECIDED)


def disputed(facts: CouplingFacts) -> Reasons:
    """A rival has this line with the other sign, as a term's, or not at all."""
    reasons: Reasons = ()
    for rival in facts.rivals:
        if facts.is_labelled or facts.is_among(rival.couplings):
            continue
        if facts.is_among(np.negative(rival.couplings)):
            reasons += because(Why.SIGN_UNDECIDED)
        elif facts.is_among(np.copysign(rival.terms, facts.value)):
            reasons += because(Why.ROLE_UNDECIDED)
        else:
            reasons += because(Why.NOT_NEEDED)
    return reasons


COUPLING_RULES = (unresolved, second_peak, never_excited, diluted, untied, disputed)


def coupling(fit: Fit, quality: FitQuality, position: int) -> Coupling:
    """The coupling of the spectator at `position`."""
    if given := as_given(fit, quality, "J_0q", (position, "splitting")):
        return Coupling(given, (fit.qubits[position],))
    notes: Reasons = ()
    if position in fit.model.coupled:
        value, error, doubts = _fitted(fit, quality, position)
        notes = assumed_range(fit, Why.ASSUMES_SMALL_COUPLING)
    elif fit.spectators.was_superposed(position):
        value, error, doubts = _unseen(fit)
    else:
        value = np.nan
        error = np.nan
        doubts = because(Why.NEVER_SUPERPOSED)
    owners = _owners(fit, position)
    is_unlabelled = len(owners) > 1 and np.isfinite(value)
    notes = when(is_unlabelled, Why.LABEL_UNDECIDED, qubits=list(owners)) + notes
    unit = 2 * fit.duration
    judged = quality.judge(
        "J_0q",
        value / unit,
        error / unit,
        allowances=[_for_a_weak_exchange(fit, position, value / unit)],
        objections=doubts,
        notes=notes,
    )
    return Coupling(judged, owners)


def _for_a_weak_exchange(fit: Fit, position: int, coupling: float) -> Allowance:
    """A spectator's population may oscillate by no more than a distortion could cause.

    If that is an exchange, the share of its excitation that is elsewhere shifts nothing.
    """
    decay = fit.decays[position]
    share = decay.oscillation.weight * (decay.oscillation_p_value < _OSCILLATION_LEVEL)
    doubt = because(Why.SPECTATOR_EXCHANGES, qubit=fit.qubits[position])
    return Allowance(float(np.nan_to_num(abs(share * coupling))), doubt=doubt)


def is_tied_to_spectator(fit: Fit, solution: Solution, position: int) -> bool:
    """Whether a coupling has evidence that no hidden two-state system could give.

    That is the spectator's reading, a change of its preparation, or a joint echo. Without those, it
    is a line that empties one way at the spectator's known T1, or does so for each of several.
    """
    spectators = fit.spectators
    model = solution.model
    if position in spectators.labelled:
        return True
    if (
        spectators.is_read(position)
        or spectators.was_varied(position)
        or spectators.was_echoed(position)
    ):
        return True

    def empties(k: int) -> bool:
        if k not in model.coupled:
            return False
        return solution.expansion.worth((k, "decay")) > MARGIN * fit.ranking.dispersion

    if t1 := fit.context.known_t1.get(fit.qubits[position]):
        ratio = model[position, "decay"] * t1 / fit.duration
        return empties(position) and 1 / _T1_TOLERANCE < ratio < _T1_TOLERANCE
    return len(spectators.hidden) > 1 and all(map(empties, spectators.hidden))


def may_be_coupling(fit: Fit, splitting: float) -> bool:
    """Whether a rival explains a hidden term's splitting by a spectator."""
    tolerance = max(_SAME_LINE, _SAME_SHARE * splitting)

    def is_among(values: list[float]) -> bool:
        return any(abs(abs(value) - splitting) < tolerance for value in values)

    return any(is_among(rival.couplings) and not is_among(rival.terms) for rival in _rivals(fit))


def _fitted(fit: Fit, quality: FitQuality, position: int) -> tuple[float, float, Reasons]:
    key = position, "splitting"
    is_labelled = position in fit.spectators.labelled
    rivals = fit.ranking.rivals(VALUE_MARGIN) if is_labelled else []
    facts = CouplingFacts(
        value=fit.model[key],
        error=fit.error(key),
        is_out_of_range=fit.is_out_of_range(key),
        is_labelled=is_labelled,
        was_excited=fit.spectators.was_excited(position),
        is_tied=is_tied_to_spectator(fit, fit.ranking.reported, position),
        shows_decay=fit.model[position, "decay"] >= _VISIBLE_DECAY * fit.error((position, "decay")),
        other_values=[rival.model[key] for rival in rivals],
        rivals=_rivals(fit),
        oscillation_p_value=fit.decays[position].large_oscillation_p_value,
        is_fed=position in fit.fed,
        qubit=fit.qubits[position],
    )
    doubts = quality.ambiguity + all_reasons(COUPLING_RULES, facts)
    if doubts:
        return facts.value, facts.error, doubts
    _, error = fit.estimate(lambda model: model.splitting(position), across_models=is_labelled)
    return facts.value, error * fit.duration, ()


def _unseen(fit: Fit) -> tuple[float, float, Reasons]:
    """Any coupling that turns the phase by a radian while the coherence lasts would have shown."""
    error = 2 * (1 + fit.model.environment().transverse_rate)
    may_be_beat = any(may_be_coupling(fit, value) for value in fit.model.hidden_splittings)
    return 0.0, float(error), because(Why.NO_LINE) + when(may_be_beat, Why.BEAT_MAY_BE_THIS)


def _owners(fit: Fit, position: int) -> tuple[int, ...]:
    spectators = fit.spectators
    if position in spectators.labelled or not spectators.was_excited(position):
        return (fit.qubits[position],)
    fitted_splitting = fit.model.splitting(position)
    error = fit.error((position, "splitting"))

    def has_it(solution: Solution, k: int) -> bool:
        value = solution.model.splitting(k)
        return bool(value) and _is_same(value, fitted_splitting, error)

    moved = [rival for rival in fit.ranking.rivals(MARGIN) if not has_it(rival, position)]
    return tuple(
        fit.qubits[k]
        for k in spectators.unlabelled
        if k == position
        or spectators.interchangeable(k, position)
        or any(has_it(rival, k) for rival in moved)
    )


def _rivals(fit: Fit) -> list[Rival]:
    unlabelled = fit.spectators.unlabelled
    models = (solution.model for solution in fit.ranking.rivals(MARGIN))
    return [
        Rival([m.splitting(k) for k in m.coupled if k in unlabelled], m.hidden_splittings)
        for m in models
    ]


def _is_same(first: float, second: float, error: float) -> bool:
    return bool(abs(first - second) < np.fmax(_SAME_WITHIN_ERRORS * error, _SAME_LINE))


# The chance that any edge of a whole survey is called bad because its ends differ by noise.
_DISAGREEMENT_LEVEL = 0.01


def end_of(coupling: Coupling) -> Judged:
    """What one fit says of an edge, which is nothing unless it knows whose coupling that is."""
    unlabelled = when(len(coupling.owners) > 1, Why.NEIGHBOURS_ALIKE)
    return replace(coupling.judged, doubts=coupling.judged.doubts or unlabelled)


def beside_exchange(end: Judged, neighbour: int, exchanges: bool) -> Judged:
    """An end, given whether the neighbour's own fit has an exchange, which this end's lacks."""
    doubt = when(exchanges and end.error, Why.SPECTATOR_EXCHANGES, qubit=neighbour)
    return replace(end, doubts=end.doubts or doubt)


def combine_ends(ends: Mapping[int, Judged], num_edges: int) -> Judged:
    """The weighted mean of the ends that can be trusted. They come from different circuits."""
    if given := next((end for end in ends.values() if end.error == 0), None):
        return given
    failures: Reasons = ()
    for qubit, end in ends.items():
        failures += when(end.doubts, Why.END_IN_DOUBT, qubit=qubit, reasons=end.doubts)
    trusted = [end for end in ends.values() if not end.doubts]
    if not trusted:
        better = min(ends.values(), key=lambda end: np.nan_to_num(end.error or np.nan, nan=np.inf))
        return replace(better, doubts=failures)
    if len(trusted) == 1:
        return replace(trusted[0], notes=trusted[0].notes + because(Why.FROM_ONE_END) + failures)

    values, errors = np.array([(end.value, end.error) for end in trusted]).T
    tension = np.ptp(values) / np.hypot(*errors)
    mean = replace(
        trusted[0],
        value=np.average(values, weights=errors**-2),
        error=np.sum(errors**-2) ** -0.5,
        chisq=max(end.chisq or 0 for end in trusted),
    )
    if tension > -ndtri(_DISAGREEMENT_LEVEL / 2 / num_edges):
        doubt = because(Why.ENDS_DISAGREE, sigmas=tension)
        return replace(mean, error=mean.error * tension, doubts=doubt)
    return mean
