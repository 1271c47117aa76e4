"""The fits of a run: choosing between those of one qubit, and saying which are in doubt."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

from qiskit_experiments.framework import ExperimentData

from qiskit_nonmarkov.errors import InputError

Record = TypeVar("Record", bound=Mapping[str, Any])


def chosen_fit(records: Sequence[Record], qubit: int, fit: int | None) -> Record:
    """The only one of a qubit's records, or the one numbered `fit` in the order of their labels."""
    ordered = sorted(records, key=lambda record: record.get("fit", ""))
    if fit is None and len(ordered) == 1:
        return ordered[0]
    if fit in range(len(ordered)):
        return ordered[int(fit or 0)]
    choices = "; ".join(
        f"fit={k} for {r.get('fit', 'an unnamed one')}" for k, r in enumerate(ordered)
    )
    raise InputError(f"This run holds {len(ordered)} fit(s) of qubit {qubit}. Pass {choices}.")


def verdict_doubts(data: ExperimentData) -> dict[int, str]:
    """By qubit, why the verdict of its fit is bad, in a run or its children."""
    table = data.block_for_results().analysis_results(dataframe=True)
    doubts = {
        row["components"][0].index: row["reason"]
        for row in table[table.name == "memory_verdict"].to_dict("records")
        if row["quality"] == "bad" and row["evidence"] == "model"
    }
    for child in data.child_data():
        doubts |= verdict_doubts(child)
    return doubts


def warn_of_doubts(built: str, doubts: Mapping[int, str | None]) -> None:
    """Warn that something rests on fits that are in doubt, once for all their qubits."""
    by_reason: dict[str, list[int]] = {}
    for qubit, doubt in sorted(doubts.items()):
        if doubt:
            by_reason.setdefault(doubt, []).append(qubit)
    if by_reason:
        reasons = (f"qubit(s) {qubits}: {reason}" for reason, qubits in by_reason.items())
        warnings.warn(
            f"{built} rests on a fit that is in doubt. {'. '.join(reasons)}.", stacklevel=3
        )
