"""JSON that gives every value back exactly.

Qiskit's encoder does the objects. It turns tuples into lists, integer keys into strings and NumPy
scalars into Python's, and loses the sign of a complex zero; those are tagged here first.
"""

import json
from typing import Any

import numpy as np
from qiskit_experiments.framework import ExperimentDecoder, ExperimentEncoder

_TAG = "__exact__"


def encode(value: Any) -> bytes:
    """The stored form of a value."""
    return json.dumps(_pack(value), cls=ExperimentEncoder).encode()


def decode(stored: bytes) -> Any:
    """The inverse of `encode`."""
    return _unpack(json.loads(stored, cls=ExperimentDecoder))


def _pack(value: Any) -> Any:
    if isinstance(value, np.generic):
        return {_TAG: "scalar", "items": np.asarray(value)}
    if isinstance(value, complex):
        return {_TAG: "complex", "items": [value.real, value.imag]}
    if isinstance(value, np.ndarray) and value.dtype == object:
        return {_TAG: "objects", "items": [list(value.shape), _pack(list(value.flat))]}
    if isinstance(value, tuple):
        return {_TAG: "tuple", "items": _pack(list(value))}
    if isinstance(value, list):
        return [_pack(item) for item in value]
    if isinstance(value, dict):
        if all(isinstance(key, str) and key not in (_TAG, "__type__") for key in value):
            return {key: _pack(item) for key, item in value.items()}
        return {_TAG: "dict", "items": [_pack(list(pair)) for pair in value.items()]}
    return value


def _unpack(value: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _TAG not in value:
        return {key: _unpack(item) for key, item in value.items()}
    items = _unpack(value["items"])
    match value[_TAG]:
        case "scalar":
            return items[()]
        case "complex":
            return complex(*items)
        case "objects":
            return np.fromiter(items[1], dtype=object).reshape(items[0])
        case "tuple":
            return tuple(items)
        case _:
            return dict(items)
