"""The values of Qiskit's classical expressions: the tests of branches, and stretched delays."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, Duration
from qiskit.circuit.classical import expr, types

from qiskit_nonmarkov.errors import InputError
from qiskit_nonmarkov.instructions import SECONDS

_BINARY: dict[Any, Callable] = {
    "BIT_AND": np.bitwise_and,
    "BIT_OR": np.bitwise_or,
    "BIT_XOR": np.bitwise_xor,
    "LOGIC_AND": np.logical_and,
    "LOGIC_OR": np.logical_or,
    "EQUAL": np.equal,
    "NOT_EQUAL": np.not_equal,
    "LESS": np.less,
    "LESS_EQUAL": np.less_equal,
    "GREATER": np.greater,
    "GREATER_EQUAL": np.greater_equal,
    "SHIFT_RIGHT": np.right_shift,
    "ADD": np.add,
    "SUB": np.subtract,
    "MUL": np.multiply,
    "DIV": np.divide,
}


def in_seconds(value: float, unit: str, dt: float | None) -> float:
    """A duration in any of Qiskit's units."""
    if (seconds := dt if unit == "dt" else SECONDS.get(unit)) is None:
        raise InputError(f"The simulator cannot convert a delay in {unit!r} to seconds.")
    return float(value) * seconds


def evaluate(node: expr.Expr, known: Mapping[Any, Any], dt: float | None = None) -> Any:
    """The value, from those of bits and stretches. Any that `known` lacks is 0."""

    def value(node: expr.Expr) -> Any:
        match node:
            case expr.Value(value=Duration() as duration):
                return in_seconds(duration.value(), duration.unit(), dt)
            case expr.Value():
                return node.value
            case expr.Stretch():
                return known.get(node, 0.0)
            case expr.Var(var=Clbit() as bit):
                return np.asarray(known.get(bit, 0), dtype=bool)
            case expr.Var(var=ClassicalRegister() as bits):
                return sum(np.asarray(known.get(bit, 0), int) << k for k, bit in enumerate(bits))
            case expr.Index():
                return (value(node.target) >> value(node.index) & 1).astype(bool)
            case expr.Cast() if node.type == types.Bool():
                return value(node.operand) != 0
            case expr.Cast():
                return 1 * value(node.operand)
            case expr.Unary() if node.type == types.Bool():
                return np.logical_not(value(node.operand))
            case expr.Binary() if operation := _BINARY.get(str(node.op).rpartition(".")[2]):
                return operation(value(node.left), value(node.right))
        raise InputError(f"The simulator cannot evaluate {node}.")

    return value(node)
