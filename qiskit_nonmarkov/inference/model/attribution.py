"""Where the memory comes from, as far as the ranked models agree."""

import numpy as np
from scipy.special import chdtrc

from qiskit_nonmarkov.inference.core.estimate import Estimate, bounded_p_value, join_reasons
from qiskit_nonmarkov.inference.model.expectation import (
    BEAT,
    COUPLING,
    DECAY,
    ENVELOPE,
    THERMAL,
    slot,
)
from qiskit_nonmarkov.inference.model.likelihood import Solution
from qiskit_nonmarkov.inference.model.search import FAMILIES, MARGIN
from qiskit_nonmarkov.inference.model.spectator_fit import SpectatorFit

_READ_SPECTATORS = "read the spectators out in Z, or repeat with them left in |0>"
_MEASURE_LONGER = "measure to longer delays or with more shots"


def memory_source(fit: SpectatorFit, num_verdicts: int = 1) -> Estimate:
    """The verdict. A source counts if every model within the margin of the best one has it.

    With `num_verdicts` qubits judged at once, a source has to clear a wider margin, which divides
    its chance of a false alarm by about that number.
    """
    search = fit.search
    best_score = search.score(search.best)
    source, doubt, note = _decide(fit, 2 * np.log(num_verdicts))
    ranking = {name: search.score(s) - best_score for name, s in search.leaders().items()}
    return Estimate(
        "memory_source",
        source,
        fit.qubits[:1],
        doubt=join_reasons(fit.doubt, doubt),
        note=note,
        chisq=fit.likelihood.goodness(search.best).chisq,
        extra={
            "p_value": bounded_p_value(_p_value(fit) * num_verdicts),
            "criterion": {name: float(ranking[name]) for name in FAMILIES if name in ranking},
        },
    )


def _decide(fit: SpectatorFit, surcharge: float) -> tuple[str, str | None, str | None]:
    """The source, the doubt about it, and a note."""
    if fit.dead:
        return "undetermined", "check the qubit's readout, or measure at shorter delays", None
    search = fit.search

    def score(solution: Solution) -> float:
        sources = (BEAT in solution.terms) + bool(search.couplings(solution))
        return search.score(solution) + surcharge * sources

    best = min(search.solutions, key=score)
    plausible = [s for s in search.solutions if score(s) < score(best) + MARGIN]
    beat = all(BEAT in s.terms for s in plausible)
    coupling = all(_shows_zz(fit, s) for s in plausible)
    family = search.family(best)

    if fit.goodness.misfit and len(fit.observations.preparations) > 1:
        return "undetermined", "analyse each preparation alone, or interleave them in one job", None
    if family == "none":
        return _without_memory(fit, best, plausible)
    if coupling:
        slow = not beat and (family == "both" or ENVELOPE in best.terms)
        note = f"a slow local beat may add to it; to see one, {_MEASURE_LONGER}" if slow else None
        return "both" if beat else "spectator_zz", None, note
    if beat and family == "local_beat":
        return "local_beat", None, _unprobed(fit)
    if any(search.family(s) == "none" for s in plausible):
        return "undetermined", f"the evidence of memory is marginal; {_MEASURE_LONGER}", None
    if any(search.couplings(s) for s in plausible) and fit.likelihood.unlabelled:
        reason = "a local beat and a spectator that hardly decays fit alike"
        return "undetermined", f"{reason}; {_READ_SPECTATORS}", None
    if beat:
        return "local_beat", None, f"a weak coupling may add to it; to see one, {_MEASURE_LONGER}"
    return "undetermined", f"a weak coupling and a slow beat fit alike; {_MEASURE_LONGER}", None


def _without_memory(
    fit: SpectatorFit, best: Solution, plausible: list[Solution]
) -> tuple[str, str | None, str | None]:
    if fit.goodness.misfit:
        return "undetermined", "repeat with the spectators in |0>, and check for drift", None
    notes = [_unprobed(fit)]
    if ENVELOPE in best.terms:
        couplings = [slot(k, COUPLING) for k in fit.likelihood.unlabelled]
        as_good = [s for s in plausible if s.deviance < best.deviance]
        if any(np.abs(s.values[[BEAT, *couplings]]).max() > np.pi / 2 for s in as_good):
            reason = "slow noise and an oscillation that has only begun fit alike"
            return "undetermined", f"{reason}; {_MEASURE_LONGER}", None
        notes.append("the decay is partly Gaussian, which is not exponential but has no revival")
    if THERMAL in best.terms:
        notes.append(f"the spectators have a stray population of {best.values[THERMAL]:.1%}")
    return "none", None, join_reasons(*notes)


def _shows_zz(fit: SpectatorFit, solution: Solution) -> bool:
    """Whether some coupling is tied to its spectator: by its reading, its state or its decay.

    Without one of these it could be any two-state fluctuator.
    """
    coupled = fit.search.couplings(solution)
    excited = fit.observations.coherence.excited
    if any(k in fit.likelihood.labelled or np.ptp(excited[k - 1]) > 0 for k in coupled):
        return True
    variances = fit.likelihood.covariance(solution).diagonal() * fit.search.dispersion
    decays = [slot(k, DECAY) for k in coupled]
    return bool(np.any(solution.values[decays] ** 2 > MARGIN * variances[decays]))


def _unprobed(fit: SpectatorFit) -> str | None:
    if len(fit.qubits) == 1:
        return "no spectators are listed, and an excited neighbour would count as a local beat"
    if not np.any(np.abs(fit.observations.coherence.excited - 0.5) < 0.49):
        return "no spectator was in a superposition, where its ZZ would cause revivals"
    return None


def _p_value(fit: SpectatorFit) -> float:
    """The likelihood ratio of the best model to the best without memory, over the trials made."""
    search = fit.search
    null = search.leaders()["none"]
    if fit.dead or search.family(search.best) == "none":
        return 1.0
    gain = (null.deviance - search.best.deviance) / search.dispersion
    freedom = len(search.best.terms - null.terms)
    return float(chdtrc(freedom, max(gain, 0)) * len(fit.observations.times))
