"""Tables of rules, and the limits that several of them share.

A rule is a function of a frozen record of facts. It gives nothing where it does not apply.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from qiskit_nonmarkov.reasons import Reasons, Why, when

Facts = TypeVar("Facts")
Outcome = TypeVar("Outcome")

# A value whose error is a larger share of it than this is barely constrained.
MAX_RELATIVE_ERROR = 1 / 3
# An error of a splitting, in radians over the sweep, beyond which its likelihood is no parabola.
MAX_PHASE_ERROR = 3.0


def first(rules: Iterable[Callable[[Facts], Outcome | None]], facts: Facts) -> Outcome:
    """What the first rule that applies gives. The last one of the table must always apply."""
    return next(outcome for rule in rules if (outcome := rule(facts)) is not None)


def first_reasons(rules: Iterable[Callable[[Facts], Reasons]], facts: Facts) -> Reasons:
    """The reasons of the first rule that gives any."""
    return next(filter(None, (rule(facts) for rule in rules)), ())


def all_reasons(rules: Iterable[Callable[[Facts], Reasons]], facts: Facts) -> Reasons:
    """The reasons of every rule."""
    return tuple(reason for rule in rules for reason in rule(facts))


def imprecise(value: float, error: float, negligible: float = 0.0) -> Reasons:
    """The doubt about a value with a large error, unless that error is `negligible` anyway."""
    return when(not error <= max(MAX_RELATIVE_ERROR * value, negligible), Why.IMPRECISE)


def upward_error(time: float, error: float) -> float:
    """The error of a time towards longer ones, which is larger than the slope of 1/rate says."""
    return error / max(1 - error / time, 0.5)
