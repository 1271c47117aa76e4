"""The rates at which noise forgets, which pulse trains measure whatever its mechanism."""

from dataclasses import dataclass, replace

from qiskit_nonmarkov.inference.core.reasons import Reasons, Why
from qiskit_nonmarkov.inference.core.released_names import SWITCHING_RATE
from qiskit_nonmarkov.inference.decide.rules import when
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
    """One rate, and those of each plausible rival."""

    rate: float
    error: float
    rivals: list[list[float]]


def unresolved(facts: RateFacts) -> Reasons:
    """The trains do not pin it down."""
    is_shared = all(
        any(abs(rate - facts.rate) < _AGREEMENT * facts.rate for rate in rates)
        for rates in facts.rivals
    )
    return when(not is_shared or facts.error >= _RESOLVED * facts.rate, Why.RATE_UNRESOLVED)


def with_switching_rates(fit: Fit, standing: Standing, terms: list[TermResult]) -> list[TermResult]:
    """The terms' results, with a rate for each that forgets, judged by what pulse trains show."""
    found = []
    for place, term in enumerate(fit.in_seconds.terms):
        own = [result for result in terms if result.place == place]
        if own and term.forgetting_rate and SWITCHING_RATE not in term.results:
            time = own[-1].judged
            notes = when(True, Why.RATE_OF_ANY_NOISE, mechanism=term.mechanism.name)
            rate = replace(
                time, value=1 / time.value, error=(time.error or 0) / time.value**2, notes=notes
            )
            own.append(replace(own[-1], name=SWITCHING_RATE, unit="1/s", judged=rate))
        found += [_judged_anew(fit, standing, result) for result in own]
    return found


def _judged_anew(fit: Fit, standing: Standing, result: TermResult) -> TermResult:
    if result.name != SWITCHING_RATE or standing.doubts:
        return result
    rivals = (rival.model.in_seconds(fit.duration) for rival in fit.ranking.rivals(MARGIN))
    rates = [[float(term.forgetting_rate) for term in rival.terms] for rival in rivals]
    facts = RateFacts(result.judged.value, result.judged.error or 0, rates)
    return replace(result, judged=replace(result.judged, doubts=unresolved(facts)))
