"""What a kind of noise must declare. The fit, kernels, advice and twin are derived from it."""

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
    """A kind of noise. Its methods take `Values` whose entries may be columns of numbers.

    Attributes:
        name: Names it in stored runs and in reasons.
        noun: Names it in a summary.
        parameters: Those of the fit. If it takes energy, the first is its size, and ages.
        prefix: Starts the names of its parameters in lmfit, where `name` is no identifier.
        cause: Its column of the error budget, if that is not `name`.
        source: The value of ``memory_source`` where it causes a revival, if it can.
        about_source: The words for that source. One of the mechanisms that share it gives them.
        labels: The words for its results.
        cost: What a term must gain in χ², besides the costs of its optional parameters.
        limit: How many terms of this kind a model may have.
        absent: Values at which it has no effect, but is felt to first order in the first of them.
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

    # How it acts.

    def system(self, values: Values) -> TwoState | Partner | None:
        """The memoryless system behind it, from which its evolution and kernels follow."""
        return None

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """What it multiplies the coherence by, through the qubit's frequency."""
        system = self.system(values)
        if isinstance(system, TwoState):
            return system.amplitudes(times, sequence).sum(axis=0)
        return np.ones_like(times)

    def survival(self, values: Values, rate: Value, times: np.ndarray) -> np.ndarray | None:
        """What it multiplies exp(−rate·t) by, if it changes how the qubit relaxes.

        It acts on the population with γ↓ as the `rate`, and on the coherence with half of that.
        """
        return None

    def other_state(self, values: Values) -> OtherState | None:
        """How the whole qubit differs in a share of the shots, if that is how it acts."""
        return None

    # What it looks like.

    def lines(self, values: Values) -> tuple[Line, Line] | None:
        """The two lines that it splits the qubit's into, relative to it, if it does."""
        return None

    def spectrum(self, values: Values) -> dict[str, Line]:
        """The lines that it makes of the qubit's, by the label that each gets in a figure."""
        return {}

    def beating(self, values: Values) -> str | None:
        """The parameter that is the distance of two resolved lines of like weight, if one is."""
        return None

    def variance(self, values: Values) -> float | None:
        """The variance that it gives the frequency, if it acts on nothing else."""
        return None

    def static_variance(self, values: Values) -> float:
        """The frequency's variance if the noise is Gaussian and fixed within a shot, or else 0."""
        return 0.0

    def wander(self, values: Values) -> float:
        """The variance through a job of a minute that its spectrum implies for the frequency."""
        return 0.0

    def forgetting_rate(self, values: Values) -> Value:
        """How fast the shift that it gives the frequency loses its correlation."""
        return 0.0

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        """Its one-sided spectrum: the variance of the frequency per unit of angular frequency."""
        return np.zeros_like(omega)

    # Where a fit of it should start.

    def starts(self, clues: Clues) -> Iterator[Start]:
        """New terms that the spectrum suggests."""
        return iter(())

    def partners(self, clues: Clues) -> Iterator[Start]:
        """New terms that exchange energy with the qubit, whose relaxation no smooth decay fits."""
        return iter(())

    def images(self, values: Values, mean_shift: float) -> Iterator[Start]:
        """Its symmetries: other values that fit much alike, though no small step leads to them.

        Frequencies are relative to the qubit's, which its spectators shift by `mean_shift`.
        """
        return iter(())

    def companions(self, values: Values) -> Iterator[Start]:
        """Weaker terms of its kind that would hide beside it, and shift its fitted values."""
        return iter(())

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        """Terms that could take the place of another mechanism's two lines."""
        return iter(())

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        """Terms that could take the place of other noise with this variance and rate."""
        return iter(())

    def from_damping(self, damping: float) -> Iterator[Start]:
        """Terms that would pass for that much white dephasing in a free idle."""
        return iter(())

    def from_bent_relaxation(self) -> Iterator[Start]:
        """Terms that would bend the relaxation, without an oscillation."""
        return iter(())

    def scanned(self, frequencies: Value) -> Values | None:
        """A faint term at each of a column of frequencies, if a scan is what finds it."""
        return None

    def from_scan(self, frequency: float, size: float) -> Iterator[Start]:
        """Terms for a peak of that scan, where the data show `size` times the faint effect."""
        return iter(())

    # What the user gets.

    @abstractmethod
    def results(self, values: Values) -> dict[str, Result]:
        """Its rows by name, from values in SI units."""

    @abstractmethod
    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        """Enter it among one qubit's arguments of the simulator, from values in SI units."""


def lorentzian(variance: Value, rate: Value, omega: np.ndarray) -> np.ndarray:
    """The spectrum of noise whose correlation is variance·exp(−rate·|τ|)."""
    return 2 / np.pi * variance * rate / (rate**2 + omega**2)


def first_of(value: Value) -> float:
    """The value of the first model of a batch. The others are only steps for derivatives."""
    return np.ravel(value)[0]


@dataclass(frozen=True, eq=False)
class Term:
    """One mechanism in a model, with the parameters that are in use."""

    mechanism: Mechanism
    values: Values

    @cached_property
    def system(self) -> TwoState | Partner | None:
        """See `Mechanism.system`."""
        return self.mechanism.system(self.values)

    @property
    def exchanges(self) -> bool:
        """Whether it exchanges energy with the qubit."""
        return isinstance(self.system, Partner)

    @cached_property
    def bends_relaxation(self) -> bool:
        """Whether it makes the relaxation rate differ from shot to shot."""
        if self.other_state:
            return self.other_state.rate_factor is not None
        return self.mechanism.survival(self.values, 1.0, np.zeros(1)) is not None

    @property
    def is_slow_noise(self) -> bool:
        """Whether it acts through the qubit's frequency alone, and not on its relaxation."""
        return not (self.exchanges or self.bends_relaxation)

    @cached_property
    def other_state(self) -> OtherState | None:
        """See `Mechanism.other_state`."""
        return self.mechanism.other_state(self.values)

    @property
    def has_effect(self) -> bool:
        """False for another state that differs in nothing, once its last option is gone."""
        other = self.other_state
        return other is None or other.rate_factor is not None or other.shift is not None

    @property
    def is_outside_the_kernel(self) -> bool:
        """Whether it has no finite set of poles, and so multiplies what the kernel gives."""
        return self.system is None and self.other_state is None

    @property
    def static_beat(self) -> str | None:
        """The parameter that is its splitting, if it is a beat that never switches in a shot."""
        return None if first_of(self.forgetting_rate) else self.mechanism.beating(self.values)

    @property
    def lines(self) -> tuple[Line, Line] | None:
        """See `Mechanism.lines`."""
        return self.mechanism.lines(self.values)

    @property
    def variance(self) -> float | None:
        """See `Mechanism.variance`."""
        return self.mechanism.variance(self.values)

    @property
    def strength(self) -> float:
        """What orders the terms of one kind: the variance, or else the first parameter."""
        first = self.values.get(next(iter(self.mechanism.parameters)), 0.0)
        return first if self.variance is None else self.variance

    @property
    def forgetting_rate(self) -> Value:
        """See `Mechanism.forgetting_rate`."""
        return self.mechanism.forgetting_rate(self.values)

    @property
    def results(self) -> dict[str, Result]:
        """See `Mechanism.results`."""
        return self.mechanism.results(self.values)

    def factor(self, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """See `Mechanism.factor`."""
        return self.mechanism.factor(self.values, times, sequence)
