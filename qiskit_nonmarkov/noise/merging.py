"""The rule that merges runs, and the comparison of two results that it rests on.

Of the parts on one subject, the newest counts, unless it is less well supported than an older one
and agrees with it. So an old good T1 never hides a new defect, and a short run with few shots does
not spoil a good survey. `prevailing` is that rule. `compared_results` measures the agreement, and
`changes` uses it too.

Each subject is merged separately, and each edge and each readout's effect is a subject of its own.
A run that is given twice counts once. `analyze` keeps the date on which a run was measured, so
analysing an old run again does not make it the newest.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator

from qiskit_nonmarkov.noise.records import Part, Support
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.results.causes import COLLISION, RELAXATION, cause_of
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Why, has
from qiskit_nonmarkov.results.released_names import (
    COLLISION_SHARE,
    RATE_SPREAD,
    READOUT_DEPHASING,
    READOUT_FLIP,
    READOUT_PHASE,
)

# A newer value contradicts an older one if they are more than this many standard errors apart.
_CONTRADICTS_FROM = 3.0
# The results that are compared between runs, each with an extra uncertainty: (a fraction of its
# value, an amount in its unit). Both add in quadrature to the standard error, because two fits of
# an unchanged device choose different models of its weak noise. T2* gets the most, as it also
# depends on how far the frequency wanders in a job.
_LEAST_ERRORS = {
    "relaxation_time": (0.02, 0.0),
    "ramsey_time": (0.08, 0.0),
    "echo_time": (0.04, 0.0),
    "detuning": (0.0, 100.0),
    "f_zz": (0.005, 20.0),
    "next_nearest_f_zz": (0.05, 20.0),
    READOUT_PHASE: (0.01, 0.0),
    READOUT_DEPHASING: (0.05, 0.0),
    READOUT_FLIP: (0.05, 0.0),
}
# The extra uncertainty for a frequency of a fluctuator, a defect or a noise line.
_LEAST_SOURCE_ERROR = (0.03, 300.0)
# If a quantity wanders or switches within a job, its mean differs from the next job's by up to this
# fraction of its RMS. The figure is for a switch that holds for a sixth of the job.
_SHARE_BETWEEN_JOBS = 0.4
# For each result that wanders: the result that gives its RMS, and a cap on the uncertainty that
# this adds. T1 has a cap of 7%, so that a halved T1 shows however restless the qubit is.
_WANDERS = {"relaxation_time": (RATE_SPREAD, 0.07), "detuning": ("frequency_wander", math.inf)}
# A result with one of these doubts does not measure the quantity that it names.
_NOT_COMPARABLE = (Why.ECHO_UNMEASURED, Why.UNKNOWN_APPLIED_DETUNING, Why.ONLY_BY_RESET_ERROR)
# With one of these doubts, only the absolute value can be compared.
_SIGN_UNKNOWN = (Why.SIGN_UNDECIDED, Why.SIGNS_UNSEEN, Why.DETUNING_OR_BEAT)


def by_subject(parts: Iterable[Part]) -> dict[tuple, list[Part]]:
    """Group parts by `Part.key`, without repeats and with the oldest of each group first.

    A merge must not depend on the order of the runs. So the keys are sorted, and parts of equal
    precedence are ordered by their `repr`.
    """
    groups: dict[tuple, list[Part]] = defaultdict(list)
    for part in parts:
        if part not in groups[part.key]:
            groups[part.key].append(part)
    for group in groups.values():
        if len({_precedence(part) for part in group}) < len(group):
            group.sort(key=repr)
        group.sort(key=_precedence)
    return dict(sorted(groups.items()))


def still_needed(group: list[Part]) -> list[Part]:
    """Drop the parts on one subject that can never count again, whatever run is added later.

    These are the parts older than the newest good one, and unmeasured parts other than the newest.
    The rest must stay, so that merging runs one by one equals merging them all at once.

    Args:
        group: The parts on one subject, oldest first.
    """
    good = [part.measured_at for part in group if part.support == Support.GOOD]
    since = max(good, default=group[0].measured_at)
    newest = group[-1].measured_at
    return [
        part
        for part in group
        if part.measured_at >= since
        and (part.support != Support.UNMEASURED or part.measured_at == newest)
    ]


def prevailing(group: list[Part]) -> Part:
    """Return the part that describes the device now, of a subject's parts with the oldest first.

    Each newer part takes over if it is at least as well supported, or contradicts the current one.
    """
    current = group[0]
    for part in group[1:]:
        if part.support.rank >= current.support.rank or _contradicts(part, current):
            current = part
    return current


def compared_results(before: Part, after: Part) -> Iterator[tuple[Estimate, Estimate, float]]:
    """Compare the results of two parts on the same subject.

    A result that a part has twice, as with two fluctuators, cannot be paired and is skipped.

    Yields:
        The earlier result, the later result, and the signed step between them in standard errors.
    """
    names = dict.fromkeys(estimate.name for estimate in after.estimates)
    if _has_a_beat(before) != _has_a_beat(after):
        # T2* leaves out a beat that the fit has found, and includes one that it took for a decay.
        names.pop("ramsey_time", None)
    for name in names:
        olds = [estimate for estimate in before.estimates if estimate.name == name]
        news = [estimate for estimate in after.estimates if estimate.name == name]
        if len(olds) == len(news) == 1 and _are_comparable(olds[0], news[0]):
            wander = math.hypot(_wander(before, name), _wander(after, name))
            yield olds[0], news[0], sigmas_between(olds[0], news[0], wander)


def sigmas_between(before: Estimate, after: Estimate, wander: float = 0.0) -> float:
    """Return the signed step from one result to another, in standard errors.

    Times are compared by the logarithm of their ratio, and values of unknown sign by their size.
    Each standard error is first widened by the result's entry in `_LEAST_ERRORS`.

    Args:
        before: The earlier result.
        after: The later result.
        wander: A further standard deviation of the step, for a device that has not changed. It is a
            fraction for a time, and otherwise in the result's unit.
    """
    share, amount = _LEAST_ERRORS.get(
        after.name, _LEAST_SOURCE_ERROR if _is_of_source(after) else (0, 0)
    )
    variance = wander**2
    is_time = after.unit == "s" and min(before.value, after.value) > 0
    for estimate in (before, after):
        error = math.hypot(estimate.error or 0.0, share * estimate.value, amount)
        variance += (error / estimate.value if is_time else error) ** 2
    if is_time:
        step = math.log(after.value / before.value)
    elif has(before.doubts + after.doubts, *_SIGN_UNKNOWN):
        step = abs(after.value) - abs(before.value)
    else:
        step = after.value - before.value
    return step / math.sqrt(variance) if variance else 0.0


def established_mechanisms(part: Part) -> dict[str, Estimate]:
    """Return the first good result of each mechanism in a part, by its cause in the error budget.

    A frequency collision counts as a mechanism here. Those that only make T1 vary do not.
    """
    found: dict[str, Estimate] = {}
    for estimate in (estimate for estimate in part.estimates if not estimate.doubts):
        mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
        if estimate.name == COLLISION_SHARE:
            found[COLLISION] = estimate
        elif mechanism and cause_of(mechanism) != RELAXATION:
            found.setdefault(cause_of(mechanism), estimate)
    return found


def _has_a_beat(part: Part) -> bool:
    """Return whether the part has a mechanism that splits the qubit's line in two."""
    return any(term.term.lines for term in getattr(part, "terms", ()))


def _precedence(part: Part) -> tuple:
    """Return the key that sorts parts by date, then by support, and then by precision.

    The later part prevails, so of several from one run the best supported and most precise counts.
    """
    errors = (estimate.error for estimate in part.estimates if estimate.name in _LEAST_ERRORS)
    error = next(filter(None, errors), math.inf)
    return part.measured_at, part.support.rank, -error


def _contradicts(new: Part, old: Part) -> bool:
    """Return whether a newer but less well supported part must replace an older one.

    It must if it has found a further mechanism, if a result has moved by over 3σ, or if a direct
    measurement shows that the qubit has lost its signal.
    """
    if new.support == Support.UNMEASURED:
        return False
    steps = [(before, sigmas) for before, _, sigmas in compared_results(old, new)]
    if new.support == Support.INDIRECT:
        # A measurement in passing fits one exponential. So it cannot overturn a value that is in
        # doubt, such as a T1 beside a defect.
        steps = [(before, sigmas) for before, sigmas in steps if not before.doubts]
    elif not getattr(new, "has_signal", True):
        return True
    is_new = established_mechanisms(new).keys() - established_mechanisms(old).keys()
    return bool(is_new) or any(abs(sigmas) > _CONTRADICTS_FROM for _, sigmas in steps)


def _is_of_source(estimate: Estimate) -> bool:
    """Return whether a result is a frequency of a mechanism that can cause revivals.

    A result that only restates another one is excluded, so that one change is not counted twice.
    """
    mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
    if mechanism is None or not mechanism.source or estimate.unit != "Hz":
        return False
    label = mechanism.labels.get(estimate.name)
    return label is not None and not label.restates


def is_compared(estimate: Estimate) -> bool:
    """Return whether a result is of a kind that is compared between runs."""
    return estimate.name in _LEAST_ERRORS or _is_of_source(estimate)


def _are_comparable(before: Estimate, after: Estimate) -> bool:
    """Return whether both results measure the same thing on the same qubits, with errors."""
    if not is_compared(after) or sorted(before.qubits) != sorted(after.qubits):
        return False
    has_errors = before.error is not None and after.error is not None
    return has_errors and not has(before.doubts + after.doubts, *_NOT_COMPARABLE)


def _wander(part: Part, name: str) -> float:
    """Return how much the result `name` may differ between jobs, from the wander its run saw.

    It is a fraction for T1 and in Hz for the detuning. It is 0 for any other result, and if the run
    has no good measurement of the wander.
    """
    row, most = _WANDERS.get(name, ("", 0.0))
    rms = part.estimate(row)
    if rms is None or rms.doubts:
        return 0.0
    return min(_SHARE_BETWEEN_JOBS * rms.value, most)
