"""The result ``memory_verdict`` of a fit, for each preparation of the spectators.

The first of `VERDICT_RULES` that applies decides among these values:

- ``revival``: the coherence or the population comes back within the sweep.
- ``coupled``: the qubit has ZZ with a spectator, but no revival is seen.
- ``correlated``: the decay is not exponential, but never revives.
- ``none``: T1 and T2 describe the qubit.
- ``undetermined``: the data cannot tell.

The tests of the coherence and of the population share a level of 1%. The least p-value is
multiplied by the number of tests, and in a survey also by the number of qubits.
"""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.rules import first
from qiskit_nonmarkov.inference.evidence.longitudinal import REJECTION_LEVEL
from qiskit_nonmarkov.inference.numerics.binomial import DISTORTION
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.state import RESOLVED
from qiskit_nonmarkov.results.estimate import VERDICT_LEVEL
from qiskit_nonmarkov.results.reasons import Reasons, Why, because, when
from qiskit_nonmarkov.results.released_names import SPECTATOR_ZZ
from qiskit_nonmarkov.results.result_table import MODEL
from qiskit_nonmarkov.results.verdict import CORRELATED, COUPLED, NONE, REVIVAL, UNDETERMINED

# A fitted rise below this (6%) is no revival to speak of, as a distorted curve could cause it.
_NEGLIGIBLE_RISE = 2 * DISTORTION
# A coupling of this many standard errors would have been found nearly always.
_SURELY_FOUND = 5.0


@dataclass(frozen=True)
class Verdict:
    """The verdict for one spectator preparation.

    Attributes:
        value: One of the five values of ``memory_verdict``.
        p_value: The p-value of the test that led to it, or 1 if none did.
        reasons: Doubts if the verdict is undetermined, and otherwise notes.
    """

    value: str
    p_value: float = 1.0
    reasons: Reasons = ()


@dataclass(frozen=True)
class VerdictFacts:
    """What the rules need to know about one spectator preparation.

    Attributes:
        ambiguity: Why a sweep in one quadrature leaves the frequencies open, if so.
        has_ramsey_sweep: Whether the free precession was measured.
        revival_p_value: The p-value of no revival, corrected for the number of tests and qubits.
        model_p_value: The p-value of T1 and T2 alone, against the best model.
        relaxation_p_value: The p-value of a single exponential relaxation.
        zz_is_established: Whether every plausible model has a spectator's coupling.
        has_zz_lines: Whether the best model couples a spectator that is excited here.
        has_terms: Whether the best model has a noise mechanism.
        needs_more: Whether every plausible model has a mechanism, or a coupling that acts here.
        model_rise: The largest rise of the fitted curves at any time within the sweep.
        sampled_rise: The largest rise of the fitted curves at the measured delays.
        least_rise: The smallest revival that would have shown.
        least_zz: The smallest f_zz in Hz that would have shown, or None if no labelled spectator is
            excited here.
        duration: The length of the sweep, in seconds.
        wander_p_value: The p-value of a steady qubit, if the order of the shots shows wander.
        lone_delay: The delay in seconds that is the only evidence of the model's only term, if so.
    """

    ambiguity: Reasons
    has_ramsey_sweep: bool
    revival_p_value: float
    model_p_value: float
    relaxation_p_value: float
    zz_is_established: bool
    has_zz_lines: bool
    has_terms: bool
    needs_more: bool
    model_rise: float
    sampled_rise: float
    least_rise: float
    least_zz: float | None
    duration: float
    wander_p_value: float | None = None
    lone_delay: float | None = None


def revives(facts: VerdictFacts) -> Verdict | None:
    """Return ``revival`` if the coherence or the population comes back significantly."""
    if facts.revival_p_value >= VERDICT_LEVEL:
        return None
    return Verdict(REVIVAL, facts.revival_p_value)


def coupled(facts: VerdictFacts) -> Verdict | None:
    """Return ``coupled`` if ZZ is established, and acts in this preparation or shows in an echo."""
    if not facts.zz_is_established or (facts.has_ramsey_sweep and not facts.has_zz_lines):
        return None
    would_revive = facts.has_zz_lines and facts.model_rise > _NEGLIGIBLE_RISE
    note = when(would_revive, Why.UNSEEN_REVIVAL, height=facts.model_rise)
    return Verdict(COUPLED, facts.model_p_value, note)


def blind(facts: VerdictFacts) -> Verdict | None:
    """Return ``undetermined`` if the data could not have shown a revival.

    Only a Ramsey sweep whose lines can be told apart shows that nothing revives.
    """
    reasons = when(not facts.has_ramsey_sweep, Why.NO_FREE_PRECESSION) or facts.ambiguity
    if not reasons:
        return None
    return Verdict(UNDETERMINED, reasons=reasons)


def on_one_point(facts: VerdictFacts) -> Verdict | None:
    """Return ``undetermined`` if one point alone speaks against T1 and T2.

    The point may be faulty, or it may be a narrow resonance.
    """
    if facts.lone_delay is None:
        return None
    return Verdict(UNDETERMINED, reasons=because(Why.ONE_POINT, delay=facts.lone_delay))


def may_revive(facts: VerdictFacts) -> Verdict | None:
    """Return ``undetermined`` if the model revives, but the data do not confirm it."""
    height = max(facts.model_rise, facts.sampled_rise)
    if not (facts.has_zz_lines or facts.has_terms) or height <= _NEGLIGIBLE_RISE:
        return None
    return Verdict(UNDETERMINED, reasons=because(Why.REVIVAL_OR_DECAY, height=height))


def correlated(facts: VerdictFacts) -> Verdict | None:
    """Return ``correlated`` if no plausible model makes do with T1 and T2."""
    if not facts.needs_more:
        return None
    return Verdict(CORRELATED, facts.model_p_value)


def nonexponential_relaxation(facts: VerdictFacts) -> Verdict | None:
    """Return ``correlated`` if the relaxation is clearly not one exponential."""
    if facts.relaxation_p_value >= REJECTION_LEVEL:
        return None
    return Verdict(CORRELATED, facts.relaxation_p_value, because(Why.RELAXATION_IS_THE_CAUSE))


def wanders(facts: VerdictFacts) -> Verdict | None:
    """Return ``correlated`` if the decay hints at slow noise, and the shots show wander."""
    is_hinted = facts.has_terms or facts.relaxation_p_value < VERDICT_LEVEL
    if facts.wander_p_value is None or facts.has_zz_lines or not is_hinted:
        return None
    return Verdict(CORRELATED, facts.wander_p_value, because(Why.WANDERED))


def marginal(facts: VerdictFacts) -> Verdict | None:
    """Return ``undetermined`` if something speaks against T1 and T2, but too weakly to count."""
    if not (facts.has_zz_lines or facts.has_terms or facts.relaxation_p_value < VERDICT_LEVEL):
        return None
    return Verdict(UNDETERMINED, reasons=because(Why.MARGINAL_NOISE))


def memoryless(facts: VerdictFacts) -> Verdict:
    """Return ``none``, with a note on how large an effect could have been missed."""
    kind = Why.REVIVAL_COULD_HIDE if facts.least_zz is None else Why.REVIVAL_OR_ZZ_COULD_HIDE
    note = because(kind, height=facts.least_rise, zz=facts.least_zz, duration=facts.duration)
    return Verdict(NONE, reasons=note)


VERDICT_RULES = (
    revives,
    coupled,
    blind,
    on_one_point,
    may_revive,
    correlated,
    nonexponential_relaxation,
    wanders,
    marginal,
    memoryless,
)


def verdicts(attribution: Attribution) -> list[Verdict]:
    """Return one verdict for each spectator preparation, with the main one first.

    An objection to the fit turns a verdict into ``undetermined``. A revival is tested on the data
    themselves, so fewer objections reach it: see `Judge.against_verdict`.
    """
    judge = attribution.quality.judge
    found = []
    for preparation in range(len(attribution.evidence.rises)):
        verdict = first(VERDICT_RULES, _facts(attribution, preparation))
        objections = judge.against_verdict(verdict.value)
        if objections:
            verdict = Verdict(UNDETERMINED, reasons=objections)
        elif verdict.value == NONE:
            verdict = replace(verdict, reasons=verdict.reasons + judge.notes(MODEL))
        found.append(verdict)
    return found


def _shows_one_line(fit: Fit) -> bool:
    """Return whether a sweep in one quadrature was fitted as one beat around zero detuning.

    A plain detuning draws the same fringe, so its rises are no evidence of a revival.
    """
    fringe = fit.quadrature.fringe(fit.model) if fit.quadrature else np.inf
    return abs(fringe) < RESOLVED and len(fit.model.beats) == 1 and not fit.model.coupled


def _facts(attribution: Attribution, preparation: int) -> VerdictFacts:
    """Gather the facts of the spectator preparation with the index `preparation`.

    The population is tested only for the main preparation, which has the index 0.
    """
    fit = attribution.fit
    evidence = attribution.evidence
    quality = attribution.quality
    excited = fit.observations.preparations[preparation]
    rises = [evidence.rises[preparation]]
    if quality.ambiguity and _shows_one_line(fit):
        rises = [rises[0]._replace(p_value=1.0)]
    if preparation == 0:
        rises.append(evidence.longitudinal.rise)
    tests = [rise.p_value for rise in rises if rise.height] or [1.0]
    has_zz_lines = any(excited[k - 1] for k in attribution.best.couplings)
    zz_errors = [fit.error((k, "splitting")) for k in fit.spectators.labelled if excited[k - 1]]
    least_zz = None
    if zz_errors:
        least_zz = _SURELY_FOUND * max(zz_errors) / (2 * np.pi * fit.duration)
    return VerdictFacts(
        ambiguity=quality.ambiguity,
        has_ramsey_sweep=fit.observations.has_ramsey_sweep,
        revival_p_value=min(tests) * len(tests) * evidence.num_verdicts,
        model_p_value=attribution.p_value_against(fit.ranking.memoryless),
        relaxation_p_value=evidence.longitudinal.trusted_p_value,
        zz_is_established=SPECTATOR_ZZ in attribution.sources,
        has_zz_lines=has_zz_lines,
        has_terms=bool(attribution.best.model.terms),
        needs_more=all(
            s.model.terms or (has_zz_lines and s.model.coupled) for s in attribution.plausible
        ),
        model_rise=evidence.model_rises[preparation],
        sampled_rise=max(rise.height for rise in rises),
        least_rise=rises[0].resolution,
        least_zz=least_zz,
        duration=fit.duration,
        lone_delay=evidence.lone_delays.get(0) if len(fit.model.terms) == 1 else None,
        wander_p_value=getattr(fit.likelihood.wander, "p_value", None),
    )
