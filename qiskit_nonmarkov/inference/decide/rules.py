"""How a table of rules is applied.

A rule is a function of a frozen record of facts. It returns its outcome, or nothing if it does not
apply. So each rule can be read and tested without a fit.
"""

from collections.abc import Callable, Iterable
from typing import TypeVar

from qiskit_nonmarkov.results.reasons import Reasons

Facts = TypeVar("Facts")
Outcome = TypeVar("Outcome")


def first(rules: Iterable[Callable[[Facts], Outcome | None]], facts: Facts) -> Outcome:
    """Return the outcome of the first rule that applies. The last rule must always apply."""
    return next(outcome for rule in rules if (outcome := rule(facts)) is not None)


def all_reasons(rules: Iterable[Callable[[Facts], Reasons]], facts: Facts) -> Reasons:
    """Return the reasons of all rules, in the order of the table."""
    return tuple(reason for rule in rules for reason in rule(facts))
