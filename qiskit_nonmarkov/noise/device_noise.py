"""`DeviceNoise`, the description of a device that all predictions and reports are made from.

The class stores parts (see `records`), including older ones that a later merge could still need.
`DeviceNoise.current` picks the part that counts for each subject, and `DeviceNoise.qubit` assembles
the model of one qubit from the current parts.
"""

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

    It holds each qubit's relaxation and coherence, each edge's ZZ coupling and each readout's
    effect on idle qubits. Every value comes with its standard error, its doubts, and the date and
    the run of its measurement. Make one with `from_runs` or `load`. It is immutable, and two are
    equal if they hold the same measurements of the same device.

    `error_budget`, `noise_aware_pass_manager`, `calibrated_target`, `summarize` and the other
    functions that read an analysed run also take a `DeviceNoise` in its place.

    Attributes:
        device: The backend's name, or ``None`` for data from tables.

    Here a second run finds that T1 has halved:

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

        For each quantity, the newest run that measured it counts. A newer result that is in doubt
        gives way to an older good one only if the two agree. They disagree if they are over three
        standard errors apart, if the newer run found a further mechanism, or if the qubit has lost
        its signal. So an old good T1 never hides a new two-level system (TLS), and a short run does
        not spoil a good survey.

        A value that was measured in passing, such as a spectator's T1, also replaces a direct
        measurement only if the two disagree. So does the result of a stock ``T1``, ``T2Ramsey``,
        ``T2Hahn`` or ``ZZRamsey``. Values that were fitted together are taken together, such as T1
        and the qubit's TLS. Neither the order of a list nor a repeated run makes a difference.

        Args:
            source: An analysed run, a `DeviceNoise`, the path of a store, a folder or a
                ``noise.json``, or a list of these. A folder is searched at any depth, and a file in
                it that cannot be read is named in a warning and skipped.

        Returns:
            The merged description of the device.

        Raises:
            InputError: If the source cannot be read, if the runs are of different devices, or if
                none holds a fitted model or a test for memory.
        """
        # Imported here, because `store` builds on this package and may load Qiskit Experiments.
        from qiskit_nonmarkov.store.sources import noise_of

        noise = noise_of(source)
        if not noise.parts:
            raise InputError(f"There is no fitted model or test for memory here. {ANALYZE_FIRST}")
        return noise

    @classmethod
    def load(cls, path: str | PathLike) -> "DeviceNoise":
        """Read a file that `save` wrote. It is read as data, and nothing in it is run.

        You may edit the file, reformat it or delete entries of its list of parts.

        Args:
            path: The JSON file.

        Returns:
            The description of the device that the file holds.

        Raises:
            InputError: If the file is missing, damaged or of a newer format, or if it contradicts
                itself, as when a T1 was edited without its relaxation rate.
        """
        return cls.of(*read_file(path))

    def save(self, path: str | PathLike) -> None:
        """Write a JSON file that `load` can read.

        Args:
            path: The file to write. An existing file is replaced as a whole or not at all.

        Raises:
            OSError: If the file cannot be written.
        """
        write_file(path, self.device, self.parts, self.access)

    def table(self) -> "pd.DataFrame":
        """List the results that describe the device now, in SI units.

        Returns:
            One row for each result, ordered by qubit. The columns are ``name``, ``qubits``,
            ``value``, ``stderr``, ``unit``, ``quality`` (``"good"`` or ``"bad"``), ``reason``,
            ``measured_at`` and ``run``, which is the id of the run.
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
        """List what has changed since earlier runs, with the largest effect on an idle first.

        A qubit whose idle error has changed significantly gets one row, named after the result
        whose cause explains most of the change. Whatever else moved on that qubit is folded into
        the row, except for a separate change of its relaxation beside a larger one of its
        dephasing. A detuning, a ZZ coupling and a readout's effect always get separate rows. A
        single result is also listed if it moved significantly while the idle error did not.

        The test has a level of 1% for all comparisons together, and allows for the wander that the
        runs have seen. A quantity that only one side has measured is no change.

        Args:
            earlier: An analysed run, a `DeviceNoise`, the path of a store, a folder or a
                ``noise.json``, or a list of these. It must be of the same device.
            idle_time: The duration of the idle whose error is given, in seconds.
            details: Whether to add further columns. They are ``before_stderr``, ``after_stderr``,
                ``unit`` and ``quality`` of the values; their ``cause`` in the error budget; the
                idle's ``error_before`` and ``error_after``, with their difference as ``effect``;
                the earlier date as ``since``; and the names of the folded results as ``also``.

        Returns:
            A table with the columns ``name``, ``qubits``, ``before``, ``after`` and ``kind``. The
            kind is ``"moved"``, or ``"appeared"`` or ``"vanished"`` for a mechanism, whose value is
            NaN on the side where it is absent.

        Raises:
            InputError: If `from_runs` refuses ``earlier``, if that is of another device, or if
                ``idle_time`` is not between 0 and 0.02 seconds.
        """
        import pandas as pd

        earlier = self.from_runs(earlier)
        one_device([earlier, self])
        found = changes_between(earlier, self, checked_idle_time(idle_time))
        columns = _CHANGE_COLUMNS + _NUMBERS_OF_A_CHANGE + _WORDS_OF_A_CHANGE
        table = pd.DataFrame([change.record for change in found], columns=columns)
        table = table.astype(dict.fromkeys(["before", "after", *_NUMBERS_OF_A_CHANGE], float))
        return table if details else table[_CHANGE_COLUMNS]

    # The remaining members are internal to qiskit_nonmarkov.

    @classmethod
    def of(cls, device: str | None, parts: Iterable[Part], access: Access | None = None) -> Self:
        """Build a description from parts in any order, without repeats and superseded parts."""
        groups = by_subject(parts).values()
        needed = tuple(part for group in groups for part in still_needed(group))
        return cls(device, needed, access)

    @classmethod
    def merged(cls, noises: Sequence[Self]) -> Self:
        """Merge several descriptions, and keep the `Access` of the newest that has one.

        Raises:
            InputError: If they are of different devices.
        """
        reachable = (noise for noise in noises if noise.access)
        newest = max(reachable, key=lambda noise: noise.last_measured, default=cls())
        parts = (part for noise in noises for part in noise.parts)
        return cls.of(one_device(noises), parts, newest.access)

    @property
    def last_measured(self) -> datetime:
        """The date of the newest part, or `UNDATED` if there is none."""
        return max((part.measured_at for part in self.parts), default=UNDATED)

    def as_of_run(self, device: str | None, run: str, started: datetime) -> Self:
        """Return a copy that is stamped with the run it came from, which an analysis does not know.

        Args:
            device: The name of the run's backend.
            run: The id of the run.
            started: The date for each part that has none yet. All dates are converted to UTC.
        """
        parts = []
        for part in self.parts:
            date = started if part.measured_at == UNDATED else part.measured_at
            parts.append(replace(part, run=run, measured_at=date.astimezone(UTC)))
        return self.of(device, parts)

    @cached_property
    def current(self) -> dict[tuple, Part]:
        """The part that counts now for each subject, by `Part.key`."""
        return {key: prevailing(group) for key, group in self._groups.items()}

    def all_of(self, kind: type[PartType]) -> list[PartType]:
        """Return the current parts of one kind, ordered by their qubits."""
        return [part for part in self.current.values() if isinstance(part, kind)]

    def part(self, kind: type[PartType], *qubits: int) -> PartType | None:
        """Return the current part of one kind on these qubits, or None.

        Give the lower qubit of a `ZZCoupling` first. A `MemoryTest` is never found here, because
        its key also holds a preparation; use `all_of`.
        """
        found = self.current.get((SUBJECTS[kind], qubits))
        return found if isinstance(found, kind) else None

    @cached_property
    def fitted_qubits(self) -> list[int]:
        """The qubits that have been the main qubit of a fit, whether or not it succeeded."""
        fitted = (part for part in self.parts if part.estimate(SOURCE) or part.fit == STOCK_FIT)
        return sorted({part.qubits[0] for part in fitted if len(part.qubits) == 1})

    @cached_property
    def budgeted_qubits(self) -> list[int]:
        """The qubits with an error budget: those fitted, and those that idled beside a readout."""
        disturbed = (effect.qubits[0] for effect in self.all_of(ReadoutEffect))
        return sorted({*self.fitted_qubits, *disturbed})

    def qubit(self, qubit: int) -> QubitNoise:
        """Return one qubit's model with its neighbours. For an unmeasured qubit it is empty."""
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
        """Return the error of an idle by cause, with one of each measured readout during it.

        Args:
            qubit: The idle qubit.
            time: The duration of the idle, in seconds.
        """
        noise = self.qubit(qubit)
        budget = idle_budget(noise, time) if qubit in self.fitted_qubits else IdleBudget({})
        if not budget.causes and not budget.doubts:
            # The qubit has no model. The doubts of its ``memory_source`` say why.
            tests = [test for test in self.all_of(MemoryTest) if test.qubits == (qubit,)]
            sources = filter(None, (test.estimate(SOURCE) for test in tests))
            budget = replace(budget, doubts=next((source.doubts for source in sources), ()))
        return budget.with_readouts(noise.readout_effects)

    @cached_property
    def results(self) -> list[tuple[Part, Estimate]]:
        """The results that describe the device now, each with its part, ordered by qubit.

        The verdicts of a fit and of model-free tests on the same qubit and preparation are merged
        into one.
        """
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
        """The `results` without their parts."""
        return [estimate for _, estimate in self.results]

    @property
    def qubits_with_several_fits(self) -> list[int]:
        """The qubits that their current run fitted more than once, as with two preparations."""
        return [qubit for qubit in self.fitted_qubits if len(self._fit_labels(qubit)) > 1]

    def with_fit(self, qubits: Iterable[int], fit: int | None) -> Self:
        """Return a copy that keeps only one of the current run's fits of each of these qubits.

        Args:
            qubits: The qubits, each of which must have a `Coherence`.
            fit: The number of the fit to keep, as in `chosen_fit`.

        Raises:
            InputError: If `fit` does not pick one fit of each qubit.
        """
        dropped = set()
        for qubit in qubits:
            labels = self._fit_labels(qubit)
            dropped |= set(labels) - {chosen_fit(labels, qubit, fit)}
        return self.of(self.device, (part for part in self.parts if part.fit not in dropped))

    def fitted_qubit(self, qubit: int | None, fit: int | None) -> QubitNoise:
        """Return the model of a main qubit with a Ramsey sweep, as a user has chosen it.

        Args:
            qubit: The qubit, or None if there is only one such qubit.
            fit: The number of the fit, if one run has several of a qubit. The error lists them.

        Raises:
            InputError: If the arguments do not pick exactly one fit.
        """
        models = [model.qubits[0] for model in self.all_of(Coherence) if model.has_ramsey_sweep]
        qubit = chosen_qubit([q for q in models if q in self.fitted_qubits], qubit)
        return self.with_fit([qubit], fit).qubit(qubit)

    @cached_property
    def _groups(self) -> dict[tuple, list[Part]]:
        return by_subject(self.parts)

    @cached_property
    def _qubits(self) -> dict[int, QubitNoise]:
        """The cache of `qubit`. It is a property because the dataclass is frozen."""
        return {}

    @cached_property
    def _couplings(self) -> dict[int, dict[int, ZZCoupling]]:
        """The current couplings, indexed by either of their qubits and then by the other."""
        around: dict[int, dict[int, ZZCoupling]] = defaultdict(dict)
        for coupling in self.all_of(ZZCoupling):
            first, second = coupling.qubits
            around[first][second] = around[second][first] = coupling
        return around

    def _readout_effects(self, qubit: int) -> tuple[ReadoutEffect, ...]:
        """Return the measured effects of other qubits' readouts on this qubit, newest first.

        Two effects that involve the same read qubit would count its readout twice, so only the
        newer one is kept.
        """
        effects = [effect for effect in self.all_of(ReadoutEffect) if effect.qubits[0] == qubit]
        effects = [effect for effect in effects if effect.support != Support.UNMEASURED]
        kept: list[ReadoutEffect] = []
        for effect in sorted(effects, key=lambda effect: effect.measured_at, reverse=True):
            if all(set(effect.qubits[1:]).isdisjoint(other.qubits) for other in kept):
                kept.append(effect)
        return tuple(kept)

    def _fit_labels(self, qubit: int) -> list[str]:
        """Return the `Part.fit` of each fit of this qubit in the run of its current coherence."""
        current = self.part(Coherence, qubit)
        if current is None:
            return []
        return [p.fit for p in self._of_the_same_run(current) if p is current or p.estimate(SOURCE)]

    def _of_the_same_run(self, part: Part) -> list[Part]:
        """Return `part`, followed by the other parts of its run on the same subject."""
        origin = part.run, part.measured_at
        others = (other for other in self._groups[part.key] if other is not part)
        return [part, *(other for other in others if (other.run, other.measured_at) == origin)]

    def _is_current(self, part: Part, estimate: Estimate) -> bool:
        """Return whether a result still counts beside the verdict of the qubit's fitted model.

        Only the results of a `MemoryTest` can fail. Its verdict counts if it is no older than the
        model, and either comes from a model-free test or is a revival. Its ``memory_source`` gives
        way to the model's.
        """
        model = self.part(Coherence, part.qubits[0])
        if not isinstance(part, MemoryTest) or model is None or not model.estimate(VERDICT):
            return True
        if part.measured_at < model.measured_at or estimate.name != VERDICT:
            return False
        return estimate.extra["evidence"] == WITNESS or estimate.value == REVIVAL


ANALYZE_FIRST = "For a stock run, or one that was not analysed, analyze() gives it."


def devices_of(noises: Iterable[DeviceNoise]) -> list[str]:
    """Return the distinct device names, sorted. Data from tables name none, and go with any."""
    return sorted({noise.device for noise in noises if noise.device})


def one_device(noises: Iterable[DeviceNoise], advice: str = "Give those of one.") -> str | None:
    """Return the name of the device that all of `noises` describe, or None if none names one.

    Raises:
        InputError: If they name several devices. The message ends with `advice`.
    """
    devices = devices_of(noises)
    if len(devices) > 1:
        raise InputError(f"These runs are of different devices, {' and '.join(devices)}. {advice}")
    return devices[0] if devices else None


def chosen_qubit(fitted: Sequence[int], qubit: int | None) -> int:
    """Return `qubit` if it is among the `fitted` qubits, or the only fitted one if it is None.

    Raises:
        InputError: If that does not pick a fitted qubit.
    """
    if not fitted:
        raise InputError(f"These data hold no fitted model of the coherence. {ANALYZE_FIRST}")
    if qubit is None and len(fitted) == 1:
        return fitted[0]
    if qubit is None or qubit not in fitted:
        raise InputError(f"qubit must be one of those with a fitted model, {fitted}; got {qubit}.")
    return qubit


def chosen_fit(labels: Sequence[str], qubit: int, fit: int | None) -> str:
    """Return the label of the fit that a user chose by its number.

    Args:
        labels: The labels of the qubit's fits, which are numbered from 0 in alphabetical order.
        qubit: The qubit, for the error message.
        fit: The number of the fit, or None if there is only one.

    Raises:
        InputError: If `fit` picks none. The message lists the choices.
    """
    ordered = sorted(labels)
    if fit is None and len(ordered) == 1:
        return ordered[0]
    if fit in range(len(ordered)):
        return ordered[int(fit or 0)]
    choices = "; ".join(f"fit={k} for {name or 'an unnamed one'}" for k, name in enumerate(ordered))
    fits = counted(len(ordered), "fit")
    raise InputError(f"This run holds {fits} of qubit {qubit}. Pass {choices}.")


def warn_of_doubts(built: str, doubts: Mapping[int, Reasons]) -> None:
    """Give one warning if a prediction rests on fits that are in doubt.

    Args:
        built: The subject of the warning's sentence, such as "The error budget".
        doubts: The doubts of each qubit, which may be empty.
    """
    by_reason = defaultdict(list)
    for qubit, reasons in sorted(doubts.items()):
        if reasons:
            by_reason[say(reasons)].append(qubit)
    if by_reason:
        found = " ".join(
            f"For {named('qubit', qubits)}, {why}." for why, qubits in by_reason.items()
        )
        warnings.warn(f"{built} rests on a fit that is in doubt. {found}", stacklevel=3)


def earlier_state(noises: Sequence[DeviceNoise], since: datetime | None = None) -> DeviceNoise:
    """Return the device as it was known earlier, for a comparison with its present state.

    Args:
        noises: The description from each run. They must not be merged yet, because a merge drops
            superseded parts.
        since: Keep what was measured before this date. By default, keep for each subject what came
            before its latest measurement.
    """
    kept = []
    for group in by_subject(part for noise in noises for part in noise.parts).values():
        measured = [part.measured_at for part in group if part.support != Support.UNMEASURED]
        limit = since or max(measured, default=UNDATED)
        kept += [part for part in group if part.measured_at < limit]
    return DeviceNoise.of(one_device(noises), kept)
