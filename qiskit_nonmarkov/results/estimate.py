"""A named number with its error and its doubts."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.results.reasons import Reasons, say

SIGNIFICANCE = 0.05

# Up to four tests can each lead to a verdict, and together they must stay under that level.
VERDICT_LEVEL = 0.01

# The tests rest on Gaussian tails, which mean nothing far beyond this.
SMALLEST_P_VALUE = 1e-12


@dataclass(frozen=True)
class Estimate:
    """One result, in SI units.

    Attributes:
        error: The standard error, or None for a value that has none.
        doubts: Why the data do not support the value. Any makes its quality "bad".
        notes: What a reader must know even though the value stands.
        chisq: The reduced χ² of the fit behind it.
    """

    name: str
    value: Any
    qubits: tuple[int, ...]
    error: float | None = None
    unit: str = ""
    doubts: Reasons = ()
    notes: Reasons = ()
    chisq: float | None = None
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def quality(self) -> str:
        """Whether it is "good" or "bad", as Qiskit Experiments puts it."""
        return "bad" if self.doubts else "good"

    @property
    def doubt(self) -> str | None:
        """The doubts in words, to be shown."""
        return say(self.doubts)

    @property
    def note(self) -> str | None:
        """The notes in words, to be shown."""
        return say(self.notes)

    @property
    def reason(self) -> str | None:
        """The doubts and the notes in words, to be shown."""
        return say(self.doubts + self.notes)


def bounded_p_value(p_value: float) -> float:
    """A p-value, or a bound on one, cut to the range that is reported."""
    return float(min(max(p_value, SMALLEST_P_VALUE), 1.0))


def least_p_value(p_values: Sequence[float], shares: Sequence[float] | None = None) -> float:
    """The p-value that any of several tests rejects, where each has its share of the level."""
    if min(p_values) <= SMALLEST_P_VALUE:
        return SMALLEST_P_VALUE
    shares = shares or [1 / len(p_values)] * len(p_values)
    return bounded_p_value(min(p / share for p, share in zip(p_values, shares, strict=True)))


@dataclass(frozen=True)
class Judged:
    """A value in SI units, with the doubts that make it bad and the notes that do not."""

    value: Any
    error: float | None = None
    doubts: Reasons = ()
    notes: Reasons = ()
    chisq: float | None = None
