"""What moved, appeared or vanished between two descriptions of a device.

One event usually moves several results: a new defect changes T1, T2* and the echo time. So the
changes of a qubit are folded into one, which is named after the cause that explains most of the
change in the error of an idle. Start at `changes_between`. The step of a single result, in standard
errors, comes from `merging.compared_results`.
"""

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
# The name of a change in an idle's error when the qubit has no result for the cause, as for ZZ.
IDLE_ERROR = "idle_error"
# The cause of a change in the detuning. It is not in the error budget, as calibration removes it.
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

# The probability of reporting any change at all for a device that has not changed.
_FALSE_ALARM_LEVEL = 0.01
# A T1 that is in doubt has no reliable error, so it must differ by this factor to have moved.
_CLEAR_FACTOR = 1.5
# A weak mechanism is found by some runs and missed by others. So one that appears or vanishes must
# change the population by this much at some delay, beyond the runs' errors.
_CLEAR_IN_POPULATION = 0.1
# The coherence must change by more, as it also depends on how far the frequency wandered.
_CLEAR_IN_COHERENCE = 0.2
# The number of delays at which two models' curves are compared.
_CURVE_POINTS = 60


class Description(Protocol):
    """The members of `DeviceNoise` that a comparison needs. Importing it would make a cycle."""

    @property
    def current(self) -> dict[tuple, Part]: ...

    @property
    def fitted_qubits(self) -> list[int]: ...

    def qubit(self, qubit: int) -> QubitNoise: ...


@dataclass(frozen=True)
class Change:
    """One result that moved, or one mechanism or signal that appeared or vanished.

    Attributes:
        kind: `MOVED`, `APPEARED` or `VANISHED`.
        name: The name of the result, or else `SIGNAL` or `IDLE_ERROR`.
        qubits: The qubits of the result.
        before: The earlier result. It is None for an appearance, and for a change of `SIGNAL`.
        after: The later result. It is None for a disappearance, and for a change of `SIGNAL`.
        since: When the earlier result was measured.
        sigmas: The signed step in standard errors, of the result or of the idle's total error. It
            is 0 if no step was tested.
        cause: The result's column of the error budget, or else `DETUNING` or `SIGNAL`.
        errors: The error of an idle before and after. For a qubit's main change this is the total
            without DD. For any other change it is what this cause alone adds.
        also: The qubit's other changes, which were folded into this one.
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
        """The rise in the error of an idle, which is negative for an improvement."""
        return self.errors[1] - self.errors[0]

    @property
    def is_in_doubt(self) -> bool:
        """Whether the earlier or the later result is in doubt."""
        return any(estimate and estimate.doubts for estimate in (self.before, self.after))

    @property
    def record(self) -> dict[str, Any]:
        """The row of `DeviceNoise.changes`, with the columns of ``details=True``."""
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
        """The earlier and the later value, with NaN for one that is absent."""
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
    """Find the significant changes from one description of a device to another.

    Only subjects that both sides measured are compared. Three tests share one threshold, which
    allows for the number of comparisons on the whole chip:

    1. Has a single result moved? This finds changes that are too small to move an idle's error.
    2. Has a mechanism, or the qubit's signal, appeared or vanished?
    3. Has the total error of an idle changed? This test also works if a fit is in doubt.

    A qubit's findings are then folded together. A detuning, a coupling and a readout's effect
    always keep separate entries.

    Args:
        earlier: The device before.
        later: The device after.
        idle_time: The duration of the idle whose error is compared, in seconds.
        only: If given, keep only the changes that involve these qubits. The threshold stays that of
            the whole chip, so that a qubit's changes do not depend on this choice.

    Returns:
        The changes, with the largest effect on the idle's error first.
    """
    pairs = [
        (before, after)
        for key, after in later.current.items()
        if (before := earlier.current.get(key))
        and before != after
        and Support.UNMEASURED not in (before.support, after.support)
    ]
    # For each qubit with a new measurement, the date of its earlier one.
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
            if abs(sigmas) > threshold and _is_credible_step(old, new)
        ]
        if isinstance(before, Relaxation | Coherence) and isinstance(after, Relaxation | Coherence):
            found += _mechanism_changes(
                before, after, earlier.qubit(qubit), later.qubit(qubit), threshold
            )
        for change in found:
            if change.cause in (DETUNING, ZZ, READOUT):
                changes.append(replace(change, errors=_errors_from_change_alone(change, idle_time)))
            else:
                of_idles[qubit].append(change)
    fitted = {*earlier.fitted_qubits} & {*later.fitted_qubits}
    for qubit in sorted(wanted & fitted | of_idles.keys()):
        old, new = earlier.qubit(qubit), later.qubit(qubit)
        found = of_idles[qubit]
        idle = IdleChange.between(old, new, idle_time)
        is_significant = abs(idle.sigmas) > threshold
        if is_significant and all(change.cause != idle.main_cause for change in found):
            found.append(_main_cause_change(idle, old, new, dates[qubit]))
        main_cause = idle.main_cause if is_significant else None
        of_energy = {term.cause for term in (*old.terms, *new.terms) if term.takes_energy}
        changes += _folded(found, idle, main_cause, {RELAXATION, *of_energy})
    return sorted(changes, key=lambda change: (-abs(change.effect), -abs(change.sigmas)))


def change_threshold(num_comparisons: int) -> float:
    """Return the number of standard errors from which a step counts as a change.

    This is a two-sided Gaussian test at 1% for all comparisons together (Bonferroni's correction),
    and never less than 3σ. A chip of 156 qubits gets about 4.4σ.
    """
    return max(float(-ndtri(_FALSE_ALARM_LEVEL / 2 / max(num_comparisons, 1))), 3.0)


def _have_signal(*parts: Part) -> bool:
    return all(getattr(part, "has_signal", True) for part in parts)


def _is_credible_step(before: Estimate, after: Estimate) -> bool:
    """Return whether a significant step counts as a change, given the two results' doubts.

    The error of a result in doubt cannot be trusted, so its step is ignored. But a collapsed T1
    must show, so T1 counts if one side is good and the two differ by over `_CLEAR_FACTOR`.
    """
    if not before.doubts and not after.doubts:
        return True
    if after.name != "relaxation_time" or (before.doubts and after.doubts):
        return False
    return abs(math.log(after.value / before.value)) > math.log(_CLEAR_FACTOR)


def _mechanism_changes(
    before: Relaxation | Coherence,
    after: Relaxation | Coherence,
    old_qubit: QubitNoise,
    new_qubit: QubitNoise,
    threshold: float,
) -> Iterator[Change]:
    """Yield the mechanisms that appeared or vanished, or else the loss or return of the signal.

    A mechanism counts if one run has established it and the other would have seen it. A measurement
    in passing has not looked for mechanisms, so it gives no such change. A lost signal shows in
    both the relaxation and the coherence, and is listed once, with the coherence if there is one.
    The signal's loss or return counts only if the run that has the signal is not in doubt.

    Args:
        before: The earlier relaxation or coherence.
        after: The later part on the same subject.
        old_qubit: The earlier model of the whole qubit.
        new_qubit: The later model of the whole qubit.
        threshold: The number of standard errors from which a step counts.
    """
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
    """Yield the leading result of each mechanism that `part` has and `other_part` clearly lacks.

    The mechanism must be absent from the other model, even as a doubtful term. It must also change
    the population by 0.1 or the coherence by 0.2, plus `threshold` standard errors of the other
    curve. A frequency collision has no reliable model. It counts if it exchanges over 10% of the
    population and the other part is good.

    Args:
        part: The relaxation or coherence in which to look for mechanisms.
        qubit: The model that `part` belongs to.
        other_part: The other run's part on the same subject.
        other_qubit: The model that `other_part` belongs to.
        threshold: The number of standard errors from which a step counts.
    """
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
            is_clear = _effect_on_curve(cause, qubit, other_qubit, takes_energy) > least
        if is_clear:
            yield estimate


def _effect_on_curve(cause: str, qubit: QubitNoise, other: QubitNoise, takes_energy: bool) -> float:
    """Return how visibly the mechanisms of one cause change a qubit's decay curve.

    The curve is compared with two others: that of the same model without these mechanisms, and that
    of the other run's model, which may mimic them with different noise. The delays span the shorter
    of the two sweeps, or the shorter T1 if no sweep is known.

    Args:
        cause: The mechanisms' column of the error budget.
        qubit: The model that has the mechanisms.
        other: The other run's model.
        takes_energy: Whether to compare the excited population, and not |ξ₂|.

    Returns:
        The largest gap over the delays, to whichever of the two curves is closer.
    """
    sweeps = [q.coherence.sweep_length for q in (qubit, other) if q.coherence]
    length = min(filter(None, sweeps), default=1 / max(qubit.decay, other.decay, 1.0))
    times = np.linspace(0, length, _CURVE_POINTS)
    whole = qubit.environment({})
    rest = tuple(term for term in whole.terms if cause_of(term.mechanism) != cause)
    rivals = replace(whole, terms=rest), other.environment({})

    def curves(environment: Environment) -> np.ndarray:
        if takes_energy:
            return environment.excited(times)
        # A change of T1 is listed separately, so all curves get the same relaxation rate.
        return np.abs(replace(environment, decay=whole.decay).coherence(times))

    return min(float(np.abs(curves(whole) - curves(rival)).max()) for rival in rivals)


def _relative_error(part: Part) -> float:
    """Return the standard error of a part's decay curve, as a fraction of its initial height.

    An error δT in the decay time moves exp(−t/T) by at most δT/(e·T), at t = T.
    """
    time = part.estimate("relaxation_time") or part.estimate("ramsey_time")
    return min(time.error / time.value, 1.0) / math.e if time and time.error else 0.0


def _cause(estimate: Estimate) -> str:
    """Return the `Change.cause` for a result, or "" if the result describes no cause."""
    mechanism = MECHANISMS.get(estimate.extra.get("mechanism", ""))
    return _CAUSES.get(estimate.name) or (cause_of(mechanism) if mechanism else "")


def _main_cause_change(
    idle: IdleChange, old: QubitNoise, new: QubitNoise, since: datetime
) -> Change:
    """Name a significant change of an idle's error that no single result of its main cause shows.

    The change takes the name and the values of that cause's leading result, even one in doubt. If
    the qubit has no such result, as for ZZ, it is named `IDLE_ERROR` and holds the total errors.

    Args:
        idle: The two error budgets.
        old: The earlier model of the qubit.
        new: The later model.
        since: When the earlier model was measured.
    """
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
    """Return the qubit's leading result for a cause, or None if it has none.

    Results are stored with the strongest mechanism first. We take the first one that can be
    compared between runs, or else the very first.
    """
    parts = filter(None, (qubit.relaxation, qubit.coherence))
    results = [e for part in parts for e in part.estimates if _cause(e) == cause]
    return max(results, key=is_compared, default=None)


def _folded(
    found: list[Change], idle: IdleChange, main_cause: str | None, of_energy: Collection[str]
) -> list[Change]:
    """Fold one qubit's changes into a leading change, which holds the others in `Change.also`.

    A change of T1 or of a defect is a separate event from a larger change of the dephasing, and DD
    helps only against the dephasing. So the foremost such change that is not in doubt stays apart.

    Args:
        found: The changes of the qubit's relaxation and dephasing.
        idle: The error budgets before and after.
        main_cause: The cause behind the change of the total error, which then leads. It is None if
            the total has not changed significantly. A lost or regained signal leads then, or else
            the change whose cause has moved most.
        of_energy: The causes through which this qubit loses energy.

    Returns:
        Up to two changes, with their `Change.errors` filled in.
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


def _errors_from_change_alone(change: Change, time: float) -> tuple[float, float]:
    """Return what a detuning, a coupling or a readout adds to an idle's error, before and after.

    Args:
        change: A change in which a value moved, so that it has both results.
        time: The duration of the idle, in seconds.
    """
    assert change.before and change.after
    old, new = change.values
    if change.cause == READOUT:
        return readout_error([change.before]), readout_error([change.after])
    if change.cause == DETUNING:
        # The old detuning has been calibrated away. A step δ acts as a splitting of 2δ does.
        return 0.0, _phase_error(2 * (new - old), time)
    return _phase_error(old, time), _phase_error(new, time)


def _phase_error(splitting: float, time: float) -> float:
    """Return the error (1 − cos φ)/3 of an idle in which the qubit gains the phase ±φ.

    Here φ = π·splitting·time. It is capped at π/2, so that a larger splitting never seems better.

    Args:
        splitting: The distance between the qubit's two possible frequencies, in Hz.
        time: The duration of the idle, in seconds.
    """
    return (1 - math.cos(min(math.pi * abs(splitting) * time, math.pi / 2))) / 3
