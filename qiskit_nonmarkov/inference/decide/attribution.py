"""The verdict of the fit, and where the memory comes from, as far as the ranked models agree."""

from functools import cached_property

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.data.preparations import bloch_vectors
from qiskit_nonmarkov.inference.core.estimate import (
    VERDICT_LEVEL,
    Estimate,
    bounded_p_value,
    join_reasons,
)
from qiskit_nonmarkov.inference.core.verdict import (
    CORRELATED,
    COUPLED,
    MODEL,
    NONE,
    REVIVAL,
    UNDETERMINED,
    preparation_label,
    verdict_row,
)
from qiskit_nonmarkov.inference.decide.couplings import is_tied_to_spectator
from qiskit_nonmarkov.inference.model.likelihood import Solution, in_superposition, num_parameters
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.inference.search.search import MARGIN, SPECTATOR_ZZ
from qiskit_nonmarkov.inference.witnesses.fitted_rises import (
    Rise,
    coherence_rise,
    model_rise,
    term_rise,
)
from qiskit_nonmarkov.inference.witnesses.longitudinal import REJECTION_LEVEL, Longitudinal
from qiskit_nonmarkov.physics.mechanisms.base import Term

LOCAL_BEAT = "local_beat"

# A fitted rise below this is no revival to speak of, even where the data cannot rule it out.
_NEGLIGIBLE_RISE = 0.02

_READ_SPECTATORS = "read the spectators out in Z, or repeat with them left in |0>"
_NEEDS_RAMSEY = "these data hold no free precession; a Ramsey sweep in X and Y would decide"
_MEASURE_LONGER = "measure to longer delays or with more shots"


class Attribution:
    """A source counts if every model within the margin of the best one has it.

    With `num_verdicts` qubits judged at once, a source has to clear a wider margin, which divides
    its chance of a false alarm by about that number.
    """

    def __init__(self, fit: Fit, longitudinal: Longitudinal, num_verdicts: int = 1) -> None:
        self._fit, self._longitudinal, self._num_verdicts = fit, longitudinal, num_verdicts
        search, surcharge = fit.search, 2 * np.log(num_verdicts)
        scores = {
            s: search.score(s) + surcharge * (len(s.model.terms) + bool(search.couplings(s)))
            for s in search.solutions
        }
        self._best = min(scores, key=scores.__getitem__)
        self._plausible = [s for s, score in scores.items() if score < scores[self._best] + MARGIN]
        self._rises = [coherence_rise(fit, prepared) for prepared in fit.observations.preparations]

    def is_established(self, term: Term) -> bool:
        """Whether a term of the reported model cannot be some other noise that only decays."""
        if not all(term.mechanism.source in self._fit.search.sources(s) for s in self._plausible):
            return False
        if self._fit.model.with_terms([term]).exchanges:
            return not self._longitudinal.doubt
        # The sign decides only which terms share in a revival that the stricter test has found.
        revives = self._is_significant(self._rises[0])
        return self._is_significant(term_rise(self._fit, term, by_sign=revives))

    @cached_property
    def sources(self) -> list[str]:
        """Every source that the data establish."""
        terms = (term for term in self._fit.model.terms if term.mechanism.source)
        found = {str(term.mechanism.source) for term in terms if self.is_established(term)}
        is_coupled = all(map(self._shows_zz, self._plausible))
        return [SPECTATOR_ZZ] * is_coupled + sorted(found)

    def source(self) -> Estimate:
        """``memory_source``."""
        fit, search = self._fit, self._fit.search
        value, doubt, note = self._decide_source()
        ranking = {
            _name(sources): float(search.score(solution) - search.score(search.best))
            for sources, solution in reversed(search.leaders().items())
        }
        without = min((s for s in search.solutions if not search.sources(s)), key=search.score)
        extra = {
            "p_value": self._p_value(without),
            "criterion": dict(reversed(ranking.items())),
            "sources": [] if fit.dead else self.sources,
        }
        doubt = join_reasons(fit.doubt, doubt)
        chisq = search.best.goodness.chisq
        return Estimate("memory_source", value, fit.qubits[:1], None, "", doubt, note, chisq, extra)

    def verdicts(self, source: Estimate, memoryless_error: Estimate) -> list[Estimate]:
        """One ``memory_verdict`` for each spectator preparation, the main one first."""
        rows = []
        for k, label in enumerate(preparation_labels(self._fit)):
            value, p_value, reason = self._decide_verdict(k)
            extra = {"source": UNDETERMINED if source.doubt else source.value}
            if k == 0 and not memoryless_error.doubt:
                extra["memoryless_error"] = float(memoryless_error.value)
            rows.append(
                verdict_row(value, self._fit.qubits[0], label, MODEL, p_value, reason, **extra)
            )
        return rows

    def _decide_verdict(self, preparation: int) -> tuple[str, float, str | None]:
        """The first verdict that applies, its p-value, and its reason."""
        fit, longitudinal = self._fit, self._longitudinal
        if fit.doubt and (fit.dead or fit.observations.has_coherence):
            return UNDETERMINED, 1.0, join_reasons(fit.doubt, self._way_out())
        rises = [self._rises[preparation], *[longitudinal.rise] * (preparation == 0)]
        tested = [rise for rise in rises if rise.height]
        p_value = (
            min((r.p_value for r in tested), default=1.0) * max(len(tested), 1) * self._num_verdicts
        )
        if p_value < VERDICT_LEVEL:
            return REVIVAL, p_value, None
        excited = fit.observations.preparations[preparation]
        has_lines = any(excited[k - 1] for k in fit.search.couplings(self._best))
        p_value, height = self._p_value(fit.search.memoryless), model_rise(fit, excited)
        if has_lines and SPECTATOR_ZZ in self.sources:
            note = f"the model revives by {height:.2f}, which these delays and shots do not show"
            return COUPLED, p_value, note if height > _NEGLIGIBLE_RISE else None
        if not fit.observations.has_ramsey_sweep:
            if SPECTATOR_ZZ in self.sources:
                return COUPLED, p_value, None
            return UNDETERMINED, 1.0, _NEEDS_RAMSEY
        if fit.ambiguity:
            return UNDETERMINED, 1.0, fit.ambiguity
        height = max(height, *(rise.height for rise in rises))
        if (has_lines or self._best.model.terms) and height > _NEGLIGIBLE_RISE:
            reason = f"the model revives by {height:.2f}, but a decay fits about as well"
            return UNDETERMINED, 1.0, f"{reason}; {_MEASURE_LONGER}"
        if all(s.model.terms or (has_lines and s.model.coupled) for s in self._plausible):
            return CORRELATED, p_value, None
        if longitudinal.p_value < REJECTION_LEVEL:
            return CORRELATED, longitudinal.p_value, "it is the relaxation that is not exponential"
        if has_lines or self._best.model.terms or longitudinal.p_value < VERDICT_LEVEL:
            return (
                UNDETERMINED,
                1.0,
                f"the evidence against a T1/T2 model is marginal; {_MEASURE_LONGER}",
            )
        return NONE, 1.0, self._what_could_be_missed(rises[0], excited)

    def _decide_source(self) -> tuple[str, str | None, str | None]:
        """The source, the doubt about it, and a note."""
        fit, found, suspected = self._fit, self.sources, self._fit.search.sources(self._best)
        if fit.dead or (fit.doubt and (len(self._rises) > 1 or not found)):
            return UNDETERMINED, self._way_out(), None
        if not found and (fit.ambiguity or not fit.observations.has_ramsey_sweep):
            return UNDETERMINED, fit.ambiguity or _NEEDS_RAMSEY, None
        if LOCAL_BEAT in found and (suspects := self._suspects()):
            beside = f"the qubits {suspects}, which are broken or could not be read"
            if SPECTATOR_ZZ in found:
                return SPECTATOR_ZZ, None, f"a further beat may be local, or ZZ with {beside}"
            return UNDETERMINED, f"the beat may be local, or ZZ with {beside}", None
        verdicts = [self._decide_verdict(k) for k in range(len(self._rises))]
        if all(verdict[0] in (NONE, CORRELATED) for verdict in verdicts) or not (
            suspected or found
        ):
            if self._longitudinal.doubt and self._is_significant(self._longitudinal.rise):
                return UNDETERMINED, self._longitudinal.doubt, None
            shape = "the decay is not exponential, but has no revival"
            notes = [shape] * bool(self._best.model.terms)
            notes += [f"its cause is a {s}" for s in found if s not in (SPECTATOR_ZZ, LOCAL_BEAT)]
            return NONE, None, join_reasons(self._unprobed(), *notes)
        if (
            SPECTATOR_ZZ in suspected
            and not found
            and set(self._best.model.coupled) <= {*fit.likelihood.labelled}
        ):
            return UNDETERMINED, f"the evidence of a coupling is marginal; {_MEASURE_LONGER}", None
        unread = any(
            set(fit.search.couplings(s)) & {*fit.likelihood.unlabelled} for s in self._plausible
        )
        if (
            unread
            and found in ([], [LOCAL_BEAT])
            and any(map(self._may_be_coupling, self._plausible))
        ):
            reason = "a local beat and a spectator that hardly decays fit alike"
            return UNDETERMINED, f"{reason}; {_READ_SPECTATORS}", None
        if not found:
            return (
                UNDETERMINED,
                f"a slow beat and noise that never revives fit alike; {_MEASURE_LONGER}",
                None,
            )
        more = suspected - set(found) or (
            SPECTATOR_ZZ in found and len(self._best.model.terms) >= len(found)
        )
        note = f"slower noise adds to it; to see what it is, {_MEASURE_LONGER}" if more else None
        return (
            _name(frozenset(found)),
            None,
            join_reasons(note, self._unprobed() if found == [LOCAL_BEAT] else None),
        )

    def _suspects(self) -> list[int]:
        """The neighbours whose state is not known because they do not work."""
        fit = self._fit
        working = {fit.qubits[k] for k in fit.likelihood.labelled}
        unreadable = {
            q for q, readout in zip(fit.qubits, fit.readouts, strict=True) if readout.doubt
        }
        return sorted(
            (unreadable | set(fit.context.broken_neighbours.get(fit.qubits[0], ()))) - working
        )

    def _shows_zz(self, solution: Solution) -> bool:
        coupled = self._fit.search.couplings(solution)
        return any(is_tied_to_spectator(self._fit, solution, k) for k in coupled)

    def _may_be_coupling(self, solution: Solution) -> bool:
        return bool(self._fit.search.couplings(solution)) and not self._shows_zz(solution)

    def _is_significant(self, rise: Rise) -> bool:
        return rise.p_value * self._num_verdicts < VERDICT_LEVEL

    def _p_value(self, null: Solution) -> float:
        """The likelihood ratio of the best model to `null`, over the trials made."""
        fit, best = self._fit, self._fit.search.best
        freedom = num_parameters(best.model) - num_parameters(null.model)
        if fit.dead or best is null:
            return 1.0
        gain = max(null.deviance - best.deviance, 0) / fit.search.dispersion
        trials = len(fit.observations.swept_times) * self._num_verdicts
        return bounded_p_value(chdtrc(max(freedom, 1), gain) * trials)

    def _way_out(self) -> str:
        if self._fit.dead:
            return "check the qubit's readout, or measure at shorter delays"
        if len(self._rises) > 1:
            return "analyse each preparation alone, or interleave them in one job"
        return "BackflowExperiment tests for revivals without a model"

    def _unprobed(self) -> str | None:
        if len(self._fit.qubits) == 1:
            return "no spectators are listed, and an excited neighbour would count as a local beat"
        if not in_superposition(self._fit.observations.preparations).any():
            return "no spectator was in a superposition, where its ZZ would cause revivals"
        return None

    def _what_could_be_missed(self, rise: Rise, excited: np.ndarray) -> str:
        fit, missed = self._fit, f"a revival under {rise.resolution:.2f}"
        if errors := [
            fit.error((k, "splitting")) for k in fit.likelihood.labelled if excited[k - 1]
        ]:
            missed += f" or ZZ under {5 * max(errors) / fit.duration / (2e3 * np.pi):.2g} kHz"
        return (
            f"{missed} could have been missed, as could anything after {1e6 * fit.duration:.0f} µs"
        )


def preparation_labels(fit: Fit) -> list[str]:
    """The name of each of the fit's spectator preparations."""
    if len(fit.qubits) == 1:
        return [""]
    preps = np.unique(fit.dataset.preps[fit.dataset.delays > 0, 1:], axis=0)
    excited = (1 - bloch_vectors(preps)[..., 2]) / 2
    nearest = (np.abs(excited - p).sum(axis=1).argmin() for p in fit.observations.preparations)
    return [preparation_label(preps[k].tolist()) for k in nearest]


def _name(sources: frozenset[str]) -> str:
    """The value of ``memory_source``. Any other source outranks ZZ and beats."""
    if others := sorted(sources - {SPECTATOR_ZZ, LOCAL_BEAT}):
        return others[0]
    return "both" if len(sources) == 2 else next(iter(sources), NONE)
