"""What moved, appeared or vanished between two descriptions of a device."""

import math
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any, Protocol

import numpy as np
from scipy.special import ndtri

from qiskit_nonmarkov.noise.idle import readout_error
from qiskit_nonmarkov.noise.idle_budget import TOTAL
from qiskit_nonmarkov.noise.idle_change import IdleChange
from qiskit_nonmarkov.noise.merging import (
    compared_results,
    established_mechanisms,
    is_compared,
)
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE, QubitNoise
from qiskit_nonmarkov.noise.records import Coherence, Part, Relaxation, Support
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.results.causes import COLLISION, DEPHASING, READOUT, RELAXATION, ZZ, cause_of
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.released_names import COLLISION_SHARE, READOUT_RESULTS

MOVED, APPEARED, VANISHED = "moved", "appeared", "vanished"
# The name of a change in which a qubit's signal is lost or comes back.
SIGNAL = "signal"
# The name of a change of an idle's error whose cause has no result of the qubit's own, as ZZ.
IDLE_ERROR = "idle_error"
# A detuning is corrected by a calibration, so it is no cause in the error budget.
DETUNING = "detuning"
# The causes of the results that belong to no mechanism.
_CAUSES = {
    "relaxation_time": RELAXATION,
    "echo_time": DEPHASING,
    "ramsey_time": DEPHASING,
    COLLISION_SHARE: COLLISION,
    "f_zz": ZZ,
    "next_nearest_f_zz": ZZ,
    DETUNING: DETUNING,
} | dict.fromkeys(READOUT_RESULTS, READOUT)

# The chance that any value of a device that has not changed is said to have moved.
_FALSE_ALARM_LEVEL = 0.01
# A time that is in doubt has moved only if it differs by this factor, whatever its error.
_CLEAR_FACTOR = 1.5
# A weak mechanism is found by some runs and missed by others. One that appears or vanishes must
# change the population by this much at some delay, beyond the runs' errors.
_CLEAR_IN_POPULATION = 0.1
# The coherence must change by more, as it also depends on how far the frequency wandered.
_CLEAR_IN_COHERENCE = 0.2
_CURVE_POINTS = 60


class Description(Protocol):
    """What a comparison reads of a `DeviceNoise`."""

    @property
    def current(self) -> dict[tuple, Part]: ...

    @property
    def fitted_qubits(self) -> list[int]: ...

    def qubit(self, qubit: int) -> QubitNoise: ...


@dataclass(frozen=True)
class Change:
    """One change.

    Attributes:
        before: The earlier result, unless it has appeared; and `after`, unless it has vanished.
        since: When the earlier one was measured.
        sigmas: The step in standard errors, for a value that moved.
        cause: Its column of the error budget, or else `DETUNING` or `SIGNAL`.
        errors: The error of an idle before and after. For a qubit's main change that is the total
            without pulses, and for any other it is what this cause alone adds.
        also: The qubit's other results that moved along with this one.
    """

    kind: str
    name: str
    qubits: tuple[int, ...]
    before: Estimate | None
    after: Estimate | None
    since: datetime
    sigmas: float = 0.0
    cause: str = ""
    errors: tuple[float, float] = (0.0, 0.0)
    also: tuple["Change", ...] = ()

    @property
    def effect(self) -> float:
        """By how much it raises the error of an idle."""
        return self.errors[1] - self.errors[0]

    @property
    def is_in_doubt(self) -> bool:
        """Whether one of its two values is."""
        return any(estimate and estimate.doubts for estimate in (self.before, self.after))

    @property
    def record(self) -> dict[str, Any]:
        """Its row of `DeviceNoise.changes`, with all details."""
        before, after = self.values
        return {
            "name": self.name,
            "qubits": self.qubits,
            "before": before,
            "after": after,
            "kind": self.kind,
            "before_stderr": self.before and self.before.error,
            "after_stderr": self.after and self.after.error,
            "unit": getattr(self.after or self.before, "unit", ""),
            "quality": "bad" if self.is_in_doubt else "good",
            "cause": self.cause,
            "error_before": self.errors[0],
            "error_after": self.errors[1],
            "effect": self.effect,
            "since": self.since,
            "also": tuple(other.name for other in self.also),
        }

    @property
    def values(self) -> tuple[float, float]:
        """Before and after, with NaN for what is absent."""
        return (
            self.before.value if self.before else np.nan,
            self.after.value if self.after else np.nan,
        )


def changes_between(
    earlier: Description,
    later: Description,
    idle_time: float = DEFAULT_IDLE,
    only: Collection[int] | None = None,
) -> list[Change]:
    """All changes, with the largest effect on an idle of `idle_time` seconds first.

    Args:
        only: Give only the changes that involve these qubits. The test is still that of the chip.
    """
    pairs = [
        (before, after)
        for key, after in later.current.items()
        if (before := earlier.current.get(key))
        and before != after
        and Support.UNMEASURED not in (before.support, after.support)
    ]
    # For each qubit with anything new, when its earlier values were measured.
    dates = {qubit: before.measured_at for before, _ in pairs[::-1] for qubit in before.qubits}
    steps = [list(compared_results(*pair)) if _have_signal(*pair) else [] for pair in pairs]
    threshold = change_threshold(sum(map(len, steps)) + len(dates))
    wanted = dates.keys() if only is None else dates.keys() & only
    changes = []
    of_idles: dict[int, list[Change]] = defaultdict(list)
    for (before, after), compared in zip(pairs, steps, strict=True):
        if wanted.isdisjoint(after.qubits):
            continue
        qubit = after.qubits[0]
        found = [
            Change(MOVED, new.name, new.qubits, old, new, before.measured_at, sigmas, _cause(new))
            for old, new, sigmas in compared
            if abs(sigmas) > threshold and _is_believed(old, new)
        ]
        if isinstance(before, Relaxation | Coherence) and isinstance(after, Relaxation | Coherence):
            found += _of_mechanisms(
                before, after, earlier.qubit(qubit), later.qubit(qubit), threshold
            )
        for change in found:
            if change.cause in (DETUNING, ZZ, READOUT):
                changes.append(replace(change, errors=_errors_of_its_own(change, idle_time)))
            else:
                of_idles[qubit].append(change)
    fitted = {*earlier.fitted_qubits} & {*later.fitted_qubits}
    for qubit in sorted(wanted & fitted | of_idles.keys()):
        old, new = earlier.qubit(qubit), later.qubit(qubit)
        found = of_idles[qubit]
        idle = IdleChange.between(old, new, idle_time)
        is_significant = abs(idle.sigmas) > threshold
        if is_significant and all(change.cause != idle.main_cause for change in found):
            found.append(_of_the_main_cause(idle, old, new, dates[qubit]))
        main_cause = idle.main_cause if is_significant else None
        of_energy = {term.cause for term in (*old.terms, *new.terms) if term.takes_energy}
        changes += _told_once(found, idle, main_cause, {RELAXATION, *of_energy})
    return sorted(changes, key=lambda change: (-abs(change.effect), -abs(change.sigmas)))


def change_threshold(num_comparisons: int) -> float:
    """The step in standard errors that is a change among so many comparisons. It is at least 3."""
    return max(float(-ndtri(_FALSE_ALARM_LEVEL / 2 / max(num_comparisons, 1))), 3.0)


def _have_signal(*parts: Part) -> bool:
    return all(getattr(part, "has_signal", True) for part in parts)


def _is_believed(before: Estimate, after: Estimate) -> bool:
    """The error of a result in doubt cannot be trusted. But a T1 that has collapsed must show."""
    if not before.doubts and not after.doubts:
        return True
    if after.name != "relaxation_time" or (before.doubts and after.doubts):
        return False
    return abs(math.log(after.value / before.value)) > math.log(_CLEAR_FACTOR)


def _of_mechanisms(
    before: Relaxation | Coherence,
    after: Relaxation | Coherence,
    old_qubit: QubitNoise,
    new_qubit: QubitNoise,
    threshold: float,
) -> Iterator[Change]:
    """A mechanism counts if one run has established it, and the other would have seen it."""
    since = before.measured_at
    if Support.INDIRECT in (before.support, after.support):
        return
    if before.has_signal != after.has_signal:
        is_leading = isinstance(after, Coherence) or new_qubit.coherence is None
        if is_leading and Support.GOOD in (before.support, after.support):
            kind = APPEARED if after.has_signal else VANISHED
            yield Change(kind, SIGNAL, after.qubits, None, None, since, cause=SIGNAL)
        return
    for new in _only_in(after, new_qubit, before, old_qubit, threshold):
        yield Change(APPEARED, new.name, new.qubits, None, new, since, cause=_cause(new))
    for old in _only_in(before, old_qubit, after, new_qubit, threshold):
        yield Change(VANISHED, old.name, old.qubits, old, None, since, cause=_cause(old))


def _only_in(
    part: Part, qubit: QubitNoise, other_part: Part, other_qubit: QubitNoise, threshold: float
) -> Iterator[Estimate]:
    """The leading result of each mechanism that one part has, and the other clearly lacks."""
    others = {cause_of(term.term.mechanism) for term in other_qubit.terms}
    others |= established_mechanisms(other_part).keys()
    for cause, estimate in established_mechanisms(part).items():
        if cause in others:
            continue
        if cause == COLLISION:
            is_clear = other_part.support == Support.GOOD and estimate.value > _CLEAR_IN_POPULATION
        else:
            takes_energy = isinstance(part, Relaxation)
            least = _CLEAR_IN_POPULATION if takes_energy else _CLEAR_IN_COHERENCE
            least += threshold * _relative_error(other_part)
            is_clear = _size(cause, qubit, other_qubit, takes_energy) > least
        if is_clear:
            yield estimate


def _size(cause: str, qubit: QubitNoise, other: QubitNoise, takes_energy: bool) -> float:
    """How far a mechanism moves the qubit's curve, where the other model does not mimic it."""
    sweeps = [q.coherence.sweep_length for q in (qubit, other) if q.coherence]
    length = min(filter(None, sweeps), default=1 / max(qubit.decay, other.decay, 1.0))
    times = np.linspace(0, length, _CURVE_POINTS)
    whole = qubit.environment({})
    rest = tuple(term for term in whole.terms if cause_of(term.mechanism) != cause)
    rivals = replace(whole, terms=rest), other.environment({})

    def curves(environment: Environment) -> np.ndarray:
        if takes_energy:
            return environment.excited(times)
        # A change of T1 is listed by itself.
        return np.abs(replace(environment, decay=whole.decay).coherence(times))

    return min(float(np.abs(curves(whole) - curves(rival)).max()) for rival in rivals)


def _relative_error(part: Part) -> float:
    """How well a part's curve is known: an error δT moves exp(−t/T) by at most δT/(e·T)."""
    time = part.estimate("relaxation_time") or part.estimate("ramsey_time")
    return min(time.error / time.value, 1.0) / math.e if time and time.error else 0.0


def _cause(estimate: Estimate) -> str:
    """The column of the error budget that a result describes, or "" if it describes none."""
    mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
    return _CAUSES.get(estimate.name) or (cause_of(mechanism) if mechanism else "")


def _of_the_main_cause(
    idle: IdleChange, old: QubitNoise, new: QubitNoise, since: datetime
) -> Change:
    """The change of an idle's error, under the first result of its cause, even one in doubt."""
    cause = idle.main_cause
    before, after = (_first_result(cause, qubit) for qubit in (old, new))
    # A decay time cannot appear or vanish. It can only have gone unmeasured.
    is_unmeasured = cause in (RELAXATION, DEPHASING) and not (before and after)
    if (leading := after or before) is None or is_unmeasured:
        before, after = (
            Estimate(IDLE_ERROR, b.total, (new.qubit,), b.stderrs.get(TOTAL), doubts=b.doubts)
            for b in (idle.before, idle.after)
        )
        leading = after
    kind = MOVED if before and after else APPEARED if after else VANISHED
    return Change(kind, leading.name, (new.qubit,), before, after, since, idle.sigmas, cause)


def _first_result(cause: str, qubit: QubitNoise) -> Estimate | None:
    """A mechanism's results come strongest first. Those that compare between runs are preferred."""
    parts = filter(None, (qubit.relaxation, qubit.coherence))
    results = [e for part in parts for e in part.estimates if _cause(e) == cause]
    return max(results, key=is_compared, default=None)


def _told_once(
    found: list[Change], idle: IdleChange, main_cause: str | None, of_energy: Collection[str]
) -> list[Change]:
    """A qubit's changes as one, which is that of the main cause and holds the others in `also`.

    A change of T1 or of a defect stays apart from a larger one of the dephasing, since the two are
    separate events, and pulses help only against the second.

    Args:
        main_cause: That of the total error, if the total has changed significantly. Otherwise the
            change whose cause has moved most leads.
        of_energy: The causes through which this qubit loses energy.
    """
    steps = idle.steps | {SIGNAL: math.inf}

    def precedence(change: Change) -> tuple:
        size = abs(steps.get(change.cause, 0.0))
        return change.cause == main_cause, size, change.kind != MOVED, abs(change.sigmas)

    if not found:
        return []
    leading, *others = sorted(found, key=precedence, reverse=True)
    losses = [change for change in others if change.cause in of_energy and not change.is_in_doubt]
    apart = [] if leading.cause in of_energy else losses[:1]
    also = tuple(change for change in others if change not in apart)
    told = [replace(leading, errors=idle.errors, also=also)]
    for change in apart:
        before, after = (b.causes.get(change.cause, 0.0) for b in (idle.before, idle.after))
        told.append(replace(change, errors=(before, after)))
    return told


def _errors_of_its_own(change: Change, time: float) -> tuple[float, float]:
    """What a detuning, a coupling or a readout adds to the error of an idle, before and after."""
    assert change.before and change.after
    old, new = change.values
    if change.cause == READOUT:
        return readout_error([change.before]), readout_error([change.after])
    if change.cause == DETUNING:
        # The old detuning has been calibrated away. A step δ acts as a splitting of 2δ does.
        return 0.0, _phase_error(2 * (new - old), time)
    return _phase_error(old, time), _phase_error(new, time)


def _phase_error(splitting: float, time: float) -> float:
    """The error from a frequency that is off by half of so many Hz, up to a quarter of a turn."""
    return (1 - math.cos(min(math.pi * abs(splitting) * time, math.pi / 2))) / 3
