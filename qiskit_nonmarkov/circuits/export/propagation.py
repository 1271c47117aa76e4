"""The expectation value of an observable after a noisy circuit, by Pauli propagation.

The observable, a sum of Pauli strings, is taken backwards through the circuit. A rotation can split
each string in two, so only the largest strings are kept. At the start every qubit is in |0⟩, where
the strings of I and Z alone count. The library pauli-prop does the rotations. It has no channel
that prefers a state, as relaxation does, so the channels are applied here between its calls.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Self

import numpy as np
from pauli_prop import RotationGates, propagate_through_rotation_gates
from qiskit.quantum_info import PauliList, SparsePauliOp

from qiskit_nonmarkov.circuits.analysis.exposure import X, Z
from qiskit_nonmarkov.circuits.export.to_paulis import Channel, Rotation, Step

# A smaller coefficient is the rounding error of a Clifford gate's angle.
_NEGLIGIBLE = 1e-10
# A channel may add at most this share of the allowed number of strings.
_SHARE_OF_NEW_STRINGS = 0.25


class PauliSum(NamedTuple):
    """An observable as a real linear combination of Pauli strings.

    Attributes:
        strings: Of shape (strings, qubits), with 0, 1, 2 and 3 for I, X, Z and Y.
        coefficients: Of shape (strings,).
    """

    strings: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(cls, operator: SparsePauliOp) -> Self:
        """Convert a Hermitian operator."""
        paulis = operator.paulis
        return cls((X * paulis.x + Z * paulis.z).astype(np.uint8), operator.coeffs.real)

    @property
    def in_ground_state(self) -> float:
        """The expectation value in |0…0⟩, to which only strings of I and Z contribute."""
        return float(self.coefficients[~(self.strings & X).any(axis=1)].sum())

    def largest(self, count: int) -> Self:
        """Add up equal strings, and return the `count` largest terms."""
        # A random hash of each string finds equal ones without comparing whole rows.
        weights = np.random.default_rng(0).integers(2**61, size=self.strings.shape[1])
        _, firsts, which = np.unique(self.strings @ weights, return_index=True, return_inverse=True)
        sums = np.bincount(which, self.coefficients)
        kept = _largest(sums, count)
        return type(self)(self.strings[firsts[kept]], sums[kept])


def propagated(observable: PauliSum, steps: Sequence[Step], max_strings: int) -> PauliSum:
    """Return an observable propagated to the start of a circuit, in the Heisenberg picture.

    Steps outside the observable's light cone are skipped, so the time hardly depends on the
    circuit's width.

    Args:
        observable: The observable at the end of the circuit.
        steps: The rotations and channels, in the order of time.
        max_strings: How many of the largest strings are kept after each layer.
    """
    for layer in reversed(_layers(steps)):
        support = observable.strings.max(axis=0, initial=0) > 0
        felt = []
        for step in reversed(layer):
            if support[list(step.qubits)].any():
                support[list(step.qubits)] = True
                felt.append(step)
        if not felt:
            continue
        (qubits,) = np.nonzero(support)
        column = {qubit: k for k, qubit in enumerate(qubits.tolist())}
        felt = [step._replace(qubits=tuple(map(column.__getitem__, step.qubits))) for step in felt]
        local = observable._replace(strings=observable.strings[:, qubits])
        if rotations := [step for step in reversed(felt) if isinstance(step, Rotation)]:
            local = _before_rotations(local, rotations, max_strings)
        else:
            local = _before_channels(
                local, (c for c in felt if isinstance(c, Channel)), max_strings
            )
        strings = np.zeros((len(local.strings), len(support)), dtype=np.uint8)
        strings[:, qubits] = local.strings
        observable = local._replace(strings=strings)
    return observable


def _layers(steps: Sequence[Step]) -> list[list[Step]]:
    """Group the steps into the fewest layers, which hold only rotations or only channels."""
    layers: dict[int, list[Step]] = defaultdict(list)
    latest: dict[int, int] = defaultdict(int)
    for step in steps:
        number = max(latest[qubit] for qubit in step.qubits)
        # Rotations go into even layers, and channels into odd ones.
        number += number % 2 != isinstance(step, Channel)
        latest.update(dict.fromkeys(step.qubits, number))
        layers[number].append(step)
    return [layers[number] for number in sorted(layers)]


def _before_rotations(after: PauliSum, rotations: list[Rotation], max_strings: int) -> PauliSum:
    """Propagate an observable backwards through rotations, given in the order of time."""
    width = after.strings.shape[1]
    gates = RotationGates([], [], [])
    for qubits, axis, angle in rotations:
        x_and_z = np.zeros((2, width), dtype=bool)
        x_and_z[int(axis == Z), list(qubits)] = True
        gates.gates.append(x_and_z.ravel())
        gates.qargs.append(sorted(qubits))
        gates.thetas.append(angle)
    paulis = PauliList.from_symplectic(after.strings & Z > 0, after.strings & X > 0)
    operator = SparsePauliOp(paulis, after.coefficients)
    before, _ = propagate_through_rotation_gates(operator, gates, max_strings, _NEGLIGIBLE, "h")
    # pauli-prop 0.2.1 can leave equal strings apart. The next layer of channels adds them up.
    return PauliSum.of(before)


def _before_channels(after: PauliSum, channels: Iterable[Channel], max_strings: int) -> PauliSum:
    """Propagate an observable backwards through channels, given with the latest first.

    Each string P becomes Σ_Q T[P, Q]·Q, where T is a channel's Pauli transfer matrix. Only
    one-qubit channels have entries off the diagonal, which make new strings.
    """
    strings, coefficients = after
    for qubits, transfer in channels:
        paulis = sum(4**k * strings[:, qubit] for k, qubit in enumerate(qubits))
        diagonal = transfer.diagonal()
        if (mixing := transfer - np.diag(diagonal)).any():
            (qubit,) = qubits
            parts = (coefficients[:, None] * mixing[paulis]).ravel()
            largest = _largest(parts, round(_SHARE_OF_NEW_STRINGS * max_strings) + 1)
            new = strings[largest // 4]
            new[:, qubit] = largest % 4
            strings = np.concatenate([strings, new])
            coefficients = np.concatenate([coefficients * diagonal[paulis], parts[largest]])
        else:
            coefficients = coefficients * diagonal[paulis]
    return PauliSum(strings, coefficients).largest(max_strings)


def _largest(values: np.ndarray, count: int) -> np.ndarray:
    """Return the indices of up to `count` values of the largest size, without negligible ones."""
    (places,) = np.nonzero(np.abs(values) > _NEGLIGIBLE)
    if len(places) <= count:
        return places
    return places[np.argpartition(-np.abs(values[places]), count)[:count]]
