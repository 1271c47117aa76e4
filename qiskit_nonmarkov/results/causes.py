"""The causes of an idle's error, which are the columns of the error budget."""

from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism

RELAXATION = "relaxation"
DEPHASING = "dephasing"
ZZ = "zz"
COLLISION = "collision"
UNDECIDED = "undecided"
READOUT = "readout"


def cause_of(mechanism: Mechanism) -> str:
    """A mechanism's column of the error budget."""
    return mechanism.cause or mechanism.name


def all_causes() -> list[str]:
    """The columns of the error budget."""
    of_mechanisms = map(cause_of, MECHANISMS.values())
    return [
        *dict.fromkeys([RELAXATION, DEPHASING, ZZ, *of_mechanisms]),
        COLLISION,
        UNDECIDED,
        READOUT,
    ]
