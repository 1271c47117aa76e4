"""Facts about Qiskit's instructions that the simulator, the pass and the target all need."""

import math
from collections.abc import Iterable
from functools import cache

from qiskit.circuit import ClassicalRegister, Clbit
from qiskit.circuit.classical import expr
from qiskit.transpiler import Target

MEASURE, RESET = "measure", "reset"
SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12}


@cache
def kind_of(name: str) -> str:
    """IBM's variants count as the plain instruction. One that also resets counts as a reset.

    >>> kind_of("measure_2"), kind_of("reset_2"), kind_of("measure_reset"), kind_of("cz")
    ('measure', 'reset', 'reset', 'cz')
    """
    words = name.split("_")
    if words[0] not in (MEASURE, RESET):
        return name
    return RESET if RESET in words else MEASURE


def bits_of(test: expr.Expr) -> list[Clbit]:
    """The classical bits that an expression reads."""
    read = [variable.var for variable in expr.iter_vars(test)]
    in_registers = [
        bit for operand in read if isinstance(operand, ClassicalRegister) for bit in operand
    ]
    return in_registers + [operand for operand in read if isinstance(operand, Clbit)]


def coherence_limit(target: Target, qubits: Iterable[int], duration: float) -> float:
    """The error that the target's T1 and T2 alone give a gate, as one minus its mean fidelity."""
    fidelity, size = 1.0, 1
    for qubit in qubits:
        t1, t2 = coherence_times(target, qubit)
        fidelity *= (1 + math.exp(-duration / t1) + 2 * math.exp(-duration / t2)) / 4
        size *= 2
    return (1 - fidelity) * size / (size + 1)


def coherence_times(target: Target, qubit: int) -> tuple[float, float]:
    """The listed T1 and T2. One that is not listed is as long as it can be."""
    listed = target.qubit_properties[qubit] if target.qubit_properties else None
    t1 = getattr(listed, "t1", None) or math.inf
    return t1, min(getattr(listed, "t2", None) or math.inf, 2 * t1)
