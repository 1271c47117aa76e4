"""The records with which a mechanism describes itself, and the clues that the search gives it."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

import numpy as np

from qiskit_nonmarkov.physics.two_state import Value

# The drop in χ² that a further parameter must bring. Chance alone gives 9 in 0.3% of runs. A
# frequency must bring more, because the search tries many values of it.
OPTION_COST = 9.0
FREQUENCY_COST = 12.0

# In seconds. It stands in for a T1 that is not known.
TYPICAL_T1 = 200e-6

# Parameters by name. An optional one that is not in use is absent.
Values = dict[str, Any]


class Parameter(NamedTuple):
    """The declaration of one parameter of the fit.

    Bounds and `scale` use the longest delay as the unit of time, whereas `prior` is in SI units.

    Attributes:
        power: The unit is 1/time to this power: 1 for a rate or frequency, 2 for its variance.
        lower: The physical lower bound. The true value may lie on it.
        upper: The physical upper bound.
        ceiling: The largest value that a sweep can resolve. A fit that ends there has not measured
            the parameter.
        prior: The mean and standard deviation of a Gaussian prior. A deviation of zero fixes the
            parameter.
        cost: The drop in χ² that an optional parameter must bring to be used. With a cost of zero,
            the parameter is always in use.
        scale: A plausible size. While the parameter is not in use, the error bars allow for up to
            about this much of it.
        needs: The name of an optional parameter without which this one has no effect.
        is_frequency: Whether the likelihood has many optima in it, so that two distant values count
            as two models.
        is_odd: Whether it changes sign when the qubit's spectrum is mirrored.
        is_wander: Whether the measured variance of the frequency's drift through the job replaces
            `prior`, where there is such a measurement.
        is_relative: Whether it is a frequency that is counted from the qubit's frequency.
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
    """The wording with which a report explains a source of memory.

    Attributes:
        noun: The name of the source in a sentence.
        description: The name, followed by a short explanation.
        mimics_zz: Whether the ZZ coupling to a spectator can look exactly like this source.
        action: What to do about an affected qubit, if decoupling is not enough.
    """

    noun: str
    description: str
    mimics_zz: bool = False
    action: str | None = None


class Label(NamedTuple):
    """How a report shows one result.

    Attributes:
        text: The result's name in words.
        is_key: Whether the result belongs in a qubit's short table of key results.
        is_share: Whether the value is a fraction, to be shown in per cent.
        even_if_bad: Whether the short table shows it even when in doubt, because leaving it out
            would mislead.
        only_if_nonzero: Whether the short table leaves out a value that is compatible with zero.
        restates: The name of another result and a factor. This result is left out where it is only
            that multiple of the other.
        finding: The phrase for a survey's summary, with {} for the median value.
    """

    text: str
    is_key: bool = True
    is_share: bool = False
    even_if_bad: bool = False
    only_if_nonzero: bool = False
    restates: tuple[str, float] | None = None
    finding: str | None = None


class Result(NamedTuple):
    """One result of a mechanism.

    Attributes:
        value: The value, in `unit`.
        unit: "Hz", "s" or "1/s", or empty for a pure number.
        principal: Whether only the strongest instance of the mechanism reports this result.
    """

    value: Value
    unit: str = ""
    principal: bool = False


class Line(NamedTuple):
    """A line of the qubit's spectrum, which adds weight·exp((i·frequency − damping)·t) to ξ₂."""

    frequency: float
    weight: float
    damping: float = 0.0


class OtherState(NamedTuple):
    """How the qubit differs from its usual state in a fraction of the shots.

    Attributes:
        share: The fraction of the shots.
        rate_factor: The factor on the relaxation rate, or None if the rate is the same.
        shift: What is added to the splitting of the strongest static beat, as an angular frequency,
            or None if the beat is the same.
    """

    share: Value
    rate_factor: Value | None
    shift: Value | None


class Start(NamedTuple):
    """Starting values for a new mechanism, with the changes that it implies for the model.

    Attributes:
        values: The mechanism's parameters.
        frequency: The qubit's new angular frequency, or None to keep the present one.
        shifts: New splittings 2J of spectators, by their position among the model's qubits.
    """

    values: dict[str, float]
    frequency: float | None = None
    shifts: Mapping[int, float] = {}


class Clues(Protocol):
    """What the data show beyond the present model. The model search implements this protocol.

    Frequencies are angular, and the unit of time is the longest delay.
    """

    @property
    def frequency(self) -> float:
        """The qubit's frequency in the present model."""

    @property
    def static_beat(self) -> float:
        """The splitting of the model's strongest beat that does not switch within a shot, or 0."""

    @property
    def unexplained_damping(self) -> float:
        """A dephasing rate that a missing mechanism may explain, or 0 if the model fits well."""

    @property
    def pair(self) -> tuple[float, float] | None:
        """The frequencies of two equal lines, if they fit better than a single line."""

    @property
    def faint(self) -> list[Line]:
        """Weak copies of the whole signal, each with its shift from the signal as `frequency`."""

    @property
    def oscillation(self) -> Line | None:
        """The oscillation of the T1 curve, if it has one, as 1 − weight·(1 − a damped cosine)."""

    @property
    def branches(self) -> dict[tuple[int, ...], list[Line]]:
        """The qubit's two strongest lines for each reading of the spectators.

        A key holds the positions of the spectators that read 1.
        """
