"""A model: the parameters that the qubits have in every model, and a set of mechanisms."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter, Values
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# The number of a qubit's position or, after those, of a term; and a parameter's name.
Key = tuple[int, str]

FREQUENCY: Key = (0, "frequency")
DEPHASING: Key = (0, "dephasing")

# A decay this many times faster than the sweep is over before the second delay.
_FASTEST_DECAY = 1e3

# The priors depend on the data, and are set in `priors.py`.
OF_EVERY_QUBIT = {
    "decay": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    "thermal": Parameter(0, 0, 0.5),
    "reset": Parameter(0, 0, 0.4),
    "tilt": Parameter(0, -0.5, 0.5),
    # The readout errors that a calibration finds, which include the reset's.
    "false_one": Parameter(0, 1e-6, 1 - 1e-6),
    "false_zero": Parameter(0, 1e-6, 1 - 1e-6),
}
OF_THE_MAIN_QUBIT = {
    "frequency": Parameter(1, is_frequency=True, is_odd=True),
    "dephasing": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    "phase": Parameter(is_odd=True),
    "echo_phase": Parameter(),
    "shrinkage": Parameter(lower=0, ceiling=1),
    "pulse_loss": Parameter(lower=0, ceiling=1),
    "gate_time": Parameter(-1),
    "crosstalk_shape": Parameter(0, 0, 1),
}
OF_A_SPECTATOR = {
    "crosstalk_to_main": Parameter(0, -0.3, 0.3),
    "crosstalk_from_main": Parameter(0, -0.3, 0.3),
}
# Only a coupled spectator has it. It is 2J.
COUPLING = {"splitting": Parameter(1, is_frequency=True, is_odd=True)}

QUBIT_PARAMETERS = OF_EVERY_QUBIT | OF_THE_MAIN_QUBIT | OF_A_SPECTATOR | COUPLING


# The step for derivatives, near the square root of the rounding error.
_STEP = 1e-7
# The coherence decides the qubit's frequency, damping and phase, and the readout's two errors.
_COHERENCE_PARAMETERS = 5


@dataclass(frozen=True, eq=False)
class Model:
    """The parameters that are in use, by name. A spectator without a splitting is not coupled.

    Asking for a parameter that the model lacks raises a `KeyError`.
    """

    qubits: tuple[Values, ...]
    terms: tuple[Term, ...] = ()

    @classmethod
    def ideal(cls, num_qubits: int) -> Self:
        """Uncoupled qubits with no noise and no imperfection."""
        main = dict.fromkeys(OF_THE_MAIN_QUBIT | OF_EVERY_QUBIT, 0.0)
        spectator = dict.fromkeys(OF_EVERY_QUBIT | OF_A_SPECTATOR, 0.0)
        return cls((main, *(dict(spectator) for _ in range(1, num_qubits))))

    @property
    def main(self) -> Values:
        """The main qubit's parameters."""
        return self.qubits[0]

    @cached_property
    def parts(self) -> tuple[Values, ...]:
        """The parameters of each qubit, then of each term."""
        return (*self.qubits, *(term.values for term in self.terms))

    @property
    def numbered_terms(self) -> list[tuple[int, Term]]:
        """Each term with its number among the `parts`."""
        return list(enumerate(self.terms, len(self.qubits)))

    @cached_property
    def keys(self) -> list[Key]:
        """Every parameter that is in use."""
        return [(part, name) for part, values in enumerate(self.parts) for name in values]

    @cached_property
    def coupled(self) -> list[int]:
        """The positions of the spectators that have a splitting."""
        return [k for k, values in enumerate(self.qubits) if "splitting" in values]

    @cached_property
    def exchanges(self) -> bool:
        """Whether a term exchanges energy with the qubit."""
        return any(term.exchanges for term in self.terms)

    @property
    def bends_relaxation(self) -> bool:
        """Whether a term bends the qubit's relaxation, without an exchange."""
        return any(term.bends_relaxation for term in self.terms)

    @property
    def num_parameters(self) -> int:
        """How many parameters the coherence decides."""
        of_terms = sum(len(term.values) for term in self.terms)
        return _COHERENCE_PARAMETERS + len(self.coupled) + of_terms

    @property
    def hidden_splittings(self) -> list[float]:
        """The distance between the two lines of each term that has them."""
        pairs = (term.lines for term in self.terms)
        return [abs(pair[1].frequency - pair[0].frequency) for pair in pairs if pair]

    @property
    def beats(self) -> list[Key]:
        """The distances between resolved lines of like weight, strongest first."""
        names = ((k, term.mechanism.beating(term.values)) for k, term in self.numbered_terms)
        return [(part, name) for part, name in names if name]

    @property
    def centre(self) -> Any:
        """ω₀, the centre of the lines that the spectators make."""
        return self.main["frequency"] + sum(map(self.splitting, self.coupled)) / 2

    def splitting(self, position: int) -> Any:
        """How far a spectator shifts the main qubit, which is not at all unless it is coupled."""
        return self.qubits[position].get("splitting", 0.0)

    @cached_property
    def shape(self) -> tuple:
        """Equal for models that differ only in their values."""
        return (*self.coupled, *((t.mechanism.name, *sorted(t.values)) for t in self.terms))

    @cached_property
    def frequencies(self) -> list[Key]:
        """The parameters that have many optima."""
        return [key for key in sorted(self.keys) if self.parameter(key).is_frequency]

    @cached_property
    def place(self) -> np.ndarray:
        """Where it lies among the models of its shape: its frequencies, and roughly its rates."""
        rates = [term.values[name] for term in self.terms for name in sorted(term.values)]
        rough = np.log(2 + np.abs([self.main["dephasing"], *rates]))
        return np.append([self[key] for key in self.frequencies], rough)

    def __getitem__(self, key: Key) -> Any:
        return self.parts[key[0]][key[1]]

    def parameter(self, key: Key) -> Parameter:
        """The declaration of a parameter."""
        if (term := key[0] - len(self.qubits)) < 0:
            return QUBIT_PARAMETERS[key[1]]
        return self.terms[term].mechanism.parameters[key[1]]

    def is_at_ceiling(self, key: Key) -> bool:
        """Whether a parameter is as large as a sweep can tell. lmfit stays just inside a bound."""
        return self[key] > 0.999 * self.parameter(key).ceiling

    def label(self, key: Key, qubits: Sequence[int]) -> str:
        """A parameter's name with that of its physical qubit or its mechanism."""
        part, name = key
        if part < len(self.qubits):
            return f"{name} Q{qubits[part]}"
        return f"{self.terms[part - len(self.qubits)].mechanism.name} {name}"

    def updated(self, changes: Mapping[Key, Any] | Iterable[tuple[Key, Any]]) -> Self:
        """The model with these values. A value of None takes a parameter out of use."""
        parts = [dict(values) for values in self.parts]
        for (part, name), value in changes.items() if isinstance(changes, Mapping) else changes:
            if value is None:
                parts[part].pop(name, None)
            else:
                parts[part][name] = value
        by_term = zip(self.terms, parts[len(self.qubits) :], strict=True)
        terms = tuple(Term(term.mechanism, values) for term, values in by_term)
        return type(self)(tuple(parts[: len(self.qubits)]), terms)

    def shifted(self, shift: float) -> Self:
        """The model with the qubit's frequency higher, and all that is counted from it in place."""
        relative = (key for key in self.keys if self.parameter(key).is_relative)
        changes = {key: self[key] - shift for key in relative}
        return self.updated(changes | {FREQUENCY: self[FREQUENCY] + shift})

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """The model with these terms, in an order that does not depend on how they were found."""
        ordered = sorted(terms, key=lambda term: (term.mechanism.name, -term.strength))
        return type(self)(self.qubits, tuple(ordered))

    def without(self, term: Term) -> Self:
        """The model without one of its terms."""
        return type(self)(self.qubits, tuple(other for other in self.terms if other is not term))

    def without_slow_noise(self) -> Self:
        """The model with only those terms that change the qubit's relaxation."""
        return self.with_terms(term for term in self.terms if not term.is_slow_noise)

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
        parameters = self.qubits[position]
        tilted = parameters["tilt"] * np.sqrt(prepared * (1 - prepared))
        return prepared + parameters["reset"] * (1 - 2 * prepared) + tilted

    def spectator(self, position: int, prepared: Value) -> TwoState:
        """A spectator that was asked to start with that population."""
        parameters = self.qubits[position]
        start = self.population(position, prepared)
        return TwoState(self.splitting(position), parameters["decay"], start, parameters["thermal"])

    def environment(self, prepared: np.ndarray | None = None) -> Environment:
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
        parameters = self.qubits[position]
        return parameters["false_zero"] - parameters["false_one"], 1 - parameters[
            "false_one"
        ] - parameters["false_zero"]

    def crosstalk(self, pair: tuple[int, int]) -> Value:
        """What the first qubit's excitation adds on average to the second's chance of reading 1."""
        source, read = pair
        shift = self[read, "crosstalk_from_main"] if read else self[source, "crosstalk_to_main"]
        return shift * (1 - self.main["crosstalk_shape"] / 2)

    def true_readout_errors(self, position: int) -> tuple[Any, Any]:
        """P(1|0) and P(0|1), without the reset error that a calibration counts among them."""
        parameters = self.qubits[position]
        excess = parameters["reset"] * self.readout(position)[1] / (1 - 2 * parameters["reset"])
        # A negative one would let the coherence beside a rare reading exceed 1.
        return np.maximum(parameters["false_one"] - excess, 0), np.maximum(
            parameters["false_zero"] - excess, 0
        )
