"""The verdict on whether a qubit has memory, for one preparation of its spectators.

The result ``memory_verdict`` is the first of these that applies:

- `REVIVAL`: The coherence or the population comes back within the sweep. Only this verdict is
  worded as "has memory".
- `COUPLED`: The qubit has ZZ with a spectator, but does not revive within the sweep.
- `CORRELATED`: The decay is not exponential but never revives, as under slow noise.
- `NONE`: T1 and T2 describe the qubit. A note says how large an effect could have been missed.
- `UNDETERMINED`: The data cannot tell.

`inference.decide` reaches the verdict of a fitted model. This module builds the rows, and combines
them with the verdicts of "witnesses", which are tests that assume no model.
"""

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

# The values of a verdict's ``evidence``: a fitted model, or a test that assumes none.
MODEL, WITNESS = "model", "witness"


def preparation_label(spectators: Sequence[str], decoupling: str | None = None) -> str:
    """Return the label that tells two verdicts on one qubit apart, as in "Xp Xp (staggered echo)".

    Args:
        spectators: The prepared state of each spectator.
        decoupling: The scheme of dynamical decoupling during the idles, if there is one.
    """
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
    """Build a ``memory_verdict``.

    Args:
        value: The verdict, such as `REVIVAL`.
        qubit: The main qubit.
        preparation: The `preparation_label`.
        evidence: `MODEL` or `WITNESS`.
        p_value: The p-value behind the verdict. It is clipped to the range that is reported.
        reasons: For an undetermined verdict, why the data cannot tell. They become its doubts, and
            make it bad. For any other verdict they become notes.
        **extra: Further entries for the result's `extra`.
    """
    extra |= {"preparation": preparation, "evidence": evidence, "p_value": bounded_p_value(p_value)}
    if value == UNDETERMINED:
        return Estimate(VERDICT, value, (qubit,), doubts=reasons, extra=extra)
    return Estimate(VERDICT, value, (qubit,), notes=reasons, extra=extra)


def witness_verdict(qubit: int, preparation: str, p_value: float, doubts: Reasons) -> Estimate:
    """Return the verdict of a model-free test, which is a revival or else undetermined.

    Such a test can find a revival, but cannot show that there is no memory. An undetermined verdict
    has ``extra["tested"]`` true if the test was sound and found nothing.

    Args:
        qubit: The main qubit.
        preparation: The `preparation_label`.
        p_value: The test's p-value. A revival needs one under `VERDICT_LEVEL`.
        doubts: Why the test cannot be trusted. Any doubt leaves the verdict undetermined.
    """
    if p_value < VERDICT_LEVEL and not doubts:
        return verdict_row(REVIVAL, qubit, preparation, WITNESS, p_value, ())
    reasons = doubts or because(Why.NO_SIGNIFICANT_REVIVAL)
    return verdict_row(
        UNDETERMINED, qubit, preparation, WITNESS, p_value, reasons, tested=not doubts
    )


def merge_verdicts(estimates: Sequence[Estimate]) -> list[Estimate]:
    """Combine the verdicts of fits and of model-free tests on the same qubit and preparation.

    Returns:
        One verdict for each fit, or one for each qubit and preparation that has only tests. All
        other results follow unchanged.
    """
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
    """Return the verdict `row`, turned into a revival if it or any of the `tests` found one.

    Each analysis had a chance of a false revival, so the p-value is the least among those that
    found one, times the number of analyses.
    """
    if not tests or all(other.value != REVIVAL for other in (row, *tests)):
        return row
    p_value = least_p_value(
        [r.extra["p_value"] if r.value == REVIVAL else 1 for r in (row, *tests)]
    )
    notes = row.notes if row.value == REVIVAL else ()
    return replace(
        row, value=REVIVAL, doubts=(), notes=notes, extra=row.extra | {"p_value": p_value}
    )
