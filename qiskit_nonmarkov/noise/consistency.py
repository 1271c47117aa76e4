"""Check that the results in a ``noise.json`` still follow from the models stored beside them.

The file holds most quantities twice: as a result for tables, such as T1, and as a parameter for
predictions, such as the relaxation rate. A person who edits only one of the two would get a summary
that contradicts itself. Nothing tells which value was meant, so such a file is refused.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from qiskit_nonmarkov.noise.merging import is_compared
from qiskit_nonmarkov.noise.qubit import QubitNoise
from qiskit_nonmarkov.noise.records import STOCK_FIT, Coherence, Part, Relaxation, ZZCoupling
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has

# A result may differ from its model by this many standard errors, as when it allows for a jump.
_SIGMAS = 4.0
# The margin also includes this fraction of the value, so that a person can round either number.
_SHARE = 0.02
# For the error message, the field that each result mainly follows from. The results of a mechanism
# follow from `terms`.
FIELDS = {
    "relaxation_time": "rate",
    "ramsey_time": "dephasing",
    "gamma_phi": "dephasing",
    "detuning": "frequency",
    "f_zz": "f_zz",
    "next_nearest_f_zz": "f_zz",
}


def first_contradiction(parts: Sequence[Part]) -> tuple[int, Estimate] | None:
    """Find a good result that the model in the same part does not reproduce.

    A result in doubt need not come from the model, so it is not checked, and neither is a part in
    doubt. The exception is a stock experiment's part, whose rate is just the inverse of its time.

    Returns:
        The index of the part and the result, or None if everything agrees.
    """
    relaxations = defaultdict(list)
    for part in parts:
        if isinstance(part, Relaxation):
            relaxations[part.qubits, part.run, part.fit].append(part)
    for index, part in enumerate(parts):
        fitted_with = relaxations[part.qubits, part.run, part.fit]
        for estimate in part.estimates if not part.doubts or part.fit == STOCK_FIT else ():
            if not estimate.doubts and not _agrees(estimate, part, fitted_with):
                return index, estimate
    return None


def _agrees(estimate: Estimate, part: Part, fitted_with: Sequence[Relaxation]) -> bool:
    """Return whether the part's model reproduces a result, within 4σ plus 2% of the value.

    T1 and T2* are 1/e times and not parameters, so the model's curve must cross 1/e within that
    margin. T1 beside a defect passes unchecked, since the curve oscillates.

    Args:
        estimate: The result.
        part: The part that holds the result.
        fitted_with: The relaxation from the same fit, if the file still has it. T2* depends on it.
    """
    # If the signal is not linear in the population, the times come from separate fits.
    if isinstance(estimate.value, str) or has(estimate.notes, Why.ERROR_ALLOWS_FOR_SIGNAL):
        return True
    margin = _SIGMAS * (estimate.error or 0.0) + _SHARE * abs(estimate.value)
    ends = np.array([estimate.value - margin, estimate.value + margin])
    if isinstance(part, Relaxation) and estimate.name == "relaxation_time":
        model = QubitNoise(part.qubits[0], part, None, (), ()).environment({})
        earliest, latest = model.excited(ends.clip(0))[0]
        return bool(model.exchanges or earliest >= 1 / np.e >= latest)
    if isinstance(part, Coherence) and estimate.name == "ramsey_time":
        relaxation = None if part.includes_relaxation else next(iter(fitted_with), None)
        model = QubitNoise(part.qubits[0], relaxation, part, (), ()).environment({})
        rate = part.estimate("transverse_rate")
        is_as_fitted = rate and np.isclose(rate.value, model.transverse_rate, rtol=1e-3)
        if not (is_as_fitted or part.fit == STOCK_FIT):
            # The relaxation that T2* was fitted with has since been replaced or edited.
            return True
        # The analysis may have counted a slow beat as part of the decay, so allow for both cases.
        without_beats, with_beats = (model.envelope(ends.clip(0), b)[0] for b in (0, np.inf))
        return bool(without_beats[0] >= 1 / np.e >= with_beats[1])
    values = _parameters_behind(estimate, part)
    return not values or any(ends[0] <= value <= ends[1] for value in values)


def _parameters_behind(estimate: Estimate, part: Part) -> list[float]:
    """Return the values in the part's model that a result may restate, in the result's unit.

    There can be several, as for a qubit with two defects. The list is empty if the result cannot be
    checked.
    """
    if isinstance(part, ZZCoupling):
        return [part.f_zz]
    if isinstance(part, Coherence) and estimate.name == "gamma_phi":
        return [] if part.includes_relaxation else [part.dephasing / 2]
    if isinstance(part, Coherence) and estimate.name == "detuning":
        # Where two lines are not resolved, the detuning is that of their common fringe.
        is_split = any(term.term.lines for term in part.terms)
        return [] if is_split else [-part.frequency / (2 * np.pi)]
    results = [term.term.results for term in getattr(part, "terms", ())]
    return [r[estimate.name].value for r in results if estimate.name in r and is_compared(estimate)]
