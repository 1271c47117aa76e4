"""A lab's table of one sweep, for one qubit or for several, as datasets."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qiskit_nonmarkov.data import sweep_columns as roles
from qiskit_nonmarkov.data.dataset import UNMEASURED, Dataset, Setting
from qiskit_nonmarkov.data.preparations import product_state
from qiskit_nonmarkov.data.pulse_names import FREE, HAHN_ECHO
from qiskit_nonmarkov.data.rows import Rows
from qiskit_nonmarkov.errors import InputError

EXPERIMENTS = ("ramsey", "echo", "t1")
_CALIBRATION_LABEL = re.compile(
    r"cal\w*\W*\w*\W*|\|?[01ge][>⟩]|[ge]|ground|excited|", re.IGNORECASE
)
# The noise, as a share of a signal's range, from which the fit starts to look for the true one.
_FIRST_GUESS_OF_NOISE = 0.015
# How far a probability that was corrected for readout error may plausibly leave 0 to 1.
_OVERSHOOT = 0.25


@dataclass
class _Sweep:
    """One qubit's column, with NaN for errors and shots that are not given."""

    delays: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    shots: np.ndarray
    calibrates: np.ndarray
    kind: str


def read_sweeps(
    rows: Rows,
    qubits: Sequence[int] | None,
    prep: str | Sequence[str] | None,
    shots: int | None,
    experiment: str | None,
) -> list[tuple[Dataset, list[str]]]:
    """Each qubit's dataset, with notes on all that was assumed."""
    named = rows.header.qubits(*roles.VALUES)
    if len(named) > 1 and None in named:
        raise InputError(
            f"Some of the columns {list(rows.header.names)} name a qubit, and some none."
        )
    if len(named) > 1 and (absent := sorted(set(qubits or ()) - set(named))):
        raise InputError(f"The table has columns for the qubits {named}, but none for {absent}.")
    found = []
    for column in (qubits or named) if len(named) > 1 else named:
        own = list(qubits) if qubits and len(named) == 1 else [column or 0]
        notes = ["The table names no qubit, so it is called qubit 0."] * (
            column is None and not qubits
        )
        if len(own) > 1 and prep is None:
            raise InputError(f"Give the preparation of the qubits {own} with --prep.")
        sweep = _read_column(rows, column, shots)
        if empty := sum(1 for _ in rows) - len(sweep.values):
            notes.append(f"Left out {empty} row(s) without a value.")
        if not sweep.calibrates.any():
            sweep.calibrates = _trailing_calibration(sweep.values)
        if count := sweep.calibrates.sum():
            notes.append(f"Took {count} rows for calibration points, whose times mean nothing.")
        kind = experiment or _guessed_experiment(sweep, notes)
        spectators = product_state(prep, len(own))[1:] if prep is not None else ()
        found.append((_dataset(sweep, kind, own, spectators, notes), notes))
    return found


def _read_column(rows: Rows, qubit: int | None, shots: int | None) -> _Sweep:
    columns = rows.header.columns
    has_iq = (roles.IN_PHASE, qubit) in columns and (roles.QUADRATURE, qubit) in columns
    # Of several columns of one sweep, a probability says the most and a magnitude the least.
    preferred = (roles.P1, roles.P0, *[roles.IN_PHASE] * has_iq, roles.SIGNAL, *roles.VALUES)
    kind = next(kind for kind in preferred if (kind, qubit) in columns)
    parts = [kind, roles.QUADRATURE] if has_iq and kind == roles.IN_PHASE else [kind]

    def optional(role: str, lowest: float) -> float:
        key = (role, qubit) if (role, qubit) in columns else (role, None)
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
    if len(entries) < 4:
        raise InputError(f"A sweep needs more than the {len(entries)} values that this column has.")
    delays, values, errors, counts, calibrates = map(np.array, zip(*entries, strict=True))
    if len(parts) > 1:
        # The two states lie on a line in the IQ plane, and the points scatter along it.
        values = values - values.mean()
        values = values * np.exp(-0.5j * np.angle(np.sum(values**2)))
    sweep = _Sweep(delays, values.real, errors, counts, calibrates, kind)
    if not np.ptp(sweep.values[~calibrates]):
        raise InputError("The measured values are all the same.")
    return _as_probability(sweep, rows.header.names[columns[kind, qubit]])


def _as_probability(sweep: _Sweep, name: str) -> _Sweep:
    """Per cent as a share. A column named only by its qubit is taken for what it looks like."""
    if sweep.kind not in (roles.P0, roles.P1):
        is_plain = (
            re.fullmatch(r"q(ubit|b)?[\W_]*\d+", name.lower()) and np.isfinite(sweep.shots).all()
        )
        looks_so = is_plain and sweep.values.min() >= 0 and sweep.values.max() <= 1
        return replace(sweep, kind=roles.P1 if looks_so else roles.SIGNAL)
    if "%" in name or np.median(sweep.values) > 1 + _OVERSHOOT or sweep.values.max() > 10:
        sweep = replace(sweep, values=sweep.values / 100, errors=sweep.errors / 100)
    if np.abs(sweep.values - 0.5).max() > 0.5 + _OVERSHOOT:
        extreme = sweep.values[np.abs(sweep.values - 0.5).argmax()]
        raise InputError(f"The column {name!r} holds {extreme:g}, which is no probability.")
    return sweep


def _trailing_calibration(values: np.ndarray) -> np.ndarray:
    """Many labs append both states to a sweep, once or twice each, at made-up times."""
    for count in (4, 2):
        body, ends = values[:-count], values[-count:].reshape(2, -1)
        if len(body) >= 8:
            gap, recent = np.ptp(ends.mean(axis=1)), np.abs(np.diff(body[-6:])).max()
            is_paired = np.ptp(ends, axis=1).max() < 0.25 * gap
            if is_paired and gap > 0.75 * np.ptp(body) and gap > 2.5 * recent:
                return np.arange(len(values)) >= len(body)
    return np.zeros(len(values), dtype=bool)


def _guessed_experiment(sweep: _Sweep, notes: list[str]) -> str:
    """Only a Ramsey sweep oscillates about its mean, and only relaxation ends beyond one half."""
    values = sweep.values[~sweep.calibrates][np.argsort(sweep.delays[~sweep.calibrates])]
    scaled = (values - np.median(values)) / np.ptp(values)
    noise = np.median(np.abs(np.diff(scaled, 3))) / 3
    sides = np.sign(scaled[np.abs(scaled) > min(max(0.1, 2 * noise), 0.25)])
    if np.count_nonzero(np.diff(sides)) >= 3:
        notes.append("Took the sweep for a Ramsey, as it oscillates; --experiment overrides that.")
        return "ramsey"
    excited = values if sweep.kind == roles.P1 else 1 - values
    if sweep.kind != roles.SIGNAL and excited[:2].mean() > 0.65 and excited[-3:].mean() < 0.35:
        notes.append("Took the sweep for T1, as it decays to |0⟩; --experiment overrides that.")
        return "t1"
    raise InputError(
        "The sweep decays without oscillating, which does not tell what was measured. "
        "Give --experiment ramsey, echo or t1."
    )


def _dataset(
    sweep: _Sweep, experiment: str, qubits: list[int], spectators: tuple[str, ...], notes: list[str]
) -> Dataset:
    means, shots = _expectations(sweep, experiment), sweep.shots
    implied = (1 - means**2).clip(0.01) / (2 * sweep.errors.clip(1e-9)) ** 2
    shots = np.where(np.isfinite(shots), shots, implied)
    is_counted = np.isfinite(shots).all() and shots.max() < 1e12
    is_nominal = sweep.kind == roles.SIGNAL or np.abs(means).max() > 1.02 or not is_counted
    if is_nominal:
        notes.append("The number of shots is unknown, so the noise is taken from the scatter.")
        means = means * 0.9 / max(np.abs(means).max(), 1.0)
        is_weighted = np.all(sweep.errors > 0)
        errors = sweep.errors / np.median(sweep.errors) if is_weighted else 1.0
        shots = (1 - means**2) / (_FIRST_GUESS_OF_NOISE * np.ptp(means) * errors) ** 2
    unread = UNMEASURED * len(spectators)
    sweeping = {
        "ramsey": Setting(0.0, ("Xp", *spectators), "X" + unread),
        "echo": Setting(0.0, ("Xp", *spectators), "X" + unread, (HAHN_ECHO, *[FREE] * len(unread))),
        "t1": Setting(0.0, ("Zm", *spectators), "Z" + unread),
    }[experiment]
    settings, counts = [], []
    ones = shots * (1 - means.clip(-1, 1)) / 2
    for k in np.argsort(sweep.delays, kind="stable"):
        setting = sweeping._replace(delay=sweep.delays[k])
        if sweep.calibrates[k]:
            # They fix where relaxation ends. A coherence's pulses have errors that they lack.
            if experiment != "t1":
                continue
            is_ground = means[k] > means[sweep.calibrates].mean()
            setting = setting._replace(prep=("Zp" if is_ground else "Zm", *spectators))
        settings.append(setting)
        counts.append({"0": max(shots[k] - ones[k], 0.0), "1": ones[k]})
    notes += ["Took the delay for the whole idle, both halves of the echo."] * (
        experiment == "echo"
    )
    return Dataset.from_counts(qubits, settings, counts, shots_are_nominal=bool(is_nominal))


def _expectations(sweep: _Sweep, experiment: str) -> np.ndarray:
    """The values as expectations that start high, or for relaxation, low."""
    body, delays = sweep.values[~sweep.calibrates], sweep.delays[~sweep.calibrates]
    early = body[np.argsort(delays)[: 2 if experiment == "ramsey" else max(len(body) // 4, 2)]]
    sign = (1 if early.mean() > body.mean() else -1) * (-1 if experiment == "t1" else 1)
    if sweep.kind != roles.SIGNAL:
        return sign * (2 * sweep.values - 1)
    if experiment == "ramsey":
        return sign * 0.7 * (sweep.values - body.mean()) / np.abs(sweep.values - body.mean()).max()
    # A decay may have gone only part of its way, so it gets room beyond its last point.
    scaled = sign * (sweep.values - early.mean()) / np.ptp(sweep.values)
    return 0.3 * scaled + (-0.7 if experiment == "t1" else 0.7)
