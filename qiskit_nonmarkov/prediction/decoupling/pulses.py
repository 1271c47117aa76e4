"""π pulses in a qubit's own gates."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Self

from qiskit.circuit import Gate
from qiskit.circuit.library import RGate, RXGate, RZGate, SXGate, UGate, XGate
from qiskit.transpiler import Target

from qiskit_nonmarkov.physics.sequences import PulseSequence
from qiskit_nonmarkov.prediction.decoupling.timing import Timer

# The ways to an X in the order of preference, by their gate: how many it takes, and their phase.
_WAYS = {
    "x": (XGate(), 1, 0.0),
    "r": (RGate(math.pi, 0.0), 1, -math.pi / 2),
    "rx": (RXGate(math.pi), 1, -math.pi / 2),
    "u": (UGate(math.pi, 0.0, math.pi), 1, 0.0),
    "sx": (SXGate(), 2, 0.0),
}


@dataclass(frozen=True)
class Pulser:
    """How one qubit plays a π pulse.

    Attributes:
        name: That of the gate.
        duration: In ticks.
        error: As listed.
        has_free_rz: Whether it has an `rz` that takes no time.
    """

    name: str
    duration: int
    error: float
    has_free_rz: bool

    @classmethod
    def of(cls, target: Target, timer: Timer, qubit: int) -> Self | None:
        """None if the target has no such pulse with a duration."""
        for name, (gate, repeats, _) in _WAYS.items():
            duration = timer.duration(name, (qubit,))
            if duration is not None and target.instruction_supported(
                name, (qubit,), parameters=gate.params
            ):
                error = getattr(target[name].get((qubit,)), "error", None) or 0.0
                has_free_rz = timer.duration("rz", (qubit,)) == 0
                return cls(name, repeats * duration, repeats * error, has_free_rz)
        return None

    @property
    def has_any_axis(self) -> bool:
        """Whether it can turn about other axes than X."""
        return self.has_free_rz or self.name == "r"

    def axes(self, sequence: PulseSequence) -> tuple[float, ...]:
        """The axes with which it plays a sequence."""
        if any(sequence.axes) or not self.has_any_axis:
            return sequence.axes
        # A detuning gives odd and even pulses different error axes, so each kind must balance on
        # its own. The Thue–Morse signs + − − + − + + − do that.
        return tuple(math.pi * (k.bit_count() % 2) for k in range(len(sequence)))

    def gates(self, axis: float) -> list[tuple[Gate, int]]:
        """One pulse, with the duration of each of its gates."""
        repeats = _WAYS[self.name][1]
        share = self.duration // repeats
        return [(gate, share * (gate.name != "rz")) for gate in _gates(self.name, axis)]

    def phase(self, axes: tuple[float, ...]) -> float:
        """The global phase of a train that leaves the qubit as it was."""
        return sum(axes[::2]) - sum(axes[1::2]) + len(axes) * _WAYS[self.name][2]


@cache
def _gates(name: str, axis: float) -> list[Gate]:
    gate, repeats, _ = _WAYS[name]
    if name == "r":
        return [RGate(math.pi, axis)]
    # One rz of twice the angle has the same matrix, but a defect does not follow a turned frame.
    return [RZGate(-axis), *[gate] * repeats, RZGate(axis)] if axis else [gate] * repeats
