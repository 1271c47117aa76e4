"""Convert curves of probabilities, or of a signal in any unit, to one qubit's dataset.

The fit takes only counts. So each point is turned into an expectation value m between −1 and 1, and
then into N·(1 − m)/2 ones out of N shots. If the true N is unknown, a nominal one stands for a
first guess of the noise, and the fit finds the real noise from the scatter.
"""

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
# The first guess of an unknown noise, as a fraction of the signal's range.
_FIRST_GUESS_OF_NOISE = 0.015
# A signal is scaled to expectation values of at most about this size, which leaves the fit room.
_SIGNAL_RANGE = 0.7
# A decay may have gone only part of its way, so its range is scaled to less.
_DECAY_RANGE = 0.3
# An expectation value beyond this is no rounding error: it was corrected for readout error.
_BEYOND_COUNTS = 1.02
# The factors by which values are shrunk: if their noise is unknown, and if it is known but they
# exceed 1. The second is the contrast of a usual readout.
_NOMINAL_CONTRAST = 0.9
_USUAL_CONTRAST = 0.96
_ARRAYS = ("delays", "values", "errors", "shots", "calibrates")
_OPPOSITE = {"Xp": "Xm", "Xm": "Xp", "Yp": "Ym", "Ym": "Yp"}


@dataclass(frozen=True, eq=False)
class Curve:
    """One sweep over the delay. All arrays have the shape (points,).

    Attributes:
        setting: The setting that all points share, with a delay of 0.
        scale: What the values are: `PROBABILITY`, `SIGNAL` or `IQ`.
        delays: The delays in seconds.
        values: The probability of reading 1, a signal in any unit, or I + iQ.
        errors: The standard errors of the values, or NaN where they are not given.
        shots: The shots of each point, or NaN where they are not given.
        calibrates: A mask of the points that are readout calibrations of |0⟩ or |1⟩.
        form: "magnitude" or "phase" if the signal is only that part of I + iQ, and otherwise None.
        is_repeat: Whether the table has a column of repeats, which asks to pool curves of one
            setting even if they differ.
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
        """Build a curve from one tuple (delay, value, error, shots, calibrates) for each point."""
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
        """The values without the calibration points."""
        return self.values[~self.calibrates]

    @property
    def early(self) -> float:
        """The level at which the curve starts: the mean of its first quarter, or first two points.

        A Ramsey fringe would average out over a quarter, so it always takes two points.
        """
        return self.body[: 2 if self.precesses else max(len(self.body) // 4, 2)].mean()

    def in_order(self) -> "Curve":
        """Return a copy that is sorted by delay. Repeats of a delay keep their order."""
        return self.select(np.argsort(self.delays, kind="stable"))

    def select(self, points: np.ndarray) -> "Curve":
        """Return a copy with the points that an array of indices or a mask selects."""
        return replace(self, **{name: getattr(self, name)[points] for name in _ARRAYS})

    @staticmethod
    def joined(curves: Sequence["Curve"]) -> "Curve":
        """Return the points of several curves of one setting and scale as one curve, sorted."""
        arrays: dict[str, Any] = {
            name: np.concatenate([getattr(c, name) for c in curves]) for name in _ARRAYS
        }
        return replace(curves[0], **arrays).in_order()

    @property
    def start(self) -> float:
        """The main qubit's ideal expectation value at zero delay, rounded to −1, 0 or 1."""
        x, y, z = bloch_vector(self.setting.prep[0])
        turned = parse_sequence((self.setting.pulses or (FREE,))[0]).turned(complex(x, -y))
        ideal = {"X": turned.real, "Y": -turned.imag, "Z": z}
        return float(np.rint(ideal[self.setting.basis[0]]))


def projected(curves: Sequence[Curve]) -> list[Curve]:
    """Return the curves with real values, by projecting any I + iQ on the line between the states.

    The averaged signal z moves along a straight line as the population changes. That line is the
    principal axis of all the curves' points, at the angle ½·arg Σ(z − ⟨z⟩)². Which end is |0⟩ is
    left open.
    """
    if curves[0].scale != IQ:
        return [replace(curve, values=curve.values.real) for curve in curves]
    values = np.concatenate([curve.values for curve in curves])
    centre = values.mean()
    turn = np.exp(-0.5j * np.angle(np.sum((values - centre) ** 2)))
    return [replace(c, values=((c.values - centre) * turn).real, scale=SIGNAL) for c in curves]


def dataset_of(curves: Sequence[Curve], qubits: Sequence[int]) -> Dataset:
    """Convert curves to a dataset of equivalent counts. They will share one readout in the fit.

    A probability p with a standard error σ but no shots gets N = p·(1 − p)/σ². The shots are
    nominal for a signal, for points with neither shots nor errors, and for probabilities that leave
    their range by more than 0.01. Any stated errors then set only the relative weights.

    Args:
        curves: Sweeps of one main qubit, all with the same `scale`.
        qubits: The main qubit, followed by its spectators.
    """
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
    """Return the factor that lets expectation values be held as counts; see `Dataset`.

    Counts have no noise at ±1, and cannot go beyond. A signal has noise there too, and so has a
    value that was corrected for readout error, which shows by exceeding 1. Shrinking such values
    gives them a readout error back.

    Args:
        means: The expectation values.
        is_nominal: Whether their noise is unknown. If it is known and they lie within ±1, the
            factor is 1.
    """
    largest = float(np.abs(means).max())
    if is_nominal:
        # One factor for nearly all tables lets them share a fit.
        return (
            _NOMINAL_CONTRAST if _NOMINAL_CONTRAST * largest < 0.99 else _NOMINAL_CONTRAST / largest
        )
    return _USUAL_CONTRAST / largest if largest > 1 + 1e-9 else 1.0


def nominal_shots(means: np.ndarray, relative_errors: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the shots N = (1 − m²)/σ² that give each expectation value m a guessed noise σ.

    The guess is 1.5% of the range of `means`, times each point's `relative_errors`.
    """
    return (1 - means**2) / (_FIRST_GUESS_OF_NOISE * (np.ptp(means) or 1.0) * relative_errors) ** 2


def _settings(curves: list[Curve]) -> list[Setting | None]:
    """Return the setting of each point of these curves, or None for a point to leave out.

    The values must be expectations already. The calibration points of a T1 sweep that lie above the
    calibrations' mean are taken for |0⟩, and the others for |1⟩.
    """
    found: list[Setting | None] = []
    for curve in curves:
        middle = curve.values[curve.calibrates].mean() if curve.calibrates.any() else 0.0
        for delay, value, calibrates in zip(
            curve.delays, curve.values, curve.calibrates, strict=True
        ):
            setting = curve.setting._replace(delay=delay)
            if calibrates and value > middle:
                setting = setting._replace(prep=("Zp", *setting.prep[1:]))
            # Calibration points fix the level at which a T1 sweep ends. A Ramsey or an echo has
            # pulse errors that the calibrations lack, so there they are left out.
            found.append(setting if curve.relaxes or not calibrates else None)
    return found


def _as_expectations(curves: list[Curve]) -> list[Curve]:
    """Return the real-valued curves with their values converted to expectation values.

    A table does not say whether a signal rises or falls with the population, nor about which axis
    the last pulse turned. So one sign is chosen for all curves, such that the first kind of sweep
    starts towards its ideal value; `dataset_of` puts T1 first. A Ramsey or an echo that then starts
    on the wrong side is given the opposite preparation.
    """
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
    """Return the basis and the pulses. Curves that share them are taken to start the same way."""
    return curve.setting.basis, curve.setting.pulses


def _signal_scale(curves: list[Curve]) -> tuple[float, float]:
    """Return the offset of a signal, and the expectation value per unit of the signal.

    The offset is the mean of the Ramsey fringes, which stands for an expectation of 0. Without
    fringes it is the start of the first decay. The scale only keeps the values well within ±1, and
    the fit finds the true contrast.
    """
    values = np.concatenate([curve.values for curve in curves])
    if fringes := [curve.body for curve in curves if curve.precesses]:
        centre = np.concatenate(fringes).mean()
        return centre, _SIGNAL_RANGE / np.abs(values - centre).max()
    return curves[0].early, _DECAY_RANGE / np.ptp(values)
