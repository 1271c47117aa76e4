"""Helpers for Qiskit's instructions, shared by the simulator and the tools for circuits."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any

import numpy as np
from qiskit.circuit import ClassicalRegister, Clbit, Duration
from qiskit.circuit.classical import expr, types
from qiskit.transpiler import Target

from qiskit_nonmarkov.common.errors import InputError

MEASURE, RESET = "measure", "reset"
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@cache
def kind_of(name: str) -> str:
    """Return an instruction's name, with IBM's variants of measure and reset as the plain ones.

    A measurement that also resets the qubit counts as a reset.

    >>> kind_of("measure_2"), kind_of("reset_2"), kind_of("measure_reset"), kind_of("cz")
    ('measure', 'reset', 'reset', 'cz')
    """
    words = name.split("_")
    if words[0] not in (MEASURE, RESET):
        return name
    return RESET if RESET in words else MEASURE


def bits_of(test: expr.Expr) -> list[Clbit]:
    """Return the classical bits that an expression reads, singly or through their registers."""
    read = [variable.var for variable in expr.iter_vars(test)]
    in_registers = [
        bit for operand in read if isinstance(operand, ClassicalRegister) for bit in operand
    ]
    return in_registers + [operand for operand in read if isinstance(operand, Clbit)]


def classical_wires(value: expr.Expr) -> list[Clbit | expr.Var]:
    """Return the classical bits and the standalone variables that an expression reads."""
    return [*bits_of(value), *(var for var in expr.iter_vars(value) if var.standalone)]


def coherence_limit(target: Target, qubits: Iterable[int], duration: float) -> float:
    """Return the average gate infidelity that the listed T1 and T2 alone would cause.

    For n qubits that decay independently for a time t, with d = 2ⁿ, it is

        (1 − F)·d/(d + 1),   F = Π (1 + exp(−t/T1) + 2·exp(−t/T2))/4,

    where F is the process fidelity and the product is over the qubits.

    Args:
        target: The target that lists T1 and T2.
        qubits: The qubits of the gate.
        duration: The duration t of the gate, in seconds.
    """
    fidelity, size = 1.0, 1
    for qubit in qubits:
        t1, t2 = coherence_times(target, qubit)
        fidelity *= (1 + math.exp(-duration / t1) + 2 * math.exp(-duration / t2)) / 4
        size *= 2
    return (1 - fidelity) * size / (size + 1)


def coherence_times(target: Target, qubit: int) -> tuple[float, float]:
    """Return a qubit's listed T1 and T2 in seconds, with T2 cut to its physical limit of 2·T1.

    A missing T1 is infinite, and a missing T2 is 2·T1.
    """
    listed = target.qubit_properties[qubit] if target.qubit_properties else None
    t1 = getattr(listed, "t1", None) or math.inf
    return t1, min(getattr(listed, "t2", None) or math.inf, 2 * t1)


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
    """Convert a duration in any of Qiskit's units to seconds. `dt` is the sample time in seconds.

    Raises:
        InputError: If the unit is unknown, or is "dt" while `dt` is None.
    """
    if (seconds := dt if unit == "dt" else SECONDS.get(unit)) is None:
        raise InputError(f"A delay in {unit!r} cannot be converted to seconds here.")
    return float(value) * seconds


def evaluate(node: expr.Expr, known: Mapping[Any, Any], dt: float | None = None) -> Any:
    """Return the value of one of Qiskit's classical expressions.

    Args:
        node: The expression, such as the condition of a branch or the duration of a delay.
        known: The value of each classical bit, and of each `stretch` in seconds. A missing one
            counts as 0. Bits may be arrays, to evaluate many shots at once.
        dt: The sample time in seconds, for durations that are given in dt.

    Returns:
        A number or a boolean, or an array of them. Durations are in seconds.

    Raises:
        InputError: If the expression has an operation or a variable that is not supported.
    """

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
        raise InputError(f"This package cannot evaluate the expression {node}.")

    return value(node)
