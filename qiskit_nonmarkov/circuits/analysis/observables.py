"""Read observables in any form that the Estimator takes, and find the bases that they need."""

from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from qiskit.exceptions import QiskitError
from qiskit.primitives.containers.observables_array import ObservablesArray
from qiskit.quantum_info import SparseObservable, SparsePauliOp

from qiskit_nonmarkov.common.errors import InputError

# By qubit, the axes among "XYZ" along which it will be read.
Bases = Mapping[int, frozenset[str]]


def checked_observables(observables: Any) -> list[SparsePauliOp]:
    """Convert one observable, or any nested list of them, to a flat list of Pauli sums.

    Raises:
        InputError: If the Estimator would not take the input, or the list is empty.
    """
    try:
        array = ObservablesArray.coerce(observables)
    except (QiskitError, TypeError, ValueError) as error:
        raise InputError(f"This is no observable that the Estimator takes. {error}") from None
    if not array.size:
        raise InputError("The list of observables is empty.")
    sums = (SparseObservable.from_list(list(terms.items())) for terms in array.ravel().tolist())
    return [SparsePauliOp.from_sparse_observable(terms) for terms in sums]


def bases_of(observables: list[SparsePauliOp]) -> Bases:
    """Return the axes along which an Estimator reads each qubit for these observables."""
    bases: dict[int, frozenset[str]] = defaultdict(frozenset)
    for observable in observables:
        for letters, qubits, _ in observable.to_sparse_list():
            for letter, qubit in zip(letters, qubits, strict=True):
                bases[qubit] |= {letter}
    return dict(bases)
