"""The rates at which noise forgets, which pulse trains measure whatever its mechanism."""

from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.inference.core.reasons import Reasons, Why, because
from qiskit_nonmarkov.inference.core.released_names import SWITCHING_RATE
from qiskit_nonmarkov.inference.decide.rules import Judged, when
from qiskit_nonmarkov.inference.decide.standing import Standing
from qiskit_nonmarkov.inference.decide.terms import TermResult
from qiskit_nonmarkov.inference.search.criterion import MARGIN
from qiskit_nonmarkov.inference.search.fit import Fit

# A rate is resolved if every plausible model has it within this share, and if it is known that
# well at 2.5σ.
_AGREEMENT = 0.2
_RESOLVED = _AGREEMENT / 2.5


@dataclass(frozen=True)
class RateFacts:
    """One rate, and the rates of each plausible rival's terms."""

    rate: float
    error: float
    rivals: list[list[float]]

    @property
    def disagreement(self) -> float:
        """How far the rival that is farthest from having this rate is from it."""
        gaps = (min(abs(rate - self.rate) for rate in [0.0, *rates]) for rates in self.rivals)
        return max(gaps, default=0.0)


def unresolved(facts: RateFacts) -> Reasons:
    """The trains do not pin it down."""
    is_disputed = facts.disagreement >= _AGREEMENT * facts.rate
    return when(is_disputed or facts.error >= _RESOLVED * facts.rate, Why.RATE_UNRESOLVED)


def with_switching_rates(fit: Fit, standing: Standing, terms: list[TermResult]) -> list[TermResult]:
    """The terms' results, with a rate for each that forgets, judged by what pulse trains show."""
    found = []
    for place, term in enumerate(fit.in_seconds.terms):
        own = [result for result in terms if result.place == place]
        if own and term.forgetting_rate and SWITCHING_RATE not in term.results:
            rate = _rate_of_other_noise(fit, standing, place)
            own.append(replace(own[-1], name=SWITCHING_RATE, unit="1/s", judged=rate))
        found += [_judged_anew(fit, standing, result) for result in own]
    return found


def _rate_of_other_noise(fit: Fit, standing: Standing, place: int) -> Judged:
    """The row claims no mechanism, so its error reaches to the rate of any that fits as well."""
    rate, error = fit.estimate(lambda m: m.terms[place].forgetting_rate, across_models=False)
    disagreement = RateFacts(rate, error, _rival_rates(fit)).disagreement
    note = because(Why.RATE_OF_ANY_NOISE, mechanism=fit.model.terms[place].mechanism.name)
    return standing.judged(rate, float(np.hypot(error, disagreement / 2)), notes=note)


def _judged_anew(fit: Fit, standing: Standing, result: TermResult) -> TermResult:
    if result.name != SWITCHING_RATE or standing.doubts:
        return result
    facts = RateFacts(result.judged.value, result.judged.error or 0, _rival_rates(fit))
    return replace(result, judged=replace(result.judged, doubts=unresolved(facts)))


def _rival_rates(fit: Fit) -> list[list[float]]:
    rivals = (rival.model.in_seconds(fit.duration) for rival in fit.ranking.rivals(MARGIN))
    return [[float(term.forgetting_rate) for term in rival.terms] for rival in rivals]
