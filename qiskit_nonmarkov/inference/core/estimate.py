"""A named number with its error and its standing."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

SIGNIFICANCE = 0.05

# Up to four tests can each lead to a verdict, and together they must stay under that level.
VERDICT_LEVEL = 0.01

# The tests rest on Gaussian tails, which mean nothing far beyond this.
SMALLEST_P_VALUE = 1e-12


@dataclass(frozen=True)
class Estimate:
    """One row of results.

    Attributes:
        error: The standard error, or None for a value that has none.
        doubt: Why the data do not support the value. Its presence makes the quality "bad".
        note: What a reader must know even though the value stands.
        chisq: Reduced χ² of the fit behind it.
    """

    name: str
    value: Any
    qubits: tuple[int, ...]
    error: float | None = None
    unit: str = ""
    doubt: str | None = None
    note: str | None = None
    chisq: float | None = None
    extra: dict[str, Any] = field(default_factory=dict)

    @property
    def reason(self) -> str | None:
        """The doubt and the note as one text."""
        return join_reasons(self.doubt, self.note)


def join_reasons(*reasons: str | None) -> str | None:
    """The distinct reasons given, as one text, or None."""
    parts = (part for reason in reasons if reason for part in reason.split("; "))
    return "; ".join(dict.fromkeys(parts)) or None


def bounded_p_value(p_value: float) -> float:
    """A p-value, or a bound on one, cut to the range that is reported."""
    return float(min(max(p_value, SMALLEST_P_VALUE), 1.0))


def least_p_value(p_values: Sequence[float], shares: Sequence[float] | None = None) -> float:
    """The p-value that any of several tests rejects, where each has its share of the level."""
    if min(p_values) <= SMALLEST_P_VALUE:
        return SMALLEST_P_VALUE
    shares = shares or [1 / len(p_values)] * len(p_values)
    return bounded_p_value(min(p / share for p, share in zip(p_values, shares, strict=True)))
