"""Which sources of memory the ranked models agree on."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.decide.couplings import is_tied_to_spectator
from qiskit_nonmarkov.inference.decide.fit_quality import FitQuality
from qiskit_nonmarkov.inference.decide.relaxation import exchange_misfit
from qiskit_nonmarkov.inference.evidence.fit_evidence import Evidence
from qiskit_nonmarkov.inference.evidence.fitted_rises import Rise
from qiskit_nonmarkov.inference.model.problem import Solution
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.ranking import MARGIN, sources_of
from qiskit_nonmarkov.results.estimate import VERDICT_LEVEL, bounded_p_value
from qiskit_nonmarkov.results.released_names import SPECTATOR_ZZ


class Attribution:
    """A fit with its witnesses. A source counts if every plausible model has it.

    With several qubits judged at once, a source has to clear a wider margin, which divides its
    chance of a false alarm by about their number.

    Attributes:
        unsure_exchange: Why the reported model's exchange of energy is not established, if so.
        best: The best model under that wider margin.
        plausible: The models that it does not rule out.
    """

    def __init__(self, fit: Fit, evidence: Evidence, quality: FitQuality) -> None:
        self.fit = fit
        self.evidence = evidence
        self.quality = quality
        self.unsure_exchange = exchange_misfit(fit, evidence.longitudinal)
        scores = {solution: self._score(solution) for solution in fit.ranking.solutions}
        self.best = min(scores, key=scores.__getitem__)
        self.plausible = [s for s, score in scores.items() if score < scores[self.best] + MARGIN]

    @cached_property
    def sources(self) -> list[str]:
        """Every source that the data establish."""
        terms = enumerate(self.fit.model.terms)
        found = sorted({str(term.mechanism.source) for k, term in terms if self.is_established(k)})
        if all(map(self.shows_zz, self.plausible)):
            return [SPECTATOR_ZZ, *found]
        return found

    @property
    def exchanges(self) -> bool:
        """Whether it is established that the qubit exchanges energy with a partner."""
        terms = enumerate(self.fit.model.terms)
        return any(term.exchanges and self.needs(place) for place, term in terms)

    def needs(self, place: int) -> bool:
        """Whether every plausible model has the source of a term of the reported one."""
        source = self.fit.model.terms[place].mechanism.source
        return all(source in sources_of(solution) for solution in self.plausible)

    def is_established(self, place: int) -> bool:
        """Whether a term of the reported model cannot be some other noise that only decays."""
        term = self.fit.model.terms[place]
        if not self.needs(place) or place in self.evidence.lone_delays:
            return False
        if term.exchanges:
            return not self.unsure_exchange
        alone = self.evidence.term_rises[place]
        # The sign only adds to the sources of a verdict that a revival or ZZ has decided.
        is_decided = self.revives(self.evidence.rises[0]) or all(map(self.shows_zz, self.plausible))
        p_value = alone.reverses if is_decided else alone.revives
        return p_value * self.evidence.num_verdicts < VERDICT_LEVEL

    def revives(self, rise: Rise) -> bool:
        """Whether a rise is significant."""
        return rise.p_value * self.evidence.num_verdicts < VERDICT_LEVEL

    def shows_zz(self, solution: Solution) -> bool:
        """Whether a solution has a coupling that can only be a spectator's."""
        return any(is_tied_to_spectator(self.fit, solution, k) for k in solution.couplings)

    def p_value_against(self, null: Solution) -> float:
        """The likelihood ratio of the best model to `null`, over the trials made."""
        ranking = self.fit.ranking
        if self.quality.dead or ranking.best is null:
            return 1.0
        freedom = max(ranking.best.model.num_parameters - null.model.num_parameters, 1)
        gain = max(null.deviance - ranking.best.deviance, 0) / ranking.dispersion
        trials = len(self.fit.observations.swept_times) * self.evidence.num_verdicts
        return bounded_p_value(chdtrc(freedom, gain) * trials)

    def _score(self, solution: Solution) -> float:
        num_claims = len(solution.model.terms) + bool(solution.couplings)
        surcharge = 2 * np.log(self.evidence.num_verdicts) * num_claims
        return self.fit.ranking.score(solution) + surcharge
