"""What a Ramsey sweep in one quadrature cannot tell, and how a known detuning settles it.

It shows cos(Δt)·cos(νt), which is the same for −Δ, and with the detuning Δ and the beat ν
exchanged. So one line may be a detuning, or a beat around zero detuning.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.core.findings import Context
from qiskit_nonmarkov.inference.model.model import Key, Model
from qiskit_nonmarkov.inference.model.observations import Observations

# The fringe is taken to lie within this share of the detuning that was applied.
_NEAR_APPLIED = 0.4
_WAY_OUT = (
    "measure X and Y, or give the detuning that was applied (--detuning-khz) if it is well above "
    "the qubit's own"
)


@dataclass(frozen=True)
class Quadrature:
    """Frequencies are in radians per sweep.

    Attributes:
        entered: The detuning that the data carry. The fringe is the model's frequency plus this.
        expected: The fringe of a tuned qubit, or 0 if that is not known.
    """

    entered: float
    expected: float

    @classmethod
    def of(cls, observations: Observations, dataset: Dataset, context: Context) -> Self | None:
        """None if the data hold both quadratures, or different detunings."""
        cells, turn = observations.free, 2 * np.pi * observations.duration
        is_ramsey = dataset.is_free & np.isin(dataset.bases[:, 0], ["X", "Y"])
        if not observations.has_ramsey_sweep or np.ptp(dataset.detunings[is_ramsey]):
            return None
        entered = turn * float(dataset.detunings[is_ramsey][0])
        axes = (cells.projection / abs(cells.projection) * np.exp(-1j * entered * cells.time)) ** 2
        if abs(axes.mean()) < 1 - 1e-6:
            return None
        return cls(entered, entered or -turn * context.detuning)

    def cost(self, model: Model) -> float:
        """What picks one of the models that fit alike: the known detuning, or else a convention."""
        fringe = self._fringe(model)
        if self.expected:
            return float(min((3 * (fringe / self.expected - 1) / _NEAR_APPLIED) ** 2 / 2, 25))
        is_beat_faster = any(model[key] / 2 > abs(fringe) for key in _beats(model))
        is_negative = any(model[k, "splitting"] < 0 for k in model.coupled)
        return 1.5 * is_beat_faster + 1.0 * is_negative + 0.5 * (fringe > 0)

    def images(self, model: Model) -> Iterator[Model]:
        """The mirror image, and each beat exchanged with the detuning."""
        fringe, frequency = self._fringe(model), (0, "frequency")
        signed = [
            key
            for key in model.keys
            if key[1] in ("phase", "imbalance", "bias")
            or (model.parameter(key).is_frequency and model.parameter(key).lower < 0)
        ]
        yield model.updated(
            {key: -model[key] for key in signed} | {frequency: -fringe - self.entered}
        )
        for key in _beats(model):
            other = np.copysign(model[key] / 2, self.expected or -1)
            yield model.updated({key: 2 * abs(fringe), frequency: other - self.entered})

    def doubt(self, model: Model, duration: float) -> str | None:
        """The candidates, unless the known detuning decides between them."""
        fringe = self._fringe(model)
        halves = [model[key] / 2 for key in _beats(model)]
        gaps = [abs(abs(value / self.expected) - 1) for value in (fringe, *halves) if self.expected]
        if gaps and gaps[0] < _NEAR_APPLIED and all(gap > 2 * gaps[0] + 0.1 for gap in gaps[1:]):
            return None
        first, second = (
            f"{abs(v) / (2e3 * np.pi * duration):.4g} kHz" for v in (fringe, *halves, 0)[:2]
        )
        if model.coupled and not halves:
            return f"one quadrature does not tell the signs of the frequencies; {_WAY_OUT}"
        if not halves:
            return f"in one quadrature, the line at {first} may be a detuning or a beat; {_WAY_OUT}"
        return (
            f"one quadrature fits a detuning of ±{first} with a beat of {second} as well as a "
            f"detuning of ±{second} with a beat of {first}; {_WAY_OUT}"
        )

    def _fringe(self, model: Model) -> float:
        return float(model.main["frequency"] + self.entered)


def _beats(model: Model) -> list[Key]:
    """The splittings of the terms that have two lines of about equal weight."""
    terms = enumerate(model.terms, len(model.qubits))
    return [(k, "splitting") for k, t in terms if "beat_frequency" in t.mechanism.results(t.values)]
