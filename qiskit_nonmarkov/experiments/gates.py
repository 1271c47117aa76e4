"""Preparations, π pulses and rotations before a readout, with and without a free `rz`."""

import math
from typing import ClassVar

from qiskit.circuit import Instruction
from qiskit.circuit.library import RGate, RZGate, SXGate, XGate

from qiskit_nonmarkov.physics.sequences import X_AXIS

_QUARTER = math.pi / 2


class VirtualZGates:
    """Pulses about X between turns of the frame, which take no time."""

    NAMES = ("rz", "sx", "x")
    ROTATIONS: ClassVar = {"X": [RZGate(_QUARTER), SXGate()], "Y": [SXGate()]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """From |0⟩ to this Bloch vector."""
        if abs(z) == 1:
            return [] if z == 1 else [XGate()]
        azimuth = math.atan2(y, x)
        if z == 0:
            return [SXGate(), RZGate(azimuth + _QUARTER)]
        return [SXGate(), RZGate(math.acos(z) + math.pi), SXGate(), RZGate(azimuth + math.pi)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """A π pulse about the axis at this angle from X."""
        return [XGate()] if axis == X_AXIS else [RZGate(-axis), XGate(), RZGate(axis)]


class PhasedGates:
    """One pulse about any axis in the plane. Here each `rz` would become three pulses."""

    NAMES = ("r",)
    ROTATIONS: ClassVar = {"X": [RGate(_QUARTER, -_QUARTER)], "Y": [RGate(_QUARTER, 0.0)]}

    @staticmethod
    def preparation(x: float, y: float, z: float) -> list[Instruction]:
        """From |0⟩ to this Bloch vector."""
        return [] if z == 1 else [RGate(math.acos(z), math.atan2(y, x) + _QUARTER)]

    @staticmethod
    def pulse(axis: float) -> list[Instruction]:
        """A π pulse about the axis at this angle from X."""
        return [RGate(math.pi, axis)]


Gates = type[VirtualZGates] | type[PhasedGates]
