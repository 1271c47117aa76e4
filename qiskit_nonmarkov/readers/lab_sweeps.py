"""Read one qubit's T1, Ramsey and echo sweeps from a lab's table, as curves.

The rows are grouped by their kind of sweep, number of pulses and detuning. Each group is split into
passes, where a pass is one run through the delays, and each pass becomes a `Curve`. Start at
`read_sweeps`.
"""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import counted
from qiskit_nonmarkov.data.caveats import EVERYTHING, Caveat, caveat
from qiskit_nonmarkov.data.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.data.pulse_names import FREE, MAX_PULSES
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.columns import DETUNING_SIGN, EXPERIMENT, PULSES, REPEAT
from qiskit_nonmarkov.readers.curves import PROBABILITY, SIGNAL, Curve, projected
from qiskit_nonmarkov.readers.hints import (
    Given,
    Trace,
    against_detuning,
    against_experiment,
    against_shots,
)
from qiskit_nonmarkov.readers.labels import (
    CPMG,
    ECHO,
    RAMSEY,
    T1,
    experiments_in,
    names_another_sweep,
    read_experiment,
)
from qiskit_nonmarkov.readers.rows import Rows
from qiskit_nonmarkov.readers.shapes import LEAST_POINTS, oscillates
from qiskit_nonmarkov.readers.signals import as_measured, value_roles
from qiskit_nonmarkov.results.reasons import Why

EXPERIMENTS = (RAMSEY, ECHO, T1)
_CALIBRATION_LABEL = re.compile(
    r"cal\w*\W*\w*\W*|\|?[01ge][>⟩]|[ge]|ground|excited|", re.IGNORECASE
)
_UNKNOWN_KIND = ""


class NoSignal(InputError):
    """One qubit's values cannot be analysed. The table is valid, so other qubits are still read."""


class _Label(NamedTuple):
    """What the rows of one sweep share.

    Attributes:
        kind: "t1", "ramsey" or "echo"; "" if it is not stated; or the table's own word for an
            experiment that is not understood.
        pulses: The number of π pulses of an echo, or 0.
        detuning: The detuning that the row's columns give, in Hz.
    """

    kind: str
    pulses: int
    detuning: float


@dataclass
class Sweeps:
    """One main qubit's curves from one table, with all that was assumed in reading them.

    Attributes:
        curves: One curve for each pass through each sweep.
        notes: Sentences on what was assumed or left out.
        caveats: The doubts that make results bad.
        told_unit: The unit of the delays, if it comes from --delay-unit and not from the table.
    """

    curves: list[Curve] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    caveats: list[Caveat] = field(default_factory=list)
    told_unit: str | None = None


def read_sweeps(rows: Rows, column: int | None, spectators: Sequence[str], given: Given) -> Sweeps:
    """Read the sweeps of one main qubit.

    Rows of other experiments, such as "rabi", are left out with a note. If neither the table nor
    the user says what a sweep measures, that is guessed. An echo's delay is the whole idle.

    Args:
        rows: The qubit's rows.
        column: The number in the names of its columns of values, such as 5 for "p1_q5", or None.
        spectators: The preparation of each spectator.
        given: The user's options.

    Raises:
        NoSignal: If the rows hold no usable sweep.
        InputError: If a cell is invalid, or the kind of a sweep cannot be told.
    """
    sweeps = Sweeps(told_unit=rows.header.told_unit)
    groups = rows.grouped(lambda: _label(rows, given))
    for label in sorted(
        label for label in groups if label.kind not in (*EXPERIMENTS, _UNKNOWN_KIND)
    ):
        sweeps.notes.append(
            f"Left out the {len(groups.pop(label))} rows of the experiment {label.kind!r}, which "
            "is none of t1, ramsey, echo and cpmg."
        )
    if not groups:
        raise NoSignal(f"{sweeps.notes[0]} No other rows are left.")
    has_pulses = any(label.pulses for label in groups)
    for label, passes in _read_passes(dict(sorted(groups.items())), column, given, sweeps.notes):
        whole = Curve.joined(passes)
        kind = label.kind or _guessed_experiment(whole, rows, has_pulses, sweeps)
        setting = _setting(kind, label.pulses, tuple(spectators))
        # An echo removes a detuning of the drive. It oscillates only if the detuning is applied as
        # a phase of the last pulse, so the detuning is kept only in that case.
        if kind == RAMSEY:
            setting = setting._replace(detuning=label.detuning)
        elif kind == ECHO and oscillates(_real(whole)):
            setting = setting._replace(detuning=label.detuning or given.detuning or 0.0)
        sweeps.caveats += _against_hints(whole, kind, label, groups[label], given, sweeps.notes)
        sweeps.curves += [replace(curve, setting=setting) for curve in passes]
        if kind == ECHO:
            sweeps.notes.append("Took the delay for the whole idle, both halves of the echo.")
    if rows.header.hertz is None and any(label.detuning for label in groups):
        sweeps.notes.append(
            "The detunings state no unit, and were taken for Hz, as the delays are in s."
        )
    return sweeps


def _real(curve: Curve) -> np.ndarray:
    """Return the values without the calibration points, with I and Q projected on their line."""
    return projected([curve])[0].body


def _against_hints(
    curve: Curve, kind: str, label: _Label, rows: Rows, given: Given, notes: list[str]
) -> list[Caveat]:
    """Return a caveat for each option that was used to read this sweep, and that it contradicts.

    An option that the table's own columns overrule adds a sentence to `notes` instead.
    """
    delays = curve.delays[~curve.calibrates]
    trace = Trace.of(delays, _real(curve), is_probability=curve.scale == PROBABILITY)
    found = []
    if given.experiment and not any(rows.has(EXPERIMENT) for _ in rows):
        is_detuned = bool(label.detuning or given.detuning)
        found += against_experiment(trace, given.experiment, is_detuned=is_detuned)
    if given.detuning and kind != T1 and not label.detuning:
        found += against_detuning(trace, given.detuning, kind, notes)
    elif (
        given.detuning
        and label.detuning
        and not np.isclose(abs(label.detuning), abs(given.detuning))
    ):
        notes.append("The table states its own detunings, which count in place of --detuning-khz.")
    if given.shots and np.all(curve.shots == given.shots):
        found += against_shots([trace], given.shots, notes)
    elif given.shots:
        notes.append(f"--shots says {given.shots}, but the table's own counts were used.")
    return found


def _label(rows: Rows, given: Given) -> _Label:
    """Return the label of the current row.

    A CPMG sweep is an echo with its number of pulses, and with 0 pulses it is a Ramsey. A row of no
    stated kind is an echo if it has pulses, or else a Ramsey if it has a detuning.
    """
    kind, pulses = _kind(rows, given.experiment)
    if rows.has(PULSES):
        pulses = int(rows.number(PULSES, whole=True, lowest=0))
    if kind == CPMG and pulses is None:
        raise rows.error("a cpmg sweep needs its number of pulses, in a column pulses")
    if pulses and (kind in (RAMSEY, T1) or pulses > MAX_PULSES):
        raise rows.error(f"a {kind or CPMG} sweep cannot have {pulses} pulses")
    detuning = _detuning(rows, given.detuning)
    if kind == ECHO or (pulses and kind in (CPMG, _UNKNOWN_KIND)):
        return _Label(ECHO, pulses or 1, detuning)
    if kind == CPMG or (kind == _UNKNOWN_KIND and detuning):
        kind = RAMSEY
    return _Label(kind, 0, 0.0 if kind == T1 else detuning)


def _kind(rows: Rows, experiment: str | None) -> tuple[str, int | None]:
    """Return the current row's kind of sweep, and any number of pulses in its name, as in CPMG-8.

    A name that is not understood is returned as it is. `experiment` is the user's option: it fills
    in for a missing name, and must agree with one that is understood.
    """
    if not rows.has(EXPERIMENT):
        if EXPERIMENT in rows.header.columns and not experiment:
            raise rows.error("the experiment is not named")
        return experiment or _UNKNOWN_KIND, None
    kind, pulses = read_experiment(rows.text(EXPERIMENT)) or (rows.text(EXPERIMENT), None)
    if experiment and kind in (*EXPERIMENTS, CPMG) and kind != experiment:
        raise rows.error(f"the experiment is {kind}, but --experiment says {experiment}")
    return kind, pulses


def _detuning(rows: Rows, given: float | None) -> float:
    """Return the current row's detuning in Hz.

    QUAlibrate writes only a sign, 1 or −1. The size then comes from the row or from the user's
    option `given`.
    """
    if not rows.has(DETUNING_SIGN):
        return rows.detuning()
    if not (size := rows.detuning() or given):
        raise rows.error("the sign of a detuning is given without its size; give --detuning-khz")
    if abs(sign := rows.number(DETUNING_SIGN)) != 1:
        raise rows.error(f"the sign of a detuning must be 1 or -1, got {sign:g}")
    return sign * size


def _setting(kind: str, pulses: int, spectators: tuple[str, ...]) -> Setting:
    """Return the setting of a sweep: T1 starts in |1⟩ and reads Z, the others in |+⟩ and read X.

    The spectators get no pulses, and are not measured.
    """
    unread = UNMEASURED * len(spectators)
    if kind == T1:
        return Setting(0.0, ("Zm", *spectators), "Z" + unread)
    sequences = (f"cpmg{pulses or 1}", *[FREE] * len(spectators)) if kind == ECHO else ()
    return Setting(0.0, ("Xp", *spectators), "X" + unread, sequences)


def _read_passes(
    groups: dict[_Label, Rows], column: int | None, given: Given, notes: list[str]
) -> list[tuple[_Label, list[Curve]]]:
    """Read the values of each group of rows, and split them into passes through the delays.

    Returns:
        Each label with one curve per pass. The curves' settings are still placeholders.

    Raises:
        NoSignal: If there are fewer than `LEAST_POINTS` values, or all are equal.
    """
    header = next(iter(groups.values())).header
    parts = value_roles(header, column)
    titles = [header.title((part, column)) for part in parts]
    points = {
        label: _points(rows, parts, column, given.shots, notes) for label, rows in groups.items()
    }
    points = {label: found for label, found in points.items() if not all(p[-1] for p in found)}
    if (count := sum(map(len, points.values()))) < LEAST_POINTS:
        names = " and ".join(map(repr, titles))
        raise NoSignal(f"Too few rows have a value under {names} to make a sweep: {count}.")
    # All sweeps of a column share their unit, so they are converted as one.
    raw = Curve.of(Setting(0.0, (), ""), SIGNAL, [p for found in points.values() for p in found])
    if len(np.unique(raw.body)) < 2:
        raise NoSignal("The measured values are all the same.")
    whole = replace(as_measured(raw, parts, titles, notes), is_repeat=REPEAT in header.columns)
    ends = np.cumsum([len(found) for found in points.values()])
    sweeps = []
    for label, places in zip(points, np.split(np.arange(count), ends[:-1]), strict=True):
        curve = whole.select(places[np.isfinite(whole.values[places])])
        passes = _with_calibrations([curve.select(points) for points in _passes(curve)])
        if calibrations := sum(one.calibrates.sum() for one in passes):
            notes.append(
                f"Took {calibrations} rows for calibration points, whose times mean nothing."
            )
        sweeps.append((label, passes))
    return sweeps


def _points(
    rows: Rows, parts: Sequence[str], column: int | None, shots: int | None, notes: list[str]
) -> list[tuple]:
    """Return (delay, value, error, shots, calibrates) for each row that has a value.

    A row is a calibration point if a column flags it, or if it has a label such as "cal0", or
    nothing, in place of its delay.

    Args:
        rows: The rows of one sweep.
        parts: The roles of the one or two columns of values. They become the real and the imaginary
            part of `value`, which `signals.as_measured` interprets.
        column: The number in the names of these columns, or None.
        shots: The user's number of shots, which wins over a column of shots.
        notes: The list to which any note is appended.
    """

    def optional(role: str, lowest: float) -> float:
        key = (role, column) if (role, column) in rows.header.columns else (role, None)
        return rows.number(key, lowest=lowest) if rows.has(key) else np.nan

    points = []
    for _ in rows:
        if all(rows.has((part, column)) for part in parts):
            is_labelled = _CALIBRATION_LABEL.fullmatch(rows.text("time").replace("nan", ""))
            flag = rows.text((roles.CALIBRATION, None)).lower()
            is_extra = bool(is_labelled) or flag not in ("", "0", "no", "false", "nan", "none")
            value = complex(*(rows.number((part, column)) for part in parts))
            stated = optional(roles.ERROR, 0), shots or optional(roles.SHOTS, 1)
            points.append((0.0 if is_extra else rows.delay(), value, *stated, is_extra))
    if shots and (others := _other_shots(rows, column, shots)):
        notes.append(f"The table has {others} shots, but --shots says {shots}, which was used.")
    if empty := len(rows) - len(points):
        notes.append(f"Left out {counted(empty, 'row')} without a value.")
    return points


def _other_shots(rows: Rows, column: int | None, shots: int) -> str | None:
    """Return the first number of shots in the table that differs from `shots`, or None."""
    keys = [
        key for key in {(roles.SHOTS, column), (roles.SHOTS, None)} if key in rows.header.columns
    ]
    for _ in rows if keys else ():
        for key in filter(rows.has, keys):
            with suppress(InputError):
                if rows.number(key) != shots:
                    return rows.text(key)
    return None


def _passes(curve: Curve) -> list[np.ndarray]:
    """Return the indices of the points in each pass through the delays.

    A new pass starts wherever the delay falls. If that gives passes of only a few points, the rows
    are in another order, and the k-th row of each delay is assigned to pass k.
    """
    body = np.flatnonzero(~curve.calibrates)
    starts = body[1:][np.diff(curve.delays[body]) < 0]
    blocks = np.split(np.arange(len(curve.delays)), starts)
    if min(map(len, blocks)) > LEAST_POINTS:
        return blocks
    seen: dict[float, int] = defaultdict(int)
    numbers = np.zeros(len(curve.delays), dtype=int)
    for point in body:
        numbers[point] = seen[curve.delays[point]]
        seen[curve.delays[point]] += 1
    # A few repeated delays, such as those of calibration points, do not make another pass.
    numbers[np.bincount(numbers)[numbers] <= LEAST_POINTS] = 0
    return [np.flatnonzero(numbers == number) for number in np.unique(numbers)]


def _with_calibrations(passes: list[Curve]) -> list[Curve]:
    """Return the passes sorted by delay, with unlabelled calibration points at their ends marked.

    Among many noisy passes, some end like a calibration by chance. So the guess is accepted only if
    at least half of the passes have calibration points.
    """
    passes = [one.in_order() if np.any(np.diff(one.delays[:-4]) < 0) else one for one in passes]
    guesses = [
        one.calibrates
        if one.calibrates.any()
        else _trailing_calibration(projected([one])[0].values)
        for one in passes
    ]
    is_usual = 2 * sum(guess.any() for guess in guesses) >= len(passes)
    return [
        replace(one, calibrates=guess, delays=one.delays * ~guess).in_order()
        if is_usual and not one.calibrates.any()
        else one.in_order()
        for one, guess in zip(passes, guesses, strict=True)
    ]


def _trailing_calibration(values: np.ndarray) -> np.ndarray:
    """Return a mask of the last two or four points, if they look like readout calibrations.

    Many labs append both states to a sweep, once or twice each, at made-up delays. Such points form
    two tight groups. The gap between the groups spans most of the sweep's range, and is much larger
    than the sweep's last steps.
    """
    for count in (4, 2):
        body = values[:-count]
        if len(body) >= 8:
            ends = values[-count:].reshape(2, -1)
            gap = np.ptp(ends.mean(axis=1))
            recent = np.abs(np.diff(body[-6:])).max()
            is_paired = np.ptp(ends, axis=1).max() < 0.25 * gap
            if is_paired and gap > 0.75 * np.ptp(body) and gap > 2.5 * recent:
                return np.arange(len(values)) >= len(body)
    return np.zeros(len(values), dtype=bool)


def _guessed_experiment(curve: Curve, rows: Rows, has_pulses: bool, sweeps: Sweeps) -> str:
    """Guess the kind of a sweep that is not labelled, and add notes and caveats to `sweeps`.

    The first of these that applies decides:

    1. Beside sweeps with pulses (`has_pulses`), a sweep without any is a Ramsey.
    2. A title that is stored in a file of arrays names the kind.
    3. A curve that oscillates is a Ramsey, and a probability that decays to |0⟩ is T1.
    4. The file's name names the kind.

    A name that the curve's shape contradicts gives a caveat, and so does a name such as "T1_ef",
    which suggests another transition.

    Raises:
        InputError: If none applies.
    """
    if has_pulses:
        return RAMSEY
    if names_another_sweep(rows.title):
        sweeps.caveats.append(caveat(Why.OTHER_TRANSITION, EVERYTHING, title=rows.title))
    named = [kind for kind in experiments_in(rows.title) if kind in EXPERIMENTS]
    is_named = len(named) == 1
    excited = curve.body.real
    if is_named and rows.is_title_stored:
        return named[0]
    # Only a Ramsey sweep oscillates about its mean, and only relaxation ends beyond one half.
    if oscillates(_real(curve)):
        kind, why = RAMSEY, "a Ramsey, as it oscillates"
    elif curve.scale == PROBABILITY and excited[:2].mean() > 0.65 and excited[-3:].mean() < 0.35:
        kind, why = T1, "T1, as it decays to |0⟩"
    elif is_named:
        kind, why = named[0], f"{named[0]}, by its name"
    else:
        raise InputError(
            "The sweep decays without oscillating, which does not tell what was measured. "
            "Give --experiment ramsey, echo or t1."
        )
    if is_named and named[0] != kind:
        sweeps.caveats.append(
            caveat(Why.NAME_AND_SHAPE_DIFFER, EVERYTHING, named=named[0], seen=kind)
        )
    sweeps.notes.append(f"Took the sweep for {why}; --experiment overrides that.")
    return kind
