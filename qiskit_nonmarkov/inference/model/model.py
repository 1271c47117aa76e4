"""A noise model: the parameters that every qubit has, and a set of noise mechanisms (terms).

Without terms and imperfections, this is the Lindblad model of equations 44 and 45 of the paper.
Three parameters differ from the paper's:

    frequency = ω₀ − ΣJ    the main qubit's frequency with all spectators in |0⟩
    splitting = 2J         how far a spectator in |1⟩ shifts that frequency
    dephasing = 2γφ        so that Γ₀ = decay/2 + dephasing (equation 51)

`names.py` converts them to the paper's for the user.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from qiskit_nonmarkov.physics.environment import Environment
from qiskit_nonmarkov.physics.mechanisms.base import Term
from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter, Values
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# A parameter's address: the index of its qubit or term in `Model.parts`, and its name.
Key = tuple[int, str]

FREQUENCY: Key = (0, "frequency")
DEPHASING: Key = (0, "dephasing")

# A decay this many times faster than the sweep is over before the second delay.
_FASTEST_DECAY = 1e3

# The first argument of a `Parameter` is the power of 1/time in its unit, and the bounds follow. The
# priors depend on the data, and are set in `likelihood.py`.
OF_EVERY_QUBIT = {
    # The relaxation rate 1/T1, and the excited population that it tends to.
    "decay": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    "thermal": Parameter(0, 0, 0.5),
    # The probability of starting in the wrong state.
    "reset": Parameter(0, 0, 0.4),
    # The over-rotation of a π/2 pulse, in radians.
    "tilt": Parameter(0, -0.5, 0.5),
    # P(1|0) and P(0|1) as a calibration finds them, which includes the reset error.
    "false_one": Parameter(0, 1e-6, 1 - 1e-6),
    "false_zero": Parameter(0, 1e-6, 1 - 1e-6),
}
OF_THE_MAIN_QUBIT = {
    "frequency": Parameter(1, is_frequency=True, is_odd=True),
    "dephasing": Parameter(1, lower=0, ceiling=_FASTEST_DECAY),
    # The phase of the coherence at zero delay, without pulses and with them.
    "phase": Parameter(is_odd=True),
    "echo_phase": Parameter(),
    # The coherence is multiplied by exp(−shrinkage) once, and by exp(−pulse_loss) at each pulse.
    "shrinkage": Parameter(lower=0, ceiling=1),
    "pulse_loss": Parameter(lower=0, ceiling=1),
    "gate_time": Parameter(-1),
    # At 0, crosstalk shifts a reading in either state. At 1, it shifts only a qubit in |0⟩.
    "crosstalk_shape": Parameter(0, 0, 1),
}
OF_A_SPECTATOR = {
    # What one qubit's excitation adds to the other's probability of reading 1.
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
    """The values of all parameters of one noise model, in units of the sweep or in SI units.

    ``model[key]`` gives a value, and raises a `KeyError` for a parameter that is not in use. Values
    may be columns of shape (models, 1). Such a *batch* evaluates many models at once.

    Attributes:
        qubits: Each qubit's parameters by name, with the main qubit first. A spectator without a
            splitting is not coupled.
        terms: The noise mechanisms that act on the main qubit.
    """

    qubits: tuple[Values, ...]
    terms: tuple[Term, ...] = ()

    @classmethod
    def ideal(cls, num_qubits: int) -> Self:
        """Return uncoupled qubits with every parameter at zero."""
        main = dict.fromkeys(OF_THE_MAIN_QUBIT | OF_EVERY_QUBIT, 0.0)
        spectator = dict.fromkeys(OF_EVERY_QUBIT | OF_A_SPECTATOR, 0.0)
        return cls((main, *(dict(spectator) for _ in range(1, num_qubits))))

    @property
    def main(self) -> Values:
        """The main qubit's parameters."""
        return self.qubits[0]

    @cached_property
    def parts(self) -> tuple[Values, ...]:
        """The parameters of each qubit, then of each term. A `Key` holds an index into this."""
        return (*self.qubits, *(term.values for term in self.terms))

    @property
    def numbered_terms(self) -> list[tuple[int, Term]]:
        """Each term with its index in `parts`."""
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
        """Whether a term exchanges energy with the qubit, as a defect does."""
        return any(term.exchanges for term in self.terms)

    @property
    def bends_relaxation(self) -> bool:
        """Whether a term makes the relaxation rate differ from shot to shot."""
        return any(term.bends_relaxation for term in self.terms)

    @property
    def num_parameters(self) -> int:
        """How many parameters are fitted to the coherence cells, for their degrees of freedom."""
        of_terms = sum(len(term.values) for term in self.terms)
        return _COHERENCE_PARAMETERS + len(self.coupled) + of_terms

    @property
    def hidden_splittings(self) -> list[float]:
        """For each term that splits the qubit's line in two, the distance between the lines."""
        pairs = (term.lines for term in self.terms)
        return [abs(pair[1].frequency - pair[0].frequency) for pair in pairs if pair]

    @property
    def beats(self) -> list[Key]:
        """The keys of the terms' splittings that give two resolved lines of similar weight.

        They follow the order of the terms, so the strongest of a mechanism comes first.
        """
        names = ((k, term.mechanism.beating(term.values)) for k, term in self.numbered_terms)
        return [(part, name) for part, name in names if name]

    @property
    def centre(self) -> Any:
        """The paper's ω₀: the centre of the lines into which the spectators split the qubit's."""
        return self.main["frequency"] + sum(map(self.splitting, self.coupled)) / 2

    def splitting(self, position: int) -> Any:
        """Return 2J of the spectator at `position`, or zero if it is not coupled."""
        return self.qubits[position].get("splitting", 0.0)

    @cached_property
    def shape(self) -> tuple:
        """The couplings, mechanisms and options in use. It is empty for T1 and T2 alone.

        Two models have the same shape if they differ only in their values.
        """
        return (*self.coupled, *((t.mechanism.name, *sorted(t.values)) for t in self.terms))

    @cached_property
    def frequencies(self) -> list[Key]:
        """The keys of the frequencies, in which the likelihood has many optima."""
        return [key for key in sorted(self.keys) if self.parameter(key).is_frequency]

    @cached_property
    def place(self) -> np.ndarray:
        """A vector by which to tell whether two models of one shape are the same optimum.

        It holds the frequencies, and then the dephasing rate and the terms' values on a logarithmic
        scale, since those need to agree only roughly.
        """
        rates = [term.values[name] for term in self.terms for name in sorted(term.values)]
        rough = np.log(2 + np.abs([self.main["dephasing"], *rates]))
        return np.append([self[key] for key in self.frequencies], rough)

    def __getitem__(self, key: Key) -> Any:
        return self.parts[key[0]][key[1]]

    def parameter(self, key: Key) -> Parameter:
        """Return the declaration of a parameter: its unit, bounds, prior and cost."""
        if (term := key[0] - len(self.qubits)) < 0:
            return QUBIT_PARAMETERS[key[1]]
        return self.terms[term].mechanism.parameters[key[1]]

    def is_at_ceiling(self, key: Key) -> bool:
        """Return whether a parameter has reached the largest value that a sweep can measure.

        lmfit stays just inside a bound, so 99.9% of the ceiling counts.
        """
        return self[key] > 0.999 * self.parameter(key).ceiling

    def label(self, key: Key, qubits: Sequence[int]) -> str:
        """Return a parameter's name for a message, with its physical qubit or its mechanism."""
        part, name = key
        if part < len(self.qubits):
            return f"{name} Q{qubits[part]}"
        return f"{self.terms[part - len(self.qubits)].mechanism.name} {name}"

    def updated(self, changes: Mapping[Key, Any] | Iterable[tuple[Key, Any]]) -> Self:
        """Return a copy with changed or added values. None takes a parameter out of use."""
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
        """Return the model with the qubit's frequency raised by `shift`.

        A frequency that is counted from the qubit's, such as a defect's detuning, is lowered by as
        much, so that the defect stays where it is.
        """
        relative = (key for key in self.keys if self.parameter(key).is_relative)
        changes = {key: self[key] - shift for key in relative}
        return self.updated(changes | {FREQUENCY: self[FREQUENCY] + shift})

    def with_terms(self, terms: Iterable[Term]) -> Self:
        """Return the model with `terms` in place of its own, sorted by mechanism and strength.

        The order then does not depend on how the terms were found, so equal models have equal keys.
        """
        ordered = sorted(terms, key=lambda term: (term.mechanism.name, -term.strength))
        return type(self)(self.qubits, tuple(ordered))

    def without(self, term: Term) -> Self:
        """Return the model without one of its terms."""
        return type(self)(self.qubits, tuple(other for other in self.terms if other is not term))

    def without_slow_noise(self) -> Self:
        """Return the model with only the terms that change the qubit's relaxation."""
        return self.with_terms(term for term in self.terms if not term.is_slow_noise)

    def stepped(self, keys: Sequence[Key]) -> tuple[Self, np.ndarray]:
        """Return a batch for derivatives by forward differences, and the size of each step.

        The batch has 1 + len(keys) models: this one, and then one with each key stepped.
        """
        values = np.array([self[key] for key in keys], dtype=float)
        steps = _STEP * (1 + 0.01 * np.abs(values))
        columns = values[:, None] + steps[:, None] * np.eye(len(keys) + 1)[1:]
        return self.updated(zip(keys, columns[..., None], strict=True)), steps

    @staticmethod
    def stacked(models: Sequence["Model"]) -> "Model":
        """Join models of the same shape into one batch."""
        keys = models[0].keys
        return models[0].updated(
            (key, np.array([[model[key]] for model in models])) for key in keys
        )

    def in_seconds(self, duration: float) -> Self:
        """Convert the model to SI units, from a unit of time of `duration` seconds."""
        return self.updated((k, self[k] / duration ** self.parameter(k).power) for k in self.keys)

    def population(self, position: int, prepared: Value) -> Value:
        """Return a qubit's true initial population, if the population `prepared` was intended.

        It includes the reset error and, to first order, the over-rotation of the pulse.
        """
        parameters = self.qubits[position]
        tilted = parameters["tilt"] * np.sqrt(prepared * (1 - prepared))
        return prepared + parameters["reset"] * (1 - 2 * prepared) + tilted

    def spectator(self, position: int, prepared: Value) -> TwoState:
        """Return a spectator as a two-state system, with the intended population `prepared`."""
        parameters = self.qubits[position]
        start = self.population(position, prepared)
        return TwoState(self.splitting(position), parameters["decay"], start, parameters["thermal"])

    def environment(self, prepared: np.ndarray | None = None) -> Environment:
        """Return the main qubit with all that acts on it, which gives its curves and kernels.

        Args:
            prepared: The intended excited population of every spectator, along the first axis. Only
                the coupled spectators are used. Without it, all are left out, as if in |0⟩.
        """
        spectators: tuple[TwoState, ...] = ()
        if prepared is not None:
            spectators = tuple(self.spectator(k, prepared[k - 1]) for k in self.coupled)
        main = self.main
        return Environment(
            main["frequency"], main["decay"], main["dephasing"], spectators, self.terms
        )

    def readout(self, position: int = 0) -> tuple[Any, Any]:
        """Return a qubit's (offset, contrast): it reads offset + contrast × the ideal expectation.

        The contrast includes the loss from an imperfect reset.
        """
        parameters = self.qubits[position]
        return parameters["false_zero"] - parameters["false_one"], 1 - parameters[
            "false_one"
        ] - parameters["false_zero"]

    def crosstalk(self, pair: tuple[int, int]) -> Value:
        """Return what one qubit's excitation adds to another's probability of reading 1.

        `pair` has the positions of the excited qubit and of the read one, of which one is 0. The
        result is the mean over both states of the read qubit.
        """
        source, read = pair
        shift = self[read, "crosstalk_from_main"] if read else self[source, "crosstalk_to_main"]
        return shift * (1 - self.main["crosstalk_shape"] / 2)

    def true_readout_errors(self, position: int) -> tuple[Any, Any]:
        """Return P(1|0) and P(0|1) without the reset error that a calibration counts among them."""
        parameters = self.qubits[position]
        excess = parameters["reset"] * self.readout(position)[1] / (1 - 2 * parameters["reset"])
        # A negative one would let the coherence beside a rare reading exceed 1.
        return np.maximum(parameters["false_one"] - excess, 0), np.maximum(
            parameters["false_zero"] - excess, 0
        )
