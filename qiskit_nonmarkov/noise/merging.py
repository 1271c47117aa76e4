"""The one rule that merges runs, and the comparison of two results that it rests on.

Of the parts that describe the same thing, the newest counts, unless it is less well supported than
an older one and agrees with it.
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

# A newer value contradicts an older one from this many standard errors.
_CONTRADICTS_FROM = 3.0
# The results that are compared, each with the least standard error that it is taken to have: a
# share of its value, and an amount in its unit. Fits of one device differ by that much, as they
# choose other models of its weak noise. T2* also depends on how far the frequency wanders in a job.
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
# The same for the frequencies of a source of memory.
_LEAST_SOURCE_ERROR = (0.03, 300.0)
# The mean over a job of what wanders or switches within it differs from that of the next job by up
# to this share of its RMS. That is the case of a switch that holds for a sixth of the job.
_SHARE_BETWEEN_JOBS = 0.4
# By result, the row that gives its wander, and the most that this may excuse. However restless a
# qubit is, a T1 that has halved must show.
_WANDERS = {"relaxation_time": (RATE_SPREAD, 0.07), "detuning": ("frequency_wander", math.inf)}
# Results with these doubts are no measurement of what they name.
_NOT_COMPARABLE = (Why.ECHO_UNMEASURED, Why.UNKNOWN_APPLIED_DETUNING, Why.ONLY_BY_RESET_ERROR)
_SIGN_UNKNOWN = (Why.SIGN_UNDECIDED, Why.SIGNS_UNSEEN, Why.DETUNING_OR_BEAT)


def by_subject(parts: Iterable[Part]) -> dict[tuple, list[Part]]:
    """The distinct parts about each thing, oldest first, in an order that depends on them alone."""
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
    """Those of one subject's parts that can count, now or beside any further run.

    So it makes no difference whether runs are merged all at once or one after the other.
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
    """The one of a subject's parts, oldest first, that describes the device now."""
    current = group[0]
    for part in group[1:]:
        if part.support.rank >= current.support.rank or _contradicts(part, current):
            current = part
    return current


def compared_results(before: Part, after: Part) -> Iterator[tuple[Estimate, Estimate, float]]:
    """Each result that both parts have once, and by how many standard errors it has moved."""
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
    """The step from one value to another in standard errors. Times are compared by their ratio.

    Args:
        wander: The standard deviation of the step on a device that has not changed, besides the
            values' own errors. For a time it is a share.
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
    """By its cause in the error budget, the first good result of each mechanism of a part."""
    found: dict[str, Estimate] = {}
    for estimate in (estimate for estimate in part.estimates if not estimate.doubts):
        mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
        if estimate.name == COLLISION_SHARE:
            found[COLLISION] = estimate
        elif mechanism and cause_of(mechanism) != RELAXATION:
            found.setdefault(cause_of(mechanism), estimate)
    return found


def _has_a_beat(part: Part) -> bool:
    return any(term.term.lines for term in getattr(part, "terms", ()))


def _precedence(part: Part) -> tuple:
    """Within one run, that part is the last which is best supported and most precise."""
    errors = (estimate.error for estimate in part.estimates if estimate.name in _LEAST_ERRORS)
    error = next(filter(None, errors), math.inf)
    return part.measured_at, part.support.rank, -error


def _contradicts(new: Part, old: Part) -> bool:
    if new.support == Support.UNMEASURED:
        return False
    steps = [(before, sigmas) for before, _, sigmas in compared_results(old, new)]
    if new.support == Support.INDIRECT:
        # It has not looked for a defect, so it can only overturn a value that needs none.
        steps = [(before, sigmas) for before, sigmas in steps if not before.doubts]
    elif not getattr(new, "has_signal", True):
        return True
    is_new = established_mechanisms(new).keys() - established_mechanisms(old).keys()
    return bool(is_new) or any(abs(sigmas) > _CONTRADICTS_FROM for _, sigmas in steps)


def _is_of_source(estimate: Estimate) -> bool:
    """Whether it is a frequency that a summary lists for a source of memory, and restates none."""
    mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
    if mechanism is None or not mechanism.source or estimate.unit != "Hz":
        return False
    label = mechanism.labels.get(estimate.name)
    return label is not None and not label.restates


def is_compared(estimate: Estimate) -> bool:
    """Whether a result is one of those that are compared between runs."""
    return estimate.name in _LEAST_ERRORS or _is_of_source(estimate)


def _are_comparable(before: Estimate, after: Estimate) -> bool:
    if not is_compared(after) or sorted(before.qubits) != sorted(after.qubits):
        return False
    has_errors = before.error is not None and after.error is not None
    return has_errors and not has(before.doubts + after.doubts, *_NOT_COMPARABLE)


def _wander(part: Part, name: str) -> float:
    """How far a result differs between jobs because of the wander that its run has seen."""
    row, most = _WANDERS.get(name, ("", 0.0))
    rms = part.estimate(row)
    if rms is None or rms.doubts:
        return 0.0
    return min(_SHARE_BETWEEN_JOBS * rms.value, most)
