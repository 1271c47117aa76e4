"""The records in which a mechanism describes itself, and those that it is given."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from qiskit_nonmarkov.physics.two_state import Value

# What a parameter must gain in χ². Chance gives 9 in 0.3% of runs. A frequency must gain more,
# because it is searched for.
OPTION_COST = 9.0
FREQUENCY_COST = 12.0

TYPICAL_T1 = 200e-6

# Parameters by name. An optional one that is not in use is absent.
Values = dict[str, Any]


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
        is_odd: Whether it changes sign when all frequencies do.
        is_wander: Whether the variance of the frequency through the job is its prior, if known.
        is_relative: Whether it is a frequency that is counted from the qubit's.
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
    is_odd: bool = False
    is_wander: bool = False
    is_relative: bool = False


class Source(NamedTuple):
    """What the reader is told of a source of memory.

    Attributes:
        noun: Its name in a sentence, and `description` the same with an explanation.
        mimics_zz: Whether a spectator's coupling can look exactly like it.
        action: What to do about a qubit that has it, if pulses are not enough.
    """

    noun: str
    description: str
    mimics_zz: bool = False
    action: str | None = None


class Label(NamedTuple):
    """How a reader is shown a result.

    Attributes:
        is_key: Whether the short table of a qubit has it.
        is_share: Whether it is shown in per cent.
        even_if_bad: Whether its absence from that table would mislead.
        only_if_nonzero: Whether a value that may be zero is no news.
        restates: Another result and a factor. It is left out where it is only that multiple.
        finding: What a survey says that it has found, with a place for the median value.
    """

    text: str
    is_key: bool = True
    is_share: bool = False
    even_if_bad: bool = False
    only_if_nonzero: bool = False
    restates: tuple[str, float] | None = None
    finding: str | None = None


class Result(NamedTuple):
    """A row of results. `principal` ones are given for the strongest term of a kind only."""

    value: Value
    unit: str = ""
    principal: bool = False


class Line(NamedTuple):
    """A line of the qubit's spectrum."""

    frequency: float
    weight: float
    damping: float = 0.0


class OtherState(NamedTuple):
    """How the qubit differs in a share of the shots. None means that it does not.

    Attributes:
        rate_factor: What multiplies its relaxation rate.
        shift: What is added to the splitting of its strongest static beat.
    """

    share: Value
    rate_factor: Value | None
    shift: Value | None


class Start(NamedTuple):
    """Values from which to fit a new term, and what they imply for the rest of the model.

    Attributes:
        frequency: The qubit's, if it changes.
        shifts: New splittings, by the position of their spectator.
    """

    values: dict[str, float]
    frequency: float | None = None
    shifts: Mapping[int, float] = {}


class Clues(Protocol):
    """What the data show beyond the present model, in units of the longest delay."""

    @property
    def frequency(self) -> float:
        """The qubit's frequency in the present model."""

    @property
    def static_beat(self) -> float:
        """The splitting of its strongest beat that does not switch within a shot, or else zero."""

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
    def oscillation(self) -> Line | None:
        """The line in a population that goes as 1 − weight·(1 − a damped cosine), if it has one."""

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """The two strongest lines by the spectators that read 1."""
