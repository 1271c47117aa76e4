"""The ZZ couplings J of a fit with their doubts, and how a survey combines an edge's two ends.

J is that of equation 45 of the paper. A spectator splits the main qubit's line by 2J, but a
fluctuator gives two lines as well. So the coupling of a spectator that was not read needs further
evidence (`is_tied_to_spectator`). Every one of `COUPLING_RULES` that applies adds a doubt.
"""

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

# Two splittings are the same if they differ by fewer than 4 standard errors, or by under 0.6
# radians over the sweep. A term's splitting matches a coupling's within 0.6 radians or within 10%.
_SAME_WITHIN_ERRORS = 4.0
_SAME_LINE = 0.6
_SAME_SHARE = 0.1
# A spectator's decay shows the sign of its J, if the decay rate is at least so many standard
# errors.
_VISIBLE_DECAY = 2.0
# A line that fades within this factor of a spectator's known T1 is that spectator's.
_T1_TOLERANCE = 2.0
# The chance that a healthy spectator's population is taken to oscillate.
_OSCILLATION_LEVEL = 1e-3


@dataclass(frozen=True)
class Coupling:
    """One coupling of the main qubit.

    Attributes:
        judged: J in rad/s.
        owners: Every physical qubit that it could belong to. There are several if the data cannot
            tell unread spectators apart.
    """

    judged: Judged
    owners: tuple[int, ...]


@dataclass(frozen=True)
class Rival:
    """The splittings of another plausible model, in radians over the sweep.

    Attributes:
        couplings: The signed splittings 2J of its unlabelled spectators.
        terms: The distance between the two lines of each term that has them.
    """

    couplings: list[float]
    terms: list[float]


@dataclass(frozen=True)
class CouplingFacts:
    """What the rules need to know about one spectator's splitting in the reported model.

    Attributes:
        value: The splitting 2J, in radians over the sweep.
        error: Its standard error.
        is_out_of_range: Whether it lies beyond the frequencies that were scanned.
        is_labelled: Whether the spectator's reading shows which line is its own.
        was_excited: Whether the spectator was ever meant to leave |0⟩.
        is_tied: Whether the coupling has evidence that no hidden fluctuator could give.
        shows_decay: Whether the spectator's decay is seen, which tells the sign of J.
        other_values: For a labelled spectator, its splitting in each other model within
            `VALUE_MARGIN` (16) of the reported one.
        rivals: The splittings of the other plausible models.
        oscillation_p_value: The p-value of the hypothesis that the spectator's population
            oscillates by no more than a distortion could cause.
        is_fed: Whether the spectator gains energy from some qubit while it rests.
        qubit: The spectator's physical qubit.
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
        """Return whether any nonzero splitting in `values` is the same as this one."""
        return any(value and _is_same(value, self.value, self.error) for value in values)


def unresolved(facts: CouplingFacts) -> Reasons:
    """Doubt a coupling that lies outside the frequencies that were scanned."""
    return when(facts.is_out_of_range, Why.COUPLING_OUT_OF_RANGE)


def second_peak(facts: CouplingFacts) -> Reasons:
    """Doubt a coupling if another model gives the same spectator a different value."""
    differs = any(not _is_same(value, facts.value, facts.error) for value in facts.other_values)
    return when(differs, Why.ANOTHER_VALUE_FITS)


def never_excited(facts: CouplingFacts) -> Reasons:
    """Doubt a coupling that shows only through the spectator's reset error."""
    return when(not facts.was_excited, Why.ONLY_BY_RESET_ERROR)


def diluted(facts: CouplingFacts) -> Reasons:
    """Doubt a coupling if the spectator exchanges energy with a TLS or another qubit.

    Its excitation then spends part of the time elsewhere and shifts nothing, so J seems too small.
    """
    oscillates = facts.oscillation_p_value < _OSCILLATION_LEVEL
    return when(oscillates or facts.is_fed, Why.SPECTATOR_EXCHANGES, qubit=facts.qubit)


def untied(facts: CouplingFacts) -> Reasons:
    """Doubt a coupling whose lines could as well be a fluctuator's.

    Its sign is in doubt too, unless the spectator's decay is seen.
    """
    if facts.is_tied or not facts.was_excited:
        return ()
    return because(Why.ROLE_UNDECIDED) + when(not facts.shows_decay, Why.SIGN_UNDECIDED)


def disputed(facts: CouplingFacts) -> Reasons:
    """Doubt an unlabelled coupling if a rival flips its sign, gives it to a term or lacks it."""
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
    """Return the judged coupling of the spectator at `position`.

    A value that the user fixed is returned as it is. If the model has no coupling for the
    spectator, J is bad: it is 0 with a bound as its error if the spectator was in a superposition,
    and otherwise NaN.
    """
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
    """Return the further error of J if the spectator's population oscillates slightly.

    An oscillation may be significant, and yet so small that a distortion could cause it. If it is
    an exchange of energy, the share of the excitation that is elsewhere shifts nothing. So that
    share of `coupling`, in rad/s, is added to the error.
    """
    decay = fit.decays[position]
    share = decay.oscillation.weight * (decay.oscillation_p_value < _OSCILLATION_LEVEL)
    doubt = because(Why.SPECTATOR_EXCHANGES, qubit=fit.qubits[position])
    return Allowance(float(np.nan_to_num(abs(share * coupling))), doubt=doubt)


def is_tied_to_spectator(fit: Fit, solution: Solution, position: int) -> bool:
    """Return whether a coupling in `solution` has evidence that no hidden fluctuator could give.

    Any one of these ties the lines to the spectator at `position`:

    - It was read in Z, was prepared in different states, or was echoed with the main qubit.
    - Its T1 is known, and one of the lines fades at about that rate.
    - Its T1 is not known, but there are several unlabelled spectators in a superposition, and a
      line fades for each of them.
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
        """Return whether the data need the decay of spectator `k`, which makes its line fade."""
        if k not in model.coupled:
            return False
        return solution.expansion.worth((k, "decay")) > MARGIN * fit.ranking.dispersion

    if t1 := fit.context.known_t1.get(fit.qubits[position]):
        ratio = model[position, "decay"] * t1 / fit.duration
        return empties(position) and 1 / _T1_TOLERANCE < ratio < _T1_TOLERANCE
    return len(spectators.hidden) > 1 and all(map(empties, spectators.hidden))


def may_be_coupling(fit: Fit, splitting: float) -> bool:
    """Return whether a rival explains a term's `splitting` by an unlabelled spectator instead.

    The splitting is positive, and in radians over the sweep.
    """
    tolerance = max(_SAME_LINE, _SAME_SHARE * splitting)

    def is_among(values: list[float]) -> bool:
        return any(abs(abs(value) - splitting) < tolerance for value in values)

    return any(is_among(rival.couplings) and not is_among(rival.terms) for rival in _rivals(fit))


def _fitted(fit: Fit, quality: FitQuality, position: int) -> tuple[float, float, Reasons]:
    """Return a coupled spectator's splitting, its error and its doubts.

    The numbers are in radians over the sweep. The error of a good, labelled coupling includes the
    spread among the plausible models.
    """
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
    """Return the splitting 0, its error and its doubts, for a spectator that shows no line.

    Any coupling that turns the phase by a radian while the coherence lasts would have shown. So the
    error of J is 1/T + Γ₀ for a sweep of length T. It is returned for 2J, in radians over the
    sweep.
    """
    error = 2 * (1 + fit.model.environment().transverse_rate)
    may_be_beat = any(may_be_coupling(fit, value) for value in fit.model.hidden_splittings)
    return 0.0, float(error), because(Why.NO_LINE) + when(may_be_beat, Why.BEAT_MAY_BE_THIS)


def _owners(fit: Fit, position: int) -> tuple[int, ...]:
    """Return every physical qubit that the splitting at `position` could belong to.

    An unlabelled spectator shares it with those that the data cannot tell from it, and with any to
    which a rival gives that splitting instead.
    """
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
    """Return what one qubit's fit says about an edge of a survey.

    It is in doubt unless the fit can tell which neighbour the coupling belongs to.
    """
    unlabelled = when(len(coupling.owners) > 1, Why.NEIGHBOURS_ALIKE)
    return replace(coupling.judged, doubts=coupling.judged.doubts or unlabelled)


def beside_exchange(end: Judged, neighbour: int, exchanges: bool) -> Judged:
    """Doubt one end of an edge if the neighbour at the other end exchanges energy.

    The neighbour's excitation then spends part of the time elsewhere, which weakens the shift seen
    from this end. A value that the user fixed is left alone.

    Args:
        end: J as this end's fit has it.
        neighbour: The physical qubit at the other end.
        exchanges: Whether the neighbour's own fit has found an exchange of energy.
    """
    doubt = when(exchanges and end.error, Why.SPECTATOR_EXCHANGES, qubit=neighbour)
    return replace(end, doubts=end.doubts or doubt)


def combine_ends(ends: Mapping[int, Judged], num_edges: int) -> Judged:
    """Combine the measurements of one edge's J from its two qubits.

    The ends come from different circuits, so two good ends give their weighted mean. If they
    disagree at p < 0.01/`num_edges`, the edge is bad and its error is scaled up by the number of
    standard errors between them. One good end stands alone. Without any, the more precise end is
    returned with the doubts of both. A value that the user fixed wins over all.

    Args:
        ends: J in rad/s, by the physical qubit whose fit gave it.
        num_edges: The number of edges in the survey.
    """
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
