"""What a kind of noise must declare. The fit, kernels, advice and twin are derived from it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from qiskit_nonmarkov.physics.exchange import Partner
from qiskit_nonmarkov.physics.sequences import PulseSequence
from qiskit_nonmarkov.physics.two_state import TwoState, Value

# What a parameter must gain in χ². Chance gives 9 in 0.3% of runs. A frequency must gain more,
# because it is searched for.
OPTION_COST = 9.0
FREQUENCY_COST = 12.0

TYPICAL_T1 = 200e-6


class Values(dict[str, Any]):
    """Parameters by name. One that is not in use reads as zero."""

    def __missing__(self, name: str) -> float:
        return 0.0


class Parameter(NamedTuple):
    """One parameter of the fit.

    Attributes:
        power: Its unit is 1/s to this power.
        lower: A bound that nature may reach, in units of the longest delay. So is `upper`.
        ceiling: The largest value that a sweep can tell. A fit that ends there supports nothing.
        prior: The centre and width of a Gaussian prior, in SI units. A width of zero fixes it.
        cost: What it must gain in χ² to be used. Without one, it is always in use.
        scale: Its plausible size. While it is not in use, that much of it could go unseen.
        needs: An optional parameter without which it has no effect.
        is_frequency: Whether it has many optima, so that two values are two different models.
    """

    power: int = 0
    lower: float = -np.inf
    upper: float = np.inf
    ceiling: float = np.inf
    prior: tuple[float, float] = (0.0, np.inf)
    cost: float = 0.0
    scale: float = 1.0
    needs: str | None = None
    is_frequency: bool = False


class Line(NamedTuple):
    """A line of the qubit's spectrum."""

    frequency: float
    weight: float
    damping: float = 0.0


class Clues(Protocol):
    """What the data show beyond the present model, in units of the longest delay."""

    @property
    def frequency(self) -> float:
        """The qubit's frequency in the present model."""

    @property
    def unexplained_damping(self) -> float:
        """The present model's dephasing rate if that model fits poorly, and otherwise zero."""

    @property
    def pair(self) -> tuple[float, float] | None:
        """Two equal lines that fit better than the qubit's one, if there are any."""

    @property
    def faint(self) -> list[Line]:
        """Weak copies of the whole signal, by how far they are shifted."""

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """The two strongest lines by the spectators that read 1, where relaxation looks odd."""


class Start(NamedTuple):
    """Values from which to fit a new term, and what they imply for the rest of the model.

    Attributes:
        frequency: The qubit's, if it changes.
        shifts: New splittings, by the position of their spectator.
    """

    values: dict[str, float]
    frequency: float | None = None
    shifts: Mapping[int, float] = {}


class Result(NamedTuple):
    """A row of results. `principal` ones are given for the strongest term of a kind only."""

    value: Value
    unit: str = ""
    principal: bool = False


class Mechanism(ABC):
    """A kind of noise. Its methods take `Values` whose entries may be columns of numbers.

    Attributes:
        name: Names it in stored runs and in reasons.
        source: The value of ``memory_source`` where it causes a revival, if it can.
        cost: What a term must gain in χ², besides the costs of its optional parameters.
        limit: How many terms of this kind a model may have.
        absent: Values at which it has no effect, but is felt to first order in the first of them.
    """

    name: ClassVar[str]
    parameters: ClassVar[dict[str, Parameter]]
    source: ClassVar[str | None] = None
    cost: ClassVar[float]
    limit: ClassVar[int] = 1
    absent: ClassVar[tuple[dict[str, float], ...]] = ()

    def system(self, values: Values) -> TwoState | Partner | None:
        """The memoryless system behind it, from which its evolution and kernels follow."""
        return None

    def factor(self, values: Values, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """What it multiplies the coherence by. A mechanism with no `system` must override this."""
        system = self.system(values)
        assert isinstance(system, TwoState)
        return system.amplitudes(times, sequence).sum(axis=0)

    def starts(self, clues: Clues) -> Iterator[Start]:
        """New terms that the spectrum suggests."""
        return iter(())

    def lines(self, values: Values) -> tuple[Line, Line] | None:
        """The two lines that it splits the qubit's into, relative to it, if it does."""
        return None

    def spectrum(self, values: Values) -> dict[str, Line]:
        """The lines that it makes of the qubit's, by the label that each gets in a figure."""
        return {}

    def from_lines(self, first: Line, second: Line) -> Iterator[Start]:
        """Terms that could take the place of another mechanism's two lines."""
        return iter(())

    def variance(self, values: Values) -> float | None:
        """The variance that it gives the frequency, if it acts on nothing else."""
        return None

    def static_variance(self, values: Values) -> float:
        """The same, if it is Gaussian and fixed within a shot; and otherwise zero."""
        return 0.0

    def density(self, values: Values, omega: np.ndarray) -> np.ndarray:
        """Its one-sided spectrum: the variance of the frequency per unit of angular frequency."""
        return np.zeros_like(omega)

    def from_variance(self, variance: float, rate: float = 0.0) -> Iterator[Start]:
        """Terms that could take the place of other noise with this variance and rate."""
        return iter(())

    def from_damping(self, damping: float) -> Iterator[Start]:
        """Terms that would pass for that much white dephasing in a free idle."""
        return iter(())

    @abstractmethod
    def results(self, values: Values) -> dict[str, Result]:
        """Its rows by name, from values in SI units."""

    @abstractmethod
    def add_to_twin(self, values: Values, qubit: dict[str, Any]) -> None:
        """Enter it among one qubit's arguments of the simulator, from values in SI units."""


def lorentzian(variance: Value, rate: Value, omega: np.ndarray) -> np.ndarray:
    """The spectrum of noise whose correlation is variance·exp(−rate·|τ|)."""
    return 2 / np.pi * variance * rate / (rate**2 + omega**2)


@dataclass(frozen=True, eq=False)
class Term:
    """One mechanism in a model, with the parameters that are in use."""

    mechanism: Mechanism
    values: Values

    @cached_property
    def system(self) -> TwoState | Partner | None:
        """See `Mechanism.system`."""
        return self.mechanism.system(self.values)

    def factor(self, times: np.ndarray, sequence: PulseSequence) -> np.ndarray:
        """See `Mechanism.factor`."""
        return self.mechanism.factor(self.values, times, sequence)
