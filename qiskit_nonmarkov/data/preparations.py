"""The labels of one-qubit initial states, and their Bloch vectors.

A canonical label is an axis with p for plus or m for minus: Zp is |0⟩, Zm is |1⟩, Xp is |+⟩ and Yp
is |+i⟩. Any other pure state is written with its polar angles in radians: "theta=1.0 phi=0.5".
"""

import re
from collections.abc import Sequence
from functools import cache

import numpy as np

from qiskit_nonmarkov.common.errors import InputError

EQUATORIAL = ("Xp", "Xm", "Yp", "Ym")

_BLOCH = {
    "Zp": (0.0, 0.0, 1.0),
    "Zm": (0.0, 0.0, -1.0),
    "Xp": (1.0, 0.0, 0.0),
    "Xm": (-1.0, 0.0, 0.0),
    "Yp": (0.0, 1.0, 0.0),
    "Ym": (0.0, -1.0, 0.0),
}
_ALIASES = {"0": "Zp", "1": "Zm", "+": "Xp", "-": "Xm", "+i": "Yp", "-i": "Ym"} | {
    label.lower(): label for label in _BLOCH
}
_NUMBER = r"([-+]?\d+\.?\d*(?:e[-+]?\d+)?)"
_ANGLES = re.compile(f"theta={_NUMBER}phi={_NUMBER}")


def canonical(label: object) -> str:
    """Return the canonical label of a preparation, from any accepted spelling.

    Case, spaces and the brackets of a ket do not matter.

    Raises:
        InputError: If the label names no state.

    >>> canonical("+i"), canonical("zm"), canonical("theta=1 phi=0.5")
    ('Yp', 'Zm', 'theta=1.0 phi=0.5')
    """
    text = "".join(str(label).lower().replace("−", "-").split()).strip("|>⟩'")
    if text in _ALIASES:
        return _ALIASES[text]
    if match := _ANGLES.fullmatch(text):
        return f"theta={float(match[1])} phi={float(match[2])}"
    raise InputError(
        f"{label!r} is no preparation. Use Zp Zm Xp Xm Yp Ym, 0 1 + - +i -i, "
        "or 'theta=1.0 phi=0.5' in radians."
    )


def product_state(labels: str | Sequence[str], num_qubits: int) -> tuple[str, ...]:
    """Return one canonical label per qubit, from a list or from one label that all qubits share.

    Raises:
        InputError: If a label names no state, or the list does not have `num_qubits` entries.
    """
    if isinstance(labels, str) or not np.iterable(labels):
        return (canonical(labels),) * num_qubits
    if len(labels) != num_qubits:
        raise InputError(f"Expected {num_qubits} preparations, one per qubit, got {list(labels)}.")
    return tuple(canonical(label) for label in labels)


@cache
def bloch_vector(label: str) -> tuple[float, float, float]:
    """Return (⟨X⟩, ⟨Y⟩, ⟨Z⟩) of the state with this canonical label."""
    if label in _BLOCH:
        return _BLOCH[label]
    theta, phi = (float(part.partition("=")[2]) for part in label.split())
    return np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)


def bloch_vectors(labels: np.ndarray) -> np.ndarray:
    """Return the Bloch vectors of an array of canonical labels, shape (*labels.shape, 3)."""
    vectors = list(map(bloch_vector, labels.ravel().tolist()))
    return np.array(vectors).reshape(*labels.shape, 3)
