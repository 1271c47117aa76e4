"""A model's parameters as the user names, bounds and fixes them.

They are the model's own, but for one: the centre ω₀ takes the place of the lowest line.
"""

from collections.abc import Mapping, Sequence
from itertools import compress

import numpy as np

from qiskit_nonmarkov.inference.model import names
from qiskit_nonmarkov.inference.model.likelihood import Likelihood
from qiskit_nonmarkov.inference.model.model import Model
from qiskit_nonmarkov.inference.model.parameters import FREQUENCY, Key

# lmfit stays just inside a bound, by no more than this share.
_AT_BOUND = 1e-5


class Coordinates:
    """One coordinate for each of `keys`, in units of the longest delay.

    Attributes:
        units: What turns each into SI units.
        values: The model's, moved within the bounds and onto the fixed values.
        varies: Which of them are not fixed.
    """

    def __init__(self, likelihood: Likelihood, model: Model, keys: Sequence[Key]) -> None:
        observations, constraints = likelihood.observations, likelihood.constraints
        self._model = model
        self.keys = list(keys)
        self.names = [names.name_of(model, key, observations.qubits) for key in keys]
        self.units = np.array([names.unit_of(model, key, observations.duration) for key in keys])
        self.varies = np.array([name not in constraints.fixed for name in self.names])

        lower, upper = likelihood.bounds(model, keys)
        self._own_bounds = np.array([lower, upper])
        self.lower = self._overridden(lower, {n: low for n, (low, _) in constraints.bounds.items()})
        self.upper = self._overridden(upper, {n: top for n, (_, top) in constraints.bounds.items()})
        self.lower = np.maximum(self.lower, lower)
        self.upper = np.minimum(self.upper, [model.parameter(key).upper for key in keys])
        own = np.array([model.centre if key == FREQUENCY else model[key] for key in keys])
        self.values = self._overridden(own.clip(self.lower, self.upper), constraints.fixed)

    def model_at(self, values: np.ndarray) -> Model:
        """The model with these coordinates."""
        changes = dict(zip(self.keys, values.tolist(), strict=True))
        if FREQUENCY in changes:
            coupled = ((k, "splitting") for k in self._model.coupled)
            changes[FREQUENCY] -= sum(changes.get(key, self._model[key]) for key in coupled) / 2
        return self._model.updated(changes)

    def model_with(self, given: Mapping[str, float]) -> Model:
        """The model with those of these values, in SI units, that are among the coordinates."""
        return self.model_at(self._overridden(self.values, given))

    def slopes(self, by_keys: np.ndarray) -> np.ndarray:
        """From derivatives by the keys, along the first axis, to those by what varies."""
        slopes = by_keys[self.varies]
        if FREQUENCY in self.keys:
            couplings = {(k, "splitting") for k in self._model.coupled}
            is_coupling = np.array([key in couplings for key in self.keys])
            slopes[is_coupling[self.varies]] -= by_keys[self.keys.index(FREQUENCY)] / 2
        return slopes

    def held(self) -> list[str]:
        """The names of those that rest on a bound which is the user's alone."""
        bounds = np.array([self.lower, self.upper])
        is_held = np.isclose(self.values, bounds, rtol=_AT_BOUND) & (bounds != self._own_bounds)
        return list(compress(self.names, is_held.any(axis=0) & self.varies))

    def _overridden(self, values: np.ndarray, given: Mapping[str, float]) -> np.ndarray:
        if not given:
            return values
        entries = zip(self.names, self.units, values, strict=True)
        return np.array([given[n] / unit if n in given else value for n, unit, value in entries])
