"""The one description of a device, which everything after the fit reads."""

import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, Self, TypeVar

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import counted, named
from qiskit_nonmarkov.noise.changes import changes_between
from qiskit_nonmarkov.noise.idle_budget import IdleBudget, idle_budget
from qiskit_nonmarkov.noise.merging import (
    by_subject,
    prevailing,
    still_needed,
)
from qiskit_nonmarkov.noise.qubit import DEFAULT_IDLE, Neighbour, QubitNoise, checked_idle_time
from qiskit_nonmarkov.noise.records import (
    STOCK_FIT,
    SUBJECTS,
    UNDATED,
    Access,
    Coherence,
    MemoryTest,
    Part,
    ReadoutEffect,
    Relaxation,
    Support,
    ZZCoupling,
)
from qiskit_nonmarkov.noise.storage import read_file, write_file
from qiskit_nonmarkov.results.estimate import Estimate
from qiskit_nonmarkov.results.reasons import Reasons, say
from qiskit_nonmarkov.results.released_names import SOURCE
from qiskit_nonmarkov.results.verdict import REVIVAL, VERDICT, WITNESS, merge_verdicts

if TYPE_CHECKING:
    import pandas as pd

PartType = TypeVar("PartType", bound=Part)

_TABLE_COLUMNS = [
    "name",
    "qubits",
    "value",
    "stderr",
    "unit",
    "quality",
    "reason",
    "measured_at",
    "run",
]
_CHANGE_COLUMNS = ["name", "qubits", "before", "after", "kind"]
_NUMBERS_OF_A_CHANGE = ["before_stderr", "after_stderr", "error_before", "error_after", "effect"]
_WORDS_OF_A_CHANGE = ["unit", "quality", "cause", "since", "also"]


@dataclass(frozen=True)
class DeviceNoise:
    """What is known of a device's idle noise, from one run or from many.

    It holds each qubit's relaxation and coherence, each edge's ZZ and each readout's effect, with
    errors, doubts, and the date and run that each comes from. It is frozen, and two are equal if
    they hold the same. The error budget, the pass, the target, the twin, the master equation, the
    summary and the report all take one in place of a run. Make one with `from_runs` or `load`.

    Attributes:
        device: The backend's name, or None for data from tables.

    >>> from qiskit_nonmarkov import IdleNoiseSimulator, SpectatorZZCharacterization
    >>> runs = [
    ...     SpectatorZZCharacterization([0]).run(IdleNoiseSimulator(1, t1=t1, t2=5e-5, seed=1))
    ...     for t1 in (2e-4, 1e-4)
    ... ]
    >>> table = DeviceNoise.from_runs(runs).table().set_index("name")
    >>> round(table.value["relaxation_time"], 5)
    0.0001
    >>> DeviceNoise.from_runs(runs).changes(runs[0]).name.tolist()
    ['relaxation_time']
    """

    device: str | None = None
    parts: tuple[Part, ...] = field(default=(), repr=False)
    access: Access | None = field(default=None, repr=False, compare=False)

    @classmethod
    def from_runs(cls, source: Any) -> "DeviceNoise":
        """Merge analysed runs of one device. Nothing is fitted again.

        For each quantity, the newest run that measured it counts. A newer run that is in doubt
        gives way to an older good one only if the two agree. So does the result of a stock
        ``T1``, ``T2Ramsey``, ``T2Hahn`` or ``ZZRamsey``. The order of a list does not matter.

        Args:
            source: A run; a `DeviceNoise`; the path of a store, of a ``noise.json`` or of a folder
                that holds such files at any depth; or a list of any of these. A file in a folder
                that cannot be read is named in a warning and skipped.

        Raises:
            InputError: If the runs are of different devices, or none holds such a result.
        """
        # Reading runs takes Qiskit Experiments, which nothing else here knows of.
        from qiskit_nonmarkov.store.sources import noise_of

        noise = noise_of(source)
        if not noise.parts:
            raise InputError(f"There is no fitted model or test for memory here. {ANALYZE_FIRST}")
        return noise

    @classmethod
    def load(cls, path: str | PathLike) -> "DeviceNoise":
        """Read a file that `save` wrote. It is read as data, and nothing in it is run.

        Raises:
            InputError: If the file is missing, broken, or of a newer format.
        """
        return cls.of(*read_file(path))

    def save(self, path: str | PathLike) -> None:
        """Write it as JSON. A file that is already there is replaced, as a whole or not at all."""
        write_file(path, self.device, self.parts, self.access)

    def table(self) -> "pd.DataFrame":
        """One row for each result that describes the device now, in SI units.

        The columns are ``name``, ``qubits``, ``value``, ``stderr``, ``unit``, ``quality``,
        ``reason``, ``measured_at`` and ``run``, which is the run's id.
        """
        import pandas as pd

        rows = [
            (e.name, e.qubits, e.value, e.error, e.unit, e.quality, e.reason, p.measured_at, p.run)
            for p, e in self.results
        ]
        return pd.DataFrame(rows, columns=_TABLE_COLUMNS).astype({"stderr": float})

    def changes(
        self, earlier: Any, *, idle_time: float = DEFAULT_IDLE, details: bool = False
    ) -> "pd.DataFrame":
        """What has changed since `earlier`, with the largest effect on an idle's error first.

        A qubit whose idle error has changed significantly has one row, under the result of the
        cause that explains most of the change. The test allows for the number of comparisons, and
        for the wander that the runs have seen. What only one of the two has measured is no change.

        Args:
            earlier: A `DeviceNoise` of the same device, or anything that `from_runs` takes.
            idle_time: The seconds of the idle whose error is compared.
            details: Add the columns ``before_stderr``, ``after_stderr``, ``unit``, ``quality``,
                ``cause``, ``error_before``, ``error_after``, ``effect``, ``since`` and ``also``,
                which names the qubit's other results that moved.

        Returns:
            The columns ``name``, ``qubits``, ``before``, ``after`` and ``kind``. The kind is
            ``"moved"``, or ``"appeared"`` or ``"vanished"`` for a mechanism, whose value is NaN
            on the side where it is absent.
        """
        import pandas as pd

        earlier = self.from_runs(earlier)
        one_device([earlier, self])
        found = changes_between(earlier, self, checked_idle_time(idle_time))
        columns = _CHANGE_COLUMNS + _NUMBERS_OF_A_CHANGE + _WORDS_OF_A_CHANGE
        table = pd.DataFrame([change.record for change in found], columns=columns)
        table = table.astype(dict.fromkeys(["before", "after", *_NUMBERS_OF_A_CHANGE], float))
        return table if details else table[_CHANGE_COLUMNS]

    # What follows is for this package.

    @classmethod
    def of(cls, device: str | None, parts: Iterable[Part], access: Access | None = None) -> Self:
        """The noise that is made of these parts, in any order and with any repeats."""
        groups = by_subject(parts).values()
        needed = tuple(part for group in groups for part in still_needed(group))
        return cls(device, needed, access)

    @classmethod
    def merged(cls, noises: Sequence[Self]) -> Self:
        """The noise with the parts of all of these. Raises if they are of different devices."""
        reachable = (noise for noise in noises if noise.access)
        newest = max(reachable, key=lambda noise: noise.last_measured, default=cls())
        parts = (part for noise in noises for part in noise.parts)
        return cls.of(one_device(noises), parts, newest.access)

    @property
    def last_measured(self) -> datetime:
        """The date of its newest part."""
        return max((part.measured_at for part in self.parts), default=UNDATED)

    def as_of_run(self, device: str | None, run: str, started: datetime) -> Self:
        """What an analysis found, with its run's device and id, and its date if it has none."""
        parts = []
        for part in self.parts:
            date = started if part.measured_at == UNDATED else part.measured_at
            parts.append(replace(part, run=run, measured_at=date.astimezone(UTC)))
        return self.of(device, parts)

    @cached_property
    def current(self) -> dict[tuple, Part]:
        """By its key, the part that describes each subject now."""
        return {key: prevailing(group) for key, group in self._groups.items()}

    def all_of(self, kind: type[PartType]) -> list[PartType]:
        """The current parts of one kind, by their qubits."""
        return [part for part in self.current.values() if isinstance(part, kind)]

    def part(self, kind: type[PartType], *qubits: int) -> PartType | None:
        """The current part of one kind on these qubits, if there is one."""
        found = self.current.get((SUBJECTS[kind], qubits))
        return found if isinstance(found, kind) else None

    @cached_property
    def fitted_qubits(self) -> list[int]:
        """The qubits that have been the main qubit of a fit, whether or not it succeeded."""
        fitted = (part for part in self.parts if part.estimate(SOURCE) or part.fit == STOCK_FIT)
        return sorted({part.qubits[0] for part in fitted if len(part.qubits) == 1})

    @cached_property
    def budgeted_qubits(self) -> list[int]:
        """The qubits with an error budget: the fitted ones, and those idle beside readouts."""
        disturbed = (effect.qubits[0] for effect in self.all_of(ReadoutEffect))
        return sorted({*self.fitted_qubits, *disturbed})

    def qubit(self, qubit: int) -> QubitNoise:
        """All that bears on one qubit."""
        if qubit not in self._qubits:
            neighbours = tuple(
                Neighbour(other, coupling, self.part(Relaxation, other))
                for other, coupling in sorted(self._couplings[qubit].items())
            )
            self._qubits[qubit] = QubitNoise(
                qubit,
                self.part(Relaxation, qubit),
                self.part(Coherence, qubit),
                neighbours,
                self._readout_effects(qubit),
            )
        return self._qubits[qubit]

    def budget(self, qubit: int, time: float) -> IdleBudget:
        """The error of an idle of so many seconds, with one of each measured readout in it."""
        noise = self.qubit(qubit)
        budget = idle_budget(noise, time) if qubit in self.fitted_qubits else IdleBudget({})
        if not budget.causes and not budget.doubts:
            # Without a model, only the verdict knows why there is none.
            tests = [test for test in self.all_of(MemoryTest) if test.qubits == (qubit,)]
            sources = filter(None, (test.estimate(SOURCE) for test in tests))
            budget = replace(budget, doubts=next((source.doubts for source in sources), ()))
        return budget.with_readouts(noise.readout_effects)

    @cached_property
    def results(self) -> list[tuple[Part, Estimate]]:
        """The results that describe the device now, each with its part, qubit by qubit."""
        verdicts = []
        others = []
        for part in self.current.values():
            others += [(part, e) for e in part.estimates if e.name != VERDICT]
            # One run can test a qubit in several ways, and with its spectators in several states.
            for sibling in self._of_the_same_run(part):
                verdicts += [(sibling, e) for e in sibling.estimates if e.name == VERDICT]
        verdicts = [entry for entry in verdicts if self._is_current(*entry)]
        origins = {(e.qubits, e.extra["preparation"]): part for part, e in reversed(verdicts)}
        merged = merge_verdicts([verdict for _, verdict in verdicts])
        found = [(origins[e.qubits, e.extra["preparation"]], e) for e in merged]
        found += [entry for entry in others if self._is_current(*entry)]
        return sorted(found, key=lambda entry: entry[1].qubits[0])

    @property
    def estimates(self) -> list[Estimate]:
        """The results that describe the device now, qubit by qubit."""
        return [estimate for _, estimate in self.results]

    @property
    def qubits_with_several_fits(self) -> list[int]:
        """The qubits of which one run has more than one fit."""
        return [qubit for qubit in self.fitted_qubits if len(self._fit_labels(qubit)) > 1]

    def with_fit(self, qubits: Iterable[int], fit: int | None) -> Self:
        """A copy that keeps, of one run's fits of these qubits, only the one with that number."""
        dropped = set()
        for qubit in qubits:
            labels = self._fit_labels(qubit)
            dropped |= set(labels) - {chosen_fit(labels, qubit, fit)}
        return self.of(self.device, (part for part in self.parts if part.fit not in dropped))

    def fitted_qubit(self, qubit: int | None, fit: int | None) -> QubitNoise:
        """A qubit whose precession was fitted, by default the only one, as that fit has it."""
        models = [model.qubits[0] for model in self.all_of(Coherence) if model.has_ramsey_sweep]
        qubit = chosen_qubit([q for q in models if q in self.fitted_qubits], qubit)
        return self.with_fit([qubit], fit).qubit(qubit)

    @cached_property
    def _groups(self) -> dict[tuple, list[Part]]:
        return by_subject(self.parts)

    @cached_property
    def _qubits(self) -> dict[int, QubitNoise]:
        return {}

    @cached_property
    def _couplings(self) -> dict[int, dict[int, ZZCoupling]]:
        around: dict[int, dict[int, ZZCoupling]] = defaultdict(dict)
        for coupling in self.all_of(ZZCoupling):
            first, second = coupling.qubits
            around[first][second] = around[second][first] = coupling
        return around

    def _readout_effects(self, qubit: int) -> tuple[ReadoutEffect, ...]:
        """Of effects that share a qubit which is read, only the newest: they would count twice."""
        effects = [effect for effect in self.all_of(ReadoutEffect) if effect.qubits[0] == qubit]
        effects = [effect for effect in effects if effect.support != Support.UNMEASURED]
        kept: list[ReadoutEffect] = []
        for effect in sorted(effects, key=lambda effect: effect.measured_at, reverse=True):
            if all(set(effect.qubits[1:]).isdisjoint(other.qubits) for other in kept):
                kept.append(effect)
        return tuple(kept)

    def _fit_labels(self, qubit: int) -> list[str]:
        current = self.part(Coherence, qubit)
        if current is None:
            return []
        return [p.fit for p in self._of_the_same_run(current) if p is current or p.estimate(SOURCE)]

    def _of_the_same_run(self, part: Part) -> list[Part]:
        """That part, and then the others of its run on the same subject."""
        origin = part.run, part.measured_at
        others = (other for other in self._groups[part.key] if other is not part)
        return [part, *(other for other in others if (other.run, other.measured_at) == origin)]

    def _is_current(self, part: Part, estimate: Estimate) -> bool:
        """A test without a model adds to the verdict of a model only if it is no older."""
        model = self.part(Coherence, part.qubits[0])
        if not isinstance(part, MemoryTest) or model is None or not model.estimate(VERDICT):
            return True
        if part.measured_at < model.measured_at or estimate.name != VERDICT:
            return False
        return estimate.extra["evidence"] == WITNESS or estimate.value == REVIVAL


ANALYZE_FIRST = "For a stock run, or one that was not analysed, analyze() gives it."


def devices_of(noises: Iterable[DeviceNoise]) -> list[str]:
    """The devices that they describe. Data from tables name none, and go with any."""
    return sorted({noise.device for noise in noises if noise.device})


def one_device(noises: Iterable[DeviceNoise], advice: str = "Give those of one.") -> str | None:
    """The device that they all describe. If there are several, it raises with that advice."""
    devices = devices_of(noises)
    if len(devices) > 1:
        raise InputError(f"These runs are of different devices, {' and '.join(devices)}. {advice}")
    return devices[0] if devices else None


def chosen_qubit(fitted: Sequence[int], qubit: int | None) -> int:
    """The qubit that the user asked for among those with a fit; by default, the only one."""
    if not fitted:
        raise InputError(f"These data hold no fitted model of the coherence. {ANALYZE_FIRST}")
    if qubit is None and len(fitted) == 1:
        return fitted[0]
    if qubit is None or qubit not in fitted:
        raise InputError(f"qubit must be one of those with a fitted model, {fitted}; got {qubit}.")
    return qubit


def chosen_fit(labels: Sequence[str], qubit: int, fit: int | None) -> str:
    """The only label of a qubit's fits, or the one numbered `fit` in their alphabetical order."""
    ordered = sorted(labels)
    if fit is None and len(ordered) == 1:
        return ordered[0]
    if fit in range(len(ordered)):
        return ordered[int(fit or 0)]
    choices = "; ".join(f"fit={k} for {name or 'an unnamed one'}" for k, name in enumerate(ordered))
    fits = counted(len(ordered), "fit")
    raise InputError(f"This run holds {fits} of qubit {qubit}. Pass {choices}.")


def warn_of_doubts(built: str, doubts: Mapping[int, Reasons]) -> None:
    """Warn that something rests on fits that are in doubt, once for all their qubits."""
    by_reason = defaultdict(list)
    for qubit, reasons in sorted(doubts.items()):
        if reasons:
            by_reason[say(reasons)].append(qubit)
    if by_reason:
        found = " ".join(
            f"For {named('qubit', qubits)}, {why}." for why, qubits in by_reason.items()
        )
        warnings.warn(f"{built} rests on a fit that is in doubt. {found}", stacklevel=3)


def before_the_last(noises: Sequence[DeviceNoise], since: datetime | None = None) -> DeviceNoise:
    """The device as it was known at that date; by default, before each thing's last measurement."""
    kept = []
    for group in by_subject(part for noise in noises for part in noise.parts).values():
        measured = [part.measured_at for part in group if part.support != Support.UNMEASURED]
        limit = since or max(measured, default=UNDATED)
        kept += [part for part in group if part.measured_at < limit]
    return DeviceNoise.of(one_device(noises), kept)
