"""What moved, appeared or vanished between two descriptions of a device."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime

import numpy as np
from scipy.special import ndtri

from qiskit_nonmarkov.noise.device import DeviceNoise, one_device
from qiskit_nonmarkov.noise.estimate import Estimate
from qiskit_nonmarkov.noise.idle import COLLISION, IdleChannel, cause_of, readout_error
from qiskit_nonmarkov.noise.merging import by_subject, compared_results, established_mechanisms
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE, QubitNoise
from qiskit_nonmarkov.noise.records import UNDATED, Coherence, Part, Relaxation, Support
from qiskit_nonmarkov.noise.released_names import READOUT_RESULTS
from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.sequences import NO_PULSES

MOVED, APPEARED, VANISHED = "moved", "appeared", "vanished"
# The name of a change in which a qubit's signal is lost or comes back.
SIGNAL = "signal"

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


@dataclass(frozen=True)
class Change:
    """One change.

    Attributes:
        before: The earlier result, unless it has appeared; and `after`, unless it has vanished.
        since: When the earlier one was measured.
        sigmas: The step in standard errors, for a value that moved.
        effect: By how much it changes the error of an idle.
    """

    kind: str
    name: str
    qubits: tuple[int, ...]
    before: Estimate | None
    after: Estimate | None
    since: datetime
    sigmas: float = 0.0
    effect: float = 0.0

    @property
    def values(self) -> tuple[float, float]:
        """Before and after, with NaN for what is absent."""
        return (
            self.before.value if self.before else np.nan,
            self.after.value if self.after else np.nan,
        )


def changes_between(
    earlier: DeviceNoise, later: DeviceNoise, idle_time: float = DEFAULT_IDLE
) -> list[Change]:
    """All changes, by their effect on such an idle. Raises if the two are of different devices."""
    one_device([earlier, later])
    pairs = [
        (before, after)
        for key, after in later.current.items()
        if (before := earlier.current.get(key))
        and before != after
        and Support.UNMEASURED not in (before.support, after.support)
    ]
    steps = [list(compared_results(*pair)) if _have_signal(*pair) else [] for pair in pairs]
    threshold = change_threshold(sum(map(len, steps)))
    changes = []
    for (before, after), compared in zip(pairs, steps, strict=True):
        old_qubit = earlier.qubit(after.qubits[0])
        new_qubit = later.qubit(after.qubits[0])
        found = [
            Change(MOVED, new.name, new.qubits, old, new, before.measured_at, sigmas)
            for old, new, sigmas in compared
            if abs(sigmas) > threshold and _is_believed(old, new)
        ]
        if isinstance(before, Relaxation | Coherence) and isinstance(after, Relaxation | Coherence):
            found += _of_mechanisms(before, after, old_qubit, new_qubit, threshold)
        for change in found:
            changes.append(replace(change, effect=_effect(change, old_qubit, new_qubit, idle_time)))
    return sorted(changes, key=lambda c: (-abs(c.effect), c.kind == MOVED, -abs(c.sigmas)))


def change_threshold(num_comparisons: int) -> float:
    """The step in standard errors that is a change among so many comparisons. It is at least 3."""
    return max(float(-ndtri(_FALSE_ALARM_LEVEL / 2 / max(num_comparisons, 1))), 3.0)


def before_the_last(noises: Sequence[DeviceNoise], since: datetime | None = None) -> DeviceNoise:
    """The device as it was known at that date; by default, before each thing's last measurement."""
    kept = []
    for group in by_subject(part for noise in noises for part in noise.parts).values():
        measured = [part.measured_at for part in group if part.support != Support.UNMEASURED]
        limit = since or max(measured, default=UNDATED)
        kept += [part for part in group if part.measured_at < limit]
    return DeviceNoise.of(one_device(noises), kept)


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
            yield Change(
                APPEARED if after.has_signal else VANISHED, SIGNAL, after.qubits, None, None, since
            )
        return
    for estimate in _only_in(after, new_qubit, before, old_qubit, threshold):
        yield Change(APPEARED, estimate.name, estimate.qubits, None, estimate, since)
    for estimate in _only_in(before, old_qubit, after, new_qubit, threshold):
        yield Change(VANISHED, estimate.name, estimate.qubits, estimate, None, since)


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
            is_clear = other_part.support == Support.GOOD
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
    """That of its decay time, which also bounds how well its curve is known."""
    time = part.estimate("relaxation_time") or part.estimate("ramsey_time")
    return min(time.error / time.value, 1.0) / math.e if time and time.error else 0.0


def _effect(change: Change, before: QubitNoise, after: QubitNoise, time: float) -> float:
    if change.name == SIGNAL:
        # A qubit without a signal is taken to keep nothing.
        return 0.5 if change.kind == VANISHED else -0.5
    if change.before and change.after:
        old, new = change.values
        if change.name in READOUT_RESULTS:
            return readout_error([change.after]) - readout_error([change.before])
        if change.name == "detuning":
            return _phase_error(2 * (new - old), time)
        if len(change.qubits) > 1:
            return _phase_error(new, time) - _phase_error(old, time)
    return _error_alone(after, time) - _error_alone(before, time)


def _phase_error(splitting: float, time: float) -> float:
    """The error from a frequency that is off by half of so many Hz, up to a quarter of a turn."""
    return (1 - math.cos(min(math.pi * abs(splitting) * time, math.pi / 2))) / 3


def _error_alone(qubit: QubitNoise, time: float) -> float:
    return IdleChannel(qubit.environment({})).error(NO_PULSES, np.array([time])).item()
