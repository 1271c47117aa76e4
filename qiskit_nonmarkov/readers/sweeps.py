"""A lab's table of sweeps, wide or long, as each qubit's curves."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.readers import columns as roles
from qiskit_nonmarkov.readers.columns import (
    CPMG,
    ECHO,
    EXPERIMENT,
    PULSES,
    RAMSEY,
    T1,
    read_experiment,
)
from qiskit_nonmarkov.readers.curves import IQ, PROBABILITY, SIGNAL, Curve, projected
from qiskit_nonmarkov.readers.dataset import UNMEASURED, Setting
from qiskit_nonmarkov.readers.preparations import product_state
from qiskit_nonmarkov.readers.pulse_names import FREE, MAX_PULSES
from qiskit_nonmarkov.readers.rows import Rows

EXPERIMENTS = (RAMSEY, ECHO, T1)
_CALIBRATION_LABEL = re.compile(
    r"cal\w*\W*\w*\W*|\|?[01ge][>⟩]|[ge]|ground|excited|", re.IGNORECASE
)
# How far a probability that was corrected for readout error may plausibly leave 0 to 1.
_OVERSHOOT = 0.25
_LEAST_POINTS = 4
_UNKNOWN_KIND = ""


@dataclass
class Sweeps:
    """One main qubit's curves, with notes on all that was assumed."""

    qubits: list[int]
    curves: list[Curve]
    notes: list[str]


def read_sweeps(
    rows: Rows,
    qubits: Sequence[int] | None,
    prep: str | Sequence[str] | None,
    shots: int | None,
    experiment: str | None,
) -> list[Sweeps]:
    """The sweeps of each qubit that has a column in these rows."""
    named = rows.header.qubits(*roles.VALUES)
    if len(named) > 1 and None in named:
        raise InputError(
            f"Some of the columns {list(rows.header.names)} name a qubit, and some none."
        )
    if len(named) > 1 and (absent := sorted(set(qubits or ()) - set(named))):
        raise InputError(f"The table has columns for the qubits {named}, but none for {absent}.")
    groups = rows.grouped(lambda: _label(rows, experiment))
    found = []
    for column in (qubits or named) if len(named) > 1 else named:
        sweeps = Sweeps(list(qubits) if qubits and len(named) == 1 else [column or 0], [], [])
        if column is None and not qubits:
            sweeps.notes.append("The table names no qubit, so it is called qubit 0.")
        if len(sweeps.qubits) > 1 and prep is None:
            raise InputError(f"Give the preparation of the qubits {sweeps.qubits} with --prep.")
        spectators = product_state(prep, len(sweeps.qubits))[1:] if prep is not None else ()
        _add_curves(sweeps, groups, column, shots, spectators)
        found.append(sweeps)
    return found


def _label(rows: Rows, experiment: str | None) -> tuple[str, int, float]:
    """The present row's kind of sweep, as far as it is stated, its pulses and its detuning."""
    kind = experiment or _UNKNOWN_KIND
    pulses = None
    if rows.has(EXPERIMENT):
        kind, pulses = read_experiment(rows.text(EXPERIMENT)) or (rows.text(EXPERIMENT), None)
    elif EXPERIMENT in rows.header.columns and not experiment:
        raise rows.error("the experiment is not named")
    if experiment and kind in (*EXPERIMENTS, CPMG) and kind != experiment:
        raise rows.error(f"the experiment is {kind}, but --experiment says {experiment}")
    if rows.has(PULSES):
        pulses = int(rows.number(PULSES, whole=True, lowest=0))
    if kind == CPMG and pulses is None:
        raise rows.error("a cpmg sweep needs its number of pulses, in a column pulses")
    if pulses and (kind in (RAMSEY, T1) or pulses > MAX_PULSES):
        raise rows.error(f"a {kind or CPMG} sweep cannot have {pulses} pulses")
    if kind == ECHO or (pulses and kind in (CPMG, _UNKNOWN_KIND)):
        return ECHO, pulses or 1, rows.detuning()
    if kind == CPMG or (kind == _UNKNOWN_KIND and rows.detuning()):
        kind = RAMSEY
    return kind, 0, 0.0 if kind == T1 else rows.detuning()


def _add_curves(
    sweeps: Sweeps,
    groups: dict[tuple[str, int, float], Rows],
    column: int | None,
    shots: int | None,
    spectators: tuple[str, ...],
) -> None:
    notes = sweeps.notes
    curves = {}
    for label, rows in sorted(groups.items()):
        if label[0] not in (*EXPERIMENTS, _UNKNOWN_KIND):
            notes.append(
                f"Left out the {len(rows)} rows of the experiment {label[0]!r}, which is none of "
                "t1, ramsey, echo and cpmg."
            )
        elif curve := _read_column(rows, column, shots, notes):
            curves[label] = curve
    count = sum(len(curve.values) for curve in curves.values())
    if count < _LEAST_POINTS:
        raise InputError(f"A sweep needs more than the {count} values that this column has.")
    if len(np.unique(np.concatenate([curve.body for curve in curves.values()]))) < 2:
        raise InputError("The measured values are all the same.")
    rows = next(iter(groups.values()))
    role = _value_roles(rows, column)[0]
    title = rows.header.names[rows.header.columns[role, column]]
    scaled = _as_probabilities(list(curves.values()), title)
    if role == roles.P0:
        scaled = [replace(curve, values=1 - curve.values) for curve in scaled]
    has_trains = any(pulses for _, pulses, _ in curves)
    for (kind, pulses, detuning), curve in zip(curves, scaled, strict=True):
        kind = kind or _guessed_experiment(curve, RAMSEY if has_trains else rows.name, notes)
        # An echo removes a detuning of the drive. One of the last pulse's phase makes it oscillate.
        detuning *= not pulses or _oscillates(curve)
        setting = _setting(kind, pulses, spectators)._replace(detuning=detuning)
        sweeps.curves.append(replace(curve, setting=setting))
        if kind == ECHO:
            notes.append("Took the delay for the whole idle, both halves of the echo.")
    if rows.header.hertz is None and any(detuning for *_, detuning in curves):
        notes.append("The detunings state no unit, and were taken for Hz, as the delays are in s.")


def _setting(kind: str, pulses: int, spectators: tuple[str, ...]) -> Setting:
    unread = UNMEASURED * len(spectators)
    if kind == T1:
        return Setting(0.0, ("Zm", *spectators), "Z" + unread)
    trains = (f"cpmg{pulses or 1}", *[FREE] * len(spectators)) if kind == ECHO else ()
    return Setting(0.0, ("Xp", *spectators), "X" + unread, trains)


def _value_roles(rows: Rows, qubit: int | None) -> list[str]:
    """Of several columns of one sweep, a probability says the most and a magnitude the least."""
    columns = rows.header.columns
    has_iq = (roles.IN_PHASE, qubit) in columns and (roles.QUADRATURE, qubit) in columns
    preferred = (roles.P1, roles.P0, *[roles.IN_PHASE] * has_iq, roles.SIGNAL, *roles.VALUES)
    role = next(role for role in preferred if (role, qubit) in columns)
    return [role, roles.QUADRATURE] if has_iq and role == roles.IN_PHASE else [role]


def _read_column(
    rows: Rows, qubit: int | None, shots: int | None, notes: list[str]
) -> Curve | None:
    """A qubit's values in these rows, without a setting so far."""
    parts = _value_roles(rows, qubit)

    def optional(role: str, lowest: float) -> float:
        key = (role, qubit) if (role, qubit) in rows.header.columns else (role, None)
        return rows.number(key, lowest=lowest) if rows.has(key) else np.nan

    entries = []
    for _ in rows:
        if all(rows.has((part, qubit)) for part in parts):
            is_labelled = _CALIBRATION_LABEL.fullmatch(rows.text("time").replace("nan", ""))
            flag = rows.text((roles.CALIBRATION, None)).lower()
            is_extra = bool(is_labelled) or flag not in ("", "0", "no", "false", "nan", "none")
            value = complex(*(rows.number((part, qubit)) for part in parts))
            stated = optional(roles.ERROR, 0), shots or optional(roles.SHOTS, 1)
            entries.append((0.0 if is_extra else rows.delay(), value, *stated, is_extra))
    if empty := len(rows) - len(entries):
        notes.append(f"Left out {empty} row(s) without a value.")
    if all(entry[-1] for entry in entries):
        return None
    scale = IQ if len(parts) > 1 else PROBABILITY if parts[0] in (roles.P0, roles.P1) else SIGNAL
    curve = Curve.of(Setting(0.0, (), ""), scale, entries)
    if np.any(np.diff(curve.delays[:-4]) < 0):
        curve = curve.in_order()
    if not curve.calibrates.any():
        calibrates = _trailing_calibration(projected([curve])[0].values)
        curve = replace(curve, calibrates=calibrates, delays=curve.delays * ~calibrates)
    if count := curve.calibrates.sum():
        notes.append(f"Took {count} rows for calibration points, whose times mean nothing.")
    return curve.in_order()


def _as_probabilities(curves: list[Curve], title: str) -> list[Curve]:
    """Per cent as a share. A column named only by its qubit is taken for what it looks like."""
    values = np.concatenate([curve.values.real for curve in curves])
    if curves[0].scale != PROBABILITY:
        is_plain = re.fullmatch(r"q(ubit|b)?[\W_]*\d+", title.lower()) and curves[0].scale == SIGNAL
        is_counted = all(np.isfinite(curve.shots).all() for curve in curves)
        if is_plain and is_counted and values.min() >= 0 and values.max() <= 1:
            return [replace(curve, scale=PROBABILITY) for curve in curves]
        return curves
    is_percent = "%" in title or np.median(values) > 1 + _OVERSHOOT or values.max() > 10
    whole = 100 if is_percent else 1
    extreme = values[np.abs(values / whole - 0.5).argmax()] / whole
    if abs(extreme - 0.5) > 0.5 + _OVERSHOOT:
        raise InputError(f"The column {title!r} holds {extreme:g}, which is no probability.")
    return [replace(c, values=c.values / whole, errors=c.errors / whole) for c in curves]


def _trailing_calibration(values: np.ndarray) -> np.ndarray:
    """Many labs append both states to a sweep, once or twice each, at made-up times."""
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


def _oscillates(curve: Curve) -> bool:
    values = projected([curve])[0].body
    if len(values) < _LEAST_POINTS or not np.ptp(values):
        return False
    scaled = (values - np.median(values)) / np.ptp(values)
    noise = np.median(np.abs(np.diff(scaled, 3))) / 3
    sides = np.sign(scaled[np.abs(scaled) > min(max(0.1, 2 * noise), 0.25)])
    return bool(np.count_nonzero(np.diff(sides)) >= 3)


def _guessed_experiment(curve: Curve, title: str, notes: list[str]) -> str:
    """Only a Ramsey sweep oscillates about its mean, and only relaxation ends beyond one half."""
    excited = curve.body.real
    if _oscillates(curve):
        notes.append("Took the sweep for a Ramsey, as it oscillates; --experiment overrides that.")
        return RAMSEY
    if curve.scale == PROBABILITY and excited[:2].mean() > 0.65 and excited[-3:].mean() < 0.35:
        notes.append("Took the sweep for T1, as it decays to |0⟩; --experiment overrides that.")
        return T1
    if (named := read_experiment(title)) and named[0] in EXPERIMENTS:
        notes.append(f"Took the sweep for {named[0]}, by its name; --experiment overrides that.")
        return named[0]
    raise InputError(
        "The sweep decays without oscillating, which does not tell what was measured. "
        "Give --experiment ramsey, echo or t1."
    )
