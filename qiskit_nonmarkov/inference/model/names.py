"""The names under which lmfit, and the user, know a model's parameters.

A parameter of the main qubit or of a term has a plain name, such as ``gamma_down`` or
``fluctuator_splitting``. A second term of a kind is ``fluctuator2``. A name that ends in the number
of a physical qubit, such as ``gamma_down_82``, belongs to that qubit in whichever fit, which is how
a survey addresses one qubit. ``J_82`` is the main qubit's coupling to qubit 82, and ``J_82_83`` the
coupling of those two. Named values are in SI units, with frequencies in rad/s.
"""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TypeVar

from qiskit_nonmarkov.common.errors import InputError
from qiskit_nonmarkov.inference.model.model import (
    COUPLING,
    OF_A_SPECTATOR,
    OF_EVERY_QUBIT,
    OF_THE_MAIN_QUBIT,
    Key,
    Model,
)
from qiskit_nonmarkov.physics.mechanisms import MECHANISMS
from qiskit_nonmarkov.physics.mechanisms.base import Mechanism
from qiskit_nonmarkov.physics.mechanisms.declarations import Parameter

Given = TypeVar("Given")

_RENAMED = {
    "frequency": "omega_0",
    "decay": "gamma_down",
    "dephasing": "gamma_phi",
    "splitting": "J",
    "thermal": "thermal_population",
    "reset": "reset_error",
    "false_one": "p1_given_0",
    "false_zero": "p0_given_1",
    "shrinkage": "pulse_shrinkage",
}
# The model holds 2γφ and 2J.
_HALVED = ("dephasing", "splitting")


def qubit_name(key: Key, qubits: Sequence[int]) -> str:
    """Return the name of a qubit's parameter. A spectator's ends in its physical number."""
    position, name = key
    plain = _RENAMED.get(name, name)
    return f"{plain}_{qubits[position]}" if position else plain


def term_name(mechanism: Mechanism, rank: int, name: str) -> str:
    """Return the name of a term's parameter. `rank` counts the terms of one mechanism from 1."""
    return f"{mechanism.prefix or mechanism.name}{rank if rank > 1 else ''}_{name}"


def name_of(model: Model, key: Key, qubits: Sequence[int]) -> str:
    """Return the name of any parameter of a model, whose physical qubits are `qubits`."""
    part, name = key
    if part < len(qubits):
        return qubit_name(key, qubits)
    kinds = [term.mechanism for term in model.terms[: part - len(qubits) + 1]]
    return term_name(kinds[-1], kinds.count(kinds[-1]), name)


def unit_of(model: Model, key: Key, duration: float) -> float:
    """Return the factor from a model's value to the named parameter in SI units.

    It undoes the unit of time, `duration` seconds, and the factor of two in 2γφ and 2J.
    """
    is_halved = key[0] < len(model.qubits) and key[1] in _HALVED
    return duration ** -model.parameter(key).power / (2 if is_halved else 1)


def term_names() -> Iterator[tuple[str, Mechanism, int, str]]:
    """Yield (full name, mechanism, rank, name within the mechanism) of all terms' parameters."""
    for mechanism in MECHANISMS.values():
        for rank in range(1, mechanism.limit + 1):
            for name in mechanism.parameters:
                yield term_name(mechanism, rank, name), mechanism, rank, name


def for_fit(given: Mapping[str, Given], qubits: Sequence[int]) -> dict[str, Given]:
    """Pick the user's entries that concern one fit, and key them by the names that it uses.

    Args:
        given: Starting values, bounds or fixed values, under any valid spelling.
        qubits: The fit's physical qubits, with the main qubit first.
    """
    main, *spectators = qubits
    # Of several spellings, the last and most particular one counts.
    spellings = {name: [name, f"{name}_{main}"] for name in _plain_names()}
    for qubit in spectators:
        spellings |= {f"{name}_{qubit}": [f"{name}_{qubit}"] for name in _spectator_names()}
        spellings[f"J_{qubit}"] += [f"J_{main}_{qubit}", f"J_{qubit}_{main}"]
    return {
        name: given[spelling]
        for name, known in spellings.items()
        for spelling in known
        if spelling in given
    }


def with_qubit_numbers(given: Mapping[str, Given], qubits: Sequence[int]) -> dict[str, Given]:
    """Add the main qubit's number to the names that only imply it.

    The entries then mean the same in a fit that has another main qubit.
    """
    main = qubits[0]
    plain = _plain_names()
    renamed = {name: f"{name}_{main}" for name in plain}
    renamed |= {f"J_{qubit}": f"J_{main}_{qubit}" for qubit in qubits[1:]}
    return {renamed.get(name, name): value for name, value in given.items()}


def parse(name: object) -> tuple[Parameter, list[int]] | None:
    """Return a named parameter's declaration and the qubits in its name, or None if unknown."""
    declared = _plain_names() | _spectator_names()
    match = re.fullmatch(rf"({'|'.join(declared)})((?:_(?:0|[1-9]\d*))*)", str(name))
    if not match:
        return None
    qubits = [int(number) for number in match[2].split("_")[1:]]
    fewest = 0 if match[1] in _plain_names() else 1
    most = 2 if match[1] == "J" else 1
    return (declared[match[1]], qubits) if fewest <= len(qubits) <= most else None


def check_names(option: str, given: Iterable[object], qubits: Sequence[int]) -> None:
    """Check that each name in the analysis option `option` is a parameter of these qubits.

    Raises:
        InputError: If one is not. The message lists the known names.
    """
    unknown = [name for name in given if not is_of(name, qubits)]
    if not unknown:
        return
    first_terms = [name for name, _, rank, _ in term_names() if rank == 1]
    known = [*_main_names(), *first_terms]
    known += [f"{name}_{qubit}" for qubit in qubits[1:2] for name in _spectator_names()]
    raise InputError(
        f"{option} names the unknown parameters {unknown}. There are {', '.join(known)}; and the "
        f"same with the number of any of the qubits {list(qubits)}."
    )


def is_of(name: object, qubits: Sequence[int]) -> bool:
    """Return whether `name` is a known parameter that mentions no qubit outside `qubits`."""
    parsed = parse(name)
    return parsed is not None and set(parsed[1]) <= set(qubits)


def _main_names() -> dict[str, Parameter]:
    declared = OF_THE_MAIN_QUBIT | OF_EVERY_QUBIT
    return {_RENAMED.get(name, name): parameter for name, parameter in declared.items()}


def _plain_names() -> dict[str, Parameter]:
    """Return the declarations of the parameters whose names need no qubit's number."""
    of_terms = {
        name: mechanism.parameters[parameter] for name, mechanism, _, parameter in term_names()
    }
    return _main_names() | of_terms


def _spectator_names() -> dict[str, Parameter]:
    declared = COUPLING | OF_EVERY_QUBIT | OF_A_SPECTATOR
    return {_RENAMED.get(name, name): parameter for name, parameter in declared.items()}
