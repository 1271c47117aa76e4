"""A model: the qubits' own parameters, and a set of mechanisms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.exchange import Partner
from qiskit_nonmarkov.physics.mechanisms.base import Parameter, Term, Values
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# The number of a qubit's position or, after those, of a term; and a parameter's name.
Key = tuple[int, str]

# The priors depend on the data, and are set in `priors.py`.
QUBIT_PARAMETERS = {
    # Of every qubit. The two readout errors are those that a calibration finds: they include reset.
    "decay": Parameter(1, lower=0, ceiling=1e3),
    "thermal": Parameter(0, 0, 0.5),
    "reset": Parameter(0, 0, 0.4),
    "tilt": Parameter(0, -0.5, 0.5),
    "false_one": Parameter(0, 1e-6, 1 - 1e-6),
    "false_zero": Parameter(0, 1e-6, 1 - 1e-6),
    # Of the main qubit.
    "frequency": Parameter(1, is_frequency=True),
    "dephasing": Parameter(1, lower=0, ceiling=1e3),
    "phase": Parameter(),
    "echo_phase": Parameter(),
    "shrinkage": Parameter(lower=0, ceiling=1),
    "pulse_loss": Parameter(lower=0, ceiling=1),
    "gate_time": Parameter(-1),
    "crosstalk_shape": Parameter(0, 0, 1),
    # Of a spectator. The splitting is 2J.
    "splitting": Parameter(1, is_frequency=True),
    "crosstalk_to_main": Parameter(0, -0.3, 0.3),
    "crosstalk_from_main": Parameter(0, -0.3, 0.3),
}

_STEP = 1e-7


@dataclass(frozen=True, eq=False)
class Model:
    """The parameters that are in use, by name. A spectator without a splitting is not coupled."""

    qubits: tuple[Values, ...]
    terms: tuple[Term, ...] = ()

    @property
    def main(self) -> Values:
        """The main qubit's parameters."""
        return self.qubits[0]

    @cached_property
    def parts(self) -> tuple[Values, ...]:
        """The parameters of each qubit, then of each term."""
        return (*self.qubits, *(term.values for term in self.terms))

    @property
    def keys(self) -> list[Key]:
        """Every parameter that is in use."""
        return [(part, name) for part, values in enumerate(self.parts) for name in values]

    @cached_property
    def coupled(self) -> list[int]:
        """The positions of the spectators that have a splitting."""
        return [k for k, values in enumerate(self.qubits) if "splitting" in values]

    @property
    def exchanges(self) -> bool:
        """Whether a term exchanges energy with the qubit."""
        return any(isinstance(term.system, Partner) for term in self.terms)

    @cached_property
    def shape(self) -> tuple:
        """Equal for models that differ only in their values."""
        return (*self.coupled, *((t.mechanism.name, *sorted(t.values)) for t in self.terms))

    def __getitem__(self, key: Key) -> Any:
        return self.parts[key[0]][key[1]]

    def parameter(self, key: Key) -> Parameter:
        """The declaration of a parameter."""
        if (term := key[0] - len(self.qubits)) < 0:
            return QUBIT_PARAMETERS[key[1]]
        return self.terms[term].mechanism.parameters[key[1]]

    def updated(self, changes: Mapping[Key, Any] | Iterable[tuple[Key, Any]]) -> Self:
        """The model with these values. A value of None takes a parameter out of use."""
        parts = [Values(values) for values in self.parts]
        for (part, name), value in changes.items() if isinstance(changes, Mapping) else changes:
            if value is None:
                parts[part].pop(name, None)
            else:
                parts[part][name] = value
        own = zip(self.terms, parts[len(self.qubits) :], strict=True)
        terms = tuple(Term(term.mechanism, values) for term, values in own)
        return type(self)(tuple(parts[: len(self.qubits)]), terms)

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """The model with these terms, in an order that does not depend on how they were found."""
        ordered = sorted(
            terms, key=lambda t: (t.mechanism.name, -(t.mechanism.variance(t.values) or 0))
        )
        return type(self)(self.qubits, tuple(ordered))

    def without(self, term: Term) -> Self:
        """The model without one of its terms."""
        return type(self)(self.qubits, tuple(other for other in self.terms if other is not term))

    def stepped(self, keys: Sequence[Key]) -> tuple[Self, np.ndarray]:
        """A batch of models for derivatives, and the steps: this one, then one for each key."""
        values = np.array([self[key] for key in keys], dtype=float)
        steps = _STEP * (1 + 0.01 * np.abs(values))
        columns = values[:, None] + steps[:, None] * np.eye(len(keys) + 1)[1:]
        return self.updated(zip(keys, columns[..., None], strict=True)), steps

    @staticmethod
    def stacked(models: Sequence["Model"]) -> "Model":
        """One batch of models that have the same shape."""
        keys = models[0].keys
        return models[0].updated(
            (key, np.array([[model[key]] for model in models])) for key in keys
        )

    def in_seconds(self, duration: float) -> Self:
        """The model in SI units, if its unit of time was `duration`."""
        return self.updated((k, self[k] / duration ** self.parameter(k).power) for k in self.keys)

    def population(self, position: int, prepared: Value) -> Value:
        """A qubit's initial population, after the errors of its reset and of its pulse."""
        own = self.qubits[position]
        tilted = own["tilt"] * np.sqrt(prepared * (1 - prepared))
        return prepared + own["reset"] * (1 - 2 * prepared) + tilted

    def spectator(self, position: int, prepared: Value) -> TwoState:
        """A spectator that was asked to start with that population."""
        own, start = self.qubits[position], self.population(position, prepared)
        return TwoState(own["splitting"], own["decay"], start, own["thermal"])

    def environment(self, prepared: np.ndarray | None) -> Environment:
        """The main qubit beside its coupled spectators, with a row of `prepared` each, or alone."""
        spectators: tuple[TwoState, ...] = ()
        if prepared is not None:
            spectators = tuple(self.spectator(k, prepared[k - 1]) for k in self.coupled)
        main = self.main
        return Environment(
            main["frequency"], main["decay"], main["dephasing"], spectators, self.terms
        )

    def readout(self, position: int = 0) -> tuple[Any, Any]:
        """A qubit reads offset + contrast × the expectation that a perfect reset would give."""
        own = self.qubits[position]
        return own["false_zero"] - own["false_one"], 1 - own["false_one"] - own["false_zero"]

    def true_readout_errors(self, position: int) -> tuple[Any, Any]:
        """P(1|0) and P(0|1), without the reset error that a calibration counts among them."""
        own = self.qubits[position]
        excess = own["reset"] * self.readout(position)[1] / (1 - 2 * own["reset"])
        # A negative one would let the coherence beside a rare reading exceed 1.
        return np.maximum(own["false_one"] - excess, 0), np.maximum(own["false_zero"] - excess, 0)
