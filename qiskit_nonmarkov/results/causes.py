"""The causes of an idle's error, which are the columns of the error budget.

Each noise mechanism declares its cause. The constants here are the causes that exist without one.
"""

from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism

RELAXATION = "relaxation"
DEPHASING = "dephasing"
ZZ = "zz"
# An exchange of energy with a neighbour of nearly the same frequency.
COLLISION = "collision"
# Noise whose kind the data leave open.
UNDECIDED = "undecided"
# The effect of a readout of other qubits, and not an error in reading this one.
READOUT = "readout"


def cause_of(mechanism: Mechanism) -> str:
    """Return the column of the error budget under which a mechanism usually counts."""
    return mechanism.cause or mechanism.name


def all_causes() -> list[str]:
    """Return all causes, in the order of the error budget's columns."""
    of_mechanisms = map(cause_of, MECHANISMS.values())
    return [
        *dict.fromkeys([RELAXATION, DEPHASING, ZZ, *of_mechanisms]),
        COLLISION,
        UNDECIDED,
        READOUT,
    ]
