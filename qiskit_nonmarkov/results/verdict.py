"""The verdict on one qubit and spectator preparation, from the evidence of several analyses."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from qiskit_nonmarkov.results.estimate import (
    VERDICT_LEVEL,
    Estimate,
    bounded_p_value,
    least_p_value,
)
from qiskit_nonmarkov.results.reasons import Reasons, Why, because

VERDICT = "memory_verdict"
REVIVAL, COUPLED, CORRELATED = "revival", "coupled", "correlated"
NONE, UNDETERMINED = "none", "undetermined"

# What a verdict rests on: a fitted model, or a test that assumes none.
MODEL, WITNESS = "model", "witness"


def preparation_label(spectators: Sequence[str], decoupling: str | None = None) -> str:
    """What tells two verdicts on one qubit apart."""
    return " ".join([*spectators, *([f"({decoupling} echo)"] if decoupling else [])])


def verdict_row(
    value: str,
    qubit: int,
    preparation: str,
    evidence: str,
    p_value: float,
    reasons: Reasons,
    **extra: Any,
) -> Estimate:
    """A ``memory_verdict``. An undetermined one is bad, and its reason says what would decide."""
    extra |= {"preparation": preparation, "evidence": evidence, "p_value": bounded_p_value(p_value)}
    if value == UNDETERMINED:
        return Estimate(VERDICT, value, (qubit,), doubts=reasons, extra=extra)
    return Estimate(VERDICT, value, (qubit,), notes=reasons, extra=extra)


def witness_verdict(qubit: int, preparation: str, p_value: float, doubts: Reasons) -> Estimate:
    """The verdict of a test for revivals, which can find one but cannot show that there is none."""
    if p_value < VERDICT_LEVEL and not doubts:
        return verdict_row(REVIVAL, qubit, preparation, WITNESS, p_value, ())
    reasons = doubts or because(Why.NO_SIGNIFICANT_REVIVAL)
    return verdict_row(
        UNDETERMINED, qubit, preparation, WITNESS, p_value, reasons, tested=not doubts
    )


def merge_verdicts(estimates: Sequence[Estimate]) -> list[Estimate]:
    """The estimates, led by one verdict per fit, or per preparation where there is no fit."""
    groups: dict[tuple, list[Estimate]] = {}
    for row in estimates:
        if row.name == VERDICT:
            groups.setdefault((row.qubits, row.extra["preparation"]), []).append(row)
    merged = []
    for rows in groups.values():
        fitted = [row for row in rows if row.extra["evidence"] == MODEL]
        tests = [row for row in rows if row.extra["evidence"] == WITNESS]
        merged += [_with_tests(row, tests) for row in fitted] or [_with_tests(tests[0], tests[1:])]
    return merged + [row for row in estimates if row.name != VERDICT]


def _with_tests(row: Estimate, tests: list[Estimate]) -> Estimate:
    if not tests or all(other.value != REVIVAL for other in (row, *tests)):
        return row
    p_value = least_p_value(
        [r.extra["p_value"] if r.value == REVIVAL else 1 for r in (row, *tests)]
    )
    notes = row.notes if row.value == REVIVAL else ()
    return replace(
        row, value=REVIVAL, doubts=(), notes=notes, extra=row.extra | {"p_value": p_value}
    )
