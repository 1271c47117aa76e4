"""What each cause of error costs in a free idle."""

import numpy as np

from qiskit_nonmarkov.inference.decide.idle_advice import IdleAdvice
from qiskit_nonmarkov.inference.decide.terms import TermResult
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.search.fit import Fit
from qiskit_nonmarkov.physics.sequences import NO_PULSES

MEMORYLESS = "T1 and T2"
ZZ = "ZZ"
# For a term whose kind the data leave open.
UNDECIDED = "slow noise of an undecided kind"


def idle_causes(fit: Fit, advice: IdleAdvice, terms: list[TermResult]) -> dict[str, float]:
    """The error of T1 and T2, and what each other cause alone adds to it."""
    model, times = fit.in_seconds, np.array([advice.time])

    def error_of(own: Model) -> float:
        return float(advice.outlook.infidelity(NO_PULSES, times, own).item())

    bends = [term for term in model.terms if term.bends_relaxation]
    coupled = model.with_terms(bends)
    plain = coupled.updated({(k, "splitting"): None for k in model.coupled})
    causes = {MEMORYLESS: error_of(plain)}
    if fit.ranking.best.couplings:
        causes[ZZ] = error_of(coupled) - causes[MEMORYLESS]
    by_name: dict[str, list] = {}
    for place, term in enumerate(model.terms):
        is_known = any(own.place == place and not own.judged.doubts for own in terms)
        if not term.bends_relaxation:
            by_name.setdefault(term.mechanism.noun if is_known else UNDECIDED, []).append(term)
    for name, own in by_name.items():
        causes[name] = error_of(plain.with_terms([*bends, *own])) - causes[MEMORYLESS]
    return causes
