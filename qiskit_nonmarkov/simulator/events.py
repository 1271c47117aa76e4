"""The instantaneous events into which a circuit is turned, and the conditions of its `if`s."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Clbit
from qiskit.circuit.classical.expr import Expr

from qiskit_nonmarkov.backend.instructions import evaluate

_NEGLIGIBLE = 1e-12
# The largest |⟨0|U|0⟩| of a gate that still counts as a π pulse. It allows 10% of over-rotation.
_LARGEST_PULSE_ERROR = 0.16


@dataclass(frozen=True, eq=False)
class Condition:
    """The test of an `if`.

    Attributes:
        test: The classical expression.
        sources: For each bit of the test that has been written, the measurement that last wrote it.
    """

    test: Expr
    sources: Mapping[Clbit, "Event"]

    def holds(self, reading_of: Callable[["Event"], Any]) -> np.ndarray:
        """Evaluate the test. `reading_of` gives a measurement's bit, or an array of it by shot."""
        bits = {bit: reading_of(source) for bit, source in self.sources.items()}
        return np.asarray(evaluate(self.test, bits), dtype=bool)


@dataclass(eq=False)
class Event:
    """A gate, a measurement or a reset that acts at one instant.

    Attributes:
        time: When the event acts, in seconds from the start of the circuit.
        qubits: The qubits that it acts on.
        kind: "gate", "measure" or "reset".
        matrix: The unitary of a gate, with ``qubits[0]`` as the lowest bit. Otherwise it is empty.
        clbit: The classical bit that a measurement writes, or −1 if there is none.
        depolarizing: The probability that a gate leaves its qubits fully mixed.
        dephasing: The probability that a gate also flips its qubit's phase.
        condition: The test that must hold for a gate inside an `if` to act.
        duration: The length of a measurement, in seconds.
        misreading: P(1|0) and P(0|1) of a measurement.
        is_decisive: Whether an `if` depends on this measurement. The `if` must see the same bit as
            the counts, so the readout error is then applied at once and not at the end.
    """

    time: float
    qubits: tuple[int, ...]
    kind: str
    matrix: np.ndarray
    clbit: int = -1
    depolarizing: float = 0.0
    dephasing: float = 0.0
    condition: Condition | None = None
    duration: float = 0.0
    misreading: tuple[float, float] = (0.0, 0.0)
    is_decisive: bool = False

    @property
    def joined(self) -> tuple[int, ...]:
        """The event's qubits, followed by the qubits whose measurements its condition tests."""
        sources = self.condition.sources.values() if self.condition else ()
        return (*self.qubits, *(source.qubits[0] for source in sources))

    @property
    def keeps_z(self) -> bool:
        """Whether this is a gate that commutes with Z on all its qubits."""
        if self.kind != "gate" or len(self.qubits) == 1:
            return self.kind == "gate" and abs(self.matrix[0, 1]) < _NEGLIGIBLE
        return np.abs(self.matrix - np.diag(self.matrix.diagonal())).max() < _NEGLIGIBLE

    @property
    def flips_z(self) -> bool:
        """Whether this is an exact, unconditional π pulse that swaps |0⟩ and |1⟩ of one qubit."""
        return self.nearly_flips_z and abs(self.matrix[0, 0]) < _NEGLIGIBLE

    @property
    def nearly_flips_z(self) -> bool:
        """Whether this is an unconditional π pulse, allowing for a calibration error."""
        is_pulse = self.kind == "gate" and len(self.qubits) == 1 and not self.condition
        return is_pulse and abs(self.matrix[0, 0]) < _LARGEST_PULSE_ERROR

    @property
    def mixes(self) -> bool:
        """Whether this is a gate that turns populations into coherences."""
        return self.kind == "gate" and not (self.keeps_z or self.flips_z)
