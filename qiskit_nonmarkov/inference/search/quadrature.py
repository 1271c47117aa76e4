"""What a Ramsey sweep in one quadrature cannot tell, and how a known detuning settles it.

It shows cos(Δt)·cos(νt), which is the same for −Δ, and with the detuning Δ and the beat ν
exchanged. So one line may be a detuning, or a beat around zero detuning.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from qiskit_nonmarkov.data.dataset import Dataset
from qiskit_nonmarkov.inference.model.model import FREQUENCY, Model
from qiskit_nonmarkov.inference.model.observations import Observations

# The fringe is taken to lie within this share of the detuning that was applied, at 3σ.
NEAR_APPLIED = 0.4
# The user's figure may be wrong, so no fringe costs more than a term would.
_MOST_FOR_A_FAR_FRINGE = 25.0
# Without a known detuning, these pick one of the models that fit alike. They rule none out.
_FASTER_BEAT_COST = 1.5
_NEGATIVE_COUPLING_COST = 1.0
_POSITIVE_FRINGE_COST = 0.5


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
    def of(cls, observations: Observations, dataset: Dataset, applied: float) -> Self | None:
        """None if the data hold both quadratures, or different detunings. `applied` is in Hz."""
        is_ramsey = dataset.is_free & np.isin(dataset.bases[:, 0], ["X", "Y"])
        if not observations.has_ramsey_sweep or np.ptp(dataset.detunings[is_ramsey]):
            return None
        cells = observations.free
        turn = 2 * np.pi * observations.duration
        entered = turn * float(dataset.detunings[is_ramsey][0])
        axes = np.exp(2j * (np.angle(cells.projection) - entered * cells.time))
        if not np.allclose(axes, axes[0], atol=1e-3):
            return None
        return cls(entered, entered or -turn * applied)

    def fringe(self, model: Model) -> float:
        """The frequency that the sweep shows."""
        return float(model.main["frequency"] + self.entered)

    def cost(self, model: Model) -> float:
        """What picks one of the models that fit alike: the known detuning, or else a convention."""
        fringe = self.fringe(model)
        if self.expected:
            sigmas = 3 * (fringe / self.expected - 1) / NEAR_APPLIED
            return min(sigmas**2 / 2, _MOST_FOR_A_FAR_FRINGE)
        cost = _FASTER_BEAT_COST * any(model[key] / 2 > abs(fringe) for key in model.beats)
        cost += _NEGATIVE_COUPLING_COST * any(model.splitting(k) < 0 for k in model.coupled)
        return cost + _POSITIVE_FRINGE_COST * (fringe > 0)

    def images(self, model: Model) -> Iterator[Model]:
        """The mirror image, and each beat exchanged with the detuning."""
        fringe = self.fringe(model)
        mirrored = {key: -model[key] for key in model.keys if model.parameter(key).is_odd}
        yield model.updated(mirrored | {FREQUENCY: -fringe - self.entered})
        for key in model.beats:
            other = np.copysign(model[key] / 2, self.expected or -1)
            yield model.updated({key: 2 * abs(fringe), FREQUENCY: other - self.entered})
