"""The interface of a noise mechanism, and a mechanism with values for its parameters.

The fit, the kernels, the decoupling advice and the simulator built from a run all work through this
interface.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from qiskit_nonmarkov.physics.exchange import Partner
from qiskit_nonmarkov.physics.mechanisms.declarations import (
    Clues,
    Label,
    Line,
    OtherState,
    Parameter,
    Result,
    Source,
    Start,
    Values,
)
from qiskit_nonmarkov.physics.sequences import PulseSequence
from qiskit_nonmarkov.physics.two_state import TwoState, Value


class Mechanism(ABC):
    """A kind of noise. An instance has no state, and its methods take the parameters as `values`.

    A subclass overrides the methods that apply to it; the defaults mean "no such effect".
    Frequencies are angular. The methods that give the effect on the qubit work in any consistent
    unit of time, and on batches of models. The methods that propose starting values use the longest
    delay as the unit of time.

    Attributes:
        name: The key in `MECHANISMS`, in stored runs and in reasons.
        noun: The words for the mechanism in a sentence, such as "a fluctuator".
        prefix: The start of its parameters' names in lmfit, if `name` is not to be used.
        cause: Its column of the error budget, if that is not `name`.
        parameters: The parameters of the fit, by name. If the mechanism takes energy from the
            qubit, the first must be its size, which is scaled down as a measurement ages.
        source: The value of the result ``memory_source`` when the mechanism causes a revival, or
            None if it cannot cause one.
        about_source: The wording for `source`. If mechanisms share a source, one is enough.
        labels: How each of its results is shown, by the result's name.
        cost: The drop in χ² that the mechanism must bring to enter a model. The costs of its
            optional parameters come on top.
        limit: The largest number of instances in one model.
        absent: Sets of values at which the mechanism has no effect, but a nonzero derivative by the
            first value. The fit uses them to judge what adding the mechanism would gain, and how
            much of it could have gone unseen.
    """

    name: ClassVar[str]
    noun: ClassVar[str]
    prefix: ClassVar[str | None] = None
    cause: ClassVar[str | None] = None
    parameters: ClassVar[dict[str, Parameter]]
    source: ClassVar[str | None] = None
    about_source: ClassVar[Source | None] = None
    labels: ClassVar[dict[str, Label]] = {}
    cost: ClassVar[float]
    limit: ClassVar[int] = 1
    absent: ClassVar[tuple[dict[str, float], ...]] = ()

    # The effect on the qubit.

    def system(self, values: Values) -> TwoState | Partner | None:
        """Return the Markovian two-level system that causes this noise, if there is one.

        The evolution under any pulses and the memory kernels follow from such a system.
        """
        return None

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """Return the factor by which this mechanism's frequency noise multiplies the coherence.

        Args:
            values: The parameters.
            times: The durations of the idles, along the last axis.
            sequence: The pulses on the qubit.

        Returns:
            An array in the shape of `times`, or of shape (models, times) for a batch.
        """
        system = self.system(values)
        if isinstance(system, TwoState):
            return system.amplitudes(times, sequence).sum(axis=0)
        return np.ones_like(times)

    def survival(self, values: Values, rate: Value, times: np.ndarray) -> np.ndarray | None:
        """Return the factor by which a varying relaxation rate multiplies exp(−rate·t).

        Args:
            values: The parameters.
            rate: γ↓ for the population, or γ↓/2 for the coherence.
            times: The durations of the idles, along the last axis.

        Returns:
            The factor at each time, or None if the mechanism has no such effect.
        """
        return None

    def other_state(self, values: Values) -> OtherState | None:
        """Return how the qubit differs in a fraction of the shots, if the mechanism acts so."""
        return None

    # The signature in the spectrum of the qubit and of its noise.

    def lines(self, values: Values) -> tuple[Line, Line] | None:
        """Return the two lines into which the mechanism splits the qubit's line, if it does.

        Their frequencies are relative to the qubit's. The model search passes them to `from_lines`
        of other mechanisms, to try another explanation of the same lines.
        """
        return None

    def spectrum(self, values: Values) -> dict[str, Line]:
        """Return the resolved lines, relative to the qubit's frequency, by label in a figure.

        The empty label marks the qubit's own line.
        """
        return {}

    def beating(self, values: Values) -> str | None:
        """Return the name of the parameter that splits two resolved, similar lines, if any."""
        return None

    def variance(self, values: Values) -> float | None:
        """Return the variance of the qubit's frequency, or None if that does not describe it."""
        return None

    def static_variance(self, values: Values) -> float:
        """Return the frequency's variance if the noise is Gaussian and quasi-static, or else 0."""
        return 0.0

    def wander(self, values: Values) -> float:
        """Return the variance of the frequency's slow drift over a job of one minute.

        This is what the noise spectrum predicts, to be compared with the measured drift.
        """
        return 0.0

    def forgetting_rate(self, values: Values) -> Value:
        """Return the inverse correlation time of the noise, or 0 if the mechanism has none."""
        return 0.0

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        """Return the one-sided spectrum of the frequency noise at the angular frequencies `omega`.

        It is normalised so that its integral over positive `omega` is the variance of the qubit's
        angular frequency.
        """
        return np.zeros_like(omega)

    # Starting values for the model search. The likelihood has many local optima, so each method
    # yields guesses for one situation, and the search fits from them.

    def starts(self, clues: Clues) -> Iterator[Start]:
        """Yield starting values for features of the data that the present model leaves over."""
        return iter(())

    def partners(self, clues: Clues) -> Iterator[Start]:
        """Yield starting values for an energy exchange, when no smooth decay fits the T1 curve."""
        return iter(())

    def images(self, values: Values, mean_shift: float) -> Iterator[Start]:
        """Yield other values that fit nearly as well, but that a local optimiser cannot reach.

        Args:
            values: The fitted parameters.
            mean_shift: The mean shift of the qubit's frequency by its spectators.

        Yields:
            Starts whose `frequency` is a change of the qubit's frequency, and not its new value.
        """
        return iter(())

    def companions(self, values: Values) -> Iterator[Start]:
        """Yield weaker instances that could hide beside the fitted `values` and bias them."""
        return iter(())

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        """Yield starting values that give these two lines, to replace another mechanism.

        The `frequency` of each start is counted from the same origin as the two lines.
        """
        return iter(())

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        """Yield starting values that mimic noise of this variance and inverse correlation time."""
        return iter(())

    def from_damping(self, damping: float) -> Iterator[Start]:
        """Yield starting values that mimic white dephasing at this rate in a Ramsey experiment."""
        return iter(())

    def from_bent_relaxation(self) -> Iterator[Start]:
        """Yield starting values for a T1 curve that is not exponential but does not oscillate."""
        return iter(())

    def scanned(self, frequencies: Value) -> Values | None:
        """Return the values of a weak probe at each frequency, if a scan finds this mechanism.

        The search compares the probe's effect with the residuals, and gives the peaks to
        `from_scan`.

        Args:
            frequencies: The angular frequencies of the scan, of shape (frequencies, 1).
        """
        return None

    def from_scan(self, frequency: float, size: float) -> Iterator[Start]:
        """Yield starting values for a peak where the data show `size` times the probe's effect."""
        return iter(())

    # The output for the user.

    @abstractmethod
    def results(self, values: Values) -> dict[str, Result]:
        """Return the results that the user sees, by name. `values` must be in SI units."""

    @abstractmethod
    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        """Add the mechanism to the simulator that is built from a run.

        Args:
            values: The parameters, in SI units.
            qubit: One qubit's arguments of `IdleNoiseSimulator`, by name. It is changed in place.
        """


def lorentzian(variance: Value, rate: Value, omega: np.ndarray) -> np.ndarray:
    """Return the one-sided spectrum of noise with the autocorrelation variance·exp(−rate·|τ|)."""
    return 2 / np.pi * variance * rate / (rate**2 + omega**2)


def first_of(value: Value) -> float:
    """Return the value of a batch's first model. The others are steps for derivatives."""
    return np.ravel(value)[0]


@dataclass(frozen=True, eq=False)
class Term:
    """One instance of a noise mechanism in a model, such as one fluctuator.

    Most members call the `Mechanism` method of the same name with these values.

    Attributes:
        mechanism: The kind of noise.
        values: The parameters that are in use, by name.
    """

    mechanism: Mechanism
    values: Values

    @cached_property
    def system(self) -> TwoState | Partner | None:
        return self.mechanism.system(self.values)

    @property
    def exchanges(self) -> bool:
        """Whether the mechanism exchanges energy with the qubit, as a defect does."""
        return isinstance(self.system, Partner)

    @cached_property
    def bends_relaxation(self) -> bool:
        """Whether the relaxation rate differs from shot to shot, which bends the T1 curve."""
        if self.other_state:
            return self.other_state.rate_factor is not None
        return self.mechanism.survival(self.values, 1.0, np.zeros(1)) is not None

    @property
    def is_slow_noise(self) -> bool:
        """Whether the mechanism acts only on the qubit's frequency, and not on its relaxation."""
        return not (self.exchanges or self.bends_relaxation)

    @cached_property
    def other_state(self) -> OtherState | None:
        return self.mechanism.other_state(self.values)

    @property
    def has_effect(self) -> bool:
        """False only for a second state that changes neither the relaxation rate nor the beat."""
        other = self.other_state
        return other is None or other.rate_factor is not None or other.shift is not None

    @property
    def is_outside_the_kernel(self) -> bool:
        """Whether the mechanism has no finite set of poles, and so multiplies ξ₂ outside k₂."""
        return self.system is None and self.other_state is None

    @property
    def static_beat(self) -> str | None:
        """The name of the splitting, if this is a beat that does not switch within a shot."""
        return None if first_of(self.forgetting_rate) else self.mechanism.beating(self.values)

    @property
    def lines(self) -> tuple[Line, Line] | None:
        return self.mechanism.lines(self.values)

    @property
    def variance(self) -> float | None:
        return self.mechanism.variance(self.values)

    @property
    def strength(self) -> float:
        """The size that orders instances of one mechanism: the variance, or the first parameter."""
        first = self.values.get(next(iter(self.mechanism.parameters)), 0.0)
        return first if self.variance is None else self.variance

    @property
    def forgetting_rate(self) -> Value:
        return self.mechanism.forgetting_rate(self.values)

    @property
    def results(self) -> dict[str, Result]:
        return self.mechanism.results(self.values)

    def factor(self, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        return self.mechanism.factor(self.values, times, sequence)
