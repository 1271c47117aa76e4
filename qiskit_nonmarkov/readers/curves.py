"""Curves of probabilities or of a signal in any unit, as one qubit's dataset."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset, Setting
from qiskit_nonmarkov.data.preparations import bloch_vector
from qiskit_nonmarkov.data.pulse_names import FREE, parse_sequence

PROBABILITY, SIGNAL, IQ = "probability", "signal", "I and Q"
UNKNOWN_SHOTS = "The number of shots is unknown, so the noise is taken from the scatter."
# The noise, as a share of a signal's range, from which the fit starts to look for the true one.
_FIRST_GUESS_OF_NOISE = 0.015
# A signal fills at most this much of the range of an expectation, which leaves the fit room.
_SIGNAL_RANGE = 0.7
# A decay may have gone only part of its way, so it fills less.
_DECAY_RANGE = 0.3
# Corrected for readout error, a probability leaves its range by more than rounding would.
_BEYOND_COUNTS = 1.02
# What is left of an expectation of 1: in a signal of unknown noise, and after a usual readout.
_NOMINAL_CONTRAST = 0.9
_USUAL_CONTRAST = 0.96
_ARRAYS = ("delays", "values", "errors", "shots", "calibrates")
_OPPOSITE = {"Xp": "Xm", "Xm": "Xp", "Yp": "Ym", "Ym": "Yp"}


@dataclass(frozen=True, eq=False)
class Curve:
    """One sweep, with NaN for errors and shots that are not given.

    Attributes:
        setting: That of every point, but for the delay.
        values: The chance of reading 1, a signal, or I + 1j·Q, as `scale` says.
        form: For a signal, whether it is only the magnitude or the phase of I + 1j·Q.
        is_repeat: Whether the table says that it is to be pooled with others of its setting.
        calibrates: Which points are calibrations of |0⟩ or |1⟩ instead.
    """

    setting: Setting
    scale: str
    delays: np.ndarray
    values: np.ndarray
    errors: np.ndarray
    shots: np.ndarray
    calibrates: np.ndarray
    form: str | None = None
    is_repeat: bool = False

    @classmethod
    def of(cls, setting: Setting, scale: str, points: Sequence[tuple]) -> "Curve":
        """A curve from each point's delay, value, error and shots, and whether it calibrates."""
        delays, values, errors, shots, calibrates = map(np.array, zip(*points, strict=True))
        return cls(setting, scale, delays, values, errors, shots, calibrates)

    @property
    def relaxes(self) -> bool:
        """Whether it is a T1 sweep."""
        return self.setting.basis[0] == "Z"

    @property
    def precesses(self) -> bool:
        """Whether it is a Ramsey sweep."""
        return not self.relaxes and not self.setting.pulses

    @property
    def body(self) -> np.ndarray:
        """The values without the calibrations."""
        return self.values[~self.calibrates]

    @property
    def early(self) -> float:
        """The mean of its first values."""
        return self.body[: 2 if self.precesses else max(len(self.body) // 4, 2)].mean()

    def in_order(self) -> "Curve":
        """A copy with the points sorted by their delays. Repeats keep their order in time."""
        return self.select(np.argsort(self.delays, kind="stable"))

    def select(self, points: np.ndarray) -> "Curve":
        """A copy with these points."""
        return replace(self, **{name: getattr(self, name)[points] for name in _ARRAYS})

    @staticmethod
    def joined(curves: Sequence["Curve"]) -> "Curve":
        """The points of curves that are alike in all else, sorted."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(c, name) for c in curves]) for name in _ARRAYS
        }
        return replace(curves[0], **arrays).in_order()

    @property
    def start(self) -> float:
        """The expectation with which its setting would ideally start."""
        x, y, z = bloch_vector(self.setting.prep[0])
        turned = parse_sequence((self.setting.pulses or (FREE,))[0]).turned(complex(x, -y))
        ideal = {"X": turned.real, "Y": -turned.imag, "Z": z}
        return float(np.rint(ideal[self.setting.basis[0]]))


def projected(curves: Sequence[Curve]) -> list[Curve]:
    """The curves with real values. The two states lie on a line in the IQ plane."""
    if curves[0].scale != IQ:
        return [replace(curve, values=curve.values.real) for curve in curves]
    values = np.concatenate([curve.values for curve in curves])
    centre = values.mean()
    turn = np.exp(-0.5j * np.angle(np.sum((values - centre) ** 2)))
    return [replace(c, values=((c.values - centre) * turn).real, scale=SIGNAL) for c in curves]


def dataset_of(curves: Sequence[Curve], qubits: Sequence[int]) -> Dataset:
    """The dataset of curves that have one scale. They share one readout in the fit."""
    curves = _as_expectations(projected(sorted(curves, key=lambda c: (not c.relaxes, c.setting))))
    means, errors, shots = (
        np.concatenate([getattr(curve, name) for curve in curves])
        for name in ("values", "errors", "shots")
    )
    implied = (1 - means**2).clip(0.01) / (2 * errors.clip(1e-9)) ** 2
    shots = np.where(np.isfinite(shots), shots, implied)
    is_signal = curves[0].scale == SIGNAL
    is_counted = np.isfinite(shots).all() and shots.max() < 1e12
    is_nominal = is_signal or np.abs(means).max() > _BEYOND_COUNTS or not is_counted
    compression = compression_of(means, is_nominal=is_nominal)
    means = means * compression
    if is_nominal:
        shots = nominal_shots(means, errors / np.median(errors) if np.all(errors > 0) else 1.0)
    ones = shots * (1 - means.clip(-1, 1)) / 2
    settings, counts = [], []
    for setting, total, count in zip(_settings(curves), shots, ones, strict=True):
        if setting:
            settings.append(setting)
            counts.append({"0": max(total - count, 0.0), "1": count})
    return Dataset.from_counts(
        qubits,
        settings,
        counts,
        shots_are_nominal=bool(is_nominal),
        compression=None if is_signal else compression,
    )


def compression_of(means: np.ndarray, *, is_nominal: bool) -> float:
    """The factor that lets these expectation values be held as counts; see `Dataset`.

    Counts have no noise at ±1, and cannot go beyond. A signal has noise there too, and so has a
    value that was corrected for readout error, which shows by exceeding 1. Shrinking such values
    gives them a readout error back.
    """
    largest = float(np.abs(means).max())
    if is_nominal:
        # One factor for nearly all tables lets them share a fit.
        return (
            _NOMINAL_CONTRAST if _NOMINAL_CONTRAST * largest < 0.99 else _NOMINAL_CONTRAST / largest
        )
    return _USUAL_CONTRAST / largest if largest > 1 + 1e-9 else 1.0


def nominal_shots(means: np.ndarray, relative_errors: np.ndarray | float = 1.0) -> np.ndarray:
    """The shots with which these expectation values have a first guess of their unknown noise."""
    return (1 - means**2) / (_FIRST_GUESS_OF_NOISE * (np.ptp(means) or 1.0) * relative_errors) ** 2


def _settings(curves: list[Curve]) -> list[Setting | None]:
    """Each point's setting, or None for one that is left out."""
    found: list[Setting | None] = []
    for curve in curves:
        middle = curve.values[curve.calibrates].mean() if curve.calibrates.any() else 0.0
        for delay, value, calibrates in zip(
            curve.delays, curve.values, curve.calibrates, strict=True
        ):
            setting = curve.setting._replace(delay=delay)
            if calibrates and value > middle:
                setting = setting._replace(prep=("Zp", *setting.prep[1:]))
            # They fix where relaxation ends. A coherence's pulses have errors that they lack.
            found.append(setting if curve.relaxes or not calibrates else None)
    return found


def _as_expectations(curves: list[Curve]) -> list[Curve]:
    """The first kind of sweep tells which way is up. Each other kind may start either way."""
    is_signal = curves[0].scale == SIGNAL
    rises: dict[tuple, float] = defaultdict(float)
    for curve in curves:
        centre = curve.body.mean() if is_signal or curve is curves[0] else 0.5
        rises[_kind(curve)] += (curve.early - centre) * curve.start
    sign = 1 if next(filter(None, rises.values()), 1) > 0 else -1
    offset, scale = _signal_scale(curves) if is_signal else (0.5, 2.0)
    shift = 0.0
    if is_signal and not any(curve.precesses for curve in curves):
        shift = _SIGNAL_RANGE * curves[0].start
    turned = []
    for curve in curves:
        main, *spectators = curve.setting.prep
        prep = _OPPOSITE.get(main, main) if sign * rises[_kind(curve)] < 0 else main
        setting = curve.setting._replace(prep=(prep, *spectators))
        values = sign * scale * (curve.values - offset) + shift
        turned.append(replace(curve, setting=setting, values=values))
    return turned


def _kind(curve: Curve) -> tuple:
    return curve.setting.basis, curve.setting.pulses


def _signal_scale(curves: list[Curve]) -> tuple[float, float]:
    """The signal that stands for zero, or for a decay its start; and the expectation per unit."""
    values = np.concatenate([curve.values for curve in curves])
    if fringes := [curve.body for curve in curves if curve.precesses]:
        centre = np.concatenate(fringes).mean()
        return centre, _SIGNAL_RANGE / np.abs(values - centre).max()
    return curves[0].early, _DECAY_RANGE / np.ptp(values)
