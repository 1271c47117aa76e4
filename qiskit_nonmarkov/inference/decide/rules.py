"""Tables of rules. A rule is a function of a record of facts, which is silent or decides."""

from collections.abc import Callable, Iterable
from typing import TypeVar

from qiskit_nonmarkov.results.reasons import Reasons

Facts = TypeVar("Facts")
Outcome = TypeVar("Outcome")


def first(rules: Iterable[Callable[[Facts], Outcome | None]], facts: Facts) -> Outcome:
    """What the first rule that applies gives. The last one of the table must always apply."""
    return next(outcome for rule in rules if (outcome := rule(facts)) is not None)


def all_reasons(rules: Iterable[Callable[[Facts], Reasons]], facts: Facts) -> Reasons:
    """The reasons of every rule."""
    return tuple(reason for rule in rules for reason in rule(facts))
