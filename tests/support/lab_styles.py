"""One known sweep, written down as some lab might: any locale, unit, form of signal and layout."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qiskit_nonmarkov import InputError, analyze
from tests.support.helpers import rows

RESULTS = {"t1": "relaxation_time", "echo": "echo_time", "ramsey": "ramsey_time"}
LABELS = {
    "t1": ["T1", "t1", "relaxation"],
    "echo": ["Hahn echo", "T2E"],
    "ramsey": ["T2*", "Ramsey"],
}
UNITS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
# The decimal mark, what groups the digits, and the delimiter.
LOCALES = [
    (".", "", ","),
    (".", "", "\t"),
    (".", ",", ";"),
    (".", "'", ";"),
    (",", "", ";"),
    (",", ".", ";"),
    (",", " ", ";"),
    (",", "\u202f", "\t"),
]
LINEAR_FORMS = "p1", "p0", "per cent", "counts", "signal", "iq", "polar", "polar in dB"
NONLINEAR_FORMS = "magnitude", "magnitude in dB", "phase"
LAYOUTS = "text", "long text", "titled text", "frame", "xlsx", "netcdf"
QUBIT, SHOTS = 7, 2000


class Sweep(NamedTuple):
    kind: str
    time: float
    delays: np.ndarray
    excited: np.ndarray


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_sweep(rng, kind):
    time = 10 ** rng.uniform(-5.3, -3.7)
    delays = np.linspace(0, 1, rng.integers(40, 90)) * time * rng.uniform(2.5, 5) + 4e-8
    decay = np.exp(-delays / time)
    if kind == "ramsey":
        decay = decay * np.cos(2 * np.pi * rng.uniform(4, 8) * delays / delays[-1])
    return Sweep(kind, time, delays, decay if kind == "t1" else (1 + decay) / 2)


def columns_of(sweep, form, rng):
    """The measured columns by name. The two states lie anywhere in the I–Q plane."""
    ones = rng.binomial(SHOTS, 0.02 + 0.95 * sweep.excited)
    ground, excited = rng.normal(size=(2, 2)) @ [1, 1j] * 10 ** rng.uniform(-3, 1)
    noise = rng.normal(size=(len(ones), 2)) @ [1, 1j] * rng.uniform(0.004, 0.015)
    z = ground + (excited - ground) * (sweep.excited + noise)
    degrees = {"phase (deg)": np.angle(z, deg=True)}
    phase = pick(rng, [degrees, {"Phase [rad]": np.angle(z) % (2 * np.pi)}])
    magnitude = {pick(rng, ["magnitude", "Amplitude (V)", "mag_mV"]): np.abs(z)}
    decibels = {pick(rng, ["magnitude (dB)", "S21 [dBm]"]): 20 * np.log10(np.abs(z))}
    return {
        "p1": {pick(rng, ["p1", "P(1)", "excited state population"]): ones / SHOTS},
        "p0": {"p0": 1 - ones / SHOTS, "shots": np.full(len(ones), SHOTS)},
        "per cent": {"P1 (%)": 100 * ones / SHOTS},
        "counts": dict(zip(pick(rng, [("n0", "n1"), "01"]), (SHOTS - ones, ones), strict=True)),
        "signal": {"signal (mV)": ((z - ground) / (excited - ground)).real * rng.normal() + 3},
        "iq": dict(zip(pick(rng, ["IQ", ("real", "imag")]), (z.real, z.imag), strict=True)),
        "polar": magnitude | phase,
        "polar in dB": decibels | phase,
        "magnitude": magnitude,
        "magnitude in dB": decibels,
        "phase": phase,
    }[form]


def as_text(frame, rng):
    mark, group, delimiter = pick(rng, LOCALES)
    marks = str.maketrans({".": mark, ",": group})

    def written(column):
        if column.dtype.kind not in "fi":
            return column
        decimals = max(int(5 - np.log10(np.ptp(column) or 1)), 0) + rng.integers(3)
        spec = ",d" if column.dtype.kind == "i" else pick(rng, [f",.{decimals}f"] * 3 + [".6e"])
        return column.map(lambda number: format(number, spec).translate(marks))

    ending = pick(rng, ["\n", "\r\n"])
    return frame.apply(written).to_csv(sep=delimiter, index=False, lineterminator=ending)


def write_sweep(sweep, form, layout, rng, folder):
    """The source, and what `analyze` must be told of it."""
    unit = pick(rng, list(UNITS))
    delay = pick(rng, [f"delay_{unit}", f"Time ({unit})", f"tau [{unit}]"])
    frame = pd.DataFrame({delay: sweep.delays / UNITS[unit], **columns_of(sweep, form, rng)})
    options = {"experiment": sweep.kind, "qubits": [QUBIT]}
    path = folder / "sweep"
    if layout == "frame":
        return frame, options
    if layout == "xlsx":
        frame.to_excel(path.with_suffix(".xlsx"), index=False)
        return path.with_suffix(".xlsx"), options
    if layout == "netcdf":
        values = {f"y{k}": ("x0", frame[name], {"name": name}) for k, name in enumerate(frame)}
        x0 = "x0", frame[delay], {"name": "delay", "units": unit}
        xr.Dataset(values, {"x0": x0}).drop_vars("y0").to_netcdf(path, engine="h5netcdf")
        return path, options
    if layout == "long text":
        other = frame.assign(experiment="T1_ef", **{delay: frame[delay].to_numpy()[::-1]})
        ours = frame.assign(experiment=pick(rng, LABELS[sweep.kind]))
        frame = pd.concat([ours, other]).assign(qubit=f"Q{QUBIT}")
        frame, options = frame.sample(frac=1, random_state=rng.integers(1000)), {}
    text = as_text(frame, rng)
    if layout == "titled text":
        text = f"# Cooldown 12\n# Qubit: {QUBIT}\n\n{text}"
    path.write_bytes(text.encode(pick(rng, ["utf-8", "utf-8-sig", "utf-16"])))
    return path, options


class Outcome(NamedTuple):
    """`fate` is right, bad, refused, or wrong: good and 5σ off, or a good claim of memory."""

    fate: str
    form: str
    kind: str
    said: str
    pull: float = np.nan
    error: float = np.nan


def outcome_of(seed, folder, form=None, kind=None):
    rng = np.random.default_rng([seed, 26])
    sweep = random_sweep(rng, kind or pick(rng, list(RESULTS)))
    form = form or pick(rng, LINEAR_FORMS + NONLINEAR_FORMS)
    source, options = write_sweep(sweep, form, pick(rng, LAYOUTS), rng, folder)
    try:
        with warnings.catch_warnings(action="ignore"):
            data = analyze(source, plot=False, compare_models=False, **options)
    except InputError as error:
        return Outcome("refused", form, sweep.kind, str(error))
    (time,) = rows(data, RESULTS[sweep.kind])
    (verdict,) = rows(data, "memory_verdict")
    if not verdict.doubts and verdict.value not in ("none", "undetermined"):
        return Outcome("wrong", form, sweep.kind, f"the verdict {verdict.value}")
    pull = abs(time.value - sweep.time) / time.error
    fate = "bad" if time.doubts else "right" if pull < 5 and time.qubits == (QUBIT,) else "wrong"
    return Outcome(fate, form, sweep.kind, time.doubt or "", pull, time.error / sweep.time)
