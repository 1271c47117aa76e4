"""Which sources of memory all plausible models agree on."""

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
    """The sources of memory that a fit and its tests establish.

    A source is named only if every plausible model has it. When n qubits are judged at once, each
    term, and the couplings as a whole, cost 2 ln n more in the criterion. This divides the chance
    of a false alarm on one qubit by about n.

    Attributes:
        fit: The fit, with its ranking of models.
        evidence: The tests of that fit.
        quality: The concerns about that fit.
        unsure_exchange: Why the reported model's exchange of energy is not established, if so.
        best: The best solution under those higher costs.
        plausible: The solutions within `MARGIN` of `best`, including `best`.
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
        """The names of all sources that the data establish, with ZZ first."""
        terms = enumerate(self.fit.model.terms)
        found = sorted({str(term.mechanism.source) for k, term in terms if self.is_established(k)})
        if all(map(self.shows_zz, self.plausible)):
            return [SPECTATOR_ZZ, *found]
        return found

    @property
    def exchanges(self) -> bool:
        """Whether the reported model has a TLS, and every plausible model has one too."""
        terms = enumerate(self.fit.model.terms)
        return any(term.exchanges and self.needs(place) for place, term in terms)

    def needs(self, place: int) -> bool:
        """Return whether every plausible model has the source of the term at `place`."""
        source = self.fit.model.terms[place].mechanism.source
        return all(source in sources_of(solution) for solution in self.plausible)

    def is_established(self, place: int) -> bool:
        """Return whether the data establish the term at `place` as a source of memory.

        Every plausible model must have that source, and it must not rest on a single delay. A TLS
        is then established if the model fits the relaxation. Any other term could be noise that
        only decays, so its own part of the signal must fall and rise again. If the qubit is already
        known to have a revival or ZZ, it is enough that this part changes its sign.
        """
        term = self.fit.model.terms[place]
        if not self.needs(place) or place in self.evidence.lone_delays:
            return False
        if term.exchanges:
            return not self.unsure_exchange
        alone = self.evidence.term_rises[place]
        # The weaker test can then add a source, but cannot change the verdict.
        is_decided = self.revives(self.evidence.rises[0]) or all(map(self.shows_zz, self.plausible))
        p_value = alone.reverses if is_decided else alone.revives
        return p_value * self.evidence.num_verdicts < VERDICT_LEVEL

    def revives(self, rise: Rise) -> bool:
        """Return whether a rise is significant, given the number of qubits that are judged."""
        return rise.p_value * self.evidence.num_verdicts < VERDICT_LEVEL

    def shows_zz(self, solution: Solution) -> bool:
        """Return whether a solution has a coupling that can only be a spectator's."""
        return any(is_tied_to_spectator(self.fit, solution, k) for k in solution.couplings)

    def p_value_against(self, null: Solution) -> float:
        """Return the p-value of the simpler model `null`, by its likelihood ratio to the best one.

        Frequencies are searched for, so the p-value is multiplied by the number of delays, and also
        by the number of qubits that are judged.
        """
        ranking = self.fit.ranking
        if self.quality.dead or ranking.best is null:
            return 1.0
        freedom = max(ranking.best.model.num_parameters - null.model.num_parameters, 1)
        gain = max(null.deviance - ranking.best.deviance, 0) / ranking.dispersion
        trials = len(self.fit.observations.swept_times) * self.evidence.num_verdicts
        return bounded_p_value(chdtrc(freedom, gain) * trials)

    def _score(self, solution: Solution) -> float:
        """Return a solution's criterion with the surcharge for judging many qubits."""
        num_claims = len(solution.model.terms) + bool(solution.couplings)
        surcharge = 2 * np.log(self.evidence.num_verdicts) * num_claims
        return self.fit.ranking.score(solution) + surcharge
