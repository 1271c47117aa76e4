"""Checks of an experiment's arguments, made before any job is sent."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
from qiskit.providers import BackendV2

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.common.phrases import counted, named

# In seconds. No superconducting qubit lives this long, so a longer delay has the wrong unit.
_LONGEST_DELAY = 0.02


def checked_qubits(
    qubits: Any, minimum: int, maximum: int | None, name: str = "physical_qubits"
) -> list[int]:
    """Validate a user's list of qubits, and return it as plain integers.

    Args:
        qubits: The argument as it was given.
        minimum: The fewest qubits that the experiment needs.
        maximum: The most qubits that it takes, or None for no limit.
        name: The name of the argument, for messages.

    Raises:
        InputError: Unless the qubits are distinct non-negative integers, and their number is within
            the limits.
    """
    if isinstance(qubits, str) or not np.iterable(qubits):
        raise InputError(f"{name} must be a list of qubit numbers, got {qubits!r}.")
    qubits = list(qubits)
    for qubit in qubits:
        if not isinstance(qubit, int | np.integer) or isinstance(qubit, bool) or qubit < 0:
            raise InputError(f"{name} must be non-negative integers, got qubit {qubit!r}.")
    if repeated := [int(qubit) for qubit, count in Counter(qubits).items() if count > 1]:
        raise InputError(f"Duplicate qubits: {name} has {repeated} repeated.")
    if len(qubits) < minimum:
        needed = counted(minimum, "qubit")
        raise InputError(f"This experiment needs at least {needed}, got {len(qubits)}.")
    if maximum is not None and len(qubits) > maximum:
        raise InputError(
            f"This experiment takes at most {maximum} qubits, got {len(qubits)}. "
            "DeviceSurvey covers a whole device."
        )
    return [int(qubit) for qubit in qubits]


def check_on_backend(qubits: Sequence[int], backend: BackendV2) -> None:
    """Raise `InputError` unless the backend has all these qubits."""
    if unknown := [qubit for qubit in qubits if qubit >= backend.num_qubits]:
        raise InputError(
            f"Unknown {named('qubit', unknown)}: "
            f"{backend.name} has qubits 0 to {backend.num_qubits - 1}."
        )


def checked_delays(delays: Any, minimum: int) -> list[float]:
    """Validate a user's delays, in seconds, and return them as plain floats.

    Raises:
        InputError: Unless they are a flat list of times from 0 to 20 ms, with at least `minimum`
            distinct values.
    """
    try:
        values = np.array(delays, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if values.ndim != 1 or not np.isfinite(values).all():
        raise InputError(f"delays must be a flat list of finite times in seconds, got {delays!r}.")
    if values.min(initial=0) < 0:
        raise InputError(f"delays cannot be negative, got {values.min():g} s.")
    if values.max(initial=0) > _LONGEST_DELAY:
        raise InputError(
            f"delays are in seconds, and the longest is {values.max():g} s. "
            "If these are microseconds, multiply them by 1e-6."
        )
    if (distinct := len(np.unique(values))) < minimum:
        raise InputError(f"Too few delays: need at least {minimum} distinct ones, got {distinct}.")
    return values.tolist()
