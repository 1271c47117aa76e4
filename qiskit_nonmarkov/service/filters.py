"""Filters on the records that the store lists."""

from dataclasses import fields
from typing import Any, TypeVar

from qiskit_nonmarkov.errors import InputError

Record = TypeVar("Record")


def matching(records: list[Record], filters: dict[str, Any], kind: type) -> list[Record]:
    """The records whose fields have the given values. A list field must contain all of them."""
    known = [field.name for field in fields(kind)]
    if unknown := sorted(filters.keys() - set(known)):
        raise InputError(f"Cannot filter by {unknown}; the fields are {known}.")
    return [
        record
        for record in records
        if all(_matches(getattr(record, name), wanted) for name, wanted in filters.items())
    ]


def _matches(actual: Any, wanted: Any) -> bool:
    if isinstance(actual, list):
        required = wanted if isinstance(wanted, list | tuple | set) else [wanted]
        return {str(item) for item in required} <= {str(item) for item in actual}
    return bool(getattr(actual, "value", actual) == getattr(wanted, "value", wanted))
