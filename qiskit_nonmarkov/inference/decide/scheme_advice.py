"""Which echo scheme the fitted model calls for, and what it would gain."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.released_names import SPECTATOR_ZZ
from qiskit_nonmarkov.inference.decide.attribution import Attribution
from qiskit_nonmarkov.inference.decide.rules import Judged, first, imprecise, when
from qiskit_nonmarkov.inference.model.idle_outlook import predicted_gain
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.ranking import MARGIN, sources_of

NO_SCHEME = "none"
# Pulses have errors of their own, which a smaller gain would not repay.
WORTHWHILE_GAIN = 1.02
# Advice must hold within this many standard errors.
SAFE_WITHIN = 2.0
# Below this gain an echo is said to harm.
_HARMFUL_GAIN = 0.99
# It would be a loss to advise against an echo that gains this much.
_LARGE_GAIN = 1.1


@dataclass(frozen=True)
class SchemeAdvice:
    """The scheme, and its gain if it is one to use."""

    scheme: Judged
    gain: Judged | None = None


@dataclass(frozen=True)
class SchemeFacts:
    """The candidate scheme with its predicted gain, and what speaks against the prediction.

    Attributes:
        ambiguity: Why one quadrature leaves it open which frequency is the detuning.
        least_gain: The lowest gain in any of the models that then fit alike.
    """

    obstacles: Reasons
    is_memoryless: bool
    scheme: str
    gain: float
    error: float
    all_zz_is_measured: bool
    source_doubts: Reasons
    relaxation_doubts: Reasons
    could_see_zz: bool = True
    ambiguity: Reasons = ()
    least_gain: float = 1.0

    @property
    def blind_spot(self) -> Reasons:
        """What advice against pulses must admit."""
        return when(not self.could_see_zz, Why.ZZ_UNSEEN)


def obstructed(facts: SchemeFacts) -> SchemeAdvice | None:
    """A fit that is in doubt predicts nothing."""
    if not facts.obstacles:
        return None
    return SchemeAdvice(Judged(NO_SCHEME, doubts=because(Why.NO_ADVICE, reasons=facts.obstacles)))


def ambiguous(facts: SchemeFacts) -> SchemeAdvice | None:
    """An echo removes a detuning and a beat alike. It is advised unless a rival says it harms."""
    if not facts.ambiguity:
        return None
    if facts.least_gain < _HARMFUL_GAIN:
        return obstructed(replace(facts, obstacles=facts.ambiguity))
    scheme = Judged(facts.scheme, doubts=facts.relaxation_doubts, notes=because(Why.ALL_AGREE))
    is_disputed = facts.least_gain < WORTHWHILE_GAIN or imprecise(facts.gain, facts.error)
    gain_doubts = scheme.doubts + (facts.ambiguity if is_disputed else ())
    return SchemeAdvice(scheme, Judged(facts.gain, facts.error, gain_doubts))


def nothing_to_remove(facts: SchemeFacts) -> SchemeAdvice | None:
    """No echo removes T1 and T2."""
    if not facts.is_memoryless:
        return None
    doubts = facts.source_doubts or facts.relaxation_doubts
    return SchemeAdvice(Judged(NO_SCHEME, doubts=doubts, notes=facts.blind_spot))


def not_worthwhile(facts: SchemeFacts) -> SchemeAdvice | None:
    """The echo harms, or gains too little."""
    if facts.gain >= WORTHWHILE_GAIN:
        return None
    harm = when(facts.gain < _HARMFUL_GAIN, Why.ECHO_HARMS, gain=facts.gain)
    notes = harm or because(Why.ECHO_GAINS_LITTLE, least=WORTHWHILE_GAIN - 1)
    may_gain_much = facts.gain + SAFE_WITHIN * facts.error > _LARGE_GAIN
    doubts = facts.relaxation_doubts or when(may_gain_much, Why.GAIN_UNCERTAIN)
    return SchemeAdvice(Judged(NO_SCHEME, doubts=doubts, notes=notes + facts.blind_spot))


def worthwhile(facts: SchemeFacts) -> SchemeAdvice:
    """The echo is advised."""
    may_harm = facts.gain - SAFE_WITHIN * facts.error < 1
    doubts = facts.relaxation_doubts or when(may_harm, Why.GAIN_UNPROVEN)
    may_leave_zz = facts.scheme == "simultaneous" and not facts.all_zz_is_measured
    scheme = Judged(facts.scheme, doubts=doubts, notes=when(may_leave_zz, Why.ZZ_UNMEASURED))
    gain_doubts = doubts or when(facts.source_doubts, Why.SOURCE_IN_DOUBT)
    return SchemeAdvice(scheme, Judged(facts.gain, facts.error, gain_doubts))


SCHEME_RULES = (obstructed, ambiguous, nothing_to_remove, not_worthwhile, worthwhile)


def candidate_scheme(fit: Fit, source: Judged) -> str:
    """A staggered echo removes whatever a simultaneous one does, so it is the answer in doubt."""
    may_be_coupled = bool(source.doubts and fit.spectators.positions)
    if SPECTATOR_ZZ in sources_of(fit.ranking.best) or may_be_coupled:
        return "staggered"
    return "simultaneous"


def scheme_advice(attribution: Attribution, source: Judged) -> SchemeAdvice:
    """Apply the rules to a fit."""
    fit, spectators = attribution.fit, attribution.fit.spectators
    scheme = candidate_scheme(fit, source)
    obstacles, ambiguity = attribution.quality.doubts, attribution.quality.ambiguity
    is_memoryless = not fit.ranking.best.model.shape

    def gain_in(model: Model) -> np.ndarray:
        return predicted_gain(model.environment(fit.preparation), scheme, fit.duration)

    gain, error = (1.0, 0.0) if obstacles or is_memoryless else fit.estimate(gain_in)
    rivals = fit.ranking.rivals(MARGIN) if ambiguity and not obstacles else []
    rival_gains = (float(gain_in(rival.model.in_seconds(fit.duration))[0]) for rival in rivals)
    facts = SchemeFacts(
        obstacles=obstacles,
        is_memoryless=is_memoryless,
        scheme=scheme,
        gain=gain,
        error=error,
        all_zz_is_measured=bool(spectators.labelled) and not spectators.unlabelled,
        source_doubts=source.doubts,
        relaxation_doubts=attribution.relaxation_doubts,
        could_see_zz=spectators.could_show_zz,
        ambiguity=ambiguity,
        least_gain=min([gain, *rival_gains]),
    )
    return first(SCHEME_RULES, facts)
