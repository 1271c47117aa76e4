"""What happens to qubits at one instant, and the test of the branch that it depends on."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from qiskit.circuit import Clbit
from qiskit.circuit.classical.expr import Expr

from qiskit_nonmarkov.backend.instructions import evaluate

_NEGLIGIBLE = 1e-12
# The amplitude that a π pulse with 10% over-rotation leaves behind.
_LARGEST_PULSE_ERROR = 0.16


@dataclass(frozen=True, eq=False)
class Condition:
    """The test of an `if`, with the measurement that last wrote each of its bits."""

    test: Expr
    sources: Mapping[Clbit, "Event"]

    def holds(self, reading_of: Callable[["Event"], Any]) -> np.ndarray:
        """Whether the branch is taken, for one reading of each measurement or one by shot."""
        bits = {bit: reading_of(source) for bit, source in self.sources.items()}
        return np.asarray(evaluate(self.test, bits), dtype=bool)


@dataclass(eq=False)
class Event:
    """A gate (with its matrix), a measurement (with its classical bit, if any) or a reset.

    Attributes:
        depolarizing: The chance that a gate leaves its qubits fully mixed.
        dephasing: The chance that a gate also flips its qubit's phase.
        condition: What a gate in a branch depends on.
        duration: That of a measurement.
        misreading: P(1|0) and P(0|1) of a measurement.
        is_decisive: Whether a branch depends on it. Its outcome is then the reading, as misread.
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
        """Its qubits, and those whose readings it depends on."""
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
        """Whether this is a π pulse on one qubit."""
        return self.nearly_flips_z and abs(self.matrix[0, 0]) < _NEGLIGIBLE

    @property
    def nearly_flips_z(self) -> bool:
        """Whether this is a π pulse on one qubit, or one with a calibration error."""
        is_pulse = self.kind == "gate" and len(self.qubits) == 1 and not self.condition
        return is_pulse and abs(self.matrix[0, 0]) < _LARGEST_PULSE_ERROR

    @property
    def mixes(self) -> bool:
        """Whether this is a gate that turns populations into coherences."""
        return self.kind == "gate" and not (self.keeps_z or self.flips_z)
