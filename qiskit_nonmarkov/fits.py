"""Choosing between several fits of the same qubit in one run."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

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
