"""What a Ramsey sweep in one quadrature cannot tell, and how a known detuning settles it.

With a detuning Δ and a fluctuator that shifts the qubit by ±ν, a sweep in X alone shows
cos(Δt)·cos(νt). That stays the same if Δ changes its sign, or if Δ and ν are swapped. So a single
line may be a detuning, or a beat around zero detuning. The search fits all these images, and a
small cost ranks them.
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
# The user's detuning may be wrong, so a fringe far from it costs only about as much as a term.
_MOST_FOR_A_FAR_FRINGE = 25.0
# Without a known detuning, these pick one of the models that fit alike. They rule none out.
_FASTER_BEAT_COST = 1.5
_NEGATIVE_COUPLING_COST = 1.0
_POSITIVE_FRINGE_COST = 0.5


@dataclass(frozen=True)
class Quadrature:
    """The ambiguity of a Ramsey sweep along one axis. Frequencies are in radians over the sweep.

    Attributes:
        entered: The applied detuning that the dataset records. The sweep oscillates at the model's
            frequency plus this.
        expected: The frequency at which a tuned qubit would oscillate, or 0 if that is not known.
    """

    entered: float
    expected: float

    @classmethod
    def of(cls, observations: Observations, dataset: Dataset, applied: float) -> Self | None:
        """Return the ambiguity of a dataset's Ramsey sweep.

        Args:
            observations: The dataset's cells.
            dataset: The counts, with the detuning of each row.
            applied: The detuning in Hz that the user states, or 0. The dataset's own comes first.

        Returns:
            None if there is no Ramsey sweep, or if it has two axes or several detunings.
        """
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
        """Return the frequency of the oscillation that the sweep shows, with the model's sign."""
        return float(model.main["frequency"] + self.entered)

    def cost(self, model: Model) -> float:
        """Return the penalty in χ² that ranks models which fit alike.

        If the applied detuning is known, a fringe pays for its distance from that. Otherwise small
        costs prefer a beat slower than the fringe, positive couplings and a negative fringe.
        """
        fringe = self.fringe(model)
        if self.expected:
            sigmas = 3 * (fringe / self.expected - 1) / NEAR_APPLIED
            return min(sigmas**2 / 2, _MOST_FOR_A_FAR_FRINGE)
        cost = _FASTER_BEAT_COST * any(model[key] / 2 > abs(fringe) for key in model.beats)
        cost += _NEGATIVE_COUPLING_COST * any(model.splitting(k) < 0 for k in model.coupled)
        return cost + _POSITIVE_FRINGE_COST * (fringe > 0)

    def images(self, model: Model) -> Iterator[Model]:
        """Yield the model with all frequencies negated, and with each beat as the fringe."""
        fringe = self.fringe(model)
        mirrored = {key: -model[key] for key in model.keys if model.parameter(key).is_odd}
        yield model.updated(mirrored | {FREQUENCY: -fringe - self.entered})
        for key in model.beats:
            other = np.copysign(model[key] / 2, self.expected or -1)
            yield model.updated({key: 2 * abs(fringe), FREQUENCY: other - self.entered})
