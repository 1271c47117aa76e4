"""The factors of an expectation, and their reuse while their parameters hardly move.

Most moves of a search change one term of the main qubit, and leave the spectators nearly as they
were. Their factors then follow from the last ones to first order.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple

import numpy as np

from qiskit_nonmarkov.inference.model.model import Key, Model

# A factor is reused while its RMS change is below this, over the fourth root of the shots. What
# first order leaves out then moves the deviance by less than about 0.05.
_LINEAR_RANGE = 0.1
# A slope can vanish by symmetry, so no parameter counts as having less effect than this.
_LEAST_SENSITIVITY = 0.02


class Factor(NamedTuple):
    """Values by cell or by idle, and their derivatives by the parameters `keys`."""

    value: np.ndarray
    slopes: np.ndarray
    keys: list[Key]

    def gathered(self, index: np.ndarray) -> "Factor":
        """The factor at these places."""
        return Factor(self.value[index], self.slopes.take(index, axis=1), self.keys)


class _Computed(NamedTuple):
    factor: Factor
    parameters: np.ndarray
    sensitivities: np.ndarray


class FactorCache:
    """The last factor of each kind, for one set of observations. No reported value uses it."""

    def __init__(self, shots: float) -> None:
        self._range = _LINEAR_RANGE / max(shots, 1) ** 0.25
        self._last: dict[Hashable, _Computed] = {}

    def factor(
        self,
        kind: Hashable,
        model: Model,
        varied: Sequence[Key],
        compute: Callable[[], Factor],
        weights: np.ndarray | None = None,
    ) -> Factor:
        """A model's factor. `kind` must tell all that it depends on, but for the `varied`."""
        parameters = np.array([model[key] for key in varied])
        if (last := self._last.get(kind)) is not None:
            step = parameters - last.parameters
            if np.abs(step) @ last.sensitivities < self._range:
                return last.factor._replace(value=last.factor.value + step @ last.factor.slopes)
        factor = compute()
        squares = np.average(np.abs(factor.slopes) ** 2, axis=1, weights=weights)
        sensitivities = np.maximum(np.sqrt(squares), _LEAST_SENSITIVITY)
        self._last[kind] = _Computed(factor, parameters, sensitivities)
        return factor
