"""A result with its standard error and its doubts, and the handling of p-values."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from qiskit_nonmarkov.results.reasons import Reasons, say

# The significance level of a test that is reported by itself.
SIGNIFICANCE = 0.05

# The level of a test that leads to a verdict. Up to four tests can, and together they must stay
# under `SIGNIFICANCE`.
VERDICT_LEVEL = 0.01

# The floor of a reported p-value. The tests assume Gaussian tails, which mean nothing this far out.
SMALLEST_P_VALUE = 1e-12


@dataclass(frozen=True)
class Estimate:
    """One result of an analysis, in SI units. It becomes one row of a run's results.

    Attributes:
        name: The result's name, such as ``"relaxation_time"``.
        value: Usually a number, but a string for a verdict and an array for a kernel's poles. NaN
            means that the data hold nothing on the quantity.
        qubits: The qubits that the result describes.
        error: The standard error, or None for a value that has none.
        unit: The unit of the value and the error, or "" for a pure number.
        doubts: Why the data do not support the value. Any doubt makes its quality "bad".
        notes: Caveats that a reader must know even though the value stands.
        chisq: The reduced χ² of the fit behind the value.
        extra: Further facts, such as the ``mechanism`` that the result belongs to.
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
        """The quality in Qiskit Experiments' terms: "bad" with any doubt, and else "good"."""
        return "bad" if self.doubts else "good"

    @property
    def doubt(self) -> str | None:
        """The doubts as text for a reader, or None if there are none."""
        return say(self.doubts)

    @property
    def note(self) -> str | None:
        """The notes as text for a reader, or None if there are none."""
        return say(self.notes)

    @property
    def reason(self) -> str | None:
        """The doubts and then the notes as text for a reader, or None if there are neither."""
        return say(self.doubts + self.notes)


def bounded_p_value(p_value: float) -> float:
    """Clip a p-value, or an upper bound on one, to the range from `SMALLEST_P_VALUE` to 1."""
    return float(min(max(p_value, SMALLEST_P_VALUE), 1.0))


def least_p_value(p_values: Sequence[float], shares: Sequence[float] | None = None) -> float:
    """Combine the p-values of several tests into one, by a weighted Bonferroni correction.

    The result is min(p/share), clipped by `bounded_p_value`. It is valid however the tests are
    correlated. A p-value at the floor only says "smaller than this", so it stays at the floor.

    Args:
        p_values: The p-value of each test.
        shares: The fraction of the significance level that each test gets. By default they are
            equal, and add up to 1.
    """
    if min(p_values) <= SMALLEST_P_VALUE:
        return SMALLEST_P_VALUE
    shares = shares or [1 / len(p_values)] * len(p_values)
    return bounded_p_value(min(p / share for p, share in zip(p_values, shares, strict=True)))


@dataclass(frozen=True)
class Judged:
    """A value whose quality has been decided, but which has no name, unit or qubits yet.

    The fields mean the same as in `Estimate`, and are in SI units.
    """

    value: Any
    error: float | None = None
    doubts: Reasons = ()
    notes: Reasons = ()
    chisq: float | None = None
